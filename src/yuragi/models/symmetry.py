"""How space-group operations act on the orbitals of a model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

import yuragi.models.harmonics as harmonics
from yuragi._types import Array
from yuragi.models.point_group import PointGroup
from yuragi.models.structure import POSITION_TOLERANCE, Structure
from yuragi.models.tight_binding import Orbital, TightBinding, sum_terms

_MARKER_TOLERANCE = 0.15  # Å; the Wannier centres of equivalent bonds agree only roughly
_NO_SITE = -2  # where a site lands that has no image; −1 is an orbital whose site is unknown
_CELL_DIGITS = np.array([1 << 40, 1 << 20, 1])  # makes one number of a lattice vector, and keeps their order
_ORTHOGONAL = 1e-7  # how far D Dᵀ may be from 1
_ROUNDING = 1e-14  # of the largest hopping; smaller averages are what is left of images that cancel


class Operation(NamedTuple):
    """|a, R⟩ → Σ_b D_ba |b, WR + L_b⟩."""

    rotation: Array  # (3, 3), W
    cartesian: Array  # (3, 3)
    allowed: Array  # (n, n), true where b is on the image of the site of a
    shifts: Array  # (n, 3), L_b
    matrix: Array  # (n, n), D, real orthogonal once it is verified

    def after(self, other: "Operation") -> "Operation":
        """The product, in which the other acts first."""
        shifts = other.shifts[self.allowed.argmax(axis=1)] @ self.rotation.T + self.shifts
        return Operation(
            self.rotation @ other.rotation,
            self.cartesian @ other.cartesian,
            self.allowed @ other.allowed,
            shifts,
            self.matrix @ other.matrix,
        )

    def pull_back(self, model: TightBinding, cells: Array | None = None) -> Array:
        """t_ab(WR + L_b − L_a) for each cell R, by default the model's. It equals D t(R) Dᵀ if this is a symmetry."""
        cells = model.cells if cells is None else cells
        shifts = self.shifts @ _CELL_DIGITS
        known = model.cells @ _CELL_DIGITS  # ascending
        turned = cells @ self.rotation.T @ _CELL_DIGITS
        wanted = turned[:, None, None] + (shifts - shifts[:, None])  # (R, a, b)
        places = np.searchsorted(known, wanted).clip(max=len(known) - 1)
        orbitals = np.arange(model.size)
        return model.hoppings[places, orbitals[:, None], orbitals] * (known[places] == wanted)

    def violation(self, model: TightBinding) -> float:
        """The largest change of a hopping under the operation, eV."""
        return float(np.abs(rotate(self.matrix, model.hoppings) - self.pull_back(model)).max())


def rotate(matrix: Array, stack: Array) -> Array:
    """D t Dᵀ for each t of the stack, as two large products."""
    for _ in range(2):
        stack = (stack.reshape(-1, len(matrix)) @ matrix.T).reshape(stack.shape).swapaxes(1, 2)
    return stack


def suggested_matrices(cartesian: Array, sites: Array, names: Sequence[str]) -> Array:
    """For each rotation, D between any two sites, (n_rotations, n, n): harmonics turn, other names keep their place."""
    place = np.array([np.sum(sites[:a] == site) for a, site in enumerate(sites)])  # of each orbital on its site
    named = harmonics.positions_of(list(names))  # among the harmonics; negative for any other name
    turned = harmonics.rotation_matrices(cartesian)[:, named[:, None], named]
    return np.where((named[:, None] >= 0) & (named >= 0), turned, place[:, None] == place)


def geometric_operations(structure: Structure, orbitals: Sequence[Orbital]) -> Iterator[Operation]:
    """The operations of the space group that take sites to sites with as many orbitals, the identity first.

    Each matrix is what the names of the orbitals suggest: harmonics rotate, and other names keep their place.
    """
    group = structure.space_group
    sites = np.array([-1 if site is None else site for site, _ in orbitals])
    counts = np.array([np.sum(sites == site) for site in sites])  # of the orbitals on each orbital's site
    suggested = suggested_matrices(group.cartesian, sites, [name for _, name in orbitals])
    for rotation, cartesian, matrix, (targets, moves) in zip(
        group.rotations, group.cartesian, suggested, _images_of_sites(structure, sites), strict=True
    ):
        allowed = sites[:, None] == targets
        if (allowed.sum(axis=0) == counts).all() and (allowed.sum(axis=1) == counts).all():
            yield Operation(rotation, cartesian, allowed, moves[allowed.argmax(axis=1)], matrix * allowed)


