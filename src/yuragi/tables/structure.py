"""The [structure] table, and the keys that describe supercells, spins and strains."""

import re
from collections.abc import Sequence
from fractions import Fraction
from typing import Annotated, Any, Literal, Self
from unicodedata import normalize

import numpy as np
from ase.data import atomic_numbers
from pydantic import (
    BeforeValidator,
    Field,
    PlainValidator,
    PrivateAttr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from yuragi._types import Array
from yuragi.errors import InputError, collect_notes, collect_warnings, located, suggest
from yuragi.formats.structures import read_magnetic_structure, read_structure
from yuragi.models.handing_on import warn_of_mixed_names
from yuragi.models.idealisation import WIDEST_TOLERANCE, idealised, warn_of_close_atoms
from yuragi.models.site_names import (
    as_the_job_names_it,
    note_labels,
    numbered_by_element,
    warn_of_lookalikes,
    warn_of_other_keys,
)
from yuragi.models.structure import Structure, implied_element, numbered, require_few_sites
from yuragi.models.structure_changes import strained, substituted, with_height
from yuragi.models.supercell import Supercell
from yuragi.tables.schema import Form, Length, Table, Triple
from yuragi.tables.sources import ModelSource, Sources
from yuragi.units import LENGTH, quantity

Axis = Literal["a", "b", "c", "ab"]  # along x, y, z, and both x and y
StrainKey = dict[Axis, Annotated[float, Field(ge=-0.3, le=0.3)]]


def along_axes(values: dict[Axis, float]) -> Array:
    """The values along x, y and z, (3,); zero where none is given."""
    letters = "".join(values)
    if len(letters) != len(set(letters)):
        raise InputError("`ab` stands for both `a` and `b`. Give one or the others.")
    by_letter = {letter: value for name, value in values.items() for letter in name}
    return np.array([by_letter.get(letter, 0.0) for letter in "abc"], float)


def _numbers(value: Any, shapes: Sequence[tuple[int, ...]], kinds: str, wanted: str) -> Any:
    """The value, if it is an array of one of these shapes and of one of these of NumPy's kinds, like "if"."""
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


def _fraction(value: Any) -> Any:
    """A text like "1/3" or "-2/3" as its number."""
    if not isinstance(value, str):
        return value
    text = normalize("NFKC", value).replace("−", "-").replace("⁄", "/").replace(" ", "")
    if not re.fullmatch(r"[-+]?(\d{1,9}/0*[1-9]\d{0,8}|\d{1,9}\.?\d{0,30}|\.\d{1,30})", text):
        raise InputError(f'{value[:40]!r} is no fraction. Write a number, or two whole ones like "1/3".')
    return float(Fraction(text))


Fractional = Annotated[float, BeforeValidator(_fraction), Form('number, or a fraction like "1/3"')]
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
    position: Triple[Fractional] | None = None
    xyz: Triple[Length] | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.exactly_one("position", "xyz")
        if not (self.label or self.element):
            raise InputError("give a `label`, an `element`, or both.")
        if self.element is not None and self.element not in atomic_numbers:
            raise InputError(f"`{self.element}` is not an element. {suggest(self.element, atomic_numbers)}")
        return self


class StructureTable(ModelSource):
    product = "structure"
    file_keys = ("file",)

    file: str | None = None
    cell: Triple[Triple[Length]] | None = None
    sites: Annotated[list[SiteTable], Field(min_length=1)] | None = None
    supercell: SupercellKey | None = None
    substitute: dict[str, str] | None = None
    strain: StrainKey | None = None
    heights: list[HeightTable] | None = None
    idealise: IdealiseKey | None = None
    labels: Literal["file", "numbered"] | None = None

    _words: frozenset[str] = PrivateAttr(frozenset())  # of the whole job; they show how it names the sites

    @field_validator("cell", mode="before")
    @classmethod
    def _rows_not_lengths(cls, cell: Any) -> Any:
        if isinstance(cell, list) and cell and not any(isinstance(row, list) for row in cell):
            raise InputError("give the three lattice vectors as rows, like [[a, 0, 0], [0, b, 0], [0, 0, c]].")
        return cell

    @field_validator("strain")
    @classmethod
    def _each_axis_once(cls, strain: dict[Axis, float] | None) -> dict[Axis, float] | None:
        along_axes(strain or {})
        return strain

    @model_validator(mode="after")
    def _one_source(self, info: ValidationInfo) -> Self:
        self.exactly_one("file", "sites", "result")
        if self.cell and not self.sites:
            raise InputError(f"the {'file' if self.file else 'result'} has its own cell. Remove `cell`.")
        if self.labels and not self.file:
            raise InputError("`labels` is about those of a `file`. Remove it.")
        self._words = info.context or frozenset()
        return self

    @property
    def has_changes(self) -> bool:
        return any((self.supercell, self.substitute, self.strain, self.heights))

    def require_crystal(self) -> None:
        if self.sites and self.cell is None:
            raise InputError(
                "structure: with no `cell` this is a molecule, and the task needs a crystal. Add the cell."
            )

    def build(self, sources: Sources, *, keys_results: bool = False) -> Structure:
        """Idealised, and then with the changes applied in the order of their keys.

        keys_results: the task's results have the labels as keys.
        """
        if self.result is not None:
            structure = self._repeated(self._handed_on(sources.product(self.result, Structure)))
            warn_of_mixed_names(structure, self._words)
        elif self.file is None:
            structure = self._repeated(self._typed_crystal())
        else:
            structure = self._named(read_structure(sources.path(self.file), idealise=self.idealise), keys_results)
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

    def moments(self, sources: Sources) -> Array | None:
        """Those that the file holds, or that of the `result` did, for each site of the built structure."""
        moments = None
        if self.result is not None:
            moments = sources.moments(self.result)
        elif self.file is not None:
            with collect_warnings(), collect_notes():  # `build` has said it all, and idealising moves no moment
                moments = read_magnetic_structure(sources.path(self.file), idealise=False).moments
        if moments is None or self.supercell is None:
            return moments
        return np.concatenate([moments] * Supercell(self.supercell).size)

    def _handed_on(self, structure: Structure) -> Structure:
        """One that an earlier job has idealised, or was told to leave, stays as it is unless `idealise` is given."""
        if structure.is_placeholder:
            raise InputError("structure.result: its files gave no lattice, so it has no true structure. Give one here.")
        if structure.is_settled and self.idealise is None:
            return structure
        warn_of_close_atoms(structure)
        return idealised(structure, self.idealise)

    def _repeated(self, structure: Structure) -> Structure:
        supercell = None if self.supercell is None else Supercell(self.supercell)
        with located("structure"):
            require_few_sites(len(structure.labels) * (supercell.size if supercell else 1))
        return supercell.repeat(structure) if supercell else structure

    def _named(self, structure: Structure, keys_results: bool) -> Structure:
        """Repeated, and labelled as the job means it."""
        by_file = self._repeated(structure)
        chosen = by_file
        if structure.aliases and self.labels == "numbered":
            chosen = self._repeated(numbered_by_element(structure))
        elif structure.aliases and self.labels is None:
            by_number = self._repeated(numbered_by_element(structure))
            chosen = as_the_job_names_it(by_file, by_number, self._words)
            if keys_results:
                warn_of_other_keys(chosen, by_number)
        if self.labels != "numbered":
            warn_of_lookalikes(by_file, self._words)
        note_labels(chosen)
        return chosen

    def typed_in(self, cell: Array) -> Structure:
        """The `sites` in this cell, (3, 3) in Å, exactly as they were typed."""
        sites = self.sites or []
        with located("structure"):
            require_few_sites(len(sites))
            inverse = np.linalg.pinv(cell)
            positions = [np.array(site.xyz) @ inverse if site.xyz else site.position for site in sites]
            names = [site.label or site.element or "" for site in sites]
            # A bare element may repeat, and is numbered; any other label is the user's to keep unique.
            labels = [new if name in atomic_numbers else name for name, new in zip(names, numbered(names), strict=True)]
            elements = [site.element or implied_element(name) for site, name in zip(sites, names, strict=True)]
            return Structure(cell, np.array(positions), tuple(labels), tuple(elements))

    def _typed_crystal(self) -> Structure:
        self.require_crystal()
        structure = self.typed_in(np.array(self.cell))
        warn_of_close_atoms(structure)
        return idealised(structure, self.idealise)
