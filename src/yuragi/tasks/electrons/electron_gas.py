"""The `electron-gas` task: its keys, and the cases that they make."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator, Field

from yuragi._types import Array
from yuragi.electron_gas import Gas, GasCase, GasStudy, ResponseSettings, SpectraSettings, study_gas
from yuragi.electron_gas.case import BROADENING_RANGE, MOMENTUM_RANGE, TRANSFER_RANGE
from yuragi.electron_gas.local_fields import NAMED
from yuragi.electron_gas.schemes import DEFAULT_KERNELS, require_supported
from yuragi.errors import ConvergenceError, InputError, located
from yuragi.formats.columns import read_kernel
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome
from yuragi.steps import Scheduler
from yuragi.tables.schema import Table
from yuragi.tables.sources import Sources
from yuragi.tasks.electrons.gas_results import comparison_of, outcome_of
from yuragi.tasks.task import Job, Problem
from yuragi.units import ENERGY, HARTREE, quantity

Scheme = Literal["rpa", "tddft", "hartree-fock", "g0w0", "gw0", "gw", "gisc", "gw-gamma"]
Momentum = Annotated[float, Field(ge=MOMENTUM_RANGE[0], le=MOMENTUM_RANGE[1])]
Transfer = Annotated[float, Field(ge=TRANSFER_RANGE[0], le=TRANSFER_RANGE[1])]


def _with_unit(value: Any) -> Any:
    if value == 0:
        return "0 K"
    if not isinstance(value, str):
        raise InputError(f'{value!r} needs a unit. Write it like "0.01 EF" or "300 K".')
    return value


class SpectraTable(Table):
    momenta: list[Momentum] = Field(default=list(SpectraSettings.momenta), min_length=1, max_length=100)
    energies: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None
    broadening: Annotated[float, Field(ge=BROADENING_RANGE[0], le=BROADENING_RANGE[1])] = SpectraSettings.broadening


class ResponseTable(Table):
    q: list[Transfer] = Field(default=list(ResponseSettings.q), min_length=1, max_length=100)
    highest_energy: Annotated[float, Field(gt=0, le=1000)] | None = None


class Compared(Table):
    rs: float | None = None
    scheme: Scheme | None = None
    kernel: str | None = None


class ElectronGasJob(Job):
    rs: float
    scheme: Scheme = "gw-gamma"
    temperature: Annotated[str, BeforeValidator(_with_unit)] = "0.01 EF"
    kernel: str | None = None
    subtract_occupation: bool | None = None
    derivatives: bool = True
    tolerance: Annotated[float, Field(ge=1e-9, le=1e-3)] = 1e-6
    max_iterations: Annotated[int, Field(ge=1)] = 200
    spectra: SpectraTable | None = None
    response: ResponseTable | None = None
    compare: list[Compared] = Field(default=[], max_length=12)

    def prepare(self, sources: Sources) -> "ElectronGasProblem":
        case = GasCase(
            self.rs,
            self.scheme,
            self._theta(self.rs),
            _kernel(self.kernel, self.scheme, sources),
            self.subtract_occupation,
            self.derivatives,
            self.tolerance,
            self.max_iterations,
            SpectraSettings(**dict(self.spectra)) if self.spectra else None,
            ResponseSettings(**dict(self.response)) if self.response else None,
        )
        compared = []
        for number, row in enumerate(self.compare):
            rs = self.rs if row.rs is None else row.rs
            with located(f"compare[{number}]"):
                kernel = _kernel(row.kernel or None, row.scheme or self.scheme, sources)
                compared.append(case.varied(rs=rs, scheme=row.scheme, theta=self._theta(rs), kernel=kernel))
        return ElectronGasProblem(case, compared)

    def _theta(self, rs: float) -> float:
        """T/EF at this density."""
        require_supported(rs, None)
        fermi_energy = Gas(rs).EF * HARTREE
        with located("temperature"):
            temperature = quantity(self.temperature, ENERGY | {"EF": fermi_energy}, needs_unit=True)
        return float(f"{temperature / fermi_energy:.12g}")  # so that "0.01 EF" gives the same grids at every density


def _kernel(text: str | None, scheme: str, sources: Sources) -> str | Array | None:
    """A name as it is, or the rows of a file. A scheme with no kernel refuses it unread."""
    if text is None or text in NAMED or scheme not in DEFAULT_KERNELS:
        return text
    if Path(text).suffix or sources.path(text).is_file():
        with located("kernel"):
            return read_kernel(sources.path(text))
    return text or None


class _Unconverged(NamedTuple):
    """A ConvergenceError as a value, since of a step that raises one only the message is kept."""

    message: str
    reached: dict[str, float]


def _attempted(case: GasCase, start: GasStudy | None = None) -> GasStudy | _Unconverged:
    try:
        return study_gas(case, start=start)
    except ConvergenceError as error:
        return _Unconverged(str(error), error.reached or {})


@dataclass(frozen=True, eq=False)
class ElectronGasProblem(Problem):
    case: GasCase
    compared: list[GasCase]

    @property
    def spreads(self) -> bool:
        return len(self.compared) > 1

    def describe(self) -> dict[str, str]:
        case = self.case
        gas = Gas(case.rs)
        return {
            "scheme": f"{case.scheme}, with the kernel {case.kernel_name}" if case.kernel_name else case.scheme,
            "gas": f"rs = {gas.rs:g}, EF = {gas.EF * HARTREE:.5g} eV, ωp = {gas.plasma_energy * HARTREE:.5g} eV",
            "temperature": f"{case.theta:.4g} EF",
        }

    def costs(self) -> list[Cost]:
        return [cost for case in (self.case, *self.compared) for cost in case.costs()]

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        # The job's own case is no piece, since it may start from a neighbour. The points of a sweep share the others.
        attempts = [_attempted(self.case, start)]
        if isinstance(attempts[0], GasStudy):
            attempts += scheduler.values("Compared gases", [partial(_attempted, case) for case in self.compared])
        studies = []
        for attempt in attempts:
            if isinstance(attempt, _Unconverged):
                return Outcome({"not_converged": attempt.reached}, failure=attempt.message)
            studies.append(attempt)

        study, *compared = studies
        outcome = outcome_of(study)
        outcome.start = study
        return outcome.include(comparison_of(compared)) if compared else outcome


SCHEMA = ElectronGasJob
