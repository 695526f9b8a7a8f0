"""Sweeps over any keys of any task. Each point is a job of its own, stored as soon as it ends."""

import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, YuragiWarning, located
from yuragi.jobs import storage
from yuragi.jobs.engine_work import WorkNeededError
from yuragi.jobs.job_file import assign, key_parts, plain, schema_of
from yuragi.jobs.memo import sharing
from yuragi.jobs.runner import Prepared, prepare
from yuragi.jobs.schema import unit_of
from yuragi.jobs.workers import Finished, Workers
from yuragi.numerics.limits import Cost, format_seconds
from yuragi.progress import announce
from yuragi.record import Record, Variable, sweep_table

MOST_POINTS = 10_000


def parse_axes(tables: Any) -> list[dict[str, list[Any]]]:
    """For each [[sweep]] table, its dotted keys with their lists."""
    tables = [tables] if isinstance(tables, dict) else tables
    if not isinstance(tables, list) or not tables or not all(isinstance(table, dict) and table for table in tables):
        raise InputError('write [[sweep]] tables of keys with lists, like "interaction.U" = [2, 3, 4].')
    axes, seen = [dict(_dotted(table)) for table in tables], set()
    for axis in axes:
        for key, values in axis.items():
            if not isinstance(values, list) or not values:
                raise InputError(f"`{key}` needs a list of values, like [2, 3, 4].")
            if (parts := tuple(key_parts(key))) in seen or parts[0] in ("task", "sweep", "cluster"):
                raise InputError(f"`{key}` {'is swept twice' if parts in seen else 'cannot be swept'}. Remove it.")
            seen.add(parts)
        if len({len(values) for values in axis.values()}) > 1:
            lengths = ", ".join(f"`{key}` has {len(values)}" for key, values in axis.items())
            raise InputError(
                f"the lists of one table move together and need equal length, but {lengths}. A grid takes two tables."
            )
    if (count := math.prod(_shape(axes))) > MOST_POINTS:
        raise InputError(f"{count} points are over the limit of {MOST_POINTS}. Split the sweep.")
    return axes


