"""The FLEX equations at one temperature. Arrays are (wedge point, row, column, frequency ≥ 0), in eV."""

from functools import cached_property

import numpy as np

from yuragi._types import Array
from yuragi.numerics.matsubara import MatsubaraBasis
from yuragi.numerics.stacks import ladder_sums, resolvent, transform
from yuragi.superconductivity.fields import AT_MINUS_R, EARLY, LATE, Field, Product, column_of
from yuragi.superconductivity.lattice import Lattice
from yuragi.superconductivity.settings import FlexSettings
from yuragi.superconductivity.vertices import instability

HIGHEST_PAIR_FACTOR = 0.98  # the particle-particle ladder diverges at 1, and is not summed above this
_MOST_NEWTON_STEPS = 80
_LONGEST_MU_STEP = 0.03  # as a share of the spectral range; in a gap, Newton's step would have no bound


class Unphysical(ArithmeticError):
    """An iterate has left the region where the equations mean anything."""


def spectral_range(lattice: Lattice, settings: FlexSettings) -> float:
    """ω_max in eV. Σ holds three propagators and the ladders, so it reaches well beyond the bands."""
    if settings.omega_max:
        return settings.omega_max
    strength = max(np.linalg.norm(vertex, 2) for vertex in (lattice.vertices.spin, lattice.vertices.charge))
    return float(2.5 * np.ptp(lattice.bands[0]) + strength)


