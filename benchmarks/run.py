"""Measure speed and memory: `python benchmarks/run.py [SECTION ...]` prints the tables of docs/benchmarks.md.

Every case runs in a process of its own, so that its peak memory is its own. Times are of the whole job, from its
table of keys to its results, with the compiled code warm.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = os.environ["RAYON_NUM_THREADS"] = "1"

import itertools
import math
import statistics
import subprocess
import sys
import tempfile
from collections import Counter
from typing import Any

import jobs
from density_waves import density_waves
from electron_gas import electron_gas
from engines import engines
from magnetism import magnetic_search, spin_kernel
from measuring import ROUNDS, isolated, peak_megabytes, spread, table, timed
from quantum_nuclei import quantum_nuclei
from step_overhead import step_overhead

import yuragi
from yuragi import api
from yuragi.steps.cluster import environment_restored

Job = dict[str, Any]


def ours(job: Job, repeats: int = 1, threads: int = 1) -> dict[str, Any]:
    yuragi.run(job | {"mesh": [4, 4], "temperature": "0.1 eV", "find_tc": False})  # loads the compiled code
    seconds, summary = timed(lambda: yuragi.run(job, threads=threads).summary, repeats)
    return summary | {"seconds": seconds, "MB": peak_megabytes(), "estimate": api.prepare(job)[0].describe()["memory"]}


def theirs(job: Job, omega_max: float) -> dict[str, Any]:
    import baseline

    problem: Any = api.prepare(job)[0].problem
    study = problem.study
    model = study.material.model
    u = study.material.interaction.shells[0].u
    mesh = study.meshes[0]
    hamiltonian = model.hamiltonian(mesh.points).reshape(*mesh.shape, model.size, model.size)
    set_up, grid = timed(lambda: baseline.Grid(study.temperature, omega_max, 1e-5))
    seconds, answer = timed(lambda: baseline.solve(hamiltonian, u, model.electrons, grid))
    return vars(answer) | {"seconds": seconds, "set_up": set_up, "MB": peak_megabytes()}


def speed() -> None:
    rows = []
    for name, job in ("Hg, two orbitals", jobs.two_orbital()), ("no symmetry", jobs.no_symmetry()):
        rounds = []
        for _ in range(ROUNDS):
            new = isolated(ours, job, 9)
            old = isolated(theirs, job, new["convergence"]["omega_max_eV"])
            rounds.append((new["seconds"], old["seconds"], old["set_up"]))
        fast, slow, basis = map(statistics.median, zip(*rounds, strict=True))
        ratio = spread([second / first for first, second, _ in rounds])
        apart = max(abs(new[channel]["eigenvalue"] - old[channel]) for channel in ("singlet", "triplet"))
        rows.append((name, fast, slow, ratio, basis, f"{new['MB']:.0f}, {old['MB']:.0f}", f"{apart:.0e}"))
    table(("32 × 32", "yuragi, s", "baseline, s", "ratio", "its basis, s", "peak MB of each", "λ differs by"), *rows)


def size() -> None:
    cases = {
        "Hg from Wannier90, 32 × 32 × 4": jobs.hg_wannier(),
        "five orbitals, 32 × 32": jobs.five_orbital(),
        "five orbitals with no symmetry, 32 × 32": jobs.no_symmetry(5),
    }
    if jobs.LARGE_MODELS.is_dir():
        cases["17 orbitals, U on Cu, 16 × 16 × 1"] = jobs.seventeen_orbital()
    rows = []
    for name, job in cases.items():
        one, two = (isolated(ours, job, 3 if "Hg" in name else 1, threads) for threads in (1, 2))
        memory = f"{one['MB']:.0f} MB", one["estimate"]
        rows.append((name, one["seconds"], two["seconds"], one["seconds"] / two["seconds"], *memory))
    table(("job", "one thread, s", "two, s", "gain", "peak memory", "`yuragi check` says"), *rows)


def scaling() -> None:
    idle = isolated(ours, jobs.two_orbital() | {"mesh": [4, 4], "temperature": "0.1 eV"})["MB"]
    rows = []
    for side in 32, 100, 320:
        run = isolated(ours, jobs.two_orbital() | {"mesh": [side, side]}, 5 if side < 300 else 1)
        n = side**2
        rows.append(
            (
                n,
                run["seconds"],
                1e6 * run["seconds"] / (n * math.log(n)),
                round(run["MB"]),
                1e3 * (run["MB"] - idle) / n,
            )
        )
    table(("k-points, N", "s", "µs / (N ln N)", "peak MB", f"kB / N above the idle {idle:.0f} MB"), *rows)


def process() -> None:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder, "MPLCONFIGDIR": folder}

        def command(*words: str) -> None:
            subprocess.run(
                [sys.executable, "-m", "yuragi", *words], cwd=folder, env=environment, check=True, capture_output=True
            )

        command("example", "hg1201")
        rows = [
            ("the demo, first run (compiles)", timed(lambda: command("run", "hg1201.toml"))[0]),
            ("the demo, later runs", timed(lambda: command("run", "hg1201.toml"), 3)[0]),
            ("the same with `--no-report`", timed(lambda: command("run", "hg1201.toml", "--no-report"), 3)[0]),
            ("`yuragi --help`", timed(lambda: command("--help"), 5)[0]),
        ]
    table(("whole process, one thread", "s"), *rows)


def robustness() -> None:
    strategies: Counter[str] = Counter()
    passes = []
    grid = itertools.product(
        ("La", "Hg"), ("full", "none", "change"), ("exact", "takimoto"), (2, 3, 4, 5), (0.005, 0.01, 0.02, 0.03)
    )
    for compound, hartree_fock, second_order, u, temperature in grid:
        job = jobs.two_orbital(compound) | {"temperature": f"{temperature} eV", "interaction": {"U": u, "J": u / 10}}
        job |= {"flex": {"hartree_fock": hartree_fock, "second_order": second_order}}
        try:
            result = yuragi.run(job)
        except yuragi.ConvergenceError:
            strategies["not converged"] += 1
            continue
        strategy = result.summary["convergence"]["strategy"]
        if any("not causal" in warning for warning in result.warnings):
            strategy += ", not causal"
        strategies[strategy] += 1
        passes.append(result.summary["convergence"]["iterations"])
    table(("converged by", f"of {strategies.total()} cold starts"), *strategies.most_common())
    print(f"Passes: median {statistics.median(passes):.0f}, most {max(passes)}.\n")


def studies() -> None:
    job = jobs.two_orbital() | {"flex": {"second_order": "takimoto"}}
    single = isolated(ours, job, 5)["seconds"]
    tc = isolated(ours, job | {"temperature": "0.02 eV", "find_tc": True}, 3)
    slopes = isolated(ours, job | {"derivatives": True}, 3)
    count = len(slopes["derivatives"])
    table(
        ("Hg, two orbitals, 32 × 32", "s", "in single solutions"),
        ("one solution at 0.01 eV", single, 1),
        (f"Tc from 0.02 eV ({len(tc['cooling'])} temperatures)", tc["seconds"], tc["seconds"] / single),
        (f"{count} derivatives, on top of the solution", slopes["seconds"] - single, slopes["seconds"] / single - 1),
        ("the same by central differences, two solutions each", 2 * count * single, 2 * count),
    )


def stored(job: Job, **where: Any) -> float:
    with tempfile.TemporaryDirectory() as out:
        return timed(lambda: yuragi.run(job, out, report=False, **where))[0]


@environment_restored()
def workers() -> None:
    import distributed

    sweep = [{"model.electrons": [2.8, 2.83, 2.86, 2.89]}, {"interaction.U": [2.6, 2.8, 3.0, 3.2]}]
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    cases = {
        "λ on 48 × 48 × 4": jobs.hg_wannier() | {"mesh": [48, 48, 4]},
        "Tc on 32 × 32 × 4": jobs.hg_wannier() | {"mesh": [32, 32, 4], "find_tc": True, "temperature": "0.02 eV"},
    }
    rows = []
    for name, single in cases.items():
        job = single | {"sweep": sweep}
        # One other point for each worker, at full size: this process keeps its bases and memory between rounds.
        warm_up = single | {"sweep": [{"interaction.U": [2.5, 2.7]}]}
        stored(warm_up)
        rounds = []
        for _ in range(ROUNDS):
            alone = stored(job)
            with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster:
                stored(warm_up, scheduler=cluster.scheduler_address)
                running = stored(job, scheduler=cluster.scheduler_address)
            rounds.append((alone, alone / running, alone / stored(job, workers=2)))
        seconds, *gains = zip(*rounds, strict=True)
        rows.append((name, statistics.median(seconds), *map(spread, gains)))
    table(("16 points of Hg", "in process, s", "two running workers", "`--workers 2`, with their start"), *rows)


SECTIONS = {
    section.__name__: section
    for section in (
        speed,
        size,
        scaling,
        process,
        studies,
        workers,
        step_overhead,
        robustness,
        spin_kernel,
        magnetic_search,
        density_waves,
        electron_gas,
        quantum_nuclei,
        engines,
    )
}

if __name__ == "__main__":
    for name in sys.argv[1:] or SECTIONS:
        print(f"## {name}\n")
        SECTIONS[name]()
