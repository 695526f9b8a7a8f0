"""All the chains of one lattice in a search, and what they have measured at each temperature that they have visited."""

import math
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.magnetism.chains import Goal, Team
from yuragi.magnetism.lattice import Lattice
from yuragi.magnetism.logbook import Logbook
from yuragi.magnetism.scan import TEAMS_MEMORY, MonteCarloSettings
from yuragi.magnetism.statistics import Histogram, Survey
from yuragi.numerics.lanes import LANES

FIRST_STEPS = 160
FIRST_TEAMS = 2
_MOST_TEAMS = 64

# The lengths of a chain, in correlation times.
_TOO_SHORT = 35
_LONG_ENOUGH = 45

# Distances from a histogram's temperature, as shares of its reach.
_WORTH_MOVING = 0.4
_TRUSTED = 0.6  # reweighting further than this leans on rare states, and its errors come out too small
_DIFFERENCE = 0.15  # the step for dU/dT


class Cumulant(NamedTuple):
    """Binder's U of one lattice, near a transition."""

    spins: float
    temperatures: Array  # eV
    values: Array
    errors: Array
    chains: int
    steps: int
    correlation_time: float  # steps


class Reweighted(NamedTuple):
    """Binder's U at some temperatures."""

    values: Array
    errors: Array
    slopes: Array  # dU/dT, 1/eV


