"""What every table is built from: the forms of keys, and the refusal of unknown ones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Self, TypeVar, get_args, get_type_hints

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer, model_validator

from yuragi.errors import InputError, suggest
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


class Table(BaseModel):
    """A table of a job file. An unknown key is an error that suggests the nearest one."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys_only(cls, data: Any) -> Any:
        data = cls.normalised(data)
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                known = [*cls.model_fields, *(("sweep", "cluster", "step") if "task" in cls.model_fields else ())]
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


def unit_of(kind: Any, parts: list[str]) -> str:
    """Of a bare number at these parts of a key, below a table or another type; empty if it has none."""
    if isinstance(kind, type) and issubclass(kind, Table):
        names = [part for part in parts if part in kind.model_fields]  # the others are indices and labels
        hints = get_type_hints(kind, include_extras=True)
        return unit_of(hints[names[0]], parts[parts.index(names[0]) + 1 :]) if names else ""
    return kind.unit if isinstance(kind, Form) else max((unit_of(own, parts) for own in get_args(kind)), default="")
