"""The `landau` task: McMillan's five phases, and their sequence on cooling."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from yuragi.cdw.landau import PHASES, Landau
from yuragi.cdw.landau_cooling import LandauPhases, LockIn, PhaseChange, TemperatureScale, landau_phases
from yuragi.errors import located
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome, Variable
from yuragi.steps import Scheduler
from yuragi.tables.schema import Table
from yuragi.tables.sources import Sources
from yuragi.tables.structure import Fractional
from yuragi.tasks.task import Job, Problem

PhaseName = Literal["single-incommensurate", "single-third", "triple-incommensurate", "triple-third", "triple-root13"]

_CONVENTIONS = {
    "temperature": "a0 = a_prime (T − T_star); the sequence runs down to the given a0",
    "waves": "plane waves of one amplitude, with their phases minimised; q in reciprocal vectors",
    "entropy_jump": "above less below",
}


class CoefficientsTable(Table):
    q: Annotated[Fractional, Field(gt=0)]
    a0: float
    c0: float
    b0: float = 0.0
    b1: float = 0.0
    c1: float = 0.0
    d0: float = 0.0
    e0: float = 0.0
    f0: float = 0.0
    a_prime: Annotated[float, Field(gt=0)] = 1.0
    T_star: float = 0.0


class LandauJob(Job):
    phases: Annotated[list[PhaseName], Field(min_length=1)] | None = None
    coefficients: CoefficientsTable

    def prepare(self, sources: Sources) -> "LandauProblem":
        table = self.coefficients
        scale = TemperatureScale(table.a_prime, table.T_star)
        with located("coefficients"):
            theory = Landau(**table.model_dump(exclude={"a0", "a_prime", "T_star"}))
            scale.check(table.a0)
        return LandauProblem(theory, table.a0, scale, list(dict.fromkeys(self.phases or PHASES)))


@dataclass(frozen=True, eq=False)
class LandauProblem(Problem):
    theory: Landau
    a0: float
    scale: TemperatureScale
    phases: list[str]

    def describe(self) -> dict[str, str]:
        return {"phases": ", ".join(self.phases), "temperature": f"{self.scale.temperature(self.a0):g}"}

    def costs(self) -> list[Cost]:
        return [Cost("the phases", "No key sets their size.", memory=2e7, seconds=0.5)]

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        scale = self.scale
        result = landau_phases(self.theory, self.a0, phases=self.phases, a_prime=scale.a_prime, T_star=scale.T_star)
        return Outcome(_summary(result), _arrays(result))


def _summary(result: LandauPhases) -> dict[str, Any]:
    phases = {
        name: {
            "amplitude": minimum.amplitude,
            "free_energy": minimum.free_energy,
            "angles": minimum.angles,
            "onset_temperature": result.onsets[name],
        }
        for name, minimum in result.minima.items()
    }
    return {
        "order": result.order,
        "temperature": result.temperature,
        "phases": phases,
        "sequence": [_change_row(change) for change in result.sequence],
        "lock_in": {name: _lock_in_row(lock_in) for name, lock_in in result.lock_ins.items()},
        "conventions": _CONVENTIONS,
    }


def _change_row(change: PhaseChange) -> dict[str, Any]:
    return {
        "temperature": change.temperature,
        "from": change.above,
        "to": change.below,
        "entropy_jump": change.entropy_jump,
        "first_order": change.is_first_order,
    }


def _lock_in_row(lock_in: LockIn | None) -> dict[str, Any] | None:
    if lock_in is None:
        return None
    return _change_row(lock_in.change) | {"at_equal_amplitudes": lock_in.at_equal_amplitudes}


def _arrays(result: LandauPhases) -> dict[str, Variable]:
    return {
        "phase": Variable(("phase",), np.array(list(result.minima))),
        "temperature": Variable(("temperature",), result.curves.temperatures),
        "amplitude": Variable(("phase", "temperature"), result.curves.amplitudes),
        "free_energy": Variable(("phase", "temperature"), result.curves.free_energies),
    }


SCHEMA = LandauJob
