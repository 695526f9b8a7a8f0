"""From the series of independent chains to averages with errors, at their temperature and near it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from yuragi._types import Array

_BINS = 128


class Averages(NamedTuple):
    """Per spin. The last axis is the temperature; where there is one before it, it is the order parameter's group."""

    energy: Array  # eV
    specific_heat: Array  # k_B
    m2: Array  # ⟨m²⟩
    susceptibility: Array  # N (⟨m²⟩ − ⟨|m|⟩²) / k_B T, 1/eV
    cumulant: Array  # 1 − ⟨m⁴⟩ / 3⟨m²⟩²

    @classmethod
    def of(cls, series: Array, temperatures: Array, spins: float) -> "Averages":
        """From (steps, 1 + 2 groups, samples, temperatures). Thermal averages come first, then that over samples."""
        energy, m2, m4 = series[:, 0], series[:, 1::2], series[:, 2::2]
        mean, spread = m2.mean(axis=(0, 2)), np.sqrt(m2).var(axis=0).mean(axis=1)
        heat = energy.var(axis=0).mean(axis=0) / (spins * temperatures**2)
        cumulant = 1 - m4.mean(axis=(0, 2)) / (3 * mean**2)
        return cls(energy.mean(axis=(0, 1)) / spins, heat, mean, spins * spread / temperatures, cumulant)


def correlation_time(series: Array) -> float:
    """τ_int in steps, for (steps, chains), summed up to six times itself."""
    centred = series - series.mean(axis=0)
    power = (np.abs(np.fft.rfft(centred, 2 * len(series), axis=0)) ** 2).sum(axis=1)
    correlation = np.fft.irfft(power)[: len(series)]
    if correlation[0] <= 0:
        return 0.5
    times = np.cumsum(correlation / correlation[0]) - 0.5
    beyond = np.arange(len(series)) >= 6 * times
    return float(max(times[: beyond.argmax() + 1 if beyond.any() else None].max(), 0.5))


def parting_time(series: Array) -> float:
    """The correlation time, in steps, that would explain how far the means of (steps, chains) lie apart.

    A chain that is stuck shows no memory about its own mean; only the others can tell.
    """
    variance = series.var()
    return float(len(series) * series.mean(axis=0).var() / (2 * variance)) if variance > 0 else 0.0


def jackknife_error(left_out: Array) -> Array:
    """From the estimates that leave out one chain each, along the first axis."""
    return np.sqrt((len(left_out) - 1) * left_out.var(axis=0))


class Histogram:
    """Chains at one temperature, binned by energy, for reweighting to nearby temperatures."""

    def __init__(self, energy: Array, m2: Array, m4: Array, temperature: float, *, quenched: bool) -> None:
        """Each is (steps, chains). If `quenched`, each chain is another sample of an alloy."""
        self.temperature, self.quenched, self.samples, self.m2 = temperature, quenched, energy.size, m2.mean()
        energy = energy - (energy.mean(axis=0) if quenched else energy.mean())
        # The |ΔT|/T over which reweighting holds: the mean energy moves by up to 1.2 standard deviations.
        self.reach = min(1.2 * temperature / max(energy.std(), 1e-300), 0.1)
        self.is_mixed = bool(energy.mean(axis=0).var() <= 0.1 * energy.var())  # each chain saw what the others did
        places = ((energy - energy.min()) * ((_BINS - 1e-6) / max(np.ptp(energy), 1e-300))).astype(int)
        places = (places + _BINS * np.arange(energy.shape[1])).ravel()
        sums = [np.bincount(places, own.ravel(), _BINS * energy.shape[1]) for own in (m2**0, m2, m4, energy)]
        self._sums = np.reshape(sums, (4, -1, _BINS))  # (quantity, chain, bin)
        self._counts = self._sums[0].sum(axis=0)
        centres = np.linspace(energy.min(), energy.max(), 2 * _BINS + 1)[1::2]
        self.levels = np.where(self._counts, self._sums[3].sum(axis=0) / np.maximum(self._counts, 1), centres)

    def nearby(self, reaches: float = 1.0) -> Array:
        return self.temperature * (1 + reaches * self.reach * np.linspace(-1, 1, 61))

    def log_worth(self, temperatures: Array) -> Array:
        """The logarithm of how many samples are left, in effect, after reweighting."""
        return np.log(self.samples) - (1.2 * (temperatures / self.temperature - 1) / self.reach) ** 2

    def _weights(self, temperatures: Array) -> Array:
        exponents = np.outer(self.levels, 1 / self.temperature - 1 / temperatures)
        return np.exp(np.maximum(exponents - exponents.max(axis=0), -100))

    def cumulant(self, temperatures: Array) -> tuple[Array, Array]:
        """U at each temperature, and its error."""
        sums = self._sums[:3] @ self._weights(temperatures)
        sums = sums / sums[0] if self.quenched else sums

        def binder(norm: Array, m2: Array, m4: Array) -> Array:
            return 1 - norm * m4 / np.maximum(3 * m2**2, 1e-300)

        return binder(*sums.sum(axis=1)), jackknife_error(binder(*(sums.sum(axis=1, keepdims=True) - sums)))

    def distribution(self, temperatures: Array) -> Array:
        """The probability of each of the `levels`, (bins, temperatures)."""
        weights = self._counts[:, None] * self._weights(temperatures)
        return weights / weights.sum(axis=0)

    def heat_peak(self, reaches: float = 1.0) -> tuple[float, float]:
        """The nearby temperature of the largest specific heat, and the energy's standard deviation there."""
        temperatures = self.nearby(reaches)
        weights = self.distribution(temperatures)
        variance = ((self.levels[:, None] - self.levels @ weights) ** 2 * weights).sum(axis=0)
        i = np.argmax(variance / temperatures**2)
        return float(temperatures[i]), float(np.sqrt(variance[i]))

    @cached_property
    def has_two_peaks(self) -> bool:
        """At the peak of the specific heat, the energy is flatter than a Gaussian and has a clear dip.

        The bounds leave room for the flat top that the critical Ising model has in three dimensions.
        """
        temperature, width = self.heat_peak(0.6)
        weights = self.distribution(np.array([temperature]))[:, 0]
        scaled = (self.levels - self.levels @ weights) / max(width, 1e-300)
        smooth = np.exp(-((scaled[:, None] - scaled) ** 2) / (2 * 0.17**2)) @ weights
        rims = np.minimum(np.maximum.accumulate(smooth), np.maximum.accumulate(smooth[::-1])[::-1])
        return bool(weights @ scaled**4 < 2.15 and ((smooth < 0.75 * rims) & (rims > 0.25 * smooth.max())).any())
