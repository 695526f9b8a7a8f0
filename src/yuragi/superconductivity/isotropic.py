"""Superconductivity from phonons: the BCS equations, and the isotropic Eliashberg equations for a flat band.

Z_n ω_n = ω_n + πT Σ_m λ(ω_n − ω_m) ω_m / √(ω_m² + Δ_m²)
Z_n Δ_n = πT Σ_m [λ(ω_n − ω_m) − μ*] Δ_m / √(ω_m² + Δ_m²),   λ(ν) = Σ_i λ_i ω_i² / (ω_i² + ν²)

μ* acts where both frequencies are below its cutoff.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator, eigsh

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError
from yuragi.numerics.mixing import Anderson
from yuragi.numerics.pade import continued

LOWEST = 3e-4  # of the highest phonon energy; a lower Tc would take too many frequencies


@dataclass(frozen=True, eq=False)
class PhononSpectrum:
    """α²F(ω) = ½ Σ_i λ_i ω_i δ(ω − ω_i)."""

    energies: Array  # eV
    strengths: Array

    def __post_init__(self) -> None:
        if not (self.energies > 0).all() or not self.strengths.sum() > 0:
            raise InputError("the spectrum needs positive energies, and a coupling that is not zero.")

    @classmethod
    def from_alpha2f(cls, energies: Array, values: Array) -> "PhononSpectrum":
        """From samples at ascending energies. Weight at negative ones marks unstable phonons."""
        if np.abs(values[energies < 0]).max(initial=0) > 1e-3 * values.max():
            raise InputError(
                "α²F has weight at negative frequencies, so the phonons are unstable. Stabilise them first."
            )
        kept = (energies > 0) & (values != 0)
        return cls(energies[kept], 2 * (values * np.gradient(energies))[kept] / energies[kept])

    @property
    def coupling(self) -> float:
        """λ."""
        return float(self.strengths.sum())

    @property
    def omega_log(self) -> float:
        return float(np.exp(self.strengths @ np.log(self.energies) / self.coupling))

    @property
    def omega_2(self) -> float:
        return float(np.sqrt(self.strengths @ self.energies**2 / self.coupling))

    @property
    def top(self) -> float:
        return float(self.energies.max())

    @cached_property
    def _binned(self) -> tuple[Array, Array]:
        """ω² and λ in bins 1 % wide, which changes λ(ν) by under 1e-5."""
        bins = np.unique(np.rint(100 * np.log(self.energies)), return_inverse=True)[1]
        sizes = np.abs(self.strengths) + 1e-300
        return np.bincount(bins, sizes * self.energies**2) / np.bincount(bins, sizes), np.bincount(bins, self.strengths)

    def kernel(self, frequencies: Array) -> Array:
        return sum(
            strength * square / (square + frequencies**2) for square, strength in zip(*self._binned, strict=True)
        )


class _Equations:
    """On the positive frequencies at one temperature."""

    def __init__(self, spectrum: PhononSpectrum, mu_star: float, cutoff: float, temperature: float) -> None:
        self.step = 2 * np.pi * temperature
        count = max(math.ceil(max(cutoff, 20 * spectrum.top) / self.step), 48)
        self.frequencies = self.step * (np.arange(count) + 0.5)
        kernel = spectrum.kernel(self.step * np.arange(2 * count))
        # The term n = m cancels between the two equations. Leaving it out keeps them well conditioned.
        kernel[0] = 0
        self.normal = self.frequencies + self.step * np.cumsum(kernel[:count])  # Zω, summed to infinity
        # The last frequency counts in part, so that Tc is continuous in the cutoff.
        self.repulsion = np.sqrt(2 * mu_star * np.clip(cutoff / self.step - np.arange(count), 0, 1))
        self._size = fft.next_fast_len(4 * count, real=True)
        self._kernel = fft.rfft(np.concatenate([kernel, np.zeros(self._size - 4 * count + 1), kernel[:0:-1]]))

    def _sum(self, values: Array, parity: int) -> Array:
        """πT Σ_m λ(ω_n − ω_m) values_m, over both signs of ω_m."""
        both = fft.irfft(
            self._kernel * fft.rfft(np.concatenate([parity * values[::-1], values]), self._size), self._size
        )
        return self.step / 2 * both[len(values) : 2 * len(values)]

    def pairing(self, values: Array) -> Array:
        return self._sum(values, 1) - self.step / 2 * self.repulsion * (self.repulsion @ values)

    def eigenvalue(self) -> float:
        root = self.normal**-0.5
        operator = LinearOperator((len(root),) * 2, lambda x: root * self.pairing(root * x.ravel()), dtype=float)
        return float(eigsh(operator, 1, which="LA", v0=root, tol=1e-10, return_eigenvectors=False)[0])

    def gap(self, start: Array) -> Array:
        gap, mixer = start, Anderson(5, 0.7)
        for count in range(2000):
            sizes = np.hypot(self.frequencies, gap)
            mass = (self.normal + self._sum(self.frequencies / sizes - 1, -1)) / self.frequencies
            change = self.pairing(gap / sizes) / mass - gap
            if np.abs(change).max() < 1e-9 * abs(gap[0]):
                return gap
            # Extrapolation would find Δ = 0 too, so it waits until the solution is near.
            near = count > 5 and np.abs(change).max() < 2e-3 * abs(gap[0])
            gap = mixer.step(gap, change) if near else gap + 0.7 * change
        raise ConvergenceError("the Eliashberg equations did not converge below Tc. Check mu_star and the cutoff.")


@dataclass(frozen=True, eq=False)
class Eliashberg:
    """The isotropic Eliashberg equations of a phonon spectrum, with μ* acting up to `cutoff`, in eV."""

    spectrum: PhononSpectrum
    mu_star: float
    cutoff: float  # of μ*, eV

    def _at(self, temperature: float) -> _Equations:
        return _Equations(self.spectrum, self.mu_star, self.cutoff, temperature)

    @cached_property
    def tc(self) -> float | None:
        """None if it is below LOWEST."""
        hot = 0.2 * self.spectrum.omega_2 * self.spectrum.coupling**0.5  # above the bound of infinite coupling
        while self._at(hot / 2).eigenvalue() < 1:
            if (hot := hot / 2) < LOWEST * self.spectrum.top:
                return None
        return float(brentq(lambda T: self._at(T).eigenvalue() - 1, hot / 2, hot, rtol=1e-9))

    def gap(self, temperature: float) -> tuple[Array, Array]:
        """The Matsubara frequencies and Δ on them."""
        equations = self._at(temperature)
        size = 2 * (self.tc or 0.0) * max(1 - temperature / (self.tc or 1.0), 0.0) ** 0.5
        start = size / (1 + (equations.frequencies / self.spectrum.omega_2) ** 2)
        return equations.frequencies, equations.gap(start) if size else start

    def edge(self) -> tuple[float, float]:
        """The gap that is measured, Re Δ(Δ₀) = Δ₀, at Tc/8; and the spread of its Padé continuations."""
        frequencies, gap = self.gap((self.tc or 0.0) / 8)
        nodes = np.unique(
            np.geomspace(1, min(len(gap), 8 * self.spectrum.top / frequencies[0] + 20), 24).astype(int) - 1
        )
        real = gap[0] * np.linspace(0.5, 2, 301)
        values, spread = continued(1j * frequencies[nodes], gap[nodes], real + 0j)
        i = max(int(np.argmax(values.real < real)), 1)
        return float(np.interp(0, (real - values.real)[i - 1 : i + 1], real[i - 1 : i + 1])), float(np.abs(spread[i]))


@dataclass(frozen=True)
class BCS:
    """1 = g ∫₀^ω dξ tanh(E/2T)/E, with E² = ξ² + Δ²."""

    coupling: float  # g = N(0)V
    cutoff: float  # ω, eV

    def _excess(self, gap: float, temperature: float) -> float:
        def integrand(logarithm: float) -> float:
            energy = math.hypot(xi := math.exp(logarithm), gap)
            return xi * math.tanh(energy / (2 * temperature)) / energy

        low, high = math.log(1e-12 * min(max(gap, temperature), self.cutoff)), math.log(self.cutoff)
        return self.coupling * quad(integrand, low, high, limit=200)[0] - 1

    @property
    def gap_at_zero(self) -> float:
        return self.cutoff / math.sinh(1 / self.coupling) if self.coupling > 0.01 else 0.0

    def _root(self, excess: Callable[[float], float], low: float, high: float) -> float:
        return self.gap_at_zero * brentq(lambda x: excess(x * self.gap_at_zero), low, high)

    @property
    def tc(self) -> float:
        return self._root(lambda T: self._excess(0.0, T), 0.4, 0.6) if self.gap_at_zero else 0.0

    def gap(self, temperature: float) -> float:
        if not self.gap_at_zero or self._excess(0.0, temperature) <= 0:
            return 0.0
        return self._root(lambda gap: self._excess(gap, temperature), 0.0, 1.001)