class Run:
    """It only asks for steps, by raising `steps`; `advance` has them done."""

    def __init__(self, lattice: Lattice, settings: MonteCarloSettings, group: int, temperature: float) -> None:
        """`group` is that of the order parameter which it watches. The temperature is in eV."""
        self.lattice = lattice
        self.settings = settings
        self.group = group
        self.temperature = temperature
        self.steps = FIRST_STEPS  # asked of each chain, at the present temperature
        self.memory = 0.0  # the correlation time, in steps
        self.skipped = 0  # steps at the start of each chain
        self.teams: list[Team] = []
        self.histograms: list[Histogram] = []  # one for each temperature that was sampled
        self._is_sampled = False  # the last of them is that of the present temperature
        self._add_teams(FIRST_TEAMS)

    def _add_teams(self, count: int) -> None:
        """Until there are so many, or as many as the memory holds."""
        most = max(int(TEAMS_MEMORY // self.lattice.bytes), FIRST_TEAMS)
        for number in range(len(self.teams), min(count, most)):
            seed = self.settings.seed, 10 + self.group, *self.lattice.shape, number
            self.teams.append(Team(self.lattice, self.settings.algorithm, seed, self.temperature, from_both_sides=True))

    @property
    def latest(self) -> Histogram:
        return self.histograms[-1]

    def move_to(self, temperature: float) -> None:
        """Go on at another temperature. What was measured still counts."""
        self.temperature = temperature
        self.steps = max(FIRST_STEPS, math.ceil(_LONG_ENOUGH * self.memory))
        self._is_sampled = False
        if self.lattice.model.is_random:  # the same samples again would add no independent knowledge
            self.histograms.clear()
        for team in self.teams:
            team.restart(temperature)

    def follow(self, temperature: float) -> None:
        """Move there, unless reweighting reaches it well."""
        if self.histograms and abs(temperature / self.temperature - 1) > _WORTH_MOVING * self.latest.reach:
            self.move_to(temperature)

    @property
    def goals(self) -> list[Goal]:
        return [Goal(team, self.steps) for team in self.teams]

    @property
    def pending(self) -> float:
        """The work that is asked for and not yet done."""
        return sum(goal.work_left for goal in self.goals)

    def survey(self) -> Survey:
        """Of all steps at the present temperature."""
        columns = 0, 1 + 2 * self.group, 2 + 2 * self.group
        energy, m2, m4 = (np.hstack([team.series[:, column] for team in self.teams]) for column in columns)
        return Survey.of(energy, m2, m4, self.temperature, quenched=self.lattice.model.is_random)

    def take(self, survey: Survey) -> None:
        """Keep a survey, and ask for more steps if the chains are short beside their memory."""
        self.memory = survey.memory
        self.skipped = survey.skipped
        if self._is_sampled:  # that one was of the same chains, when they were fewer or shorter
            self.histograms.pop()
        self.histograms.append(survey.histogram)
        self._is_sampled = True
        if self.teams[0].steps < _TOO_SHORT * self.memory and not self.latest.has_two_peaks:
            self.steps = math.ceil(_LONG_ENOUGH * self.memory)

    def work(self, temperature: float) -> float:
        """What the samples that bear on this temperature would cost there."""
        samples = sum(np.exp(histogram.log_worth(np.array(temperature))) for histogram in self.histograms)
        return float(samples) * self.teams[0].work / LANES

    def add(self, work: float) -> None:
        """Ask for more: as more chains if these are long already, or are samples of an alloy; else as longer ones."""
        if work <= 0:
            return
        team = self.teams[0]
        total = len(self.teams) * max(team.steps - self.skipped, 0) + work / team.work  # useful steps of all teams
        longest = (3 if self.lattice.model.is_random else 12) * self.skipped
        pairs = round(total / max(longest, self.steps - self.skipped) / 2)
        self._add_teams(min(2 * pairs, _MOST_TEAMS))
        self.steps = max(self.steps, self.skipped + math.ceil(total / len(self.teams)) + 8)

    def cumulant(self, temperatures: Array) -> Reweighted:
        """From all histograms, each by its worth."""
        log_worths = np.array([histogram.log_worth(temperatures) for histogram in self.histograms])
        weights = np.exp(log_worths - log_worths.max(axis=0))  # (histogram, temperature)
        weights /= weights.sum(axis=0)

        def shifted_by(shift: float) -> Array:
            """U and its error, (2, histogram, temperature)."""
            return np.array([histogram.cumulant(temperatures + shift) for histogram in self.histograms]).swapaxes(0, 1)

        values, errors = shifted_by(0.0)
        step = _DIFFERENCE * self.latest.reach * self.temperature
        slopes = (shifted_by(step)[0] - shifted_by(-step)[0]) / (2 * step)
        return Reweighted(
            values=(weights * values).sum(axis=0),
            errors=np.linalg.norm(weights * errors, axis=0),
            slopes=(weights * slopes).sum(axis=0),
        )

    def reaches(self, temperature: float) -> bool:
        """Whether reweighting to this temperature can be trusted."""
        return any(
            abs(temperature / histogram.temperature - 1) < _TRUSTED * histogram.reach for histogram in self.histograms
        )

    def curve(self, centre: float) -> Cumulant:
        """Around a temperature, as far as reweighting reaches."""
        temperatures = self.latest.nearby() * centre / self.latest.temperature
        cumulant = self.cumulant(temperatures)
        chains = LANES * len(self.teams)
        steps = sum(histogram.samples for histogram in self.histograms) // chains + self.skipped
        return Cumulant(self.lattice.count, temperatures, cumulant.values, cumulant.errors, chains, steps, self.memory)

    def energies(self, temperature: float) -> tuple[Array, Array]:
        """The energy per spin about its mean, in eV, and its probability. Bins are joined in pairs."""
        best = max(self.histograms, key=lambda histogram: float(histogram.log_worth(np.array(temperature))))
        weights = best.distribution(np.array([temperature]))[:, 0]
        levels = (best.levels - best.levels @ weights) / self.lattice.count
        return levels.reshape(-1, 2).mean(axis=1), weights.reshape(-1, 2).sum(axis=1)


def advance(runs: list[Run], allowance: float, logbook: Logbook) -> float:
    """Do what the runs ask for, and what they then find they need if the allowance covers it. Returns the work done."""
    done = 0.0
    while behind := [run for run in runs if run.pending]:
        goals = [goal for run in behind for goal in run.goals]
        surveys, work = logbook.measure(goals, lambda: [run.survey() for run in behind])
        done += work
        for run, survey in zip(behind, surveys, strict=True):
            run.take(survey)
            if run.pending > allowance - done:
                run.steps = run.teams[0].steps
    return done
