"""The ways to put the constants or the forces of a phonopy run on its atoms, and the choice among them.

A job's supercell may have its vectors as rows or as columns, and compact constants may not say which atoms their rows
belong to. Each reading is tried, and judged by how well the constants then keep the crystal's symmetry, or explain
the forces.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, note, warn
from yuragi.formats.phonopy_cells import Cells, cells_of, order_in_file, possible_primitives
from yuragi.formats.phonopy_constants import Table, placed
from yuragi.formats.phonopy_forces import Dataset, read_dataset, reordered, solved
from yuragi.formats.phonopy_run import Run
from yuragi.formats.phonopy_units import units_named
from yuragi.models.sampled_phonons import SampledPhonons
from yuragi.numerics.limits import Cost

# Misfits, as shares of the constants or of the forces. Numerical noise stays below the first, and atoms in another
# order go beyond the second.
_DOUBTFUL = 0.05
_WRONG = 0.3

# The misfit cannot choose a reading over those within this factor of it, plus this share.
_TIED_FACTOR = 2
_TIED_SHARE = 0.01

_MORE_ALONG_BONDS = 0.05  # by which another order of the cells must raise the share of stretching


class Reading(NamedTuple):
    """One way to understand the file."""

    supercell_matrix: Array  # (3, 3), with the vectors as columns
    sampled: SampledPhonons
    misfit: float
    had_less_symmetry: bool = False  # the run displaced atoms that the symmetry of the cell relates


def best_reading(run: Run, primitive_matrix: Array) -> Reading:
    """The reading that the constants fit. It is refused or warned of if even that one fits badly.

    primitive_matrix: (3, 3), of the cell that the constants are put in.
    """
    n_atoms = len(run.unit_cell) * abs(round(np.linalg.det(run.supercells[0])))
    if run.table is None:
        readings = _readings_of_forces(run, n_atoms, primitive_matrix)
    else:
        readings = _readings_of_table(run, run.table, n_atoms, primitive_matrix)
    best = _likeliest(readings)

    _judge(run, best.misfit)
    _check_order_of_cells(run, best)
    if best.had_less_symmetry:
        finding = "The run assumed less symmetry than the cell has, as with NOSYM or MAGMOM. All of it was imposed"
        if best.misfit > _DOUBTFUL:
            warn(f"{finding}, which misses the forces by {100 * best.misfit:.0f} %. Give the run's FORCE_CONSTANTS.")
        else:
            note("phonons", f"{finding}.")
    if len(run.supercells) > 1:
        way = "columns, as phonopy takes them" if best.supercell_matrix is run.supercells[0] else "rows"
        note("phonons", f"The force constants fit `supercell` with its vectors as {way}.")
    return best


def _require_memory(run: Run, n_atoms: int) -> None:
    Cost(f"{run.path.name}: a supercell of {n_atoms} atoms", "Use a smaller one.", memory=100.0 * n_atoms**2).require()


def _readings_of_forces(run: Run, n_atoms: int, primitive_matrix: Array) -> list[Reading]:
    """One for each supercell that may be meant."""
    dataset = read_dataset(run, n_atoms)
    _require_memory(run, n_atoms)
    readings = []
    for matrix in run.supercells:
        cells = cells_of(run, matrix, primitive_matrix)
        try:
            readings.append(_reading_of_forces(run, dataset, matrix, cells))
        except (ValueError, RuntimeError):  # the displacements may suffice for only one of two supercells
            if not readings and matrix is run.supercells[-1]:
                raise
    return readings


def _reading_of_forces(run: Run, dataset: Dataset, supercell_matrix: Array, cells: Cells) -> Reading:
    dataset = reordered(dataset, order_in_file(run, cells.supercell))
    solution = solved(run, dataset, supercell_matrix, len(cells.supercell))
    home_atoms = cells.primitive.p2s_map
    with located(run.path):
        rows = run.units.stiffness * solution.constants[home_atoms]  # (site, atom, 3, 3), eV/Å²
        placing = placed(rows, home_atoms, cells.supercell, cells.primitive)
    assert placing is not None  # every site has its row
    return Reading(supercell_matrix, placing.sampled, solution.unexplained, solution.had_less_symmetry)


def _readings_of_table(run: Run, table: Table, n_atoms: int, primitive_matrix: Array) -> list[Reading]:
    """One for each supercell that may be meant, and each set of atoms that the rows may belong to."""
    if table.values.shape[1] != n_atoms:
        raise InputError(
            f"{run.path}: the force constants are for another cell: {table.values.shape[1]} atoms, against "
            f"{n_atoms} in the supercell. Give the cell and the supercell that phonopy had."
        )
    _require_memory(run, n_atoms)
    readings = []
    for matrix in run.supercells:
        readings += _readings_in_supercell(run, table, matrix, cells_of(run, matrix, primitive_matrix))
    if not readings:
        raise InputError(
            f"{run.path}: the rows of these compact force constants do not belong to the atoms of a primitive cell. "
            "Give the cell that phonopy had, with its atoms in the same order."
        )
    return readings


def _readings_in_supercell(run: Run, table: Table, supercell_matrix: Array, cells: Cells) -> list[Reading]:
    order = order_in_file(run, cells.supercell)
    with located(run.path):
        units = units_named(table.unit) if table.unit else run.units
    rows = units.stiffness * table.values[:, order]  # (row, atom in phonopy's order, 3, 3), eV/Å²
    from_file_numbers = np.argsort(order)
    choices = _possible_row_atoms(run, table, supercell_matrix, order)
    with located(run.path):
        placings = [placed(rows, from_file_numbers[atoms], cells.supercell, cells.primitive) for atoms in choices]
    return [Reading(supercell_matrix, placing.sampled, placing.misfit()) for placing in placings if placing]


def _possible_row_atoms(run: Run, table: Table, supercell_matrix: Array, order: Array) -> list[Array]:
    """The sets of atoms that the rows may belong to, each (row,), by the file's numbers.

    order: (atom,), the file's number for each atom of phonopy's supercell.
    """
    n_rows, n_atoms = table.values.shape[:2]
    if n_rows == n_atoms:
        return [np.arange(n_atoms)]
    # A script that writes compact constants often numbers the rows 1, 2, 3, whichever atoms they belong to.
    choices = [np.sort(order[primitive.p2s_map]) for primitive in possible_primitives(run, supercell_matrix)]
    if table.row_atoms is not None:
        choices.append(table.row_atoms)
    distinct = dict.fromkeys(tuple(atoms) for atoms in choices if len(atoms) == n_rows)
    return [np.array(atoms) for atoms in distinct if min(atoms) >= 0 and max(atoms) < n_atoms]


def _likeliest(readings: list[Reading]) -> Reading:
    """Of those with about the least misfit, the one that puts the strong constants on the shortest bonds."""
    least = min(reading.misfit for reading in readings)
    tied = [reading for reading in readings if reading.misfit <= _TIED_FACTOR * least + _TIED_SHARE]
    if len(tied) == 1:
        return tied[0]
    return min(tied, key=lambda reading: round(reading.sampled.reach(), 6))  # rounded, so that a tie goes to the first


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
    elif misfit > _WRONG and not run.has_data_in_yaml:  # a YAML file names its atoms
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


def _check_order_of_cells(run: Run, reading: Reading) -> None:
    """Warn if the cells seem to be counted with the last axis fastest. A cell of low symmetry shows no misfit then."""
    if run.table is None or run.yaml_of_cell:  # a YAML file lists its atoms
        return
    sampled = reading.sampled
    repeats = np.diag(reading.supercell_matrix)
    is_plain_box = np.array_equal(sampled.mesh.supercell, np.diag(repeats)) and sampled.mesh.shape == tuple(repeats)
    if not is_plain_box or repeats[0] != repeats[2] or repeats[0] == 1:
        return  # the other order is then no mere exchange of two axes, or is the same
    exchanged = sampled.matrices.reshape(*repeats, -1).swapaxes(0, 2).reshape(sampled.matrices.shape)
    if replace(sampled, matrices=exchanged).stretching_share() > sampled.stretching_share() + _MORE_ALONG_BONDS:
        warn(
            f"The force constants of {run.path.name} would act more along their bonds if its cells were counted with "
            "the last axis fastest, and not in phonopy's order. Check the order of the atoms."
        )
