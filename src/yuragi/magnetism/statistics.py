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
        """From (steps, 1 + groups, samples, temperatures). Thermal averages come first, then that over samples."""
        energy, m2 = series[:, 0], series[:, 1:]
        mean, spread = m2.mean(axis=(0, 2)), np.sqrt(m2).var(axis=0).mean(axis=1)
        heat = energy.var(axis=0).mean(axis=0) / (spins * temperatures**2)
        cumulant = 1 - (m2**2).mean(axis=(0, 2)) / (3 * mean**2)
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


def jackknife_error(left_out: Array) -> Array:
    """From the estimates that leave out one chain each, along the first axis."""
    return np.sqrt((len(left_out) - 1) * left_out.var(axis=0))


class Histogram:
    """Chains at one temperature, binned by energy, for reweighting to nearby temperatures."""

    def __init__(self, energy: Array, m2: Array, temperature: float, *, quenched: bool) -> None:
        """Both are (steps, chains). If `quenched`, each chain is another sample of an alloy."""
        self.temperature, self.quenched, self.chains = temperature, quenched, energy.shape[1]
        self._energy = energy = energy - (energy.mean(axis=0) if quenched else energy.mean())
        places = ((energy - energy.min()) * ((_BINS - 1e-6) / max(np.ptp(energy), 1e-300))).astype(int)
        places = (places + _BINS * np.arange(energy.shape[1])).ravel()
        self._sums = np.array(
            [np.bincount(places, own.ravel(), _BINS * energy.shape[1]) for own in (m2**0, m2, m2**2, energy)]
        ).reshape(4, -1, _BINS)  # (quantity, chain, bin)
        self._levels = self._sums[3].sum(axis=0) / np.maximum(self._sums[0].sum(axis=0), 1)

    @cached_property
    def reach(self) -> float:
        """The |ΔT|/T over which reweighting holds: the mean energy moves by up to 1.2 standard deviations."""
        return min(1.2 * self.temperature / max(self._energy.std(), 1e-300), 0.1)

    def _weights(self, temperatures: Array) -> Array:
        exponents = np.outer(self._levels, 1 / self.temperature - 1 / temperatures)
        return np.exp(exponents - exponents.max(axis=0))

    def cumulant(self, temperatures: Array) -> tuple[Array, Array]:
        """U at each temperature, and its error."""
        sums = self._sums[:3] @ self._weights(temperatures)
        sums = sums / sums[0] if self.quenched else sums

        def binder(norm: Array, m2: Array, m4: Array) -> Array:
            return 1 - norm * m4 / (3 * m2**2)

        return binder(*sums.sum(axis=1)), jackknife_error(binder(*(sums.sum(axis=1, keepdims=True) - sums)))

    def distribution(self, temperatures: Array) -> tuple[Array, Array]:
        """Energies about their mean, and their probabilities at each temperature, (bins, temperatures)."""
        counts = self._sums[0].sum(axis=0)
        weights = (counts[:, None] * self._weights(temperatures))[counts > 0]
        return self._levels[counts > 0], weights / weights.sum(axis=0)

    def moments(self, temperatures: Array) -> tuple[Array, Array]:
        """The variance and the kurtosis of the energy: 3 for a Gaussian, 1 for two sharp peaks."""
        levels, weights = self.distribution(temperatures)
        squares = (levels[:, None] - levels @ weights) ** 2
        variance = np.maximum((squares * weights).sum(axis=0), 1e-100)
        return variance, (squares**2 * weights).sum(axis=0) / variance**2

    @property
    def is_mixed(self) -> bool:
        """Every chain has seen what the others have."""
        return bool(self._energy.mean(axis=0).var() < 0.1 * self._energy.var())

    def nearby(self, reach: float | None = None) -> Array:
        return self.temperature * (1 + (reach or self.reach) * np.linspace(-1, 1, 61))
