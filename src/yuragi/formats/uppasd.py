"""UppASD's inpsd.dat and the files it names. It sums over i ≠ j with no ½, in mRy, so every coupling doubles.

    ncell     12 12 12              the sample, in cells                  uppasd_boundaries
    BC        P P 0                 periodic or open
    cell      1 0 0
              0 1 0
              0 0 1
    posfile   ./posfile             the sites                             uppasd_sites
    momfile   ./momfile             their moments
    exchange  ./jfile               the couplings                         uppasd_couplings, uppasd_bonds
    Sym       1                     how each of its lines is copied
    anisotropy ./kfile                                                    uppasd_anisotropy

On the right are the modules that read each part; `uppasd_input` reads the keywords themselves. Where UppASD's manual
and its code differ, these follow the code.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, note, warn
from yuragi.formats.spin_bonds import Couplings
from yuragi.formats.uppasd_anisotropy import read_anisotropies
from yuragi.formats.uppasd_boundaries import within_boundaries
from yuragi.formats.uppasd_couplings import read_couplings
from yuragi.formats.uppasd_input import Keywords
from yuragi.formats.uppasd_sites import Basis, Moment, Occupant, read_basis, read_moments, structure_of
from yuragi.models.spins import SingleIon, Spin, SpinModel
from yuragi.units import BOHR_MAGNETON, ENERGY, KELVIN

_SOURCE = "UppASD: H = −Σ_{{i≠j}} J e_i·e_j, unit spins, {}; doubled on reading"
_OFF_AXIS = 1e-3  # of the directions' spread along their axis; as much across it may come from typing few digits

# Values of `Initmag`, which chooses the first state.
_RANDOM_START = 1
_START_FROM_MOMFILE = 3
_DEFAULT_START = 4


def read_uppasd(path: Path) -> SpinModel:
    """The spin model of an inpsd.dat and the files that it names, in our convention."""
    keywords = Keywords(path)
    keywords.account_for_all()
    if keywords.is_on("aunits"):
        note("UppASD", "With `aunits Y` energies have no unit. One was taken as k_B × 1 K, so K is the unit of `temp`.")
        energy_unit = KELVIN  # eV
        field_unit = KELVIN / BOHR_MAGNETON  # tesla
        source = _SOURCE.format("k_B = 1")
    else:
        energy_unit = ENERGY["mRy"]
        field_unit = 1.0
        source = _SOURCE.format("mRy")

    basis, fractions = read_basis(keywords)
    structure = structure_of(keywords, basis)
    occupants = list(fractions)  # each becomes one spin, in this order
    moments = read_moments(keywords, basis, occupants)
    anisotropies = read_anisotropies(keywords, basis, moments, energy_unit)
    spins = _spins(basis, fractions, moments, anisotropies)
    couplings = read_couplings(keywords, basis, occupants, moments, energy_unit)

    structure, spins, couplings = within_boundaries(keywords, structure, spins, couplings)
    spins, couplings = _without_on_site_bonds(spins, couplings)
    model = couplings.model(structure, spins, source, path)
    field = field_unit * keywords.numbers("hfield", 3, default="0 0 0")
    with located(path):
        model = replace(model, field=tuple(field.tolist()))
        if keywords.mode == "I":
            return _as_ising(model, _ising_axis(keywords, moments))
    return model


def _spins(
    basis: Basis,
    fractions: dict[Occupant, float],
    moments: dict[Occupant, Moment],
    anisotropies: dict[Occupant, SingleIon],
) -> list[Spin]:
    """One for each occupant, named like "type1", or in an alloy like "type1/2" with its chemical type."""
    spins = []
    for occupant, fraction in fractions.items():
        species = f"type{basis.types[occupant.site]}"
        if basis.is_alloy:
            species += f"/{basis.chemicals[occupant.chemical]:g}"
        spin = Spin(occupant.site, species, fraction, anisotropy=anisotropies.get(occupant, SingleIon()))
        if moment := moments.get(occupant):
            spin = spin._replace(moment=abs(moment.size), length=moment.spin_length)
        spins.append(spin)
    return spins


def _without_on_site_bonds(spins: list[Spin], couplings: Couplings) -> tuple[list[Spin], Couplings]:
    """A bond from a site to itself is no bond. Its J is a constant, and its tensor a single-ion anisotropy."""
    ends = couplings.bonds.ends  # (n_bonds, 2), spins
    sites = np.array([spin.site for spin in spins])[ends]
    is_on_site = (sites[:, 0] == sites[:, 1]) & ~couplings.bonds.cells.any(axis=1)
    is_one_spin = ends[:, 0] == ends[:, 1]  # two occupants of one site are never there together
    spins = list(spins)
    for bond in np.flatnonzero(is_on_site & is_one_spin):
        index = ends[bond, 0]
        # Unlike a bond, it has no second direction, so the doubling is undone.
        anisotropy = spins[index].anisotropy.plus_quadratic(-couplings.tensors[bond] / 2)
        spins[index] = spins[index]._replace(anisotropy=anisotropy)
    return spins, couplings.take(~is_on_site)


def _ising_axis(keywords: Keywords, moments: dict[Occupant, Moment]) -> Array:
    """The unit vector, (3,), along which the spins start. `mode I` only reverses spins, so they keep that axis."""
    start = keywords.number("initmag", _DEFAULT_START)
    if start == _RANDOM_START:
        warn("With `Initmag 1`, UppASD's `mode I` gives each spin a random axis. Here they all have one axis.")
    directions = np.reshape([moment.direction for moment in moments.values() if len(moment.direction) == 3], (-1, 3))
    if start != _START_FROM_MOMFILE or not directions.any():
        return np.array([0.0, 0.0, 1.0])

    # Directions along one axis make a matrix of rank one.
    _, spreads, axes = np.linalg.svd(directions, full_matrices=False)
    if spreads[1:].max(initial=0) > _OFF_AXIS * spreads[0]:
        raise InputError("`mode I` with moments along several axes is not supported. Give them one axis.")
    longest = directions[np.abs(directions).sum(axis=1).argmax()]
    return axes[0] * np.sign(axes[0] @ longest)  # the SVD leaves the sign open


def _as_ising(model: SpinModel, axis: Array) -> SpinModel:
    """The model of spins that point along ± this axis, (3,), which becomes our z."""
    note("UppASD", "`mode I` makes the spins Ising spins. Anisotropy and a field across their axis do nothing to them.")
    return replace(
        model,
        kind="ising",
        spins=tuple(spin._replace(anisotropy=SingleIon()) for spin in model.spins),
        exchange=model.exchange + model.tensors @ axis @ axis,
        tensors=np.zeros_like(model.tensors),
        field=(0.0, 0.0, float(axis @ model.field)),
    )
