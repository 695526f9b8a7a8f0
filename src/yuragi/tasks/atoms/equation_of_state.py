"""The `equation-of-state` task: the volume and the bulk modulus, from a table of energies or from an engine."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError, located, warn
from yuragi.first_principles import Engine, fit_equation_of_state
from yuragi.first_principles.engine import Run
from yuragi.first_principles.equation_of_state import fit_cost
from yuragi.formats.energy_volume import read_energy_volume
from yuragi.models.structure import Structure
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome, Variable
from yuragi.steps import Scheduler
from yuragi.tables.engine import EngineTable
from yuragi.tables.schema import Energy, Form
from yuragi.tables.sources import Sources
from yuragi.tables.structure import StructureTable
from yuragi.tasks.task import Job, Problem
from yuragi.units import BOHR, GPA, HARTREE, RYDBERG, VOLUME, quantity

Volume = Annotated[float, Field(gt=0), BeforeValidator(partial(quantity, units=VOLUME)), Form("volume", "Å³")]

# In GPa. Most solids are stiffer, but they seem this soft if their Ry, Hartree or bohr³ are taken as eV or Å³.
_SUSPICIOUSLY_SOFT = 30.0


class EquationOfStateJob(Job):
    form: Literal["birch-murnaghan", "murnaghan"] = "birch-murnaghan"
    volumes: Annotated[list[Volume], Field(min_length=4, max_length=1000)] | None = None
    energies: list[Energy] | None = None
    file: str | None = None
    volume_unit: str | None = None
    energy_unit: str | None = None
    structure: StructureTable | None = None
    first_principles: EngineTable | None = None
    relax: Literal["nothing", "atoms", "shape"] = "shape"

    def prepare(self, sources: Sources) -> "EquationOfStateProblem":
        self.exactly_one("energies", "file", "structure")
        if (self.volume_unit or self.energy_unit) and not self.file:
            raise InputError('`volume_unit` and `energy_unit` go with `file`. In a list, write each like "-15.8 Ry".')
        if self.structure:
            structure = self.structure.build(sources)
            volumes = np.array(self.volumes or abs(np.linalg.det(structure.cell)) * np.linspace(0.91, 1.09, 7))
            settings, smallest = self.first_principles or EngineTable(), _scaled(structure, volumes.min())
            with located("first_principles"):
                if self.relax == "nothing":
                    engine: Engine = settings.build(sources, smallest)
                else:
                    engine = settings.espresso(sources, smallest, 'relaxations, so it needs relax = "nothing"')
            return EquationOfStateProblem(self.form, volumes, None, _AtVolume(engine, structure, self.relax))
        if self.first_principles:
            raise InputError("first_principles: an engine needs a [structure], in place of the energies.")
        if self.file:
            return self._from_file(sources.path(self.file))
        volumes, energies = np.array(self.volumes or []), np.array(self.energies)
        fit_equation_of_state(volumes, energies, self.form)  # so that `check` refuses and warns as `run` does
        return EquationOfStateProblem(self.form, volumes, energies, None)

    def _from_file(self, path: Path) -> "EquationOfStateProblem":
        if self.volumes:
            raise InputError("volumes: the `file` has them already. Remove this key.")
        table = read_energy_volume(path, self.volume_unit, self.energy_unit)
        with located(path):
            modulus = fit_equation_of_state(table.volumes, table.energies, self.form)[0].modulus / GPA
        if table.has_assumed_unit and modulus < _SUSPICIOUSLY_SOFT:
            warn(
                f"{path}: a unit was assumed, and gives a bulk modulus of only {modulus:.3g} GPa. Energies in Ry would "
                f"make it {RYDBERG:.3g} times that, in Hartree {HARTREE:.3g}, and volumes in bohr³ {BOHR**-3:.3g}. "
                "Give `energy_unit` and `volume_unit`."
            )
        return EquationOfStateProblem(self.form, table.volumes, table.energies, None, table.per)


def _scaled(structure: Structure, volume: float) -> Structure:
    return replace(structure, cell=(volume / abs(np.linalg.det(structure.cell))) ** (1 / 3) * structure.cell)


@dataclass(frozen=True, eq=False)
class _AtVolume:
    engine: Engine
    structure: Structure
    relax: str

    def scaled(self, volume: float) -> "_AtVolume":
        return replace(self, structure=_scaled(self.structure, volume))

    def describe(self) -> dict[str, str]:
        return {key: str(value) for key, value in self.engine.summary().items()}


def _at_rest(crystal: _AtVolume) -> Run:
    return crystal.engine.ground_state(crystal.structure, crystal.relax)


@dataclass(frozen=True, eq=False)
class EquationOfStateProblem(Problem):
    form: str
    volumes: Array
    energies: Array | None
    crystal: _AtVolume | None
    per: str = "cell"  # what the volumes and energies are of

    @property
    def spreads(self) -> bool:
        return self.crystal is not None

    def describe(self) -> dict[str, str]:
        span = f"{len(self.volumes)}, from {self.volumes.min():.5g} to {self.volumes.max():.5g} Å³"
        return {"form": self.form, "volumes": span} | (self.crystal.describe() if self.crystal else {})

    def costs(self) -> list[Cost]:
        stages = [fit_cost(len(self.volumes))]
        if crystal := self.crystal:
            runs = len(self.volumes) * (1 if crystal.relax == "nothing" else 4)
            stages.append(crystal.engine.cost(crystal.structure, runs))
        return stages

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        energies: Any = self.energies
        conventions = {"form": self.form, "energies": f"per {self.per}, with the atoms at rest"}
        summary: dict[str, Any] = {"conventions": conventions}
        arrays = {"volume": Variable(("volume",), self.volumes, "Å^3")}
        try:
            if self.crystal:
                runs = scheduler.values("Volumes", [partial(_at_rest, self.crystal.scaled(V)) for V in self.volumes])
                energies = np.array([run.energy for run in runs])
                arrays["cells"] = Variable(
                    ("volume", "vector", "axis"), np.array([run.structure.cell for run in runs]), "Å"
                )
                arrays["positions"] = Variable(
                    ("volume", "site", "axis"), np.array([run.structure.positions for run in runs])
                )
                summary["first_principles"] = self.crystal.engine.summary() | {"relax": self.crystal.relax}
            fit, errors = fit_equation_of_state(self.volumes, energies, self.form)
        except ConvergenceError as error:
            return Outcome({}, failure=str(error))
        values = np.array(fit[1:]) * [1, 1, 1 / GPA, 1]
        names = "energy_eV", "volume_A3", "bulk_modulus_GPa", "pressure_derivative"
        summary |= dict(zip(names, values, strict=True))
        summary["errors"] = dict(zip(names, [None] * 4 if errors is None else errors * [1, 1, 1 / GPA, 1], strict=True))
        summary["convergence"] = {"largest_residual_eV": np.abs(fit.energies(self.volumes) - energies).max()}
        curve = np.linspace(self.volumes.min(), self.volumes.max(), 100)
        arrays |= {
            "energy": Variable(("volume",), energies, "eV"),
            "curve": Variable(("curve",), curve, "Å^3"),
            "fitted_energy": Variable(("curve",), fit.energies(curve), "eV"),
            "pressure": Variable(("curve",), fit.pressures(curve) / GPA, "GPa"),
        }
        return Outcome(summary, arrays)


SCHEMA = EquationOfStateJob
