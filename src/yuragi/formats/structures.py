"""Structure files. CIF files and inputs of pw.x have readers of their own, and all others go through ASE.

The content tells the format where it can, and otherwise ASE goes by the file's name:

    _cell_length_a  4.2                         a CIF file, read by `cif`
    &SYSTEM                                     an input of pw.x, read by `pw_input`
    Program PWSCF                               an output of pw.x
    a title, a scale and three vectors          a POSCAR, whose elements `poscar` puts right for ASE
"""

import re
import tempfile
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located
from yuragi.files import LARGEST_TABLE, read_bytes, read_text
from yuragi.formats.cif import read_cif
from yuragi.formats.cif_orbits import FULL_OCCUPANCY
from yuragi.formats.poscar import is_poscar, with_plain_symbols
from yuragi.formats.pw_input import read_pw_input
from yuragi.formats.text import number
from yuragi.models.idealisation import idealised, warn_of_close_atoms
from yuragi.models.structure import Structure, require_few_sites

if TYPE_CHECKING:
    from ase import Atoms

# How the files begin that are no text, and go to ASE as they are: its trajectories and databases, NetCDF, HDF5, bzip2.
_BINARY = (b"- of Ulm", b"AFFormat", b"SQLite", b"CDF", b"\x89HDF", b"BZh")


class MagneticStructure(NamedTuple):
    """A structure, with the moments and the energy that its file gives, if any."""

    structure: Structure
    moments: Array | None  # μ_B: signed, (site,), or Cartesian, (site, 3)
    energy: float | None  # eV


def read_structure(path: str | PathLike[str], *, idealise: bool | float | None = True) -> Structure:
    """The last structure in a file, with its symmetry made exact.

    path: a CIF file, an input of pw.x, or any file that ASE reads.
    idealise: how far a site may move to that end, in Å; True for the default, and False to move nothing.

    Atoms are labelled by element, and numbered where they repeat. A file's own labels stand for all atoms that have
    them (see `Structure.sites_named`), and take the place of numbers that would mean other atoms.
    """
    return read_magnetic_structure(path, idealise=idealise).structure


def read_magnetic_structure(path: str | PathLike[str], *, idealise: bool | float | None = True) -> MagneticStructure:
    """What `read_structure` gives, with the file's moments and energy. Computed moments come before initial ones."""
    path = Path(path)
    file_format = _format_of(path)
    energy = None
    states_symmetry = False
    if file_format == "cif":
        structure, moments, states_symmetry = read_cif(path)
    elif file_format == "espresso-in":
        structure, moments = read_pw_input(path)
    else:
        structure, moments, energy = _crystal_through_ase(path, file_format)
    warn_of_close_atoms(structure)
    return MagneticStructure(idealised(structure, idealise, is_stated=states_symmetry), moments, energy)


def read_atoms(path: Path) -> "Atoms":
    """The last structure in a file as it stands, which may be a molecule with no cell."""
    file_format = _format_of(path)
    is_cif_with_cell = file_format == "cif" and "_cell_length_a" in read_text(path).lower().replace(".", "_")
    if is_cif_with_cell or file_format == "espresso-in":
        return read_structure(path, idealise=False).to_ase()
    return _atoms_through_ase(path, file_format)


def _format_of(path: Path) -> str | None:
    """ASE's name of the format, where the content tells it. Names like NaCl.in or Si.txt do not."""
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Name the file in it that holds the structure.")
    if read_bytes(path, LARGEST_TABLE).startswith(_BINARY):
        return None
    text = read_text(path)
    if not text.strip():
        raise InputError(f"{path}: this file is empty. Copy it again.")
    if re.search(r"(?im)^[ \t]*_(atom_site[._]|cell[._]length_a)", text):
        return "cif"
    if re.search(r"(?m)^[ \t]*Program PWSCF", text):
        return "espresso-out"
    if re.search(r"(?im)^[ \t]*&system\b", text):
        return "espresso-in"
    if is_poscar(text) and "XDATCAR" not in path.name:  # a trajectory begins as a POSCAR does
        return "vasp"
    return None


