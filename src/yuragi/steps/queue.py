"""The order in which waiting steps are taken, so that each point of a sweep starts from a near neighbour."""

from collections.abc import Collection, Sequence

import numpy as np

from yuragi._types import Array
from yuragi.steps.step import Position, Step


class Queue:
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

    def has_neighbour_of(self, position: Position | None) -> bool:
        return position is not None and bool(self._waiting.get(position.series))

    def take_nearest(self, position: Position) -> Step:
        """For a worker that holds the solution at this position."""
        return self._take(position.series, int(self._distances(position).argmin()))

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
