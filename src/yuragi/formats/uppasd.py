"""UppASD's inpsd.dat and the files it names. It sums over i ≠ j with no ½, in mRy, so every coupling doubles.

Where its manual and its code differ, this follows the code.
"""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, note, warn
from yuragi.formats.spin_bonds import Couplings, joined, split_isotropic
from yuragi.formats.spin_samples import cut_sample, finite_directions, report_boundaries
from yuragi.formats.uppasd_anisotropy import read_anisotropies
from yuragi.formats.uppasd_bonds import Basis, Term, read_term
from yuragi.formats.uppasd_input import Keywords
from yuragi.models.bonds import Bonds
from yuragi.models.spins import LEVI_CIVITA, SingleIon, Spin, SpinModel
from yuragi.models.structure import Structure
from yuragi.units import BOHR_MAGNETON, ENERGY, KELVIN

_SOURCE = "UppASD: H = −Σ_{{i≠j}} J e_i·e_j, unit spins, {}; doubled on reading"
_SIX_COLUMNS = [0, 3, 4, 3, 1, 5, 4, 5, 2]  # a tensor by rows, from xx, yy, zz, xy, xz, yz
_LONGEST_ALAT = 1e-6  # metres; UppASD's default is 1, which stands for no length at all

Occupant = tuple[int, int]  # a site and a chemical type, by our indices


class _Moment(NamedTuple):
    size: float  # μ_B, with the file's sign
    direction: list[float]  # at the start of the run; empty if the file has none
    g: float | None


def read_uppasd(path: Path) -> SpinModel:
    given = Keywords(path)
    given.account_for_all()
    is_reduced = given.is_on("aunits")
    if is_reduced:
        note("UppASD", "With `aunits Y` energies have no unit. One was taken as k_B × 1 K, so K is the unit of `temp`.")
    unit = KELVIN if is_reduced else ENERGY["mRy"]

    basis, fractions = _read_basis(given)
    labels = tuple(f"type{kind}site{number:g}" for kind, number in zip(basis.types, basis.numbers, strict=True))
    with located(path):
        structure = Structure(basis.cell * _length_unit(given), basis.positions, labels)
    moments = _read_moments(given, basis, fractions)
    anisotropies = read_anisotropies(given, basis, {key: moment.size for key, moment in moments.items()}, unit)
    spins = []
    for (site, chemical), fraction in fractions.items():
        species = f"type{basis.types[site]}" + f"/{basis.chemicals[chemical]:g}" * basis.is_alloy
        spin = Spin(site, species, fraction, anisotropy=anisotropies.get((site, chemical), SingleIon()))
        if moment := moments.get((site, chemical)):
            spin = spin._replace(moment=abs(moment.size), length=abs(moment.size / moment.g) if moment.g else None)
        spins.append(spin)

    sizes = np.array([moments[key].size if moments else 1.0 for key in fractions])
    couplings = _with_signs(_read_couplings(given, basis, list(fractions), unit), sizes)
    structure, spins, couplings = _within_boundaries(given, structure, spins, couplings)
    spins, couplings = _without_own_bonds(spins, couplings)
    model = couplings.model(structure, spins, _SOURCE.format("k_B = 1" if is_reduced else "mRy"), path)
    field = given.numbers("hfield", 3, "0 0 0") * (KELVIN / BOHR_MAGNETON if is_reduced else 1)
    with located(path):
        model = replace(model, field=tuple(field.tolist()))
        return _as_ising(given, model, moments) if given.word("mode", "S") == "I" else model


def _length_unit(given: Keywords) -> float:
    """In Å."""
    alat = given.number("alat", 1)
    if alat < _LONGEST_ALAT:
        return alat * 1e10
    note(
        "UppASD", "No `alat` in metres is given, so the unit of `cell` was taken as 1 Å. No temperature depends on it."
    )
    return 1.0


