"""The `phonon-superconductivity` task: α²F, λ, and Tc and the gap by the BCS and Eliashberg equations."""

from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError, collect_warnings, located, warn
from yuragi.formats.alpha2f import Curve, read_smearings, warn_if_smearings_differ
from yuragi.models.mesh import Mesh
from yuragi.numerics.limits import Cost
from yuragi.progress import announce
from yuragi.record import Outcome, Variable
from yuragi.response.crystal import Crystal
from yuragi.response.line_widths import check_meshes, coupling_cost, finer_meshes, mode_couplings
from yuragi.steps import Scheduler
from yuragi.superconductivity.isotropic import BCS, LOWEST, Eliashberg, eliashberg_cost, require_cutoff
from yuragi.superconductivity.phonon_spectrum import PhononSpectrum
from yuragi.tables.crystal import AlloyTable, build_crystal, spring_fit_keys
from yuragi.tables.model import MeshKey, ModelTable, build_mesh
from yuragi.tables.phonons import PhononsTable
from yuragi.tables.schema import StatedEnergy, Table, Temperature
from yuragi.tables.sources import EngineWork, Sources
from yuragi.tables.structure import StructureTable
from yuragi.tasks.task import Job, Problem
from yuragi.units import KELVIN

_REDUCED_TEMPERATURES = np.array([0.2, 0.35, 0.5, 0.6, 0.7, 0.8, 0.87, 0.93, 0.97, 1.0])  # T/Tc, for the figure


class Alpha2FTable(Table):
    file: str
    column: Annotated[int, Field(ge=1)] = 1
    unit: str | None = None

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

    def engine_work(self, sources: Sources) -> dict[str, EngineWork[Any]]:
        work = self.model.engine_work(sources, self.structure) if self.model else {}
        return work | self.phonons.engine_work(sources, self.structure)

    def prepare(self, sources: Sources) -> "PhononProblem":
        if self.cutoff:
            require_cutoff(self.cutoff)
        if not self.model and (unused := [key for key in ("q_mesh", "structure", "alloy") if getattr(self, key)]):
            warn(f"{unused[0]}: it goes with a [model], and is not used here.")
        if self.modes:
            spectrum = PhononSpectrum(*np.array([(mode.energy, mode.coupling) for mode in self.modes]).T)
            spectrum.check_scale()
            return PhononProblem(self, spectrum)
        if table := self.alpha2F:
            curve, smearings = read_smearings(sources.path(table.file), table.column, table.unit)
            with located(curve.label):
                spectrum = PhononSpectrum.from_alpha2f(curve.energies, curve.values)
            return PhononProblem(self, spectrum, curve, smearings=smearings)
        crystal = build_crystal(sources, self.structure, self.model, self.phonons, self.alloy)
        if not (crystal.model and crystal.model.coupling and crystal.phonons):
            raise InputError(f"phonons: this task {crystal.why_no_softening()}")
        meshes = [build_mesh(key, crystal.structure) for key in (self.mesh, self.q_mesh or self.mesh)]
        if meshes[1].size == 1:
            raise InputError("q_mesh: it holds Γ alone, which is left out. Use a finer one.")
        return PhononProblem(self, crystal, meshes=meshes)


