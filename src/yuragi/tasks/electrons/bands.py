"""The `bands` task: energies and orbital weights, density of states and Fermi surface."""

from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from yuragi.errors import InputError
from yuragi.formats.wannier90 import wannier90_texts
from yuragi.models import band_structure
from yuragi.models.band_structure import MeshBands, bands, default_mesh, fermi_lines
from yuragi.models.fermi_level import fermi_level
from yuragi.models.handing_on import handed_on
from yuragi.models.mesh import Mesh
from yuragi.models.products import Products
from yuragi.models.stored import model_arrays, path_arrays
from yuragi.models.symmetry import Symmetry
from yuragi.models.tight_binding import TightBinding
from yuragi.models.zone import Plane, band_path, padded, periodic_axes
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome, Variable
from yuragi.steps import Scheduler
from yuragi.tables import model as tables
from yuragi.tables.path import CornerTable, corners_of
from yuragi.tables.schema import Energy, Temperature, UpToThree
from yuragi.tables.sources import EngineWork, Sources
from yuragi.tables.structure import StructureTable
from yuragi.tasks.model_summary import describe_model, model_summary
from yuragi.tasks.task import Job, Problem
from yuragi.units import KELVIN


class BandsJob(Job):
    kpoints: Annotated[list[UpToThree[float]], Field(min_length=1)] | None = None
    path: Annotated[list[CornerTable], Field(min_length=2)] | None = None
    mesh: tables.MeshKey | None = None
    temperature: Temperature = 100 * KELVIN
    broadening: Annotated[Energy, Field(gt=0)] | None = None
    write_hr: bool = False
    structure: StructureTable | None = None
    model: tables.ModelTable
    symmetry: tables.SymmetryTable = tables.SymmetryTable()

    @model_validator(mode="after")
    def _defaults(self) -> Self:
        return self.with_defaults(symmetry=self.symmetry.filled(self.model))

    def gives(self) -> set[str]:
        # A later step would take one spin of a magnet for both.
        return {"structure"} if self.model.spin else {"structure", "electrons"}

    def engine_work(self, sources: Sources) -> dict[str, EngineWork[Any]]:
        return self.model.engine_work(sources, self.structure, takes_one_spin=True)

    def prepare(self, sources: Sources) -> "BandsProblem":
        model, symmetry = self.model.build(sources, self.structure, self.symmetry, as_written=True)
        mesh = default_mesh(model) if self.mesh is None else tables.build_mesh(self.mesh, model.structure)
        if self.path and not np.ptp([padded(corner.k) for corner in self.path], axis=0)[periodic_axes(model)].any():
            raise InputError("path: its corners do not differ along any direction in which electrons hop.")
        symmetric, _ = self.model.build(sources, self.structure, self.symmetry)
        return BandsProblem(self, model, symmetric, symmetry, mesh)