def _read_basis(given: Keywords) -> tuple[Basis, dict[Occupant, float]]:
    """The sites, and the concentration of whatever occupies each."""
    cell = given.numbers("cell", 9, "1 0 0 0 1 0 0 0 1").reshape(3, 3) * given.number("scalefac", 1)
    with located(given.where("cell")):
        Structure(cell, np.zeros((1, 3)), ("origin",))  # refuses a cell that has no inverse
    is_alloy, is_inline = given.is_on("do_ralloy"), "positions" in given
    if is_alloy and is_inline:
        raise InputError(f"{given.where('positions')}: an alloy needs a `posfile`, with its concentrations. Give one.")
    is_direct = given.word("posfiletype", "C").upper() == "D" and not is_inline
    to_fractions = np.eye(3) if is_direct else np.linalg.inv(cell)
    rows = given.rows_below("positions", 5) if is_inline else given.rows("posfile", 5 + 2 * is_alloy, "posfile")
    types, positions, shares = {}, {}, {}
    for row, where in rows:
        site = row[0]
        chemical, share = row[2:4] if is_alloy else [1.0, 1.0]
        if (site, chemical) in shares or not 1 <= row[1] < 1e6:
            raise InputError(f"{where}: each site needs one line, with a type from 1 up. Check `do_ralloy`.")
        types[site], positions[site], shares[site, chemical] = int(row[1]), row[-3:] @ to_fractions, share
    numbers, chemicals = sorted(types), sorted({chemical for _, chemical in shares})
    basis = Basis(
        cell,
        numbers,
        np.array([types[site] for site in numbers]),
        np.reshape([positions[site] for site in numbers], (-1, 3)),
        chemicals,
        is_alloy,
    )
    fractions = {basis.find(*key, ""): share for key, share in sorted(shares.items()) if share}
    totals = np.bincount([site for site, _ in fractions], list(fractions.values()))
    if not fractions or totals.max() > 1 + 1e-6 or min(fractions.values()) < 0:
        raise InputError(f"{given.path}: the posfile needs sites, with concentrations above 0 and at most 1 together.")
    return basis, fractions


def _read_moments(given: Keywords, basis: Basis, fractions: dict[Occupant, float]) -> dict[Occupant, _Moment]:
    """The moment of every occupant, or none at all if there is no momfile."""
    if not given.has_file("momfile", "momfile"):
        return {}
    has_g = given.is_on("set_landeg")
    moments = {}
    for row, where in given.rows("momfile", 7 if has_g else 3, "momfile", most=6):
        moments[basis.find(row[0], row[1], where)] = _Moment(row[2], row[3:6], row[6] if has_g else None)
    if missing := [key for key in fractions if key not in moments]:
        warn(
            f"The momfile lacks site {basis.numbers[missing[0][0]]:g}. As in UppASD, it has no moment and no coupling."
        )
    return moments | dict.fromkeys(missing, _Moment(0.0, [], None))


def _read_couplings(given: Keywords, basis: Basis, occupants: list[Occupant], unit: float) -> Couplings:
    """The sum of all coupling files, between spins that are numbered like `occupants`."""
    spin_numbers = np.full((len(basis.types), len(basis.chemicals)), -1)
    spin_numbers[*np.transpose(occupants)] = np.arange(len(occupants))
    parts = []
    for key in ["exchange", *(key for key in ("dm", "sa", "pd") if key in given)]:
        term = read_term(given, basis, key, _widths(given, key))
        bonds, values, places = _between_spins(term, spin_numbers)
        exchange, tensors = _terms_of(given, key, values)
        parts.append(Couplings(bonds, 2 * unit * exchange, 2 * unit * tensors, places).in_both_directions())
    return joined(parts).summed()


def _widths(given: Keywords, key: str) -> tuple[int, ...]:
    """How many values a line of this file may have."""
    if key == "exchange" and given.is_on("do_jtensor"):
        return (1, 9) if given.is_on("calc_jtensor", "T") else (9,)
    return {"exchange": (1,), "dm": (3,), "sa": (3,), "pd": (6, 9)}[key]


