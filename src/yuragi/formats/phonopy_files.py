"""Force constants from the files of a phonopy run, and the YAML file that we write for phonopy."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, note, warn
from yuragi.formats.phonopy_born import dipoles_of
from yuragi.formats.phonopy_constants import Table, atoms_at, placed
from yuragi.formats.phonopy_forces import read_dataset, reordered, solved
from yuragi.formats.phonopy_run import Given, Run, find_run
from yuragi.formats.phonopy_setup import ROUNDING, phonopy_reading, scaled
from yuragi.formats.phonopy_units import check_magnitudes, units_named
from yuragi.models.mesh import Mesh
from yuragi.models.phonons import Phonons
from yuragi.models.sampled_phonons import SampledPhonons
from yuragi.models.supercell import Supercell, match_sites
from yuragi.numerics.limits import Cost
from yuragi.units import COULOMB

# Misfits, as shares of the constants or of the forces. Numerical noise stays below the first, and atoms in another
# order go beyond the second.
_DOUBTFUL = 0.05
_WRONG = 0.3
_MORE_ALONG_BONDS = 0.05  # by which another order of the cells must raise the share of stretching


class _Reading(NamedTuple):
    """The file as understood with one supercell matrix."""

    matrix: Array
    sampled: SampledPhonons
    misfit: float
    had_less_symmetry: bool = False


def read_phonopy(path: Path, is_yaml: bool, given: Given, cell: Array | None = None) -> SampledPhonons:
    """The force constants of the run that this file belongs to, with the dipole forces if it has Born charges.

    path: a YAML file, FORCE_CONSTANTS, force_constants.hdf5 or FORCE_SETS.
    cell: in Å; it takes the place of the run's primitive cell if the unit cell is a multiple of it.
    """
    with phonopy_reading(path):
        run = find_run(path, is_yaml, given)
        primitive = _primitive_matrix(run, cell)
        reading = _best_reading(run, primitive)
        sampled = reading.sampled
        check_magnitudes(run.path, sampled, run.units, run.are_units_stated)
        if run.born is None:
            return sampled
        matrices = [matrix for matrix in (_stored_primitive(run), _smallest(run), np.eye(3)) if matrix is not None]
        cells = [_cells(run, reading.matrix, matrix)[1] for matrix in matrices]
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
    return read_phonopy(path, True, Given(), cell).interpolated()


def _stored_primitive(run: Run) -> Array | None:
    return run.yaml.content.primitive_matrix if run.yaml else None


def _smallest(run: Run) -> Array:
    """The matrix of phonopy's standard primitive cell."""
    from phonopy.structure.cells import guess_primitive_matrix

    return guess_primitive_matrix(run.unit, symprec=run.tolerance)


def _primitive_matrix(run: Run, cell: Array | None) -> Array:
    """The cell that wave vectors refer to, as columns in the unit cell's vectors."""
    if cell is not None:
        whole = run.unit.cell @ np.linalg.inv(cell)
        if np.abs(whole - np.rint(whole)).max() < 0.02 and round(np.linalg.det(whole)):
            return np.linalg.inv(np.rint(whole)).T
    if run.is_from_yaml and run.yaml and run.yaml.content.supercell_matrix is not None:
        stored = _stored_primitive(run)
        matrix = np.eye(3) if stored is None else stored
    else:
        matrix = _smallest(run)
        if np.isclose(abs(np.linalg.det(matrix)), 1):
            matrix = _axes_of_primitive_unit(run, matrix)
    if not np.allclose(matrix, np.eye(3)):
        note("phonons", f"Wave vectors refer to the primitive cell {_rows(matrix)} of the unit cell.")
    return matrix


def _axes_of_primitive_unit(run: Run, standard: Array) -> Array:
    """For a unit cell that is primitive already: the run's own axes if they are known, or else phonopy's default."""
    from phonopy.structure.cells import guess_primitive_matrix
    from phonopy.structure.symmetry import Symmetry

    stored = _stored_primitive(run)
    if stored is not None and np.isclose(abs(np.linalg.det(stored)), 1):
        return stored
    unrounded = guess_primitive_matrix(run.unit, symprec=ROUNDING)
    matrix = unrounded if np.isclose(abs(np.linalg.det(unrounded)), 1) else standard
    rotations = Symmetry(run.unit, symprec=ROUNDING).pointgroup_operations
    if any(np.allclose(sign * matrix, rotation) for rotation in rotations for sign in (1, -1)):
        return np.eye(3)  # the phonons are the same in these axes
    warn(
        f"Wave vectors do not refer to the axes of the unit cell, but to phonopy's standard ones, {_rows(matrix)} in "
        "terms of those. Give the cell as [structure] too, to keep its axes."
    )
    return matrix


def _rows(matrix: Array) -> list[list[float]]:
    return (matrix.T.round(4) + 0).tolist()  # adding 0 turns −0 into 0


