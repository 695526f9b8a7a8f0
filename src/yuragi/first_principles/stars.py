"""The symmetry of a collinear magnet, and the stars of k that it gives."""

from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.models.mesh import Mesh
from yuragi.models.structure import Structure
from yuragi.models.supercell import site_images


def spin_parities(structure: Structure, spins: Array | None) -> Array:
    """For each operation of the space group, 1 if it keeps the pattern, −1 if it reverses it, and else 0."""
    signs = np.zeros(len(structure.labels)) if spins is None else np.sign(spins)
    moved = signs[site_images(structure)]
    return np.where((moved == signs).all(axis=1), 1, -1 * (moved == -signs).all(axis=1))


class Stars(NamedTuple):
    """Point n of the mesh is `irreducible[source[n]] @ turns[operation[n]]`, up to a reciprocal vector."""

    irreducible: Array
    source: Array
    operation: Array

    @classmethod
    def of(cls, mesh: Mesh, turns: Array) -> "Stars":
        """`turns`, (n, 3, 3), are a group that acts on reduced k from the right. It need not keep the mesh."""
        source, operation = np.full(mesh.size, mesh.size), np.zeros(mesh.size, int)
        for number, turn in enumerate(turns):
            steps = mesh.points @ np.linalg.inv(turn) * mesh.shape
            before = mesh.index(np.rint(steps).astype(int))
            earlier = (before < source) & (np.abs(steps - np.rint(steps)) < 1e-6).all(axis=1)
            source[earlier], operation[earlier] = before[earlier], number
        first, source = np.unique(source, return_inverse=True)
        return cls(mesh.points[first], source, operation)
