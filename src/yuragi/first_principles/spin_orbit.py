"""Magnetic anisotropy by the force theorem: the band energy with spin-orbit coupling, in a fixed potential."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import erfc

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.first_principles.espresso import Espresso, Keys
from yuragi.first_principles.pseudopotentials import Pseudopotential, pseudopotentials
from yuragi.first_principles.stars import Stars, spin_parities
from yuragi.models.mesh import Mesh
from yuragi.models.structure import Structure
from yuragi.steps import HERE, Scheduler
from yuragi.units import RYDBERG

_ACCURACY = 1e-7  # of an eigenvalue, Ry


class SpinOrbitEnergies(NamedTuple):
    """In eV per cell, for each direction."""

    energies: Array  # above the first
    noise: float  # an estimate of the error that the mesh and the eigenvalues leave in a difference


def relativistic_species(engine: Espresso) -> dict[str, Pseudopotential]:
    """From the folder of the engine's own. What the theorem cannot treat is refused."""
    if engine.spins is None or not engine.spins.any():
        raise InputError("spins: an anisotropy needs moments. Give their signs, like { Fe = 1 }.")
    if engine.hubbard:
        raise InputError("U: the force theorem of pw.x cannot turn the occupations of DFT+U. Remove it.")
    found = pseudopotentials(next(iter(engine.species.values())).path.parent, engine.species, spin_orbit=True)
    if unlike := [name for name, own in found.items() if own.valence != engine.species[name].valence]:
        raise InputError(f"pseudopotentials: the two files for {unlike[0]} differ in valence. Take both from one set.")
    return found


def _levels(engine: Espresso, structure: Structure, mesh: Mesh, direction: Array) -> Array:
    """On the whole mesh, (k, band), with the moments along ± `direction`."""
    group, parities = structure.space_group, spin_parities(structure, engine.spins)
    # A moment is an axial vector. An operation that reverses it is a symmetry together with time reversal, k → −k.
    signs = np.linalg.det(group.cartesian) * (group.cartesian @ direction @ direction) * parities
    kept = np.abs(signs) > 1 - 1e-8
    stars = Stars.of(mesh, np.rint(signs[kept, None, None] * np.linalg.inv(group.rotations[kept])))
    theta, phi = np.degrees([np.arccos(direction[2].clip(-1, 1)), np.arctan2(direction[1], direction[0])]).tolist()
    keys: Keys = {"nspin": None, "noncolin": True, "lspinorb": True, "lforcet": True, "nosym": True}
    kinds = len(set(zip(structure.species, np.sign(engine.spins), strict=True)))  # type: ignore[arg-type]
    for number in range(1, kinds + 1):
        keys |= {f"angle1({number})": round(theta, 8), f"angle2({number})": round(phi, 8)}
    count = 2 * math.ceil(0.6 * engine.electrons(structure) + 2)
    coupled = replace(engine, species=relativistic_species(engine))
    run = coupled.bands(engine.ground_state(structure), stars.irreducible, count, accuracy=_ACCURACY, **keys)
    return run.bands[0, stars.source]


def grand_potentials(levels: Array, electrons: float, width: float) -> Array:
    """Ω + μN at each k, with Gaussian smearing. Its mean is the free energy of the bands, and is stationary in μ."""
    mu = brentq(
        lambda mu: erfc((levels - mu) / width).sum() / (2 * len(levels)) - electrons, levels.min(), levels.max()
    )
    x = (levels - mu) / width
    return width / 2 * (x * erfc(x) - np.exp(-(x**2)) / np.pi**0.5).sum(axis=1) + mu * electrons


def spin_orbit_energies(
    engine: Espresso, structure: Structure, directions: Array, mesh: Mesh, *, scheduler: Scheduler = HERE
) -> SpinOrbitEnergies:
    """For Cartesian unit vectors, (n, 3). The noise is the standard error over the mesh's interleaved halves."""
    relativistic_species(engine)
    levels = scheduler.values("Directions", [partial(_levels, engine, structure, mesh, own) for own in directions])
    electrons = engine.electrons(structure)
    local = np.array([grand_potentials(own, electrons, engine.smearing) for own in levels])
    local -= local[0]
    parts = mesh.steps % 2 @ [4, 2, 1]
    means = np.array([local[:, parts == own].mean(axis=1) for own in np.unique(parts)])
    scatter = means.std(axis=0, ddof=1).max() / len(means) ** 0.5 if len(means) > 1 else np.abs(local).max()
    return SpinOrbitEnergies(local.mean(axis=1), max(float(scatter), electrons * _ACCURACY * RYDBERG))
