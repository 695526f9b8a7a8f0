"""The ordering temperature by Monte Carlo, with the order parameter, the sizes and the temperatures all chosen here.

A quick scan on two small lattices suggests a temperature for each order. From there, `crossing` locates it.
"""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from yuragi.errors import ConvergenceError, InputError, warn
from yuragi.magnetism.chains import step_work
from yuragi.magnetism.crossing import Search, Transition
from yuragi.magnetism.guesses import has_sharp_heat, heat_peak, other_heat_peak, rough_temperatures
from yuragi.magnetism.lattice import IN_RESERVE, Lattice, box_of, ladder
from yuragi.magnetism.logbook import Logbook, with_logbook
from yuragi.magnetism.order_parameter import OrderParameter, order_parameter, why_no_transition
from yuragi.magnetism.ordering import MeanField, mean_field
from yuragi.magnetism.runs import FIRST_STEPS, FIRST_TEAMS
from yuragi.magnetism.scan import TEAMS_MEMORY, WORK_SECONDS, Curves, MonteCarloSettings, quick_scan
from yuragi.models.spins import SpinModel, require_spin_model
from yuragi.numerics.limits import Cost
from yuragi.steps import HERE, Scheduler
from yuragi.units import KELVIN

_LARGEST_RESERVE = 3e5  # spins; a lattice in reserve that has more is dropped
_SAME_TRANSITION = 4  # standard deviations, within which two groups of the order parameter order together
_SHORT_CHAIN = 30  # correlation times


@dataclass(frozen=True, eq=False)
class MonteCarlo:
    """What the search for Tc has found."""

    transitions: list[Transition]  # from the highest down; none if the spins do not order
    curves: list[Curves]  # against temperature, on the two smallest lattices
    parameter: OrderParameter
    work: float  # as `max_work` counts it

    @property
    def temperature(self) -> float | None:
        """Tc in eV."""
        return self.transitions[0].temperature if self.transitions else None

    @property
    def error(self) -> float | None:
        """Of Tc, one standard deviation, in eV."""
        return self.transitions[0].error if self.transitions else None


def expected_order(model: SpinModel, settings: MonteCarloSettings) -> MeanField:
    """Mean field of the whole model, in the cell that the sizes count."""
    return mean_field(model, anisotropic=True, keep_cell=settings.sizes is not None)


def lattices_for(order: MeanField, settings: MonteCarloSettings) -> list[Lattice]:
    """Growing lattices for the expected order. Sizes that do not suit it are refused."""
    model = order.model
    parameter = order_parameter(order)
    if settings.sizes:
        shapes = [box_of(size, model) for size in settings.sizes]
    else:
        shapes = ladder(model, parameter)
        reserve = [shape for shape in shapes[-IN_RESERVE:] if np.prod(shape) * model.size < _LARGEST_RESERVE]
        shapes = shapes[:-IN_RESERVE] + reserve
    return [Lattice(model, shape, parameter) for shape in shapes]


def require_ladder(lattices: list[Lattice]) -> None:
    """Cumulants cross at Tc only for boxes of one form."""

    def grows_evenly(small: Lattice, large: Lattice) -> bool:
        ratios = np.divide(large.shape, small.shape)
        return bool(ratios.max() > 1 and ratios.min() >= 1 and np.ptp(ratios[ratios > 1]) <= 1e-9)

    if len(lattices) < 2 or not all(grows_evenly(*pair) for pair in pairwise(lattices)):
        raise InputError("a crossing needs two or more growing sizes of the same form, like [8, 16].")


def usual_lattices(lattices: list[Lattice], settings: MonteCarloSettings) -> list[Lattice]:
    """Those that a search uses unless the crossing drifts."""
    return lattices if settings.sizes else lattices[:4]


