"""McMillan's phases against the temperature, which enters the free energy as a₀ = a′(T − T*)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from yuragi._types import Array
from yuragi.cdw.landau import PHASES, Change, Landau, Minimum, incommensurate_of, require_in_range
from yuragi.errors import InputError, suggest, warn

Values = TypeVar("Values", float, Array)

_CURVE_POINTS = 81


class PhaseChange(NamedTuple):
    """Where one phase gives way to another on cooling."""

    temperature: float
    above: str  # the phase on the warm side, or "normal"
    below: str
    entropy_jump: float  # S above less S below

    @property
    def is_first_order(self) -> bool:
        return self.entropy_jump != 0


class LockIn(NamedTuple):
    """Where a commensurate phase falls below the incommensurate one with as many waves, whatever else is lower."""

    change: PhaseChange
    at_equal_amplitudes: float | None  # the temperature of the usual estimate, if it has one


class PhaseCurves(NamedTuple):
    """Each phase over a range that holds the given temperature and the highest onset."""

    temperatures: Array  # (temperature,)
    amplitudes: Array  # (phase, temperature); zero where the normal state is lower
    free_energies: Array  # (phase, temperature)


@dataclass(frozen=True, eq=False)
class LandauPhases:
    """The phases at one temperature, and the changes on the way down to it. Units are those of the coefficients."""

    temperature: float  # that which the given a₀ stands for
    order: str  # the lowest phase there, or "normal"
    minima: dict[str, Minimum]  # of each phase there
    onsets: dict[str, float]  # the temperature at which each first lies below the normal state
    sequence: list[PhaseChange]  # from the highest down
    lock_ins: dict[str, LockIn | None]  # by commensurate phase; None if it never locks in
    curves: PhaseCurves  # the phases are in the order of `minima`


@dataclass(frozen=True)
class TemperatureScale:
    """a₀ = a′(T − T*)."""

    a_prime: float
    T_star: float

    def temperature(self, a0: Values) -> Values:
        return self.T_star + a0 / self.a_prime

    def phase_change(self, change: Change) -> PhaseChange:
        return PhaseChange(self.temperature(change.a0), change.above, change.below, self.a_prime * change.entropy_jump)

    def check(self, a0: float) -> None:
        """Refuse numbers that are out of range, and warn if a₀ stands for no temperature."""
        require_in_range("a0", a0)
        require_in_range("a_prime", self.a_prime)
        require_in_range("T_star", self.T_star)
        if self.a_prime <= 0:
            raise InputError(f"a_prime = {self.a_prime:g} is not positive, but a0 must fall on cooling.")
        # With T* = 0 the temperature only counts from the onset, and may well be negative.
        temperature = self.temperature(a0)
        if self.T_star > 0 and temperature < 0:
            warn(f"a0 stands for T = {temperature:g}, which is below absolute zero. Check `a_prime` and `T_star`.")


def landau_phases(
    theory: Landau, a0: float, *, phases: Sequence[str] = PHASES, a_prime: float = 1.0, T_star: float = 0.0
) -> LandauPhases:
    """The lowest of McMillan's phases at a₀, and the changes and lock-ins on cooling down to it.

    theory: the other coefficients, in any units.
    a0: the quadratic coefficient.
    phases: the names of those that compete; by default all five. Of equal ones, the first is taken.
    a_prime, T_star: they give the temperatures, by a₀ = a′(T − T*).

    It warns if two phases tie for the lowest, or if waves of unequal amplitudes would be lower.
    """
    scale = TemperatureScale(a_prime, T_star)
    scale.check(a0)
    names = _known_names(phases)
    onsets = {name: theory.onset(name).a0 for name in names}
    commensurate = [name for name in names if name != incommensurate_of(name)]
    return LandauPhases(
        temperature=scale.temperature(a0),
        order=theory.lowest(a0, names),
        minima={name: theory.minimum(name, a0) for name in names},
        onsets={name: scale.temperature(onset) for name, onset in onsets.items()},
        sequence=[scale.phase_change(change) for change in theory.sequence(a0, names)],
        lock_ins={name: _lock_in(theory, name, scale) for name in commensurate},
        curves=_curves(theory, names, a0, max(onsets.values()), scale),
    )


def _known_names(phases: Sequence[str]) -> list[str]:
    """Each once, in the order given."""
    if not phases or isinstance(phases, str):
        raise InputError(f"phases: give a list of one or more of {', '.join(PHASES)}.")
    for name in phases:
        if name not in PHASES:
            raise InputError(f"phases: `{name}` is none of McMillan's. {suggest(name, PHASES)}")
    return list(dict.fromkeys(phases))


def _lock_in(theory: Landau, name: str, scale: TemperatureScale) -> LockIn | None:
    change = theory.lock_in(name)
    if change is None:
        return None
    estimate = theory.lock_in_at_equal_amplitudes(name)
    return LockIn(scale.phase_change(change), None if estimate is None else scale.temperature(estimate))


def _curves(theory: Landau, names: list[str], a0: float, first_onset: float, scale: TemperatureScale) -> PhaseCurves:
    # The range reaches a little to both sides of the first onset, on whichever side a₀ lies.
    coldest = min(a0, first_onset - 0.1 * abs(a0) - 1e-9)
    warmest = max(a0, first_onset + 0.15 * abs(first_onset - a0))
    grid = np.linspace(coldest, warmest, _CURVE_POINTS)
    rows = [[theory.minimum(name, point) for point in grid] for name in names]
    return PhaseCurves(
        scale.temperature(grid),
        amplitudes=np.array([[minimum.amplitude for minimum in row] for row in rows]),
        free_energies=np.array([[minimum.free_energy for minimum in row] for row in rows]),
    )
