"""Classical spins on a lattice.

H = −Σ_<ij> (J_ij e_i·e_j + e_i·T_ij e_j) + Σ_i E_an(e_i) − Σ_i μ_i B·e_i,   each bond once, |e| = 1
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.models.arguments import require_kind
from yuragi.models.bonds import Bonds, shell_numbers
from yuragi.models.single_spin import SingleIon, Spin, unit_vector
from yuragi.models.spin_cells import primitive_cell
from yuragi.models.spin_properties import USUAL_G, AnisotropyTerm, PerName, SpinKind, SpinProperties, Substitutions
from yuragi.models.structure import Structure
from yuragi.models.supercell import Supercell
from yuragi.models.tight_binding import fourier_sum, gather_cells
from yuragi.units import BOHR_MAGNETON

__all__ = ["HAMILTONIAN", "LEVI_CIVITA", "CouplingShell", "SingleIon", "Spin", "SpinModel", "unit_vector"]

HAMILTONIAN = "H = −Σ J e_i·e_j, each bond once, unit spins, J > 0 ferromagnetic"
LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3))  # D·(e_i × e_j) = e_i·(LEVI_CIVITA @ D) e_j


class CouplingShell(NamedTuple):
    """The bonds of one length between two species."""

    pair: tuple[str, str]
    distance: float  # Å
    neighbours: float  # of a spin of the first species that has any
    J: float  # the mean, eV
    spread: float  # from the least J to the greatest, eV
    D: float  # the mean length of the Dzyaloshinskii-Moriya vector, eV


def _refuse_disagreement(values: Array, places: Array, worst: int, where: Callable[[int], str]) -> None:
    """Refuses the entries of one bond, which differ.

    values: J and T of each entry, and then of each entry reversed, (2 entries, 10).
    places: the bond that each of those stands for.
    """
    same = np.flatnonzero(places == worst)
    column = values[same, np.ptp(values[same], axis=0).argmax()]
    entries = same[[column.argmin(), column.argmax()]] % (len(values) // 2)
    first, second = (where(entry) for entry in sorted(entries.tolist()))
    if first == second:
        raise InputError(f"{first}: the symmetry of this bond forbids its tensor or its D. Correct it.")
    raise InputError(
        f"{second}: this bond is also given at {first}, in this or the other direction, with a value that differs by "
        f"{1e3 * np.ptp(column):.4g} meV. Make them agree; D changes sign with the direction."
    )


def _balanced_offsets(ends: Array, strength: Array, pull: Array) -> Array:
    """x, (spin, 3), with Σ_j w_ij (x_i − x_j) = pull_i for bonds of strength w. One spin of each coupled set stays."""
    from scipy.sparse import coo_array, csgraph, linalg

    size = len(pull)
    is_spring = (strength > 0) & (ends[:, 0] != ends[:, 1])
    offsets = np.zeros((size, 3))
    if not is_spring.any():
        return offsets
    springs = coo_array((strength[is_spring], tuple(ends[is_spring].T)), (size, size)).tocsr()
    pinned = np.unique(csgraph.connected_components(springs, directed=False)[1], return_index=True)[1]
    free = np.setdiff1d(np.arange(size), pinned)
    stiffness = csgraph.laplacian(springs).tocsr()[free][:, free].tocsc()
    offsets[free] = linalg.splu(stiffness, "MMD_AT_PLUS_A", options={"SymmetricMode": True}).solve(pull[free])
    return offsets


@dataclass(frozen=True, eq=False)
class SpinModel:
    """Every bond is held in both directions; `SpinModel.of` completes a list. The ends of a bond are spins."""

    structure: Structure
    spins: tuple[Spin, ...]
    bonds: Bonds
    exchange: Array  # (n_bonds,), J, eV
    tensors: Array  # (n_bonds, 3, 3), T, eV; its antisymmetric part is the Dzyaloshinskii-Moriya term
    field: tuple[float, ...] = (0.0, 0.0, 0.0)  # B, tesla
    kind: SpinKind = "heisenberg"  # Ising spins are ±z
    source: str = HAMILTONIAN  # the convention in which the couplings were given

    def __post_init__(self) -> None:
        if not (self.exchange.any() or self.tensors.any()):
            raise InputError("no two spins are coupled. Give at least one coupling that is not zero.")
        unknown = [spin.species for spin in self.spins if spin.moment is None]
        if any(self.field) and unknown:
            raise InputError(f"a field needs the moment of {unknown[0]}. Give it in Bohr magnetons, as `moment`.")
        if self.kind == "ising" and (self.is_anisotropic or any(self.field[:2])):
            raise InputError(
                "Ising spins point along ±z, so they take no tensor, anisotropy or transverse field. Remove those, "
                'or use kind = "heisenberg".'
            )

    @classmethod
    def of(
        cls,
        structure: Structure,
        spins: Sequence[Spin],
        bonds: Bonds,
        exchange: Array,
        tensors: Array | None = None,
        *,
        source: str = HAMILTONIAN,
        noise: float = 1e-9,
        where: Callable[[int], str] = "bond {}".format,
    ) -> "SpinModel":
        """A model from bonds in one direction or both. Spins that none reaches are left out.

        exchange: J of each bond, (n_bonds,), in eV.
        tensors: T of each, (n_bonds, 3, 3), in eV.
        noise: entries for one bond may differ by this share of the largest coupling, and are averaged.
        where: names an entry, by its number, in a refusal.
        """
        tensors = np.zeros((len(exchange), 3, 3)) if tensors is None else tensors
        sites = np.array([spin.site for spin in spins])[bonds.ends]
        is_loop = (sites[:, 0] == sites[:, 1]) & ~bonds.cells.any(axis=1)
        if is_loop.any():
            raise InputError(f"{where(int(is_loop.argmax()))}: this bond joins a site to itself. Remove it.")

        # Each entry counts in both directions; the reversed one has the transposed tensor.
        rows, places = np.unique(np.vstack([bonds.rows, bonds.reversed().rows]), axis=0, return_inverse=True)
        values = np.column_stack([np.tile(exchange, 2), np.vstack([tensors, tensors.swapaxes(1, 2)]).reshape(-1, 9)])
        means = np.zeros((len(rows), 10))  # J, then T
        np.add.at(means, places, values / np.bincount(places)[places, None])
        deviations = np.abs(values - means[places]).max(axis=1, initial=0)
        difference = 2 * deviations.max(initial=0)
        largest = np.abs(values).max(initial=0)
        if difference > noise * largest:
            _refuse_disagreement(values, places, places[deviations.argmax()], where)
        if difference > 2e-4 * largest:
            warn(f"The two directions of a bond differ by up to {1e3 * difference:.2g} meV, and were averaged.")

        is_coupled = means.any(axis=1)
        rows = rows[is_coupled]
        means = means[is_coupled]
        reached, ends = np.unique(rows[:, :2], return_inverse=True)
        return cls(
            structure,
            spins=tuple(spins[i] for i in reached),
            bonds=Bonds(ends.reshape(-1, 2), rows[:, 2:]),
            exchange=means[:, 0].copy(),
            tensors=means[:, 1:].reshape(-1, 3, 3).copy(),
            source=source,
        )

    @property
    def size(self) -> int:
        """The number of spins in the cell."""
        return len(self.spins)

    @cached_property
    def sites(self) -> Array:
        return np.array([spin.site for spin in self.spins])

    @cached_property
    def fractions(self) -> Array:
        return np.array([spin.fraction for spin in self.spins])

    @property
    def site_bonds(self) -> Bonds:
        """The bonds, with the structure's sites as their ends."""
        return Bonds(self.sites[self.bonds.ends], self.bonds.cells)

    @property
    def is_random(self) -> bool:
        return bool((self.fractions < 1).any())

    @property
    def has_single_ion(self) -> bool:
        return not all(spin.anisotropy.is_zero for spin in self.spins)

    @property
    def is_anisotropic(self) -> bool:
        return bool(self.tensors.any()) or self.has_single_ion

    @property
    def matrices(self) -> Array:
        """J + T of each bond, (n_bonds, 3, 3)."""
        return self.exchange[:, None, None] * np.eye(3) + self.tensors

    @property
    def zeeman(self) -> Array:
        """μ_i B in eV, (n_spins, 3)."""
        return BOHR_MAGNETON * np.outer([spin.moment or 0.0 for spin in self.spins], self.field)

    def shells(self) -> list[CouplingShell]:
        """The couplings, for each pair of species by distance."""
        species = np.array([spin.species for spin in self.spins])[self.bonds.ends]  # (bond, 2)
        lengths = self.site_bonds.lengths(self.structure)
        twists = np.linalg.norm(np.einsum("bij,ijk->bk", self.tensors, LEVI_CIVITA) / 2, axis=1)  # |D|
        shells = []
        for pair in sorted({tuple(sorted(pair)) for pair in species.tolist()}):
            of_pair = np.flatnonzero((species == pair).all(axis=1))
            numbers = shell_numbers(lengths[of_pair])
            for number in np.unique(numbers):
                bonds = of_pair[numbers == number]
                neighbours = len(bonds) / len(set(self.bonds.ends[bonds, 0]))
                J = self.exchange[bonds]
                mean = J[0] + (J - J[0]).mean()  # equal values give that value, to the last digit
                shells.append(
                    CouplingShell(pair, lengths[bonds].mean(), neighbours, mean, np.ptp(J), twists[bonds].mean())
                )
        return shells

    def fourier_terms(self, *, tensor: bool = False) -> tuple[Array, Array]:
        """Cells and terms of J_ab(q) = √(c_a c_b) Σ_R J_a0,bR exp(2πi q·R), c being the fractions.

        The terms are (n_R, n, n) of J alone, or (n_R, 3n, 3n) of J + T.
        """
        width = 3 if tensor else 1
        values = self.matrices if tensor else self.exchange[:, None, None]
        values = values * np.sqrt(self.fractions[self.bonds.ends].prod(axis=1))[:, None, None]
        rows, columns = width * self.bonds.ends.T[..., None, None] + np.indices((width, width))[:, None]
        cells, places = gather_cells(self.bonds.cells)
        terms = np.zeros((len(cells), width * self.size, width * self.size))
        np.add.at(terms, (places[:, None, None], rows, columns), values)
        return cells, terms

    def fourier(self, q: Array, *, tensor: bool = False) -> Array:
        """J(q) in eV at reduced wave vectors, (n_q, 3)."""
        return fourier_sum(q, *self.fourier_terms(tensor=tensor))

    def energy(self, directions: Array) -> float:
        """In eV per cell, for unit vectors (n_spins, 3) that repeat in every cell."""
        weighted = self.fractions[:, None] * directions
        first, second = weighted[self.bonds.ends.T]
        local = [spin.fraction * spin.anisotropy.energy(e) for spin, e in zip(self.spins, directions, strict=True)]
        pairs = np.einsum("bi,bij,bj", first, self.matrices, second) / 2
        return float(sum(local) - pairs - np.sum(self.zeeman * weighted))

    @cached_property
    def spread(self) -> Array:
        """⟨R Rᵀ⟩ of a walker who hops by the strength of the bonds, (3, 3). Its rank is the model's dimension."""
        ends = self.bonds.ends
        strength = np.linalg.norm(self.matrices, axis=(1, 2)) * self.fractions[ends].prod(axis=1)
        pull = np.zeros((self.size, 3))
        np.add.at(pull, ends[:, 0], strength[:, None] * self.bonds.cells)
        # Which cell a spin is counted in is arbitrary, so each is moved to where its bonds balance.
        offsets = _balanced_offsets(ends, strength, pull)
        steps = self.bonds.cells + offsets[ends[:, 1]] - offsets[ends[:, 0]]
        return steps.T * strength @ steps / strength.sum()

    @property
    def dimension(self) -> int:
        """3 if the bonds span the crystal, 2 for layers, 1 for chains and 0 for clusters."""
        return int((np.linalg.eigvalsh(self.spread) > 1e-10).sum())

    def with_properties(
        self,
        *,
        S: PerName = None,
        moment: PerName = None,
        g: float = USUAL_G,
        anisotropy: Sequence[AnisotropyTerm] = (),
        field: Sequence[float] | Array | None = None,
        kind: SpinKind | None = None,
        substitute: Substitutions | None = None,
    ) -> "SpinModel":
        """The same couplings, with what the keys of these names in [spins] add to them.

        S, moment: one number, or a table by species or label; moments are in μB. One that a spin lacks follows from the
            other by μ = gS. If it has both and one is changed, the other follows likewise.
        anisotropy: terms to add to those that the spins have.
        field: Cartesian, in tesla. It replaces the model's.
        kind: "heisenberg" or "ising"; by default it stays.
        substitute: the share of sites that atoms without a spin take at random, like {"Ni": {"Mg": 0.1}}.
        """
        return SpinProperties(S, moment, g, anisotropy, field, kind, substitute).applied_to(self)

    def isotropic(self) -> "SpinModel":
        """The same model without its tensors and single-ion terms."""
        spins = tuple(spin._replace(anisotropy=SingleIon()) for spin in self.spins)
        return replace(self, spins=spins, tensors=np.zeros_like(self.tensors))

    def with_quantum_factor(self) -> "SpinModel":
        """Couplings times √((S_i + 1)(S_j + 1) / S_i S_j), which turns classical estimates into quantum ones."""
        if self.kind == "ising":
            raise InputError("the factor (S + 1)/S is that of Heisenberg spins. Leave it out for Ising spins.")
        factors = np.sqrt((1 + 1 / self.completed().lengths("the quantum factor"))[self.bonds.ends].prod(axis=1))
        return replace(self, exchange=self.exchange * factors, tensors=self.tensors * factors[:, None, None])

    def completed(self) -> "SpinModel":
        """With the S or the moment that a spin lacks, if it has the other, by μ = 2S. A job's [spins] does the same."""
        is_complete = all((spin.length is None) == (spin.moment is None) for spin in self.spins)
        return self if is_complete else self.with_properties()

    def lengths(self, purpose: str) -> Array:
        """S of each spin, (n_spins,). `purpose` says in a refusal what needs them."""
        if unknown := [spin.species for spin in self.spins if spin.length is None]:
            raise InputError(f"{purpose} needs the spin of {unknown[0]}. Give it, like S = {{ {unknown[0]} = 1 }}.")
        return np.array([spin.length for spin in self.spins])

    def wrapped(self, margin: float = 1e-9) -> "SpinModel":
        """The same model with every site inside the cell. One within `margin` of a far face goes to the near one."""
        shifts = np.floor(self.structure.positions + margin).astype(int)
        structure = replace(self.structure, positions=(self.structure.positions - shifts).clip(0))
        start, end = shifts[self.site_bonds.ends.T]
        return replace(self, structure=structure, bonds=Bonds(self.bonds.ends, self.bonds.cells + end - start))

    def repeated(self, supercell: Supercell) -> "SpinModel":
        """The same model in a larger cell, or in another basis."""
        count = supercell.size
        sites = len(self.structure.labels)
        spins = tuple(spin._replace(site=spin.site + i * sites) for i in range(count) for spin in self.spins)
        inner, outer = supercell.locate((supercell.cells[:, None] + self.bonds.cells).reshape(-1, 3))
        homes = np.column_stack([np.arange(count).repeat(len(self.exchange)), inner])  # the small cell of each end
        return replace(
            self,
            structure=supercell.repeat(self.structure),
            spins=spins,
            bonds=Bonds(np.tile(self.bonds.ends, (count, 1)) + self.size * homes, outer),
            exchange=np.tile(self.exchange, count),
            tensors=np.tile(self.tensors, (count, 1, 1)),
        )

    def primitive(self) -> tuple["SpinModel", Supercell]:
        """The model in the smallest cell that its spins and couplings repeat in, and the given cell in that one."""
        return primitive_cell(self)


def require_spin_model(model: SpinModel) -> None:
    """A job takes a result for its spins, so a caller may well try one here."""
    require_kind("model", model, SpinModel, "a SpinModel, such as `result.products.spins` or `fit.spin_model()`")