def monte_carlo_cost(lattices: list[Lattice], settings: MonteCarloSettings) -> Cost:
    """Of `monte_carlo` on these lattices. Layers, alloys and frustration take longer, up to `max_work`."""
    lattices = usual_lattices(lattices, settings)
    works = [step_work(lattice, settings.algorithm) for lattice in lattices]
    # The scan and the first steps on each size are done whatever `max_work` says.
    least = 1000 * sum(works[:2]) + FIRST_TEAMS * FIRST_STEPS * sum(works)
    largest = lattices[-1]
    precision = (1e-3 / max(settings.tolerance, 1e-50)) ** 2 * min(1e4 / largest.count, 1)
    work = max(least, min(least + 2500 * precision * works[-1], settings.max_work))

    scan_teams = 6 if largest.model.is_random else 2
    scan = scan_teams * sum(lattice.bytes for lattice in lattices[:2])
    search = sum(max(min(4 * lattice.bytes, TEAMS_MEMORY), FIRST_TEAMS * lattice.bytes) for lattice in lattices)
    memory = max(scan, search) + sum(lattice.setup_bytes for lattice in lattices) + 1e8  # and the compiled kernels
    what = f"monte_carlo: the search for Tc on up to {largest.count:,.0f} spins"
    return Cost(what, "Use smaller `sizes`, a wider `tolerance` or less `max_work`.", memory, WORK_SECONDS * work)


def monte_carlo(
    model: SpinModel, settings: MonteCarloSettings | None = None, *, scheduler: Scheduler = HERE
) -> MonteCarlo:
    """The ordering temperature and its error, from the crossings of Binder cumulants on growing lattices.

    settings: the error to aim at, the seed, the sizes and the work allowed.
    scheduler: if it has a folder, a call that was killed goes on from there, and ends with the same numbers.

    Raises ConvergenceError if the spins seem to order but no crossing is found. Its `reached` has the scan's curves.
    """
    require_spin_model(model)
    settings = settings or MonteCarloSettings()
    order = expected_order(model, settings)
    calculation = partial(search_for_tc, order, lattices_for(order, settings), settings)
    return with_logbook(scheduler, ("search", model, settings), calculation)


class _Scan(NamedTuple):
    curves: list[Curves]  # on the two smallest lattices
    guesses: dict[int, float]  # a rough Tc in eV, by the group of the order parameter
    work: float


def search_for_tc(
    order: MeanField, lattices: list[Lattice], settings: MonteCarloSettings, logbook: Logbook
) -> MonteCarlo:
    """As `monte_carlo`, for the expected order and its lattices."""
    parameter = lattices[0].parameter
    if settings.sizes:
        require_ladder(lattices)
    monte_carlo_cost(lattices, settings).require()
    logbook.announce(0, "scanning the temperatures")
    curves, work = quick_scan(lattices[:2], 1.1 * order.temperature, settings, 0, logbook)
    if reason := why_no_transition(order, parameter):
        warn(f"{reason} Monte Carlo gives no Tc.")
        return MonteCarlo([], curves, parameter, work)
    scan = _Scan(curves, rough_temperatures(curves, order.model.dimension), work)
    curves, guesses, work = _closer_if_cold(scan, order, lattices, settings, logbook)

    transitions: list[Transition] = []
    for group in guesses or [0]:  # without a guess, the expected order may still set in abruptly
        guess = guesses.get(group)
        allowance = settings.max_work - work
        smooth = Search(lattices, settings, group, allowance, logbook)
        abrupt = Search(lattices, settings, group, allowance / 2, logbook)
        transition = _locate(smooth, abrupt, guess, order, curves[-1])
        work = settings.max_work - smooth.allowance + allowance / 2 - abrupt.allowance
        if transition:
            if all(_are_apart(transition, other) for other in transitions):
                transitions.append(transition)
        elif guess is None:
            warn(
                f"The expected order did not set in above {curves[0].temperatures[0] / KELVIN:.3g} K, so Monte Carlo "
                "gives no Tc. The spins are frustrated or too dilute, or they order in a way that mean field does not "
                "suggest."
            )
        elif transitions:
            warn(f"There may be another transition near {guess / KELVIN:.3g} K; its cumulants did not cross.")
        else:
            raise ConvergenceError(_no_crossing(guess, order.model), MonteCarlo([], curves, parameter, work))

    transitions.sort(key=lambda transition: -transition.temperature)
    result = MonteCarlo(transitions, curves, parameter, work)
    if transitions:
        _warn_of_transitions(result, order)
        _warn_of_error(result, order.model, settings)
    return result


