"""The `intercalation` task: RKKY couplings between guests on a superlattice, in a rigid band."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from yuragi.cdw.guests import VALENCES, Intercalate
from yuragi.errors import InputError
from yuragi.models.handing_on import without_markers
from yuragi.models.mesh import Mesh
from yuragi.models.products import Products
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome
from yuragi.steps import Scheduler
from yuragi.tables.model import MeshKey, ModelTable, SymmetryTable, build_mesh
from yuragi.tables.schema import Length, StatedEnergy, Temperature
from yuragi.tables.sources import EngineWork, Sources
from yuragi.tables.structure import StructureTable
from yuragi.tables.supercell import HexagonalSupercell
from yuragi.tasks.magnetism import spin_results
from yuragi.tasks.magnetism.order_keys import OrderTable
from yuragi.tasks.task import Job, Problem
from yuragi.workflows.rkky import RkkyOrder, order_of_guests

_NO_FILLING = "model.electrons: this key is required. Count those of the host, per cell."


class IntercalationJob(Job):
    temperature: Temperature
    mesh: MeshKey
    supercell: HexagonalSupercell
    J_K: StatedEnergy
    guest: Annotated[str, Field(min_length=1)] = "guest"
    valence: float | None = None
    S: Annotated[float, Field(gt=0)] = 1.0
    orbitals: Annotated[list[str], Field(min_length=1)] | None = None
    reach: Annotated[Length, Field(gt=0)] | None = None
    write: spin_results.Formats = Field(default_factory=list)
    structure: StructureTable | None = None
    model: ModelTable
    order: OrderTable = OrderTable(methods=["mean-field"])

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.model.check_beside(self.structure)
        if self.model.lacks_filling:
            raise InputError(_NO_FILLING)
        if self.valence is None and self.guest not in VALENCES:
            raise InputError(
                f"valence: give the electrons that each guest adds. It is known for {', '.join(VALENCES)}."
            )
        return self

    def gives(self) -> set[str]:
        return {"structure", "spins"}

    def engine_work(self, sources: Sources) -> dict[str, EngineWork[Any]]:
        return self.model.engine_work(sources, self.structure)

    def prepare(self, sources: Sources) -> "IntercalationProblem":
        host, _ = self.model.build(sources, self.structure, SymmetryTable(enabled=False))
        if host.electrons is None:
            raise InputError(_NO_FILLING)
        crystal = Intercalate.of(
            host,
            self.supercell,
            kondo=self.J_K,
            guest=self.guest,
            valence=self.valence,
            S=self.S,
            orbitals=self.orbitals,
        )
        return IntercalationProblem(self, crystal, build_mesh(self.mesh, host.structure))


@dataclass(frozen=True, eq=False)
class IntercalationProblem(Problem):
    job: IntercalationJob
    crystal: Intercalate
    mesh: Mesh

    def describe(self) -> dict[str, str]:
        return {
            "guests": f"x = 1/{self.crystal.supercell.size}",
            "electrons": f"{self.crystal.host.electrons:g} per host cell",
            "mesh": str(self.mesh),
        }

    def costs(self) -> list[Cost]:
        return [self.crystal.cost(self.mesh, self.job.temperature)]

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        job = self.job
        result = order_of_guests(self.crystal, self.mesh, job.temperature, job.reach)
        spins = result.spins
        host = self.crystal.host.structure
        if job.model.is_from_wannier_functions:
            host = without_markers(host)
        couplings = Outcome(
            self._summary(result),
            spin_results.bond_arrays(spins),
            spin_results.written(spins, job.write),
            product_trees=Products(structure=host, spins=spins).to_trees(),
        )
        outcome = job.order.follow(spins, couplings, scheduler)
        with_order_keys = replace(result, spins=job.order.applied_to(spins))  # Ising spins, for one, make no helix
        return outcome.include(Outcome({"order_in_plane": with_order_keys.order_in_plane}))

    def _summary(self, result: RkkyOrder) -> dict[str, Any]:
        rows = spin_results.shell_rows(result.spins)
        formula = {"rkky": "J = (J_K S)² χ0(R)/2, for H = −J_K S·s; a rigid band"}
        return {
            "J_meV": {rows[0]["pair"]: [row["J_meV"] for row in rows]},
            "couplings": rows,
            "electrons": result.electrons,
            "conventions": spin_results.conventions(result.spins) | formula,
            "convergence": {
                "mesh": str(self.mesh),
                "finer_mesh": str(result.finer_mesh),
                "largest_change_meV": 1e3 * result.mesh_change,
            },
        }


SCHEMA = IntercalationJob
