"""The films, wires and clusters that a simulation's open boundaries cut from a crystal.

A direction is *open* if the simulated sample has surfaces across it, and *finite* if our model has them too. The
model's cell must span the sample in each finite direction, so a thick open direction is read as infinite.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import note, warn
from yuragi.models.bonds import Bonds
from yuragi.models.structure import Structure
from yuragi.models.supercell import Supercell

MOST_SITES = 128  # of a cell that spans the open directions; a thicker sample is read as bulk
MOST_CELLS = 1e9  # along one side of a sample; no simulation is longer, and the count is still an exact integer
_THIN = 0.25  # of the sample's longest side; a side this short is taken for the thickness of a film or wire


class Sample(NamedTuple):
    """A cell that spans some directions of a sample, and where each of its parts comes from in the crystal's cell."""

    structure: Structure
    bonds: Bonds  # between its sites
    parent_sites: Array  # (n_sites,), the crystal's site of which each is a copy
    parent_bonds: Array  # (n_bonds,), likewise


def finite_directions(counts: Array, is_open: Array, sites: int) -> Array:
    """Whether each direction ends in surfaces in our model, (3,): the open ones, or else the thin ones among them.

    counts: the sample's size in cells, (3,).
    is_open: whether each direction has surfaces in the simulation, (3,).
    sites: their number in one cell.
    """
    is_thin = counts <= _THIN * counts.max()
    for is_finite in (is_open, is_open & is_thin):
        if sites * np.prod(counts[is_finite], dtype=float) <= MOST_SITES:
            return is_finite
    return is_open & (counts == 1)  # a side of one cell adds no sites


def report_boundaries(where: str, counts: Array, is_open: Array, is_finite: Array, bulk_from: float) -> None:
    """Say which surfaces the model has, and which it lacks.

    where: the file or line that sets the boundaries.
    counts: the sample's size in cells, (3,).
    is_open, is_finite: whether each direction has surfaces in the simulation and in the model, (3,).
    bulk_from: the thickness in cells from which lost surfaces draw a note in place of a warning.
    """

    def sides(is_chosen: Array) -> str:
        return " and ".join(f"{counts[axis]:g} along {'abc'[axis]}" for axis in np.flatnonzero(is_chosen))

    if is_finite.any():
        note("boundaries", f"The model ends where the sample does. Its thickness in cells is {sides(is_finite)}.")
    is_extended = is_open & ~is_finite
    if not is_extended.any():
        return
    message = (
        f"The sample of {where} has open boundaries, and its thickness in cells is {sides(is_extended)}. It was "
        "read as infinite there, so the results lack the effects of those surfaces."
    )
    if counts[is_extended].min() < bulk_from:
        warn(message)
    else:
        note("boundaries", message)


def cut_sample(structure: Structure, bonds: Bonds, counts: Sequence[int] | Array, is_finite: Array) -> Sample:
    """The cell repeated `counts` times, without the bonds that leave it along the finite directions.

    structure, bonds: the crystal's cell, and the bonds between its sites.
    counts: the copies along each direction, (3,).
    is_finite: whether each direction ends in surfaces, (3,).
    """
    supercell = Supercell(np.array(counts))
    n_copies = supercell.size
    n_sites = len(structure.labels)
    n_bonds = len(bonds.ends)
    parent_sites = np.tile(np.arange(n_sites), n_copies)
    parent_bonds = np.tile(np.arange(n_bonds), n_copies)

    # Each bond starts once from every copy, and ends in some copy of the same supercell or of another.
    start_copies = np.arange(n_copies).repeat(n_bonds)
    end_cells = (supercell.cells[:, None] + bonds.cells).reshape(-1, 3)  # (n_copies × n_bonds, 3)
    end_copies, end_supercells = supercell.locate(end_cells)
    ends = bonds.ends[parent_bonds] + n_sites * np.column_stack([start_copies, end_copies])
    stays_inside = ~end_supercells[:, is_finite].any(axis=1)
    sample_bonds = Bonds(ends, end_supercells).take(stays_inside)

    if n_copies > 1:
        # A vacuum as thick as the sample keeps its images from passing as neighbours, in symmetry or dipolar sums.
        stretch = np.where(is_finite & (np.array(counts) > 1), 2, 1)  # (3,)
        stack = supercell.repeat(structure)
        structure = replace(stack, cell=stack.cell * stretch[:, None], positions=stack.positions / stretch)
    return Sample(structure, sample_bonds, parent_sites, parent_bonds[stays_inside])
