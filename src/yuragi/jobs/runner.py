"""Running one job."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from warnings import warn as python_warning

from yuragi.errors import ConvergenceError, InputError, YuragiWarning, collect_notes, collect_warnings, repeat
from yuragi.files import record_inputs
from yuragi.jobs.attachments import collect_attachments
from yuragi.jobs.job_file import plain, validate
from yuragi.jobs.schema import Outcome, Problem
from yuragi.numerics.limits import INTERPRETER, format_bytes, format_seconds, require_all
from yuragi.record import Record


@dataclass(frozen=True, eq=False)
class Prepared:
    """A job that has passed every check, and has done no heavy work yet."""

    job: dict[str, Any]  # with every default filled in
    inputs: list[dict[str, str]]
    problem: Problem
    warnings: list[str]
    seconds: float
    attached: Outcome = field(default_factory=lambda: Outcome({}))
    inferred: dict[str, str] = field(default_factory=dict)

    @property
    def expected_seconds(self) -> float:
        """On one core."""
        return sum(cost.seconds for cost in self.problem.costs())

    def describe(self) -> dict[str, str]:
        memory = INTERPRETER + max((cost.memory for cost in self.problem.costs()), default=0)
        estimate = {
            "memory": f"about {format_bytes(memory)}",
            "time": f"about {format_seconds(self.expected_seconds)} on one core",
        }
        facts = self.problem.describe()
        for topic, text in self.inferred.items():
            facts[topic] = f"{facts[topic]}\n{text}" if topic in facts else text
        return facts | estimate

    def run(self, start: Any = None) -> tuple[Record, Any]:
        """The record, and what a neighbouring job may start from."""
        began = time.perf_counter()
        with collect_warnings() as warnings, collect_notes() as inferred:
            repeat(self.warnings, self.inferred)
            outcome = self.problem.solve(start).include(self.attached)
        seconds = self.seconds + time.perf_counter() - began
        parts = plain(outcome.summary), outcome.arrays, outcome.files, warnings, outcome.failure, seconds
        return Record(self.job["task"], self.job, self.inputs, *parts, inferred=inferred), outcome.start


@dataclass(frozen=True, eq=False)
class _WithoutModel(Problem):
    """An engine failed while the model was made."""

    reason: str

    def describe(self) -> dict[str, str]:
        return {"not converged": self.reason}

    def solve(self, start: Any = None) -> Outcome:
        return Outcome({}, failure=self.reason)


def prepare(data: dict[str, Any], folder: Path) -> Prepared:
    job = validate(data)
    began = time.perf_counter()
    with (
        collect_warnings() as warnings,
        collect_notes() as inferred,
        record_inputs() as opened,
        collect_attachments() as attached,
    ):
        try:
            problem = job.prepare(folder)
        except ConvergenceError as error:
            problem = _WithoutModel(str(error))
        except InputError:
            # No result will carry them, and one may be the cause: idealising can make two distances one.
            for message in warnings:
                python_warning(message, YuragiWarning, stacklevel=2)
            raise
        require_all(problem.costs())
    inputs = [{"path": str(path), "sha256": digest} for path, digest in opened.items()]
    seconds = time.perf_counter() - began
    return Prepared(job.model_dump(mode="json"), inputs, problem, warnings, seconds, attached, inferred)
