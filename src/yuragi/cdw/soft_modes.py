"""The phonon that the electrons soften most, and the search for the temperature at which it vanishes.

Nothing here checks the mesh of k. `transition.py` checks what comes of it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from yuragi._types import Array
from yuragi.cdw.replay import Replay
from yuragi.errors import ConvergenceError
from yuragi.models.arguments import as_wave_vectors
from yuragi.models.dipoles import is_gamma
from yuragi.models.folding import in_first_zone
from yuragi.models.mesh import Mesh
from yuragi.models.phonons import signed_energies
from yuragi.models.structure import Structure
from yuragi.progress import announce
from yuragi.response.dynamics import Dynamics
from yuragi.steps import HERE, Scheduler
from yuragi.units import KELVIN

COLDEST = 10 * KELVIN  # eV, where the search ends
HOTTEST = 2.0  # eV; a phonon that is unstable even there has the wrong force constants
JUST_ABOVE = 1 + 1e-5  # times Tc, where every q is seen to be stable
_MELTED = 0.35  # eV; a phonon that is stable at the start is not tried above this
_STRIDE = 1.6  # the ratio of the temperatures that are tried until a root is bracketed
_FIRST_STRIDE = 1.3
_TIE = 1e-7  # ranks that differ by less belong to images of one mode, and the first is taken


class SoftMode(NamedTuple):
    square: float  # ω², eV/Å²/amu
    q: Array  # reduced, (3,)
    pattern: Array  # (atoms, 3), complex, its largest component 1; atom i of cell R moves by Re[pattern_i exp(2πi q·R)]

    @property
    def energy(self) -> float:
        """ħω in eV; a negative one stands for ω² < 0."""
        return float(signed_energies(np.array(self.square)))


class Transition(NamedTuple):
    temperature: float | None  # eV; None if every phonon is stable down to COLDEST
    mode: SoftMode


class Wave(NamedTuple):
    """A pattern of displacements, with what tells its kind."""

    q: Array  # reduced, (3,)
    pattern: Array  # as that of a `SoftMode`
    longitudinal_share: float  # of |pattern|², along the shortest image of q; the mean, if there are several
    amplitudes: dict[str, float]  # of each site, over the largest

    @classmethod
    def of(cls, structure: Structure, q: Array, pattern: Array) -> "Wave":
        pattern = _with_largest_one(pattern).reshape(-1, 3)
        directions = in_first_zone(q, structure.reciprocal) @ structure.reciprocal  # (image, 3), Cartesian
        squared_lengths = np.maximum((directions**2).sum(axis=1), 1e-30)  # Γ has no direction
        along = np.linalg.norm(pattern @ directions.T, axis=0) ** 2 / squared_lengths
        share = float(along.mean() / np.linalg.norm(pattern) ** 2)
        sizes = np.linalg.norm(pattern, axis=1)
        return cls(q, pattern, share, dict(zip(structure.labels, (sizes / sizes.max()).tolist(), strict=True)))


def points_of(q: Array | Mesh) -> Array:
    """Reduced wave vectors, (n, 3)."""
    return q.points if isinstance(q, Mesh) else as_wave_vectors("q", q)


def is_off_centre(points: Array) -> Array:
    """Which of these wave vectors, (n, 3), are not Γ."""
    return ~is_gamma(points)


def _with_largest_one(pattern: Array) -> Array:
    """Divided by its largest component; by the first, if several are equal to rounding."""
    sizes = np.abs(pattern)
    return pattern / pattern.flat[np.argmax(sizes > 0.999999 * sizes.max())]


def softest(dynamics: Dynamics, q: Array | Mesh, temperature: float) -> SoftMode:
    """Among the modes with q ≠ 0, the one whose stiffness the electrons cancel most, at a temperature in eV.

    The lowest frequency would not do: it is an acoustic one near Γ, which interpolation may even make negative.
    """
    points = points_of(q)
    is_wave = is_off_centre(points)
    rigid, chi = dynamics.parts(q, temperature, mesh_check=False)
    squares, modes = np.linalg.eigh(rigid + chi)  # (q, mode), (q, displacement, mode)
    softening = -np.einsum("qxm,qxm->qm", modes.conj(), chi @ modes).real  # what χ takes from each ω²

    # The modes that χ has changed much rank by what is left of ω² over what was taken, which is below 2.
    noise = 1e-12 * np.abs(squares).max()  # a mode that no spring holds is not soft
    is_softened = (softening > 0.5 * np.abs(squares) + noise) & is_wave[:, None]
    left_over = squares / softening.clip(1e-300)
    # All others rank behind them, between 9 and 11.
    behind = 10 - softening / (np.abs(squares) + np.abs(softening) + 1e-12)
    ranks = np.where(is_softened, left_over, behind)
    ranks[~is_wave] = np.inf
    point, mode = np.unravel_index(np.argmax(ranks <= ranks.min() + _TIE), ranks.shape)

    # One that is unstable by the force constants alone counts as stable here; `warn_if_rigid_unstable` tells of it.
    square = squares[point, mode] if is_softened[point, mode] else abs(squares[point, mode])
    pattern = modes[point, :, mode].reshape(-1, 3) / np.sqrt(dynamics.short.masses)[:, None]
    return SoftMode(float(square), points[point], _with_largest_one(pattern))


def search_tc(dynamics: Dynamics, q: Array | Mesh, start: float, *, scheduler: Scheduler = HERE) -> Transition:
    """The transition of `find_tc`, with none of its checks.

    The root is found at one q, whose couplings are kept; then all are tried just above it.
    """
    softest_at = partial(Replay(scheduler, "transition", SoftMode, dynamics, q, start), softest, dynamics)
    temperature = start
    mode = softest_at(q, temperature)
    while mode.square > 0 and temperature > COLDEST:
        announce("Transition", 0.1, f"stable at {temperature / KELVIN:.4g} K")
        temperature = max(temperature / _STRIDE, COLDEST)
        mode = softest_at(q, temperature)

    transition = Transition(None, mode)
    while True:
        while mode.square <= 0:
            root = _root_above(softest_at, mode.q, temperature)
            announce("Transition", 0.7, f"{root / KELVIN:.5g} K at q = {mode.q.round(4).tolist()}")
            transition = Transition(root, softest_at(mode.q, root))
            temperature = root * JUST_ABOVE
            mode = softest_at(q, temperature)
        # Across a small gap the response grows on warming, so the order may set in at a higher temperature again.
        temperature = max(temperature, start)
        while mode.square > 0:
            temperature *= _STRIDE
            if temperature >= _MELTED:
                return transition
            mode = softest_at(transition.mode.q, temperature)


def _root_above(softest_at: Callable[[Array, float], SoftMode], q: Array, cold: float) -> float:
    """The temperature at which the softest phonon at one q vanishes, from one at which it is unstable."""

    def square(temperature: float) -> float:
        return softest_at(q, temperature).square

    if square(cold) > 0:  # the sum over the whole zone found it unstable, so it is zero to rounding
        return cold
    hot = _FIRST_STRIDE * cold
    while square(hot) <= 0:
        announce("Transition", 0.3, f"unstable at {hot / KELVIN:.4g} K")
        if hot > HOTTEST:
            raise ConvergenceError(
                f"the phonon at q = {q.round(4).tolist()} is still unstable at {HOTTEST:g} eV. The force "
                "constants are too soft for this coupling; if they already hold χ, set bare = false."
            )
        cold, hot = hot, _STRIDE * hot
    return float(brentq(square, cold, hot, xtol=1e-300, rtol=1e-7))
