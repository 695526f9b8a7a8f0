"""The `superconductivity` task: the normal state with its fluctuations, the pairing eigenvalues, and Tc."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError, located
from yuragi.models import Interaction, Mesh, TightBinding
from yuragi.models.handing_on import handed_on, without_markers
from yuragi.models.products import Products
from yuragi.numerics.limits import Cost, format_seconds
from yuragi.record import Outcome
from yuragi.steps import Scheduler
from yuragi.superconductivity import FlexSettings, OtherModel, SpectraSettings, TcSearch
from yuragi.superconductivity.material import Material
from yuragi.superconductivity.result import MAGNETIC_THRESHOLD
from yuragi.superconductivity.settings import CONVENTIONS, HartreeFock, Method, SecondOrder, default_settings
from yuragi.superconductivity.study import GAP_COUNT, Questions, Study, default_tolerance
from yuragi.tables.interaction import InteractionTable
from yuragi.tables.model import MeshOrAuto, ModelTable, SymmetryTable, build_mesh
from yuragi.tables.path import CornerTable, corners_of
from yuragi.tables.schema import Energy, Table, Temperature
from yuragi.tables.sources import EngineWork, Sources
from yuragi.tables.structure import StructureTable
from yuragi.tasks.model_summary import describe_model, model_summary
from yuragi.tasks.superconductivity.flex_results import outcome_of, outcome_of_failure
from yuragi.tasks.task import Job, Problem
from yuragi.units import KELVIN

_NO_FILLING = "model.electrons: this key is required. Give the electrons per cell, of both spins."
_ONE_INTERACTION = "interaction: give it once, in this table (like U = 3.0) or in H-wave's Coulomb files."


class FlexTable(Table):
    second_order: SecondOrder = FlexSettings.second_order
    hartree_fock: HartreeFock = FlexSettings.hartree_fock
    subtract_static: bool = FlexSettings.subtract_static
    particle_particle: bool = FlexSettings.particle_particle
    tolerance: float = FlexSettings.tolerance
    max_iterations: Annotated[int, Field(ge=1)] = FlexSettings.max_iterations
    omega_max: Annotated[Energy, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _suits_the_solver(self) -> Self:
        self.settings()
        return self

    def settings(self) -> FlexSettings:
        return FlexSettings(**self.model_dump())


class GapTable(Table):
    count: Annotated[int, Field(ge=1, le=30)] = GAP_COUNT


class TcTable(Table):
    lowest: Temperature | None = None
    tolerance: Annotated[float, Field(ge=1e-5, le=0.1)] = TcSearch.tolerance


class SpectraTable(Table):
    window: Annotated[Energy, Field(gt=0)] = SpectraSettings.window
    points: Annotated[int, Field(ge=3, le=2001)] = SpectraSettings.points
    broadening: Annotated[Energy, Field(gt=0)] | None = None
    path: Annotated[list[CornerTable], Field(min_length=2)] | None = None

    def build(self) -> SpectraSettings:
        return SpectraSettings(self.window, self.points, self.broadening, corners_of(self.path))


class CompareTable(Table):
    structure: StructureTable | None = None
    model: ModelTable


class SuperconductivityJob(Job):
    temperature: Temperature
    mesh: MeshOrAuto
    tolerance: Annotated[float, Field(gt=0, le=0.5)] | None = None
    method: Method = "flex"
    find_tc: bool = False
    derivatives: bool = False
    magnetic_threshold: Annotated[float, Field(gt=0, lt=1)] = MAGNETIC_THRESHOLD
    structure: StructureTable | None = None
    model: ModelTable
    symmetry: SymmetryTable = SymmetryTable()
    interaction: InteractionTable | None = None
    flex: FlexTable = FlexTable()
    gap: GapTable = GapTable()
    tc: TcTable = TcTable()
    spectra: SpectraTable | None = None
    compare: CompareTable | None = None

    @model_validator(mode="after")
    def _defaults(self) -> Self:
        flex = self.flex
        if "hartree_fock" not in flex.model_fields_set:
            flex = flex.model_copy(update={"hartree_fock": default_settings(self.method).hartree_fock})
        tolerance = self.tolerance
        # The solver refuses these too, but an engine may have run for hours by then.
        if self.mesh == "auto":
            tolerance = tolerance or default_tolerance(of_tc=self.find_tc)
        elif tolerance:
            raise InputError('tolerance: this belongs with mesh = "auto". That of the iteration is flex.tolerance.')
        if self.derivatives and flex.subtract_static:
            raise InputError("derivatives: they need a conserving approximation. Turn flex.subtract_static off.")
        return self.with_defaults(flex=flex, tolerance=tolerance, symmetry=self.symmetry.filled(self.model))

    @model_validator(mode="after")
    def _models_are_complete(self) -> Self:
        self.model.check_beside(self.structure)
        if self.model.lacks_filling:
            raise InputError(_NO_FILLING)
        self._require_one_interaction(self.model)
        if self.compare:
            with located("compare"):
                self.compare.model.check_beside(self._compared_structure(self.compare))
                self._require_one_interaction(self.compare.model)
        return self

    def _require_one_interaction(self, model: ModelTable) -> None:
        if model.hwave and model.hwave.input:  # only that file tells whether it has one
            return
        is_in_files = bool(model.hwave and model.hwave.names_interaction)
        if is_in_files == (self.interaction is not None):
            raise InputError(_ONE_INTERACTION)

    def _compared_structure(self, compare: CompareTable) -> StructureTable | None:
        """The other model shares the first one's, if it has none and needs one."""
        if compare.structure is None and (compare.model.hoppings or compare.model.first_principles):
            return self.structure
        return compare.structure

    def gives(self) -> set[str]:
        """Wannier90's files may yet turn out to have no lattice, and so no structure."""
        kinds = {"electrons", "interaction"}
        return kinds if self.model.lacks_lattice(self.structure) else kinds | {"structure"}

    def engine_work(self, sources: Sources) -> dict[str, EngineWork[Any]]:
        work = self.model.engine_work(sources, self.structure)
        if self.compare:
            with located("compare"):
                compared = self.compare.model.engine_work(sources, self._compared_structure(self.compare))
            for key, other in compared.items():
                work[f"compare.{key}"] = replace(other, account=partial(_compared_account, other))
        return work

    def prepare(self, sources: Sources) -> "SuperconductivityProblem":
        model, symmetry = self.model.build(sources, self.structure, self.symmetry)
        if model.electrons is None:
            raise InputError(_NO_FILLING)
        material = Material.of(model, self._interaction(sources, self.model, model), symmetry)
        with located("compare"):
            other = self._other_model(sources.below("compare"), self.compare, model) if self.compare else None
        questions = Questions(
            method=self.method,
            tc=TcSearch(self.tc.lowest, self.tc.tolerance) if self.find_tc else None,
            tolerance=self.tolerance,
            gap_count=self.gap.count,
            magnetic_threshold=self.magnetic_threshold,
            derivatives=self.derivatives,
            spectra=self.spectra.build() if self.spectra else None,
        )
        mesh: Mesh | Literal["auto"] = self._mesh_of(model) or "auto"
        study = Study.of(material, mesh, self.temperature, self.flex.settings(), questions, other)
        study.check_first_mesh()
        return SuperconductivityProblem(self.model, study)

    def _mesh_of(self, model: TightBinding) -> Mesh | None:
        return None if self.mesh == "auto" else build_mesh(self.mesh, model.structure)

    def _interaction(self, sources: Sources, table: ModelTable, model: TightBinding) -> Interaction:
        from_files = table.interaction(sources, model)
        interaction = self.interaction.build(sources, model) if self.interaction else from_files
        if interaction is None or (from_files and self.interaction):
            raise InputError(_ONE_INTERACTION)
        return interaction

    def _other_model(self, sources: Sources, compare: CompareTable, first: TightBinding) -> OtherModel:
        """It shares the first model's filling and structure, where it has none and needs one."""
        table = compare.model
        if table.electrons is None and table.result is None:
            table = table.model_copy(update={"electrons": self.model.electrons})
        structure = self._compared_structure(compare)
        model, symmetry = table.build(sources, structure, SymmetryTable(enabled=self.symmetry.enabled).filled(table))
        if model.electrons is None:
            with located("model.electrons"):
                model = model.with_electrons(first.electrons)
        return OtherModel(
            model,
            self._interaction(sources, table, model),
            symmetry,
            self._mesh_of(model),
            shape=table.shape(model),
            first_shape=self.model.shape(first),
        )


