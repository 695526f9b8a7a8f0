"""The `intercalation` task: RKKY couplings between guests on a superlattice, in a rigid band."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field

from yuragi.cdw.guests import checked_rkky, layer_normal, rkky_cost
from yuragi.errors import InputError, located
from yuragi.magnetism.cautions import compare_orders
from yuragi.magnetism.names import name_in_plane
from yuragi.magnetism.ordering import mean_field
from yuragi.models.mesh import Mesh
from yuragi.models.spins import Spin
from yuragi.models.supercell import Supercell
from yuragi.models.tight_binding import TightBinding
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome
from yuragi.steps import Scheduler
from yuragi.tables.model import MeshKey, ModelTable, SymmetryTable, build_mesh
from yuragi.tables.schema import Length, StatedEnergy, Temperature
from yuragi.tables.sources import EngineWork, Sources
from yuragi.tables.structure import StructureTable
from yuragi.tables.supercell import HexagonalSupercell, build_supercell
from yuragi.tasks.magnetism import spin_results as spin_tables
from yuragi.tasks.magnetism.order_keys import OrderTable
from yuragi.tasks.task import Job, Problem

VALENCES = {"Ti": 3, "V": 3, "Cr": 3, "Mn": 2, "Fe": 2, "Co": 2, "Ni": 2}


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
    write: spin_tables.Formats = Field(default_factory=list)
    structure: StructureTable | None = None
    model: ModelTable
    order: OrderTable = OrderTable(methods=["mean-field"])

    def engine_work(self, sources: Sources) -> dict[str, EngineWork[Any]]:
        return self.model.engine_work(sources, self.structure)

    def prepare(self, sources: Sources) -> "IntercalationProblem":
        model = self.model.build(sources, self.structure, SymmetryTable(enabled=False))[0]
        if model.electrons is None:
            raise InputError("model.electrons: this key is required. Count those of the host, per cell.")
        if (valence := VALENCES.get(self.guest) if self.valence is None else self.valence) is None:
            raise InputError(
                f"valence: give the electrons that each guest adds. It is known for {', '.join(VALENCES)}."
            )
        with located("supercell"):
            guests = build_supercell(self.supercell, model.structure)
        with located("valence"):
            model = model.with_electrons(model.electrons + valence / guests.size)
        if self.orbitals is None and model.size > 1:
            raise InputError(f"orbitals: name those that the guest couples to, among {', '.join(model.labels[:12])}.")
        with located("orbitals"):
            orbitals = sorted({model.index(name) for name in self.orbitals or model.labels})
        return IntercalationProblem(self, model, build_mesh(self.mesh, model.structure), guests, orbitals)


@dataclass(frozen=True, eq=False)
class IntercalationProblem(Problem):
    job: IntercalationJob
    model: TightBinding
    mesh: Mesh
    guests: Supercell
    orbitals: list[int]

    def describe(self) -> dict[str, str]:
        return {
            "guests": f"x = 1/{self.guests.size}",
            "electrons": f"{self.model.electrons:g} per host cell",
            "mesh": str(self.mesh),
        }

    def costs(self) -> list[Cost]:
        return [rkky_cost(self.model, self.mesh, self.job.temperature, len(self.orbitals))]

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        job, finer = self.job, self.mesh.finer(self.model.cells)
        guest = Spin(0, job.guest, length=job.S)
        options: dict[str, Any] = {"kondo": job.J_K, "orbitals": self.orbitals, "reach": job.reach}
        spins, check, change = checked_rkky(self.model, self.mesh, job.temperature, self.guests, guest, **options)
        cure = "Use a finer mesh and a longer `reach`, or a higher temperature."
        compare_orders(spins, check, f"With longer bonds, on the mesh {finer}", cure)
        rows = spin_tables.shell_rows(spins)
        summary: dict[str, Any] = {
            "J_meV": {rows[0]["pair"]: [row["J_meV"] for row in rows]},
            "couplings": rows,
            "electrons": self.model.electrons,
        }
        summary["conventions"] = spin_tables.conventions(spins) | {
            "rkky": "J = (J_K S)² χ0(R)/2, for H = −J_K S·s; a rigid band"
        }
        summary["convergence"] = {"mesh": str(self.mesh), "finer_mesh": str(finer), "largest_change_meV": 1e3 * change}
        outcome = Outcome(summary, spin_tables.bond_arrays(spins), spin_tables.written(spins, self.job.write))
        outcome = self.job.order.follow(spins, outcome, scheduler)
        order = mean_field(job.order.applied_to(spins), anisotropic=True)
        outcome.summary["order_in_plane"] = name_in_plane(order, layer_normal(self.model))
        return outcome


SCHEMA = IntercalationJob
