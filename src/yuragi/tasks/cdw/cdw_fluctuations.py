"""The `cdw-fluctuations` task: mode-mode coupling above a charge-density wave."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from yuragi.cdw.fluctuation_scan import FluctuationScan, scan_cost, scan_fluctuations
from yuragi.cdw.fluctuations import ModeCoupling
from yuragi.errors import ConvergenceError
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome, Variable
from yuragi.steps import Scheduler
from yuragi.tables.sources import Sources
from yuragi.tasks.task import Job, Problem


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

    @property
    def _phonons(self) -> str:
        return "quantum" if self.theory.phonon_energy else "classical"

    def describe(self) -> dict[str, str]:
        return {"phonons": self._phonons, "Tc in RPA": f"{self.tc_rpa:.6g}"}

    def costs(self) -> list[Cost]:
        return [scan_cost(self.temperatures)]

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        conventions = {
            "model": "two perfectly nested isotropic bands with linear dispersion, in three dimensions",
            "units": "energies and temperatures in half the band width; wave vectors in the radius of the zone",
            "phonons": f"{self._phonons}; the electrons see their fluctuations as static",
        }
        try:
            scan = scan_fluctuations(self.theory, self.temperatures)
        except ConvergenceError as error:
            return Outcome({"not_converged": {"tc_rpa": self.tc_rpa}, "conventions": conventions}, failure=str(error))
        summary = {
            "tc_rpa": scan.tc_rpa,
            "tc_mma": scan.tc,
            "conventions": conventions,
            "at_tc": {"X2": scan.critical.X2, "xi2": scan.critical.xi2} if scan.critical else None,
        }
        return Outcome(summary).include(_against_temperature(scan))


def _against_temperature(scan: FluctuationScan) -> Outcome:
    columns = {
        "X2": scan.X2,
        "R": scan.R,
        "xi2": scan.xi2,
        "coherence_length": scan.coherence_length,
        "dos_at_fermi": scan.dos_at_fermi,
        "spin_susceptibility": scan.spin_susceptibility,
        "resistivity": scan.resistivity,
    }
    summary: dict[str, Any] = {"temperatures": scan.temperatures}
    arrays = {}
    for key, column in columns.items():
        summary[key] = [None if np.isnan(value) else value for value in column]
        arrays[key] = Variable(("temperature",), column)
    arrays["temperature"] = Variable(("temperature",), scan.temperatures)
    arrays["energy"] = Variable(("energy",), scan.energies)
    arrays["dos"] = Variable(("temperature", "energy"), scan.dos, "", "over that of the free bands at ε = 0")
    return Outcome(summary, arrays)


SCHEMA = FluctuationsJob