def _crystal_through_ase(path: Path, file_format: str | None) -> MagneticStructure:
    """The file's last structure, not yet idealised. It must have a cell."""
    atoms = _atoms_through_ase(path, file_format)
    with located(path):
        if atoms.cell.rank < 3:
            raise InputError("the file gives no three-dimensional cell. Add one, with vacuum where nothing repeats.")
        require_few_sites(len(atoms))
        structure = Structure.from_ase(atoms)
    computed = atoms.calc.results if atoms.calc else {}
    moments = computed.get("magmoms", atoms.arrays.get("initial_magmoms"))
    return MagneticStructure(structure, moments, computed.get("energy"))


def _atoms_through_ase(path: Path, file_format: str | None) -> "Atoms":
    import ase.io

    content = _clean_content(path, file_format)
    with tempfile.TemporaryDirectory() as folder:
        # ASE tells the format by the name and wants plain UTF-8, so it is shown a clean copy.
        copy = Path(folder) / path.name.removesuffix(".gz").removesuffix(".xz")
        copy.write_bytes(content)
        try:
            atoms = ase.io.read(copy, index=-1, format=file_format, do_not_split_by_at_sign=True)
        except Exception as error:  # each of ASE's readers fails in its own way
            raise _unreadable(path, content, error) from None
    assert not isinstance(atoms, list)
    if _is_partly_occupied(atoms):
        raise InputError(f"{path}: some sites are only partly occupied. Give an ordered structure.")
    return atoms


def _clean_content(path: Path, file_format: str | None) -> bytes:
    """The file unpacked and, if it is text, without what ASE would misread."""
    content = read_bytes(path, LARGEST_TABLE)
    if content.startswith(_BINARY):
        return content
    # ASE's readers know no D exponent.
    text = re.sub(r"(?<!\S)([-+]?\d*\.\d*)[dD]([-+]?\d+)(?!\S)", r"\1e\2", read_text(path))
    if file_format == "vasp":
        text = with_plain_symbols(text, path)
    return text.encode()


def _is_partly_occupied(atoms: "Atoms") -> bool:
    """ASE keeps occupancies in one of two places: by site and element in `info`, or by atom in `arrays`."""
    for shares in atoms.info.get("occupancy", {}).values():
        if sum(shares.values()) < FULL_OCCUPANCY or len(shares) > 1:
            return True
    occupancies = np.asarray(atoms.arrays.get("occupancy", 1.0))
    return occupancies.dtype.kind == "f" and bool(((occupancies > 0) & (occupancies < FULL_OCCUPANCY)).any())


def _unreadable(path: Path, content: bytes, error: Exception) -> InputError:
    """The refusal of a file that ASE failed on. ASE's own words name its variables, so the fault is sought here."""
    from ase.io.formats import UnknownFileTypeError

    lines = content.decode(errors="replace").split("\n")
    for line, text in enumerate(lines, 1):
        if overflow := re.match(r"[-+\d. \t]*(\*{4,})", text):
            number(overflow[1], f"{path}:{line}")  # raises the refusal of a Fortran field that overflowed
    if isinstance(error, UnknownFileTypeError):
        return InputError(
            f"{path}: ASE cannot read this as a structure, since neither its name nor its content tells the format. "
            "Give a CIF or POSCAR file, or an input or output of pw.x."
        )
    if quoted := re.search(r"'(\S+)'$", str(error)):  # as in: could not convert string to float: 'x'
        word = quoted[1]
        for line, text in enumerate(lines, 1):
            if word in text.split():
                return InputError(
                    f"{path}:{line}: `{word[:40]}` is not the number or element expected here. Correct it."
                )
    return InputError(
        f"{path}: ASE cannot read this as a structure: it is cut short, or not in the format that its name says. "
        "Copy it again, or save it as a CIF or POSCAR file."
    )
