"""Iterating the FLEX equations to self-consistency, from a cold start and close to the magnetic instability.

Two things make this hard. At Σ = 0 the Stoner factor α is far above 1, where the ladders must not be summed; and at
the solution it is so near 1 that V ∝ 1/(1 − α) magnifies every error in Σ. So χ⁰ is scaled by a/α, with a < 1 an
unknown of its own beside Σ. At convergence a = α, and the scaling is gone.

The equations also have solutions with Im Σ > 0, which repel a damped iteration but not Anderson's. No extrapolation
is therefore allowed to break causality.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.numerics.mixing import Anderson
from yuragi.progress import announce
from yuragi.superconductivity.equations import Equations, Unphysical
from yuragi.superconductivity.vertices import instability

_FIRST_CAP = 0.97  # of a, until Σ has settled
_SETTLED = 0.03  # the residual at which the cap may move
_NEAR = 0.1  # α − a below which a joins the unknowns
_GAIN = 3.0  # ln(1 − a) moves by this times a − α


class Step(NamedTuple):
    """One line of the convergence history."""

    residual: float
    stoner: float  # before scaling


@dataclass(frozen=True, eq=False)
class State:
    """The unknowns. Σ = dynamic + static on the interacting orbitals."""

    dynamic: Array  # (wedge, n, n, ω > 0)
    static: Array  # (n, n), the Hartree-Fock term
    a: float  # the instability factor that χ⁰ is scaled to
    mu: float  # only a starting point: μ is solved for at every pass


@dataclass(frozen=True, eq=False)
class Iterate:
    """One pass through the equations."""

    state: State
    green: Array
    density: Array
    bubble: Array  # χ⁰, as scaled
    alpha: float  # the larger of the spin and the charge factor, before scaling
    dynamic: Array  # the Σ that comes out
    static: Array
    residual: float  # ‖Σ_out − Σ_in‖ / ‖dynamic Σ_out‖
    converged: bool

    @property
    def acausality(self) -> float:
        """The largest positive Im Σ_aa(iω > 0), relative to the largest of any sign."""
        damping = np.einsum("kaaw->kaw", self.dynamic).imag
        return float(max(damping.max(), 0) / max(np.abs(damping).max(), 1e-12))


class Mixing(NamedTuple):
    approach_depth: int  # of Anderson's history while a is capped
    depth: int  # and once it is an unknown
    step: float
    patience: int  # passes without progress before giving up


FAST = Mixing(approach_depth=8, depth=8, step=0.7, patience=30)
DAMPED = Mixing(approach_depth=1, depth=16, step=0.3, patience=60)


class Loop:
    def __init__(self, equations: Equations) -> None:
        self.equations, self.settings = equations, equations.settings
        self.history: list[Step] = []
        self.last: Iterate | None = None  # at the full interaction, converged or not
        self._weights = np.sqrt(equations.lattice.wedge.weights / equations.basis.half)[:, None, None, None]

    def solve(self, start: State | None) -> tuple[Iterate | None, str]:
        """The solution and the strategy that found it. A causal one is preferred; None if there is none at all."""
        strategies: dict[str, Callable[[], Iterate | None]] = {
            "warm start": lambda: self.converge(start, FAST, warm=True) if start else None,
            "Anderson": lambda: self.converge(self._cold_start(), FAST),
            "damped steps": lambda: self.converge(self._cold_start(), DAMPED),
            "ramping the interaction": self._ramp,
        }
        found: tuple[Iterate | None, str] = (None, "none")
        for name, strategy in strategies.items():
            if solution := strategy():
                if solution.acausality < 1e-2 or (found[0] and abs(found[0].alpha - solution.alpha) < 1e-3):
                    return solution, name
                found = solution, name
        return found

    def _cold_start(self, coupling: float = 1.0) -> State:
        equations, lattice = self.equations, self.equations.lattice
        n, static = len(lattice.interacting), coupling * equations.static_self_energy(equations.free_density)
        dynamic = np.zeros((len(lattice.wedge), n, n, equations.basis.half), complex)
        return State(dynamic, static, _FIRST_CAP, equations.free_mu + np.trace(static).real / lattice.model.size)

    def _ramp(self) -> Iterate | None:
        """Follow the solution from weak coupling, in steps that shrink where it is lost."""
        reached, step, last = 0.0, 0.25, None
        while step > 0.004 and len(self.history) < self.settings.max_iterations:
            coupling = min(reached + step, 1.0)
            start = replace(last.state, static=last.static * coupling / reached) if last else self._cold_start(coupling)
            solution = self.converge(start, FAST._replace(step=0.5, depth=16), warm=bool(last), coupling=coupling)
            if solution and coupling == 1:
                return solution
            reached, last, step = (
                (coupling, solution, 1.3 * step) if solution else (reached, last, (coupling - reached) / 2)
            )
        return None

    def converge(self, state: State, mixing: Mixing, *, warm: bool = False, coupling: float = 1.0) -> Iterate | None:
        """Iterate with the interaction times `coupling`. Unless `warm`, a is only a cap until Σ has settled."""
        tolerance = self.settings.tolerance if coupling == 1 else max(self.settings.tolerance, 1e-3)
        free, mixer, unit = warm, None, 0.0
        best, idle, residual = np.inf, 0, 0.03 if warm else 1.0
        while idle < mixing.patience and len(self.history) < self.settings.max_iterations:
            try:
                now = self._evaluate(state, free, coupling, residual, tolerance)
            except (Unphysical, np.linalg.LinAlgError):
                return None
            if now.converged:
                return now
            residual, a, cap = now.residual, now.state.a, state.a
            best, idle = (residual, 0) if residual < 0.7 * best else (best, idle + 1)
            if not free and residual < _SETTLED:
                free, mixer, best = now.alpha - a < _NEAR, None, np.inf
                cap = 1 - (1 - a) * np.exp(max(_GAIN * (a - now.alpha), -1))
                if cap > 1 - 1e-7:
                    return None
            if mixer is None:
                unit = max(self._norm(now.dynamic), 1e-12)  # a change of ln(1 − a) by 1 counts like one of all of Σ
                mixer = Anderson(mixing.depth if free else mixing.approach_depth, mixing.step)
            state = self._next(now, mixer, unit, _GAIN * (a - now.alpha) * free)
            state = state if free else replace(state, a=cap)
        return None

    def _evaluate(self, state: State, free: bool, coupling: float, expected: float, tolerance: float) -> Iterate:
        """One pass, done only as precisely as the residual of the last, `expected`, calls for."""
        equations, vertices = self.equations, self.equations.lattice.vertices
        rough = expected > max(30 * tolerance, 1e-5 / (1 - state.a))
        slack = max(1e-3 * min(expected, 1) if rough else 1e-2 * tolerance, 1e-14)
        green, mu = equations.dyson(state.dynamic + state.static[..., None], state.mu, slack)
        density, g = equations.density(green), equations.in_space(green, np.complex64 if rough else complex)
        bubble = equations.bubble(g)
        alpha = coupling * instability(bubble[..., 0], vertices.spin, -vertices.charge)[0]
        a = state.a if free and alpha > 0 else min(state.a, alpha)
        bubble *= coupling * (a / alpha if alpha > 0 else 1)
        dynamic = equations.self_energy(bubble, g, coupling)
        static = coupling * equations.static_self_energy(density)
        change = np.hypot(self._norm(dynamic - state.dynamic), np.linalg.norm(static - state.static))
        residual = float(change / max(self._norm(dynamic), 1e-4 * np.linalg.norm(static), 1e-12))
        if not np.isfinite(residual):
            raise Unphysical("the self-energy is not finite")
        converged = not rough and max(residual, abs(a - alpha)) < tolerance
        now = Iterate(replace(state, a=a, mu=mu), green, density, bubble, alpha, dynamic, static, residual, converged)
        self.history.append(Step(residual, alpha))
        self.last = now if coupling == 1 else self.last
        detail = f"pass {len(self.history)}, residual {residual:.1e}, Stoner factor {alpha:.4f}"
        announce("FLEX", np.log(residual + 1e-99) / np.log(tolerance), detail)
        return now

    def _next(self, now: Iterate, mixer: Anderson, unit: float, push: float) -> State:
        """The next state; `push` is the residual of y = ln(1 − a)."""
        state, y = now.state, np.log(1 - now.state.a)
        x = self._packed(state.dynamic, state.static, unit * y)
        residual = self._packed(now.dynamic, now.static, unit * (y + push)) - x
        dynamic, static, new_y = self._unpacked(mixer.step(x, residual), state)
        allowed = 2 * np.einsum("kaaw->kaw", now.dynamic).imag.clip(0) + 1e-6 * unit
        if (np.einsum("kaaw->kaw", dynamic).imag > allowed).any():
            mixer.forget()
            dynamic, static, new_y = self._unpacked(x + mixer.mixing * residual, state)
        a = np.clip(1 - np.exp(np.clip(new_y / unit, y - 1, y + 1)), state.a / 2, 1 - 1e-9)
        return State(dynamic, static, a, state.mu + np.trace(static - state.static).real / now.green.shape[1])

    def _norm(self, dynamic: Array) -> float:
        return float(np.linalg.norm((dynamic * self._weights).view(float)))

    def _packed(self, dynamic: Array, static: Array, y: float) -> Array:
        return np.concatenate([(dynamic * self._weights).ravel(), static.ravel(), [y]]).view(float)

    def _unpacked(self, vector: Array, like: State) -> tuple[Array, Array, float]:
        dynamic, static, y = np.split(vector.view(complex), [like.dynamic.size, -1])
        return dynamic.reshape(like.dynamic.shape) * (1 / self._weights), static.reshape(like.static.shape), y[0].real


def without_fluctuations(equations: Equations) -> Iterate:
    """The state that RPA starts from: the bands, with the Hartree-Fock term if the settings ask for it."""
    lattice, settings = equations.lattice, equations.settings
    static, mu = equations.static_self_energy(equations.free_density).astype(complex), equations.free_mu
    dynamic, mixer = np.zeros((len(lattice.wedge), *static.shape, equations.basis.half), complex), Anderson(8, 0.3)
    for _ in range(settings.max_iterations):
        green, mu = equations.dyson(dynamic + static[..., None], mu, 1e-2 * settings.tolerance)
        density = equations.density(green)
        change = equations.static_self_energy(density) - static
        if converged := (residual := float(np.linalg.norm(change))) < settings.tolerance:
            break
        static = mixer.step(static.view(float).ravel(), change.view(float).ravel()).view(complex).reshape(static.shape)
    bubble = equations.bubble(equations.in_space(green))
    alpha = instability(bubble[..., 0], lattice.vertices.spin, -lattice.vertices.charge)[0]
    return Iterate(
        State(dynamic, static, alpha, mu), green, density, bubble, alpha, dynamic, static, residual, converged
    )
