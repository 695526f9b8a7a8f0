"""One of DFTB's Slater-Koster files, `A-B.skf`, which is in Hartree and bohr.

    0.02, 500                                   the step of the grid, and its number of points
    0.0 -0.2 -0.5  0.0  0.3 0.3 0.3  0 2 2      if A is B: levels of d, p, s; one unused; Hubbard U's; occupations
    12.01, 19*0.0                               the mass; a polynomial repulsion's eight coefficients and its cutoff
    20*1.0                                      a row for each distance: ten hoppings, and then ten overlaps
    …
    Spline                                      the repulsion, which comes before the polynomial
    48 4.3                                      its number of pieces
    2.1 3.9 -0.4                                an exponential, for distances below the first piece
    1.20 1.24  3.3 -8.1 8.8 1.6                 each piece's ends and coefficients: four, and six for the last

A file with f orbitals begins with a line `@`, and has twenty integrals of each kind.
"""

import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.formats.text import Lines, number
from yuragi.units import BOHR, HARTREE

if TYPE_CHECKING:
    from scipy.interpolate import PPoly

# The ten integrals are ddσ ddπ ddδ pdσ pdπ ppσ ppπ sdσ spσ ssσ. These are their places, by the two angular momenta.
COLUMNS = {(2, 2): [0, 1, 2], (1, 2): [3, 4], (1, 1): [5, 6], (0, 2): [7], (0, 1): [8], (0, 0): [9]}
_WITHOUT_F = [7, 8, 9, 12, 13, 14, 15, 17, 18, 19]  # where these stand among the twenty of a table with f orbitals

# A spline of the fifth degree is laid through the rows. It needs six, and these leave it a few to spare.
_FEWEST_POINTS = 12  # of the grid
_FEWEST_ROWS = 8  # that are no placeholders


class PairTable(NamedTuple):
    """What the file of two elements says, without any f orbitals."""

    distances: Array  # (distance,), Å
    integrals: Array  # (distance, 2, 10): the hoppings in eV, and the overlaps
    levels: Array  # (3,), of s, p and d, eV; zero between two elements
    occupations: Array  # (3,), the electrons of the neutral atom in each of those shells
    repulsion: "PPoly | None"  # eV, of a distance in Å; `repulsion(r, n)` is its nth derivative, and `x` its knots


def read_pair_table(path: Path, *, is_homonuclear: bool) -> PairTable:
    """The table in a file.

    is_homonuclear: it is that of an element with itself, and so has the line of the atom's levels.
    """
    lines = Lines(path)
    has_f = lines.peek()[0].startswith("@")
    if has_f:
        lines.position += 1
    step, points = _numbers(lines, 2, "the grid")
    levels, occupations = _atom(lines, has_f=has_f) if is_homonuclear else (np.zeros(3), np.zeros(3))
    _mass, *coefficients, cutoff = _numbers(lines, 10, "the mass")
    if step <= 0 or points < _FEWEST_POINTS:
        raise InputError(f"{path}: the grid needs a positive step and a dozen points. Check its first line.")
    distances, integrals = _integrals(lines, step, int(points) - 1, has_f=has_f)
    repulsion = _spline_among_sections(lines) or _polynomial(coefficients, cutoff)
    return PairTable(distances, integrals, levels, occupations, repulsion)


def _numbers(lines: Lines, count: int, what: str) -> Array:
    """The first numbers of the next line, (count,), in which `5*0.0` stands for five."""
    text = " ".join(lines.words(what)).strip(", ")
    where = lines.where(-1)
    numbers: list[float] = []
    for word in re.split(r"[\s,]+", text):
        if repeated := re.fullmatch(r"(\d{1,3})\*(.+)", word):
            numbers += [number(repeated[2], where)] * int(repeated[1])
        else:
            numbers.append(number(word, where))
        if len(numbers) >= count:  # the rest of the line may be anything
            return np.array(numbers[:count])
    raise InputError(f"{where}: expected {count} numbers for {what}, but found {len(numbers)}. Check the file.")


def _atom(lines: Lines, *, has_f: bool) -> tuple[Array, Array]:
    """The levels in eV and the occupations of s, p and d, each (3,)."""
    shells = 4 if has_f else 3
    # The levels, a number that is not used, the Hubbard U's, and the occupations; each from the highest shell down.
    numbers = _numbers(lines, 3 * shells + 1, "the atom's levels")
    levels = numbers[:shells][::-1]
    occupations = numbers[-shells:][::-1]
    if has_f and occupations[3]:
        name = lines.path.name
        warn(f"{name} has {occupations[3]:g} electrons in f orbitals. Those are not supported, and were left out.")
    return HARTREE * levels[:3], occupations[:3]


