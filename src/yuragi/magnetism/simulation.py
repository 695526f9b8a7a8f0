"""The ordering temperature by Monte Carlo, with the order parameter, the sizes and the temperatures all chosen here."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from yuragi.errors import ConvergenceError, InputError, warn
from yuragi.magnetism.chains import step_work
from yuragi.magnetism.crossing import Exponents, Search, Transition
from yuragi.magnetism.lattice import Lattice, ladder
from yuragi.magnetism.order_parameter import OrderParameter, order_parameter, why_no_transition
from yuragi.magnetism.ordering import MeanField, mean_field
from yuragi.magnetism.scan import TEAMS_MEMORY, WORK_SECONDS, Curves, MonteCarloSettings, quick_scan
from yuragi.models.spins import SpinModel
from yuragi.numerics.limits import Cost
from yuragi.progress import announce
from yuragi.units import KELVIN

_APART = 0.05  # transitions closer than this, relative, are not told apart


@dataclass(frozen=True, eq=False)
class MonteCarlo:
    transitions: list[Transition]  # from the highest down; none if the spins do not order
    curves: list[Curves]  # against temperature, on the two smallest lattices
    parameter: OrderParameter
    work: float

    @property
    def temperature(self) -> float | None:
        """Tc in eV."""
        return self.transitions[0].temperature if self.transitions else None

    @property
    def error(self) -> float | None:
        return self.transitions[0].error if self.transitions else None


def plan(model: SpinModel, settings: MonteCarloSettings) -> tuple[MeanField, list[Lattice]]:
    """The expected order and the lattices for it. Sizes that do not suit it are refused."""
    order = mean_field(model, anisotropic=True, keep_cell=settings.sizes is not None)
    parameter = order_parameter(order)
    shapes = settings.sizes or ladder(order.model, parameter)
    shapes = [
        shape
        for i, shape in enumerate(shapes)
        if i < len(shapes) - 2 or settings.sizes or np.prod(shape) * order.model.size < 3e5
    ]
    return order, [Lattice(order.model, shape, parameter) for shape in shapes]


def require_ladder(lattices: list[Lattice]) -> None:
    """Cumulants cross at Tc only for boxes of one form."""
    ratios = [np.divide(large.shape, small.shape) for small, large in pairwise(lattices)]
    if not ratios or any(own.max() <= 1 or own.min() < 1 or np.ptp(own[own > 1]) > 1e-9 for own in ratios):
        raise InputError("a crossing needs two or more growing sizes of the same form, like [8, 16].")


def usual_lattices(lattices: list[Lattice], settings: MonteCarloSettings) -> list[Lattice]:
    """Those of a plan that a search uses unless the crossing drifts."""
    return lattices if settings.sizes else lattices[:4]


def monte_carlo_cost(lattices: list[Lattice], settings: MonteCarloSettings) -> Cost:
    """Of `monte_carlo` on the lattices of its plan. Layers, alloys and frustration take longer, up to `max_work`."""
    lattices = usual_lattices(lattices, settings)
    works = [step_work(lattice, settings.algorithm) for lattice in lattices]
    # The scan and the first steps on each size are done whatever `max_work` says.
    least = 1000 * sum(works[:2]) + 320 * sum(works)
    largest = lattices[-1]
    precision = (1e-3 / max(settings.tolerance, 1e-50)) ** 2 * min(1e4 / largest.count, 1)
    work = max(least, min(least + 2500 * precision * works[-1], settings.max_work))

    scan_teams = 6 if largest.model.is_random else 2
    scan = scan_teams * sum(lattice.bytes for lattice in lattices[:2])
    search = sum(max(min(4 * lattice.bytes, TEAMS_MEMORY), 2 * lattice.bytes) for lattice in lattices)
    memory = max(scan, search) + sum(lattice.setup_bytes for lattice in lattices) + 1e8  # and the compiled kernels
    what = f"monte_carlo: the search for Tc on up to {largest.count:,.0f} spins"
    return Cost(what, "Use smaller `sizes`, a wider `tolerance` or less `max_work`.", memory, WORK_SECONDS * work)


def monte_carlo(model: SpinModel, settings: MonteCarloSettings | None = None) -> MonteCarlo:
    """The ordering temperature and its error, from the crossings of Binder cumulants on growing lattices."""
    settings = settings or MonteCarloSettings()
    order, lattices = plan(model, settings)
    model, parameter = order.model, lattices[0].parameter
    if settings.sizes:
        require_ladder(lattices)
    monte_carlo_cost(lattices, settings).require()
    announce("Monte Carlo", 0, "scanning the temperatures")
    curves, work = quick_scan(lattices[:2], 1.1 * order.temperature, settings, 0)
    if reason := why_no_transition(order, parameter):
        warn(f"{reason} Monte Carlo gives no Tc.")
        return MonteCarlo([], curves, parameter, work)
    guesses = _guesses(curves, model.dimension)
    if (highest := max(guesses.values(), default=_heat_peak(curves[-1]))) < 0.3 * order.temperature:
        closer, more = quick_scan(lattices[:2], max(2 * highest, 0.2 * order.temperature), settings, 1)
        guesses, work = _guesses(closer, model.dimension), work + more
        curves = closer if guesses else curves
    transitions: list[Transition] = []
    for group, guess in (guesses or {0: 0.0}).items():
        search = Search(lattices, settings, group, settings.max_work - work)
        abrupt = Search(lattices, settings, group, search.allowance / 2)
        peak = _heat_peak(curves[-1], guess)
        # Where fluctuations choose the order, the transition is usually of first order, and the cumulants mislead.
        found = abrupt.first_order(peak) if order.landscape.is_flat and group == 0 else None
        if guess and not found:
            found = search.continuous(guess, len(settings.sizes or ladder(model, parameter)[:-2]))
        if not found and not order.landscape.is_flat and curves[-1].averages.specific_heat.max() > 1.5:
            found = abrupt.first_order(peak)
        work = settings.max_work - search.allowance + (settings.max_work - work) / 2 - abrupt.allowance
        if found:
            if all(
                abs(found.temperature - other.temperature) > 4 * (found.error + other.error) for other in transitions
            ):
                transitions.append(found)
        elif not guess:
            warn(
                f"The expected order did not set in above {curves[0].temperatures[0] / KELVIN:.3g} K, so Monte Carlo "
                "gives no Tc. The spins are frustrated or too dilute, or they order in a way that mean field does not "
                "suggest."
            )
        elif transitions:
            warn(f"There may be another transition near {guess / KELVIN:.3g} K; its cumulants did not cross.")
        else:
            raise ConvergenceError(
                f"the spins seem to order near {guess / KELVIN:.3g} K, but no crossing of the cumulants was found. "
                "Raise max_work, or give larger sizes."
                + " A layer with a weak easy axis needs sides well above √(J/K)."
                * (model.dimension == 2),
                MonteCarlo([], curves, parameter, work),
            )
    result = MonteCarlo(sorted(transitions, key=lambda found: -found.temperature), curves, parameter, work)
    _caution(result, order, settings)
    return result


def _heat_peak(curves: Curves, near: float | None = None) -> float:
    """Where the energy rises most steeply."""
    middles = (curves.temperatures[1:] + curves.temperatures[:-1]) / 2
    allowed = np.abs(middles / near - 1) < 0.4 if near else True
    return float(middles[np.argmax(np.diff(curves.averages.energy) * allowed)])


def _guesses(curves: list[Curves], dimension: int) -> dict[int, float]:
    """A rough Tc for each group that orders on its own.

    From one size to the next, ⟨m²⟩ stays if ordered, falls as 1/N if not, and as L^(2 − d − η) at Tc.
    """
    small, large = curves
    temperatures, b = small.temperatures, (large.spins / small.spins) ** (1 / dimension)
    critical = Exponents.of(dimension).decay
    guesses: dict[int, float] = {}
    for group, powers in enumerate(np.log(small.averages.m2 / large.averages.m2) / np.log(b)):
        ordered = (powers < critical) & (large.averages.m2[group] > 0.02)
        settled = np.flatnonzero(ordered[1:-1] & ordered[:-2]) + 1
        if not len(settled):
            continue
        i = settled[-1]
        guess = float(np.interp(critical, powers[i : i + 2], temperatures[i : i + 2]))
        # An order that another induces has no critical fluctuations of its own.
        near = np.abs(temperatures / guess - 1) < 0.15
        peaks = [own.averages.susceptibility[group] for own in curves]
        summit = temperatures[(peaks[1] * temperatures).argmax()]
        diverges = near.any() and peaks[1][near].max() > b * peaks[0][near].max() and abs(summit / guess - 1) < 0.15
        if not guesses or (diverges and all(abs(guess / other - 1) > _APART for other in guesses.values())):
            guesses[group] = guess
    return guesses


def _caution(result: MonteCarlo, order: MeanField, settings: MonteCarloSettings) -> None:
    if not result.transitions:
        return
    model = order.model
    first, *others = result.transitions
    if first.temperature - 3 * first.error > order.temperature:
        warn(
            f"Monte Carlo's Tc lies above the mean-field {order.temperature / KELVIN:.4g} K, which should bound it. "
            "Check it with other `sizes`."
        )
    if others:
        lower = ", ".join(f"{other.temperature / KELVIN:.4g} K" for other in others)
        warn(f"There is more than one transition: other spins or components order at {lower}. Tc is the highest.")
    elif (second := _other_peak(result.curves[-1], first.temperature)) is not None:
        warn(f"There may be more than one transition: the specific heat has another peak near {second / KELVIN:.3g} K.")
    if first.first_order:
        warn(
            "The transition is of first order: the energy histogram has two peaks. Tc is from the peak of the specific "
            "heat, and its error is mostly that of the finite size."
        )
    elif first.error > 2 * settings.tolerance * first.temperature:
        warn(f"The error of Tc stayed at {100 * first.error / first.temperature:.2g} %. To lower it, raise max_work.")
    if not first.first_order and any(own.steps < 30 * own.correlation_time for own in first.cumulants[-2:]):
        warn("The chains are short beside their correlation time, so the error of Tc may be too low. Raise max_work.")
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


def _other_peak(curves: Curves, known: float) -> float | None:
    """A second peak of dE/dT, which is less noisy than the variance of E."""
    from scipy.signal import find_peaks

    temperatures, energy = curves.temperatures, curves.averages.energy
    heat = (energy[2:] - energy[:-2]) / (temperatures[2:] - temperatures[:-2])
    peaks = temperatures[1:-1][find_peaks(heat, prominence=max(0.15 * heat.max(), 0.25))[0]]
    return next((float(peak) for peak in peaks if abs(peak / known - 1) > 0.15), None)
