"""The `landau` task: McMillan's five phases, and their sequence on cooling."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from yuragi.cdw.landau import PHASES, Change, Landau, require_in_range
from yuragi.errors import located, warn
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome, Variable
from yuragi.steps import Scheduler
from yuragi.tables.schema import Table
from yuragi.tables.sources import Sources
from yuragi.tables.structure import Fractional
from yuragi.tasks.task import Job, Problem

PhaseName = Literal["single-incommensurate", "single-third", "triple-incommensurate", "triple-third", "triple-root13"]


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

    def temperature(self, a0: Any) -> Any:
        return self.T_star + a0 / self.a_prime


class LandauJob(Job):
    phases: Annotated[list[PhaseName], Field(min_length=1)] | None = None
    coefficients: CoefficientsTable

    def prepare(self, sources: Sources) -> "LandauProblem":
        with located("coefficients"):
            theory = Landau(**self.coefficients.model_dump(exclude={"a0", "a_prime", "T_star"}))
            for key in "a0", "a_prime", "T_star":
                require_in_range(key, getattr(self.coefficients, key))
        if self.coefficients.T_star > 0 > (temperature := self.coefficients.temperature(self.coefficients.a0)):
            warn(f"a0 stands for T = {temperature:g}, which is below absolute zero. Check `a_prime` and `T_star`.")
        return LandauProblem(theory, self.coefficients, list(dict.fromkeys(self.phases or PHASES)))


@dataclass(frozen=True, eq=False)
class LandauProblem(Problem):
    theory: Landau
    table: CoefficientsTable
    names: list[str]

    def describe(self) -> dict[str, str]:
        return {"phases": ", ".join(self.names), "temperature": f"{self.table.temperature(self.table.a0):g}"}

    def costs(self) -> list[Cost]:
        return [Cost("the phases", "No key sets their size.", memory=2e7, seconds=0.5)]

    def _row(self, change: Change) -> dict[str, Any]:
        jump = self.table.a_prime * change.entropy_jump
        return {
            "temperature": self.table.temperature(change.a0),
            "from": change.above,
            "to": change.below,
            "entropy_jump": jump,
            "first_order": jump != 0,
        }

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        theory, table = self.theory, self.table
        minima = {name: theory.minimum(name, table.a0) for name in self.names}
        onsets = {name: theory.onset(name) for name in self.names}
        summary: dict[str, Any] = {
            "order": theory.lowest(table.a0, self.names),
            "temperature": table.temperature(table.a0),
        }
        summary["phases"] = {
            name: own._asdict() | {"onset_temperature": table.temperature(onsets[name].a0)}
            for name, own in minima.items()
        }
        summary["sequence"] = [self._row(change) for change in theory.sequence(table.a0, self.names)]
        summary["lock_in"] = {
            name: self._row(change) | {"at_equal_amplitudes": self._plane_wave(name)}
            if (change := theory.lock_in(name))
            else None
            for name in self.names
            if not name.endswith("incommensurate")
        }
        summary["conventions"] = {
            "temperature": "a0 = a_prime (T − T_star); the sequence runs down to the given a0",
            "waves": "plane waves of one amplitude, with their phases minimised; q in reciprocal vectors",
            "entropy_jump": "above less below",
        }
        top = max(change.a0 for change in onsets.values())
        grid = np.linspace(
            min(table.a0, top - 0.1 * abs(table.a0) - 1e-9), max(table.a0, top + 0.15 * abs(top - table.a0)), 81
        )
        curves = np.array([[theory.minimum(name, a0)[:2] for a0 in grid] for name in self.names])
        arrays = {
            "phase": Variable(("phase",), np.array(self.names)),
            "temperature": Variable(("temperature",), table.temperature(grid)),
        }
        arrays |= {
            key: Variable(("phase", "temperature"), curves[..., i])
            for i, key in enumerate(("amplitude", "free_energy"))
        }
        return Outcome(summary, arrays)

    def _plane_wave(self, name: str) -> float | None:
        a0 = self.theory.lock_in_at_equal_amplitudes(name)
        return None if a0 is None else self.table.temperature(a0)


SCHEMA = LandauJob
