"""Mode-mode coupling near a charge-density wave, for two perfectly nested isotropic bands.

ε_A = −ε_B = v (k − kF) in a spherical zone of radius 1 that holds one state per band and spin; ⟨…⟩ = 3∫k² dk. Energies
and temperatures are in units of half the band width, so v = 2.

    R = 1 − (λ/ρ₀)(χ₀ − A X²),   ξ² = b′(1 − R) + (λ/ρ₀)(c − a X²),   X² = (λT/2ρ₀) ⟨z coth z / (R + ξ²p²)⟩
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import zeta

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError
from yuragi.numerics.fermi import smeared
from yuragi.numerics.panels import gauss_panels

VELOCITY = 2.0
_FAILED = "the expansion in the fluctuations fails, since ξ² turns negative. Raise b."


def _graded(start: float, end: float) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on panels that shrink towards `start`."""
    return gauss_panels(start + (end - start) * np.append(0, np.geomspace(1e-9, 1, 40)), 12)


class Fluctuations(NamedTuple):
    temperature: float
    X2: float  # the mean square of the displacement field
    R: float  # ω² of the soft mode, over its bare value
    xi2: float  # its dispersion: ω² ∝ R + ξ²p²

    @property
    def coherence_length(self) -> float:
        """In units of the inverse radius of the zone."""
        return float(np.sqrt(self.xi2 / self.R)) if self.R > 0 else np.inf


class Electrons(NamedTuple):
    dos: Array  # ρ(ε)/ρ₀
    susceptibility: float  # χ_s / 2μ_B²
    resistivity: float  # e = ħ = 1, and the cell has unit volume


