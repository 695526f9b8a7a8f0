"""The `hubbard-u` task: U by linear response."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from yuragi.errors import ConvergenceError, InputError, located, warn
from yuragi.first_principles import Espresso, linear_response, perturbation_theory
from yuragi.first_principles.engine import open_shell
from yuragi.models.structure import Structure
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome
from yuragi.steps import Scheduler
from yuragi.tables.engine import Counts, EngineTable
from yuragi.tables.schema import Energy
from yuragi.tables.sources import Sources
from yuragi.tables.structure import StructureTable
from yuragi.tasks.task import Job, Problem


class HubbardJob(Job):
    elements: Annotated[list[str], Field(min_length=1)]
    method: Literal["shifts", "hp"] = "shifts"
    shift: Annotated[Energy, Field(ge=0.01, le=0.5)] = 0.1
    q_mesh: Counts | None = None
    structure: StructureTable
    first_principles: EngineTable = EngineTable()

    def prepare(self, sources: Sources) -> "HubbardProblem":
        if max(self.q_mesh or [1]) > 1 and self.method != "hp":
            raise InputError('q_mesh: shifts see only the cell. Set method = "hp", or give structure.supercell.')
        structure, table = self.structure.build(sources, keys_results=True), self.first_principles
        table = table.model_copy(update={"U": dict.fromkeys(self.elements, 0.0) | table.U})
        for element in self.elements:
            open_shell(element)
        with located("first_principles"):
            return HubbardProblem(self, table.espresso(sources, structure, "U, since it shifts no level"), structure)


@dataclass(frozen=True, eq=False)
class HubbardProblem(Problem):
    job: HubbardJob
    engine: Espresso
    structure: Structure

    @property
    def spreads(self) -> bool:
        return self.job.method == "shifts"

    def describe(self) -> dict[str, str]:
        return {key: str(value) for key, value in self.engine.summary().items()}

    def costs(self) -> list[Cost]:
        """Each element is perturbed in two directions; or at each q, which costs about three ground states."""
        each = 2 if self.job.method == "shifts" else 3 * int(np.prod(self.job.q_mesh or [2, 2, 2]))
        return [self.engine.cost(self.structure, 1 + each * len(self.job.elements))]

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        try:
            summary = self._by_shifts(scheduler) if self.job.method == "shifts" else self._by_hp()
        except ConvergenceError as error:
            return Outcome({}, failure=str(error))
        summary["conventions"] = {"U": "(χ₀⁻¹ − χ⁻¹)_II; it belongs to its projector, and to no other"}
        return Outcome(summary | {"projector": self.engine.projector, "first_principles": self.engine.summary()})

    def _by_hp(self) -> dict[str, Any]:
        q_mesh = (*(self.job.q_mesh or [2, 2, 2]), 1, 1)[:3]
        found = perturbation_theory(self.engine, self.structure, q_mesh)
        warn(f"U is that of a {' × '.join(map(str, q_mesh))} supercell. Sweep `q_mesh` until it settles.")
        return {"U_eV": {self.structure.labels[site]: U for site, U in found.items()}}

    def _by_shifts(self, scheduler: Scheduler) -> dict[str, Any]:
        found = linear_response(self.engine, self.structure, self.job.shift, scheduler=scheduler)
        plain, neutralised = found.U(), found.U(neutralised=True)
        if np.abs(plain - neutralised).max() > 0.3:
            warn("The two forms of U differ, so the cell is too small: each shifted site feels its images. Enlarge it.")
        labels = [self.structure.labels[site] for site in found.sites]
        return {
            "U_eV": dict(zip(labels, plain, strict=True)),
            "U_neutralised_eV": dict(zip(labels, neutralised, strict=True)),
            "chi0": found.bare,
            "chi": found.screened,
        }


SCHEMA = HubbardJob
