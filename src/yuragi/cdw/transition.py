"""The mean-field transition: the highest temperature at which the electrons soften a phonon with q ≠ 0 to zero."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from yuragi._types import Array
from yuragi.cdw.dynamics import Dynamics
from yuragi.errors import ConvergenceError, InputError
from yuragi.models.mesh import Mesh
from yuragi.progress import announce
from yuragi.units import KELVIN

COLDEST, HOTTEST = 10 * KELVIN, 2.0  # eV


class SoftMode(NamedTuple):
    square: float  # ω², eV/Å²/amu
    q: Array
    pattern: Array  # (atoms, 3), complex, its largest component 1; atom i of cell R moves by Re[pattern_i exp(2πi q·R)]


class Transition(NamedTuple):
    temperature: float | None  # eV; None if every phonon is stable down to COLDEST
    mode: SoftMode


def softest(dynamics: Dynamics, q: Array | Mesh, temperature: float) -> SoftMode:
    """Among the modes with q ≠ 0, the one whose stiffness the electrons cancel most.

    The lowest frequency would not do: it is an acoustic one near Γ, which interpolation may even make negative.
    """
    points = q.points if isinstance(q, Mesh) else np.reshape(q, (-1, 3))
    rigid, chi = dynamics.parts(q, temperature)
    squares, modes = np.linalg.eigh(rigid + chi)
    softening = -np.einsum("qxm,qxm->qm", modes.conj(), chi @ modes).real
    noise = 1e-12 * np.abs(squares).max()  # a mode that no spring holds is not soft
    counts = (softening > 0.5 * np.abs(squares) + noise) & (np.abs(points - np.rint(points)).max(axis=1) > 1e-9)[
        :, None
    ]
    ranks = np.where(
        counts, squares / softening.clip(1e-300), 10 - softening / (np.abs(squares) + np.abs(softening) + 1e-12)
    )
    ranks[np.abs(points - np.rint(points)).max(axis=1) <= 1e-9] = np.inf
    i, mode = np.unravel_index(np.argmax(ranks <= ranks.min() + 1e-7), ranks.shape)
    pattern = modes[i, :, mode].reshape(-1, 3) / np.sqrt(dynamics.short.masses)[:, None]
    largest = pattern.flat[np.argmax(np.abs(pattern) > 0.999999 * np.abs(pattern).max())]
    return SoftMode(float(squares[i, mode] if counts[i, mode] else abs(squares[i, mode])), points[i], pattern / largest)


def find_tc(dynamics: Dynamics, q: Array | Mesh, start: float) -> Transition:
    """Over some q or a mesh of them. The root is found at one, whose couplings are kept; then all are checked."""
    cold = start
    while (mode := softest(dynamics, q, cold)).square > 0:
        announce("Transition", 0.1, f"stable at {cold / KELVIN:.4g} K")
        if cold <= COLDEST:
            return Transition(None, mode)
        cold = max(cold / 1.6, COLDEST)
    while True:

        def square(temperature: float, at: Array = mode.q) -> float:
            return softest(dynamics, at, temperature).square

        hot = 1.3 * cold
        while square(hot) <= 0:
            announce("Transition", 0.3, f"unstable at {hot / KELVIN:.4g} K")
            if hot > HOTTEST:
                raise ConvergenceError(
                    f"the phonon at q = {mode.q.round(4).tolist()} is still unstable at {HOTTEST:g} eV. The force "
                    "constants are too soft for this coupling; if they already hold χ, set bare = false."
                )
            cold, hot = hot, 1.6 * hot
        root = brentq(square, cold, hot, rtol=1e-7)
        announce("Transition", 0.7, f"{root / KELVIN:.5g} K at q = {mode.q.round(4).tolist()}")
        cold = root * (1 + 1e-5)
        if (other := softest(dynamics, q, cold)).square > 0:
            return Transition(root, softest(dynamics, mode.q, root))
        mode = other


def calibrated(dynamics: Dynamics, q: Array | Mesh, temperature: float) -> Dynamics:
    """With χ scaled so that the first phonon vanishes at this temperature."""
    rigid, chi = replace(dynamics, scale=1.0).parts(q, temperature)
    points = q.points if isinstance(q, Mesh) else np.reshape(q, (-1, 3))
    away = np.abs(points - np.rint(points)).max(axis=1) > 1e-9
    # C + sχ is singular where −1/s is an eigenvalue of C⁻¹χ.
    ratios = np.linalg.eigvals(np.linalg.pinv(rigid[away], 1e-10, hermitian=True) @ chi[away]).real
    if ratios.min(initial=0) > -1e-3:
        raise InputError("calibrate: the electrons soften no phonon at these wave vectors. List others.")
    scaled, critical = replace(dynamics, scale=float(-1 / ratios.min())), points[away][ratios.min(axis=1).argmin()]
    if softest(scaled, critical, 1.05 * temperature).square < 0:
        raise ConvergenceError(
            f"calibrate: at {temperature / KELVIN:.4g} K the response grows on warming, so the crystal would order at "
            "a "
            "higher temperature. The mesh is probably too coarse for this one; use a finer mesh."
        )
    return scaled
