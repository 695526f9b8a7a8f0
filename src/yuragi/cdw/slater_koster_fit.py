"""The whole fit of a Slater-Koster model: its integrals, their decays, and how well it does."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from yuragi._types import Array
from yuragi.cdw.fit_quality import FitQuality, rms
from yuragi.cdw.fitting import BandFit, fit_bands_with_errors, fit_decay
from yuragi.errors import InputError
from yuragi.models.arguments import as_wave_vectors, is_number
from yuragi.models.electron_lattice import ElectronLattice
from yuragi.models.slater_koster import Bond
from yuragi.models.tight_binding import TightBinding


@dataclass(frozen=True, eq=False)
class SlaterKosterFit:
    """A fitted model with its errors. Energies are in eV, and lengths in Å."""

    rigid: TightBinding  # the on-site terms, with any hoppings that were not fitted
    bonds: list[Bond]  # with the fitted decays, if there was a scaled cell
    misses: Array  # the model less the bands given, (n_k, n)
    rms_in_window: float | None  # of the misses of the bands within the window; None if no band lies there
    quality: FitQuality  # the errors away from the data. Quote its `band_error`
    change_rms: float | None = None  # of the change of the bands in the scaled cell
    change_miss_rms: float | None = None  # of what the decays miss of that change

    @property
    def model(self) -> ElectronLattice:
        """The electrons, with how they follow the atoms."""
        return BandFit(self.rigid, self.bonds, self.misses).model

    @property
    def rms(self) -> float:
        """Of the misses at the fitted points."""
        return rms(self.misses)

    @property
    def largest_miss(self) -> float:
        return float(np.abs(self.misses).max())


def fit_slater_koster(
    rigid: TightBinding,
    bonds: Sequence[Bond],
    k: Array,
    energies: Array,
    *,
    strained: Array | None = None,
    stretch: float | None = None,
    window: float = 1.0,
    restraint: float = 1.0,
) -> SlaterKosterFit:
    """The on-site terms and the integrals that give these bands best, with their decays and their errors.

    rigid: the orbitals and their electrons, with on-site terms to start from and any hoppings that stay as they are.
    bonds: every integral that they list is fitted, starting from its value.
    k: reduced wave vectors, (n_k, 3).
    energies: the bands there, (n_k, n), in any order, in eV from the Fermi level.
    strained, stretch: the same bands of a scaled cell, and its factor. Without them the bonds keep their decays.
    window, restraint: as for `fit_bands`.

    It warns as `fit_bands` and `fit_decay` do, and raises ConvergenceError if a fit does not settle.
    """
    if (strained is None) != (stretch is None):
        raise InputError("`strained` and `stretch` go together: the bands of a scaled cell, and its factor. Give both.")
    if not (is_number(window) and window > 0 and restraint >= 0):
        raise InputError("the fit needs window > 0, in eV, and restraint ≥ 0.")
    k = as_wave_vectors("k", k)
    energies = np.sort(energies)
    fit, quality = fit_bands_with_errors(rigid, bonds, k, energies, window=window, restraint=restraint)
    misses = fit.residuals
    is_in_window = np.abs(energies) < window
    rms_in_window = rms(misses[is_in_window]) if is_in_window.any() else None
    if strained is None or stretch is None:
        return SlaterKosterFit(fit.rigid, fit.bonds, misses, rms_in_window, quality)

    strained = np.sort(strained)
    with_decays = fit_decay(fit, k, energies, strained, stretch, window=window)
    return SlaterKosterFit(
        fit.rigid,
        with_decays.bonds,
        misses,
        rms_in_window,
        quality,
        change_rms=rms(strained - energies),
        change_miss_rms=rms(with_decays.residuals),
    )
