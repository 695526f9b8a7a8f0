"""The cubic and quartic terms of Landau's free energy for one set of plane waves, and their minimum over the phases.

Beside the terms that hold only |ψ_i|², each is a product of the ψ_i = φ_i exp(iθ_i) whose wave vectors add up to a
reciprocal vector. Such a term is a weight times Π φ_i^|n_i| cos(n·θ), for three whole numbers n.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from yuragi._types import Array

_NUDGE = np.array([0.03, -0.02, 0.05])  # off a point of the grid, which symmetry may make a saddle
_POLISHED = 2  # so many of the best points of the grid are followed downhill
_ANGLES_PER_TURN = 24  # of the grid, along each of the three phases

# The search among unequal amplitudes: so many ratios from 0 to 1, at every so many points of the grid of phases.
_RATIOS = 11
_STRIDE = 7
_CLEARLY_LOWER = 1e-6  # relative


class Cosines(NamedTuple):
    """Σ weight Π φ_i^|n_i| cos(n·θ)."""

    weights: Array  # (terms,)
    orders: Array  # n, (terms, 3)

    def at(self, angles: Array) -> Array:
        """For φ = 1 and phases (..., 3)."""
        return np.cos(angles @ self.orders.T) @ self.weights

    def slope(self, angles: Array) -> Array:
        """The gradient of `at`, (3,), at phases (3,)."""
        return -(self.weights * np.sin(self.orders @ angles)) @ self.orders

    def with_amplitudes(self, amplitudes: Array, angles: Array) -> Array:
        """For amplitudes (n, 3) and phases (m, 3), as (n, m)."""
        products = np.prod(amplitudes[:, None] ** np.abs(self.orders), axis=2)
        return self.weights * products @ np.cos(self.orders @ angles.T)


def _cosines(*terms: tuple[float, Array]) -> Cosines:
    """From pairs of a weight and the rows n that have it."""
    rows = np.array([[weight, *n] for weight, orders in terms for n in orders if weight]).reshape(-1, 4)
    return Cosines(rows[:, 0], rows[:, 1:])


@dataclass(frozen=True, eq=False)
class Waves:
    """The terms of the free energy beyond the quadratic one, for the waves of one phase."""

    count: int  # 1 or 3
    direct: float  # the weight of each φ_i⁴
    cross: float  # the weight of each φ_i² φ_j², i < j
    cubic: Cosines  # F₃
    umklapp: Cosines  # the part of F₄ that feels the phases

    @classmethod
    def of(cls, name: str, b0: float, b1: float, c0: float, c1: float, d0: float) -> "Waves":
        """Those of one of McMillan's phases, by its name."""
        count = 1 if name.startswith("single") else 3
        identity = np.eye(3)  # row i is the n of ψ_i
        cubic = []
        umklapp = []
        if count == 3:
            cubic.append((1.5 * b0, np.ones((1, 3))))  # ψ₁ψ₂ψ₃
        if name.endswith("third"):
            cubic.append((b1 / 4, 3 * identity[:count]))  # ψ₁³
        if name == "triple-third":
            umklapp.append((1.5 * c1, 3 * identity - 1))  # ψ₁²ψ₂*ψ₃*
        if name == "triple-root13":
            umklapp.append((0.5 * c1, 3 * identity - np.roll(identity, 1, axis=1)))  # ψ₁³ψ₂*
        return cls(count, direct=3 * c0 / 8, cross=1.5 * c0 - d0, cubic=_cosines(*cubic), umklapp=_cosines(*umklapp))

    def powers(self, angles: Array) -> tuple[Array, Array]:
        """F₃ and F₄ for phases (..., 3)."""
        plain = self.direct if self.count == 1 else 3 * (self.direct + self.cross)
        return self.cubic.at(angles), plain + self.umklapp.at(angles)

    @cached_property
    def _candidates(self) -> Array:
        """The phases of the grid that no other beats in both F₃ and F₄, (n, 3). At any F₂ the best is among them."""
        cubic = _rounded(self.cubic, _grid())
        umklapp = _rounded(self.umklapp, _grid())
        order = np.lexsort((umklapp, -cubic))  # by falling F₃
        least_so_far = np.minimum.accumulate(umklapp[order])
        lowers_quartic = np.append(True, np.diff(least_so_far) < 0)
        return _grid()[order[lowers_quartic]]

    @cached_property
    def _is_frustrated(self) -> bool:
        """If not, some phases put every cosine at its best at once, and they are the minimum."""
        angles = self._candidates[0]
        cubic_falls_short = len(self.cubic.weights) and _rounded(self.cubic, angles) < 1
        umklapp_falls_short = len(self.umklapp.weights) and _rounded(self.umklapp, angles) > -1
        return bool(cubic_falls_short or umklapp_falls_short)

    @cached_property
    def onset_angles(self) -> Array:
        """The phases with the largest F₃/√F₄, which are the first to lie below the normal state."""
        cubic, quartic = self.powers(self._candidates)
        ratios = cubic / np.sqrt(quartic)
        if not self._is_frustrated or ratios.max() <= 0:
            return self._candidates[ratios.argmax()]

        def cost(angles: Array) -> tuple[float, Array]:
            """−F₃/√F₄, over its best value on the grid."""
            cubic, quartic = self.powers(angles)
            slope = self.cubic.slope(angles) - cubic / (2 * quartic) * self.umklapp.slope(angles)
            unit = -np.sqrt(quartic) * ratios.max()
            return cubic / unit, slope / unit

        return _polished(cost, self._candidates[np.argsort(-ratios)[:_POLISHED]])

    def lowest(self, quadratic: float) -> tuple[float, float, Array]:
        """φ, F and the phases of the lowest state with F₂ = `quadratic`, which must lie below the onset."""
        starts = np.vstack([self._candidates, self.onset_angles])
        amplitudes, energies = _best_amplitude(quadratic, *self.powers(starts))
        order = np.argsort(energies, kind="stable")
        angles = starts[order[0]]
        if self._is_frustrated and energies.min() < 0:
            unit = amplitudes[order[0]] ** 4 * self.powers(angles)[1]

            def cost(angles: Array) -> tuple[float, Array]:
                phi, energy = _best_amplitude(quadratic, *self.powers(angles))
                slope = phi**4 * self.umklapp.slope(angles) - phi**3 * self.cubic.slope(angles)
                return energy / unit, slope / unit

            angles = _polished(cost, starts[[i for i in order[:_POLISHED] if energies[i] < 0]])
        amplitude, energy = _best_amplitude(quadratic, *self.powers(angles))
        return float(amplitude), float(energy), angles

    def has_lower_unequal_state(self, quadratic: float, energy: float) -> bool:
        """Whether three waves of any amplitudes, each with F₂ = `quadratic`, lie clearly below `energy` ≤ 0.

        It tries a grid of ratios and of phases, so a state that is lower by very little may pass unseen.
        """
        steps = np.linspace(0, 1, _RATIOS)
        shares = np.array([[1, second, third] for second in steps for third in steps])  # the amplitudes, over φ
        squares = shares**2
        angles = _grid()[::_STRIDE]
        plain = self.direct * (squares**2).sum(axis=1) + self.cross * (squares * np.roll(squares, 1, 1)).sum(axis=1)
        quartic = plain[:, None] + self.umklapp.with_amplitudes(shares, angles)  # (ratios, phases)
        if quartic.min() <= 0:
            return True
        cubic = self.cubic.with_amplitudes(shares, angles)
        energies = _best_amplitude(quadratic * squares.sum(axis=1)[:, None], cubic, quartic)[1]
        return bool(energies.min() < energy * (1 + _CLEARLY_LOWER))