@dataclass(frozen=True, eq=False)
class SuperconductivityProblem(Problem):
    model_table: ModelTable
    study: Study

    def describe(self) -> dict[str, str]:
        study = self.study
        material = study.material
        mesh = str(study.meshes[0])
        if study.is_automatic:
            finest = study.meshes[-1]
            seconds = study.costs_of_ending_on(finest)[0].seconds
            mesh += f", and then more, up to {finest}, which alone takes about {format_seconds(seconds)}"
        return describe_model(material.model, material.symmetry, self.model_table) | {
            "interaction (eV)": _describe_interaction(material.interaction, material.model),
            "temperature": f"{study.temperature:.6g} eV = {study.temperature / KELVIN:.6g} K",
            "mesh": mesh,
            "conventions": ", ".join(f"{key} = {value}" for key, value in self._conventions().items()),
        }

    def costs(self) -> list[Cost]:
        return self.study.costs()

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        material = self.study.material
        model = model_summary(material.model, material.symmetry, self.model_table)
        try:
            result = self.study.solve(start, scheduler=scheduler)
        except ConvergenceError as error:
            outcome = outcome_of_failure(error)
        else:
            outcome = outcome_of(result)
            outcome.product_trees = _products(material).to_trees()
            model["point_group"] = result.state.lattice.symmetry.group.name  # as the mesh and the interaction keep it
        return outcome.include(Outcome({"conventions": self._conventions(), "model": model}))

    def _conventions(self) -> dict[str, Any]:
        settings = self.study.settings
        return {"method": self.study.questions.method} | {name: getattr(settings, name) for name in CONVENTIONS}


def _products(material: Material) -> Products:
    structure = material.model.structure
    return Products(
        structure=None if structure.is_placeholder else without_markers(structure),
        electrons=handed_on(material.model, material.symmetry),
        interaction=material.interaction,
    )


def _describe_interaction(interaction: Interaction, model: TightBinding) -> str:
    """A line for each interacting site, in eV."""
    lines = []
    for shell in interaction.shells:
        orbitals = ", ".join(model.labels[a] for a in shell.orbitals)
        strengths = ", ".join(f"{name} = {value:g}" for name, value in _strengths(shell.u).items())
        lines.append(f"{orbitals}: {strengths}")
    return "\n".join(lines)


def _strengths(u: Array) -> dict[str, float]:
    """Kanamori's parameters of a shell's first two orbitals."""
    places = {"U": (0, 0, 0, 0), "U'": (0, 1, 0, 1), "J": (0, 1, 1, 0), "J'": (0, 0, 1, 1)}
    return {name: u[place] for name, place in places.items() if max(place) < len(u)}


def _compared_account(work: EngineWork[Any], made: Any) -> Outcome:
    return Outcome({f"compared_{key}": value for key, value in work.account(made).summary.items()})


SCHEMA = SuperconductivityJob
