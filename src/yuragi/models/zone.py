"""Paths and planes through the Brillouin zone."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.models.arguments import as_wave_vectors
from yuragi.models.folding import images_near_gamma
from yuragi.models.structure import NEIGHBOURS, POSITION_TOLERANCE, Structure, reduced_basis
from yuragi.models.tight_binding import TightBinding

Corner = tuple[str, Sequence[float]]  # a label, and a reduced wave vector

PATH_POINTS = 300

_CLEARLY_WEAKER = 1.3  # the layers lie across c, unless electrons hop less by this factor across a or b
_ALONG_AXIS = 0.999  # the cosine above which a direction counts as a Cartesian axis
_MARGIN = 1.04  # a plot's width over that of the zone
_ZERO = 1e-9  # 1/Å


@dataclass(frozen=True, eq=False)
class KPath:
    """Wave vectors along straight legs between labelled corners."""

    points: Array  # (n, 3), reduced
    distances: Array  # (n,), along the path, 1/Å; equal neighbours mark a jump
    ticks: Array  # the distances of the corners
    labels: tuple[str, ...]  # of the corners; like "X|U" where the path jumps

    @classmethod
    def through(cls, legs: Sequence[tuple[Corner, Corner]], reciprocal: Array, count: int = PATH_POINTS) -> "KPath":
        """About `count` points along straight legs. Where one does not start at the last one's end, the path jumps.

        legs: the corners at the start and at the end of each.
        reciprocal: the vectors by which distances are measured, (3, 3) in 1/Å.
        """
        starts = np.array([k for (_, k), _ in legs], float)
        ends = np.array([k for _, (_, k) in legs], float)
        lengths = np.array([np.linalg.norm(leg @ reciprocal) for leg in ends - starts])
        ticks = np.append(0, lengths.cumsum())
        total = max(ticks[-1], 1e-12)
        points = []
        distances = []
        for start, end, length, tick in zip(starts, ends, lengths, ticks[:-1], strict=True):
            fractions = np.linspace(0, 1, max(round(count * length / total), 2))
            points.append(start + np.outer(fractions, end - start))
            distances.append(tick + fractions * length)
        return cls(np.vstack(points), np.concatenate(distances), ticks, _corner_labels(legs))


def _corner_labels(legs: Sequence[tuple[Corner, Corner]]) -> tuple[str, ...]:
    labels: list[str] = []
    for (start, _), (end, _) in legs:
        if not labels:
            labels.append(start)
        elif labels[-1] != start:
            labels[-1] += f"|{start}"
        labels.append(end)
    return tuple(labels)


def padded(k: Sequence[float]) -> list[float]:
    """Three components, from the one or two of a chain or a layer."""
    return [*k, 0.0, 0.0][:3]


def as_corners(given: Sequence[Corner] | None) -> list[Corner] | None:
    """The corners of a path, each with three components; None, for the standard path, if there are none."""
    if not given:
        return None
    are_pairs = all(isinstance(corner, tuple | list) and len(corner) == 2 for corner in given)
    if len(given) < 2 or not are_pairs or not all(isinstance(label, str) for label, _ in given):
        raise InputError('a path needs at least two corners, each like ("M", (0.5, 0.5, 0)).')
    points = as_wave_vectors("path", [np.atleast_1d(k) for _, k in given])
    if not np.ptp(points, axis=0).any():
        raise InputError("path: its corners are all the same point. Give different ones.")
    return [(label, k) for (label, _), k in zip(given, points.tolist(), strict=True)]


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
    count: int = PATH_POINTS,
    reciprocal: Array | None = None,
) -> KPath:
    """A path of about `count` points: through the corners, or else the standard one.

    axes: the numbers of the lattice vectors along which the model repeats.
    corners: each a label and a reduced wave vector of up to three components.
    reciprocal: the vectors by which distances are measured, (3, 3) in 1/Å; by default the structure's.
    """
    legs = list(pairwise((label, padded(k)) for label, k in corners)) if corners else legs_of(structure, axes)
    return KPath.through(legs, structure.reciprocal if reciprocal is None else reciprocal, count)


def band_path(model: TightBinding, corners: Sequence[Corner] | None = None, count: int = PATH_POINTS) -> KPath:
    """The same for electrons, with distances measured within their layer or chain."""
    return zone_path(model.structure, periodic_axes(model), corners, count, reciprocal_of_hopping(model))


def standard_legs(model: TightBinding) -> list[tuple[Corner, Corner]]:
    """The standard path in the cell as given: SeeK-path's for a crystal, and ASE's for a layer or a chain."""
    return legs_of(model.structure, periodic_axes(model))


def legs_of(structure: Structure, axes: Array) -> list[tuple[Corner, Corner]]:
    """The standard path of a lattice that repeats along these of its vectors."""
    points, pairs = _path_of_crystal(structure) if len(axes) == 3 else _path_of_layer_or_chain(structure, axes)
    return [((_symbol(start), points[start]), (_symbol(end), points[end])) for start, end in pairs]


def _path_of_crystal(structure: Structure) -> tuple[dict[str, Any], list[tuple[str, str]]]:
    """The reduced wave vector of each corner by SeeK-path's name, and the names at the ends of each leg."""
    import seekpath

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of supercells and of lattices on the edge between two kinds
        path = seekpath.get_path_orig_cell(structure.spglib_cell, symprec=POSITION_TOLERANCE)
    return path["point_coords"], path["path"]


