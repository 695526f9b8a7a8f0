"""The `force-theorem` task: J from spin-up and spin-down Wannier Hamiltonians."""

from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from yuragi.magnetism.green import ForceTheorem, default_reach, force_theorem, force_theorem_cost
from yuragi.magnetism.polarised import sites_with_functions
from yuragi.models.handing_on import without_markers
from yuragi.models.mesh import Mesh
from yuragi.models.products import Products
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome
from yuragi.steps import Scheduler
from yuragi.tables.model import MeshKey, build_mesh
from yuragi.tables.schema import Length, Temperature
from yuragi.tables.sources import EngineWork, Sources
from yuragi.tables.structure import StructureTable
from yuragi.tasks.magnetism import spin_results
from yuragi.tasks.magnetism.order_keys import OrderTable
from yuragi.tasks.magnetism.polarised_model import PolarisedModel, PolarisedModelTable
from yuragi.tasks.task import Job, Problem
from yuragi.units import KELVIN


class ForceTheoremJob(Job):
    mesh: MeshKey
    temperature: Temperature = 300 * KELVIN
    magnetic: Annotated[list[str], Field(min_length=1)] | None = None
    reach: Annotated[Length, Field(gt=0, le=60)] | None = None
    write: spin_results.Formats = Field(default_factory=list)
    structure: StructureTable | None = None
    model: PolarisedModelTable
    order: OrderTable | None = None

    @model_validator(mode="after")
    def _one_structure(self) -> Self:
        self.model.check_beside(self.structure)
        return self

    def gives(self) -> set[str]:
        return {"structure", "spins"}

    def engine_work(self, sources: Sources) -> dict[str, EngineWork[Any]]:
        if self.model.first_principles is None:
            return {}
        structure = self.structure.build(sources) if self.structure else None
        return {"model.first_principles": self.model.first_principles.work(sources, structure, self.model.orbitals)}

    def prepare(self, sources: Sources) -> "ForceTheoremProblem":
        structure = self.structure.build(sources) if self.structure else None
        model = self.model.build(sources, structure)
        sites = sites_with_functions(model.up, self.magnetic) if self.magnetic else None
        return ForceTheoremProblem(self, model, sites, build_mesh(self.mesh, model.up.structure))


@dataclass(frozen=True, eq=False)
class ForceTheoremProblem(Problem):
    job: ForceTheoremJob
    model: PolarisedModel
    sites: list[int] | None
    mesh: Mesh

    @property
    def finer_mesh(self) -> Mesh:
        return self.mesh.finer(self.model.up.cells)

    def describe(self) -> dict[str, str]:
        reach = self.job.reach or default_reach(self.model.up, self.mesh)
        return {
            "orbitals": ", ".join(self.model.up.labels),
            "mesh": f"{self.mesh}, checked on {self.finer_mesh}",
            "bonds": f"up to {reach:.3g} Å",
        }

    def costs(self) -> list[Cost]:
        return [force_theorem_cost(self.model.up, self.mesh, self.job.temperature)]

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        job = self.job
        result = force_theorem(
            self.model.up,
            self.model.down,
            self.mesh,
            job.temperature,
            mu=self.model.mu,
            sites=self.sites,
            reach=job.reach,
            with_shared_images=self.model.with_shared_images,
        )
        spins = result.model
        outcome = Outcome(
            self._summary(result),
            spin_results.bond_arrays(spins),
            spin_results.written(spins, job.write),
            product_trees=Products(structure=without_markers(spins.structure), spins=spins).to_trees(),
        )
        return job.order.follow(spins, outcome, scheduler) if job.order else outcome

    def _summary(self, result: ForceTheorem) -> dict[str, Any]:
        assert result.mesh_change is not None and result.mean_field is not None
        rows = _shell_rows(result)
        by_pair: dict[str, list[float]] = {}
        for row in rows:
            by_pair.setdefault(row["pair"], []).append(row["J_meV"])
        labels = result.model.structure.labels
        reference = {"reference": "the order of the given Hamiltonians"}
        return {
            "J_meV": by_pair,
            "couplings": rows,
            "moments_muB": {labels[site]: result.moments[site] for site in np.unique(self.model.up.sites)},
            "mu_eV": result.mu,
            "electrons": result.electrons,
            "conventions": spin_results.conventions(result.model) | reference,
            "convergence": {
                "mesh": str(self.mesh),
                "finer_mesh": str(self.finer_mesh),
                "largest_change_meV": 1e3 * result.mesh_change,
                "mean_field_K_on_each": [temperature / KELVIN for temperature in result.mean_field],
            },
        }


def _shell_rows(result: ForceTheorem) -> list[dict[str, Any]]:
    """Each with its J on the finer mesh beside it."""

    def shell_of(row: dict[str, Any]) -> tuple[str, float]:
        return row["pair"], round(row["distance_A"], 3)

    assert result.finer is not None
    on_finer = {shell_of(row): row["J_meV"] for row in spin_results.shell_rows(result.finer.model)}
    rows = spin_results.shell_rows(result.model)
    return [row | {"on_finer_mesh_meV": on_finer.get(shell_of(row), 0.0)} for row in rows]


SCHEMA = ForceTheoremJob
