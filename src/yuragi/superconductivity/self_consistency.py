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

ACAUSAL = 1e-2  # the `acausality` above which a solution is one of those with Im Σ > 0

_FIRST_CAP = 0.97  # of a, until Σ has settled
_HIGHEST_CAP = 1 - 1e-7  # if α is still above a there, the iteration gives up
_SETTLED = 0.03  # the residual at which the cap may move
_NEAR = 0.1  # α − a below which a joins the unknowns
_GAIN = 3.0  # ln(1 − a) moves by this times a − α
_PROGRESS = 0.7  # a residual below this share of the best so far counts as progress
_SAME_SOLUTION = 1e-3  # in α; an acausal solution that two strategies agree on is accepted
_FIRST_RAMP = 0.25  # the first step of the ramp, as a share of the interaction
_SHORTEST_RAMP = 0.004  # and the step at which the ramp gives up
_ON_THE_RAMP = 1e-3  # the tolerance of a solution that is only the start of the next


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

    def self_energy(self) -> Array:
        """All of Σ, (wedge, n, n, ω > 0), in eV."""
        return self.dynamic + self.static[..., None]


@dataclass(frozen=True, eq=False)
class Iterate:
    """One pass through the equations."""

    state: State  # what went in
    green: Array  # on all orbitals, (wedge, band, band, ω > 0)
    density: Array  # ρ of one spin, (band, band)
    bubble: Array  # χ⁰, as scaled, (wedge, pair, pair, ν ≥ 0)
    alpha: float  # the larger of the spin and the charge factor, before scaling
    dynamic: Array  # the Σ that comes out
    static: Array
    residual: float  # ‖Σ_out − Σ_in‖ / ‖dynamic Σ_out‖
    converged: bool

    @property
    def push(self) -> float:
        """The residual of y = ln(1 − a)."""
        return _GAIN * (self.state.a - self.alpha)

    @property
    def acausality(self) -> float:
        """The largest positive Im Σ_aa(iω > 0), relative to the largest of any sign."""
        damping = _imaginary_diagonal(self.dynamic)
        return float(max(damping.max(), 0) / max(np.abs(damping).max(), 1e-12))


class Mixing(NamedTuple):
    approach_depth: int  # of Anderson's history while a is capped
    depth: int  # and once it is an unknown
    step: float
    patience: int  # passes without progress before giving up

    def mixer(self, a_is_free: bool) -> Anderson:
        return Anderson(self.depth if a_is_free else self.approach_depth, self.step)


FAST = Mixing(approach_depth=8, depth=8, step=0.7, patience=30)
DAMPED = Mixing(approach_depth=1, depth=16, step=0.3, patience=60)
_RAMPING = FAST._replace(depth=16, step=0.5)


