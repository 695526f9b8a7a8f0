"""Force constants from the forces on displaced supercells. phonopy chooses the displacements, by symmetry."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.first_principles.espresso import Espresso, require_espresso
from yuragi.models.phonons import Phonons, masses_of
from yuragi.models.structure import Structure, numbered
from yuragi.models.supercell import Supercell, match_sites
from yuragi.steps import HERE, Scheduler

_SYMMETRY_TOLERANCE = 1e-4  # Å, for phonopy's search


def _forces(engine: Espresso, structure: Structure) -> Array | None:
    return engine.ground_state(structure, derivatives=True).forces


def frozen_phonons(
    engine: Espresso,
    structure: Structure,
    supercell: Supercell | Sequence[int] | Array,
    step: float = 0.02,
    *,
    scheduler: Scheduler = HERE,
) -> Phonons:
    """The force constants of a crystal. They hold the χ of the engine's electrons, so they are not `bare`.

    engine: its mesh is that of the supercell, and goes through Γ. Its spins are those of `structure`.
    structure: the crystal.
    supercell: in which one atom at a time is displaced; three counts or three rows serve too.
    step: the displacement, in Å.
    scheduler: for the engine's runs, one for each displacement.
    """
    require_espresso(engine, "forces")
    if not isinstance(supercell, Supercell):
        supercell = Supercell(np.asarray(supercell))
    engine.signs(structure)  # refuses spins that are not one for each site
    phonopy = _with_displacements(structure, engine.spins, supercell, step)
    points = phonopy.supercell.positions @ np.linalg.inv(structure.cell)  # of the supercell's atoms, fractional
    sites, cells, _ = match_sites(structure.cell, points, structure.positions)

    spins = None if engine.spins is None else engine.spins.astype(float)[sites]
    supercell_engine = replace(engine, through_gamma=True, spins=spins)
    displaced = [
        Structure(atoms.cell, atoms.scaled_positions, numbered(atoms.symbols))
        for atoms in phonopy.supercells_with_displacements
    ]
    supercell_engine.cost(displaced[0], len(displaced)).require()
    phonopy.forces = scheduler.values("Displacements", [partial(_forces, supercell_engine, one) for one in displaced])
    phonopy.produce_force_constants(calculate_full_force_constants=False)
    phonopy.symmetrize_force_constants()

    # The rows of phonopy's constants belong to atoms that may lie in other cells than the structure's.
    row_atoms = replace(structure, positions=structure.positions + cells[phonopy.primitive.p2s_map])
    phonons = Phonons.from_supercell(row_atoms, masses_of(structure), supercell.matrix, points, phonopy.force_constants)
    return replace(phonons.on(structure), bare=False)


def _with_displacements(structure: Structure, spins: Array | None, supercell: Supercell, step: float) -> Any:
    """phonopy's object for the crystal, with the displacements that its symmetry asks for."""
    try:
        from phonopy import Phonopy
        from phonopy.structure.atoms import PhonopyAtoms
    except ImportError:
        raise InputError('frozen phonons need phonopy. In the checkout, run: pip install ".[phonons]"') from None
    atoms = PhonopyAtoms(
        symbols=list(structure.species),
        cell=structure.cell,
        scaled_positions=structure.positions,
        magnetic_moments=None if spins is None else spins.astype(float),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a supercell with less symmetry than the cell
        phonopy = Phonopy(atoms, supercell.matrix.T, np.eye(3), symprec=_SYMMETRY_TOLERANCE)
        phonopy.generate_displacements(step)
    return phonopy
