"""The `phonon-superconductivity` task: α²F, λ, and Tc and the gap by the BCS and Eliashberg equations."""

from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from yuragi.errors import ConvergenceError, InputError, located, warn
from yuragi.formats.alpha2f import Curve, read_smearings
from yuragi.models.mesh import Mesh
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome
from yuragi.response.crystal import Crystal
from yuragi.response.line_widths import require_q_mesh
from yuragi.steps import Scheduler
from yuragi.superconductivity.isotropic import eliashberg_cost, require_cutoff
from yuragi.superconductivity.isotropic_pairing import solve_isotropic, usual_cutoff
from yuragi.superconductivity.phonon_spectrum import PhononSpectrum
from yuragi.tables.crystal import (
    AlloyTable,
    build_crystal,
    check_coupling,
    check_crystal_keys,
    crystal_kinds,
    crystal_lacks,
    crystal_trees,
    why_no_coupled_phonons,
)
from yuragi.tables.model import MeshKey, ModelTable, build_mesh
from yuragi.tables.phonons import PhononsTable
from yuragi.tables.schema import StatedEnergy, Table, Temperature
from yuragi.tables.sources import EngineWork, Offers, Sources
from yuragi.tables.structure import StructureTable
from yuragi.tasks.superconductivity.isotropic_results import (
    failed_outcome,
    pairing_outcome,
    smearings_outcome,
)
from yuragi.tasks.task import Job, Problem
from yuragi.workflows.phonon_pairing import compare_smearings, coupled_model, spectrum_costs, spectrum_of_crystal


class Alpha2FTable(Table):
    file_keys = ("file",)

    file: str
    column: Annotated[int, Field(ge=1)] = 1
    unit: str | None = None

    @classmethod
    def normalised(cls, data: Any) -> Any:
        """`alpha2F = "a2F.dos1"` is the same as `alpha2F = { file = "a2F.dos1" }`."""
        return {"file": data} if isinstance(data, str) else data


class ModeTable(Table):
    energy: Annotated[StatedEnergy, Field(gt=0)]
    coupling: Annotated[float, Field(gt=0)]


class PhononSuperconductivityJob(Job):
    mu_star: Annotated[float, Field(ge=0, lt=1)]
    cutoff: Annotated[StatedEnergy, Field(gt=0)] | None = None
    alpha2F: Alpha2FTable | None = None
    modes: Annotated[list[ModeTable], Field(min_length=1)] | None = None
    temperature: Temperature | None = None
    mesh: MeshKey | None = None
    q_mesh: MeshKey | None = None
    mesh_check: bool = True
    structure: StructureTable | None = None
    model: ModelTable | None = None
    phonons: PhononsTable = PhononsTable()
    alloy: AlloyTable | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.exactly_one("alpha2F", "modes", "model")
        if any((value is None) == bool(self.model) for value in (self.temperature, self.mesh)):
            raise InputError("`temperature` and `mesh` go with a [model], and it needs both.")
        if self.cutoff:
            require_cutoff(self.cutoff)
        if self.model:
            check_crystal_keys(self.structure, self.model, self.phonons, self.alloy)
            if isinstance(q_mesh := self.q_mesh or self.mesh, list):  # a conventional one needs the structure
                require_q_mesh(Mesh(tuple(q_mesh)))
        return self

    def gives(self) -> set[str]:
        return crystal_kinds(self.model, self.phonons) if self.model else set()

    def lacks(self, offers: Offers) -> set[str]:
        return crystal_lacks(self.model, self.phonons, offers)

    def check_offers(self, offers: Offers) -> None:
        if self.model is None:
            return
        check_coupling(self.model, self.phonons, offers)
        if reason := why_no_coupled_phonons(self.model, self.phonons, offers):
            raise InputError(f"phonons: this task {reason}")

    def engine_work(self, sources: Sources) -> dict[str, EngineWork[Any]]:
        if self.model is None:
            return {}
        return self.model.engine_work(sources, self.structure) | self.phonons.engine_work(sources, self.structure)

    def prepare(self, sources: Sources) -> Problem:
        if self.model:
            return self._of_crystal(sources)
        unused = [key for key in ("q_mesh", "structure", "alloy") if getattr(self, key)]
        if self.phonons != PhononsTable():
            unused.append("phonons")
        if unused:
            warn(f"{unused[0]}: it goes with a [model], and is not used here.")
        if self.alpha2F:
            return self._of_file(self.alpha2F, sources)
        modes = self.modes or []
        spectrum = PhononSpectrum.from_modes([mode.energy for mode in modes], [mode.coupling for mode in modes])
        return SpectrumProblem(self, spectrum)

    def _of_file(self, table: Alpha2FTable, sources: Sources) -> "SpectrumProblem":
        chosen, curves = read_smearings(sources.path(table.file), table.column, table.unit)
        with located(chosen.label):
            spectrum = PhononSpectrum.from_alpha2f(chosen.energies, chosen.values)
        return SpectrumProblem(self, spectrum, chosen, tuple(curves))

    def _of_crystal(self, sources: Sources) -> "CrystalProblem":
        crystal = build_crystal(sources, self.structure, self.model, self.phonons, self.alloy)
        coupled_model(crystal)  # refuses a crystal that has none
        mesh = build_mesh(self.mesh, crystal.structure)
        q_mesh = build_mesh(self.q_mesh, crystal.structure) if self.q_mesh else mesh
        require_q_mesh(q_mesh)
        assert self.temperature is not None
        return CrystalProblem(self, crystal, mesh, q_mesh, self.temperature)


