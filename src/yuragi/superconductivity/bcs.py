"""The BCS equation for a flat band, with an attraction that is constant up to a cutoff."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from scipy.integrate import quad
from scipy.optimize import brentq

_WEAKEST = 0.01  # of g; the gap is then 1e-43 of the cutoff, and is taken as zero
_TC_OVER_GAP = 0.4, 0.6  # it goes from 0.567 at weak coupling to 0.5 at strong


@dataclass(frozen=True)
class BCS:
    """1 = g ∫₀^ω dξ tanh(E/2T)/E, with E² = ξ² + Δ²."""

    coupling: float  # g = N(0)V
    cutoff: float  # ω, eV

    @property
    def gap_at_zero(self) -> float:
        """Δ(0) in eV; zero if the coupling is too weak, or repels."""
        return self.cutoff / math.sinh(1 / self.coupling) if self.coupling > _WEAKEST else 0.0

    @property
    def tc(self) -> float:
        """The transition temperature in eV; zero if there is no gap."""
        return self._root(lambda T: self._excess(0.0, T), *_TC_OVER_GAP) if self.gap_at_zero else 0.0

    @property
    def gap_ratio(self) -> float | None:
        """2Δ(0)/kTc, if there is a gap."""
        return 2 * self.gap_at_zero / self.tc if self.gap_at_zero else None

    def gap(self, temperature: float) -> float:
        """Δ at a temperature, both in eV."""
        if not self.gap_at_zero or self._excess(0.0, temperature) <= 0:
            return 0.0
        return self._root(lambda gap: self._excess(gap, temperature), 0.0, 1.001)

    def _excess(self, gap: float, temperature: float) -> float:
        """The right side less the left. The integral is over ln ξ, since Δ and T may lie many decades below ω."""

        def integrand(logarithm: float) -> float:
            xi = math.exp(logarithm)
            energy = math.hypot(xi, gap)
            return xi * math.tanh(energy / (2 * temperature)) / energy

        least_scale = min(max(gap, temperature), self.cutoff)
        integral, _ = quad(integrand, math.log(1e-12 * least_scale), math.log(self.cutoff), limit=200)
        return self.coupling * integral - 1

    def _root(self, excess: Callable[[float], float], low: float, high: float) -> float:
        """In eV, between bounds that are in units of Δ(0)."""
        return self.gap_at_zero * brentq(lambda x: excess(x * self.gap_at_zero), low, high)
