"""The `madelung` task: site potentials of point charges, and a cuprate's ΔV_A."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, note, suggest
from yuragi.models.madelung import apical_and_planar, madelung_cost, madelung_potentials, site_charges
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

    def prepare(self, sources: Sources) -> "MadelungProblem":
        structure = self.structure.build(sources, keys_results=True)
        with located("charges"):
            charges = site_charges(structure, self.charges)
        if (self.apical is None) != (self.planar is None):
            raise InputError("give both `apical` and `planar`, or neither.")
        for key, label in ("apical", self.apical), ("planar", self.planar):
            if label is not None and label not in (*structure.labels, *structure.aliases):
                raise InputError(f"{key}: no site is labelled `{label}`. {suggest(label, structure.labels)}")
        named = self.apical and self.planar and (structure.sites_named(self.apical), structure.sites_named(self.planar))
        oxygens = named or apical_and_planar(structure)
        if oxygens and not named:
            apical, planar = (", ".join(sorted({structure.labels[site] for site in sites})) for sites in oxygens)
            note("oxygens", f"By their places around the copper, {apical} are apical and {planar} planar.")
        return MadelungProblem(structure, charges, oxygens)


@dataclass(frozen=True, eq=False)
class MadelungProblem(Problem):
    structure: Structure
    charges: Array
    oxygens: tuple[list[int], list[int]] | None  # apical, planar

    def describe(self) -> dict[str, str]:
        return {
            "charges": ", ".join(
                f"{label} {z:+g}" for label, z in zip(self.structure.labels, self.charges, strict=True)
            )
        }

    def costs(self) -> list[Cost]:
        return [madelung_cost(self.structure)]

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        labels = self.structure.labels
        charges = dict(zip(labels, self.charges, strict=True))
        potentials = madelung_potentials(self.structure, charges)
        summary: dict[str, Any] = {"potentials_V": dict(zip(labels, potentials, strict=True)), "charges": charges}
        summary["energy_eV"] = self.charges @ potentials / 2
        summary["conventions"] = {"potential": "from all other point charges; an electron's energy is its negative"}
        if self.oxygens:
            apical, planar = self.oxygens
            summary["delta_V_A_V"] = potentials[apical].mean() - potentials[planar].mean()
            summary["conventions"] |= {
                key: sorted({labels[site] for site in own}) for key, own in (("apical", apical), ("planar", planar))
            }
        return Outcome(
            summary, {"site": Variable(("site",), np.array(labels)), "potential": Variable(("site",), potentials, "V")}
        )


SCHEMA = MadelungJob
