"""Born charges from phonopy's YAML file or its BORN file, as the dipole forces that phonopy makes of them.

14.4                        e²/4πε₀, perhaps with a cutoff and Λ; or any remark
2.5 0 0  0 2.5 0  0 0 2.5   the dielectric tensor
1.1 0 0  0 1.1 0  0 0 1.1   a charge for each atom, or for each that symmetry does not relate to an earlier one
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, warn
from yuragi.formats.phonopy_setup import ROUNDING, Atoms
from yuragi.formats.text import Lines, number
from yuragi.models.dipoles import Dipoles
from yuragi.models.structure import Structure
from yuragi.models.supercell import match_sites

_NO_CHARGE = 1e-6  # e; charges below this are zeros that were written out
_ASYMMETRIC = 0.1  # e; phonopy doubts charges from here on too

# phonopy's default for Ewald's Λ: the Gaussian falls by this factor on a sphere that holds so many vectors G.
_FALL_OF_GAUSSIAN = 1e10
_VECTORS_IN_SPHERE = 300


class BornFile(NamedTuple):
    """Born charges as a file lists them."""

    path: Path
    dielectric: Array  # (3, 3)
    charges: Array  # (listed atom, 3, 3), e
    factor: float | None = None  # e²/4πε₀ in the calculator's units
    cutoff: float | None = None  # of G, without 2π, in the calculator's units
    split: float | None = None  # Ewald's Λ, likewise


def parse_born(path: Path) -> BornFile:
    """The content of BORN. Its first line is a remark, or up to three numbers: the factor, the cutoff and Λ."""
    lines = Lines(path)
    words = lines.words("the first line")
    if len(words) == 9 and None not in map(_number_or_none, words):
        raise InputError(f"{path}:1: the first line is missing. Put the word `default` before the dielectric tensor.")
    settings = [] if _number_or_none(words[0]) is None else [_number_or_none(word) for word in words[:3]]
    n_tensors = max(lines.remaining, 2)  # a file without a charge is truncated
    tensors = lines.table(n_tensors, 9, "the dielectric tensor and the Born charges").reshape(-1, 3, 3)
    return BornFile(path, tensors[0], tensors[1:], *settings)


def _number_or_none(word: str) -> float | None:
    try:
        return number(word, "")
    except InputError:
        return None


def dipoles_of(
    born: BornFile, cells: list[Atoms], structure: Structure, length: float, tolerance: float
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
    mean_charge = listed.mean(axis=0)  # (3, 3), which phonopy has taken off
    change = np.abs(charges - (listed - mean_charge)).max()
    if change > _ASYMMETRIC:
        warn(
            f"The Born charges of {born.path.name} break the crystal's symmetry by {change:.2g} e, and were averaged. "
            "Check that they are for these atoms and axes."
        )
    if np.abs(charges).max() < _NO_CHARGE:
        return None
    charges += mean_charge  # what they lack of being neutral is for the caller to judge

    to_cell = np.linalg.inv(cell.cell)
    sites = match_sites(cell.cell, structure.xyz @ to_cell, cell.scaled_positions)[0]
    with located(born.path):
        split = _split(born, dielectric, abs(np.linalg.det(structure.cell)), length)
        return Dipoles(structure.cell, structure.positions, charges[sites], dielectric, split)


def _split(born: BornFile, dielectric: Array, volume: float, length: float) -> float:
    """phonopy's Λ in 1/Å, for a cell of this volume in Å³. `length` is the calculator's unit, in Å."""
    if born.split:
        return 2 * np.pi * born.split / length
    default_cutoff = (3 * _VECTORS_IN_SPHERE / (4 * np.pi * volume)) ** (1 / 3)
    cutoff = born.cutoff / length if born.cutoff else default_cutoff  # 1/Å, without 2π
    mean_dielectric = abs(np.trace(dielectric)) / 3
    return float(2 * np.pi * cutoff * np.sqrt(mean_dielectric / (4 * np.log(_FALL_OF_GAUSSIAN))))


def _on_all_atoms(born: BornFile, cells: list[Atoms], tolerance: float) -> tuple[Atoms, Array]:
    """The cell that the file fits, and the charge of each of its atoms, (atom, 3, 3)."""
    from phonopy.structure.symmetry import Symmetry

    fitting_counts = set()
    for cell in cells:
        if len(born.charges) == len(cell):
            return cell, born.charges
        symmetry = Symmetry(cell, symprec=tolerance)
        independent = list(symmetry.get_independent_atoms())
        fitting_counts |= {len(cell), len(independent)}
        if len(born.charges) == len(independent):
            # Each of these takes an atom to the listed one, so its inverse brings the tensor back.
            rotations = symmetry.symmetry_operations["rotations"][symmetry.get_map_operations()]
            turns = cell.cell.T @ rotations @ np.linalg.inv(cell.cell.T)  # (atom, 3, 3), Cartesian
            tensors = born.charges[[independent.index(atom) for atom in symmetry.get_map_atoms()]]
            return cell, np.linalg.inv(turns) @ tensors @ turns
    raise InputError(
        f"{born.path}: it has {len(born.charges)} Born charges, but this crystal needs "
        f"{' or '.join(map(str, sorted(fitting_counts)))}. Give those of this cell as `born`, or set `dipoles = false`."
    )
