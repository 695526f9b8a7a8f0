"""Force constants from the forces in displaced supercells, which phonopy or symfc solves for.

If one atom at a time is displaced, FORCE_SETS is like this:

    16                  the atoms of the supercell
    2                   the displaced supercells, and then for each:
    1                   the atom that is displaced
    0.01 0.0 0.0        its displacement
    -0.02 0.0 0.0       the force on each atom

If all are displaced at random, it has only a line for each atom of each supercell: its displacement and its force.
"""

from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, collect_notes, collect_warnings, note, warn
from yuragi.files import read_text
from yuragi.formats.phonopy_run import Run
from yuragi.formats.phonopy_setup import Atoms
from yuragi.models.idealisation import idealised
from yuragi.models.structure import Structure, numbered
from yuragi.numerics.limits import Cost

_LEAST_SPREAD = 0.02  # of an atom's displacements along their weakest direction; rounding alone gives far less
_SAME_DISPLACEMENT = 1e-5  # in the file's unit of length, which allows for rounding

# As phonopy has it. Single displacements are a list under "first_atoms", each with its atom's "number", its
# "displacement" and the "forces". Random ones are the arrays "displacements" and "forces", (supercell, atom, 3).
Dataset = dict[str, Any]


class Solution(NamedTuple):
    """The force constants that fit a set of forces."""

    constants: Array  # (atom, atom, 3, 3), in the file's unit
    unexplained: float  # the share of the forces that they miss
    had_less_symmetry: bool  # the run displaced atoms that the symmetry of the cell relates


def read_dataset(run: Run, n_atoms: int) -> Dataset:
    """The displacements and forces in a supercell of `n_atoms`, from the YAML file or from FORCE_SETS."""
    from phonopy.file_IO import parse_FORCE_SETS_from_strings

    if run.yaml and run.has_data_in_yaml:
        return run.yaml.content.dataset
    text = read_text(run.path)
    _check_size(run.path, text, n_atoms)
    dataset: Any = parse_FORCE_SETS_from_strings(text, natom=n_atoms)
    if run.yaml and run.yaml.content.dataset:
        made = _displacements(dataset, n_atoms)
        planned = _displacements(run.yaml.content.dataset, n_atoms)
        if len(made) > len(planned) or not np.allclose(made, planned[: len(made)], atol=_SAME_DISPLACEMENT):
            warn(
                f"The displacements of {run.path.name}, which were used, are not those of {run.yaml.path.name}. Check "
                "that the two are of one run."
            )
    return dataset


def _check_size(path: Path, text: str, n_atoms: int) -> None:
    """Refuse a FORCE_SETS that is truncated, or is for a supercell of another size."""
    rows = [line.split() for line in text.split("\n") if line.strip()]
    if len(rows[0]) == 6:  # random displacements
        fits = len(rows) % n_atoms == 0
        held = f"{len(rows)} lines"
    else:
        fits = int(rows[0][0]) == n_atoms
        held = f"{rows[0][0]} atoms"
    if not fits:
        raise InputError(
            f"{path}: the forces are for another cell: {held}, against {n_atoms} atoms in the supercell. Give the "
            "cell and the supercell that phonopy had."
        )
    if len(rows[0]) == 1:
        n_supercells = int(rows[1][0])
        if len(rows) < 2 + n_supercells * (n_atoms + 2):
            raise InputError(f"{path}: the file is truncated: it ends before its last force. Copy it again.")


def _displacements(dataset: Dataset, n_atoms: int) -> Array:
    """(supercell, atom, 3), in the file's unit. Single ones for another number of atoms give no supercell."""
    if "first_atoms" not in dataset:
        return np.asarray(dataset["displacements"])
    moves = np.zeros((len(dataset["first_atoms"]), dataset.get("natom", n_atoms), 3))
    for move, displaced in zip(moves, dataset["first_atoms"], strict=True):
        move[displaced["number"]] = displaced["displacement"]
    return moves if moves.shape[1] == n_atoms else moves[:0]


def _forces(dataset: Dataset) -> Array:
    """(supercell, atom, 3), in the file's unit."""
    singles = dataset.get("first_atoms")
    return np.array([displaced["forces"] for displaced in singles] if singles else dataset["forces"])


def reordered(dataset: Dataset, order: Array) -> Dataset:
    """The same, with atom `order[i]` as atom i."""
    if "first_atoms" not in dataset:
        return {key: dataset[key][:, order] for key in ("displacements", "forces")}
    places = np.argsort(order)
    singles = [
        displaced | {"number": int(places[displaced["number"]]), "forces": displaced["forces"][order]}
        for displaced in dataset["first_atoms"]
    ]
    return dataset | {"first_atoms": singles}


