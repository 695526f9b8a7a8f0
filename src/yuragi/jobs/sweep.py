"""[[sweep]]: the same job for many values of any of its keys. Each point is a job of its own."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from yuragi.errors import InputError, located
from yuragi.jobs.group import Group, identity_of
from yuragi.jobs.job_file import assign, key_parts
from yuragi.jobs.outline import Entry, Outline
from yuragi.jobs.single import Single
from yuragi.numerics.limits import Cost, format_seconds
from yuragi.record import CHAIN, plain
from yuragi.steps.identity import fingerprint
from yuragi.steps.step import Position
from yuragi.tables.schema import unit_of

MOST_POINTS = 10_000

Axis = dict[str, list[Any]]  # a [[sweep]] table: dotted keys that move together, with their values


def parse_axes(tables: Any) -> list[Axis]:
    tables = [tables] if isinstance(tables, dict) else tables
    if not isinstance(tables, list) or not tables or not all(isinstance(table, dict) and table for table in tables):
        raise InputError('write [[sweep]] tables of keys with lists, like "interaction.U" = [2, 3, 4].')
    axes = [dict(_dotted(table)) for table in tables]
    swept: set[tuple[str, ...]] = set()
    for axis in axes:
        for key, values in axis.items():
            _require_sweepable(key, values, swept)
            swept.add(tuple(key_parts(key)))
        if len({len(values) for values in axis.values()}) > 1:
            lengths = ", ".join(f"`{key}` has {len(values)}" for key, values in axis.items())
            raise InputError(
                f"the lists of one table move together and need equal length, but {lengths}. A grid takes two tables."
            )
    if (count := math.prod(_shape(axes))) > MOST_POINTS:
        raise InputError(f"{count} points are over the limit of {MOST_POINTS}. Split the sweep.")
    return axes


def _require_sweepable(key: str, values: Any, swept: set[tuple[str, ...]]) -> None:
    if not isinstance(values, list) or not values:
        raise InputError(f"`{key}` needs a list of values, like [2, 3, 4].")
    parts = tuple(key_parts(key))
    if parts in swept:
        raise InputError(f"`{key}` is swept twice. Remove it.")
    in_its_task = parts[2:] if parts[0] == "step" else parts
    if not in_its_task or in_its_task[0] in ("task", "name", "sweep", "cluster"):
        raise InputError(f"`{key}` cannot be swept. Remove it.")


def _dotted(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML nests a dotted key that has no quotes."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _shape(axes: list[Axis]) -> tuple[int, ...]:
    return tuple(len(next(iter(axis.values()))) for axis in axes)


def _snake(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Every index of a grid, in an order in which each is a neighbour of the one before."""
    if not shape:
        return [()]
    inner = _snake(shape[1:])
    return [(i, *rest) for i in range(shape[0]) for rest in (inner[::-1] if i % 2 else inner)]


class Sweep(Group):
    def __init__(
        self,
        data: dict[str, Any],
        make_point: Callable[[dict[str, Any]], Single | Group],
        check_key: Callable[[str], None],
    ) -> None:
        """data: the job with its `sweep`. `make_point` checks the keys of one point, and `check_key` a swept key."""
        with located("sweep"):
            self.axes = parse_axes(data["sweep"])
            for axis in self.axes:
                for key in axis:
                    check_key(key)
        fixed = {key: value for key, value in data.items() if key != "sweep"}
        self.points: dict[tuple[int, ...], Single | Group] = {}
        for index in np.ndindex(_shape(self.axes)):
            parameters = self._parameters(index)
            label = f"sweep point {', '.join(f'{key} = {value}' for key, value in parameters.items())}"
            with located(label):
                keys = plain(fixed)
                for key, value in parameters.items():
                    assign(keys, key, plain(value))
                self.points[index] = make_point(keys)
            for single in self.points[index].singles():
                single.labels.insert(0, label)
                inner = single.position or Position(single.name, ())
                single.position = Position(inner.series, (*index, *inner.coordinates))
        self.job = self.parts[0].job | {"sweep": self.axes}

    def _parameters(self, index: tuple[int, ...]) -> dict[str, Any]:
        return {key: values[i] for i, axis in zip(index, self.axes, strict=True) for key, values in axis.items()}

    @property
    def parts(self) -> list[Single | Group]:
        """With the last table running fastest."""
        return list(self.points.values())

    def singles_in_turn(self) -> list[Single]:
        return [single for index in _snake(_shape(self.axes)) for single in self.points[index].singles_in_turn()]

    def settle(self, place: str) -> None:
        self.place = place
        for point in self.parts:
            if isinstance(point, Single):
                point.home = place
                point.is_point = True
            else:
                point.settle(f"{place}points/{fingerprint(point.job, [])[:16]}/")

    def outline(self) -> Outline:
        entries = [
            Entry((point.place or "").removeprefix(self.place)[:-1], identity_of(point), "", self._parameters(index))
            for index, point in self.points.items()
        ]
        units = {key: self._unit(key) for axis in self.axes for key in axis}
        task = self.job.get("task", CHAIN)
        return Outline(task, self.job, self.inputs(), self.identity(), entries, self._inferred(), units)

    def _unit(self, key: str) -> str:
        parts = key_parts(key)
        first = self.parts[0]
        if isinstance(first, Group):  # the key is step.NAME.KEY, or step.NUMBER.KEY
            names = [step["name"] for step in first.job["step"]]
            first = first.parts[names.index(parts[1]) if parts[1] in names else int(parts[1])]
            parts = parts[2:]
        return unit_of(type(first.singles()[0].keys), parts)

    def _inferred(self) -> dict[str, str]:
        """What differs from point to point stands in each point's own record."""
        notes = [point.blank.inferred if isinstance(point, Single) else {} for point in self.parts]
        return {topic: text for topic, text in notes[0].items() if all(other.get(topic) == text for other in notes)}

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(message for point in self.parts for message in point.warnings))

    @property
    def expected_seconds(self) -> float:
        """On one core, for what is prepared. A step that several points share counts once."""
        distinct = {single.blank.identity: single for single in self.singles()}
        return sum(single.expected_seconds for single in distinct.values())

    def require_time(self) -> None:
        cure = "Spread it with --workers, or take fewer points."
        Cost(f"A sweep of {len(self.points)} points", cure, seconds=self.expected_seconds, is_spread=True).require()

    @property
    def state(self) -> str:
        count = sum(all(single.states.get("") == "stored" for single in point.singles()) for point in self.parts)
        words = f"{count} of {len(self.points)} points are stored"
        if any(single.states.get("") == "outdated" for single in self.singles()):
            words += "; others are from a version whose answers have been corrected"
        return words

    def describe(self) -> dict[str, str]:
        sizes = " × ".join(
            f"{size} ({', '.join(axis)})" for size, axis in zip(_shape(self.axes), self.axes, strict=True)
        )
        if all(single.problem for single in self.singles()):
            sizes += f"; about {format_seconds(self.expected_seconds)} on one core"
        return {"sweep": f"{sizes}; {self.state}; the first point follows"} | self.parts[0].describe()
