"""The `hubbard-u` task: U by linear response."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from yuragi._types import Array
from yuragi.errors import located
from yuragi.first_principles import Espresso, solve_hubbard_u
from yuragi.first_principles.engine import open_shell
from yuragi.first_principles.hubbard import PURPOSE, hubbard_cost, require_method
from yuragi.models.structure import Structure
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome
from yuragi.steps import Scheduler
from yuragi.tables.engine import Counts, EngineTable, described, structure_product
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

    @model_validator(mode="after")
    def _possible_response(self) -> Self:
        require_method(self.method, self.q_mesh)
        for element in self.elements:
            open_shell(element)
        with located("first_principles"):
            self.first_principles.require_espresso(PURPOSE)
        return self

    def gives(self) -> set[str]:
        return {"structure"}

    def prepare(self, sources: Sources) -> "HubbardProblem":
        structure = self.structure.build(sources, keys_results=True)
        # The response is that of every element with a U, so those that have none get one of zero.
        starting_U = dict.fromkeys(self.elements, 0.0) | self.first_principles.U
        table = self.first_principles.model_copy(update={"U": starting_U})
        with located("first_principles"):
            engine = table.espresso(sources, structure, PURPOSE)
        return HubbardProblem(engine, structure, self.structure.moments(sources), self.method, self.shift, self.q_mesh)


@dataclass(frozen=True, eq=False)
class HubbardProblem(Problem):
    engine: Espresso
    structure: Structure
    moments: Array | None  # of its file
    method: str
    shift: float  # eV
    q_mesh: list[int] | None

    @property
    def spreads(self) -> bool:
        return self.method == "shifts"

    def describe(self) -> dict[str, str]:
        return described(self.engine)

    def costs(self) -> list[Cost]:
        return [hubbard_cost(self.engine, self.structure, self.method, self.q_mesh)]

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        hubbard = solve_hubbard_u(
            self.engine, self.structure, method=self.method, shift=self.shift, q_mesh=self.q_mesh, scheduler=scheduler
        )
        summary: dict[str, Any] = {"U_eV": hubbard.U}
        if response := hubbard.response:
            summary |= {"U_neutralised_eV": hubbard.neutralised, "chi0": response.bare, "chi": response.screened}
        summary |= {
            "conventions": {"U": "(χ₀⁻¹ − χ⁻¹)_II; it belongs to its projector, and to no other"},
            "projector": hubbard.projector,
            "first_principles": self.engine.summary(),
        }
        return Outcome(summary, product_trees=structure_product(self.structure, self.moments))


SCHEMA = HubbardJob
