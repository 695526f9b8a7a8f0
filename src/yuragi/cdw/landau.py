"""McMillan's free energy for charge-density waves on a hexagonal lattice.

F = ⟨a α² − b α³ + c α⁴ − d₀ Σ|ψ_i ψ_j|² + gradient terms⟩, with α = Re Σ ψ_i. The coefficients b and c have the first
harmonics b₁ and c₁ of the lattice. For plane waves of one amplitude φ, F = F₂φ² − F₃φ³ + F₄φ⁴.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize

from yuragi._types import Array
from yuragi.errors import InputError

PHASES = ("single-incommensurate", "single-third", "triple-incommensurate", "triple-third", "triple-root13")
NORMAL = "normal"


class Minimum(NamedTuple):
    amplitude: float  # zero if the normal state is lower
    free_energy: float
    angles: Array  # the phases of the three ψ


class Change(NamedTuple):
    a0: float
    above: str
    below: str
    entropy_jump: float  # S above less S below, over a′; zero if the change is continuous


@dataclass(frozen=True)
class Landau:
    """Wave vectors are in units of the reciprocal vector K."""

    q: float
    c0: float
    b0: float = 0.0
    b1: float = 0.0
    c1: float = 0.0
    d0: float = 0.0
    e0: float = 0.0
    f0: float = 0.0

    def __post_init__(self) -> None:
        lowest = min(self.powers(name, _grid())[1].min() for name in PHASES)
        if lowest <= 0 or min(self.e0, self.f0) < 0:
            raise InputError(
                "this free energy is unbounded below. It needs c0 > 0, e0 ≥ 0, f0 ≥ 0, and 15 c0 − 8 d0 + 12 c1 > 0 "
                "(with −6 c1 for c1 > 0)."
            )

    def elastic(self, name: str) -> float:
        """What a wave pays, over φ², for a wave vector other than q."""
        if name.endswith("third"):
            return self.e0 * self.q**2 * (self.q - 1 / 3) ** 2
        along, across = self.q * 3.5 / 13, self.q * 0.75**0.5 / 13  # q·p and |q × p|, for K₁ = 3p₁ − p₂
        return self.e0 * (along - self.q**2) ** 2 + self.f0 * across**2 if name.endswith("13") else 0.0

    def powers(self, name: str, angles: Array) -> tuple[Array, Array]:
        """F₃ and F₄ for phases (..., 3)."""
        total, lock, zero = angles.sum(axis=-1), np.cos(3 * angles) * name.endswith("third"), 0 * angles[..., 0]
        if name.startswith("single"):
            return self.b1 / 4 * lock[..., 0], zero + 3 * self.c0 / 8
        umklapp = zero
        if name == "triple-third":
            umklapp = 1.5 * np.cos(3 * angles - total[..., None]).sum(axis=-1)
        elif name == "triple-root13":
            umklapp = 0.5 * np.cos(3 * angles - np.roll(angles, -1, axis=-1)).sum(axis=-1)
        return 1.5 * self.b0 * np.cos(total) + self.b1 / 4 * lock.sum(axis=-1), 3 * (
            15 * self.c0 - 8 * self.d0
        ) / 8 + self.c1 * umklapp

    def _best(self, name: str, cost: Callable[[Array, Array], Array]) -> Array:
        """The phases at which a function of F₃ and F₄ is lowest."""
        start = _grid()[np.argmin(cost(*self.powers(name, _grid())).round(14))]
        if name in ("triple-third", "triple-root13") and (min(self.b0, self.b1) < 0 or self.c1 > 0):
            options = {"xatol": 1e-8, "fatol": 1e-16, "initial_simplex": start + 0.1 * np.eye(4, 3)}
            return minimize(
                lambda angles: cost(*self.powers(name, angles)), start, method="Nelder-Mead", options=options
            ).x
        return start

    def minimum(self, name: str, a0: float) -> Minimum:
        quadratic = _waves(name) * (a0 / 2 + self.elastic(name))

        def lowest(cubic: Array, quartic: Array) -> tuple[Array, Array]:
            phi = ((3 * cubic + np.sqrt((9 * cubic**2 - 32 * quadratic * quartic).clip(0))) / (8 * quartic)).clip(0)
            return phi, phi**2 * (quadratic - cubic * phi + quartic * phi**2)

        angles = self._best(name, lambda *powers: np.minimum(lowest(*powers)[1], 0))
        phi, energy = lowest(*self.powers(name, angles))
        return Minimum(float(phi), float(energy), angles) if energy < 0 else Minimum(0.0, 0.0, 0 * angles)

    def onset(self, name: str) -> Change:
        """Where the phase first lies below the normal state: at F₂ = F₃²/4F₄, with φ = F₃/2F₄."""
        cubic, quartic = self.powers(name, self._best(name, lambda cubic, quartic: -cubic * np.abs(cubic) / quartic))
        a0 = 2 * (cubic**2 / (4 * quartic * _waves(name)) - self.elastic(name))
        return Change(float(a0), NORMAL, name, float(_waves(name) / 2 * (cubic / (2 * quartic)) ** 2))

    def crossing(self, above: str, below: str, warm: float, cold: float) -> Change:
        """Between two values of a₀ that bracket it."""

        def difference(a0: float) -> float:
            return self.minimum(below, a0).free_energy - self.minimum(above, a0).free_energy

        a0 = brentq(difference, cold, warm, xtol=1e-14)
        first, second = (_waves(name) / 2 * self.minimum(name, a0).amplitude ** 2 for name in (above, below))
        return Change(a0, above, below, second - first)

    def lock_in(self, name: str) -> Change | None:
        """Where a commensurate phase falls below the incommensurate one with as many waves, if it ever does."""
        free = f"{name.partition('-')[0]}-incommensurate"
        if (own := self.onset(name)).a0 >= (warm := self.onset(free).a0):
            return own
        for cold in own.a0 - (warm - own.a0) * np.geomspace(1e-3, 1e7, 31):
            if self.minimum(name, cold).free_energy < self.minimum(free, cold).free_energy:
                return self.crossing(free, name, own.a0, cold)
        return None

    def lock_in_at_equal_amplitudes(self, name: str) -> float | None:
        """The a₀ of the usual estimate, which gives the commensurate phase the incommensurate one's amplitude."""
        count = _waves(name)
        cubic, quartic = self.powers(f"{name.partition('-')[0]}-incommensurate", np.zeros(3))
        more_cubic, more_quartic = np.subtract(self.powers(name, np.zeros(3)), (cubic, quartic))
        roots = np.roots([more_quartic, -more_cubic, count * self.elastic(name)])
        amplitudes = roots.real[(roots.imag == 0) & (roots.real > 0)]
        if min(self.b0, self.b1, -self.c1) < 0 or not len(amplitudes):
            return None
        return float((3 * cubic - 4 * quartic * amplitudes.min()) * amplitudes.min() / count)

    def sequence(self, coldest: float, names: Sequence[str] = PHASES) -> list[Change]:
        """The changes of the lowest of these phases as a₀ falls to `coldest`."""
        changes = [max((self.onset(name) for name in names), key=lambda change: change.a0)]
        if changes[0].a0 <= coldest:
            return []
        warm = changes[0].a0 - 1e-9 * (changes[0].a0 - coldest)
        for cold in changes[0].a0 - (changes[0].a0 - coldest) * np.linspace(0, 1, 61)[1:] ** 2:
            energies = {name: self.minimum(name, cold).free_energy for name in names}
            while lower := [name for name in names if energies[name] < energies[changes[-1].below] * (1 + 1e-12)]:
                changes.append(
                    max((self.crossing(changes[-1].below, name, warm, cold) for name in lower), key=lambda own: own.a0)
                )
                warm = changes[-1].a0
            warm = cold
        return changes


def _waves(name: str) -> int:
    return 1 if name.startswith("single") else 3


@cache
def _grid() -> Array:
    return 2 * np.pi * np.indices((24, 24, 24)).reshape(3, -1).T / 24
