"""The energy with the mean positions held: points on that surface, each a step of a scheduler, and its minimum."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError
from yuragi.models.structure import Structure, numbered
from yuragi.quantum_nuclei.displacements import symmetric_directions
from yuragi.quantum_nuclei.nuclei import Nucleus
from yuragi.quantum_nuclei.scf import MAX_ITERATIONS, TOLERANCE, solve_nomo
from yuragi.quantum_nuclei.system import System
from yuragi.steps import HERE, Scheduler

# A step is known by its arguments to the last bit, and the linear algebra that chooses a displacement leaves other
# last bits on another processor. So what is solved is rounded, by far less than any difference of energies can show.
_POSITION_DECIMALS = 12  # fractional
_CELL_DECIMALS = 10  # Å
_RELAXATION_DECIMALS = 6  # bohr; the last digits of an energy, which vary with the threads, must not steer the path

_MOST_STEPS = 40  # of a relaxation
_SLOPE_STEP = 0.004  # bohr, of the central differences that give the slope
_LONGEST_MOVE = 0.25  # bohr, in one step
_LEAST_CURVATURE = 0.02  # Ha/bohr²; a flat or concave direction would send Newton's step far, or uphill


class Point(NamedTuple):
    """One geometry, solved with the mean positions held. In Hartree."""

    energy: float
    with_points: float  # the energy of point nuclei
    fock: Array  # (k, μ, ν)


Evaluate = Callable[[list[System]], list[Point]]


def solve_points(
    systems: Sequence[System],
    *,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    scheduler: Scheduler = HERE,
) -> list[Point]:
    """The constrained solution of each system, as steps. The other arguments are those of `solve_nomo`."""
    patience = _Patience(max_iterations)
    calls = [partial(_solve_point, _essentials(system), tolerance, patience) for system in systems]
    return scheduler.values("Displacements", calls)


def one_by_one(systems: list[System]) -> list[Point]:
    """The default `evaluate`."""
    return solve_points(systems)


def scheduled(evaluate: Evaluate, scheduler: Scheduler) -> Evaluate:
    """What solves the displaced systems of a caller who may have given either argument."""
    if scheduler is HERE:
        return evaluate
    if evaluate is not one_by_one:
        raise InputError("give `evaluate` or `scheduler`, not both.")
    return partial(solve_points, scheduler=scheduler)


@dataclass(frozen=True)
class _Patience:
    """The limit of iterations, which does not count for a step's identity.

    It cannot change a solution that converged, and whoever raises it after a failure keeps those.
    """

    max_iterations: int = field(compare=False)


def _solve_point(system: System, tolerance: float, patience: _Patience) -> Point:
    state = solve_nomo(
        system, constrained=True, tolerance=tolerance, max_iterations=patience.max_iterations, check=False
    )
    return Point(state.energy, state.with_points.energy, state.electrons.fock)


def _essentials(system: System) -> System:
    """The system without what cannot change its solution: labels, the masses of point nuclei, and last bits."""
    species = system.structure.species
    cell = system.structure.cell.round(_CELL_DECIMALS) + 0.0  # the sum turns −0 into 0
    positions = system.structure.positions.round(_POSITION_DECIMALS) + 0.0
    nuclei = tuple(nucleus if nucleus.exponents else Nucleus(math.inf) for nucleus in system.nuclei)
    basis = system.electron_basis
    if isinstance(basis, Mapping):
        basis = {element: basis[element] for element in sorted(basis) if element in species}
    structure = Structure(cell, positions, numbered(species), species)
    return replace(system, structure=structure, nuclei=nuclei, electron_basis=basis)


def relax(
    system: System, evaluate: Evaluate = one_by_one, tolerance: float = 2e-5, *, scheduler: Scheduler = HERE
) -> System:
    """The system at the nearest minimum with the same cell and symmetry, found by BFGS steps from energies alone.

    evaluate: solves a list of displaced systems, in place of the scheduler.
    tolerance: the slope that may be left, in Ha/bohr.
    scheduler: spreads and stores the displacements.
    """
    evaluate = scheduled(evaluate, scheduler)
    directions = symmetric_directions(system)  # (direction, 3 n_atoms)
    if not len(directions):
        return system

    place = np.zeros(len(directions))  # along each direction, in bohr
    probes = _SLOPE_STEP * np.eye(len(directions))
    hessian = np.eye(len(directions))
    last_place = last_slope = place
    for count in range(_MOST_STEPS):
        trials = [place, *(place + probes), *(place - probes)]
        points = evaluate([system.moved(trial @ directions) for trial in trials])
        energies = np.array([point.energy for point in points])
        above, below = energies[1:].reshape(2, -1)
        slope = (above - below) / (2 * _SLOPE_STEP)
        if np.abs(slope).max() < tolerance:
            return system.moved(place @ directions)

        if count == 0 or len(directions) == 1:  # the same energies give the diagonal
            curvatures = (above + below - 2 * energies[0]) / _SLOPE_STEP**2
            hessian = np.diag(curvatures.clip(_LEAST_CURVATURE))
        else:
            hessian = _bfgs_update(hessian, place - last_place, slope - last_slope)
        last_place = place
        last_slope = slope

        move = -np.linalg.solve(hessian, slope)
        move *= min(1.0, _LONGEST_MOVE / float(np.linalg.norm(move)))
        place = np.round(place + move, _RELAXATION_DECIMALS)
    raise ConvergenceError(
        f"the geometry did not relax in {_MOST_STEPS} steps: a slope of {np.abs(slope).max():.1e} Ha/bohr is left. "
        "Start nearer."
    )


def _bfgs_update(hessian: Array, move: Array, slope_change: Array) -> Array:
    """H + y yᵀ/(y·s) − Hs (Hs)ᵀ/(s·Hs), for the move s and the change y of the slope."""
    if slope_change @ move <= 0:  # H would not stay positive
        return hessian
    expected_change = hessian @ move
    gained = np.outer(slope_change, slope_change) / (slope_change @ move)
    return hessian + gained - np.outer(expected_change, expected_change) / (move @ expected_change)