def _between_spins(term: Term, spin_numbers: Array) -> tuple[Bonds, Array, Array]:
    """Each bond between sites, once for every pair that may occupy its ends: the bonds, their values and lines."""
    bond, first, second = np.indices(term.values.shape[:3]).reshape(3, -1)
    ends = spin_numbers[term.bonds.ends[bond], np.column_stack([first, second])]
    exists = ends.min(axis=1) >= 0
    bond, first, second = bond[exists], first[exists], second[exists]
    return Bonds(ends[exists], term.bonds.cells[bond]), term.values[bond, first, second], term.places[bond]


def _terms_of(given: Keywords, key: str, values: Array) -> tuple[Array, Array]:
    """J, (n,), and T, (n, 3, 3), from the values of one file, in its units."""
    no_exchange, no_tensors = np.zeros(len(values)), np.zeros((len(values), 3, 3))
    if key == "dm":
        return no_exchange, given.number("dm_scale", 1) * np.einsum("ijk,bk->bij", LEVI_CIVITA, values)
    if key == "sa":  # yz, zx and xy
        return no_exchange, given.number("sa_scale", 1) * np.einsum("ijk,bk->bij", np.abs(LEVI_CIVITA), values)
    if key == "pd":
        if values.shape[1] == 6:
            warn("The `pd` file has six values, read as xx, yy, zz, xy, xz and yz. UppASD itself wants nine, by rows.")
            values = values[:, _SIX_COLUMNS]
        return no_exchange, values.reshape(-1, 3, 3)
    if not given.is_on("do_jtensor"):
        return given.number("jij_scale", 1) * values[:, 0], no_tensors
    if given.number("jij_scale", 1) != 1:
        warn("With `do_jtensor 1`, UppASD does not apply `jij_scale`, and neither was it applied here.")
    if not given.is_on("calc_jtensor", "T"):
        return split_isotropic(values.reshape(-1, 3, 3))
    if values.shape[1] == 9 and split_isotropic(values.reshape(-1, 3, 3))[1].any():
        warn("Without `calc_jtensor F`, UppASD takes only the first value of each tensor, as J. So it was read here.")
    return values[:, 0], no_tensors


def _with_signs(couplings: Couplings, moments: Array) -> Couplings:
    """UppASD divides by the signed moments and multiplies by their sizes, so a negative one reverses its couplings."""
    products = moments[couplings.bonds.ends].prod(axis=1)
    signs = np.where(np.abs(products) < 1e-6, 0, np.sign(products))
    if (signs < 0).any():
        warn(
            "The momfile has a negative moment. As in UppASD, that reverses the sign of its couplings to positive "
            "ones. If it should only start antiparallel, reverse its direction instead."
        )
    return couplings._replace(exchange=signs * couplings.exchange, tensors=signs[:, None, None] * couplings.tensors)


