"""The film, wire or cluster that UppASD's `ncell` and `BC` make of a crystal.

    ncell  12 12 2      the sample's size in cells
    BC     P  P  0      periodic along a and b, and open along c: a film of two cells

A periodic direction is read as infinite, whatever its size.
"""

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, note, warn
from yuragi.formats.spin_bonds import Couplings
from yuragi.formats.spin_samples import MOST_CELLS, cut_sample, finite_directions, report_boundaries
from yuragi.formats.uppasd_input import Keywords
from yuragi.models.bonds import Bonds
from yuragi.models.spins import Spin
from yuragi.models.structure import Structure


def within_boundaries(
    keywords: Keywords, structure: Structure, spins: list[Spin], couplings: Couplings
) -> tuple[Structure, list[Spin], Couplings]:
    """The structure, spins and couplings of the sample, from those of the infinite crystal."""
    if "ncell" not in keywords:
        return structure, spins, couplings
    counts = _cell_counts(keywords)
    is_periodic = np.array([word.upper() == "P" for word in keywords.words("bc", 3, default="0 0 0")])
    is_crossed = couplings.bonds.cells.any(axis=0)  # a boundary that no bond crosses changes nothing
    is_open = ~is_periodic & is_crossed
    if counts.max() == 1 and is_open.any():
        couplings = _folded(couplings, is_open)
    _check_box(keywords, couplings.bonds, counts, is_periodic)

    is_finite = finite_directions(counts, is_open, len(structure.labels))
    report_boundaries(keywords.where("bc"), counts, is_open, is_finite, bulk_from=np.inf)
    if not is_finite.any():
        return structure, spins, couplings
    return _cut(structure, spins, couplings, np.where(is_finite, counts, 1), is_finite)


def _cell_counts(keywords: Keywords) -> Array:
    """`ncell`, (3,)."""
    counts = keywords.numbers("ncell", 3)
    if counts.min() < 1 or counts.max() > MOST_CELLS or (counts % 1).any():
        raise InputError(f"{keywords.where('ncell')}: `ncell` must be three positive whole numbers. Correct it.")
    return counts.astype(int)


def _folded(couplings: Couplings, is_open: Array) -> Couplings:
    """In a sample of one cell, UppASD leads every bond back into it, even through an open boundary.

    Of the bonds that then coincide one is kept: that which never left the cell, or else the first.
    """
    ends, cells = couplings.bonds
    folded = couplings._replace(bonds=Bonds(ends, np.where(is_open, 0, cells)))
    leaves_cell = cells[:, is_open].any(axis=1)
    folded = folded.take(np.argsort(leaves_cell, kind="stable"))
    _, first_entries = np.unique(folded.bonds.rows, axis=0, return_index=True)
    return folded.take(first_entries)


def _check_box(keywords: Keywords, bonds: Bonds, counts: Array, is_periodic: Array) -> None:
    """Say so if the periodic box is too small to tell the bonds apart. Our crystal is infinite, and keeps them all."""
    in_box = Bonds(bonds.ends, np.where(is_periodic, bonds.cells % counts, bonds.cells))
    if len(np.unique(in_box.rows, axis=0)) == len(bonds.ends):
        return
    message = (
        f"{keywords.where('ncell')}: the periodic box is so small that several bonds reach one atom. The infinite "
        "crystal was read, with all of them, so UppASD's own results will differ."
    )
    may_mean_a_film = is_periodic & (counts == 1) & bonds.cells.any(axis=0)  # (3,)
    if may_mean_a_film.any():
        warn(message + " For a film, give `BC` 0 across it.")
    else:
        note("boundaries", message)


def _cut(
    structure: Structure, spins: list[Spin], couplings: Couplings, counts: Array, is_finite: Array
) -> tuple[Structure, list[Spin], Couplings]:
    """`cut_sample` for bonds between spins, of which an alloy has several on a site. Both arrays are (3,)."""
    site_of_spin = np.array([spin.site for spin in spins])
    site_bonds = Bonds(site_of_spin[couplings.bonds.ends], couplings.bonds.cells)
    sample = cut_sample(structure, site_bonds, counts, is_finite)

    # Sites and spins are both numbered copy by copy of the crystal's cell.
    sites_per_cell = len(structure.labels)
    sample_spins = []
    for first_site in range(0, len(sample.parent_sites), sites_per_cell):
        sample_spins += [spin._replace(site=first_site + spin.site) for spin in spins]
    parents = couplings.take(sample.parent_bonds)
    copies = sample.bonds.ends // sites_per_cell  # (n_bonds, 2)
    bonds = Bonds(parents.bonds.ends + len(spins) * copies, sample.bonds.cells)
    return sample.structure, sample_spins, parents._replace(bonds=bonds)
