"""Averages against temperature on one lattice."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.magnetism.chains import Algorithm, Team, extend_all, step_work
from yuragi.magnetism.lattice import Lattice, Shape
from yuragi.magnetism.order_parameter import order_parameter
from yuragi.magnetism.ordering import mean_field
from yuragi.magnetism.statistics import Averages, correlation_time, jackknife_error, parting_time
from yuragi.models.spins import SpinModel
from yuragi.numerics.lanes import LANES
from yuragi.numerics.limits import Cost
from yuragi.progress import announce

TEAMS_MEMORY = 1.2e9  # bytes; more chains than fit in this are not run side by side
WORK_SECONDS = 8e-10  # of one spin update


@dataclass(frozen=True)
class MonteCarloSettings:
    """The relative error of Tc to aim at, and how much work may go into it."""

    tolerance: float = 1e-3  # the standard error of Tc to aim at, relative
    seed: int = 0
    algorithm: Algorithm = "auto"  # heat bath with over-relaxation; Ising spins always use Metropolis flips
    sizes: tuple[Shape, ...] | None = None  # in cells as given, growing; by default they are chosen
    max_work: float = 1e11  # spin updates, weighted by the number of bonds; 1e9 take a second or two

    def __post_init__(self) -> None:
        if not 0 < self.tolerance < 1 or self.seed < 0 or self.algorithm not in ("auto", "metropolis"):
            raise InputError('Monte Carlo needs 0 < tolerance < 1, seed ≥ 0, and the algorithm "auto" or "metropolis".')


class Curves(NamedTuple):
    shape: Shape
    spins: float
    temperatures: Array  # eV
    averages: Averages
    errors: Averages | None = None


def quick_scan(
    lattices: Sequence[Lattice], hottest: float, settings: MonteCarloSettings, key: int
) -> tuple[list[Curves], float]:
    """Thirty-two temperatures, a lane for each, briefly; and the work done."""
    temperatures = hottest * np.arange(2, 2 * LANES + 2) / (2 * LANES + 1)
    samples, steps = (3, 200) if lattices[0].model.is_random else (1, 400)
    teams = [
        [
            Team(lattice, settings.algorithm, (settings.seed, key, *lattice.shape, sample), part)
            for sample in range(samples)
            for part in temperatures.reshape(2, LANES)
        ]
        for lattice in lattices
    ]
    work = extend_all([(team, steps) for own in teams for team in own])
    curves = []
    for lattice, own in zip(lattices, teams, strict=True):
        series = np.concatenate([team.series[steps // 5 :] for team in own], axis=2)
        series = series.reshape(*series.shape[:2], samples, -1)
        curves.append(
            Curves(lattice.shape, lattice.count, temperatures, Averages.of(series, temperatures, lattice.count))
        )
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


def sample(lattice: Lattice, temperatures: Sequence[float], steps: int, settings: MonteCarloSettings) -> Curves:
    """Sixteen chains at each temperature. The first fifth of each is discarded."""
    sample_cost(lattice, len(temperatures), steps, settings).require()
    values, errors, slow = [], [], []
    together = _teams_together(lattice, steps)
    for first in range(0, len(temperatures), together):
        announce("Monte Carlo", first / len(temperatures), f"averages on {lattice}")
        batch = list(enumerate(temperatures))[first : first + together]
        teams = [Team(lattice, settings.algorithm, (settings.seed, 9, i), T) for i, T in batch]
        extend_all([(team, steps) for team in teams])
        for (_, T), series in zip(batch, [team.series[steps // 5 :] for team in teams], strict=True):
            whole, *left_out = (
                _pooled(np.delete(series, lanes, axis=2), T, lattice) for lanes in [[], *np.arange(LANES)[:, None]]
            )
            values.append(whole)
            errors.append([jackknife_error(np.array(own)) for own in zip(*left_out, strict=True)])
            slow.append(max(correlation_time(series[:, 0]), correlation_time(series[:, 1])))
            if not lattice.model.is_random:  # the samples of an alloy differ by right
                slow.append(max(parting_time(series[:, 0]), parting_time(series[:, 1])) / 2)  # half, for its noise
        del teams
    if 50 * max(slow) > steps:
        warn(
            f"The averages may not be in equilibrium: they need at least {math.ceil(50 * max(slow))} steps. Raise "
            "`steps`."
        )
    joined = (Averages(*(np.hstack(own) for own in zip(*part, strict=True))) for part in (values, errors))
    return Curves(lattice.shape, lattice.count, np.array(temperatures), *joined)


def _pooled(series: Array, temperature: float, lattice: Lattice) -> Averages:
    if not lattice.model.is_random:  # one long chain: variances about each chain's own mean would come out low
        series = np.moveaxis(series, 2, 0).reshape(-1, series.shape[1], 1)
    return Averages.of(series[..., None], np.array([temperature]), lattice.count)


def thermal_averages(
    model: SpinModel,
    shape: Shape,
    temperatures: Sequence[float],
    *,
    steps: int = 2000,
    settings: MonteCarloSettings | None = None,
) -> Curves:
    """Averages with their errors on a periodic box of the model's cells, at temperatures in eV."""
    parameter = order_parameter(mean_field(model, anisotropic=True, keep_cell=True))
    return sample(Lattice(model, shape, parameter), temperatures, steps, settings or MonteCarloSettings())
