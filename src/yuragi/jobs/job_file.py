"""From a TOML file or a dict to a checked job. A job is data: nothing in it is evaluated."""

import importlib
import math
import os
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from yuragi.errors import InputError, located, suggest
from yuragi.files import LARGEST_JOB, read_text
from yuragi.jobs.schema import Job, Table, explained
from yuragi.jobs.toml_faults import explanation
from yuragi.jobs.toml_places import with_its_line

Schema = TypeVar("Schema", bound=Table)

_DEEPEST = 20

TASKS = (
    "anisotropy",
    "bands",
    "cdw",
    "cdw-fluctuations",
    "discommensuration",
    "electron-gas",
    "equation-of-state",
    "exchange",
    "fit-bands",
    "force-theorem",
    "ground-state",
    "hubbard-u",
    "intercalation",
    "landau",
    "madelung",
    "magnetic-order",
    "phonon-superconductivity",
    "quantum-nuclei",
    "spin-waves",
    "superconductivity",
)  # each has a module of its name under jobs/, with a SCHEMA, and under report/


def read_job(path: Path) -> dict[str, Any]:
    text = read_text(path, LARGEST_JOB)
    try:
        data = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {explanation(text, error)}") from None
    with located(path):
        _require_shallow(data)
    return data


@contextmanager
def blaming(path: Path, changed: Iterable[str]) -> Iterator[None]:
    """Put the job file in front of any refusal raised inside, and below it the line of the key that it names.

    changed: dotted keys that were set from outside the file.
    """
    try:
        yield
    except InputError as error:
        message = str(error)
        with suppress(InputError):  # the file is gone, or a changed key is itself the fault
            if path.is_file():
                others = [tuple(key_parts(key)) for key in changed]
                message = with_its_line(message, read_text(path, LARGEST_JOB), others)
        raise InputError(f"{path}: {message}") from None


def _require_shallow(value: Any, key: tuple[str, ...] = ()) -> None:
    if len(key) > _DEEPEST:
        raise InputError(f"{'.'.join(key[:4])}…: this key is nested over {_DEEPEST} deep. Check it.")
    if isinstance(value, dict | list):
        for name, inner in value.items() if isinstance(value, dict) else enumerate(value):
            if isinstance(inner, dict | list):
                _require_shallow(inner, (*key, str(name)))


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


def key_parts(key: str) -> list[str]:
    """`interaction.U."Cu:dz2"` → its three parts. Quotes are needed only around a part with a dot."""
    pieces = key.split('"')
    parts = [part.strip() for i, piece in enumerate(pieces) for part in ([piece] if i % 2 else piece.split("."))]
    if len(pieces) % 2 == 0 or not any(parts) or len(parts) > 2 * _DEEPEST:
        raise InputError(f"`{key[:80]}` is not a key. Write it like interaction.U.")
    return [part for part in parts if part]


def assign(data: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key in place. A number selects an entry of a list, counted from 0."""
    *parents, last = key_parts(key)
    node: Any = data
    try:
        for part in parents:
            node = node[int(part)] if isinstance(node, list) else node.setdefault(part, {})
        node[int(last) if isinstance(node, list) else last] = value
    except (ValueError, IndexError, TypeError, AttributeError):
        raise InputError(
            f"`{key}` does not exist in the job: part of it names neither a table nor an entry of a list."
        ) from None


def parse_assignments(assignments: Sequence[str]) -> dict[str, Any]:
    """`KEY=VALUE` texts as a table. A value is TOML, or else text as it stands."""
    changes = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment}: write KEY=VALUE, like interaction.U=3.5.")
        try:
            changes[key] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            changes[key] = text.strip()
    return changes


def _require_bounded(value: Any, key: str) -> None:
    if isinstance(value, dict | list):
        for name, inner in value.items() if isinstance(value, dict) else enumerate(value):
            _require_bounded(inner, f"{key}[{name}]" if isinstance(value, list) else f"{key}.{name}")
    elif isinstance(value, int | float) and 2**63 <= abs(value) < math.inf and not key.endswith(("seed", "max_work")):
        raise InputError(f"{key[1:]}: this number is too large. Check it, and its unit.")
    elif isinstance(value, float) and 0 < abs(value) < 1e-100:
        raise InputError(f"{key[1:]}: this number is too small to compute with. Write 0 if that is meant.")


def schema_of(task: str) -> type[Job]:
    return importlib.import_module(f"yuragi.jobs.{task.replace('-', '_')}").SCHEMA


def validate(data: dict[str, Any]) -> Job:
    _require_shallow(data)
    _require_bounded(data, "")
    with located("task"):
        if "task" not in data:
            raise InputError(f"this key is required, above the first table. Choose from: {', '.join(TASKS)}.")
        if data["task"] not in TASKS:
            raise InputError(f"{data['task']!r} is not known. {suggest(str(data['task']), TASKS)}")
    return checked(schema_of(data["task"]), data)


def _words(value: Any) -> Iterator[str]:
    """Every key and text of a job. An orbital like "O2:px" gives its parts."""
    if isinstance(value, str):
        yield from (part.strip() for part in value.split(":"))
    elif isinstance(value, dict | list):
        for inner in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from _words(inner)


def checked(schema: type[Schema], data: Any) -> Schema:
    try:
        return schema.model_validate(data, context=frozenset(_words(data)))
    except ValidationError as error:
        raise explained(error, schema) from None
