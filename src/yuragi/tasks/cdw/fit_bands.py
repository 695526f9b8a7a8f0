"""The `fit-bands` task: Slater-Koster integrals from given bands, and their decay from those of a scaled cell."""

import json
import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from yuragi._types import Array
from yuragi.cdw.fit_quality import rms
from yuragi.cdw.fitting import fit_bands_with_errors, fit_cost, fit_decay
from yuragi.errors import ConvergenceError, InputError, located, warn
from yuragi.first_principles import Espresso
from yuragi.first_principles.engine import mesh_for
from yuragi.first_principles.stars import Stars
from yuragi.formats.columns import read_headed_columns
from yuragi.formats.headings import ENERGIES
from yuragi.models.electron_lattice import ElectronLattice
from yuragi.models.mesh import Mesh
from yuragi.models.slater_koster import Bond
from yuragi.models.structure import Structure
from yuragi.models.structure_changes import strained
from yuragi.models.tight_binding import TightBinding
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome, Variable
from yuragi.steps import Scheduler
from yuragi.tables.engine import Counts, EngineTable
from yuragi.tables.model import ModelTable
from yuragi.tables.schema import Energy
from yuragi.tables.sources import EngineWork, Sources
from yuragi.tables.structure import StructureTable
from yuragi.tasks.task import Job, Problem

_OTHER_UNIT = 5.0  # a ratio of band widths; the nearest unit to eV is 13.6 times larger
_COMPARED_POINTS = 1000


def _engine_bands(engine: Espresso, structure: Structure, k: Array, first: int, count: int) -> Array:
    """These bands and the next, from the Fermi level."""
    ground = engine.ground_state(structure)
    return engine.bands(ground, k, first + count + 3).bands[0, :, first : first + count + 1] - ground.fermi_level


def _read_bands(path: Path, unit: str | None, start: ElectronLattice) -> Array:
    """Three columns of reduced k, then the bands in eV. A unit that nothing states is held against the `start`."""
    table, header = read_headed_columns(path)
    for heading in header.headings[:3]:
        if re.search(r"(?i)å|ang|bohr|nm|alat|pi|π|cart|1/|-1", heading.unit):
            raise InputError(
                f"{header.where()}: `{heading.text}` is a Cartesian k. Give it in units of the reciprocal vectors."
            )
    default = "eV"
    for column in range(3, table.shape[1]):
        # A band whose heading has no unit is in that of the band before it.
        if column == 3 or header.statement(column, ENERGIES):
            default = header.unit(column, ENERGIES, given=unit, default=default)
        table[:, column] *= ENERGIES.units[default]
    if table.shape[1] > 3 and not (unit or header.statement(3, ENERGIES)):
        width = np.ptp(table[:, 3:])
        expected = np.ptp(start.bands(table[:_COMPARED_POINTS, :3])[0])
        if min(width, expected) > 1e-6 and not 1 / _OTHER_UNIT < width / expected < _OTHER_UNIT:
            warn(
                f"{path.name} states no unit. Read in eV, its bands are {width:.3g} eV wide, against {expected:.3g} eV "
                'for the values that the fit starts from. Set `unit`, like "Ry" or "eV".'
            )
    return table


class BandsEngineTable(EngineTable):
    bands_mesh: Counts | None = None

    def work(
        self, sources: Sources, rigid: TightBinding, electrons: float | None, scale: float | None
    ) -> EngineWork[Array]:
        """The columns of a `bands` file. The model's electrons tell how many bands lie below its own."""
        crystal = rigid.structure
        engine = self.espresso(sources, crystal, "bands to fit")
        if self.spins:
            raise InputError("spins: a Slater-Koster model is paramagnetic. Remove this key.")
        below = (engine.electrons(crystal) - (electrons or 0)) / 2
        if electrons is None or below < 0 or below % 1:
            raise InputError(
                f"the engine has {engine.electrons(crystal):g} electrons. Give as `model.electrons` those of the "
                "neutral crystal in the model's bands, which leaves an even number below them."
            )
        turns = np.linalg.inv(crystal.space_group.rotations)
        k = Stars.of(Mesh(tuple(self.bands_mesh or mesh_for(crystal, 0.2))), np.vstack([turns, -turns])).irreducible
        cells = [crystal] + ([strained(crystal, np.full(3, scale - 1))] if scale else [])

        def account(table: Array) -> Outcome:
            text = "".join(" ".join(f"{x:.6f}" for x in row) + "\n" for row in table)
            return Outcome({"first_principles": engine.summary()}, files={"bands.dat": text})

        return EngineWork("Bands to fit", partial(_engine_table, engine, cells, k, int(below), rigid.size), account)


def _engine_table(
    engine: Espresso, cells: list[Structure], k: Array, first: int, count: int, scheduler: Scheduler
) -> Array:
    found = scheduler.values("Bands", [partial(_engine_bands, engine, cell, k, first, count) for cell in cells])
    if found[0][:, -1].min() < found[0][:, -2].max():
        warn("The next DFT band overlaps the model's highest in energy, so that one may be of other orbitals.")
    return np.hstack([k, *(own[:, :-1] for own in found)])


