"""McMillan's free energy for charge-density waves on a hexagonal lattice.

F = ⟨a α² − b α³ + c α⁴ − d₀ Σ|ψ_i ψ_j|² + gradient terms⟩, with α = Re Σ ψ_i. The coefficients b and c have the first
harmonics b₁ and c₁ of the lattice. For plane waves of one amplitude φ, F = F₂φ² − F₃φ³ + F₄φ⁴.

The coefficients may be in any units, so every tolerance here is relative.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from yuragi._types import Array
from yuragi.cdw.landau_waves import Waves
from yuragi.errors import InputError, warn

PHASES = ("single-incommensurate", "single-third", "triple-incommensurate", "triple-third", "triple-root13")
NORMAL = "normal"

# The sizes of a coefficient between which no free energy overflows.
_SMALLEST = 1e-30
_LARGEST = 1e30

_LARGEST_Q = 100.0  # in K; beyond it, q is refused and not only warned of
_ZONE_BOUNDARY = 0.5  # in K: the point M
_TIE = 1e-11  # free energies that differ by less than this share are equal
_STEPS_PER_DECADE = 8  # of the distance below the first onset, in the search for changes
_MOST_STEPS = 200  # of that search
_LOCK_IN_REACH = 1e7  # how far below the onsets a lock-in is sought, in units of their size


class Minimum(NamedTuple):
    """The lowest state of one phase, in the units of the coefficients."""

    amplitude: float  # φ; zero if the normal state is lower
    free_energy: float
    angles: Array  # the phases of the three ψ, (3,), in radians


class Change(NamedTuple):
    """Where one phase gives way to another as a₀ falls."""

    a0: float
    above: str  # the phase on the warm side, or "normal"
    below: str
    entropy_jump: float  # S above less S below, over a′; zero if the change is continuous


def incommensurate_of(name: str) -> str:
    """The incommensurate phase that has as many waves as this one."""
    single_or_triple = name.partition("-")[0]
    return f"{single_or_triple}-incommensurate"


def require_in_range(name: str, value: float) -> None:
    """Refuse a coefficient whose powers would leave the range of floating-point numbers."""
    if value != 0 and not _SMALLEST <= abs(value) <= _LARGEST:
        raise InputError(
            f"{name} = {value:g} is out of range. Choose units in which its size is from {_SMALLEST:g} to {_LARGEST:g}."
        )


@dataclass(frozen=True)
class Landau:
    """McMillan's coefficients. Wave vectors are in units of the reciprocal vector K.

    q: the wave vector that the electrons favour.
    b0, c0: the means of the cubic and of the quartic coefficient.
    b1, c1: their first harmonics, which favour commensurate waves.
    d0: the cross term; a positive one favours three waves over one.
    e0, f0: the stiffness against a change of the wave vector along itself, and across.

    The quadratic coefficient a₀ stands for the temperature, and is an argument of the methods.
    """

    q: float
    c0: float
    b0: float = 0.0
    b1: float = 0.0
    c1: float = 0.0
    d0: float = 0.0
    e0: float = 0.0
    f0: float = 0.0

    def __post_init__(self) -> None:
        for field in fields(self):
            require_in_range(field.name, getattr(self, field.name))
        if not 0 < self.q <= _LARGEST_Q:
            raise InputError(f"q = {self.q:g} is no wave vector of a density wave. Give it in units of K, like 0.28.")

        # The K/3 waves gain most from c1: all three cosines of their umklapp term reach 1, but their sum only −3/2.
        least_quartic = 15 * self.c0 - 8 * self.d0 + min(12 * self.c1, -6 * self.c1)
        rounding = 1e-12 * max(abs(self.c0), abs(self.d0), abs(self.c1))
        if self.c0 <= 0 or least_quartic <= rounding or min(self.e0, self.f0) < 0:
            raise InputError(
                "this free energy is unbounded below. It needs c0 > 0, e0 ≥ 0, f0 ≥ 0, and 15 c0 − 8 d0 + 12 c1 > 0 "
                "(with −6 c1 for c1 > 0)."
            )
        if self.q > _ZONE_BOUNDARY:
            warn(f"q = {self.q:g} lies outside the first zone. It is in units of the reciprocal vector, so M is 0.5.")

    @cached_property
    def _waves(self) -> dict[str, Waves]:
        return {name: Waves.of(name, self.b0, self.b1, self.c0, self.c1, self.d0) for name in PHASES}

    def elastic(self, name: str) -> float:
        """What a wave pays, over φ², for a wave vector other than q."""
        if name.endswith("third"):
            return self.e0 * self.q**2 * (self.q - 1 / 3) ** 2
        if name.endswith("root13"):
            # The commensurate wave vector p has K₁ = 3p₁ − p₂.
            along = self.q * 3.5 / 13  # q·p
            across = self.q * 0.75**0.5 / 13  # |q × p|
            return self.e0 * (along - self.q**2) ** 2 + self.f0 * across**2
        return 0.0

    def powers(self, name: str, angles: Array) -> tuple[Array, Array]:
        """F₃ and F₄ for phases (..., 3)."""
        return self._waves[name].powers(angles)

    def minimum(self, name: str, a0: float) -> Minimum:
        """The lowest state of one of the PHASES at this a₀, over its amplitude and its three phases."""
        waves = self._waves[name]
        if a0 < self.onset(name).a0:
            amplitude, energy, angles = waves.lowest(waves.count * (a0 / 2 + self.elastic(name)))
            if energy < 0:
                return Minimum(amplitude, energy, angles)
        return Minimum(0.0, 0.0, np.zeros(3))

    def onset(self, name: str) -> Change:
        """Where the phase first lies below the normal state: at F₂ = F₃²/4F₄, with φ = F₃/2F₄."""
        waves = self._waves[name]
        cubic, quartic = waves.powers(waves.onset_angles)
        a0 = 2 * (cubic**2 / (4 * quartic * waves.count) - self.elastic(name))
        return Change(float(a0), NORMAL, name, self._lost_entropy(name, cubic / (2 * quartic)))

    def _lost_entropy(self, name: str, amplitude: Array | float) -> float:
        """That of the normal state less the phase's, over a′: ∂F/∂a₀, which is φ²/2 for each wave."""
        return float(self._waves[name].count / 2 * amplitude**2)

    def lowest(self, a0: float, names: Sequence[str] = PHASES) -> str:
        """The name of the lowest of these phases at a₀, or "normal".

        It warns if another phase is just as low, or if waves of unequal amplitudes would be lower.
        """
        require_in_range("a0", a0)
        winners = self._winners(a0, names)
        energy = self.minimum(winners[0], a0).free_energy
        if energy < 0 and len(winners) > 1:
            warn(
                f"At a0 = {a0:g}, {' and '.join(winners)} have the same free energy, so these coefficients do not "
                "choose among them. The first is named."
            )
        self._check_equal_amplitudes(a0, names)
        return winners[0] if energy < 0 else NORMAL

    def _check_equal_amplitudes(self, a0: float, names: Sequence[str]) -> None:
        # Three waves include a single one, so the comparison is with every phase, asked for or not.
        least = min(self.minimum(name, a0).free_energy for name in PHASES)
        for name in names:
            waves = self._waves[name]
            if waves.count == 3 and waves.has_lower_unequal_state(a0 / 2 + self.elastic(name), least):
                warn(
                    f"At a0 = {a0:g}, the waves of {name} are lower with unequal amplitudes than any of the phases "
                    "treated, whose amplitudes are equal. The order named is not the true minimum."
                )

    def _winners(self, a0: float, names: Sequence[str]) -> list[str]:
        """The phases that share the lowest free energy."""
        energies = [self.minimum(name, a0).free_energy for name in names]
        return [name for name, energy in zip(names, energies, strict=True) if energy <= min(energies) * (1 - _TIE)]

    def crossing(self, above: str, below: str, warm: float, cold: float) -> Change:
        """Where one phase falls below another, between two values of a₀ that bracket it."""

        def difference(a0: float) -> float:
            return self.minimum(below, a0).free_energy - self.minimum(above, a0).free_energy

        if difference(cold) > 0:
            raise InputError(f"{below} does not lie below {above} at a0 = {cold:g}. Give a lower value.")
        # Above its onset a phase has F = 0, and two such would seem to cross anywhere.
        warm = max(min(warm, self.onset(below).a0), cold)
        a0 = warm
        if difference(warm) > 0:
            a0 = brentq(difference, cold, warm, xtol=1e-15 * (warm - cold), maxiter=500)
        lost_above = self._lost_entropy(above, self.minimum(above, a0).amplitude)
        lost_below = self._lost_entropy(below, self.minimum(below, a0).amplitude)
        return Change(a0, above, below, lost_below - lost_above)

    def lock_in(self, name: str) -> Change | None:
        """Where a commensurate phase falls below the incommensurate one with as many waves, if it ever does."""
        pair = [incommensurate_of(name), name]
        onsets = [self.onset(phase).a0 for phase in pair]
        size = max(map(abs, onsets)) or self.c0
        changes = self._changes(min(onsets) - _LOCK_IN_REACH * size, pair)
        return next((change for change in changes if change.below == name), None)

    def lock_in_at_equal_amplitudes(self, name: str) -> float | None:
        """The a₀ of the usual estimate, which gives the commensurate phase the incommensurate one's amplitude.

        It sets all phases to zero, so it is None for coefficients whose signs favour others.
        """
        count = self._waves[name].count
        cubic, quartic = self.powers(incommensurate_of(name), np.zeros(3))
        more_cubic, more_quartic = np.subtract(self.powers(name, np.zeros(3)), (cubic, quartic))
        # The two free energies are equal where ΔF₄φ² − ΔF₃φ + ΔF₂ = 0.
        roots = np.roots([more_quartic, -more_cubic, count * self.elastic(name)])
        amplitudes = roots.real[(roots.imag == 0) & (roots.real > 0)]
        if min(self.b0, self.b1, -self.c1) < 0 or not len(amplitudes):
            return None
        # The incommensurate phase has that amplitude where 2F₂ = 3F₃φ − 4F₄φ².
        amplitude = amplitudes.min()
        return float((3 * cubic - 4 * quartic * amplitude) * amplitude / count)

    def sequence(self, coldest: float, names: Sequence[str] = PHASES) -> list[Change]:
        """The changes of the lowest of these phases as a₀ falls to `coldest`. Of equal phases, the first is taken."""
        require_in_range("a0", coldest)
        return list(self._changes(coldest, names))

    def _changes(self, coldest: float, names: Sequence[str]) -> Iterator[Change]:
        onsets = {name: self.onset(name) for name in names}
        top = max(change.a0 for change in onsets.values())
        if top <= coldest:
            return
        steps = _cooling_steps([change.a0 for change in onsets.values()], coldest)

        # With no cubic term several phases set in together, and the quartic terms choose among them just below.
        earliest = [name for name in names if onsets[name].a0 >= top - _TIE * abs(top)]
        phase = self._winners(steps[0], earliest)[0]
        yield onsets[phase]

        warm = top
        for cold in steps:
            winners = self._winners(cold, names)
            if phase not in winners:
                yield from self._between(phase, winners[0], warm, cold, names)
                phase = winners[0]
            warm = cold

    def _between(self, above: str, below: str, warm: float, cold: float, names: Sequence[str]) -> list[Change]:
        """The changes from the lowest phase at `warm` to that at `cold`. A third may lie below their crossing."""
        change = self.crossing(above, below, warm, cold)
        winners = self._winners(change.a0, names)
        if above in winners or below in winners or not cold < change.a0 < warm:
            return [change]
        return [
            *self._between(above, winners[0], warm, change.a0, names),
            *self._between(winners[0], below, change.a0, cold, names),
        ]


def _cooling_steps(onsets: list[float], coldest: float) -> list[float]:
    """Values of a₀ from just below the highest onset to `coldest`, evenly spaced in the logarithm of the distance.

    The onsets set the first step, so that a far `coldest` hides no change that a near one shows.
    """
    top = max(onsets)
    scales = [top - coldest, abs(top), *(top - onset for onset in onsets)]
    first = max(1e-3 * min(scale for scale in scales if scale > 0), 1e-9 * abs(top))
    if first >= top - coldest:
        return [coldest]
    count = int(_STEPS_PER_DECADE * np.log10((top - coldest) / first)) + 2
    distances = np.geomspace(first, top - coldest, min(count, _MOST_STEPS))
    return [*(top - distances[:-1]).tolist(), coldest]
