"""A run of phonopy: its files, found beside one another, and the cell and the units that they and the job agree on."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, note, warn
from yuragi.files import read_bytes
from yuragi.formats.phonopy_born import BornFile, parse_born
from yuragi.formats.phonopy_constants import Table, parse_force_constants, parse_hdf5
from yuragi.formats.phonopy_setup import (
    YAML_NAMES,
    YamlFile,
    calculator_of_cell_file,
    first_present,
    has_same_lattice,
    has_same_order,
    length_ratio,
    read_unit_cell,
    read_yaml,
    scaled,
)
from yuragi.formats.phonopy_units import Units, units_named, units_of, units_with_coulomb
from yuragi.formats.text import Lines
from yuragi.models.structure import Structure
from yuragi.models.supercell import Supercell

DATA_NAMES = ("FORCE_CONSTANTS", "force_constants.hdf5", "FORCE_SETS")  # in phonopy's order of preference
HDF5_MARK = b"\x89HDF"


@dataclass(frozen=True)
class Given:
    """What the job or the caller says. See `read_phonons`."""

    unit_cell: Structure | Path | None = None
    supercell: Supercell | None = None
    calculator: str | None = None
    born: Path | None = None
    dipoles: bool | None = None


@dataclass(frozen=True, eq=False)
class Run:
    path: Path  # of the file with the constants or the forces
    table: Table | None  # None if there are only forces
    yaml: YamlFile | None  # if there is one for this very cell
    unit: Any  # phonopy's atoms, in Å
    supercells: list[Array]  # the matrices that may be meant, as phonopy takes them: with the vectors as columns
    is_from_yaml: bool  # whether the cell is, and not from the job
    units: Units
    are_units_stated: bool  # by the job or in so many words by a file, and not inferred or assumed
    born: BornFile | None

    @property
    def tolerance(self) -> float:
        """Of phonopy's search for symmetry, in Å."""
        return self.yaml.tolerance * self.units.length if self.yaml else 1e-5


def find_run(path: Path, is_yaml: bool, given: Given) -> Run:
    """The run that this file belongs to. Nothing beside it overrules what the file itself or the job says."""
    if is_yaml:
        yaml: YamlFile | None = read_yaml(path)
        assert yaml is not None
        path, table = _data_of(yaml)
        if given.unit_cell is not None or given.supercell is not None:
            note("phonons", f"{yaml.path.name} gives the cells, so `unit_cell` and `supercell` were not used.")
    else:
        table = _table_in(path)
        beside = first_present(path.parent, *YAML_NAMES)
        yaml = _yaml_beside(beside, is_needed=given.unit_cell is None or given.supercell is None) if beside else None
    cell_file = None if is_yaml else given.unit_cell
    hinted = calculator_of_cell_file(cell_file) if isinstance(cell_file, Path) else None
    unit = None if cell_file is None else read_unit_cell(cell_file, given.calculator or hinted)
    if unit is not None and yaml is not None:
        unit, yaml = _reconciled(unit, yaml)
    born = _born(path, yaml, given)
    units, are_stated = _units(path, table, yaml, born, given.calculator, hinted)
    if unit is None and yaml is not None:
        unit = scaled(yaml.content.unitcell, units.length)
        if not is_yaml:
            note("phonons", f"The cell is that of {yaml.path.name} beside {path.name}.")
    elif unit is not None and yaml is not None:
        unit, yaml, born = _with_yamls_atoms(unit, yaml, units, born, path, given)
    supercells = _supercells(None if is_yaml else given.supercell, yaml)
    if unit is None or not supercells:
        raise InputError(
            f"{path}: it holds no cell, and no phonopy_disp.yaml for it lies beside it. Give `unit_cell`, the file "
            "that phonopy had, and `supercell`."
        )
    return Run(path, table, yaml, unit, supercells, cell_file is None, units, are_stated, born)


def _yaml_beside(path: Path, is_needed: bool) -> YamlFile | None:
    try:
        return read_yaml(path)
    except InputError as error:
        if is_needed:
            raise
        warn(f"A file beside the force constants may give their units, but was not read. {error}")
        return None


def _table_in(path: Path) -> Table | None:
    """The force constants in a file; None for FORCE_SETS, which starts with six numbers, or with one on each line."""
    if read_bytes(path).startswith(HDF5_MARK):
        return parse_hdf5(path)
    lines = Lines(path)
    is_force_sets = len(lines.peek()) == 6 or [len(lines.peek(ahead)) for ahead in range(3)] == [1, 1, 1]
    return None if is_force_sets else parse_force_constants(path)


def _data_of(yaml: YamlFile) -> tuple[Path, Table | None]:
    """The file's own constants or forces, or else those beside it."""
    if yaml.content.force_constants is not None:
        return yaml.path, Table(yaml.content.force_constants)
    if yaml.has_forces:
        return yaml.path, None
    beside = first_present(yaml.path.parent, *DATA_NAMES)
    if beside is None:
        raise InputError(
            f"{yaml.path}: it holds neither forces nor force constants, and no FORCE_SETS or FORCE_CONSTANTS lies "
            "beside it. Collect the forces with `phonopy -f`."
        )
    note("phonons", f"{beside.name} beside {yaml.path.name} was read.")
    table = _table_in(beside)
    if table is not None and (forces := first_present(yaml.path.parent, "FORCE_SETS")):
        note("phonons", f"As in phonopy, it comes before {forces.name}, which can be named instead.")
    return beside, table


