"""Superconductivity from phonons: the isotropic Eliashberg equations for a flat band.

Z_n ω_n = ω_n + πT Σ_m λ(ω_n − ω_m) ω_m / √(ω_m² + Δ_m²)
Z_n Δ_n = πT Σ_m [λ(ω_n − ω_m) − μ*] Δ_m / √(ω_m² + Δ_m²),   λ(ν) = Σ_i λ_i ω_i² / (ω_i² + ν²)

μ* acts where both frequencies are below its cutoff.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.optimize import brentq
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh
from scipy.special import digamma

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError, warn
from yuragi.numerics.limits import Cost
from yuragi.numerics.mixing import Anderson
from yuragi.numerics.pade import continued
from yuragi.superconductivity.phonon_spectrum import PhononSpectrum
from yuragi.units import KELVIN

LOWEST = 3e-4  # of the highest phonon energy; a lower Tc would take too many frequencies

# The frequencies that are kept, in units of the highest phonon energy: up to the cutoff of μ*, within these bounds.
_LEAST_REACH = 20
_MOST_REACH = 60
_FEWEST_FREQUENCIES = 48  # however hot it is

# The iteration of the gap. An error is the change in one step, over Δ(iπT).
_GAP_TOLERANCE = 1e-9
_NEAR = 2e-3  # the error from which it extrapolates
_MOST_ITERATIONS = 2000

_EDGE_TEMPERATURE = 1 / 8  # of Tc; the gap is there that of T = 0
_PADE_NODES = 24  # at most, spaced evenly in the logarithm of the frequency

_HIGHEST_CUTOFF = 1000.0  # eV
_LIKELY_CUTOFF = 50.0  # eV; wider than any conduction band
_LIKELY_COUPLING = 5.0  # the largest measured λ are near 3
_TC_TOLERANCE = 1e-3  # relative, against the number of frequencies
_EDGE_TOLERANCE = 0.02  # relative, between continuations


def require_cutoff(cutoff: float) -> None:
    """Refuse a cutoff of μ*, in eV, that can only be a slip."""
    if not 0 < cutoff <= _HIGHEST_CUTOFF:
        raise InputError(
            f"cutoff: {cutoff:g} eV is no energy of the conduction electrons. Check its unit; μ* usually acts up to "
            "ten times the highest phonon energy."
        )


def eliashberg_cost(spectra: int = 1) -> Cost:
    """Of Tc for so many spectra, and the gap of one.

    The number of frequencies goes as 1/Tc, which is not known yet, but LOWEST and _MOST_REACH bound it. The memory is
    that of the bound. The time is 0.03 s at a Tc of 5 % of the phonon energy, and some seconds at the bound.
    """
    return Cost(f"alpha2F: Tc at {spectra} smearings", "Keep fewer columns.", memory=1e8, seconds=2 + 0.05 * spectra)


def _repulsion(mu_star: float, cutoff: float, count: int) -> Array:
    """r, (count,), such that r_n r_m is 2μ* below the cutoff, which is in steps of 2πT. The 2 counts −ω_m.

    The last frequency below the cutoff counts in part, so that Tc is continuous in the cutoff.
    """
    whole, part = divmod(cutoff, 1)
    if whole >= count:
        # So far above the phonons Δ is flat, and its sum only screens μ*: 1/μ* grows by Σ 1/(n + ½).
        beyond = digamma(whole + 0.5) - digamma(count + 0.5) + part / (whole + 0.5)
        mu_star /= 1 + mu_star * beyond
    return np.sqrt(2 * mu_star * np.clip(cutoff - np.arange(count), 0, 1))


class _Equations:
    """On the positive frequencies at one temperature; `fineness` multiplies their number."""

    def __init__(
        self, spectrum: PhononSpectrum, mu_star: float, cutoff: float, temperature: float, fineness: int = 1
    ) -> None:
        self.step = 2 * np.pi * temperature
        reach = np.clip(cutoff, _LEAST_REACH * spectrum.top, _MOST_REACH * spectrum.top)
        count = fineness * max(math.ceil(reach / self.step), _FEWEST_FREQUENCIES)
        Cost(f"temperature: {count} Matsubara frequencies", "Use a higher one.", memory=250.0 * count).require()
        self.frequencies = self.step * (np.arange(count) + 0.5)
        kernel = spectrum.kernel(self.step * np.arange(2 * count))  # λ(ν)
        # The term n = m cancels between the two equations. Leaving it out keeps them well conditioned.
        kernel[0] = 0
        self.normal = self.frequencies + self.step * np.cumsum(kernel[:count])  # Zω at Δ = 0, summed to infinity
        self.repulsion = _repulsion(mu_star, cutoff / self.step, count)

        # The sums over m are convolutions. The kernel is padded, so that they do not wrap round.
        self._size = fft.next_fast_len(4 * count, real=True)
        self._kernel = fft.rfft(np.concatenate([kernel, np.zeros(self._size - 4 * count + 1), kernel[:0:-1]]))

    def _sum(self, values: Array, parity: int) -> Array:
        """πT Σ_m λ(ω_n − ω_m) values_m, over both signs of ω_m, for values that are even (1) or odd (−1) in it."""
        on_both_signs = np.concatenate([parity * values[::-1], values])
        sums = fft.irfft(self._kernel * fft.rfft(on_both_signs, self._size), self._size)
        return self.step / 2 * sums[len(values) : 2 * len(values)]

    def pairing(self, values: Array) -> Array:
        """πT Σ_m [λ(ω_n − ω_m) − μ*] values_m, for values that are even in ω_m."""
        return self._sum(values, 1) - self.step / 2 * self.repulsion * (self.repulsion @ values)

    def eigenvalue(self) -> float:
        """The largest of the linearised equation, which is 1 at Tc."""
        root = self.normal**-0.5  # 1/Zω is split between the two sides, which keeps the operator symmetric
        operator = LinearOperator((len(root),) * 2, lambda x: root * self.pairing(root * x.ravel()), dtype=float)
        try:
            return float(eigsh(operator, 1, which="LA", v0=root, tol=1e-10, return_eigenvectors=False)[0])
        except ArpackError:
            raise ConvergenceError(
                f"the search for Tc failed, since the Eliashberg equation gave no leading eigenvalue at "
                f"{self.step / (2 * np.pi * KELVIN):.3g} K. Check the spectrum, mu_star and the cutoff."
            ) from None

    def _iterated(self, gap: Array) -> Array:
        """The next Δ. The repulsion acts on that, not on the last one, or a large μ* would overshoot for ever."""
        sizes = np.hypot(self.frequencies, gap)
        mass = (self.normal + self._sum(self.frequencies / sizes - 1, -1)) / self.frequencies  # Z
        attracted = self._sum(gap / sizes, 1) / mass
        # Δ = attracted − repelled × (probe · Δ), which has rank one and is solved exactly.
        repelled = self.step / 2 * self.repulsion / mass
        probe = self.repulsion / sizes
        return attracted - repelled * (probe @ attracted) / (1 + probe @ repelled)

    def gap(self, start: Array) -> Array:
        """The self-consistent Δ on the positive frequencies, in eV."""
        gap = start
        mixer = Anderson(5, 1.0)
        for count in range(_MOST_ITERATIONS):
            change = self._iterated(gap) - gap
            error = np.abs(change).max() / abs(gap[0])
            if error < _GAP_TOLERANCE:
                return gap
            # Extrapolation would find Δ = 0 too, so it waits until the solution is near.
            gap = mixer.step(gap, change) if count > 5 and error < _NEAR else gap + 0.9 * change
        raise ConvergenceError("the Eliashberg equations did not converge below Tc. Check mu_star and the cutoff.")


@dataclass(frozen=True, eq=False)
class Eliashberg:
    """The isotropic Eliashberg equations of a phonon spectrum, with μ* acting up to `cutoff`, in eV."""

    spectrum: PhononSpectrum
    mu_star: float
    cutoff: float  # of μ*, eV

    def __post_init__(self) -> None:
        require_cutoff(self.cutoff)
        if self.mu_star < 0:
            raise InputError(f"mu_star: {self.mu_star:g} is negative. It is a repulsion, usually 0.1 to 0.2.")
        if self.mu_star and self.cutoff < self.spectrum.top:
            warn(
                f"cutoff: {1e3 * self.cutoff:.4g} meV is below the highest phonon, {1e3 * self.spectrum.top:.4g} meV, "
                "so μ* misses part of the pairing and Tc is too high. Use five to ten times that energy."
            )
        if self.mu_star and self.cutoff > max(_LIKELY_CUTOFF, 10 * self.spectrum.top):
            warn(f"cutoff: {self.cutoff:g} eV is wider than any band, and screens μ* too much. Check its unit.")
        if self.spectrum.coupling > _LIKELY_COUPLING:
            warn(
                f"λ = {self.spectrum.coupling:.3g} is far above any that was measured. Look for phonons that are "
                "nearly unstable, or for a column that is not α²F."
            )

    def _at(self, temperature: float, fineness: int = 1) -> _Equations:
        return _Equations(self.spectrum, self.mu_star, self.cutoff, temperature, fineness)

    @cached_property
    def _transition(self) -> tuple[float, float] | None:
        """Tc, and its change with twice as many frequencies."""
        hot = 0.2 * self.spectrum.omega_2 * self.spectrum.coupling**0.5  # above the bound of infinite coupling
        hot = max(hot, 2 * LOWEST * self.spectrum.top)
        while self._at(hot).eigenvalue() > 1:  # the bound fails if α²F is negative in places
            hot *= 2
        while self._at(hot / 2).eigenvalue() < 1:
            hot /= 2
            if hot < LOWEST * self.spectrum.top:
                return None
        tc = float(brentq(lambda T: self._at(T).eigenvalue() - 1, hot / 2, hot, xtol=1e-12 * hot, rtol=1e-9))

        slope = (self._at(1.05 * tc).eigenvalue() - 1) / (0.05 * tc)  # of the eigenvalue against T
        change = (1 - self._at(tc, fineness=2).eigenvalue()) / slope
        if abs(change) > _TC_TOLERANCE * tc:
            warn(f"Tc changes by {change / KELVIN:.2g} K with twice as many Matsubara frequencies.")
        return tc, change

    @property
    def tc(self) -> float | None:
        """The transition temperature in eV; None if it is below LOWEST times the highest phonon energy."""
        return self._transition[0] if self._transition else None

    @property
    def tc_change(self) -> float | None:
        """By how much `tc` moves with twice as many Matsubara frequencies, in eV."""
        return self._transition[1] if self._transition else None

    def gap(self, temperature: float) -> tuple[Array, Array]:
        """The positive Matsubara frequencies and Δ on them, each (n,), at a temperature; all in eV."""
        equations = self._at(temperature)
        if self.tc is None or temperature >= self.tc:
            return equations.frequencies, np.zeros_like(equations.frequencies)
        # The start has about the size of the BCS gap, and falls off above the phonons.
        size = 2 * self.tc * (1 - temperature / self.tc) ** 0.5
        start = size / (1 + (equations.frequencies / self.spectrum.omega_2) ** 2)
        return equations.frequencies, equations.gap(start)

    def edge(self) -> tuple[float, float]:
        """The gap that is measured, Re Δ(Δ₀) = Δ₀, at Tc/8; and the spread of its Padé continuations. Both in eV."""
        if self.tc is None:
            raise ConvergenceError("no Tc was found, so there is no gap to continue.")
        frequencies, gap = self.gap(_EDGE_TEMPERATURE * self.tc)
        last = min(len(gap), 8 * self.spectrum.top / frequencies[0] + 20)
        nodes = np.unique(np.geomspace(1, last, _PADE_NODES).astype(int) - 1)
        real = gap[0] * np.linspace(0.5, 3, 501)  # the frequencies among which the edge is sought
        values, spreads = continued(1j * frequencies[nodes], gap[nodes], real + 0j)
        excess = real - values.real
        above = int(np.argmax(excess > 0))  # the first beyond the edge
        if above == 0:
            raise ConvergenceError("the gap on the real axis has no edge near its value on the imaginary one.")
        edge = float(np.interp(0, excess[above - 1 : above + 1], real[above - 1 : above + 1]))
        spread = float(np.abs(spreads[above]))
        if spread > _EDGE_TOLERANCE * edge:
            warn(
                f"The gap is uncertain by {spread / edge:.0%}: its continuations to real frequencies differ that much."
            )
        return edge, spread
