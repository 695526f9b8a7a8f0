"""A job that is made of many solutions, such as displacements, spreads and stores them as a sweep does its points."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import Any

from yuragi._context import holding
from yuragi.errors import ConvergenceError, warn
from yuragi.jobs import storage
from yuragi.jobs.runner import Prepared
from yuragi.jobs.schema import Outcome, Problem
from yuragi.jobs.sweep import Point
from yuragi.jobs.workers import InProcess, Workers
from yuragi.progress import announce
from yuragi.record import Record

_place: ContextVar[tuple[Prepared, Workers, Path | None] | None] = ContextVar("place", default=None)


@contextmanager
def spreading(whole: Prepared, workers: Workers, out: Path | None) -> Iterator[None]:
    with holding(_place, (whole, workers, out)):
        yield


def solve_parts(parts: list[tuple[dict[str, Any], Problem]], name: str) -> list[Record]:
    """Each comes with the values that tell it from the others. Outside `spreading`, they run here, unstored."""
    whole, workers, out = _place.get() or (Prepared({"task": ""}, [], parts[0][1], [], 0), InProcess(), None)
    points = [
        Point(
            key,
            replace(whole, job=whole.job | {"part": key}, problem=own, warnings=[], seconds=0, attached=Outcome({})),
        )
        for key, own in parts
    ]
    records = {i: record for i, point in enumerate(points) if out and (record := point.stored(out))}
    waiting = [i for i in range(len(points)) if i not in records]
    while len(records) < len(points):
        while waiting and workers.has_room():
            i = waiting.pop(0)
            workers.submit(i, points[i].prepared, None)
        announce(name, len(records) / len(points), f"{len(records)} of {len(points)}{workers.status()}")
        for i, record, _ in workers.finished():
            records[i] = record
            if out:
                storage.save(record, out / points[i].folder)
    for record in records.values():
        if record.failure:
            raise ConvergenceError(record.failure)
        for message in record.warnings:
            warn(message)
    return [records[i] for i in range(len(points))]
