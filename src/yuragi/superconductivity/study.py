"""One call for all that can be asked of a model: its normal state and gaps, Tc, an automatic mesh, and what follows."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple, get_args

import numpy as np

from yuragi.errors import InputError, located, suggest
from yuragi.models.arguments import require_above_zero, require_kind
from yuragi.models.interaction import Interaction
from yuragi.models.mesh import Mesh, MeshLike, as_mesh
from yuragi.models.symmetry import Symmetry
from yuragi.models.tight_binding import TightBinding
from yuragi.numerics.limits import Cost, memory_limit, require_all
from yuragi.numerics.machine import use_threads
from yuragi.steps import HERE, Scheduler
from yuragi.superconductivity.comparison import PARAMETERS, OtherModel, TwoMaterials
from yuragi.superconductivity.flex import NormalState
from yuragi.superconductivity.gap import solve_gap
from yuragi.superconductivity.journal import Journal, Solution
from yuragi.superconductivity.lattice import usable_symmetry
from yuragi.superconductivity.material import Material
from yuragi.superconductivity.refinement import FEWEST_MESHES, Refined, finer_basis, meshes_for, refine
from yuragi.superconductivity.resolution import warn_if_flat
from yuragi.superconductivity.result import MAGNETIC_THRESHOLD, Superconductivity
from yuragi.superconductivity.sensitivity import eigenvalue_derivatives, require_conserving
from yuragi.superconductivity.settings import FlexSettings, Method, default_settings
from yuragi.superconductivity.spectra import SpectraSettings, spectra_along_path
from yuragi.superconductivity.transition import Ending, TcSearch, Transition, lowest_temperature, search_tc
from yuragi.superconductivity.vetting import Ordered
from yuragi.superconductivity.warm_start import WarmStart
from yuragi.units import KELVIN

GAP_COUNT = 4

_SOLUTIONS_FOR_TC = 3  # as a rule, in units of one from a cold start
_USUAL_COOLING = 10  # the factor by which the search for Tc is expected to cool, unless its `lowest` says
_TRIAL_COOLING = 4  # RPA's rule for the lowest temperature is cautious; finer meshes test a Tc found so far below it


def solve_superconductivity(
    model: TightBinding,
    interaction: Interaction,
    mesh: MeshLike | Literal["auto"],
    temperature: float,
    settings: FlexSettings | None = None,
    *,
    method: Method = "flex",
    symmetry: Symmetry | None = None,
    tc: TcSearch | None = None,
    tolerance: float | None = None,
    gap_count: int = GAP_COUNT,
    magnetic_threshold: float = MAGNETIC_THRESHOLD,
    derivatives: bool = False,
    spectra: SpectraSettings | None = None,
    compare: OtherModel | None = None,
    start: WarmStart | None = None,
    scheduler: Scheduler = HERE,
) -> Superconductivity:
    """The normal state, its gaps and its order, with whatever else is asked for. It is the `superconductivity` task.

    model: with its filling.
    interaction: among its orbitals.
    mesh: or "auto", which refines it until λ, or Tc, has settled.
    temperature: in eV. With `tc`, it is where the search begins.
    settings: the conventions and tolerances. By default RPA has no Hartree-Fock term, and FLEX all of it.
    method: "flex" or "rpa".
    symmetry: by default the model's exact one. Wannier models need `find_symmetry` with a tolerance.
    tc: `TcSearch()` searches for Tc. The rest of the result is then of the solution nearest to it.
    tolerance: what an automatic mesh must reach: by default 0.002 in λ, or 0.01 of Tc.
    gap_count: the number of eigenvalues in each channel.
    magnetic_threshold: the Stoner or charge factor that counts as ordered.
    derivatives: whether to give ∂λ/∂t for every hopping.
    spectra: `SpectraSettings()` adds A(k, ω), Z and Im χˢ(q, ω).
    compare: a second model, to split the change of λ among ΔE, r and W.
    start: `result.state.warm_start()` of a similar problem. An automatic mesh does not use it.
    scheduler: if it has a folder, the search for Tc and the refinement go on from where a killed call ended.
    """
    questions = Questions(method, tc, tolerance, gap_count, magnetic_threshold, derivatives, spectra)
    material = Material.of(model, interaction, symmetry)
    study = Study.of(material, mesh, temperature, settings or default_settings(method), questions, compare)
    require_all(study.costs())
    return study.solve(start, scheduler=scheduler)


def default_tolerance(*, of_tc: bool) -> float:
    """What an automatic mesh must reach: relative in Tc, or absolute in λ."""
    return 0.01 if of_tc else 2e-3


@dataclass(frozen=True)
class Questions:
    """The arguments of `solve_superconductivity` that have these names."""

    method: Method
    tc: TcSearch | None
    tolerance: float | None
    gap_count: int
    magnetic_threshold: float
    derivatives: bool
    spectra: SpectraSettings | None

    def __post_init__(self) -> None:
        if self.method not in get_args(Method):
            raise InputError(f"method cannot be {self.method!r}. {suggest(str(self.method), get_args(Method))}")
        if not isinstance(self.tc, TcSearch | None):
            raise InputError(f"tc cannot be {self.tc!r}. Give TcSearch(), or None.")
        if not isinstance(self.spectra, SpectraSettings | None):
            raise InputError(f"spectra cannot be {self.spectra!r}. Give SpectraSettings(), or None.")
        if self.tolerance is not None and not self.tolerance > 0:
            raise InputError(f"tolerance must be positive, not {self.tolerance:g}.")
        if self.gap_count < 1:
            raise InputError(f"gap_count must be at least 1, not {self.gap_count}.")
        if not 0 < self.magnetic_threshold < 1:
            raise InputError(f"magnetic_threshold must lie between 0 and 1, not {self.magnetic_threshold:g}.")


class _Reached(NamedTuple):
    """What one mesh gives."""

    solution: Solution  # at the temperature given, or the one that the search for Tc ended on
    ending: Ending | None  # of that search

    def has_tc(self) -> bool:
        return self.ending is not None and self.ending.tc is not None


@dataclass(frozen=True, eq=False)
class Study:
    """A call of `solve_superconductivity` whose input has been checked, and whose cost is known before it is solved."""

    material: Material
    temperature: float  # eV
    settings: FlexSettings
    questions: Questions
    compared: TwoMaterials | None
    meshes: list[Mesh]  # one, or those that refinement may try
    is_automatic: bool

    @classmethod
    def of(
        cls,
        material: Material,
        mesh: MeshLike | Literal["auto"],
        temperature: float,
        settings: FlexSettings,
        questions: Questions,
        compare: OtherModel | None = None,
    ) -> "Study":
        require_above_zero("temperature", temperature, "eV")
        require_kind("settings", settings, FlexSettings, "FlexSettings(), or None")
        require_kind("compare", compare, OtherModel | None, "OtherModel(model, interaction), or None")
        if questions.derivatives:
            require_conserving(settings)
        with located("compare"):
            compared = TwoMaterials.of(material, compare) if compare else None
        if not isinstance(mesh, str):
            if questions.tolerance:
                raise InputError('tolerance belongs with the mesh "auto". That of the iteration is in the settings.')
            return cls(material, temperature, settings, questions, compared, meshes=[as_mesh(mesh)], is_automatic=False)
        if mesh != "auto":
            raise InputError(f'the mesh cannot be {mesh!r}. Give one like Mesh((32, 32)), or "auto".')
        study = cls(material, temperature, settings, questions, compared, meshes=[], is_automatic=True)
        return replace(study, meshes=meshes_for(material.model, temperature, questions.method, study._fits))

    def check_first_mesh(self) -> None:
        """Give in advance those of the solver's warnings about the mesh that need no solution."""
        usable_symmetry(self.material.symmetry, self.material.interaction, self.meshes[0])
        warn_if_flat(self.meshes[0], self.material.model)

    def costs(self) -> list[Cost]:
        """Of each stage. An automatic mesh counts the fewest meshes that it needs, and tries none that does not fit."""
        if not self.is_automatic:
            return self._costs_on(self.meshes[0], self.settings)
        needed = self.meshes[:FEWEST_MESHES]
        last, *derived = self.costs_of_ending_on(needed[-1])
        earlier_seconds = sum(self._costs_on(mesh, self.settings)[0].seconds for mesh in needed)
        return [replace(last, seconds=last.seconds + earlier_seconds), *derived]

    def costs_of_ending_on(self, mesh: Mesh) -> list[Cost]:
        """Of refinement's last trial, which has a finer basis, and of what is derived from it."""
        return self._costs_on(mesh, finer_basis(self.settings))

    def _fits(self, mesh: Mesh) -> bool:
        return all(cost.memory < memory_limit() for cost in self.costs_of_ending_on(mesh))

    def _costs_on(self, mesh: Mesh, settings: FlexSettings) -> list[Cost]:
        """The solution or the search for Tc first, and then what is derived from it."""
        asked = self.questions
        coldest = self.temperature
        if asked.tc:
            coldest = min(self.temperature, asked.tc.lowest or self.temperature / _USUAL_COOLING)
        sizes = self.material.sizes(mesh, coldest, settings)

        solution = sizes.solution(asked.method, asked.gap_count)
        seconds = solution.seconds
        kept_states = 1 if self.is_automatic else 0  # that of the mesh before
        if asked.tc:
            seconds += _SOLUTIONS_FOR_TC * sizes.solution(asked.method, 1).seconds
            kept_states += 2  # one on each side of Tc
        costs = [replace(solution, memory=solution.memory + kept_states * sizes.state_memory, seconds=seconds)]

        if asked.derivatives:
            costs.append(sizes.derivatives(asked.method))
        if asked.spectra:
            costs.append(sizes.spectra(asked.spectra.points))
        if self.compared:  # the other model, and this one with each parameter changed in turn
            other = self.compared.other.sizes(mesh, coldest, settings).solution(asked.method)
            changed = sizes.solution(asked.method)
            memory = max(changed.memory, other.memory) + sizes.state_memory
            seconds = other.seconds + len(PARAMETERS) * changed.seconds
            costs.append(Cost(f"compare: a mesh of {mesh}", other.cure, memory, seconds))
        return costs

    def solve(self, start: WarmStart | None = None, *, scheduler: Scheduler = HERE) -> Superconductivity:
        asked = self.questions
        with use_threads():
            state, transition, refinement = self._normal_state(start, scheduler)
            pairing = solve_gap(state, asked.gap_count)
            return Superconductivity(
                state,
                pairing,
                asked.magnetic_threshold,
                transition,
                refinement,
                derivatives=eigenvalue_derivatives(state, pairing.leading) if asked.derivatives else None,
                spectra=spectra_along_path(state, asked.spectra) if asked.spectra else None,
                comparison=self.compared.compare(state, pairing.leading) if self.compared else None,
            )

    def _normal_state(
        self, start: WarmStart | None, scheduler: Scheduler
    ) -> tuple[NormalState, Transition | None, Refined[NormalState] | None]:
        """The state to report, with the searches that led to it."""
        asked = self.questions
        if not asked.tc and not self.is_automatic:
            return self.material.solve(asked.method, self.meshes[0], self.temperature, self.settings, start), None, None

        # The automatic meshes are left out, since they depend on the machine's memory.
        mesh = None if self.is_automatic else self.meshes[0]
        identity = self.material, mesh, self.temperature, self.settings, asked.tc, asked.tolerance
        journal = Journal(asked.method, scheduler, identity)
        refined = None
        if mesh:
            reached = self._solve_on(journal, mesh, self.settings, self.temperature, start)
        else:
            tolerance = asked.tolerance or default_tolerance(of_tc=asked.tc is not None)
            trial = partial(self._trial, journal)
            refined = refine(self.material.model, self.settings, trial, tolerance, self.meshes, _Reached.has_tc)
            reached = refined.answer
        journal.save()

        state = reached.solution.state
        transition = reached.ending.transition() if reached.ending else None
        refinement = Refined(state, refined.mesh_error, refined.basis_error, refined.trials) if refined else None
        return state, transition, refinement

    def _solve_on(
        self,
        journal: Journal,
        mesh: Mesh,
        settings: FlexSettings,
        temperature: float,
        start: Solution | WarmStart | None,
    ) -> _Reached:
        """Solve at the temperature, and search for Tc from there if it is asked for."""
        method = self.questions.method
        lattice = self.material.lattice(method, mesh, temperature, settings)
        first = journal.solve(lattice, temperature, settings, start)
        search = self.questions.tc
        if search is None:
            first.repeat_warnings()
            return _Reached(first, None)
        if search.lowest is None and self.is_automatic and method == "rpa":
            supported = lowest_temperature(lattice, first.equations.free_mu, damped=False)
            search = replace(search, lowest=supported / _TRIAL_COOLING)
        ending = search_tc(journal, first, search)
        return _Reached(ending.solution, ending)

    def _trial(
        self, journal: Journal, mesh: Mesh, settings: FlexSettings, last: Solution | None
    ) -> tuple[float, Solution, _Reached]:
        """One step of refinement, as `refine` takes it. It goes on from the temperature at which the last one ended."""
        temperature = last.temperature if last else self.temperature
        try:
            reached = self._solve_on(journal, mesh, settings, temperature, last)
        except Ordered:
            if temperature == self.temperature:
                raise
            # The last mesh's Tc was too low a start.
            reached = self._solve_on(journal, mesh, settings, self.temperature, None)
        return self._value_to_settle(reached), reached.solution, reached

    def _value_to_settle(self, reached: _Reached) -> float:
        """ln(Tc / K) if there is a Tc, and else λ."""
        if reached.ending and reached.ending.tc:
            return float(np.log(reached.ending.tc / KELVIN))
        search = self.questions.tc
        if search and search.lowest is None:  # a bound that the mesh sets moves with the mesh, and is no value
            return np.nan
        return reached.solution.finding.eigenvalue
