"""The `cdw` task: the electrons' response, the phonons that it softens, the transition and the ordered phase."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import Field, WrapSerializer, WrapValidator, model_validator

from yuragi.cdw.study import CdwStudy, study_cdw
from yuragi.cdw.study_costs import study_costs
from yuragi.cdw.study_settings import CdwSettings, OrderSettings
from yuragi.cdw.transition import require_a_wave
from yuragi.errors import ConvergenceError, InputError, located
from yuragi.models.mesh import Mesh
from yuragi.models.products import Products
from yuragi.models.structure import Structure
from yuragi.models.supercell import Supercell
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome, Tree
from yuragi.response.crystal import Crystal
from yuragi.steps import Scheduler
from yuragi.tables.crystal import (
    AlloyTable,
    build_crystal,
    check_coupling,
    check_crystal_keys,
    crystal_kinds,
    crystal_lacks,
    crystal_trees,
    why_no_softening,
)
from yuragi.tables.model import MeshKey, ModelTable, build_mesh
from yuragi.tables.path import CornerTable, corners_of
from yuragi.tables.phonons import PhononsTable
from yuragi.tables.schema import Table, Temperature, UpToThree, list_or_file
from yuragi.tables.sources import EngineWork, Offers, Sources
from yuragi.tables.structure import Fractional, StructureTable
from yuragi.tables.supercell import HexagonalSupercell, build_supercell
from yuragi.tasks.cdw.study import outcome_of, unfinished_outcome
from yuragi.tasks.task import Job, Problem

_ListOrAll = Annotated[
    list[UpToThree[Fractional]], Field(min_length=1), WrapValidator(list_or_file), WrapSerializer(list_or_file)
]


class OrderedTable(Table):
    supercell: HexagonalSupercell
    expansion: Literal["linear", "exact"] = "linear"
    random_starts: Annotated[int, Field(ge=0, le=100)] = 2
    seed: Annotated[int, Field(ge=0)] = 0

    @model_validator(mode="after")
    def _holds_a_wave(self) -> Self:
        if not isinstance(self.supercell, str) and Supercell(self.supercell).size == 1:
            raise InputError("the supercell must be larger than the cell.")
        return self

    def settings(self, structure: Structure) -> OrderSettings:
        with located("ordered"):
            supercell = build_supercell(self.supercell, structure)
        return OrderSettings(supercell, self.expansion == "exact", self.random_starts, self.seed)


class CdwJob(Job):
    temperature: Temperature | None = None
    mesh: MeshKey | None = None
    q: _ListOrAll | None = None
    path: Annotated[list[CornerTable], Field(min_length=2)] | None = None
    temperatures: Annotated[list[Temperature], Field(min_length=1, max_length=200)] | None = None
    find_tc: bool = False
    calibrate: Temperature | None = None
    mesh_check: bool = True
    chi0_bands: Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=1)] | None = None
    structure: StructureTable | None = None
    model: ModelTable | None = None
    phonons: PhononsTable = PhononsTable()
    alloy: AlloyTable | None = None
    ordered: OrderedTable | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        for key in "temperature", "mesh":
            if self.model and getattr(self, key) is None:
                raise InputError(f"{key}: this key is required with a [model]. Add it.")
            if self.phonons.coupling_result and getattr(self, key) is None:
                raise InputError(f"{key}: this is required for a crystal with electrons. Add it.")
        settings = self._settings(None, None)  # which refuses what is wrong with `q` and `path`
        if (self.find_tc or self.calibrate) and len(settings.listed):
            require_a_wave(settings.listed)
        check_crystal_keys(self.structure, self.model, self.phonons, self.alloy)
        return self if self.q or self.path else self.with_defaults(q="all")

    def gives(self) -> set[str]:
        return crystal_kinds(self.model, self.phonons)

    def lacks(self, offers: Offers) -> set[str]:
        return crystal_lacks(self.model, self.phonons, offers)

    def check_offers(self, offers: Offers) -> None:
        check_coupling(self.model, self.phonons, offers)
        reason = why_no_softening(self.model, self.phonons, offers)
        for key in "find_tc", "calibrate", "temperatures", "ordered":
            if reason and getattr(self, key):
                raise InputError(f"{key}: this {reason}")
        if self.ordered and self.ordered.expansion == "exact" and (self.calibrate or self.phonons.has_epw_files):
            raise InputError(
                'ordered: expansion = "exact" needs Slater-Koster bonds, and no calibration. Use "linear".'
            )

    def engine_work(self, sources: Sources) -> dict[str, EngineWork[Any]]:
        work = self.model.engine_work(sources, self.structure) if self.model else {}
        return work | self.phonons.engine_work(sources, self.structure)

    def prepare(self, sources: Sources) -> "CdwProblem":
        crystal = build_crystal(sources, self.structure, self.model, self.phonons, self.alloy)
        mesh = build_mesh(self.mesh, crystal.structure) if crystal.model and self.mesh else None
        settings = self._settings(mesh, self.ordered.settings(crystal.structure) if self.ordered else None)
        settings.check(crystal)
        return CdwProblem(crystal, settings, self.phonons)

    def _settings(self, mesh: Mesh | None, ordered: OrderSettings | None) -> CdwSettings:
        return CdwSettings(
            mesh,
            self.temperature,
            q=self.q,
            path=corners_of(self.path),
            find_tc=self.find_tc,
            calibrate=self.calibrate,
            temperatures=self.temperatures or (),
            chi0_bands=self.chi0_bands or (),
            mesh_check=self.mesh_check,
            ordered=ordered,
        )


@dataclass(frozen=True, eq=False)
class CdwProblem(Problem):
    crystal: Crystal
    settings: CdwSettings
    phonons: PhononsTable

    def describe(self) -> dict[str, str]:
        facts = self.crystal.describe()
        if self.settings.mesh:
            facts["mesh"] = str(self.settings.mesh)
        return facts

    def costs(self) -> list[Cost]:
        return study_costs(self.crystal, self.settings)

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        try:
            study = study_cdw(self.crystal, self.settings, scheduler=scheduler)
        except ConvergenceError as error:
            return unfinished_outcome(error.reached, self.crystal, self.settings, str(error))
        outcome = outcome_of(study, self.crystal, self.settings)
        outcome.product_trees = self._products(study)
        return outcome

    def _products(self, study: CdwStudy) -> dict[str, Tree]:
        """With [ordered], the structure is the distorted supercell. The other models stay those of the cell."""
        short = study.short_range.phonons if study.short_range else None
        scale = study.calibration.scale if study.calibration else 1.0
        trees = crystal_trees(self.crystal, short, scale)
        if study.ordered:
            trees |= Products(structure=study.ordered.order.structure).to_trees()
        return trees


SCHEMA = CdwJob
