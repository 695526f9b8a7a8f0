"""The spin configurations of an `exchange` job: inline, from a CSV table, or from structure files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from yuragi._types import Array
from yuragi.errors import InputError, located, suggest, warn
from yuragi.formats.structures import read_magnetic_structure
from yuragi.formats.tables import Row, read_table
from yuragi.magnetism.energy_mapping import Configuration
from yuragi.magnetism.green import SMALLEST_MOMENT
from yuragi.magnetism.parent import magnetic_names
from yuragi.models.structure import Structure
from yuragi.models.supercell import Supercell
from yuragi.tables.faults import checked
from yuragi.tables.schema import Energy, Table
from yuragi.tables.sources import Sources
from yuragi.tables.structure import SpinsKey, StructureTable, SupercellKey


class ConfigurationTable(Table):
    name: str | None = None
    energy: Energy | None = None
    spins: SpinsKey | None = None
    supercell: SupercellKey | None = None
    file: str | None = None
    structure: StructureTable | None = None

    @classmethod
    def normalised(cls, data: Any) -> Any:
        return {"file": data} if isinstance(data, str) else data

    @model_validator(mode="after")
    def _one_structure(self) -> Self:
        if self.file is not None and self.structure:
            raise InputError("give `file` or `structure`, not both.")
        return self


class EnergiesTable(Table):
    """A table with a column for each configuration's name, and a row for each compound."""

    file: str
    row: str | None = None

    def read(self, sources: Sources) -> Row:
        rows = read_table(sources.path(self.file))
        names = [next(iter(row.cells.values())) for row in rows]
        if self.row is None and len(rows) == 1:
            return rows[0]
        if names.count(self.row or "") != 1:
            raise InputError(
                f"energies.row: name one row of {self.file} by its first cell. {suggest(self.row or '', names)}"
            )
        return rows[names.index(self.row or "")]


ConfigurationList = Annotated[list[ConfigurationTable], Field(min_length=1, max_length=5000)]


def from_csv(path: Path) -> list[tuple[str, ConfigurationTable]]:
    """The columns are the keys of a configuration. Each row comes with its place in the file."""
    tables = []
    for row in read_table(path, used=("name", "file", "energy", "spins", "supercell")):
        keys: dict[str, Any] = {name: row.text(name) for name in ("name", "file") if row.cells.get(name)}
        if row.cells.get("energy") or "file" not in keys:
            if not row.text("energy"):
                raise InputError(f"{row.where}: the energy is missing. Fill it in, or remove the row.")
            keys["energy"] = row.energy("energy")
        if row.cells.get("spins") or "file" not in keys:
            keys["spins"] = row.numbers("spins")
        if row.cells.get("supercell"):
            counts = [int(n) if n.is_integer() else n for n in row.numbers("supercell")]
            keys["supercell"] = np.reshape(counts, (3, 3)).tolist() if len(counts) == 9 else counts
        with located(row.where):
            tables.append((row.where, checked(ConfigurationTable, keys)))
    return tables


def build_configurations(
    tables: Sequence[tuple[str, ConfigurationTable]],
    sources: Sources,
    common: Structure | None,
    energies: Row | None,
    magnetic: Sequence[str] | None,
) -> list[Configuration]:
    """One whose cell in `energies` is empty was not computed, and is left out."""
    built, read_moments = [], []
    repeated: dict[tuple[Structure, str], Structure] = {}
    for number, (where, table) in enumerate(tables, 1):
        with located(where):
            structure, moments, energy = common, None, None
            if table.file is not None:
                structure, moments, energy = read_magnetic_structure(sources.path(table.file))
            elif table.structure:
                structure = table.structure.build(sources)
            if structure is None:
                raise InputError("it has no structure. Give [structure], or a `file`.")
            if table.supercell is not None:
                key = structure, str(table.supercell)
                structure = repeated.setdefault(key, Supercell(table.supercell).repeat(structure))
            name = table.name or (Path(table.file).stem if table.file else f"#{number}")
            if table.energy is None and energies:
                if not energies.text(name.lower()):
                    continue
                energy = energies.energy(name.lower())
            energy = energy if table.energy is None else table.energy
            if energy is None or (table.spins is None and moments is None):
                lacking = "energy" if energy is None else "spins"
                raise InputError(f"give `{lacking}`{f', which {table.file} does not hold' if table.file else ''}.")
            spins = _for_all_sites(
                np.array(moments if table.spins is None else table.spins, float), structure, magnetic
            )
        built.append(Configuration(name, structure, spins, float(energy)))
        read_moments.append(table.spins is None)
    if not built:
        raise InputError("energies: this row has no energy for any configuration. Choose another.")
    for name in magnetic or []:
        # A dopant need be in only one configuration, but a file's label must be known to all.
        known = {name for own in built for name in own.structure.species}
        known |= set.intersection(*(set(own.structure.aliases) for own in built))
        if name not in known:
            raise InputError(f"magnetic: there is no species `{name}`. {suggest(name, known)}")
    from_files = iter(_without_induced([own for own, read in zip(built, read_moments, strict=True) if read], magnetic))
    return [next(from_files) if read else own for own, read in zip(built, read_moments, strict=True)]


def _for_all_sites(spins: Array, structure: Structure, magnetic: Sequence[str] | None) -> Array:
    """With `magnetic`, the list may leave out the other sites, and their spins are zero in any case."""
    carriers = np.isin(magnetic_names(structure, magnetic or ()), magnetic or structure.species)
    if len(spins) not in (len(carriers), carriers.sum()):
        raise InputError(
            f"{len(spins)} spins do not fit {len(carriers)} sites. Give one for each site, with 0 where there is no "
            "moment; or one for each site of the species named by `magnetic`."
        )
    full = np.zeros((len(carriers), *spins.shape[1:]))
    full[carriers] = spins[carriers] if len(spins) == len(carriers) else spins
    return full


def _without_induced(configurations: list[Configuration], magnetic: Sequence[str] | None) -> list[Configuration]:
    """Computed moments are never quite zero, and a spin model holds only if the real ones keep their size."""
    sizes = [np.linalg.norm(own.spins.reshape(len(own.spins), -1), axis=1) for own in configurations]
    by_species: dict[str, list[float]] = {}
    site_names = [magnetic_names(own.structure, magnetic or ()) for own in configurations]
    for names, lengths in zip(site_names, sizes, strict=True):
        for name, length in zip(names, lengths, strict=True):
            by_species.setdefault(name, []).append(length)
    largest = max((max(own) for own in by_species.values()), default=0.0)
    carriers = magnetic or [name for name, own in by_species.items() if max(own) > max(SMALLEST_MOMENT, 0.15 * largest)]
    for name, found in by_species.items():
        low, high = min(found), max(found)
        if name in carriers and low < 0.8 * high:
            warn(f"The moments of {name} range from {low:.2g} to {high:.2g} μB, and the fit takes them as rigid.")
        elif name not in carriers and high > 0.1:
            warn(f"The moments of {name}, up to {high:.2g} μB, were taken as induced. To count them, use `magnetic`.")
    kept = [
        np.isin(names, carriers) & (lengths > [0.1 * max(by_species[name]) for name in names])
        for names, lengths in zip(site_names, sizes, strict=True)
    ]
    return [own._replace(spins=(own.spins.T * mask).T) for own, mask in zip(configurations, kept, strict=True)]
