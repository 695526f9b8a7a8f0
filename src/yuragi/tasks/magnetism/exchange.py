"""The `exchange` task: J from the energies of spin configurations, or the configurations that would fix it."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from yuragi.errors import InputError, located, repeat
from yuragi.files import csv_text
from yuragi.formats.extxyz import extended_xyz
from yuragi.magnetism.configurations import checked_magnetic
from yuragi.magnetism.energy_mapping import ExchangeFit, FittedCoupling, fit_exchange
from yuragi.magnetism.proposals import Proposal, ProposalSearch
from yuragi.models.products import Products, add_cautions
from yuragi.models.spins import HAMILTONIAN
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome, Variable
from yuragi.steps import Scheduler
from yuragi.tables.schema import StatedEnergy
from yuragi.tables.sources import EngineWork, Sources
from yuragi.tables.structure import StructureTable
from yuragi.tasks.magnetism import spin_results
from yuragi.tasks.magnetism.configurations import ConfigurationsKey, ConfigurationTables, EnergiesTable
from yuragi.tasks.magnetism.engine_configurations import ConfigurationEngineTable
from yuragi.tasks.magnetism.order_keys import OrderTable
from yuragi.tasks.task import Job, Problem
from yuragi.workflows.exchange import patterns_to_compute


class ExchangeJob(Job):
    file_keys = ("configurations",)

    shells: Annotated[int, Field(ge=1, le=50)]
    configurations: ConfigurationsKey | None = None
    energies: EnergiesTable | None = None
    magnetic: Annotated[list[str], Field(min_length=1)] | None = None
    energy_error: Annotated[StatedEnergy, Field(gt=0)] | None = None
    offset_per_cell: bool = False
    propose: bool = False
    dopants: Literal["random", "ordered"] = "random"
    write: spin_results.Formats = Field(default_factory=list)
    structure: StructureTable | None = None
    order: OrderTable | None = None
    first_principles: ConfigurationEngineTable | None = None

    @model_validator(mode="after")
    def _one_purpose(self) -> Self:
        if self.first_principles:
            if self.propose or self.energies or (self.configurations is None and self.structure is None):
                raise InputError(
                    "first_principles: it needs [structure] or `configurations`, and no `propose` or `energies`."
                )
        elif self.propose == (self.configurations is not None):
            raise InputError("give `configurations` to fit, or set propose = true to be told which to compute.")
        if self.propose and (self.structure is None or self.order or self.write or self.energies):
            raise InputError("propose = true needs [structure], and takes no `order`, `write` or `energies`.")
        return self

    @model_validator(mode="after")
    def _configurations_are_complete(self) -> Self:
        listed = self.configurations if isinstance(self.configurations, list) else []
        for number, table in enumerate(listed):
            with located(f"configurations[{number}]"):
                table.check_keys(
                    has_structure=self.structure is not None,
                    has_energies=self.energies is not None,
                    has_engine=self.first_principles is not None,
                )
        return self

    @property
    def has_random_dopants(self) -> bool:
        return self.dopants == "random"

    def gives(self) -> set[str]:
        return set() if self.propose else {"structure", "spins"}

    def engine_work(self, sources: Sources) -> dict[str, EngineWork[Any]]:
        if self.first_principles is None:
            return {}
        structure = self.structure.build(sources) if self.structure else None
        if self.configurations is None:
            assert structure is not None
            patterns = patterns_to_compute(structure, self.shells, self.magnetic)
        else:
            tables = ConfigurationTables.of(self.configurations, sources).without_energies()
            patterns = patterns_to_compute(tables.build(structure, None, self.magnetic), self.shells, None)
        with located("first_principles"):
            return {"first_principles": self.first_principles.work(sources, patterns)}

    def prepare(self, sources: Sources) -> Problem:
        if self.propose:
            return self._search(sources)
        fit = self._fit(sources)
        if not (self.order or self.write):
            return ExchangeProblem(self, fit, {}, [])
        with located("configurations"):
            model = fit.model(random=self.has_random_dopants)
        costs = self.order.costs(model) if self.order else []
        return ExchangeProblem(self, fit, spin_results.written(model, self.write), costs)

    def _search(self, sources: Sources) -> "ProposalProblem":
        assert self.structure is not None
        structure = self.structure.build(sources)
        magnetic = checked_magnetic(structure, self.magnetic)
        with located("shells"):
            return ProposalProblem(ProposalSearch.of(structure, magnetic, self.shells), self.shells)

    def _fit(self, sources: Sources) -> ExchangeFit:
        """It is quick, and is made here so that `yuragi check` refuses energies that fix too little."""
        if self.first_principles:
            with located("configurations"):
                return sources.made["first_principles"].fit(self.shells, self.energy_error)
        assert self.configurations is not None
        structure = self.structure.build(sources) if self.structure else None
        energies = self.energies.read(sources) if self.energies else None
        configurations = ConfigurationTables.of(self.configurations, sources).build(structure, energies, self.magnetic)
        with located("configurations"):
            return fit_exchange(
                configurations, self.shells, energy_error=self.energy_error, offset_per_cell=self.offset_per_cell
            )


@dataclass(frozen=True, eq=False)
class ExchangeProblem(Problem):
    job: ExchangeJob
    fit: ExchangeFit
    files: dict[str, str]
    order_costs: list[Cost]

    def costs(self) -> list[Cost]:
        return self.order_costs

    def describe(self) -> dict[str, str]:
        parent = self.fit.shells.parent
        return {
            "undoped crystal": f"{', '.join(parent.labels)}; space group {parent.space_group.symbol}",
            "configurations": ", ".join(configuration.name for configuration in self.fit.configurations),
            "unknowns": ", ".join(self.fit.names),
            "hamiltonian": HAMILTONIAN,
        }

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        random = self.job.has_random_dopants
        model, cautions = self.fit.model_if_any(random=random)
        trees = Products(structure=self.fit.structure(random=random), spins=model).to_trees()
        outcome = Outcome(_summary(self.fit), _arrays(self.fit), self.files, product_trees=trees)
        if model is None:
            return outcome
        add_cautions(trees["spins"], cautions)
        if model.is_random and (self.job.order or self.job.write):
            outcome.summary["conventions"]["dopants"] = "at random, in the share that the configurations have"
        if self.job.order is None:
            return outcome
        repeat(cautions, {})  # [order] goes on with the spins here
        return self.job.order.follow(model, outcome, scheduler)


def _summary(exchange: ExchangeFit) -> dict[str, Any]:
    rows = [_row(coupling) for coupling in exchange.couplings]
    residuals = 1e3 * exchange.fit.residuals
    return {
        "J_meV": _by_pair(rows, "J_meV"),
        "J_error_meV": _by_pair(rows, "error_meV"),
        "couplings": rows,
        "residuals_meV": residuals,
        "conventions": {"hamiltonian": HAMILTONIAN},
        "convergence": {
            "rank": len(rows),
            "spare_configurations": exchange.fit.freedom,
            "largest_residual_meV": np.abs(residuals).max(),
            "space_group": exchange.shells.parent.space_group.symbol,
        },
    }


def _row(coupling: FittedCoupling) -> dict[str, Any]:
    return {
        "name": coupling.name,
        "pair": "-".join(coupling.pair),
        "shell": coupling.shell,
        "distance_A": coupling.distance,
        "J_meV": 1e3 * coupling.J,
        "error_meV": None if coupling.error is None else 1e3 * coupling.error,
    }


def _by_pair(rows: list[dict[str, Any]], key: str) -> dict[str, list[float | None]]:
    """Shell by shell, with null for one in which the pair has no bond."""
    table: dict[str, list[float | None]] = {}
    last_shell: dict[str, int] = {}
    for row in rows:
        values = table.setdefault(row["pair"], [])
        skipped = row["shell"] - last_shell.get(row["pair"], 0) - 1
        values += [None] * skipped
        values.append(row[key])
        last_shell[row["pair"]] = row["shell"]
    return table


def _arrays(exchange: ExchangeFit) -> dict[str, Variable]:
    names = np.array([configuration.name for configuration in exchange.configurations])
    energies = np.array([configuration.energy for configuration in exchange.configurations])
    fitted = exchange.design @ exchange.fit.values
    return {
        "configuration": Variable(("configuration",), names),
        "total_energy": Variable(("configuration",), energies, "eV", "as given"),
        "exchange_energy": Variable(("configuration",), fitted, "eV", "by the fit, without E0"),
        "coefficients": Variable(("configuration", "coupling"), exchange.design, "", "∂E/∂J"),
    }


@dataclass(frozen=True, eq=False)
class ProposalProblem(Problem):
    search: ProposalSearch
    shells: int

    def describe(self) -> dict[str, str]:
        magnetic = ", ".join(sorted({name for name in self.search.species if name}))
        return {"to propose": f"configurations that fix {self.shells} shells of {magnetic}"}

    def costs(self) -> list[Cost]:
        return [self.search.cost()]

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        with located("shells"):
            proposal = self.search.run()
        matrix = proposal.supercell.matrix
        summary = {
            "configurations": [
                {"name": pattern.name, "spins": pattern.spins, "supercell": matrix}
                for pattern in proposal.configurations
            ],
            "supercell": matrix,
            "conventions": {"hamiltonian": HAMILTONIAN},
            "error_per_energy_error": dict(zip(proposal.names, proposal.amplification, strict=True)),
        }
        return Outcome(summary, files=_files_to_compute(proposal))


def _files_to_compute(proposal: Proposal) -> dict[str, str]:
    """A structure file for each configuration, and a table to fill the energies into."""
    files = {}
    rows = []
    supercell = proposal.supercell.matrix.tolist()
    for pattern in proposal.configurations:
        files[f"{pattern.name}.extxyz"] = extended_xyz(pattern.structure, pattern.spins)
        rows.append({"name": pattern.name, "energy_eV": "", "spins": pattern.spins.tolist(), "supercell": supercell})
    return files | {"configurations.csv": csv_text(rows)}


SCHEMA = ExchangeJob
