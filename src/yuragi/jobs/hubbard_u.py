"""The `hubbard-u` task: U by linear response."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from yuragi.errors import ConvergenceError, InputError, located, warn
from yuragi.first_principles import Espresso, linear_response
from yuragi.jobs.engine_tables import MagneticEngineTable
from yuragi.jobs.model_tables import StructureTable
from yuragi.jobs.schema import Energy, Job, Outcome, Problem
from yuragi.models.structure import Structure


class HubbardJob(Job):
    structure: StructureTable
    elements: Annotated[list[str], Field(min_length=1)]
    spins: list[Literal[-1, 0, 1]] | None = None
    shift: Annotated[Energy, Field(ge=0.01, le=0.5)] = 0.1
    first_principles: MagneticEngineTable = MagneticEngineTable()

    def prepare(self, folder: Path) -> "HubbardProblem":
        structure, table = self.structure.build(folder), self.first_principles
        if absent := {*self.elements, *table.U} - set(structure.species):
            raise InputError(f"there is no {min(absent)} in the structure. Remove it.")
        if self.spins is not None and (len(self.spins) != len(structure.labels) or not any(self.spins)):
            raise InputError(f"spins: give 1, −1 or 0 for each of the {len(structure.labels)} sites, and not all 0.")
        table = table.model_copy(update={"U": dict.fromkeys(self.elements, 0.0) | table.U})
        with located("first_principles"):
            engine = table.with_spins(folder, structure, np.array(self.spins) if self.spins else None)
        return HubbardProblem(engine, structure, self.shift)


@dataclass(frozen=True, eq=False)
class HubbardProblem(Problem):
    engine: Espresso
    structure: Structure
    shift: float

    def describe(self) -> dict[str, str]:
        return {key: str(value) for key, value in self.engine.summary().items()}

    def solve(self, start: Any = None) -> Outcome:
        try:
            found = linear_response(self.engine, self.structure, self.shift)
        except ConvergenceError as error:
            return Outcome({}, failure=str(error))
        plain, neutralised = found.U(), found.U(neutralised=True)
        if np.abs(plain - neutralised).max() > 0.3:
            warn("The two forms of U differ, so the cell is too small: each shifted site feels its images. Enlarge it.")
        labels = [self.structure.labels[site] for site in found.sites]
        return Outcome(
            {
                "U_eV": dict(zip(labels, plain, strict=True)),
                "U_neutralised_eV": dict(zip(labels, neutralised, strict=True)),
                "projector": self.engine.projector,
                "chi0": found.bare,
                "chi": found.screened,
                "conventions": {"U": "(χ₀⁻¹ − χ⁻¹)_II; it belongs to its projector, and to no other"},
                "model": self.engine.summary(),
            }
        )


SCHEMA = HubbardJob
