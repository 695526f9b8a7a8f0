"""Γ-centred meshes of wave vectors, and the periodic lattices they stand for."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located
from yuragi.models.arguments import is_number
from yuragi.models.structure import NEIGHBOURS, Structure, reduced_basis

_EQUALLY_SHORT = 1e-4  # Å; images of a cell whose lengths differ by less share its term
_INSIDE = 5e-3  # Å; keeps a bond of exactly half a period out of the resolved reach
_NO_PERIOD = 1000  # stretches a period along which nothing is coupled, so that it is never the shortest


@dataclass(frozen=True, eq=False)
class Mesh:
    """The points k = Σ_i (m_i / n_i) g_i, for 0 ≤ m_i < n_i, in C order.

    The g_i span the reciprocal lattice. By default they are the cell's own reciprocal vectors; other choices make
    the mesh of any supercell a plain box, which is what an FFT needs.
    """

    shape: tuple[int, ...]  # the n_i; padded with ones to three
    axes: Array = field(default_factory=lambda: np.eye(3, dtype=int))  # the g_i as rows, in reduced coordinates

    def __post_init__(self) -> None:
        if not isinstance(self.shape, Sequence | np.ndarray) or isinstance(self.shape, str):
            raise InputError(f"a mesh is up to three positive whole numbers, like (32, 32), not {self.shape!r}.")
        if not 1 <= len(self.shape) <= 3 or not all(is_number(n) and n >= 1 and n == int(n) for n in self.shape):
            raise InputError(f"a mesh is up to three positive whole numbers, not {list(self.shape)}.")
        vars(self).update(shape=(*map(int, self.shape), 1, 1)[:3])

    @classmethod
    def of_supercell(cls, supercell: Array) -> "Mesh":
        """The mesh that is periodic in a supercell, whose vectors are the rows, in lattice vectors."""
        matrix = np.array(supercell, np.int64)
        columns = np.eye(3, dtype=np.int64)
        # Euclid's algorithm on rows and columns makes the matrix diagonal; the column steps give the new axes.
        for i in range(3):
            while matrix[i, i + 1 :].any() or matrix[i + 1 :, i].any():
                # The smallest entry that is left, zeros aside, becomes the pivot.
                sizes = np.where(matrix[i:, i:], np.abs(matrix[i:, i:]), np.iinfo(np.int64).max)
                row, column = (i + int(index) for index in np.unravel_index(sizes.argmin(), sizes.shape))
                matrix[[i, row]] = matrix[[row, i]]
                matrix[:, [i, column]] = matrix[:, [column, i]]
                columns[:, [i, column]] = columns[:, [column, i]]
                for j in range(i + 1, 3):
                    matrix[j] -= matrix[j, i] // matrix[i, i] * matrix[i]
                    multiple = matrix[i, j] // matrix[i, i]
                    matrix[:, j] -= multiple * matrix[:, i]
                    columns[:, j] -= multiple * columns[:, i]
        return cls(tuple(np.abs(np.diag(matrix))), columns.T)

    @classmethod
    def conventional(cls, structure: Structure, counts: tuple[int, ...]) -> "Mesh":
        """The mesh that is periodic in n1 × n2 × n3 conventional cells."""
        supercell = np.array(cls(counts).shape)[:, None] * structure.space_group.conventional
        if not np.allclose(supercell, np.rint(supercell), atol=1e-4):
            raise InputError(f"{list(counts)} conventional cells do not hold a whole number of the cells given.")
        return cls.of_supercell(np.rint(supercell))

    def __str__(self) -> str:
        is_plain = (self.axes == np.eye(3)).all()
        return " × ".join(map(str, self.shape)) if is_plain else f"{self.size} points"

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def steps(self) -> Array:
        """The m of every point, (N, 3)."""
        return np.indices(self.shape).reshape(3, -1).T

    @cached_property
    def points(self) -> Array:
        """Reduced wave vectors, (N, 3)."""
        return (self.steps / self.shape @ self.axes) % 1

    @cached_property
    def negatives(self) -> Array:
        """The index of −k for each k, and likewise of −r for each r."""
        return self.index(-self.steps)

    @property
    def supercell(self) -> Array:
        """The periods in real space as rows, in lattice vectors."""
        return np.array(self.shape)[:, None] * self._dual

    @property
    def _dual(self) -> Array:
        """The lattice vectors that are dual to the g_i, as rows."""
        return np.rint(np.linalg.inv(self.axes).T).astype(int)

    @property
    def _spacing(self) -> Array:
        """The steps g_i / n_i as rows, in reduced coordinates."""
        return self.axes / np.array(self.shape)[:, None]

    def index(self, steps: Array) -> Array:
        """The number of the point with each m, (..., 3). An m outside the box is wrapped into it."""
        return np.ravel_multi_index(tuple(np.moveaxis(steps, -1, 0)), self.shape, mode="wrap")

    def turns(self, rotations: Array) -> Array:
        """For each x → Wx, which takes k to W⁻ᵀk, the A with m → m @ A: (n, 3, 3). Whole if the mesh is kept."""
        shape = np.array(self.shape)
        return np.rint(self.axes @ np.linalg.inv(rotations) @ self._dual.T) * shape / shape[:, None]

    def is_kept_by(self, rotations: Array) -> Array:
        """Which rotations map the mesh onto itself."""
        return (self.turns(rotations) % 1 == 0).all(axis=(1, 2))

    def is_fixed_by(self, rotations: Array) -> Array:
        """Which rotations leave every point where it is."""
        return ((self.turns(rotations) - np.eye(3)) % self.shape == 0).all(axis=(1, 2))

    def spans(self, cells: Array) -> Array:
        """Along which of its axes exp(2πi k·R) changes for any of the lattice vectors R, (n, 3): three truth values."""
        return np.count_nonzero(cells @ self.axes.T, axis=0) > 0

    def finer(self, cells: Array) -> "Mesh":
        """About half as fine again, with the same parities, along the axes that these lattice vectors span."""
        shape = [
            count + 2 * math.ceil(count / 4) if is_spanned else count
            for count, is_spanned in zip(self.shape, self.spans(cells), strict=True)
        ]
        return Mesh(tuple(shape), self.axes)

    def resolved_reach(self, cell: Array, cells: Array) -> float:
        """Just under half the shortest period, in Å: longer bonds are mixed up with their images.

        cell: the crystal's lattice vectors as rows, in Å.
        cells: the R of the model, (n, 3). There are images only along the axes that they span.
        """
        has_images = self.supercell[:, cells.any(axis=0)].any(axis=1)
        periods = self.supercell @ cell * np.where(has_images, 1, _NO_PERIOD)[:, None]
        shortest = np.linalg.norm(reduced_basis(periods) @ periods, axis=1).min()
        return float(shortest) / 2 - _INSIDE

    def nearest(self, structure: Structure, k: Array) -> Array:
        """The index of the mesh point nearest to each reduced k, (n, 3)."""
        change = reduced_basis(self._spacing @ structure.reciprocal)
        basis = change @ self._spacing  # the shortest steps; in them, the nearest point is among the 27 around
        exact = k @ np.linalg.inv(basis)
        trials = np.rint(exact)[:, None] + NEIGHBOURS  # (n, 27, 3)
        best = np.linalg.norm((trials - exact[:, None]) @ (basis @ structure.reciprocal), axis=2).argmin(axis=1)
        return self.index(trials[np.arange(len(k)), best].astype(int) @ change)

    def evaluate(self, cells: Array, terms: Array) -> Array:
        """Σ_R terms(R) exp(2πi k·R) at every point, (N, ...), by FFT, for cells R, (n, 3), and terms, (n, ...)."""
        box = np.zeros((self.size, *terms.shape[1:]), complex)
        np.add.at(box, self.index(cells @ self.axes.T), terms)
        return np.fft.ifftn(box.reshape(*self.shape, -1), axes=(0, 1, 2), norm="forward").reshape(box.shape)

    def fourier_terms(self, structure: Structure, values: Array) -> tuple[Array, Array]:
        """Cells R and terms X(R) with X(k) = Σ_R X(R) exp(2πi k·R), for `values` of shape (N, ...).

        Each R is the shortest of its periodic images, and equally short ones share the term. That gives the smoothest
        interpolation, and one with the symmetry of the lattice.
        """
        terms = np.fft.fftn(values.reshape(*self.shape, -1), axes=(0, 1, 2), norm="forward").reshape(values.shape)
        cells, point, sharers = self._shortest_images(structure)
        return cells, (terms[point].T / sharers).T

    def neighbour_steps(self, structure: Structure, cells: Array) -> Array:
        """The shortest independent steps between points, as reduced wave vectors, (n ≤ 3, 3).

        There are as many as the lattice vectors `cells` span directions: a layer has none across it.
        """
        steps = reduced_basis(self._spacing @ structure.reciprocal) @ self._spacing
        kept: list[int] = []
        for number in range(3):
            phases = steps[[*kept, number]] @ cells.T
            if np.linalg.matrix_rank(phases, tol=1e-9) > len(kept):
                kept.append(number)
        return steps[kept]

    def interpolated(self, structure: Structure, values: Array, shifts: Array) -> Iterator[Array]:
        """X(k + shift) at every point k, (N, ...), for each of the reduced `shifts`, (n, 3), from X(k), (N, ...).

        It is the interpolation of `fourier_terms`.
        """
        terms = np.fft.fftn(values.reshape(*self.shape, -1), axes=(0, 1, 2))
        cells, point, sharers = self._shortest_images(structure)
        for shift in shifts:
            phases = np.exp(2j * np.pi * (cells @ shift)) / sharers
            factors = np.bincount(point, phases.real) + 1j * np.bincount(point, phases.imag)
            shifted = np.fft.ifftn(terms * factors.reshape(*self.shape, 1), axes=(0, 1, 2))
            yield shifted.reshape(values.shape)

    def _shortest_images(self, structure: Structure) -> tuple[Array, Array, Array]:
        """The shortest images R of all cells, (n, 3); the index of the cell of each; and how many share that cell."""
        periods = reduced_basis(self.supercell @ structure.cell) @ self.supercell
        cells = self.steps @ self._dual
        cells = cells - np.rint(cells @ np.linalg.inv(periods)).astype(int) @ periods
        offsets = NEIGHBOURS @ periods
        x = cells @ structure.cell  # (N, 3), Å
        y = offsets @ structure.cell  # (offset, 3), Å
        squares = x @ (2 * y.T)  # |x + y|², (N, offset), without an array of all the images
        squares += np.sum(x**2, axis=1)[:, None]
        squares += np.sum(y**2, axis=1)
        shortest = np.sqrt(squares.min(axis=1, keepdims=True).clip(0))
        point, offset = np.nonzero(squares < (shortest + _EQUALLY_SHORT) ** 2)
        return cells[point] + offsets[offset], point, np.bincount(point)[point]


MeshLike = Mesh | Sequence[int]  # a mesh, or its numbers of points


def as_mesh(given: MeshLike, name: str = "mesh") -> Mesh:
    """The mesh that the argument `name` stands for."""
    if isinstance(given, Mesh):
        return given
    with located(name):
        return Mesh(cast(tuple[int, ...], given))  # which refuses anything else
