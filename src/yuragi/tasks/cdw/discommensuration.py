"""The `discommensuration` task: the soliton lattice on the way to lock-in."""

from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from yuragi.cdw.solitons import LOCK_IN, Solitons, lock_in_strength, soliton_lattice, solitons_near_lock_in
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome, Variable
from yuragi.steps import Scheduler
from yuragi.tables.sources import Sources
from yuragi.tasks.task import Job, Problem

_CONVENTIONS = {
    "free_energy": "F_I − F_C = ⟨Y (1 − cos 3θ) + (θ′ − 1)²⟩ − 1, in units of Eφ², at a fixed amplitude",
    "phase": "θ = δx + Σ harmonics_j sin 3jδx, with x in units of 1/|q − K/3|",
    "t": "Y = Y_c √(1 − t)",
}


class DiscommensurationJob(Job):
    Y: Annotated[float, Field(ge=0)] | None = None
    t: Annotated[float, Field(le=1)] | None = None

    @model_validator(mode="after")
    def _one_strength(self) -> Self:
        self.exactly_one("Y", "t")
        return self

    def prepare(self, sources: Sources) -> "DiscommensurationProblem":
        if self.t is not None:
            return DiscommensurationProblem(lock_in_strength(self.t), self.t)
        assert self.Y is not None
        return DiscommensurationProblem(self.Y, None)


@dataclass(frozen=True, eq=False)
class DiscommensurationProblem(Problem):
    Y: float
    t: float | None  # if it was given; Y has lost its last digits

    def describe(self) -> dict[str, str]:
        return {"Y": f"{self.Y:.7g}; lock-in is at {LOCK_IN:.7g}"}

    def costs(self) -> list[Cost]:
        return [Cost("the soliton lattice", "No key sets its size.", seconds=0.05)]

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        solitons = soliton_lattice(self.Y) if self.t is None else solitons_near_lock_in(self.t)
        summary = {
            "delta": solitons.delta,
            "free_energy": solitons.energy,
            "harmonics": solitons.harmonics,
            "Y": self.Y,
            "Y_c": LOCK_IN,
            "order": solitons.order,
            "spacing": solitons.spacing if solitons.delta else None,
            "conventions": _CONVENTIONS,
        }
        return Outcome(summary, _curves(solitons))


def _curves(solitons: Solitons) -> dict[str, Variable]:
    """θ(x) over three walls, and δ(t) all the way to lock-in."""
    x = np.linspace(0, 3 * solitons.spacing if solitons.delta else 10, 400)
    distances = np.append(0, np.geomspace(1e-8, 1, 120))
    deltas = [solitons_near_lock_in(t, harmonics=0).delta for t in distances]
    return {
        "x": Variable(("x",), x),
        "theta": Variable(("x",), solitons.phase(x), "rad"),
        "t": Variable(("t",), distances),
        "delta": Variable(("t",), np.array(deltas)),
    }


SCHEMA = DiscommensurationJob
