"""The self-energy at finite temperature, from Hartree-Fock to GWΓ.

Σ(p, iω) = −T Σ_ν ∫d³q/(2π)³ W̃(q, iν) G(p + q, iω + iν) Γ,   W̃ = u / (1 + (u + f) Π)

| scheme   | G               | Π                   | f      | Γ    |
| g0w0     | free            | Π₀                  | 0      | 1    |
| gw0      | self-consistent | Π₀                  | 0      | 1    |
| gw       | self-consistent | GG                  | 0      | 1    |
| gisc     | self-consistent | Lindhard's, of n(p) | 0      | Ward |
| gw-gamma | self-consistent | Lindhard's, of n(p) | kernel | Ward |

Ward's Γ = [G⁻¹(p + q, iω + iν) − G⁻¹(p, iω)] / (iν − ε_p+q + ε_p) makes Σ = a(p) + B/G, exchange included.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from yuragi._types import Array
from yuragi.electron_gas.costs import self_energy_cost
from yuragi.electron_gas.gas import DENSITY, Gas
from yuragi.electron_gas.grids import Grids, grids_for
from yuragi.electron_gas.local_fields import LocalField, local_field, warn_if_hot
from yuragi.errors import ConvergenceError, InputError, suggest, warn
from yuragi.numerics.fermi import fermi
from yuragi.numerics.mixing import Anderson
from yuragi.progress import announce

SCHEMES = ("hartree-fock", "g0w0", "gw0", "gw", "gisc", "gw-gamma")
WARD = ("gisc", "gw-gamma")
RS_RANGE, SURE_RS, THETA_RANGE = (0.5, 8.0), 6.0, (0.01, 1.0)
_DEGENERATE = 0.05  # up to this θ, Σ at the first Matsubara frequency describes quasiparticles


def require_supported(rs: float, theta: float | None) -> None:
    if not RS_RANGE[0] <= rs <= RS_RANGE[1]:
        raise InputError(f"rs: {rs:g} is outside the supported range, {RS_RANGE[0]:g} to {RS_RANGE[1]:g}.")
    if theta is not None and not 0.999 * THETA_RANGE[0] <= theta <= 1.001 * THETA_RANGE[1]:
        raise InputError(
            f"temperature: {theta:.3g} of the Fermi energy is outside the supported range, {THETA_RANGE[0]:g} to "
            f"{THETA_RANGE[1]:g} of it. Zero is for rpa, tddft, hartree-fock and g0w0 only."
        )


@dataclass(frozen=True, eq=False)
class Theory:
    """A scheme at one density and temperature."""

    gas: Gas
    grids: Grids
    scheme: str
    kernel: LocalField
    subtracts_occupation: bool  # from the kernel, since Πb holds that part already

    def occupation_part(self, free: Array, interacting: Array, q: Array) -> Array:
        """What the interacting n(p) adds to the local-field factor, from the two static bubbles."""
        return (1 / free - 1 / interacting) / self.gas.coulomb(q) * self.subtracts_occupation

    @cached_property
    def free_bubble(self) -> Array:
        return self.grids.bubble(self.grids.free_n)

    @cached_property
    def _field(self) -> Array:
        return self.kernel(self.gas, self.grids.q[:, None], 1j * self.grids.nu).real

    def polarisation(self, n: Array, green: Array) -> tuple[Array, Array]:
        """Π without the kernel, and the local-field factor, on (q, iν)."""
        if self.scheme not in WARD:
            return self.grids.green_bubble(green) if self.scheme == "gw" else self.free_bubble, self._field
        bubble = self.grids.bubble(n)
        return bubble, self._field - self.occupation_part(self.free_bubble[:, :1], bubble[:, :1], self.grids.q[:, None])

    def sigma(self, green: "Green") -> tuple[Array, Array]:
        """Σ(p, iω), and a(p) or else the exchange."""
        grids, charge = self.grids, 1 / self.gas.pF
        exchange = charge * grids.exchange @ green.n
        if self.scheme == "hartree-fock":
            return exchange[:, None] + 0j * grids.omega, exchange
        bubble, field = self.polarisation(green.n, green.in_time)
        # 1 + fΠ vanishes near rs = 5.25, so Π/(1 + fΠ) is never formed; W̃ stays finite.
        inverse = 1 + self.gas.coulomb(grids.q)[:, None] * (1 - field) * bubble
        if inverse.min() <= 0:
            raise ConvergenceError("with this kernel the gas is unstable to a density wave. Choose another kernel.")
        ward = self.scheme in WARD
        product, equal_time = grids.fold(charge * (1 / inverse - (not ward)), green.in_time, ward=ward)
        product = product @ grids.basis.fermions.from_time
        return (
            (product * green.inverse - equal_time[:, None], -equal_time)
            if ward
            else (exchange[:, None] - product, exchange)
        )


class Green:
    """G = 1/(iω − ε + μ − Σ). A free propagator with the same pole is transformed apart, and exactly."""

    def __init__(self, grids: Grids, sigma: Array, mu: float) -> None:
        self.grids, self.mu = grids, mu
        self.inverse = 1j * grids.omega + (mu - grids.energies)[:, None] - sigma
        self._poles = grids.energies + sigma[:, 0].real - mu
        self._rest = (sigma - sigma[:, :1].real) / (self.inverse * (1j * grids.omega - self._poles[:, None]))
        self.ends = grids.at_ends(self._rest) - fermi(np.outer(self._poles, [-1, 1]), grids.T)
        self.n = -self.ends[:, 1]

    @classmethod
    def filled(cls, grids: Grids, sigma: Array, guess: float) -> "Green":
        """With the μ that gives the density."""

        def excess(mu: float) -> float:
            return grids.measure @ cls(grids, sigma, mu).n - 1

        previous, before, mu = guess, excess(guess), guess + 1e-4
        for _ in range(60):  # secant steps, of limited length
            if abs(now := (green := cls(grids, sigma, mu)).n @ grids.measure - 1) < 1e-12:
                return green
            slope = (now - before) / (mu - previous)
            previous, before, mu = mu, now, mu - np.clip(now / (slope if slope > 0.05 else 3.0), -0.3, 0.3)
        raise ConvergenceError("no chemical potential gives the density. Try another kernel, or a lower rs.")

    @cached_property
    def in_time(self) -> Array:
        poles, beta = self._poles[:, None], 1 / self.grids.T
        return self.grids.to_time(self._rest) - np.exp(-poles * self.grids.basis.times - np.logaddexp(0, -beta * poles))


class Quasiparticle(NamedTuple):
    momentum: float  # p*/pF, where ε + Re Σ(iπT) = μ
    z: float
    mass: float  # m*/m


class Guess(NamedTuple):
    """What a neighbouring density at the same θ starts from."""

    rs: float
    sigma: Array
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
        return (self.green.mu - self.theory.grids.free_mu) * self.theory.gas.pF**2

    @property
    def mu_c(self) -> float:
        """Less the exchange of T = 0."""
        return self.mu_xc + self.theory.gas.pF / np.pi

    @property
    def particle_number_error(self) -> float:
        """The density that n(p) sums to, over the true one, less 1. Only G0W0 does not fix it."""
        return float(self.theory.grids.measure @ self.green.n - 1)

    @property
    def spectral_weight_error(self) -> float:
        """The largest |∫A dω − 1| of any p, from G at τ = 0⁺ and β⁻. It tests the Matsubara basis."""
        return float(np.abs(self.green.ends.sum(axis=1) + 1).max())

    @cached_property
    def quasiparticle(self) -> Quasiparticle | None:
        """From the first Matsubara frequency. None if the gas is so hot that μ lies below the band."""
        grids, first = self.theory.grids, self.sigma[:, 0]
        above = grids.energies + first.real - self.green.mu
        if above[0] >= 0:
            return None
        i = int(np.argmax(above > 0))
        p = brentq(lambda p: (grids.panels.interpolation(p) @ above)[0], grids.p[i - 1], grids.p[i], xtol=1e-12)
        z = 1 / (1 - (grids.panels.interpolation(p) @ first.imag)[0] / grids.omega[0])
        return Quasiparticle(p, z, 1 / (z * (1 + (grids.panels.interpolation(p, 1) @ first.real)[0] / p)))

    @property
    def kinetic_energy(self) -> float:
        grids = self.theory.grids
        return float(grids.measure @ (grids.energies * self.green.n)) * self.theory.gas.pF**2

    @cached_property
    def e_xc(self) -> float:
        """Per electron: the energy of Galitskii and Migdal less the free gas's. For G0W0, the free energy of RPA."""
        (gas, grids), green = (self.theory.gas, self.theory.grids), self.green
        if self.theory.scheme == "g0w0":
            x = gas.coulomb(grids.q)[:, None] * self.theory.free_bubble
            rings = grids.over_q(grids.bosonic_sum(np.log1p(x) - x)) / DENSITY
            return (grids.measure @ (self.static * grids.free_n) + rings) * gas.pF**2 / 2
        exchange = grids.exchange @ green.n / gas.pF
        correlation = -grids.at_ends((self.sigma - exchange[:, None]) / green.inverse)[:, 1]
        each = grids.energies * (green.n - grids.free_n) + (exchange * green.n + correlation) / 2
        return float(grids.measure @ each) * gas.pF**2


