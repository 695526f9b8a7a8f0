"""The fewest collinear configurations, in the smallest cell, that fix a number of shells."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.magnetism.energy_mapping import Configuration, Shells
from yuragi.magnetism.parent import Placement, parent_crystal, place
from yuragi.models.structure import Structure
from yuragi.models.supercell import Supercell
from yuragi.numerics.least_squares import without

LARGEST = 36  # cells


class Proposal(NamedTuple):
    supercell: Supercell
    configurations: list[Configuration]  # one more than the unknowns; the first is ferromagnetic
    names: list[str]  # of the unknowns
    amplification: Array  # the error of each J, over that of an energy


def propose_configurations(structure: Structure, magnetic: Collection[str], shells: int) -> Proposal:
    """All share one supercell of `structure`, because energies from different cells and meshes subtract badly."""
    parent = parent_crystal(structure, magnetic)
    where = place(parent, structure)
    species = [name if name in magnetic else None for name in structure.species]
    crystal = Shells.of(parent, {int(site) for site, name in zip(where.sites, species, strict=True) if name}, shells)
    classes = crystal.unknowns([crystal.between(where, species)])
    for size in range(1, LARGEST + 1):
        if (count := size * sum(map(bool, species))) * (count - 1) // 2 < len(classes):
            continue
        enough = []
        for supercell in Supercell.all_of_size(size):
            large = Supercell(supercell.matrix @ where.supercell.matrix)
            cells = (supercell.cells @ where.supercell.matrix)[:, None] + where.supercell.cells[where.cells]
            placed = Placement(large, np.tile(where.sites, size), large.locate(cells.reshape(-1, 3))[0])
            if _has_rank(_pair_counts(crystal, placed, species * size, classes)):
                enough.append(supercell.compact(structure.cell))
        if enough:
            best = min(enough, key=lambda own: np.sum((own.matrix @ structure.cell) ** 2).round(6))
            repeated = best.repeat(structure)
            counts = _pair_counts(crystal, place(parent, repeated), species * size, classes)
            signs, design = _choose(counts)
            spins = np.zeros((len(signs), len(repeated.labels)), int)
            spins[:, [bool(name) for name in species * size]] = signs
            names = ["FM", *(f"C{i}" for i in range(1, len(spins)))]
            chosen = [Configuration(name, repeated, own) for name, own in zip(names, spins, strict=True)]
            noise = np.linalg.norm(np.linalg.pinv(without(design, np.ones((len(design), 1)))), axis=1)
            return Proposal(best, chosen, crystal.names(classes), noise)
    raise InputError(f"no supercell of up to {LARGEST} cells tells {shells} shells apart. Ask for fewer.")


def _pair_counts(crystal: Shells, where: Placement, species: list[str | None], classes: list) -> Array:
    """How many bonds of each class join two spins of the cell, (classes, spins, spins)."""
    found, numbers = crystal.between(where, species), np.cumsum([bool(name) for name in species]) - 1
    counts = np.zeros((len(classes), numbers[-1] + 1, numbers[-1] + 1))
    for own, key in zip(counts, classes, strict=True):
        np.add.at(own, tuple(numbers[found[key].ends].T), 1)
    return counts


def _has_rank(counts: Array) -> bool:
    """The products s_i s_j of different spins are independent, so this is the most that any set of signs can reach."""
    return np.linalg.matrix_rank(counts[:, *np.triu_indices(counts.shape[1], 1)]) == len(counts)


def _choose(counts: Array) -> tuple[Array, Array]:
    """Signs whose rows of ∂E/∂J span the largest volume, greedily; and those rows."""
    spins = counts.shape[1]
    if spins <= 13:
        signs = 1 - 2 * (np.arange(2 ** (spins - 1))[:, None] >> np.arange(spins)[::-1] & 1)
    else:
        rng = np.random.default_rng(0)
        # Uniform noise has almost no correlations; the signs of a mixed class's extreme eigenvectors have the most.
        mixed = np.linalg.eigh(np.tensordot(rng.normal(size=(300, len(counts))), counts, 1))[1][:, :, -1]
        signs = np.where(np.vstack([np.ones(spins), mixed, rng.normal(size=(1000, spins))]) < 0, -1, 1)
    design = -np.einsum("si,cij,sj->sc", signs, counts, signs, optimize=True) / 2
    rows = [0, *qr((design - design[0]).T, mode="r", pivoting=True)[1][: len(counts)]]
    return signs[rows], design[rows]
