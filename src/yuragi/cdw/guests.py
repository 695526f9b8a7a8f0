"""RKKY couplings between guest spins. For H = −J_K Σ S_i·s(R_i), each bond has −J(R) S_i·S_j with J = J_K² χ₀(R)/2."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located
from yuragi.models.arguments import as_names, require_above_zero
from yuragi.models.bonds import bonds_within
from yuragi.models.electron_lattice import ElectronLattice
from yuragi.models.mesh import Mesh, MeshLike, as_mesh
from yuragi.models.mesh_check import MeshCheck
from yuragi.models.spins import Spin, SpinModel
from yuragi.models.structure import Structure, reduced_basis
from yuragi.models.supercell import Supercell, SupercellLike, as_supercell
from yuragi.models.superlattices import Superlattice, superlattice
from yuragi.models.tight_binding import TightBinding
from yuragi.numerics.limits import Cost
from yuragi.response.everywhere import poles
from yuragi.response.susceptibility import Response

VALENCES = {"Ti": 3, "V": 3, "Cr": 3, "Mn": 2, "Fe": 2, "Co": 2, "Ni": 2}  # the electrons that a guest gives its host

_SETTLED = 0.02  # of the largest J; a larger change on a finer mesh is warned of
_DEFAULT_REACH = 12  # distances between nearest guests
_LONGER = 1.5  # how much further the check reaches, as its mesh is that much finer
_LEAST_CHECKED = 6  # distances between nearest guests, which the check reaches however short the bonds asked for


class GuestCouplings(NamedTuple):
    spins: SpinModel
    longer: SpinModel  # with longer bonds, on the finer mesh
    finer_mesh: Mesh
    mesh_change: float  # eV, the most by which a J of `spins` differs in `longer`


def local_susceptibility(response: Response, orbitals: Sequence[int], temperature: float, cells: Array) -> Array:
    """χ₀(R) of the summed density of some orbitals, in 1/eV per spin: −Σ w G_ab(R) G_ba(−R) + c.c. over the poles.

    cells: the lattice vectors R, (n, 3).
    """
    mesh = response.mesh
    rows = response.states[:, list(orbitals)]  # (k, orbital, band)
    forward = mesh.index(cells @ mesh.axes.T)
    backward = mesh.index(-cells @ mesh.axes.T)
    total = np.zeros(len(cells))
    for z, weight in poles(response, temperature):
        green = rows / (z - response.energies)[:, None] @ rows.conj().swapaxes(1, 2)  # G(k), and then G(R)
        green = np.fft.fftn(green.reshape(*mesh.shape, -1), axes=(0, 1, 2), norm="forward").reshape(green.shape)
        total -= 2 * weight * np.einsum("rab,rba->r", green[forward], green[backward]).real
    return total


def layer_normal(model: TightBinding) -> Array:
    """A Cartesian vector across the host's layers: those that electrons hop in, or else its densest lattice planes."""
    cell = model.structure.cell
    has_hoppings = model.cells.any(axis=0)  # along each axis
    if has_hoppings.sum() == 2:
        return np.cross(*cell[has_hoppings])
    shortened = cell.copy()
    if has_hoppings.sum() == 1:  # a chain lies in its layer, however long its period
        shortened[has_hoppings] *= 1e-3
    steps = reduced_basis(shortened)
    steps = steps[np.argsort(np.linalg.norm(steps @ shortened, axis=1))]
    densest = np.cross(*steps[:2] @ cell)
    as_given = np.cross(*cell[:2])
    is_as_dense = has_hoppings.all() and np.linalg.norm(as_given) < 1.001 * np.linalg.norm(densest)
    return as_given if is_as_dense else densest


