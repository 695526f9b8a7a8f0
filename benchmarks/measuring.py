"""How every section times its cases and prints its table."""

import multiprocessing
import statistics
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

ROUNDS = 5  # rivals take turns, so that a slow spell of the machine falls on both and shows in the range


def isolated(function: Callable, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes() -> float:
    """VmHWM, which unlike ru_maxrss is not inherited from the parent."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1.024e-3


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median time in seconds, and the last result."""
    seconds = []
    for _ in range(repeats):
        result, began = None, time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds), result


def spread(values: Sequence[float]) -> str:
    """The median, and the range if there is one."""
    return f"{statistics.median(values):.3g}" + f" ({min(values):.3g} to {max(values):.3g})" * (len(values) > 1)


def table(*rows: tuple) -> None:
    for row in rows[0], ["---"] * len(rows[0]), *rows[1:]:
        print("| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |")
    print(flush=True)
