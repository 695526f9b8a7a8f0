"""The `bands` task: energies and orbital weights, density of states and Fermi surface."""

from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from yuragi.errors import collect_warnings
from yuragi.formats.wannier90 import wannier90_texts
from yuragi.models.band_structure import default_mesh
from yuragi.models.band_survey import (
    DEFAULT_TEMPERATURE,
    BandsAt,
    BandSurvey,
    FermiLine,
    require_dispersion,
    survey_bands,
    survey_costs,
)
from yuragi.models.fermi_level import FermiLevel
from yuragi.models.handing_on import handed_on, warn_of_averaging, without_markers
from yuragi.models.mesh import Mesh
from yuragi.models.products import Products, add_cautions
from yuragi.models.stored import model_arrays, path_arrays
from yuragi.models.symmetry import Symmetry
from yuragi.models.tight_binding import TightBinding
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome, Tree, Variable
from yuragi.steps import Scheduler
from yuragi.tables.model import MeshKey, ModelTable, SymmetryTable, build_mesh
from yuragi.tables.path import CornerTable, corners_of
from yuragi.tables.schema import Energy, Temperature, UpToThree
from yuragi.tables.sources import EngineWork, Sources
from yuragi.tables.structure import StructureTable
from yuragi.tasks.model_summary import describe_model, model_summary
from yuragi.tasks.task import Job, Problem
from yuragi.units import KELVIN


class BandsJob(Job):
    kpoints: Annotated[list[UpToThree[float]], Field(min_length=1)] | None = None
    path: Annotated[list[CornerTable], Field(min_length=2)] | None = None
    mesh: MeshKey | None = None
    temperature: Temperature = DEFAULT_TEMPERATURE
    broadening: Annotated[Energy, Field(gt=0)] | None = None
    write_hr: bool = False
    structure: StructureTable | None = None
    model: ModelTable
    symmetry: SymmetryTable = SymmetryTable()

    @model_validator(mode="after")
    def _defaults(self) -> Self:
        self.model.check_beside(self.structure, takes_one_spin=True)
        return self.with_defaults(symmetry=self.symmetry.filled(self.model))

    def gives(self) -> set[str]:
        kinds = set() if self.model.lacks_lattice(self.structure) else {"structure"}
        # One spin of a magnet is not handed on, since a later step would take it for both.
        return kinds if self.model.spin else kinds | {"electrons"}

    def engine_work(self, sources: Sources) -> dict[str, EngineWork[Any]]:
        return self.model.engine_work(sources, self.structure)

    def prepare(self, sources: Sources) -> "BandsProblem":
        forms, symmetry = self.model.build_both_forms(sources, self.structure, self.symmetry)
        model = forms.as_written
        mesh = default_mesh(model) if self.mesh is None else build_mesh(self.mesh, model.structure)
        require_dispersion(model, corners_of(self.path))
        return BandsProblem(self, model, forms.symmetric, symmetry, mesh)


@dataclass(frozen=True, eq=False)
class BandsProblem(Problem):
    job: BandsJob
    model: TightBinding  # as its files have it: nothing is averaged
    symmetric: TightBinding  # with the images that other tasks use
    symmetry: Symmetry
    mesh: Mesh

    def describe(self) -> dict[str, str]:
        return describe_model(self.model, self.symmetry, self.job.model) | {"mesh": str(self.mesh)}

    def costs(self) -> list[Cost]:
        job = self.job
        return survey_costs(
            self.model, self.mesh, corner_count=len(job.path or []), kpoint_count=len(job.kpoints or [])
        )

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        job = self.job
        survey = survey_bands(
            self.model,
            self.mesh,
            temperature=job.temperature,
            broadening=job.broadening,
            corners=corners_of(job.path),
            kpoints=job.kpoints,
            one_spin=bool(job.model.spin),
        )
        outcome = _band_results(survey, job.model.spin)
        if survey.at_kpoints:
            outcome.include(_kpoint_results(survey.at_kpoints))
        if survey.fermi_level:
            outcome.include(_fermi_results(survey.fermi_level, survey.fermi_surface))
        return outcome.include(self._model_results(survey))

    def _model_results(self, survey: BandSurvey) -> Outcome:
        job = self.job
        conventions = {
            "mesh": survey.mesh.shape,
            "broadening_eV": survey.broadening,
            "temperature_K": job.temperature / KELVIN,
        }
        texts = wannier90_texts(self.model) if job.write_hr else {}
        return Outcome(
            {"model": model_summary(self.model, self.symmetry, job.model), "conventions": conventions},
            model_arrays(self.model),
            {f"model{ending}": text for ending, text in texts.items()},
            product_trees=self._product_trees(),
        )

    def _product_trees(self) -> dict[str, Tree]:
        structure = self.model.structure
        if self.job.model.is_from_wannier_functions:
            structure = without_markers(structure)
        if "electrons" not in self.job.gives():
            return Products(structure=structure).to_trees()
        trees = Products(structure=structure, electrons=handed_on(self.symmetric, self.symmetry)).to_trees()
        with collect_warnings() as cautions:  # the bands themselves are those of the model as written
            warn_of_averaging(self.symmetry, is_handed_on=True)
        add_cautions(trees["electrons"], cautions)
        return trees


def _band_results(survey: BandSurvey, spin: str | None) -> Outcome:
    counted = f"spin {spin}" if spin else "both spins"
    arrays = path_arrays(survey.path) | {
        "path_energy": Variable(("path", "band"), survey.on_path.energies, "eV"),
        "path_weight": Variable(("path", "band", "orbital"), survey.on_path.weights),
        "energy": Variable(("energy",), survey.dos_energies, "eV"),
        "dos": Variable(("energy", "orbital"), survey.dos, "1/eV", f"states per cell, {counted}"),
    }
    return Outcome({"bandwidth_eV": survey.bandwidth, "band_edges_eV": survey.edges}, arrays)


def _kpoint_results(bands: BandsAt) -> Outcome:
    arrays = {
        "kpoint_k": Variable(("kpoint", "axis"), bands.k, "", "in reciprocal lattice vectors"),
        "kpoint_energy": Variable(("kpoint", "band"), bands.energies, "eV"),
        "kpoint_weight": Variable(("kpoint", "band", "orbital"), bands.weights),
    }
    return Outcome({"energies_eV": bands.energies, "weights": bands.weights}, arrays)


def _fermi_results(level: FermiLevel, lines: tuple[FermiLine, ...]) -> Outcome:
    summary = {
        "mu_eV": level.mu,
        "mu_error_eV": level.mu_error,
        "gap_eV": level.gap,
        "occupations": level.occupations,
        "dos_at_mu_per_eV": level.dos,
        "dos_at_mu_error_per_eV": level.dos_error,
    }
    if not lines:
        return Outcome(summary)
    k = np.vstack([line.k for line in lines])
    lengths = [len(line.k) for line in lines]
    line_numbers = np.repeat(np.arange(len(lines)), lengths)
    band_numbers = np.repeat([line.band for line in lines], lengths)
    arrays = {
        "fermi_k": Variable(
            ("fermi_point", "axis"), k, "", "points of the Fermi surface, in reciprocal lattice vectors"
        ),
        "fermi_line": Variable(("fermi_point",), line_numbers, "", "which line joins them"),
        "fermi_band": Variable(("fermi_point",), band_numbers),
    }
    return Outcome(summary, arrays)


SCHEMA = BandsJob