def rkky(
    model: TightBinding,
    mesh: MeshLike,
    temperature: float,
    guests: SupercellLike,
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

    `workflows.rkky_order` also adds the guests' electrons, and finds and checks their order.
    """
    crystal = Intercalate(model, as_supercell(guests), Spin(0, name, length=S), tuple(orbitals), kondo)
    return crystal.couplings(as_mesh(mesh), temperature, reach).spins


@dataclass(frozen=True, eq=False)
class Intercalate:
    """A metal with one guest spin in each of its supercells."""

    host: TightBinding  # with the electrons that the guests add
    supercell: Supercell
    guest: Spin
    orbitals: tuple[int, ...]  # those of its own cell that a guest couples to
    kondo: float  # J_K, eV

    def __post_init__(self) -> None:
        require_above_zero("S", self.guest.length)

    @classmethod
    def of(
        cls,
        host: TightBinding,
        supercell: Superlattice,
        *,
        kondo: float,
        guest: str,
        valence: float | None,
        S: float,
        orbitals: Sequence[str] | None,
    ) -> "Intercalate":
        """From the host before the guests add their electrons. The arguments are those of `workflows.rkky_order`."""
        if host.electrons is None:
            raise InputError("the host has no filling. Give its electrons, per cell.")
        if valence is None and guest not in VALENCES:
            raise InputError(
                f"valence: give the electrons that each guest adds. It is known for {', '.join(VALENCES)}."
            )
        added = VALENCES[guest] if valence is None else valence
        with located("supercell"):
            guests = superlattice(supercell, host.structure)
        with located("valence"):
            host = host.with_electrons(host.electrons + added / guests.size)
        if orbitals is None and host.size > 1:
            raise InputError(f"orbitals: name those that the guest couples to, among {', '.join(host.labels[:12])}.")
        with located("orbitals"):
            coupled = sorted({host.index(name) for name in as_names(orbitals or host.labels)})
        return cls(host, guests, Spin(0, guest, length=S), tuple(coupled), kondo)

    @cached_property
    def lattice(self) -> Structure:
        """Of the guests alone."""
        cell = self.supercell.matrix @ self.host.structure.cell
        return Structure(cell, np.zeros(3), (self.guest.species,), (None,))

    def cost(self, mesh: Mesh, temperature: float) -> Cost:
        """Of `couplings`, most of it on the finer mesh."""
        finer = mesh.finer(self.host.cells)
        size = self.host.size
        coupled = len(self.orbitals)
        width = 2 * np.abs(self.host.hoppings).sum(axis=(0, 2)).max() / 3  # of the bands, roughly
        pole_count = 1.6 * np.sqrt(width / temperature) + 10
        per_point = 1e-6 + 2e-7 * size**2 + 2e-9 * size**3 + pole_count * coupled * (4e-8 * coupled + 2e-8 * size)
        memory = finer.size * (100.0 * size**2 + 60 * coupled**2 + 100) + 32 * pole_count**2
        what = f"mesh: the susceptibility on {mesh}, with its check on {finer},"
        return Cost(what, "Use a coarser mesh, or a higher temperature.", memory, (mesh.size + finer.size) * per_point)

    def couplings(self, mesh: Mesh, temperature: float, reach: float | None) -> GuestCouplings:
        """As `rkky`, with what the finer mesh gives."""
        require_above_zero("temperature", temperature, "eV")
        if reach is not None:
            require_above_zero("reach", reach, "Å")
        self.cost(mesh, temperature).require()
        cell = self.lattice.cell
        nearest = np.linalg.norm(reduced_basis(cell) @ cell, axis=1).min()
        reach = reach or min(self._resolved_reach(mesh), _DEFAULT_REACH * nearest)
        spins = self._on_mesh(mesh, temperature, reach)

        check = MeshCheck.of(mesh, self.host.cells)
        further = min(self._resolved_reach(check.finer), max(_LONGER * reach, _LEAST_CHECKED * nearest))
        longer = check.on_finer(lambda finer: self._on_mesh(finer, temperature, max(further, reach)))
        again = np.append(longer.exchange, 0.0)[longer.bonds.find(spins.bonds)]  # a bond that is missing has no J
        change = check.compare("J", spins.exchange, again, _SETTLED, in_meV=True)
        check.warn(temperature, "Use a finer mesh, or a higher temperature.")
        return GuestCouplings(spins, longer, check.finer, change)

    def _resolved_reach(self, mesh: Mesh) -> float:
        return mesh.resolved_reach(self.host.structure.cell, self.host.cells)

    def _on_mesh(self, mesh: Mesh, temperature: float, reach: float) -> SpinModel:
        """J(R) = (J_K S)² χ₀(R)/2, along the axes on which electrons hop."""
        bonds = bonds_within(self.lattice, [0], [0], reach)
        has_hoppings = self.host.cells.any(axis=0)
        bonds = bonds.take(~(bonds.cells @ self.supercell.matrix)[:, ~has_hoppings].any(axis=1))
        limit = self._resolved_reach(mesh)
        if not len(bonds.ends) or bonds.lengths(self.lattice).max() > limit:
            raise InputError(
                f"the mesh {mesh} resolves bonds up to {limit:.3g} Å only. Use a finer mesh, or a shorter reach."
            )
        response = Response(ElectronLattice(self.host), mesh)
        chi = local_susceptibility(response, self.orbitals, temperature, bonds.cells @ self.supercell.matrix)
        strength = (self.kondo * (self.guest.length or 1.0)) ** 2 / 2
        return SpinModel.of(self.lattice, [self.guest], bonds, strength * chi, noise=1e-6)
