"""Force constants from the files of a phonopy run, and the YAML file that we write for phonopy.

Reading has four stages, each with its module:

    phonopy_run         finds the run's files, its unit cell and its units
    phonopy_cells       chooses the primitive cell
    phonopy_readings    puts the constants on the atoms in each way that may be meant, and takes the one that fits
    phonopy_born        adds the dipole forces
"""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.errors import note, warn
from yuragi.formats.phonopy_born import dipoles_of
from yuragi.formats.phonopy_cells import chosen_primitive, possible_primitives
from yuragi.formats.phonopy_readings import best_reading
from yuragi.formats.phonopy_run import Given, find_run
from yuragi.formats.phonopy_setup import Atoms, phonopy_reading
from yuragi.formats.phonopy_units import check_magnitudes
from yuragi.models.mesh import Mesh
from yuragi.models.phonons import Phonons
from yuragi.models.sampled_phonons import SampledPhonons
from yuragi.models.supercell import Supercell, match_sites
from yuragi.units import COULOMB


def read_phonopy(path: Path, is_yaml: bool, given: Given, cell: Array | None = None) -> SampledPhonons:
    """The force constants of the run that this file belongs to, with the dipole forces if it has Born charges.

    path: a YAML file, FORCE_CONSTANTS, force_constants.hdf5 or FORCE_SETS.
    is_yaml: whether it is the first of these.
    given: what the job says of the run.
    cell: vectors as rows, (3, 3), in Å. It replaces the run's primitive cell if the unit cell is a multiple of it.
    """
    with phonopy_reading(path):
        run = find_run(path, is_yaml, given)
        reading = best_reading(run, chosen_primitive(run, cell))
        sampled = reading.sampled
        check_magnitudes(run.path, sampled, run.units, run.are_units_stated)
        if run.born is None:
            return sampled

        cells = possible_primitives(run, reading.supercell_matrix)
        dipoles = dipoles_of(run.born, cells, sampled.structure, run.units.length, run.tolerance)
        if dipoles:
            note("phonons", f"The Born charges are those of {run.born.path.name}.")
        if dipoles and dipoles.is_polar and given.dipoles is None and sampled.vacuum():
            warn(
                "This is a polar layer, but its dipole forces are summed in three dimensions, as phonopy does. The "
                "LO-TO splitting near Γ is then that of the periodic stack. Set `dipoles` to true or false."
            )
        return replace(sampled, dipoles=dipoles)


def read_phonopy_yaml(path: Path, cell: Array | None = None) -> Phonons:
    """The force constants of a YAML file, with its structure and charges exactly as they stand."""
    return read_phonopy(path, is_yaml=True, given=Given(), cell=cell).interpolated()


def phonopy_yaml(phonons: Phonons, supercell: Supercell) -> str:
    """The text of a `phonopy_params.yaml`, with the force constants folded into the supercell, and any Born charges."""
    from phonopy import Phonopy
    from phonopy.interface.phonopy_yaml import PhonopyYaml
    from phonopy.structure.atoms import PhonopyAtoms

    dipoles = phonons.dipoles
    if dipoles:  # phonopy wants the constants whole, and takes the dipole forces out for itself
        mesh = Mesh.of_supercell(supercell.matrix)
        phonons = phonons.plus(Phonons.from_mesh(phonons.structure, phonons.masses, mesh, dipoles.at(mesh.points)))
    structure = phonons.structure
    atoms = PhonopyAtoms(
        symbols=list(structure.species),
        cell=structure.cell,
        scaled_positions=structure.positions,
        masses=phonons.masses,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a supercell with less symmetry than the cell
        model: Any = Phonopy(atoms, supercell.matrix.T, np.eye(3))

    content: Any = PhonopyYaml(settings={"force_constants": True})
    content.unitcell = model.unitcell
    content.primitive = model.primitive
    content.primitive_matrix = np.eye(3)
    content.supercell = model.supercell
    content.supercell_matrix = model.supercell_matrix
    content.force_constants = _between_all_atoms(phonons, supercell, model.supercell)
    if dipoles:
        content.nac_params = {"born": dipoles.charges, "dielectric": dipoles.dielectric, "factor": COULOMB}
    return f"{content}\n"


def _between_all_atoms(phonons: Phonons, supercell: Supercell, atoms: Atoms) -> Array:
    """The constants folded into the supercell: (atom, atom, 3, 3), in eV/Å², in the order of phonopy's `atoms`."""
    structure = phonons.structure
    n_sites = len(phonons.masses)
    folded = np.zeros((supercell.size, n_sites, 3, n_sites, 3))
    np.add.at(folded, supercell.locate(phonons.cells)[0], phonons.constants.reshape(-1, n_sites, 3, n_sites, 3))

    points = atoms.positions @ np.linalg.inv(structure.cell)
    sites, cells, _ = match_sites(structure.cell, points, structure.positions)
    apart = cells - cells[:, None]  # (atom, atom, 3), from the cell of the first to that of the second
    folded_cells = supercell.locate(apart.reshape(-1, 3))[0].reshape(len(sites), -1)
    return folded[folded_cells, sites[:, None], :, sites]
