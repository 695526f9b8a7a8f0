"""Tc from the crossing of Binder cumulants, sampled until its error is small enough."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.magnetism.chains import Team, extend_all
from yuragi.magnetism.lattice import Lattice, Shape
from yuragi.magnetism.scan import TEAMS_MEMORY, MonteCarloSettings
from yuragi.magnetism.statistics import Histogram, correlation_time
from yuragi.progress import announce
from yuragi.units import KELVIN

_TWO_PEAKS = 2.3  # the kurtosis of the energy below which its histogram has a dip
_FIRST_STEPS = 160


class Cumulant(NamedTuple):
    shape: Shape
    spins: float
    temperatures: Array
    values: Array
    errors: Array
    chains: int
    steps: int
    correlation_time: float  # steps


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


class _Run:
    """All chains of one size, at one temperature."""

    def __init__(self, lattice: Lattice, settings: MonteCarloSettings, group: int, temperature: float) -> None:
        self.lattice, self.settings, self.group = lattice, settings, group
        self.teams: list[Team] = []
        self.move_to(temperature)
        self._staff(2)

    def _staff(self, count: int) -> None:
        for number in range(len(self.teams), min(count, max(int(TEAMS_MEMORY // self.lattice.bytes), 2))):
            seed = self.settings.seed, 10 + self.group, *self.lattice.shape, number
            self.teams.append(Team(self.lattice, self.settings.algorithm, seed, self.temperature, from_both_sides=True))

    def move_to(self, temperature: float) -> None:
        self.temperature, self.steps = temperature, _FIRST_STEPS
        for team in self.teams:
            team.restart(temperature)

    @property
    def is_behind(self) -> bool:
        return any(len(team.series) < self.steps for team in self.teams)

    def analyse(self) -> None:
        """Drop the start of each chain, and ask for more steps if the chains are short beside their memory."""
        energy, m2 = (np.hstack([team.series[:, i] for team in self.teams]) for i in (0, 1 + self.group))
        late = slice(max(len(energy) // 4, len(energy) - 2000), None), slice(32)
        self.memory = max(correlation_time(energy[late]), correlation_time(m2[late]))
        self.skipped = min(math.ceil(16 + 10 * self.memory), len(energy) // 2)
        kept = slice(self.skipped, None)
        self.histogram = Histogram(energy[kept], m2[kept], self.temperature, quenched=self.lattice.model.is_random)
        if len(energy) < 40 * self.memory:
            self.steps = math.ceil(55 * self.memory)

    @property
    def work(self) -> float:
        """That went into the samples kept."""
        return len(self.teams) * (self.steps - self.skipped) * self.teams[0].work

    def grow(self, factor: float) -> None:
        """More chains if these are long already, or each is a sample of an alloy; else longer ones."""
        if factor < 1.05:
            return
        total = factor * len(self.teams) * (self.steps - self.skipped)
        longest = (4 if self.lattice.model.is_random else 25) * self.skipped
        self._staff(min(2 * math.ceil(total / max(longest, self.steps - self.skipped) / 2), 64))
        self.steps = max(self.steps, self.skipped + math.ceil(total / len(self.teams)))

    @property
    def has_two_peaks(self) -> bool:
        return bool(self.histogram.moments(self.histogram.nearby())[1].min() < _TWO_PEAKS)

    def curve(self) -> Cumulant:
        temperatures, chains = self.histogram.nearby(), self.histogram.chains
        values = self.histogram.cumulant(temperatures)
        steps = len(self.teams[0].series)
        return Cumulant(self.lattice.shape, self.lattice.count, temperatures, *values, chains, steps, self.memory)

    def energies(self, temperature: float) -> tuple[Array, Array]:
        levels, weights = self.histogram.distribution(np.array([temperature]))
        return (levels - levels @ weights[:, 0]) / self.lattice.count, weights[:, 0]


class _Crossing(NamedTuple):
    temperature: float
    errors: Array  # what each of the two sizes adds
    cumulant: float
    inside: bool  # else `temperature` is only where to look next

    @property
    def error(self) -> float:
        return float(np.linalg.norm(self.errors))


def _cross(small: _Run, large: _Run) -> _Crossing:
    """Where the cumulant of the larger lattice falls through that of the smaller."""
    temperatures = large.histogram.nearby()
    (below, errors_below), (above, errors_above) = (run.histogram.cumulant(temperatures) for run in (small, large))
    difference, middle = above - below, len(temperatures) // 2
    falls = np.flatnonzero((difference[:-1] > 0) & (difference[1:] <= 0))
    # In the disordered phase both cumulants are those of a Gaussian, and noise makes them cross anywhere.
    falls = falls[-np.diff(above)[falls] > -1.15 * np.diff(below)[falls]]
    if not len(falls):
        colder = difference[middle] < 2 * np.hypot(errors_below, errors_above)[middle]
        step = 1.6 * large.histogram.reach * (-1 if colder else 1)
        return _Crossing(large.temperature * (1 + step), np.full(2, np.inf), 0.0, False)
    i = falls[np.abs(falls - middle).argmin()]
    slope = (difference[i] - difference[i + 1]) / (temperatures[i + 1] - temperatures[i])
    found = temperatures[i] + difference[i] / slope
    errors = np.array([errors_below[i], errors_above[i]]) / slope
    return _Crossing(found, errors, float(np.interp(found, temperatures, above)), abs(i - middle) < 0.75 * middle)


class Search:
    """Climbs a ladder of lattices, each pair's crossing telling the next where to sample."""

    def __init__(self, lattices: list[Lattice], settings: MonteCarloSettings, group: int, allowance: float) -> None:
        self.lattices, self.settings, self.group, self.allowance = lattices, settings, group, allowance
        self.runs: list[_Run] = []

    def locate(self, guess: float, sizes: int) -> Transition | None:
        """With at least `sizes` of the lattices, and more while the crossing drifts. None if nothing crosses."""
        self.runs = [_Run(self.lattices[0], self.settings, self.group, guess)]
        found = None
        for lattice in self.lattices[1:]:
            self.runs.append(_Run(lattice, self.settings, self.group, guess))
            last = len(self.runs) >= sizes
            crossing = self._settle(self.settings.tolerance if last else max(3 * self.settings.tolerance, 4e-3))
            if self.runs[-1].has_two_peaks:
                return self._first_order()
            if crossing is None:
                return found
            guess = crossing.temperature
            if last:
                found = self._transition(crossing)
                following = self.lattices[min(len(self.runs), len(self.lattices) - 1)]
                if found.size_error < self.settings.tolerance * guess or self.allowance < 2e4 * following.work:
                    break
        return found

    def _sample(self, runs: list[_Run]) -> None:
        while behind := [run for run in runs if run.is_behind]:
            self.allowance -= extend_all([(team, run.steps) for run in behind for team in run.teams])
            for run in behind:
                run.analyse()
                cost = (run.steps - len(run.teams[0].series)) * len(run.teams) * run.teams[0].work
                if cost > self.allowance or (run is runs[-1] and run.has_two_peaks):
                    run.steps = len(run.teams[0].series)

    def _settle(self, tolerance: float) -> _Crossing | None:
        small, large = pair = self.runs[-2:]
        moves = 0
        while moves < 14:
            if (apart := abs(small.temperature / large.temperature - 1)) and apart > 0.4 * small.histogram.reach:
                small.move_to(large.temperature)
            self._sample(pair)
            if large.has_two_peaks:
                return None
            crossing = _cross(small, large)
            share = crossing.error / crossing.temperature
            detail = f"{large.lattice}: {crossing.temperature / KELVIN:.5g}"
            detail += f" ± {crossing.error / KELVIN:.2g} K" if crossing.inside else " K?"
            announce("Monte Carlo", min(tolerance / share, 1) ** 2, detail)
            if self.allowance <= 0 or (crossing.inside and share <= tolerance):
                return crossing if crossing.inside else None
            if not crossing.inside:
                large.move_to(crossing.temperature)
                moves += 1
                continue
            # The cheapest way to a given error gives each size work in proportion to its error times √work.
            works = np.array([small.work, large.work])
            rates = crossing.errors * np.sqrt(works)
            wanted = 1.1 * rates * rates.sum() / (tolerance * crossing.temperature) ** 2
            factors = np.minimum(wanted / works, min(8, 1.1 + self.allowance / works.sum()))
            for run, factor in zip(pair, factors, strict=True):
                run.grow(factor)
        return None

    def _transition(self, crossing: _Crossing) -> Transition:
        drift = self._drift(crossing) if len(self.runs) > 2 else 0.0
        curves, histogram = [run.curve() for run in self.runs[-3:]], self.runs[-1].energies(crossing.temperature)
        return Transition(
            crossing.temperature, crossing.error, drift, self.group, False, crossing.cumulant, curves, histogram
        )

    def _drift(self, crossing: _Crossing) -> float:
        """The crossing of L and bL is off by a term (1 − b^−ω) / (b^(1/ν) − 1) L^(−ω − 1/ν); the pair before fixes it."""
        first, second, third = self.runs[-3:]
        first.grow(0.3 * second.work / first.work)
        self._sample([first])
        earlier = _cross(first, second)
        if not math.isfinite(earlier.error):
            earlier = earlier._replace(errors=np.zeros(2))
        omega, inverse_nu = (0.8, 1.45) if first.lattice.model.dimension == 3 else (1.75, 1.0)

        def offset(small: _Run, large: _Run) -> float:
            b = large.lattice.length / small.lattice.length
            return (1 - b**-omega) / (b**inverse_nu - 1) * small.lattice.length ** (-omega - inverse_nu)

        # What noise alone would explain is taken off, so that it is not counted twice.
        excess = (crossing.temperature - earlier.temperature) ** 2 - crossing.error**2 - earlier.error**2
        return math.sqrt(max(excess, 0.0)) / max(offset(first, second) / offset(second, third) - 1, 0.3)

    def _first_order(self) -> Transition:
        """The peak of the specific heat, on the largest lattices whose chains still pass between the phases."""
        peaks: list[tuple[_Run, float, float]] = []
        for run in self.runs:
            peak, width = self._heat_peak(run)
            if peaks and not run.histogram.is_mixed:
                break
            peaks.append((run, peak, width))
        run, peak, width = peaks[-1]
        shift = 2 * width
        if len(peaks) > 1:  # the peak moves as 1/N
            shift = (peak - peaks[-2][1]) / (run.lattice.count / peaks[-2][0].lattice.count - 1)
        noise = width * math.sqrt(8 * run.memory / (run.steps * run.histogram.chains))
        best = peak + shift * (len(peaks) > 1)
        curves = [each.curve() for each, _, _ in peaks]
        return Transition(best, noise, math.hypot(shift, width), self.group, True, None, curves, run.energies(peak))

    def _heat_peak(self, run: _Run) -> tuple[float, float]:
        """Where it is, and T²/σ_E, over which a finite lattice rounds the transition."""
        for _ in range(10):
            self._sample([run])
            while not run.histogram.is_mixed and 4 * run.work < min(self.allowance, 5e9):
                run.steps *= 4
                self._sample([run])
            temperatures = run.histogram.nearby(2 * run.histogram.reach)
            variance = run.histogram.moments(temperatures)[0]
            i = int(np.argmax(variance / temperatures**2))
            if abs(i - len(temperatures) // 2) < 20 or not run.histogram.is_mixed:
                break
            run.move_to(temperatures[i])
        else:
            self._sample([run])
        return float(temperatures[i]), float(temperatures[i] ** 2 / np.sqrt(variance[i]))
