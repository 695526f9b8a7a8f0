"""What a finished job consists of, whatever its task."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from yuragi._types import Array
from yuragi._version import __version__

_LISTS_AS_COLUMNS = ("occupations", "J_meV", "J_error_meV", "ordering_q", "resonance_THz")


class Variable(NamedTuple):
    """An array of `data.h5`."""

    dimensions: tuple[str, ...]
    values: Array
    units: str = ""
    description: str = ""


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

    @property
    def converged(self) -> bool:
        return self.failure is None

    def __getitem__(self, name: str) -> Array:
        """The values of a stored array."""
        return self.arrays[name].values


def flattened(table: Any, prefix: str = "") -> dict[str, Any]:
    """Nested tables as one, with dotted keys. Lists are entered only if they hold tables."""
    if isinstance(table, list) and table and isinstance(table[0], dict):
        table = dict(enumerate(table))
    if not isinstance(table, dict):
        return {prefix[:-1]: table}
    return {key: value for name, inner in table.items() for key, value in flattened(inner, f"{prefix}{name}.").items()}


def sweep_table(record: Record) -> list[dict[str, Any]]:
    """A row for each point of a sweep: its parameters, then every single number or word among its results."""

    def scalars(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in table.items():
            if isinstance(value, dict):
                found |= scalars(value, f"{prefix}{key}.")
            elif not isinstance(value, list):
                found[f"{prefix}{key}"] = value
            elif f"{prefix}{key}".partition(".")[0] in _LISTS_AS_COLUMNS:
                found |= {f"{prefix}{key}.{i}": each for i, each in enumerate(value)}
        return found

    rows = []
    for point in record.summary["points"]:
        results = scalars({key: value for key, value in point.items() if key != "parameters"})
        rows.append(
            point["parameters"] | {key: value for key, value in results.items() if key not in point["parameters"]}
        )
    columns = dict.fromkeys(key for row in rows for key in row)
    return [{key: row.get(key) for key in columns} for row in rows]
