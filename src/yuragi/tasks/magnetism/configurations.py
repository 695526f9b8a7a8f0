"""The spin configurations of an `exchange` job: inline, from a CSV table, or from structure files."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, WrapSerializer, WrapValidator, model_validator

from yuragi._types import Array
from yuragi.errors import InputError, located, suggest
from yuragi.formats.structures import read_magnetic_structure
from yuragi.formats.tables import Row, read_table
from yuragi.magnetism.configurations import Configuration, completed
from yuragi.models.structure import Structure
from yuragi.tables.faults import checked
from yuragi.tables.schema import Energy, Table, list_or_file
from yuragi.tables.sources import Sources
from yuragi.tables.structure import SpinsKey, StructureTable, SupercellKey

_NO_STRUCTURE = "it has no structure. Give [structure], or a `file`."
_NOT_THE_ENGINES = "its energy would not fit the engine's. Remove it."


class ConfigurationTable(Table):
    file_keys = ("file",)

    name: str | None = None
    energy: Energy | None = None
    spins: SpinsKey | None = None
    supercell: SupercellKey | None = None
    file: str | None = None
    structure: StructureTable | None = None

    @classmethod
    def normalised(cls, data: Any) -> Any:
        """A text is the name of a file."""
        return {"file": data} if isinstance(data, str) else data

    @model_validator(mode="after")
    def _one_structure(self) -> Self:
        if self.file is not None and self.structure:
            raise InputError("give `file` or `structure`, not both.")
        return self

    def check_keys(self, *, has_structure: bool, has_energies: bool, has_engine: bool) -> None:
        """For the job's validator, which says whether the job has [structure], `energies` and `first_principles`."""
        if has_engine and self.energy is not None:
            raise InputError(_NOT_THE_ENGINES)
        if self.file is not None:  # it may hold all the rest
            return
        if not (self.structure or has_structure):
            raise InputError(_NO_STRUCTURE)
        if self.energy is None and has_energies:  # an empty cell there leaves the configuration out
            return
        if self.energy is None and not has_engine:
            raise InputError("give `energy`.")
        if self.spins is None:
            raise InputError("give `spins`.")

    def build(
        self, sources: Sources, number: int, common: Structure | None, energies: Row | None
    ) -> Configuration | None:
        """None if its cell in `energies` is empty, which says that it was not computed. Keys overrule the file.

        number: names it, if nothing else does.
        common: the job's [structure].
        """
        structure, moments, energy = self._crystal(sources, common)
        name = self.name or (Path(self.file).stem if self.file else f"#{number}")

        if self.energy is not None:
            energy = self.energy
        elif energies:
            if not energies.text(name.lower()):
                return None
            energy = energies.energy(name.lower())
        spins = moments if self.spins is None else np.array(self.spins)
        if energy is None or spins is None:
            lacking = "energy" if energy is None else "spins"
            in_file = f", which {self.file} does not hold" if self.file else ""
            raise InputError(f"give `{lacking}`{in_file}.")
        return Configuration(
            name, structure, spins, float(energy), self.supercell, has_computed_moments=self.spins is None
        )

    def _crystal(self, sources: Sources, common: Structure | None) -> tuple[Structure, Array | None, float | None]:
        """Its structure, with the moments and the energy if a file holds them."""
        if self.file is not None:
            return read_magnetic_structure(sources.path(self.file))
        structure = self.structure.build(sources) if self.structure else common
        if structure is None:
            raise InputError(_NO_STRUCTURE)
        return structure, None, None


class EnergiesTable(Table):
    """A table with a column for each configuration's name, and a row for each compound."""

    file_keys = ("file",)

    file: str
    row: str | None = None

    def read(self, sources: Sources) -> Row:
        rows = read_table(sources.path(self.file))
        if self.row is None and len(rows) == 1:
            return rows[0]
        names = [next(iter(row.cells.values())) for row in rows]
        wanted = self.row or ""
        if names.count(wanted) != 1:
            raise InputError(f"energies.row: name one row of {self.file} by its first cell. {suggest(wanted, names)}")
        return rows[names.index(wanted)]


ConfigurationsKey = Annotated[
    Annotated[list[ConfigurationTable], Field(min_length=1, max_length=5000)],
    WrapValidator(list_or_file),
    WrapSerializer(list_or_file),
]


@dataclass(frozen=True, eq=False)
class ConfigurationTables:
    """What the key `configurations` lists, or the CSV table that it names."""

    tables: dict[str, ConfigurationTable]  # by what a refusal calls each
    sources: Sources  # a `file` in a CSV table is relative to that table

    @classmethod
    def of(cls, given: list[ConfigurationTable] | str, sources: Sources) -> "ConfigurationTables":
        if not isinstance(given, str):
            return cls({f"configurations[{i}]": table for i, table in enumerate(given)}, sources)
        path = sources.path(given)
        rows = read_table(path, used=("name", "file", "energy", "spins", "supercell"))
        return cls({row.where: _table_of(row) for row in rows}, replace(sources, folder=path.parent))

    def without_energies(self) -> "ConfigurationTables":
        """For an engine to compute. An energy that is given is refused, and that of a `file` is left out."""
        for place, table in self.tables.items():
            if table.energy is not None:
                raise InputError(f"{place}: {_NOT_THE_ENGINES}")
        blank = {place: table.model_copy(update={"energy": 0.0}) for place, table in self.tables.items()}
        return replace(self, tables=blank)

    def build(self, common: Structure | None, energies: Row | None, magnetic: list[str] | None) -> list[Configuration]:
        """Those that were computed, each with a spin or zero on every site of its whole cell."""
        by_place = {}
        for number, (place, table) in enumerate(self.tables.items(), 1):
            with located(place):
                configuration = table.build(self.sources, number, common, energies)
            if configuration is not None:
                by_place[place] = configuration
        if not by_place:
            raise InputError("energies: this row has no energy for any configuration. Choose another.")
        return completed(list(by_place.values()), magnetic, places=list(by_place))


def _table_of(row: Row) -> ConfigurationTable:
    """The columns are the keys of a configuration. With a `file`, the energy and the spins may be left empty."""
    keys: dict[str, Any] = {name: row.text(name) for name in ("name", "file") if row.cells.get(name)}
    if row.cells.get("energy") or "file" not in keys:
        if not row.text("energy"):
            raise InputError(f"{row.where}: the energy is missing. Fill it in, or remove the row.")
        keys["energy"] = row.energy("energy")
    if row.cells.get("spins") or "file" not in keys:
        keys["spins"] = row.numbers("spins")
    if row.cells.get("supercell"):
        counts = [int(number) if number.is_integer() else number for number in row.numbers("supercell")]
        keys["supercell"] = np.reshape(counts, (3, 3)).tolist() if len(counts) == 9 else counts
    with located(row.where):
        return checked(ConfigurationTable, keys)
