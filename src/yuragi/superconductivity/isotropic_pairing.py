"""All that the isotropic theories say of a phonon spectrum: Tc and the gap by Eliashberg, and by BCS beside them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import ConvergenceError, warn
from yuragi.models.arguments import require_kind
from yuragi.progress import announce
from yuragi.superconductivity.bcs import BCS
from yuragi.superconductivity.isotropic import LOWEST, Eliashberg
from yuragi.superconductivity.phonon_spectrum import PhononSpectrum
from yuragi.units import KELVIN

_USUAL_CUTOFF = 10  # of μ*, over the highest phonon energy
_REDUCED_TEMPERATURES = 0.2, 0.35, 0.5, 0.6, 0.7, 0.8, 0.87, 0.93, 0.97, 1.0  # closer where the gap falls steeply


class GapCurves(NamedTuple):
    """The gap against the temperature, each theory over its own Tc. All are (temperature,)."""

    reduced_temperatures: Array  # T/Tc
    eliashberg: Array  # Δ(iπT), eV
    bcs: Array  # eV


@dataclass(frozen=True, eq=False)
class IsotropicPairing:
    """Tc and the gap of a phonon spectrum. Energies and temperatures are in eV."""

    spectrum: PhononSpectrum
    mu_star: float
    cutoff: float  # up to which μ* acts
    bcs: BCS  # with N(0)V = λ − μ* up to ω_log, which overrates Tc
    tc: float | None  # None if it is below 3e-4 of the highest phonon energy
    tc_change: float | None  # with twice as many Matsubara frequencies
    curves: GapCurves | None = None  # None if there is no Tc, or if the equations failed below it
    gap: float | None = None  # the edge Re Δ(Δ₀) = Δ₀ at Tc/8; None then too, or if its continuation failed
    gap_spread: float | None = None  # among its continuations to real frequencies

    @property
    def gap_ratio(self) -> float | None:
        """2Δ₀/kTc."""
        return 2 * self.gap / self.tc if self.gap and self.tc else None


class IsotropicEstimate(NamedTuple):
    """What is known when the search for Tc fails, as the `reached` of its ConvergenceError."""

    spectrum: PhononSpectrum
    mu_star: float
    cutoff: float  # eV
    allen_dynes_tc: float  # eV


def usual_cutoff(spectrum: PhononSpectrum) -> float:
    """Of μ*, in eV."""
    return _USUAL_CUTOFF * spectrum.top


def solve_isotropic(spectrum: PhononSpectrum, mu_star: float, cutoff: float | None = None) -> IsotropicPairing:
    """Tc, the gap against the temperature and its edge, by the isotropic Eliashberg equations and by BCS.

    spectrum: the phonons, each with its share of λ.
    mu_star: the Coulomb pseudopotential μ*.
    cutoff: up to which it acts, in eV; by default ten times the highest phonon energy.

    It warns if there is no Tc, or if the gap fails below one. If the search for Tc fails, it raises a ConvergenceError
    whose `reached` is an `IsotropicEstimate`.
    """
    require_kind("spectrum", spectrum, PhononSpectrum, "one like `PhononSpectrum.from_alpha2f(energies, values)`")
    announce("Eliashberg", 0, "Tc")
    theory = Eliashberg(spectrum, mu_star, usual_cutoff(spectrum) if cutoff is None else cutoff)
    try:
        tc = theory.tc
    except ConvergenceError as error:
        estimate = spectrum.allen_dynes_tc(mu_star, theory.cutoff)
        raise ConvergenceError(
            f"{error} The formula of Allen and Dynes estimates Tc = {estimate / KELVIN:.3g} K.",
            IsotropicEstimate(spectrum, mu_star, theory.cutoff, estimate),
        ) from None
    bcs = BCS(spectrum.coupling - mu_star, spectrum.omega_log)
    pairing = IsotropicPairing(spectrum, mu_star, theory.cutoff, bcs, tc, theory.tc_change)
    if tc is None:
        warn(f"Tc lies below {LOWEST * spectrum.top / KELVIN:.2g} K, if there is one.")
        return pairing

    announce("Eliashberg", 0.4, "the gap")
    try:  # each part is kept as soon as it is known
        pairing = replace(pairing, curves=_gap_curves(theory, tc, bcs))
        gap, spread = theory.edge()
        pairing = replace(pairing, gap=gap, gap_spread=spread)
    except ConvergenceError as error:
        warn(f"Tc stands, but the gap is missing: {error}")
    return pairing


def _gap_curves(theory: Eliashberg, tc: float, bcs: BCS) -> GapCurves:
    bcs_tc = bcs.tc
    gaps = []
    bcs_gaps = []
    for fraction in _REDUCED_TEMPERATURES:
        _, on_frequencies = theory.gap(fraction * tc)
        gaps.append(on_frequencies[0])
        bcs_gaps.append(bcs.gap(fraction * bcs_tc) if fraction < 1 else 0.0)
    return GapCurves(np.array(_REDUCED_TEMPERATURES), np.array(gaps), np.array(bcs_gaps))
