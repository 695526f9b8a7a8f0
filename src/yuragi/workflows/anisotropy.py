"""From atoms to anisotropy constants: an engine's band energies with spin-orbit coupling, fitted against direction."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.first_principles import Espresso
from yuragi.first_principles.espresso import require_espresso
from yuragi.first_principles.spin_orbit import TOO_NOISY_FOR_ELK, SpinOrbitEnergies, even_mesh, spin_orbit_energies
from yuragi.magnetism.anisotropy import AnisotropyFit, design_of, fit_anisotropy
from yuragi.models.spins import unit_vector
from yuragi.models.structure import Structure
from yuragi.steps import HERE, Scheduler


class AnisotropyFromAtoms(NamedTuple):
    """The `fit` of K for one cell, and the band `energies` that it rests on, with their noise."""

    fit: AnisotropyFit
    energies: SpinOrbitEnergies


def anisotropy_from_atoms(
    engine: Espresso,
    structure: Structure,
    directions: Array,
    terms: Sequence[str],
    axis: Sequence[float] | Array = (0, 0, 1),
    *,
    mesh: Sequence[int] | None = None,
    energy_error: float | None = None,
    scheduler: Scheduler = HERE,
) -> AnisotropyFromAtoms:
    """Anisotropy constants in eV per cell, by the force theorem. Directions that fix too few are refused at once.

    engine: with its spins, and without U. The levels get a Gaussian as wide as its smearing; a job takes 0.1 eV.
    directions: of the moments; Cartesian, (n, 3), of any length.
    terms: among "K", "K4", "K1" and "K2".
    axis: from which θ is measured.
    mesh: even divisions, for the bands with spin-orbit coupling; by default they are 0.15/Å apart.
    energy_error: the noise of one energy, in eV; by default it follows from the halves of that mesh.
    scheduler: each direction is a piece of work.
    """
    require_espresso(engine, TOO_NOISY_FOR_ELK)
    design_of(directions, terms, axis)
    unit_vectors = np.array([unit_vector(direction) for direction in directions])
    energies = spin_orbit_energies(engine, structure, unit_vectors, even_mesh(structure, mesh), scheduler=scheduler)
    error = energy_error or energies.noise_of_one
    return AnisotropyFromAtoms(
        fit_anisotropy(unit_vectors, energies.energies, terms, axis, energy_error=error), energies
    )
