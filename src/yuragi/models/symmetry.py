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


class Operation(NamedTuple):
    """|a, R⟩ → Σ_b D_ba |b, WR + L_b⟩."""

    rotation: Array  # (3, 3), W
    cartesian: Array  # (3, 3)
    allowed: Array  # (n, n), true where b is on the image of the site of a
    shifts: Array  # (n, 3), L_b
    matrix: Array  # (n, n), D, real orthogonal once it is verified

    def after(self, other: "Operation") -> "Operation":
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
        code = np.array([1 << 40, 1 << 20, 1])
        shifts, keys = self.shifts @ code, model.cells @ code
        wanted = (cells @ self.rotation.T @ code)[:, None, None] + (shifts - shifts[:, None])
        where, orbital = np.searchsorted(keys, wanted).clip(max=len(keys) - 1), np.arange(model.size)
        return model.hoppings[where, orbital[:, None], orbital] * (keys[where] == wanted)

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
    place = np.array([np.sum(sites[:a] == site) for a, site in enumerate(sites)])
    named = harmonics.positions_of(list(names))
    turned = harmonics.rotation_matrices(cartesian)[:, named[:, None], named]
    return np.where((named[:, None] >= 0) & (named >= 0), turned, place[:, None] == place)


def geometric_operations(structure: Structure, orbitals: Sequence[Orbital]) -> Iterator[Operation]:
    """The operations of the space group that take sites to sites with as many orbitals, the identity first.

    Each matrix is what the names of the orbitals suggest: harmonics rotate, and other names keep their place.
    """
    group = structure.space_group
    sites = np.array([-1 if site is None else site for site, _ in orbitals])
    counts = np.array([np.sum(sites == site) for site in sites])
    suggested = suggested_matrices(group.cartesian, sites, [name for _, name in orbitals])
    for rotation, cartesian, matrix, (targets, moves) in zip(
        group.rotations, group.cartesian, suggested, _images_of_sites(structure, sites), strict=True
    ):
        allowed = sites[:, None] == targets
        if (allowed.sum(axis=0) == counts).all() and (allowed.sum(axis=1) == counts).all():
            yield Operation(rotation, cartesian, allowed, moves[allowed.argmax(axis=1)], matrix * allowed)


def _images_of_sites(structure: Structure, sites: Array) -> Iterator[tuple[Array, Array]]:
    """For each operation of the space group: on which site each of these lands (−2 if on none), and in which cell."""
    group = structure.space_group
    if structure.is_placeholder or sites.min() < 0:
        yield from [(sites, np.zeros((len(sites), 3), int))] * len(group.rotations)
        return
    distinct, which = np.unique(sites, return_inverse=True)
    kinds = structure.kinds[distinct]
    reach = np.where(kinds, 10 * POSITION_TOLERANCE, _MARKER_TOLERANCE)
    for rotation, translation in zip(group.rotations, group.translations, strict=True):
        apart = (structure.positions[distinct] @ rotation.T + translation)[:, None] - structure.positions[distinct]
        cells = np.rint(apart)
        same = (np.linalg.norm((apart - cells) @ structure.cell, axis=2) < reach) & (kinds[:, None] == kinds)
        targets = same.argmax(axis=1)
        moves = cells[np.arange(len(distinct)), targets].astype(int)
        yield np.where(same.any(axis=1), distinct[targets], -2)[which], moves[which]


def with_symmetric_markers(structure: Structure) -> Structure:
    """The structure with its marker sites moved onto the exact images of each other, where they are nearly there."""
    markers = np.flatnonzero(structure.kinds == 0)
    if len(markers) in (0, len(structure.labels)):
        return structure
    group, positions = structure.space_group, structure.positions.copy()
    total, count = np.zeros_like(positions), np.zeros(len(positions))
    images = _images_of_sites(structure, markers)
    for rotation, translation, (targets, moves) in zip(group.rotations, group.translations, images, strict=True):
        if sorted(targets) == markers.tolist():
            total[targets] += positions[markers] @ rotation.T + translation - moves
            count[targets] += 1
    positions[markers] = np.where(
        count[markers, None], total[markers] / count[markers, None].clip(1), positions[markers]
    )
    return replace(structure, positions=positions)


def is_orthogonal(matrix: Array) -> bool:
    return bool(np.abs(matrix @ matrix.T - np.eye(len(matrix))).max() < 1e-7)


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
        rotations, cartesian = (np.array(column) for column in list(zip(*operations, strict=True))[:2])
        return cls(tuple(operations), PointGroup(rotations, cartesian, axes), time_reversal, tolerance)

    @classmethod
    def none(cls, model: TightBinding) -> "Symmetry":
        """Assume nothing, not even real hoppings."""
        same_site, eye = model.sites[:, None] == model.sites, np.eye(3, dtype=int)
        identity = Operation(eye, np.eye(3), same_site, np.zeros((model.size, 3), int), np.eye(model.size))
        return cls.of([identity], np.eye(3), False, 0.0)

    def subgroup(self, keep: Sequence[bool] | Array) -> "Symmetry":
        if all(keep):
            return self
        kept = [operation for operation, wanted in zip(self.operations, keep, strict=True) if wanted]
        return replace(Symmetry.of(kept, self.group.axes, self.time_reversal, self.tolerance), noise=self.noise)

    def average(self, model: TightBinding) -> TightBinding:
        """The nearest model that has this symmetry exactly."""
        hoppings = model.hoppings.real if self.time_reversal else model.hoppings
        images = np.array([rotate(operation.matrix, hoppings) for operation in self.operations])
        which, where, rows, columns = np.nonzero(images)
        rotations, shifts = self.group.rotations, np.array([operation.shifts for operation in self.operations])
        cells = (model.cells @ rotations.swapaxes(1, 2))[which, where] + shifts[which, columns] - shifts[which, rows]
        cells, total = sum_terms(cells, rows, columns, images[which, where, rows, columns], model.size)
        total[np.abs(total) < 1e-14 * np.abs(total).max()] = 0
        return replace(model, cells=cells, hoppings=total / len(images))
