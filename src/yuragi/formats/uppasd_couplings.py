"""What the values in UppASD's coupling files mean. `uppasd_bonds` finds the bonds that they belong to.

keyword     values of a line
exchange    J; with `do_jtensor 1` and `calc_jtensor F`, a whole tensor by rows
dm          the Dzyaloshinskii-Moriya vector D
sa          the symmetric anisotropic exchange: its yz, zx and xy
pd          the pseudo-dipolar tensor, by rows
"""

import numpy as np

from yuragi._types import Array
from yuragi.errors import warn
from yuragi.formats.spin_bonds import Couplings, joined, split_isotropic
from yuragi.formats.uppasd_bonds import Term, read_term
from yuragi.formats.uppasd_input import Keywords
from yuragi.formats.uppasd_sites import Basis, Moment, Occupant
from yuragi.models.bonds import Bonds
from yuragi.models.spins import LEVI_CIVITA

_WIDTHS = {"exchange": (1,), "dm": (3,), "sa": (3,), "pd": (6, 9)}  # how many values a line of each file may have
_SIX_COLUMNS = [0, 3, 4, 3, 1, 5, 4, 5, 2]  # a tensor by rows, from xx, yy, zz, xy, xz, yz
_NO_MOMENT = 1e-6  # μ_B²; UppASD sets a coupling to zero if the product of its two moments is smaller
_NO_SPIN = -1


def read_couplings(
    keywords: Keywords, basis: Basis, occupants: list[Occupant], moments: dict[Occupant, Moment], energy_unit: float
) -> Couplings:
    """The sum of all coupling files, in our convention.

    occupants: the spins, in the order by which the bonds count their ends.
    moments: of every occupant; empty if there is no momfile.
    energy_unit: that of the files, in eV.
    """
    spin_numbers = np.full((len(basis.types), len(basis.chemicals)), _NO_SPIN)  # (site, chemical type)
    for number, occupant in enumerate(occupants):
        spin_numbers[occupant.site, occupant.chemical] = number

    to_ours = 2 * energy_unit  # UppASD counts each bond from both ends
    parts = []
    for key in _WIDTHS:
        if key != "exchange" and key not in keywords:  # only `exchange` must be there
            continue
        term = read_term(keywords, basis, key, _widths(keywords, key))
        bonds, values, places = _between_spins(term, spin_numbers)
        if key == "exchange":
            exchange, tensors = _exchange_of(keywords, values)
        else:
            exchange = np.zeros(len(values))
            tensors = _tensors_of(keywords, key, values)
        parts.append(Couplings(bonds, to_ours * exchange, to_ours * tensors, places).in_both_directions())
    couplings = joined(parts).summed()

    signed_moments = np.array([moments[occupant].size if moments else 1.0 for occupant in occupants])
    return _with_signs(couplings, signed_moments)


def _widths(keywords: Keywords, key: str) -> tuple[int, ...]:
    """How many values a line of this file may have."""
    if key == "exchange" and keywords.is_on("do_jtensor"):
        return (1, 9) if keywords.is_on("calc_jtensor", default="T") else (9,)
    return _WIDTHS[key]


def _between_spins(term: Term, spin_numbers: Array) -> tuple[Bonds, Array, Array]:
    """Each bond between sites, once for every pair that may occupy its ends.

    Gives the bonds between spins, their values, (n, width), and their lines, (n,).
    spin_numbers: (site, chemical type), with _NO_SPIN where that type never occupies that site.
    """
    combinations = np.indices(term.values.shape[:3]).reshape(3, -1).T  # (n, 3): a bond and two chemical types
    site_bonds = combinations[:, 0]
    chemicals = combinations[:, 1:]
    ends = spin_numbers[term.bonds.ends[site_bonds], chemicals]  # (n, 2)
    exists = (ends != _NO_SPIN).all(axis=1)

    site_bonds, first_chemicals, second_chemicals = combinations[exists].T
    bonds = Bonds(ends[exists], term.bonds.cells[site_bonds])
    return bonds, term.values[site_bonds, first_chemicals, second_chemicals], term.places[site_bonds]


def _exchange_of(keywords: Keywords, values: Array) -> tuple[Array, Array]:
    """J, (n,), and T, (n, 3, 3), from the values of the `exchange` file, (n, 1) or (n, 9), in its units."""
    no_tensors = np.zeros((len(values), 3, 3))
    scale = keywords.number("jij_scale", 1)
    if not keywords.is_on("do_jtensor"):
        return scale * values[:, 0], no_tensors
    if scale != 1:
        warn("With `do_jtensor 1`, UppASD does not apply `jij_scale`, and neither was it applied here.")
    if values.shape[1] == 9:
        exchange, tensors = split_isotropic(values.reshape(-1, 3, 3))
        if not keywords.is_on("calc_jtensor", default="T"):
            return exchange, tensors
        if tensors.any():
            warn(
                "Without `calc_jtensor F`, UppASD takes only the first value of each tensor, as J. So it was read here."
            )
    return values[:, 0], no_tensors


def _tensors_of(keywords: Keywords, key: str, values: Array) -> Array:
    """T, (n, 3, 3), from the values of the `dm`, `sa` or `pd` file, (n, width), in its units."""
    if key == "dm":
        return keywords.number("dm_scale", 1) * np.einsum("ijk,bk->bij", LEVI_CIVITA, values)
    if key == "sa":  # the same elements as for `dm`, but symmetric
        return keywords.number("sa_scale", 1) * np.einsum("ijk,bk->bij", np.abs(LEVI_CIVITA), values)
    if values.shape[1] == 6:
        warn("The `pd` file has six values, read as xx, yy, zz, xy, xz and yz. UppASD itself wants nine, by rows.")
        values = values[:, _SIX_COLUMNS]
    return values.reshape(-1, 3, 3)


def _with_signs(couplings: Couplings, moments: Array) -> Couplings:
    """UppASD divides by the signed moments and multiplies by their sizes, so a negative one reverses its couplings.

    moments: (n_spins,), in μ_B, with the momfile's signs.
    """
    products = moments[couplings.bonds.ends].prod(axis=1)  # (n_bonds,)
    signs = np.where(np.abs(products) < _NO_MOMENT, 0, np.sign(products))
    if (signs < 0).any():
        warn(
            "The momfile has a negative moment. As in UppASD, that reverses the sign of its couplings to positive "
            "ones. If it should only start antiparallel, reverse its direction instead."
        )
    return couplings._replace(exchange=signs * couplings.exchange, tensors=signs[:, None, None] * couplings.tensors)
