"""Structure files. CIF files and inputs of pw.x have readers of their own, and all others go through ASE."""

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
from yuragi.formats.poscar import is_poscar, with_plain_symbols
from yuragi.formats.pw_input import read_pw_input
from yuragi.formats.text import number
from yuragi.models.idealisation import idealised, warn_of_close_atoms
from yuragi.models.structure import Structure, require_few_sites

if TYPE_CHECKING:
    from ase import Atoms

_BINARY = (b"- of Ulm", b"AFFormat", b"SQLite", b"CDF", b"\x89HDF", b"BZh")


class MagneticStructure(NamedTuple):
    structure: Structure
    moments: Array | None  # μ_B: signed, (n,), or Cartesian, (n, 3)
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
    kind = _kind(path)
    energy, is_stated = None, False
    if kind == "cif":
        structure, moments, is_stated = read_cif(path)
    elif kind == "espresso-in":
        structure, moments = read_pw_input(path)
    else:
        atoms = _through_ase(path, kind)
        with located(path):
            if atoms.cell.rank < 3:
                raise InputError(
                    "the file gives no three-dimensional cell. Add one, with vacuum where nothing repeats."
                )
            require_few_sites(len(atoms))
            structure = Structure.from_ase(atoms)
        results = atoms.calc.results if atoms.calc else {}
        moments = results.get("magmoms", atoms.arrays.get("initial_magmoms"))
        energy = results.get("energy")
    warn_of_close_atoms(structure)
    return MagneticStructure(idealised(structure, idealise, is_stated=is_stated), moments, energy)


def read_atoms(path: Path) -> "Atoms":
    """The last structure in a file as it stands, which may be a molecule with no cell."""
    kind = _kind(path)
    if kind == "espresso-in" or (kind == "cif" and "_cell_length_a" in read_text(path).lower().replace(".", "_")):
        return read_structure(path, idealise=False).to_ase()
    return _through_ase(path, kind)


def _kind(path: Path) -> str | None:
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
    return "vasp" if is_poscar(text) and "XDATCAR" not in path.name else None


def _plain_numbers(text: str) -> str:
    """ASE's readers know no D exponent."""
    return re.sub(r"(?<!\S)([-+]?\d*\.\d*)[dD]([-+]?\d+)(?!\S)", r"\1e\2", text)


def _through_ase(path: Path, kind: str | None) -> "Atoms":
    import ase.io

    content = read_bytes(path, LARGEST_TABLE)
    if not content.startswith(_BINARY):
        text = _plain_numbers(read_text(path))
        content = (with_plain_symbols(text, path) if kind == "vasp" else text).encode()
    with tempfile.TemporaryDirectory() as folder:
        # ASE tells the format by the name and wants plain UTF-8, so it is shown a clean copy.
        copy = Path(folder) / path.name.removesuffix(".gz").removesuffix(".xz")
        copy.write_bytes(content)
        try:
            atoms = ase.io.read(copy, index=-1, format=kind, do_not_split_by_at_sign=True)
        except Exception as error:  # each of ASE's readers fails in its own way
            raise _unreadable(path, content, error) from None
    assert not isinstance(atoms, list)
    is_shared = any(sum(site.values()) < 0.999 or len(site) > 1 for site in atoms.info.get("occupancy", {}).values())
    shares = np.asarray(atoms.arrays.get("occupancy", 1.0))
    if is_shared or (shares.dtype.kind == "f" and ((shares > 0) & (shares < 0.999)).any()):
        raise InputError(f"{path}: some sites are only partly occupied. Give an ordered structure.")
    return atoms


def _unreadable(path: Path, content: bytes, error: Exception) -> InputError:
    """ASE's own words name its variables, so the fault is looked for in the file."""
    from ase.io.formats import UnknownFileTypeError

    lines = content.decode(errors="replace").split("\n")
    for count, line in enumerate(lines, 1):
        if overflow := re.match(r"[-+\d. \t]*(\*{4,})", line):
            number(overflow[1], f"{path}:{count}")
    if isinstance(error, UnknownFileTypeError):
        return InputError(
            f"{path}: ASE cannot read this as a structure, since neither its name nor its content tells the format. "
            "Give a CIF or POSCAR file, or an input or output of pw.x."
        )
    word = re.search(r"'(\S+)'$", str(error))
    if word and (place := next((n for n, line in enumerate(lines, 1) if word[1] in line.split()), None)):
        return InputError(f"{path}:{place}: `{word[1][:40]}` is not the number or element expected here. Correct it.")
    return InputError(
        f"{path}: ASE cannot read this as a structure: it is cut short, or not in the format that its name says. "
        "Copy it again, or save it as a CIF or POSCAR file."
    )
