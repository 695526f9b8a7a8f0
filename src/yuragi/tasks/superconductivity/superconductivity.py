"""The `superconductivity` task: the normal state with its fluctuations, the pairing eigenvalues, and Tc."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from yuragi.errors import ConvergenceError, InputError, collect_notes, collect_warnings, located
from yuragi.models import Mesh
from yuragi.models.stored import mesh_arrays, model_arrays
from yuragi.models.zone import band_path
from yuragi.numerics.limits import Cost, format_seconds, memory_limit
from yuragi.record import Outcome
from yuragi.steps import Scheduler
from yuragi.superconductivity import FlexSettings, NormalState, Transition, WarmStart, find_tc, solve_gap
from yuragi.superconductivity.flex import Ordered
from yuragi.superconductivity.lattice import usable_symmetry
from yuragi.superconductivity.refinement import finer_basis, meshes_for, refine
from yuragi.superconductivity.resolution import warn_if_flat
from yuragi.superconductivity.settings import HartreeFock, SecondOrder
from yuragi.superconductivity.transition import lowest_temperature
from yuragi.tables import model as tables
from yuragi.tables.interaction import InteractionTable
from yuragi.tables.path import CornerTable, corners_of
from yuragi.tables.schema import Energy, Table, Temperature
from yuragi.tables.sources import EngineWork, Sources
from yuragi.tables.structure import StructureTable
from yuragi.tasks.model_summary import describe_model, model_summary, report_noise
from yuragi.tasks.superconductivity import flex_results as results
from yuragi.tasks.superconductivity.material import Material, comparison
from yuragi.tasks.task import Job, Problem
from yuragi.units import KELVIN

_SOLUTIONS_FOR_TC = 3  # as a rule, in units of one from a cold start
_TRIAL_COOLING = 4  # RPA's rule for the lowest temperature is cautious; finer meshes test a Tc found so far below it
_USUAL_COOLING = 10  # the factor by which the search for Tc is expected to cool, unless tc.lowest says


class FlexTable(Table):
    second_order: SecondOrder = FlexSettings.second_order
    hartree_fock: HartreeFock = FlexSettings.hartree_fock
    subtract_static: bool = FlexSettings.subtract_static
    particle_particle: bool = FlexSettings.particle_particle
    tolerance: float = FlexSettings.tolerance
    max_iterations: Annotated[int, Field(ge=1)] = FlexSettings.max_iterations
    omega_max: Annotated[Energy, Field(gt=0)] | None = None


class GapTable(Table):
    count: Annotated[int, Field(ge=1, le=30)] = 4


class TcTable(Table):
    lowest: Temperature | None = None
    tolerance: Annotated[float, Field(ge=1e-5, le=0.1)] = 5e-3


class SpectraTable(Table):
    window: Annotated[Energy, Field(gt=0)] = 1.0
    points: Annotated[int, Field(ge=3, le=2001)] = 201
    broadening: Annotated[Energy, Field(gt=0)] | None = None
    path: Annotated[list[CornerTable], Field(min_length=2)] | None = None


class CompareTable(Table):
    structure: StructureTable | None = None
    model: tables.ModelTable


class SuperconductivityJob(Job):
    temperature: Temperature
    mesh: tables.MeshOrAuto
    tolerance: Annotated[float, Field(gt=0, le=0.5)] | None = None
    method: Literal["flex", "rpa"] = "flex"
    find_tc: bool = False
    derivatives: bool = False
    magnetic_threshold: Annotated[float, Field(gt=0, lt=1)] = 0.99
    structure: StructureTable | None = None
    model: tables.ModelTable
    symmetry: tables.SymmetryTable = tables.SymmetryTable()
    interaction: InteractionTable | None = None
    flex: FlexTable = FlexTable()
    gap: GapTable = GapTable()
    tc: TcTable = TcTable()
    spectra: SpectraTable | None = None
    compare: CompareTable | None = None

    @model_validator(mode="after")
    def _defaults(self) -> Self:
        table, tolerance = self.flex, self.tolerance
        if self.method == "rpa" and "hartree_fock" not in table.model_fields_set:  # RPA means the bands as they are
            table = table.model_copy(update={"hartree_fock": "none"})
        if self.mesh == "auto":
            tolerance = tolerance or (0.01 if self.find_tc else 2e-3)
        elif tolerance:
            raise InputError('tolerance: this belongs with mesh = "auto". That of the iteration is flex.tolerance.')
        if self.derivatives and table.subtract_static:
            raise InputError("derivatives: they need a conserving approximation. Turn flex.subtract_static off.")
        return self.with_defaults(flex=table, tolerance=tolerance, symmetry=self.symmetry.filled(self.model))

    def engine_work(self, sources: Sources) -> dict[str, EngineWork[Any]]:
        work = self.model.engine_work(sources, self.structure)
        if self.compare:
            with located("compare"):
                compared = self.compare.model.engine_work(sources, self.compare.structure or self.structure)
            for key, other in compared.items():
                work[f"compare.{key}"] = replace(other, account=partial(_compared_account, other))
        return work

    def prepare(self, sources: Sources) -> "SuperconductivityProblem":
        with located("flex"):
            settings = FlexSettings(**self.flex.model_dump())
        own, other = self._material(sources, self.model, self.structure, self.symmetry), None
        if self.compare:
            table = self.compare.model
            table = table.model_copy(update={"electrons": table.electrons or self.model.electrons})
            structure = self.compare.structure or (self.structure if table.hoppings or table.first_principles else None)
            with located("compare"):
                other = self._material(
                    sources.below("compare"),
                    table,
                    structure,
                    tables.SymmetryTable(enabled=self.symmetry.enabled).filled(table),
                )
                if own.shape is None or other.shape is None:
                    raise InputError(
                        "both models need an orbital that hops on a square lattice; see model.changes.orbital."
                    )
        problem = SuperconductivityProblem(self, own, other, [], settings)
        if self.mesh == "auto":
            meshes = meshes_for(own.model, self.temperature, self.method, problem.fits)
        else:
            meshes = [tables.build_mesh(self.mesh, own.model.structure)]
        # The solver warns of these too, but `check` should show them.
        usable_symmetry(own.symmetry, own.interaction, meshes[0])
        warn_if_flat(meshes[0], own.model)
        return replace(problem, meshes=meshes)

    def _material(
        self,
        sources: Sources,
        table: tables.ModelTable,
        structure: StructureTable | None,
        search: tables.SymmetryTable,
    ) -> Material:
        model, symmetry = table.build(sources, structure, search)
        if model.electrons is None:
            raise InputError("model.electrons: this key is required. Give the electrons per cell, of both spins.")
        from_files = table.interaction(sources, model)
        interaction = self.interaction.build(sources, model) if self.interaction else from_files
        if interaction is None or (from_files and self.interaction):
            raise InputError("interaction: give it once, in this table (like U = 3.0) or in H-wave's Coulomb files.")
        report_noise(symmetry)
        return Material(model, interaction, symmetry, table.shape(model))


@dataclass(frozen=True, eq=False)
class SuperconductivityProblem(Problem):
    job: SuperconductivityJob
    material: Material
    other: Material | None  # to compare with
    meshes: list[Mesh]  # one, or those that refinement may try
    settings: FlexSettings

    def describe(self) -> dict[str, str]:
        job, own = self.job, self.material
        growing = ""
        if job.mesh == "auto":
            seconds = self._costs_on(self.meshes[-1], finer_basis(self.settings))[0].seconds
            growing = f", and then more, up to {self.meshes[-1]}, which alone takes about {format_seconds(seconds)}"
        return describe_model(own.model, own.symmetry, job.model) | {
            "interaction (eV)": own.describe_interaction(),
            "temperature": f"{job.temperature:.6g} eV = {job.temperature / KELVIN:.6g} K",
            "mesh": f"{self.meshes[0]}{growing}",
            "conventions": ", ".join(f"{key} = {value}" for key, value in self._conventions().items()),
        }

    def costs(self) -> list[Cost]:
        """With mesh = "auto", those of the three meshes that it needs at least. It tries no mesh that does not fit."""
        if self.job.mesh != "auto":
            return self._costs_on(self.meshes[0], self.settings)
        first = self.meshes[:3]
        last, *others = self._costs_on(first[-1], finer_basis(self.settings))
        earlier = sum(self._costs_on(mesh, self.settings)[0].seconds for mesh in first)
        return [replace(last, seconds=last.seconds + earlier), *others]

    def fits(self, mesh: Mesh) -> bool:
        """Whether refinement could end on this mesh, within the memory that there is."""
        return all(cost.memory < memory_limit() for cost in self._costs_on(mesh, finer_basis(self.settings)))

    def _costs_on(self, mesh: Mesh, settings: FlexSettings) -> list[Cost]:
        """The solution or the search for Tc first, and then what is derived from it."""
        job = self.job
        coldest = job.temperature
        if job.find_tc:
            coldest = min(job.temperature, job.tc.lowest or job.temperature / _USUAL_COOLING)
        sizes = self.material.sizes(mesh, coldest, settings)
        solution = sizes.solution(job.method, job.gap.count)
        search = sizes.solution(job.method, 1).seconds * _SOLUTIONS_FOR_TC if job.find_tc else 0
        kept_states = 2 * job.find_tc + (job.mesh == "auto")  # on both sides of Tc, and on the mesh before
        memory = solution.memory + kept_states * sizes.state_memory
        costs = [replace(solution, memory=memory, seconds=solution.seconds + search)]
        if job.derivatives:
            costs.append(sizes.derivatives(job.method))
        if job.spectra:
            costs.append(sizes.spectra(job.spectra.points))
        if self.other:  # the other model, and this one with each of three parameters changed
            changed, other = sizes.solution(job.method), self.other.sizes(mesh, coldest, settings).solution(job.method)
            memory = max(changed.memory, other.memory) + sizes.state_memory
            costs.append(Cost(f"compare: a mesh of {mesh}", other.cure, memory, other.seconds + 3 * changed.seconds))
        return costs

    def _conventions(self) -> dict[str, Any]:
        return {"method": self.job.method} | dict(list(asdict(self.settings).items())[:4])

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        job, own = self.job, self.material
        try:
            outcome = self._answer(start)
        except ConvergenceError as error:
            outcome = results.failed(error)
        model = model_summary(own.model, own.symmetry, job.model)
        outcome.summary |= {"conventions": self._conventions(), "model": model | outcome.summary.pop("model", {})}
        return outcome

    def _answer(self, start: WarmStart | None) -> Outcome:
        job, parts = self.job, []
        if job.mesh == "auto":
            model, tolerance = self.material.model, job.tolerance or 0.0
            refined = refine(model, self.settings, self._trial, tolerance, self.meshes, _has_tc)
            state, transition = refined.answer
            parts.append(results.refinement_results(refined, transition))
        else:
            state, transition = self._normal_state(self.meshes[0], self.settings, job.temperature, start)
        pairing = solve_gap(state, job.gap.count)
        parts[:0] = [results.gap_results(state, pairing), results.state_results(state)]
        parts.append(results.order_results(state, pairing, transition, job.magnetic_threshold))
        if job.derivatives:
            parts.append(results.derivative_results(state, pairing.leading))
        if spectra := job.spectra:
            path = band_path(self.material.model, corners_of(spectra.path), 150)
            parts.append(results.spectra_results(state, path, spectra.window, spectra.points, spectra.broadening))
        if self.other:
            mesh = state.lattice.mesh if job.mesh == "auto" else tables.build_mesh(job.mesh, self.other.model.structure)
            parts.append(Outcome({"comparison": comparison(self.material, state, pairing.leading, self.other, mesh)}))
        outcome = Outcome(
            {}, model_arrays(state.lattice.model) | mesh_arrays(state.lattice.mesh), start=state.warm_start()
        )
        for part in parts:
            outcome.summary |= part.summary
            outcome.arrays |= part.arrays
        return outcome

    def _normal_state(
        self, mesh: Mesh, settings: FlexSettings, temperature: float, start: WarmStart | None
    ) -> tuple[NormalState, Transition | None]:
        """The solution at the temperature, or else the one nearest Tc."""
        job = self.job
        if not job.find_tc:
            return self.material.solve(job.method, mesh, temperature, settings, start), None
        with collect_warnings(), collect_notes():  # the search gives those of the state that it reports
            state = self.material.solve(job.method, mesh, temperature, settings, start)
        lowest = job.tc.lowest
        if lowest is None and job.mesh == "auto" and job.method == "rpa":
            lowest = lowest_temperature(state.lattice, state.equations.free_mu, damped=False) / _TRIAL_COOLING
        transition = find_tc(state, lowest=lowest, tolerance=job.tc.tolerance)
        return transition.state, transition

    def _trial(
        self, mesh: Mesh, settings: FlexSettings, last: NormalState | None
    ) -> tuple[float, NormalState, tuple[NormalState, Transition | None]]:
        """One step of `mesh = "auto"`. The number that must settle is λ, or ln Tc."""
        temperature, start = (last.temperature, last.warm_start()) if last else (self.job.temperature, None)
        try:
            answer = self._normal_state(mesh, settings, temperature, start)
        except Ordered:
            if temperature == self.job.temperature:
                raise
            answer = self._normal_state(mesh, settings, self.job.temperature, None)  # the last Tc was too low a start
        state, transition = answer
        if transition is None:
            return solve_gap(state, 1, even=False).leading.eigenvalue, state, answer
        if transition.tc:
            return float(np.log(transition.tc / KELVIN)), state, answer
        # A bound that the mesh sets moves with the mesh, and is no value. At one that the user sets, λ must settle.
        return transition.gap.eigenvalue if self.job.tc.lowest else np.nan, state, answer


def _compared_account(work: EngineWork[Any], made: Any) -> Outcome:
    return Outcome({f"compared_{key}": value for key, value in work.account(made).summary.items()})


def _has_tc(answer: tuple[NormalState, Transition | None]) -> bool:
    _, transition = answer
    return transition is not None and transition.tc is not None


SCHEMA = SuperconductivityJob
