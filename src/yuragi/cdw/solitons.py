"""The lattice of discommensurations that minimises ⟨Y (1 − cos 3θ) + (θ′ − 1)²⟩ − 1, at a fixed amplitude.

Lengths are in units of 1/|q − K/3|, and energies in units of the elastic energy of the commensurate phase.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ellipe, ellipj, ellipkm1, expit

from yuragi._types import Array
from yuragi.errors import InputError, warn

LOCK_IN = np.pi**2 / 8  # Y_c


class Solitons(NamedTuple):
    delta: float  # the mean of θ′: 1 for a plane wave, 0 once it is locked in
    energy: float  # F_I − F_C
    harmonics: Array  # A_j of θ = δx + Σ A_j sin 3jδx
    parameter: float  # m of the elliptic functions

    @property
    def spacing(self) -> float:
        return 2 * np.pi / (3 * self.delta) if self.delta else np.inf

    def phase(self, x: Array) -> Array:
        """θ(x), with a flat part at x = 0."""
        if not self.delta:
            return 0 * x
        quarter = np.pi**2 / (4 * self.delta * ellipe(self.parameter))  # K(m), even where m rounds to 1
        walls, within = np.divmod(x / self.spacing, 1)
        u = quarter * (2 * within - 1)
        # So near m = 1, SciPy's expansion fails far from a wall, and the walls are those of m = 1 to 1e-4.
        sine = ellipj(u, self.parameter)[0] if self.parameter < 1 - 1e-9 else np.tanh(u) / np.tanh(quarter)
        return (np.pi * (2 * walls + 1) + 2 * np.arcsin(np.clip(sine, -1, 1))) / 3


def soliton_lattice(Y: float, harmonics: int = 24) -> Solitons:
    """The phase θ(x) of least free energy, with so many of its `harmonics`, at the lock-in strength Y ≥ 0."""
    if not Y >= 0:
        raise InputError("Y: the lock-in strength cannot be negative. Give its size.")
    if Y < 1e-100:
        return Solitons(1.0, -1.0, np.zeros(harmonics), 0.0)
    if abs(Y / LOCK_IN - 1) < 1e-12:
        warn(
            "Y equals Y_c to twelve digits, and δ vanishes only as 1/|ln(Y_c − Y)|, so it depends on the rounding of "
            "Y. Give the distance from lock-in as `t`."
        )
    excess = np.sqrt(LOCK_IN / Y) - 1 if Y < LOCK_IN * (1 - 1e-15) else 0.0
    return _solitons(Y, excess, harmonics)


def solitons_near_lock_in(t: float, harmonics: int = 24) -> Solitons:
    """The same at Y = Y_c √(1 − t), for t ≤ 1. It keeps all its digits however small t is."""
    if t == 1:
        return soliton_lattice(0.0, harmonics)
    return _solitons(LOCK_IN * (1 - t) ** 0.5, np.expm1(-np.log1p(-t) / 4), harmonics)


def _solitons(Y: float, excess: float, harmonics: int) -> Solitons:
    """From the root of E(m)/√m − 1 = `excess`, which is √(Y_c/Y) − 1."""
    if excess <= 1e-300:
        return Solitons(0.0, 0.0, np.zeros(harmonics), 1.0)

    def miss(logit: float) -> float:
        m, rest = expit(logit), expit(-logit)
        if rest > 1e-5:
            return np.log(ellipe(m) / np.sqrt(m) - 1) - np.log(excess)
        logarithm = np.log(4 / np.sqrt(rest))  # the series about m = 1, where the difference would cancel
        return np.log(rest / 2 * (logarithm + 0.5 + rest * (7 * logarithm / 8 + 3 / 32))) - np.log(excess)

    # δ vanishes only as 1/|ln(Y_c − Y)|, so the unknown is ln(m/(1 − m)).
    logit = brentq(miss, -250, 700, xtol=1e-14)
    m, rest, j = expit(logit), expit(-logit), np.arange(1, harmonics + 1)
    nome = np.exp(-np.pi * ellipkm1(m) / ellipkm1(rest))
    amplitudes = 4 / 3 * (-nome) ** j / (j * (1 + nome ** (2 * j)))
    if harmonics >= 24 and abs(amplitudes[-1]) > 1e-3:
        warn(f"So near lock-in, {harmonics} harmonics do not sum to θ(x): the last is still {abs(amplitudes[-1]):.1g}.")
    return Solitons(float(np.pi**2 / (4 * ellipkm1(rest) * ellipe(m))), float(-2 * Y * rest / m), amplitudes, float(m))
