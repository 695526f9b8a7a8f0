"""The `fit-bands` task: Slater-Koster integrals from given bands, and their decay from those of a scaled cell."""

import json
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from yuragi.cdw.fitting import fit_cost
from yuragi.cdw.slater_koster_fit import SlaterKosterFit, fit_slater_koster
from yuragi.errors import ConvergenceError, InputError, located, note
from yuragi.formats.band_table import BandTable, read_band_table
from yuragi.models.mesh import Mesh
from yuragi.models.products import Products, trees_of_lattice
from yuragi.models.slater_koster import Bond
from yuragi.models.tight_binding import TightBinding
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome, Tree, Variable
from yuragi.steps import Scheduler
from yuragi.tables.engine import Counts, EngineTable
from yuragi.tables.model import ModelTable
from yuragi.tables.schema import Energy
from yuragi.tables.sources import EngineWork, Sources
from yuragi.tables.structure import StructureTable
from yuragi.tasks.task import Job, Problem
from yuragi.workflows.engine_bands import bands_below, bands_to_fit

_DECIMALS = 6  # of the fitted numbers, in the summary and in model.toml
_LEAST_HOPPING = 1e-7  # eV; a smaller one is not listed
_CONVENTIONS = {
    "integrals": "σ, π, δ in eV, with the lower shell at the origin; decays in 1/Å",
    "errors": "band_error_eV is the rms miss at a k-point that is left out, and rms_eV at the fitted ones",
}


class BandsEngineTable(EngineTable):
    bands_mesh: Counts | None = None

    @model_validator(mode="after")
    def _paramagnetic_espresso(self) -> Self:
        self.require_espresso("bands to fit")
        if self.spins:
            raise InputError("spins: a Slater-Koster model is paramagnetic. Remove this key.")
        return self

    def work(self, sources: Sources, model: TightBinding, scale: float | None) -> EngineWork[BandTable]:
        """The bands of this model's orbitals. Its hoppings do not enter, so another start runs no engine again."""
        engine = self.espresso(sources, model.structure, "bands to fit")
        bands_below(engine, model.structure, model.electrons)  # refuses them before anything runs
        assert model.electrons is not None
        mesh = Mesh(tuple(self.bands_mesh)) if self.bands_mesh else None
        call = partial(bands_to_fit, engine, model.structure, model.size, model.electrons, mesh=mesh, stretch=scale)

        def account(bands: BandTable) -> Outcome:
            return Outcome({"first_principles": engine.summary()}, files={"bands.dat": bands.text()})

        return EngineWork("Bands to fit", call, account)


class FitBandsJob(Job):
    file_keys = ("bands",)

    bands: str | None = None
    unit: str | None = None
    first_principles: BandsEngineTable | None = None
    scale: Annotated[float, Field(gt=0.8, lt=1.2)] | None = None
    window: Annotated[Energy, Field(gt=0)] = 1.0
    restraint: Annotated[float, Field(ge=0)] = 1.0
    structure: StructureTable
    model: ModelTable

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.exactly_one("bands", "first_principles")
        if not self.model.bonds or self.model.changes:
            raise InputError("model: give the `bonds` to fit, with values to start from, and no `changes`.")
        if self.scale == 1:
            raise InputError("scale: a cell that is not strained tells no decay. Give its factor, like 1.02.")
        if self.unit and self.first_principles:
            raise InputError("unit: it is that of a `bands` file, and an engine's bands need none. Remove it.")
        return self

    def gives(self) -> set[str]:
        return {"structure", "electrons", "coupling"}

    def engine_work(self, sources: Sources) -> dict[str, EngineWork[Any]]:
        if self.first_principles is None:
            return {}
        start = self.model.lattice(sources, self.structure)
        with located("first_principles"):
            return {"first_principles": self.first_principles.work(sources, start.hamiltonian, self.scale)}

    def prepare(self, sources: Sources) -> "FitBandsProblem":
        start = self.model.lattice(sources, self.structure)
        if self.bands is None:
            bands = sources.made["first_principles"]
        else:
            bands = read_band_table(sources.path(self.bands), start, unit=self.unit, has_strained=bool(self.scale))
        rigid = self.model.written(start.structure).with_electrons(self.model.electrons)
        bonds = [Bond(**vars(row)) for row in self.model.bonds or []]
        return FitBandsProblem(self, rigid, bonds, bands)


