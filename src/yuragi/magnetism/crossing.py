"""Tc from the crossing of Binder cumulants, or for a first-order transition from the peak of the specific heat."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.magnetism.lattice import Lattice
from yuragi.magnetism.runs import Cumulant, Run, advance
from yuragi.magnetism.scan import MonteCarloSettings
from yuragi.progress import announce
from yuragi.units import KELVIN


class Exponents(NamedTuple):
    """Near enough for any universality class; they steer the search and scale an error, and never enter Tc."""

    decay: float  # ⟨m²⟩ ∝ L^−decay at Tc: d − 2 + η
    inverse_nu: float
    omega: float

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
    cumulants: list[Cumulant] = field(repr=False)
    histogram: tuple[Array, Array] = field(repr=False)  # of the energy per spin, about its mean

    @property
    def error(self) -> float:
        return math.hypot(self.statistical_error, self.size_error)


class _Crossing(NamedTuple):
    temperature: float
    errors: Array  # what each of the two sizes adds; infinite if `temperature` is only where to look next
    cumulant: float = 0.0

    @property
    def error(self) -> float:
        return float(np.linalg.norm(self.errors))


def _cross(small: Run, large: Run) -> _Crossing:
    """Where the cumulant of the larger lattice falls through that of the smaller."""
    here, temperatures, unknown = large.temperature, large.latest.nearby(1.5), np.full(2, np.inf)
    below, above = (np.array(run.cumulant(temperatures)) for run in (small, large))
    values, _, slopes = above - below
    falls = np.flatnonzero((values[:-1] > 0) & (values[1:] <= 0) & (slopes[1:] < 0.15 * above[2, 1:].clip(None, 0)))
    # Far from Tc the two cumulants differ by noise alone, but ⟨m²⟩ tells the way.
    decay = math.log(small.latest.m2 / large.latest.m2) / math.log(large.lattice.length / small.lattice.length)
    excess = decay - Exponents.of(large.lattice.model.dimension).decay
    if abs(excess) > 0.7 or not len(falls):
        warmer = excess < 0 if abs(excess) > 0.3 else values[len(values) // 2] > 0
        return _Crossing(float(temperatures[-1 if warmer else 0]), unknown)
    i = falls[np.abs(temperatures[falls] - here).argmin()]
    temperature = float(np.interp(0, -values[i : i + 2], temperatures[i : i + 2]))
    if not large.reaches(temperature):
        return _Crossing(temperature, unknown)
    return _Crossing(temperature, np.array([below[1, i + 1], above[1, i + 1]]) / -slopes[i + 1], float(above[0, i + 1]))


def _offset(small: Lattice, large: Lattice) -> float:
    """The crossing of L and bL lies off Tc in proportion to (1 − b^−ω) / (b^(1/ν) − 1) L^(−ω − 1/ν)."""
    (_, inverse_nu, omega), b = Exponents.of(small.model.dimension), large.length / small.length
    return (1 - b**-omega) / (b**inverse_nu - 1) * small.length ** (-omega - inverse_nu)


class Search:
    """Climbs a ladder of lattices, each pair's crossing telling the next where to sample."""

    def __init__(self, lattices: list[Lattice], settings: MonteCarloSettings, group: int, allowance: float) -> None:
        self.lattices, self.settings, self.group, self.allowance = lattices, settings, group, allowance

    def _advance(self, *runs: Run) -> None:
        self.allowance -= advance(list(runs), self.allowance)

    def continuous(self, guess: float, sizes: int) -> Transition | None:
        """With `sizes` of the lattices, and more while the crossing drifts. None if it is not found, or is abrupt."""
        runs, found, tolerance = (
            [Run(self.lattices[0], self.settings, self.group, guess)],
            None,
            self.settings.tolerance,
        )
        crossings: list[float] = []
        for lattice in self.lattices[1:]:
            if len(crossings) > 1:  # the next lies further along the drift, where reweighting may not reach
                last = self.lattices[len(runs) - 3 : len(runs) + 1]
                far, near, nearest = map(_offset, last, last[1:])
                guess += 0.7 * min((near - nearest) / (far - near), 1.0) * (crossings[-1] - crossings[-2])
            runs.append(Run(lattice, self.settings, self.group, guess))
            if found and self.allowance < (5 + 2 * runs[-2].memory) * runs[-1].pending:
                break
            crossing = self._settle(runs[-2], runs[-1], tolerance if len(runs) >= sizes else 2 * tolerance)
            if crossing is None:
                return None if runs[-1].latest.has_two_peaks else found
            crossings.append(guess := crossing.temperature)
            if len(runs) >= sizes:
                drift, least = self._drift(runs[-3:], crossing) if len(runs) > 2 else (0.0, 0.0)
                curves, energies = [run.curve(guess) for run in runs[-3:]], runs[-1].energies(guess)
                found = Transition(guess, crossing.error, drift, self.group, False, crossing.cumulant, curves, energies)
                if least < tolerance * guess:
                    break
        return found

    def _settle(self, small: Run, large: Run, tolerance: float) -> _Crossing | None:
        small.follow(large.temperature)
        misses, stride, heading = 0, 1.0, 0.0
        while misses < 12:
            self._advance(small, large)
            if large.latest.has_two_peaks:
                return None
            crossing = _cross(small, large)
            temperature, found = crossing.temperature, math.isfinite(crossing.error)
            detail = f"{large.lattice}: {temperature / KELVIN:.5g}" + (
                f" ± {crossing.error / KELVIN:.2g} K" if found else " K?"
            )
            announce("Monte Carlo", min(tolerance * temperature / crossing.error, 1) ** 2, detail)
            if self.allowance <= 0 or crossing.error <= tolerance * temperature:
                return crossing if found else None
            works = np.array([small.work(temperature), large.work(temperature)])
            if not found:
                step = temperature - large.temperature
                misses, stride, heading = (
                    misses + 1,
                    stride * (0.4 if step * heading < 0 else 1.5 if heading else 1),
                    step,
                )
                large.move_to(large.temperature + np.clip(stride * step, -0.1 * temperature, 0.1 * temperature))
                small.follow(large.temperature)
                continue
            if abs(temperature - large.temperature) > crossing.error:  # noise is no reason to move
                small.follow(temperature)
                large.follow(temperature)
            # The cheapest way to a given error gives each size work in proportion to its error times √work.
            rates = crossing.errors * np.sqrt(works)
            wanted = 1.05 * rates * rates.sum() / (tolerance * temperature) ** 2
            for run, more, done in zip((small, large), wanted - works, works, strict=True):
                run.add(min(more, 1.5 * done, self.allowance * done / works.sum()))
        return None

    def _drift(self, runs: list[Run], crossing: _Crossing) -> tuple[float, float]:
        """How far the last crossing lies from that of infinite lattices: an estimate, and a lower bound."""
        first, second, third = runs
        first.add(0.3 * second.work(crossing.temperature) - first.work(crossing.temperature))
        self._advance(first)
        earlier = _cross(first, second)
        share = 1 / max(_offset(first.lattice, second.lattice) / _offset(second.lattice, third.lattice) - 1, 0.3)
        apart = abs(crossing.temperature - earlier.temperature)
        noise = math.hypot(crossing.error, earlier.error if math.isfinite(earlier.error) else 0.0)
        # What noise would explain is not counted twice. Small lattices drift faster than that law, so it gives a bound,
        # and the error is the root mean square of a drift anywhere up to the bound.
        return share * math.sqrt(max(apart**2 - noise**2, 0.0) / 3), share * (apart - 2 * noise)

    def first_order(self, guess: float) -> Transition | None:
        """If there are two phases: the peak of the specific heat, on the largest lattices that pass between them."""
        peaks: list[tuple[Run, float, float]] = []
        two_phases = False
        for lattice in self.lattices:
            run = Run(lattice, self.settings, self.group, guess)
            guess, width = self._heat_peak(run)
            two_phases |= run.latest.has_two_peaks and (len(peaks) > 0 or not run.latest.is_mixed)
            if not peaks or run.latest.is_mixed:
                peaks.append((run, guess, width))
            if two_phases or not run.latest.is_mixed or lattice.count > 5000 or self.allowance <= 0:
                break
        if not two_phases:
            return None
        (before, earlier, _), (run, peak, width) = peaks[-2:][0], peaks[-1]
        shift = 0.0 if run is before else (peak - earlier) / (run.lattice.count / before.lattice.count - 1)  # as 1/N
        noise = width * math.sqrt(8 * run.memory / run.latest.samples)
        # Where the ground states are many, the peak moves more slowly than 1/N. A drift as 1/L bounds what remains,
        # and the error is the root mean square of one anywhere up to that.
        bounds = [
            abs(peak - at) / ((run.lattice.count / own.lattice.count) ** (1 / 3) - 1) for own, at, _ in peaks[:-1]
        ]
        size_error = math.hypot(max(bounds) / math.sqrt(3), width) if bounds else 4 * width
        curves = [each.curve(peak) for each, _, _ in peaks[-3:]]
        return Transition(peak + shift, noise, size_error, self.group, True, None, curves, run.energies(peak))

    def _heat_peak(self, run: Run) -> tuple[float, float]:
        """Where it is, and T²/σ_E, over which a finite lattice rounds the transition."""
        for _ in range(10):
            announce("Monte Carlo", 0, f"{run.lattice}: the specific heat near {run.temperature / KELVIN:.4g} K")
            self._advance(run)
            while not run.latest.is_mixed and 3 * (done := run.work(run.temperature)) < min(self.allowance, 1e10):
                run.steps *= 4
                self._advance(run)
                if run.work(run.temperature) <= done:
                    break
            peak, spread = run.latest.heat_peak(1.5)
            if abs(peak / run.temperature - 1) < 0.9 * run.latest.reach or not run.latest.is_mixed:
                break
            run.move_to(peak)
        return peak, peak**2 / max(spread, peak)
