"""The phonons on a mesh of q, and how strongly each scatters the electrons on the Fermi surface.

    w_qν = (1/N) Σ_kmn δ(ε_nk) δ(ε_m,k+q) |Σ_x e_x,qν g_x,mn / √M_x|²

A coupling that is not two-centre takes each q in turn, which on fine meshes may last hours. So it keeps a checkpoint.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.models.mesh import Mesh
from yuragi.progress import announce
from yuragi.response.costs import Sizes
from yuragi.response.dynamics import Dynamics
from yuragi.response.everywhere import fermi_surface_everywhere
from yuragi.steps import Checkpoint, Scheduler


class ModeWeights(NamedTuple):
    """In the order of the mesh's points, of which Γ is the first."""

    squares: Array  # ω², (q, mode), ascending, in eV/Å²/amu
    weights: Array  # w, (q, mode), in 1/Å²/amu
    zone_centre: Array  # the dynamical matrix at Γ, (3n, 3n)


def mode_weights(
    dynamics: Dynamics, q_mesh: Mesh, temperature: float, *, adds_chi: bool, scheduler: Scheduler
) -> ModeWeights:
    """ω² and w at every q. The arguments are those of `mode_couplings`, which checks the meshes."""
    if adds_chi:  # D2 is summed once, and not again at each q
        dynamics = replace(dynamics, short=dynamics.rigid(temperature), adds_d2=False)
    response = dynamics.response
    electrons = response.model.hamiltonian, response.model.overlap, response.model.coupling
    settings = response.mesh, response.smearing, q_mesh, temperature, adds_chi, dynamics.scale
    checkpoint = scheduler.checkpoint("modes", ModeWeights, electrons, dynamics.short, settings)

    kept = checkpoint.load()
    if kept and len(kept.squares) == q_mesh.size:
        return kept
    if Sizes(response.model, response.mesh).can_convolve(q_mesh):
        matrices = _dynamical_matrices(dynamics, q_mesh, temperature, adds_chi)
        surfaces = fermi_surface_everywhere(response, temperature, q_mesh)
        modes = ModeWeights(*_diagonalised(dynamics, matrices, surfaces), zone_centre=matrices[0].copy())
    else:
        modes = _one_by_one(dynamics, q_mesh, temperature, adds_chi, checkpoint, kept)
    checkpoint.offer(lambda: modes)  # the finer meshes are still to come, and take longer
    return modes


def _one_by_one(
    dynamics: Dynamics,
    q_mesh: Mesh,
    temperature: float,
    adds_chi: bool,
    checkpoint: Checkpoint[ModeWeights],
    kept: ModeWeights | None,
) -> ModeWeights:
    """It goes on from `kept`, which holds the first points of the mesh."""
    response = dynamics.response
    points = q_mesh.points
    opposites = q_mesh.negatives
    is_real = response.model.is_real
    squares = list(kept.squares) if kept else []
    weights = list(kept.weights) if kept else []
    zone_centre = kept.zone_centre if kept else _dynamical_matrices(dynamics, points[0], temperature, adds_chi)[0]

    def so_far() -> ModeWeights:
        return ModeWeights(np.array(squares), np.array(weights), zone_centre)

    for i in range(len(squares), len(points)):
        if is_real and opposites[i] < i:  # by time reversal, −q has the same
            squares.append(squares[opposites[i]])
            weights.append(weights[opposites[i]])
            continue
        announce("Coupling to each mode", i / len(points), f"{len(points)} wave vectors")
        matrix = _dynamical_matrices(dynamics, points[i], temperature, adds_chi)
        surface = response.on_fermi_surface(points[i], temperature)
        squares_here, weights_here = _diagonalised(dynamics, matrix, surface[None])
        squares.append(squares_here[0])
        weights.append(weights_here[0])
        checkpoint.offer(so_far)
    return so_far()


def _dynamical_matrices(dynamics: Dynamics, q: Array | Mesh, temperature: float, adds_chi: bool) -> Array:
    """(n_q, 3n, 3n), in eV/Å²/amu."""
    if adds_chi:
        rigid, chi = dynamics.parts(q, temperature, mesh_check=False)  # λ itself is checked on finer meshes
        return rigid + chi
    points = q.points if isinstance(q, Mesh) else np.reshape(q, (-1, 3))
    return dynamics.short.per_mass(dynamics.short.at(points))


def _diagonalised(dynamics: Dynamics, matrices: Array, surfaces: Array) -> tuple[Array, Array]:
    """ω² and w, each (n_q, mode), from the dynamical matrices and `Response.on_fermi_surface`, each (n_q, 3n, 3n)."""
    squares, patterns = np.linalg.eigh(matrices)  # the patterns are (n_q, displacement, mode)
    per_mass = dynamics.scale * dynamics.short.per_mass(surfaces)
    return squares, np.einsum("qxm,qxm->qm", patterns.conj(), per_mass @ patterns).real
