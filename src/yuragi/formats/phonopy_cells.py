"""The three cells of a run of phonopy: its unit cell, the supercell that gave the forces, and a primitive cell.

As in phonopy, a matrix here is (3, 3), and its columns are the new cell's vectors in terms of the unit cell's.
"""

from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, note, warn
from yuragi.formats.phonopy_constants import atoms_at
from yuragi.formats.phonopy_run import Run
from yuragi.formats.phonopy_setup import ROUNDING, Atoms, scaled
from yuragi.numerics.limits import Cost

_NEARLY_WHOLE = 0.02  # of the unit cell's vectors in terms of the job's, whose lengths may be a little off
_LEAST_TOLERANCE = 1e-4  # Å, within which atoms of the supercell fall on one of the primitive cell


class Cells(NamedTuple):
    """In Å."""

    supercell: Atoms
    primitive: Atoms


def cells_of(run: Run, supercell_matrix: Array, primitive_matrix: Array) -> Cells:
    """phonopy's supercell and primitive cell for these matrices."""
    from phonopy.structure.cells import get_primitive, get_supercell

    # phonopy cuts the supercell out of a box with so many atoms.
    box = len(run.unit_cell) * np.abs(supercell_matrix).sum(axis=1, dtype=float).prod()
    Cost(f"{run.path.name}: the supercell", "Check its matrix.", memory=1e3 * box, seconds=1e-5 * box).require()
    supercell = get_supercell(run.unit_cell, supercell_matrix, symprec=run.tolerance)
    in_supercell = np.linalg.inv(supercell_matrix) @ primitive_matrix
    return Cells(supercell, get_primitive(supercell, in_supercell, symprec=max(run.tolerance, _LEAST_TOLERANCE)))


def possible_primitives(run: Run, supercell_matrix: Array) -> list[Atoms]:
    """The cells that the run may have had as its primitive one, the likeliest first."""
    matrices = (_stored_primitive(run), _standard_primitive(run), np.eye(3))
    return [cells_of(run, supercell_matrix, matrix).primitive for matrix in matrices if matrix is not None]


def chosen_primitive(run: Run, cell: Array | None) -> Array:
    """The matrix of the cell that wave vectors refer to.

    cell: the job's vectors as rows, (3, 3), in Å. They are taken if the unit cell is a multiple of them.
    """
    if cell is not None:
        multiples = run.unit_cell.cell @ np.linalg.inv(cell)
        if np.abs(multiples - np.rint(multiples)).max() < _NEARLY_WHOLE and round(np.linalg.det(multiples)):
            return np.linalg.inv(np.rint(multiples)).T
    if run.yaml_of_cell and run.yaml_of_cell.content.supercell_matrix is not None:  # the old disp.yaml has none
        stored = _stored_primitive(run)
        matrix = np.eye(3) if stored is None else stored
    else:
        matrix = _standard_primitive(run)
        if _keeps_volume(matrix):
            matrix = _axes_of_primitive_unit_cell(run, matrix)
    if not np.allclose(matrix, np.eye(3)):
        note("phonons", f"Wave vectors refer to the primitive cell {_as_rows(matrix)} of the unit cell.")
    return matrix


def _stored_primitive(run: Run) -> Array | None:
    return run.yaml.content.primitive_matrix if run.yaml else None


def _standard_primitive(run: Run) -> Array:
    from phonopy.structure.cells import guess_primitive_matrix

    return guess_primitive_matrix(run.unit_cell, symprec=run.tolerance)


def _keeps_volume(matrix: Array) -> bool:
    return bool(np.isclose(abs(np.linalg.det(matrix)), 1))


def _axes_of_primitive_unit_cell(run: Run, standard: Array) -> Array:
    """For a unit cell that is primitive already: the run's own axes if they are known, or else phonopy's default."""
    from phonopy.structure.cells import guess_primitive_matrix
    from phonopy.structure.symmetry import Symmetry

    stored = _stored_primitive(run)
    if stored is not None and _keeps_volume(stored):
        return stored
    unrounded = guess_primitive_matrix(run.unit_cell, symprec=ROUNDING)
    matrix = unrounded if _keeps_volume(unrounded) else standard
    for rotation in Symmetry(run.unit_cell, symprec=ROUNDING).pointgroup_operations:
        if np.allclose(matrix, rotation) or np.allclose(-matrix, rotation):
            return np.eye(3)  # the phonons are the same in these axes
    warn(
        f"Wave vectors do not refer to the axes of the unit cell, but to phonopy's standard ones, {_as_rows(matrix)} "
        "in terms of those. Give the cell as [structure] too, to keep its axes."
    )
    return matrix


def _as_rows(matrix: Array) -> list[list[float]]:
    return (matrix.T.round(4) + 0).tolist()  # adding 0 turns −0 into 0


def order_in_file(run: Run, supercell: Atoms) -> Array:
    """The file's number for each atom of the supercell, (atom,). A YAML file lists its own, in any order."""
    yaml = run.yaml_of_cell
    if yaml is None or yaml.content.supercell is None or len(yaml.content.supercell) != len(supercell):
        return np.arange(len(supercell))
    listed = scaled(yaml.content.supercell, run.units.length)
    order = atoms_at(listed, supercell.positions @ np.linalg.inv(listed.cell))
    if order is None or len(set(order)) < len(order) or not np.array_equal(listed.numbers[order], supercell.numbers):
        raise InputError(f"{yaml.path}: its supercell is not made of its unit cell. Write the file again.")
    return order
