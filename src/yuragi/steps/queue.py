"""The order in which waiting steps are taken, so that each point of a sweep starts from a near neighbour."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.steps.step import Attempt, Position, Step
from yuragi.steps.workers import Workers


def walk(workers: Workers, steps: Sequence[Step]) -> Iterator[list[tuple[Step, Attempt]]]:
    """Have the steps done, and give after each wait those that have ended."""
    queue = _Queue(steps)
    running: set[Step] = set()
    ended: list[tuple[Step, Attempt]] = []
    while queue or running or ended:
        # Idle workers get their next steps first, and work while the last ones are stored.
        idle = list(ended)
        while queue and workers.has_room():
            step, start = queue.take_after(*idle.pop(), running) if idle else (queue.take_fresh(running), None)
            running.add(step)
            workers.submit(step, start)
        yield ended
        ended = workers.finished() if running else []
        running -= {step for step, _ in ended}


class _Queue:
    def __init__(self, steps: Sequence[Step]) -> None:
        """Of equally near steps, the earliest in `steps` is taken."""
        self._waiting: dict[str | None, list[Step]] = {}  # by series
        for step in steps:
            self._waiting.setdefault(step.position.series if step.position else None, []).append(step)
        self._indices: dict[str | None, Array] = {  # (step, axis)
            series: np.array([step.position.coordinates if step.position else () for step in members])
            for series, members in self._waiting.items()
        }

    def __len__(self) -> int:
        return sum(map(len, self._waiting.values()))

    def take_after(self, last: Step, done: Attempt, running: Collection[Step]) -> tuple[Step, Any]:
        """For the worker that has just ended a step: its nearest neighbour if one waits, with what to start from."""
        if last.position is None or not self._waiting[last.position.series]:
            return self.take_fresh(running), None
        nearest = int(self._distances(last.position).argmin())
        return self._take(last.position.series, nearest), done.start

    def take_fresh(self, running: Collection[Step]) -> Step:
        """For a worker that holds no solution: the one farthest from all others, so that each can walk on."""
        series = next(series for series, members in self._waiting.items() if members)
        others = [step.position for step in running if step.position and step.position.series == series]
        if not others:
            return self._take(series, 0)
        to_nearest = np.min([self._distances(position) for position in others], axis=0)
        return self._take(series, int(to_nearest.argmax()))

    def _distances(self, position: Position) -> Array:
        return np.abs(self._indices[position.series] - position.coordinates).sum(axis=1)

    def _take(self, series: str | None, number: int) -> Step:
        self._indices[series] = np.delete(self._indices[series], number, axis=0)
        return self._waiting[series].pop(number)
