"""A converged self-energy, and what is read from it: μ, the quasiparticle and the energy."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from yuragi._types import Array
from yuragi.electron_gas.gas import DENSITY
from yuragi.electron_gas.theory import Green, Theory


class Quasiparticle(NamedTuple):
    momentum: float  # p*/pF, where ε + Re Σ(iπT) = μ
    z: float
    mass: float  # m*/m


class Guess(NamedTuple):
    """What a neighbouring density at the same θ starts from, in the solvers' units."""

    rs: float
    sigma: Array  # (p, iω)
    mu: float


@dataclass(frozen=True, eq=False)
class Solution:
    """Arrays are in the solvers' units: momenta over pF, and energies over pF². The properties are in Hartree."""

    theory: Theory
    sigma: Array  # (p, iω)
    static: Array  # a(p) of the Ward schemes, and the exchange of the others
    green: Green
    iterations: int
    residual: float  # over EF

    @property
    def guess(self) -> Guess:
        return Guess(self.theory.gas.rs, self.sigma, self.green.mu)

    @property
    def mu(self) -> float:
        return self.green.mu * self.theory.gas.pF**2

    @property
    def mu_xc(self) -> float:
        """Less that of the free gas."""
        return (self.green.mu - self.theory.grids.free_mu) * self.theory.gas.pF**2

    @property
    def mu_c(self) -> float:
        """Less also the exchange of T = 0."""
        return self.mu_xc + self.theory.gas.pF / np.pi

    @property
    def particle_number_error(self) -> float:
        """The density that n(p) sums to, over the true one, less 1. Only G0W0 does not fix it."""
        return self.green.excess

    @property
    def spectral_weight_error(self) -> float:
        """The largest |∫A dω − 1| of any p, from G at τ = 0⁺ and β⁻. It tests the Matsubara basis."""
        return float(np.abs(self.green.ends.sum(axis=1) + 1).max())

    def static_level(self, p: float) -> float:
        """ε + `static` − μ at p/pF, over EF. It is the band of Hartree-Fock, and Ward's identity makes it 0 at p*."""
        return float(2 * (p**2 / 2 + self.theory.grids.at(p, self.static) - self.green.mu))

    @cached_property
    def quasiparticle(self) -> Quasiparticle | None:
        """From the first Matsubara frequency. None if the gas is so hot that μ lies below the band.

        1/z = 1 − Im Σ(p*, iπT)/πT,   m/m* = z [1 + ∂_p Re Σ(p*, iπT)/p*]
        """
        grids = self.theory.grids
        sigma = self.sigma[:, 0]
        band = grids.energies + sigma.real - self.green.mu
        if band[0] >= 0:
            return None
        first_empty = int(np.argmax(band > 0))
        p = brentq(lambda p: grids.at(p, band), grids.p[first_empty - 1], grids.p[first_empty], xtol=1e-12)
        z = 1 / (1 - grids.at(p, sigma.imag) / grids.omega[0])
        return Quasiparticle(p, z, 1 / (z * (1 + grids.at(p, sigma.real, derivative=1) / p)))

    @property
    def kinetic_energy(self) -> float:
        """Per electron."""
        grids = self.theory.grids
        return float(grids.measure @ (grids.energies * self.green.n)) * self.theory.gas.pF**2

    @cached_property
    def e_xc(self) -> float:
        """Per electron: the energy of Galitskii and Migdal less the free gas's. For G0W0, the free energy of RPA."""
        gas, grids, green = self.theory.gas, self.theory.grids, self.green
        if self.theory.scheme == "g0w0":  # ½ Σ_x n₀ + ½ T Σ_ν Σ_q [ln(1 + uΠ₀) − uΠ₀]
            coupling = gas.coulomb(grids.q)[:, None] * self.theory.free_bubble
            rings = grids.over_q(grids.bosonic_sum(np.log1p(coupling) - coupling)) / DENSITY
            return (grids.measure @ (self.static * grids.free_n) + rings) * gas.pF**2 / 2
        # ε (n − n₀) + ½ Σ_x n − ½ (Σ_c G)(β⁻)
        exchange = grids.exchange @ green.n / gas.pF
        correlation = -grids.at_ends((self.sigma - exchange[:, None]) / green.inverse)[:, 1]
        by_momentum = grids.energies * (green.n - grids.free_n) + (exchange * green.n + correlation) / 2
        return float(grids.measure @ by_momentum) * gas.pF**2
