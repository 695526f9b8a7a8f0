"""The keys that the `magnetic-order` task shares with the [order] table of others."""

from dataclasses import replace
from typing import Annotated, Any

from pydantic import Field, PlainValidator

from yuragi.errors import located
from yuragi.magnetism.chains import Algorithm
from yuragi.magnetism.magnetic_order import Method, OrderPlan, plan_order
from yuragi.magnetism.scan import USUAL_STEPS, MonteCarloSettings, require_size
from yuragi.models.spins import SpinModel
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome
from yuragi.steps import Scheduler
from yuragi.tables.schema import Form, Table, Temperature
from yuragi.tables.spins import SpinPropertiesTable
from yuragi.tasks.magnetism.order_results import order_outcome


def _size(value: Any) -> Any:
    require_size(value)
    return value


Size = Annotated[Any, PlainValidator(_size), Form("one count or three")]


class MonteCarloTable(Table):
    tolerance: Annotated[float, Field(gt=0, lt=1)] = MonteCarloSettings.tolerance
    seed: Annotated[int, Field(ge=0)] = 0
    algorithm: Algorithm = "auto"
    sizes: Annotated[list[Size], Field(min_length=1, max_length=8)] | None = None
    max_work: Annotated[float, Field(gt=0)] = MonteCarloSettings.max_work
    temperatures: Annotated[list[Temperature], Field(min_length=1, max_length=1000)] | None = None
    steps: Annotated[int, Field(ge=10, le=10**6)] = USUAL_STEPS

    def settings(self) -> MonteCarloSettings:
        sizes = tuple(self.sizes) if self.sizes else None
        return MonteCarloSettings(self.tolerance, self.seed, self.algorithm, sizes, self.max_work)


class OrderKeys(Table):
    methods: Annotated[list[Method], Field(min_length=1)] | None = None
    quantum_factor: bool = False
    monte_carlo: MonteCarloTable = MonteCarloTable()

    def plan(self, model: SpinModel) -> OrderPlan:
        """The call of `find_order` that these keys stand for, checked but not yet made."""
        plan = plan_order(
            model,
            self.methods,
            quantum_factor=self.quantum_factor,
            settings=self.monte_carlo.settings(),
            temperatures=self.monte_carlo.temperatures,
            steps=self.monte_carlo.steps,
        )
        with located("monte_carlo.sizes"):
            plan.require_sizes()
        return plan


class OrderTable(OrderKeys, SpinPropertiesTable):
    """[order]: goes on from the couplings that another task has found."""

    def costs(self, model: SpinModel) -> list[Cost]:
        """The stages of `follow`. It also refuses keys that do not fit the model."""
        with located("order"):
            return self.plan(self.applied_to(model)).costs()

    def follow(self, model: SpinModel, outcome: Outcome, scheduler: Scheduler) -> Outcome:
        """The other task's outcome with the order of its model added. Its `couplings` and its products stay."""
        with located("order"):
            order = order_outcome(self.plan(self.applied_to(model)), scheduler)
        del order.summary["couplings"]
        # These two are tables to which both parts add their own lines.
        shared = {key: outcome.summary.get(key, {}) | order.summary.pop(key) for key in ("conventions", "convergence")}
        return replace(outcome, summary=outcome.summary | shared, failure=order.failure).include(order)