def _closer_if_cold(
    scan: _Scan, order: MeanField, lattices: list[Lattice], settings: MonteCarloSettings, logbook: Logbook
) -> _Scan:
    """The first scan spans the mean-field temperature. An order far below that gets a second, with closer points."""
    highest = max(scan.guesses.values(), default=heat_peak(scan.curves[-1]))
    if highest >= 0.3 * order.temperature:
        return scan
    closer, work = quick_scan(lattices[:2], max(2 * highest, 0.2 * order.temperature), settings, 1, logbook)
    guesses = rough_temperatures(closer, order.model.dimension)
    return _Scan(closer if guesses else scan.curves, guesses, scan.work + work)


def _locate(smooth: Search, abrupt: Search, guess: float | None, order: MeanField, curves: Curves) -> Transition | None:
    """The transition of one group, of second order or of first. Each kind has a search with its own allowance."""
    peak = heat_peak(curves, guess)
    is_flat = order.landscape.is_flat
    transition = None
    # Where fluctuations choose the order, the transition is usually of first order, and the cumulants mislead.
    if is_flat and abrupt.group == 0:
        transition = abrupt.first_order(peak)
    if not transition and guess is not None:
        sizes = smooth.settings.sizes or ladder(order.model, smooth.lattices[0].parameter)[:-IN_RESERVE]
        transition = smooth.continuous(guess, len(sizes))
    if not transition and not is_flat and has_sharp_heat(curves):
        transition = abrupt.first_order(peak)
    return transition


def _are_apart(one: Transition, other: Transition) -> bool:
    return abs(one.temperature - other.temperature) > _SAME_TRANSITION * (one.error + other.error)


def _no_crossing(guess: float, model: SpinModel) -> str:
    message = (
        f"the spins seem to order near {guess / KELVIN:.3g} K, but no crossing of the cumulants was found. "
        "Raise max_work, or give larger sizes."
    )
    if model.dimension == 2:
        message += " A layer with a weak easy axis needs sides well above √(J/K)."
    return message


def _warn_of_transitions(result: MonteCarlo, order: MeanField) -> None:
    """Of a Tc that is impossible, is not the only one, or is of first order."""
    highest, *others = result.transitions
    if highest.temperature - 3 * highest.error > order.temperature:
        warn(
            f"Monte Carlo's Tc lies above the mean-field {order.temperature / KELVIN:.4g} K, which should bound it. "
            "Check it with other `sizes`."
        )
    if others:
        lower = ", ".join(f"{other.temperature / KELVIN:.4g} K" for other in others)
        warn(f"There is more than one transition: other spins or components order at {lower}. Tc is the highest.")
    elif peak := other_heat_peak(result.curves[-1], highest.temperature):
        warn(f"There may be more than one transition: the specific heat has another peak near {peak / KELVIN:.3g} K.")
    if highest.first_order:
        warn(
            "The transition is of first order: the energy histogram has two peaks. Tc is from the peak of the specific "
            "heat, and its error is mostly that of the finite size."
        )


def _warn_of_error(result: MonteCarlo, model: SpinModel, settings: MonteCarloSettings) -> None:
    """Of an error that missed its aim, and of what the error leaves out."""
    highest = result.transitions[0]
    if not highest.first_order:
        if highest.error > 2 * settings.tolerance * highest.temperature:
            percent = 100 * highest.error / highest.temperature
            warn(f"The error of Tc stayed at {percent:.2g} %. To lower it, raise max_work.")
        if any(curve.steps < _SHORT_CHAIN * curve.correlation_time for curve in highest.cumulants[-2:]):
            warn(
                "The chains are short beside their correlation time, so the error of Tc may be too low. Raise max_work."
            )
    if settings.sizes and len(settings.sizes) == 2:
        warn("Two sizes do not show how Tc drifts with size, so its error is statistical only.")
    if model.dimension == 2:
        warn("The spins form two-dimensional layers. Any coupling between the layers would raise Tc.")
    if result.parameter.misfit > 1e-5:
        warn(
            f"The order is a spiral that no lattice fits exactly. It was given a period of "
            f"{list(result.parameter.period)} cells, which lowers the mean-field Tc by "
            f"{100 * result.parameter.misfit:.2g} %; the error of Tc leaves that out."
        )
