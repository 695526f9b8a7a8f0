"""The `ground-state` task: one crystal in an engine, relaxed if asked; its energy, moments, gap and densities."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from yuragi.errors import ConvergenceError, located
from yuragi.first_principles import Engine, Espresso
from yuragi.first_principles.engine import Run
from yuragi.formats.extxyz import extended_xyz
from yuragi.models.structure import Structure
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome, Variable
from yuragi.steps import Scheduler
from yuragi.tables.engine import RelaxingEngineTable
from yuragi.tables.sources import Sources
from yuragi.tables.structure import StructureTable
from yuragi.tasks.densities import densities_of
from yuragi.tasks.task import Job, Problem


class GroundStateJob(Job):
    densities: bool = True
    structure: StructureTable
    first_principles: RelaxingEngineTable = RelaxingEngineTable()

    def prepare(self, sources: Sources) -> "GroundStateProblem":
        structure, table = self.structure.build(sources, keys_results=True), self.first_principles
        with located("first_principles"):
            if not table.relax:
                return GroundStateProblem(self, table.build(sources, structure), structure)
            table.relax.check(structure)
            return GroundStateProblem(self, table.espresso(sources, structure, "relaxations"), structure)


@dataclass(frozen=True, eq=False)
class GroundStateProblem(Problem):
    job: GroundStateJob
    engine: Engine
    structure: Structure

    @property
    def spreads(self) -> bool:
        return bool((relax := self.job.first_principles.relax) and relax.method == "scan")

    def describe(self) -> dict[str, str]:
        facts = {"sites": ", ".join(self.structure.labels), "space group": self.structure.space_group.symbol}
        return facts | {key: str(value) for key, value in self.engine.summary().items()}

    def costs(self) -> list[Cost]:
        relax = self.job.first_principles.relax
        return [self.engine.cost(self.structure, (relax.runs if relax else 1) + self.job.densities)]

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        outcome, table = Outcome({"first_principles": self.engine.summary()}), self.job.first_principles.relax
        try:
            if table and isinstance(self.engine, Espresso):
                relaxed = table.relaxed(self.engine, self.structure, scheduler)
                outcome.include(Outcome(table.summary(self.structure, relaxed), _steps(relaxed.runs)))
                outcome.files["relaxed.extxyz"] = extended_xyz(relaxed.last.structure, self.engine.spins)
                ground = self.engine.ground_state(relaxed.last.structure) if table.mesh else relaxed.last
            else:
                ground = self.engine.ground_state(self.structure)
        except ConvergenceError as error:
            return Outcome({}, failure=str(error))
        outcome.summary |= {"energy_eV": ground.energy, "energy_noise_eV": ground.noise or None, "gap_eV": ground.gap}
        outcome.summary["conventions"] = {"energy": "per cell, with the smearing's term", "gap": "on the mesh"}
        if ground.moments is not None:
            outcome.summary["moments_muB"] = dict(zip(self.structure.labels, ground.moments, strict=True))
        if self.job.densities:
            densities = densities_of(self.engine, ground)
            outcome.summary |= densities.summary  # its gap is on a mesh through Γ, and takes the other's place
            outcome.arrays |= densities.arrays
        return outcome


def _steps(runs: list[Run]) -> dict[str, Variable]:
    return {
        "run_energy": Variable(("run",), np.array([own.energy for own in runs]), "eV"),
        "run_cell": Variable(("run", "vector", "axis"), np.array([own.structure.cell for own in runs]), "Å"),
    }


SCHEMA = GroundStateJob
