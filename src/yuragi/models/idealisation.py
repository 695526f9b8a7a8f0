"""Giving a typed or relaxed structure the exact symmetry that it nearly has.

spglib is asked for the space group at a range of tolerances. Each answer is a candidate: the structure averaged over
that group. What decides is how far the average really lies from the input, since spglib's tolerance only bounds that.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import spglib

from yuragi._types import Array
from yuragi.errors import note, warn
from yuragi.models.structure import (
    MARKER,
    NEIGHBOURS,
    POSITION_TOLERANCE,
    Structure,
    from_spglib,
    reduced_basis,
    symmetric_cell,
)
from yuragi.models.supercell import match_sites

# How far an atom or the tip of a lattice vector may move, in Å.
DEFAULT_TOLERANCE = 0.01  # covers rounding and the noise of a relaxation; real distortions are mostly larger
STATED_TOLERANCE = 0.001  # where a file states its space group, and so means what it leaves out
NEAR = 0.04  # a higher symmetry this near is pointed out
WIDEST_TOLERANCE = 0.5

_EXACT = 1e-9  # Å; a structure this close to its average is handed back as it came
_WIDEST_ROUNDING = 0.15  # Å; beyond it, spglib would be asked to take different atoms for one
_MANY_SITES = 200
_TOO_CLOSE = 0.25  # Å; a third of the shortest bond there is
_USUAL_SPACING = 3.0  # Å; a model lattice with a shorter vector, such as a = 1, has its default tolerances scaled down


class _Candidate(NamedTuple):
    cell: Array  # (3, 3), Å
    positions: Array  # (site, 3), fractional
    symbol: str
    order: int  # operations per cell as given, counting those that its shape hides
    site_shift: float  # the largest, Å; a shift of all sites together does not count
    cell_shift: float  # the largest of the three shortest lattice vectors, Å

    @property
    def shift(self) -> float:
        return max(self.site_shift, self.cell_shift)

    @property
    def changes(self) -> str:
        shifts = {"sites": self.site_shift, "lattice vectors": self.cell_shift}
        least = self.shift / 1000
        return " and ".join(f"{what} by up to {shift:.2g} Å" for what, shift in shifts.items() if shift > least)


def idealised(
    structure: Structure,
    idealise: bool | float | None = True,
    name: str = "structure",
    *,
    is_stated: bool = False,
    has_fixed_bonds: bool = False,
) -> Structure:
    """The structure with the highest symmetry that it has within a tolerance, made exact.

    The sites keep their order and labels, and markers stay where they are. A note says what moved. Unless a tolerance
    was given, a warning tells of symmetry that was gained, or that was only just missed.

    idealise: how far a site or a lattice vector may move, in Å; True or None for the default; False to move nothing.
    name: the table of the job that holds the key `idealise`, for the messages.
    is_stated: the source names its space group, so that by default only rounding is undone.
    has_fixed_bonds: the source lists every bond, so that no coupling depends on this, and notes replace the warnings.
    """
    if structure.is_placeholder or not structure.labels:
        return structure
    if idealise is False:
        return replace(structure, is_settled=True)
    is_default = idealise is None or idealise is True
    tolerance = _default_tolerance(structure, is_stated) if is_default else float(idealise or 0)
    reach = max(tolerance, NEAR * _scale(structure))
    last_decimal = _last_decimal(structure) if is_default and not is_stated else 0.0
    widest = max(reach, min(_rounding(structure, last_decimal), _WIDEST_ROUNDING))
    candidates = list(_candidates(structure, widest, tolerance))
    if not candidates:  # two sites coincide, which whoever needs the symmetry will refuse
        return structure
    as_given = candidates[-1]
    allowed = [candidate for candidate in candidates if candidate.shift <= tolerance] or [as_given]
    best = max(allowed, key=lambda candidate: candidate.order)
    if is_default:
        best = _best_with_thirds(structure, best, tolerance)

    if best.shift <= _EXACT:
        note(name, f"Space group {best.symbol}, exact as given.")
    else:
        note(name, f"Space group {best.symbol}, made exact by moving {best.changes}.")
    subject = "the structure" if name == "structure" else f"the structure of [{name}]"
    if is_default and best.order > as_given.order and not has_fixed_bonds:
        warn(
            f"The symmetry of {subject} is {as_given.symbol} as given, and was idealised to {best.symbol} by moving "
            f"{best.changes}. If that distortion is meant, set `idealise = false` in [{name}]; if not, "
            f"`idealise = {_just_above(best.shift)}` or exact numbers end this warning."
        )
    higher = [
        candidate
        for candidate in candidates
        if candidate.order > best.order
        and (candidate.shift <= reach or _differs_by_rounding(structure, candidate, last_decimal))
    ]
    if higher:
        missed = max(higher, key=lambda candidate: candidate.order)
        if is_default and not (is_stated or has_fixed_bonds):
            warn(
                f"The symmetry of {subject} is {best.symbol}, but moving {missed.changes} would make it "
                f"{missed.symbol}. If that is meant, set `idealise = {_just_above(missed.shift)}` in [{name}]; if the "
                f"distortion is real, `idealise = {_just_above(best.shift)}` ends this warning."
            )
        else:
            note(name, f"Moving {missed.changes} would make it {missed.symbol}.")
    if best.shift <= _EXACT:
        return replace(structure, is_settled=True)
    return replace(structure, cell=best.cell, positions=best.positions, is_settled=True)


def warn_if_nearly_symmetric(structure: Structure) -> None:
    """For a structure made in Python, whose shells or symmetry images are about to be used as they are."""
    if structure.is_settled or structure.is_placeholder:
        return
    tolerance = _default_tolerance(structure, is_stated=False)
    candidates = list(_candidates(structure, tolerance, tolerance))
    for candidate in candidates:
        if candidate.shift <= tolerance and candidate.order > candidates[-1].order:
            warn(
                f"The structure has the symmetry {candidates[-1].symbol}, but lies within {candidate.shift:.2g} Å of "
                f"{candidate.symbol}, so its shells may be split. Pass it through `yuragi.models.idealised`, with "
                "idealise=False if the distortion is meant."
            )
            return


def warn_of_close_atoms(structure: Structure) -> None:
    """Warn of one atom that is listed twice, as at 0 and at 1, since each of its bonds would count twice."""
    from scipy.spatial import KDTree

    atoms = np.flatnonzero([element not in (None, MARKER) for element in structure.elements])
    cell = reduced_basis(structure.cell) @ structure.cell
    points = structure.xyz[atoms] @ np.linalg.inv(cell) % 1
    images = (NEIGHBOURS[:, None] + points).reshape(-1, 3)  # (cell × atom, 3)
    distances, nearest = KDTree(images @ cell).query(points @ cell, k=2)  # one of the two is the atom itself
    if len(atoms) and distances[:, 1].min() < _TOO_CLOSE * _scale(structure):
        closest = distances[:, 1].argmin()
        first, second = (structure.labels[atoms[image % len(atoms)]] for image in sorted(nearest[closest]))
        warn(
            f"The atoms `{first}` and `{second}` are only {distances[closest, 1]:.3f} Å apart. If they are one atom, "
            "list it once: positions that differ by a whole cell are the same."
        )


def _just_above(shift: float) -> str:
    """A tolerance of two digits that admits this shift."""
    return f"{max(1.1 * shift, 1e-4):.2g}"


def _scale(structure: Structure) -> float:
    shortest = np.linalg.norm(reduced_basis(structure.cell) @ structure.cell, axis=1).min()
    return min(1.0, float(shortest) / _USUAL_SPACING)


def _default_tolerance(structure: Structure, is_stated: bool) -> float:
    """It widens to cover the last decimal of the positions, which in a long cell is more than a hundredth of an Å."""
    tolerance = (STATED_TOLERANCE if is_stated else DEFAULT_TOLERANCE) * _scale(structure)
    last_decimal = _last_decimal(structure)
    if last_decimal > 0.005 or is_stated:  # two decimals may be exact, like 0.25; or symmetry made the images
        return tolerance
    return max(tolerance, min(_rounding(structure, last_decimal), NEAR))


def _last_decimal(structure: Structure) -> float:
    """0.01, 0.001 or 0.0001 if the positions end there; 0 if they go on, or are all twentieths, which are meant."""
    for steps in (20, 100, 1000, 10_000):
        if np.abs(structure.positions - np.rint(steps * structure.positions) / steps).max() < 1e-12:
            return 0.0 if steps == 20 else 1 / steps
    return 0.0


def _rounding(structure: Structure, last_decimal: float) -> float:
    """How far that may have moved a site, in Å."""
    return float(0.5 * last_decimal * np.linalg.norm(structure.cell))


def _differs_by_rounding(structure: Structure, candidate: _Candidate, last_decimal: float) -> bool:
    """As ninths differ from 0.11 and 0.56. The average is itself a little off, hence more than half a step."""
    is_near = np.abs(candidate.positions - structure.positions).max() < 0.8 * last_decimal
    return bool(is_near) and candidate.cell_shift <= NEAR * _scale(structure)


def _with_thirds(structure: Structure) -> Array | None:
    """The positions with 0.33, 0.667, 0.166 and their like read as thirds and sixths; None if there are none."""
    positions = structure.positions
    sixths = np.rint(6 * positions) / 6
    is_cut = np.zeros(positions.shape, bool)
    for decimals in (2, 3):
        is_short = np.abs(positions - positions.round(decimals)) < 1e-12
        is_cut |= is_short & (np.abs(positions - sixths) < 0.7 * 10.0**-decimals)
    is_cut &= positions != sixths
    return np.where(is_cut, sixths, positions) if is_cut.any() else None


def _best_with_thirds(structure: Structure, best: _Candidate, tolerance: float) -> _Candidate:
    """Thirds with two decimals are further off than any tolerance allows, but nobody means them."""
    positions = _with_thirds(structure)
    if positions is None:
        return best
    for candidate in _candidates(replace(structure, positions=positions), tolerance, tolerance):
        if candidate.shift <= tolerance and candidate.order > best.order:
            moves = (candidate.positions - structure.positions) @ structure.cell
            best = candidate._replace(site_shift=np.linalg.norm(moves, axis=1).max())
    return best


def _candidates(structure: Structure, reach: float, tolerance: float) -> Iterator[_Candidate]:
    """From the highest symmetry that may lie within `reach` down to the one that the structure has as it is."""
    # Two images that are each `reach` off may be twice that apart, and spglib's origin adds to it.
    precision = 4 * reach
    while True:
        candidate = _averaged(structure, precision)
        if candidate:
            yield candidate
        if precision <= POSITION_TOLERANCE or (candidate and candidate.shift < POSITION_TOLERANCE / 10):
            return
        if candidate and candidate.shift <= tolerance and len(structure.labels) > _MANY_SITES:
            precision = POSITION_TOLERANCE  # the groups between are not needed, and spglib is slowest near the noise
        else:
            precision = max(precision / 2, POSITION_TOLERANCE)


def _averaged(structure: Structure, precision: float) -> _Candidate | None:
    """The structure averaged over the group that spglib finds; None if it finds none that holds.

    The work is done in the primitive cell. That is cheap for a large supercell, whose shape may also hide rotations.
    """
    cell, positions, kinds = structure.spglib_cell
    primitive = from_spglib(
        spglib.standardize_cell, structure.spglib_cell, to_primitive=True, no_idealize=True, symprec=precision
    )
    if primitive is None:
        return None
    multiple = np.rint(cell @ np.linalg.inv(primitive[0]))  # the given vectors in primitive ones
    copies = abs(round(np.linalg.det(multiple)))
    if copies * len(primitive[1]) != len(positions):
        return None
    small_cell = np.linalg.solve(multiple, cell)
    multiple = multiple @ np.linalg.inv(reduced_basis(small_cell))
    small_cell = np.linalg.solve(multiple, cell)

    # First the translations: each site of the small cell is the mean of its copies.
    points = positions @ multiple
    if copies == 1:
        sites, cells, small_kinds = np.arange(len(points)), np.zeros_like(points), kinds
    else:
        sites, cells, _ = match_sites(small_cell, points, primitive[1] @ primitive[0] @ np.linalg.inv(small_cell))
        small_kinds = primitive[2]
    if (np.bincount(sites) != copies).any() or (small_kinds[sites] != kinds).any():
        return None
    small_points = np.zeros((len(small_kinds), 3))
    np.add.at(small_points, sites, (points - cells) / copies)

    dataset = from_spglib(spglib.get_symmetry_dataset, (small_cell, small_points, small_kinds), symprec=precision)
    if dataset is None:
        return None
    means = _averaged_points(small_cell, small_points, dataset.rotations, dataset.translations)
    if means is None:
        return None
    ideal_cell = _aligned(cell, multiple @ symmetric_cell(small_cell, dataset.rotations), multiple, dataset.rotations)

    ideal_positions = structure.positions.copy()
    is_atom = structure.kinds > 0 if structure.kinds.any() else slice(None)
    ideal_positions[is_atom] = (means[sites] + cells) @ np.linalg.inv(multiple)
    moves = (ideal_positions - structure.positions)[is_atom] @ cell
    site_shift = np.linalg.norm(moves - moves.mean(axis=0), axis=1).max()
    cell_shift = np.linalg.norm(np.linalg.solve(multiple, ideal_cell - cell), axis=1).max()
    order = copies * len(dataset.rotations)
    return _Candidate(ideal_cell, ideal_positions, dataset.international, order, site_shift, cell_shift)


def _averaged_points(cell: Array, points: Array, rotations: Array, translations: Array) -> Array | None:
    """The mean of W x + w over the group, (site, 3); None if the operations do not permute the sites.

    Noise in the translations w only shifts the mean as a whole, so its symmetry is exact.
    """
    if len(rotations) == 1:
        return points
    matches = []
    means = np.zeros_like(points)
    for rotation, translation in zip(rotations, translations, strict=True):
        images = points @ rotation.T + translation
        sites, cells, _ = match_sites(cell, images, points)
        if len(set(sites.tolist())) < len(points):
            return None
        means[sites] += (images - cells) / len(rotations)
        matches.append((sites, cells))
    means += (points - means).mean(axis=0)

    # The exact translations, as each site would have them, (operation, site, 3).
    exact = np.array([means[sites] + cells - means @ W.T for W, (sites, cells) in zip(rotations, matches, strict=True)])
    if np.ptp(exact, axis=1).max() > 1e-9:
        return None
    return means + _step_to_origin(cell, rotations, exact[:, 0], np.linalg.norm((means - points) @ cell, axis=1).max())


def _step_to_origin(cell: Array, rotations: Array, translations: Array, noise: float) -> Array:
    """The small shift s of all sites that makes every w + (1 − W) s a simple fraction, or zero if there is none.

    It returns an atom that was typed at the origin to the origin. An engine drops an operation whose translation
    misses its real-space grid.
    """
    matrix = (np.eye(3) - rotations).reshape(-1, 3)
    wanted = (np.rint(24 * translations) / 24 - translations).ravel()
    step = np.linalg.lstsq(matrix, wanted)[0]
    fits = np.abs(matrix @ step - wanted).max() < 1e-9 and np.linalg.norm(step @ cell) <= 2 * noise
    return step if fits else np.zeros(3)


def _aligned(given: Array, ideal: Array, multiple: Array, rotations: Array) -> Array:
    """The ideal cell, turned so that it lies as the given one does, and axes near x, y or z lie exactly along them.

    Orbitals are named in that frame: an axis that is a thousandth off would mix them.
    """
    if np.abs(ideal - given).max() < _EXACT / 10:
        return ideal
    from scipy.spatial.transform import Rotation

    given_frame, ideal_frame = (np.linalg.solve(np.linalg.cholesky(own @ own.T), own) for own in (given, ideal))
    ideal = ideal @ ideal_frame.T @ given_frame
    small = np.linalg.solve(multiple, ideal)
    turns = small.T @ rotations @ np.linalg.inv(small.T)
    axes = Rotation.from_matrix(turns * np.linalg.det(turns)[:, None, None]).as_rotvec()
    axes = axes[np.linalg.norm(axes, axis=1) > 0.1]
    axes /= np.linalg.norm(axes, axis=1)[:, None]
    strain = np.abs(np.linalg.solve(given, ideal) - np.eye(3)).max()
    axes = axes[np.linalg.norm(axes - np.rint(axes), axis=1) <= 3 * strain]  # a turn that was given stays
    if not len(axes):
        return ideal
    _, distinct = np.unique(np.abs(axes).argmax(axis=1), return_index=True)
    return ideal @ Rotation.align_vectors(np.rint(axes[distinct]), axes[distinct])[0].as_matrix().T
