"""The `spin-waves` task: the dispersion about a collinear order, and its resonance frequencies."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from yuragi._types import Array
from yuragi.errors import InputError, located, note
from yuragi.magnetism.collinear import collinear_state, require_path, state_of_moments
from yuragi.magnetism.magnons import SpinWaves, zone_cost
from yuragi.magnetism.wave_checks import check_state
from yuragi.models.spins import unit_vector
from yuragi.models.stored import path_arrays
from yuragi.models.zone import padded
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome, Variable
from yuragi.steps import Scheduler
from yuragi.tables.path import CornerTable, corners_of
from yuragi.tables.schema import Triple, UpToThree
from yuragi.tables.sources import Sources
from yuragi.tables.spins import SpinsTable
from yuragi.tables.structure import StructureTable, SupercellKey
from yuragi.tasks.magnetism import spin_results
from yuragi.tasks.task import Job, Problem
from yuragi.units import ENERGY

_QUICK = 10.0  # seconds; a state whose test takes longer is not tested until the job runs
_NUMBER_BYTES = 200  # of one number of a summary, on its way into JSON
_NUMBER_SECONDS = 4e-6


class SpinWavesJob(Job):
    q: Annotated[list[UpToThree[float]], Field(min_length=1)] | None = None
    path: Annotated[list[CornerTable], Field(min_length=2)] | None = None
    pattern: list[float] | None = None
    supercell: SupercellKey | None = None
    direction: Triple[float] | None = None
    dipolar: bool = False
    structure: StructureTable | None = None
    spins: SpinsTable

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.supercell is not None and self.pattern is None:
            raise InputError("`supercell` goes with a `pattern`. Give that too, or neither.")
        require_path(corners_of(self.path))
        self.spins.check_beside(self.structure)
        if self.spins.kind == "ising":
            raise InputError("spin waves do not treat Ising spins.")
        if self.direction is not None:
            with located("direction"):
                unit_vector(self.direction)
        return self

    def gives(self) -> set[str]:
        return {"structure", "spins"}

    def prepare(self, sources: Sources) -> "SpinWavesProblem":
        """The two halves of `spin_waves`, of which the second waits for `solve` if it is long."""
        model = self.spins.build(sources, self.structure)
        with located("spins"):
            model.lengths("spin-wave theory")
        pattern: Any = self.pattern
        direction: Any = self.direction
        moments = self.spins.moments(sources, self.structure)
        if pattern is None:
            with located("structure" if self.structure else "spins.result"):
                pattern, direction = state_of_moments(model, moments, direction)
            if pattern is not None and self.structure is None:
                note("pattern", "that of the moments in the structure file behind spins.result")
        path = corners_of(self.path)
        waves = collinear_state(model, pattern, self.supercell, direction, dipolar=self.dipolar, path=path)
        problem = SpinWavesProblem(self, waves, moments)
        for cost in problem.costs():
            cost.require()
        if problem.is_tested_early:
            check_state(waves)
        return problem


@dataclass(frozen=True, eq=False)
class SpinWavesProblem(Problem):
    job: SpinWavesJob
    waves: SpinWaves
    moments: Array | None  # of the structure's file

    def describe(self) -> dict[str, str]:
        waves = self.waves
        state = f"{waves.signs.tolist()} along {waves.direction.round(4).tolist()}"
        return spin_results.describe_spins(waves.given) | {
            "state": f"{state}, in the supercell {waves.supercell.matrix.tolist()}"
        }

    @property
    def is_tested_early(self) -> bool:
        return zone_cost(self.waves.model.size, self.waves.cell_count).seconds < _QUICK

    def costs(self) -> list[Cost]:
        costs = [self.waves.spectrum_cost()]
        if self.job.q:
            listed = self.waves.energies_cost(len(self.job.q))
            numbers = len(self.job.q) * self.waves.model.size
            memory = listed.memory + _NUMBER_BYTES * numbers
            costs.append(replace(listed, memory=memory, seconds=listed.seconds + _NUMBER_SECONDS * numbers))
        return costs

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        waves = self.waves
        if not self.is_tested_early:
            check_state(waves)
        states = waves.density_of_states()
        arrays = path_arrays(waves.path) | {
            "dispersion": Variable(("path", "mode"), 1e3 * waves.dispersion, "meV"),
            "energy": Variable(("energy",), 1e3 * states.energies, "meV"),
            "density_of_states": Variable(("energy",), 1e-3 * states.density, "1/meV", "per spin"),
        }
        return Outcome(self._summary(), arrays, product_trees=spin_results.product_trees(waves.given, self.moments))

    def _summary(self) -> dict[str, Any]:
        waves = self.waves
        summary: dict[str, Any] = {}
        if self.job.q:
            summary["energies_meV"] = 1e3 * waves.energies(np.array([padded(q) for q in self.job.q]))
        summary |= {
            "resonance_THz": waves.resonances / ENERGY["THz"],
            "resonance_meV": 1e3 * waves.resonances,
            "gap_meV": 1e3 * waves.gap,
            "band_top_meV": 1e3 * waves.band_top,
        }
        if waves.exchange_field_tesla is not None:
            summary["exchange_field_T"] = waves.exchange_field_tesla
        conventions = spin_results.conventions(waves.given) | {
            "theory": "linear, with the classical anisotropy: no factor 1 − 1/2S",
            "wave": "exp(2πi q·R − iωt), with q in the reciprocal vectors of the cell as given",
        }
        if self.job.dipolar:
            conventions["dipolar"] = "the energy of a rigid turn in a spherical sample, at every q"
        return summary | {
            "pattern": waves.signs,
            "supercell": waves.supercell.matrix,
            "direction": waves.direction.round(9) + 0.0,
            "conventions": conventions,
            "convergence": {"q_points_for_stability_gap_and_top": len(waves.dispersion) + len(waves.zone)},
            "model": spin_results.model_summary(waves.given),
            "couplings": spin_results.shell_rows(waves.given),
        }


SCHEMA = SpinWavesJob
