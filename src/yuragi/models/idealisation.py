"""Giving a typed or relaxed structure the exact symmetry that it nearly has."""

import warnings
from dataclasses import replace

import numpy as np
import spglib

from yuragi.errors import note
from yuragi.models.structure import Structure
from yuragi.models.supercell import match_sites

DEFAULT_TOLERANCE = 0.01  # Å
WIDEST_TOLERANCE = 0.5  # Å


def idealised(structure: Structure, idealise: bool | float | None = True, name: str = "structure") -> Structure:
    """The structure with the exact symmetry that it has within a tolerance. Its sites keep their order and labels.

    idealise: the tolerance in Å; True or None for the default; False to leave the structure as it is.
    name: the job's table that holds the key `idealise`, for the note and the warnings.
    """
    if idealise is False or structure.is_placeholder:
        return structure
    tolerance = DEFAULT_TOLERANCE if idealise in (True, None) else idealise
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        found = spglib.get_symmetry_dataset(structure.spglib_cell, symprec=2 * tolerance)  # type: ignore[arg-type,operator]
    if found is None:
        return structure
    rotations, cell = found.rotations, structure.cell
    metric = cell @ cell.T
    ideal = np.linalg.cholesky((rotations.swapaxes(1, 2) @ metric @ rotations).mean(axis=0))
    ideal = ideal @ np.linalg.solve(np.linalg.cholesky(metric), cell)
    atoms = np.flatnonzero(structure.kinds > 0) if structure.kinds.any() else np.arange(len(structure.labels))
    positions, total = structure.positions.copy(), np.zeros((len(atoms), 3))
    for rotation, translation in zip(rotations, found.translations, strict=True):
        images = positions[atoms] @ rotation.T + translation
        sites, shifts, _ = match_sites(cell, images, positions[atoms])
        total[sites] += images - shifts
    positions[atoms] = total / len(rotations)
    note(name, f"It was idealised to {found.international}.")
    return replace(structure, cell=ideal, positions=positions)
