"""Exchange from spin-up and spin-down Wannier Hamiltonians, by the magnetic force theorem.

J_ij(R) = −s_i s_j k_B T Σ_{n≥0} Re Tr[Δ_i G↑_ij(R, iω_n) Δ_j G↓_ji(−R, iω_n)], averaged with ↑ and ↓ exchanged.
Δ_i is H↑ − H↓ on atom i, and s_i the sign of its moment.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft

from yuragi._types import Array
from yuragi.errors import InputError, collect_warnings, warn
from yuragi.magnetism.cautions import compare_orders
from yuragi.magnetism.configurations import SMALLEST_MOMENT
from yuragi.magnetism.polarised import matched, sites_with_functions, warn_of_splitting_elsewhere
from yuragi.models.arguments import check_temperature, require_above_zero
from yuragi.models.bonds import Bonds, bonds_within, shell_numbers
from yuragi.models.mesh import Mesh, MeshLike, as_mesh
from yuragi.models.mesh_check import MeshCheck
from yuragi.models.spins import Spin, SpinModel
from yuragi.models.tight_binding import TightBinding
from yuragi.numerics.fermi import chemical_potential, fermi, fermi_poles
from yuragi.numerics.limits import Cost
from yuragi.numerics.machine import each_in_parallel
from yuragi.progress import announce

_SETTLED = 0.02  # of the largest J; a larger change on a finer mesh, or with shared hoppings, is warned of
_SYMMETRIC = 0.2  # of the largest J; bonds of one shell that differ by more are warned of
_LONGEST_BY_DEFAULT = 30.0  # Å
_NO_MOMENT = 1e-6  # μB; a smaller one has no sign s_i


@dataclass(frozen=True, eq=False)
class ForceTheorem:
    """The spin `model` of two Hamiltonians, and how it changes on a finer mesh."""

    model: SpinModel
    bonds: Bonds  # between sites
    exchange: Array  # of each of those, eV
    mu: float  # eV
    electrons: float  # per cell, of both spins
    moments: Array  # n↑ − n↓ of every site
    finer: "ForceTheorem | None" = None  # the same bonds on a finer mesh
    mean_field: tuple[float, float] | None = None  # Tc on the two meshes, eV
    mesh_change: float | None = None  # the most by which a J differs in `finer`, eV

    @property
    def sites(self) -> list[int]:
        """Those that are coupled."""
        return np.unique(self.bonds.ends).tolist()

    @property
    def reach(self) -> float:
        """Just beyond the longest bond, in Å."""
        return self.bonds.lengths(self.model.structure).max() + 1e-6


def default_reach(model: TightBinding, mesh: Mesh) -> float:
    """In Å: as far as the mesh resolves, within reason."""
    return min(mesh.resolved_reach(model.structure.cell, model.cells), _LONGEST_BY_DEFAULT)


def force_theorem_cost(up: TightBinding, mesh: Mesh, temperature: float) -> Cost:
    """Of `force_theorem`, most of it on the finer mesh; as if every function were on a magnetic site."""
    finer = mesh.finer(up.cells)
    size = up.size
    width = 2 * np.abs(up.hoppings).sum(axis=(0, 2)).max() / 3  # of the bands, roughly
    poles = 1.6 * np.sqrt(width / temperature) + 10
    per_point = 2e-7 * size**2 + 3e-9 * size**3 + poles * (1e-7 + 6e-8 * size**2 + 6e-10 * size**3)
    memory = finer.size * (250.0 * size**2 + 100) + 32 * poles**2
    what = f"mesh: the force theorem on {mesh}, with its check on {finer},"
    return Cost(what, "Use a coarser mesh, or a higher temperature.", memory, (mesh.size + finer.size) * per_point)


def force_theorem(
    up: TightBinding,
    down: TightBinding,
    mesh: MeshLike,
    temperature: float,
    *,
    mu: float | None = None,
    sites: Sequence[int] | None = None,
    reach: float | None = None,
    magnetic: Collection[str] | None = None,
    with_shared_images: tuple[TightBinding, TightBinding] | None = None,
) -> ForceTheorem:
    """The exchange of each bond, in eV. It is computed again on a finer mesh, and warned of if that changes it.

    up, down: the Hamiltonians of the two spins, with the same functions in the same order.
    temperature: of the electrons, in eV.
    mu: in eV; by default it is found from the electrons of the spin-up model, which count both spins.
    sites: those to couple; by default, those with a sizeable moment.
    reach: the longest bond, in Å; by default, as far as the mesh resolves.
    magnetic: the elements or labels to couple, in place of `sites`.
    with_shared_images: if `up` and `down` were read with `zone_centred`, the two as they are read without it. It is
        warned of if they give other J.
    """
    mesh = as_mesh(mesh)
    check_temperature(temperature)
    if reach is not None:
        require_above_zero("reach", reach, "Å")
    if magnetic:
        if sites is not None:
            raise InputError("give `sites` or `magnetic`, not both.")
        sites = sites_with_functions(up, magnetic)
    force_theorem_cost(up, mesh, temperature).require()
    down = matched(up, down)
    announce("Force theorem", 0, f"mesh {mesh}")
    result = _on_mesh(up, down, mesh, temperature=temperature, mu=mu, sites=sites, reach=reach)
    same_bonds = partial(_on_mesh, temperature=temperature, mu=mu, sites=result.sites, reach=result.reach)

    check = MeshCheck.of(mesh, up.cells)
    announce("Force theorem", 0.25, f"checking on {check.finer}")
    finer = check.on_finer(partial(same_bonds, up, down))
    change = check.compare("J", result.exchange, finer.exchange, _SETTLED, in_meV=True)
    cure = "Use a finer mesh, or in a metal a higher temperature."
    check.warn(temperature, cure)
    # In a metal, many small changes far away may add up to more than any one of them.
    temperatures = compare_orders(result.model, finer.model, f"On the finer mesh {check.finer}", cure)

    warn_of_splitting_elsewhere(up, down, result.sites)
    if with_shared_images:
        shared_up, shared_down = with_shared_images
        with collect_warnings():
            shared = same_bonds(shared_up.with_electrons(up.electrons), matched(shared_up, shared_down), mesh)
        _warn_of_images(result, shared)
    _warn_of_unlike_bonds(result.model)
    return replace(result, finer=finer, mean_field=temperatures, mesh_change=change)


def _warn_of_images(listed: ForceTheorem, shared: ForceTheorem) -> None:
    """Holds the J of hoppings as a file lists them against those of the same hoppings, shared among their images."""

    def ranked(theorem: ForceTheorem) -> Array:
        """By their sites and their vectors, since the two models may count a site in different cells."""
        vectors = theorem.bonds.vectors(theorem.model.structure).round(2) + 0.0
        return theorem.exchange[np.lexsort((*vectors.T, *theorem.bonds.ends.T))]

    has_same_bonds = len(shared.exchange) == len(listed.exchange)
    change = np.abs(ranked(shared) - ranked(listed)).max() if has_same_bonds else np.inf
    if change > _SETTLED * np.abs(shared.exchange).max():
        warn(
            f"There is no _wsvec.dat, so the hoppings were taken as listed. Shared among their images, they move J by "
            f"up to {1e3 * change:.3g} meV. Set model.share_images = true, which is the better interpolation."
        )


def _warn_of_unlike_bonds(model: SpinModel) -> None:
    """A J is quoted for each shell, which hides how far its bonds differ."""
    pairs = np.array([spin.species for spin in model.spins])[model.bonds.ends]
    lengths = model.site_bonds.lengths(model.structure)
    spread = 0.0
    for pair in np.unique(pairs, axis=0):
        of_pair = (pairs == pair).all(axis=1)
        shells = shell_numbers(lengths[of_pair])
        exchange = model.exchange[of_pair]
        spread = max(spread, *(np.ptp(exchange[shells == shell]) for shell in np.unique(shells)))
    if spread > _SYMMETRIC * np.abs(model.exchange).max():
        warn(
            f"Bonds of one length differ by up to {1e3 * spread:.3g} meV, and J_meV holds their mean. The Hamiltonians "
            "have less symmetry than the lattice; data.h5 has every bond."
        )


class _Bands(NamedTuple):
    """Of both spins, on a mesh."""

    mesh: Mesh
    energies: Array  # (spin, k, band), eV
    states: Array  # (spin, k, orbital, band)
    mu: float  # eV
    temperature: float  # eV

    @classmethod
    def of(cls, up: TightBinding, down: TightBinding, mesh: Mesh, temperature: float, mu: float | None) -> "_Bands":
        energies, states = np.linalg.eigh([mesh.evaluate(model.cells, model.hoppings) for model in (up, down)])
        if mu is None:
            if up.electrons is None:
                raise InputError("give the Fermi energy, or the number of electrons.")
            weights = np.full(mesh.size, 0.5 / mesh.size)  # each band holds one spin, and not two
            mu = chemical_potential(np.hstack(list(energies)), weights, up.electrons, temperature)
        return cls(mesh, energies, states, mu, temperature)

    def occupations(self) -> Array:
        """(spin, orbital)."""
        filled = fermi(self.energies - self.mu, self.temperature)
        return np.einsum("skan,skn->sa", np.abs(self.states) ** 2, filled) / self.mesh.size


def _on_mesh(
    up: TightBinding,
    down: TightBinding,
    mesh: Mesh,
    *,
    temperature: float,
    mu: float | None,
    sites: Sequence[int] | None,
    reach: float | None,
) -> ForceTheorem:
    """With no check. `down` has the phases of `up`."""
    structure = up.structure
    bands = _Bands.of(up, down, mesh, temperature, mu)
    occupations = bands.occupations()
    electrons = float(occupations.sum())
    moments = np.bincount(up.sites, occupations[0] - occupations[1], len(structure.labels))
    sites = np.flatnonzero(np.abs(moments) > SMALLEST_MOMENT).tolist() if sites is None else list(sites)
    if not sites or np.abs(moments[sites]).min() < _NO_MOMENT:
        raise InputError(
            f"there is no moment to couple: the largest is {np.abs(moments).max():.2g} μB with {electrons:.4g} "
            "electrons. Check the Fermi energy, the files of the two spins, and `magnetic`."
        )
    bonds = _resolved_bonds(up, mesh, sites, reach)
    spin_of_site = np.zeros(len(moments), int)
    spin_of_site[sites] = range(len(sites))
    between_spins = Bonds(spin_of_site[bonds.ends], bonds.cells)

    signs = np.sign(moments[bonds.ends]).prod(axis=1)
    orbitals_of_spins = [np.flatnonzero(up.sites == site) for site in sites]
    exchange = -temperature * signs * _traces(bands, up.on_site - down.on_site, orbitals_of_spins, between_spins)
    spins = [Spin(site, structure.species[site], moment=float(abs(moments[site]))) for site in sites]
    model = SpinModel.of(structure, spins, between_spins, exchange, noise=1e-6)
    return ForceTheorem(model, bonds, exchange, bands.mu, electrons, moments)


def _resolved_bonds(model: TightBinding, mesh: Mesh, sites: list[int], reach: float | None) -> Bonds:
    """Between these sites, along the axes on which electrons hop. A bond that the mesh cannot resolve is refused."""
    structure = model.structure
    bonds = bonds_within(structure, sites, sites, default_reach(model, mesh) if reach is None else reach)
    has_hoppings = model.cells.any(axis=0)
    bonds = bonds.take(~bonds.cells[:, ~has_hoppings].any(axis=1))
    limit = mesh.resolved_reach(structure.cell, model.cells)
    if not len(bonds.ends) or bonds.lengths(structure).max() > limit:
        raise InputError(
            f"the mesh {mesh} resolves bonds up to {limit:.3g} Å only. Use a finer mesh, or a shorter reach."
        )
    return bonds


def _traces(bands: _Bands, difference: Array, orbitals_of_spins: list[Array], bonds: Bonds) -> Array:
    """Σ_{n≥0} Re Tr[Δ_i G↑_ij(R, iω_n) Δ_j G↓_ji(−R, iω_n)], averaged with ↑ and ↓ exchanged, (bond,).

    difference: H↑ − H↓ at R = 0, (orbital, orbital).
    bonds: whose ends count the spins.
    """
    mesh = bands.mesh
    spins = len(orbitals_of_spins)
    orbitals = np.concatenate(orbitals_of_spins)
    members = np.repeat(np.eye(spins), [len(group) for group in orbitals_of_spins], axis=1)  # (spin, orbital)
    splitting = difference[np.ix_(orbitals, orbitals)] * (members.T @ members)  # Δ, which stays within a site
    rows = bands.states[:, :, orbitals]
    left = splitting @ rows
    right = rows.conj().swapaxes(2, 3)
    cells, cell_of_bond = np.unique(bonds.cells, axis=0, return_inverse=True)
    forward = mesh.index(cells @ mesh.axes.T)
    backward = mesh.index(-cells @ mesh.axes.T)
    # A few poles, with their weights, stand for all the Matsubara frequencies.
    poles, weights = fermi_poles(np.abs(bands.energies - bands.mu).max() / bands.temperature)
    traces = np.empty((len(poles), len(cells), spins, spins))

    def fill(pole: int) -> None:
        z = bands.mu + 1j * poles[pole] * bands.temperature
        green = left / (z - bands.energies)[:, :, None] @ right  # Δ G(k), (↑ or ↓, k, orbital, orbital)
        green = fft.fftn(green.reshape(2, *mesh.shape, -1), axes=(1, 2, 3), norm="forward").reshape(green.shape)
        products = (green[:, forward] * green[::-1, backward].swapaxes(2, 3)).real.mean(axis=0)
        traces[pole] = members @ products @ members.T

    each_in_parallel([partial(fill, pole) for pole in range(len(poles))])
    return weights @ traces[:, cell_of_bond, *bonds.ends.T]
