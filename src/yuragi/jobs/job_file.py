"""From a TOML file or a dict to a checked job. A job is data: nothing in it is evaluated."""

import importlib
import math
import tomllib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from yuragi.catalogue import TASKS, module_name
from yuragi.errors import InputError, located, suggest
from yuragi.files import LARGEST_JOB, read_text
from yuragi.jobs.toml_faults import explanation
from yuragi.jobs.toml_places import with_its_line
from yuragi.tables.faults import checked
from yuragi.tasks.task import Job

_DEEPEST = 20  # no real key comes near it, and far deeper ones exhaust Python's stack
_LARGEST = 2**63  # NumPy's whole numbers end here
_SMALLEST = 1e-100  # the cube of a smaller number would be lost to underflow
_UNBOUNDED_KEYS = ("seed", "max_work")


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
    for name, inner in _members(value):
        if isinstance(inner, dict | list):
            _require_shallow(inner, (*key, str(name)))


def _members(value: Any) -> Iterable[tuple[Any, Any]]:
    """The keys of a table or the indices of a list, with their values; nothing for anything else."""
    if isinstance(value, dict):
        return value.items()
    return enumerate(value) if isinstance(value, list) else ()


def key_parts(key: str) -> list[str]:
    """`interaction.U."Cu:dz2"` → its three parts. Quotes are needed only around a part with a dot."""
    pieces = key.split('"')  # every second one stood in quotes
    parts = []
    for number, piece in enumerate(pieces):
        parts += [piece] if number % 2 else piece.split(".")
    named = [part.strip() for part in parts if part.strip()]
    has_open_quote = len(pieces) % 2 == 0
    if has_open_quote or not named or len(parts) > 2 * _DEEPEST:
        raise InputError(f"`{key[:80]}` is not a key. Write it like interaction.U.")
    return named


def assign(data: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key in place. An entry of a list is selected by its number, counted from 0, or by its `name`."""
    *parents, last = key_parts(key)
    node: Any = data
    try:
        for part in parents:
            node = node[_index(node, part, key)] if isinstance(node, list) else node.setdefault(part, {})
        node[_index(node, last, key) if isinstance(node, list) else last] = value
    except InputError:
        raise
    except (ValueError, IndexError, TypeError, AttributeError):
        raise InputError(
            f"`{key}` does not exist in the job: part of it names neither a table nor an entry of a list."
        ) from None


def _index(entries: list[Any], part: str, key: str) -> int:
    names = [entry.get("name") if isinstance(entry, dict) else None for entry in entries]
    known = [name for name in names if isinstance(name, str)]
    if part.lstrip("-").isdecimal() or not known:
        return int(part)
    if part not in known:
        raise InputError(f"`{key}` does not exist in the job: nothing is named `{part}`. {suggest(part, known)}")
    return names.index(part)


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
    for name, inner in _members(value):
        _require_bounded(inner, f"{key}[{name}]" if isinstance(value, list) else f"{key}.{name}")
    if isinstance(value, int | float) and _LARGEST <= abs(value) < math.inf and not key.endswith(_UNBOUNDED_KEYS):
        raise InputError(f"{key[1:]}: this number is too large. Check it, and its unit.")
    if isinstance(value, float) and 0 < abs(value) < _SMALLEST:
        raise InputError(f"{key[1:]}: this number is too small to compute with. Write 0 if that is meant.")


def schema_of(task: str) -> type[Job]:
    return importlib.import_module(module_name("tasks", task)).SCHEMA


def validate(data: dict[str, Any]) -> Job:
    """The keys of one task, checked by its schema."""
    _require_shallow(data)
    _require_bounded(data, "")
    with located("task"):
        if "task" not in data and any(str(key).lower() in ("step", "steps") for key in data):
            raise InputError(
                "this key is missing. If the job has several steps, head each [[step]], in small letters and with no s."
            )
        if "task" not in data:
            raise InputError(f"this key is required, above the first table. Choose from: {', '.join(TASKS)}.")
        if not isinstance(data["task"], str) or data["task"] not in TASKS:
            raise InputError(f"{data['task']!r} is not known. {suggest(str(data['task']), TASKS)}")
    return checked(schema_of(data["task"]), data)
