"""The transition temperature: cool until the largest eigenvalue of the gap equation passes 1.

The search runs in x = ln T, in which λ is nearly a straight line.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from yuragi.errors import ConvergenceError, InputError
from yuragi.models.arguments import check_temperature
from yuragi.models.structure import reduced_basis
from yuragi.numerics.machine import use_threads
from yuragi.progress import announce
from yuragi.steps import HERE, Scheduler
from yuragi.superconductivity.flex import NormalState
from yuragi.superconductivity.gap import Gap
from yuragi.superconductivity.journal import Journal, Solution
from yuragi.superconductivity.lattice import Lattice
from yuragi.units import KELVIN

_LONGEST_STEP = np.log(2.2)  # in ln T; a warm start reaches about this far
_MOST_SOLUTIONS = 40
_FIRST_SLOPE = -0.5  # d ln λ / d ln T, as it is taken while there is one sample
_FLATTEST_SLOPE = -1e-3  # dλ / d ln T; where λ does not rise on cooling, the search still cools
_AT_FLOOR = 1e-9  # in ln T; rounding
_AT_BARRIER = 0.02  # in ln T; how near the search comes to a temperature at which there is no solution
_NEAR_FERMI_LEVEL = 0.2  # the share of one band's states that counts as near it


@dataclass(frozen=True)
class TcSearch:
    """Where the search for Tc ends.

    lowest: where to stop cooling, in eV; by default as low as the mesh supports.
    tolerance: how near Tc the last solution must lie, relative.
    """

    lowest: float | None = None
    tolerance: float = 5e-3

    def __post_init__(self) -> None:
        if self.lowest is not None and not self.lowest >= 0:
            raise InputError(f"the lowest temperature cannot be {self.lowest:g} eV.")
        if self.lowest:
            check_temperature(self.lowest, "lowest")
        if not self.tolerance > 0:
            raise InputError(f"the tolerance of Tc must be positive, not {self.tolerance:g}.")


class Sample(NamedTuple):
    temperature: float  # eV
    eigenvalue: float  # the largest, of any channel and parity
    stoner: float
    symmetry: str


@dataclass(frozen=True, eq=False)
class Transition:
    """Either `tc` and its `error`, or a `bound` with the `reason` that the search stopped there. All in eV."""

    tc: float | None
    error: float | None  # of the search on this mesh; not of the mesh, and not of FLEX
    bound: float | None  # the lowest temperature solved, where λ is still below 1
    reason: str | None
    samples: tuple[Sample, ...]  # by descending temperature
    state: NormalState  # the solution nearest to Tc, or at the bound
    gap: Gap  # its leading gap


class Ending(NamedTuple):
    """A `Transition` whose state may still have to be recovered from the journal."""

    solution: Solution
    samples: tuple[Sample, ...]
    tc: float | None = None
    error: float | None = None
    reason: str | None = None

    def transition(self) -> Transition:
        bound = self.solution.temperature if self.tc is None else None
        return Transition(self.tc, self.error, bound, self.reason, self.samples, self.solution.state, self.solution.gap)


def find_tc(
    state: NormalState,
    *,
    lowest: float | None = None,
    tolerance: float = TcSearch.tolerance,
    scheduler: Scheduler = HERE,
) -> Transition:
    """Tc with its error, or else the lowest temperature down to which λ stays below 1.

    state: the solution from which the search cools or warms. Each further one starts from the nearest before it.
    lowest: where to stop cooling, in eV; by default as low as the mesh supports.
    tolerance: the search ends when λ = 1 is bracketed, with a solution this near Tc, relative.
    scheduler: if it has a folder, the same call goes on from where a killed one ended.
    """
    search = TcSearch(lowest, tolerance)
    lattice = state.lattice
    problem = lattice.model, lattice.interaction, lattice.symmetry, lattice.mesh, state.temperature, state.settings
    branch = round(state.stoner, 3)  # FLEX may have two solutions
    journal = Journal(state.method, scheduler, problem, branch, search)
    with use_threads():
        ending = search_tc(journal, journal.adopt(state), search)
        journal.save()
        return ending.transition()


def search_tc(journal: Journal, first: Solution, search: TcSearch) -> Ending:
    """`find_tc` as a part of a longer search, whose journal it shares."""
    lowest = search.lowest
    reason = "the lowest temperature asked for"
    if lowest is None:
        lowest = lowest_temperature(first.lattice, first.equations.free_mu, damped=first.method == "flex")
        reason = "the lowest temperature that this mesh supports"
    floor = np.log(min(lowest, first.temperature)) if lowest else -np.inf
    ending = _Search(journal, first, search.tolerance).run(floor, reason)
    ending.solution.repeat_warnings()
    return ending


def lowest_temperature(lattice: Lattice, mu: float, *, damped: bool) -> float:
    """The temperature, in eV, below which the mesh is taken to be too coarse.

    It is a share of the mean step in energy between neighbouring points near the Fermi level `mu`: a third in RPA,
    where only πT blurs the levels, and a thirtieth in FLEX, whose damping does most of that.
    """
    mesh = lattice.mesh
    energies = lattice.bands[0][lattice.wedge.source]  # (N, band)
    distances = np.abs(energies - mu)
    is_near = distances <= np.quantile(distances, _NEAR_FERMI_LEVEL / energies.shape[1])

    spacing = mesh.axes / np.array(mesh.shape)[:, None] @ lattice.model.structure.reciprocal
    energy_step = max(
        np.abs(energies[mesh.index(mesh.steps + step)] - energies)[is_near].mean() for step in reduced_basis(spacing)
    )
    return max(energy_step / (30 if damped else 3), 1e-5 * float(np.ptp(energies)))


class _Search:
    """Every temperature in it is an x = ln T."""

    def __init__(self, journal: Journal, first: Solution, tolerance: float) -> None:
        self.journal = journal
        self.tolerance = tolerance
        self.samples: dict[float, Sample] = {}
        self.kept: dict[float, Solution] = {}  # only the nearest on each side of λ = 1
        self._add(first)

    def run(self, floor: float, reason: str) -> Ending:
        """`reason` says why it may not cool below `floor`."""
        barrier = -np.inf  # the hottest x at which no solution was found
        for _ in range(_MOST_SOLUTIONS):
            cold, hot = self._bracket()
            near = min(self.kept, key=lambda x: abs(self.samples[x].eigenvalue - 1))
            root, slope = self._estimate(near)
            if cold is not None and hot is not None:
                if self._is_pinned(cold, hot, root, near):
                    return self._ending_at_tc(float(np.clip(root, cold, hot)), slope, near)
                target = root if cold <= root <= hot else (cold + hot) / 2
            elif hot is None:  # λ ≥ 1 everywhere so far
                target = near + self._step_past(root, near)
            elif near - floor < _AT_FLOOR or near - barrier < _AT_BARRIER:
                return Ending(self.kept[near], self._cooling_curve(), reason=reason)
            else:
                target = max(near - self._step_past(root, near), floor, (near + barrier) / 2)

            try:
                self._solve(target, self.kept[near])
            except (ConvergenceError, InputError) as error:
                if cold is not None:  # there is a Tc, so a bound would be no answer
                    kelvin = np.exp(target) / KELVIN
                    raise ConvergenceError(f"at {kelvin:.4g} K, in the search for Tc: {error}") from None
                barrier = target
                reason = f"the lowest temperature with a solution; below it, {error}"
        raise ConvergenceError(f"Tc was not bracketed in {_MOST_SOLUTIONS} solutions. Start from another temperature.")

    def _solve(self, x: float, start: Solution) -> None:
        self._add(self.journal.solve(start.lattice, float(np.exp(x)), start.finding.settings, start))

    def _add(self, solution: Solution) -> None:
        finding = solution.finding
        x = float(np.log(finding.temperature))
        self.samples[x] = Sample(finding.temperature, finding.eigenvalue, finding.stoner, finding.symmetry)
        self.kept[x] = solution
        self.kept = {end: self.kept[end] for end in self._bracket() if end is not None and end in self.kept}
        nearness = finding.eigenvalue if finding.eigenvalue < 1 else 1 / finding.eigenvalue
        announce("Tc", nearness, f"λ = {finding.eigenvalue:.4f} at {finding.temperature / KELVIN:.4g} K")

    def _bracket(self) -> tuple[float | None, float | None]:
        """The hottest x with λ ≥ 1, and the coldest above it."""
        cold = max((x for x, sample in self.samples.items() if sample.eigenvalue >= 1), default=None)
        hot = min((x for x in self.samples if cold is None or x > cold), default=None)
        return cold, hot

    def _nearest_to(self, centre: float) -> list[float]:
        return sorted(self.samples, key=lambda x: abs(x - centre))

    def _estimate(self, near: float) -> tuple[float, float]:
        """ln Tc from the line through the sample at `near` and the next nearest; and the line's slope."""
        eigenvalue = self.samples[near].eigenvalue
        slope = _FIRST_SLOPE * eigenvalue
        if len(self.samples) > 1:
            neighbour = self._nearest_to(near)[1]
            slope = (self.samples[neighbour].eigenvalue - eigenvalue) / (neighbour - near)
        slope = min(slope, _FLATTEST_SLOPE)
        return near + (1 - eigenvalue) / slope, slope

    def _is_pinned(self, cold: float, hot: float, root: float, near: float) -> bool:
        """Whether the solution at `near` is within the tolerance of Tc, by the estimate or by the bracket itself."""
        return (cold <= root <= hot and abs(root - near) <= self.tolerance) or hot - cold <= self.tolerance

    def _step_past(self, root: float, near: float) -> float:
        """The length of a step that overshoots the estimate a little, to get the bracket."""
        return min(1.02 * abs(root - near) + 0.3 * self.tolerance, _LONGEST_STEP)

    def _ending_at_tc(self, root: float, slope: float, near: float) -> Ending:
        # What a third sample adds to the straight line is its error; the iteration's own comes on top.
        if len(self.samples) >= 3:
            nearest = self._nearest_to(root)[:3]
            parabola = np.polynomial.Polynomial.fit(nearest, [self.samples[x].eigenvalue for x in nearest], 2)
            line_error = abs(parabola(root) - 1)
        else:
            line_error = abs(slope * (root - near))
        solution = self.kept[near]
        eigenvalue_error = line_error + 10 * solution.finding.settings.tolerance
        tc = float(np.exp(root))
        return Ending(solution, self._cooling_curve(), tc, error=tc * eigenvalue_error / abs(slope))

    def _cooling_curve(self) -> tuple[Sample, ...]:
        return tuple(self.samples[x] for x in sorted(self.samples, reverse=True))