def _cells(run: Run, matrix: Array, primitive: Array) -> tuple[Any, Any]:
    """phonopy's supercell and primitive cell, in Å."""
    from phonopy.structure.cells import get_primitive, get_supercell

    box = len(run.unit) * np.abs(matrix).sum(axis=1, dtype=float).prod()  # phonopy cuts the supercell out of this
    Cost(f"{run.path.name}: the supercell", "Check its matrix.", memory=1e3 * box, seconds=1e-5 * box).require()
    supercell = get_supercell(run.unit, matrix, symprec=run.tolerance)
    return supercell, get_primitive(supercell, np.linalg.inv(matrix) @ primitive, symprec=max(run.tolerance, 1e-4))


def _best_reading(run: Run, primitive: Array) -> _Reading:
    """Of the supercells that may be meant, the one that the constants fit."""
    n_atoms = len(run.unit) * abs(round(np.linalg.det(run.supercells[0])))
    if run.table is None:
        dataset = read_dataset(run, n_atoms)
    elif run.table.values.shape[1] != n_atoms:
        raise InputError(
            f"{run.path}: the force constants are for another cell: {run.table.values.shape[1]} atoms, against "
            f"{n_atoms} in the supercell. Give the cell and the supercell that phonopy had."
        )
    Cost(f"{run.path.name}: a supercell of {n_atoms} atoms", "Use a smaller one.", memory=100.0 * n_atoms**2).require()
    readings = []
    for matrix in run.supercells:
        cells = _cells(run, matrix, primitive)
        if run.table is not None:
            readings += _readings_of_table(run, run.table, matrix, cells)
            continue
        try:
            readings.append(_reading_of_forces(run, dataset, matrix, cells))
        except (ValueError, RuntimeError):  # the displacements may suffice for only one of two supercells
            if not readings and matrix is run.supercells[-1]:
                raise
    if not readings:
        raise InputError(
            f"{run.path}: the rows of these compact force constants do not belong to the atoms of a primitive cell. "
            "Give the cell that phonopy had, with its atoms in the same order."
        )
    least = min(reading.misfit for reading in readings)
    fitting = [reading for reading in readings if reading.misfit <= 2 * least + 0.01]
    best = min(fitting, key=lambda reading: round(reading.sampled.reach(), 6)) if len(fitting) > 1 else fitting[0]
    _judge(run, best.misfit)
    _check_order_of_cells(run, best)
    if best.had_less_symmetry:
        finding = "The run assumed less symmetry than the cell has, as with NOSYM or MAGMOM. All of it was imposed"
        if best.misfit > _DOUBTFUL:
            warn(f"{finding}, which misses the forces by {100 * best.misfit:.0f} %. Give the run's FORCE_CONSTANTS.")
        else:
            note("phonons", f"{finding}.")
    if len(run.supercells) > 1:
        way = "columns, as phonopy takes them" if best.matrix is run.supercells[0] else "rows"
        note("phonons", f"The force constants fit `supercell` with its vectors as {way}.")
    return best


def _check_order_of_cells(run: Run, reading: _Reading) -> None:
    """Warn if the cells seem to be counted with the last axis fastest. A cell of low symmetry shows no misfit then."""
    counts = np.diag(reading.matrix)
    sampled, has_listed_atoms = reading.sampled, run.yaml and run.is_from_yaml
    is_plain = np.array_equal(sampled.mesh.supercell, np.diag(counts)) and sampled.mesh.shape == tuple(counts)
    if run.table is None or has_listed_atoms or not is_plain or counts[0] != counts[2] or counts[0] == 1:
        return
    matrices = sampled.matrices.reshape(*counts, -1).swapaxes(0, 2).reshape(sampled.matrices.shape)
    if replace(sampled, matrices=matrices).stretching_share() > sampled.stretching_share() + _MORE_ALONG_BONDS:
        warn(
            f"The force constants of {run.path.name} would act more along their bonds if its cells were counted with "
            "the last axis fastest, and not in phonopy's order. Check the order of the atoms."
        )


def _order_in_file(run: Run, supercell: Any) -> Array:
    """The file's number for each atom of the supercell. A YAML file lists its own, which may go another way."""
    listed = run.yaml.content.supercell if run.yaml and run.is_from_yaml else None
    if listed is None or len(listed) != len(supercell):
        return np.arange(len(supercell))
    listed = scaled(listed, run.units.length)
    order = atoms_at(listed, supercell.positions @ np.linalg.inv(listed.cell))
    if order is None or len(set(order)) < len(order) or not np.array_equal(listed.numbers[order], supercell.numbers):
        assert run.yaml is not None
        raise InputError(f"{run.yaml.path}: its supercell is not made of its unit cell. Write the file again.")
    return order


