"""Averages against temperature on one lattice."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, warn
from yuragi.magnetism.chains import Algorithm, Goal, Team, step_work
from yuragi.magnetism.lattice import Lattice, Shape
from yuragi.magnetism.logbook import Logbook, with_logbook
from yuragi.magnetism.order_parameter import order_parameter
from yuragi.magnetism.ordering import mean_field
from yuragi.magnetism.statistics import Averages, Estimate
from yuragi.models.arguments import check_temperature, is_number, require_above_zero, require_kind
from yuragi.models.spins import SpinModel
from yuragi.numerics.lanes import LANES
from yuragi.numerics.limits import Cost
from yuragi.steps import HERE, Scheduler

TEAMS_MEMORY = 1.2e9  # bytes; more chains than fit in this are not run side by side
WORK_SECONDS = 8e-10  # of one spin update
USUAL_STEPS = 2000

_EQUILIBRIUM = 50  # correlation times; averages from a shorter run are warned of
_SEED_OF_AVERAGES = 9  # in a team's seed, where the scans have 0 and 1 and the searches 10 and more


@dataclass(frozen=True)
class MonteCarloSettings:
    """The relative error of Tc to aim at, and how much work may go into it.

    tolerance: the standard error of Tc to aim at, relative.
    seed: the same one gives the same numbers.
    algorithm: "auto" is heat bath with over-relaxation, or give "metropolis". Ising spins always use Metropolis flips.
    sizes: growing boxes, in cells as given. Each is three counts, or one for every axis that bonds reach along. By
        default they are chosen.
    max_work: spin updates, weighted by the number of bonds; 1e9 take a second or two.
    """

    tolerance: float = 0.001
    seed: int = 0
    algorithm: Algorithm = "auto"
    sizes: tuple[Shape | int, ...] | None = None
    max_work: float = 100000000000.0

    def __post_init__(self) -> None:
        if not 0 < self.tolerance < 1 or self.seed < 0 or self.algorithm not in ("auto", "metropolis"):
            raise InputError('Monte Carlo needs 0 < tolerance < 1, seed ≥ 0, and the algorithm "auto" or "metropolis".')
        require_above_zero("max_work", self.max_work)
        require_kind("sizes", self.sizes, Sequence | np.ndarray | None, "a list of boxes, like [8, 12, 16]")
        if isinstance(self.sizes, np.ndarray):
            vars(self).update(sizes=tuple(self.sizes.tolist()))
        for size in self.sizes or ():
            require_size(size)


def require_size(size: object) -> None:
    """Of a box: one number of cells, or three."""
    counts = list(size) if isinstance(size, list | tuple | np.ndarray) else [size] * 3
    are_whole = all(isinstance(n, int | np.integer) and not isinstance(n, bool) and 0 < n < 10**7 for n in counts)
    if len(counts) != 3 or not are_whole:
        raise InputError(f"{size!r} is not a size. Give a number of cells, like 12, or three, like [24, 24, 4].")


class Curves(NamedTuple):
    """Thermal averages on one lattice."""

    shape: Shape  # in cells
    spins: float
    temperatures: Array  # eV
    averages: Averages
    errors: Averages | None = None  # one standard deviation; a quick scan has none


def _in_equilibrium(team: Team) -> Array:
    """Its series without the first fifth."""
    return team.series[team.steps // 5 :]


def quick_scan(
    lattices: Sequence[Lattice], hottest: float, settings: MonteCarloSettings, number: int, logbook: Logbook
) -> tuple[list[Curves], float]:
    """Thirty-two temperatures up to `hottest`, in eV, a lane for each, briefly; and the work done.

    number: of the scan, so that a second has random numbers of its own.
    """
    temperatures = hottest * np.arange(2, 2 * LANES + 2) / (2 * LANES + 1)
    samples, steps = (3, 200) if lattices[0].model.is_random else (1, 400)
    teams = {
        lattice: [
            Team(lattice, settings.algorithm, (settings.seed, number, *lattice.shape, sample), half)
            for sample in range(samples)
            for half in temperatures.reshape(2, LANES)
        ]
        for lattice in lattices
    }

    def averages_on(lattice: Lattice) -> Averages:
        series = np.concatenate([_in_equilibrium(team) for team in teams[lattice]], axis=2)
        return Averages.of(series.reshape(*series.shape[:2], samples, -1), temperatures, lattice.count)

    goals = [Goal(team, steps) for lattice in lattices for team in teams[lattice]]
    readings, work = logbook.measure(goals, lambda: [averages_on(lattice) for lattice in lattices])
    curves = [
        Curves(lattice.shape, lattice.count, temperatures, averages)
        for lattice, averages in zip(lattices, readings, strict=True)
    ]
    return curves, work


def sample_cost(lattice: Lattice, temperatures: int, steps: int, settings: MonteCarloSettings) -> Cost:
    """Of `sample` at so many temperatures."""
    series = _series_bytes(lattice, steps)
    memory = min(temperatures, _teams_together(lattice, steps)) * (lattice.bytes + series)
    memory += lattice.setup_bytes + 6 * series
    step = WORK_SECONDS * step_work(lattice, settings.algorithm) + 1e-5  # with its share of the jackknife
    what = f"monte_carlo.steps: a run of {steps:,} steps on {lattice} cells at {temperatures} temperatures"
    return Cost(what, "Use fewer steps or temperatures, or a smaller size.", memory, temperatures * steps * step)


def _series_bytes(lattice: Lattice, steps: int) -> float:
    return 8.0 * LANES * steps * (1 + 2 * lattice.parameter.count)


def _teams_together(lattice: Lattice, steps: int) -> int:
    return max(int(TEAMS_MEMORY // (lattice.bytes + _series_bytes(lattice, steps))), 1)


def require_run(temperatures: Sequence[float], steps: int) -> None:
    if np.ndim(temperatures) != 1 or not len(temperatures) or not all(is_number(T) and T > 0 for T in temperatures):
        raise InputError("temperatures: give one or more above zero, in eV, like [100 * KELVIN].")
    check_temperature(max(temperatures))
    if steps < 1:
        raise InputError(f"steps: {steps} is too few. Give more, like {USUAL_STEPS}.")


def sample(
    lattice: Lattice, temperatures: Sequence[float], steps: int, settings: MonteCarloSettings, logbook: Logbook
) -> Curves:
    """Averages with errors, from sixteen chains at each temperature. A run that is too short is warned of."""
    count = len(temperatures)
    sample_cost(lattice, count, steps, settings).require()

    def estimates_at(numbers: range) -> list[Estimate]:
        teams = [
            Team(lattice, settings.algorithm, (settings.seed, _SEED_OF_AVERAGES, i), temperatures[i]) for i in numbers
        ]

        def read() -> list[Estimate]:
            return [
                Estimate.of(_in_equilibrium(team), temperatures[i], lattice.count, quenched=lattice.model.is_random)
                for i, team in zip(numbers, teams, strict=True)
            ]

        logbook.announce(numbers.start / count, f"averages on {lattice}", span=len(numbers) / count)
        return logbook.measure([Goal(team, steps) for team in teams], read)[0]

    together = _teams_together(lattice, steps)
    estimates = []
    for first in range(0, count, together):
        estimates += estimates_at(range(first, min(first + together, count)))
    needed = _EQUILIBRIUM * max(estimate.memory for estimate in estimates)
    if needed > steps:
        warn(f"The averages may not be in equilibrium: they need at least {math.ceil(needed)} steps. Raise `steps`.")
    averages = Averages.joined([estimate.averages for estimate in estimates])
    errors = Averages.joined([estimate.errors for estimate in estimates])
    return Curves(lattice.shape, lattice.count, np.array(temperatures), averages, errors)


def thermal_averages(
    model: SpinModel,
    shape: Shape,
    temperatures: Sequence[float],
    *,
    steps: int = USUAL_STEPS,
    settings: MonteCarloSettings | None = None,
    scheduler: Scheduler = HERE,
) -> Curves:
    """Averages with their errors, on one periodic box. A run that is too short for equilibrium is warned of.

    shape: the box, as three numbers of the model's cells.
    temperatures: in eV.
    steps: measurements of each of sixteen chains at each temperature. The first fifth is discarded.
    settings: only the seed and the algorithm count.
    scheduler: if it has a folder, a call that was killed goes on from there.
    """
    require_run(temperatures, steps)
    if np.ndim(shape) != 1:
        raise InputError("shape: give the box as three numbers of cells, like (12, 12, 12).")
    with located("shape"):
        require_size(shape)
    settings = settings or MonteCarloSettings()
    parameter = order_parameter(mean_field(model, anisotropic=True, keep_cell=True))
    calculation = partial(sample, Lattice(model, shape, parameter), temperatures, steps, settings)
    return with_logbook(scheduler, ("averages", model, shape, list(temperatures), steps, settings), calculation)
