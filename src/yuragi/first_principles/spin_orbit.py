"""Magnetic anisotropy by the force theorem: the band energy with spin-orbit coupling, in a fixed potential."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import erfc

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.first_principles.engine import mesh_for
from yuragi.first_principles.espresso import Espresso, Keys, require_espresso
from yuragi.first_principles.pseudopotentials import Pseudopotential, pseudopotentials
from yuragi.first_principles.stars import Stars, spin_parities
from yuragi.models.mesh import Mesh
from yuragi.models.structure import Structure
from yuragi.steps import HERE, Scheduler
from yuragi.units import RYDBERG

USUAL_SMEARING = 0.1  # eV; the width of the levels in a job that gives none
TOO_NOISY_FOR_ELK = "anisotropy, since its energy is too noisy"  # the purpose, in the refusal of that engine

_ACCURACY = 1e-7  # of an eigenvalue, Ry
_SPACING = 0.15  # 1/Å, of a mesh that is not given


class SpinOrbitEnergies(NamedTuple):
    """In eV per cell, for each direction."""

    energies: Array  # above the first
    noise: float  # an estimate of the error that the mesh and the eigenvalues leave in a difference

    @property
    def noise_of_one(self) -> float:
        """Of one energy, if those of a difference are independent."""
        return self.noise / 2**0.5


def even_mesh(structure: Structure, divisions: Sequence[int] | None) -> Mesh:
    """A mesh that falls into interleaved halves: the one given, or else one that suits the cell."""
    mesh = Mesh(tuple(divisions or (count + count % 2 for count in mesh_for(structure, _SPACING))))
    if any(count % 2 and count > 1 for count in mesh.shape):
        raise InputError("spin_orbit_mesh: its halves give the noise, so it needs even numbers.")
    return mesh


def relativistic_species(engine: Espresso) -> dict[str, Pseudopotential]:
    """From the folder of the engine's own. What the theorem cannot treat is refused."""
    require_espresso(engine, TOO_NOISY_FOR_ELK)
    if engine.spins is None or not engine.spins.any():
        raise InputError("spins: an anisotropy needs moments. Give their signs, like { Fe = 1 }.")
    if engine.hubbard:
        raise InputError("U: the force theorem of pw.x cannot turn the occupations of DFT+U. Remove it.")
    folder = next(iter(engine.species.values())).path.parent
    relativistic = pseudopotentials(folder, engine.species, spin_orbit=True)
    for name, species in relativistic.items():
        if species.valence != engine.species[name].valence:
            raise InputError(f"pseudopotentials: the two files for {name} differ in valence. Take both from one set.")
    return relativistic


def _magnetic_stars(structure: Structure, spins: Array, mesh: Mesh, direction: Array) -> Stars:
    """The mesh, reduced by the operations that are left once the moments lie along ± `direction`."""
    group = structure.space_group
    # A moment is an axial vector. An operation that reverses it is a symmetry together with time reversal, k → −k.
    projections = np.linalg.det(group.cartesian) * (group.cartesian @ direction @ direction)
    signs = projections * spin_parities(structure, spins)
    is_kept = np.abs(signs) > 1 - 1e-8
    return Stars.of(mesh, np.rint(signs[is_kept, None, None] * np.linalg.inv(group.rotations[is_kept])))


def _turning_keys(structure: Structure, spins: Array, direction: Array) -> Keys:
    """For pw.x, to turn the collinear potential to this direction and to add spin-orbit coupling."""
    theta = float(np.degrees(np.arccos(direction[2].clip(-1, 1))))
    phi = float(np.degrees(np.arctan2(direction[1], direction[0])))
    keys: Keys = {"nspin": None, "noncolin": True, "lspinorb": True, "lforcet": True, "nosym": True}
    kinds = set(zip(structure.species, np.sign(spins), strict=True))  # pw.x has a species for each sign of an element
    for number in range(1, len(kinds) + 1):
        keys |= {f"angle1({number})": round(theta, 8), f"angle2({number})": round(phi, 8)}
    return keys


def _levels(
    engine: Espresso, relativistic: dict[str, Pseudopotential], structure: Structure, mesh: Mesh, direction: Array
) -> Array:
    """In eV on the whole mesh, (k, band), with the moments along ± `direction`."""
    assert engine.spins is not None
    stars = _magnetic_stars(structure, engine.spins, mesh, direction)
    keys = _turning_keys(structure, engine.spins, direction)
    bands = 2 * math.ceil(0.6 * engine.electrons(structure) + 2)  # each holds one electron; a fifth more, and four
    coupled = replace(engine, species=relativistic)
    run = coupled.bands(engine.ground_state(structure), stars.irreducible, bands, accuracy=_ACCURACY, **keys)
    return run.bands[0, stars.source]


def grand_potentials(levels: Array, electrons: float, width: float) -> Array:
    """Ω + μN at each k, with Gaussian smearing. Its mean is the free energy of the bands, and is stationary in μ.

    levels: (k, band), each of which holds one electron. They and the `width` are in eV.
    """

    def excess(mu: float) -> float:
        return erfc((levels - mu) / width).sum() / (2 * len(levels)) - electrons

    mu = brentq(excess, levels.min(), levels.max())
    x = (levels - mu) / width
    return width / 2 * (x * erfc(x) - np.exp(-(x**2)) / np.pi**0.5).sum(axis=1) + mu * electrons


def spin_orbit_energies(
    engine: Espresso,
    structure: Structure,
    directions: Array,
    mesh: Mesh,
    *,
    relativistic: dict[str, Pseudopotential] | None = None,
    scheduler: Scheduler = HERE,
) -> SpinOrbitEnergies:
    """The band energy along each direction, above that of the first, with its noise.

    engine: with its spins, and without U. The levels get a Gaussian as wide as its smearing.
    directions: of the moments; Cartesian unit vectors, (n, 3).
    mesh: for the bands. The noise is the standard error over its interleaved halves.
    relativistic: by default `relativistic_species`. Give them if this call is itself stored by its arguments.
    scheduler: each direction is a piece of work.
    """
    relativistic = relativistic or relativistic_species(engine)
    calls = [partial(_levels, engine, relativistic, structure, mesh, direction) for direction in directions]
    electrons = engine.electrons(structure)
    potentials = [
        grand_potentials(levels, electrons, engine.smearing) for levels in scheduler.values("Directions", calls)
    ]
    differences = np.array(potentials) - potentials[0]  # (direction, k)
    least_noise = electrons * _ACCURACY * RYDBERG
    return SpinOrbitEnergies(differences.mean(axis=1), max(_mesh_noise(differences, mesh), least_noise))


def _mesh_noise(differences: Array, mesh: Mesh) -> float:
    """The largest standard error of a mean over k, from the eight meshes of every other point along each axis."""
    part_of_k = mesh.steps % 2 @ [4, 2, 1]
    means = np.array([differences[:, part_of_k == part].mean(axis=1) for part in np.unique(part_of_k)])
    if len(means) == 1:  # a single point tells nothing of the mesh
        return float(np.abs(differences).max())
    return float(means.std(axis=0, ddof=1).max() / len(means) ** 0.5)
