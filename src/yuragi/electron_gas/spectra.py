"""A(p, ω) by Padé continuation of Σ, with the spread between approximants."""

from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks

from yuragi._types import Array
from yuragi.electron_gas.self_energy import WARD, Solution, converge
from yuragi.errors import ConvergenceError, warn
from yuragi.numerics.pade import Continued, consensus, pade

_SOUND, _ENOUGH, _MOST = 0.005, 15, 120  # the fault that an approximant may have; how many are sought, and tried
_VAGUE = 0.1  # the spread of a main peak, over EF, that draws a warning


class Peak(NamedTuple):
    energy: float  # from μ, over EF
    spread: float


class Spectrum(NamedTuple):
    weight: Continued  # A times EF
    main: Peak
    satellite: Peak | None  # the plasmaron: the strongest peak beyond the main one


def sharpened(solution: Solution) -> Solution:
    """Converged to 1e-8 EF, which the continuation needs; or as it is, if that cannot be had."""
    try:
        return converge(solution.theory, 1e-8, 60, solution.guess) if solution.residual > 1e-8 else solution
    except ConvergenceError:
        return solution


def _candidates(solution: Solution, p: float, energies: Array, broadening: float) -> tuple[Array, bool]:
    """A at the energies from the sound approximants, (trial, energy); or from the least unsound, and False.

    A pole above the line of the energies spoils ∫A dω = 1, so that sum rule sorts them. So does A ≥ 0, where it holds.
    """
    grids, random = solution.theory.grids, np.random.default_rng(0)
    sigma = 2 * (grids.panels.interpolation(p) @ solution.sigma)[0].astype(np.clongdouble)
    count = min(max(int((grids.omega < 60).sum()), 16), 40)
    reach, step = 3 + solution.theory.gas.plasma_energy / solution.theory.gas.EF, min(broadening, 0.05) / 2
    tail = reach + np.geomspace(step, 1e3, 120)
    whole = p**2 - 1 + np.concatenate([-tail[::-1], np.linspace(-reach, reach, round(2 * reach / step)), tail])

    def weight(subset: Array, at: Array) -> Array:
        continued = pade(2j * grids.omega[subset], sigma[subset], at + 1j * broadening)
        with np.errstate(all="ignore"):
            return np.nan_to_num(-(1 / (at + 1j * broadening - p**2 + 2 * solution.green.mu - continued)).imag / np.pi)

    subsets: list[Array] = []
    faults: list[float] = []
    while len(subsets) < _MOST and np.less(faults, _SOUND).sum() < _ENOUGH:
        subsets.append(
            np.append(0, np.sort(1 + random.permutation(count - 1)[: random.integers(3 * count // 5, count)]))
        )
        curve = weight(subsets[-1], whole)
        negative = 0 if solution.theory.scheme in WARD else -np.trapezoid(curve.clip(max=0), whole)
        faults.append(abs(np.trapezoid(curve, whole) - 1) + 1e3 * negative)
    best = np.argsort(faults)[: max(np.less(faults, _SOUND).sum(), 5)]
    return np.array([weight(subsets[i], energies) for i in best]), faults[best[2]] < _SOUND


def spectral_function(solution: Solution, p: float, energies: Array, broadening: float = 0.02) -> Spectrum:
    """At p/pF; the energies, which ascend, and the broadening are in units of EF."""
    grids, (curves, sound) = solution.theory.grids, _candidates(solution, p, energies, broadening)
    if not sound:
        warn(f"At p = {p:g} pF, few Padé approximants keep the sum rules. Do not trust that spectrum, or broaden it.")
    if solution.residual > 1e-5:
        warn(f"Σ is converged to {solution.residual:.0e} EF only, which is too little for spectra. Lower tolerance.")
    if (step := np.diff(energies).max()) > 2 * broadening:
        warn(
            f"The energies of the spectra are {step:.2g} EF apart, over twice the broadening, so peaks may fall "
            "between them. Take a narrower range, or broaden them."
        )
    # The median at each energy would lose weight where sharp peaks differ in place; the curve nearest to it does not.
    middle = consensus(curves)
    weight = Continued(curves[np.abs(curves - middle.value).sum(axis=1).argmin()], middle.error)

    def peak(i: int, reach: float) -> Peak:
        near = np.abs(energies - energies[i]) <= reach
        places = energies[near][curves[:, near].argmax(axis=1)]
        i = min(max(i, 1), len(energies) - 2)
        spacing = energies[i + 1] - energies[i]
        a, b, _ = np.polyfit(energies[i - 1 : i + 2] - energies[i], weight.value[i - 1 : i + 2], 2)
        return Peak(
            float(energies[i] - (b / (2 * a) if a < 0 else 0)), float(max(consensus(places).error, spacing / 2))
        )

    peaks, found = find_peaks(weight.value, prominence=5e-3)
    free_energy = p**2 - 2 * grids.free_mu
    if (
        not len(peaks)
        or not energies[0] < free_energy < energies[-1]
        or weight.value.argmax() in (0, len(energies) - 1)
    ):
        warn(
            f"At p = {p:g} pF the quasiparticle, near {free_energy:.2f} EF, is not well inside the energies, so the "
            "peak reported may be another. Widen them."
        )
    if not len(peaks):
        return Spectrum(weight, peak(int(weight.value.argmax()), 0.5), None)
    # The quasiparticle is the strong peak nearest to the free band, even where a satellite is sharper.
    strong = peaks[weight.value[peaks] > 0.2 * weight.value[peaks].max()]
    main = strong[np.argmin(np.abs(energies[strong] - free_energy) / weight.value[strong] ** 0.5)]
    plasma = solution.theory.gas.plasma_energy / solution.theory.gas.EF
    beyond = (energies[peaks] - energies[main]) * (1 if p > 1 else -1) > 0.5 * plasma
    satellite = peak(peaks[beyond][found["prominences"][beyond].argmax()], 0.4 * plasma) if beyond.any() else None
    main_peak = peak(main, 0.25)
    if main_peak.spread > _VAGUE:
        warn(f"At p = {p:g} pF the Padé approximants place the main peak only to {main_peak.spread:.2f} EF.")
    return Spectrum(weight, main_peak, satellite)


def band_width(solution: Solution) -> Peak:
    """From the bottom of the quasiparticle band to μ, over EF."""
    energy, spread = spectral_function(solution, 0.0, np.linspace(-1.7 - solution.theory.gas.rs * 0.7, 1.5, 1501)).main
    return Peak(-energy, spread)