@dataclass(frozen=True, eq=False)
class PhononProblem(Problem):
    job: PhononSuperconductivityJob
    source: PhononSpectrum | Crystal
    curve: Curve | None = None  # as a file gave it
    meshes: list[Mesh] | None = None  # of k and of q
    smearings: list[Curve] = field(default_factory=list)  # `curve` is one of them

    def describe(self) -> dict[str, str]:
        if isinstance(self.source, Crystal):
            return self.source.describe() | dict(zip(("k mesh", "q mesh"), map(str, self.meshes or ()), strict=True))
        facts = {"λ": f"{self.source.coupling:.5g}", "ω_log": f"{1e3 * self.source.omega_log:.5g} meV"}
        if len(self.smearings) > 1:
            facts["λ at each smearing"] = ", ".join(f"{curve.coupling:.4g}" for curve in self.smearings)
        return facts | {"cutoff of μ*": f"{1e3 * self._cutoff(self.source):.4g} meV"}

    def costs(self) -> list[Cost]:
        costs = [eliashberg_cost(len(self.smearings) or 1)]
        crystal, temperature = self.source, self.job.temperature
        if not (isinstance(crystal, Crystal) and crystal.model and self.meshes and temperature):
            return costs
        mesh, q_mesh = self.meshes
        costs.append(coupling_cost(crystal.model, mesh, q_mesh, temperature, adds_chi=crystal.adds_chi))
        if self.job.mesh_check:
            finer = finer_meshes(crystal.model, mesh, q_mesh)
            check = coupling_cost(crystal.model, *finer, temperature, adds_chi=crystal.adds_chi)
            # The first meshes' arrays are still held.
            costs.append(
                replace(check, what=f"{check.what}, for mesh_check,", memory=check.memory + costs[-1].memory / 2)
            )
        if run := crystal.screening:  # its χ takes about what λ would on the same meshes
            run_mesh = run.mesh
            run_q_mesh = (crystal.phonons and crystal.phonons.mesh) or run_mesh
            chi = coupling_cost(crystal.model, run_mesh, run_q_mesh, run.temperature)
            cure = "Give the mesh of the run that made the force constants."
            costs.append(replace(chi, what=f"phonons.screening.mesh: χ on {run_mesh}", cure=cure))
        return costs

    def _cutoff(self, spectrum: PhononSpectrum) -> float:
        return self.job.cutoff or 10 * spectrum.top

    def _from_model(self, crystal: Crystal, summary: dict[str, Any]) -> PhononSpectrum:
        assert crystal.model is not None and self.meshes and self.job.temperature
        mesh, q_mesh = self.meshes
        temperature = self.job.temperature
        short = crystal.short_range(mesh)
        springs, convergence = spring_fit_keys(short.fit)
        summary |= springs
        summary["convergence"] |= convergence
        dynamics = crystal.dynamics(mesh, short)
        couplings = mode_couplings(dynamics, q_mesh, temperature, adds_chi=crystal.adds_chi, mesh_check=False)
        summary |= {"dos_per_eV": couplings.dos, "model": crystal.describe()}
        summary["conventions"]["fermi_surface"] = (
            "δ(ε) is −f′ at `temperature`, at which χ is taken too; the density of states is per spin"
        )
        if self.job.mesh_check:
            check = check_meshes(couplings, dynamics, q_mesh, temperature, adds_chi=crystal.adds_chi)
            summary["convergence"] |= {
                "finer_meshes": list(map(str, check.finer)),
                "lambda_on_each": list(check.couplings),
                "omega_log_on_each_meV": [1e3 * omega for omega in check.omega_logs],
            }
        return PhononSpectrum(couplings.energies, couplings.strengths)

    def _smearing_row(self, curve: Curve, theory: Eliashberg) -> dict[str, Any]:
        """With the job's own μ* and cutoff, so that only the smearing differs."""
        row: dict[str, Any] = {
            "file": curve.file,
            "column": curve.column,
            "smearing_meV": curve.smearing and 1e3 * curve.smearing,
            "lambda": curve.coupling,
        }
        try:
            with collect_warnings():  # of a spectrum that is only compared
                spectrum = PhononSpectrum.from_alpha2f(curve.energies, curve.values)
                tc = Eliashberg(spectrum, theory.mu_star, theory.cutoff).tc
        except InputError:  # it is unstable or negative
            return row | {"omega_log_meV": None, "tc_K": None}
        return row | {"omega_log_meV": 1e3 * spectrum.omega_log, "tc_K": tc and tc / KELVIN}

    def _spectrum_arrays(self, spectrum: PhononSpectrum) -> dict[str, Variable]:
        energies, values = (self.curve.energies, self.curve.values) if self.curve else _broadened(spectrum)
        order = np.argsort(spectrum.energies)
        sums = np.append(0, spectrum.strengths[order].cumsum())
        running = sums[np.searchsorted(spectrum.energies[order], energies, "right")]
        return {
            "energy": Variable(("energy",), 1e3 * energies, "meV"),
            "alpha2F": Variable(("energy",), values),
            "running_lambda": Variable(("energy",), running),
        }

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        summary: dict[str, Any] = {"conventions": {}, "convergence": {}}
        spectrum = self._from_model(self.source, summary) if isinstance(self.source, Crystal) else self.source
        announce("Eliashberg", 0, "Tc")
        theory = Eliashberg(spectrum, self.job.mu_star, self._cutoff(spectrum))
        bcs = BCS(spectrum.coupling - self.job.mu_star, spectrum.omega_log)
        summary |= {
            "lambda": spectrum.coupling,
            "omega_log_meV": 1e3 * spectrum.omega_log,
            "omega_2_meV": 1e3 * spectrum.omega_2,
            "cutoff_meV": 1e3 * theory.cutoff,
            "tc_K": theory.tc and theory.tc / KELVIN,
            "gap_meV": None,
            "gap_ratio": None,
        }
        summary["bcs"] = {
            "tc_K": bcs.tc / KELVIN,
            "gap_meV": 1e3 * bcs.gap_at_zero,
            "gap_ratio": 2 * bcs.gap_at_zero / bcs.tc if bcs.tc else None,
        }
        repulsion = f"μ* = {theory.mu_star:g} acts up to {1e3 * theory.cutoff:.4g} meV"
        summary["conventions"] |= {
            "eliashberg": f"isotropic, with a flat band; {repulsion}",
            "bcs": "N(0)V = λ − μ* up to ω_log, with no renormalisation, so it overrates Tc",
        }
        summary["convergence"]["tc_matsubara_change_K"] = theory.tc_change and theory.tc_change / KELVIN
        if self.curve and len(self.smearings) > 1:
            summary["smearings"] = [self._smearing_row(curve, theory) for curve in self.smearings]
            warn_if_smearings_differ(self.curve, self.smearings, [row["tc_K"] or 0.0 for row in summary["smearings"]])

        outcome = Outcome(summary, self._spectrum_arrays(spectrum))
        if theory.tc is None:
            warn(f"Tc lies below {LOWEST * spectrum.top / KELVIN:.2g} K, if there is one.")
            return outcome
        announce("Eliashberg", 0.4, "the gap")
        try:
            _add_gap(outcome, theory, theory.tc, bcs)
        except ConvergenceError as error:
            warn(f"Tc stands, but the gap is missing: {error}")
        return outcome