@dataclass(frozen=True, eq=False)
class BandsProblem(Problem):
    job: BandsJob
    model: TightBinding  # as read: nothing is averaged
    symmetric: TightBinding  # with the images that other tasks use
    symmetry: Symmetry
    mesh: Mesh

    def describe(self) -> dict[str, str]:
        return describe_model(self.model, self.symmetry, self.job.model) | {"mesh": str(self.mesh)}

    def costs(self) -> list[Cost]:
        model, n = self.model, self.model.size
        per_point = band_structure.seconds_per_point(model) + band_structure.seconds_per_sum(model)
        costs = [band_structure.mesh_cost(model, self.mesh), band_structure.edges_cost(model)]
        drawn = 300 + 2 * len(self.job.path or [])
        costs.append(
            Cost(f"path: drawing {drawn} points", "Use fewer corners.", 90.0 * drawn * n**2, drawn * per_point)
        )
        if count := len(self.job.kpoints or []):
            # Each energy and weight becomes a number of Python's, and a line of result.json.
            numbers = count * (n**2 + n + 3)
            seconds = count * (per_point + 1e-4) + 8e-6 * numbers
            costs.append(Cost(f"kpoints: a list of {count}", "Give fewer.", 2500.0 * count + 330.0 * numbers, seconds))
        if model.electrons is not None:
            what = f"model: the Fermi surface of {n} bands"
            costs.append(Cost(what, "Leave out `electrons`.", 1e8, 4 * 81**2 * per_point))
        return costs

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        job, model = self.job, self.model
        path, on_mesh = band_path(model, corners_of(job.path)), MeshBands.of(model, self.mesh)
        energies, weights = bands(model.hamiltonian(path.points))
        edges = on_mesh.edges()
        level = None
        if model.electrons is not None:
            level = fermi_level(on_mesh, job.temperature, broadening=job.broadening, edges=edges)
        broadening = level.broadening if level else job.broadening or on_mesh.resolution
        grid, dos = on_mesh.density_of_states(broadening)
        share, spins = (0.5, f"spin {job.model.spin}") if job.model.spin else (1, "both spins")
        dos = share * dos
        summary: dict[str, Any] = {"bandwidth_eV": np.ptp(edges), "band_edges_eV": edges}
        arrays = model_arrays(model) | path_arrays(path)
        arrays |= {
            "path_energy": Variable(("path", "band"), energies, "eV"),
            "path_weight": Variable(("path", "band", "orbital"), weights),
            "energy": Variable(("energy",), grid, "eV"),
            "dos": Variable(("energy", "orbital"), dos, "1/eV", f"states per cell, {spins}"),
        }
        if job.kpoints:
            k = np.array([padded(point) for point in job.kpoints])
            summary["energies_eV"], summary["weights"] = bands(model.hamiltonian(k))
            arrays |= {
                "kpoint_k": Variable(("kpoint", "axis"), k, "", "in reciprocal lattice vectors"),
                "kpoint_energy": Variable(("kpoint", "band"), summary["energies_eV"], "eV"),
                "kpoint_weight": Variable(("kpoint", "band", "orbital"), summary["weights"]),
            }
        if level:
            summary |= {
                "mu_eV": level.mu,
                "mu_error_eV": level.mu_error,
                "gap_eV": level.gap,
                "occupations": share * level.occupations,
                "dos_at_mu_per_eV": share * level.dos,
                "dos_at_mu_error_per_eV": share * level.dos_error,
            }
            arrays |= _fermi_surface(model, level.mu)
        summary["model"] = model_summary(model, self.symmetry, job.model)
        summary["conventions"] = {
            "mesh": self.mesh.shape,
            "broadening_eV": broadening,
            "temperature_K": job.temperature / KELVIN,
        }
        files = {f"model{ending}": text for ending, text in wannier90_texts(model).items()} if job.write_hr else {}
        electrons = None if job.model.spin else handed_on(self.symmetric, self.symmetry)
        return Outcome(summary, arrays, files, product_trees=Products(model.structure, electrons).to_trees())


def _fermi_surface(model: TightBinding, mu: float) -> dict[str, Variable]:
    """Lines in the plane through Γ and, for a crystal, in the parallel one at the zone boundary."""
    planes = [Plane(model)]
    if len(periodic_axes(model)) == 3:
        planes.append(Plane(model, planes[0].zone_height))
    lines = [(plane, band, line) for plane in planes for band, line in fermi_lines(plane, mu)]
    if not lines:
        return {}
    lengths = [len(line) for *_, line in lines]
    k = np.vstack([plane.reduced(line) for plane, _, line in lines])
    return {
        "fermi_k": Variable(
            ("fermi_point", "axis"), k, "", "points of the Fermi surface, in reciprocal lattice vectors"
        ),
        "fermi_line": Variable(
            ("fermi_point",), np.repeat(np.arange(len(lines)), lengths), "", "which line joins them"
        ),
        "fermi_band": Variable(("fermi_point",), np.repeat([band for _, band, _ in lines], lengths)),
    }


SCHEMA = BandsJob