class Loop:
    """The passes for one set of equations, over all strategies. `coupling` is a factor on the interaction."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.settings = equations.settings
        self.history: list[Step] = []
        self.last: Iterate | None = None  # at the full interaction, converged or not
        # With these, the norm of Σ is its root mean square over the zone and the sampled frequencies.
        self._weights = np.sqrt(equations.lattice.wedge.weights / equations.basis.half)[:, None, None, None]

    def solve(self, start: State | None) -> tuple[Iterate | None, str]:
        """The solution and the strategy that found it. A causal one is preferred; None if there is none at all."""
        strategies: dict[str, Callable[[], Iterate | None]] = {
            "warm start": lambda: self.converge(start, FAST, warm=True) if start else None,
            "Anderson": lambda: self.converge(self._cold_start(), FAST),
            "damped steps": lambda: self.converge(self._cold_start(), DAMPED),
            "ramping the interaction": self._ramp,
        }
        acausal: Iterate | None = None
        acausal_by = "none"
        for name, strategy in strategies.items():
            solution = strategy()
            if solution is None:
                continue
            is_confirmed = acausal is not None and abs(acausal.alpha - solution.alpha) < _SAME_SOLUTION
            if solution.acausality < ACAUSAL or is_confirmed:
                return solution, name
            acausal, acausal_by = solution, name
        return acausal, acausal_by

    def converge(self, state: State, mixing: Mixing, *, warm: bool = False, coupling: float = 1.0) -> Iterate | None:
        """The solution, or None if the iteration stalls. Unless `warm`, a is only a cap until Σ has settled."""
        tolerance = self._tolerance(coupling)
        a_is_free = warm
        residual = _SETTLED if warm else 1.0
        best_residual = np.inf
        idle_passes = 0
        mixer = None
        unit = 0.0  # in the mixer, a change of ln(1 − a) by 1 counts like one of Σ by this
        while idle_passes < mixing.patience and len(self.history) < self.settings.max_iterations:
            try:
                now = self._one_pass(state, a_is_free, coupling, residual, tolerance)
            except (Unphysical, np.linalg.LinAlgError):
                return None
            self._record(now, coupling, tolerance)
            if now.converged:
                return now

            residual = now.residual
            idle_passes += 1
            if residual < _PROGRESS * best_residual:
                best_residual = residual
                idle_passes = 0

            cap = state.a
            if not a_is_free and residual < _SETTLED:  # Σ has settled under this cap: move it, and mix anew
                cap = 1 - (1 - now.state.a) * np.exp(max(now.push, -1))
                if cap > _HIGHEST_CAP:
                    return None
                a_is_free = now.alpha - now.state.a < _NEAR
                best_residual = np.inf
                mixer = None

            if mixer is None:
                unit = max(self._norm(now.dynamic), 1e-12)
                mixer = mixing.mixer(a_is_free)
            state = self._next(now, mixer, unit, None if a_is_free else cap)
        return None

    def at_solution(self, state: State) -> Iterate:
        """The last pass of a finished iteration once more, from the unknowns that it ended on."""
        return self._one_pass(state, a_is_free=True, coupling=1.0, expected=0.0, tolerance=self.settings.tolerance)

    def _tolerance(self, coupling: float) -> float:
        return self.settings.tolerance if coupling == 1 else max(self.settings.tolerance, _ON_THE_RAMP)

    def _cold_start(self, coupling: float = 1.0) -> State:
        equations = self.equations
        lattice = equations.lattice
        static = coupling * equations.static_self_energy(equations.free_density)
        dynamic = np.zeros((len(lattice.wedge), *static.shape, equations.basis.half), complex)
        mean_shift = np.trace(static).real / lattice.model.size
        return State(dynamic, static, _FIRST_CAP, equations.free_mu + mean_shift)

    def _ramp(self) -> Iterate | None:
        """Follow the solution from weak coupling, in steps that shrink where it is lost."""
        reached = 0.0  # the coupling of `last`
        last: Iterate | None = None
        step = _FIRST_RAMP
        while step > _SHORTEST_RAMP and len(self.history) < self.settings.max_iterations:
            coupling = min(reached + step, 1.0)
            start = replace(last.state, static=last.static * coupling / reached) if last else self._cold_start(coupling)
            solution = self.converge(start, _RAMPING, warm=last is not None, coupling=coupling)
            if solution is None:
                step = (coupling - reached) / 2
            elif coupling == 1:
                return solution
            else:
                reached, last = coupling, solution
                step *= 1.3
        return None

    def _one_pass(self, state: State, a_is_free: bool, coupling: float, expected: float, tolerance: float) -> Iterate:
        """It is done only as precisely as the residual of the last pass, `expected`, calls for."""
        equations = self.equations
        vertices = equations.lattice.vertices
        # Single precision will do while the residual is well above its rounding, as the ladder magnifies that.
        is_rough = expected > max(30 * tolerance, 1e-5 / (1 - state.a))
        filling_tolerance = 1e-3 * min(expected, 1) if is_rough else 1e-2 * tolerance

        green, mu = equations.dyson(state.self_energy(), state.mu, max(filling_tolerance, 1e-14))
        density = equations.density(green)
        g = equations.in_space(green, np.complex64 if is_rough else complex)
        bubble = equations.bubble(g)
        alpha = coupling * instability(bubble[..., 0], vertices.spin, -vertices.charge).factor
        a = state.a if a_is_free and alpha > 0 else min(state.a, alpha)
        bubble *= coupling * (a / alpha if alpha > 0 else 1)
        dynamic = equations.self_energy(bubble, g, coupling)
        static = coupling * equations.static_self_energy(density)

        # The Hartree-Fock term is large and settles early, so the change is measured against the rest of Σ.
        change = np.hypot(self._norm(dynamic - state.dynamic), np.linalg.norm(static - state.static))
        residual = float(change / max(self._norm(dynamic), 1e-4 * np.linalg.norm(static), 1e-12))
        if not np.isfinite(residual):
            raise Unphysical("the self-energy is not finite")
        converged = not is_rough and max(residual, abs(a - alpha)) < tolerance
        return Iterate(replace(state, a=a, mu=mu), green, density, bubble, alpha, dynamic, static, residual, converged)

    def _record(self, now: Iterate, coupling: float, tolerance: float) -> None:
        self.history.append(Step(now.residual, now.alpha))
        if coupling == 1:
            self.last = now
        detail = f"pass {len(self.history)}, residual {now.residual:.1e}, Stoner factor {now.alpha:.4f}"
        announce("FLEX", np.log(now.residual + 1e-99) / np.log(tolerance), detail)

    def _next(self, now: Iterate, mixer: Anderson, unit: float, cap: float | None) -> State:
        """The next state. Its a is `cap`, or else mixed with Σ as `unit` × y, where y = ln(1 − a)."""
        state = now.state
        push = now.push if cap is None else 0.0
        y = np.log(1 - state.a)
        unknowns = self._packed(state.dynamic, state.static, unit * y)
        residual = self._packed(now.dynamic, now.static, unit * (y + push)) - unknowns
        dynamic, static, scaled_y = self._unpacked(mixer.step(unknowns, residual), state)

        allowed = 2 * _imaginary_diagonal(now.dynamic).clip(0) + 1e-6 * unit
        if (_imaginary_diagonal(dynamic) > allowed).any():  # the extrapolation broke causality: take a plain step
            mixer.forget()
            dynamic, static, scaled_y = self._unpacked(unknowns + mixer.mixing * residual, state)

        new_y = np.clip(scaled_y / unit, y - 1, y + 1)
        a = np.clip(1 - np.exp(new_y), state.a / 2, 1 - 1e-9) if cap is None else cap
        mean_shift = np.trace(static - state.static).real / self.equations.lattice.model.size
        return State(dynamic, static, a, state.mu + mean_shift)

    def _norm(self, dynamic: Array) -> float:
        return float(np.linalg.norm((dynamic * self._weights).view(float)))

    def _packed(self, dynamic: Array, static: Array, y: float) -> Array:
        """The unknowns as one real vector."""
        return np.concatenate([(dynamic * self._weights).ravel(), static.ravel(), [y]]).view(float)

    def _unpacked(self, vector: Array, like: State) -> tuple[Array, Array, float]:
        dynamic, static, y = np.split(vector.view(complex), [like.dynamic.size, -1])
        return dynamic.reshape(like.dynamic.shape) * (1 / self._weights), static.reshape(like.static.shape), y[0].real


def _imaginary_diagonal(sigma: Array) -> Array:
    """Im Σ_aa, (wedge, n, ω > 0). Causality makes it negative."""
    return np.einsum("kaaw->kaw", sigma).imag


def without_fluctuations(equations: Equations) -> Iterate:
    """The state that RPA starts from: the bands, with the Hartree-Fock term if the settings ask for it."""
    lattice = equations.lattice
    tolerance = equations.settings.tolerance
    static = equations.static_self_energy(equations.free_density)
    dynamic = np.zeros((len(lattice.wedge), *static.shape, equations.basis.half), complex)
    mu = equations.free_mu
    mixer = Anderson(8, 0.3)
    for _ in range(equations.settings.max_iterations):
        green, mu = equations.dyson(dynamic + static[..., None], mu, 1e-2 * tolerance)
        density = equations.density(green)
        change = equations.static_self_energy(density) - static
        residual = float(np.linalg.norm(change))
        if residual < tolerance:
            break
        static = mixer.step(static.view(float).ravel(), change.view(float).ravel()).view(complex).reshape(static.shape)
    bubble = equations.bubble(equations.in_space(green))
    alpha = instability(bubble[..., 0], lattice.vertices.spin, -lattice.vertices.charge).factor
    state = State(dynamic, static, alpha, mu)
    return Iterate(state, green, density, bubble, alpha, dynamic, static, residual, converged=residual < tolerance)
