"""Exchange from spin-up and spin-down Wannier Hamiltonians, by the magnetic force theorem.

J_ij(R) = −s_i s_j k_B T Σ_{n≥0} Re Tr[Δ_i G↑_ij(R, iω_n) Δ_j G↓_ji(−R, iω_n)], averaged with ↑ and ↓ exchanged.
Δ_i is H↑ − H↓ on atom i, and s_i the sign of its moment.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import fft
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from yuragi._types import Array
from yuragi.errors import InputError, collect_warnings, warn
from yuragi.magnetism.cautions import compare_orders
from yuragi.models.bonds import Bonds, bonds_within
from yuragi.models.mesh import Mesh
from yuragi.models.spins import Spin, SpinModel
from yuragi.models.structure import POSITION_TOLERANCE
from yuragi.models.tight_binding import TightBinding, gather_cells
from yuragi.numerics.fermi import chemical_potential, fermi, fermi_poles
from yuragi.numerics.limits import Cost
from yuragi.numerics.machine import each_in_parallel
from yuragi.progress import announce

SMALLEST_MOMENT = 0.3  # μ_B; smaller ones count as induced
_SETTLED = 0.02  # of the largest J


@dataclass(frozen=True, eq=False)
class ForceTheorem:
    model: SpinModel
    bonds: Bonds  # between sites
    exchange: Array  # of each of those, eV
    mu: float
    electrons: float
    moments: Array  # n↑ − n↓ of every site
    finer: "ForceTheorem | None" = None  # the same bonds on a finer mesh
    mean_field: tuple[float, float] | None = None  # Tc on the two meshes, eV


def _on_common_cells(up: TightBinding, down: TightBinding) -> Array:
    """The hoppings of both, (2, n_R, n, n)."""
    cells, places = gather_cells(np.vstack([up.cells, down.cells]))
    both = np.zeros((2, len(cells), up.size, up.size), complex)
    both[0, places[: len(up.cells)]] = up.hoppings
    both[1, places[len(up.cells) :]] = down.hoppings
    return both


def matched(up: TightBinding, down: TightBinding) -> TightBinding:
    """The spin-down model in the phases of the spin-up one. Two Wannier runs each choose their own."""
    if (up.sites < 0).any():
        raise InputError(
            "the functions have no sites. Put the .win and _centres.xyz files beside them, or give `orbitals`."
        )
    if (
        up.size != down.size
        or (up.sites != down.sites).any()
        or np.abs(up.structure.cell - down.structure.cell).max() > POSITION_TOLERANCE
    ):
        raise InputError(
            "the two spins must have the same cell, and the same functions on the same sites in the same order."
        )
    both = _on_common_cells(up, down)
    overlap = (both[0] * both[1].conj()).sum(axis=0) * (1 - np.eye(up.size))
    tree, phases = minimum_spanning_tree(-np.abs(overlap) * (np.abs(overlap) > 1e-8)), np.ones(up.size, complex)
    for root in np.unique(connected_components(tree, directed=False)[1], return_index=True)[1]:
        order, parents = breadth_first_order(tree, root, directed=False)
        for b in order[1:]:
            phases[b] = phases[parents[b]] * overlap[parents[b], b] / abs(overlap[parents[b], b])
    return TightBinding(up.structure, up.orbitals, down.cells, phases.conj()[:, None] * down.hoppings * phases)


def force_theorem_cost(up: TightBinding, mesh: Mesh, temperature: float) -> Cost:
    """Of `force_theorem`, most of it on the finer mesh; as if every function were on a magnetic site."""
    finer, size = mesh.finer(up.cells), up.size
    width = 2 * np.abs(up.hoppings).sum(axis=(0, 2)).max() / 3  # of the bands, roughly
    poles = 1.6 * np.sqrt(width / temperature) + 10
    per_point = 2e-7 * size**2 + 3e-9 * size**3 + poles * (1e-7 + 6e-8 * size**2 + 6e-10 * size**3)
    memory = finer.size * (250.0 * size**2 + 100) + 32 * poles**2
    what = f"mesh: the force theorem on {mesh}, with its check on {finer},"
    return Cost(what, "Use a coarser mesh, or a higher temperature.", memory, (mesh.size + finer.size) * per_point)


def force_theorem(
    up: TightBinding,
    down: TightBinding,
    mesh: Mesh,
    temperature: float,
    *,
    mu: float | None = None,
    sites: Sequence[int] | None = None,
    reach: float | None = None,
) -> ForceTheorem:
    """The exchange of each bond, in eV. It is computed again on a finer mesh, and warned of if that changes it.

    temperature: of the electrons, in eV.
    mu: in eV; by default it is found from the electrons of the spin-up model, which count both spins.
    sites: those to couple; by default, those with a sizeable moment.
    reach: the longest bond, in Å; by default, as far as the mesh resolves.
    """
    force_theorem_cost(up, mesh, temperature).require()
    down = matched(up, down)
    announce("Force theorem", 0, f"mesh {mesh}")
    result = _on_mesh(up, down, mesh, temperature, mu, sites, reach)
    coupled = np.unique(result.bonds.ends).tolist()

    finer = mesh.finer(up.cells)
    announce("Force theorem", 0.25, f"checking on {finer}")
    longest = result.bonds.lengths(up.structure).max() + 1e-6
    with collect_warnings():
        check = _on_mesh(up, down, finer, temperature, mu, coupled, longest)
    change = np.abs(check.exchange - result.exchange).max()
    cure = "Use a finer mesh, or in a metal a higher temperature."
    if change > _SETTLED * np.abs(result.exchange).max():
        warn(f"J is not converged in the mesh: on {finer} it moves by up to {1e3 * change:.3g} meV. {cure}")
    # In a metal, many small changes far away may add up to more than any one of them.
    temperatures = compare_orders(result.model, check.model, f"On the finer mesh {finer}", cure)
    _warn_of_splitting_elsewhere(up, down, coupled)
    return replace(result, finer=check, mean_field=temperatures)


def warn_of_images(
    result: ForceTheorem, up: TightBinding, down: TightBinding, mesh: Mesh, temperature: float, mu: float | None
) -> None:
    """Holds the J of hoppings as a file lists them against those of `up` and `down`, shared among their images."""
    sites, lengths = np.unique(result.bonds.ends).tolist(), result.bonds.lengths(result.model.structure)
    with collect_warnings():
        shared = _on_mesh(up, matched(up, down), mesh, temperature, mu, sites, lengths.max() + 1e-6)

    def ranked(theorem: ForceTheorem) -> Array:
        """By their sites and their vectors, since the two models may count a site in different cells."""
        vectors = theorem.bonds.vectors(theorem.model.structure).round(2) + 0.0
        return theorem.exchange[np.lexsort((*vectors.T, *theorem.bonds.ends.T))]

    change = np.abs(ranked(shared) - ranked(result)).max() if len(shared.exchange) == len(lengths) else np.inf
    if change > _SETTLED * np.abs(shared.exchange).max():
        warn(
            f"There is no _wsvec.dat, so the hoppings were taken as listed. Shared among their images, they move J by "
            f"up to {1e3 * change:.3g} meV. Set model.share_images = true, which is the better interpolation."
        )


def _warn_of_splitting_elsewhere(up: TightBinding, down: TightBinding, sites: list[int]) -> None:
    """The theorem turns H↑ − H↓ on each site, and holds the rest fixed."""
    rows = np.isin(up.sites, sites)
    is_on_site = (up.sites[:, None] == up.sites)[rows]
    on_site = np.linalg.norm((up.on_site - down.on_site)[rows] * is_on_site)
    everywhere = np.linalg.norm(np.subtract(*_on_common_cells(up, down))[:, rows])
    elsewhere = np.sqrt(abs(everywhere**2 - on_site**2))
    if elsewhere > 0.5 * on_site:
        warn(
            f"H↑ − H↓ between sites is {elsewhere / on_site:.0%} of that on the sites, and J leaves it out. Check "
            "that both spins have the same functions in the same order, centred on the atoms."
        )


def _on_mesh(
    up: TightBinding,
    down: TightBinding,
    mesh: Mesh,
    temperature: float,
    mu: float | None,
    sites: Sequence[int] | None,
    reach: float | None,
) -> ForceTheorem:
    """`down` has the phases of `up`."""
    structure = up.structure
    energies, states = np.linalg.eigh([mesh.evaluate(own.cells, own.hoppings) for own in (up, down)])
    if mu is None:
        if up.electrons is None:
            raise InputError("give the Fermi energy, or the number of electrons.")
        mu = chemical_potential(
            np.hstack(list(energies)), np.full(mesh.size, 0.5 / mesh.size), up.electrons, temperature
        )
    filling = np.einsum("skan,skn->sa", np.abs(states) ** 2, fermi(energies - mu, temperature)) / mesh.size
    moments = np.bincount(up.sites, filling[0] - filling[1], len(structure.labels))
    sites = np.flatnonzero(np.abs(moments) > SMALLEST_MOMENT).tolist() if sites is None else list(sites)
    if not sites or np.abs(moments[sites]).min() < 1e-6:
        raise InputError(
            f"there is no moment to couple: the largest is {np.abs(moments).max():.2g} μB with {filling.sum():.4g} "
            "electrons. Check the Fermi energy, the files of the two spins, and `magnetic`."
        )
    limit = mesh.resolved_reach(structure.cell, up.cells)
    bonds = bonds_within(structure, sites, sites, min(limit, 30.0) if reach is None else reach)
    bonds = bonds.take(~bonds.cells[:, ~up.cells.any(axis=0)].any(axis=1))
    if not len(bonds.ends) or bonds.lengths(structure).max() > limit:
        raise InputError(
            f"the mesh {mesh} resolves bonds up to {limit:.3g} Å only. Use a finer mesh, or a shorter reach."
        )

    orbitals = np.concatenate([np.flatnonzero(up.sites == site) for site in sites])
    members = (up.sites[orbitals] == np.array(sites)[:, None]).astype(float)
    splitting = (up.on_site - down.on_site)[np.ix_(orbitals, orbitals)] * (members.T @ members)
    rows = states[:, :, orbitals]
    left, right = splitting @ rows, rows.conj().swapaxes(2, 3)
    cells, places = np.unique(bonds.cells, axis=0, return_inverse=True)
    forward, backward = (mesh.index(sign * cells @ mesh.axes.T) for sign in (1, -1))
    poles, weights = fermi_poles(np.abs(energies - mu).max() / temperature)
    traces = np.empty((len(poles), len(cells), len(sites), len(sites)))

    def add(p: int) -> None:
        green = left / (mu + 1j * poles[p] * temperature - energies)[:, :, None] @ right  # Δ G(k)
        green = fft.fftn(green.reshape(2, *mesh.shape, -1), axes=(1, 2, 3), norm="forward").reshape(green.shape)
        products = (green[:, forward] * green[::-1, backward].swapaxes(2, 3)).real.mean(axis=0)
        traces[p] = members @ products @ members.T

    each_in_parallel([partial(add, p) for p in range(len(poles))])
    numbers = np.zeros(len(moments), int)
    numbers[sites] = range(len(sites))
    ends = numbers[bonds.ends]
    exchange = -temperature * np.sign(moments[bonds.ends]).prod(axis=1) * (weights @ traces[:, places, *ends.T])
    spins = [Spin(site, structure.species[site], moment=float(abs(moments[site]))) for site in sites]
    model = SpinModel.of(structure, spins, Bonds(ends, bonds.cells), exchange, noise=1e-6)
    return ForceTheorem(model, bonds, exchange, mu, float(filling.sum()), moments)
