"""Pairs of sites: those within reach, their shells of equal length, and their classes under the space group."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, note
from yuragi.models.idealisation import warn_if_nearly_symmetric
from yuragi.models.structure import POSITION_TOLERANCE, Structure, reduced_basis
from yuragi.models.supercell import match_sites
from yuragi.numerics.limits import Cost

SHELL_WIDTH = 5 * POSITION_TOLERANCE  # Å; lengths that follow each other more closely are one shell
DISTANCE_TOLERANCE = 0.02  # Å; a typed distance is rounded
MOST_BONDS = 5_000_000
_MOST_LISTED = 12  # neighbours that a note names
_MANY_SITES = 200  # from here on, a tree finds the near ones faster than trying all
_GROWTH = 1.4  # of the reach in the search for shells; each try holds about three times the bonds
_EXACT_DISTANCE = 1e-3  # Å; a typed distance that is this near to one shell means that one
_COINCIDENT = 0.01  # Å; two sites that are closer lie on each other


class Bonds(NamedTuple):
    """From site `ends[:, 0]` in cell 0 to site `ends[:, 1]` in `cells`."""

    ends: Array  # (n, 2)
    cells: Array  # (n, 3)

    def take(self, chosen: Any) -> "Bonds":
        return Bonds(self.ends[chosen], self.cells[chosen])

    def reversed(self) -> "Bonds":
        return Bonds(self.ends[:, ::-1], -self.cells)

    @property
    def rows(self) -> Array:
        """The two ends and the cell of each, (n, 5)."""
        return np.hstack([self.ends, self.cells])

    @property
    def is_forward(self) -> Array:
        """True for just one direction of each bond."""
        signs = np.sign(np.column_stack([self.ends[:, 1] - self.ends[:, 0], self.cells]))
        return signs @ [8, 4, 2, 1] > 0  # the first sign that is not zero outweighs the rest

    def vectors(self, structure: Structure) -> Array:
        """Cartesian, Å."""
        positions = structure.positions
        return (self.cells + positions[self.ends[:, 1]] - positions[self.ends[:, 0]]) @ structure.cell

    def lengths(self, structure: Structure) -> Array:
        return np.linalg.norm(self.vectors(structure), axis=1)

    def find(self, others: "Bonds") -> Array:
        """The place of each of the others among these; −1 if it is not here."""
        _, numbers = np.unique(np.vstack([self.rows, others.rows]), axis=0, return_inverse=True)
        places = np.full(len(numbers), -1)
        places[numbers[: len(self.ends)]] = np.arange(len(self.ends))
        return places[numbers[len(self.ends) :]]


def bonds_within(structure: Structure, starts: Sequence[int], ends: Sequence[int], reach: float) -> Bonds:
    """All from one set of sites to another that are no longer than `reach`, the shortest first."""
    change = reduced_basis(structure.cell)
    basis = change @ structure.cell  # the shortest lattice vectors, which need the smallest box of cells
    into_basis = np.linalg.inv(change)
    counts = np.floor(reach * np.linalg.norm(np.linalg.inv(basis), axis=0) + 0.5 + 1e-9)
    tried = np.prod(2 * counts + 1) * len(ends)  # from each start
    in_sphere = 4 / 3 * np.pi * reach**3 * len(ends) / abs(np.linalg.det(basis))
    expected = len(starts) * min(in_sphere, tried)
    if len(starts) * tried > 20 * MOST_BONDS or expected > MOST_BONDS:
        raise InputError(f"there are too many bonds within {reach:.4g} Å. Ask for nearer shells.")
    memory = 130 * tried + 250 * expected
    Cost(f"finding the bonds within {reach:.4g} Å", "Ask for nearer shells.", memory).require()

    box = np.indices((2 * counts + 1).astype(int)).reshape(3, -1).T - counts  # (cell, 3)
    rows = []
    for start, targets in zip(starts, _targets_near(structure, basis, starts, ends, reach), strict=True):
        apart = (structure.positions[targets] - structure.positions[start]) @ into_basis
        cells = box - np.rint(apart)[:, None]  # (target, cell, 3)
        lengths = np.linalg.norm((cells + apart[:, None]) @ basis, axis=2)
        near = (lengths > POSITION_TOLERANCE) & (lengths <= reach)
        others = targets[near.nonzero()[0]]
        rows.append(np.column_stack([np.full(len(others), start), others, cells[near] @ change]))
    table = np.rint(np.vstack(rows)).astype(np.int64)
    bonds = Bonds(table[:, :2], table[:, 2:])
    return bonds.take(np.argsort(bonds.lengths(structure).round(6), kind="stable"))


def _targets_near(
    structure: Structure, basis: Array, starts: Sequence[int], ends: Sequence[int], reach: float
) -> list[Array]:
    """For each start, the ends that may have an image within reach. Only in a large cell are any left out."""
    targets = np.asarray(ends, int)
    heights = 1 / np.linalg.norm(np.linalg.inv(basis), axis=0)  # between the cell's opposite faces
    if len(targets) < _MANY_SITES or 2 * reach > heights.max():
        return [targets] * len(starts)
    from scipy.spatial import KDTree

    # No bond is shorter than its rise across any pair of faces.
    points = structure.xyz @ np.linalg.inv(basis) % 1 * heights % heights
    tree = KDTree(points[targets], boxsize=heights)
    places = tree.query_ball_point(points[list(starts)], reach + 1e-6, p=np.inf, return_sorted=True)
    return [targets[near] for near in places]


def shell_numbers(lengths: Array) -> Array:
    """1 for the shortest, 2 for the next, and so on."""
    order = np.argsort(lengths)
    numbers = np.empty(len(lengths), int)
    numbers[order] = np.cumsum(np.diff(lengths[order], prepend=-1.0) > SHELL_WIDTH)
    return numbers


def first_shells(structure: Structure, starts: Sequence[int], ends: Sequence[int], count: int) -> tuple[Bonds, Array]:
    """The bonds of the first `count` shells between two sets of sites, and the shell of each."""
    reach = (abs(np.linalg.det(structure.cell)) / len(ends)) ** (1 / 3)
    while True:
        bonds = bonds_within(structure, starts, ends, reach)
        shells = shell_numbers(bonds.lengths(structure))
        if shells.max(initial=0) > count:  # only then is the last one complete
            return bonds.take(shells <= count), shells[shells <= count]
        reach *= _GROWTH


def one_shell(
    structure: Structure, first: Sequence[int], second: Sequence[int], shell: int | None, distance: float | None
) -> Bonds:
    """The bonds of the shell with this number, or else with this length. A note says which they are."""
    warn_if_nearly_symmetric(structure)
    if shell is None:
        bonds = _at_distance(structure, first, second, distance or 0.0)
        asked = f"distance {distance:g} Å"
    else:
        bonds, shells = first_shells(structure, first, second, shell)
        bonds = bonds.take(shells == shell)
        asked = f"shell {shell}"
    note("shells", f"{_name(structure, first)}–{_name(structure, second)}, {asked}: {_neighbours(structure, bonds)}")
    return bonds


def _name(structure: Structure, sites: Sequence[int]) -> str:
    """The shortest name that stands for just these sites."""
    for name in (structure.species[sites[0]], *structure.aliases):
        if set(structure.sites_named(name)) == set(sites):
            return name
    return structure.labels[sites[0]] if len(sites) == 1 else structure.species[sites[0]]


def _neighbours(structure: Structure, bonds: Bonds) -> str:
    """Like "3 neighbours at 3.9664 Å; of Cr1: Cr2 [0, 0, 0], Cr2 [-1, 0, 0], Cr2 [0, 1, 0]"."""
    starts, counts = np.unique(bonds.ends[:, 0], return_counts=True)
    count = " or ".join(map(str, np.unique(counts)))
    lengths = bonds.lengths(structure)
    length = " to ".join(dict.fromkeys(f"{extreme:.4f}" for extreme in (lengths.min(), lengths.max())))
    around = bonds.take(bonds.ends[:, 0] == starts[0])
    listed = [
        f"{structure.labels[site]} {cell}" for site, cell in zip(around.ends[:, 1], around.cells.tolist(), strict=True)
    ]
    shown = ", ".join(listed[:_MOST_LISTED]) + (", …" if len(listed) > _MOST_LISTED else "")
    return f"{count} neighbour{'' if count == '1' else 's'} at {length} Å; of {structure.labels[starts[0]]}: {shown}"


def _at_distance(structure: Structure, first: Sequence[int], second: Sequence[int], distance: float) -> Bonds:
    bonds = bonds_within(structure, first, second, distance + DISTANCE_TOLERANCE)
    lengths = bonds.lengths(structure)
    shells = shell_numbers(lengths)
    misses = np.abs(lengths - distance)
    if misses.min(initial=np.inf) > DISTANCE_TOLERANCE:
        bonds, shells = first_shells(structure, first, second, shells.max(initial=0) + 2)
        near = ", ".join(f"{bonds.lengths(structure)[shells == n].mean():.4f}" for n in np.unique(shells)[-4:])
        raise InputError(
            f"the distance {distance:g} Å matches no bond of this pair. The nearest are "
            f"{near} Å. Give one of them, or a `shell`."
        )
    matching = np.unique(shells[misses <= DISTANCE_TOLERANCE])
    if len(matching) > 1 and misses.min() > _EXACT_DISTANCE:
        near = ", ".join(f"{lengths[shells == n].mean():.4f}" for n in matching)
        raise InputError(f"the distance {distance:g} Å could mean {near} Å. Give it with more digits.")
    return bonds.take(shells == shells[misses.argmin()])


def bond_images(structure: Structure, bonds: Bonds) -> list[Bonds]:
    """The bonds as each operation of the space group moves them."""
    group = structure.space_group
    positions = structure.positions
    images = []
    for rotation, translation in zip(group.rotations, group.translations, strict=True):
        sites, shifts, _ = match_sites(structure.cell, positions @ rotation.T + translation, positions)
        cells = bonds.cells @ rotation.T + shifts[bonds.ends[:, 1]] - shifts[bonds.ends[:, 0]]
        images.append(Bonds(sites[bonds.ends], cells))
    return images


def symmetry_classes(structure: Structure, bonds: Bonds) -> Array:
    """For each bond, the place of the first that the space group turns into it. The direction counts."""
    images = bond_images(structure, bonds)
    all_images = Bonds(np.vstack([image.ends for image in images]), np.vstack([image.cells for image in images]))
    places = bonds.find(all_images).reshape(len(images), -1)  # (operation, bond)
    return np.where(places < 0, len(bonds.ends), places).min(axis=0)


def overlapping(structure: Structure, radii: Array) -> tuple[str, str] | None:
    """The labels of two sites whose spheres overlap, if there are any."""
    apart = (structure.positions[:, None] - structure.positions + 0.5) % 1 - 0.5  # (site, site, 3)
    # Sites that lie on each other have no bond.
    coincident = np.argwhere(np.triu(np.linalg.norm(apart @ structure.cell, axis=2) < _COINCIDENT, 1))
    sites = range(len(radii))
    bonds = bonds_within(structure, sites, sites, 2 * radii.max())
    is_too_short = bonds.lengths(structure) <= radii[bonds.ends].sum(axis=1)
    pairs = np.vstack([coincident, bonds.ends[is_too_short]])
    if not len(pairs):
        return None
    first, second = pairs[0]
    return structure.labels[first], structure.labels[second]
