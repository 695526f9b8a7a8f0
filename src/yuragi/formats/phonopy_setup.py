"""What phonopy was given: the cell, the supercell and the units, from its YAML file or from the job.

phonopy:
  calculator: qe
physical_unit:
  force_constants: "Ry/au^2"
supercell_matrix: [[2, 0, 0], [0, 2, 0], [0, 0, 2]]
unit_cell:
  lattice: …
  points: …
displacements: …       perhaps with their forces; or force_constants
"""

import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, collect_warnings, located, repeat, warn
from yuragi.files import LARGEST_TABLE, read_text
from yuragi.formats.phonopy_units import DEFAULT_CALCULATOR, Units, units_named, units_of
from yuragi.formats.structures import read_structure
from yuragi.models.structure import Structure, numbered
from yuragi.models.supercell import Supercell

# phonopy is an extra, so its types are not imported.
Atoms = Any  # PhonopyAtoms, or its Supercell or Primitive

YAML_NAMES = ("phonopy_params.yaml", "phonopy_disp.yaml", "phonopy.yaml")
OLD_YAML_NAME = "disp.yaml"  # which holds the supercell alone
DEFAULT_TOLERANCE = 1e-5  # phonopy's, in its search for symmetry
ROUNDING = 0.01  # Å; a cell with three decimals has its symmetry within this

# Two files with one cell differ by their rounding; another cell or another order of atoms differs by far more.
_SAME_LATTICE = 0.01  # of a lattice vector
_SAME_SITE = 0.1  # Å

# Beyond these, the search for symmetry may hang or crash.
_FLATTEST = 100  # the product of a cell's lengths over its volume
_LARGEST_IN_PRIMITIVE_MATRIX = 100

_READ_SECTIONS = {"phonopy", "physical_unit", "supercell_matrix", "primitive_matrix", "unit_cell", "supercell"}
_READ_SECTIONS |= {"lattice", "points", "atoms", "natom"}  # a bare cell, as in the old disp.yaml
_READ_SECTIONS |= {"force_constants", "displacements", "dataset", "nac", "born_effective_charge", "dielectric_constant"}
_HARMLESS_SECTIONS = {"space_group", "magnetic_space_group", "primitive_cell", "supercell_energies"}  # they follow

# Structure files that only one calculator reads, and whose units are not eV and Å.
_CELL_FILE_MARKS = {
    "qe": r"^\s*&system\b",
    "abinit": r"^\s*(acell|znucl)\b",
    "siesta": r"^\s*%block\s+chemical_?species_?label",
    "abacus": r"^\s*LATTICE_CONSTANT\b",
    "cp2k": r"^\s*&SUBSYS\b",
    "elk": r"^\s*avec\s*$",
    "wien2k": r"NONEQUIV\.ATOMS",
    "turbomole": r"^\$periodic\b",
    "exciting": r"<crystal\b[^<]*<basevect",
    "dftbp": r"\A\s*\d+\s+[SF]\s*$",
}


@contextmanager
def phonopy_reading(path: Path) -> Iterator[None]:
    """Turn phonopy's failures into refusals, and silence its warnings but not ours."""
    try:
        import phonopy  # noqa: F401
    except ImportError:
        raise InputError(f'{path}: this file needs phonopy. In the checkout, run: pip install ".[phonons]"') from None
    try:
        with collect_warnings() as ours, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # what phonopy doubts, the readers check for themselves
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # phonopy fails in many ways
        reason = " ".join(str(error).split())[:160] or type(error).__name__
        raise InputError(
            f"{path}: phonopy cannot use this file ({reason}). Check that it is whole, and fits the cell."
        ) from None
    repeat(ours, {})


def first_present(folder: Path, *names: str) -> Path | None:
    """The first of these files that the folder holds, plain or compressed."""
    candidates = (folder / f"{name}{packing}" for name in names for packing in ("", ".xz", ".gz"))
    return next((path for path in candidates if path.is_file()), None)


@dataclass(frozen=True, eq=False)
class YamlFile:
    path: Path
    content: Any  # phonopy's PhonopyYamlData, in the file's own units
    units: Units | None  # None if the file is too old to say
    tolerance: float  # of its symmetry, in its unit of length

    @property
    def has_forces(self) -> bool:
        dataset = self.content.dataset or {}
        # Single displacements each have their own forces; random ones have them all in one array.
        holders = dataset.get("first_atoms") or [dataset]
        return all("forces" in holder for holder in holders)


def read_yaml(path: Path) -> YamlFile:
    """The content of phonopy's YAML file. Tags by which YAML can run code are refused."""
    text = read_text(path)
    with phonopy_reading(path):
        import yaml
        from phonopy.interface.phonopy_yaml import load_phonopy_yaml

        sections = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        _account_for(path, sections)
        header = sections.get("phonopy") or {}
        with located(path):
            # The units are read here, since phonopy refuses the spellings of its own older versions.
            units = _stated_units(header, sections.pop("physical_unit", None) or {})
        if "atoms" in sections:  # the old disp.yaml, whose words phonopy no longer knows
            sections["points"] = [{"coordinates": atom.get("position")} | atom for atom in sections.pop("atoms")]
        content = load_phonopy_yaml(sections)
        if content.unitcell is None:
            raise InputError(f"{path}: it holds no unit cell. Give phonopy_disp.yaml or phonopy_params.yaml.")
        tolerance = float(header.get("symmetry_tolerance", DEFAULT_TOLERANCE))
        if not 1e-12 < tolerance < 1:
            raise InputError(f"{path}: symmetry_tolerance must be a small positive length. Check the file.")
        with located(path):
            _check_cells(content)
        return YamlFile(path, content, units, tolerance)