def _dotted(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML nests a dotted key that has no quotes."""
    for key, value in table.items():
        yield from _dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else [(f"{prefix}{key}", value)]


def _shape(axes: list[dict[str, list[Any]]]) -> tuple[int, ...]:
    return tuple(len(next(iter(axis.values()))) for axis in axes)


def _snake(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Every index of a grid, in an order in which each is a neighbour of the one before."""
    if not shape:
        return [()]
    inner = _snake(shape[1:])
    return [(i, *rest) for i in range(shape[0]) for rest in (inner[::-1] if i % 2 else inner)]


@dataclass(frozen=True, eq=False)
class Point:
    parameters: dict[str, Any]
    prepared: Prepared

    @property
    def folder(self) -> str:
        """Named by its job and files, so a stored point is never taken for another."""
        return f"points/{storage.fingerprint(self.prepared.job, self.prepared.inputs)[:16]}"

    def stored(self, out: Path) -> Record | None:
        """What an earlier run finished. Failed and damaged points are solved again."""
        try:
            record = storage.load(out / self.folder)
        except InputError:
            return None
        return record if record.converged else None


class Sweep:
    """Every point is checked when the sweep is made, before any is solved."""

    def __init__(self, data: dict[str, Any], tables: Any, folder: Path) -> None:
        self.points: dict[tuple[int, ...], Point] = {}
        with located("sweep"):
            self.axes = parse_axes(tables)
        needed: dict[str, Any] = {}
        with sharing(), warnings.catch_warnings():
            warnings.simplefilter("ignore", YuragiWarning)  # the sweep says once, below, how long it takes
            for index in np.ndindex(_shape(self.axes)):
                parameters = {
                    key: own[i] for i, axis in zip(index, self.axes, strict=True) for key, own in axis.items()
                }
                job = plain(data)
                with located(f"sweep point {', '.join(f'{key} = {value}' for key, value in parameters.items())}"):
                    for key, value in parameters.items():
                        assign(job, key, plain(value))
                    try:
                        self.points[index] = Point(parameters, prepare(job, folder))
                    except WorkNeededError as error:
                        needed |= error.works
        if needed:
            raise WorkNeededError(needed)
        everyone = [point.prepared for point in self.points.values()]
        self.job = everyone[0].job | {"sweep": self.axes}
        self.inputs = list({file["path"]: file for prepared in everyone for file in prepared.inputs}.values())
        self.warnings = list(dict.fromkeys(message for prepared in everyone for message in prepared.warnings))
        self._first = everyone[0]
        self.expected_seconds = sum(prepared.expected_seconds for prepared in everyone)
        cure = "Spread it with --workers, or take fewer points."
        Cost(f"A sweep of {len(everyone)} points", cure, seconds=self.expected_seconds, is_spread=True).require()
        # What differs from point to point stands in each point's own record.
        self.inferred = {
            topic: text
            for topic, text in self._first.inferred.items()
            if all(prepared.inferred.get(topic) == text for prepared in everyone)
        }

    def describe(self) -> dict[str, str]:
        keys = " × ".join(f"{len(next(iter(axis.values())))} ({', '.join(axis)})" for axis in self.axes)
        whole = f"{keys}; about {format_seconds(self.expected_seconds)} on one core; the first point follows"
        return {"sweep": whole} | self._first.describe()

    def run(self, workers: Workers, out: Path | None) -> Record:
        """Solve the points that `out` does not hold yet. Each worker walks on from its last point to the nearest."""
        began = time.perf_counter()
        rows = {index: _row(point, old) for index, point in self.points.items() if out and (old := point.stored(out))}
        waiting = np.array([index for index in _snake(_shape(self.axes)) if index not in rows])
        running: set[tuple[int, ...]] = set()
        ended: list[Finished] = []
        while True:
            # Idle workers get their next points first, and work while the last ones are stored.
            neighbours = list(ended)
            while len(waiting) and workers.has_room():
                last, _, start = neighbours.pop() if neighbours else (None, None, None)
                choice = _choose(waiting, last, running)
                index, waiting = tuple(waiting[choice].tolist()), np.delete(waiting, choice, axis=0)
                running.add(index)
                workers.submit(index, self.points[index].prepared, start, arrays=out is not None)
            for index, record, _ in ended:
                if out:
                    storage.save(record, out / self.points[index].folder)
                rows[index] = _row(self.points[index], record)
            if len(rows) == len(self.points):
                break
            detail = f"{len(rows)} of {len(self.points)} points{workers.status()}"
            announce("Sweep", len(rows) / len(self.points), detail)
            ended = workers.finished()
            running -= {index for index, _, _ in ended}
        return self._record([rows[index] for index in self.points], time.perf_counter() - began)

    def _record(self, rows: list[dict[str, Any]], seconds: float) -> Record:
        units = {key: unit_of(schema_of(self.job["task"]), key_parts(key)) for axis in self.axes for key in axis}
        record = Record(self.job["task"], self.job, self.inputs, {"points": rows, "units": units}, seconds=seconds)
        record.inferred = self.inferred
        for message in dict.fromkeys(message for row in rows for message in row["warnings"]):
            numbers = [str(number) for number, row in enumerate(rows) if message in row["warnings"]]
            points = f"points {', '.join(numbers)}" if len(numbers) > 1 else f"point {numbers[0]}"
            record.warnings.append(message if len(numbers) == len(rows) else f"At {points}: {message}")
        if (surplus := len(record.warnings) - 8) > 0:
            record.warnings[8:] = [f"{surplus} more warnings stand with their points in result.json."]
        if failed := [row for row in rows if not row["converged"]]:
            record.failure = f"{len(failed)} of {len(rows)} points failed. The first: {failed[0]['failure']}"
        table = sweep_table(record)
        record.files["sweep.csv"] = storage.csv_text(table)
        for name in table[0]:
            column = [row[name] for row in table]
            if all(isinstance(value, int | float | None) for value in column):
                record.arrays[name.replace("/", "_")] = Variable(("point",), np.array(column, float))
        return record


def _choose(waiting: Array, last: tuple[int, ...] | None, running: set[tuple[int, ...]]) -> int:
    """The waiting point nearest to a worker's last; for a fresh worker, the one farthest from the others."""
    if last is not None:
        return int(np.abs(waiting - last).sum(axis=1).argmin())
    return int(np.min([np.abs(waiting - other).sum(axis=1) for other in running], axis=0).argmax()) if running else 0


def _row(point: Point, record: Record) -> dict[str, Any]:
    row = {"parameters": point.parameters, "converged": record.converged, "folder": point.folder}
    return row | {"warnings": record.warnings} | (record.summary if record.converged else {"failure": record.failure})
