"""The `madelung` task: site potentials of point charges, and a cuprate's ΔV_A."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.errors import located
from yuragi.models.madelung import choose_oxygens, labels_of, madelung_cost, site_charges, site_potentials
from yuragi.models.products import Products, add_moments
from yuragi.models.structure import Structure
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome, Variable
from yuragi.steps import Scheduler
from yuragi.tables.sources import Sources
from yuragi.tables.structure import StructureTable
from yuragi.tasks.task import Job, Problem


class MadelungJob(Job):
    charges: dict[str, float]
    apical: str | None = None
    planar: str | None = None
    structure: StructureTable

    def gives(self) -> set[str]:
        return {"structure"}

    def prepare(self, sources: Sources) -> "MadelungProblem":
        structure = self.structure.build(sources, keys_results=True)
        with located("charges"):
            charges = site_charges(structure, self.charges)
        choose_oxygens(structure, self.apical, self.planar)  # so that `yuragi check` refuses or names them
        return MadelungProblem(self, structure, charges, self.structure.moments(sources))


@dataclass(frozen=True, eq=False)
class MadelungProblem(Problem):
    job: MadelungJob
    structure: Structure
    charges: Array  # (site,), e
    moments: Array | None  # of the structure's file; they are only handed on

    def describe(self) -> dict[str, str]:
        sites = zip(self.structure.labels, self.charges, strict=True)
        return {"charges": ", ".join(f"{label} {charge:+g}" for label, charge in sites)}

    def costs(self) -> list[Cost]:
        return [madelung_cost(self.structure)]

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        structure = self.structure
        sites = site_potentials(structure, self.job.charges, apical=self.job.apical, planar=self.job.planar)
        conventions: dict[str, Any] = {
            "potential": "from all other point charges; an electron's energy is its negative"
        }
        summary = {
            "potentials_V": dict(zip(structure.labels, sites.potentials, strict=True)),
            "charges": dict(zip(structure.labels, sites.charges, strict=True)),
            "energy_eV": sites.energy,
            "conventions": conventions,
        }
        if sites.oxygens:
            summary["delta_V_A_V"] = sites.delta_V_A
            conventions["apical"] = labels_of(structure, sites.oxygens.apical)
            conventions["planar"] = labels_of(structure, sites.oxygens.planar)
        arrays = {
            "site": Variable(("site",), np.array(structure.labels)),
            "potential": Variable(("site",), sites.potentials, "V"),
        }
        trees = Products(structure=structure).to_trees()
        add_moments(trees["structure"], self.moments)
        return Outcome(summary, arrays, product_trees=trees)


SCHEMA = MadelungJob
