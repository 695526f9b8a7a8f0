"""What every table is built from: the forms of keys, and the refusal of unknown ones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, ClassVar, Self, TypeVar, get_args, get_type_hints

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer, model_validator

from yuragi.errors import InputError, suggest
from yuragi.units import ENERGY, LENGTH, quantity

_KEYS_BESIDE_A_TASK = ("sweep", "cluster")  # they are taken out of a job before its task sees it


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

    file_keys: ClassVar[tuple[str, ...]] = ()  # those that name inputs, which are looked for before any step runs

    @model_validator(mode="before")
    @classmethod
    def _known_keys_only(cls, data: Any) -> Any:
        data = cls.normalised(data)
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                beside = _KEYS_BESIDE_A_TASK if "task" in cls.model_fields else ()
                raise InputError(f"unknown key `{key}`. {suggest(str(key), [*cls.model_fields, *beside])}")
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
        """Refuse a table that has none of these keys, or several."""
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) != 1:
            clash = f", not {' and '.join(given)} together" if given else ""
            raise InputError(f"give one of {', '.join(f'`{key}`' for key in keys)}{clash}.")


def unit_of(kind: Any, parts: list[str]) -> str:
    """Of a bare number at these parts of a key, below a table or another type; empty if it has none."""
    if isinstance(kind, Form):
        return kind.unit
    if not (isinstance(kind, type) and issubclass(kind, Table)):
        return max((unit_of(argument, parts) for argument in get_args(kind)), default="")
    for position, part in enumerate(parts):
        if part in kind.model_fields:  # the parts before it are indices and labels
            return unit_of(get_type_hints(kind, include_extras=True)[part], parts[position + 1 :])
    return ""