def theory_of(
    rs: float, scheme: str, theta: float, kernel: Any = None, subtract_occupation: bool | None = None, order: int = 8
) -> Theory:
    require_supported(rs, theta)
    if scheme not in SCHEMES:
        raise InputError(f"scheme: `{scheme}` is not known. {suggest(scheme, SCHEMES)}")
    if kernel is not None and scheme != "gw-gamma":
        raise InputError(f"kernel: {scheme} has none. Remove it, or use gw-gamma or tddft.")
    self_energy_cost(rs, scheme, order=order).require()
    field = local_field(kernel if kernel is not None else "richardson-ashcroft" if scheme == "gw-gamma" else "rpa")
    subtracts = field.has_occupation if subtract_occupation is None else subtract_occupation and scheme == "gw-gamma"
    return Theory(Gas(rs), grids_for(theta, order, 24.0 if order == 8 else 40.0), scheme, field, subtracts)


def solve_gas(
    rs: float,
    scheme: str = "gw-gamma",
    *,
    theta: float = 0.01,
    kernel: Any = None,
    subtract_occupation: bool | None = None,
    tolerance: float = 1e-6,
    max_iterations: int = 200,
    order: int = 8,
    start: Solution | None = None,
) -> Solution:
    """At T = theta EF, to a change of Σ below `tolerance` EF. For `kernel`, see `local_field`.

    Beyond rs = 6 it goes on from lower rs in steps. `order` is that of the panels in p; above 8, p reaches further.
    """
    theory = theory_of(rs, scheme, theta, kernel, subtract_occupation, order)
    guess = start.guess if start and start.theory.grids.theta == theta else None
    if start is None and scheme in WARD:
        steps = int(np.ceil(2 * (rs - SURE_RS)))
        for lower in np.maximum(rs - 0.5 * np.arange(steps, 0, -1), SURE_RS):
            guess = converge(replace(theory, gas=Gas(float(lower))), 1e-4, max_iterations, guess).guess
    return vet(converge(theory, tolerance, max_iterations, guess))


