"""Pieces of work for the scheduler's tests. Each leaves a mark in a file, so that those on workers count too."""

import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi.errors import ConvergenceError, note, warn
from yuragi.steps import HERE, Scheduler


class Power(NamedTuple):
    base: float
    values: np.ndarray


@dataclass(frozen=True)
class Total:
    powers: list[Power]
    by_name: dict[tuple[int, str], complex]
    folder: Path | None = None


def power(log: Path, base: float) -> Power:
    with log.open("a") as file:
        print(os.getpid(), file=file)
    if base < 0 and not log.with_suffix(".mended").exists():
        raise ConvergenceError(f"{base} is negative")
    if base > 100:
        warn("It is large.")
        note("base", "taken as it is")
    return Power(base, base ** np.arange(3.0))


def total(log: Path, bases: tuple[float, ...], scheduler: Scheduler = HERE) -> Total:
    powers = scheduler.values("Powers", [partial(power, log, base) for base in bases])
    return Total(powers, {(1, "sum"): complex(sum(bases), 1)}, log.parent)
