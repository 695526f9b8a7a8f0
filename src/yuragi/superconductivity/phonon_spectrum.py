"""The phonons as the isotropic equations see them: energies, each with its share of λ."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.models.arguments import as_array

# All as fractions of λ.
_NEGLIGIBLE_TAIL = 1e-4  # lies above the highest phonon energy
_DOUBTFUL = 0.02  # may come from the first sample, or from negative values
_COARSE = 0.05  # is the most by which every second sample alone may miss λ

_UNSTABLE = 1e-3  # of the peak of α²F, at a negative frequency
_CUT_OFF = 0.25  # of that peak, at the last frequency
_LIKELY_TOP = 2e-3, 0.6  # eV; caesium's phonons end at 4 meV, and the H₂ molecule vibrates at 0.55 eV

# A drawn α²F has so many bins, and is broadened by a Gaussian of so many of them.
_DRAWN_BINS = 400
_DRAWN_WIDTH = 3


def _strengths(energies: Array, values: Array) -> Array:
    """λ_i = 2 α²F(ω_i) Δω_i / ω_i, and zero where ω_i is not positive."""
    return np.divide(2 * values * np.gradient(energies), energies, out=np.zeros(len(energies)), where=energies > 0)


def _check_samples(energies: Array, values: Array, strengths: Array) -> None:
    """Warn if the samples do not fix the integral λ."""
    coupling = strengths.sum()
    first = int(np.argmax(energies > 0))
    first_share = strengths[first] / coupling
    halves = [_strengths(energies[i::2], values[i::2]).sum() for i in (0, 1) if len(energies) > 3]
    if abs(first_share) > _DOUBTFUL:
        warn(
            f"α²F: its lowest frequency, {1e3 * energies[first]:.3g} meV, alone gives {first_share:.0%} "
            "of λ. The grid is too coarse there or starts too high, or α²F does not vanish at zero, and then λ has no "
            "limit. Use a finer grid, or a narrower smearing of the phonons."
        )
    elif not halves or abs(halves[0] - halves[1]) > 2 * _COARSE * coupling:
        warn(
            "α²F: its frequencies are too few for its peaks, so λ is uncertain. Use a finer grid, or a wider smearing."
        )

    negative = -strengths[strengths < 0].sum()
    if negative > _DOUBTFUL * coupling:
        warn(
            f"α²F is negative in places, which lowers λ by {negative:.2g}. Interpolation from too coarse a mesh does "
            "that, as does a smearing that is not Gaussian."
        )
    if values[-1] > _CUT_OFF * values.max():
        warn(f"α²F has not fallen to zero where it ends, at {1e3 * energies[-1]:.4g} meV. Is the rest of it missing?")


@dataclass(frozen=True, eq=False)
class PhononSpectrum:
    """α²F(ω) = ½ Σ_i λ_i ω_i δ(ω − ω_i).

    energies: ω_i, (n,), in eV.
    strengths: λ_i, (n,).
    highest: where the phonons end, in eV, if a negligible tail goes on beyond that.

    `from_alpha2f` and `from_modes` make one with the checks of a job.
    """

    energies: Array
    strengths: Array
    highest: float | None = None

    def __post_init__(self) -> None:
        energies = as_array("energies", self.energies, (None,), "a list of them, in eV")
        strengths = as_array("strengths", self.strengths, energies.shape, "one λ for each energy")
        vars(self).update(energies=energies, strengths=strengths)
        if not (self.energies > 0).all() or not self.strengths.sum() > 0:
            raise InputError("the spectrum needs positive energies, and a coupling that is not zero.")
        if not self.strengths @ self.energies**2 > 0:
            raise InputError("α²F is mostly negative at high frequencies. Use a wider smearing, or finer meshes.")
        self.check_scale()

    @classmethod
    def from_alpha2f(cls, energies: Array, values: Array) -> "PhononSpectrum":
        """The spectrum of a sampled α²F. It warns if the samples do not fix λ.

        energies: (n,), ascending, in eV. Weight at negative ones marks unstable phonons, and is refused.
        values: α²F at them, (n,).
        """
        energies = as_array("energies", energies, (None,), "a list of them, in eV")
        values = as_array("values", values, energies.shape, "one α²F for each energy")
        if len(energies) < 2 or not (np.diff(energies) > 0).all():
            raise InputError("the energies of α²F must ascend. Sort them.")
        if np.abs(values[energies < 0]).max(initial=0) > _UNSTABLE * np.abs(values).max():
            raise InputError(
                "α²F has weight at negative frequencies, so the phonons are unstable. Stabilise them first."
            )
        strengths = _strengths(energies, values)
        from_here_up = np.cumsum(np.abs(strengths[::-1]))[::-1]
        highest = energies[from_here_up >= _NEGLIGIBLE_TAIL * from_here_up[0]].max()
        spectrum = cls(energies[strengths != 0], strengths[strengths != 0], float(highest))
        _check_samples(energies, values, strengths)
        return spectrum

    @classmethod
    def from_modes(cls, energies: Sequence[float] | Array, couplings: Sequence[float] | Array) -> "PhononSpectrum":
        """The spectrum of a few sharp modes, from their energies in eV and the λ of each. It warns of a wrong unit."""
        if np.shape(energies) != np.shape(couplings) or np.ndim(energies) != 1:
            raise InputError("the modes need a list of energies, and one coupling for each.")
        if not (np.asarray(couplings) > 0).all():
            raise InputError("the coupling of each mode must be positive. Leave out one that does not couple.")
        return cls(np.array(energies, float), np.array(couplings, float))

    def check_scale(self) -> None:
        """Warn of energies that no phonons have, which a wrong unit gives."""
        if not _LIKELY_TOP[0] < self.top < _LIKELY_TOP[1]:
            warn(f"The phonons end at {1e3 * self.top:.3g} meV, and those of solids between 4 and 550. Check the unit.")

    @property
    def coupling(self) -> float:
        """λ."""
        return float(self.strengths.sum())

    @property
    def omega_log(self) -> float:
        """exp⟨ln ω⟩ in eV, where each mode counts by its λ."""
        return float(np.exp(self.strengths @ np.log(self.energies) / self.coupling))

    @property
    def omega_2(self) -> float:
        """⟨ω²⟩^½ in eV."""
        return float(np.sqrt(self.strengths @ self.energies**2 / self.coupling))

    @property
    def top(self) -> float:
        """The highest phonon energy in eV. It sets the default cutoff of μ*, and the frequencies that are needed."""
        return self.highest or float(self.energies.max())

    def allen_dynes_tc(self, mu_star: float, cutoff: float) -> float:
        """The Tc of Allen and Dynes's formula in eV, or zero, for a μ* that acts up to `cutoff`, in eV.

        Tc = f₁f₂ (ω_log/1.2) exp[−1.04 (1 + λ) / (λ − μ* (1 + 0.62 λ))]

        The formula has μ* at the phonons' energy, so it is first carried from the cutoff down to ω₂.
        """
        mu_star /= 1 + mu_star * math.log(max(cutoff / self.omega_2, 1))
        coupling = self.coupling
        attraction = coupling - mu_star * (1 + 0.62 * coupling)
        if attraction <= 0:
            return 0.0
        spread = self.omega_2 / self.omega_log
        for_strong_coupling = (1 + (coupling / (2.46 * (1 + 3.8 * mu_star))) ** 1.5) ** (1 / 3)  # f₁
        for_shape = 1 + (spread - 1) / (1 + (1.82 * (1 + 6.3 * mu_star) * spread / coupling) ** 2)  # f₂
        return for_strong_coupling * for_shape * self.omega_log / 1.2 * math.exp(-1.04 * (1 + coupling) / attraction)

    def running_coupling(self, energies: Array) -> Array:
        """The λ of the modes up to each of these energies, in eV."""
        order = np.argsort(self.energies)
        sums = np.append(0, self.strengths[order].cumsum())
        return sums[np.searchsorted(self.energies[order], energies, "right")]

    def broadened(self) -> tuple[Array, Array]:
        """Energies in eV and a smooth α²F at them, each (n,), to draw. The equations use the modes themselves."""
        from scipy.ndimage import gaussian_filter1d

        areas = self.strengths * self.energies / 2
        binned, edges = np.histogram(self.energies, _DRAWN_BINS, (0, 1.1 * self.top), weights=areas)
        width = edges[1] - edges[0]
        return (edges[1:] + edges[:-1]) / 2, gaussian_filter1d(binned / width, _DRAWN_WIDTH)

    @cached_property
    def _binned(self) -> tuple[Array, Array]:
        """ω² and λ in bins 1 % wide, which changes λ(ν) by under 1e-5."""
        bins = np.unique(np.rint(100 * np.log(self.energies)), return_inverse=True)[1]
        sizes = np.abs(self.strengths) + 1e-300
        squares = np.bincount(bins, sizes * self.energies**2) / np.bincount(bins, sizes)
        return squares, np.bincount(bins, self.strengths)

    def kernel(self, frequencies: Array) -> Array:
        """λ(ν) at bosonic Matsubara frequencies in eV."""
        return sum(
            strength * square / (square + frequencies**2) for square, strength in zip(*self._binned, strict=True)
        )
