"""The FLEX equations at one temperature. Arrays are (wedge point, row, column, frequency ≥ 0), in eV."""

from functools import cached_property

import numpy as np

from yuragi._types import Array
from yuragi.numerics.matsubara import MatsubaraBasis
from yuragi.numerics.stacks import ladder_sums, resolvent, transform
from yuragi.superconductivity.fields import AT_MINUS_R, EARLY, LATE, Field, Product
from yuragi.superconductivity.lattice import Lattice
from yuragi.superconductivity.settings import FlexSettings
from yuragi.superconductivity.vertices import instability


class Unphysical(ArithmeticError):
    """An iterate has left the region where the equations mean anything."""


def spectral_range(lattice: Lattice, settings: FlexSettings) -> float:
    """ω_max in eV. Σ holds three propagators and the ladders, so it reaches well beyond the bands."""
    if settings.omega_max:
        return settings.omega_max
    strength = max(np.linalg.norm(vertex, 2) for vertex in (lattice.vertices.spin, lattice.vertices.charge))
    return float(2.5 * np.ptp(lattice.bands[0]) + strength)


class Equations:
    def __init__(
        self, lattice: Lattice, basis: MatsubaraBasis, settings: FlexSettings, field: Array | float = 0.0
    ) -> None:
        """`field` is added to Σ in Dyson's equation, to probe a response."""
        self.lattice, self.basis, self.settings, self.field = lattice, basis, settings, field
        self.free_mu, occupied = lattice.free_state(basis.temperature)
        self.free_density = lattice.all_orbitals.mean(occupied)
        self._ladders = lattice.vertices.particle_hole(settings.second_order)
        # ρ = −G(τ = β⁻) = Y + Y†, with Y = G(iω > 0) @ this
        self.to_density = -basis.fermions.to_time @ basis.at_times(np.array([1 / basis.temperature]))[:, 0]

        g, v, vertices = lattice.fermions.entries, lattice.bosons.entries, lattice.vertices
        # χ⁰_ab,cd(r, τ) = G_ac(r, τ) G_db(−r, β−τ)
        a, b, c, d = self._orbitals_of(lattice.bosons)
        self._bubble = Product(lattice.fourier, np.arange(len(a)), g[a, c, EARLY], g[d, b, LATE] ^ AT_MINUS_R)
        # Σ_ab(r, τ) = Σ_cd V_ac,bd(r, τ) G_cd(r, τ)
        a, c, b, d = self._self_energy_terms()
        self._self_energy = Product(lattice.fourier, g[a, b] >> 2, v[vertices.pair[a, c], vertices.pair[b, d]], g[c, d])

    def _orbitals_of(self, field: Field) -> tuple[Array, ...]:
        """a, b, c, d of each element (ab, cd) that the field stores."""
        first, second = self.lattice.vertices.first, self.lattice.vertices.second
        return first[field.upper[0]], second[field.upper[0]], first[field.upper[1]], second[field.upper[1]]

    def _self_energy_terms(self) -> tuple[Array, ...]:
        """a, c, b, d for all pairs (ac) and (bd) with a ≤ b."""
        first, second = self.lattice.vertices.first, self.lattice.vertices.second
        p, q = np.nonzero(first[:, None] <= first)
        return first[p], second[p], first[q], second[q]

    def static_self_energy(self, density: Array) -> Array:
        """The Hartree-Fock term that the settings ask for."""
        settings = self.settings
        kept = settings.hartree_fock != "none" and not settings.subtract_static
        return kept * self.lattice.hartree_fock(density - (settings.hartree_fock == "change") * self.free_density)

    def dyson(self, self_energy: Array, mu: float, tolerance: float) -> tuple[Array, float]:
        """G = [iω + μ − H − Σ]⁻¹ on all orbitals, and the μ that gives the filling, by Newton's method from `mu`."""
        lattice, frequencies = self.lattice, self.basis.fermions.frequencies
        energies = lattice.embedded(self_energy + self.field)
        energies += lattice.hamiltonian[..., None]
        low, high, reach = -np.inf, np.inf, 0.03 * self.basis.omega_max
        for _ in range(80):
            green = resolvent(1j * frequencies + mu, energies)
            if not np.isfinite(excess := self._electrons(np.einsum("kaaw->kw", green)) - lattice.electrons):
                break
            if abs(excess) < tolerance or high - low < 1e-14:
                return green, mu
            slope = -self._electrons(np.einsum("kabw,kbaw->kw", green, green))  # ∂G/∂μ = −G²
            low, high = (low, mu) if excess > 0 else (mu, high)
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
        phi = self._pair_products[0](g, g, self.basis.half)
        return self.lattice.cooper_pairs.to_wedge(phi, self.basis.bosons.from_time)

    def _particle_particle(self, g: Array, coupling: float) -> Array:
        """Σᵖᵖ(r, τ)."""
        vertices, phi = self.lattice.vertices, coupling * self.pair_bubble(g)
        if (factor := instability(phi[..., 0], -vertices.pairing)[0]) > 0.98:
            phi *= 0.98 / factor  # keeps the first iterates finite; a solution that needs it is refused afterwards
        gamma = ladder_sums(phi, *vertices.particle_particle())
        gamma = self.lattice.cooper_pairs.to_space(gamma, self.basis.bosons.to_time)
        return self._pair_products[1](gamma, g, self.basis.half)

    @cached_property
    def _pair_products(self) -> tuple[Product, Product]:
        lattice = self.lattice
        g, gamma, pair = lattice.fermions.entries, lattice.cooper_pairs.entries, lattice.vertices.pair
        # φ_ab,cd(r, τ) = G_ac(r, τ) G_bd(r, τ)
        a, b, c, d = self._orbitals_of(lattice.cooper_pairs)
        bubble = Product(lattice.fourier, gamma[pair[a, b], pair[c, d]] >> 2, g[a, c], g[b, d])
        # Σᵖᵖ_ab(r, τ) = −Σ_cd [2Γ_ac,bd − Γ_ac,db](r, τ) G_dc(−r, β−τ)
        a, c, b, d = self._self_energy_terms()
        both = np.array([gamma[pair[a, c], pair[b, d]], gamma[pair[a, c], pair[d, b]]])
        backward = g[d, c, ::-1] ^ AT_MINUS_R
        return bubble, Product(lattice.fourier, g[a, b] >> 2, both, backward, np.array([-2.0, 1.0])[:, None, None])
