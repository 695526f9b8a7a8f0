"""Refining the mesh, and then the Matsubara basis, until a result stops changing."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError, collect_notes, collect_warnings, repeat, warn
from yuragi.models.mesh import Mesh
from yuragi.models.tight_binding import TightBinding
from yuragi.numerics.fermi import chemical_potential
from yuragi.numerics.matsubara import MatsubaraBasis
from yuragi.superconductivity.journal import Failure
from yuragi.superconductivity.lattice import filling_of
from yuragi.superconductivity.settings import FlexSettings
from yuragi.superconductivity.vetting import Ordered
from yuragi.units import KELVIN

FEWEST_MESHES = 3  # the mesh's error needs two changes

_SIDES = tuple(sorted({6, 12} | {first * 2**n for first in (18, 24) for n in range(10)}))  # all hold M and K
_MOST_POINTS = 300_000
_FULL_SIDE = 0.7  # an axis along which electrons move at over this share of the fastest gets as many points as that one
_ISOTROPIC = 0.3  # if all axes reach this share, the meshes start from the smallest side
_REAL_STEP = 1.2  # the least ratio of two sides whose difference tells anything
# The step in energy between neighbouring points, over T, at which refinement starts: about two meshes before a sound
# one. FLEX's damping blurs the levels far more than πT does.
_FIRST_STEP = {"rpa": 15.0, "flex": 60.0}
_HOPELESS = 4.0  # times that step; if the last mesh has a larger one, it is far from sound
_MOST_EXTRA_MESHES = 2  # that are tried after the value has settled, while the mesh fails its own test
_MOST_BASES = 3
_WIDER_BASIS = 1.5  # the factor by which each finer basis widens the spectral range
# How the tolerance is shared.
_MESH_SHARE = 0.8
_BASIS_SHARE = 0.2


class _Solved(Protocol):
    """What refinement reads from a solution, such as a `NormalState`."""

    @property
    def temperature(self) -> float: ...

    @property
    def basis(self) -> MatsubaraBasis: ...

    @property
    def mesh_coarseness(self) -> float: ...


Answer = TypeVar("Answer")
_State = TypeVar("_State", bound=_Solved)


class Trial(NamedTuple):
    """What one mesh and basis gave."""

    mesh: str
    points: int
    basis_size: int
    value: float  # NaN if the mesh gave none
    is_log_tc: bool = False  # the value is ln(Tc / K), and not comparable with those that are not

    @property
    def tc(self) -> float | None:
        """In eV, if the value is one."""
        return float(np.exp(self.value)) * KELVIN if self.is_log_tc else None

    @property
    def eigenvalue(self) -> float | None:
        """The value, if there is one and it is not a Tc."""
        return self.value if np.isfinite(self.value) and not self.is_log_tc else None

    def __str__(self) -> str:
        value = f"Tc = {np.exp(self.value):.4g} K" if self.is_log_tc else f"{self.value:.5g}"
        return f"{value} on {self.mesh}"


@dataclass(frozen=True, eq=False)
class Refined(Generic[Answer]):
    """The errors are those of the trials' value: absolute in λ, and relative in Tc."""

    answer: Answer  # on the finest mesh and basis
    mesh_error: float
    basis_error: float
    trials: tuple[Trial, ...]

    @property
    def error(self) -> float:
        """Of the mesh and the basis together."""
        return self.mesh_error + self.basis_error


class Unsettled(ConvergenceError):
    """Refinement ended before the value had settled. `trials` has what each mesh gave."""

    def __init__(self, message: str, trials: Sequence[Trial] = ()) -> None:
        super().__init__(message)
        self.trials = tuple(trials)


