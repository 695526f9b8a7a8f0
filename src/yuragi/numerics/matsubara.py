"""Sparse sampling of imaginary time and Matsubara frequency in the intermediate representation.

Any propagator whose spectrum lies within ±ω_max is, to the chosen accuracy, a sum of the few dozen leading left
singular functions u_l(τ) of K(τ, ω) = exp(−τω) / (1 + exp(−βω)). Its values at as many well-chosen times or
frequencies fix it everywhere, so every transform is one small matrix product:

    X(iω) = ∫₀^β dτ exp(iωτ) X(τ),      X(τ) = T Σ_ω exp(−iωτ) X(iω).

A constant in frequency is a δ(τ) and is not in the basis: transform only what decays.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr

from yuragi._types import Array
from yuragi.numerics.panels import gauss_panels

FINEST_ACCURACY = 1e-12  # below this the singular values drown in rounding


class _SingularFunctions:
    """The u_l in units of β = 1, half of them even and half odd about τ = ½.

    Each is a sum of kernels at the quadrature frequencies y_j, so its Fourier transform is known in closed form.
    """

    def __init__(self, cutoff: float, accuracy: float) -> None:
        self.cutoff = cutoff
        order = 8 if accuracy >= 1e-7 else 14
        x, x_weights = _dyadic_gauss(0.5, 2 / cutoff, order)
        self.y, y_weights = _dyadic_gauss(cutoff, 4.0, order)
        root_x, root_y = np.sqrt(x_weights), np.sqrt(y_weights)
        parts = [np.linalg.svd(root_x[:, None] * kernel * root_y, full_matrices=False) for kernel in self._kernels(x)]
        self.half = half = max(int(np.sum(accuracy * parts[0].S[0] < parts[0].S)), 2)
        even, odd = (root_y[:, None] * part.Vh[: half + 1].T / part.S[: half + 1] for part in parts)
        self.weights = even[:, :half], odd[:, :half]
        # The roots of the first function left out make nearly optimal sampling times.
        dropped = parts[0].U[:, half] / root_x
        i = np.flatnonzero(dropped[:-1] * dropped[1:] < 0)
        self.early = x[i] - dropped[i] * (x[i + 1] - x[i]) / (dropped[i + 1] - dropped[i])
        if len(self.early) != half:  # the quadrature is too coarse to show them all
            self.early = x[_best_rows(parts[0].U[:, :half])]

    def _kernels(self, x: Array) -> tuple[Array, Array]:
        forward, backward = (np.exp(-np.outer(time, self.y)) / (1 + np.exp(-self.y)) for time in (x, 1 - x))
        return forward + backward, forward - backward

    def in_time(self, x: Array) -> Array:
        return np.hstack([kernel @ weights for kernel, weights in zip(self._kernels(x), self.weights, strict=True)])

    def in_frequency(self, n: Array) -> Array:
        """û_l(iπn), (len(n), L): fermionic for odd n, bosonic for even n."""
        w, (even, odd) = np.pi * n[:, None], self.weights
        real, imaginary = (2 * top / (self.y**2 + w**2) for top in (self.y, w))
        if n[0] % 2:
            return np.hstack([1j * (imaginary @ even), real @ odd])
        thermal = np.tanh(self.y / 2)
        return np.hstack([(thermal * real) @ even, 1j * ((thermal * imaginary) @ odd)])

    def sampling_frequencies(self, lowest: int) -> Array:
        """L/2 positive n of the parity of `lowest`, which is always among them."""
        steps = np.unique(np.concatenate([np.arange(3 * self.half), np.geomspace(1, self.cutoff + 9, 160).astype(int)]))
        n = lowest + 2 * steps
        # Choosing for the imaginary functions, with their 1/n decay divided out, serves the real ones too.
        values = self.in_frequency(n).imag * n[:, None]
        chosen = _best_rows(values[:, : self.half] if lowest % 2 else values[:, self.half :])
        chosen[0] = 0
        return n[chosen]


def _dyadic_gauss(end: float, finest: float, order: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on panels of [0, end] that halve towards 0 until below `finest`."""
    levels = max(int(np.ceil(np.log2(end / finest))), 2)
    return gauss_panels(np.append(0, end * 2.0 ** np.arange(-levels, 1)), order)


