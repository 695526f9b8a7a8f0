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
from yuragi.models.mesh_check import percent
from yuragi.numerics.limits import Cost
from yuragi.numerics.panels import gauss_panels

# The temperatures that the integrals resolve.
_COLDEST = 1e-8
_HOTTEST = 1e4

_LOG_LOWEST_TC = -16  # the search for the Tc of RPA ends at this logarithm, about 1e-7
_COOLING = 0.99 ** np.arange(1, 700)  # T over the Tc of RPA, in the search for the true one: down to about 1e-3
_TRIALS_OF_X2 = np.linspace(0, 1, 200, endpoint=False)[1:]  # as shares of the range in which R and ξ² are positive
_GRID_TOLERANCE = 3e-3  # of the electrons' results, relative
_GRID_STEPS = (0.12, 0.06, 0.03, 0.015)  # tried in turn, until two agree
_FAILED = "the expansion in the fluctuations fails, since ξ² turns negative. Raise b."


def _graded(start: float, end: float) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on panels that shrink towards `start`."""
    return gauss_panels(start + (end - start) * np.append(0, np.geomspace(1e-9, 1, 40)), 12)


class _Expansion(NamedTuple):
    """The electrons' response at one temperature, to first order in X² and p². Each term is times λ/ρ₀."""

    temperature: float
    chi: float  # χ₀
    A: float  # by which X² lowers it
    c: float  # its dispersion
    a: float  # by which X² lowers that

    @property
    def least_X2(self) -> float:
        """That at which R vanishes; or zero, above the Tc of RPA."""
        return max(self.chi - 1, 0.0) / self.A


