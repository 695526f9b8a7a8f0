"""The crystal at rest under a pressure, by following its forces and its stress."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.errors import ConvergenceError
from yuragi.first_principles.engine import Run
from yuragi.first_principles.espresso import Espresso, require_espresso
from yuragi.first_principles.relaxed import PURPOSE, Relaxed
from yuragi.models.structure import Structure
from yuragi.steps import HERE, Scheduler
from yuragi.units import GPA

MOST_STEPS = 60
_STIFFNESS = 20.0  # the optimiser's first guess, eV/Å²
_LONGEST_STEP = 0.1  # Å


def relax(
    engine: Espresso,
    structure: Structure,
    pressure: Sequence[float] = (0, 0, 0),
    hold: Collection[str] = (),
    *,
    force_tolerance: float = 0.02,
    stress_tolerance: float = 0.1 * GPA,
    scheduler: Scheduler = HERE,
) -> Relaxed:
    """The steps of a BFGS descent, the last of them with the crystal at rest.

    pressure: along x, y and z, in eV/Å³.
    hold: what stays fixed, among the axes "a", "b" and "c", and "volume".
    force_tolerance: on any atom, in eV/Å.
    stress_tolerance: on any element of the stress that is free to relax, in eV/Å³.
    scheduler: keeps the steps.

    Each step is a run of its own at the full cutoff. An interrupted relaxation retraces those that had ended without
    running them, and so needs no restart file.
    """
    from ase.filters import FrechetCellFilter
    from ase.optimize import BFGS

    require_espresso(engine, PURPOSE)

    def run_at(crystal: Structure, moving: str = "nothing") -> Run:
        return scheduler.values("Relaxation", [partial(_with_derivatives, engine, crystal, moving)])[0]

    free = _free_strains(hold)
    if not free.any():
        return Relaxed([run_at(structure, "atoms")])
    steps: list[Run] = []

    def respond(cell: Array, positions: Array) -> tuple[Run, Array]:
        # Rounding keeps the inputs, and so the stored runs, the same from one machine to the next.
        steps.append(run_at(Structure(cell.round(7), positions.round(8), structure.labels, structure.elements)))
        return steps[-1], excess_stress(steps[-1], pressure, hold)

    atoms = structure.to_ase()
    atoms.calc = _calculator(respond)
    # Strains are scaled so that an elastic constant of 1 eV/Å³ is as stiff as a bond.
    scale = (atoms.get_volume() / _STIFFNESS) ** 0.5
    atoms_and_cell: Any = FrechetCellFilter(atoms, free, exp_cell_factor=scale, constant_volume="volume" in hold)
    optimiser = BFGS(atoms_and_cell, logfile=None, alpha=_STIFFNESS, maxstep=_LONGEST_STEP)
    for _ in optimiser.irun(fmax=0, steps=MOST_STEPS):  # its own test mixes forces and stress, so it is not used
        force = np.linalg.norm(atoms.get_forces(), axis=1).max()
        stress = np.abs(atoms.get_stress()).max()
        if force < force_tolerance and stress < stress_tolerance:
            return Relaxed(steps)
    raise ConvergenceError(
        f"after {MOST_STEPS} steps of the relaxation, {force:.2g} eV/Å and {stress / GPA:.2g} GPa are left. Raise the "
        "cutoff, or the tolerances."
    )


def excess_stress(run: Run, pressure: Sequence[float], hold: Collection[str]) -> Array:
    """The part of the stress that is neither asked for nor carried by what is held, (3, 3), eV/Å³."""
    assert run.stress is not None
    free = _free_strains(hold)
    excess = (run.stress - np.diag(pressure)) * free
    if "volume" in hold:  # it carries the mean over the free axes
        free_axes = np.diag(np.diag(free))
        excess = excess - free_axes * np.trace(excess) / max(free_axes.sum(), 1)
    return excess


def _free_strains(hold: Collection[str]) -> Array:
    """Which elements of the strain may change, (3, 3). A held axis does not tilt either."""
    is_free = np.array([axis not in hold for axis in "abc"])
    return np.outer(is_free, is_free)


def _with_derivatives(engine: Espresso, structure: Structure, moving: str) -> Run:
    return engine.ground_state(structure, moving, derivatives=True)


def _calculator(respond: Callable[[Array, Array], tuple[Run, Array]]) -> Any:
    """ASE's form of a function from a cell and fractional positions to a run and its excess stress."""
    from ase.calculators.calculator import Calculator
    from ase.stress import full_3x3_to_voigt_6_stress

    class Loaded(Calculator):
        implemented_properties = ["energy", "free_energy", "forces", "stress"]  # noqa: RUF012

        def calculate(self, atoms: Any = None, *_: Any, **__: Any) -> None:
            super().calculate(atoms)
            run, excess = respond(atoms.cell.array, atoms.get_scaled_positions(wrap=False))
            tension = full_3x3_to_voigt_6_stress(-excess)
            self.results = {"energy": run.energy, "free_energy": run.energy, "forces": run.forces, "stress": tension}

    return Loaded()
