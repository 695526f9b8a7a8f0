"""One task with its keys: a plain job, a point of a sweep, or a [[step]]."""

import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from yuragi.catalogue import revisions_of
from yuragi.errors import ConvergenceError, InputError, YuragiWarning, collect_notes, collect_warnings, located, repeat
from yuragi.files import record_inputs
from yuragi.jobs.job_file import validate
from yuragi.jobs.references import Outside, inherited, references_of, require_files, require_kind
from yuragi.numerics.limits import INTERPRETER, format_bytes, format_seconds, require_all
from yuragi.record import Outcome, Record
from yuragi.steps import Scheduler
from yuragi.steps.identity import fingerprint, job_identity
from yuragi.steps.step import Attempt, Position, Step, step_of_call, value_of_call
from yuragi.tables.sources import EngineWork, Sources, Supply
from yuragi.tasks.task import Problem

_STATES = {
    "absent": "to run",
    "stored": "stored",
    "failed": "to run; it failed last time",
    "outdated": "to run; what is stored is from a version whose answers have been corrected",
    "other": "to run; what is stored has other keys or files",
}


class Single:
    """It goes through four stages, each as soon as what it needs is there.

    1. Its keys are checked, when it is made; and its `result` keys, by `link`.
    2. `list_engine_work`, once its parents have their records.
    3. `prepare`, once that work is done. Only then are all its files read, and is its identity known.
    4. Its `step` is solved, or found in the store, and `finish` takes the record.
    """

    def __init__(self, data: dict[str, Any], sources: Sources) -> None:
        self.keys = validate(data)
        self.job = self.keys.model_dump(mode="json")
        self.references = list(references_of(self.keys))
        self.gives = self.keys.gives()  # `link` takes away what its sources rule out
        self.blank = Record(self.keys.task, self.job, [], {}, revisions=revisions_of(self.keys.task))
        self._sources = sources
        self._supplies: dict[str, Supply] = {}

        # Its place in the whole job, which whatever holds it fills in.
        self.labels: list[str] = []  # in front of a refusal, from the outside in
        self.name = self.keys.task
        self.home: str | None = None  # its folder; for a point, that of its sweep
        self.position: Position | None = None  # in the innermost sweep around it
        self.is_point = False
        self.parents: dict[str, Single] = {}
        self.has_children = False
        self.generation = 0  # how many steps must end, one after another, before it can start

        self.engine_work: dict[str, EngineWork[Any]] | None = None
        self.engine_steps: dict[str, Step] = {}
        self.problem: Problem | None = None
        self.step: Step | None = None
        self.record: Record | None = None
        self.error: Exception | None = None
        self.states: dict[str, str] = {}  # what the store holds: of each engine's step by its key, and of itself by ""

    def singles(self) -> list["Single"]:
        return [self]

    def singles_in_turn(self) -> list["Single"]:
        return [self]

    @property
    def place(self) -> str | None:
        """Below the output folder. A point's is named by its keys and files, and so survives a change of the lists."""
        if self.is_point:
            return f"{self.home}points/{fingerprint(self.job, self.blank.inputs)[:16]}/"
        return self.home

    @property
    def is_ready(self) -> bool:
        return all(parent.record and parent.record.converged for parent in self.parents.values())

    def link(self, steps: Mapping[str, "Single | None"], outside: Outside) -> None:
        """Find what each `result` key stands for, and refuse a product that will not be there.

        steps: those of the same job, by name; None for one that is a sweep. Its parents must be linked before it.
        """
        with self._listening():
            for reference in self.references:
                name = reference.name
                with located(reference.key):
                    if name not in steps:
                        self._supplies[name] = outside.supply(reference, self._sources.path(name), steps)
                        continue
                    parent = steps[name]
                    if parent is None:
                        raise InputError(
                            f"the step `{name}` is a sweep, and gives no one model. Sweep the whole job instead, with "
                            f'keys like "step.{name}.KEY".'
                        )
                    require_kind(reference.kind, parent.gives, f"the step `{name}`, of the task {parent.keys.task},")
                    self.parents[name] = parent
                    self.generation = max(self.generation, parent.generation + 1)
                    parent.has_children = True
            offers = {name: set(supply.trees) for name, supply in self._supplies.items()}
            offers |= {name: parent.gives for name, parent in self.parents.items()}
            self.keys.check_offers(offers)
            self.gives -= self.keys.lacks(offers)
            if self.parents:
                require_files(self.keys, self._sources)

    def list_engine_work(self) -> None:
        with self._listening():
            for reference in self.references:
                if (parent := self.parents.get(reference.name)) and parent.record:
                    with located(reference.key):
                        require_kind(reference.kind, parent.record.product_trees, f"the step `{reference.name}`")
                    self._supplies[reference.name] = Supply(parent.record.identity, parent.record.product_trees)
                    self.blank.revisions |= parent.record.revisions
                    repeat(inherited(f"the step `{reference.name}`", parent.record.warnings), {})
            # A table's model also depends on how its step names the sites, so steps do not share what they remember.
            memo = self._sources.memo.setdefault(self.name, {})
            self._sources = replace(self._sources, supplies=self._supplies, memo=memo)
            self.engine_work = self.keys.engine_work(self._sources)
        revisions = revisions_of(self.keys.task)
        self.engine_steps = {
            key: step_of_call(work.name, work.call, revisions) for key, work in self.engine_work.items()
        }

    def prepare(self, done: Mapping[Step, Attempt]) -> None:
        """Make its step; or its record, if it fails already. `done` has what came of its engine's steps."""
        try:
            with self._listening():
                made, account = self._made(done)
                self.problem = self.keys.prepare(replace(self._sources, made=made))
                require_all(self.problem.costs())
        except ConvergenceError as error:
            self.record = replace(self.blank, failure=str(error))
            return
        parents = {name: self._supplies[name].identity for name in self.parents}
        self.blank.identity = job_identity(self.job, self.blank.inputs, parents)
        work = partial(_solved, self.problem, account)
        is_swept = self.position is not None
        self.step = Step(self.name, self.blank, work, self.place, self.problem.spreads, self.position, not is_swept)

    def _made(self, done: Mapping[Step, Attempt]) -> tuple[dict[str, Any], Outcome]:
        """The value of each engine's step by its key, and what the result says of them all."""
        made = {}
        account = Outcome({})
        for key, work in (self.engine_work or {}).items():
            attempt = done[self.engine_steps[key]]
            with located(key):
                made[key] = value_of_call(work.call, attempt)
            account.include(work.account(made[key]))
            self.blank.seconds += attempt.record.seconds
        return made, account

    def finish(self, record: Record, error: Exception | None = None) -> None:
        """A sweep may have thousands of points, so of each only the summary stays in memory."""
        if self.position is not None:
            record = replace(
                record, arrays={}, files={}, product_trees=record.product_trees if self.has_children else {}
            )
        self.record = record
        self.error = error

    @contextmanager
    def _listening(self) -> Iterator[None]:
        """Keep in the blank record what is said and read inside, and put its place in front of a refusal."""
        began = time.perf_counter()
        blank = self.blank
        with (
            warnings.catch_warnings() if self.position else nullcontext(),
            collect_warnings() as said,
            collect_notes() as inferred,
            record_inputs() as opened,
        ):
            if self.position:
                warnings.simplefilter("ignore", YuragiWarning)  # its sweep says once how long all points take
            repeat(blank.warnings, blank.inferred)
            try:
                yield
            except InputError as error:
                # No result will carry them, and one may be the cause: idealising can make two distances one.
                for message in said:
                    warnings.warn(message, YuragiWarning, stacklevel=2)
                raise self.located_refusal(error) from None
            finally:
                known = {file["path"] for file in blank.inputs}
                blank.inputs += [
                    {"path": str(path), "sha256": sha} for path, sha in opened.items() if str(path) not in known
                ]
                blank.warnings = said
                blank.inferred = inferred
                blank.seconds += time.perf_counter() - began

    @contextmanager
    def failing_alone(self) -> Iterator[None]:
        """Inside a sweep, a refusal that follows from what an earlier step gave fails only this point."""
        try:
            yield
        except InputError as error:
            if self.position is None or not self.parents:
                raise
            self.record = replace(self.blank, failure=str(error).removeprefix(self._location))

    @property
    def _location(self) -> str:
        return "".join(f"{label}: " for label in self.labels)

    def located_refusal(self, error: InputError) -> InputError:
        return InputError(f"{self._location}{error}")

    @property
    def warnings(self) -> list[str]:
        return self.blank.warnings

    @property
    def expected_seconds(self) -> float:
        """On one core; zero while it is not prepared."""
        return sum(cost.seconds for cost in self.problem.costs()) if self.problem else 0.0

    @property
    def state(self) -> str:
        """In words, for `yuragi check`."""
        return _STATES[self.states.get("", "absent")]

    def describe(self) -> dict[str, str]:
        """The job as understood, as far as it can be prepared without running anything."""
        facts = {}
        if self.engine_work:
            lines = [
                f"{key} ({work.name}): {_STATES[self.states.get(key, 'absent')]}"
                for key, work in self.engine_work.items()
            ]
            facts["engine steps"] = "\n".join(lines)
        if self.record and not self.record.converged:
            facts["not converged"] = self.record.failure or ""
        elif self.problem:
            facts |= self.problem.describe()
        elif self.engine_work:
            facts["engine steps"] += "\nThe keys and files are sound; the rest is checked once the engine has run."
        for topic, text in self.blank.inferred.items():
            facts[topic] = f"{facts[topic]}\n{text}" if topic in facts else text
        if self.problem:
            memory = INTERPRETER + max((cost.memory for cost in self.problem.costs()), default=0)
            facts["memory"] = f"about {format_bytes(memory)}"
            facts["time"] = f"about {format_seconds(self.expected_seconds)} on one core"
        return facts


def _solved(problem: Problem, account: Outcome, scheduler: Scheduler, start: Any) -> Outcome:
    return problem.solve(scheduler, start).include(account)
