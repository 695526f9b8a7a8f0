"""The `cdw-fluctuations` task: mode-mode coupling above a charge-density wave."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from yuragi.cdw.fluctuations import ModeCoupling, electrons_cost
from yuragi.errors import ConvergenceError, InputError, warn
from yuragi.numerics.limits import Cost
from yuragi.progress import announce
from yuragi.record import Outcome, Variable
from yuragi.steps import Scheduler
from yuragi.tables.sources import Sources
from yuragi.tasks.task import Job, Problem

_COLUMNS = ("X2", "R", "xi2", "coherence_length", "dos_at_fermi", "spin_susceptibility", "resistivity")
_TEMPERATURES, _ENERGIES = 16, 81  # by default; and of the density of states


class FluctuationsJob(Job):
    coupling: Annotated[float, Field(gt=0)]
    b: Annotated[float, Field(ge=0)]
    kF: Annotated[float, Field(gt=0, lt=1)]
    phonon_energy: Annotated[float, Field(ge=0)] = 0.0
    temperatures: Annotated[list[Annotated[float, Field(gt=0)]], Field(min_length=1, max_length=500)] | None = None

    def prepare(self, sources: Sources) -> "FluctuationsProblem":
        theory = ModeCoupling(self.coupling, self.b, self.kF, self.phonon_energy)
        return FluctuationsProblem(theory, theory.tc_rpa(), self.temperatures)


@dataclass(frozen=True, eq=False)
class FluctuationsProblem(Problem):
    theory: ModeCoupling
    tc_rpa: float
    temperatures: list[float] | None

    def describe(self) -> dict[str, str]:
        return {"phonons": "quantum" if self.theory.phonon_energy else "classical", "Tc in RPA": f"{self.tc_rpa:.6g}"}

    def costs(self) -> list[Cost]:
        return [electrons_cost(len(self.temperatures) if self.temperatures else _TEMPERATURES, _ENERGIES)]

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        conventions = {
            "model": "two perfectly nested isotropic bands with linear dispersion, in three dimensions",
            "units": "energies and temperatures in half the band width; wave vectors in the radius of the zone",
            "phonons": f"{self.describe()['phonons']}; the electrons see their fluctuations as static",
        }
        try:
            critical = self.theory.critical()
        except ConvergenceError as error:
            return Outcome({"not_converged": {"tc_rpa": self.tc_rpa}, "conventions": conventions}, failure=str(error))
        tc = critical.temperature if critical else 0.0
        summary: dict[str, Any] = {"tc_rpa": self.tc_rpa, "tc_mma": tc, "conventions": conventions}
        summary["at_tc"] = critical and {"X2": critical.X2, "xi2": critical.xi2}
        temperatures = (
            self.temperatures or ((tc or 0.3 * self.tc_rpa) * (1 + np.geomspace(1e-3, 1.5, _TEMPERATURES))).tolist()
        )
        energies = np.linspace(-4, 4, _ENERGIES) * self.tc_rpa
        table, dos = (
            np.full((len(temperatures), len(_COLUMNS)), np.nan),
            np.full((len(temperatures), len(energies)), np.nan),
        )
        for i, T in enumerate(temperatures):
            announce("Fluctuations", i / len(temperatures), f"T = {T:.4g}")
            try:
                state = self.theory.solve(T)
            except (ConvergenceError, InputError) as error:
                warn(f"One temperature has no result: {error}")
                continue
            dos[i], *others = self.theory.electrons(state, energies)
            table[i] = *state[1:], state.coherence_length, dos[i, len(energies) // 2], *others
        summary["temperatures"] = temperatures
        summary |= {
            key: [None if np.isnan(x) else x for x in column] for key, column in zip(_COLUMNS, table.T, strict=True)
        }
        arrays = {key: Variable(("temperature",), column) for key, column in zip(_COLUMNS, table.T, strict=True)}
        arrays |= {
            "temperature": Variable(("temperature",), np.array(temperatures)),
            "energy": Variable(("energy",), energies),
        }
        return Outcome(
            summary,
            arrays | {"dos": Variable(("temperature", "energy"), dos, "", "over that of the free bands at ε = 0")},
        )


SCHEMA = FluctuationsJob