def _best_amplitude(quadratic: Array | float, cubic: Array, quartic: Array) -> tuple[Array, Array]:
    """φ at the outer minimum of F₂φ² − F₃φ³ + F₄φ⁴, or near its flattest if it has none; and F there."""
    root = np.sqrt(np.maximum(9 * cubic**2 - 32 * quadratic * quartic, 0))
    phi = np.maximum(3 * cubic + root, 0) / (8 * quartic)
    return phi, phi**2 * (quadratic - cubic * phi + quartic * phi**2)


def _rounded(terms: Cosines, angles: Array) -> Array:
    """The sum over its largest possible size, rounded so that phases related by symmetry give the same."""
    if not len(terms.weights):
        return np.zeros(angles.shape[:-1])
    return np.round(terms.at(angles) / np.abs(terms.weights).sum(), 13)


def _polished(cost: Callable[[Array], tuple[float, Array]], starts: Array) -> Array:
    """The lowest phases among these and the minima near them. `cost` is of order 1, and comes with its gradient."""
    options = {"gtol": 1e-9, "ftol": 1e-15, "maxiter": 100}
    ends = [minimize(cost, start + _NUDGE, jac=True, method="L-BFGS-B", options=options).x for start in starts]
    return min([*starts, *ends], key=lambda angles: round(float(cost(angles)[0]), 14))


@cache
def _grid() -> Array:
    """Evenly spaced phases, (n, 3)."""
    return 2 * np.pi * np.indices((_ANGLES_PER_TURN,) * 3).reshape(3, -1).T / _ANGLES_PER_TURN
