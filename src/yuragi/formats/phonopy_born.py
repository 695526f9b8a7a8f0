"""Born charges from phonopy's YAML file or its BORN file, as the dipole forces that phonopy makes of them."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, warn
from yuragi.formats.phonopy_setup import ROUNDING
from yuragi.formats.text import Lines, number
from yuragi.models.dipoles import Dipoles
from yuragi.models.structure import Structure
from yuragi.models.supercell import match_sites

_NO_CHARGE = 1e-6  # e
_ASYMMETRIC = 0.1  # e; phonopy doubts charges from here on too


class BornFile(NamedTuple):
    path: Path
    factor: float | None  # e²/4πε₀ in the calculator's units
    cutoff: float | None  # of G, without 2π, in the calculator's units
    split: float | None  # Λ, likewise
    dielectric: Array  # (3, 3)
    charges: Array  # (listed atoms, 3, 3)


def parse_born(path: Path) -> BornFile:
    """The content of BORN. Its first line is a remark, or up to three numbers."""
    lines = Lines(path)
    words = lines.words("the first line")
    if len(words) == 9 and all(map(_is_number, words)):
        raise InputError(f"{path}:1: the first line is missing. Put the word `default` before the dielectric tensor.")
    if not _is_number(words[0]):
        words = []
    factor, cutoff, split = (
        number(word, lines.where(-1)) if _is_number(word) else None for word in [*words, *"---"][:3]
    )
    tensors = lines.table(max(lines.remaining, 2), 9, "the dielectric tensor and the Born charges").reshape(-1, 3, 3)
    return BornFile(path, factor, cutoff, split, tensors[0], tensors[1:])


def _is_number(word: str) -> bool:
    try:
        number(word, "")
    except InputError:
        return False
    return True


def dipoles_of(
    born: BornFile, cells: list[Any], structure: Structure, length: float, tolerance: float
) -> Dipoles | None:
    """The dipole forces between the atoms of `structure`, or None if the charges vanish.

    born: it lists all atoms of one of the `cells`, or those of them that symmetry does not relate.
    cells: phonopy's atoms in Å, the likeliest first.
    length: the calculator's unit, in Å.
    tolerance: of the symmetry, in Å.
    """
    from phonopy.structure.symmetry import symmetrize_borns_and_epsilon

    try:
        cell, listed = _on_all_atoms(born, cells, tolerance)
    except InputError:  # a cell with rounded numbers has more distinct atoms than phonopy saw
        tolerance = max(tolerance, ROUNDING)
        cell, listed = _on_all_atoms(born, cells, tolerance)
    charges, dielectric = symmetrize_borns_and_epsilon(listed, born.dielectric, cell, symprec=tolerance)
    if (change := np.abs(charges - (listed - listed.mean(axis=0))).max()) > _ASYMMETRIC:
        warn(
            f"The Born charges of {born.path.name} break the crystal's symmetry by {change:.2g} e, and were averaged. "
            "Check that they are for these atoms and axes."
        )
    if np.abs(charges).max() < _NO_CHARGE:
        return None
    charges += listed.mean(axis=0)  # what they lack of being neutral is for the caller to judge
    to_cell = np.linalg.inv(cell.cell)
    sites = match_sites(cell.cell, structure.xyz @ to_cell, cell.scaled_positions)[0]
    with located(born.path):
        split = _split(born, dielectric, abs(np.linalg.det(structure.cell)), length)
        return Dipoles(structure.cell, structure.positions, charges[sites], dielectric, split)


def _split(born: BornFile, dielectric: Array, volume: float, length: float) -> float:
    """phonopy's Λ in 1/Å: the Gaussian falls to 1e-10 on a sphere that holds 300 vectors G."""
    if born.split:
        return 2 * np.pi * born.split / length
    cutoff = born.cutoff / length if born.cutoff else (3 * 300 / (4 * np.pi * volume)) ** (1 / 3)
    return float(2 * np.pi * cutoff * np.sqrt(abs(np.trace(dielectric)) / 3 / (4 * np.log(1e10))))


def _on_all_atoms(born: BornFile, cells: list[Any], tolerance: float) -> tuple[Any, Array]:
    """The cell that the file fits, and the charge of each of its atoms."""
    from phonopy.structure.symmetry import Symmetry

    counts = set()
    for cell in cells:
        if len(born.charges) == len(cell):
            return cell, born.charges
        symmetry = Symmetry(cell, symprec=tolerance)
        independent = list(symmetry.get_independent_atoms())
        counts |= {len(cell), len(independent)}
        if len(born.charges) == len(independent):
            # Each of these takes an atom to the listed one, so its inverse brings the tensor back.
            rotations = symmetry.symmetry_operations["rotations"][symmetry.get_map_operations()]
            turns = cell.cell.T @ rotations @ np.linalg.inv(cell.cell.T)
            tensors = born.charges[[independent.index(atom) for atom in symmetry.get_map_atoms()]]
            return cell, np.linalg.inv(turns) @ tensors @ turns
    raise InputError(
        f"{born.path}: it has {len(born.charges)} Born charges, but this crystal needs "
        f"{' or '.join(map(str, sorted(counts)))}. Give those of this cell as `born`, or set `dipoles = false`."
    )
