"""Larger and smaller cells of one lattice."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.models.mesh import Mesh
from yuragi.models.structure import Structure, numbered, reduced_basis
from yuragi.numerics.limits import Cost

MOST_CELLS = 100_000
_MOST_PAIRS = 10**5  # of sites that are all compared; beyond it, each is compared with a few that lie near
_NEAR_TARGETS = 16
_WHOLE = 0.1  # a matrix that was worked out from two rounded cells misses whole numbers by less


@dataclass(frozen=True, eq=False)
class Supercell:
    """Its sites go cell by cell, and the cells in lexicographic order of their lattice vectors, as in ASE's repeat.

    matrix: its vectors as rows, (3, 3), in lattice vectors. Three numbers stand for a diagonal.
    """

    matrix: Array

    def __post_init__(self) -> None:
        given = np.asarray(self.matrix)
        if given.dtype.kind not in "iuf" or not np.allclose(given, np.rint(given), rtol=0, atol=_WHOLE):
            raise InputError("a supercell is three counts or three rows, all of whole numbers, like [2, 2, 1].")
        matrix = np.rint(np.diag(given) if given.ndim == 1 else given).astype(np.int64)
        vars(self).update(matrix=matrix)
        if matrix.shape != (3, 3) or not 0 < self.size <= MOST_CELLS:
            raise InputError(f"a supercell is three independent lattice vectors, holding at most {MOST_CELLS} cells.")

    @classmethod
    def all_of_size(cls, size: int) -> Iterator["Supercell"]:
        """Every distinct one, in Hermite normal form."""
        return map(cls, hermite_forms(size))

    @classmethod
    def of_translations(cls, translations: Array) -> "Supercell":
        """The given cell as a supercell of the lattice that these fractional translations, a group, add to it."""
        count = len(translations)
        rows = np.vstack([count * np.eye(3), np.rint(count * translations)]).astype(np.int64)
        for i in range(3):  # Euclid's algorithm leaves three rows that span the same lattice
            while True:
                sizes = np.where(rows[i:, i], np.abs(rows[i:, i]), np.iinfo(np.int64).max)  # zeros go last
                rows[i:] = rows[i:][np.argsort(sizes, kind="stable")]
                if not rows[i + 1 :, i].any():
                    break
                rows[i + 1 :] -= np.outer(rows[i + 1 :, i] // rows[i, i], rows[i])
        return cls(count * np.linalg.inv(rows[:3]))

    @cached_property
    def size(self) -> int:
        """The number of cells."""
        return abs(round(np.linalg.det(self.matrix)))

    @cached_property
    def cells(self) -> Array:
        """The lattice vectors inside, (size, 3)."""
        mesh = Mesh.of_supercell(self.matrix)
        cells = mesh.steps @ (mesh.supercell // np.array(mesh.shape)[:, None])
        return np.unique(cells - self._outer(cells) @ self.matrix, axis=0)

    def _outer(self, cells: Array) -> Array:
        """The supercell in which each lattice vector lies, (..., 3). Whole numbers keep its faces exact."""
        scaled_inverse = np.rint(self.size * np.linalg.inv(self.matrix)).astype(np.int64)
        return cells @ scaled_inverse // self.size

    def locate(self, cells: Array) -> tuple[Array, Array]:
        """For any lattice vectors, their place in `self.cells` and the supercell they lie in."""
        outer = self._outer(cells)
        # Read as the digits of one number, the vectors of `self.cells` ascend.
        base = 2 * np.abs(self.cells).max() + 1
        digits = np.array([base**2, base, 1])
        return np.searchsorted(self.cells @ digits, (cells - outer @ self.matrix) @ digits), outer

    def compact(self, cell: Array) -> "Supercell":
        """The same one by its shortest vectors, right-handed."""
        matrix = reduced_basis(self.matrix @ cell) @ self.matrix
        return Supercell(matrix * np.sign(np.linalg.det(matrix)))

    def repeat(self, structure: Structure) -> Structure:
        """The structure that fills it, with its labels numbered."""
        positions = (self.cells[:, None] + structure.positions) @ np.linalg.inv(self.matrix)
        labels = numbered(structure.labels * self.size)
        count = len(structure.labels)
        aliases = {
            name: tuple(label for site in structure.sites_named(name) for label in labels[site::count])
            for name in structure.aliases
        }
        cell = self.matrix @ structure.cell
        elements = structure.elements * self.size
        return Structure(cell, positions, labels, elements, aliases=aliases, is_settled=structure.is_settled)


SupercellLike = Supercell | Array | Sequence[int] | Sequence[Sequence[int]]  # or its three counts, or its matrix


def as_supercell(given: SupercellLike) -> Supercell:
    return given if isinstance(given, Supercell) else Supercell(np.asarray(given))


def hermite_forms(size: int) -> Array:
    """The matrix of every distinct supercell of this many cells, in Hermite normal form, (n, 3, 3)."""
    forms = []
    for first, second in product(range(1, size + 1), repeat=2):
        if size % (first * second) == 0:
            diagonal = np.diag([first, second, size // (first * second)])
            # Each entry below the diagonal takes every value under that of its column's diagonal.
            below = np.indices((first, first, second)).reshape(3, -1).T
            matrices = np.tile(diagonal, (len(below), 1, 1))
            matrices[:, [1, 2, 2], [0, 0, 1]] = below
            forms.append(matrices)
    return np.concatenate(forms)


def match_sites(cell: Array, positions: Array, targets: Array) -> tuple[Array, Array, Array]:
    """For each fractional position the nearest target, the cell that it is found in, and how far off it is, in Å."""
    if len(targets) > _NEAR_TARGETS and len(positions) * len(targets) > _MOST_PAIRS:
        tried = _near_targets(cell, positions, targets)
    else:
        tried = np.broadcast_to(np.arange(len(targets)), (len(positions), len(targets)))
    apart = positions[:, None] - targets[tried]  # (position, tried, 3)
    distances = np.linalg.norm((apart - np.rint(apart)) @ cell, axis=2)
    nearest = tried[np.arange(len(positions)), distances.argmin(axis=1)]
    return nearest, np.rint(positions - targets[nearest]).astype(np.int64), distances.min(axis=1)


def _near_targets(cell: Array, positions: Array, targets: Array) -> Array:
    """The nearest few, (position, _NEAR_TARGETS), as if the cell had right angles."""
    from scipy.spatial import KDTree

    lengths = np.linalg.norm(cell, axis=1)
    tree = KDTree(targets % 1 * lengths % lengths, boxsize=lengths)
    return tree.query(positions * lengths, k=_NEAR_TARGETS)[1]


def site_images(structure: Structure) -> Array:
    """Where each operation of the space group takes each site, (operation, site)."""
    group = structure.space_group
    places = structure.positions
    pairs = len(group.rotations) * len(places)
    what = f"structure: applying {len(group.rotations)} symmetry operations to {len(places)} sites"
    Cost(what, "Use a smaller cell.", memory=60 * pairs, seconds=2e-5 * pairs).require()
    moved = places @ group.rotations.swapaxes(1, 2) + group.translations[:, None]  # (operation, site, 3)
    return np.array([match_sites(structure.cell, images, places)[0] for images in moved])
