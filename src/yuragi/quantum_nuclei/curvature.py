"""Force constants, as the curvature of the energy with the mean positions held. They come from energies alone.

For a unit displacement u of a supercell,   uᵀΦu = [E(hu) + E(−hu) − 2E(0)] / h².
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import warn
from yuragi.models.mesh import Mesh
from yuragi.models.phonons import Phonons
from yuragi.models.supercell import Supercell
from yuragi.quantum_nuclei.costs import displacement_count, patterns_cost, solution_cost
from yuragi.quantum_nuclei.displacements import patterns
from yuragi.quantum_nuclei.surface import Evaluate, one_by_one, scheduled
from yuragi.quantum_nuclei.system import System
from yuragi.steps import HERE, Scheduler
from yuragi.units import BOHR, ENERGY, HARTREE

STEP = 0.02  # bohr, by default
UNSTABLE = -5 * ENERGY["cm-1"]  # eV; a phonon below this is no noise
_AT_REST = 2e-3  # Ha/bohr, the slope that passes
_STEP_TOLERANCE = 0.01  # of the highest frequency


class Curvature(NamedTuple):
    phonons: Phonons
    with_points: Phonons  # of point nuclei at the same geometry
    solutions: int  # that it took
    largest_slope: float  # Ha/bohr, along any displacement


def force_constants(
    system: System,
    supercell: Sequence[int] = (1, 1, 1),
    step: float = STEP,
    evaluate: Evaluate = one_by_one,
    *,
    scheduler: Scheduler = HERE,
) -> Curvature:
    """The force constants with the mean positions held, and those of point nuclei.

    supercell: three counts; the mesh must be a multiple of them.
    step: of the central differences, in bohr.
    evaluate: solves a list of displaced systems, in place of the scheduler.
    scheduler: spreads and stores the displacements.

    Symmetry and the acoustic sum rule hold by construction. It warns if the step shows in the result, if the atoms are
    not at rest, or if a phonon is unstable.
    """
    curvature, _ = checked_force_constants(system, supercell, step, scheduled(evaluate, scheduler))
    return curvature


def checked_force_constants(
    system: System, supercell: Sequence[int], step: float, evaluate: Evaluate, *, check_step: bool = True
) -> tuple[Curvature, float | None]:
    """Those of `force_constants`, and the relative error that the step leaves in a frequency, if that was checked."""
    patterns_cost(system, supercell).require()
    solution_cost(system, supercell, displacement_count(system, supercell), "phonons: a cell").require()
    large = system.repeated(supercell)
    moves, is_even, projectors = patterns(large)
    displaced = [large.moved(step * move) for move in (*moves, *-moves[~is_even])]
    centre, *points = evaluate([large, *displaced])

    # Each is (move, 2): with quantum nuclei, and with points.
    rises = np.array([[point.energy - centre.energy, point.with_points - centre.with_points] for point in points])
    rises = rises.reshape(-1, 2)
    above = rises[: len(moves)]
    below = above.copy()
    below[~is_even] = rises[len(moves) :]

    constants = np.linalg.pinv(projectors) @ (above + below) / step**2 * HARTREE / BOHR**2
    phonons, with_points = (_phonons(system, supercell, column) for column in constants.T)
    slope = float(np.abs(above - below)[:, 0].max(initial=0) / (2 * step))
    curvature = Curvature(phonons, with_points, 1 + len(points), slope)
    if slope > _AT_REST:
        warn(f"The atoms are not at rest: a slope of {slope:.2g} Ha/bohr is left. Set relax = true.")
    if phonons.energies(Mesh(tuple(supercell)).points).min() < UNSTABLE:
        warn("Some phonons are unstable, so this geometry is no minimum.")
    if not check_step or not len(moves):
        return curvature, None

    # The stiffest displacement again, at twice the step. A quartic term then counts four times, and noise a quarter.
    mean_rises = (above + below)[:, 0] / 2
    stiffest = int(np.abs(mean_rises).argmax())
    signs = (1,) if is_even[stiffest] else (1, -1)
    farther = evaluate([large.moved(2 * sign * step * moves[stiffest]) for sign in signs])
    farther_rise = np.mean([point.energy for point in farther]) - centre.energy
    ratio = farther_rise / (4 * mean_rises[stiffest])
    step_error = float(abs(ratio - 1) / 6)  # a third is the constant's error, and half of that the frequency's
    if step_error > _STEP_TOLERANCE:
        warn(
            f"The step of {step:.3g} bohr leaves an error of about {100 * step_error:.2g} % in the phonons. Use one "
            f"near {STEP} bohr, with the default `tolerance`."
        )
    return curvature._replace(solutions=curvature.solutions + len(signs)), step_error


def _phonons(system: System, supercell: Sequence[int], constants: Array) -> Phonons:
    """The model of a supercell's Φ in eV/Å², which comes flattened from (cell, 3 n_atoms, cell, 3 n_atoms)."""
    cells = Supercell(np.array(supercell)).cells
    size = system.xyz.size
    from_home = constants.reshape(len(cells), size, len(cells), size)[0].swapaxes(0, 1)  # (cell, 3n, 3n)
    if system.mesh is None:
        return Phonons(system.structure, system.masses, np.zeros((1, 3), int), from_home)
    mesh = Mesh(tuple(supercell))
    return Phonons.from_mesh(system.structure, system.masses, mesh, mesh.evaluate(cells, from_home))
