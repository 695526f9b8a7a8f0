"""A(p, ω) by Padé continuation of Σ, with the spread between approximants. Energies are from μ, over EF."""

from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks

from yuragi._types import Array
from yuragi.electron_gas.schemes import WARD
from yuragi.electron_gas.self_energy import converge
from yuragi.electron_gas.solution import Solution
from yuragi.errors import ConvergenceError, warn
from yuragi.numerics.pade import Continued, consensus, pade

_SHARP = 1e-8  # the residual of Σ that the continuation needs
_SHARPENING_STEPS = 60
_BLUNT = 1e-5  # the residual that draws a warning

_SOUND = 0.005  # the fault that an approximant may have
_NEGATIVE_PENALTY = 1e3  # by so much negative weight counts more than a miss of ∫A dω = 1
_ENOUGH = 15  # sound approximants end the search
_MOST = 120  # are tried
_FEWEST = 5  # are kept, sound or not
_FEWEST_SOUND = 3  # with fewer, the spectrum draws a warning

_PROMINENT = 5e-3  # of A times EF; a lower bump is no peak
_STRONG = 0.2  # of the highest peak; a lower one is not taken for the quasiparticle
_VAGUE = 0.1  # the spread of a main peak that draws a warning


class Peak(NamedTuple):
    energy: float  # from μ, over EF
    spread: float


class Spectrum(NamedTuple):
    weight: Continued  # A times EF
    main: Peak
    satellite: Peak | None  # the plasmaron: the strongest peak beyond the main one


def sharpened(solution: Solution) -> Solution:
    """Converged as far as the continuation needs; or as it is, if that cannot be had."""
    if solution.residual <= _SHARP:
        return solution
    try:
        return converge(solution.theory, _SHARP, _SHARPENING_STEPS, solution.guess)
    except ConvergenceError:
        return solution


def _whole_axis(solution: Solution, p: float, broadening: float) -> Array:
    """Energies for ∫A dω: even ones over the quasiparticle and its satellites, and geometric ones in the tails."""
    reach = 3 + solution.theory.gas.plasma_energy / solution.theory.gas.EF
    step = min(broadening, 0.05) / 2
    tail = reach + np.geomspace(step, 1e3, 120)
    return p**2 - 1 + np.concatenate([-tail[::-1], np.linspace(-reach, reach, round(2 * reach / step)), tail])