class FitBandsJob(Job):
    bands: str | None = None
    unit: str | None = None
    first_principles: BandsEngineTable | None = None
    scale: Annotated[float, Field(gt=0.8, lt=1.2)] | None = None
    window: Annotated[Energy, Field(gt=0)] = 1.0
    restraint: Annotated[float, Field(ge=0)] = 1.0
    structure: StructureTable
    model: ModelTable

    def engine_work(self, sources: Sources) -> dict[str, EngineWork[Any]]:
        self.exactly_one("bands", "first_principles")
        if not self.model.bonds or self.model.changes:
            raise InputError("model: give the `bonds` to fit, with values to start from, and no `changes`.")
        if self.scale == 1:
            raise InputError("scale: a cell that is not strained tells no decay. Give its factor, like 1.02.")
        if self.unit and self.first_principles:
            raise InputError("unit: it is that of a `bands` file, and an engine's bands need none. Remove it.")
        if self.first_principles is None:
            return {}
        self.model.lattice(sources, self.structure)
        rigid = self.model.written(self.structure.build(sources))
        with located("first_principles"):
            return {"first_principles": self.first_principles.work(sources, rigid, self.model.electrons, self.scale)}

    def prepare(self, sources: Sources) -> "FitBandsProblem":
        start = self.model.lattice(sources, self.structure)
        rigid = self.model.written(self.structure.build(sources))
        if self.first_principles:
            table = sources.made["first_principles"]
        else:
            table = _read_bands(sources.path(self.bands or ""), self.unit, start)
        if table.shape[1] != (wanted := 3 + rigid.size * (2 if self.scale else 1)):
            raise InputError(
                f"{self.bands}: it has {table.shape[1]} columns, and {wanted} are needed: k, then {rigid.size} bands. "
                "As many again, for a cell scaled by `scale`, go with that key."
            )
        parts = np.sort(table[:, 3:].reshape(len(table), -1, rigid.size).swapaxes(0, 1))
        return FitBandsProblem(self, rigid, [Bond(**vars(row)) for row in self.model.bonds or []], table[:, :3], parts)


@dataclass(frozen=True, eq=False)
class FitBandsProblem(Problem):
    job: FitBandsJob
    rigid: TightBinding
    bonds: list[Bond]
    k: Array
    energies: Array  # (1 or 2, k, bands)

    def describe(self) -> dict[str, str]:
        return {
            "orbitals": ", ".join(self.rigid.labels),
            "to fit": f"{len(self.bonds)} shells of bonds to {len(self.k)} k-points",
        }

    def costs(self) -> list[Cost]:
        return [fit_cost(self.rigid, self.bonds, len(self.k))]

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        job, given = self.job, self.energies[0]
        try:
            with located("bands"):
                fit, quality = fit_bands_with_errors(
                    self.rigid, self.bonds, self.k, given, window=job.window, restraint=job.restraint
                )
                misses = fit.residuals
                if job.scale:
                    fit = fit_decay(fit, self.k, given, self.energies[1], job.scale, window=job.window)
        except ConvergenceError as error:
            return Outcome({}, failure=str(error))
        near = np.abs(given) < job.window
        summary: dict[str, Any] = {
            "band_error_eV": quality.band_error,
            "zone_error_eV": quality.zone_error,
            "rms_eV": rms(misses),
            "largest_miss_eV": np.abs(misses).max(),
            "rms_in_window_eV": rms(misses[near]) if near.any() else None,
            "standard_errors": [{"of": name, "error": error} for name, error in quality.standard_errors.items()],
        }
        if job.scale:
            summary["change_rms_eV"] = rms(self.energies[1] - given)
            summary["change_miss_rms_eV"] = rms(fit.residuals)
        labels = fit.rigid.labels
        rows = [
            {
                "R": cell.tolist(),
                "between": [labels[a], labels[b]],
                "t": round(t.real, 6) if not t.imag else [t.real, t.imag],
            }
            for cell, a, b, t in zip(*fit.rigid.terms(), strict=True)
            if (*cell, b - a) >= (0, 0, 0, 0) and abs(t) > 1e-7
        ]
        bonds = [
            {
                key: np.round(value, 6).tolist() if key in ("distance", "hopping", "overlap", "decay") else value
                for key, value in own._asdict().items()
                if value not in (None, [], ())
            }
            for own in fit.bonds
        ]
        summary |= {
            "bonds": bonds,
            "hoppings": rows,
            "conventions": {
                "integrals": "σ, π, δ in eV, with the lower shell at the origin; decays in 1/Å",
                "errors": "band_error_eV is the rms miss at a k-point that is left out, and rms_eV at the fitted ones",
            },
        }
        text = f"[model]\norbitals = {json.dumps(job.model.orbitals)}\n" + f"electrons = {job.model.electrons}\n" * (
            job.model.electrons is not None
        )
        for name, own in ("hoppings", rows), ("bonds", bonds):
            lines = (", ".join(f"{key} = {json.dumps(value)}" for key, value in row.items()) for row in own)
            text += f"{name} = [\n" + "".join(f"  {{ {line} }},\n" for line in lines) + "]\n"
        arrays = {"k": Variable(("point", "axis"), self.k), "given": Variable(("point", "band"), given, "eV")}
        return Outcome(
            summary, arrays | {"fitted": Variable(("point", "band"), given + misses, "eV")}, {"model.toml": text}
        )


SCHEMA = FitBandsJob