def _images_of_sites(structure: Structure, sites: Array) -> Iterator[tuple[Array, Array]]:
    """For each operation of the space group: on which site each of these lands (or _NO_SITE), and in which cell."""
    group = structure.space_group
    if structure.is_placeholder or sites.min() < 0:
        yield from [(sites, np.zeros((len(sites), 3), int))] * len(group.rotations)
        return
    distinct, which = np.unique(sites, return_inverse=True)
    kinds = structure.kinds[distinct]
    positions = structure.positions[distinct]
    reach = np.where(kinds, 10 * POSITION_TOLERANCE, _MARKER_TOLERANCE)  # markers are of kind 0
    is_alike = kinds[:, None] == kinds
    for rotation, translation in zip(group.rotations, group.translations, strict=True):
        apart = (positions @ rotation.T + translation)[:, None] - positions  # (image, site, 3)
        cells = np.rint(apart)
        lands_on = (np.linalg.norm((apart - cells) @ structure.cell, axis=2) < reach) & is_alike
        targets = lands_on.argmax(axis=1)
        moves = cells[np.arange(len(distinct)), targets].astype(int)
        yield np.where(lands_on.any(axis=1), distinct[targets], _NO_SITE)[which], moves[which]


def with_symmetric_markers(structure: Structure) -> Structure:
    """The structure with its marker sites moved onto the exact images of each other, where they are nearly there."""
    markers = np.flatnonzero(structure.kinds == 0)
    if len(markers) in (0, len(structure.labels)):
        return structure
    group = structure.space_group
    positions = structure.positions.copy()
    total = np.zeros_like(positions)  # of the images that land on each site
    count = np.zeros(len(positions))
    images = _images_of_sites(structure, markers)
    for rotation, translation, (targets, moves) in zip(group.rotations, group.translations, images, strict=True):
        if sorted(targets) == markers.tolist():  # it permutes the markers
            total[targets] += positions[markers] @ rotation.T + translation - moves
            count[targets] += 1
    has_images = count > 0
    positions[has_images] = total[has_images] / count[has_images, None]
    return replace(structure, positions=positions)


def is_orthogonal(matrix: Array) -> bool:
    return bool(np.abs(matrix @ matrix.T - np.eye(len(matrix))).max() < _ORTHOGONAL)


@dataclass(frozen=True, eq=False)
class Symmetry:
    """Operations that leave a model as it is, one for each element of its point group.

    For each, H(W⁻ᵀk) = U H(k) U†, with U_ba = exp(−2πi (W⁻ᵀk)·L_b) D_ba.
    """

    operations: tuple[Operation, ...]
    group: PointGroup
    time_reversal: bool  # the hoppings are real
    tolerance: float  # eV; how far a hopping may be from its images
    noise: float = 0.0  # eV; the most that `average` changes a hopping

    @classmethod
    def of(cls, operations: Sequence[Operation], axes: Array, time_reversal: bool, tolerance: float) -> "Symmetry":
        """From operations that form a group, the identity first. `axes` are those of `PointGroup`."""
        rotations = np.array([operation.rotation for operation in operations])
        cartesian = np.array([operation.cartesian for operation in operations])
        return cls(tuple(operations), PointGroup(rotations, cartesian, axes), time_reversal, tolerance)

    @classmethod
    def none(cls, model: TightBinding) -> "Symmetry":
        """Assume nothing, not even real hoppings."""
        same_site = model.sites[:, None] == model.sites
        identity = Operation(
            np.eye(3, dtype=int), np.eye(3), same_site, np.zeros((model.size, 3), int), np.eye(model.size)
        )
        return cls.of([identity], np.eye(3), False, 0.0)

    def subgroup(self, keep: Sequence[bool] | Array) -> "Symmetry":
        """Of the operations for which `keep` is true. They must form a group."""
        if all(keep):
            return self
        kept = [operation for operation, wanted in zip(self.operations, keep, strict=True) if wanted]
        return replace(Symmetry.of(kept, self.group.axes, self.time_reversal, self.tolerance), noise=self.noise)

    def average(self, model: TightBinding) -> TightBinding:
        """The nearest model that has this symmetry exactly."""
        hoppings = model.hoppings.real if self.time_reversal else model.hoppings
        images = np.array([rotate(operation.matrix, hoppings) for operation in self.operations])
        g, cell, a, b = np.nonzero(images)
        shifts = np.array([operation.shifts for operation in self.operations])  # (g, orbital, 3)
        turned = model.cells @ self.group.rotations.swapaxes(1, 2)  # (g, cell, 3)
        image_cells = turned[g, cell] + shifts[g, b] - shifts[g, a]
        cells, total = sum_terms(image_cells, a, b, images[g, cell, a, b], model.size)
        total[np.abs(total) < _ROUNDING * np.abs(total).max()] = 0
        return replace(model, cells=cells, hoppings=total / len(images))
