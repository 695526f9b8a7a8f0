"""Force constants from the forces on displaced supercells. phonopy chooses the displacements, by symmetry."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.first_principles.espresso import Espresso
from yuragi.models.phonons import Phonons, masses_of
from yuragi.models.structure import Structure, numbered
from yuragi.models.supercell import Supercell, match_sites
from yuragi.steps import HERE, Scheduler


def _forces(engine: Espresso, structure: Structure) -> Array | None:
    return engine.ground_state(structure, derivatives=True).forces


def frozen_phonons(
    engine: Espresso, structure: Structure, supercell: Supercell, step: float = 0.02, *, scheduler: Scheduler = HERE
) -> Phonons:
    """The engine's mesh is that of the supercell, through Γ; its spins are those of `structure`. `step` is in Å."""
    try:
        from phonopy import Phonopy
        from phonopy.structure.atoms import PhonopyAtoms
    except ImportError:
        raise InputError('frozen phonons need phonopy. In the checkout, run: pip install ".[phonons]"') from None
    spins = None if engine.spins is None else engine.spins.astype(float)
    atoms = PhonopyAtoms(
        symbols=list(structure.species),
        cell=structure.cell,
        scaled_positions=structure.positions,
        magnetic_moments=spins,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a supercell with less symmetry than the cell
        model: Any = Phonopy(atoms, supercell.matrix.T, np.eye(3), symprec=1e-4)
        model.generate_displacements(step)
    points = model.supercell.positions @ np.linalg.inv(structure.cell)
    sites, cells, _ = match_sites(structure.cell, points, structure.positions)
    large = replace(engine, through_gamma=True, spins=None if spins is None else spins[sites])
    moved = [
        Structure(own.cell, own.scaled_positions, numbered(own.symbols)) for own in model.supercells_with_displacements
    ]
    model.forces = scheduler.values("Displacements", [partial(_forces, large, displaced) for displaced in moved])
    model.produce_force_constants(calculate_full_force_constants=False)
    model.symmetrize_force_constants()
    home = replace(structure, positions=structure.positions + cells[model.primitive.p2s_map])
    return Phonons.from_supercell(home, masses_of(structure), supercell.matrix, points, model.force_constants).on(
        structure
    )
