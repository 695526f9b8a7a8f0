"""What is stored of an electron gas's density response, with its sum rules."""

import numpy as np

from yuragi.electron_gas import DensityResponse
from yuragi.electron_gas.thermodynamics import COLD
from yuragi.errors import ConvergenceError
from yuragi.record import Outcome, Variable


def add_response(outcome: Outcome, response: DensityResponse, transfers: list[float], highest: float | None) -> None:
    summary, rpa = outcome.summary, DensityResponse.free(response.gas.rs, response.theta)
    if not response.is_stable:
        raise ConvergenceError("with this kernel the gas is unstable to a density wave. Choose another kernel.")
    summary["stiffness"]["from_response"] = response.stiffness
    routes = (summary["stiffness"][key] for key in ("from_energy", "from_mu"))
    if (thermodynamic := next((own for own in routes if own is not None), None)) is not None:
        summary["checks"]["compressibility"] = response.stiffness - thermodynamic
    elif response.solution is None and summary["z"] is None and response.theta <= COLD:
        summary["checks"]["compressibility"] = response.stiffness - response.gas.stiffness  # against Monte Carlo
    summary["checks"]["ward_identity"] = response.high_frequency_weight(0.005, 4.0) - 1
    q, r = np.arange(1, 161) / 40, np.linspace(0, 8, 81)
    pairs = response.pair_distribution(r)
    if response.kernel(response.gas, np.array(20.0), np.array(0.0)).real > 2:
        fault = "The kernel grows as q², so g(r) diverges at r = 0. Below r ≈ 1/pF it depends on the cut at 20 pF."
        summary["known_faults"] = [*summary["known_faults"], fault]
    elif pairs.min() < -0.01:
        summary["known_faults"] = [*summary["known_faults"], "The pair distribution is negative at short distances."]
    outcome.arrays |= {
        "q": Variable(("q",), q, "pF"),
        "static_response": Variable(("q",), response.static_response(q), "", "−Q(q, 0) over pF/π²"),
        "static_response_rpa": Variable(("q",), rpa.static_response(q)),
        "structure_factor": Variable(("q",), response.static_structure(q)),
        "r": Variable(("r",), r, "1/pF"),
        "pair_distribution": Variable(("r",), pairs),
    }
    if response.spheres is None:
        summary["checks"]["f_sum"] = response.high_frequency_weight(1.0, 600.0) - 1
    else:
        _add_dynamics(outcome, response, rpa, transfers, highest)


def _add_dynamics(
    outcome: Outcome, response: DensityResponse, rpa: DensityResponse, transfers: list[float], highest: float | None
) -> None:
    summary = outcome.summary
    summary["checks"]["f_sum"] = response.f_sum_error
    summary["critical_q"] = response.critical_q
    plasmons = {own: found for own in np.arange(1, 16) / 10 if (found := response.plasmon(own))}
    summary["plasmon"] = [
        {"q": own}
        | (found._asdict() if (found := response.plasmon(own)) else dict.fromkeys(("energy", "width", "weight")))
        for own in transfers
    ]
    top = highest or max(transfers) * (2 + max(transfers)) + summary["model"]["plasma_energy"]
    frequencies = top * np.arange(1, 401) / 400
    both = ("transfer", "frequency")
    outcome.arrays |= {
        "plasmon_q": Variable(("plasmon_q",), np.array(list(plasmons)), "pF"),
        "plasmon_energy": Variable(("plasmon_q",), np.array([own.energy for own in plasmons.values()]), "EF"),
        "plasmon_width": Variable(("plasmon_q",), np.array([own.width for own in plasmons.values()]), "EF"),
        "transfer": Variable(("transfer",), np.array(transfers), "pF"),
        "frequency": Variable(("frequency",), frequencies, "EF"),
    }
    maps = {
        "dielectric": (response.dielectric, ""),
        "loss": (response.loss, ""),
        "dynamic_structure": (response.dynamic_structure, "1/EF"),
        "dynamic_structure_rpa": (rpa.dynamic_structure, "1/EF"),
    }
    for name, (function, unit) in maps.items():
        outcome.arrays[name] = Variable(both, np.array([function(own, frequencies) for own in transfers]), unit)
