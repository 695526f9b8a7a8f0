"""Giving a typed or relaxed structure the exact symmetry that it nearly has.

`symmetrised` proposes candidates: the structure averaged over each space group that lies near it. Here the highest one
within the tolerance is chosen, and the user is told what moved, and of any higher one that was only just missed.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import note, warn
from yuragi.models.structure import MARKER, NEIGHBOURS, Structure, reduced_basis, require_structure
from yuragi.models.symmetrised import NO_SHIFT, Candidate, candidates_near

# How far an atom or the tip of a lattice vector may move, in Å.
DEFAULT_TOLERANCE = 0.01  # covers rounding and the noise of a relaxation; real distortions are mostly larger
STATED_TOLERANCE = 0.001  # where a file states its space group, and so means what it leaves out
NEAR = 0.04  # a higher symmetry this near is pointed out
WIDEST_TOLERANCE = 0.5  # the most that a job may ask for

_WIDEST_ROUNDING = 0.15  # Å; beyond it, spglib would be asked to take different atoms for one
_TOO_CLOSE = 0.25  # Å; a third of the shortest bond there is
_USUAL_SPACING = 3.0  # Å; a model lattice with a shorter vector, such as a = 1, has its default tolerances scaled down
_SAME_NUMBER = 1e-12  # fractional; a decimal and its nearest float differ by less

# In units of the last decimal.
_CUT_OFF = 0.7  # a third that is cut off, as 0.66 is, lies two thirds of a unit away
_ROUNDED = 0.8  # rounding explains half a unit, and the average that it is held against is itself a little off


class _Choice(NamedTuple):
    """The candidates that matter."""

    as_given: Candidate  # the symmetry that the structure has as it is
    best: Candidate  # the highest within the tolerance
    missed: Candidate | None  # a still higher one that lies near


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
    require_structure(structure)
    if structure.is_placeholder or not structure.labels:
        return structure
    if idealise is False:
        return replace(structure, is_settled=True)
    given_tolerance = None if idealise is None or idealise is True else float(idealise)
    choice = _choose(structure, given_tolerance, is_stated)
    if choice is None:  # two sites coincide, which whoever needs the symmetry will refuse
        return structure

    may_warn = given_tolerance is None and not has_fixed_bonds
    _tell_of_best(choice, name, may_warn=may_warn)
    _tell_of_missed(choice, name, may_warn=may_warn and not is_stated)
    if choice.best.shift <= NO_SHIFT:
        return replace(structure, is_settled=True)
    return replace(structure, cell=choice.best.cell, positions=choice.best.positions, is_settled=True)


def _choose(structure: Structure, given_tolerance: float | None, is_stated: bool) -> _Choice | None:
    """The choice within a tolerance in Å, or within the default; None if spglib finds no group at all."""
    if given_tolerance is None:
        tolerance = _default_tolerance(structure, is_stated)
        last_decimal = 0.0 if is_stated else _last_decimal(structure)
    else:
        tolerance = given_tolerance
        last_decimal = 0.0
    # The search goes beyond the tolerance, to find what is only just missed.
    near = max(tolerance, NEAR * _scale(structure))
    reach = max(near, min(_rounding(structure, last_decimal), _WIDEST_ROUNDING))
    candidates = list(candidates_near(structure, reach, tolerance))
    if not candidates:
        return None

    as_given = candidates[-1]
    best = _highest([candidate for candidate in candidates if candidate.shift <= tolerance]) or as_given
    if given_tolerance is None:
        best = _best_with_thirds(structure, best, tolerance)
    just_missed = []
    for candidate in candidates:
        if candidate.order <= best.order:
            continue
        if candidate.shift <= near or _differs_by_rounding(structure, candidate, last_decimal):
            just_missed.append(candidate)
    return _Choice(as_given, best, _highest(just_missed))


def _highest(candidates: list[Candidate]) -> Candidate | None:
    return max(candidates, key=lambda candidate: candidate.order, default=None)


def _tell_of_best(choice: _Choice, name: str, *, may_warn: bool) -> None:
    """Note the space group, and warn if it is higher than the one that was given."""
    best = choice.best
    if best.shift <= NO_SHIFT:
        note(name, f"Space group {best.symbol}, exact as given.")
    else:
        note(name, f"Space group {best.symbol}, made exact by moving {best.changes}.")
    if may_warn and best.order > choice.as_given.order:
        warn(
            f"The symmetry of {_subject(name)} is {choice.as_given.symbol} as given, and was idealised to "
            f"{best.symbol} by moving {best.changes}. If that distortion is meant, set `idealise = false` in [{name}]; "
            f"if not, `idealise = {_just_above(best.shift)}` or exact numbers end this warning."
        )


def _tell_of_missed(choice: _Choice, name: str, *, may_warn: bool) -> None:
    missed = choice.missed
    if missed is None:
        return
    if may_warn:
        warn(
            f"The symmetry of {_subject(name)} is {choice.best.symbol}, but moving {missed.changes} would make it "
            f"{missed.symbol}. If that is meant, set `idealise = {_just_above(missed.shift)}` in [{name}]; if the "
            f"distortion is real, `idealise = {_just_above(choice.best.shift)}` ends this warning."
        )
    else:
        note(name, f"Moving {missed.changes} would make it {missed.symbol}.")


def _subject(name: str) -> str:
    return "the structure" if name == "structure" else f"the structure of [{name}]"


def warn_if_nearly_symmetric(structure: Structure) -> None:
    """Warn if idealising would raise the symmetry of a structure that was made in Python, or if it lists an atom twice.

    It is for code that is about to use the structure's shells or symmetry images as they are.
    """
    if structure.is_settled or structure.is_placeholder:
        return
    warn_of_close_atoms(structure)
    tolerance = _default_tolerance(structure, is_stated=False)
    candidates = list(candidates_near(structure, tolerance, tolerance))
    if not candidates:
        return
    as_given = candidates[-1]
    for candidate in candidates:
        if candidate.shift <= tolerance and candidate.order > as_given.order:
            warn(
                f"The structure has the symmetry {as_given.symbol}, but lies within {candidate.shift:.2g} Å of "
                f"{candidate.symbol}, so its shells may be split. Pass it through `yuragi.models.idealised`, with "
                "idealise=False if the distortion is meant."
            )
            return


def warn_of_close_atoms(structure: Structure) -> None:
    """Warn of one atom that is listed twice, as at 0 and at 1, since each of its bonds would count twice."""
    from scipy.spatial import KDTree

    atoms = np.flatnonzero([element not in (None, MARKER) for element in structure.elements])
    if not len(atoms):
        return
    cell = reduced_basis(structure.cell) @ structure.cell
    points = structure.xyz[atoms] @ np.linalg.inv(cell) % 1  # (atom, 3), fractional in that reduced cell
    images = (NEIGHBOURS[:, None] + points).reshape(-1, 3)  # (cell × atom, 3)
    distances, nearest = KDTree(images @ cell).query(points @ cell, k=2)  # (atom, 2); one of the two is the atom itself
    closest = distances[:, 1].argmin()
    distance = distances[closest, 1]
    if distance < _TOO_CLOSE * _scale(structure):
        first, second = (structure.labels[atoms[image % len(atoms)]] for image in sorted(nearest[closest]))
        warn(
            f"The atoms `{first}` and `{second}` are only {distance:.3f} Å apart. If they are one atom, "
            "list it once: positions that differ by a whole cell are the same."
        )


def _just_above(shift: float) -> str:
    """A tolerance of two digits that admits this shift."""
    return f"{max(1.1 * shift, 1e-4):.2g}"


def _scale(structure: Structure) -> float:
    """The factor on the default lengths: 1 for a real crystal, and less for a model lattice with short vectors."""
    shortest = np.linalg.norm(reduced_basis(structure.cell) @ structure.cell, axis=1).min()
    return min(1.0, float(shortest) / _USUAL_SPACING)


def _default_tolerance(structure: Structure, is_stated: bool) -> float:
    """In Å. It widens to cover the last decimal of the positions, which in a long cell is more than 0.01 Å."""
    if is_stated:  # symmetry made the images, so their decimals tell nothing
        return STATED_TOLERANCE * _scale(structure)
    tolerance = DEFAULT_TOLERANCE * _scale(structure)
    last_decimal = _last_decimal(structure)
    if last_decimal >= 0.01:  # two decimals may be exact, like 0.25
        return tolerance
    return max(tolerance, min(_rounding(structure, last_decimal), NEAR))


def _last_decimal(structure: Structure) -> float:
    """0.01, 0.001 or 0.0001 if the positions end there; 0 if they go on, or are all twentieths, which are meant."""
    if _are_multiples(structure.positions, 20):
        return 0.0
    for denominator in (100, 1000, 10_000):
        if _are_multiples(structure.positions, denominator):
            return 1 / denominator
    return 0.0


def _are_multiples(positions: Array, denominator: int) -> bool:
    """Whether all are multiples of 1 / `denominator`."""
    nearest = np.rint(denominator * positions) / denominator
    return bool(np.abs(positions - nearest).max() < _SAME_NUMBER)


def _rounding(structure: Structure, last_decimal: float) -> float:
    """How far rounding to this decimal may have moved a site, in Å."""
    return float(0.5 * last_decimal * np.linalg.norm(structure.cell))


def _differs_by_rounding(structure: Structure, candidate: Candidate, last_decimal: float) -> bool:
    """Whether the structure is the candidate with its positions rounded, as 0.11 and 0.56 are ninths."""
    is_near = np.abs(candidate.positions - structure.positions).max() < _ROUNDED * last_decimal
    return bool(is_near) and candidate.cell_shift <= NEAR * _scale(structure)


def _with_thirds(positions: Array) -> Array | None:
    """The positions, (site, 3), with 0.33, 0.667, 0.166 and their like as thirds and sixths; None if there are none."""
    sixths = np.rint(6 * positions) / 6
    is_cut = np.zeros(positions.shape, bool)
    for decimals in (2, 3):
        ends_there = np.abs(positions - positions.round(decimals)) < _SAME_NUMBER
        is_cut |= ends_there & (np.abs(positions - sixths) < _CUT_OFF * 10.0**-decimals)
    is_cut &= positions != sixths
    return np.where(is_cut, sixths, positions) if is_cut.any() else None


def _best_with_thirds(structure: Structure, best: Candidate, tolerance: float) -> Candidate:
    """A higher candidate than `best`, if exact thirds give one.

    Thirds with two decimals are further off than any tolerance allows, but nobody means them.
    """
    positions = _with_thirds(structure.positions)
    if positions is None:
        return best
    for candidate in candidates_near(replace(structure, positions=positions), tolerance, tolerance):
        if candidate.shift <= tolerance and candidate.order > best.order:
            moves = (candidate.positions - structure.positions) @ structure.cell  # from the positions as typed
            best = candidate._replace(site_shift=np.linalg.norm(moves, axis=1).max())
    return best
