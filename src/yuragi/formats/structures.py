"""Structure files, through ASE."""

import re
import tempfile
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from yuragi._types import Array
from yuragi.errors import InputError, located
from yuragi.files import LARGEST_TABLE, read_bytes, read_text
from yuragi.formats.mcif import read_mcif
from yuragi.formats.text import number
from yuragi.models.structure import Structure

if TYPE_CHECKING:
    from ase import Atoms

_BINARY = (b"- of Ulm", b"AFFormat", b"SQLite", b"CDF", b"\x89HDF", b"BZh")


class MagneticStructure(NamedTuple):
    structure: Structure
    moments: Array | None  # μ_B: signed, (n,), or Cartesian, (n, 3)
    energy: float | None  # eV


def read_structure(path: str | PathLike[str]) -> Structure:
    """The last structure in a file that ASE reads. Sites are labelled by element, and numbered where they repeat."""
    return read_magnetic_structure(path).structure


def read_magnetic_structure(path: str | PathLike[str]) -> MagneticStructure:
    """With the moments and the energy, if the file has them. Computed moments come before initial ones."""
    path = Path(path)
    content = read_bytes(path, LARGEST_TABLE)
    if not content.startswith(_BINARY) and re.search(r"(?im)^\s*_atom_site_moment[._]label", read_text(path)):
        return MagneticStructure(*read_mcif(path), None)
    atoms = read_atoms(path)
    with located(path):
        if atoms.cell.rank < 3:
            raise InputError("the file gives no three-dimensional cell. Add one, with vacuum where nothing repeats.")
        structure = Structure.from_ase(atoms)
    results = atoms.calc.results if atoms.calc else {}
    moments = results.get("magmoms", atoms.arrays.get("initial_magmoms"))
    return MagneticStructure(structure, moments, results.get("energy"))


def _plain_numbers(path: Path) -> str:
    """ASE's readers know no D exponent."""
    return re.sub(r"(?<!\S)([-+]?\d*\.\d*)[dD]([-+]?\d+)(?!\S)", r"\1e\2", read_text(path))


def read_atoms(path: Path) -> "Atoms":
    """The last structure in a file, which may be a molecule with no cell."""
    import ase.io

    content = read_bytes(path, LARGEST_TABLE)
    with tempfile.TemporaryDirectory() as folder:
        # ASE tells the format by the name and wants plain UTF-8, so it is shown a clean copy.
        copy = Path(folder) / path.name.removesuffix(".gz").removesuffix(".xz")
        copy.write_bytes(content if content.startswith(_BINARY) else _plain_numbers(path).encode())
        try:
            atoms = ase.io.read(copy, index=-1, do_not_split_by_at_sign=True)
        except Exception as error:  # each of ASE's readers fails in its own way
            if overflow := re.search(rb"(?m)^[-+\d. \t]*(\*{4,})", copy.read_bytes()):
                number(overflow[1].decode(), f"{path}:{overflow.string.count(10, 0, overflow.end()) + 1}")
            reason = str(error).replace(str(copy), path.name) or type(error).__name__
            raise InputError(
                f"{path}: ASE cannot read this as a structure ({reason}). Try a CIF or POSCAR file."
            ) from None
    assert not isinstance(atoms, list)
    if any(sum(site.values()) < 0.999 or len(site) > 1 for site in atoms.info.get("occupancy", {}).values()):
        raise InputError(f"{path}: some sites are only partly occupied. Give an ordered structure.")
    return atoms
