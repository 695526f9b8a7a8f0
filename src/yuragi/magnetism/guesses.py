"""Where the curves of a quick scan suggest a transition. Temperatures are in eV."""

import numpy as np

from yuragi.magnetism.crossing import Exponents
from yuragi.magnetism.scan import Curves

# Relative distances in temperature.
_APART = 0.05  # transitions closer than this are not told apart
_NEAR = 0.15  # a peak this close to a transition belongs to it
_AROUND = 0.4  # the peak of the specific heat is sought this far around a guess

_LEAST_ORDER = 0.02  # of ⟨m²⟩, which is at most 1
_SHARP_HEAT = 1.5  # k_B per spin; ordered Heisenberg spins have 1 at low temperature


def rough_temperatures(curves: list[Curves], dimension: int) -> dict[int, float]:
    """A rough Tc for each group of the order parameter that orders on its own, from the curves of two lattices.

    From one size to the next, ⟨m²⟩ stays if ordered, falls as 1/N if not, and as L^(2 − d − η) at Tc.
    """
    small, large = curves
    growth = (large.spins / small.spins) ** (1 / dimension)  # of the length
    critical = Exponents.of(dimension).decay
    with np.errstate(divide="ignore", invalid="ignore"):  # where ⟨m²⟩ is zero, nothing counts as ordered
        decays = np.log(small.averages.m2 / large.averages.m2) / np.log(growth)  # (group, temperature)
    guesses: dict[int, float] = {}
    for group, decay in enumerate(decays):
        is_ordered = (decay < critical) & (large.averages.m2[group] > _LEAST_ORDER)
        settled = np.flatnonzero(is_ordered[1:-1] & is_ordered[:-2]) + 1  # ordered, and so is the next colder
        if not len(settled):
            continue
        bracket = slice(settled[-1], settled[-1] + 2)
        guess = float(np.interp(critical, decay[bracket], small.temperatures[bracket]))
        is_new = all(abs(guess / other - 1) > _APART for other in guesses.values())
        # An order that another induces has no critical fluctuations of its own.
        if not guesses or (is_new and _diverges(small, large, group, guess, growth)):
            guesses[group] = guess
    return guesses


def _diverges(small: Curves, large: Curves, group: int, guess: float, growth: float) -> bool:
    """Whether a group's susceptibility peaks near a temperature, and there grows faster than the length."""
    temperatures = small.temperatures
    of_small = small.averages.susceptibility[group]
    of_large = large.averages.susceptibility[group]
    is_near = np.abs(temperatures / guess - 1) < _NEAR
    if not is_near[(of_large * temperatures).argmax()]:
        return False
    return bool(of_large[is_near].max() > growth * of_small[is_near].max())


def heat_peak(curves: Curves, near: float | None = None) -> float:
    """Where the energy rises most steeply: anywhere, or around a temperature."""
    middles = (curves.temperatures[1:] + curves.temperatures[:-1]) / 2
    rises = np.diff(curves.averages.energy)
    if near:
        rises = np.where(np.abs(middles / near - 1) < _AROUND, rises, 0.0)
    return float(middles[rises.argmax()])


def has_sharp_heat(curves: Curves) -> bool:
    """Whether the specific heat is high enough anywhere to be worth a search for a first-order transition."""
    return bool(curves.averages.specific_heat.max() > _SHARP_HEAT)


def other_heat_peak(curves: Curves, known: float) -> float | None:
    """A peak of dE/dT away from a known transition. That is less noisy than the variance of E."""
    from scipy.signal import find_peaks

    temperatures, energy = curves.temperatures, curves.averages.energy
    heat = (energy[2:] - energy[:-2]) / (temperatures[2:] - temperatures[:-2])
    peaks, _ = find_peaks(heat, prominence=max(0.15 * heat.max(), 0.25))
    return next((float(peak) for peak in temperatures[1:-1][peaks] if abs(peak / known - 1) > _NEAR), None)
