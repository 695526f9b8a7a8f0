"""What is stored of a magnetic order and its Monte Carlo."""

from typing import Any

import numpy as np

from yuragi.magnetism.crossing import Transition
from yuragi.magnetism.names import name_order
from yuragi.magnetism.ordering import MeanField
from yuragi.magnetism.scan import Curves
from yuragi.magnetism.simulation import MonteCarlo
from yuragi.record import Variable
from yuragi.units import KELVIN


def ordering(order: MeanField) -> dict[str, Any]:
    landscape, named = order.landscape, name_order(order)
    folded = order.q - np.ceil(order.q - 0.5 - 1e-9)
    is_counted = not (landscape.is_flat or landscape.is_degenerate)
    return {
        "order": named.name,
        "ordering_q": folded.round(9) + 0.0,
        "ordering_q_per_A": landscape.cartesian(landscape.arms[0]).round(9) + 0.0,
        "arms": len(landscape.arms) if is_counted else None,
        "modes": named.modes,
    }


def transition_row(found: Transition) -> dict[str, Any]:
    return {"tc_K": found.temperature / KELVIN, "tc_error_K": found.error / KELVIN, "first_order": found.first_order}


_QUANTITIES = {  # key, and factor, of each of the Averages
    "energy_meV": 1e3,
    "specific_heat_kB": 1.0,
    "m2": 1.0,
    "susceptibility_per_meV": 1e-3,
    "cumulant": 1.0,
}


def average_rows(curves: Curves) -> list[dict[str, float]]:
    rows = [{"temperature_K": temperature / KELVIN} for temperature in curves.temperatures]
    for (key, factor), values, errors in zip(_QUANTITIES.items(), curves.averages, curves.errors or (), strict=True):
        for row, value, error in zip(rows, np.atleast_2d(values)[0], np.atleast_2d(errors)[0], strict=True):
            row |= {key: factor * value, f"{key}_error": factor * error}
    return rows


def monte_carlo_arrays(result: MonteCarlo) -> dict[str, Variable]:
    curves, groups = result.curves, [found.group for found in result.transitions] or [0]
    scan = np.array([own.averages.energy for own in curves]), np.array([own.averages.specific_heat for own in curves])
    m2, chi, cumulant = (np.array([own.averages[i][groups] for own in curves]) for i in (2, 3, 4))
    both = ("size", "order_parameter", "temperature")
    arrays = {
        "temperature": Variable(("temperature",), curves[0].temperatures / KELVIN, "K"),
        "size": Variable(("size",), np.array([own.spins for own in curves]), "", "spins in the lattice"),
        "energy": Variable(("size", "temperature"), 1e3 * scan[0], "meV", "per spin"),
        "specific_heat": Variable(("size", "temperature"), scan[1], "k_B", "per spin"),
        "magnetisation": Variable(both, np.sqrt(m2), "", "√⟨m²⟩ of each transition's order parameter"),
        "susceptibility": Variable(both, 1e-3 * chi, "1/meV", "N (⟨m²⟩ − ⟨|m|⟩²) / k_B T"),
        "cumulant": Variable(both, cumulant, "", "1 − ⟨m⁴⟩ / 3⟨m²⟩²"),
    }
    if result.transitions:
        first, near = result.transitions[0], ("crossing_size", "crossing_point")
        spins, temperatures, values, errors, *_ = map(np.array, zip(*first.cumulants, strict=True))
        arrays["crossing_size"] = Variable(near[:1], spins, "", "spins in the lattice")
        arrays["crossing_temperature"] = Variable(near, temperatures / KELVIN, "K")
        arrays["crossing_cumulant"], arrays["crossing_error"] = Variable(near, values), Variable(near, errors)
        arrays["histogram_energy"] = Variable(("bin",), 1e3 * first.histogram[0], "meV", "per spin, less its mean")
        arrays["histogram"] = Variable(("bin",), first.histogram[1], "", "probability at Tc, on the largest lattice")
    return arrays
