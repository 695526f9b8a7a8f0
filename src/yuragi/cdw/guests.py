"""RKKY couplings between guest spins. For H = −J_K Σ S_i·s(R_i), each bond has −J(R) S_i·S_j with J = J_K² χ₀(R)/2."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.models.bonds import bonds_within
from yuragi.models.electron_lattice import ElectronLattice
from yuragi.models.mesh import Mesh
from yuragi.models.spins import Spin, SpinModel
from yuragi.models.structure import Structure, reduced_basis
from yuragi.models.supercell import Supercell
from yuragi.models.tight_binding import TightBinding
from yuragi.numerics.limits import Cost
from yuragi.response.everywhere import poles
from yuragi.response.susceptibility import Response

_SETTLED = 0.02  # of the largest J
_DEFAULT_REACH = 12  # distances between nearest guests


class GuestCouplings(NamedTuple):
    spins: SpinModel
    check: SpinModel  # on a finer mesh, and as far as that resolves
    change: float  # eV, the most by which a J of `spins` differs in `check`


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


def layer_normal(model: TightBinding) -> Array:
    """A Cartesian vector across the host's layers: those that electrons hop in, or else its densest lattice planes."""
    cell, hops = model.structure.cell, model.cells.any(axis=0)
    if hops.sum() == 2:
        return np.cross(*cell[hops])
    # A chain lies in its layer, however long its period.
    shortened = cell * np.where(hops & (hops.sum() == 1), 1e-3, 1)[:, None]
    steps = reduced_basis(shortened)
    steps = steps[np.argsort(np.linalg.norm(steps @ shortened, axis=1))]
    densest = np.cross(*steps[:2] @ cell)
    as_given = np.cross(*cell[:2])
    is_as_dense = hops.all() and np.linalg.norm(as_given) < 1.001 * np.linalg.norm(densest)
    return as_given if is_as_dense else densest


def rkky_cost(model: TightBinding, mesh: Mesh, temperature: float, orbitals: int) -> Cost:
    """Of `rkky` for so many orbitals, most of it on the finer mesh."""
    finer, size = mesh.finer(model.cells), model.size
    width = 2 * np.abs(model.hoppings).sum(axis=(0, 2)).max() / 3  # of the bands, roughly
    poles = 1.6 * np.sqrt(width / temperature) + 10
    per_point = 1e-6 + 2e-7 * size**2 + 2e-9 * size**3 + poles * orbitals * (4e-8 * orbitals + 2e-8 * size)
    memory = finer.size * (100.0 * size**2 + 60 * orbitals**2 + 100) + 32 * poles**2
    what = f"mesh: the susceptibility on {mesh}, with its check on {finer},"
    return Cost(what, "Use a coarser mesh, or a higher temperature.", memory, (mesh.size + finer.size) * per_point)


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
    """The model of one guest spin in each supercell. A mesh that is too coarse for the temperature is warned of.

    model: the host, with its final filling.
    temperature, kondo: of the electrons, and J_K, in eV.
    orbitals: those of its own cell that a guest couples to.
    S: its spin. The couplings are for unit spins, so they hold S².
    reach: the longest bond, in Å; by default, as far as the mesh resolves, and at most twelve guests away.
    """
    guest = Spin(0, name, length=S)
    return checked_rkky(model, mesh, temperature, guests, guest, kondo=kondo, orbitals=orbitals, reach=reach).spins


def checked_rkky(
    model: TightBinding,
    mesh: Mesh,
    temperature: float,
    guests: Supercell,
    guest: Spin,
    *,
    kondo: float,
    orbitals: Sequence[int],
    reach: float | None,
) -> GuestCouplings:
    """As `rkky`, with what the finer mesh gives."""
    rkky_cost(model, mesh, temperature, len(orbitals)).require()
    lattice = Structure(guests.matrix @ model.structure.cell, np.zeros(3), (guest.species,), (None,))
    nearest = np.linalg.norm(reduced_basis(lattice.cell) @ lattice.cell, axis=1).min()
    strength = (kondo * (guest.length or 1.0)) ** 2 / 2

    def couplings(mesh: Mesh, reach: float) -> SpinModel:
        limit = mesh.resolved_reach(model.structure.cell, model.cells)
        bonds = bonds_within(lattice, [0], [0], reach)
        bonds = bonds.take(~(bonds.cells @ guests.matrix)[:, ~model.cells.any(axis=0)].any(axis=1))
        if not len(bonds.ends) or bonds.lengths(lattice).max() > limit:
            raise InputError(
                f"the mesh {mesh} resolves bonds up to {limit:.3g} Å only. Use a finer mesh, or a shorter reach."
            )
        response = Response(ElectronLattice(model), mesh)
        chi = local_susceptibility(response, orbitals, temperature, bonds.cells @ guests.matrix)
        return SpinModel.of(lattice, [guest], bonds, strength * chi, noise=1e-6)

    reach = reach or min(mesh.resolved_reach(model.structure.cell, model.cells), _DEFAULT_REACH * nearest)
    spins = couplings(mesh, reach)
    finer = mesh.finer(model.cells)
    further = min(finer.resolved_reach(model.structure.cell, model.cells), 1.5 * max(reach, 4 * nearest))
    check = couplings(finer, max(further, reach))

    again = np.append(check.exchange, 0.0)[check.bonds.find(spins.bonds)]  # a bond that is missing has no J
    change = float(np.abs(again - spins.exchange).max())
    if change > _SETTLED * np.abs(spins.exchange).max():
        warn(
            f"The mesh is too coarse for this temperature: {finer} moves J by up to {1e3 * change:.2g} meV. Use a "
            "finer mesh, or a higher temperature."
        )
    return GuestCouplings(spins, check, change)
