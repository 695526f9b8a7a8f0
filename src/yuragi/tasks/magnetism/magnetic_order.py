"""The `magnetic-order` task: the ordering vector and temperature of a spin model."""

from dataclasses import dataclass
from typing import Any, Self

from pydantic import Field, model_validator

from yuragi._types import Array
from yuragi.magnetism.magnetic_order import OrderPlan
from yuragi.magnetism.simulation import usual_lattices
from yuragi.models.spins import SpinModel
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome
from yuragi.steps import Scheduler
from yuragi.tables.sources import Sources
from yuragi.tables.spins import SpinsTable
from yuragi.tables.structure import StructureTable
from yuragi.tasks.magnetism import spin_results
from yuragi.tasks.magnetism.order_keys import OrderKeys
from yuragi.tasks.magnetism.order_results import order_outcome
from yuragi.tasks.task import Job, Problem


class OrderJob(OrderKeys, Job):
    write: spin_results.Formats = Field(default_factory=list)
    structure: StructureTable | None = None
    spins: SpinsTable

    @model_validator(mode="after")
    def _one_structure(self) -> Self:
        self.spins.check_beside(self.structure)
        return self

    def gives(self) -> set[str]:
        return {"structure", "spins"}

    def prepare(self, sources: Sources) -> "OrderProblem":
        model = self.spins.build(sources, self.structure)
        files = spin_results.written(model, self.write)
        return OrderProblem(model, self.plan(model), files, self.spins.moments(sources, self.structure))


@dataclass(frozen=True, eq=False)
class OrderProblem(Problem):
    model: SpinModel  # without the quantum factor, which only the plan's has
    plan: OrderPlan
    files: dict[str, str]
    moments: Array | None  # of the structure's file; they are only handed on

    def describe(self) -> dict[str, str]:
        plan = self.plan
        facts = spin_results.describe_spins(plan.model) | {"methods": ", ".join(plan.methods)}
        if "monte-carlo" in plan.methods:
            counts = (f"{lattice.count:.0f}" for lattice in usual_lattices(plan.lattices, plan.settings))
            facts["lattices"] = ", ".join(counts) + " spins"
        return facts

    def costs(self) -> list[Cost]:
        return self.plan.costs()

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        given = Outcome({}, files=self.files, product_trees=spin_results.product_trees(self.model, self.moments))
        return order_outcome(self.plan, scheduler).include(given)


SCHEMA = OrderJob