def _reconciled(unit: Any, yaml: YamlFile) -> tuple[Any, YamlFile | None]:
    """The job's cell in Å, and the YAML file beside the constants if it is about the same crystal."""
    length = yaml.units.length if yaml.units else 1.0
    ratio = length_ratio(unit, yaml.content.unitcell)
    if ratio and abs(ratio / length - 1) < 0.1:
        return unit, yaml
    if ratio and abs(ratio - 1) < 0.1:  # phonopy writes a POSCAR in its calculator's unit
        note("phonons", f"`unit_cell` has the lengths of {yaml.path.name}, so it was read in bohr.")
        return scaled(unit, length), yaml
    warn(f"{yaml.path.name} beside the force constants is for another crystal than `unit_cell`, and was not used.")
    return unit, None


def _with_yamls_atoms(
    unit: Any, yaml: YamlFile, units: Units, born: BornFile | None, path: Path, given: Given
) -> tuple[Any, YamlFile | None, BornFile | None]:
    """If the YAML file has the job's very cell, it adds masses and moments. Another cell gives only the units."""
    theirs = scaled(yaml.content.unitcell, units.length)
    if not has_same_lattice(unit, theirs):
        if born and born.path == yaml.path:
            warn(f"The Born charges of {yaml.path.name} are for another cell than `unit_cell`, and were not used.")
            born = _born(path, None, given)
        return unit, None, born
    if not has_same_order(unit, theirs):
        raise InputError(
            f"{path}: `unit_cell` lists the atoms in another order than {yaml.path.name} beside it, which is what "
            "phonopy had. Leave out `unit_cell` and `supercell`."
        )
    if unit.masses is not None and np.abs(theirs.masses / unit.masses - 1).max() > 1e-3:
        note("phonons", f"The masses are those of {yaml.path.name}.")
    theirs.cell, theirs.scaled_positions = unit.cell, unit.scaled_positions
    return theirs, yaml, born


def _born(path: Path, yaml: YamlFile | None, given: Given) -> BornFile | None:
    """In phonopy's order: the file that is named, the YAML file, or BORN beside them."""
    if given.dipoles is False:
        return None
    if given.born:
        return parse_born(given.born)
    if yaml and (stored := yaml.content.nac_params):
        if stored.get("method") == "wang":
            warn(
                f"{yaml.path.name} asks for Wang's interpolation of the dipole forces. That of Gonze and Lee was used, "
                "which differs between the supercell's wave vectors."
            )
        return BornFile(yaml.path, stored.get("factor"), None, None, stored["dielectric"], stored["born"])
    beside = first_present(path.parent, "BORN")
    return parse_born(beside) if beside else None


def _units(
    path: Path,
    table: Table | None,
    yaml: YamlFile | None,
    born: BornFile | None,
    calculator: str | None,
    hinted: str | None,
) -> tuple[Units, bool]:
    """The units, and whether something states them. Statements must agree; hints count only where there is none."""
    statements: dict[str, Units] = {}
    if calculator:
        with located("calculator"):
            statements[f"the calculator {calculator}"] = units_of(calculator)
    if yaml and yaml.units:
        statements[yaml.path.name] = yaml.units
    if table and table.unit and not statements:  # otherwise it is converted, as phonopy does
        with located(path):
            statements[path.name] = units_named(table.unit)
    hints: dict[str, Units] = {}
    if hinted:
        hints[f"`unit_cell`, an input of {hinted},"] = units_of(hinted)
    if born and born.factor and (implied := units_with_coulomb(born.factor)):
        hints[f"the factor in {born.path.name}"] = implied
    source, units = next(iter((statements or hints).items()), ("", units_of("vasp")))
    for other_source, other in statements.items():
        if not other.agree_with(units):
            raise InputError(f"{path}: {source} has {units.name}, but {other_source} has {other.name}. Correct one.")
    if table and table.unit:
        note("phonons", f"The force constants are in {table.unit}, as {path.name} says.")
    elif source:
        note("phonons", f"The force constants are in {units.name}, as {source} {'says' if statements else 'implies'}.")
    else:
        note("phonons", f"Nothing gives the unit of {path.name}, so eV and Å were assumed. `calculator` sets it.")
    if born and born.factor and abs(born.factor / units.coulomb - 1) > 0.01:
        warn(
            f"The factor {born.factor:g} in {born.path.name} does not fit force constants in {units.name}, for which "
            f"it is {units.coulomb:.5g}. The latter was used; check `calculator`."
        )
    return units, bool(statements)


def _supercells(given: Supercell | None, yaml: YamlFile | None) -> list[Array]:
    """A job may give the vectors as rows, as everywhere in yuragi, or as columns, as phonopy takes them."""
    if given is not None:
        return [given.matrix] if (given.matrix == given.matrix.T).all() else [given.matrix, given.matrix.T]
    if yaml is None:
        return []
    matrix = yaml.content.supercell_matrix
    return [np.eye(3, dtype=int) if matrix is None else matrix]  # the old disp.yaml holds the supercell alone
