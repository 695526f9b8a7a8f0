"""The density response: ε = 1 + uΠ, with Π = Π_in/(1 + fΠ_in), and Q_ρρ = −Π/(1 + uΠ).

Wave vectors are in units of pF and frequencies in units of EF, in and out. The continuum lies below ω = 2q + q².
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
from yuragi.electron_gas.schemes import THETA_RANGE, WARD, require_supported
from yuragi.electron_gas.solution import Solution
from yuragi.electron_gas.theory import Theory
from yuragi.errors import InputError, warn
from yuragi.numerics.panels import gauss_panels, graded_edges

CUT = 20.0  # over pF; g(r) damps the wave vectors beyond, since the grid of p ends soon after

_SUBPANELS = 8  # into which each panel of p is split for the spheres
_NO_ELECTRONS = 1e-11  # the share of the density below which a sphere is dropped
_F_SUM_TOLERANCE = 0.01
_NOISE = 1e-6  # by which the static response of a stable gas may be negative
_SLOPE_STEP = 1e-6  # relative, of the difference at a plasmon
_WINDOW = 1e-5  # relative; so near a plasmon, the f-sum takes its Lorentzian in place of a quadrature


class Spheres(NamedTuple):
    """Any n(p) as a sum of filled spheres, so that its Lindhard function is known on the real axis too."""

    radii: Array
    weights: Array  # −dn/dp times the width that each stands for

    @classmethod
    def of(cls, grids: Grids, n: Array) -> "Spheres":
        edges = grids.panels.edges
        places = np.arange(_SUBPANELS * (len(edges) - 1) + 1) / _SUBPANELS
        radii, widths = gauss_panels(np.interp(places, range(len(edges)), edges), 3)
        weights = -widths * (grids.panels.interpolation(radii, 1) @ n)
        kept = np.abs(weights) * radii**3 > _NO_ELECTRONS
        return cls(radii[kept], weights[kept])

    @classmethod
    def free(cls, theta: float) -> "Spheres":
        if not theta:
            return cls(np.ones(1), np.ones(1))
        grids = grids_for(theta)
        return cls.of(grids, grids.free_n)

    def __call__(self, q: Array, frequency: Array) -> Array:
        """Π at a complex frequency, in the solvers' units."""
        return lindhard(self.radii, np.asarray(q)[..., None], np.asarray(frequency)[..., None]) @ self.weights


class Plasmon(NamedTuple):
    energy: float  # where the real part of 1 + (u + f) Π_in vanishes
    width: float  # full, at half maximum
    weight: float  # its share of the f-sum


class _Parts(NamedTuple):
    u: Array
    bubble: Array  # Π_in
    field: Array  # the local-field factor, −f/u

    @property
    def denominator(self) -> Array:
        """1 + (u + f) Π_in."""
        return 1 + self.u * (1 - self.field) * self.bubble


class _ImaginaryAxis(NamedTuple):
    q: Array
    parts: _Parts  # (q, iν), with ν = 0 first
    weights: Array  # of T Σ_ν

    @property
    def screened(self) -> Array:
        """−Q_ρρ, (q, iν)."""
        return self.parts.bubble / self.parts.denominator


