"""Mode-mode coupling near a charge-density wave, for two perfectly nested isotropic bands.

ε_A = −ε_B = v (k − kF) in a spherical zone of radius 1 that holds one state per band and spin; ⟨…⟩ = 3∫k² dk. Energies
and temperatures are in units of half the band width, so v = 2.

    R = 1 − (λ/ρ₀)(χ₀ − A X²),   ξ² = b′(1 − R) + (λ/ρ₀)(c − a X²),   X² = (λT/2ρ₀) ⟨z coth z / (R + ξ²p²)⟩
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import zeta

from yuragi._types import Array
from yuragi.cdw.pseudogap import VELOCITY, Electrons, Scatterers
from yuragi.errors import ConvergenceError, InputError, warn
from yuragi.numerics.limits import Cost
from yuragi.numerics.panels import gauss_panels
from yuragi.response.resolution import percent

_COLDEST, _HOTTEST = 1e-8, 1e4  # the temperatures that the integrals resolve
_GRID_TOLERANCE = 3e-3  # of the electrons' results, relative
_GRID_STEPS = (0.12, 0.06, 0.03, 0.015)  # tried in turn, until two agree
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


def electrons_cost(temperatures: int, energies: int) -> Cost:
    """Of `ModeCoupling.electrons` at so many temperatures and energies."""
    points = 2 * energies + 300
    what = f"temperatures: {temperatures} of them, at {energies} energies,"
    return Cost(what, "Give fewer.", memory=3e7 + 1e5 * points, seconds=1e-4 * temperatures * points)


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
        if max(self.coupling, self.b, self.phonon_energy) > 1e6 or min(self.kF, 1 - self.kF) < 1e-4:
            raise InputError(
                "the model needs coupling, b and phonon_energy up to 1e6, and kF from 0.0001 to 0.9999. Energies are "
                "in half the band width, and kF in the radius of the zone."
            )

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
        """The temperature at which λχ₀ = ρ₀, so that the phonon vanishes with no fluctuations."""

        def excess(logarithm: float) -> float:
            return self._coefficients(np.exp(logarithm))[0] - 1

        if excess(-16) < 0:
            raise InputError("coupling: it is so weak that Tc lies below 1e-7 of the band width. Raise it.")
        if excess(np.log(_HOTTEST / 10)) > 0:
            raise InputError("coupling: it is so strong that Tc lies far above the band width. Lower it, or raise kF.")
        return float(np.exp(brentq(excess, -16, np.log(self._strength) + 1, xtol=1e-13)))

    def critical(self) -> Fluctuations | None:
        """The state at the highest temperature with R = 0. None if the zero-point motion alone prevents the order."""
        state = self._critical
        if state is None:
            warn("The zero-point motion prevents the order at every temperature down to 1e-3 of that of RPA.")
        else:
            self._check_degenerate(state.temperature, "Tc")
        return state

    @cached_property
    def _critical(self) -> Fluctuations | None:
        def at(T: float) -> Fluctuations:
            coefficients = self._coefficients(T)
            return self._state(T, max(coefficients[0] - 1, 0.0) / coefficients[1], coefficients)

        hot = self.tc_rpa()
        for cold in hot * 0.99 ** np.arange(1, 700):
            if fails := at(cold).xi2 <= 0:
                # The fluctuations diverge as ξ² vanishes, but the order may set in before they are large.
                cold = brentq(lambda T: at(T).xi2, cold, hot, xtol=1e-14 * hot) * (1 + 1e-9)
            if cold < hot and self._excess(at(cold)) > 0:
                if self._excess(at(hot)) < 0:  # else the fluctuations are too weak to move Tc beyond rounding
                    hot = brentq(lambda T: self._excess(at(T)), cold, hot, xtol=1e-14 * hot)
                return at(hot)._replace(R=0.0)
            if fails:
                raise ConvergenceError(f"below T = {hot:.4g}, before the order sets in, {_FAILED}")
            hot = cold
        return None

    def _check_degenerate(self, T: float, name: str) -> None:
        """c and a are taken on the Fermi surface, which holds while the thermal shell is thin beside the band."""
        if (edge := VELOCITY * min(self.kF, 1 - self.kF)) < 2 * T:
            warn(
                f"{name} is over half the distance from the Fermi level to the band's edge, {edge:.3g}. The dispersion "
                "ξ² is expanded about the Fermi surface, so what follows from it is only rough."
            )

    def solve(self, T: float) -> Fluctuations:
        """The fluctuations at a temperature above Tc, in half the band width.

        Of the roots in X², the smallest is the physical one, which iteration would not always find.
        """
        if not _COLDEST <= T <= _HOTTEST:
            raise InputError(f"T = {T:g} is not from {_COLDEST:g} to {_HOTTEST:g}. Give it in half the band width.")
        chi, A, _, a = coefficients = self._coefficients(T)
        low = max(chi - 1, 0.0) / A
        first = self._state(T, low, coefficients)
        if (first.xi2 > 0 and self._excess(first) > 0) or (chi > 1 and self._is_below_tc(T)):
            raise InputError(f"T = {T:g} lies in the ordered phase, which this theory does not treat.")

        span = first.xi2 / (self.b / self.kF**2 * A + a)  # of X², until ξ² vanishes
        for high in low + span * np.linspace(0, 1, 200, endpoint=False)[1:] if span > 0 else ():
            if self._excess(self._state(T, high, coefficients)) > 0:
                root = brentq(
                    lambda X2: self._excess(self._state(T, X2, coefficients)), low, high, xtol=1e-300, maxiter=2000
                )
                self._check_degenerate(T, "A temperature")
                return self._state(T, root, coefficients)
            low = high
        raise ConvergenceError(f"at T = {T:g}, {_FAILED}")

    def _is_below_tc(self, T: float) -> bool:
        """Far below Tc the equations have roots again, which belong to no state."""
        try:
            return self._critical is not None and self._critical.temperature > T
        except ConvergenceError:
            return False

    def electrons(self, state: Fluctuations, energies: Array) -> Electrons:
        """The density of states at `energies`, the spin susceptibility and the resistivity, for static fluctuations.

        state: as `solve` gives it.
        energies: from the Fermi level, (n,), in half the band width.

        The grids are refined until ρ(0), χ_s and the resistivity settle to 0.3 %, and it warns if they do not.
        """
        electrons_cost(1, len(energies)).require()
        T = state.temperature
        scatterers = Scatterers(self.kF, T, self._strength * T / 2, state.R, state.xi2)

        def on_fermi_surface(step: float) -> Array:
            dos, susceptibility, resistivity = scatterers.electrons(np.zeros(1), step)
            return np.array([dos[0], susceptibility, resistivity])

        coarse = on_fermi_surface(_GRID_STEPS[0])
        for step in _GRID_STEPS[1:]:
            fine = on_fermi_surface(step)
            # The error goes as the square of the step, so it is a third of the change.
            if (error := np.abs(coarse / fine - 1).max() / 3) < _GRID_TOLERANCE / 3:
                break
            coarse = fine
        if error > _GRID_TOLERANCE:
            warn(f"At T = {T:.6g}, the electrons' results are uncertain by {percent(error)}, even on the finest grid.")
        return scatterers.electrons(np.asarray(energies, float), step)
