"""The symmetry of a collinear magnet, and the stars of k that it gives."""

from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.models.mesh import Mesh
from yuragi.models.structure import Structure
from yuragi.models.supercell import site_images

_ON_MESH = 1e-6  # of a step


def spin_parities(structure: Structure, spins: Array | None) -> Array:
    """For each operation of the space group, 1 if it keeps the pattern, −1 if it reverses it, and else 0.

    spins: a number for each site, of which only the sign counts; None if there is no magnetism.
    """
    signs = np.zeros(len(structure.labels)) if spins is None else np.sign(spins)
    moved = signs[site_images(structure)]  # (operation, site)
    keeps = (moved == signs).all(axis=1)
    reverses = (moved == -signs).all(axis=1)
    return np.select([keeps, reverses], [1, -1], 0)


class Stars(NamedTuple):
    """Point n of the mesh is `irreducible[source[n]] @ turns[operation[n]]`, up to a reciprocal vector."""

    irreducible: Array  # (star, 3), reduced: the first point of each star
    source: Array  # (N,), the star of each point
    operation: Array  # (N,)

    @classmethod
    def of(cls, mesh: Mesh, turns: Array) -> "Stars":
        """`turns`, (n, 3, 3), are a group that acts on reduced k from the right. It need not keep the mesh."""
        earliest = np.full(mesh.size, mesh.size)  # the first point so far that some turn takes to this one
        operation = np.zeros(mesh.size, int)
        for number, turn in enumerate(turns):
            steps = mesh.points @ np.linalg.inv(turn) * mesh.shape  # of the k that this turn takes to each point
            is_on_mesh = (np.abs(steps - np.rint(steps)) < _ON_MESH).all(axis=1)
            origins = mesh.index(np.rint(steps).astype(int))
            is_earlier = is_on_mesh & (origins < earliest)
            earliest[is_earlier] = origins[is_earlier]
            operation[is_earlier] = number
        firsts, source = np.unique(earliest, return_inverse=True)
        return cls(mesh.points[firsts], source, operation)
