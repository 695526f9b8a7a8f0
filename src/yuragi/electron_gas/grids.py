"""The momenta and frequencies of one temperature, and the linear maps between them. They serve every density."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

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

ORDER = 8  # of the panels in p
REACH = 24.0  # over pF, where they end

_COARSEST_STEP = 0.04  # over pF, at the Fermi surface of a hot gas
_CLOSEST = 1e-5  # how near a refined rule comes to the logarithm at its centre
_ROWS = 8  # of the weights at a time, so that they stay in the cache


@lru_cache(4)
def grids_for(theta: float, order: int = ORDER, reach: float = REACH) -> "Grids":
    return Grids(theta, order, reach)


def _momentum_edges(step: float, reach: float) -> Array:
    """Panels that double in width from a `step` at the Fermi surface, and grow geometrically in the tail."""
    offsets = step * 2.0 ** np.arange(np.log2(0.45 / step))
    tail = np.geomspace(1.6, reach, round(3.3 * np.log(reach / 1.6)) + 1)
    return np.unique([0, 0.3, 1, *(1 - offsets), *(1 + offsets), *tail])


def _transfers(step: float, reach: float) -> Array:
    """The grid of q: geometric at both ends, and closing in on the kink at 2pF to within a `step`."""
    offsets = step * 1.5 ** np.arange(np.log(0.5 / step) / np.log(1.5))
    small = np.geomspace(0.005, 0.6, 40)
    large = np.geomspace(3, 2 * reach, 36)
    return np.unique([*small, *np.arange(0.68, 1.45, 0.08), *(2 - offsets), 2, *(2 + offsets), 2.6, 2.8, *large])


class Grids:
    """Functions of p are (p, …), and of q (q, …); the last axis is a frequency or a time. In the solvers' units."""

    def __init__(self, theta: float, order: int, reach: float) -> None:
        self.theta = theta
        self.T = theta / 2
        self._step = min(theta, _COARSEST_STEP)
        self.panels = Panels(_momentum_edges(self._step, reach), order)
        self.p = self.panels.nodes
        self.q = _transfers(self._step, reach)
        self.energies = self.p**2 / 2
        self.measure = self.panels.weights * self.p**2 / (np.pi**2 * DENSITY)  # sums n(p) to 1

        self.basis = MatsubaraBasis(self.T, 4 * reach**2, 1e-11)  # up to eight times the highest ε
        self.omega = self.basis.fermions.frequencies
        self.nu = self.basis.bosons.frequencies
        self._ends = self.basis.at_times(np.array([0, 1 / self.T]))  # 0⁺ and β⁻

        self.free_mu = brentq(lambda mu: self.measure @ fermi(self.energies - mu, self.T) - 1, -1, 1, xtol=1e-15)
        self.free_n = fermi(self.energies - self.free_mu, self.T)

    def at(self, p: float, values: Array, derivative: int = 0) -> Any:
        """A function of p, (p, …), or its derivative, between the nodes."""
        return (self.panels.interpolation(p, derivative) @ values)[0]

    def to_time(self, values: Array, *, bosonic: bool = False) -> Array:
        """From the positive Matsubara frequencies of a function that is real in τ."""
        sampling = self.basis.bosons if bosonic else self.basis.fermions
        return 2 * (values @ sampling.to_time).real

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
        rule = self.panels.refined(centres, _CLOSEST)
        order = self.panels.order

        # Near a centre, the integrand is taken on fine nodes, to which X is interpolated from its panel's own.
        centre_of_node = np.repeat(np.arange(len(centres)), np.diff(rule.starts))
        targets = ((centre_of_node * len(self.p) + rule.firsts)[:, None] + np.arange(order)).ravel()
        shape = len(centres) * len(self.p), len(rule.nodes)
        spreading = sparse.csc_array((rule.spread.ravel(), targets, order * np.arange(len(rule.nodes) + 1)), shape)
        weights = spreading @ integrand(centres[centre_of_node], rule.nodes)

        # Elsewhere the panels' own rule serves.
        rows, columns = np.nonzero(rule.plain.repeat(order, axis=1))
        plain = integrand(centres[rows], self.p[columns])
        weights[rows * len(self.p) + columns] = (plain.T * self.panels.weights[columns]).T
        return weights.reshape(len(centres), len(self.p), *plain.shape[1:])

    @cached_property
    def exchange(self) -> Array:
        """The weights, (p, p), of Σ_x(p) = −(e²/πp) ∫dk k n(k) ln[(p + k)/|p − k|], without e²."""
        return self._integrals(self.p, lambda p, k: -k * np.log1p(2 * np.minimum(p, k) / np.abs(p - k)) / (np.pi * p))

    @cached_property
    def _bubble(self) -> Array:
        """The weights, (q, p, iν), of Πb = (1/2π²q) ∫dp p n(p) ln[(ν² + (pq + q²/2)²)/(ν² + (pq − q²/2)²)]."""

        def integrand(half_q: Array, p: Array) -> Array:
            q = 2 * half_q[:, None]
            p = p[:, None]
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
        # The times lie symmetrically about β/2, so the second half holds β − τ of the first, and Π is alike on both.
        early, late = np.split(fft.dst((onto @ green).T, 1, len(r)) / r, 2)
        return (np.tile(back @ (2 * early * late).T, 2) @ self.basis.bosons.from_time).real

    @cached_property
    def _antiderivative(self) -> Array:
        """From values on q to the pieces of the integral of their spline over ln q, (pieces, 5, q)."""
        pieces = CubicSpline(np.log(self.q), np.eye(len(self.q))).antiderivative().c.swapaxes(0, 1)
        below = np.zeros_like(pieces[:1])
        below[0, 3, 0] = 1  # under the first q the function is constant, so its integral is linear
        return np.concatenate([below, pieces])

    def over_q(self, values: Array) -> float:
        """∫ d³q/(2π)³ of a function that is bounded at q = 0."""
        logs = np.log(self.q)
        return float(CubicSpline(logs, values * self.q**3).integrate(logs[0], logs[-1])) / (2 * np.pi**2)

    @cached_property
    def _pairs(self) -> tuple[Refined, tuple[Array, Array]]:
        """The rule in p′ for each p; and where p ± p′ fall in the spline, for the plain nodes and then the fine."""
        rule = self.panels.refined(self.p, _CLOSEST)
        centres = np.concatenate([self.p.repeat(len(self.p)), self.p.repeat(np.diff(rule.starts))])
        others = np.concatenate([np.tile(self.p, len(self.p)), rule.nodes])
        pieces = np.empty((len(centres), 2), np.int64)
        offsets = np.empty((len(centres), 2))
        kernels.locate(np.log(self.q), centres, others, pieces, offsets)
        return rule, (pieces, offsets)

    def fold(self, screening: Array, green: Array, *, ward: bool) -> tuple[Array, Array]:
        """∫p′²dp′/4π² K(p, p′, τ) G(p′, τ), (p, τ); and the same of K(p, p′, 0⁺) alone, (p,).

        screening: (q, iν), such that W = 4π screening/q².
        green: (p, τ).
        ward: K is −w/(iν + ε′ − ε), and not the angular average w of W itself.
        """
        spline = 4 * np.pi * self._antiderivative @ screening
        transform = self.basis.bosons.to_time
        # Ward's K is complex, and comes as its real parts and then its imaginary ones.
        to_time = 2 * (np.vstack([transform.real, -transform.imag]) if ward else transform.real)
        rule, places = self._pairs
        product = np.empty_like(green)
        equal_time = np.empty(len(self.p))

        def work(part: slice) -> None:
            buffer = np.empty((_ROWS, len(self.p), len(to_time)))
            for first in range(part.start, part.stop, _ROWS):
                rows = slice(first, min(first + _ROWS, part.stop))
                weights = buffer[: part.stop - first]
                kernels.angular_weights(self.p, self.panels.weights, rule, places, spline, self.nu, weights, first)
                product[rows] = ((weights.swapaxes(1, 2) @ green) * to_time).sum(axis=1)
                equal_time[rows] = weights.sum(axis=1) @ (to_time @ self._ends[:, 0])

        in_parallel(work, len(self.p), len(self.p) * green.size)
        return product, equal_time
