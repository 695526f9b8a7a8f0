"""The lattice of discommensurations that minimises ⟨Y (1 − cos 3θ) + (θ′ − 1)²⟩ − 1, at a fixed amplitude.

Lengths are in units of 1/|q − K/3|, and energies in units of the elastic energy of the commensurate phase.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ellipe, ellipj, ellipk, ellipkm1, expit

from yuragi._types import Array
from yuragi.errors import InputError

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
        quarter = ellipk(min(self.parameter, 1 - 1e-16))
        walls, within = np.divmod(x / self.spacing, 1)
        return (np.pi * (2 * walls + 1) + 2 * np.arcsin(ellipj(quarter * (2 * within - 1), self.parameter)[0])) / 3


def soliton_lattice(Y: float, harmonics: int = 24) -> Solitons:
    """The phase θ(x) of least free energy at the lock-in strength Y."""
    if Y < 0:
        raise InputError("Y: the lock-in strength cannot be negative. Give its size.")
    if Y >= LOCK_IN * (1 - 1e-15) or Y < 1e-100:
        return Solitons(float(Y < 1), -float(Y < 1), np.zeros(harmonics), float(Y > 1))
    # δ vanishes only as 1/|ln(Y_c − Y)|, so the unknown is ln(m/(1 − m)).
    logit = brentq(lambda s: ellipe(expit(s)) - np.sqrt(expit(s) * LOCK_IN / Y), -250, 60, xtol=1e-14)
    m, rest, j = expit(logit), expit(-logit), np.arange(1, harmonics + 1)
    nome = np.exp(-np.pi * ellipkm1(m) / ellipkm1(rest))
    amplitudes = 4 / 3 * (-nome) ** j / (j * (1 + nome ** (2 * j)))
    return Solitons(float(np.pi**2 / (4 * ellipkm1(rest) * ellipe(m))), float(-2 * Y * rest / m), amplitudes, float(m))