def _are_enough(singles: list[dict[str, Any]], model: Any) -> bool:
    """Whether these displacements and their images move every atom in all three directions.

    phonopy does not ask, and leaves zeros where they do not.

    model: a `Phonopy` of the supercell.
    """
    symmetry = model.symmetry
    cell = model.supercell.cell
    displaced = {single["number"] for single in singles}
    if set(symmetry.get_map_atoms()[list(displaced)]) != set(symmetry.get_independent_atoms()):
        return False
    for atom in displaced:
        moves = np.array([single["displacement"] for single in singles if single["number"] == atom])
        images = moves @ np.linalg.inv(cell) @ symmetry.get_site_symmetry(atom).swapaxes(1, 2) @ cell
        images = images.reshape(-1, 3)  # (operation and move, 3), Cartesian
        squares = np.linalg.eigvalsh(images.T @ images)  # of their spread along three axes, ascending
        if squares[0] <= _LEAST_SPREAD**2 * squares[-1]:
            return False
    return True


def _unrounded(unit_cell: Atoms) -> Atoms:
    """phonopy's atoms with the symmetry that they nearly have, as the run's had before their numbers were rounded."""
    with collect_warnings(), collect_notes():  # the phonons' own idealising reports it
        ideal = idealised(Structure(unit_cell.cell, unit_cell.scaled_positions, numbered(unit_cell.symbols)))
    exact = unit_cell.copy()
    exact.cell = ideal.cell
    exact.scaled_positions = ideal.positions
    return exact


def _model_for(run: Run, dataset: Dataset, supercell: Array) -> Any:
    """A `Phonopy` with enough symmetry for these displacements to fix its constants."""
    from phonopy import Phonopy

    model = Phonopy(run.unit_cell, supercell, np.eye(3), symprec=run.tolerance)
    if "first_atoms" not in dataset or _are_enough(dataset["first_atoms"], model):
        return model
    model = Phonopy(_unrounded(run.unit_cell), supercell, np.eye(3), symprec=run.tolerance)
    if not _are_enough(dataset["first_atoms"], model):
        raise InputError(
            f"{run.path}: its displacements are too few to fix the force constants of this cell. Give the forces "
            "of all that phonopy made, and the cell that it had."
        )
    note("phonons", "The displacements suffice only with the symmetry that the cell nearly has, which was used.")
    return model


def _unexplained(constants: Array, moves: Array, forces: Array) -> float:
    """The share of the forces that F = −Φu misses. Both `moves` and `forces` are (supercell, atom, 3)."""
    predicted = -np.tensordot(moves, constants, ([1, 2], [0, 2]))
    without_drift = forces - forces.mean(axis=1, keepdims=True)  # constants that keep the sum rule give no net force
    return float(np.linalg.norm(without_drift - predicted) / (np.linalg.norm(without_drift) + 1e-300))


def solved(run: Run, dataset: Dataset, supercell: Array, n_atoms: int) -> Solution:
    """The force constants in one supercell, with the symmetry of the cell and the sum rule, as phonopy makes them.

    dataset: with its atoms in phonopy's order.
    supercell: its matrix, (3, 3), with the vectors as columns.
    n_atoms: how many it holds.
    """
    is_random = "first_atoms" not in dataset
    if is_random and find_spec("symfc") is None:
        raise InputError(f'{run.path}: random displacements need symfc. In the checkout, run: pip install ".[phonons]"')
    forces = _forces(dataset)
    moves = _displacements(dataset, n_atoms)
    if forces.shape != moves.shape or not np.isfinite(forces + moves).all():
        raise InputError(f"{run.path}: each of the {n_atoms} atoms needs a finite force and displacement. Check it.")
    Cost(f"{run.path.name}: solving for {n_atoms} atoms", "Give FORCE_CONSTANTS.", memory=300.0 * n_atoms**2).require()

    model = _model_for(run, dataset, supercell)
    model.dataset = dataset
    try:
        model.produce_force_constants(fc_calculator="symfc" if is_random else None)
    except np.linalg.LinAlgError:
        raise InputError(
            f"{run.path}: its {len(moves)} supercells are too few to fix the force constants. Add more."
        ) from None
    if not is_random:  # symfc's constants have the symmetry and the sum rule already
        model.symmetrize_force_constants()

    constants = model.force_constants
    displaced = {single["number"] for single in dataset.get("first_atoms", [])}
    had_less_symmetry = len(displaced) > len(model.symmetry.get_independent_atoms())
    return Solution(constants, _unexplained(constants, moves, forces), had_less_symmetry)
