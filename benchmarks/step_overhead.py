"""What it costs to be a step: the time of a stored chain, less that of its tasks' own work."""

import statistics
import tempfile
import tomllib
from functools import partial
from pathlib import Path
from typing import Any

from measuring import ROUNDS, isolated, peak_megabytes, spread, table, timed

import yuragi
import yuragi.examples
from yuragi.steps import open_scheduler

COUNT = 30


def _chain() -> list[dict[str, Any]]:
    """A fit of J, and then mean field again and again, each on the spins of the step before."""
    fit = tomllib.loads((Path(yuragi.examples.__file__).parent / "nio-steps.toml").read_text("utf-8"))["step"][0]
    steps = [fit]
    for number in range(1, COUNT):
        spins = {"result": steps[-1]["name"]}
        steps.append({"name": f"order{number}", "task": "magnetic-order", "methods": ["mean-field"], "spins": spins})
    return steps


def _chain_round() -> dict[str, float]:
    """Seconds for each step."""
    steps = _chain()
    with tempfile.TemporaryDirectory() as out:
        yuragi.run({"step": steps[:2]}, out, report=False)  # imports what it needs
    with tempfile.TemporaryDirectory() as out:
        first, result = timed(lambda: yuragi.run({"step": steps}, out, report=False))
        again, _ = timed(lambda: yuragi.run({"step": steps}, out, report=False))
    # Each step's own clock counts the making of its model and its solution, which a plain job does too.
    bare = sum(step.seconds for step in result.steps.values())
    return {"bare": bare / COUNT, "first": first / COUNT, "again": again / COUNT, "MB": peak_megabytes()}


def _square(x: float) -> float:
    return x * x


def _pieces_round() -> dict[str, float]:
    calls = [partial(_square, float(x)) for x in range(10 * COUNT)]
    with tempfile.TemporaryDirectory() as out, open_scheduler(out) as scheduler:
        scheduler.values("Warm", [partial(_square, -1.0)])
        first, again = (timed(lambda: scheduler.values("Squares", calls))[0] for _ in range(2))
    return {"bare": 0.0, "first": first / len(calls), "again": again / len(calls), "MB": peak_megabytes()}


def step_overhead() -> None:
    rows = []
    for name, measure in (f"a chain of {COUNT} steps", _chain_round), ("pieces that do nothing", _pieces_round):
        rounds = [isolated(measure) for _ in range(ROUNDS)]
        bare = 1e3 * statistics.median(times["bare"] for times in rounds)
        overhead = spread([1e3 * (times["first"] - times["bare"]) for times in rounds])
        stored = spread([1e3 * times["again"] for times in rounds])
        rows.append((name, bare, overhead, stored, round(rounds[-1]["MB"])))
    table(("ms for each step", "its task's own work", "all else", "when it is stored", "peak MB"), *rows)
