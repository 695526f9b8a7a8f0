"""What a normal state is refused for or warned of, and what to try when there is none."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from yuragi.errors import ConvergenceError, InputError, warn
from yuragi.superconductivity.equations import HIGHEST_PAIR_FACTOR
from yuragi.superconductivity.level_shifts import report_level_shifts
from yuragi.superconductivity.resolution import finer_mesh_advice, warn_if_coarse
from yuragi.superconductivity.self_consistency import ACAUSAL, Loop
from yuragi.units import KELVIN

if TYPE_CHECKING:
    from yuragi.superconductivity.flex import NormalState

NEAR_ORDER = 0.995  # above this Stoner factor, the peak of χ is usually narrower than the mesh
_LOOSE = 1e-3  # above this tolerance, λ may be off by a few per cent


class Ordered(InputError):
    """RPA's Stoner or charge factor has reached 1. `mesh_may_be_cause` if a finer mesh might bring it below."""

    def __init__(self, message: str, mesh_may_be_cause: bool = False) -> None:
        super().__init__(message)
        self.mesh_may_be_cause = mesh_may_be_cause


def vet(state: NormalState) -> NormalState:
    """The same state. It is refused if it is no solution, and warned of if it may not mean what it seems."""
    lattice = state.lattice
    iterate = state.iterate
    if state.settings.particle_particle:
        _require_unpaired(state)
    warn_if_coarse(lattice.mesh, state.temperature, state.resolution)
    if basis_is_narrow(state):
        warn(f"The Matsubara basis holds G only to {state.basis_error:.0e}. Raise flex.omega_max.")
    if state.settings.tolerance > _LOOSE:
        warn(f"With flex.tolerance above {_LOOSE:g}, λ may be off by a few per cent. Lower it for a final result.")
    if iterate.alpha > NEAR_ORDER:
        warn(
            f"The {_leading_kind(state)} factor is above {NEAR_ORDER}. "
            "A finite mesh keeps it below 1 even where the crystal would order, "
            "so check the result on a finer mesh."
        )
    if iterate.acausality > ACAUSAL:
        warn("The self-energy is not causal: Im Σ > 0 at some points. These conventions fail for this model.")
    if state.settings.hartree_fock == "full":
        report_level_shifts(lattice, iterate.state.static, state.temperature)
    return state


def _require_unpaired(state: NormalState) -> None:
    equations = state.equations
    factor = equations.pair_factor(equations.pair_bubble(equations.in_space(state.iterate.green)))
    if factor > HIGHEST_PAIR_FACTOR:
        message = (
            f"the particle-particle ladder diverges (its factor is {factor:.3f}): the attraction has paired the "
            "electrons. Try a higher temperature or a weaker attraction."
        )
        raise ConvergenceError(message + doubt_of_mesh(state), state)


def basis_is_narrow(state: NormalState) -> bool:
    """Whether G reaches beyond the spectral range of its Matsubara basis."""
    return state.basis_error > 10 * max(state.settings.tolerance, 1e-10)


def _leading_kind(state: NormalState) -> str:
    return "Stoner" if state.stoner >= state.charge_factor else "charge"


def refusal_of_order(state: NormalState) -> Ordered:
    """The refusal of an RPA state whose ladder diverges."""
    alpha = state.iterate.alpha
    fault = f"RPA cannot treat an ordered state: the {_leading_kind(state)} factor is {alpha:.3f}, and must be below 1."
    cure = f"less than {1 / alpha:.3f} of this interaction, a higher temperature, or FLEX."
    if state.resolution.may_fake_order:
        return Ordered(f"{fault} {_blame_of_mesh(state)} If it stays, use {cure}", mesh_may_be_cause=True)
    return Ordered(f"{fault} Use {cure}")


def doubt_of_mesh(state: NormalState | None) -> str:
    """To follow the message of a failure; empty if the mesh resolves the last state."""
    return f" {_blame_of_mesh(state)}" if state and state.mesh_coarseness > 1 else ""


def _blame_of_mesh(state: NormalState) -> str:
    mesh = state.lattice.mesh
    kelvin = state.temperature / KELVIN
    return f"The mesh, {mesh}, may be the cause at {kelvin:.4g} K. {finer_mesh_advice(mesh, state.resolution)}"


def advice_on_failure(loop: Loop) -> str:
    """The message for an iteration that no strategy brought to an end."""
    passes = len(loop.history)
    best = min((step.residual for step in loop.history), default=np.inf)
    said = f"FLEX did not converge in {passes} passes; the residual came down to {best:.1e} at best."
    if loop.last:
        said += f" At the last pass the Stoner factor was {loop.last.alpha:.4f}."
    more = "a larger flex.max_iterations, " if passes >= loop.settings.max_iterations else ""
    return f"{said} Try {more}a higher temperature, a smaller U, a finer mesh, or another flex.hartree_fock."