def finer_and_finer(model: TightBinding) -> Iterator[Mesh]:
    """Meshes that keep the symmetry, with fewer points where electrons hop less; each is finer along every axis."""
    conventional = model.structure.space_group.conventional
    is_multiple = abs(np.linalg.det(conventional)) > 1.5 and np.allclose(conventional, np.rint(conventional))
    is_centred = model.dimension == 3 and is_multiple
    cells = model.cells @ np.linalg.inv(conventional) if is_centred else model.cells
    # Along each axis, the root mean square of the velocity is √(Σ_R |t(R)|² R²).
    speeds = np.sqrt(np.sum(np.abs(model.hoppings) ** 2, axis=(1, 2)) @ cells**2).round(6)
    shares = speeds / max(speeds.max(), 1e-12)

    def mesh_of(level: int, side: int) -> Mesh:
        counts = np.maximum(2 * np.ceil(side * shares / 2), level + 1).astype(int)
        counts[shares > _FULL_SIDE] = side
        counts[shares == 0] = 1
        return Mesh.conventional(model.structure, tuple(counts)) if is_centred else Mesh(tuple(counts))

    sides = _SIDES if (shares > _ISOTROPIC).all() else _SIDES[1:]
    for level, side in enumerate(sides):
        mesh = mesh_of(level, side)
        if mesh.size <= _MOST_POINTS:
            yield mesh
            continue
        # The limit falls between two sides. The largest that fits serves, if it is a real step from the last.
        for shorter in range(side - 6, int(_REAL_STEP * sides[level - 1]), -6):
            mesh = mesh_of(level, shorter)
            if mesh.size <= _MOST_POINTS:
                yield mesh
                break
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
    if fits:
        meshes[FEWEST_MESHES:] = takewhile(fits, meshes[FEWEST_MESHES:])
    velocities, gap = _fermi_velocities(model, temperature)
    allowed = _FIRST_STEP[method] * np.hypot(temperature, gap / np.pi)

    def energy_step(mesh: Mesh) -> float:
        steps = mesh.neighbour_steps(model.structure, model.cells)
        return float(np.abs(velocities @ steps.T).mean(axis=0).max(initial=0))

    while len(meshes) > FEWEST_MESHES and energy_step(meshes[0]) > allowed:
        del meshes[0]
    finest_step = energy_step(meshes[-1])
    if finest_step > _HOPELESS * allowed:
        warn(
            f"Even on the last mesh, {meshes[-1]}, the energy steps by {finest_step / temperature:,.0f} times the "
            f"temperature, {temperature / KELVIN:.4g} K. The result is unlikely to settle; raise the temperature.",
            at_once=True,
        )
    return meshes


