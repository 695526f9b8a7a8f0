"""The `electron-gas` task: its keys, and what they may ask of each scheme."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from yuragi._types import Array
from yuragi.electron_gas.costs import response_cost, self_energy_cost, spectra_cost
from yuragi.electron_gas.gas import Gas
from yuragi.electron_gas.local_fields import NAMED, local_field
from yuragi.electron_gas.self_energy import require_supported
from yuragi.errors import ConvergenceError, InputError, located
from yuragi.formats.columns import read_kernel
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome
from yuragi.steps import Scheduler
from yuragi.tables.schema import Table
from yuragi.tables.sources import Sources
from yuragi.tasks.electrons.gas_results import Axes, Case, solved
from yuragi.tasks.task import Job, Problem
from yuragi.units import ENERGY, HARTREE, quantity

Scheme = Literal["rpa", "tddft", "hartree-fock", "g0w0", "gw0", "gw", "gisc", "gw-gamma"]
_DEFAULT_KERNELS = {"tddft": "kaplan-kukkonen", "gw-gamma": "richardson-ashcroft"}


def _stated(value: Any) -> Any:
    if value != 0 and not isinstance(value, str):
        raise InputError(f'{value!r} needs a unit. Write it like "0.01 EF" or "300 K".')
    return value if value != 0 else "0 K"


class SpectraTable(Table):
    momenta: list[Annotated[float, Field(ge=0, le=4)]] = Field(
        default=[0.0, 0.6, 1.0, 1.4], min_length=1, max_length=100
    )
    energies: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None
    broadening: Annotated[float, Field(ge=0.005, le=1)] = 0.02


class ResponseTable(Table):
    q: list[Annotated[float, Field(ge=0.02, le=10)]] = Field(default=[0.5, 1.0, 1.5, 2.0], min_length=1, max_length=100)
    highest_energy: Annotated[float, Field(gt=0, le=1000)] | None = None


class Compared(Table):
    rs: float | None = None
    scheme: Scheme | None = None
    kernel: str | None = None


class ElectronGasJob(Job):
    rs: float
    scheme: Scheme = "gw-gamma"
    temperature: Annotated[str, BeforeValidator(_stated)] = "0.01 EF"
    kernel: str | None = None
    subtract_occupation: bool | None = None
    derivatives: bool = True
    tolerance: Annotated[float, Field(ge=1e-9, le=1e-3)] = 1e-6
    max_iterations: Annotated[int, Field(ge=1)] = 200
    spectra: SpectraTable | None = None
    response: ResponseTable | None = None
    compare: list[Compared] = Field(default=[], max_length=12)

    def prepare(self, sources: Sources) -> "ElectronGasProblem":
        cases = [self._case(self.rs, self.scheme, self.kernel, sources)]
        for i, other in enumerate(self.compare):
            scheme = other.scheme or self.scheme
            with located(f"compare[{i}]"):
                kernel = other.kernel or (self.kernel if scheme == self.scheme else None)
                cases.append(self._case(self.rs if other.rs is None else other.rs, scheme, kernel, sources))
        if self.spectra and not cases[0].has_spectra:
            raise InputError("spectra: they need g0w0 or a higher scheme, above 0 K. Remove the table, or use one.")
        if self.response and self.scheme in ("hartree-fock", "gw"):
            raise InputError(
                f"response: {self.scheme} has none at real frequencies. Remove the table, or use gw-gamma."
            )
        if self.subtract_occupation is not None and self.scheme != "gw-gamma":
            raise InputError("subtract_occupation: it is for the kernel of gw-gamma. Remove it.")
        spectra, response = self.spectra or SpectraTable(), self.response or ResponseTable()
        if spectra.energies and not 0.2 <= spectra.energies[1] - spectra.energies[0] <= 200:
            raise InputError("spectra.energies: give the lowest and the highest, 0.2 to 200 apart, like [-5, 3].")
        return ElectronGasProblem(
            cases, Axes(spectra.momenta, spectra.energies, spectra.broadening, response.q, response.highest_energy)
        )

    def _case(self, rs: float, scheme: str, kernel: str | None, sources: Sources) -> Case:
        require_supported(rs, None)
        with located("temperature"):
            theta = quantity(self.temperature, ENERGY | {"EF": Gas(rs).EF * HARTREE}, needs_unit=True)
        theta = float(f"{theta / (Gas(rs).EF * HARTREE):.12g}")
        if theta or scheme not in ("rpa", "tddft", "hartree-fock", "g0w0"):
            require_supported(rs, theta)
        if kernel is not None and scheme not in _DEFAULT_KERNELS:
            raise InputError(f"kernel: {scheme} has none. Remove it, or use gw-gamma or tddft.")
        field: str | Array | None = kernel or _DEFAULT_KERNELS.get(scheme)
        if kernel and kernel not in NAMED and (Path(kernel).suffix or sources.path(kernel).is_file()):
            with located("kernel"):
                field = read_kernel(sources.path(kernel))
        if field is not None:
            local_field(field)
        return Case(
            rs, scheme, theta, field, self.subtract_occupation, self.derivatives, self.tolerance, self.max_iterations
        )


@dataclass(frozen=True, eq=False)
class ElectronGasProblem(Problem):
    cases: list[Case]  # the job's own, then those it is compared with
    axes: Axes

    def describe(self) -> dict[str, str]:
        case, gas = self.cases[0], Gas(self.cases[0].rs)
        return {
            "scheme": case.scheme
            + (f", with the kernel {local_field(case.kernel).name}" if case.kernel is not None else ""),
            "gas": f"rs = {gas.rs:g}, EF = {gas.EF * HARTREE:.5g} eV, ωp = {gas.plasma_energy * HARTREE:.5g} eV",
            "temperature": f"{case.theta:.4g} EF",
        }

    def costs(self) -> list[Cost]:
        costs = []
        for case in self.cases:
            if case.scheme not in ("rpa", "tddft"):
                costs.append(self_energy_cost(case.rs, case.scheme, densities=3 if case.derivatives else 1))
            if case.has_spectra:
                costs.append(spectra_cost(len(self.axes.momenta), case.rs, self.axes.broadening))
            if case.scheme != "hartree-fock":
                costs.append(response_cost(len(self.axes.q)))
        return costs

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        try:
            outcome = solved(self.cases[0], self.axes, start)
            others = [solved(case, self.axes, None) for case in self.cases[1:]]
        except ConvergenceError as error:
            return Outcome({"not_converged": error.reached or {}}, failure=str(error))
        for number, other in enumerate(others):
            outcome.summary.setdefault("compare", []).append(other.summary)
            prefix = f"compare_{number}_"
            outcome.arrays |= {
                prefix + name: own._replace(dimensions=tuple(prefix + axis for axis in own.dimensions))
                for name, own in other.arrays.items()
            }
        return outcome


SCHEMA = ElectronGasJob
