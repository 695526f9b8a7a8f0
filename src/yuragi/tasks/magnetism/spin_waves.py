"""The `spin-waves` task: the dispersion about a collinear order, and its resonance frequencies."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from yuragi._types import Array
from yuragi.errors import InputError, located
from yuragi.magnetism.collinear import check_state, collinear_state
from yuragi.magnetism.magnons import SpinWaves, waves_cost, zone_cost
from yuragi.models.spins import SpinModel, unit_vector
from yuragi.models.stored import path_arrays
from yuragi.models.supercell import Supercell
from yuragi.models.zone import padded
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome, Variable
from yuragi.steps import Scheduler
from yuragi.tables import spins as tables
from yuragi.tables.path import CornerTable
from yuragi.tables.schema import Triple, UpToThree
from yuragi.tables.sources import Sources
from yuragi.tables.structure import StructureTable, SupercellKey
from yuragi.tasks.magnetism import spin_results
from yuragi.tasks.magnetism.order_keys import spin_path
from yuragi.tasks.task import Job, Problem
from yuragi.units import BOHR_MAGNETON, ENERGY

_PATH_POINTS = 300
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
    spins: tables.SpinsTable

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.supercell is not None and self.pattern is None:
            raise InputError("`supercell` goes with a `pattern`. Give that too, or neither.")
        if self.path and not np.ptp([padded(corner.k) for corner in self.path], axis=0).any():
            raise InputError("path: its corners are all the same point. Give different ones.")
        return self

    def prepare(self, sources: Sources) -> "SpinWavesProblem":
        model = self.spins.build(sources, self.structure)
        with located("spins"):
            model.lengths("spin-wave theory")
        pattern: Any = self.pattern
        direction: Any = self.direction
        if pattern is None and (moments := self._moments_of_file(sources, model)) is not None:
            axis = unit_vector(moments[0]) if moments.ndim == 2 else None
            if axis is not None and np.abs(np.cross(moments, axis)).max() > 0.02 * np.abs(moments).max():
                raise InputError("structure: the file's moments are not collinear, and spin waves need that.")
            pattern, direction = (moments, direction) if axis is None else (moments @ axis, direction or axis)
        supercell = None if self.supercell is None else Supercell(self.supercell)
        waves = collinear_state(model, pattern, supercell, direction, dipolar=self.dipolar)
        problem = SpinWavesProblem(self, model, waves)
        for cost in problem.costs():
            cost.require()
        if problem.is_tested_early:
            check_state(waves, model)
        return problem

    def _moments_of_file(self, sources: Sources, model: SpinModel) -> Array | None:
        """Those that the structure's file gives the spins, if it gives each of them one."""
        if not (self.structure and self.structure.file):
            return None
        moments = self.structure.moments(sources)
        return (
            moments[model.sites]
            if moments is not None and moments[model.sites].reshape(model.size, -1).any(axis=1).all()
            else None
        )


@dataclass(frozen=True, eq=False)
class SpinWavesProblem(Problem):
    job: SpinWavesJob
    model: SpinModel
    waves: SpinWaves

    def describe(self) -> dict[str, str]:
        state = f"{self.waves.signs.tolist()} along {self.waves.direction.round(4).tolist()}"
        return spin_results.describe_spins(self.model) | {
            "state": f"{state}, in the supercell {self.waves.supercell.matrix.tolist()}"
        }

    @property
    def is_tested_early(self) -> bool:
        return zone_cost(self.waves.model.size, self.waves.cell_count).seconds < _QUICK

    def costs(self) -> list[Cost]:
        spins, cells = self.waves.model.size, self.waves.cell_count
        zone = zone_cost(spins, cells)
        path = waves_cost(spins, cells, _PATH_POINTS + 2 * len(self.job.path or []), zone.what, zone.cure)
        costs = [replace(zone, seconds=zone.seconds + path.seconds)]
        if count := len(self.job.q or []):
            listed = waves_cost(spins, cells, count, f"q: a list of {count} wave vectors", "Ask for fewer.")
            memory = listed.memory + _NUMBER_BYTES * count * spins
            costs.append(replace(listed, memory=memory, seconds=listed.seconds + _NUMBER_SECONDS * count * spins))
        return costs

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        waves, path = self.waves, spin_path(self.model, self.job.path)
        if not self.is_tested_early:
            check_state(waves, self.model)
        along, uniform = waves.energies(path.points), waves.energies(np.zeros(3))[0]
        gap, top = min(waves.edges.gap, along.min()), max(waves.edges.top, along.max())
        summary: dict[str, Any] = {}
        if self.job.q:
            summary["energies_meV"] = 1e3 * waves.energies(np.array([padded(q) for q in self.job.q]))
        summary |= {"resonance_THz": uniform / ENERGY["THz"], "resonance_meV": 1e3 * uniform}
        summary |= {"gap_meV": 1e3 * gap, "band_top_meV": 1e3 * top}
        if (pull := waves.exchange_field) is not None:
            summary["exchange_field_T"] = pull / (
                BOHR_MAGNETON * np.mean([spin.moment or 0.0 for spin in waves.model.spins])
            )
        summary |= {
            "pattern": waves.signs,
            "supercell": waves.supercell.matrix,
            "direction": waves.direction.round(9) + 0.0,
        }
        summary["conventions"] = spin_results.conventions(self.model) | {
            "theory": "linear, with the classical anisotropy: no factor 1 − 1/2S",
            "wave": "exp(2πi q·R − iωt), with q in the reciprocal vectors of the cell as given",
        }
        if self.job.dipolar:
            summary["conventions"]["dipolar"] = "the energy of a rigid turn in a spherical sample, at every q"
        summary["convergence"] = {"q_points_for_stability_gap_and_top": len(along) + len(waves.zone)}
        summary |= {"model": spin_results.model_summary(self.model), "couplings": spin_results.shell_rows(self.model)}
        counts, edges = np.histogram(1e3 * waves.zone, 80, (0, 1.02e3 * top), density=True)
        arrays = path_arrays(path) | {
            "dispersion": Variable(("path", "mode"), 1e3 * along, "meV"),
            "energy": Variable(("energy",), (edges[1:] + edges[:-1]) / 2, "meV"),
            "density_of_states": Variable(("energy",), counts, "1/meV", "per spin"),
        }
        return Outcome(summary, arrays)


SCHEMA = SpinWavesJob
