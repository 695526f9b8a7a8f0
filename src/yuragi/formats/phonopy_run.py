"""A run of phonopy: its files, found beside one another, and the cell and the units that they and the job agree on.

phonopy_disp.yaml       the cell, the supercell and the units; some YAML files hold all the rest too
FORCE_CONSTANTS         or force_constants.hdf5, or the forces in FORCE_SETS; they name no cell
BORN                    the Born charges of a polar crystal
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, note, warn
from yuragi.files import read_bytes
from yuragi.formats.phonopy_born import BornFile, parse_born
from yuragi.formats.phonopy_constants import Table, parse_force_constants, parse_hdf5
from yuragi.formats.phonopy_setup import (
    DEFAULT_TOLERANCE,
    OLD_YAML_NAME,
    YAML_NAMES,
    Atoms,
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
from yuragi.formats.phonopy_units import DEFAULT_CALCULATOR, Units, units_named, units_of, units_with_coulomb
from yuragi.formats.text import Lines
from yuragi.models.structure import Structure
from yuragi.models.supercell import Supercell

DATA_NAMES = ("FORCE_CONSTANTS", "force_constants.hdf5", "FORCE_SETS")  # in phonopy's order of preference
HDF5_MARK = b"\x89HDF"

_SAME_SCALE = 0.1  # of the lengths of one crystal in two files; bohr and Å differ by a factor of 1.9
_SAME_MASS = 1e-3  # relative; a smaller difference is not worth a note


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
    """All that is known of a run before its constants are put on atoms."""

    path: Path  # of the file with the constants or the forces
    table: Table | None  # None if there are only forces
    yaml: YamlFile | None  # if there is one for this very cell
    unit_cell: Atoms  # in Å
    supercells: list[Array]  # the matrices that may be meant, (3, 3), with the vectors as columns as phonopy takes them
    units: Units
    born: BornFile | None
    are_units_stated: bool  # by the job or in so many words by a file, and not inferred or assumed
    is_from_yaml: bool  # whether the cell is, and not from the job

    @property
    def tolerance(self) -> float:
        """Of phonopy's search for symmetry, in Å."""
        return self.yaml.tolerance * self.units.length if self.yaml else DEFAULT_TOLERANCE

    @property
    def yaml_of_cell(self) -> YamlFile | None:
        """The YAML file, if the cell is taken from it."""
        return self.yaml if self.is_from_yaml else None

    @property
    def has_data_in_yaml(self) -> bool:
        """Whether the constants or the forces stand in the YAML file itself."""
        return self.yaml is not None and self.path == self.yaml.path


def find_run(path: Path, is_yaml: bool, given: Given) -> Run:
    """The run that this file belongs to. Nothing beside it overrules what the file itself or the job says.

    path: a YAML file if `is_yaml`, or else FORCE_CONSTANTS, force_constants.hdf5 or FORCE_SETS.
    """
    if is_yaml:
        return _run_of_yaml(read_yaml(path), given)
    table = _table_in(path)
    yaml = _yaml_beside(path, given)
    if given.unit_cell is None:
        return _run_with_cell_beside(path, table, yaml, given)
    return _run_with_given_cell(path, table, yaml, given)


def _run_of_yaml(yaml: YamlFile, given: Given) -> Run:
    path, table = _data_of(yaml)
    if given.unit_cell is not None or given.supercell is not None:
        note("phonons", f"{yaml.path.name} gives the cells, so `unit_cell` and `supercell` were not used.")
    born = _born(path, yaml, given)
    units, are_stated = _units(path, table, yaml, born, given.calculator)
    unit_cell = scaled(yaml.content.unitcell, units.length)
    supercells = _supercells(None, yaml)
    return Run(path, table, yaml, unit_cell, supercells, units, born, are_units_stated=are_stated, is_from_yaml=True)


