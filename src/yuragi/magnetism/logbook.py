"""How Monte Carlo goes on after a kill, and ends with the very numbers of an unbroken run.

A calculation is a series of measurements: it brings some teams of chains to a number of steps, reads a summary from
them, and decides from that what to measure next. Nothing else enters its decisions. So a checkpoint need not describe
where the search stands. It holds the readings so far, and the spins, random state and series of the teams in use.

A resumed calculation starts from its first line again. It is handed the stored readings in turn, and so makes the same
decisions, without running a chain. When it comes to the measurement that was under way, its teams get their state back.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np

from yuragi._types import Array
from yuragi.errors import warn
from yuragi.magnetism.chains import Goal, Team, TeamState, run_in_batches
from yuragi.magnetism.statistics import Averages, Estimate, Survey
from yuragi.progress import announce
from yuragi.steps import Checkpoint, Scheduler

Reading = TypeVar("Reading", Averages, Estimate, Survey)
Value = TypeVar("Value")

_SAME = 1e-9  # relative; on another processor, a temperature that follows from the readings differs by rounding


class Log(NamedTuple):
    """What a checkpoint holds."""

    requests: list[Array]  # of each measurement, and last of the one under way; see `Logbook._request`
    readings: list[list[Averages | Estimate | Survey]]  # of each that has ended
    teams: dict[int, TeamState]  # by their numbers


class _OtherCourse(Exception):
    """The calculation asks for a measurement that is not the next in the stored log."""


class Logbook:
    """Makes the measurements of one calculation, or replays them. Get one from `with_logbook`."""

    def __init__(self, checkpoint: Checkpoint[Log], stored: Log | None) -> None:
        self._checkpoint = checkpoint
        self._stored = stored  # until the calculation has caught up with it
        self._requests: list[Array] = []
        self._readings: list[list[Averages | Estimate | Survey]] = []
        # A team that the calculation has let go of is not stored.
        self._numbers: WeakKeyDictionary[Team, int] = WeakKeyDictionary()
        self._team_count = 0
        self._progress = (0.0, "", 0.0)

    def announce(self, fraction: float, detail: str, span: float = 0.0) -> None:
        """Tell the progress, now and during the measurements that follow. One of them adds `span` to the fraction."""
        self._progress = (fraction, detail, span)
        announce("Monte Carlo", fraction, detail)

    def measure(self, goals: Sequence[Goal], read: Callable[[], list[Reading]]) -> tuple[list[Reading], float]:
        """What `read` makes of the teams' series once they have reached their goals, and the work that this takes.

        read: it is not called in a replay, so it must change nothing and warn of nothing.
        """
        self._requests.append(self._request(goals))
        goals = sorted(goals, key=lambda goal: -goal.work_left)
        work = sum(goal.work_left for goal in goals)
        readings = self._replay(goals)
        if readings is None:
            self._run(goals, work)
            readings = list(read())
        self._readings.append(readings)
        return cast(list[Reading], readings), work

    def _request(self, goals: Sequence[Goal]) -> Array:
        """Each team's number, the steps asked of it and its highest temperature, (teams, 3)."""
        for goal in goals:
            if goal.team not in self._numbers:
                self._numbers[goal.team] = self._team_count
                self._team_count += 1
        return np.array([(self._numbers[team], steps, np.max(team.temperatures)) for team, steps in goals])

    def _replay(self, goals: Sequence[Goal]) -> list[Averages | Estimate | Survey] | None:
        """The stored readings of this measurement, or None if it has yet to be run or ended."""
        if self._stored is None:
            return None
        number = len(self._readings)
        asked, logged = self._requests[number], self._stored.requests[number]
        if asked.shape != logged.shape or not np.allclose(asked, logged, rtol=_SAME, atol=0):
            raise _OtherCourse
        if number < len(self._stored.readings):
            for team, steps in goals:
                team.steps = max(team.steps, steps)
            return self._stored.readings[number]
        for team, team_number in self._numbers.items():
            if team_number in self._stored.teams:
                team.restore(self._stored.teams.pop(team_number))
        self._stored = None
        return None

    def _run(self, goals: Sequence[Goal], work: float) -> None:
        fraction, detail, span = self._progress
        for _ in run_in_batches(goals):
            self._checkpoint.offer(self._log)
            if left := sum(goal.work_left for goal in goals):
                done = 1 - left / work
                announce("Monte Carlo", fraction + span * done, f"{detail}; {done:.0%} of the steps")

    def _log(self) -> Log:
        return Log(self._requests, self._readings, {number: team.state for team, number in self._numbers.items()})


def with_logbook(scheduler: Scheduler, identity: Any, calculation: Callable[[Logbook], Value]) -> Value:
    """The value of a calculation, which goes on from the scheduler's checkpoint if there is one.

    identity: all that decides the calculation, as `Scheduler.checkpoint` takes it.
    """
    checkpoint = scheduler.checkpoint("monte-carlo", Log, identity)
    try:
        return calculation(Logbook(checkpoint, checkpoint.load()))
    except _OtherCourse:
        warn("Monte Carlo started anew: the killed run, perhaps on another machine or version, took another course.")
    return calculation(Logbook(checkpoint, None))
