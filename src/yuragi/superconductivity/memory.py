"""How much memory a calculation will take, known before anything large is allocated."""

import numpy as np

from yuragi.models.interaction import Interaction
from yuragi.models.mesh import Mesh
from yuragi.models.symmetry import Symmetry
from yuragi.models.tight_binding import TightBinding
from yuragi.numerics.limits import require_memory

KRYLOV_VECTORS = 30
_PROGRAM = 2.2e8  # bytes: Python, its libraries and the compiled kernels


def gap_precision(tolerance: float) -> type:
    """Single precision moves an eigenvalue by about 1e-6, so it serves unless more digits are asked for."""
    return np.complex64 if tolerance >= 1e-5 else complex


def peak_memory(
    model: TightBinding, interaction: Interaction, mesh: Mesh, symmetry: Symmetry, temperature: float, tolerance: float
) -> float:
    """Bytes at the peak of FLEX and the gap equation, counting the large arrays alive at one time."""
    spread = 6 * np.linalg.norm(model.hoppings[model.cells.any(axis=1)]) + np.ptp(np.linalg.eigvalsh(model.on_site))
    half = max(0.2 * np.log(2.5 * spread / temperature + 20) * np.log(1 / tolerance), 6)  # the basis's L/2
    order = len(symmetry.group) / mesh.is_fixed_by(symmetry.group.rotations).sum()
    points = float(mesh.size)
    wedge = min(points, 1.3 * points / order + 8)
    orbitals, pairs = len(interaction.orbitals) ** 2, sum(len(shell.orbitals) ** 2 for shell in interaction.shells) ** 2
    in_space = 8 if symmetry.time_reversal and interaction.is_real else 16
    # Bytes per sampling frequency, by what they scale with.
    kept = 16 * wedge * (2 * pairs + 3 * model.size**2)
    flex = 16 * wedge * (4 * pairs + 36 * orbitals) + in_space * points * (1.7 * pairs + 4 * orbitals)
    digits = np.dtype(gap_precision(tolerance)).itemsize / 16
    gap = 16 * wedge * 3 * pairs + digits * in_space * points * (3.2 * pairs + (2 * KRYLOV_VECTORS + 44) * orbitals)
    return _PROGRAM + 200 * points + half * (kept + max(flex, gap))


def require_room(
    model: TightBinding, interaction: Interaction, mesh: Mesh, symmetry: Symmetry, temperature: float, tolerance: float
) -> float:
    """The peak memory in bytes; a calculation that cannot fit is refused."""
    needed = peak_memory(model, interaction, mesh, symmetry, temperature, tolerance)
    require_memory(needed, f"A mesh of {mesh}", "Use a coarser mesh, or put the interaction on fewer orbitals.")
    return needed
