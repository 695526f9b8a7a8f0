"""The `exchange` task: J from the energies of spin configurations, or the configurations that would fix it."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, WrapSerializer, WrapValidator, model_validator

from yuragi.errors import InputError, collect_notes, collect_warnings, located, suggest, warn
from yuragi.files import csv_text
from yuragi.formats.extxyz import extended_xyz
from yuragi.magnetism.energy_mapping import Configuration, ExchangeFit, fit_exchange
from yuragi.magnetism.proposals import ProposalSearch, propose_configurations
from yuragi.models.products import Products
from yuragi.models.spins import HAMILTONIAN, SpinModel
from yuragi.models.structure import Structure
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome, Variable
from yuragi.steps import Scheduler
from yuragi.tables.schema import StatedEnergy, list_or_file
from yuragi.tables.sources import EngineWork, Sources
from yuragi.tables.structure import StructureTable
from yuragi.tasks.magnetism import spin_results as spin_tables
from yuragi.tasks.magnetism.configurations import (
    ConfigurationList,
    ConfigurationTable,
    EnergiesTable,
    build_configurations,
    from_csv,
)
from yuragi.tasks.magnetism.engine_configurations import ConfigurationEngineTable
from yuragi.tasks.magnetism.order_keys import OrderTable
from yuragi.tasks.task import Job, Problem


class ExchangeJob(Job):
    shells: Annotated[int, Field(ge=1, le=50)]
    configurations: Annotated[ConfigurationList, WrapValidator(list_or_file), WrapSerializer(list_or_file)] | None = (
        None
    )
    energies: EnergiesTable | None = None
    magnetic: Annotated[list[str], Field(min_length=1)] | None = None
    energy_error: Annotated[StatedEnergy, Field(gt=0)] | None = None
    offset_per_cell: bool = False
    propose: bool = False
    dopants: Literal["random", "ordered"] = "random"
    write: spin_tables.Formats = Field(default_factory=list)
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

    def gives(self) -> set[str]:
        return set() if self.propose else {"structure", "spins"}

    def _structure(self, sources: Sources) -> Structure | None:
        structure = self.structure.build(sources) if self.structure else None
        if structure and self.configurations is None:
            if self.magnetic is None and len(set(structure.species)) > 1:
                raise InputError(f'magnetic: name the species that carry a spin, like ["{structure.species[0]}"].')
            known = {*structure.species, *structure.aliases}
            if unknown := set(self.magnetic or ()) - known:
                raise InputError(f"magnetic: there is no `{min(unknown)}`. {suggest(min(unknown), known)}")
        return structure

    def _tables(self, sources: Sources) -> tuple[list[tuple[str, ConfigurationTable]], Sources]:
        if isinstance(given := self.configurations, str):
            return from_csv(sources.path(given)), replace(sources, folder=sources.path(given).parent)
        return [(f"configurations[{i}]", table) for i, table in enumerate(given or [])], sources

    def engine_work(self, sources: Sources) -> dict[str, EngineWork[Any]]:
        if self.first_principles is None:
            return {}
        return {"first_principles": self._work(self.first_principles, *self._tables(sources), self._structure(sources))}

    def prepare(self, sources: Sources) -> Problem:
        structure = self._structure(sources)
        if structure and self.propose:
            with located("shells"):
                search = ProposalSearch.of(structure, self.magnetic or structure.species, self.shells)
            return ProposalProblem(search, self.shells)
        energies = self.energies.read(sources) if self.energies else None
        if self.first_principles:
            configurations, noise, _ = sources.made["first_principles"]
        else:
            tables, sources = self._tables(sources)
            configurations, noise = build_configurations(tables, sources, structure, energies, self.magnetic), 0.0
        apart = self.offset_per_cell or bool(
            self.first_principles
        )  # an engine's energies subtract only within one cell
        with located("configurations"):
            error = self.energy_error or noise or None
            found = fit_exchange(configurations, self.shells, energy_error=error, offset_per_cell=apart)
            model = found.model(random=self.dopants == "random") if self.order or self.write else None
        later_costs = []
        if self.order and model:
            with located("order"):
                later_costs = self.order.problem(self.order.applied_to(model)).costs()
        files = spin_tables.written(model, self.write) if model else {}
        return ExchangeProblem(self, configurations, found, model, files, later_costs)

    def _work(
        self,
        engine: ConfigurationEngineTable,
        tables: list[tuple[str, ConfigurationTable]],
        sources: Sources,
        structure: Structure | None,
    ) -> EngineWork[Any]:
        """Those given, or else the fewest that fix the shells. A short rank is refused before the engine runs."""
        if structure and not tables:
            with located("shells"):
                wanted = propose_configurations(
                    structure, self.magnetic or list(structure.species), self.shells
                ).configurations
        else:
            if given := [where for where, own in tables if own.energy is not None]:
                raise InputError(f"{given[0]}: its energy would not fit the engine's. Remove it.")
            blank = [(where, own.model_copy(update={"energy": 0.0})) for where, own in tables]
            wanted = build_configurations(blank, sources, structure, None, self.magnetic)
            with located("configurations"), collect_warnings(), collect_notes():  # of energies that are not yet known
                fit_exchange(wanted, self.shells, offset_per_cell=True)
        with located("first_principles"):
            return engine.work(sources, list(wanted))


@dataclass(frozen=True, eq=False)
class ExchangeProblem(Problem):
    job: ExchangeJob
    configurations: list[Configuration]
    found: ExchangeFit
    model: SpinModel | None
    files: dict[str, str]
    later_costs: list[Cost]  # of [order]; the fit itself is done

    def costs(self) -> list[Cost]:
        return self.later_costs

    def describe(self) -> dict[str, str]:
        parent = self.found.shells.parent
        return {
            "undoped crystal": f"{', '.join(parent.labels)}; space group {parent.space_group.symbol}",
            "configurations": ", ".join(own.name for own in self.configurations),
            "unknowns": ", ".join(self.found.names),
            "hamiltonian": HAMILTONIAN,
        }

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        found, (values, errors, residuals, freedom) = self.found, self.found.fit
        rows = [
            {"name": name, "pair": "-".join(key.pair), "shell": key.shell, "distance_A": found.shells.distance(key)}
            | {"J_meV": 1e3 * values[i], "error_meV": None if errors is None else 1e3 * errors[i]}
            for i, (name, key) in enumerate(zip(found.names, found.classes, strict=True))
        ]
        energies = np.array([own.energy for own in self.configurations])
        summary: dict[str, Any] = {"J_meV": _by_pair(rows, "J_meV"), "J_error_meV": _by_pair(rows, "error_meV")}
        summary |= {"couplings": rows, "residuals_meV": 1e3 * residuals, "conventions": {"hamiltonian": HAMILTONIAN}}
        summary["convergence"] = {
            "rank": len(values),
            "spare_configurations": freedom,
            "largest_residual_meV": 1e3 * np.abs(residuals).max(),
            "space_group": found.shells.parent.space_group.symbol,
        }
        arrays = {
            "configuration": Variable(("configuration",), np.array([own.name for own in self.configurations])),
            "total_energy": Variable(("configuration",), energies, "eV", "as given"),
            "exchange_energy": Variable(("configuration",), found.design @ values, "eV", "by the fit, without E0"),
            "coefficients": Variable(("configuration", "coupling"), found.design, "", "∂E/∂J"),
        }
        outcome = Outcome(summary, arrays, self.files)
        with suppress(InputError), collect_warnings():
            model = self.model or found.model(random=self.job.dopants == "random")
            outcome.product_trees = Products(structure=model.structure, spins=model).to_trees()
        if self.model and self.model.is_random:
            summary["conventions"]["dopants"] = "at random, in the share that the configurations have"
        if self.job.order and errors is not None and (share := errors.max() / np.abs(values).max()) > 0.01:
            warn(f"The error of Tc leaves out that of the couplings, which is about {share:.0%} of the largest.")
        if self.job.order:
            found.warn_of_undecided_order(random=self.job.dopants == "random")
        return self.job.order.follow(self.model, outcome, scheduler) if self.job.order and self.model else outcome


def _by_pair(rows: list[dict[str, Any]], key: str) -> dict[str, list[float | None]]:
    """Shell by shell, with null for one in which the pair has no bond."""
    table: dict[str, list[float | None]] = {}
    last = {row["pair"]: 0 for row in rows}
    for row in rows:
        table.setdefault(row["pair"], []).extend([None] * (row["shell"] - last[row["pair"]] - 1) + [row[key]])
        last[row["pair"]] = row["shell"]
    return table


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
        matrix, files = proposal.supercell.matrix, {}
        rows = [{"name": own.name, "spins": own.spins, "supercell": matrix} for own in proposal.configurations]
        for own in proposal.configurations:
            files[f"{own.name}.extxyz"] = extended_xyz(own.structure, own.spins)
        files["configurations.csv"] = csv_text(
            [
                {"name": own.name, "energy_eV": "", "spins": own.spins.tolist(), "supercell": matrix.tolist()}
                for own in proposal.configurations
            ]
        )
        summary = {"configurations": rows, "supercell": matrix, "conventions": {"hamiltonian": HAMILTONIAN}}
        summary["error_per_energy_error"] = dict(zip(proposal.names, proposal.amplification, strict=True))
        return Outcome(summary, files=files)


SCHEMA = ExchangeJob
