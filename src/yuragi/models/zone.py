"""Paths and planes through the Brillouin zone."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from yuragi._types import Array
from yuragi.models.folding import images_near_gamma
from yuragi.models.structure import NEIGHBOURS, POSITION_TOLERANCE, Structure, reduced_basis
from yuragi.models.tight_binding import TightBinding

Corner = tuple[str, Sequence[float]]


@dataclass(frozen=True, eq=False)
class KPath:
    points: Array  # (n, 3), reduced
    distances: Array  # (n,), along the path, 1/Å; equal neighbours mark a jump
    ticks: Array  # the distances of the corners
    labels: tuple[str, ...]

    @classmethod
    def through(cls, legs: Sequence[tuple[Corner, Corner]], reciprocal: Array, count: int = 300) -> "KPath":
        """About `count` points along straight legs. Where one does not start at the last one's end, the path jumps."""
        lengths = np.array([np.linalg.norm(np.subtract(end, start) @ reciprocal) for (_, start), (_, end) in legs])
        ticks, labels = np.append(0, lengths.cumsum()), [legs[0][0][0]]
        points, distances = [], []
        for ((first, start), (last, end)), length, at in zip(legs, lengths, ticks, strict=False):
            steps = np.linspace(0, 1, max(round(count * length / max(ticks[-1], 1e-12)), 2))
            points.append(np.asarray(start, float) + np.outer(steps, np.subtract(end, start)))
            distances.append(at + steps * length)
            labels[-1:] = [labels[-1] if labels[-1] == first else f"{labels[-1]}|{first}", last]
        return cls(np.vstack(points), np.concatenate(distances), ticks, tuple(labels))


def padded(k: Sequence[float]) -> list[float]:
    """Three components, from the one or two of a chain or a layer."""
    return [*k, 0.0, 0.0][:3]


def spanned_axes(cells: Array) -> Array:
    """The numbers of the lattice vectors along which the cells R, (n, 3), reach; the first, if they reach nowhere."""
    return np.flatnonzero(cells.any(axis=0)) if cells.any() else np.array([0])


def periodic_axes(model: TightBinding) -> Array:
    """The lattice vectors along which electrons hop; the first, if they do not hop at all."""
    return spanned_axes(model.cells)


def zone_path(
    structure: Structure,
    axes: Array,
    corners: Sequence[Corner] | None = None,
    count: int = 300,
    reciprocal: Array | None = None,
) -> KPath:
    """A path of about `count` points: through the corners, or else the standard one.

    axes: the numbers of the lattice vectors along which the model repeats.
    corners: each a label and a reduced wave vector.
    reciprocal: the vectors by which distances are measured, (3, 3) in 1/Å; by default the structure's.
    """
    legs = list(pairwise(corners)) if corners else legs_of(structure, axes)
    return KPath.through(legs, structure.reciprocal if reciprocal is None else reciprocal, count)


def band_path(model: TightBinding, corners: Sequence[Corner] | None = None, count: int = 300) -> KPath:
    """The same for electrons, with distances measured within their layer or chain."""
    return zone_path(model.structure, periodic_axes(model), corners, count, reciprocal_of_hopping(model))


def standard_legs(model: TightBinding) -> list[tuple[Corner, Corner]]:
    """The standard path in the cell as given: SeeK-path's for a crystal, and ASE's for a layer or a chain."""
    return legs_of(model.structure, periodic_axes(model))


def legs_of(structure: Structure, axes: Array) -> list[tuple[Corner, Corner]]:
    """The standard path of a lattice that repeats along these of its vectors."""
    if len(axes) == 3:
        import seekpath

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of supercells and of lattices on the edge between two kinds
            found = seekpath.get_path_orig_cell(structure.spglib_cell, symprec=POSITION_TOLERANCE)
        points, pairs = found["point_coords"], found["path"]
    else:
        from ase.cell import Cell

        flat = np.zeros((3, 3))
        flat[: len(axes), : len(axes)] = np.linalg.cholesky(structure.cell[axes] @ structure.cell[axes].T)
        path = Cell(flat).bandpath(npoints=0)
        points = {name: point[: len(axes)] @ np.eye(3)[axes] for name, point in path.special_points.items()}
        from ase.dft.kpoints import parse_path_string

        pairs = [pair for part in parse_path_string(path.path) for pair in pairwise(part)]
    return [((_symbol(start), points[start]), (_symbol(end), points[end])) for start, end in pairs]