def _reading_of_forces(run: Run, dataset: dict[str, Any], matrix: Array, cells: tuple[Any, Any]) -> _Reading:
    n_atoms = len(cells[0])
    solution = solved(run, reordered(dataset, _order_in_file(run, cells[0])), matrix, n_atoms)
    home = cells[1].p2s_map
    with located(run.path):
        result = placed(run.units.stiffness * solution.constants[home], home, *cells)
    assert result is not None
    return _Reading(matrix, result.sampled, solution.unexplained, solution.had_less_symmetry)


def _readings_of_table(run: Run, table: Table, matrix: Array, cells: tuple[Any, Any]) -> list[_Reading]:
    """One for each set of atoms that the rows may belong to."""
    order = _order_in_file(run, cells[0])
    with located(run.path):
        stiffness = units_named(table.unit).stiffness if table.unit else run.units.stiffness
    values = stiffness * table.values[:, order]
    choices = [np.arange(len(order))]
    if len(values) != len(order):
        # A script that writes compact constants often numbers the rows 1, 2, 3, whichever atoms they belong to.
        matrices = [known for known in (_stored_primitive(run), _smallest(run), np.eye(3)) if known is not None]
        choices = [np.sort(order[_cells(run, matrix, known)[1].p2s_map]) for known in matrices]
        choices += [] if table.row_atoms is None else [table.row_atoms]
    distinct = dict.fromkeys(tuple(atoms) for atoms in choices if len(atoms) == len(values))
    possible = [np.array(atoms) for atoms in distinct if min(atoms) >= 0 and max(atoms) < len(order)]
    with located(run.path):
        results = [placed(values, np.argsort(order)[atoms], *cells) for atoms in possible]
    return [_Reading(matrix, result.sampled, result.misfit()) for result in results if result]


def _judge(run: Run, misfit: float) -> None:
    """Refuse constants that are not those of these atoms, and warn of those that may not be."""
    percent = f"{100 * misfit:.0f} %"
    if run.table is None:
        if misfit > _WRONG:
            warn(
                f"Harmonic force constants leave {percent} of the forces in {run.path.name} unexplained. Either the "
                "atoms are in another order than phonopy's for this cell, or the structure is not relaxed, or the "
                "displacements are large."
            )
    elif misfit > _WRONG and not (run.yaml and run.path == run.yaml.path):  # a YAML file names its atoms
        raise InputError(
            f"{run.path}: the force constants miss the periodicity or the symmetry of the cell by {percent}, so their "
            "atoms are in another order than phonopy's, or their axes are others. Give the cell and the supercell "
            "exactly as phonopy had them."
        )
    elif misfit > _DOUBTFUL:
        warn(
            f"The force constants of {run.path.name} miss the periodicity or the symmetry of the cell by {percent}. "
            "Magnetic order or noise can do that; otherwise check the order of the atoms, and the axes."
        )


def phonopy_yaml(phonons: Phonons, supercell: Supercell) -> str:
    """The text of a `phonopy_params.yaml`, with the force constants folded into the supercell, and any Born charges."""
    from phonopy import Phonopy
    from phonopy.interface.phonopy_yaml import PhonopyYaml
    from phonopy.structure.atoms import PhonopyAtoms

    dipoles = phonons.dipoles
    if dipoles:  # phonopy wants the constants whole, and takes the dipole forces out for itself
        mesh = Mesh.of_supercell(supercell.matrix)
        phonons = phonons.plus(Phonons.from_mesh(phonons.structure, phonons.masses, mesh, dipoles.at(mesh.points)))
    unit, n = phonons.structure, len(phonons.masses)
    atoms = PhonopyAtoms(
        symbols=list(unit.species), cell=unit.cell, scaled_positions=unit.positions, masses=phonons.masses
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a supercell with less symmetry than the cell
        model: Any = Phonopy(atoms, supercell.matrix.T, np.eye(3))
    sites, cells, _ = match_sites(unit.cell, model.supercell.positions @ np.linalg.inv(unit.cell), unit.positions)
    folded = np.zeros((supercell.size, n, 3, n, 3))
    np.add.at(folded, supercell.locate(phonons.cells)[0], phonons.constants.reshape(-1, n, 3, n, 3))
    apart = supercell.locate((cells - cells[:, None]).reshape(-1, 3))[0].reshape(len(sites), -1)
    stored: Any = PhonopyYaml(settings={"force_constants": True})
    stored.unitcell, stored.primitive, stored.supercell = model.unitcell, model.primitive, model.supercell
    stored.supercell_matrix, stored.primitive_matrix = model.supercell_matrix, np.eye(3)
    stored.force_constants = folded[apart, sites[:, None], :, sites]
    if dipoles:
        stored.nac_params = {"born": dipoles.charges, "dielectric": dipoles.dielectric, "factor": COULOMB}
    return f"{stored}\n"
