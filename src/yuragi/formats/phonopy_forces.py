"""Force constants from the forces in displaced supercells, which phonopy or symfc solves for."""

from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, collect_notes, collect_warnings, note, warn
from yuragi.files import read_text
from yuragi.formats.phonopy_run import Run
from yuragi.models.idealisation import idealised
from yuragi.models.structure import Structure, numbered
from yuragi.numerics.limits import Cost

_LEAST_SPREAD = 0.02  # of an atom's displacements along their weakest direction; rounding alone gives far less


class Solution(NamedTuple):
    constants: Array  # (atoms, atoms, 3, 3), in the file's unit
    unexplained: float  # the share of the forces that they miss
    had_less_symmetry: bool  # the run displaced atoms that the symmetry of the cell relates


def read_dataset(run: Run, n_atoms: int) -> dict[str, Any]:
    """phonopy's set of displacements and forces, from the YAML file or from FORCE_SETS."""
    from phonopy.file_IO import parse_FORCE_SETS_from_strings

    planned = run.yaml.content.dataset if run.yaml else None
    if run.yaml and run.path == run.yaml.path:
        assert planned is not None
        return planned
    text = read_text(run.path)
    rows = [line.split() for line in text.split("\n") if line.strip()]
    if len(rows[0]) == 6:
        fits, held = len(rows) % n_atoms == 0, f"{len(rows)} lines"
    else:
        fits, held = int(rows[0][0]) == n_atoms, f"{rows[0][0]} atoms"
    if not fits:
        raise InputError(
            f"{run.path}: the forces are for another cell: {held}, against {n_atoms} atoms in the supercell. Give the "
            "cell and the supercell that phonopy had."
        )
    if len(rows[0]) == 1 and len(rows) < 2 + int(rows[1][0]) * (n_atoms + 2):
        raise InputError(f"{run.path}: the file is truncated: it ends before its last force. Copy it again.")
    dataset: Any = parse_FORCE_SETS_from_strings(text, natom=n_atoms)
    if run.yaml and planned:
        ours, theirs = _displacements(dataset, n_atoms), _displacements(planned, n_atoms)
        if len(ours) > len(theirs) or not np.allclose(ours, theirs[: len(ours)], atol=1e-5):
            warn(
                f"The displacements of {run.path.name}, which were used, are not those of {run.yaml.path.name}. Check "
                "that the two are of one run."
            )
    return dataset


def _displacements(dataset: dict[str, Any], n_atoms: int) -> Array:
    """(supercells, atoms, 3)."""
    if "first_atoms" not in dataset:
        return np.asarray(dataset["displacements"])
    moves = np.zeros((len(dataset["first_atoms"]), dataset.get("natom", n_atoms), 3))
    for move, displaced in zip(moves, dataset["first_atoms"], strict=True):
        move[displaced["number"]] = displaced["displacement"]
    return moves if moves.shape[1] == n_atoms else moves[:0]


def _forces(dataset: dict[str, Any]) -> Array:
    singles = dataset.get("first_atoms")
    return np.array([displaced["forces"] for displaced in singles] if singles else dataset["forces"])


def reordered(dataset: dict[str, Any], order: Array) -> dict[str, Any]:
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
    """
    symmetry, cell = model.symmetry, model.supercell.cell
    displaced = {single["number"] for single in singles}
    if set(symmetry.get_map_atoms()[list(displaced)]) != set(symmetry.get_independent_atoms()):
        return False
    for atom in displaced:
        moves = np.array([single["displacement"] for single in singles if single["number"] == atom])
        images = moves @ np.linalg.inv(cell) @ symmetry.get_site_symmetry(atom).swapaxes(1, 2) @ cell
        images = images.reshape(-1, 3)
        squares = np.linalg.eigvalsh(images.T @ images)
        if squares[0] <= _LEAST_SPREAD**2 * squares[-1]:
            return False
    return True


def _unrounded(unit: Any) -> Any:
    """phonopy's atoms with the symmetry that they nearly have, as the run's had before their numbers were rounded."""
    with collect_warnings(), collect_notes():  # the phonons' own idealising reports it
        ideal = idealised(Structure(unit.cell, unit.scaled_positions, numbered(unit.symbols)))
    exact = unit.copy()
    exact.cell, exact.scaled_positions = ideal.cell, ideal.positions
    return exact


def solved(run: Run, dataset: dict[str, Any], supercell: Array, n_atoms: int) -> Solution:
    """The force constants in one supercell, with the symmetry of the cell and the sum rule, as phonopy makes them."""
    from phonopy import Phonopy

    is_random = "first_atoms" not in dataset
    if is_random and find_spec("symfc") is None:
        raise InputError(f'{run.path}: random displacements need symfc. In the checkout, run: pip install ".[phonons]"')
    forces, moves = _forces(dataset), _displacements(dataset, n_atoms)
    if forces.shape != moves.shape or not np.isfinite(forces + moves).all():
        raise InputError(f"{run.path}: each of the {n_atoms} atoms needs a finite force and displacement. Check it.")
    Cost(f"{run.path.name}: solving for {n_atoms} atoms", "Give FORCE_CONSTANTS.", memory=300.0 * n_atoms**2).require()
    model: Any = Phonopy(run.unit, supercell, np.eye(3), symprec=run.tolerance)
    if not (is_random or _are_enough(dataset["first_atoms"], model)):
        model = Phonopy(_unrounded(run.unit), supercell, np.eye(3), symprec=run.tolerance)
        if not _are_enough(dataset["first_atoms"], model):
            raise InputError(
                f"{run.path}: its displacements are too few to fix the force constants of this cell. Give the forces "
                "of all that phonopy made, and the cell that it had."
            )
        note("phonons", "The displacements suffice only with the symmetry that the cell nearly has, which was used.")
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
    predicted = -np.tensordot(moves, constants, ([1, 2], [0, 2]))
    drift = forces.mean(axis=1, keepdims=True)
    unexplained = float(np.linalg.norm(forces - drift - predicted) / (np.linalg.norm(forces - drift) + 1e-300))
    displaced = {single["number"] for single in dataset.get("first_atoms", [])}
    return Solution(constants, unexplained, len(displaced) > len(model.symmetry.get_independent_atoms()))
