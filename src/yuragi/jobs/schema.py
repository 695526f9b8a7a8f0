"""What every task's schema is built from, and how a fault in a job is put into words."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar, get_args, get_origin, get_type_hints

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer, ValidationError, model_validator

from yuragi.errors import InputError, suggest
from yuragi.numerics.limits import Cost
from yuragi.record import Variable
from yuragi.units import ENERGY, LENGTH, quantity


@dataclass(frozen=True)
class Form:
    """Annotates a key with what its validator takes, for the manual; and with the unit of a bare number."""

    text: str
    unit: str = ""


def energy(value: object) -> float:
    return quantity(value, ENERGY)


Energy = Annotated[float, BeforeValidator(energy), Form("energy", "eV")]
Length = Annotated[float, BeforeValidator(partial(quantity, units=LENGTH)), Form("length", "Å")]
Temperature = Annotated[
    float,
    Field(gt=0),
    BeforeValidator(partial(quantity, units=ENERGY, needs_unit=True)),
    Form("temperature, with its unit"),
    PlainSerializer(lambda value: f"{value!r} eV"),
]
StatedEnergy = Annotated[
    float,
    BeforeValidator(lambda value: quantity(value, ENERGY, needs_unit=value != 0)),
    Form("energy, with its unit"),
    PlainSerializer(lambda value: f"{value!r} eV"),
]
Item = TypeVar("Item")
Triple = Annotated[list[Item], Field(min_length=3, max_length=3)]
UpToThree = Annotated[list[Item], Field(min_length=1, max_length=3)]


def list_or_file(value: Any, handler: Callable[[Any], Any]) -> Any:
    """Wraps the validator and the serialiser of a list for which a file name may stand."""
    return value if isinstance(value, str) else handler(value)


def resolved(folder: Path, name: str) -> Path:
    """A path of the job file, which may have been typed on Windows."""
    if "\0" in name:
        raise InputError(f"{name!r} is not a file name.")
    if re.search(r"[\b\t\n\f\r]", name):
        raise InputError(f"the path {name!r} has a backslash that TOML read as an escape. Write / in its place.")
    return folder / Path(name.replace("\\", "/")).expanduser()


class Table(BaseModel):
    """A table of a job file. An unknown key is an error that suggests the nearest one."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys_only(cls, data: Any) -> Any:
        data = cls.normalised(data)
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                known = [*cls.model_fields, *(("sweep", "cluster") if "task" in cls.model_fields else ())]
                raise InputError(f"unknown key `{key}`. {suggest(str(key), known)}")
        return data

    @classmethod
    def normalised(cls, data: Any) -> Any:
        """A hook to rewrite shorthands as the keys they stand for."""
        return data

    def with_defaults(self, **values: Any) -> Self:
        """Fill in, during validation, defaults that depend on other keys."""
        vars(self).update(values)
        return self

    def exactly_one(self, *keys: str) -> None:
        if len(given := [key for key in keys if getattr(self, key) is not None]) != 1:
            found = f", not {' and '.join(given)} together" * bool(given)
            raise InputError(f"give one of {', '.join(f'`{key}`' for key in keys)}{found}.")


@dataclass(eq=False)
class Outcome:
    """What a task computes."""

    summary: dict[str, Any]
    arrays: dict[str, Variable] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)
    failure: str | None = None  # if set, the summary holds no answer
    start: Any = None  # what a neighbouring job may start from

    def include(self, part: "Outcome") -> Self:
        self.summary |= part.summary
        self.arrays |= part.arrays
        self.files = self.files | part.files
        return self


class Problem(ABC):
    """A job with its files read and its input checked. It holds values only, so it can be sent to another machine."""

    @property
    def has_parts(self) -> bool:
        """If so, it stays on the client, and hands its solutions to the workers through `jobs.parts`."""
        return False

    @abstractmethod
    def describe(self) -> dict[str, str]:
        """The job as understood, for `yuragi check`."""

    def costs(self) -> list[Cost]:
        """The stages of `solve`. Each is held against the machine's limits as soon as the job is prepared."""
        return []

    @abstractmethod
    def solve(self, start: Any = None) -> Outcome:
        """`start` is the `Outcome.start` of a similar problem; it only decides where an iteration begins."""


class Job(Table):
    task: str

    @abstractmethod
    def prepare(self, folder: Path) -> Problem:
        """Read the job's files, whose paths are relative to `folder`, and refuse whatever is wrong."""


