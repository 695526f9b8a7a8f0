"""The `phonon-superconductivity` task: α²F, λ, and Tc and the gap by the BCS and Eliashberg equations."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from yuragi._types import Array
from yuragi.cdw.response import Response
from yuragi.cdw.spectral import mode_couplings
from yuragi.errors import InputError, located, warn
from yuragi.formats.alpha2f import read_alpha2f
from yuragi.jobs.lattice_tables import AlloyTable, Crystal
from yuragi.jobs.model_tables import MeshKey, ModelTable, build_mesh
from yuragi.jobs.phonon_tables import PhononsTable
from yuragi.jobs.schema import Job, Outcome, Problem, StatedEnergy, Table, Temperature, resolved
from yuragi.jobs.structure_tables import StructureTable
from yuragi.models.mesh import Mesh
from yuragi.progress import announce
from yuragi.record import Variable
from yuragi.superconductivity.isotropic import BCS, LOWEST, Eliashberg, PhononSpectrum
from yuragi.units import KELVIN


class Alpha2FTable(Table):
    file: str
    column: Annotated[int, Field(ge=1)] = 1
    unit: Literal["eV", "meV", "Ry", "THz", "cm-1", "K"] | None = None

    @classmethod
    def normalised(cls, data: Any) -> Any:
        return {"file": data} if isinstance(data, str) else data


class ModeTable(Table):
    energy: Annotated[StatedEnergy, Field(gt=0)]
    coupling: Annotated[float, Field(gt=0)]


class PhononSuperconductivityJob(Job):
    mu_star: Annotated[float, Field(ge=0, lt=1)]
    cutoff: Annotated[StatedEnergy, Field(gt=0)] | None = None
    alpha2F: Alpha2FTable | None = None
    modes: Annotated[list[ModeTable], Field(min_length=1)] | None = None
    temperature: Temperature | None = None
    mesh: MeshKey | None = None
    q_mesh: MeshKey | None = None
    mesh_check: bool = True
    structure: StructureTable | None = None
    model: ModelTable | None = None
    phonons: PhononsTable = PhononsTable()
    alloy: AlloyTable | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.exactly_one("alpha2F", "modes", "model")
        if any((own is None) == bool(self.model) for own in (self.temperature, self.mesh)):
            raise InputError("`temperature` and `mesh` go with a [model], and it needs both.")
        return self

    def prepare(self, folder: Path) -> "PhononProblem":
        if self.modes:
            return PhononProblem(self, PhononSpectrum(*np.array([(own.energy, own.coupling) for own in self.modes]).T))
        if table := self.alpha2F:
            curve = read_alpha2f(resolved(folder, table.file), table.column, table.unit)
            with located(table.file):
                return PhononProblem(self, PhononSpectrum.from_alpha2f(*curve), curve)
        crystal = Crystal.of(folder, self.structure, self.model, self.phonons, self.alloy)
        if not (crystal.model and crystal.model.coupling and crystal.phonons):
            raise InputError(f"phonons: this task {crystal.why_no_softening()}")
        meshes = [build_mesh(own, crystal.structure) for own in (self.mesh, self.q_mesh or self.mesh)]
        if meshes[1].size == 1:
            raise InputError("q_mesh: it holds Γ alone, which is left out. Use a finer one.")
        return PhononProblem(self, crystal, meshes=meshes)


@dataclass(frozen=True, eq=False)
class PhononProblem(Problem):
    job: PhononSuperconductivityJob
    source: PhononSpectrum | Crystal
    curve: tuple[Array, Array] | None = None
    meshes: list[Mesh] | None = None  # of k and of q

    def describe(self) -> dict[str, str]:
        if isinstance(self.source, Crystal):
            return self.source.describe() | dict(zip(("k mesh", "q mesh"), map(str, self.meshes or ()), strict=True))
        return {"λ": f"{self.source.coupling:.5g}", "ω_log": f"{1e3 * self.source.omega_log:.5g} meV"}

    def _from_model(self, crystal: Crystal, summary: dict[str, Any]) -> PhononSpectrum:
        assert crystal.model is not None and self.meshes and self.job.temperature
        (mesh, q_mesh), T = self.meshes, self.job.temperature
        dynamics = crystal.dynamics(Response(crystal.model, mesh), summary)
        found = mode_couplings(dynamics, q_mesh, T, adds_chi=crystal.adds_chi)
        summary |= {"dos_per_eV": found.dos, "model": crystal.describe()}
        summary["conventions"]["fermi_surface"] = (
            "δ(ε) is −f′ at `temperature`, at which χ is taken too; the density of states is per spin"
        )
        if self.job.mesh_check:
            finer = [own.finer(crystal.model.hamiltonian.cells) for own in self.meshes]
            again = mode_couplings(dynamics.on_mesh(finer[0]), finer[1], T, adds_chi=crystal.adds_chi).strengths.sum()
            summary["convergence"] |= {
                "finer_meshes": list(map(str, finer)),
                "lambda_on_each": [found.strengths.sum(), again],
            }
            if abs(again / found.strengths.sum() - 1) > 0.02:
                warn(f"λ is not converged: finer meshes give {again:.4g}. Use finer ones, or a higher temperature.")
        return PhononSpectrum(found.energies, found.strengths)

    def solve(self, start: Any = None) -> Outcome:
        job = self.job
        summary: dict[str, Any] = {"conventions": {}, "convergence": {}}
        spectrum = self._from_model(self.source, summary) if isinstance(self.source, Crystal) else self.source
        strength, omega, cutoff = spectrum.coupling, spectrum.omega_log, job.cutoff or 10 * spectrum.top
        announce("Eliashberg", 0, "Tc")
        theory, bcs = Eliashberg(spectrum, job.mu_star, cutoff), BCS(strength - job.mu_star, omega)
        summary |= {"lambda": strength, "omega_log_meV": 1e3 * omega, "omega_2_meV": 1e3 * spectrum.omega_2}
        summary |= {"tc_K": theory.tc and theory.tc / KELVIN, "gap_meV": None, "gap_ratio": None}
        summary["bcs"] = {
            "tc_K": bcs.tc / KELVIN,
            "gap_meV": 1e3 * bcs.gap_at_zero,
            "gap_ratio": 2 * bcs.gap_at_zero / bcs.tc if bcs.tc else None,
        }
        summary["conventions"] |= {
            "eliashberg": f"isotropic, with a flat band; μ* = {job.mu_star:g} acts up to {1e3 * cutoff:.4g} meV",
            "bcs": "N(0)V = λ − μ* up to ω_log, with no renormalisation, so it overrates Tc",
        }
        energies, values = self.curve or _broadened(spectrum)
        order = np.argsort(spectrum.energies)
        running = np.append(0, spectrum.strengths[order].cumsum())[
            np.searchsorted(spectrum.energies[order], energies, "right")
        ]
        arrays = {"energy": Variable(("energy",), 1e3 * energies, "meV"), "alpha2F": Variable(("energy",), values)}
        arrays["running_lambda"] = Variable(("energy",), running)
        if theory.tc is None:
            warn(f"Tc lies below {LOWEST * spectrum.top / KELVIN:.2g} K, if there is one.")
            return Outcome(summary, arrays)
        announce("Eliashberg", 0.4, "the gap")
        edge, spread = theory.edge()
        summary |= {"gap_meV": 1e3 * edge, "gap_ratio": 2 * edge / theory.tc}
        summary["convergence"]["gap_continuation_spread_meV"] = 1e3 * spread
        fractions = np.array([0.2, 0.35, 0.5, 0.6, 0.7, 0.8, 0.87, 0.93, 0.97, 1.0])
        arrays |= {
            "reduced_temperature": Variable(("reduced_temperature",), fractions, "", "T/Tc"),
            "gap": Variable(
                ("reduced_temperature",),
                1e3 * np.array([theory.gap(t * theory.tc)[1][0] for t in fractions]),
                "meV",
                "Δ(iπT)",
            ),
            "bcs_gap": Variable(
                ("reduced_temperature",),
                1e3 * np.array([bcs.gap(t * bcs.tc) if t < 1 else 0 for t in fractions]),
                "meV",
            ),
        }
        return Outcome(summary, arrays)


def _broadened(spectrum: PhononSpectrum) -> tuple[Array, Array]:
    """α²F for the figure alone; the equations use the modes themselves."""
    from scipy.ndimage import gaussian_filter1d

    values, edges = np.histogram(
        spectrum.energies, 400, (0, 1.1 * spectrum.top), weights=spectrum.strengths * spectrum.energies / 2
    )
    return (edges[1:] + edges[:-1]) / 2, gaussian_filter1d(values / edges[1], 3)


SCHEMA = PhononSuperconductivityJob
