"""Classical spins on a lattice.

H = −Σ_<ij> (J_ij e_i·e_j + e_i·T_ij e_j) + Σ_i E_an(e_i) − Σ_i μ_i B·e_i,   each bond once, |e| = 1
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.models.bonds import Bonds
from yuragi.models.structure import POSITION_TOLERANCE, Structure
from yuragi.models.supercell import Supercell, match_sites
from yuragi.models.tight_binding import fourier_sum, gather_cells
from yuragi.units import BOHR_MAGNETON

HAMILTONIAN = "H = −Σ J e_i·e_j, each bond once, unit spins, J > 0 ferromagnetic"
LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3))  # D·(e_i × e_j) = e_i·(LEVI_CIVITA @ D) e_j


def unit_vector(direction: Sequence[float] | Array) -> Array:
    length = np.linalg.norm(direction)
    if not length:
        raise InputError("[0, 0, 0] is no direction. Give a Cartesian vector, like [0, 0, 1].")
    return np.asarray(direction, float) / length


class SingleIon(NamedTuple):
    """E_an = e·A e + K1 (x²y² + y²z² + z²x²) + K2 x²y²z² + K4 (e·n)⁴, in eV; x, y, z are Cartesian."""

    quadratic: tuple[float, ...] = (0.0,) * 9  # A, by rows
    cubic: tuple[float, float] = (0.0, 0.0)  # K1, K2
    quartic: tuple[float, ...] = (0.0, 0.0, 0.0, 1.0)  # K4, n

    def plus_uniaxial(self, K: float, axis: Sequence[float] | Array, K2: float = 0.0) -> "SingleIon":
        """Adds K sin²θ + K2 sin⁴θ, less its value across the axis. K > 0 makes the axis easy."""
        n = unit_vector(axis)
        if K2 and self.quartic[0]:
            raise InputError("a spin can have only one uniaxial term of fourth order. Remove the other.")
        added = self.plus_quadratic(-(K + 2 * K2) * np.outer(n, n))
        return added._replace(quartic=(K2, *n.tolist())) if K2 else added

    def plus_quadratic(self, matrix: Array) -> "SingleIon":
        return self._replace(quadratic=tuple((self.quadratic + (matrix + matrix.T).ravel() / 2).tolist()))

    def plus_cubic(self, K1: float, K2: float = 0.0) -> "SingleIon":
        return self._replace(cubic=(self.cubic[0] + K1, self.cubic[1] + K2))

    @property
    def matrix(self) -> Array:
        return np.reshape(self.quadratic, (3, 3))

    @property
    def is_zero(self) -> bool:
        return not any((*self.quadratic, *self.cubic, self.quartic[0]))

    def energy(self, e: Array) -> Array:
        """For unit vectors, (..., 3)."""
        squares = e**2
        cubic = self.cubic[0] * (squares * np.roll(squares, 1, axis=-1)).sum(-1) + self.cubic[1] * squares.prod(-1)
        return (e @ self.matrix * e).sum(-1) + cubic + self.quartic[0] * (e @ self.quartic[1:]) ** 4


class Spin(NamedTuple):
    """What may sit on a site. Several with fractions below 1 share it at random."""

    site: int
    species: str
    fraction: float = 1.0
    moment: float | None = None  # μ_B
    length: float | None = None  # the quantum number S
    anisotropy: SingleIon = SingleIon()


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
    kind: Literal["heisenberg", "ising"] = "heisenberg"  # Ising spins are ±z
    source: str = HAMILTONIAN  # the convention in which the couplings were given

    def __post_init__(self) -> None:
        if not (self.exchange.any() or self.tensors.any()):
            raise InputError("no two spins are coupled. Give at least one coupling that is not zero.")
        if any(self.field) and (unknown := [spin.species for spin in self.spins if spin.moment is None]):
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
        """From bonds in one direction or both. Spins that none reaches are left out.

        Entries for one bond may differ by `noise` times the largest coupling, and are averaged. `where` names an entry.
        """
        tensors = np.zeros((len(exchange), 3, 3)) if tensors is None else tensors
        sites = np.array([spin.site for spin in spins])[bonds.ends]
        if (own := (sites[:, 0] == sites[:, 1]) & ~bonds.cells.any(axis=1)).any():
            raise InputError(f"{where(int(own.argmax()))}: this bond joins a site to itself. Remove it.")
        rows, places = np.unique(np.vstack([bonds.rows, bonds.reversed().rows]), axis=0, return_inverse=True)
        values = np.column_stack([np.tile(exchange, 2), np.vstack([tensors, tensors.swapaxes(1, 2)]).reshape(-1, 9)])
        means = np.zeros((len(rows), 10))
        np.add.at(means, places, values / np.bincount(places)[places, None])
        off, largest = np.abs(values - means[places]).max(axis=1, initial=0), np.abs(values).max(initial=0)
        if 2 * off.max(initial=0) > noise * largest:
            same = np.flatnonzero(places == places[off.argmax()])
            worst = values[same, np.ptp(values[same], axis=0).argmax()]
            first, second = sorted(int(entry % len(exchange)) for entry in same[[worst.argmin(), worst.argmax()]])
            if where(first) == where(second):
                raise InputError(f"{where(first)}: the symmetry of this bond forbids its tensor or its D. Correct it.")
            raise InputError(
                f"{where(second)}: this bond is also given at {where(first)}, in this or the other direction, with a "
                f"value that differs by {1e3 * np.ptp(worst):.4g} meV. Make them agree; D changes sign with the "
                "direction."
            )
        if off.max(initial=0) > 1e-4 * largest:
            warn(f"The two directions of a bond differ by up to {2e3 * off.max():.2g} meV, and were averaged.")
        kept = means.any(axis=1)
        coupled, ends = np.unique(rows[kept, :2], return_inverse=True)
        found = Bonds(ends.reshape(-1, 2), rows[kept, 2:])
        chosen = tuple(spins[i] for i in coupled)
        return cls(structure, chosen, found, means[kept, 0], means[kept, 1:].reshape(-1, 3, 3), source=source)

    @property
    def size(self) -> int:
        return len(self.spins)

    @cached_property
    def sites(self) -> Array:
        return np.array([spin.site for spin in self.spins])

    @cached_property
    def fractions(self) -> Array:
        return np.array([spin.fraction for spin in self.spins])

    @property
    def site_bonds(self) -> Bonds:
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
        """Per cell, for unit vectors (n_spins, 3) that repeat in every cell."""
        weighted = self.fractions[:, None] * directions
        first, second = weighted[self.bonds.ends.T]
        local = [spin.fraction * spin.anisotropy.energy(e) for spin, e in zip(self.spins, directions, strict=True)]
        pairs = np.einsum("bi,bij,bj", first, self.matrices, second) / 2
        return float(sum(local) - pairs - np.sum(self.zeeman * weighted))

    @cached_property
    def spread(self) -> Array:
        """⟨R Rᵀ⟩ of a walker who hops by the strength of the bonds, (3, 3). Its rank is the model's dimension."""
        ends, strength = self.bonds.ends, np.linalg.norm(self.matrices, axis=(1, 2))
        strength = strength * self.fractions[ends].prod(axis=1)
        pull = np.zeros((self.size, 3))
        np.add.at(pull, ends[:, 0], strength[:, None] * self.bonds.cells)
        # Which cell a spin is counted in is arbitrary, so each is moved to where its bonds balance.
        offsets = _balanced_offsets(ends, strength, pull)
        steps = self.bonds.cells + offsets[ends[:, 1]] - offsets[ends[:, 0]]
        return steps.T * strength @ steps / strength.sum()

    @property
    def dimension(self) -> int:
        return int((np.linalg.eigvalsh(self.spread) > 1e-10).sum())

    def with_quantum_factor(self) -> "SpinModel":
        """Couplings times √((S_i + 1)(S_j + 1) / S_i S_j), which turns classical estimates into quantum ones."""
        if self.kind == "ising":
            raise InputError("the factor (S + 1)/S is that of Heisenberg spins. Leave it out for Ising spins.")
        factors = np.sqrt((1 + 1 / self.lengths("the quantum factor"))[self.bonds.ends].prod(axis=1))
        return replace(self, exchange=self.exchange * factors, tensors=self.tensors * factors[:, None, None])

    def lengths(self, purpose: str) -> Array:
        """S of each spin."""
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
        count, sites = supercell.size, len(self.structure.labels)
        spins = tuple(spin._replace(site=spin.site + i * sites) for i in range(count) for spin in self.spins)
        inner, outer = supercell.locate((supercell.cells[:, None] + self.bonds.cells).reshape(-1, 3))
        homes = np.column_stack([np.arange(count).repeat(len(self.exchange)), inner])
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
        cell, positions = self.structure.cell, self.structure.positions[self.sites]
        traits = [spin[1:] for spin in self.spins]
        kinds = np.array([traits.index(own) for own in traits])
        values = np.column_stack([self.exchange, self.tensors.reshape(-1, 9)])

        def moved(points: Array, targets: Array, lattice: Array, among: Array) -> tuple[Array, Bonds, bool]:
            """Each spin's match of its own kind, the bonds between the matches, and whether all were found."""
            spins, shifts, off = np.zeros(self.size, int), np.zeros((self.size, 3), int), np.zeros(self.size)
            for kind in set(kinds):
                own, theirs = kinds == kind, np.flatnonzero(among == kind)
                nearest, shifts[own], off[own] = match_sites(lattice, points[own], targets[theirs])
                spins[own] = theirs[nearest]
            ends = self.bonds.ends
            return spins, Bonds(spins[ends], shifts[ends[:, 1]] - shifts[ends[:, 0]]), off.max() < POSITION_TOLERANCE

        # Two cheap tests spare most candidates the full one, whose cost grows as the square of the number of spins.
        strengths = np.bincount(self.bonds.ends[:, 0], np.abs(values).sum(axis=1), self.size)
        strengths = strengths / strengths.max()
        _, examples, counts = np.unique(kinds + strengths.round(5) / 2, return_index=True, return_counts=True)
        rarest = examples[counts.argmin()]  # a dopant, or the neighbour of a vacancy, leaves the fewest steps to try
        is_alike = (kinds == kinds[rarest]) & (np.abs(strengths - strengths[rarest]) < 1e-6)
        probes = positions[:: max(self.size // 8, 1)]
        firsts = np.arange(self.size)  # of each spin's images under the translations found so far
        for candidate in np.flatnonzero(is_alike):
            step = positions[candidate] - positions[rarest]
            is_known = firsts[candidate] == firsts[rarest]
            if is_known or match_sites(cell, probes + step, positions)[2].max() >= POSITION_TOLERANCE:
                continue
            spins, bonds, fits = moved(positions + step, positions, cell, kinds)
            places = self.bonds.find(Bonds(bonds.ends, bonds.cells + self.bonds.cells)) if fits else np.array([-1])
            if places.min() >= 0 and np.abs(values[places] - values).max() < 1e-9 * np.abs(values).max():
                while (firsts[spins] < firsts).any():  # translations commute, so the powers of this one are enough
                    firsts = np.minimum(firsts, firsts[spins])
        translations = positions[firsts == 0] - positions[0]
        if len(translations) == 1:
            return self, Supercell(np.eye(3))
        matrix = Supercell.of_translations(translations).matrix
        change = Supercell(np.eye(3)).compact(np.linalg.solve(matrix, cell)).matrix
        given = Supercell(matrix @ np.linalg.inv(change))
        small, points, kept = np.linalg.solve(given.matrix, cell), positions @ given.matrix, np.unique(firsts)
        _, bonds, _ = moved(points, points[kept], small, kinds[kept])
        own = np.isin(self.bonds.ends[:, 0], kept)
        sites, first, numbers = np.unique(self.sites[kept], return_index=True, return_inverse=True)
        labels, elements = (
            tuple(names[i] for i in sites) for names in (self.structure.labels, self.structure.elements)
        )
        model = replace(
            self,
            structure=Structure(small, points[kept[first]], labels, elements),
            spins=tuple(self.spins[i]._replace(site=int(site)) for i, site in zip(kept, numbers, strict=True)),
            bonds=Bonds(bonds.ends, bonds.cells + self.bonds.cells @ given.matrix).take(own),
            exchange=self.exchange[own],
            tensors=self.tensors[own],
        )
        return model, given
