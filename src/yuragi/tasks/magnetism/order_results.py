"""What is stored of a magnetic order and its Monte Carlo."""

from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.errors import ConvergenceError
from yuragi.magnetism.chains import uses_metropolis
from yuragi.magnetism.crossing import Transition
from yuragi.magnetism.magnetic_order import MagneticOrder, OrderPlan
from yuragi.magnetism.scan import Curves
from yuragi.magnetism.simulation import MonteCarlo
from yuragi.models.stored import path_arrays
from yuragi.record import Outcome, Variable
from yuragi.steps import Scheduler
from yuragi.tasks.magnetism import spin_results
from yuragi.units import KELVIN

_AVERAGES = {  # the key of each field of `Averages`, and the factor to its unit
    "energy": ("energy_meV", 1e3),
    "specific_heat": ("specific_heat_kB", 1.0),
    "m2": ("m2", 1.0),
    "susceptibility": ("susceptibility_per_meV", 1e-3),
    "cumulant": ("cumulant", 1.0),
}


def order_outcome(plan: OrderPlan, scheduler: Scheduler) -> Outcome:
    """The plan solved. If a method fails, the temperatures that were reached go under `not_converged`."""
    failure = None
    try:
        order = plan.solve(scheduler)
    except ConvergenceError as error:
        order = error.reached
        failure = str(error)
    summary: dict[str, Any] = {
        "conventions": _conventions(order, plan),
        "convergence": _convergence(order),
        "model": spin_results.model_summary(order.model),
        "couplings": spin_results.shell_rows(order.model),
        "order": order.name,
        "ordering_q": order.q,
        "ordering_q_per_A": order.q_cartesian,
        "arms": order.arms,
        "modes": order.modes,
    }
    if not failure:
        summary |= _estimates(order)
    if order.averages:
        summary["averages"] = _average_rows(order.averages)
    if failure:
        summary["not_converged"] = _estimates(order)
    elif order.monte_carlo:
        summary |= _transitions(order.monte_carlo)
    return Outcome(summary, _arrays(order), failure=failure)


def _conventions(order: MagneticOrder, plan: OrderPlan) -> dict[str, str]:
    model = order.model
    conventions = spin_results.conventions(model)
    conventions["spins"] = "classical; couplings times √((Si+1)(Sj+1)/SiSj)" if plan.quantum_factor else "classical"
    if "mean-field" in order.methods and (model.is_anisotropic or any(model.field)):
        conventions["estimates"] = "tc_mean_field_K and Tyablikov use the isotropic J alone, with no field"
    if order.averages or order.monte_carlo:
        is_metropolis = uses_metropolis(model.kind, plan.settings.algorithm)
        conventions["moves"] = "Metropolis" if is_metropolis else "heat bath with over-relaxation"
        conventions["errors"] = "one standard deviation, from independent chains"
    return conventions


def _estimates(order: MagneticOrder) -> dict[str, float | None]:
    """Tc by the methods other than Monte Carlo."""
    estimates: dict[str, float | None] = {}
    if order.tc_mean_field is not None:
        estimates["tc_mean_field_K"] = order.tc_mean_field / KELVIN
    if order.tc_mean_field_anisotropic is not None:
        estimates["tc_mean_field_anisotropic_K"] = order.tc_mean_field_anisotropic / KELVIN
    if "tyablikov" in order.methods:
        estimates["tc_tyablikov_K"] = order.tyablikov.temperature / KELVIN if order.tyablikov else None
    return estimates


def _convergence(order: MagneticOrder) -> dict[str, Any]:
    convergence: dict[str, Any] = {}
    if order.tyablikov:
        convergence["tyablikov_error_K"] = order.tyablikov.error / KELVIN
    if order.averages:
        convergence["spins_in_averages"] = order.averages.spins
    if order.monte_carlo and order.monte_carlo.transitions:
        highest = order.monte_carlo.transitions[0]
        convergence |= {
            "statistical_error_K": highest.statistical_error / KELVIN,
            "size_error_K": highest.size_error / KELVIN,
            "cumulant": highest.cumulant,
            "spins": [round(curve.spins) for curve in highest.cumulants],
            "chains": [curve.chains for curve in highest.cumulants],
            "steps": [curve.steps for curve in highest.cumulants],
            "correlation_steps": [round(curve.correlation_time, 1) for curve in highest.cumulants],
            "order_parameter_components": int((order.monte_carlo.parameter.groups == highest.group).sum()),
        }
    return convergence