def _integrals(lines: Lines, step: float, count: int, *, has_f: bool) -> tuple[Array, Array]:
    """The `distances` and `integrals` of a `PairTable`, from `count` rows that are `step` apart, in bohr."""
    width = 40 if has_f else 20
    rows = np.array([_numbers(lines, width, "the integrals") for _ in range(count)])
    has_integrals = np.ptp(rows, axis=1) > 0  # the first rows are placeholders, which repeat one number
    if has_integrals.sum() < _FEWEST_ROWS:
        raise InputError(f"{lines.path}: the table holds no integrals. Is it the right file?")
    distances = BOHR * step * np.arange(1, count + 1)
    integrals = rows.reshape(count, 2, -1)
    if has_f:
        integrals = integrals[:, :, _WITHOUT_F]
    integrals[:, 0] *= HARTREE  # the overlaps have no unit
    first = has_integrals.argmax()
    return distances[first:], integrals[first:]


def _spline_among_sections(lines: Lines) -> "PPoly | None":
    """Account for all that follows the integrals. DFTB+ reads `Spline` and `RangeSep`, each alone on its line."""
    repulsion = None
    is_documentation = False
    while lines.remaining:
        line = " ".join(lines.words(""))
        if line == "Spline" and repulsion is None:
            repulsion = _spline(lines)
        elif line == "RangeSep":
            _refuse_exact_exchange(lines)
        elif line.startswith(("<Documentation", "</Documentation")):
            is_documentation = "</Documentation" not in line
        elif re.fullmatch(r"[A-Za-z]\w+", line) and not is_documentation:
            warn(f"{lines.where(-1)}: the section `{line}` is not known, and was not read.")
    return repulsion


def _refuse_exact_exchange(lines: Lines) -> None:
    """Only `CAM ω α β` with α = β = 0 has none."""
    kind, *parameters = lines.words("the kind of range separation")
    if kind.upper() == "CAM":
        shares = [number(word, lines.where(-1)) for word in parameters[1:3]]
        if not any(shares):
            return
    raise InputError(
        f"{lines.where(-1)}: this set is for a range-separated or hybrid functional ({kind}), whose exact exchange "
        "is not supported. Without it the bands are wrong; use a set with no `RangeSep`."
    )


def _spline(lines: Lines) -> "PPoly":
    """The repulsion of a section `Spline`, in eV and Å."""
    from scipy.interpolate import PPoly

    count = int(_numbers(lines, 2, "the size of the spline")[0])
    lines.words("the spline")  # an exponential for distances below the first knot, which are refused
    # The last piece is of the fifth degree, and the cubic ones are padded to match it.
    cubic_pieces = [np.append(_numbers(lines, 6, "the spline"), [0, 0]) for _ in range(count - 1)]
    pieces = np.array([*cubic_pieces, _numbers(lines, 8, "the spline")])  # (piece, 8): its two ends, and c_0 to c_5
    knots = np.append(pieces[:, 0], pieces[-1, 1])
    if count < 1 or (np.diff(knots) <= 0).any():
        raise InputError(f"{lines.path}: the spline's intervals must ascend. Check the file.")
    coefficients = HARTREE * pieces[:, 2:] / BOHR ** np.arange(6)  # (piece, power), eV / Åⁿ
    return PPoly(coefficients.T[::-1], BOHR * knots)  # which wants the highest power first


def _polynomial(coefficients: list[float], cutoff: float) -> "PPoly | None":
    """Σ c_n (cutoff − r)ⁿ for n from 2 to 9, which a file with no spline may give; None if it does not.

    The arguments are in Hartree and bohr, and the repulsion is in eV and Å.
    """
    from scipy.interpolate import PPoly

    if cutoff <= 0 or not any(coefficients):
        return None
    below_cutoff = Polynomial([cutoff, -1 / BOHR])  # cutoff − r in bohr, of r in Å
    in_powers_of_r = Polynomial([0, 0, *coefficients])(below_cutoff)
    return PPoly(HARTREE * in_powers_of_r.coef.astype(float)[::-1, None], [0, BOHR * cutoff])