def _within_boundaries(
    given: Keywords, structure: Structure, spins: list[Spin], couplings: Couplings
) -> tuple[Structure, list[Spin], Couplings]:
    """The film, wire or cluster that `ncell` and `BC` make of the crystal."""
    sites = np.array([spin.site for spin in spins])
    if "ncell" not in given:
        return structure, spins, couplings
    counts = given.numbers("ncell", 3)
    if counts.min() < 1 or counts.max() > 1e9 or (counts % 1).any():
        raise InputError(f"{given.where('ncell')}: `ncell` must be three positive whole numbers. Correct it.")
    counts = counts.astype(int)
    is_periodic = np.array([word.upper() == "P" for word in given.words("bc", 3, "0 0 0")])
    is_crossed = couplings.bonds.cells.any(axis=0)
    is_open = ~is_periodic & is_crossed
    if counts.max() == 1 and is_open.any():
        couplings = _folded(couplings, is_open)
    _check_box(given, couplings, counts, is_periodic)
    is_finite = finite_directions(counts, is_open, len(structure.labels))
    report_boundaries(given.where("bc"), counts, is_open, is_finite, bulk_from=np.inf)
    if not is_finite.any():
        return structure, spins, couplings

    site_bonds = Bonds(sites[couplings.bonds.ends], couplings.bonds.cells)
    sample = cut_sample(structure, site_bonds, np.where(is_finite, counts, 1), is_finite)
    per_cell = len(structure.labels)
    starts = range(0, len(sample.parent_sites), per_cell)
    couplings = couplings.take(sample.parent_bonds)
    ends = couplings.bonds.ends + len(spins) * (sample.bonds.ends // per_cell)
    spins = [spin._replace(site=start + spin.site) for start in starts for spin in spins]
    return sample.structure, spins, couplings._replace(bonds=Bonds(ends, sample.bonds.cells))


def _folded(couplings: Couplings, is_open: Array) -> Couplings:
    """In a sample of one cell, UppASD leads every bond back into it, even through an open boundary."""
    ends, cells = couplings.bonds
    order = np.argsort(cells[:, is_open].any(axis=1), kind="stable")  # a bond that stays inside goes first
    folded = couplings._replace(bonds=Bonds(ends, np.where(is_open, 0, cells))).take(order)
    return folded.take(np.unique(folded.bonds.rows, axis=0, return_index=True)[1])


def _without_own_bonds(spins: list[Spin], couplings: Couplings) -> tuple[list[Spin], Couplings]:
    """A bond from a site to itself is no bond. Its J is a constant, and its tensor a single-ion anisotropy."""
    ends, cells = couplings.bonds
    sites = np.array([spin.site for spin in spins])[ends]
    is_on_site = (sites[:, 0] == sites[:, 1]) & ~cells.any(axis=1)
    spins = list(spins)
    for bond in np.flatnonzero(is_on_site & (ends[:, 0] == ends[:, 1])):
        spin = spins[ends[bond, 0]]
        # Unlike a bond, it has no second direction, so the doubling is undone.
        spins[ends[bond, 0]] = spin._replace(anisotropy=spin.anisotropy.plus_quadratic(-couplings.tensors[bond] / 2))
    return spins, couplings.take(~is_on_site)


def _check_box(given: Keywords, couplings: Couplings, counts: Array, is_periodic: Array) -> None:
    """Say so if the periodic box is too small to tell the bonds apart. Our crystal is infinite, and keeps them all."""
    ends, cells = couplings.bonds
    in_box = np.column_stack([ends, np.where(is_periodic, cells % counts, cells)])
    if len(np.unique(in_box, axis=0)) == len(in_box):
        return
    text = (
        f"{given.where('ncell')}: the periodic box is so small that several bonds reach one atom. The infinite "
        "crystal was read, with all of them, so UppASD's own results will differ."
    )
    if (is_periodic & (counts == 1) & cells.any(axis=0)).any():
        warn(text + " For a film, give `BC` 0 across it.")
    else:
        note("boundaries", text)


def _as_ising(given: Keywords, model: SpinModel, moments: dict[Occupant, _Moment]) -> SpinModel:
    """`mode I` only reverses spins, so they keep the axis that they start along, and it becomes our z."""
    axis = np.array([0.0, 0.0, 1.0])
    starts = np.reshape([moment.direction for moment in moments.values() if len(moment.direction) == 3], (-1, 3))
    if given.number("initmag", 4) == 3 and starts.any():
        _, weights, axes = np.linalg.svd(starts, full_matrices=False)
        if weights[1:].max(initial=0) > 1e-3 * weights[0]:
            raise InputError("`mode I` with moments along several axes is not supported. Give them one axis.")
        axis = axes[0] * np.sign(axes[0] @ starts[np.abs(starts).sum(axis=1).argmax()])
    if given.number("initmag", 4) == 1:
        warn("With `Initmag 1`, UppASD's `mode I` gives each spin a random axis. Here they all have one axis.")
    note("UppASD", "`mode I` makes the spins Ising spins. Anisotropy and a field across their axis do nothing to them.")
    return replace(
        model,
        kind="ising",
        spins=tuple(spin._replace(anisotropy=SingleIon()) for spin in model.spins),
        exchange=model.exchange + model.tensors @ axis @ axis,
        tensors=np.zeros_like(model.tensors),
        field=(0.0, 0.0, float(axis @ model.field)),
    )
