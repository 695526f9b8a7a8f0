"""The density response: ε = 1 + uΠ, with Π = Π_in/(1 + fΠ_in), and Q_ρρ = −Π/(1 + uΠ).

Wave vectors are in units of pF and frequencies in units of EF, in and out.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

from yuragi._types import Array
from yuragi.electron_gas.gas import DENSITY, Gas, lindhard
from yuragi.electron_gas.grids import Grids, grids_for
from yuragi.electron_gas.local_fields import LocalField, local_field, warn_if_hot
from yuragi.electron_gas.self_energy import WARD, Solution, Theory, require_supported
from yuragi.errors import InputError, warn
from yuragi.numerics.panels import gauss_panels, graded_edges


class Spheres(NamedTuple):
    """Any n(p) as a sum of filled spheres, so that its Lindhard function is known on the real axis too."""

    radii: Array
    weights: Array

    @classmethod
    def of(cls, grids: Grids, n: Array) -> "Spheres":
        radii, widths = gauss_panels(
            np.interp(
                np.arange(8 * len(grids.panels.edges) - 7) / 8, range(len(grids.panels.edges)), grids.panels.edges
            ),
            3,
        )
        weights = -widths * (grids.panels.interpolation(radii, 1) @ n)
        kept = np.abs(weights) * radii**3 > 1e-11
        return cls(radii[kept], weights[kept])

    def __call__(self, q: Array, frequency: Array) -> Array:
        return lindhard(self.radii, np.asarray(q)[..., None], np.asarray(frequency)[..., None]) @ self.weights


class Plasmon(NamedTuple):
    energy: float  # where the real part of 1 + (u + f) Π_in vanishes
    width: float  # full, at half maximum
    weight: float  # its share of the f-sum


@dataclass(frozen=True, eq=False)
class DensityResponse:
    """ε, S and the plasmon: of a solution, by `of`, or of the free gas with a kernel, by `free`."""

    gas: Gas
    theta: float
    kernel: LocalField
    spheres: Spheres | None  # None for GW, whose bubble is known on the imaginary axis only
    solution: Solution | None = None

    @classmethod
    def free(cls, rs: float, theta: float = 0.0, kernel: Any = "rpa") -> "DensityResponse":
        """RPA, or time-dependent DFT with a kernel."""
        require_supported(rs, theta or None)
        spheres = Spheres.of(grids_for(theta), grids_for(theta).free_n) if theta else Spheres(np.ones(1), np.ones(1))
        return cls(Gas(rs), theta, local_field(kernel), spheres)._vetted()

    @classmethod
    def of(cls, solution: Solution) -> "DensityResponse":
        """That of the scheme's own W̃. For G0W0 and GW0 it is RPA."""
        theory = solution.theory
        if theory.scheme == "hartree-fock":
            raise InputError("response: hartree-fock screens nothing. Use rpa or tddft.")
        n = solution.green.n if theory.scheme in WARD else theory.grids.free_n
        spheres = None if theory.scheme == "gw" else Spheres.of(theory.grids, n)
        return cls(theory.gas, theory.grids.theta, theory.kernel, spheres, solution)._vetted()

    def _vetted(self) -> "DensityResponse":
        """Itself, with a warning if the kernel makes it unphysical. With no kernel it cannot be."""
        if self.kernel.name == "rpa":
            return self
        warn_if_hot(self.kernel, self.theta)
        if not self.is_stable:
            warn("With this kernel the gas is unstable to a density wave, so its response means nothing.")
        elif abs(self.f_sum_error) > 0.01:
            warn(
                f"S(q, ω) misses the f-sum rule by {abs(self.f_sum_error):.0%}. The kernel may not be causal, or may "
                "give a mode that is too sharp to be found. Do not trust the response at real frequencies."
            )
        return self

    def _parts(self, q: Array | float, frequency: Array | complex) -> tuple[Array, Array, Array]:
        """u, Π_in and the local-field factor."""
        if self.spheres is None:
            raise InputError("response: self-consistent GW is solved on the imaginary axis only. Use another scheme.")
        q, frequency = np.asarray(q, float), np.asarray(frequency, complex) / 2
        field = self.kernel(self.gas, q, frequency)
        if self.solution and (theory := self.solution.theory).subtracts_occupation:
            field = field - theory.occupation_part(self._free(q, 0 * q).real, self.spheres(q, 0 * q).real, q)
        return self.gas.coulomb(q), self.spheres(q, frequency), field

    @cached_property
    def _free(self) -> Spheres:
        return Spheres.of(grids_for(self.theta), grids_for(self.theta).free_n)

    def _denominator(self, q: Array | float, frequency: Array | complex) -> Array:
        u, bubble, field = self._parts(q, frequency)
        return 1 + u * (1 - field) * bubble

    def dielectric(self, q: Array | float, frequency: Array | complex) -> Array:
        u, bubble, field = self._parts(q, frequency)
        return 1 + u * bubble / (1 - u * field * bubble)

    def loss(self, q: Array | float, frequency: Array) -> Array:
        """−Im 1/ε. A plasmon with no width does not show in it."""
        u, bubble, field = self._parts(q, frequency)
        return (u * bubble / (1 + u * (1 - field) * bubble)).imag

    def dynamic_structure(self, q: Array | float, frequency: Array) -> Array:
        """S(q, ω) per electron, times EF, for ω > 0."""
        thermal = -np.expm1(-frequency / self.theta) if self.theta else 1.0
        return self.loss(q, frequency) / (2 * np.pi * DENSITY * self.gas.coulomb(np.asarray(q)) * thermal)

    def plasmon(self, q: float) -> Plasmon | None:
        """None if it has dissolved in the continuum."""
        top = 2 * q + q**2 + 2 * self.gas.plasma_energy / self.gas.EF + 6 * q * self.theta**0.5
        trials = np.unique(np.append(np.linspace(0.02, 1, 50) * top, 2 * q + q**2))
        values = self._denominator(q, trials).real
        if not (rises := np.flatnonzero((values[:-1] < 0) & (values[1:] >= 0))).size:
            return None
        energy = brentq(lambda w: self._denominator(q, w).real, *trials[rises[-1] : rises[-1] + 2], xtol=1e-13)
        below, at, above = self._denominator(q, energy * (1 + 1e-6 * np.array([-1, 0, 1])))
        slope, (_, bubble, _) = (above - below).real / (2e-6 * energy), self._parts(q, energy)
        return Plasmon(
            energy, max(2 * at.imag / slope, 0.0), float(-energy * bubble.real / (2 * slope * DENSITY * q**2))
        )

    @cached_property
    def critical_q(self) -> float | None:
        """Where the plasmon meets the edge of the continuum, ω = q pF + q²/2."""
        q = np.linspace(0.05, 2, 40)
        values = self._denominator(q, 2 * q + q**2).real
        if not (ends := np.flatnonzero((values[:-1] < 0) & (values[1:] >= 0))).size:
            return None
        return float(brentq(lambda q: self._denominator(q, 2 * q + q**2).real, *q[ends[0] : ends[0] + 2], xtol=1e-10))

    def f_sum(self, q: float) -> float:
        """∫ ω S dω over n q²/2, on the real axis."""
        plasmon, points = self.plasmon(q), [abs(2 * q - q**2), 2 * q + q**2]
        window = 1e-5 * plasmon.energy if plasmon else 0.0
        energies, weights = gauss_panels(
            graded_edges(0, 3000, [*points, plasmon.energy] if plasmon else points, window or 1e-5, 2.5), 4
        )
        kept = np.abs(energies - plasmon.energy) > window if plasmon else slice(None)
        total = (
            (weights * energies)[kept]
            @ self.loss(q, energies[kept])
            / (2 * np.pi * DENSITY * q**2 * self.gas.coulomb(np.array(q)))
        )
        return float(total + (plasmon.weight * np.arctan2(2 * window, plasmon.width) * 2 / np.pi if plasmon else 0))

    @cached_property
    def f_sum_error(self) -> float:
        """`f_sum` less 1: the larger of its values at 0.5 pF, where there is a plasmon, and at 1.5 pF."""
        return max((self.f_sum(q) - 1 for q in (0.5, 1.5)), key=abs)

    @cached_property
    def _imaginary(self) -> tuple[Array, Array, Array, Array]:
        """The grid of q; Π_in and the local-field factor at (q, iν), with ν = 0 first; and the weights of T Σ_ν."""
        grids = grids_for(self.theta or 0.01) if self.solution is None else self.solution.theory.grids
        if not self.theta:
            nu, weights = gauss_panels(graded_edges(0, 1e9, [0], 1e-5, 3), 6)
            return (
                grids.q,
                *(own.real for own in self._parts(grids.q[:, None], 2j * np.append(0, nu))[1:]),
                np.append(0, weights / np.pi),
            )  # type: ignore[return-value]
        theory = self.solution.theory if self.solution else Theory(self.gas, grids, "g0w0", self.kernel, False)
        green = (self.solution.green.n, self.solution.green.in_time) if self.solution else (grids.free_n, grids.free_n)
        return grids.q, *theory.polarisation(*green), grids.bosonic_sum(np.eye(len(grids.nu)))

    @cached_property
    def _screened(self) -> Array:
        """−Q_ρρ(q, iν)."""
        q, bubble, field, _ = self._imaginary
        return bubble / (1 + self.gas.coulomb(q)[:, None] * (1 - field) * bubble)

    @property
    def is_stable(self) -> bool:
        return bool(self._screened[:, 0].min() > -1e-6)

    def _between(self, values: Array, q: Array) -> Array:
        grid = self._imaginary[0]
        return CubicSpline(grid, values)(q)

    def static_response(self, q: Array) -> Array:
        """−Q_ρρ(q, 0) over the free density of states at T = 0."""
        if self.spheres is None:
            return np.pi**2 * self._between(self._screened[:, 0], q)
        return np.pi**2 * (self._parts(q, 0 * q)[1] / self._denominator(q, 0 * q)).real

    def static_structure(self, q: Array) -> Array:
        return self._between(self._screened @ self._imaginary[3] / DENSITY, q)

    def pair_distribution(self, r: Array) -> Array:
        """g at r pF. Wave vectors beyond 20 pF are damped, which blurs it over 0.1/pF."""
        q = np.arange(0.005, 24, 0.01)
        hole = (self.static_structure(q) - 1) * np.exp(-((q / 20) ** 16))
        return 1 + np.sinc(np.outer(r, q) / np.pi) @ (q**2 * hole) * 0.01 / (2 * np.pi**2 * DENSITY)

    @property
    def stiffness(self) -> float:
        """κ₀/κ from Π at q → 0, where κ₀ is that of the free gas at T = 0."""
        q, bubble, field, _ = self._imaginary
        return float((1 / bubble[0, 0] - self.gas.coulomb(q[0]) * field[0, 0]) / np.pi**2)

    def high_frequency_weight(self, q: float, nu: float) -> float:
        """ν²Π/nq² near q and ν, which is 1 for ν far above the continuum if charge is conserved."""
        if not self.theta:
            return float((nu / 2) ** 2 * self._parts(q, 1j * nu)[1].real / (DENSITY * q**2))
        grids = grids_for(self.theta) if self.solution is None else self.solution.theory.grids
        i, j = np.abs(grids.q - q).argmin(), np.abs(grids.nu - nu / 2).argmin()
        return float(grids.nu[j] ** 2 * self._imaginary[1][i, j] / (DENSITY * grids.q[i] ** 2))
