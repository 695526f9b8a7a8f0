"""The order of a spin model and its temperature, by every method in one call, with all their checks."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Literal, NamedTuple, get_args

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError, located, suggest, warn
from yuragi.magnetism.cautions import caution_of_mean_field
from yuragi.magnetism.decoupling import Tyablikov, tyablikov, tyablikov_cost, why_no_tyablikov
from yuragi.magnetism.lattice import Lattice
from yuragi.magnetism.logbook import Logbook, with_logbook
from yuragi.magnetism.names import name_order
from yuragi.magnetism.ordering import MeanField, mean_field, mean_field_cost, reduction_cost, simplest_cell, spin_path
from yuragi.magnetism.scan import USUAL_STEPS, Curves, MonteCarloSettings, require_run, sample, sample_cost
from yuragi.magnetism.simulation import (
    MonteCarlo,
    expected_order,
    lattices_for,
    monte_carlo_cost,
    require_ladder,
    search_for_tc,
)
from yuragi.models.folding import with_positive_half
from yuragi.models.spins import SpinModel, require_spin_model
from yuragi.models.zone import KPath
from yuragi.numerics.limits import Cost, require_all
from yuragi.steps import HERE, Scheduler

Method = Literal["mean-field", "tyablikov", "monte-carlo"]
METHODS: tuple[Method, ...] = get_args(Method)

# Seconds. A stage that takes longer is not done just to tell the cost of the next, and is worth storing.
_QUICK = 10.0


class ModeTemperatures(NamedTuple):
    """At which mean field orders each mode, on the standard path of the spins' primitive cell."""

    path: KPath
    temperatures: Array  # eV, (point, mode), the highest first


@dataclass(frozen=True, eq=False)
class MagneticOrder:
    """The order that sets in first, and its temperature by each method.

    Temperatures are in eV. What belongs to a method that was not asked for is None.
    """

    name: str  # like "antiferromagnetic"; `name_order` lists them
    q: Array  # reduced in the cell as given, with components in (−½, ½]
    q_cartesian: Array  # unfolded, in 1/Å; within the layers or along the chains, if those are not coupled
    arms: int | None  # wave vectors that order together in the primitive cell; None if they fill a line or surface
    modes: int  # patterns that order together at each
    methods: tuple[Method, ...]
    model: SpinModel = field(repr=False)  # as it was solved: with the quantum factor, if any
    mean_field: MeanField = field(repr=False)  # of the whole model but its field; it names the order
    mode_temperatures: ModeTemperatures = field(repr=False)
    tc_mean_field: float | None = None  # of the isotropic J alone
    tc_mean_field_anisotropic: float | None = None  # with the tensors and single-ion terms, if there are any
    tyablikov: Tyablikov | None = None  # of the isotropic J alone; None also if it says nothing of these spins
    averages: Curves | None = field(default=None, repr=False)  # at the `temperatures` asked for
    monte_carlo: MonteCarlo | None = field(default=None, repr=False)  # the search, with every transition

    @property
    def tc(self) -> float | None:
        """By Monte Carlo. None also if it finds no transition; a warning then says why."""
        return self.monte_carlo.temperature if self.monte_carlo else None

    @property
    def tc_error(self) -> float | None:
        """One standard deviation, of statistics and finite size together."""
        return self.monte_carlo.error if self.monte_carlo else None


def find_order(
    model: SpinModel,
    methods: Sequence[Method] | None = None,
    *,
    quantum_factor: bool = False,
    settings: MonteCarloSettings | None = None,
    temperatures: Sequence[float] | None = None,
    steps: int = USUAL_STEPS,
    scheduler: Scheduler = HERE,
) -> MagneticOrder:
    """The order of a spin model and its temperature by each method, in eV, with every check of the job.

    methods: of "mean-field", "tyablikov" and "monte-carlo"; by default all that apply.
    quantum_factor: multiply the couplings by √((S_i + 1)(S_j + 1)/S_i S_j), which needs each S.
    settings: of Monte Carlo.
    temperatures: in eV, at which Monte Carlo also gives `averages`. With a single size, it then seeks no Tc.
    steps: of each chain, for those averages.
    scheduler: if it has a folder, a call that was killed goes on from there, and ends with the same numbers.

    Raises ConvergenceError if a method fails. Its `reached` is the result as far as it got.
    """
    plan = plan_order(
        model, methods, quantum_factor=quantum_factor, settings=settings, temperatures=temperatures, steps=steps
    )
    plan.require_sizes()
    require_all(plan.costs())
    return plan.solve(scheduler)


def plan_order(
    model: SpinModel,
    methods: Sequence[Method] | None,
    *,
    quantum_factor: bool,
    settings: MonteCarloSettings | None,
    temperatures: Sequence[float] | None,
    steps: int,
) -> "OrderPlan":
    """What `find_order` will do with these arguments, before any work."""
    require_spin_model(model)
    model = model.completed()
    if quantum_factor:
        with located("quantum_factor"):
            model = model.with_quantum_factor()
    if temperatures is not None:
        require_run(temperatures, steps)
    averaged_at = () if temperatures is None else tuple(temperatures)
    return OrderPlan(
        model, quantum_factor, _chosen(methods, model), settings or MonteCarloSettings(), averaged_at, steps
    )


def _chosen(methods: Sequence[Method] | None, model: SpinModel) -> tuple[Method, ...]:
    """In the order in which they are done."""
    if methods is None:
        return tuple(name for name in METHODS if name != "tyablikov" or not why_no_tyablikov(model))
    if isinstance(methods, str) or not methods:
        raise InputError('methods: give a list of one or more, like ["mean-field"].')
    for name in methods:
        if name not in METHODS:
            raise InputError(f"methods: `{name}` is not known. {suggest(name, METHODS)}")
    return tuple(name for name in METHODS if name in methods)


