"""RKKY couplings between guest spins. For H = −J_K Σ S_i·s(R_i), each bond has −J(R) S_i·S_j with J = J_K² χ₀(R)/2."""

from collections.abc import Sequence

import numpy as np

from yuragi._types import Array
from yuragi.cdw.response import Response
from yuragi.cdw.zone import poles
from yuragi.errors import InputError
from yuragi.models.bonds import bonds_within
from yuragi.models.electron_lattice import ElectronLattice
from yuragi.models.mesh import Mesh
from yuragi.models.spins import Spin, SpinModel
from yuragi.models.structure import Structure
from yuragi.models.supercell import Supercell
from yuragi.models.tight_binding import TightBinding


def local_susceptibility(response: Response, orbitals: Sequence[int], temperature: float, cells: Array) -> Array:
    """χ₀(R) of the summed density of some orbitals, in 1/eV per spin: −Σ w G_ab(R) G_ba(−R) + c.c. over the poles."""
    mesh, rows = response.mesh, response.states[:, list(orbitals)]
    forward, backward = (mesh.index(sign * cells @ mesh.axes.T) for sign in (1, -1))
    total = np.zeros(len(cells))
    for z, weight in poles(response, temperature):
        green = rows / (z - response.energies)[:, None] @ rows.conj().swapaxes(1, 2)
        green = np.fft.fftn(green.reshape(*mesh.shape, -1), axes=(0, 1, 2), norm="forward").reshape(green.shape)
        total -= 2 * weight * np.einsum("rab,rba->r", green[forward], green[backward]).real
    return total


def rkky(
    model: TightBinding,
    mesh: Mesh,
    temperature: float,
    guests: Supercell,
    *,
    kondo: float,
    orbitals: Sequence[int],
    S: float = 1.0,
    reach: float | None = None,
    name: str = "guest",
) -> SpinModel:
    """One guest in each supercell, coupled to these orbitals of its own cell. `model` has the final filling.

    The couplings are for unit spins, so they hold S². By default they reach as far as the mesh resolves.
    """
    lattice = Structure(guests.matrix @ model.structure.cell, np.zeros(3), (name,), (None,))
    limit = mesh.resolved_reach(model.structure.cell, model.cells)
    bonds = bonds_within(lattice, [0], [0], reach or min(limit, 12 * np.linalg.norm(lattice.cell, axis=1).min()))
    bonds = bonds.take(~(bonds.cells @ guests.matrix)[:, ~model.cells.any(axis=0)].any(axis=1))
    if not len(bonds.ends) or bonds.lengths(lattice).max() > limit:
        raise InputError(
            f"the mesh {mesh} resolves bonds up to {limit:.3g} Å only. Use a finer mesh, or a shorter reach."
        )
    chi = local_susceptibility(
        Response(ElectronLattice(model), mesh), orbitals, temperature, bonds.cells @ guests.matrix
    )
    return SpinModel.of(lattice, [Spin(0, name, length=S)], bonds, (kondo * S) ** 2 * chi / 2, noise=1e-6)
