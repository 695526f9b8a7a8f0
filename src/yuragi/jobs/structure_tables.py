"""The [structure] table, and the keys that describe supercells, spins and strains."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from ase.data import atomic_numbers
from pydantic import Field, PlainValidator, model_validator

from yuragi._types import Array
from yuragi.errors import InputError, located, suggest
from yuragi.formats.structures import read_magnetic_structure, read_structure
from yuragi.jobs.schema import Form, Length, Table, Triple, resolved
from yuragi.models.idealisation import WIDEST_TOLERANCE
from yuragi.models.structure import Structure, implied_element, numbered
from yuragi.models.structure_changes import strained, substituted, with_height
from yuragi.models.supercell import Supercell
from yuragi.units import LENGTH, quantity

MOST_SITES = 10_000

Axis = Literal["a", "b", "c", "ab"]  # along x, y, z, and both x and y
StrainKey = dict[Axis, Annotated[float, Field(ge=-0.3, le=0.3)]]


def along_axes(values: dict[Axis, float]) -> Array:
    if len(letters := "".join(values)) != len(set(letters)):
        raise InputError("`ab` stands for both `a` and `b`. Give one or the others.")
    return np.array([sum(own for name, own in values.items() if axis in name) for axis in "abc"], float)


def _numbers(value: Any, shapes: Sequence[tuple[int, ...]], kinds: str, wanted: str) -> Any:
    try:
        array = np.array(value)
    except ValueError:
        array = np.array("")
    if array.dtype.kind not in kinds or array.shape not in shapes or not (np.abs(array) < 1e6).all():
        raise InputError(f"give {wanted}.")
    return value


def checked_supercell(value: Any) -> Any:
    Supercell(_numbers(value, [(3,), (3, 3)], "i", "three whole numbers, like [2, 2, 1], or three rows of three"))
    return value


def _spins(value: Any) -> Any:
    count = len(value) if isinstance(value, list) else -1
    return _numbers(value, [(count,), (count, 3)], "if", "a list with 1, −1 or 0 for each site, or a vector for each")


def _idealise(value: Any) -> bool | float:
    if isinstance(value, bool):
        return value
    if not 0 < (tolerance := quantity(value, LENGTH)) <= WIDEST_TOLERANCE:
        raise InputError(f"give false, or a tolerance above 0 and up to {WIDEST_TOLERANCE} Å, not {value!r}.")
    return tolerance


SupercellKey = Annotated[Any, PlainValidator(checked_supercell), Form("three counts or three rows")]
IdealiseKey = Annotated[Any, PlainValidator(_idealise), Form("true, false or a length", "Å")]
SpinsKey = Annotated[Any, PlainValidator(_spins), Form("list of numbers or vectors")]


class HeightTable(Table):
    site: str
    above: str
    height: Annotated[Length, Field(gt=0)]


class SiteTable(Table):
    label: Annotated[str, Field(pattern=r"^[^:*]+$")] | None = None
    element: str | None = None
    position: Triple[float] | None = None
    xyz: Triple[Length] | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.exactly_one("position", "xyz")
        if not (self.label or self.element):
            raise InputError("give a `label`, an `element`, or both.")
        if self.element is not None and self.element not in atomic_numbers:
            raise InputError(f"`{self.element}` is not an element. {suggest(self.element, atomic_numbers)}")
        return self


class StructureTable(Table):
    file: str | None = None
    cell: Triple[Triple[Length]] | None = None
    sites: Annotated[list[SiteTable], Field(min_length=1)] | None = None
    supercell: SupercellKey | None = None
    substitute: dict[str, str] | None = None
    strain: StrainKey | None = None
    heights: list[HeightTable] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.exactly_one("file", "sites")
        if self.file and self.cell:
            raise InputError("the file has its own cell. Remove `cell`.")
        return self

    @property
    def has_changes(self) -> bool:
        return any((self.supercell, self.substitute, self.strain, self.heights))

    def build(self, folder: Path) -> Structure:
        """With the changes applied, in the order of their keys."""
        structure = self._as_given(folder)
        supercell = None if self.supercell is None else Supercell(self.supercell)
        if (count := len(structure.labels) * (supercell.size if supercell else 1)) > MOST_SITES:
            raise InputError(f"structure: {count} sites are over the limit of {MOST_SITES}. Use a smaller cell.")
        structure = supercell.repeat(structure) if supercell else structure
        if self.substitute:
            with located("structure.substitute"):
                structure = substituted(structure, self.substitute)
        if self.strain:
            with located("structure.strain"):
                structure = strained(structure, along_axes(self.strain))
        for number, row in enumerate(self.heights or []):
            with located(f"structure.heights[{number}]"):
                structure = with_height(structure, row.site, row.above, row.height)
        return structure

    def moments(self, folder: Path) -> Array | None:
        """Those that the file holds, for each site of the built structure."""
        moments = None if self.file is None else read_magnetic_structure(resolved(folder, self.file)).moments
        if moments is None or self.supercell is None:
            return moments
        return np.concatenate([moments] * Supercell(self.supercell).size)

    def _as_given(self, folder: Path) -> Structure:
        if self.file is not None:
            return read_structure(resolved(folder, self.file))
        with located("structure"):
            if self.cell is None or self.sites is None:
                raise InputError("with no `cell` this is a molecule, and the task needs a crystal. Add the cell.")
            inverse = np.linalg.pinv(self.cell)
            positions = [np.array(site.xyz) @ inverse if site.xyz else site.position for site in self.sites]
            names = [site.label or site.element or "" for site in self.sites]
            # A bare element may repeat, and is numbered; any other label is the user's to keep unique.
            labels = [new if name in atomic_numbers else name for name, new in zip(names, numbered(names), strict=True)]
            elements = [site.element or implied_element(name) for site, name in zip(self.sites, names, strict=True)]
            return Structure(np.array(self.cell), np.array(positions), tuple(labels), tuple(elements))
