"""The `equation-of-state` task: the volume and the bulk modulus, from a table of energies or from an engine."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from yuragi._types import Array
from yuragi.errors import InputError, located
from yuragi.first_principles import EnergyCurve, Engine, solve_equation_of_state
from yuragi.first_principles.energy_curve import usual_volumes, volumes_cost, with_volume
from yuragi.first_principles.equation_of_state import fit_cost, require_fittable, require_paired
from yuragi.models.structure import Structure
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome, Variable
from yuragi.steps import Scheduler
from yuragi.tables.engine import EngineTable, described, structure_product
from yuragi.tables.schema import Energy, Form
from yuragi.tables.sources import Sources
from yuragi.tables.structure import StructureTable
from yuragi.tasks.task import Job, Problem
from yuragi.units import GPA, VOLUME, quantity
from yuragi.workflows.energy_volume import fit_energy_volume_file

Volume = Annotated[float, Field(gt=0), BeforeValidator(partial(quantity, units=VOLUME)), Form("volume", "Å³")]

# The four numbers of the fit: their keys, and the factors from eV and Å to the units of those.
_KEYS = "energy_eV", "volume_A3", "bulk_modulus_GPa", "pressure_derivative"
_FACTORS = np.array([1, 1, 1 / GPA, 1])
_CURVE_POINTS = 100  # at which the fit is stored


class EquationOfStateJob(Job):
    file_keys = ("file",)

    form: Literal["birch-murnaghan", "murnaghan"] = "birch-murnaghan"
    volumes: Annotated[list[Volume], Field(min_length=4, max_length=1000)] | None = None
    energies: list[Energy] | None = None
    file: str | None = None
    volume_unit: str | None = None
    energy_unit: str | None = None
    structure: StructureTable | None = None
    first_principles: EngineTable | None = None
    relax: Literal["nothing", "atoms", "shape"] = "shape"

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.exactly_one("energies", "file", "structure")
        if (self.volume_unit or self.energy_unit) and not self.file:
            raise InputError('`volume_unit` and `energy_unit` go with `file`. In a list, write each like "-15.8 Ry".')
        if self.first_principles and not self.structure:
            raise InputError("first_principles: an engine needs a [structure], in place of the energies.")
        if self.volumes and self.file:
            raise InputError("volumes: the `file` has them already. Remove this key.")
        if self.energies is not None:
            require_paired(np.array(self.volumes or []), np.array(self.energies))
        if self.volumes:
            require_fittable(np.array(self.volumes), self.form)
        if self.first_principles and self.relax != "nothing":
            with located("first_principles"):
                self.first_principles.require_espresso('relaxations, so it needs relax = "nothing"')
        return self

    def gives(self) -> set[str]:
        return {"structure"} if self.structure else set()

    def prepare(self, sources: Sources) -> "EngineProblem | TableProblem":
        if self.structure:
            return self._from_engine(sources, self.structure)
        if not self.file:
            return TableProblem(EnergyCurve.fitted(np.array(self.volumes or []), np.array(self.energies), self.form))
        units = {"volume_unit": self.volume_unit, "energy_unit": self.energy_unit}
        return TableProblem(fit_energy_volume_file(sources.path(self.file), self.form, **units))

    def _from_engine(self, sources: Sources, crystal: StructureTable) -> "EngineProblem":
        structure = crystal.build(sources)
        volumes = np.array(self.volumes) if self.volumes else usual_volumes(structure)
        require_fittable(volumes, self.form)
        table = self.first_principles or EngineTable()
        smallest = with_volume(structure, volumes.min())
        with located("first_principles"):
            engine = table.build(sources, smallest)
        return EngineProblem(engine, structure, crystal.moments(sources), volumes, self.relax, self.form)


@dataclass(frozen=True, eq=False)
class TableProblem(Problem):
    """Given energies. Their fit takes no time and is made already, so that `check` refuses and warns as `run` does."""

    curve: EnergyCurve

    def describe(self) -> dict[str, str]:
        return _described(self.curve.fit.form, self.curve.volumes)

    def costs(self) -> list[Cost]:
        return [fit_cost(len(self.curve.volumes))]

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        return Outcome(_conventions(self.curve)).include(_stored_curve(self.curve))


@dataclass(frozen=True, eq=False)
class EngineProblem(Problem):
    engine: Engine
    structure: Structure
    moments: Array | None  # of its file
    volumes: Array  # Å³
    relax: str
    form: str

    @property
    def spreads(self) -> bool:
        return True

    def describe(self) -> dict[str, str]:
        return _described(self.form, self.volumes) | described(self.engine)

    def costs(self) -> list[Cost]:
        count = len(self.volumes)
        return [fit_cost(count), volumes_cost(self.engine, self.structure, count, self.relax)]

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        curve = solve_equation_of_state(
            self.engine, self.structure, self.volumes, relax=self.relax, form=self.form, scheduler=scheduler
        )
        cells = np.array([structure.cell for structure in curve.structures])
        positions = np.array([structure.positions for structure in curve.structures])
        arrays = {
            "cells": Variable(("volume", "vector", "axis"), cells, "Å"),
            "positions": Variable(("volume", "site", "axis"), positions),
        }
        summary = _conventions(curve) | {"first_principles": self.engine.summary() | {"relax": self.relax}}
        assert curve.structure is not None
        trees = structure_product(curve.structure, self.moments)
        return Outcome(summary, arrays, product_trees=trees).include(_stored_curve(curve))


def _described(form: str, volumes: Array) -> dict[str, str]:
    return {"form": form, "volumes": f"{len(volumes)}, from {volumes.min():.5g} to {volumes.max():.5g} Å³"}


def _conventions(curve: EnergyCurve) -> dict[str, Any]:
    return {"conventions": {"form": curve.fit.form, "energies": f"per {curve.per}, with the atoms at rest"}}


def _stored_curve(curve: EnergyCurve) -> Outcome:
    fit = curve.fit
    values = _FACTORS * [fit.energy, fit.volume, fit.modulus, fit.slope]
    errors = [None] * len(_KEYS) if curve.errors is None else _FACTORS * curve.errors
    summary = {
        **dict(zip(_KEYS, values, strict=True)),
        "errors": dict(zip(_KEYS, errors, strict=True)),
        "convergence": {"largest_residual_eV": curve.largest_residual},
    }
    dense = np.linspace(curve.volumes.min(), curve.volumes.max(), _CURVE_POINTS)
    arrays = {
        "volume": Variable(("volume",), curve.volumes, "Å^3"),
        "energy": Variable(("volume",), curve.energies, "eV"),
        "curve": Variable(("curve",), dense, "Å^3"),
        "fitted_energy": Variable(("curve",), fit.energies(dense), "eV"),
        "pressure": Variable(("curve",), fit.pressures(dense) / GPA, "GPa"),
    }
    return Outcome(summary, arrays)


SCHEMA = EquationOfStateJob
