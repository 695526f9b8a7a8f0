"""The `intercalation` task: RKKY couplings between guests on a superlattice, in a rigid band."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from yuragi.cdw.guests import rkky
from yuragi.errors import InputError, located, warn
from yuragi.jobs import spin_tables
from yuragi.jobs.cdw_ordered import HexagonalSupercell, build_supercell
from yuragi.jobs.magnetic_order import OrderTable
from yuragi.jobs.model_tables import MeshKey, ModelTable, SymmetryTable, build_mesh
from yuragi.jobs.schema import Job, Length, Outcome, Problem, StatedEnergy, Temperature
from yuragi.jobs.structure_tables import StructureTable
from yuragi.models.mesh import Mesh
from yuragi.models.spins import SpinModel
from yuragi.models.supercell import Supercell
from yuragi.models.tight_binding import TightBinding

VALENCES = {"Ti": 3, "V": 3, "Cr": 3, "Mn": 2, "Fe": 2, "Co": 2, "Ni": 2}


class IntercalationJob(Job):
    temperature: Temperature
    mesh: MeshKey
    supercell: HexagonalSupercell
    J_K: StatedEnergy
    guest: Annotated[str, Field(min_length=1)] = "guest"
    valence: float | None = None
    S: Annotated[float, Field(gt=0)] = 1.0
    orbitals: Annotated[list[str], Field(min_length=1)] | None = None
    reach: Annotated[Length, Field(gt=0)] | None = None
    write: spin_tables.Formats = Field(default_factory=list)
    structure: StructureTable | None = None
    model: ModelTable
    order: OrderTable = OrderTable(methods=["mean-field"])

    def prepare(self, folder: Path) -> "IntercalationProblem":
        model = self.model.build(folder, self.structure, SymmetryTable(enabled=False))[0]
        if model.electrons is None:
            raise InputError("model.electrons: this key is required. Count those of the host, per cell.")
        if (valence := VALENCES.get(self.guest) if self.valence is None else self.valence) is None:
            raise InputError(
                f"valence: give the electrons that each guest adds. It is known for {', '.join(VALENCES)}."
            )
        with located("supercell"):
            guests = build_supercell(self.supercell, model.structure)
        with located("valence"):
            model = model.with_electrons(model.electrons + valence / guests.size)
        if self.orbitals is None and model.size > 1:
            raise InputError(f"orbitals: name those that the guest couples to, among {', '.join(model.labels[:12])}.")
        with located("orbitals"):
            orbitals = sorted({model.index(name) for name in self.orbitals or model.labels})
        return IntercalationProblem(self, model, build_mesh(self.mesh, model.structure), guests, orbitals)


@dataclass(frozen=True, eq=False)
class IntercalationProblem(Problem):
    job: IntercalationJob
    model: TightBinding
    mesh: Mesh
    guests: Supercell
    orbitals: list[int]

    def describe(self) -> dict[str, str]:
        return {
            "guests": f"x = 1/{self.guests.size}",
            "electrons": f"{self.model.electrons:g} per host cell",
            "mesh": str(self.mesh),
        }

    def _spins(self, mesh: Mesh, reach: float | None) -> SpinModel:
        job = self.job
        return rkky(
            self.model,
            mesh,
            job.temperature,
            self.guests,
            kondo=job.J_K,
            orbitals=self.orbitals,
            S=job.S,
            reach=reach,
            name=job.guest,
        )

    def solve(self, start: Any = None) -> Outcome:
        spins, finer = self._spins(self.mesh, self.job.reach), self.mesh.finer(self.model.cells)
        check = self._spins(finer, spins.site_bonds.lengths(spins.structure).max() + 1e-6)
        change = np.abs(check.exchange[check.bonds.find(spins.bonds)] - spins.exchange).max()
        if change > 0.02 * np.abs(spins.exchange).max():
            warn(f"The mesh is too coarse for this temperature: {finer} moves J by up to {1e3 * change:.2g} meV.")
        rows = spin_tables.shell_rows(spins)
        summary: dict[str, Any] = {
            "J_meV": {rows[0]["pair"]: [row["J_meV"] for row in rows]},
            "couplings": rows,
            "electrons": self.model.electrons,
        }
        summary["conventions"] = spin_tables.conventions(spins) | {
            "rkky": "J = (J_K S)² χ0(R)/2, for H = −J_K S·s; a rigid band"
        }
        summary["convergence"] = {"mesh": str(self.mesh), "finer_mesh": str(finer), "largest_change_meV": 1e3 * change}
        outcome = Outcome(summary, spin_tables.bond_arrays(spins), spin_tables.written(spins, self.job.write))
        outcome = self.job.order.follow(spins, outcome)
        in_plane = np.array(outcome.summary["ordering_q"][:2])
        names = {1: "ferromagnetic", 2: "stripes", 3: "120°"}
        period = next((n for n in names if np.allclose(n * in_plane, np.rint(n * in_plane), atol=1e-5)), 0)
        a, b = spins.structure.cell[:2]
        is_corner = (
            period == 3 and abs((in_plane[0] + np.sign(a @ b) * in_plane[1] + 0.5) % 1 - 0.5) < 1e-5 and in_plane.all()
        )
        outcome.summary["order_in_plane"] = names[period] if period in (1, 2) or is_corner else "helix"
        return outcome


SCHEMA = IntercalationJob