def _fermi_velocities(model: TightBinding, temperature: float) -> tuple[Array, float]:
    """∂ε/∂k in eV per reduced unit, (n, 3), of sampled states near μ; and how far the bands stay from μ, in eV."""
    k = np.random.default_rng(0).random((max(1000 // model.size, 50), 3))
    energies = model.energies(k)  # (k, band)
    mu = chemical_potential(energies, np.full(len(k), 1 / len(k)), filling_of(model), temperature)
    distances = np.abs(energies - mu)
    is_near = distances <= np.quantile(distances, 0.1 / model.size)  # a tenth of one band's states
    step = 1e-5
    slopes = [(model.energies(k + step * axis) - energies)[is_near] / step for axis in np.eye(3)]
    is_metal = ((energies.min(axis=0) < mu) & (mu < energies.max(axis=0))).any()
    return np.transpose(slopes), 0.0 if is_metal else float(distances.min())


def refine(
    model: TightBinding,
    settings: FlexSettings,
    solve: Callable[[Mesh, FlexSettings, _State | None], tuple[float, _State, Answer]],
    tolerance: float,
    meshes: Sequence[Mesh] | None = None,
    has_tc: Callable[[Answer], bool] = lambda answer: False,
) -> Refined[Answer]:
    """The answer on a mesh and a basis on which one number has settled to `tolerance`, with its errors.

    For λ or Tc, `solve_superconductivity` with the mesh "auto" does this, and can go on after a kill.

    solve: from the mesh, the settings and the previous `NormalState`, it gives that number, its state and the whole
        answer. The number is NaN where a mesh gives none.
    meshes: to try in turn, such as those of `meshes_for`; by default all of `finer_and_finer`.
    has_tc: whether the number of this answer is ln(Tc / K). A search that ends at a bound gives λ instead.

    One agreement can be chance, so the mesh's error is the larger of the last change and half the one before. It gets
    80 % of `tolerance`, and the basis the rest. If only the last two meshes give a value, their change must do.
    """
    refinement = _Refinement(solve, tolerance, has_tc)
    mesh, mesh_error = refinement.settle_mesh(list(meshes or finer_and_finer(model)), settings)
    return refinement.settle_basis(mesh, settings, mesh_error)


class _Refinement(Generic[_State, Answer]):
    def __init__(
        self,
        solve: Callable[[Mesh, FlexSettings, _State | None], tuple[float, _State, Answer]],
        tolerance: float,
        has_tc: Callable[[Answer], bool],
    ) -> None:
        self.solve = solve
        self.tolerance = tolerance
        self.has_tc = has_tc
        self.trials: list[Trial] = []
        self.state: _State | None = None  # the last that was solved
        self.failures = 0  # meshes on which an iteration did not converge

    def settle_mesh(self, meshes: list[Mesh], settings: FlexSettings) -> tuple[Mesh, float]:
        """The mesh on which the value has settled, and its error."""
        extra_meshes = 0
        for mesh in meshes:
            is_last = mesh is meshes[-1]
            try:
                self._attempt(mesh, settings)
            except (ConvergenceError, InputError) as error:
                if not is_last and _finer_mesh_may_cure(error, self.failures):
                    self._pass_over(mesh, error)
                    continue
                if self.state is None or isinstance(error, Ordered):
                    raise
                raise self._unsettled(f"on {mesh}, {error}") from None
            mesh_error = float(np.maximum(self._change(), self._change(back=1) / 2))  # NaN if either is
            if mesh_error <= _MESH_SHARE * self.tolerance:
                if self._last.mesh_coarseness <= 1 or extra_meshes == _MOST_EXTRA_MESHES or is_last:
                    return mesh, mesh_error
                extra_meshes += 1
        return meshes[-1], self._error_from_last_two(meshes[-1])

    def settle_basis(self, mesh: Mesh, settings: FlexSettings, mesh_error: float) -> Refined[Answer]:
        for _ in range(_MOST_BASES):
            settings = finer_basis(replace(settings, omega_max=_WIDER_BASIS * self._last.basis.omega_max))
            answer, warnings, notes = self._attempt(mesh, settings)
            basis_error = self._change()
            if basis_error <= _BASIS_SHARE * self.tolerance:
                repeat(warnings, notes)
                return Refined(answer, mesh_error, basis_error, tuple(self.trials))
        raise self._unsettled("it still changes with the Matsubara basis.")

    @property
    def _last(self) -> _State:
        assert self.state is not None
        return self.state

    def _attempt(self, mesh: Mesh, settings: FlexSettings) -> tuple[Answer, list[str], dict[str, str]]:
        """The answer, with its warnings and notes, which count only if it is the last."""
        with collect_warnings() as warnings, collect_notes() as notes:
            value, self.state, answer = self.solve(mesh, settings, self.state)
        self.trials.append(Trial(str(mesh), mesh.size, self.state.basis.size, value, self.has_tc(answer)))
        return answer, warnings, notes

    def _pass_over(self, mesh: Mesh, error: ConvergenceError | InputError) -> None:
        self.trials.append(Trial(str(mesh), mesh.size, basis_size=0, value=np.nan))
        if isinstance(error, ConvergenceError):
            self.failures += 1

    def _change(self, back: int = 0) -> float:
        """The change of the value in the last trial, or that many before it. NaN unless both gave one of one kind."""
        if len(self.trials) < back + 2:
            return np.nan
        before, after = self.trials[-back - 2], self.trials[-back - 1]
        return abs(after.value - before.value) if before.is_log_tc == after.is_log_tc else np.nan

    def _error_from_last_two(self, last_mesh: Mesh) -> float:
        """The mesh's error when the meshes have run out, if two values are all that there is and they agree."""
        if np.isnan(self._change(back=1)) and self._change() <= _MESH_SHARE * self.tolerance:
            warn(
                f"Only the last two meshes, up to {last_mesh}, gave a value. The mesh's error is their difference, "
                "which may be small by chance."
            )
            return self._change()
        why = f"the meshes end at {last_mesh}, for want of memory or at the limit of {_MOST_POINTS} points."
        if np.isnan(self.trials[-1].value):
            why += f" There λ is still below 1 at {self._last.temperature / KELVIN:.3g} K. Give tc.lowest, for a bound."
        raise self._unsettled(why)

    def _unsettled(self, why: str) -> Unsettled:
        last = [str(trial) for trial in self.trials[-4:] if np.isfinite(trial.value)]
        history = f" The last values: {', '.join(last)}. Try a larger tolerance." if last else ""
        return Unsettled(f"the result did not settle to {self.tolerance:g}: {why}{history}", self.trials)


def finer_basis(settings: FlexSettings) -> FlexSettings:
    """The settings with the tolerance of the next Matsubara basis."""
    return replace(settings, tolerance=max(settings.tolerance / 10, 1e-12))


def _finer_mesh_may_cure(error: ConvergenceError | InputError, earlier_failures: int) -> bool:
    """`earlier_failures` counts the meshes on which an iteration did not converge."""
    if isinstance(error, InputError):
        return isinstance(error, Ordered) and error.mesh_may_be_cause
    # An iteration may just have been unlucky, but each failure takes all its passes.
    allowed_failures = 3 if Failure.of(error).blames_mesh else 1
    return earlier_failures < allowed_failures
