"""From the series of independent chains to averages with errors, at their temperature and near it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from yuragi._types import Array

_BINS = 128
_TINY = 1e-300  # in place of a zero that would divide: frozen spins have no spread of energy
_REACH = 1.2  # reweighting holds while the mean energy moves by up to so many standard deviations
_FARTHEST_REACH = 0.1  # of the temperature
_CHAINS_FOR_MEMORY = 32  # these, and so many of their last steps, are enough to tell a correlation time
_STEPS_FOR_MEMORY = 4000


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
        energy = series[:, 0]
        m2 = series[:, 1::2]
        m4 = series[:, 2::2]
        mean_m2 = m2.mean(axis=(0, 2))
        with np.errstate(invalid="ignore"):  # frozen Ising spins have exactly none of another order, and it has no U
            cumulant = 1 - m4.mean(axis=(0, 2)) / (3 * mean_m2**2)
        return cls(
            energy=energy.mean(axis=(0, 1)) / spins,
            specific_heat=energy.var(axis=0).mean(axis=0) / (spins * temperatures**2),
            m2=mean_m2,
            susceptibility=spins * np.sqrt(m2).var(axis=0).mean(axis=1) / temperatures,
            cumulant=cumulant,
        )

    @classmethod
    def joined(cls, parts: "list[Averages]") -> "Averages":
        """Along the temperature."""
        return cls(*(np.hstack(quantity) for quantity in zip(*parts, strict=True)))


class Estimate(NamedTuple):
    """What some chains at one temperature give."""

    averages: Averages
    errors: Averages
    memory: float  # the longest correlation time that they show, in steps

    @classmethod
    def of(cls, series: Array, temperature: float, spins: float, *, quenched: bool) -> "Estimate":
        """From (steps, 1 + 2 groups, chains). If `quenched`, each chain is another sample of an alloy."""

        def without(chains: list[int]) -> Averages:
            kept = np.delete(series, chains, axis=2)
            if not quenched:  # one long chain: variances about each chain's own mean would come out low
                kept = np.moveaxis(kept, 2, 0).reshape(-1, series.shape[1], 1)
            return Averages.of(kept[..., None], np.array([temperature]), spins)

        left_out = [without([chain]) for chain in range(series.shape[2])]
        errors = Averages(*(jackknife_error(np.array(quantity)) for quantity in zip(*left_out, strict=True)))
        energy, m2 = series[:, 0], series[:, 1]
        memory = max(correlation_time(energy), correlation_time(m2))
        if not quenched:  # the samples of an alloy differ by right
            memory = max(memory, max(parting_time(energy), parting_time(m2)) / 2)  # half, for its noise
        return cls(without([]), errors, memory)


def correlation_time(series: Array) -> float:
    """τ_int in steps, for (steps, chains), summed up to six times itself."""
    centred = series - series.mean(axis=0)
    power = (np.abs(np.fft.rfft(centred, 2 * len(series), axis=0)) ** 2).sum(axis=1)
    correlation = np.fft.irfft(power)[: len(series)]
    if correlation[0] <= 0:
        return 0.5
    times = np.cumsum(correlation / correlation[0]) - 0.5  # τ_int, summed up to each lag
    is_beyond = np.arange(len(series)) >= 6 * times
    if is_beyond.any():
        times = times[: is_beyond.argmax() + 1]
    return float(max(times.max(), 0.5))


def parting_time(series: Array) -> float:
    """The correlation time, in steps, that would explain how far the means of (steps, chains) lie apart.

    A chain that is stuck shows no memory about its own mean; only the others can tell.
    """
    variance = series.var()
    return float(len(series) * series.mean(axis=0).var() / (2 * variance)) if variance > 0 else 0.0


def jackknife_error(left_out: Array) -> Array:
    """From the estimates that leave out one chain each, along the first axis."""
    return np.sqrt((len(left_out) - 1) * left_out.var(axis=0))


@dataclass(frozen=True, eq=False)
class Histogram:
    """Chains at one temperature, binned by energy, for reweighting to nearby temperatures. Energies are in eV."""

    temperature: float
    quenched: bool  # each chain is another sample of an alloy
    samples: int
    m2: float  # ⟨m²⟩
    reach: float  # the |ΔT|/T over which reweighting holds
    is_mixed: bool  # each chain saw what the others did
    sums: Array  # of 1, m² and m⁴, (3, chain, bin)
    levels: Array  # the mean energy in each bin, about that of all, (bin,)

    @classmethod
    def of(cls, energy: Array, m2: Array, m4: Array, temperature: float, *, quenched: bool) -> "Histogram":
        """Each series is (steps, chains)."""
        chains = energy.shape[1]
        energy = energy - (energy.mean(axis=0) if quenched else energy.mean())
        bins = ((energy - energy.min()) * ((_BINS - 1e-6) / max(np.ptp(energy), _TINY))).astype(int)
        places = (bins + _BINS * np.arange(chains)).ravel()
        totals = [np.bincount(places, series.ravel(), _BINS * chains) for series in (np.ones_like(m2), m2, m4, energy)]
        sums = np.reshape(totals, (4, chains, _BINS))
        counts = sums[0].sum(axis=0)
        centres = np.linspace(energy.min(), energy.max(), 2 * _BINS + 1)[1::2]
        return cls(
            temperature=temperature,
            quenched=quenched,
            samples=energy.size,
            m2=m2.mean(),
            reach=min(_REACH * temperature / max(energy.std(), _TINY), _FARTHEST_REACH),
            is_mixed=bool(energy.mean(axis=0).var() <= 0.1 * energy.var()),
            sums=sums[:3].copy(),
            levels=np.where(counts, sums[3].sum(axis=0) / np.maximum(counts, 1), centres),
        )

    def nearby(self, reaches: float = 1.0) -> Array:
        """Temperatures to both sides, as far as so many times the reach."""
        return self.temperature * (1 + reaches * self.reach * np.linspace(-1, 1, 61))

    def log_worth(self, temperatures: Array) -> Array:
        """The logarithm of how many samples are left, in effect, after reweighting."""
        return np.log(self.samples) - (_REACH * (temperatures / self.temperature - 1) / self.reach) ** 2

    def _weights(self, temperatures: Array) -> Array:
        """exp[E (1/T₀ − 1/T)] up to a factor, (bin, temperature)."""
        exponents = np.outer(self.levels, 1 / self.temperature - 1 / temperatures)
        return np.exp(np.maximum(exponents - exponents.max(axis=0), -100))

    def cumulant(self, temperatures: Array) -> tuple[Array, Array]:
        """U at each temperature, and its error."""
        sums = self.sums @ self._weights(temperatures)  # (3, chain, temperature)
        if self.quenched:  # every sample of an alloy counts the same, whatever its energies
            sums = sums / sums[0]

        def binder(norm: Array, m2: Array, m4: Array) -> Array:
            return 1 - norm * m4 / np.maximum(3 * m2**2, _TINY)

        left_out = binder(*(sums.sum(axis=1, keepdims=True) - sums))
        return binder(*sums.sum(axis=1)), jackknife_error(left_out)

    def distribution(self, temperatures: Array) -> Array:
        """The probability of each of the `levels`, (bin, temperature)."""
        weights = self.sums[0].sum(axis=0)[:, None] * self._weights(temperatures)
        return weights / weights.sum(axis=0)

    def heat_peak(self, reaches: float = 1.0) -> tuple[float, float]:
        """The nearby temperature of the largest specific heat, and the energy's standard deviation there."""
        temperatures = self.nearby(reaches)
        weights = self.distribution(temperatures)
        variance = ((self.levels[:, None] - self.levels @ weights) ** 2 * weights).sum(axis=0)
        peak = np.argmax(variance / temperatures**2)
        return float(temperatures[peak]), float(np.sqrt(variance[peak]))

    @cached_property
    def has_two_peaks(self) -> bool:
        """At the peak of the specific heat, the energy is flatter than a Gaussian and has a clear dip.

        The bounds leave room for the flat top that the critical Ising model has in three dimensions.
        """
        temperature, width = self.heat_peak(0.6)
        weights = self.distribution(np.array([temperature]))[:, 0]
        scaled = (self.levels - self.levels @ weights) / max(width, _TINY)
        is_flat = weights @ scaled**4 < 2.15  # a Gaussian has 3
        smooth = np.exp(-((scaled[:, None] - scaled) ** 2) / (2 * 0.17**2)) @ weights
        # For each bin, the lower of the highest points to its two sides.
        rims = np.minimum(np.maximum.accumulate(smooth), np.maximum.accumulate(smooth[::-1])[::-1])
        has_dip = ((smooth < 0.75 * rims) & (rims > 0.25 * smooth.max())).any()
        return bool(is_flat and has_dip)


class Survey(NamedTuple):
    """What a search keeps of its chains at one temperature."""

    memory: float  # their correlation time, in steps
    skipped: int  # steps at the start of each, which were not yet in equilibrium
    histogram: Histogram  # of the rest

    @classmethod
    def of(cls, energy: Array, m2: Array, m4: Array, temperature: float, *, quenched: bool) -> "Survey":
        """Each series is (steps, chains)."""
        steps = len(energy)
        late = np.s_[max(steps // 4, steps - _STEPS_FOR_MEMORY) :, :_CHAINS_FOR_MEMORY]
        memory = max(correlation_time(energy[late]), correlation_time(m2[late]))
        skipped = min(math.ceil(12 + 8 * memory), steps // 2)
        histogram = Histogram.of(energy[skipped:], m2[skipped:], m4[skipped:], temperature, quenched=quenched)
        return cls(memory, skipped, histogram)
