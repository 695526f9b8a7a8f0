"""Anisotropy constants from energies against direction, and the dipolar energy of a collinear order."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from yuragi._types import Array
from yuragi.errors import InputError, note, warn
from yuragi.magnetism.fit_checks import check_fit
from yuragi.models.bonds import bonds_within
from yuragi.models.spins import SingleIon, unit_vector
from yuragi.models.structure import NEIGHBOURS, Structure
from yuragi.numerics.ewald import ewald_dipoles
from yuragi.numerics.least_squares import LinearFit, fit_linear, require_rank
from yuragi.numerics.limits import Cost
from yuragi.units import DIPOLAR

TERMS = {
    "K": "K sin²θ",
    "K4": "K4 sin⁴θ",
    "K1": "K1 (x²y² + y²z² + z²x²)",
    "K2": "K2 x²y²z²",
}


def _fibonacci_sphere(count: int) -> Array:
    turns = np.arange(count) + 0.5
    z = 1 - 2 * turns / count
    angles = np.pi * (1 + 5**0.5) * turns
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(angles), np.sqrt(1 - z**2) * np.sin(angles), z])


_SPHERE = _fibonacci_sphere(120)


class AnisotropyFit(NamedTuple):
    terms: tuple[str, ...]
    fit: LinearFit  # eV
    anisotropy: SingleIon


def single_ion(constants: dict[str, float], axis: Sequence[float] | Array = (0, 0, 1)) -> SingleIon:
    """The sum of some of the TERMS, up to a constant; θ is measured from `axis`."""
    uniaxial = SingleIon().plus_uniaxial(constants.get("K", 0.0), axis, constants.get("K4", 0.0))
    return uniaxial.plus_cubic(constants.get("K1", 0.0), constants.get("K2", 0.0))


def fit_anisotropy(
    directions: Array,
    energies: Array,
    terms: Sequence[str],
    axis: Sequence[float] | Array = (0, 0, 1),
    *,
    energy_error: float | None = None,
) -> AnisotropyFit:
    """The constants of some TERMS in eV, with their errors. A fit that is untested, poor or loose is warned of.

    directions: Cartesian, (n, 3), of any length.
    energies, energy_error: in eV, (n,), and the noise of one.
    axis: from which θ is measured.
    """
    e = np.array([unit_vector(direction) for direction in directions])
    design = np.column_stack([single_ion({term: 1.0}, axis).energy(e) for term in terms])
    offsets = np.ones((len(e), 1))
    require_rank(design, offsets, terms, "Add other directions, or fit fewer terms.")
    fit = fit_linear(design, offsets, np.asarray(energies, float), energy_error)
    check_fit(fit, design, offsets, terms, energy_error, data="energies", cure="the `axis` and the `terms`")
    constants = dict(zip(terms, fit.values.tolist(), strict=True))
    if fit.errors is not None and (np.abs(fit.values) >= 2 * fit.errors).any():
        _warn_of_undecided_direction(constants, fit.errors, axis)
    return AnisotropyFit(tuple(terms), fit, single_ion(constants, axis))


def _warn_of_undecided_direction(constants: dict[str, float], errors: Array, axis: Sequence[float] | Array) -> None:
    """Moves each constant by twice its error, and asks whether the easy direction is still as good as any."""
    easy = easy_direction(single_ion(constants, axis))
    for (term, value), error in zip(constants.items(), errors, strict=True):
        for moved in (value - 2 * error, value + 2 * error) if error > 1e-6 * abs(value) else ():
            other = single_ion(constants | {term: moved}, axis)
            rival = easy_direction(other)
            if other.energy(easy) - other.energy(rival) > 0.02 * np.ptp(other.energy(_SPHERE)):
                warn(
                    f"The errors leave the easy direction open: with {term} = {1e3 * moved:.3g} meV, two errors away, "
                    f"it is {(rival.round(3) + 0.0).tolist()}."
                )
                return


def easy_direction(anisotropy: SingleIon) -> Array:
    """A unit vector of lowest energy."""
    return easiest_direction(lambda e: float(anisotropy.energy(e)))


def name_easy_directions(anisotropy: SingleIon) -> str:
    """Whether the lowest energy lies on an "axis" or a few, in a "plane", on a "cone", or "everywhere".

    Energies are held against the anisotropy's own range, so the weakest axis is an axis.
    """
    energies = anisotropy.energy(_SPHERE)
    if np.ptp(energies) <= 1e-13 * np.abs(energies).max():
        return "everywhere"
    easy = easy_direction(anisotropy)
    # A plane or a cone needs an axis of rotation, which is one of the quadratic or the quartic term.
    for axis in [*np.linalg.eigh(anisotropy.matrix)[1].T, unit_vector(anisotropy.quartic[1:])]:
        turned = Rotation.from_rotvec(np.outer([0.3, 0.7, 1.9], axis)).apply(easy)
        is_free = np.abs(anisotropy.energy(turned) - anisotropy.energy(easy)).max() < 1e-9 * np.ptp(energies)
        if is_free and abs(easy @ axis) < 1 - 1e-6:
            return "plane" if abs(easy @ axis) < 1e-4 else "cone"
    return "axis"


def dipolar_cost(moments: int) -> Cost:
    what = f"dipolar: the Ewald sum of {moments} moments"
    return Cost(what, "Use the smallest cell that holds the order.", 5e3 * moments**1.5, 1e-5 * moments**2)


def dipolar_tensors(structure: Structure, moments: Array, demagnetising: Sequence[float] = (1 / 3,) * 3) -> Array:
    """A_i in eV, (n_sites, 3, 3), such that moments μ_i e have the dipolar energy Σ_i e·A_i e per cell.

    The moments are signed, in μ_B. The sample's demagnetising factors, along x, y, z, act on their sum alone.
    """
    sites = np.flatnonzero(moments)
    dipolar_cost(len(sites)).require()
    if abs(moments.sum()) > 1e-3 * np.abs(moments).sum():
        factors = ", ".join(f"{factor:.3g}" for factor in demagnetising)
        note("dipolar", f"with a net moment, the energy depends on the sample; its demagnetising factors are {factors}")
    if len(bonds_within(structure, sites.tolist(), sites.tolist(), 1.2).ends):
        raise InputError("two moments are less than 1.2 Å apart. The dipolar energy needs the true lengths, in Å.")
    sums = ewald_dipoles(structure.cell, structure.positions[sites], moments[sites])
    sums += 4 * np.pi / abs(np.linalg.det(structure.cell)) * moments.sum() * np.diag(demagnetising)
    tensors = np.zeros((len(moments), 3, 3))
    tensors[sites] = DIPOLAR / 2 * moments[sites, None, None] * sums
    return tensors


def easiest_direction(energy: Callable[[Array], float]) -> Array:
    """The unit vector of lowest energy; one of low index if that is as good."""
    simple = np.array(
        [
            unit_vector(step)
            for step in sorted(
                NEIGHBOURS[1:].tolist(), key=lambda s: (np.abs(s).sum(), min(s) < 0, s[::-1] < [1, 0, 0])
            )
        ]
    )
    trials = np.vstack([_SPHERE, simple + 1e-2 * _SPHERE[17]])  # beside the points of symmetry, which are stationary
    trials /= np.linalg.norm(trials, axis=1, keepdims=True)
    values = np.array([energy(e) for e in trials])
    if (span := np.ptp(values)) <= 1e-13 * np.abs(values).max():
        return simple[0]
    options = {"xatol": 1e-9, "fatol": 1e-15}
    found = minimize(
        lambda v: (energy(unit_vector(v)) - values.min()) / span,
        trials[values.argmin()],
        method="Nelder-Mead",
        options=options,
    )
    choices = np.vstack([simple, unit_vector(found.x)])
    return choices[np.argmax([energy(e) < energy(choices[-1]) + 1e-9 * span for e in choices])]
