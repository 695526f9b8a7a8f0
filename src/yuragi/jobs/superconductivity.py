"""The `superconductivity` task: the normal state with its fluctuations, and the leading pairing eigenvalues."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from yuragi.errors import ConvergenceError, InputError, located, warn
from yuragi.jobs import model_tables as tables
from yuragi.jobs.schema import Energy, Job, Outcome, Problem, Table, Temperature
from yuragi.jobs.superconductivity_results import failed, gap_results, state_results
from yuragi.models.interaction import Interaction
from yuragi.models.mesh import Mesh
from yuragi.models.stored import mesh_arrays, model_arrays
from yuragi.models.symmetry import Symmetry
from yuragi.models.tight_binding import TightBinding
from yuragi.numerics.machine import format_bytes
from yuragi.superconductivity import FlexSettings, solve_gap
from yuragi.superconductivity.flex import converge, random_phase
from yuragi.superconductivity.lattice import Lattice, usable_symmetry
from yuragi.superconductivity.memory import require_room
from yuragi.superconductivity.settings import HartreeFock, SecondOrder
from yuragi.units import KELVIN


class FlexTable(Table):
    second_order: SecondOrder = FlexSettings.second_order
    hartree_fock: HartreeFock = FlexSettings.hartree_fock
    subtract_static: bool = FlexSettings.subtract_static
    particle_particle: bool = FlexSettings.particle_particle
    tolerance: float = FlexSettings.tolerance
    max_iterations: Annotated[int, Field(ge=1)] = FlexSettings.max_iterations
    omega_max: Annotated[Energy, Field(gt=0)] | None = None


class GapTable(Table):
    count: Annotated[int, Field(ge=1, le=30)] = 4


class SuperconductivityJob(Job):
    temperature: Temperature
    mesh: tables.MeshKey
    method: Literal["flex", "rpa"] = "flex"
    structure: tables.StructureTable | None = None
    model: tables.ModelTable
    symmetry: tables.SymmetryTable = tables.SymmetryTable()
    interaction: tables.InteractionTable | None = None
    flex: FlexTable = FlexTable()
    gap: GapTable = GapTable()

    @model_validator(mode="after")
    def _defaults(self) -> Self:
        flex = self.flex
        if self.method == "rpa" and "hartree_fock" not in flex.model_fields_set:  # RPA means the bands as they are
            flex = flex.model_copy(update={"hartree_fock": "none"})
        return self.with_defaults(flex=flex, symmetry=self.symmetry.filled(self.model))

    def prepare(self, folder: Path) -> "SuperconductivityProblem":
        with located("flex"):
            settings = FlexSettings(**self.flex.model_dump())
        model = self.model.build(folder, self.structure)
        if model.electrons is None:
            raise InputError("model.electrons: this key is required. Give the electrons per cell, of both spins.")
        interaction = self.model.interaction(folder, model)
        if (interaction is None) == (self.interaction is None):
            raise InputError("interaction: give it once, in this table (like U = 3.0) or in H-wave's Coulomb files.")
        if self.interaction:
            interaction = self.interaction.build(model)
        assert interaction is not None
        mesh, symmetry = tables.build_mesh(self.mesh, model.structure), self.symmetry.find(model)
        tables.report_noise(symmetry)
        if (model.cells @ mesh.axes[np.array(mesh.shape) == 1].T).any():
            warn(
                "The mesh has a single point along a direction in which electrons hop, so that dispersion "
                "is not sampled."
            )
        symmetry = usable_symmetry(symmetry, interaction, mesh)
        with located("mesh"):
            memory = require_room(model, interaction, mesh, symmetry, self.temperature, settings.tolerance)
        return SuperconductivityProblem(self, model, interaction, mesh, symmetry, settings, memory)


@dataclass(frozen=True, eq=False)
class SuperconductivityProblem(Problem):
    job: SuperconductivityJob
    model: TightBinding
    interaction: Interaction
    mesh: Mesh
    symmetry: Symmetry
    settings: FlexSettings
    memory: float

    def describe(self) -> dict[str, str]:
        job, labels = self.job, self.model.labels
        shells = [
            f"{', '.join(labels[a] for a in shell.orbitals)}: "
            + ", ".join(f"{name} = {value:g}" for name, value in _strengths(shell.u).items())
            for shell in self.interaction.shells
        ]
        return tables.describe_model(self.model, self.symmetry) | {
            "interaction (eV)": "\n".join(shells),
            "temperature": f"{job.temperature:.6g} eV = {job.temperature / KELVIN:.6g} K",
            "mesh": str(self.mesh),
            "conventions": ", ".join(f"{key} = {value}" for key, value in self._conventions().items()),
            "memory": f"about {format_bytes(self.memory)}",
        }

    def _conventions(self) -> dict[str, Any]:
        return {"method": self.job.method} | dict(list(asdict(self.settings).items())[:4])

    def solve(self, start: Any = None) -> Outcome:
        job, lattice = self.job, Lattice(self.model, self.interaction, self.mesh, self.symmetry)
        try:
            if job.method == "rpa":
                state = random_phase(lattice, job.temperature, self.settings)
            else:
                state = converge(lattice, job.temperature, self.settings, start)
            pairing = solve_gap(state, job.gap.count)
        except ConvergenceError as error:
            outcome = failed(error)
        else:
            normal, paired = state_results(state), gap_results(state, pairing)
            outcome = Outcome(paired.summary | normal.summary, normal.arrays | paired.arrays, start=state.warm_start())
        outcome.summary |= {
            "conventions": self._conventions(),
            "model": tables.model_summary(self.model, self.symmetry),
        }
        outcome.arrays |= model_arrays(lattice.model) | mesh_arrays(self.mesh)
        return outcome


def _strengths(u: np.ndarray) -> dict[str, float]:
    """Kanamori's parameters of a shell's first two orbitals."""
    places = {"U": (0, 0, 0, 0), "U'": (0, 1, 0, 1), "J": (0, 1, 1, 0), "J'": (0, 0, 1, 1)}
    return {name: u[place] for name, place in places.items() if max(place) < len(u)}


SCHEMA = SuperconductivityJob
