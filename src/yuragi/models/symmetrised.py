"""A structure averaged over each of the space groups that it nearly has.

spglib is asked for the space group at a range of tolerances. Each answer is a candidate: the structure averaged over
that group. `idealisation` chooses among them by how far the average really lies from the input, since spglib's
tolerance only bounds that. An operation is x → W x + w on fractional coordinates.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import spglib

from yuragi._types import Array
from yuragi.models.structure import POSITION_TOLERANCE, Structure, from_spglib, reduced_basis, symmetric_cell
from yuragi.models.supercell import match_sites

NO_SHIFT = 1e-9  # Å; a structure this close to its average is handed back as it came

_ROUND_OFF = 1e-9  # fractional; what is left of a difference that should be zero
_MANY_SITES = 200  # with more, spglib is too slow to be asked at every tolerance
_DENOMINATOR = 24  # the translations of a space group about its usual origin are multiples of its inverse
_SMALLEST_TURN = 0.1  # radians; a crystal's rotations turn by nothing, or by at least π/3


class Candidate(NamedTuple):
    """A structure averaged over one space group, and how far that moved it."""

    cell: Array  # (3, 3), Å
    positions: Array  # (site, 3), fractional
    symbol: str
    order: int  # operations per cell as given, counting those that its shape hides
    site_shift: float  # the largest, Å; a shift of all sites together does not count
    cell_shift: float  # the largest of the three shortest lattice vectors, Å

    @property
    def shift(self) -> float:
        """The furthest that anything moved, Å."""
        return max(self.site_shift, self.cell_shift)

    @property
    def changes(self) -> str:
        """Like "sites by up to 0.003 Å and lattice vectors by up to 0.001 Å"."""
        shifts = {"sites": self.site_shift, "lattice vectors": self.cell_shift}
        negligible = self.shift / 1000
        return " and ".join(f"{what} by up to {shift:.2g} Å" for what, shift in shifts.items() if shift > negligible)


class _Primitive(NamedTuple):
    """A structure's primitive cell, and where the sites of the given cell lie in it."""

    cell: Array  # (3, 3), Å, reduced
    points: Array  # (primitive site, 3), fractional; each is the mean of its copies
    kinds: Array  # (primitive site,)
    multiple: Array  # (3, 3), the given lattice vectors in primitive ones
    copies: int  # how many primitive cells the given one holds
    site_of: Array  # (given site,), the primitive site of which each is a copy
    cell_of: Array  # (given site, 3), and the primitive cell in which it lies


def candidates_near(structure: Structure, reach: float, tolerance: float) -> Iterator[Candidate]:
    """The averages, from the highest symmetry that may lie within `reach` down to the one that the structure has.

    reach: how far anything may move, Å.
    tolerance: the shift that the caller accepts, Å. Once a large cell has a candidate within it, the lower groups
        are passed over, but for the last.
    """
    # Two images that are each `reach` off may be twice that apart, and spglib's origin adds to it.
    precision = 4 * reach
    while True:
        candidate = _averaged(structure, precision)
        if candidate:
            yield candidate
        is_as_given = candidate and candidate.shift < POSITION_TOLERANCE / 10
        if is_as_given or precision <= POSITION_TOLERANCE:
            return
        if candidate and candidate.shift <= tolerance and len(structure.labels) > _MANY_SITES:
            precision = POSITION_TOLERANCE  # the groups between are not needed, and spglib is slowest near the noise
        else:
            precision = max(precision / 2, POSITION_TOLERANCE)


def _averaged(structure: Structure, precision: float) -> Candidate | None:
    """The structure averaged over the group that spglib finds at this `precision`, Å; None if none holds.

    The work is done in the primitive cell. That is cheap for a large supercell, whose shape may also hide rotations.
    """
    primitive = _primitive(structure, precision)
    if primitive is None:
        return None
    group = from_spglib(
        spglib.get_symmetry_dataset, (primitive.cell, primitive.points, primitive.kinds), symprec=precision
    )
    if group is None:
        return None
    means = _averaged_points(primitive.cell, primitive.points, group.rotations, group.translations)
    if means is None:
        return None

    # Back to the cell as it was given.
    cell = structure.cell
    multiple = primitive.multiple
    ideal_cell = _aligned(cell, multiple @ symmetric_cell(primitive.cell, group.rotations), multiple, group.rotations)
    ideal_positions = structure.positions.copy()
    is_atom = structure.kinds > 0 if structure.kinds.any() else slice(None)  # the sites of `spglib_cell`
    ideal_positions[is_atom] = (means[primitive.site_of] + primitive.cell_of) @ np.linalg.inv(multiple)

    moves = (ideal_positions - structure.positions)[is_atom] @ cell  # (atom, 3), Å
    return Candidate(
        cell=ideal_cell,
        positions=ideal_positions,
        symbol=group.international,
        order=primitive.copies * len(group.rotations),
        site_shift=np.linalg.norm(moves - moves.mean(axis=0), axis=1).max(),
        cell_shift=np.linalg.norm(np.linalg.solve(multiple, ideal_cell - cell), axis=1).max(),
    )


