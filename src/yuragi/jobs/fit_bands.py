"""The `fit-bands` task: Slater-Koster integrals from given bands, and their decay from those of a scaled cell."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from yuragi._types import Array
from yuragi.cdw.fitting import fit_bands, fit_decay
from yuragi.errors import ConvergenceError, InputError, located
from yuragi.formats.columns import read_columns
from yuragi.jobs.model_tables import ModelTable, StructureTable
from yuragi.jobs.schema import Energy, Job, Outcome, Problem, resolved
from yuragi.models.slater_koster import Bond
from yuragi.models.tight_binding import TightBinding
from yuragi.record import Variable


class FitBandsJob(Job):
    bands: str
    scale: Annotated[float, Field(gt=0.8, lt=1.2)] | None = None
    window: Annotated[Energy, Field(gt=0)] = 1.0
    restraint: Annotated[float, Field(ge=0)] = 1.0
    structure: StructureTable
    model: ModelTable

    def prepare(self, folder: Path) -> "FitBandsProblem":
        if not self.model.bonds or self.model.changes:
            raise InputError("model: give the `bonds` to fit, with values to start from, and no `changes`.")
        if self.scale == 1:
            raise InputError("scale: a cell that is not strained tells no decay. Give its factor, like 1.02.")
        self.model.lattice(folder, self.structure)
        rigid, table = self.model.written(self.structure.build(folder)), read_columns(resolved(folder, self.bands))
        if table.shape[1] != (wanted := 3 + rigid.size * (2 if self.scale else 1)):
            raise InputError(
                f"{self.bands}: it has {table.shape[1]} columns, and {wanted} are needed: k, then {rigid.size} bands. "
                "As "
                "many again, for a cell scaled by `scale`, go with that key."
            )
        parts = np.sort(table[:, 3:].reshape(len(table), -1, rigid.size).swapaxes(0, 1))
        return FitBandsProblem(self, rigid, [Bond(**vars(row)) for row in self.model.bonds], table[:, :3], parts)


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

    def solve(self, start: Any = None) -> Outcome:
        job, given = self.job, self.energies[0]
        try:
            with located("bands"):
                fit = fit_bands(self.rigid, self.bonds, self.k, given, window=job.window, restraint=job.restraint)
        except ConvergenceError as error:
            return Outcome({}, failure=str(error))
        misses, near = fit.residuals, np.abs(given) < job.window
        summary: dict[str, Any] = {"rms_eV": np.sqrt(np.mean(misses**2)), "largest_miss_eV": np.abs(misses).max()}
        summary["rms_in_window_eV"] = np.sqrt(np.mean(misses[near] ** 2)) if near.any() else None
        if job.scale:
            fit = fit_decay(fit, self.k, given, self.energies[1], job.scale, window=job.window)
            summary["change_rms_eV"] = np.sqrt(np.mean((self.energies[1] - given) ** 2))
            summary["change_miss_rms_eV"] = np.sqrt(np.mean(fit.residuals**2))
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
            "conventions": {"integrals": "σ, π, δ in eV, with the lower shell at the origin; decays in 1/Å"},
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
