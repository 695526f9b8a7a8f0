"""What a finished piece of work consists of, whatever its task."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

from yuragi._types import Array
from yuragi._version import __version__

# A model or another value, as nested dicts and lists whose leaves are arrays or of JSON's types.
Tree = Any

CHAIN = "steps"  # the `task` of a job of [[step]] tables

_LISTS_AS_COLUMNS = ("occupations", "J_meV", "J_error_meV", "ordering_q", "resonance_THz")


class Variable(NamedTuple):
    """An array of `data.h5`."""

    dimensions: tuple[str, ...]
    values: Array
    units: str = ""
    description: str = ""


@dataclass(eq=False)
class Outcome:
    """What a piece of work computes, in the form in which it is stored."""

    summary: dict[str, Any]
    arrays: dict[str, Variable] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)
    failure: str | None = None  # if set, the summary holds no answer
    start: Any = None  # what a neighbouring point of a sweep may start from; it is not stored
    product_trees: dict[str, Tree] = field(default_factory=dict)  # the models that later steps may take, by kind

    def include(self, part: "Outcome") -> Self:
        """Add another part of the same result. Two parts that claim one key are a fault of the task."""
        for name in "summary", "arrays", "files", "product_trees":
            mine, added = getattr(self, name), getattr(part, name)
            if clashes := mine.keys() & added.keys():
                raise KeyError(f"two parts of one result both have {sorted(clashes)} in `{name}`")
            setattr(self, name, mine | added)
        return self


@dataclass(eq=False)
class Record:
    task: str
    job: dict[str, Any]  # with every default filled in
    inputs: list[dict[str, str]]  # the path and SHA-256 of each file read
    summary: dict[str, Any]  # the `results` of result.json
    arrays: dict[str, Variable] = field(default_factory=dict, repr=False)
    files: dict[str, str] = field(default_factory=dict, repr=False)  # other texts to store, by file name
    warnings: list[str] = field(default_factory=list)
    failure: str | None = None  # why no answer was reached, and what to try
    seconds: float = 0.0
    version: str = __version__
    inferred: dict[str, str] = field(default_factory=dict)  # what the input left open and how it was taken, by topic
    identity: str = ""  # of its keys, its inputs and the steps that it builds on; empty in format 1
    revisions: dict[str, int] = field(default_factory=dict)  # of its task, and of the tasks that it builds on
    product_trees: dict[str, Tree] = field(default_factory=dict, repr=False)
    steps: dict[str, Self] = field(default_factory=dict, repr=False)  # of a job of [[step]] tables, by name
    folder: Path | None = field(default=None, repr=False)  # where it is stored, if it is
    # For each of its files that was edited after yuragi wrote it, the sum that it had before. A copy keeps that sum,
    # and so counts as edited too. result.json and data.h5 may be among them.
    edited: dict[str, str] = field(default_factory=dict, repr=False)

    @property
    def converged(self) -> bool:
        return self.failure is None

    def __getitem__(self, name: str) -> Array:
        """The values of a stored array."""
        return self.arrays[name].values


def plain(value: Any) -> Any:
    """A deep copy in JSON's types, from tuples, arrays, NumPy's numbers and paths too."""
    if isinstance(value, Mapping):
        return {key: plain(inner) for key, inner in value.items()}
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(inner) for inner in value]
    if isinstance(value, complex):
        return [value.real, value.imag]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def flattened(table: Any, prefix: str = "") -> dict[str, Any]:
    """Nested tables as one, with dotted keys. Lists are entered only if they hold tables."""
    if isinstance(table, list) and table and isinstance(table[0], dict):
        table = dict(enumerate(table))
    if not isinstance(table, dict):
        return {prefix[:-1]: table}
    flat: dict[str, Any] = {}
    for name, inner in table.items():
        flat |= flattened(inner, f"{prefix}{name}.")
    return flat


def sweep_table(record: Record) -> list[dict[str, Any]]:
    """A row for each point of a sweep: its parameters, then every single number or word among its results."""
    rows = []
    for point in record.summary["points"]:
        parameters = point["parameters"]
        results = _single_values({key: value for key, value in point.items() if key != "parameters"})
        rows.append(parameters | {key: value for key, value in results.items() if key not in parameters})
    columns = dict.fromkeys(key for row in rows for key in row)
    return [{key: row.get(key) for key in columns} for row in rows]


def _single_values(table: dict[str, Any], above: tuple[str, ...] = ()) -> dict[str, Any]:
    """By dotted key. Lists are left out, but for a few short ones, whose entries each get a column."""
    values: dict[str, Any] = {}
    for name, value in table.items():
        parts = (*above, str(name))
        key = ".".join(parts)
        in_its_task = parts[2:] if parts[0] == "steps" else parts  # a step's results stand under steps.NAME
        if isinstance(value, dict):
            values |= _single_values(value, parts)
        elif not isinstance(value, list):
            values[key] = value
        elif in_its_task[0] in _LISTS_AS_COLUMNS:
            values |= {f"{key}.{index}": entry for index, entry in enumerate(value)}
    return values
