"""The self-energy of each scheme at finite temperature, from Hartree-Fock to GWΓ. In the solvers' units.

Σ(p, iω) = −T Σ_ν ∫d³q/(2π)³ W̃(q, iν) G(p + q, iω + iν) Γ,   W̃ = u / (1 + (u + f) Π)

| scheme   | G               | Π                   | f      | Γ    |
| g0w0     | free            | Π₀                  | 0      | 1    |
| gw0      | self-consistent | Π₀                  | 0      | 1    |
| gw       | self-consistent | GG                  | 0      | 1    |
| gisc     | self-consistent | Lindhard's, of n(p) | 0      | Ward |
| gw-gamma | self-consistent | Lindhard's, of n(p) | kernel | Ward |

Ward's Γ = [G⁻¹(p + q, iω + iν) − G⁻¹(p, iω)] / (iν − ε_p+q + ε_p) makes Σ = a(p) + B/G, exchange included.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.electron_gas.costs import self_energy_cost
from yuragi.electron_gas.gas import Gas
from yuragi.electron_gas.grids import ORDER, REACH, Grids, grids_for
from yuragi.electron_gas.local_fields import LocalField, local_field
from yuragi.electron_gas.schemes import DEFAULT_KERNELS, SCHEMES, WARD, require_no_kernel, require_supported
from yuragi.errors import ConvergenceError, InputError, suggest
from yuragi.numerics.fermi import fermi

_FURTHER_REACH = 40.0  # over pF, with panels of another order than the usual

# The search for μ.
_DENSITY_TOLERANCE = 1e-12  # relative
_MOST_SECANTS = 60
_LONGEST_SECANT = 0.3
_LEAST_SLOPE = 0.05  # of the density by μ; a secant that is flatter is not trusted
_FREE_SLOPE = 3.0  # that of the free gas at T = 0, which then stands in


class Green:
    """G = 1/(iω − ε + μ − Σ). A free propagator with the same pole is transformed apart, and exactly."""

    def __init__(self, grids: Grids, sigma: Array, mu: float) -> None:
        """sigma: (p, iω)."""
        self.grids = grids
        self.mu = mu
        self.inverse = 1j * grids.omega + (mu - grids.energies)[:, None] - sigma  # (p, iω)
        self._poles = grids.energies + sigma[:, 0].real - mu
        self._rest = (sigma - sigma[:, :1].real) / (self.inverse * (1j * grids.omega - self._poles[:, None]))
        self.ends = grids.at_ends(self._rest) - fermi(np.outer(self._poles, [-1, 1]), grids.T)  # at τ = 0⁺ and β⁻
        self.n = -self.ends[:, 1]

    @classmethod
    def filled(cls, grids: Grids, sigma: Array, guess: float) -> "Green":
        """With the μ that gives the density, by secant steps from a `guess`."""
        last = cls(grids, sigma, guess)
        mu = guess + 1e-4
        for _ in range(_MOST_SECANTS):
            green = cls(grids, sigma, mu)
            if abs(green.excess) < _DENSITY_TOLERANCE:
                return green
            slope = (green.excess - last.excess) / (mu - last.mu)
            if not slope > _LEAST_SLOPE:
                slope = _FREE_SLOPE
            mu = mu - np.clip(green.excess / slope, -_LONGEST_SECANT, _LONGEST_SECANT)
            last = green
        raise ConvergenceError("no chemical potential gives the density. Try another kernel, or a lower rs.")

    @property
    def excess(self) -> float:
        """The density that n(p) sums to, over the true one, less 1."""
        return float(self.grids.measure @ self.n - 1)

    @cached_property
    def in_time(self) -> Array:
        """(p, τ). The free propagator is −exp(−ξτ)/(1 + exp(−βξ))."""
        poles = self._poles[:, None]
        beta = 1 / self.grids.T
        return self.grids.to_time(self._rest) - np.exp(-poles * self.grids.basis.times - np.logaddexp(0, -beta * poles))


@dataclass(frozen=True, eq=False)
class Theory:
    """A scheme at one density and temperature."""

    gas: Gas
    grids: Grids
    scheme: str
    kernel: LocalField
    subtracts_occupation: bool  # from the kernel, since Πb holds that part already

    def occupation_part(self, free: Array, interacting: Array, q: Array) -> Array:
        """What the interacting n(p) adds to the local-field factor, from the two static bubbles: (1/Π₀ − 1/Πb)/u."""
        return (1 / free - 1 / interacting) / self.gas.coulomb(q)

    @cached_property
    def free_bubble(self) -> Array:
        """Π₀, (q, iν)."""
        return self.grids.bubble(self.grids.free_n)

    @cached_property
    def field(self) -> Array:
        """The kernel's local-field factor, (q, iν)."""
        return self.kernel(self.gas, self.grids.q[:, None], 1j * self.grids.nu).real

    def polarisation(self, n: Array, green: Array) -> tuple[Array, Array]:
        """Π without the kernel, and the local-field factor, each (q, iν); from n(p), and for GW from G(p, τ)."""
        if self.scheme == "gw":
            return self.grids.green_bubble(green), self.field
        if self.scheme not in WARD:
            return self.free_bubble, self.field
        bubble = self.grids.bubble(n)
        if not self.subtracts_occupation:
            return bubble, self.field
        return bubble, self.field - self.occupation_part(self.free_bubble[:, :1], bubble[:, :1], self.grids.q[:, None])

    def sigma(self, green: Green) -> tuple[Array, Array]:
        """Σ(p, iω); and its static part, which is a(p) for the Ward schemes and the exchange for the others."""
        grids = self.grids
        charge = 1 / self.gas.pF  # e²
        exchange = charge * grids.exchange @ green.n
        if self.scheme == "hartree-fock":
            return exchange[:, None] + 0j * grids.omega, exchange

        bubble, field = self.polarisation(green.n, green.in_time)
        # 1 + fΠ vanishes near rs = 5.25, so Π/(1 + fΠ) is never formed; W̃ stays finite.
        screening = 1 + self.gas.coulomb(grids.q)[:, None] * (1 - field) * bubble  # u/W̃
        if screening.min() <= 0:
            raise ConvergenceError("with this kernel the gas is unstable to a density wave. Choose another kernel.")
        to_frequency = grids.basis.fermions.from_time
        if self.scheme in WARD:  # Σ = a + B/G, from the whole W̃
            B, minus_a = grids.fold(charge * (1 / screening), green.in_time, ward=True)
            return B @ to_frequency * green.inverse - minus_a[:, None], -minus_a
        product, _ = grids.fold(charge * (1 / screening - 1), green.in_time, ward=False)  # Σ = Σ_x − (W̃ − u) G
        return exchange[:, None] - product @ to_frequency, exchange


def theory_of(
    rs: float,
    scheme: str,
    theta: float,
    kernel: Any = None,
    subtract_occupation: bool | None = None,
    order: int = ORDER,
) -> Theory:
    """From the arguments of `solve_gas`, which it checks."""
    require_supported(rs, theta)
    if scheme not in SCHEMES:
        raise InputError(f"scheme: `{scheme}` is not known. {suggest(scheme, SCHEMES)}")
    if scheme != "gw-gamma":
        require_no_kernel(scheme, kernel)
    self_energy_cost(rs, scheme, order=order).require()

    field = local_field(DEFAULT_KERNELS.get(scheme, "rpa") if kernel is None else kernel)
    if subtract_occupation is None:
        subtract_occupation = field.has_occupation
    grids = grids_for(theta, order, REACH if order == ORDER else _FURTHER_REACH)
    return Theory(Gas(rs), grids, scheme, field, subtract_occupation and scheme == "gw-gamma")
