"""The `ground-state` task: one crystal in an engine, relaxed if asked; its energy, moments, gap and densities."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.errors import ConvergenceError, located, warn
from yuragi.first_principles import Engine, Espresso
from yuragi.first_principles.engine import Run
from yuragi.jobs.engine_tables import RelaxingEngineTable
from yuragi.jobs.schema import Job, Outcome, Problem
from yuragi.jobs.structure_tables import StructureTable
from yuragi.models.structure import Structure
from yuragi.numerics.limits import Cost
from yuragi.record import Variable


class GroundStateJob(Job):
    densities: bool = True
    structure: StructureTable
    first_principles: RelaxingEngineTable = RelaxingEngineTable()

    def prepare(self, folder: Path) -> "GroundStateProblem":
        structure, table = self.structure.build(folder, keys_results=True), self.first_principles
        with located("first_principles"):
            if not table.relax:
                return GroundStateProblem(self, table.build(folder, structure), structure)
            table.relax.check(structure)
            return GroundStateProblem(self, table.espresso(folder, structure, "relaxations"), structure)


@dataclass(frozen=True, eq=False)
class GroundStateProblem(Problem):
    job: GroundStateJob
    engine: Engine
    structure: Structure

    @property
    def has_parts(self) -> bool:
        return bool((relax := self.job.first_principles.relax) and relax.method == "scan")

    def describe(self) -> dict[str, str]:
        facts = {"sites": ", ".join(self.structure.labels), "space group": self.structure.space_group.symbol}
        return facts | {key: str(value) for key, value in self.engine.summary().items()}

    def costs(self) -> list[Cost]:
        relax = self.job.first_principles.relax
        return [self.engine.cost(self.structure, (relax.runs if relax else 1) + self.job.densities)]

    def solve(self, start: Any = None) -> Outcome:
        outcome, table = Outcome({"first_principles": self.engine.summary()}), self.job.first_principles.relax
        try:
            if table and isinstance(self.engine, Espresso):
                relaxed = table.relaxed(self.engine, self.structure)
                outcome.include(Outcome(table.summary(self.structure, relaxed), _steps(relaxed.runs)))
                outcome.files["relaxed.extxyz"] = extended_xyz(relaxed.last.structure, self.engine.spins)
                ground = self.engine.ground_state(relaxed.last.structure) if table.mesh else relaxed.last
            else:
                ground = self.engine.ground_state(self.structure)
        except ConvergenceError as error:
            return Outcome({}, failure=str(error))
        outcome.summary |= {"energy_eV": ground.energy, "energy_noise_eV": ground.noise or None, "gap_eV": ground.gap}
        outcome.summary["conventions"] = {"energy": "per cell, with the smearing's term", "gap": "on the mesh"}
        if ground.moments is not None:
            outcome.summary["moments_muB"] = dict(zip(self.structure.labels, ground.moments, strict=True))
        return outcome.include(densities_of(self.engine, ground)) if self.job.densities else outcome


def extended_xyz(structure: Structure, spins: Array | None) -> str:
    import ase.io

    atoms, text = structure.to_ase(), io.StringIO()
    atoms.set_initial_magnetic_moments(spins)
    ase.io.write(text, atoms, format="extxyz")
    return text.getvalue()


def _steps(runs: list[Run]) -> dict[str, Variable]:
    return {
        "run_energy": Variable(("run",), np.array([own.energy for own in runs]), "eV"),
        "run_cell": Variable(("run", "vector", "axis"), np.array([own.structure.cell for own in runs]), "Å"),
    }


def densities_of(engine: Engine, ground: Run) -> Outcome:
    """Summed over the sites of one element and one sign of the moment. The energy stands if these fail."""
    try:
        found = engine.densities(ground)
    except ConvergenceError as error:
        warn(f"There are no densities of states: {error}")
        return Outcome({})
    groups: dict[str, Any] = {}
    for (site, shell), values in sorted(found.shells.items(), key=lambda item: (item[0][0], "spdf".index(item[0][1]))):
        arrow = "" if engine.spins is None else ("", "↑", "↓")[int(np.sign(engine.spins[site]))]
        name = f"{ground.structure.species[site]}{arrow} {shell}"
        groups[name] = groups.get(name, 0) + values
    arrays = {
        "dos_energy": Variable(("dos_energy",), found.energies, "eV", "from the Fermi level"),
        "dos_shell": Variable(("dos_shell",), np.array(list(groups))),
        "dos": Variable(("dos_spin", "dos_energy"), found.total, "1/eV", "per cell; up and down, or both in one row"),
        "projected_dos": Variable(("dos_shell", "dos_spin", "dos_energy"), np.array(list(groups.values())), "1/eV"),
    }
    return Outcome({"gap_eV": found.gap}, arrays)


SCHEMA = GroundStateJob
