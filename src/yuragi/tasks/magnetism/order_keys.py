"""The keys that the `magnetic-order` task shares with the [order] table of others."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, PlainValidator

from yuragi.errors import ConvergenceError, InputError, located, warn
from yuragi.magnetism.cautions import caution_of_mean_field
from yuragi.magnetism.decoupling import tyablikov, tyablikov_cost, why_no_tyablikov
from yuragi.magnetism.landscape import coupled_axes
from yuragi.magnetism.lattice import Lattice
from yuragi.magnetism.ordering import mean_field, mean_field_cost, reduction_cost, simplest_cell
from yuragi.magnetism.scan import MonteCarloSettings, sample, sample_cost
from yuragi.magnetism.simulation import monte_carlo, monte_carlo_cost, plan, require_ladder, usual_lattices
from yuragi.models.spins import SpinModel
from yuragi.models.stored import path_arrays
from yuragi.models.zone import KPath, zone_path
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome, Variable
from yuragi.steps import Scheduler
from yuragi.tables import spins as tables
from yuragi.tables.path import CornerTable, corners_of
from yuragi.tables.schema import Form, Table, Temperature
from yuragi.tasks.magnetism import order_results as results
from yuragi.tasks.magnetism import spin_results
from yuragi.tasks.task import Problem
from yuragi.units import KELVIN

METHODS = ("mean-field", "tyablikov", "monte-carlo")

_QUICK = 10.0  # seconds; a step that takes longer is left until the job runs


def _size(value: Any) -> Any:
    counts = value if isinstance(value, list) else [value] * 3
    if len(counts) != 3 or any(type(n) is not int or not 0 < n < 10**7 for n in counts):
        raise InputError(f"{value!r} is not a size. Give a number of cells, like 12, or three, like [24, 24, 4].")
    return value


class MonteCarloTable(Table):
    tolerance: Annotated[float, Field(gt=0, lt=1)] = MonteCarloSettings.tolerance
    seed: Annotated[int, Field(ge=0)] = 0
    algorithm: Literal["auto", "metropolis"] = "auto"
    sizes: (
        Annotated[
            list[Annotated[Any, PlainValidator(_size), Form("one count or three")]], Field(min_length=1, max_length=8)
        ]
        | None
    ) = None
    max_work: Annotated[float, Field(gt=0)] = MonteCarloSettings.max_work
    temperatures: Annotated[list[Temperature], Field(min_length=1, max_length=1000)] | None = None
    steps: Annotated[int, Field(ge=10, le=10**6)] = 2000

    def settings(self, model: SpinModel) -> MonteCarloSettings:
        free = model.bonds.cells.any(axis=0)
        sizes = [tuple(n if isinstance(n, list) else np.where(free, n, 1).tolist()) for n in self.sizes or []]
        return MonteCarloSettings(self.tolerance, self.seed, self.algorithm, tuple(sizes) or None, self.max_work)


class OrderKeys(Table):
    methods: Annotated[list[Literal["mean-field", "tyablikov", "monte-carlo"]], Field(min_length=1)] | None = None
    quantum_factor: bool = False
    monte_carlo: MonteCarloTable = MonteCarloTable()

    def problem(self, model: SpinModel, files: dict[str, str] | None = None) -> "OrderProblem":
        if self.quantum_factor:
            with located("quantum_factor"):
                model = model.with_quantum_factor()
        problem = OrderProblem(self, model, files or {})
        if "monte-carlo" in problem.methods and self.monte_carlo.sizes:
            with located("monte_carlo.sizes"):
                lattices = problem.lattices
                if not self.monte_carlo.temperatures or len(lattices) > 1:
                    require_ladder(lattices)
        return problem


class OrderTable(OrderKeys, tables.SpinPropertiesTable):
    """[order]: goes on from the couplings that another task has found."""

    def costs(self, model: SpinModel) -> list[Cost]:
        """The stages of `follow`. It also refuses keys that do not fit the model."""
        with located("order"):
            return self.problem(self.applied_to(model)).costs()

    def follow(self, model: SpinModel, outcome: Outcome, scheduler: Scheduler) -> Outcome:
        with located("order"):
            later = self.problem(self.applied_to(model)).solve(scheduler, None)
        shared = {
            key: outcome.summary.get(key, {}) | later.summary.get(key, {}) for key in ("conventions", "convergence")
        }
        summary = outcome.summary | {key: value for key, value in later.summary.items() if key != "couplings"} | shared
        return replace(outcome, summary=summary, arrays=outcome.arrays | later.arrays, failure=later.failure)


def spin_path(model: SpinModel, corners: list[CornerTable] | None = None) -> KPath:
    """Through the corners, or the standard path of the model's lattice."""
    axes = np.flatnonzero(coupled_axes(model)) if model.dimension else np.array([0])
    return zone_path(model.structure, axes, corners_of(corners))


