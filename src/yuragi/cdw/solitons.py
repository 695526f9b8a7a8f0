"""The lattice of discommensurations that minimises ⟨Y (1 − cos 3θ) + (θ′ − 1)²⟩ − 1, at a fixed amplitude.

With the complete elliptic integrals K and E of the parameter m, and the nome n = exp(−π K(1 − m)/K(m)):

    E(m)/√m = √(Y_c/Y),   δ = π²/4KE,   F_I − F_C = −2Y (1 − m)/m,   A_j = 4 (−n)^j / 3j (1 + n^2j)

Lengths are in units of 1/|q − K/3|, and energies in units of the elastic energy of the commensurate phase.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ellipe, ellipj, ellipkm1, expit

from yuragi._types import Array
from yuragi.errors import InputError, warn

LOCK_IN = np.pi**2 / 8  # Y_c

_HARMONICS = 24  # by default; whoever asks for fewer does not expect them to sum to θ(x)
_NEGLIGIBLE_HARMONIC = 1e-3  # radians

# δ vanishes only as 1/|ln(Y_c − Y)|, so the unknown is ln(m/(1 − m)). These bounds on it hold the root for every Y
# from _WEAKEST up to where √(Y_c/Y) − 1 is _LEAST_EXCESS.
_LOGIT_BOUNDS = -250, 700
_WEAKEST = 1e-100
_LEAST_EXCESS = 1e-300

_SERIES_BELOW = 1e-5  # of 1 − m, where E(m)/√m − 1 would lose its digits by cancellation
_SINGLE_WALLS_BELOW = 1e-9  # of 1 − m; SciPy's sn then fails far from a wall, and the walls are those of m = 1 to 1e-4


class Solitons(NamedTuple):
    """Commensurate plateaus of the phase θ(x), between evenly spaced walls."""

    delta: float  # the mean of θ′: 1 for a plane wave, 0 once it is locked in
    energy: float  # F_I − F_C
    harmonics: Array  # A_j of θ = δx + Σ A_j sin 3jδx, (j,), in radians
    parameter: float  # m of the elliptic functions

    @property
    def order(self) -> str:
        """The name of the state: "commensurate" once it is locked in, and else "incommensurate"."""
        return "incommensurate" if self.delta else "commensurate"

    @property
    def spacing(self) -> float:
        """Of the walls; infinite once it is locked in."""
        return 2 * np.pi / (3 * self.delta) if self.delta else np.inf

    def phase(self, x: Array) -> Array:
        """θ(x) in radians, with a flat part at x = 0."""
        if not self.delta:
            return 0 * x
        quarter_period = np.pi**2 / (4 * self.delta * ellipe(self.parameter))  # K(m), even where m rounds to 1
        periods, within = np.divmod(x / self.spacing, 1)
        from_wall = quarter_period * (2 * within - 1)
        if self.parameter < 1 - _SINGLE_WALLS_BELOW:
            sine = ellipj(from_wall, self.parameter)[0]
        else:
            sine = np.tanh(from_wall) / np.tanh(quarter_period)
        return (np.pi * (2 * periods + 1) + 2 * np.arcsin(np.clip(sine, -1, 1))) / 3


def lock_in_strength(t: float) -> float:
    """Y = Y_c √(1 − t), at the distance t ≤ 1 from lock-in."""
    if not t <= 1:
        raise InputError(f"t = {t:g} gives no lock-in strength Y = Y_c √(1 − t). Give at most 1.")
    return LOCK_IN * (1 - t) ** 0.5


def soliton_lattice(Y: float, harmonics: int = _HARMONICS) -> Solitons:
    """The phase θ(x) of least free energy, with so many of its `harmonics`, at the lock-in strength Y ≥ 0."""
    if not Y >= 0:
        raise InputError("Y: the lock-in strength cannot be negative. Give its size.")
    if Y < _WEAKEST:
        return Solitons(delta=1.0, energy=-1.0, harmonics=np.zeros(harmonics), parameter=0.0)
    if abs(Y / LOCK_IN - 1) < 1e-12:
        warn(
            "Y equals Y_c to twelve digits, and δ vanishes only as 1/|ln(Y_c − Y)|, so it depends on the rounding of "
            "Y. Give the distance from lock-in as `t`."
        )
    excess = np.sqrt(LOCK_IN / Y) - 1 if Y < LOCK_IN * (1 - 1e-15) else 0.0
    return _solitons(Y, excess, harmonics)


def solitons_near_lock_in(t: float, harmonics: int = _HARMONICS) -> Solitons:
    """The phase of `soliton_lattice` at Y = Y_c √(1 − t), for t ≤ 1. It keeps all its digits however small t is."""
    Y = lock_in_strength(t)
    if Y == 0:
        return soliton_lattice(Y, harmonics)
    excess = np.expm1(-np.log1p(-t) / 4)  # (1 − t)^−¼ − 1
    return _solitons(Y, excess, harmonics)


def _excess_at(logit: float) -> float:
    """E(m)/√m − 1, for ln(m/(1 − m)) = `logit`."""
    m = expit(logit)
    complement = expit(-logit)  # 1 − m, with all its digits
    if complement > _SERIES_BELOW:
        return ellipe(m) / np.sqrt(m) - 1
    logarithm = np.log(4 / np.sqrt(complement))
    return complement / 2 * (logarithm + 0.5 + complement * (7 * logarithm / 8 + 3 / 32))


def _solitons(Y: float, excess: float, harmonics: int) -> Solitons:
    """`excess` is √(Y_c/Y) − 1, which a caller may know to more digits than Y holds."""
    if excess <= _LEAST_EXCESS:
        return Solitons(delta=0.0, energy=0.0, harmonics=np.zeros(harmonics), parameter=1.0)
    logit = brentq(lambda trial: np.log(_excess_at(trial)) - np.log(excess), *_LOGIT_BOUNDS, xtol=1e-14)
    m = expit(logit)
    complement = expit(-logit)

    K = ellipkm1(complement)
    nome = np.exp(-np.pi * ellipkm1(m) / K)
    j = np.arange(1, harmonics + 1)
    amplitudes = 4 / 3 * (-nome) ** j / (j * (1 + nome ** (2 * j)))
    if harmonics >= _HARMONICS and abs(amplitudes[-1]) > _NEGLIGIBLE_HARMONIC:
        warn(f"So near lock-in, {harmonics} harmonics do not sum to θ(x): the last is still {abs(amplitudes[-1]):.1g}.")
    return Solitons(
        delta=float(np.pi**2 / (4 * K * ellipe(m))),
        energy=float(-2 * Y * complement / m),
        harmonics=amplitudes,
        parameter=float(m),
    )
