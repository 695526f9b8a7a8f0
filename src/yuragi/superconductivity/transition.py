"""The transition temperature: cool until the largest eigenvalue of the gap equation passes 1."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from yuragi.errors import ConvergenceError, InputError, collect_notes, collect_warnings, repeat
from yuragi.models.structure import reduced_basis
from yuragi.numerics.machine import use_threads
from yuragi.progress import announce
from yuragi.superconductivity.flex import NormalState, vet
from yuragi.superconductivity.gap import Gap, solve_gap
from yuragi.superconductivity.lattice import Lattice
from yuragi.units import KELVIN

_LONGEST_STEP = np.log(2.2)  # in ln T; a warm start reaches about this far
_MOST_SOLUTIONS = 40


class Sample(NamedTuple):
    temperature: float  # eV
    eigenvalue: float  # the largest, of any channel and parity
    stoner: float
    symmetry: str


class _Solved(NamedTuple):
    """One temperature. Its warnings and notes are passed on only if it is the one reported."""

    state: NormalState
    gap: Gap
    warnings: list[str]
    notes: dict[str, str]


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


def lowest_temperature(lattice: Lattice, mu: float, *, damped: bool) -> float:
    """Below this, in eV, the mesh is taken to be too coarse.

    It is a share of the mean step in energy between neighbouring points near the Fermi level: a third in RPA, where
    only πT blurs the levels, and a thirtieth in FLEX, whose damping does most of that.
    """
    mesh, energies = lattice.mesh, lattice.bands[0][lattice.wedge.source]
    spacing = mesh.axes / np.array(mesh.shape)[:, None] @ lattice.model.structure.reciprocal
    distance = np.abs(energies - mu)
    near = distance <= np.quantile(distance, 0.2 / energies.shape[1])
    steps = [np.abs(energies[mesh.index(mesh.steps + step)] - energies)[near].mean() for step in reduced_basis(spacing)]
    return max(max(steps) / (30 if damped else 3), 1e-5 * float(np.ptp(energies)))


def find_tc(state: NormalState, *, lowest: float | None = None, tolerance: float = 5e-3) -> Transition:
    """Search from a solved state, each solution starting from the nearest before it.

    The search ends when λ = 1 is bracketed with a solution within `tolerance` of Tc (relative), or at `lowest` (eV).
    """
    with use_threads():
        reason = "the lowest temperature asked for"
        if lowest is None:
            lowest = lowest_temperature(state.lattice, state.equations.free_mu, damped=state.method == "flex")
            reason = "the lowest temperature that this mesh supports"
        return _Search(state, tolerance).run(np.log(min(lowest, state.temperature)), reason)


class _Search:
    """In x = ln T, where λ is nearly a straight line."""

    def __init__(self, first: NormalState, tolerance: float) -> None:
        self.tolerance = tolerance
        self.samples: dict[float, Sample] = {}
        self.kept: dict[float, _Solved] = {}  # only the nearest on each side of λ = 1
        self._solve(lambda: vet(first))

    def _solve(self, solver: Callable[[], NormalState]) -> None:
        with collect_warnings() as warnings, collect_notes() as notes:
            state = solver()
            gap = solve_gap(state, 1, even=False).leading
        x = float(np.log(state.temperature))
        self.samples[x] = Sample(state.temperature, gap.eigenvalue, state.stoner, f"{gap.channel} {gap.irrep}")
        self.kept[x] = _Solved(state, gap, warnings, notes)
        self.kept = {x: self.kept[x] for x in self._bracket() if x is not None and x in self.kept}
        announce(
            "Tc",
            min(gap.eigenvalue, 1 / max(gap.eigenvalue, 1)),
            f"λ = {gap.eigenvalue:.4f} at {state.temperature / KELVIN:.4g} K",
        )

    def _bracket(self) -> tuple[float | None, float | None]:
        """The hottest x with λ ≥ 1, and the coldest above it."""
        cold = max((x for x, sample in self.samples.items() if sample.eigenvalue >= 1), default=None)
        return cold, min((x for x in self.samples if cold is None or x > cold), default=None)

    def _estimate(self, near: float) -> tuple[float, float]:
        """ln Tc from the line through the two samples nearest to `near`, and the line's slope."""
        first, *others = sorted(self.samples, key=lambda x: abs(x - near))
        here = self.samples[first].eigenvalue
        slope = (self.samples[others[0]].eigenvalue - here) / (others[0] - first) if others else -0.5 * here
        slope = min(slope, -1e-3)
        return first + (1 - here) / slope, slope

    def run(self, floor: float, reason: str) -> Transition:
        barrier = -np.inf  # the hottest x at which no solution was found
        for _ in range(_MOST_SOLUTIONS):
            cold, hot = self._bracket()
            near = min(self.kept, key=lambda x: abs(self.samples[x].eigenvalue - 1))
            root, slope = self._estimate(near)
            if cold is not None and hot is not None:
                inside = cold <= root <= hot
                if (inside and abs(root - near) <= self.tolerance) or hot - cold <= self.tolerance:
                    return self._found(float(np.clip(root, cold, hot)), slope, near)
                target = root if inside else (cold + hot) / 2
            else:  # overshoot a little, to get the bracket
                step = min(1.02 * abs(root - near) + 0.3 * self.tolerance, _LONGEST_STEP)
                target = near + step if hot is None else max(near - step, floor, (near + barrier) / 2)
                if hot is not None and (near - floor < 1e-9 or near - barrier < 0.02):
                    return self._finish(near, None, None, self.samples[near].temperature, reason)
            try:
                self._solve(lambda: self.kept[near].state.at(float(np.exp(target))))  # noqa: B023
            except (ConvergenceError, InputError) as error:
                if cold is not None:
                    raise ConvergenceError(
                        f"at {np.exp(target) / KELVIN:.4g} K, in the search for Tc: {error}"
                    ) from None
                barrier, reason = target, f"the lowest temperature with a solution; below it, {error}"
        raise ConvergenceError(f"Tc was not bracketed in {_MOST_SOLUTIONS} solutions. Start from another temperature.")

    def _found(self, root: float, slope: float, near: float) -> Transition:
        # What a third sample adds to the straight line is its error; the iteration's own comes on top.
        xs = sorted(self.samples, key=lambda x: abs(x - root))[:3]
        curve = np.polynomial.Polynomial.fit(xs, [self.samples[x].eigenvalue for x in xs], len(xs) - 1)
        bend = abs(curve(root) - 1) if len(xs) == 3 else abs(slope * (root - near))
        tc = float(np.exp(root))
        eigenvalue_error = bend + 10 * self.kept[near].state.settings.tolerance
        return self._finish(near, tc, tc * eigenvalue_error / abs(slope), None, None)

    def _finish(
        self, near: float, tc: float | None, error: float | None, bound: float | None, reason: str | None
    ) -> Transition:
        state, gap, warnings, notes = self.kept[near]
        repeat(warnings, notes)
        samples = tuple(self.samples[x] for x in sorted(self.samples, reverse=True))
        return Transition(tc, error, bound, reason, samples, state, gap)
