"""Whether a nucleus's basis can hold its orbital. Atomic units.

The converged electrons make a well about the site. Its spherical part is solved twice, in the nucleus's own exponents
and in a set that is complete. The difference is what the basis misses, with the electrons frozen.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from yuragi._types import Array
from yuragi.errors import warn
from yuragi.models.structure import NEIGHBOURS
from yuragi.quantum_nuclei.embedding import Orbital
from yuragi.quantum_nuclei.site import moment, orthonormal_combinations
from yuragi.quantum_nuclei.system import System

_RADII = np.geomspace(1e-6, 1.5, 600)  # the well is taken as flat beyond, where other nuclei may be
_DIRECTIONS = NEIGHBOURS[np.abs(NEIGHBOURS).sum(axis=1) == 1]  # exact for the density's harmonics up to L = 3
_TOLERANCE = 0.05  # of the spacing of the nuclear levels, for the lowest
_LEVEL_TOLERANCE = 0.15  # and for the next
_FARTHEST = 0.75  # of its rms radius; a basis on the site cannot follow a nucleus further


class BasisErrors(NamedTuple):
    """In Hartree, by so much the basis puts them too high."""

    ground: float
    first_excited: float | None  # None with no p functions


def _well(system: System, cell: Any, density: Array, site: int) -> Array:
    """The potential energy of a nucleus at _RADII, from the spherical mean of the electrons about its site."""
    sampled = _RADII[::6]
    points = system.xyz[site] + (sampled[:, None, None] * _DIRECTIONS).reshape(-1, 3)
    if system.mesh:
        values = np.array(cell.pbc_eval_gto("GTOval", points, kpts=system.wave_vectors))
    else:
        values = cell.eval_gto("GTOval", points)[None]
    at_points = ((values @ density) * values.conj()).real.sum(axis=2).mean(axis=0)
    rho = at_points.reshape(len(sampled), -1).mean(axis=1)
    rho = np.exp(np.interp(_RADII, sampled, np.log(np.maximum(rho, 1e-30))))
    enclosed = cumulative_trapezoid(4 * np.pi * _RADII**2 * rho, _RADII, initial=0)
    return system.charges[site] * cumulative_trapezoid(enclosed / _RADII**2, _RADII, initial=0)  # Gauss's law


def _lowest_level(well: Array, mass: float, ell: int, exponents: Array) -> float:
    """In the functions r^l exp(−αr²)."""
    sums = np.add.outer(exponents, exponents)
    norms = moment(2 * ell + 2, 2 * exponents) ** -0.5
    overlap = np.outer(norms, norms) * moment(2 * ell + 2, sums)
    kinetic = (2 * ell + 3) * np.outer(exponents, exponents) / sums * overlap / mass
    functions = norms[:, None] * _RADII**ell * np.exp(-np.outer(exponents, _RADII**2))
    weights = _RADII**2 * np.gradient(_RADII)
    potential = (functions * weights * well) @ functions.T
    is_wide = sums < 20 / _RADII[-1] ** 2  # these products reach beyond the grid
    potential += is_wide * well[-1] * (overlap - (functions * weights) @ functions.T)
    X = orthonormal_combinations(overlap)
    return float(np.linalg.eigvalsh(X.T @ (kinetic + potential) @ X)[0])


def check_basis(system: System, cell: Any, density: Array, orbital: Orbital) -> BasisErrors:
    """What one nucleus's basis misses among electrons with this `density`, (k, μ, ν). It warns if that is much."""
    nucleus = system.nuclei[orbital.site]
    label = system.structure.labels[orbital.site]
    well = _well(system, cell, density, orbital.site)
    # The best single Gaussian tells where a complete set must lie.
    trials = np.geomspace(3.0, 1e9, 40)
    best = min(trials, key=lambda exponent: _lowest_level(well, nucleus.mass, 0, np.array([exponent])))
    complete = best * 1.8 ** np.arange(-3, 7)
    exact = [_lowest_level(well, nucleus.mass, ell, complete) for ell in (0, 1)]
    spacing = exact[1] - exact[0]
    offset = float(np.linalg.norm(orbital.offset))

    def error(ell: int) -> float:
        return max(_lowest_level(well, nucleus.mass, ell, np.array(nucleus.exponents[ell], float)) - exact[ell], 0.0)

    ground = error(0)
    excited = error(1) if nucleus.has_shell(1) else None
    if excited is not None and not nucleus.has_shell(2):
        # A p level needs d functions to follow the nucleus off its site, and without them misses the gain ½Mω²x².
        excited += nucleus.mass * (spacing * offset) ** 2 / 2

    cure = f"Give s, p and d exponents on both sides of {best:.2g} /bohr², about a factor of two or three apart."
    if ground > _TOLERANCE * spacing:
        warn(f"The nuclear basis of {label} is too poor: it puts the energy about {ground:.1g} Ha too high. {cure}")
    elif excited is None:
        warn(
            f"The nuclear basis of {label} has no p functions, so it cannot move, and its `levels_Ha` are wrong. {cure}"
        )
    elif excited > _LEVEL_TOLERANCE * spacing:
        warn(f"The nuclear basis of {label} puts its `levels_Ha` about {excited:.1g} Ha too high. {cure}")
    if offset > _FARTHEST * orbital.rms_radius:
        warn(
            f"{label} has moved {offset:.2g} bohr from its site, as far as a basis there can follow. Move the site, or "
            "set relax = true."
        )
    return BasisErrors(ground, excited)