def _run_with_cell_beside(path: Path, table: Table | None, yaml: YamlFile | None, given: Given) -> Run:
    born = _born(path, yaml, given)
    units, are_stated = _units(path, table, yaml, born, given.calculator)
    if yaml is None:
        raise _no_cell(path)
    unit_cell = scaled(yaml.content.unitcell, units.length)
    note("phonons", f"The cell is that of {yaml.path.name} beside {path.name}.")
    supercells = _supercells(given.supercell, yaml)
    return Run(path, table, yaml, unit_cell, supercells, units, born, are_units_stated=are_stated, is_from_yaml=True)


def _run_with_given_cell(path: Path, table: Table | None, yaml: YamlFile | None, given: Given) -> Run:
    """A YAML file may still add to the job's cell: units if it has the same crystal, and the rest if the same cell."""
    assert given.unit_cell is not None
    cell_calculator = calculator_of_cell_file(given.unit_cell) if isinstance(given.unit_cell, Path) else None
    unit_cell = read_unit_cell(given.unit_cell, given.calculator or cell_calculator)
    if yaml is not None:
        unit_cell, yaml = _reconciled(unit_cell, yaml)
    born = _born(path, yaml, given)
    units, are_stated = _units(path, table, yaml, born, given.calculator, cell_calculator)

    if yaml is not None:
        yaml_cell = scaled(yaml.content.unitcell, units.length)
        if has_same_lattice(unit_cell, yaml_cell):
            unit_cell = _with_masses_and_moments(path, unit_cell, yaml_cell, yaml.path.name)
        else:
            if born and born.path == yaml.path:
                warn(f"The Born charges of {yaml.path.name} are for another cell than `unit_cell`, and were not used.")
                born = _born(path, None, given)
            yaml = None

    supercells = _supercells(given.supercell, yaml)
    if not supercells:
        raise _no_cell(path)
    return Run(path, table, yaml, unit_cell, supercells, units, born, are_units_stated=are_stated, is_from_yaml=False)


def _no_cell(path: Path) -> InputError:
    return InputError(
        f"{path}: it holds no cell, and no phonopy_disp.yaml for it lies beside it. Give `unit_cell`, the file "
        "that phonopy had, and `supercell`."
    )


def _yaml_beside(path: Path, given: Given) -> YamlFile | None:
    """The YAML file in the same folder. One that cannot be read is refused only if the job does not give both cells."""
    beside = first_present(path.parent, *YAML_NAMES, OLD_YAML_NAME)
    if beside is None:
        return None
    try:
        return read_yaml(beside)
    except InputError as error:
        if given.unit_cell is None or given.supercell is None:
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
    forces = first_present(yaml.path.parent, "FORCE_SETS")
    if table is not None and forces:
        note("phonons", f"As in phonopy, it comes before {forces.name}, which can be named instead.")
    return beside, table


def _reconciled(unit_cell: Atoms, yaml: YamlFile) -> tuple[Atoms, YamlFile | None]:
    """The job's cell in Å, and the YAML file beside the constants if it is about the same crystal."""
    length = yaml.units.length if yaml.units else 1.0  # Å, the YAML file's unit
    ratio = length_ratio(unit_cell, yaml.content.unitcell)
    if ratio and abs(ratio / length - 1) < _SAME_SCALE:
        return unit_cell, yaml
    if ratio and abs(ratio - 1) < _SAME_SCALE:  # phonopy writes a POSCAR in its calculator's unit
        note("phonons", f"`unit_cell` has the lengths of {yaml.path.name}, so it was read in bohr.")
        return scaled(unit_cell, length), yaml
    warn(f"{yaml.path.name} beside the force constants is for another crystal than `unit_cell`, and was not used.")
    return unit_cell, None


def _with_masses_and_moments(path: Path, unit_cell: Atoms, yaml_cell: Atoms, yaml_name: str) -> Atoms:
    """The YAML file's atoms at the places that the job gives them. The two cells have one lattice, in Å."""
    if not has_same_order(unit_cell, yaml_cell):
        raise InputError(
            f"{path}: `unit_cell` lists the atoms in another order than {yaml_name} beside it, which is what "
            "phonopy had. Leave out `unit_cell` and `supercell`."
        )
    if unit_cell.masses is not None and np.abs(yaml_cell.masses / unit_cell.masses - 1).max() > _SAME_MASS:
        note("phonons", f"The masses are those of {yaml_name}.")
    atoms = yaml_cell.copy()
    atoms.cell = unit_cell.cell
    atoms.scaled_positions = unit_cell.scaled_positions
    return atoms


