"""UppASD's single-ion anisotropy, as its code has it.

With c = e·n, the moment m in μ_B, the ratio r, and C = K1 (x²y² + y²z² + z²x²) + K2 x²y²z²:

    kind    Metropolis Monte Carlo       spin dynamics and the heat bath
    1       K1 c² + K2 c⁴                K1 c² + K2 (2c²/m² − c⁴)
    2       −C                           −C
    7       kind 1, and + r m² C         kind 1, and − r m² C
"""

import numpy as np

from yuragi.errors import InputError, located, warn
from yuragi.formats.uppasd_bonds import Basis
from yuragi.formats.uppasd_input import Keywords
from yuragi.models.spins import SingleIon

_METROPOLIS_MODES = ("M", "D", "I", "E")


def read_anisotropies(
    given: Keywords, basis: Basis, moments: dict[tuple[int, int], float], unit: float
) -> dict[tuple[int, int], SingleIon]:
    """The anisotropy of each spin that has one. Spins go by site and chemical type; `unit` is the file's energy, eV."""
    if not _is_wanted(given):
        return {}
    leading = 1 + basis.is_alloy
    rows = list(given.rows("anisotropy", leading + 6, "kfile", most=leading + 7))
    has_second_axes = given.is_on("mult_axis")
    if has_second_axes and basis.is_alloy:
        raise given.lacking("mult_axis", "a second axis in an alloy")
    count = len(rows) if basis.is_alloy else len(basis.types)
    second_rows = rows[count : 2 * count] if has_second_axes else []
    if unread := rows[count + len(second_rows) :]:
        warn(f"{unread[0][1]}: UppASD reads one line for each site, so the lines from here on were left out.")

    anisotropies, kinds = {}, {}
    for row, where in rows[:count]:
        spin = basis.find(row[0], row[1], where)
        kinds[spin] = row[leading]
        with located(where):
            anisotropies[spin] = _single_ion(given, row[leading:], abs(moments.get(spin, 0.0)) or 1.0, unit)
    for row, where in second_rows:
        spin, (kind, K1, K2) = basis.find(row[0], 1, where), row[1:4]
        if (K1 or K2) and not (kind == kinds.get(spin) == 1 and K2 == 0):
            raise InputError(f"{where}: with `mult_axis`, both terms must be of kind 1, and the second without K2.")
        if K1:
            with located(where):
                anisotropies[spin] = anisotropies[spin].plus_uniaxial(-unit * K1, row[4:7])
    return anisotropies


def _is_wanted(given: Keywords) -> bool:
    """Naming a file turns the anisotropy on, and a later `do_anisotropy 0` turns it off again."""
    keys = [key for key in ("anisotropy", "do_anisotropy") if key in given]
    if not keys:
        return False
    return max(keys, key=lambda key: given.entries[key].line) == "anisotropy" or given.is_on("do_anisotropy")


def _single_ion(given: Keywords, row: list[float], moment: float, unit: float) -> SingleIon:
    """From the kind, K1, K2, the axis and the ratio."""
    kind, K1, K2, axis = row[0], unit * row[1], unit * row[2], np.array(row[3:6])
    if kind not in (0, 1, 2, 7):
        raise InputError(f"the kind of anisotropy is {kind:g}. Give 1 (uniaxial), 2 (cubic), 7 (both) or 0.")
    if kind == 0 or not (K1 or K2):
        return SingleIon()
    if kind == 2:
        return SingleIon().plus_cubic(-K1, -K2)
    if kind == 7 and len(row) < 7:
        raise InputError("anisotropy of kind 7 needs the ratio of its cubic part, after the axis. Add it.")
    cubic_share = row[6] * moment**2 if kind == 7 else 0.0
    mode = given.word("mode", "S")
    is_metropolis = mode in _METROPOLIS_MODES
    if K2 or cubic_share:
        term = "the cubic part of anisotropy of kind 7" if cubic_share else "the uniaxial K2"
        warn(
            f"UppASD gives {term} one sign in Metropolis Monte Carlo and the other in spin dynamics. That of "
            f"{'Metropolis' if is_metropolis else 'spin dynamics'} was taken, for `mode {mode}`."
        )
    if is_metropolis:
        second, fourth = K1, K2
    else:
        second, fourth, cubic_share = K1 + 2 * K2 / moment**2, -K2, -cubic_share
    # Our K sin²θ + K4 sin⁴θ is −(K + 2 K4) c² + K4 c⁴, and a constant.
    uniaxial = SingleIon().plus_uniaxial(-second - 2 * fourth, axis, fourth)
    return uniaxial.plus_cubic(cubic_share * K1, cubic_share * K2)
