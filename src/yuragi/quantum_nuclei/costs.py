"""The memory and the time of Hartree-Fock with quantum nuclei, from the sizes of a system alone."""

import math
from collections.abc import Sequence

import numpy as np

from yuragi.models.mesh import Mesh
from yuragi.numerics.limits import Cost
from yuragi.quantum_nuclei.system import System

_PYSCF = 5e7  # bytes of the library and its buffers
_STEPS = 20  # of the two fields together
_SITE_POINTS = 1e4  # of the grid about a quantum nucleus


def solution_cost(system: System, supercell: Sequence[int] = (1, 1, 1), count: float = 1, what: str = "") -> Cost:
    """Of `count` solutions of the system, or of a supercell of it. `what` leads the message."""
    cells = math.prod(supercell)
    functions = float(system.functions * cells)
    quantum = len(system.quantum) * cells
    points = Mesh(system.mesh).size / cells if system.mesh else 1  # of k

    # The basis on each site's grid and its multipoles, and the Fock matrices of the mixer.
    memory = _PYSCF + 16 * points * functions * (quantum * (_SITE_POINTS + 100 * functions) + 40 * functions)
    seconds = 0.1 + quantum * (0.1 + _STEPS * points * _SITE_POINTS * functions * (1e-8 + 1e-10 * functions))
    if system.mesh:
        fitting = 4 * functions + 15 * len(system.nuclei) * cells  # functions that fit the densities
        integrals = points**2 * fitting * functions**2  # kept on disk, and read at each step for the exchange
        memory += min(16 * integrals, 4e8) + 2e3 * points**2
        seconds += _STEPS * (1e-3 * points**2 + 5e-3 * points + integrals * (1e-8 + 1e-10 * functions))
        seconds += 2e-4 * fitting * functions**2 * (1 + points / 4) / cells
        size = f"{functions:.0f} functions on {points:.0f} k-points"
        return Cost(
            f"{what or 'mesh: a crystal'} with {size}",
            "Use a coarser mesh, or a smaller cell or basis.",
            memory,
            count * seconds,
        )
    # The integrals are kept if they fit, and else made anew at each step, with the small ones screened.
    seconds += 2e-8 * min(functions, 250) ** 4 * max(functions / 250, 1) ** 2.5 * (1 if functions < 250 else 10)
    return Cost(
        f"{what or 'electron_basis: a molecule'} with {functions:.0f} functions",
        "Use a smaller basis.",
        memory,
        count * seconds,
    )


def displacement_count(system: System, supercell: Sequence[int]) -> float:
    """About how many solutions `force_constants` takes: two for each constant that symmetry leaves free."""
    rotations = len(np.unique(system.structure.space_group.rotations, axis=0))
    atoms = len(system.nuclei)
    constants = 9 * atoms**2 * math.prod(supercell) / 2
    primitive_cells = len(system.structure.space_group.rotations) / rotations
    return 3 + 2 * constants / primitive_cells / rotations**0.75


def relaxation_count(system: System) -> float:
    """About how many solutions `relax` takes: at each step one, and two for each direction that keeps the symmetry."""
    directions = 3 * len(system.nuclei) / len(system.structure.space_group.rotations) ** 0.75
    steps = 4 + directions / 2
    return steps * (1 + 2 * directions)


def patterns_cost(system: System, supercell: Sequence[int]) -> Cost:
    """Of choosing the displacements, which holds a matrix over all of them for each operation and for each choice."""
    cells = math.prod(supercell)
    size = float(3 * len(system.nuclei) * cells) ** 2
    operations = len(system.structure.space_group.rotations) * cells
    chosen = displacement_count(system, supercell) / 2
    trials = 27 * len(system.nuclei) ** 2 * cells
    what = f"phonons: choosing the displacements of {len(system.nuclei) * cells} atoms"
    memory = 8 * size * (3 * operations + 6 * chosen)
    return Cost(what, "Use a smaller cell or supercell.", memory, 1e-9 * trials * size * (operations + chosen))
