"""The `magnetic-order` task: the ordering vector and temperature of a spin model."""

from pydantic import Field

from yuragi.tables import spins as tables
from yuragi.tables.sources import Sources
from yuragi.tables.structure import StructureTable
from yuragi.tasks.magnetism import spin_results
from yuragi.tasks.magnetism.order_keys import OrderKeys, OrderProblem
from yuragi.tasks.task import Job


class OrderJob(OrderKeys, Job):
    write: spin_results.Formats = Field(default_factory=list)
    structure: StructureTable | None = None
    spins: tables.SpinsTable

    def prepare(self, sources: Sources) -> "OrderProblem":
        model = self.spins.build(sources, self.structure)
        return self.problem(model, spin_results.written(model, self.write))


SCHEMA = OrderJob
