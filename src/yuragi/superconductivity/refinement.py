"""Refining the mesh, and then the Matsubara basis, until a result stops changing."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from yuragi.errors import ConvergenceError, InputError, collect_warnings, warn
from yuragi.models.mesh import Mesh
from yuragi.models.tight_binding import TightBinding
from yuragi.superconductivity.flex import NormalState
from yuragi.superconductivity.settings import FlexSettings

Answer = TypeVar("Answer")

_SIDES = (6, 12, 18, 24, 36, 48, 72, 96, 144, 192, 288, 384, 576, 768)  # multiples of 6 hold M and K alike
_MOST_POINTS = 300_000


class Trial(NamedTuple):
    mesh: str
    points: int
    basis_size: int
    value: float


@dataclass(frozen=True, eq=False)
class Refined(Generic[Answer]):
    answer: Answer  # on the finest mesh and basis
    mesh_error: float
    basis_error: float
    trials: tuple[Trial, ...]


def finer_and_finer(model: TightBinding) -> Iterator[Mesh]:
    """Meshes that keep the symmetry, with fewer points where electrons hop less; each is finer along every axis."""
    conventional = model.structure.space_group.conventional
    centred = (
        model.dimension == 3
        and abs(np.linalg.det(conventional)) > 1.5
        and np.allclose(conventional, np.rint(conventional))
    )
    steps = model.cells @ np.linalg.inv(conventional) if centred else model.cells
    speeds = np.sqrt(np.sum(np.abs(model.hoppings) ** 2, axis=(1, 2)) @ steps**2).round(6)
    shares = speeds / max(speeds.max(), 1e-12)
    for level, side in enumerate(_SIDES[0 if (shares > 0.3).all() else 1 :]):
        weak = np.maximum(2 * np.ceil(side * shares / 2), level + 1)
        counts = tuple(np.where(shares > 0.7, side, np.where(shares > 0, weak, 1)).astype(int))
        mesh = Mesh.conventional(model.structure, counts) if centred else Mesh(counts)
        if mesh.size > _MOST_POINTS:
            return
        yield mesh


def refine(
    model: TightBinding,
    settings: FlexSettings,
    solve: Callable[[Mesh, FlexSettings, NormalState | None], tuple[float, NormalState, Answer]],
    tolerance: float,
) -> Refined[Answer]:
    """`solve(mesh, settings, previous state)` gives the number to settle, its state and the whole answer.

    The number is NaN where a mesh gives none. One agreement can be chance, so the mesh's error is the larger of the
    last change and half the one before. It gets 80 % of `tolerance`, and the basis the rest.
    """
    trials: list[Trial] = []
    state: NormalState | None = None

    def attempt(mesh: Mesh, settings: FlexSettings) -> tuple[Answer, list[str]]:
        nonlocal state
        with collect_warnings() as warnings:
            value, state, answer = solve(mesh, settings, state)
        trials.append(Trial(str(mesh), mesh.size, state.basis.size, value))
        return answer, warnings

    def unsettled(why: str) -> ConvergenceError:
        history = ", ".join(f"{trial.value:.5g} on {trial.mesh}" for trial in trials[-4:]) or "none"
        return ConvergenceError(
            f"the result did not settle to {tolerance:g}: {why} The last values: {history}. Try a larger tolerance."
        )

    failures = 0
    for mesh in finer_and_finer(model):
        try:
            attempt(mesh, settings)
        except (ConvergenceError, InputError) as error:  # a coarse mesh may fail where a fine one does not
            if trials or (failures := failures + 1) == 3:
                raise (unsettled(f"on {mesh}, {error}") if trials else error) from None
            continue
        changes = np.abs(np.diff([trial.value for trial in trials[-3:]]))
        if len(changes) == 2 and (mesh_error := float(np.max(changes * [0.5, 1]))) <= 0.8 * tolerance:
            break
    else:
        raise unsettled(f"the meshes end at {_MOST_POINTS} points.")

    for _ in range(3):
        assert state is not None
        settings = replace(
            settings, tolerance=max(settings.tolerance / 10, 1e-12), omega_max=1.5 * state.basis.omega_max
        )
        answer, warnings = attempt(mesh, settings)
        if (basis_error := abs(trials[-1].value - trials[-2].value)) <= 0.2 * tolerance:
            for message in warnings:
                warn(message)
            return Refined(answer, mesh_error, basis_error, tuple(trials))
    raise unsettled("it still changes with the Matsubara basis.")
