"""The `ground-state` task: one crystal in an engine, relaxed if asked; its energy, moments, gap and densities."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.errors import located
from yuragi.first_principles import Engine, GroundState, Relaxation, Relaxed, solve_ground_state
from yuragi.first_principles.ground import ground_state_cost
from yuragi.formats.extxyz import extended_xyz
from yuragi.models.structure import Structure
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome, Variable
from yuragi.steps import Scheduler
from yuragi.tables.engine import RelaxingEngineTable, described, relaxed_summary, structure_product
from yuragi.tables.sources import Sources
from yuragi.tables.structure import StructureTable
from yuragi.tasks.densities import stored_densities
from yuragi.tasks.task import Job, Problem


class GroundStateJob(Job):
    densities: bool = True
    structure: StructureTable
    first_principles: RelaxingEngineTable = RelaxingEngineTable()

    def gives(self) -> set[str]:
        return {"structure"}

    def prepare(self, sources: Sources) -> "GroundStateProblem":
        structure = self.structure.build(sources, keys_results=True)
        table = self.first_principles
        relaxation = table.relax.build() if table.relax else None
        with located("first_principles"):
            if relaxation:
                relaxation.check(structure)
            engine = table.build(sources, structure)
        return GroundStateProblem(engine, structure, self.structure.moments(sources), relaxation, self.densities)


@dataclass(frozen=True, eq=False)
class GroundStateProblem(Problem):
    engine: Engine
    structure: Structure
    moments: Array | None  # of its file
    relaxation: Relaxation | None
    densities: bool

    @property
    def spreads(self) -> bool:
        return self.relaxation is not None and self.relaxation.method == "scan"

    def describe(self) -> dict[str, str]:
        facts = {"sites": ", ".join(self.structure.labels), "space group": self.structure.space_group.symbol}
        return facts | described(self.engine)

    def costs(self) -> list[Cost]:
        return [ground_state_cost(self.engine, self.structure, self.relaxation, self.densities)]

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        state = solve_ground_state(
            self.engine, self.structure, relaxation=self.relaxation, densities=self.densities, scheduler=scheduler
        )
        trees = structure_product(state.structure, self.moments)
        outcome = Outcome({"first_principles": self.engine.summary()}, product_trees=trees)
        if state.relaxed:
            outcome.include(self._stored_relaxation(state.relaxed))
        return outcome.include(_stored_state(state))

    def _stored_relaxation(self, relaxed: Relaxed) -> Outcome:
        cells = np.array([run.structure.cell for run in relaxed.runs])
        arrays = {
            "run_energy": Variable(("run",), np.array([run.energy for run in relaxed.runs]), "eV"),
            "run_cell": Variable(("run", "vector", "axis"), cells, "Å"),
        }
        files = {"relaxed.extxyz": extended_xyz(relaxed.last.structure, self.engine.spins)}
        return Outcome(relaxed_summary(self.structure, relaxed), arrays, files)


def _stored_state(state: GroundState) -> Outcome:
    summary: dict[str, Any] = {
        "energy_eV": state.energy,
        "energy_noise_eV": state.run.noise or None,
        "gap_eV": state.gap,
        "conventions": {"energy": "per cell, with the smearing's term", "gap": "on the mesh"},
    }
    if state.moments is not None:
        summary["moments_muB"] = state.moments
    return Outcome(summary, stored_densities(state.densities).arrays)


SCHEMA = GroundStateJob