def _candidates(solution: Solution, p: float, energies: Array, broadening: float) -> tuple[Array, bool]:
    """A at the energies from the sound approximants, (trial, energy), and True; or from the least unsound, and False.

    A pole above the line of the energies spoils ∫A dω = 1, so that sum rule sorts them. So does A ≥ 0, where it holds.
    """
    grids = solution.theory.grids
    sigma = 2 * grids.at(p, solution.sigma).astype(np.clongdouble)  # over EF
    usable = min(max(int((grids.omega < 60).sum()), 16), 40)  # of the lowest frequencies

    def spectrum(subset: Array, at: Array) -> Array:
        """−Im G/π, with Σ continued from a subset of its frequencies."""
        continued = pade(2j * grids.omega[subset], sigma[subset], at + 1j * broadening)
        with np.errstate(all="ignore"):
            return np.nan_to_num(-(1 / (at + 1j * broadening - p**2 + 2 * solution.green.mu - continued)).imag / np.pi)

    whole_axis = _whole_axis(solution, p, broadening)
    random = np.random.default_rng(0)
    subsets: list[Array] = []
    faults: list[float] = []
    sound_count = 0
    while len(subsets) < _MOST and sound_count < _ENOUGH:
        shuffled = 1 + random.permutation(usable - 1)  # the first frequency is in every subset
        subset = np.append(0, np.sort(shuffled[: random.integers(3 * usable // 5, usable)]))
        curve = spectrum(subset, whole_axis)
        fault = abs(np.trapezoid(curve, whole_axis) - 1)
        if solution.theory.scheme not in WARD:
            fault -= _NEGATIVE_PENALTY * np.trapezoid(curve.clip(max=0), whole_axis)
        subsets.append(subset)
        faults.append(fault)
        if fault < _SOUND:
            sound_count += 1
    best = np.argsort(faults)[: max(sound_count, _FEWEST)]
    return np.array([spectrum(subsets[trial], energies) for trial in best]), sound_count >= _FEWEST_SOUND


def spectral_function(solution: Solution, p: float, energies: Array, broadening: float = 0.02) -> Spectrum:
    """A(p, ω) with the spread between approximants, its quasiparticle peak and its satellite.

    solution: converged to 1e-8 EF, if that can be had.
    p: over pF.
    energies: ascending, from μ, over EF.
    broadening: the distance from the real axis, over EF.
    """
    curves, are_sound = _candidates(solution, p, energies, broadening)
    if not are_sound:
        warn(f"At p = {p:g} pF, few Padé approximants keep the sum rules. Do not trust that spectrum, or broaden it.")
    if solution.residual > _BLUNT:
        warn(f"Σ is converged to {solution.residual:.0e} EF only, which is too little for spectra. Lower tolerance.")
    step = np.diff(energies).max()
    if step > 2 * broadening:
        warn(
            f"The energies of the spectra are {step:.2g} EF apart, over twice the broadening, so peaks may fall "
            "between them. Take a narrower range, or broaden them."
        )
    # The median at each energy would lose weight where sharp peaks differ in place; the curve nearest to it does not.
    median = consensus(curves)
    typical = curves[np.abs(curves - median.value).sum(axis=1).argmin()]
    main, satellite = _peaks(solution, p, energies, typical, curves)
    return Spectrum(Continued(typical, median.error), main, satellite)


def _peaks(solution: Solution, p: float, energies: Array, typical: Array, curves: Array) -> tuple[Peak, Peak | None]:
    """The quasiparticle and the satellite of the `typical` curve, with their spreads among all `curves`."""
    tops, properties = find_peaks(typical, prominence=_PROMINENT)
    free_energy = p**2 - 2 * solution.theory.grids.free_mu
    is_highest_at_end = typical.argmax() in (0, len(energies) - 1)
    if not len(tops) or is_highest_at_end or not energies[0] < free_energy < energies[-1]:
        warn(
            f"At p = {p:g} pF the quasiparticle, near {free_energy:.2f} EF, is not well inside the energies, so the "
            "peak reported may be another. Widen them."
        )
    if not len(tops):
        return _peak_at(int(typical.argmax()), energies, typical, curves, reach=0.5), None

    # The quasiparticle is the strong peak nearest to the free band, even where a satellite is sharper.
    strong = tops[typical[tops] > _STRONG * typical[tops].max()]
    main_top = strong[np.argmin(np.abs(energies[strong] - free_energy) / typical[strong] ** 0.5)]
    main = _peak_at(main_top, energies, typical, curves, reach=0.25)
    if main.spread > _VAGUE:
        warn(f"At p = {p:g} pF the Padé approximants place the main peak only to {main.spread:.2f} EF.")

    # A plasmon takes its energy away from μ: downwards for a hole, and upwards for an electron.
    plasma = solution.theory.gas.plasma_energy / solution.theory.gas.EF
    outwards = 1 if p > 1 else -1
    is_beyond = outwards * (energies[tops] - energies[main_top]) > 0.5 * plasma
    if not is_beyond.any():
        return main, None
    satellite_top = tops[is_beyond][properties["prominences"][is_beyond].argmax()]
    return main, _peak_at(satellite_top, energies, typical, curves, reach=0.4 * plasma)


def _peak_at(top: int, energies: Array, typical: Array, curves: Array, reach: float) -> Peak:
    """The vertex of a parabola through the index `top`, and the spread of the curves' maxima within `reach` of it."""
    near = np.abs(energies - energies[top]) <= reach
    maxima = energies[near][curves[:, near].argmax(axis=1)]
    middle = min(max(top, 1), len(energies) - 2)
    three = slice(middle - 1, middle + 2)
    curvature, slope, _ = np.polyfit(energies[three] - energies[middle], typical[three], 2)
    shift = -slope / (2 * curvature) if curvature < 0 else 0.0
    spacing = energies[middle + 1] - energies[middle]
    return Peak(float(energies[middle] + shift), float(max(consensus(maxima).error, spacing / 2)))


def band_width(solution: Solution) -> Peak:
    """From the bottom of the quasiparticle band to μ, over EF, with its spread: the main peak of A(0, ω)."""
    energies = np.linspace(-1.7 - solution.theory.gas.rs * 0.7, 1.5, 1501)
    bottom = spectral_function(solution, 0.0, energies).main
    return Peak(-bottom.energy, bottom.spread)