def vet(solution: Solution) -> Solution:
    """The same solution, with a warning for each of its own tests that it fails."""
    theory, n = solution.theory, solution.green.n
    if theory.gas.rs > SURE_RS and theory.scheme in WARD:
        warn(
            f"Beyond rs = {SURE_RS:g} the Ward vertex is far from Monte Carlo. Take the result as a study of the "
            "scheme."
        )
    if theory.grids.theta > _DEGENERATE:
        warn("At this temperature, z and the effective mass are only measures of Σ at the first Matsubara frequency.")
    warn_if_hot(theory.kernel, theory.grids.theta)
    if abs(solution.particle_number_error) > 0.02:
        warn(
            f"n(p) sums to {1 + solution.particle_number_error:.3f} of the density, since {theory.scheme} does not "
            "conserve particles. Do not trust n(p), μ or the kinetic energy; gw0 conserves them."
        )
    if solution.spectral_weight_error > 1e-4:
        warn(f"The Matsubara basis holds ∫A dω = 1 only to {solution.spectral_weight_error:.0e}. Try another kernel.")
    if not -1e-5 < n.min() < n.max() < 1 + 1e-5:
        warn(f"n(p) runs from {n.min():.2g} to {n.max():.5f}, outside 0 to 1.")
    if solution.sigma.imag.max() > 1e-5:
        warn("Im Σ has the wrong sign at some frequencies, so the solution is not causal.")
    return solution


def converge(theory: Theory, tolerance: float, max_iterations: int, start: Guess | None = None) -> Solution:
    grids = theory.grids
    if start is not None and start.sigma.shape == (len(grids.p), len(grids.omega)) and theory.scheme != "g0w0":
        scale = theory.gas.rs / start.rs
        sigma, mu = scale * start.sigma, grids.free_mu + scale * (start.mu - grids.free_mu)
    else:
        first = (
            theory if theory.scheme == "hartree-fock" else Theory(theory.gas, grids, "g0w0", local_field("rpa"), False)
        )
        sigma, static = first.sigma(Green(grids, np.zeros((len(grids.p), len(grids.omega)), complex), grids.free_mu))
        # Hedin's shift puts the Fermi surface of G back where that of G₀ was.
        mu = grids.free_mu + float((grids.panels.interpolation(max(2 * grids.free_mu, 0) ** 0.5) @ sigma[:, 0].real)[0])
        if theory.scheme == "g0w0":
            return Solution(theory, sigma, static, Green(grids, sigma, mu), 0, 0.0)
    mixer = Anderson(12, 0.7)
    for count in range(1, max_iterations + 1):
        green = Green.filled(grids, sigma, mu)
        new, static = theory.sigma(green)
        mu, residual = green.mu, 2 * float(np.abs(new - sigma).max())
        announce(
            f"rs = {theory.gas.rs:g}", np.log(max(residual, 1e-16)) / np.log(tolerance), f"step {count}: {residual:.1e}"
        )
        if residual < tolerance:
            return Solution(theory, sigma, static, green, count, residual)
        if not residual < 1e3:
            break
        sigma = (
            mixer.step(sigma.ravel().view(float), (new - sigma).ravel().view(float)).view(complex).reshape(sigma.shape)
        )
    raise ConvergenceError(
        f"{theory.scheme} did not converge at rs = {theory.gas.rs:g}: after {count} steps Σ still changes by "
        f"{residual:.1e} EF. Raise max_iterations, or the temperature.",
        {"iterations": count, "residual": residual},
    )