def _add_gap(outcome: Outcome, theory: Eliashberg, tc: float, bcs: BCS) -> None:
    """The gap against temperature, and its edge; each is added as soon as it is known."""
    gaps = [theory.gap(fraction * tc)[1][0] for fraction in _REDUCED_TEMPERATURES]
    bcs_gaps = [bcs.gap(fraction * bcs.tc) if fraction < 1 else 0 for fraction in _REDUCED_TEMPERATURES]
    axis = ("reduced_temperature",)
    outcome.arrays |= {
        "reduced_temperature": Variable(axis, _REDUCED_TEMPERATURES, "", "T/Tc"),
        "gap": Variable(axis, 1e3 * np.array(gaps), "meV", "Δ(iπT)"),
        "bcs_gap": Variable(axis, 1e3 * np.array(bcs_gaps), "meV"),
    }
    edge, spread = theory.edge()
    outcome.summary |= {"gap_meV": 1e3 * edge, "gap_ratio": 2 * edge / tc}
    outcome.summary["convergence"]["gap_continuation_spread_meV"] = 1e3 * spread


def _broadened(spectrum: PhononSpectrum) -> tuple[Array, Array]:
    """α²F for the figure alone; the equations use the modes themselves."""
    from scipy.ndimage import gaussian_filter1d

    values, edges = np.histogram(
        spectrum.energies, 400, (0, 1.1 * spectrum.top), weights=spectrum.strengths * spectrum.energies / 2
    )
    return (edges[1:] + edges[:-1]) / 2, gaussian_filter1d(values / edges[1], 3)


SCHEMA = PhononSuperconductivityJob