def _symbol(name: str) -> str:
    for word, letter in (("GAMMA", "Γ"), ("SIGMA", "Σ"), ("DELTA", "Δ"), ("LAMBDA", "Λ")):
        name = name.replace(word, letter)
    return "Γ" if name == "G" else name.replace("_", "").translate(str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉"))


def reciprocal_of_hopping(model: TightBinding) -> Array:
    """Reciprocal vectors as rows, in 1/Å, within the layer or chain in which electrons hop; zero for other axes."""
    axes, vectors = periodic_axes(model), np.zeros((3, 3))
    vectors[axes] = 2 * np.pi * np.linalg.pinv(model.structure.cell[axes]).T
    return vectors


def standard_path(model: TightBinding, count: int = 300) -> KPath:
    return band_path(model, None, count)


@dataclass(frozen=True, eq=False)
class Plane:
    """A plane in k-space along the layers: across the conventional axis in which electrons hop least."""

    model: TightBinding
    height: float = 0.0  # above Γ, 1/Å

    @cached_property
    def frame(self) -> Array:
        """Cartesian unit vectors as rows: two in the plane, then its normal."""
        structure, axes = self.model.structure, periodic_axes(self.model)
        if len(axes) == 3:
            edges = structure.space_group.conventional @ structure.cell
            normals = np.linalg.inv(edges).T / np.linalg.norm(np.linalg.inv(edges), axis=0)[:, None]
            spread = (
                np.sum(np.abs(self.model.hoppings) ** 2, axis=(1, 2))
                @ (self.model.cells @ structure.cell @ normals.T) ** 2
            )
            across = int(np.argmin(spread * [1.3, 1.3, 1]))  # c, unless another is clearly weaker
            spanning = np.delete(edges, across, axis=0)
        else:
            spanning = structure.cell[[*axes, *np.setdiff1d(range(3), axes)][:2]]
        normal = np.cross(*spanning) / np.linalg.norm(np.cross(*spanning))
        normal *= np.sign(normal[np.abs(normal).argmax()])
        first = np.eye(3)[0] if normal[2] > 0.999 and len(axes) > 1 else spanning[0] / np.linalg.norm(spanning[0])
        first = first - (first @ normal) * normal
        return np.array([first, np.cross(normal, first), normal])

    @property
    def axis_names(self) -> tuple[str, ...]:
        return tuple(("xyz"[row.argmax()] if row.max() > 0.999 else str(i)) for i, row in enumerate(self.frame, 1))

    @cached_property
    def _neighbours(self) -> Array:
        """The shortest reciprocal lattice vectors, in the frame."""
        vectors = reciprocal_of_hopping(self.model)
        if len(axes := periodic_axes(self.model)) < 3:
            vectors = np.array([*vectors[axes], *(np.linalg.norm(vectors[axes[0]]) * self.frame[len(axes) :])])
        return NEIGHBOURS[1:] @ (reduced_basis(vectors) @ vectors) @ self.frame.T

    @property
    def zone_height(self) -> float:
        """From Γ to the zone boundary along the normal, 1/Å."""
        rising = self._neighbours[self._neighbours[:, 2] > 1e-9]
        return float((np.sum(rising**2, axis=1) / (2 * rising[:, 2])).min())

    @cached_property
    def outline(self) -> Array:
        """The closed polygon in which the plane through Γ cuts the zone, (n, 2), 1/Å."""
        from scipy.spatial import HalfspaceIntersection

        walls = self._neighbours[np.linalg.norm(self._neighbours[:, :2], axis=1) > 1e-9]
        corners = HalfspaceIntersection(
            np.column_stack([walls[:, :2], -np.sum(walls**2, axis=1) / 2]), np.zeros(2)
        ).intersections
        corners = corners[np.argsort(np.arctan2(corners[:, 1], corners[:, 0]))]
        return np.vstack([corners, corners[:1]])

    def through(self, k: Array) -> "Plane":
        """The parallel plane through the image of reduced k that is nearest to Γ."""
        if len(periodic_axes(self.model)) < 3:
            return self
        reciprocal = self.model.structure.reciprocal
        images = images_near_gamma(k, reciprocal) @ reciprocal @ self.frame.T
        return Plane(self.model, float(images[np.linalg.norm(images, axis=1).argmin(), 2]))

    def grid(self, count: int) -> tuple[Array, Array]:
        """Coordinates along each side of a square that holds the zone, and its points in C order, (count², 2)."""
        side = np.linspace(-1, 1, count) * 1.04 * np.abs(self.outline).max()
        return side, np.stack(np.meshgrid(side, side, indexing="ij"), axis=-1).reshape(-1, 2)

    def reduced(self, points: Array) -> Array:
        """Reduced wave vectors, (n, 3), of points in the plane, (n, 2)."""
        k = (points @ self.frame[:2] + self.height * self.frame[2]) @ self.model.structure.cell.T / (2 * np.pi)
        return k * np.isin(np.arange(3), periodic_axes(self.model))
