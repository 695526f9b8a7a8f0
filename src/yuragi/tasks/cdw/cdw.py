"""The `cdw` task: the electrons' response, the phonons that it softens, the transition and the ordered phase."""

from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, WrapSerializer, WrapValidator, model_validator

from yuragi._types import Array
from yuragi.cdw.soft_modes import is_off_centre
from yuragi.errors import ConvergenceError, InputError, warn
from yuragi.models.mesh import Mesh
from yuragi.models.zone import padded
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome
from yuragi.response.crystal import Crystal
from yuragi.steps import Scheduler
from yuragi.tables.crystal import AlloyTable, build_crystal
from yuragi.tables.model import MeshKey, ModelTable, build_mesh
from yuragi.tables.path import CornerTable
from yuragi.tables.phonons import PhononsTable
from yuragi.tables.schema import Temperature, UpToThree, list_or_file
from yuragi.tables.sources import EngineWork, Sources
from yuragi.tables.structure import Fractional, StructureTable
from yuragi.tasks.cdw.costs import stages
from yuragi.tasks.cdw.ordered import OrderedTable
from yuragi.tasks.cdw.study import Study
from yuragi.tasks.task import Job, Problem

_FARTHEST_Q = 1000


class CdwJob(Job):
    temperature: Temperature | None = None
    mesh: MeshKey | None = None
    q: (
        Annotated[
            list[UpToThree[Fractional]], Field(min_length=1), WrapValidator(list_or_file), WrapSerializer(list_or_file)
        ]
        | None
    ) = None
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
        if isinstance(self.q, str) and self.q != "all":
            raise InputError('q: give a list of wave vectors, like [[0.5, 0, 0]], or "all".')
        if self.model and (missing := [key for key in ("temperature", "mesh") if getattr(self, key) is None]):
            raise InputError(f"{missing[0]}: this key is required with a [model]. Add it.")
        given = [*(self.q if isinstance(self.q, list) else []), *(corner.k for corner in self.path or [])]
        if max((abs(component) for q in given for component in q), default=0) > _FARTHEST_Q:
            raise InputError(f"q, path: a component is over {_FARTHEST_Q}. Give them in reciprocal lattice vectors.")
        if self.path and not np.ptp([padded(corner.k) for corner in self.path], axis=0).any():
            raise InputError("path: its corners are all the same point. Give different ones.")
        return self if self.q or self.path else self.with_defaults(q="all")

    def engine_work(self, sources: Sources) -> dict[str, EngineWork[Any]]:
        work = self.model.engine_work(sources, self.structure) if self.model else {}
        return work | self.phonons.engine_work(sources, self.structure)

    def prepare(self, sources: Sources) -> "CdwProblem":
        crystal = build_crystal(sources, self.structure, self.model, self.phonons, self.alloy)
        for key in "find_tc", "calibrate", "temperatures", "ordered":
            if getattr(self, key) and not crystal.adds_chi:
                raise InputError(f"{key}: this {crystal.why_no_softening()}")
        listed = np.array([padded(q) for q in self.q] if isinstance(self.q, list) else []).reshape(-1, 3)
        if (self.find_tc or self.calibrate) and not self.path and len(listed) and not is_off_centre(listed).any():
            raise InputError("q: a transition is sought at q ≠ 0. List such a wave vector.")
        mesh = None
        if model := crystal.model:
            mesh = build_mesh(self.mesh, crystal.structure)
            if max(self.chi0_bands or [0]) > model.hamiltonian.size:
                raise InputError(f"chi0_bands: the model has {model.hamiltonian.size} bands, counted from 1.")
            if self.ordered:
                self.ordered.check(crystal, self.calibrate)
            if crystal.phonons and model.coupling and not crystal.adds_chi:
                warn("The force constants hold χ already, so the phonons are shown as given, whatever the temperature.")
        return CdwProblem(self, crystal, mesh, listed)


@dataclass(frozen=True, eq=False)
class CdwProblem(Problem):
    job: CdwJob
    crystal: Crystal
    mesh: Mesh | None
    listed: Array

    def describe(self) -> dict[str, str]:
        return self.crystal.describe() | ({"mesh": str(self.mesh)} if self.mesh else {})

    def costs(self) -> list[Cost]:
        return stages(self)

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        outcome = Outcome({"convergence": {}, "model": self.crystal.describe()})
        outcome.summary["conventions"] = {
            "theory": "mean field, with fixed bands; a negative phonon energy stands for ω² < 0",
            "chi0": "per spin and cell, with no matrix elements"
            + f", of bands {self.job.chi0_bands}" * bool(self.job.chi0_bands),
            "chi": "both spins, eV/Å²; mode_chi are the eigenvalues of −χ over the masses, in eV/Å²/amu",
            "phases": "lattice vectors only: an atom of cell R moves by Re[pattern exp(2πi q·R)]",
        }
        try:
            Study(self, outcome).run()
        except ConvergenceError as error:
            kept = {key: outcome.summary.pop(key) for key in ("conventions", "convergence", "model")}
            outcome.summary, outcome.failure = (
                kept | {"not_converged": {"mu_eV": outcome.summary.get("mu_eV")}},
                str(error),
            )
        return outcome


SCHEMA = CdwJob
