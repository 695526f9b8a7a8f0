"""Running one job."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from yuragi.errors import collect_warnings
from yuragi.formats.text import record_inputs
from yuragi.jobs.job_file import plain, validate
from yuragi.jobs.schema import Problem
from yuragi.record import Record


@dataclass(frozen=True, eq=False)
class Prepared:
    """A job that has passed every check, and has done no heavy work yet."""

    job: dict[str, Any]  # with every default filled in
    inputs: list[dict[str, str]]
    problem: Problem
    warnings: list[str]
    seconds: float

    def describe(self) -> dict[str, str]:
        return self.problem.describe()

    def run(self, start: Any = None) -> tuple[Record, Any]:
        """The record, and what a neighbouring job may start from."""
        began = time.perf_counter()
        with collect_warnings() as warnings:
            warnings += self.warnings
            outcome = self.problem.solve(start)
        seconds = self.seconds + time.perf_counter() - began
        parts = plain(outcome.summary), outcome.arrays, outcome.files, warnings, outcome.failure, seconds
        return Record(self.job["task"], self.job, self.inputs, *parts), outcome.start


def prepare(data: dict[str, Any], folder: Path) -> Prepared:
    job = validate(data)
    began = time.perf_counter()
    with collect_warnings() as warnings, record_inputs() as opened:
        problem = job.prepare(folder)
    inputs = [{"path": str(path), "sha256": digest} for path, digest in opened.items()]
    return Prepared(job.model_dump(mode="json"), inputs, problem, warnings, time.perf_counter() - began)
