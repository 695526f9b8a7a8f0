"""The energy with the mean positions held: its minimum, and its curvature. Both come from energies alone."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.optimize import minimize_scalar

from yuragi._types import Array
from yuragi.errors import ConvergenceError, warn
from yuragi.models.mesh import Mesh
from yuragi.models.phonons import Phonons
from yuragi.models.supercell import Supercell
from yuragi.quantum_nuclei.costs import displacement_count, patterns_cost, solution_cost
from yuragi.quantum_nuclei.displacements import patterns, symmetric_directions
from yuragi.quantum_nuclei.nuclei import Nucleus
from yuragi.quantum_nuclei.scf import solve_nomo
from yuragi.quantum_nuclei.system import System
from yuragi.units import BOHR, ENERGY, HARTREE

UNSTABLE = -5 * ENERGY["cm-1"]  # eV; a phonon below this is no noise
_AT_REST = 2e-3  # Ha/bohr
_STEP_TOLERANCE = 0.01  # of the highest frequency


class Point(NamedTuple):
    energy: float  # Hartree
    with_points: float
    fock: Array  # (k, μ, ν)


Evaluate = Callable[[list[System]], list[Point]]


def one_by_one(systems: list[System]) -> list[Point]:
    states = (solve_nomo(own, constrained=True, check=False) for own in systems)
    return [Point(own.energy, own.with_points.energy, own.electrons.fock) for own in states]


def relax(system: System, evaluate: Evaluate = one_by_one, tolerance: float = 2e-5) -> System:
    """The nearest minimum with the same cell and symmetry, to a slope below `tolerance` Ha/bohr, by BFGS steps."""
    directions, h = symmetric_directions(system), 0.004
    if not len(directions):
        return system
    x, last, hessian = np.zeros(len(directions)), None, np.eye(len(directions))
    for _ in range(40):
        trials = [x, *(x + h * np.eye(len(x))), *(x - h * np.eye(len(x)))]
        energies = np.array([own.energy for own in evaluate([system.moved(own @ directions) for own in trials])])
        above, below = energies[1:].reshape(2, -1)
        slope = (above - below) / (2 * h)
        if np.abs(slope).max() < tolerance:
            return system.moved(x @ directions)
        if last is None or len(x) == 1:
            hessian = np.diag(((above + below - 2 * energies[0]) / h**2).clip(0.02))
        elif (change := slope - last[1]) @ (step := x - last[0]) > 0:
            pull = hessian @ step
            hessian = hessian + np.outer(change, change) / (change @ step) - np.outer(pull, pull) / (step @ pull)
        last, step = (x, slope), -np.linalg.solve(hessian, slope)
        x = np.round(
            x + step * min(1.0, 0.25 / float(np.linalg.norm(step))), 6
        )  # so that a resumed run finds its points
    raise ConvergenceError(
        f"the geometry did not relax in 40 steps: a slope of {np.abs(slope).max():.1e} Ha/bohr is left. Start nearer."
    )


class Curvature(NamedTuple):
    phonons: Phonons
    with_points: Phonons  # of point nuclei at the same geometry
    solutions: int  # that it took
    largest_slope: float  # Ha/bohr, along any displacement


def force_constants(
    system: System, supercell: Sequence[int] = (1, 1, 1), step: float = 0.02, evaluate: Evaluate = one_by_one
) -> Curvature:
    """The force constants with the mean positions held, and those of point nuclei.

    supercell: three counts; the mesh must be a multiple of them.
    step: of the central differences, in bohr.
    evaluate: solves a list of displaced systems.

    Symmetry and the acoustic sum rule hold by construction. It warns if the step shows in the result, if the atoms are
    not at rest, or if a phonon is unstable.
    """
    return checked_force_constants(system, supercell, step, evaluate)[0]


def checked_force_constants(
    system: System, supercell: Sequence[int], step: float, evaluate: Evaluate, *, check_step: bool = True
) -> tuple[Curvature, float | None]:
    """Those of `force_constants`, and the relative error that the step leaves in a frequency, if that was checked."""
    patterns_cost(system, supercell).require()
    solution_cost(system, supercell, displacement_count(system, supercell), "phonons: a cell").require()
    large = system.repeated(supercell)
    moves, even, means = patterns(large)
    points = evaluate([large, *(large.moved(step * u) for u in (*moves, *-moves[~even]))])
    energies = np.array([own[:2] for own in points]) - points[0][:2]
    above, below = energies[1 : len(moves) + 1], energies[1 : len(moves) + 1].copy()
    below[~even] = energies[len(moves) + 1 :]
    constants = np.linalg.pinv(means) @ (above + below) / step**2 * HARTREE / BOHR**2
    cell, size = Supercell(np.array(supercell)), system.xyz.size

    def model(flat: Array) -> Phonons:
        rows = flat.reshape(cell.size, size, cell.size, size)[0].swapaxes(0, 1)
        if system.mesh is None:
            return Phonons(system.structure, system.masses, np.zeros((1, 3), int), rows)
        mesh = Mesh(tuple(supercell))
        return Phonons.from_mesh(system.structure, system.masses, mesh, mesh.evaluate(cell.cells, rows))

    slope = np.abs(above - below)[:, 0].max(initial=0) / (2 * step)
    curvature = Curvature(model(constants[:, 0]), model(constants[:, 1]), len(points), float(slope))
    if slope > _AT_REST:
        warn(f"The atoms are not at rest: a slope of {slope:.2g} Ha/bohr is left. Set relax = true.")
    if curvature.phonons.energies(Mesh(tuple(supercell)).points).min() < UNSTABLE:
        warn("Some phonons are unstable, so this geometry is no minimum.")
    if not check_step or not len(moves):
        return curvature, None

    # The stiffest displacement again, at twice the step. A quartic term then counts four times, and noise a quarter.
    stiffest = int(np.abs(above + below)[:, 0].argmax())
    signs = (1,) if even[stiffest] else (1, -1)
    farther = evaluate([large.moved(2 * sign * step * moves[stiffest]) for sign in signs])
    rise = np.mean([point.energy for point in farther]) - points[0].energy
    ratio = rise / (2 * (above + below)[stiffest, 0])
    step_error = float(abs(ratio - 1) / 6)  # a third is the constant's error, and half of that the frequency's
    if step_error > _STEP_TOLERANCE:
        warn(
            f"The step of {step:.3g} bohr leaves an error of about {100 * step_error:.2g} % in the phonons. Use one "
            "near 0.02 bohr, with the default `tolerance`."
        )
    return curvature._replace(solutions=len(points) + len(signs)), step_error


class Stretch(NamedTuple):
    """Of a diatomic molecule on the curve of point nuclei, in atomic units."""

    bond: float
    harmonic: float
    exact: float  # from the ground state to the first


def exact_stretch(system: System, evaluate: Evaluate = one_by_one) -> Stretch:
    """The radial equation without rotation, on a sinc grid over an interpolated curve."""
    mass = 1 / sum(1 / own.mass for own in system.nuclei)
    points = replace(system, nuclei=tuple(Nucleus(own.mass) for own in system.nuclei))
    points = relax(points, evaluate)
    length = float(np.linalg.norm(axis := points.xyz[1] - points.xyz[0]))

    def curve(low: float, high: float, count: int) -> Chebyshev:
        x = np.round((low + high) / 2 + (high - low) / 2 * np.cos(np.pi * (np.arange(count) + 0.5) / count), 4)
        found = evaluate([points.moved(np.outer([0, own / length], axis)) for own in x])
        return Chebyshev.fit(x, [own.energy for own in found], count - 1, [low, high])

    near = curve(-0.05, 0.05, 5)
    least = minimize_scalar(near, bounds=(-0.05, 0.05), options={"xatol": 1e-8}).x
    harmonic = (near.deriv(2)(least) / mass) ** 0.5
    width = (mass * harmonic) ** -0.5
    low, high = max(-4.5 * width, 0.9 - length), 7 * width
    x, apart = np.linspace(low, high, 120), np.subtract.outer(np.arange(120), np.arange(120))
    kinetic = np.where(apart, 2 * (-1.0) ** apart / np.maximum(apart**2, 1), np.pi**2 / 3) / (
        2 * mass * (x[1] - x[0]) ** 2
    )
    levels, states = np.linalg.eigh(kinetic + np.diag(curve(low, high, 13)(x)))
    if np.abs(states[[0, -1], 1]).max() > 5e-3 * np.abs(states[:, 1]).max():
        warn("The first excited stretch reaches the ends of the computed curve, so its exact frequency is only rough.")
    return Stretch(length + least, float(harmonic), float(levels[1] - levels[0]))
