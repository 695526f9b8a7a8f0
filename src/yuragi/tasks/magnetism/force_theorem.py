"""The `force-theorem` task: J from spin-up and spin-down Wannier Hamiltonians."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from yuragi.errors import InputError, collect_notes, collect_warnings, located, suggest, warn
from yuragi.formats.wannier90 import read_wannier90
from yuragi.formats.wannier_run import find_files
from yuragi.magnetism.green import force_theorem, force_theorem_cost, matched, warn_of_images
from yuragi.models.mesh import Mesh
from yuragi.models.structure import Structure
from yuragi.models.tight_binding import TightBinding
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome
from yuragi.steps import Scheduler
from yuragi.tables.model import MeshKey, build_mesh
from yuragi.tables.schema import Energy, Length, Table, Temperature
from yuragi.tables.sources import EngineWork, Sources
from yuragi.tables.structure import IdealiseKey, StructureTable
from yuragi.tables.wannier import WannierEngineTable
from yuragi.tasks.magnetism import spin_results as spin_tables
from yuragi.tasks.magnetism.order_keys import OrderTable
from yuragi.tasks.task import Job, Problem
from yuragi.units import KELVIN


class PolarisedModelTable(Table):
    up: str | None = None
    down: str | None = None
    first_principles: WannierEngineTable | None = None
    orbitals: Annotated[list[str], Field(min_length=1)] | None = None
    electrons: float | None = None
    fermi_energy: Energy | None = None
    share_images: bool | None = None
    idealise: IdealiseKey | None = None

    @model_validator(mode="after")
    def _one_filling(self) -> Self:
        for spin in "up", "down":
            self.exactly_one(spin, "first_principles")
        if self.first_principles and not self.first_principles.spins:
            raise InputError("first_principles.spins: give the signs of the moments, like { Fe = 1 }.")
        if not self.first_principles or (self.electrons, self.fermi_energy) != (None, None):
            self.exactly_one("electrons", "fermi_energy")
        return self

    def build(self, sources: Sources, structure: Structure | None) -> tuple[list[TightBinding], float | None]:
        """Up and down; and the Fermi level, unless `electrons` set it."""
        if self.first_principles:
            made = sources.made["model.first_principles"]
            is_given = (self.electrons, self.fermi_energy) != (None, None)
            return made.models, self.fermi_energy if is_given else made.fermi_level
        share = not self.leaves_images_open(sources) if self.share_images is None else self.share_images
        return self.read(sources, structure, share_images=share), self.fermi_energy

    def read(self, sources: Sources, structure: Structure | None, *, share_images: bool) -> list[TightBinding]:
        options: dict[str, Any] = {"orbitals": self.orbitals, "structure": structure, "check_spinors": False}
        options |= {"zone_centred": not share_images, "idealise": True if self.idealise is None else self.idealise}
        return [read_wannier90(seedname, **options) for seedname in self._seednames(sources)]

    def leaves_images_open(self, sources: Sources) -> bool:
        """Neither the job nor a `_wsvec.dat` says whether a hopping is to be shared among its images."""
        if self.first_principles or self.share_images is not None:
            return False
        return not any("_wsvec.dat" in find_files(seedname) for seedname in self._seednames(sources))

    def _seednames(self, sources: Sources) -> list[Path]:
        return [sources.path(name or "") for name in (self.up, self.down)]


class ForceTheoremJob(Job):
    mesh: MeshKey
    temperature: Temperature = 300 * KELVIN
    magnetic: Annotated[list[str], Field(min_length=1)] | None = None
    reach: Annotated[Length, Field(gt=0, le=60)] | None = None
    write: spin_tables.Formats = Field(default_factory=list)
    structure: StructureTable | None = None
    model: PolarisedModelTable
    order: OrderTable | None = None

    def engine_work(self, sources: Sources) -> dict[str, EngineWork[Any]]:
        if self.model.first_principles is None:
            return {}
        structure = self.structure.build(sources) if self.structure else None
        return {"model.first_principles": self.model.first_principles.work(sources, structure, self.model.orbitals)}

    def prepare(self, sources: Sources) -> "ForceTheoremProblem":
        table, structure = self.model, self.structure.build(sources) if self.structure else None
        (up, down), mu = table.build(sources, structure)
        with located("model"):
            matched(up, down)
            up = up.with_electrons(table.electrons)
            if up.structure.is_placeholder:
                raise InputError("the files give no lattice. Put the .win beside them, or give [structure].")
        sites = []
        for name in self.magnetic or []:
            if not (own := sorted(set(up.structure.sites_named(name)) & set(up.sites.tolist()))):
                known = [up.structure.labels[site] for site in up.sites]
                raise InputError(f"magnetic: no function lies on `{name}`. {suggest(name, known)}")
            sites += own
        mesh = build_mesh(self.mesh, up.structure)
        shared = None
        if table.leaves_images_open(sources):
            with collect_warnings(), collect_notes():  # of a model that is only compared with
                shared_up, shared_down = table.read(sources, structure, share_images=True)
            shared = shared_up.with_electrons(table.electrons), shared_down
        return ForceTheoremProblem(self, up, down, mu, sorted(set(sites)) or None, mesh, mesh.finer(up.cells), shared)


@dataclass(frozen=True, eq=False)
class ForceTheoremProblem(Problem):
    job: ForceTheoremJob
    up: TightBinding
    down: TightBinding
    mu: float | None
    sites: list[int] | None
    mesh: Mesh
    finer: Mesh
    shared: tuple[TightBinding, TightBinding] | None  # with the hoppings shared among their images, if these are not

    def describe(self) -> dict[str, str]:
        reach = self.job.reach or min(self.mesh.resolved_reach(self.up.structure.cell, self.up.cells), 30)
        return {
            "orbitals": ", ".join(self.up.labels),
            "mesh": f"{self.mesh}, checked on {self.finer}",
            "bonds": f"up to {reach:.3g} Å",
        }

    def costs(self) -> list[Cost]:
        return [force_theorem_cost(self.up, self.mesh, self.job.temperature)]

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        job, structure = self.job, self.up.structure
        options: dict[str, Any] = {"mu": self.mu, "sites": self.sites, "reach": job.reach}
        found = force_theorem(self.up, self.down, self.mesh, job.temperature, **options)
        check = found.finer or found
        if self.shared:
            warn_of_images(found, *self.shared, self.mesh, job.temperature, self.mu)
        rows, finer = spin_tables.shell_rows(found.model), spin_tables.shell_rows(check.model)
        again = {(row["pair"], round(row["distance_A"], 3)): row["J_meV"] for row in finer}
        by_pair: dict[str, list[float]] = {}
        for row in rows:
            row["on_finer_mesh_meV"] = again.get((row["pair"], round(row["distance_A"], 3)), 0.0)
            by_pair.setdefault(row["pair"], []).append(row["J_meV"])
        change = np.abs(check.exchange - found.exchange).max()
        spread = max(row["spread_meV"] for row in rows)
        if spread > 0.2 * 1e3 * np.abs(found.exchange).max():
            warn(
                f"Bonds of one length differ by up to {spread:.3g} meV, and J_meV holds their mean. The Hamiltonians "
                "have less symmetry than the lattice; data.h5 has every bond."
            )
        summary = {
            "J_meV": by_pair,
            "couplings": rows,
            "moments_muB": {structure.labels[site]: found.moments[site] for site in np.unique(self.up.sites)},
            "mu_eV": found.mu,
            "electrons": found.electrons,
            "conventions": spin_tables.conventions(found.model) | {"reference": "the order of the given Hamiltonians"},
            "convergence": {
                "mesh": str(self.mesh),
                "finer_mesh": str(self.finer),
                "largest_change_meV": 1e3 * change,
                "mean_field_K_on_each": [temperature / KELVIN for temperature in found.mean_field or ()],
            },
        }
        outcome = Outcome(summary, spin_tables.bond_arrays(found.model), spin_tables.written(found.model, job.write))
        return job.order.follow(found.model, outcome, scheduler) if job.order else outcome


SCHEMA = ForceTheoremJob
