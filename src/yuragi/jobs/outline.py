"""The record of a sweep or of a job of steps, gathered from those of its parts.

While such a job runs, its outline stands in its folder. So what a killed job had finished opens, and can be drawn.
"""

import json
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from yuragi.errors import InputError
from yuragi.files import csv_text, write_text
from yuragi.jobs.references import inherited
from yuragi.record import CHAIN, Record, Variable, sweep_table
from yuragi.steps.document import DAMAGED, TABLE
from yuragi.steps.ownership import writing_to

OUTLINE = ".yuragi-unfinished.json"
NOT_YET = "it has not been solved yet. Run the same command again to go on."

_MOST_WARNINGS = 8  # of a sweep as a whole; each point keeps all of its own


@dataclass(frozen=True)
class Entry:
    """A point or a step."""

    folder: str  # below that of the whole
    identity: str  # empty while it is not known
    name: str = ""  # of a step
    parameters: dict[str, Any] = field(default_factory=dict)  # of a point
    parents: list[str] = field(default_factory=list)  # of a step, by name


@dataclass(frozen=True)
class Outline:
    task: str
    job: dict[str, Any]
    inputs: list[dict[str, str]]
    identity: str
    entries: list[Entry]
    inferred: dict[str, str] = field(default_factory=dict)  # for all points alike
    units: dict[str, str] = field(default_factory=dict)  # of the bare numbers that are swept, by key

    def blank(self) -> Record:
        return Record(self.task, self.job, self.inputs, {}, inferred=self.inferred, identity=self.identity)

    def gathered(self, parts: Sequence[Record | None]) -> Record:
        """`parts` has the record of each entry, or None for one that was not tried."""
        record = self.blank()
        for part in filter(None, parts):
            record.revisions |= part.revisions
            record.seconds += part.seconds
        if "sweep" in self.job:
            self._add_points(record, parts)
        else:
            self._add_steps(record, parts)
        return record

    def _add_points(self, record: Record, parts: Sequence[Record | None]) -> None:
        rows = [_row(entry, part) for entry, part in zip(self.entries, parts, strict=True)]
        record.summary = {"points": rows, "units": self.units}
        record.warnings = _warnings_of_points(rows)
        failed = [row for row in rows if not row["converged"]]
        if missing := parts.count(None):
            record.failure = f"{missing} of {len(rows)} points are not solved yet. Run the same command again to go on."
        elif failed:
            record.failure = f"{len(failed)} of {len(rows)} points failed. The first: {failed[0]['failure']}"
        table = sweep_table(record)
        record.files[TABLE] = csv_text(table)
        for name in table[0]:
            column = [row[name] for row in table]
            if all(isinstance(value, int | float | None) for value in column):
                record.arrays[name.replace("/", "_")] = Variable(("point",), np.array(column, float))

    def _add_steps(self, record: Record, parts: Sequence[Record | None]) -> None:
        record.steps = {entry.name: part for entry, part in zip(self.entries, parts, strict=True) if part}
        record.summary = {"steps": {name: step.summary for name, step in record.steps.items()}}
        for name, step in record.steps.items():
            record.warnings += warnings_of_step(name, step.warnings, record.steps)
            record.inferred = record.inferred | {f"{name}: {topic}": text for topic, text in step.inferred.items()}
        failures = {name: step.failure for name, step in record.steps.items() if step.failure}
        unsolved = failures | self._untried(tried=record.steps.keys(), failed=failures.keys())
        if unsolved:
            record.summary["unsolved"] = unsolved
            cause = next(name for name in unsolved if name in failures or unsolved[name] == NOT_YET)
            record.failure = f"step.{cause}: {unsolved[cause]}"

    def _untried(self, tried: Collection[str], failed: Collection[str]) -> dict[str, str]:
        """Why each of the other steps has no record, by name."""
        reasons = {}
        for entry in self.entries:
            if entry.name not in tried:
                lacking = [name for name in entry.parents if name not in tried or name in failed]
                reasons[entry.name] = f"it waits for the step `{lacking[0]}`." if lacking else NOT_YET
        return reasons


def warnings_of_step(name: str, messages: Iterable[str], steps: Iterable[str]) -> list[str]:
    """For the job as a whole, which need not repeat what this step has inherited from another."""
    repeats = tuple(inherited(f"the step `{step}`", [""])[0] for step in steps)
    return [f"{name}: {message}" for message in messages if not message.startswith(repeats)]


def _row(entry: Entry, part: Record | None) -> dict[str, Any]:
    row = {
        "parameters": entry.parameters,
        "converged": bool(part and part.converged),
        "folder": entry.folder,
        "warnings": part.warnings if part else [],
    }
    if part and part.converged:
        return row | part.summary
    return row | {"failure": part.failure if part else NOT_YET}


def _warnings_of_points(rows: list[dict[str, Any]]) -> list[str]:
    numbers: dict[str, list[str]] = {}
    for number, row in enumerate(rows):
        for message in row["warnings"]:
            numbers.setdefault(message, []).append(str(number))
    warnings = []
    for message, points in numbers.items():
        where = f"points {', '.join(points)}" if len(points) > 1 else f"point {points[0]}"
        warnings.append(message if len(points) == len(rows) else f"At {where}: {message}")
    if (surplus := len(warnings) - _MOST_WARNINGS) > 0:
        warnings[_MOST_WARNINGS:] = [f"{surplus} more warnings stand with their points in result.json."]
    return warnings


def write_outline(outline: Outline, folder: Path) -> None:
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        write_text(folder / OUTLINE, json.dumps(vars(outline) | {"entries": list(map(vars, outline.entries))}))


def read_outline(folder: Path) -> Outline | None:
    if not (folder / OUTLINE).is_file():
        return None
    try:
        content = json.loads((folder / OUTLINE).read_bytes())
        outline = Outline(**content | {"entries": [Entry(**entry) for entry in content["entries"]]})
        for entry in outline.entries:
            path = PurePosixPath(entry.folder)
            if len(path.parts) != 2 or path.parts[0] not in ("points", CHAIN) or path.parts[1] == "..":
                raise ValueError("a part lies outside the folder")
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{folder / OUTLINE} {DAMAGED}") from None
    return outline
