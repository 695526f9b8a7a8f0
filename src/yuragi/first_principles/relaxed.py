"""What a relaxation ends with, and how the crystal gets back what an engine's output lacks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import note
from yuragi.first_principles.engine import Run
from yuragi.first_principles.stars import spin_parities
from yuragi.models.idealisation import DEFAULT_TOLERANCE
from yuragi.models.structure import Structure
from yuragi.models.supercell import site_images

PURPOSE = "relaxations"  # for which Elk is refused


class Relaxed(NamedTuple):
    """The runs of a relaxation. The last has forces and stress; the others are its steps, or the points of its scan."""

    runs: list[Run]

    @property
    def last(self) -> Run:
        return self.runs[-1]


def with_symmetry_of(
    given: Structure, reached: Structure, spins: Array | None, loads: Sequence[Sequence[float]] = ()
) -> Structure:
    """`reached`, with the names of `given`, and averaged over the symmetry that a relaxation of `given` must keep.

    An engine leaves out operations that miss its grid, so its atoms drift by the noise of the forces.

    spins: (site,). An operation is kept only if it keeps their pattern, or reverses it as a whole.
    loads: whatever else tells x, y and z apart, each as three numbers: pressures, strains, or 1 for a held axis.
    """
    group = given.space_group
    is_kept = spin_parities(given, spins) != 0
    for load in loads:
        tensor = np.diag(load) / (np.abs(load).max() or 1)
        turned = group.cartesian @ tensor @ group.cartesian.swapaxes(1, 2)
        is_kept &= np.abs(turned - tensor).max(axis=(1, 2)) < 1e-6

    # The deformation F, with cell' = cell F, becomes the mean of R F Rᵀ.
    turns = group.cartesian[is_kept]
    deformation = np.linalg.solve(given.cell, reached.cell)
    cell = given.cell @ (turns @ deformation @ turns.swapaxes(1, 2)).mean(axis=0)

    # Each operation carries the move u of a site to the site's image, as W u.
    moves = reached.positions - given.positions  # (site, 3), fractional
    mean_moves = np.zeros_like(moves)
    for rotation, images in zip(group.rotations[is_kept], site_images(given)[is_kept], strict=True):
        mean_moves[images] += moves @ rotation.T / len(turns)

    corrections = np.vstack([(mean_moves - moves) @ cell, cell - reached.cell])  # of each site and lattice vector, Å
    largest = np.linalg.norm(corrections, axis=1).max()
    if largest > DEFAULT_TOLERANCE:  # no noise is that large
        note("structure at rest", f"It lies {largest:.2g} Å from the symmetry that it started with, and is left so.")
        return replace(given, cell=reached.cell, positions=reached.positions)
    # Rounding gives back the exact zeros.
    return replace(given, cell=cell.round(12) + 0, positions=given.positions + mean_moves.round(12))