def _path_of_layer_or_chain(structure: Structure, axes: Array) -> tuple[dict[str, Any], list[tuple[str, str]]]:
    """The same from ASE, which takes a layer in the xy plane and a chain along x."""
    from ase.cell import Cell
    from ase.dft.kpoints import parse_path_string

    dimension = len(axes)
    vectors = structure.cell[axes]
    turned = np.zeros((3, 3))
    turned[:dimension, :dimension] = np.linalg.cholesky(vectors @ vectors.T)  # with the same lengths and angle
    path = Cell(turned).bandpath(npoints=0)
    points = {name: point[:dimension] @ np.eye(3)[axes] for name, point in path.special_points.items()}
    return points, [pair for part in parse_path_string(path.path) for pair in pairwise(part)]


def _symbol(name: str) -> str:
    """A corner's name as it is printed: "SIGMA_0" is Σ₀."""
    for word, letter in (("GAMMA", "Γ"), ("SIGMA", "Σ"), ("DELTA", "Δ"), ("LAMBDA", "Λ")):
        name = name.replace(word, letter)
    return "Γ" if name == "G" else name.replace("_", "").translate(str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉"))


def reciprocal_of_hopping(model: TightBinding) -> Array:
    """Reciprocal vectors as rows, in 1/Å, within the layer or chain in which electrons hop; zero for other axes."""
    axes = periodic_axes(model)
    vectors = np.zeros((3, 3))
    vectors[axes] = 2 * np.pi * np.linalg.pinv(model.structure.cell[axes]).T
    return vectors


def standard_path(model: TightBinding, count: int = PATH_POINTS) -> KPath:
    """About `count` points along the standard path."""
    return band_path(model, None, count)


@dataclass(frozen=True, eq=False)
class Plane:
    """A plane in k-space along the layers: across the conventional axis in which electrons hop least."""

    model: TightBinding
    height: float = 0.0  # above Γ, 1/Å

    @cached_property
    def frame(self) -> Array:
        """Cartesian unit vectors as rows: two in the plane, then its normal."""
        spanning = self._spanning_vectors()
        normal = np.cross(*spanning)
        normal /= np.linalg.norm(normal)
        normal *= np.sign(normal[np.abs(normal).argmax()])
        is_chain = len(periodic_axes(self.model)) == 1
        # A layer in the xy plane is drawn with x to the right, however its lattice vectors lie.
        keeps_x = normal[2] > _ALONG_AXIS and not is_chain
        first = np.eye(3)[0] if keeps_x else spanning[0] / np.linalg.norm(spanning[0])
        first = first - (first @ normal) * normal
        return np.array([first, np.cross(normal, first), normal])

    def _spanning_vectors(self) -> Array:
        """Two lattice vectors in the plane, (2, 3), Å. A chain's own comes first."""
        structure = self.model.structure
        axes = periodic_axes(self.model)
        if len(axes) < 3:
            periodic_first = [*axes, *np.setdiff1d(range(3), axes)]
            return structure.cell[periodic_first[:2]]
        edges = structure.space_group.conventional @ structure.cell
        duals = np.linalg.inv(edges).T
        normals = duals / np.linalg.norm(duals, axis=1)[:, None]  # of the three faces
        # How far electrons hop across each face: Σ_R |t(R)|² (R·n)².
        strengths = np.sum(np.abs(self.model.hoppings) ** 2, axis=(1, 2))
        spreads = strengths @ (self.model.cells @ structure.cell @ normals.T) ** 2
        across = int(np.argmin(spreads * [_CLEARLY_WEAKER, _CLEARLY_WEAKER, 1]))
        return np.delete(edges, across, axis=0)

    @property
    def axis_names(self) -> tuple[str, ...]:
        """For each vector of the frame, x, y or z if it lies along one, and else its number."""
        return tuple(
            "xyz"[vector.argmax()] if vector.max() > _ALONG_AXIS else str(number)
            for number, vector in enumerate(self.frame, 1)
        )

    @cached_property
    def _neighbours(self) -> Array:
        """The shortest reciprocal lattice vectors, (26, 3), in the frame."""
        vectors = reciprocal_of_hopping(self.model)
        axes = periodic_axes(self.model)
        if len(axes) < 3:  # the directions with no hopping get vectors as long as the first, which close the zone
            nominal = np.linalg.norm(vectors[axes[0]]) * self.frame[len(axes) :]
            vectors = np.vstack([vectors[axes], nominal])
        return NEIGHBOURS[1:] @ (reduced_basis(vectors) @ vectors) @ self.frame.T

    @property
    def zone_height(self) -> float:
        """From Γ to the zone boundary along the normal, 1/Å. The wall k·G = G²/2 is met at G²/2G_z."""
        rising = self._neighbours[self._neighbours[:, 2] > _ZERO]
        return float((np.sum(rising**2, axis=1) / (2 * rising[:, 2])).min())

    @cached_property
    def outline(self) -> Array:
        """The closed polygon in which the plane through Γ cuts the zone, (n, 2), 1/Å."""
        from scipy.spatial import HalfspaceIntersection

        walls = self._neighbours[np.linalg.norm(self._neighbours[:, :2], axis=1) > _ZERO]
        half_planes = np.column_stack([walls[:, :2], -np.sum(walls**2, axis=1) / 2])  # k·G − G²/2 ≤ 0
        corners = HalfspaceIntersection(half_planes, np.zeros(2)).intersections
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
        side = np.linspace(-1, 1, count) * _MARGIN * np.abs(self.outline).max()
        return side, np.stack(np.meshgrid(side, side, indexing="ij"), axis=-1).reshape(-1, 2)

    def reduced(self, points: Array) -> Array:
        """Reduced wave vectors, (n, 3), of points in the plane, (n, 2)."""
        k = (points @ self.frame[:2] + self.height * self.frame[2]) @ self.model.structure.cell.T / (2 * np.pi)
        return k * np.isin(np.arange(3), periodic_axes(self.model))
