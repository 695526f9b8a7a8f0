"""Tc from the crossing of Binder cumulants, or for a first-order transition from the peak of the specific heat.

Temperatures are in eV. U = 1 − ⟨m⁴⟩/3⟨m²⟩² grows with the size of the lattice below Tc, and falls with it above.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.magnetism.lattice import Lattice
from yuragi.magnetism.logbook import Logbook
from yuragi.magnetism.runs import Cumulant, Run, advance
from yuragi.magnetism.scan import MonteCarloSettings
from yuragi.units import KELVIN

_MOST_MISSES = 12  # temperatures at which a pair of lattices shows no crossing
_LONGEST_MOVE = 0.1  # of the temperature, after a miss
_MOST_GROWTH = 1.5  # the work that is added at once, over that done so far

# Where the exponent with which ⟨m²⟩ falls with the size is off its critical value by more than these...
_OFF_CRITICAL = 0.3  # ...it tells better than the cumulants on which side Tc lies
_FAR_FROM_CRITICAL = 0.7  # ...a crossing of the cumulants is noise

# In the search for a first-order transition.
_MOST_MOVES = 10  # towards the peak of the specific heat, on one lattice
_ENOUGH_SPINS = 5000  # no lattice is tried after the first above this
_MOST_WORK_TO_MIX = 1e10  # at one temperature, for chains that do not pass between the phases


class Exponents(NamedTuple):
    """Near enough for any universality class; they steer the search and scale an error, and never enter Tc."""

    decay: float  # ⟨m²⟩ ∝ L^−decay at Tc: d − 2 + η
    inverse_nu: float
    omega: float  # of the leading correction to scaling

    @classmethod
    def of(cls, dimension: int) -> "Exponents":
        return cls(1.035, 1.45, 0.8) if dimension == 3 else cls(0.25, 1.0, 1.75)


@dataclass(frozen=True, eq=False)
class Transition:
    """Temperatures are in eV, and errors are one standard deviation."""

    temperature: float
    statistical_error: float
    size_error: float  # how far larger lattices would move it
    group: int  # of the order parameter
    first_order: bool
    cumulant: float | None  # at the crossing
    cumulants: list[Cumulant] = field(repr=False)  # of up to three lattices, the largest last
    histogram: tuple[Array, Array] = field(repr=False)  # the energy per spin about its mean, and its probability

    @property
    def error(self) -> float:
        return math.hypot(self.statistical_error, self.size_error)


class _Crossing(NamedTuple):
    temperature: float
    errors: Array  # what each of the two sizes adds; infinite if `temperature` is only where to look next
    cumulant: float = 0.0

    @classmethod
    def missed(cls, look_at: float) -> "_Crossing":
        return cls(look_at, np.full(2, np.inf))

    @property
    def error(self) -> float:
        return float(np.linalg.norm(self.errors))

    @property
    def is_found(self) -> bool:
        return math.isfinite(self.error)

    def __str__(self) -> str:
        if self.is_found:
            return f"{self.temperature / KELVIN:.5g} ± {self.error / KELVIN:.2g} K"
        return f"{self.temperature / KELVIN:.5g} K?"


class _Drift(NamedTuple):
    """How far a crossing lies from that of infinite lattices."""

    estimate: float = 0.0
    least: float = 0.0


class _Peak(NamedTuple):
    """Of the specific heat."""

    run: Run
    temperature: float
    width: float  # T²/σ_E, over which a finite lattice rounds the transition


def _cross(small: Run, large: Run) -> _Crossing:
    """Where the cumulant of the larger lattice falls through that of the smaller."""
    temperatures = large.latest.nearby(1.5)
    of_small = small.cumulant(temperatures)
    of_large = large.cumulant(temperatures)
    gaps = of_large.values - of_small.values
    gap_slopes = of_large.slopes - of_small.slopes
    is_steeper = gap_slopes < 0.15 * of_large.slopes.clip(None, 0)
    falls = np.flatnonzero((gaps[:-1] > 0) & (gaps[1:] <= 0) & is_steeper[1:])

    # Far from Tc the two cumulants differ by noise alone, but ⟨m²⟩ tells the way.
    decay = math.log(small.latest.m2 / large.latest.m2) / math.log(large.lattice.length / small.lattice.length)
    excess = decay - Exponents.of(large.lattice.model.dimension).decay
    if abs(excess) > _FAR_FROM_CRITICAL or not len(falls):
        is_ordered = excess < 0 if abs(excess) > _OFF_CRITICAL else gaps[len(gaps) // 2] > 0
        return _Crossing.missed(float(temperatures[-1] if is_ordered else temperatures[0]))

    before = falls[np.abs(temperatures[falls] - large.temperature).argmin()]
    after = before + 1
    temperature = float(np.interp(0, -gaps[[before, after]], temperatures[[before, after]]))
    if not large.reaches(temperature):
        return _Crossing.missed(temperature)
    errors = np.array([of_small.errors[after], of_large.errors[after]]) / -gap_slopes[after]
    return _Crossing(temperature, errors, float(of_large.values[after]))


def _offset(small: Lattice, large: Lattice) -> float:
    """The crossing of L and bL lies off Tc in proportion to (1 − b^−ω) / (b^(1/ν) − 1) L^(−ω − 1/ν)."""
    exponents = Exponents.of(small.model.dimension)
    omega, inverse_nu = exponents.omega, exponents.inverse_nu
    b = large.length / small.length
    return (1 - b**-omega) / (b**inverse_nu - 1) * small.length ** (-omega - inverse_nu)


def _next_guess(lattices: list[Lattice], crossings: list[float]) -> float:
    """Where the last two of some lattices will cross, from the crossings of the pairs before them."""
    if len(crossings) < 2:
        return crossings[-1]
    # It lies further along the drift, where reweighting from the last crossing may not reach.
    far, near, nearest = (_offset(small, large) for small, large in pairwise(lattices[-4:]))
    return crossings[-1] + 0.7 * min((near - nearest) / (far - near), 1.0) * (crossings[-1] - crossings[-2])


@dataclass(eq=False)
class Search:
    """Climbs a ladder of lattices, each pair's crossing telling the next where to sample."""

    lattices: list[Lattice]
    settings: MonteCarloSettings
    group: int  # of the order parameter
    allowance: float  # the work that is left to it
    logbook: Logbook

    def _start(self, lattice: Lattice, temperature: float) -> Run:
        return Run(lattice, self.settings, self.group, temperature)

    def _advance(self, *runs: Run) -> None:
        self.allowance -= advance(list(runs), self.allowance, self.logbook)

    def continuous(self, guess: float, sizes: int) -> Transition | None:
        """With `sizes` of the lattices, and more while the crossing drifts. None if it is not found, or is abrupt."""
        tolerance = self.settings.tolerance
        runs = [self._start(self.lattices[0], guess)]  # of the last three lattices
        crossings: list[float] = []
        transition = None
        for count, lattice in enumerate(self.lattices[1:], 2):
            if crossings:
                guess = _next_guess(self.lattices[:count], crossings)
            small = runs[-1]
            large = self._start(lattice, guess)
            runs = [*runs[-2:], large]
            if transition and self.allowance < (5 + 2 * small.memory) * large.pending:
                break
            may_be_last = count >= sizes
            crossing = self._settle(small, large, tolerance if may_be_last else 2 * tolerance)
            if crossing is None:
                return None if large.latest.has_two_peaks else transition
            crossings.append(crossing.temperature)
            if may_be_last:
                drift = self._drift(runs, crossing)
                transition = self._transition_at(crossing, drift, runs)
                if drift.least < tolerance * crossing.temperature:
                    break
        return transition

    def _transition_at(self, crossing: _Crossing, drift: _Drift, runs: list[Run]) -> Transition:
        return Transition(
            temperature=crossing.temperature,
            statistical_error=crossing.error,
            size_error=drift.estimate,
            group=self.group,
            first_order=False,
            cumulant=crossing.cumulant,
            cumulants=[run.curve(crossing.temperature) for run in runs],
            histogram=runs[-1].energies(crossing.temperature),
        )

    def _settle(self, small: Run, large: Run, tolerance: float) -> _Crossing | None:
        """The crossing of two lattices, to a relative error. None if there is none, or the energy has two peaks."""
        small.follow(large.temperature)
        misses = 0
        stride = 1.0
        last_step = 0.0
        while misses < _MOST_MISSES:
            self._advance(small, large)
            if large.latest.has_two_peaks:
                return None
            crossing = _cross(small, large)
            aim = tolerance * crossing.temperature
            self.logbook.announce(min(aim / crossing.error, 1) ** 2, f"{large.lattice}: {crossing}")
            if self.allowance <= 0 or crossing.error <= aim:
                return crossing if crossing.is_found else None
            if crossing.is_found:
                self._refine(small, large, crossing, aim)
                continue

            misses += 1
            step = crossing.temperature - large.temperature
            if step * last_step < 0:  # overshot: the crossing lies between the last two
                stride *= 0.4
            elif last_step:  # still on the same side
                stride *= 1.5
            last_step = step
            longest = _LONGEST_MOVE * crossing.temperature
            large.move_to(large.temperature + np.clip(stride * step, -longest, longest))
            small.follow(large.temperature)
        return None

    def _refine(self, small: Run, large: Run, crossing: _Crossing, aim: float) -> None:
        """Ask for the work that brings the error of a crossing towards `aim`."""
        temperature = crossing.temperature
        works = np.array([small.work(temperature), large.work(temperature)])
        if abs(temperature - large.temperature) > crossing.error:  # noise is no reason to move
            small.follow(temperature)
            large.follow(temperature)
        # The cheapest way to a given error gives each size work in proportion to its error times √work.
        rates = crossing.errors * np.sqrt(works)
        wanted = 1.05 * rates * rates.sum() / aim**2
        for run, lacking, done in zip((small, large), wanted - works, works, strict=True):
            run.add(min(lacking, _MOST_GROWTH * done, self.allowance * done / works.sum()))

    def _drift(self, runs: list[Run], crossing: _Crossing) -> _Drift:
        """Of the crossing of the last two runs, from how far it lies from that of the two before."""
        if len(runs) < 3:
            return _Drift()
        first, second, third = runs
        first.add(0.3 * second.work(crossing.temperature) - first.work(crossing.temperature))
        self._advance(first)
        earlier = _cross(first, second)
        share = 1 / max(_offset(first.lattice, second.lattice) / _offset(second.lattice, third.lattice) - 1, 0.3)
        apart = abs(crossing.temperature - earlier.temperature)
        noise = math.hypot(crossing.error, earlier.error if earlier.is_found else 0.0)
        # What noise would explain is not counted twice. Small lattices drift faster than that law, so it gives a bound,
        # and the error is the root mean square of a drift anywhere up to the bound.
        return _Drift(share * math.sqrt(max(apart**2 - noise**2, 0.0) / 3), share * (apart - 2 * noise))

    def first_order(self, guess: float) -> Transition | None:
        """If there are two phases: the peak of the specific heat, on the largest lattices that pass between them."""
        peaks: list[_Peak] = []
        for lattice in self.lattices:
            peak = self._heat_peak(self._start(lattice, guess))
            guess = peak.temperature
            histogram = peak.run.latest
            # On the smallest lattice, two peaks count only if they hold the chains apart.
            has_two_phases = histogram.has_two_peaks and (bool(peaks) or not histogram.is_mixed)
            if not peaks or histogram.is_mixed:
                peaks.append(peak)
            if has_two_phases:
                return self._transition_from(peaks)
            if not histogram.is_mixed or lattice.count > _ENOUGH_SPINS or self.allowance <= 0:
                break
        return None

    def _transition_from(self, peaks: list[_Peak]) -> Transition:
        """From the peaks on growing lattices, which move as 1/N."""
        *smaller, last = peaks
        run = last.run

        def growth(peak: _Peak) -> float:
            return run.lattice.count / peak.run.lattice.count

        shift = 0.0
        size_error = 4 * last.width
        if smaller:
            shift = (last.temperature - smaller[-1].temperature) / (growth(smaller[-1]) - 1)
            # Where the ground states are many, the peak moves more slowly than 1/N. A drift as 1/L bounds what remains,
            # and the error is the root mean square of one anywhere up to that.
            bound = max(abs(last.temperature - peak.temperature) / (growth(peak) ** (1 / 3) - 1) for peak in smaller)
            size_error = math.hypot(bound / math.sqrt(3), last.width)
        return Transition(
            temperature=last.temperature + shift,
            statistical_error=last.width * math.sqrt(8 * run.memory / run.latest.samples),
            size_error=size_error,
            group=self.group,
            first_order=True,
            cumulant=None,
            cumulants=[peak.run.curve(last.temperature) for peak in peaks[-3:]],
            histogram=run.energies(last.temperature),
        )

    def _heat_peak(self, run: Run) -> _Peak:
        """Moves the run until it reaches the peak."""
        for _ in range(_MOST_MOVES):
            self.logbook.announce(0, f"{run.lattice}: the specific heat near {run.temperature / KELVIN:.4g} K")
            self._advance(run)
            self._mix(run)
            temperature, spread = run.latest.heat_peak(1.5)
            if abs(temperature / run.temperature - 1) < 0.9 * run.latest.reach or not run.latest.is_mixed:
                break
            run.move_to(temperature)
        return _Peak(run, temperature, temperature**2 / max(spread, temperature))

    def _mix(self, run: Run) -> None:
        """Make the chains four times as long, again and again, until each has seen what the others have."""
        while not run.latest.is_mixed:
            done = run.work(run.temperature)
            if 3 * done >= min(self.allowance, _MOST_WORK_TO_MIX):
                return
            run.steps *= 4
            self._advance(run)
            if run.work(run.temperature) <= done:
                return