def _born(path: Path, yaml: YamlFile | None, given: Given) -> BornFile | None:
    """In phonopy's order: the file that is named, the YAML file, or BORN beside them."""
    if given.dipoles is False:
        return None
    if given.born:
        return parse_born(given.born)
    if yaml and yaml.content.nac_params:
        stored = yaml.content.nac_params
        if stored.get("method") == "wang":
            warn(
                f"{yaml.path.name} asks for Wang's interpolation of the dipole forces. That of Gonze and Lee was used, "
                "which differs between the supercell's wave vectors."
            )
        return BornFile(yaml.path, stored["dielectric"], charges=stored["born"], factor=stored.get("factor"))
    beside = first_present(path.parent, "BORN")
    return parse_born(beside) if beside else None


def _units(
    path: Path,
    table: Table | None,
    yaml: YamlFile | None,
    born: BornFile | None,
    calculator: str | None,
    cell_calculator: str | None = None,
) -> tuple[Units, bool]:
    """The units, and whether something states them. Statements must agree; hints count only where there is none.

    calculator: the one that the job names.
    cell_calculator: the one whose input the job's `unit_cell` is.
    """
    statements = _statements(path, table, yaml, calculator)
    hints = _hints(born, cell_calculator)
    if statements:
        source, units = next(iter(statements.items()))
        _check_agreement(path, statements)
        finding = f"The force constants are in {units.name}, as {source} says."
    elif hints:
        source, units = next(iter(hints.items()))
        finding = f"The force constants are in {units.name}, as {source} implies."
    else:
        units = units_of(DEFAULT_CALCULATOR)
        finding = f"Nothing gives the unit of {path.name}, so eV and Å were assumed. `calculator` sets it."
    if table and table.unit:  # the constants keep their own, whatever the cell's
        finding = f"The force constants are in {table.unit}, as {path.name} says."
    note("phonons", finding)

    if born and born.factor and not units.have_coulomb(born.factor):
        warn(
            f"The factor {born.factor:g} in {born.path.name} does not fit force constants in {units.name}, for which "
            f"it is {units.coulomb:.5g}. The latter was used; check `calculator`."
        )
    return units, bool(statements)


def _statements(path: Path, table: Table | None, yaml: YamlFile | None, calculator: str | None) -> dict[str, Units]:
    """The units that are stated, by their source."""
    statements = {}
    if calculator:
        with located("calculator"):
            statements[f"the calculator {calculator}"] = units_of(calculator)
    if yaml and yaml.units:
        statements[yaml.path.name] = yaml.units
    if table and table.unit and not statements:  # otherwise it is converted, as phonopy does
        with located(path):
            statements[path.name] = units_named(table.unit)
    return statements


def _check_agreement(path: Path, statements: dict[str, Units]) -> None:
    (first_source, first), *later = statements.items()
    for source, units in later:
        if not units.agree_with(first):
            raise InputError(f"{path}: {first_source} has {first.name}, but {source} has {units.name}. Correct one.")


def _hints(born: BornFile | None, cell_calculator: str | None) -> dict[str, Units]:
    """The units that are implied, by their source."""
    hints = {}
    if cell_calculator:
        hints[f"`unit_cell`, an input of {cell_calculator},"] = units_of(cell_calculator)
    if born and born.factor:
        implied = units_with_coulomb(born.factor)
        if implied:
            hints[f"the factor in {born.path.name}"] = implied
    return hints


def _supercells(given: Supercell | None, yaml: YamlFile | None) -> list[Array]:
    """A job may give the vectors as rows, as everywhere in yuragi, or as columns, as phonopy takes them."""
    if given is not None:
        return [given.matrix] if (given.matrix == given.matrix.T).all() else [given.matrix, given.matrix.T]
    if yaml is None:
        return []
    matrix = yaml.content.supercell_matrix
    return [np.eye(3, dtype=int) if matrix is None else matrix]  # the old disp.yaml holds the supercell alone