@dataclass(frozen=True, eq=False)
class SpectrumProblem(Problem):
    """Of `modes` or of `alpha2F`."""

    job: PhononSuperconductivityJob
    spectrum: PhononSpectrum
    curve: Curve | None = None  # as a file gave it
    smearings: tuple[Curve, ...] = ()  # `curve` is one of them

    def describe(self) -> dict[str, str]:
        facts = {"λ": f"{self.spectrum.coupling:.5g}", "ω_log": f"{1e3 * self.spectrum.omega_log:.5g} meV"}
        if len(self.smearings) > 1:
            facts["λ at each smearing"] = ", ".join(f"{curve.coupling:.4g}" for curve in self.smearings)
        cutoff = self.job.cutoff or usual_cutoff(self.spectrum)
        return facts | {"cutoff of μ*": f"{1e3 * cutoff:.4g} meV"}

    def costs(self) -> list[Cost]:
        return [eliashberg_cost(len(self.smearings) or 1)]

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        try:
            pairing = solve_isotropic(self.spectrum, self.job.mu_star, self.job.cutoff)
        except ConvergenceError as error:
            return failed_outcome(error, curve=self.curve)
        outcome = pairing_outcome(pairing, curve=self.curve)
        if self.curve and len(self.smearings) > 1:
            outcome.include(smearings_outcome(compare_smearings(pairing, self.curve, self.smearings)))
        return outcome


@dataclass(frozen=True, eq=False)
class CrystalProblem(Problem):
    """Of a [model] with its [phonons]."""

    job: PhononSuperconductivityJob
    crystal: Crystal
    mesh: Mesh
    q_mesh: Mesh
    temperature: float  # eV

    def describe(self) -> dict[str, str]:
        return self.crystal.describe() | {"k mesh": str(self.mesh), "q mesh": str(self.q_mesh)}

    def costs(self) -> list[Cost]:
        stages = spectrum_costs(self.crystal, self.mesh, self.q_mesh, self.temperature, mesh_check=self.job.mesh_check)
        return [eliashberg_cost(), *stages]

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        job = self.job
        origin = spectrum_of_crystal(
            self.crystal,
            self.mesh,
            self.temperature,
            q_mesh=self.q_mesh,
            mesh_check=job.mesh_check,
            scheduler=scheduler,
        )
        try:
            outcome = pairing_outcome(solve_isotropic(origin.spectrum, job.mu_star, job.cutoff), origin=origin)
        except ConvergenceError as error:
            outcome = failed_outcome(error, origin=origin)
        products = crystal_trees(self.crystal, origin.short.phonons)
        return outcome.include(Outcome({"model": self.crystal.describe()}, product_trees=products))


SCHEMA = PhononSuperconductivityJob
