"""An engine's part in preparing a job. It is gathered from all points of a sweep, so that the workers can share it."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from yuragi._context import holding
from yuragi.errors import ConvergenceError, InputError, collect_notes, collect_warnings, repeat
from yuragi.files import record_inputs
from yuragi.first_principles.runs import together

Value = TypeVar("Value")


class Attempt(NamedTuple):
    """What a work gave, in a form that can travel from a worker."""

    value: Any
    error: Exception | None
    warnings: list[str]
    notes: dict[str, str]

    @classmethod
    def of(cls, work: Callable[[], Any]) -> "Attempt":
        # An engine's own files are no input of the job.
        with collect_warnings() as warnings, collect_notes() as notes, record_inputs():
            try:
                return cls(work(), None, warnings, notes)
            except (InputError, ConvergenceError) as error:
                return cls(None, error, warnings, notes)

    def result(self) -> Any:
        repeat(self.warnings, self.notes)
        if self.error:
            raise self.error
        return self.value


class WorkNeededError(Exception):
    """The job can be prepared no further until these are done."""

    def __init__(self, works: dict[str, Callable[[], Any]]) -> None:
        super().__init__(works)
        self.works = works


_done: ContextVar[dict[str, Attempt] | None] = ContextVar("done", default=None)


def _content(value: Any) -> Any:
    if isinstance(value, partial):
        return value.func.__qualname__, _content(value.args), _content(list(value.keywords.items()))
    if is_dataclass(value):
        return [_content(getattr(value, own.name)) for own in fields(value)]
    if isinstance(value, list | tuple):
        return [_content(own) for own in value]
    return value.tolist() if isinstance(value, np.ndarray) else value


def computed(works: Sequence["partial[Value]"]) -> list[Value]:
    """The values of plain functions with all their arguments. Inside `until_prepared`, equal ones are done once."""
    if (done := _done.get()) is None:
        return [Attempt.of(work).result() for work in works]
    keys = [repr(_content(work)) for work in works]
    if missing := {key: work for key, work in zip(keys, works, strict=True) if key not in done}:
        raise WorkNeededError(dict(missing))
    return [done[key].result() for key in keys]


def until_prepared(prepare: Callable[[], Value]) -> Value:
    """Prepare, do the work that this calls for, and prepare again."""
    done: dict[str, Attempt] = {}
    with holding(_done, done):
        while True:
            try:
                return prepare()
            except WorkNeededError as needed:
                attempts = together([partial(Attempt.of, work) for work in needed.works.values()], "Engine runs")
                done.update(zip(needed.works, attempts, strict=True))
