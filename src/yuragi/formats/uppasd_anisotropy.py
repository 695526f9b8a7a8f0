"""UppASD's single-ion anisotropy, as its code has it.

    1  1  -0.02 0.0  0 0 1  0.0         site, kind, K1, K2, the axis n, and the ratio r
    1  2  1  -0.02 0.0  0 0 1  0.0      in an alloy, the chemical type follows the site

With `mult_axis`, a second line for each site follows all the first ones.
With c = e·n, the moment m in μ_B, the ratio r, and C = K1 (x²y² + y²z² + z²x²) + K2 x²y²z²:

    kind    Metropolis Monte Carlo       spin dynamics and the heat bath
    1       K1 c² + K2 c⁴                K1 c² + K2 (2c²/m² − c⁴)
    2       −C                           −C
    7       kind 1, and + r m² C         kind 1, and − r m² C
"""

from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, warn
from yuragi.formats.uppasd_input import Keywords, Row
from yuragi.formats.uppasd_sites import Basis, Moment, Occupant
from yuragi.models.spins import SingleIon

_METROPOLIS_MODES = ("M", "D", "I", "E")

# The kinds of anisotropy.
_NONE = 0
UNIAXIAL = 1
CUBIC = 2
_BOTH = 7


class _Term(NamedTuple):
    """One line of the file."""

    occupant: Occupant
    kind: float
    K1: float  # eV
    K2: float  # eV
    axis: Array  # (3,), Cartesian
    ratio: float | None  # None if the line ends before it


def read_anisotropies(
    keywords: Keywords, basis: Basis, moments: dict[Occupant, Moment], energy_unit: float
) -> dict[Occupant, SingleIon]:
    """The anisotropy of each occupant that the file names.

    moments: of every occupant; empty if there is no momfile.
    energy_unit: that of the file, in eV.
    """
    if not _is_wanted(keywords):
        return {}
    first_rows, second_rows = _read_rows(keywords, basis)
    anisotropies = {}
    kinds = {}
    for row in first_rows:
        term = _term_of(row, basis, energy_unit)
        kinds[term.occupant] = term.kind
        with located(row.where):
            anisotropies[term.occupant] = _single_ion(keywords, term, _size_of(moments.get(term.occupant)))

    for row in second_rows:
        term = _term_of(row, basis, energy_unit)
        if not (term.K1 or term.K2):
            continue
        if term.kind != UNIAXIAL or kinds.get(term.occupant) != UNIAXIAL or term.K2:
            raise InputError(f"{row.where}: with `mult_axis`, both terms must be of kind 1, and the second without K2.")
        with located(row.where):
            anisotropies[term.occupant] = anisotropies[term.occupant].plus_uniaxial(-term.K1, term.axis)
    return anisotropies


def _is_wanted(keywords: Keywords) -> bool:
    """Naming a file turns the anisotropy on, and a later `do_anisotropy 0` turns it off again."""
    keys = [key for key in ("anisotropy", "do_anisotropy") if key in keywords]
    if not keys:
        return False
    last_key = max(keys, key=lambda key: keywords.entries[key].line)
    return last_key == "anisotropy" or keywords.is_on("do_anisotropy")


def _read_rows(keywords: Keywords, basis: Basis) -> tuple[list[Row], list[Row]]:
    """The lines that UppASD reads: those of the first axes, and those of the second."""
    up_to_axis = 8 if basis.is_alloy else 7  # columns; the ratio after them may be left out
    rows = list(keywords.rows("anisotropy", up_to_axis, default="kfile", most=up_to_axis + 1))
    has_second_axes = keywords.is_on("mult_axis")
    if basis.is_alloy:
        if has_second_axes:
            raise keywords.lacking("mult_axis", "a second axis in an alloy")
        return rows, []

    n_sites = len(basis.types)
    n_read = 2 * n_sites if has_second_axes else n_sites
    if len(rows) > n_read:
        warn(f"{rows[n_read].where}: UppASD reads one line for each site, so the lines from here on were left out.")
    return rows[:n_sites], rows[n_sites:n_read]


def _term_of(row: Row, basis: Basis, energy_unit: float) -> _Term:
    if basis.is_alloy:
        site_number, chemical, *columns = row.numbers
    else:
        site_number, *columns = row.numbers
        chemical = 1
    kind, K1, K2 = columns[:3]
    return _Term(
        basis.find(site_number, chemical, row.where),
        kind,
        K1=energy_unit * K1,
        K2=energy_unit * K2,
        axis=np.array(columns[3:6]),
        ratio=columns[6] if len(columns) > 6 else None,
    )


def _size_of(moment: Moment | None) -> float:
    """m in μ_B. It is divided by, so one that is zero or not known counts as 1."""
    if moment is None or not moment.size:
        return 1.0
    return abs(moment.size)


def _single_ion(keywords: Keywords, term: _Term, moment: float) -> SingleIon:
    """The energy in the table above, for a moment m in μ_B."""
    if term.kind not in (_NONE, UNIAXIAL, CUBIC, _BOTH):
        raise InputError(f"the kind of anisotropy is {term.kind:g}. Give 1 (uniaxial), 2 (cubic), 7 (both) or 0.")
    if term.kind == _NONE or not (term.K1 or term.K2):
        return SingleIon()
    if term.kind == CUBIC:
        return SingleIon().plus_cubic(-term.K1, -term.K2)
    cubic_share = 0.0  # the factor to C
    if term.kind == _BOTH:
        if term.ratio is None:
            raise InputError("anisotropy of kind 7 needs the ratio of its cubic part, after the axis. Add it.")
        cubic_share = term.ratio * moment**2

    if cubic_share:
        _warn_of_sign("the cubic part of anisotropy of kind 7", keywords.mode)
    elif term.K2:
        _warn_of_sign("the uniaxial K2", keywords.mode)
    if keywords.mode in _METROPOLIS_MODES:
        second_order = term.K1  # the factor to c²
        fourth_order = term.K2  # and to c⁴
    else:
        second_order = term.K1 + 2 * term.K2 / moment**2
        fourth_order = -term.K2
        cubic_share = -cubic_share
    # Our K sin²θ + K4 sin⁴θ is −(K + 2 K4) c² + K4 c⁴, and a constant.
    uniaxial = SingleIon().plus_uniaxial(-second_order - 2 * fourth_order, term.axis, fourth_order)
    return uniaxial.plus_cubic(cubic_share * term.K1, cubic_share * term.K2)


def _warn_of_sign(what: str, mode: str) -> None:
    method = "Metropolis" if mode in _METROPOLIS_MODES else "spin dynamics"
    warn(
        f"UppASD gives {what} one sign in Metropolis Monte Carlo and the other in spin dynamics. That of {method} was "
        f"taken, for `mode {mode}`."
    )
