"""Anisotropy constants from energies against direction, and the dipolar energy of a collinear order."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.models.bonds import bonds_within
from yuragi.models.spins import SingleIon, unit_vector
from yuragi.models.structure import NEIGHBOURS, Structure
from yuragi.numerics.ewald import ewald_dipoles
from yuragi.numerics.least_squares import LinearFit, fit_linear, require_rank
from yuragi.units import DIPOLAR

TERMS = {
    "K": "K sin²θ",
    "K4": "K4 sin⁴θ",
    "K1": "K1 (x²y² + y²z² + z²x²)",
    "K2": "K2 x²y²z²",
}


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
    """Directions are Cartesian, (n, 3), of any length."""
    e = np.array([unit_vector(direction) for direction in directions])
    design = np.column_stack([single_ion({term: 1.0}, axis).energy(e) for term in terms])
    offsets = np.ones((len(e), 1))
    require_rank(design, offsets, terms, "Add other directions, or fit fewer terms.")
    fit = fit_linear(design, offsets, np.asarray(energies, float), energy_error)
    return AnisotropyFit(tuple(terms), fit, single_ion(dict(zip(terms, fit.values.tolist(), strict=True)), axis))


def dipolar_tensors(structure: Structure, moments: Array, demagnetising: Sequence[float] = (1 / 3,) * 3) -> Array:
    """A_i in eV, (n_sites, 3, 3), such that moments μ_i e have the dipolar energy Σ_i e·A_i e per cell.

    The moments are signed, in μ_B. The sample's demagnetising factors, along x, y, z, act on their sum alone.
    """
    sites = np.flatnonzero(moments)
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
    turns = np.arange(120) + 0.5  # a Fibonacci spiral
    z, angles = 1 - turns / 60, np.pi * (1 + 5**0.5) * turns
    trials = np.column_stack([np.sqrt(1 - z**2) * np.cos(angles), np.sqrt(1 - z**2) * np.sin(angles), z])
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