@dataclass(frozen=True)
class ModeCoupling:
    """Fluctuations above a density wave, in two nested bands. Energies are in half the band width."""

    coupling: float  # λ
    b: float  # the dispersion of the coupling, in units of 1/kF²
    kF: float
    phonon_energy: float = 0.0  # ħω_Q; zero is the classical limit

    def __post_init__(self) -> None:
        if not (self.coupling > 0 and self.b >= 0 and 0 < self.kF < 1 and self.phonon_energy >= 0):
            raise InputError("the model needs coupling > 0, b ≥ 0, 0 < kF < 1 and phonon_energy ≥ 0.")

    @property
    def _strength(self) -> float:
        """λ/ρ₀, where ρ₀ = 3kF² counts both bands and one spin."""
        return self.coupling / (3 * self.kF**2)

    def _coefficients(self, T: float) -> tuple[float, float, float, float]:
        """χ₀, A, c and a, each times λ/ρ₀."""
        k, weights = map(np.concatenate, zip(_graded(self.kF, 0), _graded(self.kF, 1), strict=True))
        y, weights = np.abs(VELOCITY * (k - self.kF) / (2 * T)), 3 * k**2 * weights
        t = np.tanh(y)
        quartic = np.where(y < 1e-3, 2 / 3, (t - y * (1 - t**2)) / y**3)
        chi, A = weights @ (t / y) / (2 * T), 3 * weights @ quartic / (16 * T**3)
        c, a = 7 * zeta(3) / (48 * (np.pi * T) ** 2), 155 * zeta(5) / (384 * (np.pi * T) ** 4)
        return self._strength * chi, self._strength * A, *(self.coupling * VELOCITY**2 * own for own in (c, a))

    def _state(self, T: float, X2: float, coefficients: tuple[float, ...]) -> Fluctuations:
        chi, A, c, a = coefficients
        R = max(1 - chi + A * X2, 0.0)
        return Fluctuations(T, X2, R, self.b / self.kF**2 * (1 - R) + c - a * X2)

    def _excess(self, state: Fluctuations) -> float:
        """X² less what the modes that it gives would fluctuate."""
        p, weights = _graded(0, 1)
        squares = state.R + state.xi2 * p**2
        z = np.maximum(self.phonon_energy * np.sqrt(squares) / (2 * state.temperature), 1e-12)
        mean = float((3 * p**2 * weights) @ (z / np.tanh(z) / squares))
        return state.X2 - self._strength * state.temperature / 2 * mean

    def tc_rpa(self) -> float:
        def excess(logarithm: float) -> float:
            return self._coefficients(np.exp(logarithm))[0] - 1

        if excess(-16) < 0:
            raise InputError("coupling: it is so weak that Tc lies below 1e-7 of the band width. Raise it.")
        return float(np.exp(brentq(excess, -16, np.log(self._strength) + 1, xtol=1e-13)))

    def critical(self) -> Fluctuations | None:
        """At the highest temperature with R = 0. None if the zero-point motion alone prevents the order."""

        def at(T: float) -> Fluctuations:
            coefficients = self._coefficients(T)
            return self._state(T, max(coefficients[0] - 1, 0.0) / coefficients[1], coefficients)

        hot = self.tc_rpa()
        for cold in hot * 0.99 ** np.arange(1, 700):
            if (state := at(cold)).xi2 <= 0:
                raise ConvergenceError(f"below T = {hot:.4g}, before the order sets in, {_FAILED}")
            if self._excess(state) > 0:
                return at(brentq(lambda T: self._excess(at(T)), cold, hot, xtol=1e-15))._replace(R=0.0)
            hot = cold
        return None

    def solve(self, T: float) -> Fluctuations:
        """Above Tc. Of the roots in X², the smallest is the physical one, which iteration would not always find."""
        chi, A, *_ = coefficients = self._coefficients(T)
        low = max(chi - 1, 0.0) / A
        first, second = (self._state(T, X2, coefficients) for X2 in (low, low + 1))
        if first.xi2 > 0 and self._excess(first) > 0:
            raise InputError(f"T = {T:g} lies in the ordered phase, which this theory does not treat.")
        trials = low + max(first.xi2, 0) / (first.xi2 - second.xi2) * np.linspace(0, 1, 200, endpoint=False)
        for high in trials[1:] if first.xi2 > 0 else ():
            if self._excess(self._state(T, high, coefficients)) > 0:
                root = brentq(lambda X2: self._excess(self._state(T, X2, coefficients)), low, high, xtol=1e-16)
                return self._state(T, root, coefficients)
            low = high
        raise ConvergenceError(f"at T = {T:g}, {_FAILED}")

    def electrons(self, state: Fluctuations, energies: Array) -> Electrons:
        """Scattered by static fluctuations: Σ_A(k, ε) = ∫ds W(k, s) / (ε + i0 + v (s − kF)). Band B mirrors band A."""
        T, _, R, xi2 = state
        h = 1e-3
        k, s = np.linspace(0, 1, 1001).clip(1e-9)[:, None], h * np.arange(1, 2000)
        far, near = (R + xi2 * np.minimum(own, 1) ** 2 + 1e-300 for own in (k + s, np.abs(k - s)))
        W = self._strength * T / 2 * 3 * s / (4 * k * xi2) * np.log(far / near)
        thermal = T * np.linspace(-14, 14, 281)
        points, places = np.unique(np.concatenate([energies, -energies, thermal, [0.0]]).round(12), return_inverse=True)
        # W is linear between its nodes, and is transformed exactly.
        x = h * np.arange(2001)[:, None] - (self.kF - points / VELOCITY)
        hats = np.diff(x * np.log(x + 1e-300j), 2, axis=0) / (h * VELOCITY)
        inverse = points - VELOCITY * (k - self.kF) - W @ hats.real + 1j * (np.abs(W @ hats.imag) + 1e-13)  # 1/G
        # So is 1/G, which leaves no need for a broadening.
        cells = np.diff(k**3, axis=0) * np.diff(np.log(inverse), axis=0) / np.diff(inverse, axis=0)
        above, below, warm, _ = np.split(
            -cells.imag.sum(axis=0)[places] / np.pi, np.cumsum([len(energies)] * 2 + [len(thermal)])
        )
        spectral = (1 / inverse[:, places[-1]]).imag
        conductivity = 4 / (3 * np.pi) * np.trapezoid(3 * k[:, 0] ** 4 * (VELOCITY / self.kF * spectral) ** 2, k[:, 0])
        susceptibility = 2 * np.trapezoid(warm * smeared(thermal, T)[1], thermal)
        return Electrons((above + below) / (3 * self.kF**2), float(susceptibility), float(1 / conductivity))