def _stated_units(header: dict[str, Any], physical_unit: dict[str, Any]) -> Units | None:
    """Those that the section `physical_unit` names, or else those of the calculator in the section `phonopy`."""
    if "force_constants" in physical_unit:
        units = units_named(physical_unit["force_constants"], physical_unit.get("length"))
    elif header:
        units = units_of(header.get("calculator") or DEFAULT_CALCULATOR)
    else:
        units = None
    if str(physical_unit.get("atomic_mass", "AMU")).upper() != "AMU":
        raise InputError(f"masses in `{physical_unit['atomic_mass']}` are not known. Give them in AMU.")
    return units


def _check_cells(content: Any) -> None:
    """Refuse what would make the search for symmetry hang or crash."""
    unit = content.unitcell
    Structure(unit.cell, unit.scaled_positions, numbered(unit.symbols))  # made only for its checks
    if np.prod(np.linalg.norm(unit.cell, axis=1)) > _FLATTEST * abs(unit.volume):
        raise InputError("the unit cell is nearly flat. Check its vectors.")
    if content.supercell_matrix is not None:
        Supercell(content.supercell_matrix)  # likewise
    primitive = content.primitive_matrix
    if primitive is not None and not np.abs(primitive).max() < _LARGEST_IN_PRIMITIVE_MATRIX:
        raise InputError("primitive_matrix must hold small fractions. Check the file.")


def _account_for(path: Path, sections: dict[str, Any]) -> None:
    """Refuse files and sites that cannot be used, and warn of a section that is not known."""
    if "phono3py" in sections:
        raise InputError(f"{path}: this file is phono3py's. Give its fc2.hdf5, with `unit_cell` and `supercell`.")
    if "phonon" in sections:
        raise InputError(f"{path}: it holds frequencies, and no forces. Give phonopy_disp.yaml, or the run's folder.")
    points = (sections.get("unit_cell") or sections).get("points") or []
    if any(point.get("weight", 1) != 1 or "mixture" in point for point in points):
        raise InputError(f"{path}: sites that are a mixture of elements are not supported. Give an ordered structure.")
    if unknown := sorted(map(str, sections.keys() - _READ_SECTIONS - _HARMLESS_SECTIONS)):
        warn(f"{path.name}: the section `{unknown[0]}` is not known, and was not read.")


def calculator_of_cell_file(path: Path) -> str | None:
    """The calculator whose input this is, if that tells of units other than eV and Å."""
    try:
        text = read_text(path, LARGEST_TABLE)
    except InputError:  # binary, or else to be refused when it is read as a structure
        return None
    return next((name for name, mark in _CELL_FILE_MARKS.items() if re.search(mark, text, re.I | re.M)), None)


def read_unit_cell(given: Structure | Path, calculator: str | None) -> Atoms:
    """The cell as phonopy's atoms, in Å. A calculator's own input, if we cannot read it, is read by phonopy."""
    from phonopy.structure.atoms import PhonopyAtoms

    try:
        # Whether the cell may be idealised is for its force constants to say.
        structure = given if isinstance(given, Structure) else read_structure(given, idealise=False)
    except InputError as error:
        if calculator is None:
            raise InputError(
                f"{error} If it is the input of phonopy's calculator, name that as `calculator`."
            ) from None
        assert isinstance(given, Path)
        return _read_by_phonopy(given, calculator.lower())
    return PhonopyAtoms(symbols=list(structure.species), cell=structure.cell, scaled_positions=structure.positions)


def _read_by_phonopy(path: Path, calculator: str) -> Atoms:
    from phonopy.interface.calculator import read_crystal_structure

    text = read_text(path, LARGEST_TABLE)
    with phonopy_reading(path), tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / path.name  # as plain UTF-8, however the file was saved
        copy.write_text(text, encoding="utf-8")
        try:
            atoms = read_crystal_structure(str(copy), calculator)[0]
        except SystemExit:  # some of its readers end the program
            raise InputError(f"{path}: this is no input of {calculator} that phonopy reads. Give a POSCAR.") from None
        return scaled(atoms, units_of(calculator).length)


def scaled(atoms: Atoms, length: float) -> Atoms:
    """phonopy's atoms, with a cell that is so many times larger."""
    larger = atoms.copy()
    larger.cell = length * atoms.cell
    return larger


def length_ratio(first: Atoms, second: Atoms) -> float | None:
    """How many times longer the first cell is, if the two are crystals of one composition."""
    # Repeat each cell as often as the other has atoms, so that the two are equally large.
    if sorted(list(first.numbers) * len(second)) != sorted(list(second.numbers) * len(first)):
        return None
    first_per_atom = first.volume / len(first)
    second_per_atom = second.volume / len(second)
    return float(abs(first_per_atom / second_per_atom) ** (1 / 3))


def has_same_lattice(first: Atoms, second: Atoms) -> bool:
    """Whether two cells have the same vectors, and as many atoms."""
    if len(first) != len(second):
        return False
    strain = first.cell @ np.linalg.inv(second.cell) - np.eye(3)
    return bool(np.abs(strain).max() < _SAME_LATTICE)


def has_same_order(first: Atoms, second: Atoms) -> bool:
    """Whether two cells with one lattice list the same atoms alike, whatever their origins."""
    apart: Array = first.scaled_positions - second.scaled_positions  # (atom, 3), fractional
    apart = apart - apart[0]
    is_near = np.linalg.norm((apart - np.rint(apart)) @ first.cell, axis=1).max() < _SAME_SITE
    return bool(is_near and np.array_equal(first.numbers, second.numbers))
