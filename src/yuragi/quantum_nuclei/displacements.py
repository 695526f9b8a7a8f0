"""The displacements that symmetry leaves to be computed. Vectors run over the atoms and their three directions."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import spglib
from scipy.linalg import null_space

from yuragi._types import Array
from yuragi.models.mesh import Mesh
from yuragi.models.structure import from_spglib
from yuragi.models.supercell import match_sites
from yuragi.quantum_nuclei.system import System

# Å. A job's crystal is idealised already. What symmetry is only rough must not be used, since differences magnify it.
_EXACT = 1e-5
_STRAIGHT = 0.02  # bohr; a molecule whose atoms lie so near a line, in rms, is linear
_RIGID = 1e-3  # a trial displacement with less internal motion than this is a rigid one
# The share of a trial that must be new, in turn. The most independent ones come first, which keeps the noise low.
_NOVELTIES = 0.4, 0.1, 1e-3


class Patterns(NamedTuple):
    """Unit displacements u of all atoms."""

    moves: Array  # (move, 3n)
    is_even: Array  # (move,): symmetry takes u to −u, so that one solution serves for both
    projectors: Array  # (move, 9n²): the mean of u uᵀ over the group, whose product with Φ is the curvature along u

    @property
    def solutions(self) -> int:
        return int(2 * len(self.moves) - self.is_even.sum())


def operations(system: System) -> Array:
    """Those that keep the nuclei and the mesh, as matrices on displacements, (operation, 3n, 3n)."""
    cell, positions = system.structure.cell, system.structure.positions
    kinds = list(zip(system.structure.species, system.nuclei, strict=True))  # isotopes count as different
    group = from_spglib(spglib.get_symmetry, (cell, positions, [kinds.index(kind) for kind in kinds]), symprec=_EXACT)
    counts = np.array(Mesh(system.mesh or (1,)).shape)
    matrices = []
    for rotation, translation in zip(group["rotations"], group["translations"], strict=True):
        keeps_mesh = not (rotation * counts % counts[:, None]).any()
        if keeps_mesh:
            images = match_sites(cell, positions @ rotation.T + translation, positions)[0]
            permutation = np.eye(len(images))[images].T
            matrices.append(np.kron(permutation, cell.T @ rotation @ np.linalg.inv(cell.T)))
    return np.array(matrices)


def internal(system: System) -> Array:
    """The projector that removes rigid shifts, and a molecule's turns, (3n, 3n)."""
    rigid = [np.tile(axis, len(system.xyz)) for axis in np.eye(3)]
    if system.mesh is None:
        centred = system.xyz - system.xyz.mean(axis=0)
        principal_axes = np.linalg.eigh(centred.T @ centred)[1].T
        turns = [np.cross(axis, centred).ravel() for axis in principal_axes]
        # About the line of a molecule typed with few decimals, a turn is one of its two bends.
        rigid += [turn for turn in turns if np.linalg.norm(turn) > _STRAIGHT * len(centred) ** 0.5]
    rest = null_space(np.array(rigid), 1e-4)
    return rest @ rest.T


def symmetric_directions(system: System) -> Array:
    """The internal motions that keep the symmetry, as orthonormal rows, (direction, 3n)."""
    # The mean over a group is a projector, so each eigenvalue is 0 or 1.
    shares, vectors = np.linalg.eigh(internal(system) @ operations(system).mean(axis=0))
    return vectors[:, shares > 0.5].T


def patterns(system: System) -> Patterns:
    """The fewest displacements whose curvatures fix all force constants."""
    group = operations(system)
    size = system.xyz.size
    trials = _trials(group, internal(system))
    moves, is_even, projectors = [], [], []
    spanned = np.empty((0, size**2))  # an orthonormal basis of the projectors so far
    for novelty in _NOVELTIES:
        for trial in trials:
            images = group @ trial
            projector = (images.T @ images).ravel() / len(group)
            new_part = projector - spanned.T @ (spanned @ projector)
            if np.linalg.norm(new_part) > novelty * np.linalg.norm(projector):
                spanned = np.vstack([spanned, new_part / np.linalg.norm(new_part)])
                moves.append(trial)
                is_even.append(np.abs(images + trial).max(axis=1).min() < 1e-6)
                projectors.append(projector)
    return Patterns(np.reshape(moves, (-1, size)), np.array(is_even, bool), np.reshape(projectors, (-1, size**2)))


def _trials(group: Array, internal_motions: Array) -> list[Array]:
    """Unit moves of one coordinate, and of two together, without their rigid part."""
    size = len(internal_motions)
    are_equivalent = np.abs(group).sum(axis=0).reshape(size // 3, 3, -1, 3).sum(axis=(1, 3)) > 0  # (atom, atom)
    # Every bond is the image of one that starts on the first atom of an orbit.
    is_first = (are_equivalent.argmax(axis=1) == np.arange(size // 3)).repeat(3)  # (3n,)
    trials = list(internal_motions[is_first])
    for i, j in combinations(range(size), 2):
        if is_first[i] or is_first[j]:
            trials.append(internal_motions[i] + internal_motions[j])
    return [trial / np.linalg.norm(trial) for trial in trials if np.linalg.norm(trial) > _RIGID]