class Equations:
    """`field`, (wedge, n, n, ω), is added to Σ in Dyson's equation, to probe a response."""

    def __init__(
        self, lattice: Lattice, basis: MatsubaraBasis, settings: FlexSettings, field: Array | float = 0.0
    ) -> None:
        self.lattice = lattice
        self.basis = basis
        self.settings = settings
        self.field = field
        self.free_mu, occupied = lattice.free_state(basis.temperature)
        self.free_density = lattice.all_orbitals.mean(occupied)
        self._ladders = lattice.vertices.particle_hole(settings.second_order)
        # ρ = −G(τ = β⁻) = Y + Y†, with Y = G(iω > 0) @ this
        self.to_density = -basis.fermions.to_time @ basis.at_times(np.array([1 / basis.temperature]))[:, 0]

        # Tables of the entries of G and V, indexed as in the equations; see `fields`.
        g = lattice.fermions.entries
        v = lattice.bosons.entries
        pair = lattice.vertices.pair
        # χ⁰_ab,cd(r, τ) = G_ac(r, τ) G_db(−r, β−τ)
        a, b, c, d = self._orbitals_of(lattice.bosons)
        self._bubble = Product(lattice.fourier, np.arange(len(a)), g[a, c, EARLY], g[d, b, LATE] ^ AT_MINUS_R)
        # Σ_ab(r, τ) = Σ_cd V_ac,bd(r, τ) G_cd(r, τ)
        a, c, b, d = self._self_energy_terms()
        self._self_energy = Product(lattice.fourier, column_of(g[a, b]), v[pair[a, c], pair[b, d]], g[c, d])

    def _orbitals_of(self, field: Field) -> tuple[Array, ...]:
        """a, b, c, d of each element (ab, cd) that the field stores."""
        first, second = self.lattice.vertices.first, self.lattice.vertices.second
        rows, columns = field.upper
        return first[rows], second[rows], first[columns], second[columns]

    def _self_energy_terms(self) -> tuple[Array, ...]:
        """a, c, b, d for all pairs (ac) and (bd) with a ≤ b."""
        first, second = self.lattice.vertices.first, self.lattice.vertices.second
        p, q = np.nonzero(first[:, None] <= first)
        return first[p], second[p], first[q], second[q]

    def static_self_energy(self, density: Array) -> Array:
        """The Hartree-Fock term that the settings ask for, (n, n)."""
        settings = self.settings
        if settings.hartree_fock == "change":
            density = density - self.free_density
        term = self.lattice.hartree_fock(density.astype(complex))
        is_left_out = settings.hartree_fock == "none" or settings.subtract_static  # the latter would cancel it
        return np.zeros_like(term) if is_left_out else term

    def dyson(self, self_energy: Array, mu: float, tolerance: float) -> tuple[Array, float]:
        """G = [iω + μ − H − Σ]⁻¹ on all orbitals, and the μ that gives the filling, by Newton's method from `mu`.

        tolerance: in electrons per cell.
        """
        lattice = self.lattice
        energies = lattice.embedded(self_energy + self.field)
        energies += lattice.hamiltonian[..., None]
        reach = _LONGEST_MU_STEP * self.basis.omega_max
        low, high = -np.inf, np.inf  # μ lies between them
        for _ in range(_MOST_NEWTON_STEPS):
            green = resolvent(1j * self.basis.fermions.frequencies + mu, energies)
            excess = self._electrons(np.einsum("kaaw->kw", green)) - lattice.electrons
            if not np.isfinite(excess):
                break
            if abs(excess) < tolerance or high - low < 1e-14:
                return green, mu
            if excess > 0:
                high = mu
            else:
                low = mu
            slope = -self._electrons(np.einsum("kabw,kbaw->kw", green, green))  # ∂G/∂μ = −G²
            step = -excess / slope if abs(excess) < reach * slope else -np.sign(excess) * reach
            mu = mu + step if low < mu + step < high else (low + high) / 2
        raise Unphysical("no chemical potential gives the filling")

    def _electrons(self, trace: Array) -> float:
        """n = 2 tr ρ, from tr G(k, iω)."""
        return 4 * (self.lattice.wedge.weights @ trace @ self.to_density).real

    def density(self, green: Array) -> Array:
        """ρ_ab = ⟨c†_b c_a⟩ of one spin; only its on-site blocks are meaningful."""
        half = self.lattice.all_orbitals.mean(transform(green, self.to_density[:, None])[..., 0])
        return (half + half.conj().T).real if self.lattice.real else half + half.conj().T

    def in_space(self, green: Array, precision: type = complex) -> Array:
        """G(r, τ) of the interacting orbitals. All that is computed from it keeps its `precision`."""
        green = self.lattice.restricted(green).astype(precision, copy=False)
        return self.lattice.fermions.to_space(green, self.basis.fermions.to_time)

    def bubble(self, g: Array) -> Array:
        """χ⁰(q, iν) from G(r, τ)."""
        return self.lattice.bosons.to_wedge(self._bubble(g, g, self.basis.half), self.basis.bosons.from_time)

    def exchange(self, interaction: Array, g: Array) -> Array:
        """The Σ(k, iω) of exchanging a boson V(q, iν), from G(r, τ)."""
        v = self.lattice.bosons.to_space(interaction, self.basis.bosons.to_time[:, : self.basis.half])
        return self.lattice.fermions.to_wedge(self._self_energy(v, g, self.basis.half), self.basis.fermions.from_time)

    def self_energy(self, bubble: Array, g: Array, coupling: float = 1.0) -> Array:
        """The part of Σ(k, iω) beyond Hartree-Fock, from G(r, τ) and `coupling` × χ⁰(q, iν).

        `coupling` scales the interaction: a ladder of s·A on χ is s times that of A on s·χ.
        """
        sigma = self.exchange(ladder_sums(bubble, *self._ladders), g).astype(complex)
        if self.settings.particle_particle:
            sigma += self.lattice.fermions.to_wedge(self._particle_particle(g, coupling), self.basis.fermions.from_time)
        sigma *= coupling
        if self.settings.subtract_static:
            lowest = sigma[..., :1]
            sigma -= (lowest + lowest.conj().swapaxes(1, 2)) / 2
        return sigma

    def pair_bubble(self, g: Array) -> Array:
        """φ(q, iν) from G(r, τ)."""
        phi = self._pair_bubble(g, g, self.basis.half)
        return self.lattice.cooper_pairs.to_wedge(phi, self.basis.bosons.from_time)

    def pair_factor(self, phi: Array) -> float:
        """max_q max eig[−φ(q, 0) P]. The particle-particle ladder diverges where it reaches 1."""
        return instability(phi[..., 0], -self.lattice.vertices.pairing).factor

    def _particle_particle(self, g: Array, coupling: float) -> Array:
        """Σᵖᵖ(r, τ)."""
        phi = coupling * self.pair_bubble(g)
        factor = self.pair_factor(phi)
        if factor > HIGHEST_PAIR_FACTOR:
            # This keeps the first iterates finite. A solution that needs it is refused afterwards.
            phi *= HIGHEST_PAIR_FACTOR / factor
        gamma = ladder_sums(phi, *self.lattice.vertices.particle_particle())
        gamma = self.lattice.cooper_pairs.to_space(gamma, self.basis.bosons.to_time)
        return self._pair_self_energy(gamma, g, self.basis.half)

    @cached_property
    def _pair_bubble(self) -> Product:
        """φ_ab,cd(r, τ) = G_ac(r, τ) G_bd(r, τ)"""
        lattice = self.lattice
        g = lattice.fermions.entries
        phi = lattice.cooper_pairs.entries
        pair = lattice.vertices.pair
        a, b, c, d = self._orbitals_of(lattice.cooper_pairs)
        return Product(lattice.fourier, column_of(phi[pair[a, b], pair[c, d]]), g[a, c], g[b, d])

    @cached_property
    def _pair_self_energy(self) -> Product:
        """Σᵖᵖ_ab(r, τ) = −Σ_cd [2Γ_ac,bd − Γ_ac,db](r, τ) G_dc(−r, β−τ)"""
        lattice = self.lattice
        g = lattice.fermions.entries
        gamma = lattice.cooper_pairs.entries
        pair = lattice.vertices.pair
        a, c, b, d = self._self_energy_terms()
        direct_and_crossed = np.array([gamma[pair[a, c], pair[b, d]], gamma[pair[a, c], pair[d, b]]])
        weights = np.array([-2.0, 1.0])[:, None, None]
        backward = g[d, c, ::-1] ^ AT_MINUS_R
        return Product(lattice.fourier, column_of(g[a, b]), direct_and_crossed, backward, weights)