@dataclass(frozen=True, eq=False)
class OrderPlan:
    """One from `plan_order`. It tells its lattices and its costs without the long work of `solve`."""

    model: SpinModel
    quantum_factor: bool  # the model's couplings hold it
    methods: tuple[Method, ...]
    settings: MonteCarloSettings
    temperatures: tuple[float, ...]  # of the averages, in eV; there may be none
    steps: int

    @cached_property
    def lattices(self) -> list[Lattice]:
        """Those of Monte Carlo, growing."""
        return lattices_for(expected_order(self.model, self.settings), self.settings)

    @property
    def _lattice_of_averages(self) -> Lattice:
        """The largest that was given, or else the third of those chosen."""
        return self.lattices[-1] if self.settings.sizes else self.lattices[:3][-1]

    @property
    def _seeks_tc(self) -> bool:
        return not self.temperatures or len(self.lattices) > 1

    def require_sizes(self) -> None:
        """Refuses given sizes that do not hold the order, or whose cumulants cannot cross."""
        if "monte-carlo" in self.methods and self.settings.sizes:
            lattices = self.lattices  # each refuses a size that does not suit it
            if self._seeks_tc:
                require_ladder(lattices)

    def costs(self) -> list[Cost]:
        """Each stage needs the one before to tell its size. After a slow one, the solvers check their own."""
        return self._costs

    @cached_property
    def _costs(self) -> list[Cost]:
        reduction = reduction_cost(self.model)
        if reduction.seconds > _QUICK:
            return [reduction]
        primitive, _ = simplest_cell(self.model)
        ranking = mean_field_cost(primitive, anisotropic=True)
        costs = [reduction, ranking]
        if "tyablikov" in self.methods and not why_no_tyablikov(primitive):
            costs.append(tyablikov_cost(primitive))
        if "monte-carlo" in self.methods and ranking.seconds < _QUICK:
            if self.temperatures:
                costs.append(sample_cost(self._lattice_of_averages, len(self.temperatures), self.steps, self.settings))
            if self._seeks_tc:
                costs.append(monte_carlo_cost(self.lattices, self.settings))
        return costs

    def solve(self, scheduler: Scheduler = HERE) -> MagneticOrder:
        """As `find_order`."""
        result = self._by_mean_field()
        if "tyablikov" in self.methods:
            try:
                result = replace(result, tyablikov=self._by_tyablikov(result.mean_field, scheduler))
            except ConvergenceError as error:
                raise ConvergenceError(str(error), result) from None
        if "monte-carlo" in self.methods:
            identity = ("order", self.model, self.settings, self.temperatures, self.steps)
            result = with_logbook(scheduler, identity, partial(self._with_monte_carlo, result))
        return result

    def _by_mean_field(self) -> MagneticOrder:
        """It names the order, whichever methods are asked for."""
        model = self.model
        isotropic = mean_field(model) if model.exchange.any() else None
        order = mean_field(model, anisotropic=True) if model.is_anisotropic or isotropic is None else isotropic
        landscape = order.landscape
        named = name_order(order)
        path = spin_path(order.model)
        result = MagneticOrder(
            name=named.name,
            q=with_positive_half(order.q).round(9) + 0.0,
            q_cartesian=landscape.cartesian(landscape.arms[0]).round(9) + 0.0,
            arms=None if landscape.is_flat or landscape.is_degenerate else len(landscape.arms),
            modes=named.modes,
            methods=self.methods,
            model=model,
            mean_field=order,
            mode_temperatures=ModeTemperatures(path, landscape.highest_few(path.points)),
        )
        if any(model.field):
            warn(
                "Only Monte Carlo counts the field. The order, mean field and Tyablikov's method are those without it."
            )
        if "mean-field" not in self.methods:
            return result
        caution_of_mean_field(model)
        return replace(
            result,
            tc_mean_field=isotropic.temperature if isotropic else 0.0,
            tc_mean_field_anisotropic=order.temperature if model.is_anisotropic else None,
        )

    def _by_tyablikov(self, order: MeanField, scheduler: Scheduler) -> Tyablikov | None:
        if reason := why_no_tyablikov(self.model):
            warn(reason)
            return None
        # A long integral is stored, so that a kill during Monte Carlo does not lose it.
        is_worth_storing = "monte-carlo" in self.methods and tyablikov_cost(order.model).seconds > _QUICK
        (result,) = (scheduler if is_worth_storing else HERE).values("Tyablikov", [partial(tyablikov, self.model)])
        if self.model.is_anisotropic and not result.temperature:  # a zero says nothing of anisotropic spins
            return None
        return result

    def _with_monte_carlo(self, result: MagneticOrder, logbook: Logbook) -> MagneticOrder:
        """The averages and the search share one logbook, so that a kill during the second loses none of the first."""
        if self.temperatures:
            averages = sample(self._lattice_of_averages, self.temperatures, self.steps, self.settings, logbook)
            result = replace(result, averages=averages)
        if not self._seeks_tc:
            return result
        # Without given sizes, Monte Carlo works in the cell in which the order was named.
        order = result.mean_field if self.settings.sizes is None else expected_order(self.model, self.settings)
        try:
            return replace(result, monte_carlo=search_for_tc(order, self.lattices, self.settings, logbook))
        except ConvergenceError as error:
            raise ConvergenceError(str(error), replace(result, monte_carlo=error.reached)) from None