def _best_rows(matrix: Array) -> Array:
    """As many rows as columns, chosen greedily to span the largest volume."""
    return np.sort(qr(matrix.T, mode="r", pivoting=True)[1][: matrix.shape[1]])


@dataclass(frozen=True, eq=False)
class Sampling:
    """One statistics: its frequencies ω = nπT ≥ 0 and the matrices that act on the last axis of an array.

    X(iω) = X(τ) @ from_time, and X(τ) = X(iω) @ to_time + X(−iω) @ conj(to_time).
    """

    n: Array  # (n_ω,), odd for fermions and even for bosons
    frequencies: Array  # (n_ω,), eV
    to_time: Array  # (n_ω, L)
    from_time: Array  # (L, n_ω)


class MatsubaraBasis:
    """Sampling points at one temperature (eV) for spectra within ±`omega_max` (eV).

    The L times are τ_1 … τ_{L/2} below β/2, then β − τ_1 … β − τ_{L/2}: swapping the halves sends τ to β − τ.
    """

    def __init__(self, temperature: float, omega_max: float, accuracy: float) -> None:
        self.temperature, self.accuracy = temperature, max(accuracy, FINEST_ACCURACY)
        self.omega_max = max(omega_max, 10 * temperature)
        self._functions = _SingularFunctions(self.omega_max / temperature, self.accuracy)
        x = np.concatenate([self._functions.early, 1 - self._functions.early])
        self.times, self.size, self.half = x / temperature, len(x), len(x) // 2
        self._fit = np.linalg.inv(self._functions.in_time(x))  # samples in τ → coefficients

    @cached_property
    def fermions(self) -> Sampling:
        return self._sampling(self._functions.sampling_frequencies(1))

    @cached_property
    def bosons(self) -> Sampling:
        """ν = 0 says nothing of the part odd in ν, so it comes on top of L/2 positive frequencies."""
        return self._sampling(np.append(0, self._functions.sampling_frequencies(2)))

    def _sampling(self, n: Array) -> Sampling:
        from_time = self.at_frequencies(n)
        # Least squares over ±n, weighted so that the small values at high frequency count.
        weights = np.sqrt(np.maximum(n, 1) / np.where(n == 0, 2, 1))
        inverse = np.linalg.pinv(np.hstack([from_time * weights, from_time.conj() * weights]))
        return Sampling(n, np.pi * self.temperature * n, weights[:, None] * inverse[: len(n)], from_time)

    def at_times(self, times: Array) -> Array:
        """The (L, len(times)) matrix from the sampling times to any others in [0⁺, β⁻]."""
        return (self._functions.in_time(np.asarray(times) * self.temperature) @ self._fit).T

    @cached_property
    def at_equal_time(self) -> Array:
        """The (L,) weights that give a fermionic function continuous at τ = 0 there: the mean of X(0⁺) and −X(β⁻)."""
        return self.at_times(np.array([0, 1 / self.temperature])) @ [0.5, -0.5]

    def at_frequencies(self, n: Array) -> Array:
        """The (L, len(n)) matrix from the sampling times to ω = nπT, with n all odd or all even."""
        return (self._functions.in_frequency(np.asarray(n)) @ self._fit).T / self.temperature

    def truncation(self, values: Array) -> float:
        """The last coefficients of `values`, (..., L) in τ, relative to the largest: an estimate of what is lost."""
        coefficients = np.abs(values.reshape(-1, self.size) @ self._fit.T).max(axis=0)
        return float(coefficients[[self.half - 1, -1]].max() / max(coefficients.max(), np.finfo(float).tiny))
