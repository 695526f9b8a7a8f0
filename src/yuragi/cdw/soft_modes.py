"""The phonon that the electrons soften most, and the search for the temperature at which it vanishes."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from yuragi._types import Array
from yuragi.errors import ConvergenceError
from yuragi.models.mesh import Mesh
from yuragi.progress import announce
from yuragi.response.dynamics import Dynamics
from yuragi.units import KELVIN

COLDEST, HOTTEST = 10 * KELVIN, 2.0  # eV
JUST_ABOVE = 1 + 1e-5  # times Tc, where every q is seen to be stable
_MELTED = 0.35  # eV; a phonon that is stable at the start is not tried above this


class SoftMode(NamedTuple):
    square: float  # ω², eV/Å²/amu
    q: Array
    pattern: Array  # (atoms, 3), complex, its largest component 1; atom i of cell R moves by Re[pattern_i exp(2πi q·R)]


class Transition(NamedTuple):
    temperature: float | None  # eV; None if every phonon is stable down to COLDEST
    mode: SoftMode


def points_of(q: Array | Mesh) -> Array:
    """Reduced wave vectors, (n, 3)."""
    return q.points if isinstance(q, Mesh) else np.reshape(q, (-1, 3))


def is_off_centre(points: Array) -> Array:
    """Which of these wave vectors, (n, 3), are not Γ."""
    return np.abs(points - np.rint(points)).max(axis=1) > 1e-9


def softest(dynamics: Dynamics, q: Array | Mesh, temperature: float) -> SoftMode:
    """Among the modes with q ≠ 0, the one whose stiffness the electrons cancel most.

    The lowest frequency would not do: it is an acoustic one near Γ, which interpolation may even make negative.
    """
    points = points_of(q)
    rigid, chi = dynamics.parts(q, temperature)
    squares, modes = np.linalg.eigh(rigid + chi)
    softening = -np.einsum("qxm,qxm->qm", modes.conj(), chi @ modes).real
    noise = 1e-12 * np.abs(squares).max()  # a mode that no spring holds is not soft
    counts = (softening > 0.5 * np.abs(squares) + noise) & is_off_centre(points)[:, None]
    ranks = np.where(
        counts, squares / softening.clip(1e-300), 10 - softening / (np.abs(squares) + np.abs(softening) + 1e-12)
    )
    ranks[~is_off_centre(points)] = np.inf
    i, mode = np.unravel_index(np.argmax(ranks <= ranks.min() + 1e-7), ranks.shape)
    pattern = modes[i, :, mode].reshape(-1, 3) / np.sqrt(dynamics.short.masses)[:, None]
    largest = pattern.flat[np.argmax(np.abs(pattern) > 0.999999 * np.abs(pattern).max())]
    return SoftMode(float(squares[i, mode] if counts[i, mode] else abs(squares[i, mode])), points[i], pattern / largest)


def search_tc(dynamics: Dynamics, q: Array | Mesh, start: float) -> Transition:
    """The transition of `find_tc`, with none of its checks.

    The root is found at one q, whose couplings are kept; then all are tried just above it.
    """
    cold = start
    while (mode := softest(dynamics, q, cold)).square > 0 and cold > COLDEST:
        announce("Transition", 0.1, f"stable at {cold / KELVIN:.4g} K")
        cold = max(cold / 1.6, COLDEST)

    transition = Transition(None, mode)
    while True:
        if mode.square <= 0:
            root = _root_above(dynamics, mode.q, cold)
            announce("Transition", 0.7, f"{root / KELVIN:.5g} K at q = {mode.q.round(4).tolist()}")
            transition = Transition(root, softest(dynamics, mode.q, root))
            cold = root * JUST_ABOVE
            mode = softest(dynamics, q, cold)
            continue
        # Across a small gap the response grows on warming, so the order may set in at a higher temperature again.
        cold = max(cold, start)
        while mode.square > 0 and (cold := 1.6 * cold) < _MELTED:
            mode = softest(dynamics, transition.mode.q, cold)
        if mode.square > 0:
            return transition


def _root_above(dynamics: Dynamics, q: Array, cold: float) -> float:
    """The temperature at which the softest phonon at one q vanishes, from one at which it is unstable."""

    def square(temperature: float) -> float:
        return softest(dynamics, q, temperature).square

    if square(cold) > 0:  # the sum over the whole zone found it unstable, so it is zero to rounding
        return cold
    hot = 1.3 * cold
    while square(hot) <= 0:
        announce("Transition", 0.3, f"unstable at {hot / KELVIN:.4g} K")
        if hot > HOTTEST:
            raise ConvergenceError(
                f"the phonon at q = {q.round(4).tolist()} is still unstable at {HOTTEST:g} eV. The force "
                "constants are too soft for this coupling; if they already hold χ, set bare = false."
            )
        cold, hot = hot, 1.6 * hot
    return float(brentq(square, cold, hot, xtol=1e-300, rtol=1e-7))