def _rises(values: Array) -> Array:
    """The indices after which the values go up through zero."""
    return np.flatnonzero((values[:-1] < 0) & (values[1:] >= 0))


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
        """RPA, or time-dependent DFT with a kernel as `local_field` takes it. `theta` is T/EF."""
        require_supported(rs, theta or None)
        return cls(Gas(rs), theta, local_field(kernel), Spheres.free(theta))._vetted()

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
        elif abs(self.f_sum_error) > _F_SUM_TOLERANCE:
            warn(
                f"S(q, ω) misses the f-sum rule by {abs(self.f_sum_error):.0%}. The kernel may not be causal, or may "
                "give a mode that is too sharp to be found. Do not trust the response at real frequencies."
            )
        return self

    # At any frequency on or above the real axis.

    def _parts(self, q: Array | float, frequency: Array | complex) -> _Parts:
        if self.spheres is None:
            raise InputError("response: self-consistent GW is solved on the imaginary axis only. Use another scheme.")
        q = np.asarray(q, float)
        frequency = np.asarray(frequency, complex) / 2  # in the solvers' units
        field = self.kernel(self.gas, q, frequency)
        if self.solution and self.solution.theory.subtracts_occupation:
            free = self._free_spheres(q, 0 * q).real
            interacting = self.spheres(q, 0 * q).real
            field = field - self.solution.theory.occupation_part(free, interacting, q)
        return _Parts(self.gas.coulomb(q), self.spheres(q, frequency), field)

    @cached_property
    def _free_spheres(self) -> Spheres:
        return Spheres.free(self.theta)

    def dielectric(self, q: Array | float, frequency: Array | complex) -> Array:
        """ε. The two arguments broadcast."""
        u, bubble, field = self._parts(q, frequency)
        return 1 + u * bubble / (1 - u * field * bubble)

    def loss(self, q: Array | float, frequency: Array) -> Array:
        """−Im 1/ε. A plasmon with no width does not show in it."""
        parts = self._parts(q, frequency)
        return (parts.u * parts.bubble / parts.denominator).imag

    def dynamic_structure(self, q: Array | float, frequency: Array) -> Array:
        """S(q, ω) per electron, times EF, for ω > 0."""
        thermal = -np.expm1(-frequency / self.theta) if self.theta else 1.0
        return self.loss(q, frequency) / (2 * np.pi * DENSITY * self.gas.coulomb(np.asarray(q)) * thermal)

    def plasmon(self, q: float) -> Plasmon | None:
        """None if it has dissolved in the continuum."""

        def real_denominator(frequency: Array | float) -> Array:
            return self._parts(q, frequency).denominator.real

        edge = 2 * q + q**2
        highest = edge + 2 * self.gas.plasma_energy / self.gas.EF + 6 * q * self.theta**0.5
        trials = np.unique(np.append(np.linspace(0.02, 1, 50) * highest, edge))
        rises = _rises(real_denominator(trials))
        if not rises.size:
            return None
        energy = brentq(real_denominator, trials[rises[-1]], trials[rises[-1] + 1], xtol=1e-13)

        below, at, above = self._parts(q, energy * (1 + _SLOPE_STEP * np.array([-1, 0, 1]))).denominator
        slope = (above - below).real / (2 * _SLOPE_STEP * energy)
        weight = -energy * self._parts(q, energy).bubble.real / (2 * slope * DENSITY * q**2)
        return Plasmon(energy, max(2 * at.imag / slope, 0.0), float(weight))

    @cached_property
    def critical_q(self) -> float | None:
        """Where the plasmon meets the edge of the continuum, ω = q pF + q²/2."""

        def on_edge(q: Array) -> Array:
            return self._parts(q, 2 * q + q**2).denominator.real

        trials = np.linspace(0.05, 2, 40)
        rises = _rises(on_edge(trials))
        if not rises.size:
            return None
        return float(brentq(on_edge, trials[rises[0]], trials[rises[0] + 1], xtol=1e-10))

    def f_sum(self, q: float) -> float:
        """∫ ω S dω over n q²/2, on the real axis."""
        kinks = [abs(2 * q - q**2), 2 * q + q**2]
        if plasmon := self.plasmon(q):
            window = _WINDOW * plasmon.energy
            energies, weights = gauss_panels(graded_edges(0, 3000, [*kinks, plasmon.energy], window, 2.5), 4)
            is_outside = np.abs(energies - plasmon.energy) > window
            energies, weights = energies[is_outside], weights[is_outside]
            in_window = plasmon.weight * np.arctan2(2 * window, plasmon.width) * 2 / np.pi
        else:
            energies, weights = gauss_panels(graded_edges(0, 3000, kinks, _WINDOW, 2.5), 4)
            in_window = 0.0
        moment = (weights * energies) @ self.loss(q, energies)
        return float(moment / (2 * np.pi * DENSITY * q**2 * self.gas.coulomb(np.array(q))) + in_window)

    @cached_property
    def f_sum_error(self) -> float:
        """`f_sum` less 1: the larger of its values at 0.5 pF, where there is a plasmon, and at 1.5 pF."""
        return max((self.f_sum(q) - 1 for q in (0.5, 1.5)), key=abs)

    # From the imaginary axis, where GW is known too.

    @property
    def _grids(self) -> Grids:
        """At T = 0, those of the coldest gas, for their q."""
        return self.solution.theory.grids if self.solution else grids_for(self.theta or THETA_RANGE[0])

    @cached_property
    def _imaginary(self) -> _ImaginaryAxis:
        grids = self._grids
        u = self.gas.coulomb(grids.q)[:, None]
        if not self.theta:  # T Σ_ν becomes ∫₀^∞ dν/π
            nu, weights = gauss_panels(graded_edges(0, 1e9, [0], 1e-5, 3), 6)
            parts = self._parts(grids.q[:, None], 2j * np.append(0, nu))
            real_parts = _Parts(u, parts.bubble.real, parts.field.real)
            return _ImaginaryAxis(grids.q, real_parts, np.append(0, weights / np.pi))
        if self.solution:
            bubble, field = self.solution.theory.polarisation(self.solution.green.n, self.solution.green.in_time)
        else:
            free = Theory(self.gas, grids, "g0w0", self.kernel, subtracts_occupation=False)
            bubble, field = free.free_bubble, free.field
        return _ImaginaryAxis(grids.q, _Parts(u, bubble, field), grids.bosonic_sum(np.eye(len(grids.nu))))

    @property
    def is_stable(self) -> bool:
        """Against a static density wave of any q."""
        return bool(self._imaginary.screened[:, 0].min() > -_NOISE)

    def static_response(self, q: Array) -> Array:
        """−Q_ρρ(q, 0) over the free density of states at T = 0."""
        if self.spheres is None:
            axis = self._imaginary
            return np.pi**2 * CubicSpline(axis.q, axis.screened[:, 0])(q)
        parts = self._parts(q, 0 * q)
        return np.pi**2 * (parts.bubble / parts.denominator).real

    def static_structure(self, q: Array) -> Array:
        """S(q) = −T Σ_ν Q_ρρ(q, iν)/n."""
        axis = self._imaginary
        return CubicSpline(axis.q, axis.screened @ axis.weights / DENSITY)(q)

    def pair_distribution(self, r: Array) -> Array:
        """g at r pF. Wave vectors beyond 20 pF are damped, which blurs it over 0.1/pF.

        g(r) = 1 + ∫q²dq [S(q) − 1] sin(qr)/qr / 2π²n
        """
        step = 0.01
        q = np.arange(step / 2, 1.2 * CUT, step)
        hole = (self.static_structure(q) - 1) * np.exp(-((q / CUT) ** 16))
        return 1 + np.sinc(np.outer(r, q) / np.pi) @ (q**2 * hole) * step / (2 * np.pi**2 * DENSITY)

    @property
    def stiffness(self) -> float:
        """κ₀/κ from Π at q → 0, where κ₀ is that of the free gas at T = 0."""
        u, bubble, field = (part[0, 0] for part in self._imaginary.parts)
        return float((1 / bubble - u * field) / np.pi**2)

    def high_frequency_weight(self, q: float, nu: float) -> float:
        """ν²Π/nq² near q and ν, which is 1 for ν far above the continuum if charge is conserved."""
        if not self.theta:
            return float((nu / 2) ** 2 * self._parts(q, 1j * nu).bubble.real / (DENSITY * q**2))
        grids = self._grids
        row = np.abs(grids.q - q).argmin()
        column = np.abs(grids.nu - nu / 2).argmin()
        return float(grids.nu[column] ** 2 * self._imaginary.parts.bubble[row, column] / (DENSITY * grids.q[row] ** 2))
