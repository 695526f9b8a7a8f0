"""The films, wires and clusters that a simulation's open boundaries cut from a crystal."""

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
_THIN = 0.25  # of the sample's longest side


class Sample(NamedTuple):
    """A cell that spans some directions of a sample, and where each of its parts comes from in the crystal's cell."""

    structure: Structure
    bonds: Bonds  # between its sites
    parent_sites: Array  # (n_sites,)
    parent_bonds: Array  # (n_bonds,)


def finite_directions(counts: Array, is_open: Array, sites: int) -> Array:
    """Which of the three directions end in surfaces in our model: the open ones, or else the thin ones among them.

    counts: the sample's size in cells, (3,).
    is_open: whether each direction has surfaces in the simulation, (3,).
    sites: their number in one cell.
    """
    for chosen in is_open, is_open & (counts <= _THIN * counts.max()):
        if sites * np.prod(counts[chosen], dtype=float) <= MOST_SITES:
            return chosen
    return is_open & (counts == 1)


def report_boundaries(where: str, counts: Array, is_open: Array, is_finite: Array, bulk_from: float) -> None:
    """Say which surfaces the model has, and which it lacks. Those `bulk_from` cells apart or more draw no warning."""

    def sides(chosen: Array) -> str:
        return " and ".join(f"{counts[axis]:g} along {'abc'[axis]}" for axis in np.flatnonzero(chosen))

    if is_finite.any():
        note("boundaries", f"The model ends where the sample does. Its thickness in cells is {sides(is_finite)}.")
    if (is_extended := is_open & ~is_finite).any():
        text = (
            f"The sample of {where} has open boundaries, and its thickness in cells is {sides(is_extended)}. It was "
            "read as infinite there, so the results lack the effects of those surfaces."
        )
        if counts[is_extended].min() < bulk_from:
            warn(text)
        else:
            note("boundaries", text)


def cut_sample(structure: Structure, bonds: Bonds, counts: Sequence[int] | Array, is_finite: Array) -> Sample:
    """The cell repeated `counts` times, without the bonds that leave it along the finite directions."""
    supercell = Supercell(np.array(counts))
    sites, copies = len(structure.labels), supercell.size
    targets, cells = supercell.locate((supercell.cells[:, None] + bonds.cells).reshape(-1, 3))
    homes = np.column_stack([np.arange(copies).repeat(len(bonds.ends)), targets])
    repeated = Bonds(np.tile(bonds.ends, (copies, 1)) + sites * homes, cells)
    stays = ~cells[:, is_finite].any(axis=1)
    if copies > 1:
        # A vacuum as thick as the sample keeps its images from passing as neighbours, in symmetry or dipolar sums.
        stretch = np.where(is_finite & (np.array(counts) > 1), 2, 1)
        stack = supercell.repeat(structure)
        structure = replace(stack, cell=stack.cell * stretch[:, None], positions=stack.positions / stretch)
    parent_bonds = np.tile(np.arange(len(bonds.ends)), copies)
    return Sample(structure, repeated.take(stays), np.tile(np.arange(sites), copies), parent_bonds[stays])