def _primitive(structure: Structure, precision: float) -> _Primitive | None:
    """The structure averaged over the pure translations that spglib finds; None if they do not tile it."""
    cell, positions, kinds = structure.spglib_cell
    standardised = from_spglib(
        spglib.standardize_cell, structure.spglib_cell, to_primitive=True, no_idealize=True, symprec=precision
    )
    if standardised is None:
        return None
    rough_cell, rough_points, rough_kinds = standardised
    multiple = np.rint(cell @ np.linalg.inv(rough_cell))
    copies = abs(round(np.linalg.det(multiple)))
    if copies * len(rough_points) != len(positions):
        return None
    # The primitive vectors are taken from the given cell, so that they divide it exactly, and are then reduced.
    unreduced_cell = np.linalg.solve(multiple, cell)
    multiple = multiple @ np.linalg.inv(reduced_basis(unreduced_cell))
    primitive_cell = np.linalg.solve(multiple, cell)

    points = positions @ multiple  # (given site, 3), in primitive vectors
    if copies == 1:
        site_of = np.arange(len(points))
        cell_of = np.zeros_like(points)
        primitive_kinds = kinds
    else:
        targets = rough_points @ rough_cell @ np.linalg.inv(primitive_cell)
        site_of, cell_of, _ = match_sites(primitive_cell, points, targets)
        primitive_kinds = rough_kinds
    if (np.bincount(site_of) != copies).any() or (primitive_kinds[site_of] != kinds).any():
        return None
    means = np.zeros((len(primitive_kinds), 3))
    np.add.at(means, site_of, (points - cell_of) / copies)
    return _Primitive(primitive_cell, means, primitive_kinds, multiple, copies, site_of, cell_of)


def _averaged_points(cell: Array, points: Array, rotations: Array, translations: Array) -> Array | None:
    """The mean of W x + w over the group, (site, 3); None if the operations do not permute the sites.

    points: fractional, (site, 3).
    rotations, translations: W, (operation, 3, 3), and w, (operation, 3).

    Noise in the translations w only shifts the mean as a whole, so its symmetry is exact.
    """
    if len(rotations) == 1:
        return points
    matches = []  # for each operation, the site and the cell that it takes each site to
    means = np.zeros_like(points)
    for rotation, translation in zip(rotations, translations, strict=True):
        images = points @ rotation.T + translation
        sites, cells, _ = match_sites(cell, images, points)
        if len(set(sites.tolist())) < len(points):
            return None
        means[sites] += (images - cells) / len(rotations)
        matches.append((sites, cells))
    means += (points - means).mean(axis=0)  # undoes that shift

    # The exact translations, as each site would have them, (operation, site, 3). All sites must agree.
    exact = np.array([means[sites] + cells - means @ W.T for W, (sites, cells) in zip(rotations, matches, strict=True)])
    if np.ptp(exact, axis=1).max() > _ROUND_OFF:
        return None
    noise = np.linalg.norm((means - points) @ cell, axis=1).max()
    return means + _step_to_origin(cell, rotations, exact[:, 0], noise)


def _step_to_origin(cell: Array, rotations: Array, translations: Array, noise: float) -> Array:
    """The small shift s, (3,), of all sites that makes every w + (1 − W) s a simple fraction, or zero if there is none.

    noise: how far the averaging moved a site, Å. A shift much beyond it is not small.

    It returns an atom that was typed at the origin to the origin. An engine drops an operation whose translation
    misses its real-space grid.
    """
    matrix = (np.eye(3) - rotations).reshape(-1, 3)  # (operation × 3, 3)
    wanted = (np.rint(_DENOMINATOR * translations) / _DENOMINATOR - translations).ravel()
    step = np.linalg.lstsq(matrix, wanted)[0]
    is_exact = np.abs(matrix @ step - wanted).max() < _ROUND_OFF
    is_small = np.linalg.norm(step @ cell) <= 2 * noise
    return step if is_exact and is_small else np.zeros(3)


def _aligned(given: Array, ideal: Array, multiple: Array, rotations: Array) -> Array:
    """The ideal cell, turned so that it lies as the given one does, and axes near x, y or z lie exactly along them.

    given, ideal: the two cells, (3, 3), Å.
    multiple: their lattice vectors in primitive ones, (3, 3).
    rotations: W in the primitive cell, (operation, 3, 3).

    Orbitals are named in that frame: an axis that is a thousandth off would mix them.
    """
    if np.abs(ideal - given).max() < NO_SHIFT / 10:
        return ideal
    from scipy.spatial.transform import Rotation

    ideal = ideal @ _frame(ideal).T @ _frame(given)
    axes = _rotation_axes(np.linalg.solve(multiple, ideal), rotations)
    strain = np.abs(np.linalg.solve(given, ideal) - np.eye(3)).max()
    # An axis that is further from x, y or z than the strain explains was given so, and stays.
    axes = axes[np.linalg.norm(axes - np.rint(axes), axis=1) <= 3 * strain]
    if not len(axes):
        return ideal
    _, one_per_direction = np.unique(np.abs(axes).argmax(axis=1), return_index=True)
    axes = axes[one_per_direction]
    turn = Rotation.align_vectors(np.rint(axes), axes)[0]
    return ideal @ turn.as_matrix().T


def _frame(cell: Array) -> Array:
    """Orthonormal rows, (3, 3): the first along the cell's first vector, and the second in the plane of two."""
    return np.linalg.solve(np.linalg.cholesky(cell @ cell.T), cell)


def _rotation_axes(cell: Array, rotations: Array) -> Array:
    """The Cartesian unit vectors, (axis, 3), about which the W of a cell turn. A mirror gives its normal."""
    from scipy.spatial.transform import Rotation

    cartesian = cell.T @ rotations @ np.linalg.inv(cell.T)
    proper = cartesian * np.linalg.det(cartesian)[:, None, None]
    axes = Rotation.from_matrix(proper).as_rotvec()  # each as long as its angle
    axes = axes[np.linalg.norm(axes, axis=1) > _SMALLEST_TURN]
    return axes / np.linalg.norm(axes, axis=1)[:, None]
