"""Refining the mesh, and then the Matsubara basis, until a result stops changing."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, takewhile
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError, collect_notes, collect_warnings, repeat, warn
from yuragi.models.mesh import Mesh
from yuragi.models.tight_binding import TightBinding
from yuragi.numerics.fermi import chemical_potential
from yuragi.superconductivity.flex import NormalState, Ordered
from yuragi.superconductivity.settings import FlexSettings
from yuragi.units import KELVIN

Answer = TypeVar("Answer")

_SIDES = tuple(sorted({6, 12} | {first * 2**n for first in (18, 24) for n in range(10)}))  # all hold M and K
_MOST_POINTS = 300_000
# The step in energy between neighbouring points, over T, at which refinement starts: about two meshes before a sound
# one. FLEX's damping blurs the levels far more than πT does.
_FIRST_STEP = {"rpa": 15.0, "flex": 60.0}
_HOPELESS = 4.0  # times that step; if the last mesh has a larger one, it is far from sound
_MOST_EXTRA_MESHES = 2  # that are tried after the value has settled, while the mesh fails its own test


class Trial(NamedTuple):
    mesh: str
    points: int
    basis_size: int
    value: float  # NaN if the mesh gave none
    is_log_tc: bool = False  # the value is ln(Tc / K), and not comparable with those that are not

    def __str__(self) -> str:
        value = f"Tc = {np.exp(self.value):.4g} K" if self.is_log_tc else f"{self.value:.5g}"
        return f"{value} on {self.mesh}"


@dataclass(frozen=True, eq=False)
class Refined(Generic[Answer]):
    answer: Answer  # on the finest mesh and basis
    mesh_error: float
    basis_error: float
    trials: tuple[Trial, ...]


class Unsettled(ConvergenceError):
    """Refinement ended before the value had settled. `trials` has what each mesh gave."""

    def __init__(self, message: str, trials: Sequence[Trial] = ()) -> None:
        super().__init__(message)
        self.trials = tuple(trials)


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

    def mesh_of(level: int, side: int) -> Mesh:
        weak = np.maximum(2 * np.ceil(side * shares / 2), level + 1)
        counts = tuple(np.where(shares > 0.7, side, np.where(shares > 0, weak, 1)).astype(int))
        return Mesh.conventional(model.structure, counts) if centred else Mesh(counts)

    sides = _SIDES[0 if (shares > 0.3).all() else 1 :]
    for level, side in enumerate(sides):
        mesh = mesh_of(level, side)
        if mesh.size <= _MOST_POINTS:
            yield mesh
            continue
        # The limit falls between two sides. The largest that fits serves, if it is a real step from the last.
        shorter = (mesh_of(level, fewer) for fewer in range(side - 6, int(1.2 * sides[level - 1]), -6))
        yield from islice((mesh for mesh in shorter if mesh.size <= _MOST_POINTS), 1)
        return


def meshes_for(
    model: TightBinding, temperature: float, method: str = "flex", fits: Callable[[Mesh], bool] | None = None
) -> list[Mesh]:
    """Those of `finer_and_finer` that are worth trying, coarsest first.

    temperature: in eV. Meshes far too coarse for it are left out, as long as three remain.
    method: "flex" or "rpa".
    fits: whether the machine can hold a mesh. The first three are kept even if it cannot.
    """
    meshes = list(finer_and_finer(model))
    meshes = meshes[:3] + list(takewhile(fits or (lambda mesh: True), meshes[3:]))
    velocities, gap = _fermi_velocities(model, temperature)
    allowed = _FIRST_STEP[method] * np.hypot(temperature, gap / np.pi)

    def energy_step(mesh: Mesh) -> float:
        steps = mesh.neighbour_steps(model.structure, model.cells)
        return float(np.abs(velocities @ steps.T).mean(axis=0).max(initial=0))

    while len(meshes) > 3 and energy_step(meshes[0]) > allowed:
        del meshes[0]
    if (finest_step := energy_step(meshes[-1])) > _HOPELESS * allowed:
        warn(
            f"Even on the last mesh, {meshes[-1]}, the energy steps by {finest_step / temperature:,.0f} times the "
            f"temperature, {temperature / KELVIN:.4g} K. The result is unlikely to settle; raise the temperature.",
            at_once=True,
        )
    return meshes


def _fermi_velocities(model: TightBinding, temperature: float) -> tuple[Array, float]:
    """∂ε/∂k in eV per reduced unit, (n, 3), of sampled states near μ; and how far the bands stay from μ, in eV."""
    if model.electrons is None:
        raise InputError("the model has no filling. Give `electrons`, per cell and for both spins.")
    k = np.random.default_rng(0).random((max(1000 // model.size, 50), 3))
    energies = model.energies(k)
    mu = chemical_potential(energies, np.full(len(k), 1 / len(k)), model.electrons, temperature)
    distance = np.abs(energies - mu)
    near = distance <= np.quantile(distance, 0.1 / model.size)
    slopes = [(model.energies(k + step) - energies)[near] / 1e-5 for step in 1e-5 * np.eye(3)]
    is_metal = ((energies.min(axis=0) < mu) & (mu < energies.max(axis=0))).any()
    return np.transpose(slopes), 0.0 if is_metal else float(distance.min())


def refine(
    model: TightBinding,
    settings: FlexSettings,
    solve: Callable[[Mesh, FlexSettings, NormalState | None], tuple[float, NormalState, Answer]],
    tolerance: float,
    meshes: Sequence[Mesh] | None = None,
    has_tc: Callable[[Answer], bool] = lambda answer: False,
) -> Refined[Answer]:
    """The answer on a mesh and a basis on which one number has settled to `tolerance`, with its errors.

    solve: from the mesh, the settings and the previous state, it gives that number, its state and the whole answer.
        The number is NaN where a mesh gives none.
    meshes: to try in turn, such as those of `meshes_for`; by default all of `finer_and_finer`.
    has_tc: whether the number of this answer is ln(Tc / K). A search that ends at a bound gives λ instead.

    One agreement can be chance, so the mesh's error is the larger of the last change and half the one before. It gets
    80 % of `tolerance`, and the basis the rest. If only the last two meshes give a value, their change must do.
    """
    refinement = _Refinement(solve, tolerance, has_tc)
    mesh, mesh_error = refinement.settle_mesh(list(meshes or finer_and_finer(model)), settings)
    return refinement.settle_basis(mesh, settings, mesh_error)


class _Refinement(Generic[Answer]):
    def __init__(
        self,
        solve: Callable[[Mesh, FlexSettings, NormalState | None], tuple[float, NormalState, Answer]],
        tolerance: float,
        has_tc: Callable[[Answer], bool],
    ) -> None:
        self.solve = solve
        self.tolerance = tolerance
        self.has_tc = has_tc
        self.trials: list[Trial] = []
        self.state: NormalState | None = None  # the last that was solved

    def _attempt(self, mesh: Mesh, settings: FlexSettings) -> tuple[Answer, list[str], dict[str, str]]:
        """The answer, with its warnings and notes, which count only if it is the last."""
        with collect_warnings() as warnings, collect_notes() as notes:
            value, self.state, answer = self.solve(mesh, settings, self.state)
        self.trials.append(Trial(str(mesh), mesh.size, self.state.basis.size, value, self.has_tc(answer)))
        return answer, warnings, notes

    def _change(self, back: int = 0) -> float:
        """The change of the value in the last trial, or that many before it. NaN unless both gave one of one kind."""
        if len(self.trials) < back + 2:
            return np.nan
        before, after = self.trials[-back - 2], self.trials[-back - 1]
        return abs(after.value - before.value) if before.is_log_tc == after.is_log_tc else np.nan

    def _unsettled(self, why: str) -> Unsettled:
        last = [str(trial) for trial in self.trials[-4:] if np.isfinite(trial.value)]
        history = f" The last values: {', '.join(last)}. Try a larger tolerance." if last else ""
        return Unsettled(f"the result did not settle to {self.tolerance:g}: {why}{history}", self.trials)

    def settle_mesh(self, meshes: list[Mesh], settings: FlexSettings) -> tuple[Mesh, float]:
        """The mesh on which the value has settled, and its error."""
        failures = extra_meshes = 0
        for mesh in meshes:
            try:
                self._attempt(mesh, settings)
            except (ConvergenceError, InputError) as error:
                if _is_final(error, failures) or mesh is meshes[-1]:
                    if self.state is None or isinstance(error, Ordered):
                        raise
                    raise self._unsettled(f"on {mesh}, {error}") from None
                failures += isinstance(error, ConvergenceError)
                self.trials.append(Trial(str(mesh), mesh.size, 0, np.nan))
                continue
            mesh_error = float(np.maximum(self._change(), self._change(1) / 2))
            if mesh_error <= 0.8 * self.tolerance:
                assert self.state is not None
                if self.state.mesh_coarseness <= 1 or extra_meshes == _MOST_EXTRA_MESHES or mesh is meshes[-1]:
                    return mesh, mesh_error
                extra_meshes += 1
        if np.isnan(self._change(1)) and self._change() <= 0.8 * self.tolerance:
            warn(
                f"Only the last two meshes, up to {meshes[-1]}, gave a value. The mesh's error is their difference, "
                "which may be small by chance."
            )
            return meshes[-1], self._change()
        why = f"the meshes end at {meshes[-1]}, for want of memory or at the limit of {_MOST_POINTS} points."
        if np.isnan(self.trials[-1].value):
            assert self.state is not None
            why += f" There λ is still below 1 at {self.state.temperature / KELVIN:.3g} K. Give tc.lowest, for a bound."
        raise self._unsettled(why)

    def settle_basis(self, mesh: Mesh, settings: FlexSettings, mesh_error: float) -> Refined[Answer]:
        for _ in range(3):
            assert self.state is not None
            settings = finer_basis(replace(settings, omega_max=1.5 * self.state.basis.omega_max))
            answer, warnings, notes = self._attempt(mesh, settings)
            basis_error = self._change()
            if basis_error <= 0.2 * self.tolerance:
                repeat(warnings, notes)
                return Refined(answer, mesh_error, basis_error, tuple(self.trials))
        raise self._unsettled("it still changes with the Matsubara basis.")


def finer_basis(settings: FlexSettings) -> FlexSettings:
    """The settings with the tolerance of the next Matsubara basis."""
    return replace(settings, tolerance=max(settings.tolerance / 10, 1e-12))


def _is_final(error: ConvergenceError | InputError, earlier_failures: int) -> bool:
    """Whether a finer mesh is not worth trying. `earlier_failures` counts the iterations that did not converge."""
    if isinstance(error, InputError):
        return not (isinstance(error, Ordered) and error.mesh_may_be_cause)
    # An iteration may just have been unlucky, but each failure takes all its passes.
    is_coarse = isinstance(error.reached, NormalState) and error.reached.mesh_coarseness > 1
    return earlier_failures >= (3 if is_coarse else 1)