def _transitions(search: MonteCarlo) -> dict[str, Any]:
    """The keys of the highest, and a row for each."""
    rows = [
        {
            "tc_K": transition.temperature / KELVIN,
            "tc_error_K": transition.error / KELVIN,
            "first_order": transition.first_order,
        }
        for transition in search.transitions
    ]
    highest = rows[0] if rows else {"tc_K": None, "tc_error_K": None}
    return {**highest, "transitions": rows}


def _average_rows(curves: Curves) -> list[dict[str, float]]:
    """One for each temperature, with the first group of the order parameter."""
    rows = [{"temperature_K": temperature / KELVIN} for temperature in curves.temperatures]
    for name, (key, factor) in _AVERAGES.items():
        values = np.atleast_2d(getattr(curves.averages, name))[0]
        errors = np.atleast_2d(getattr(curves.errors, name))[0]
        for row, value, error in zip(rows, values, errors, strict=True):
            row |= {key: factor * value, f"{key}_error": factor * error}
    return rows


def _arrays(order: MagneticOrder) -> dict[str, Variable]:
    modes = order.mode_temperatures
    arrays = path_arrays(modes.path)
    arrays["mode_temperature"] = Variable(
        ("path", "mode"), modes.temperatures / KELVIN, "K", "at which mean field orders it"
    )
    if order.monte_carlo:
        arrays |= _scan_arrays(order.monte_carlo)
        if order.monte_carlo.transitions:
            arrays |= _crossing_arrays(order.monte_carlo.transitions[0])
    return arrays


def _scan_arrays(search: MonteCarlo) -> dict[str, Variable]:
    groups = [transition.group for transition in search.transitions] or [0]

    def by_size(name: str) -> Array:
        return np.array([getattr(curves.averages, name) for curves in search.curves])

    thermal = ("size", "temperature")
    magnetic = ("size", "order_parameter", "temperature")
    return {
        "temperature": Variable(("temperature",), search.curves[0].temperatures / KELVIN, "K"),
        "size": Variable(("size",), np.array([curves.spins for curves in search.curves]), "", "spins in the lattice"),
        "energy": Variable(thermal, 1e3 * by_size("energy"), "meV", "per spin"),
        "specific_heat": Variable(thermal, by_size("specific_heat"), "k_B", "per spin"),
        "magnetisation": Variable(
            magnetic, np.sqrt(by_size("m2")[:, groups]), "", "√⟨m²⟩ of each transition's order parameter"
        ),
        "susceptibility": Variable(
            magnetic, 1e-3 * by_size("susceptibility")[:, groups], "1/meV", "N (⟨m²⟩ − ⟨|m|⟩²) / k_B T"
        ),
        "cumulant": Variable(magnetic, by_size("cumulant")[:, groups], "", "1 − ⟨m⁴⟩ / 3⟨m²⟩²"),
    }


def _crossing_arrays(transition: Transition) -> dict[str, Variable]:
    def by_size(name: str) -> Array:
        return np.array([getattr(curve, name) for curve in transition.cumulants])

    near = ("crossing_size", "crossing_point")
    energies, probabilities = transition.histogram
    return {
        "crossing_size": Variable(("crossing_size",), by_size("spins"), "", "spins in the lattice"),
        "crossing_temperature": Variable(near, by_size("temperatures") / KELVIN, "K"),
        "crossing_cumulant": Variable(near, by_size("values")),
        "crossing_error": Variable(near, by_size("errors")),
        "histogram_energy": Variable(("bin",), 1e3 * energies, "meV", "per spin, less its mean"),
        "histogram": Variable(("bin",), probabilities, "", "probability at Tc, on the largest lattice"),
    }
