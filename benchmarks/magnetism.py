"""Monte Carlo beside the Spirit package, and the whole search beside scalar heat bath."""

import os
import statistics
from typing import Any

import numpy as np
import scalar_heat_bath
from measuring import isolated, peak_megabytes, table, timed

import yuragi
from yuragi import api

LATTICES = {
    "simple cubic": (3 * np.eye(3), [10.0], 167.0),
    "fcc, J1 and J2": (2.1165 * (1 - np.eye(3)), [0.48, -8.24], 138.0),
}


def order_job(name: str, **monte_carlo: Any) -> dict[str, Any]:
    cell, couplings, _ = LATTICES[name]
    rows = [{"pair": ["Ni", "Ni"], "shell": shell, "J": f"{J} meV"} for shell, J in enumerate(couplings, 1)]
    return {
        "task": "magnetic-order",
        "structure": {"cell": cell, "sites": [{"label": "Ni", "position": [0, 0, 0]}]},
        "spins": {"convention": "bond", "couplings": rows},
        "monte_carlo": monte_carlo,
    }


def our_rates(name: str) -> list[float]:
    """Updates per second of each kind of move on 32³ spins, then the peak memory."""
    from yuragi.magnetism import MonteCarloSettings, kernels
    from yuragi.magnetism.chains import Team
    from yuragi.magnetism.simulation import plan
    from yuragi.units import KELVIN

    problem: Any = api.prepare(order_job(name))[0].problem
    (lattice,), rates = plan(problem.model, MonteCarloSettings(sizes=((32, 32, 32),)))[1], []
    team = Team(lattice, "auto", [0], LATTICES[name][2] * KELVIN)
    team.extend(20)
    for move in kernels.METROPOLIS, kernels.HEAT_BATH, kernels.OVER_RELAXATION:
        team.moves = np.full(100, move)
        rates.append(100 * kernels.LANES * lattice.count / timed(lambda: team.extend(len(team.series) + 1), 5)[0])
    return [*rates, peak_megabytes()]


def spirit_rate(name: str) -> tuple[float, float]:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # it greets even when quiet
    from spirit import configuration, geometry, hamiltonian, parameters, simulation, state

    _, couplings, kelvin = LATTICES[name]
    with state.State("", quiet=True) as own:
        geometry.set_bravais_lattice_type(
            own, geometry.BRAVAIS_LATTICE_FCC if "fcc" in name else geometry.BRAVAIS_LATTICE_SC
        )
        geometry.set_n_cells(own, [32, 32, 32])
        hamiltonian.set_boundary_conditions(own, [1, 1, 1])
        hamiltonian.set_field(own, 0, [0, 0, 1])
        hamiltonian.set_dmi(own, 0, [])
        hamiltonian.set_exchange(own, len(couplings), couplings)
        parameters.mc.set_output_general(own, any=False)
        parameters.mc.set_temperature(own, kelvin)
        configuration.random(own)
        seconds = timed(lambda: simulation.start(own, simulation.METHOD_MC, n_iterations=60, n_iterations_log=60), 5)[0]
    return 60 * 32**3 / seconds, peak_megabytes()


def two_million() -> tuple[float, float]:
    job = order_job("fcc, J1 and J2", sizes=[126], temperatures=["100 K", "120 K", "140 K"], steps=10)
    return timed(lambda: yuragi.run(job, threads=2))[0], peak_megabytes()


def spin_kernel() -> None:
    rows = []
    for name in LATTICES:
        (*rates, ours), (peer, theirs) = isolated(our_rates, name), isolated(spirit_rate, name)
        rows.append(
            (name, peer / 1e6, *(f"{own / 1e6:.0f} ({own / peer:.0f}×)" for own in rates), f"{theirs:.0f}, {ours:.0f}")
        )
    header = (
        "32³ spins, 10⁶ updates/s",
        "Spirit, Metropolis",
        "Metropolis",
        "heat bath",
        "over-relaxation",
        "peak MB of each",
    )
    table(header, *rows)
    print(
        "Two million spins at three temperatures, ten steps each: {:.3g} s, {:.0f} MB.\n".format(*isolated(two_million))
    )


def searches(threads: int) -> list[tuple[float, ...]]:
    yuragi.run(order_job("fcc, J1 and J2", tolerance=0.1))
    found = [
        timed(lambda seed=seed: yuragi.run(order_job("fcc, J1 and J2", seed=seed), threads=threads).summary)
        for seed in range(9)
    ]
    return [
        (own["tc_K"], own["convergence"]["statistical_error_K"], own["tc_error_K"], s, peak_megabytes())
        for s, own in found
    ]


def magnetic_search() -> None:
    """The baseline's time to reach another error goes as 1/error². It knows nothing of its own size error."""
    tc, error, seconds = isolated(scalar_heat_bath.crossing)
    rows: list[tuple] = [("scalar heat bath, told where Tc is", f"{tc:.2f}", error, "", seconds, 1, "", "")]
    for threads in 1, 2:
        found = np.array(isolated(searches, threads))
        gains = (statistics.median(seconds * (error / found[:, i]) ** 2 / found[:, 3]) for i in (1, 2))
        name = f"yuragi, {threads} thread{'s' * (threads > 1)}"
        spread = f"{found[:, 0].mean():.2f}, scatter {found[:, 0].std(ddof=1):.2f}"
        rows.append((name, spread, *np.median(found[:, 1:4], axis=0), *gains, f"{found[:, 4].max():.0f}"))
    header = "NiO", "Tc, K", "statistical error", "whole error", "s", "sooner to the first", "to the second", "peak MB"
    table(header, *rows)
