"""The displacements that symmetry leaves to be computed. Vectors run over the atoms and their three directions."""

import warnings
from itertools import combinations
from typing import Any

import numpy as np
import spglib
from scipy.linalg import null_space

from yuragi._types import Array
from yuragi.models.mesh import Mesh
from yuragi.models.supercell import match_sites
from yuragi.quantum_nuclei.system import System

# Å. A job's crystal is idealised already. What symmetry is only rough must not be used, since differences magnify it.
_EXACT = 1e-5
_STRAIGHT = 0.02  # bohr; a molecule whose atoms lie so near a line, in rms, is linear


def operations(system: System) -> Array:
    """Those that keep the nuclei and the mesh, as matrices on displacements, (operation, 3n, 3n)."""
    structure, kinds = system.structure, list(zip(system.structure.species, system.nuclei, strict=True))
    cell: Any = structure.cell, structure.positions, [kinds.index(own) for own in kinds]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        group: Any = spglib.get_symmetry(cell, symprec=_EXACT)
    counts, matrices = np.array(Mesh(system.mesh or (1,)).shape), []
    for W, w in zip(group["rotations"], group["translations"], strict=True):
        if not (W * counts % counts[:, None]).any():
            sites = match_sites(structure.cell, structure.positions @ W.T + w, structure.positions)[0]
            matrices.append(
                np.kron(np.eye(len(sites))[sites].T, structure.cell.T @ W @ np.linalg.inv(structure.cell.T))
            )
    return np.array(matrices)


def internal(system: System) -> Array:
    """The projector that removes rigid shifts, and a molecule's turns."""
    rigid = [np.tile(axis, len(system.xyz)) for axis in np.eye(3)]
    if system.mesh is None:
        centred = system.xyz - system.xyz.mean(axis=0)
        turns = [np.cross(axis, centred).ravel() for axis in np.linalg.eigh(centred.T @ centred)[1].T]
        # About the line of a molecule typed with few decimals, a turn is one of its two bends.
        rigid += [turn for turn in turns if np.linalg.norm(turn) > _STRAIGHT * len(centred) ** 0.5]
    rest = null_space(np.array(rigid), 1e-4)
    return rest @ rest.T


def symmetric_directions(system: System) -> Array:
    """The internal motions that keep the symmetry, as orthonormal rows."""
    shares, vectors = np.linalg.eigh(internal(system) @ operations(system).mean(axis=0))
    return vectors[:, shares > 0.5].T


def patterns(system: System) -> tuple[Array, Array, Array]:
    """The fewest unit displacements u whose curvatures fix all force constants.

    Also whether symmetry takes each to −u, and the mean of u uᵀ over the group, whose product with Φ is the curvature.
    """
    group, axes = operations(system), internal(system)
    # Every bond is the image of one that starts on the first atom of an orbit.
    firsts = np.abs(group).sum(axis=0).reshape(len(axes) // 3, 3, -1, 3).sum(axis=(1, 3)).astype(bool).argmax(axis=1)
    starts = firsts.repeat(3) == np.arange(len(axes)) // 3
    trials = [
        *axes[starts],
        *(axes[i] + axes[j] for i, j in combinations(range(len(axes)), 2) if starts[i] or starts[j]),
    ]
    trials = [own / np.linalg.norm(own) for own in trials if np.linalg.norm(own) > 1e-3]
    chosen, even, means, spanned = [], [], [], np.empty((0, axes.size))
    for least in 0.4, 0.1, 1e-3:  # the most independent first, which keeps the noise low
        for u in trials:
            images = group @ u
            mean = (images.T @ images).ravel() / len(group)
            new = mean - spanned.T @ (spanned @ mean)
            if np.linalg.norm(new) > least * np.linalg.norm(mean):
                spanned = np.vstack([spanned, new / np.linalg.norm(new)])
                chosen.append(u)
                even.append(np.abs(images + u).max(axis=1).min() < 1e-6)
                means.append(mean)
    return np.array(chosen).reshape(-1, len(axes)), np.array(even, bool), np.array(means).reshape(-1, axes.size)
