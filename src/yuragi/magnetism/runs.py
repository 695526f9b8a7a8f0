"""All the chains of one lattice in a search, and what they have measured at each temperature that they have visited."""

import math
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.magnetism.chains import Team, extend_all
from yuragi.magnetism.lattice import Lattice
from yuragi.magnetism.scan import TEAMS_MEMORY, MonteCarloSettings
from yuragi.magnetism.statistics import Histogram, correlation_time
from yuragi.numerics.lanes import LANES

_FIRST_STEPS = 160
_MOST_TEAMS = 64


class Cumulant(NamedTuple):
    spins: float
    temperatures: Array
    values: Array
    errors: Array
    chains: int
    steps: int
    correlation_time: float  # steps


class Run:
    def __init__(self, lattice: Lattice, settings: MonteCarloSettings, group: int, temperature: float) -> None:
        self.lattice, self.settings, self.group = lattice, settings, group
        self.temperature, self.steps = temperature, _FIRST_STEPS
        self.teams: list[Team] = []
        self.histograms: list[Histogram] = []  # the last is at the present temperature, once that is sampled
        self.memory, self.skipped = 0.0, 0  # steps
        self._staff(2)

    def _staff(self, count: int) -> None:
        lattice, algorithm = self.lattice, self.settings.algorithm
        for number in range(len(self.teams), min(count, max(int(TEAMS_MEMORY // lattice.bytes), 2))):
            seed = self.settings.seed, 10 + self.group, *lattice.shape, number
            self.teams.append(Team(lattice, algorithm, seed, self.temperature, from_both_sides=True))

    @property
    def latest(self) -> Histogram:
        return self.histograms[-1]

    def move_to(self, temperature: float) -> None:
        """Go on at another temperature. What was measured still counts."""
        self.temperature, self.steps = temperature, max(_FIRST_STEPS, math.ceil(45 * self.memory))
        if self.lattice.model.is_random:  # the same samples again would add no independent knowledge
            self.histograms.clear()
        for team in self.teams:
            team.restart(temperature)

    def follow(self, temperature: float) -> None:
        """Move there, unless reweighting reaches it well."""
        if self.histograms and abs(temperature / self.temperature - 1) > 0.4 * self.latest.reach:
            self.move_to(temperature)

    @property
    def pending(self) -> float:
        """The work that is asked for and not yet done."""
        return sum(max(self.steps - len(team.series), 0) * team.work for team in self.teams)

    def analyse(self) -> None:
        """Drop the start of each chain, and ask for more steps if the chains are short beside their memory."""
        columns = 0, 1 + 2 * self.group, 2 + 2 * self.group
        energy, m2, m4 = (np.hstack([team.series[:, i] for team in self.teams]) for i in columns)
        late = slice(max(len(energy) // 4, len(energy) - 4000), None), slice(2 * LANES)
        self.memory = max(correlation_time(energy[late]), correlation_time(m2[late]))
        self.skipped = min(math.ceil(12 + 8 * self.memory), len(energy) // 2)
        kept = slice(self.skipped, None)
        self.histograms = [own for own in self.histograms if own.temperature != self.temperature]
        self.histograms.append(
            Histogram(energy[kept], m2[kept], m4[kept], self.temperature, quenched=self.lattice.model.is_random)
        )
        if len(energy) < 35 * self.memory and not self.latest.has_two_peaks:
            self.steps = math.ceil(45 * self.memory)

    def work(self, temperature: float) -> float:
        """What the samples that bear on this temperature would cost there."""
        samples = sum(np.exp(own.log_worth(np.array(temperature))) for own in self.histograms)
        return float(samples) * self.teams[0].work / LANES

    def add(self, work: float) -> None:
        """As more chains if these are long already, or each is a sample of an alloy; else as longer ones."""
        if work <= 0:
            return
        total = len(self.teams) * max(len(self.teams[0].series) - self.skipped, 0) + work / self.teams[0].work
        longest = (3 if self.lattice.model.is_random else 12) * self.skipped
        self._staff(min(2 * round(total / max(longest, self.steps - self.skipped) / 2), _MOST_TEAMS))
        self.steps = max(self.steps, self.skipped + math.ceil(total / len(self.teams)) + 8)

    def cumulant(self, temperatures: Array) -> tuple[Array, Array, Array]:
        """U, its error and dU/dT, from all histograms by their worth."""
        weights = np.array([own.log_worth(temperatures) for own in self.histograms])
        weights = np.exp(weights - weights.max(axis=0))
        weights /= weights.sum(axis=0)
        step = 0.15 * self.latest.reach * self.temperature
        table = np.array([[own.cumulant(temperatures + n * step) for n in (0, 1, -1)] for own in self.histograms])
        slopes = (table[:, 1, 0] - table[:, 2, 0]) / (2 * step)
        errors = np.linalg.norm(weights * table[:, 0, 1], axis=0)
        return (weights * table[:, 0, 0]).sum(axis=0), errors, (weights * slopes).sum(axis=0)

    def reaches(self, temperature: float) -> bool:
        """Reweighting further than this leans on rare states, and its errors come out too small."""
        return any(abs(temperature / own.temperature - 1) < 0.6 * own.reach for own in self.histograms)

    def curve(self, centre: float) -> Cumulant:
        temperatures = self.latest.nearby() * centre / self.latest.temperature
        chains = LANES * len(self.teams)
        steps = sum(own.samples for own in self.histograms) // chains + self.skipped
        return Cumulant(self.lattice.count, temperatures, *self.cumulant(temperatures)[:2], chains, steps, self.memory)

    def energies(self, temperature: float) -> tuple[Array, Array]:
        """The energy per spin about its mean, and its probability."""
        best = max(self.histograms, key=lambda own: float(own.log_worth(np.array(temperature))))
        weights = best.distribution(np.array([temperature]))[:, 0]
        levels = (best.levels - best.levels @ weights) / self.lattice.count
        return levels.reshape(-1, 2).mean(axis=1), weights.reshape(-1, 2).sum(axis=1)


def advance(runs: list[Run], allowance: float) -> float:
    """Do what the runs ask for, and what they then find they need if the allowance covers it. Returns the work done."""
    done = 0.0
    while behind := [run for run in runs if run.pending]:
        done += extend_all([(team, run.steps) for run in behind for team in run.teams])
        for run in behind:
            run.analyse()
            if run.pending > allowance - done:
                run.steps = len(run.teams[0].series)
    return done
