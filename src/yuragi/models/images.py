"""Sharing the hoppings of a Wannier model among their periodic images.

A model made on a mesh of n₁ × n₂ × n₃ wave vectors knows t_ab(R) only as a sum over the images R + T, with T a period
of that supercell. Any way of sharing the sum gives the same bands on the mesh. Between its points, the bands keep the
crystal's symmetry only if the shortest bonds |R + T + τ_b − τ_a| take it, in equal parts.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from yuragi._types import Array
from yuragi.models.structure import NEIGHBOURS, reduced_basis
from yuragi.models.tight_binding import TightBinding, gather_cells

TIE = 0.01  # Å; bonds whose lengths differ by less are equally short
_EXACT_TIE = 1e-5  # Å; the same for Wannier90


@dataclass(frozen=True, eq=False)
class WannierMesh:
    """The wave vectors on which a Wannier model was made: k = origin + m / shape."""

    shape: tuple[int, ...]
    origin: Array = field(default_factory=lambda: np.zeros(3))  # reduced

    def __str__(self) -> str:
        return " × ".join(map(str, self.shape))

    def classes(self, cells: Array) -> Array:
        """A number for each cell, shared by those that differ by a period."""
        return np.ravel_multi_index(tuple(cells.T), self.shape, mode="wrap")

    def phases(self, cells: Array) -> Array:
        """exp(2πi k₀·R), with k₀ the point nearest to Γ. It is t(R) times this that is periodic."""
        steps = self.origin * self.shape
        shift = steps - np.rint(steps)
        return np.exp(2j * np.pi * cells @ (np.where(np.abs(shift) < 1e-3, 0, shift) / self.shape))

    def fits(self, cells: Array, degeneracies: Array) -> bool:
        """Whether each listed cell is counted once among its images, as in Wannier90's files."""
        classes = np.unique(self.classes(cells), return_inverse=True)[1]
        return bool(np.allclose(np.bincount(classes, 1 / degeneracies), 1))

    def degeneracies(self, cells: Array, cell: Array) -> Array:
        """For each cell R, how many of its images are as near to the origin. `cell` holds the lattice vectors, Å."""
        periods = np.diag(self.shape) @ cell
        steps = np.indices((5, 5, 5)).reshape(3, -1).T - 2
        lengths = np.linalg.norm((cells @ cell)[:, None] + steps @ reduced_basis(periods) @ periods, axis=2)
        return np.sum(lengths < np.linalg.norm(cells @ cell, axis=1)[:, None] + _EXACT_TIE, axis=1)

    @classmethod
    def of_cells(cls, cells: Array, degeneracies: Array) -> "WannierMesh | None":
        """The mesh whose Wigner-Seitz cell this list is, if exactly one has it."""
        total = float(np.sum(1 / degeneracies))
        count = round(total)
        if abs(total - count) > 1e-6:
            return None
        divisors = [n for n in range(1, count + 1) if count % n == 0]
        shapes = [(a, b, count // (a * b)) for a in divisors for b in divisors if count % (a * b) == 0]
        meshes = [cls(shape) for shape in shapes if cls(shape).fits(cells, degeneracies)]
        return meshes[0] if len(meshes) == 1 else None


def shared_among_images(model: TightBinding, mesh: WannierMesh, positions: Array, tie: float = TIE) -> TightBinding:
    """The model with each hopping on the shortest of its images, in equal parts. On the mesh, H(k) stays as it is.

    positions: fractional, (n_orb, 3), of each orbital in the cell R = 0.
    tie: how much longer than the shortest a bond may be and still take a share, Å.
    """
    cell, n = model.structure.cell, model.size
    _, first, classes = np.unique(mesh.classes(model.cells), return_index=True, return_inverse=True)
    sums = np.zeros((len(first), n, n), complex)
    np.add.at(sums, classes, model.hoppings * mesh.phases(model.cells)[:, None, None])

    periods = np.diag(mesh.shape)
    periods = reduced_basis(periods @ cell) @ periods
    steps = NEIGHBOURS @ periods  # (27, 3); in a reduced basis the shortest image is among these
    to_periods, step_vectors = np.linalg.inv(periods), steps @ cell
    places, place_of = np.unique(positions, axis=0, return_inverse=True)
    members = [np.flatnonzero(place_of.ravel() == place) for place in range(len(places))]

    shares = []  # for each pair of places: its orbitals, and each image's cell, class and weight
    for i, j in np.ndindex(len(places), len(places)):
        offset = places[j] - places[i]
        near = model.cells[first] - np.rint((model.cells[first] + offset) @ to_periods).astype(int) @ periods
        bonds = (near + offset) @ cell
        squares = np.sum(bonds**2, axis=1)[:, None] + 2 * bonds @ step_vectors.T + np.sum(step_vectors**2, axis=1)
        lengths = np.sqrt(np.abs(squares))  # (class, 27)
        shortest = lengths < lengths.min(axis=1, keepdims=True) + tie
        which, step = np.nonzero(shortest)
        shares.append((members[i], members[j], near[which] + steps[step], which, 1 / shortest.sum(axis=1)[which]))

    cells, where = gather_cells(np.vstack([images for _, _, images, _, _ in shares]))
    hoppings = np.zeros((len(cells), n, n), complex)
    start = 0
    for rows, columns, _, which, weights in shares:
        targets = where[start : start + len(which)]
        hoppings[np.ix_(targets, rows, columns)] = sums[np.ix_(which, rows, columns)] * weights[:, None, None]
        start += len(which)
    hoppings /= mesh.phases(cells)[:, None, None]
    return replace(model, cells=cells, hoppings=(hoppings + hoppings[::-1].conj().swapaxes(1, 2)) / 2)


def largest_change(before: TightBinding, after: TightBinding) -> float:
    """The most that any hopping differs between two models of the same orbitals, eV."""
    cells, where = gather_cells(np.vstack([before.cells, after.cells]))
    difference = np.zeros((len(cells), before.size, before.size), complex)
    difference[where[: len(before.cells)]] = before.hoppings
    difference[where[len(before.cells) :]] -= after.hoppings
    return float(np.abs(difference).max())


def spread_of_hoppings(model: TightBinding, positions: Array) -> float:
    """The root-mean-square length of the bonds, each weighted by |t|², in Å."""
    cells, rows, columns, values = model.terms()
    squares = np.sum(((cells + positions[columns] - positions[rows]) @ model.structure.cell) ** 2, axis=1)
    weights = np.abs(values) ** 2 * (squares > 1e-6)
    return math.sqrt(weights @ squares / weights.sum()) if weights.any() else 0.0