def unit_of(kind: Any, parts: list[str]) -> str:
    """Of a bare number at these parts of a key, below a table or another type; empty if it has none."""
    if isinstance(kind, type) and issubclass(kind, Table):
        names = [part for part in parts if part in kind.model_fields]  # the others are indices and labels
        hints = get_type_hints(kind, include_extras=True)
        return unit_of(hints[names[0]], parts[parts.index(names[0]) + 1 :]) if names else ""
    return kind.unit if isinstance(kind, Form) else max((unit_of(own, parts) for own in get_args(kind)), default="")


def _homes(kind: Any, key: str, path: str = "") -> Iterator[str]:
    """The tables below a type that have this key, by their dotted names."""
    if isinstance(kind, type) and issubclass(kind, Table):
        if key in kind.model_fields:
            yield path
        for name, inner in kind.model_fields.items():
            if name != "compare":  # it repeats the job's own tables
                yield from _homes(inner.annotation, key, f"{path}.{name}".lstrip("."))
    elif get_origin(kind) is not list:
        for inner in get_args(kind):
            yield from _homes(inner, key, path)


def _misplaced(fault: Mapping[str, Any], schema: type[Table]) -> str | None:
    """A key that is added at the end of a file falls into its last table, where it is unknown or taken for a name."""
    parts = [str(part) for part in fault["loc"]]
    if unknown := re.search(r"unknown key `([^`]+)`", fault["msg"]):
        parts.append(unknown[1])
    elif fault["type"] == "missing" or len(parts) != 2:
        return None
    *tables, key = parts
    homes = sorted(set(_homes(schema, key)), key=len)
    if not homes or ".".join(tables) in homes or (homes[0] and not unknown):
        return None
    if not homes[0]:
        cure = "belongs to the job itself, and TOML puts it into the table before it. Move it above the first table."
    else:
        cure = f"belongs in {' or '.join(f'[{home}]' for home in homes[:3])}. Move it there."
    return f"{'.'.join(tables)}{': ' if tables else ''}unknown key `{key}`. It {cure}"


def _retyped(kind: str, value: Any) -> str | None:
    """What to write in place of a value that means the right thing, and has the wrong one of TOML's types."""
    text = value.strip() if isinstance(value, str) else ""
    if kind == "bool_type":
        return f"this should be true or false, with no quotes, not {value!r:.60}."
    if kind == "int_type" and isinstance(value, float) and value.is_integer():
        return f"this should be a whole number, with no point. Write {value:.0f}."
    if kind in ("int_type", "float_type") and re.fullmatch(r"[-+]?\d{1,20}(\.\d+)?([eE][-+]?\d+)?", text):
        return f"this should be a number, with no quotes. Write {text}."
    if kind == "float_type" and (percent := re.fullmatch(r"([-+]?\d{1,9}(\.\d+)?) ?%", text)):
        return f"this should be a number, not a percentage. Write {float(percent[1]) / 100:g}."
    if kind == "list_type" and re.fullmatch(r"[A-Za-z][\w:.-]{0,40}", text):
        return f'this should be a list, even of one entry, like ["{text}"].'
    if kind == "list_type" and isinstance(value, dict):
        return "this should be a list of tables. Head each with double brackets, or put the braces in square ones."
    if kind == "model_type" and isinstance(value, list) and value and isinstance(value[0], dict):
        return "this should be one table, not a list of them. Head it with single brackets."
    return None


def explained(error: ValidationError, schema: type[Table]) -> InputError:
    """The first fault, as `key: what is wrong and the cure`."""
    faults = error.errors(include_url=False)
    for fault in faults:
        if advice := _misplaced(fault, schema):
            return InputError(advice)
    fault = min(faults, key=lambda fault: "unknown key" not in fault["msg"])
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"]).lstrip(".")
    kind, found = fault["type"], repr(fault["input"])[:60]
    if kind == "value_error":
        message = str(fault["ctx"]["error"])
    elif kind == "missing":
        message = "this key is required. Add it; `yuragi example` lists jobs that show how."
    elif kind == "literal_error":
        choices = fault["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        message = f"{found} is not known. {suggest(str(fault['input']), choices)}"
    elif retyped := _retyped(kind, fault["input"]):
        message = retyped
    elif kind in ("model_type", "dict_type"):
        message = f"this should be a table of keys, not {found}."
    else:
        message = (
            f"{fault['msg'].replace('Input', 'this').replace('List', 'this list').replace(' after validation', '')}"
        )
        message += "." if kind.startswith("too_") else f", not {found}."
    return InputError(f"{key}: {message}" if key else message)
