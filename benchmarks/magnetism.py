"""Monte Carlo beside the Spirit package, and the whole search beside scalar heat bath."""

import os
from functools import partial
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
    from yuragi.magnetism.simulation import expected_order, lattices_for
    from yuragi.units import KELVIN

    problem: Any = api.prepare(order_job(name))[0].problem
    settings = MonteCarloSettings(sizes=(32,))
    (lattice,) = lattices_for(expected_order(problem.model, settings), settings)
    team = Team(lattice, "auto", [0], LATTICES[name][2] * KELVIN)
    team.run_piece(20)
    rates = []
    for move in kernels.METROPOLIS, kernels.HEAT_BATH, kernels.OVER_RELAXATION:
        team.moves = np.full(100, move)
        rates.append(100 * kernels.LANES * lattice.count / timed(lambda: team.run_piece(team.steps + 1), 5)[0])
    return [*rates, peak_megabytes()]


def spirit_rate(name: str) -> tuple[float, float]:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # it greets even when quiet
    from spirit import configuration, geometry, hamiltonian, parameters, simulation, state

    _, couplings, kelvin = LATTICES[name]
    with state.State("", quiet=True) as system:
        geometry.set_bravais_lattice_type(
            system, geometry.BRAVAIS_LATTICE_FCC if "fcc" in name else geometry.BRAVAIS_LATTICE_SC
        )
        geometry.set_n_cells(system, [32, 32, 32])
        hamiltonian.set_boundary_conditions(system, [1, 1, 1])
        hamiltonian.set_field(system, 0, [0, 0, 1])
        hamiltonian.set_dmi(system, 0, [])
        hamiltonian.set_exchange(system, len(couplings), couplings)
        parameters.mc.set_output_general(system, any=False)
        parameters.mc.set_temperature(system, kelvin)
        configuration.random(system)
        seconds = timed(
            lambda: simulation.start(system, simulation.METHOD_MC, n_iterations=60, n_iterations_log=60), 5
        )[0]
    return 60 * 32**3 / seconds, peak_megabytes()


def two_million() -> tuple[float, float]:
    job = order_job("fcc, J1 and J2", sizes=[126], temperatures=["100 K", "120 K", "140 K"], steps=10)
    return timed(lambda: yuragi.run(job, threads=2))[0], peak_megabytes()


def spin_kernel() -> None:
    rows = []
    for name in LATTICES:
        *rates, our_memory = isolated(our_rates, name)
        peer_rate, peer_memory = isolated(spirit_rate, name)
        compared = [f"{rate / 1e6:.0f} ({rate / peer_rate:.0f}×)" for rate in rates]
        rows.append((name, peer_rate / 1e6, *compared, f"{peer_memory:.0f}, {our_memory:.0f}"))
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
    """For each seed: Tc, its statistical and its whole error, the seconds, and the peak memory."""
    yuragi.run(order_job("fcc, J1 and J2", tolerance=0.1))  # loads the kernels
    rows = []
    for seed in range(9):
        seconds, result = timed(partial(yuragi.run, order_job("fcc, J1 and J2", seed=seed), threads=threads))
        summary = result.summary
        statistical_error = summary["convergence"]["statistical_error_K"]
        rows.append((summary["tc_K"], statistical_error, summary["tc_error_K"], seconds, peak_megabytes()))
    return rows


def magnetic_search() -> None:
    """The baseline's time to reach another error goes as 1/error². It knows nothing of its own size error."""
    tc, error, seconds = isolated(scalar_heat_bath.crossing)
    rows: list[tuple] = [("scalar heat bath, told where Tc is", f"{tc:.2f}", error, "", seconds, 1, "", "")]
    for threads in 1, 2:
        tcs, statistical, whole, times, memory = np.array(isolated(searches, threads)).T
        gains = (np.median(seconds * (error / ours) ** 2 / times) for ours in (statistical, whole))
        name = "yuragi, 1 thread" if threads == 1 else f"yuragi, {threads} threads"
        spread = f"{tcs.mean():.2f}, scatter {tcs.std(ddof=1):.2f}"
        rows.append((name, spread, *np.median([statistical, whole, times], axis=1), *gains, f"{memory.max():.0f}"))
    header = "NiO", "Tc, K", "statistical error", "whole error", "s", "sooner to the first", "to the second", "peak MB"
    table(header, *rows)