@dataclass(frozen=True, eq=False)
class OrderProblem(Problem):
    keys: OrderKeys
    model: SpinModel  # with the quantum factor, if any
    files: dict[str, str]

    @property
    def methods(self) -> list[str]:
        if self.keys.methods:
            return [name for name in METHODS if name in self.keys.methods]
        return [name for name in METHODS if name != "tyablikov" or not why_no_tyablikov(self.model)]

    @cached_property
    def settings(self) -> MonteCarloSettings:
        return self.keys.monte_carlo.settings(self.model)

    @cached_property
    def lattices(self) -> list[Lattice]:
        return plan(self.model, self.settings)[1]

    @property
    def _lattice_of_averages(self) -> Lattice:
        return self.lattices[-1] if self.settings.sizes else self.lattices[:3][-1]

    def describe(self) -> dict[str, str]:
        facts = spin_results.describe_spins(self.model) | {"methods": ", ".join(self.methods)}
        if "monte-carlo" in self.methods:
            counts = (f"{lattice.count:.0f}" for lattice in usual_lattices(self.lattices, self.settings))
            facts["lattices"] = ", ".join(counts) + " spins"
        return facts

    def costs(self) -> list[Cost]:
        return self._costs

    @cached_property
    def _costs(self) -> list[Cost]:
        """Each stage needs the one before to tell its size. After a slow one, the solvers check their own."""
        costs = [reduction_cost(self.model)]
        if costs[-1].seconds > _QUICK:
            return costs
        small = simplest_cell(self.model)[0]
        costs.append(mean_field_cost(small, anisotropic=True))
        can_plan = costs[-1].seconds < _QUICK
        if "tyablikov" in self.methods and not why_no_tyablikov(small):
            costs.append(tyablikov_cost(small))
        if "monte-carlo" in self.methods and can_plan:
            table = self.keys.monte_carlo
            if table.temperatures:
                count = len(table.temperatures)
                costs.append(sample_cost(self._lattice_of_averages, count, table.steps, self.settings))
            if not table.temperatures or len(self.lattices) > 1:
                costs.append(monte_carlo_cost(self.lattices, self.settings))
        return costs

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        model = self.model
        conventions = spin_results.conventions(model) | {
            "spins": "classical; couplings times √((Si+1)(Sj+1)/SiSj)" if self.keys.quantum_factor else "classical"
        }
        outcome = Outcome({"conventions": conventions, "convergence": {}}, files=self.files)
        outcome.summary |= {"model": spin_results.model_summary(model), "couplings": spin_results.shell_rows(model)}
        self._mean_field(outcome)
        try:
            if "tyablikov" in self.methods:
                self._tyablikov(outcome.summary)
            if "monte-carlo" in self.methods:
                self._monte_carlo(outcome)
        except ConvergenceError as error:
            found = {key: value for key, value in outcome.summary.items() if key.startswith("tc_")}
            outcome.summary = {key: value for key, value in outcome.summary.items() if key not in found}
            outcome.summary["not_converged"], outcome.failure = found, str(error)
        return outcome

    def _mean_field(self, outcome: Outcome) -> None:
        model, summary = self.model, outcome.summary
        isotropic = mean_field(model) if model.exchange.any() else None
        order = mean_field(model, anisotropic=True) if model.is_anisotropic or isotropic is None else isotropic
        summary |= results.ordering(order)
        path = spin_path(order.model)
        if order.landscape.sparse:
            heights = order.landscape.top(path.points)[:, None] / KELVIN
        else:
            heights = order.landscape.eigenvalues(path.points)[:, ::-1][:, :24] / KELVIN
        outcome.arrays |= path_arrays(path)
        outcome.arrays["mode_temperature"] = Variable(("path", "mode"), heights, "K", "at which mean field orders it")
        if any(model.field):
            warn(
                "Only Monte Carlo counts the field. The order, mean field and Tyablikov's method are those without it."
            )
        if "mean-field" not in self.methods:
            return
        summary["tc_mean_field_K"] = isotropic.temperature / KELVIN if isotropic else 0.0
        if model.is_anisotropic:
            summary["tc_mean_field_anisotropic_K"] = order.temperature / KELVIN
        if model.is_anisotropic or any(model.field):
            summary["conventions"]["estimates"] = (
                "tc_mean_field_K and Tyablikov use the isotropic J alone, with no field"
            )
        caution_of_mean_field(model)

    def _tyablikov(self, summary: dict[str, Any]) -> None:
        summary["tc_tyablikov_K"] = None
        if reason := why_no_tyablikov(self.model):
            warn(reason)
            return
        result = tyablikov(self.model)
        if result.temperature or not self.model.is_anisotropic:  # a zero says nothing of anisotropic spins
            summary["tc_tyablikov_K"] = result.temperature / KELVIN
            summary["convergence"]["tyablikov_error_K"] = result.error / KELVIN

    def _monte_carlo(self, outcome: Outcome) -> None:
        table, summary, settings = self.keys.monte_carlo, outcome.summary, self.settings
        simple = settings.algorithm == "metropolis" or self.model.kind == "ising"
        summary["conventions"]["moves"] = "Metropolis" if simple else "heat bath with over-relaxation"
        summary["conventions"]["errors"] = "one standard deviation, from independent chains"
        if table.temperatures:
            lattice = self._lattice_of_averages
            summary["averages"] = results.average_rows(sample(lattice, table.temperatures, table.steps, settings))
            summary["convergence"]["spins_in_averages"] = lattice.count
            if len(self.lattices) == 1:
                return
        try:
            result = monte_carlo(self.model, settings)
        except ConvergenceError as error:
            outcome.arrays |= results.monte_carlo_arrays(error.reached)
            raise
        outcome.arrays |= results.monte_carlo_arrays(result)
        rows = [results.transition_row(found) for found in result.transitions]
        summary |= {"tc_K": None, "tc_error_K": None} | (rows[0] if rows else {}) | {"transitions": rows}
        if result.transitions:
            first = result.transitions[0]
            summary["convergence"] |= {
                "statistical_error_K": first.statistical_error / KELVIN,
                "size_error_K": first.size_error / KELVIN,
                "cumulant": first.cumulant,
                "spins": [round(own.spins) for own in first.cumulants],
                "chains": [own.chains for own in first.cumulants],
                "steps": [own.steps for own in first.cumulants],
                "correlation_steps": [round(own.correlation_time, 1) for own in first.cumulants],
                "order_parameter_components": int((result.parameter.groups == first.group).sum()),
            }
