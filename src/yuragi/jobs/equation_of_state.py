"""The `equation-of-state` task: the volume and the bulk modulus, from a table of energies or from an engine."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError, located, warn
from yuragi.files import LARGEST_TABLE, read_text
from yuragi.first_principles import Engine, fit_equation_of_state
from yuragi.formats.columns import read_columns
from yuragi.formats.tables import read_table
from yuragi.jobs.engine_tables import EngineTable
from yuragi.jobs.parts import solve_parts
from yuragi.jobs.schema import Energy, Job, Outcome, Problem, resolved
from yuragi.jobs.structure_tables import StructureTable
from yuragi.models.structure import Structure
from yuragi.record import Variable
from yuragi.units import GPA


class EquationOfStateJob(Job):
    form: Literal["birch-murnaghan", "murnaghan"] = "birch-murnaghan"
    volumes: Annotated[list[Annotated[float, Field(gt=0)]], Field(min_length=4, max_length=1000)] | None = None
    energies: list[Energy] | None = None
    file: str | None = None
    structure: StructureTable | None = None
    first_principles: EngineTable | None = None
    relax: Literal["nothing", "atoms", "shape"] = "shape"

    def prepare(self, folder: Path) -> "EquationOfStateProblem":
        self.exactly_one("energies", "file", "structure")
        if self.structure:
            structure = self.structure.build(folder)
            volumes = np.array(self.volumes or abs(np.linalg.det(structure.cell)) * np.linspace(0.91, 1.09, 7))
            settings, smallest = self.first_principles or EngineTable(), _scaled(structure, volumes.min())
            with located("first_principles"):
                if self.relax == "nothing":
                    engine: Engine = settings.build(folder, smallest)
                else:
                    engine = settings.espresso(folder, smallest, 'relaxations, so it needs relax = "nothing"')
            return EquationOfStateProblem(self.form, volumes, None, _AtVolume(engine, structure, self.relax))
        if self.first_principles:
            raise InputError("first_principles: an engine needs a [structure], in place of the energies.")
        if self.file:
            table = _from_file(resolved(folder, self.file))
            if self.volumes or table.ndim != 2 or table.shape[1] != 2 or table[:, 0].min() <= 0:
                raise InputError(
                    "file: it needs two columns, the volume in Å³ and the energy in eV, and no `volumes` beside it."
                )
            volumes, energies = table.T
        else:
            volumes, energies = np.array(self.volumes or []), np.array(self.energies)
            if len(volumes) != len(energies):
                raise InputError(f"volumes: there are {len(volumes)} for {len(energies)} energies. Give one for each.")
        fit_equation_of_state(volumes, energies)  # refuses a minimum outside them
        return EquationOfStateProblem(self.form, volumes, energies, None)


def _from_file(path: Path) -> Array:
    """By the header, if it names `volume` and `energy`; else the two columns in that order."""
    try:
        rows = read_table(path)
    except InputError:
        rows = []
    if rows and {"volume", "energy"} <= rows[0].cells.keys():
        return np.array([(own.number("volume"), (own.energy if own.units else own.number)("energy")) for own in rows])
    if unit := re.search(r"(?i)(?<![a-z])(bohr|a\.u\.|ry|ha|hartree|mev|nm)(?![a-z])", read_text(path, LARGEST_TABLE)):
        raise InputError(f"{path}: it speaks of {unit[0]}. Give Å³ and eV, or a CSV header like `volume,energy_Ry`.")
    return read_columns(path)


def _scaled(structure: Structure, volume: float) -> Structure:
    return replace(structure, cell=(volume / abs(np.linalg.det(structure.cell))) ** (1 / 3) * structure.cell)


@dataclass(frozen=True, eq=False)
class _AtVolume(Problem):
    engine: Engine
    structure: Structure
    relax: str

    def scaled(self, volume: float) -> "_AtVolume":
        return replace(self, structure=_scaled(self.structure, volume))

    def describe(self) -> dict[str, str]:
        return {key: str(value) for key, value in self.engine.summary().items()}

    def solve(self, start: Any = None) -> Outcome:
        try:
            found = self.engine.ground_state(self.structure, self.relax)
        except ConvergenceError as error:
            return Outcome({}, failure=str(error))
        return Outcome(
            {"energy_eV": found.energy, "cell": found.structure.cell, "positions": found.structure.positions}
        )


@dataclass(frozen=True, eq=False)
class EquationOfStateProblem(Problem):
    form: str
    volumes: Array
    energies: Array | None
    crystal: _AtVolume | None

    @property
    def has_parts(self) -> bool:
        return self.crystal is not None

    def describe(self) -> dict[str, str]:
        span = f"{len(self.volumes)}, from {self.volumes.min():.5g} to {self.volumes.max():.5g} Å³"
        return {"form": self.form, "volumes": span} | (self.crystal.describe() if self.crystal else {})

    def solve(self, start: Any = None) -> Outcome:
        energies: Any = self.energies
        summary: dict[str, Any] = {"conventions": {"form": self.form, "energies": "per cell, with the atoms at rest"}}
        arrays = {"volume": Variable(("volume",), self.volumes, "Å^3")}
        try:
            if self.crystal:
                records = solve_parts([({"volume": float(V)}, self.crystal.scaled(V)) for V in self.volumes], "Volumes")
                energies = np.array([own.summary["energy_eV"] for own in records])
                arrays["cells"] = Variable(
                    ("volume", "vector", "axis"), np.array([own.summary["cell"] for own in records]), "Å"
                )
                arrays["positions"] = Variable(
                    ("volume", "site", "axis"), np.array([own.summary["positions"] for own in records])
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
        if errors is None:
            warn("Four points fit any four parameters, so there are no errors. Add volumes.")
        curve = np.linspace(self.volumes.min(), self.volumes.max(), 100)
        arrays |= {
            "energy": Variable(("volume",), energies, "eV"),
            "curve": Variable(("curve",), curve, "Å^3"),
            "fitted_energy": Variable(("curve",), fit.energies(curve), "eV"),
            "pressure": Variable(("curve",), fit.pressures(curve) / GPA, "GPa"),
        }
        return Outcome(summary, arrays)


SCHEMA = EquationOfStateJob
