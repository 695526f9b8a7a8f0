"""The momenta and frequencies of one temperature, and the linear maps between them. They serve every density."""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft, sparse
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

from yuragi._types import Array
from yuragi.electron_gas import kernels
from yuragi.electron_gas.gas import DENSITY
from yuragi.numerics.fermi import fermi
from yuragi.numerics.machine import in_parallel
from yuragi.numerics.matsubara import MatsubaraBasis
from yuragi.numerics.panels import Panels, Refined

_ROWS = 8  # of the weights at a time, so that they stay in the cache


@lru_cache(4)
def grids_for(theta: float, order: int = 8, reach: float = 24.0) -> "Grids":
    return Grids(theta, order, reach)


class Grids:
    """Functions of p are (p, …), and of q (q, …); the last axis is a frequency or a time."""

    def __init__(self, theta: float, order: int, reach: float) -> None:
        self.theta, self.T, self._step = theta, theta / 2, min(theta, 0.04)
        steps = self._step * 2.0 ** np.arange(np.log2(0.45 / self._step))
        edges = np.unique(
            [0, 0.3, 1, *(1 - steps), *(1 + steps), *np.geomspace(1.6, reach, round(3.3 * np.log(reach / 1.6)) + 1)]
        )
        self.panels = Panels(edges, order)
        self.p, self.energies = self.panels.nodes, self.panels.nodes**2 / 2
        self.measure = self.panels.weights * self.p**2 / (np.pi**2 * DENSITY)  # sums n(p) to 1
        self.basis = MatsubaraBasis(self.T, 4 * reach**2, 1e-11)
        self.omega, self.nu = self.basis.fermions.frequencies, self.basis.bosons.frequencies
        near = self._step * 1.5 ** np.arange(np.log(0.5 / self._step) / np.log(1.5))  # to the kink at 2pF
        below, above = np.geomspace(0.005, 0.6, 40), np.geomspace(3, 2 * reach, 36)
        self.q = np.unique([*below, *np.arange(0.68, 1.45, 0.08), *(2 - near), 2, *(2 + near), 2.6, 2.8, *above])
        self.free_mu = brentq(lambda mu: self.measure @ fermi(self.energies - mu, self.T) - 1, -1, 1, xtol=1e-15)
        self.free_n = fermi(self.energies - self.free_mu, self.T)
        self._ends = self.basis.at_times(np.array([0, 1 / self.T]))  # 0⁺ and β⁻

    def to_time(self, values: Array, *, bosonic: bool = False) -> Array:
        return 2 * (values @ (self.basis.bosons if bosonic else self.basis.fermions).to_time).real

    @cached_property
    def _at_ends(self) -> Array:
        return self.basis.fermions.to_time @ self._ends

    def at_ends(self, values: Array) -> Array:
        """A fermionic function at τ = 0⁺ and β⁻, (…, 2)."""
        return 2 * (values @ self._at_ends).real

    def bosonic_sum(self, values: Array) -> Array:
        """T Σ_ν of a function that is even in ν."""
        return self.to_time(values, bosonic=True) @ self._ends.mean(axis=1)

    def _integrals(self, centres: Array, integrand: Callable[[Array, Array], Array]) -> Array:
        """Weights, (centres, p, …), for ∫dp integrand(centre, p) X(p), with a logarithm at the centre."""
        rule, order = self.panels.refined(centres, 1e-5), self.panels.order
        owners = np.repeat(np.arange(len(centres)), np.diff(rule.starts))
        rows, columns = np.nonzero(rule.plain.repeat(order, axis=1))
        plain, fine = integrand(centres[rows], self.p[columns]), integrand(centres[owners], rule.nodes)
        places = ((owners * len(self.p) + rule.firsts)[:, None] + np.arange(order)).ravel()
        fold = sparse.csc_array(
            (rule.spread.ravel(), places, order * np.arange(len(owners) + 1)), (len(centres) * len(self.p), len(owners))
        )
        weights = fold @ fine
        weights[rows * len(self.p) + columns] = (plain.T * self.panels.weights[columns]).T
        return weights.reshape(len(centres), len(self.p), *plain.shape[1:])

    @cached_property
    def exchange(self) -> Array:
        """Σ_x(p) = e² exchange @ n."""
        return self._integrals(self.p, lambda p, k: -k * np.log1p(2 * np.minimum(p, k) / np.abs(p - k)) / (np.pi * p))

    @cached_property
    def _bubble(self) -> Array:
        def integrand(half: Array, p: Array) -> Array:
            q, p = 2 * half[:, None], p[:, None]
            return p / (2 * np.pi**2 * q) * np.log1p(2 * p * q**3 / (self.nu**2 + (q * (p - q / 2)) ** 2))

        return self._integrals(self.q / 2, integrand)

    def bubble(self, n: Array) -> Array:
        """Πb(q, iν): the Lindhard function of any n(p)."""
        return n @ self._bubble

    @cached_property
    def _radial(self) -> tuple[Array, Array, Array]:
        """The map to p G(p) on a uniform mesh; the distances of its padded sine transform; and the map back to q."""
        step = self._step / 2
        p = step * np.arange(1, round(self.panels.edges[-1] / step))
        r = np.pi / step * np.arange(1, 2 * len(p) + 2) / (2 * len(p) + 2)
        onto = sparse.csr_array(p[:, None] * self.panels.interpolation(p) * step / (4 * np.pi**2))
        return onto, r, 4 * np.pi * r[0] * r * np.sin(np.outer(self.q, r)) / self.q[:, None]

    def green_bubble(self, green: Array) -> Array:
        """Π_GG(q, iν) from G(p, τ), by Π(r, τ) = 2 G(r, τ) G(r, β − τ)."""
        onto, r, back = self._radial
        early, late = np.split(fft.dst((onto @ green).T, 1, len(r)) / r, 2)
        return (np.tile(back @ (2 * early * late).T, 2) @ self.basis.bosons.from_time).real

    @cached_property
    def _antiderivative(self) -> Array:
        """From values on q to the pieces of the integral of their spline over ln q, (pieces, 5, q)."""
        pieces = CubicSpline(np.log(self.q), np.eye(len(self.q))).antiderivative().c.swapaxes(0, 1)
        below = np.zeros_like(pieces[:1])
        below[0, 3, 0] = 1
        return np.concatenate([below, pieces])

    def over_q(self, values: Array) -> float:
        """∫ d³q/(2π)³ of a function that is bounded at q = 0."""
        return float(CubicSpline(np.log(self.q), values * self.q**3).integrate(*np.log(self.q[[0, -1]]))) / (
            2 * np.pi**2
        )

    @cached_property
    def _pairs(self) -> tuple[Refined, tuple[Array, Array]]:
        rule, count = self.panels.refined(self.p, 1e-5), len(self.p)
        centres = np.concatenate([self.p.repeat(count), self.p.repeat(np.diff(rule.starts))])
        places = np.empty((len(centres), 2), np.int64), np.empty((len(centres), 2))
        kernels.locate(np.log(self.q), centres, np.concatenate([np.tile(self.p, count), rule.nodes]), *places)
        return rule, places

    def fold(self, screening: Array, green: Array, *, ward: bool) -> tuple[Array, Array]:
        """∫p′²dp′/4π² K(p, p′, τ) G(p′, τ), and the same of K(p, p′, 0⁺) alone, for W = 4π screening(q, iν)/q².

        K is the angular average w of W; or with `ward`, −w/(iν + ε′ − ε).
        """
        spline, to_time = 4 * np.pi * self._antiderivative @ screening, self.basis.bosons.to_time
        to_time = 2 * (np.vstack([to_time.real, -to_time.imag]) if ward else to_time.real)
        product, equal_time = np.empty_like(green), np.empty(len(self.p))
        rule, places = self._pairs

        def work(part: slice) -> None:
            room = np.empty((_ROWS, len(self.p), len(to_time)))
            for first in range(part.start, part.stop, _ROWS):
                rows, weights = slice(first, min(first + _ROWS, part.stop)), room[: part.stop - first]
                kernels.angular_weights(self.p, self.panels.weights, rule, places, spline, self.nu, weights, first)
                product[rows] = ((weights.swapaxes(1, 2) @ green) * to_time).sum(axis=1)
                equal_time[rows] = weights.sum(axis=1) @ (to_time @ self._ends[:, 0])

        in_parallel(work, len(self.p), len(self.p) * green.size)
        return product, equal_time