@dataclass(frozen=True, eq=False)
class FitBandsProblem(Problem):
    job: FitBandsJob
    rigid: TightBinding
    bonds: list[Bond]
    bands: BandTable

    def describe(self) -> dict[str, str]:
        return {
            "orbitals": ", ".join(self.rigid.labels),
            "to fit": f"{len(self.bonds)} shells of bonds to {len(self.bands.k)} k-points",
        }

    def costs(self) -> list[Cost]:
        return [fit_cost(self.rigid, self.bonds, len(self.bands.k))]

    def _fit(self) -> SlaterKosterFit:
        with located("bands"):
            return fit_slater_koster(
                self.rigid,
                self.bonds,
                self.bands.k,
                self.bands.energies,
                strained=self.bands.strained,
                stretch=self.job.scale,
                window=self.job.window,
                restraint=self.job.restraint,
            )

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        try:
            fit = self._fit()
        except ConvergenceError as error:  # an outcome, so that an engine's bands.dat is stored with it
            return Outcome({}, failure=str(error))
        bands = self.bands
        bonds = [_bond_row(bond) for bond in fit.bonds]
        hoppings = _hopping_rows(fit.rigid)
        summary = _errors(fit) | {"bonds": bonds, "hoppings": hoppings, "conventions": _CONVENTIONS}
        arrays = {
            "k": Variable(("point", "axis"), bands.k),
            "given": Variable(("point", "band"), bands.energies, "eV"),
            "fitted": Variable(("point", "band"), bands.energies + fit.misses, "eV"),
        }
        files = {"model.toml": _model_file(self.job.model, hoppings, bonds)}
        return Outcome(summary, arrays, files, product_trees=_product_trees(fit))


def _errors(fit: SlaterKosterFit) -> dict[str, Any]:
    summary = {
        "band_error_eV": fit.quality.band_error,
        "zone_error_eV": fit.quality.zone_error,
        "rms_eV": fit.rms,
        "largest_miss_eV": fit.largest_miss,
        "rms_in_window_eV": fit.rms_in_window,
        "standard_errors": [{"of": name, "error": error} for name, error in fit.quality.standard_errors.items()],
    }
    if fit.change_rms is not None:
        summary["change_rms_eV"] = fit.change_rms
        summary["change_miss_rms_eV"] = fit.change_miss_rms
    return summary


def _product_trees(fit: SlaterKosterFit) -> dict[str, Tree]:
    trees = Products(structure=fit.rigid.structure).to_trees()
    try:
        return trees | trees_of_lattice(fit.model)
    except InputError as error:  # the fit and its errors still stand, and show what went wrong
        note("products", f"The fitted model is not handed on, since {error}")
        return trees


def _bond_row(bond: Bond) -> dict[str, Any]:
    """As `model.bonds` takes it."""
    row = {key: value for key, value in bond._asdict().items() if value not in (None, [], ())}
    for key in row.keys() & {"distance", "hopping", "overlap", "decay"}:
        row[key] = np.round(row[key], _DECIMALS).tolist()
    return row


def _hopping_rows(model: TightBinding) -> list[dict[str, Any]]:
    """As `model.hoppings` takes them: one of each Hermitian pair."""
    rows = []
    for cell, left, right, hopping in zip(*model.terms(), strict=True):
        is_first_of_pair = (*cell, right - left) >= (0, 0, 0, 0)
        if is_first_of_pair and abs(hopping) > _LEAST_HOPPING:
            t = [hopping.real, hopping.imag] if hopping.imag else round(hopping.real, _DECIMALS)
            rows.append({"R": cell.tolist(), "between": [model.labels[left], model.labels[right]], "t": t})
    return rows


def _model_file(table: ModelTable, hoppings: list[dict[str, Any]], bonds: list[dict[str, Any]]) -> str:
    """The [model] table of a job. JSON's numbers, texts and lists are TOML's too."""
    lines = ["[model]", f"orbitals = {json.dumps(table.orbitals)}"]
    if table.electrons is not None:
        lines.append(f"electrons = {table.electrons}")
    for name, rows in ("hoppings", hoppings), ("bonds", bonds):
        lines.append(f"{name} = [")
        for row in rows:
            pairs = ", ".join(f"{key} = {json.dumps(value)}" for key, value in row.items())
            lines.append(f"  {{ {pairs} }},")
        lines.append("]")
    return "\n".join(lines) + "\n"


SCHEMA = FitBandsJob