class Fluctuations(NamedTuple):
    """The lattice at one temperature."""

    temperature: float  # in half the band width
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
    """Fluctuations above a density wave, in two nested bands. Energies are in half the band width.

    coupling: λ.
    b: the dispersion of the coupling, in units of 1/kF².
    kF: in the radius of the zone.
    phonon_energy: ħω_Q; zero is the classical limit.
    """

    coupling: float
    b: float
    kF: float
    phonon_energy: float = 0.0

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

    def _expansion(self, T: float) -> _Expansion:
        inside, inside_weights = _graded(self.kF, 0)
        outside, outside_weights = _graded(self.kF, 1)
        k = np.concatenate([inside, outside])
        weights = 3 * k**2 * np.concatenate([inside_weights, outside_weights])

        # χ₀ = ⟨tanh y / y⟩/2T and A = 3 ⟨(tanh y − y sech² y)/y³⟩/16T³, with y = |ε|/2T.
        y = np.abs(VELOCITY * (k - self.kF) / (2 * T))
        tanh = np.tanh(y)
        quartic = np.where(y < 1e-3, 2 / 3, (tanh - y * (1 - tanh**2)) / y**3)  # its limit, where the terms cancel
        chi = weights @ (tanh / y) / (2 * T)
        A = 3 * weights @ quartic / (16 * T**3)

        # These two are taken on the Fermi surface, and are over ρ₀v².
        c = 7 * zeta(3) / (48 * (np.pi * T) ** 2)
        a = 155 * zeta(5) / (384 * (np.pi * T) ** 4)
        on_surface = self.coupling * VELOCITY**2
        return _Expansion(T, self._strength * chi, self._strength * A, on_surface * c, on_surface * a)

    def _state(self, expansion: _Expansion, X2: float) -> Fluctuations:
        """The soft mode at a given X², which need not be the self-consistent one."""
        R = max(1 - expansion.chi + expansion.A * X2, 0.0)
        xi2 = self.b / self.kF**2 * (1 - R) + expansion.c - expansion.a * X2
        return Fluctuations(expansion.temperature, X2, R, xi2)

    def _softest_state(self, T: float) -> Fluctuations:
        """With the least X² that keeps R from being negative."""
        expansion = self._expansion(T)
        return self._state(expansion, expansion.least_X2)

    def _excess(self, state: Fluctuations) -> float:
        """X² less what the modes that it gives would fluctuate."""
        p, weights = _graded(0, 1)
        squares = state.R + state.xi2 * p**2  # ω² of each mode, over the bare one
        z = np.maximum(self.phonon_energy * np.sqrt(squares) / (2 * state.temperature), 1e-12)  # ħω/2T
        mean = float((3 * p**2 * weights) @ (z / np.tanh(z) / squares))
        return state.X2 - self._strength * state.temperature / 2 * mean

    def tc_rpa(self) -> float:
        """The temperature at which λχ₀ = ρ₀, so that the phonon vanishes with no fluctuations."""

        def excess(logarithm: float) -> float:
            return self._expansion(np.exp(logarithm)).chi - 1

        if excess(_LOG_LOWEST_TC) < 0:
            raise InputError("coupling: it is so weak that Tc lies below 1e-7 of the band width. Raise it.")
        if excess(np.log(_HOTTEST / 10)) > 0:
            raise InputError("coupling: it is so strong that Tc lies far above the band width. Lower it, or raise kF.")
        log_too_hot = np.log(self._strength) + 1  # χ₀ is below 1/2T
        return float(np.exp(brentq(excess, _LOG_LOWEST_TC, log_too_hot, xtol=1e-13)))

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
        """Cool in small steps, until the X² that R = 0 needs is more than the modes fluctuate."""

        def xi2(T: float) -> float:
            return self._softest_state(T).xi2

        def excess(T: float) -> float:
            return self._excess(self._softest_state(T))

        hot = self.tc_rpa()
        for cold in hot * _COOLING:
            expansion_fails = xi2(cold) <= 0
            if expansion_fails:
                # The fluctuations diverge as ξ² vanishes, but the order may set in before they are large.
                cold = brentq(xi2, cold, hot, xtol=1e-14 * hot) * (1 + 1e-9)
            if cold < hot and excess(cold) > 0:
                if excess(hot) < 0:  # else the fluctuations are too weak to move Tc beyond rounding
                    hot = brentq(excess, cold, hot, xtol=1e-14 * hot)
                return self._softest_state(hot)._replace(R=0.0)
            if expansion_fails:
                raise ConvergenceError(f"below T = {hot:.4g}, before the order sets in, {_FAILED}")
            hot = cold
        return None

    def _check_degenerate(self, T: float, name: str) -> None:
        """c and a are taken on the Fermi surface, which holds while the thermal shell is thin beside the band."""
        edge = VELOCITY * min(self.kF, 1 - self.kF)
        if edge < 2 * T:
            warn(
                f"{name} is over half the distance from the Fermi level to the band's edge, {edge:.3g}. The dispersion "
                "ξ² is expanded about the Fermi surface, so what follows from it is only rough."
            )

    def solve(self, T: float) -> Fluctuations:
        """The fluctuations at a temperature above Tc, in half the band width."""
        if not _COLDEST <= T <= _HOTTEST:
            raise InputError(f"T = {T:g} is not from {_COLDEST:g} to {_HOTTEST:g}. Give it in half the band width.")
        expansion = self._expansion(T)
        softest = self._state(expansion, expansion.least_X2)
        fluctuates_too_little = softest.xi2 > 0 and self._excess(softest) > 0
        if fluctuates_too_little or (expansion.chi > 1 and self._is_below_tc(T)):
            raise InputError(f"T = {T:g} lies in the ordered phase, which this theory does not treat.")
        state = self._smallest_root(expansion, softest)
        if state is None:
            raise ConvergenceError(f"at T = {T:g}, {_FAILED}")
        self._check_degenerate(T, "A temperature")
        return state

    def _smallest_root(self, expansion: _Expansion, softest: Fluctuations) -> Fluctuations | None:
        """The self-consistent state of least X², which is the physical one; iteration would not always find it.

        None if ξ² turns negative first.
        """

        def excess(X2: float) -> float:
            return self._excess(self._state(expansion, X2))

        span = softest.xi2 / (self.b / self.kF**2 * expansion.A + expansion.a)  # of X², until ξ² vanishes
        if span <= 0:
            return None
        low = softest.X2
        for high in softest.X2 + span * _TRIALS_OF_X2:
            if excess(high) > 0:
                return self._state(expansion, brentq(excess, low, high, xtol=1e-300, maxiter=2000))
            low = high
        return None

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
            electrons = scatterers.electrons(np.zeros(1), step)
            return np.array([electrons.dos[0], electrons.susceptibility, electrons.resistivity])

        coarse = on_fermi_surface(_GRID_STEPS[0])
        for step in _GRID_STEPS[1:]:
            fine = on_fermi_surface(step)
            # The error goes as the square of the step, so it is a third of the change.
            error = np.abs(coarse / fine - 1).max() / 3
            if error < _GRID_TOLERANCE / 3:
                break
            coarse = fine
        if error > _GRID_TOLERANCE:
            warn(f"At T = {T:.6g}, the electrons' results are uncertain by {percent(error)}, even on the finest grid.")
        return scatterers.electrons(np.asarray(energies, float), step)
