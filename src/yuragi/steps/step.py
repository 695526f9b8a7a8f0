"""A piece of work with an identity, and the one place where its failure is recorded."""

import inspect
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, get_type_hints

from yuragi.errors import ConvergenceError, InputError, collect_notes, collect_warnings, repeat
from yuragi.files import record_inputs
from yuragi.record import Outcome, Record, plain
from yuragi.steps.identity import digest
from yuragi.steps.store import WORK, blank_of_work
from yuragi.steps.values import packed, unpacked

if TYPE_CHECKING:
    from yuragi.steps.scheduler import Scheduler


class Position(NamedTuple):
    """Where a point lies in a sweep. Its neighbours in the same series may start from its solution."""

    series: str
    coordinates: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Step:
    """It holds values only, so that it can be sent to another machine."""

    name: str  # in messages
    blank: Record  # its record without the answer: keys, inputs, identity, revisions, and what was said so far
    work: Callable[["Scheduler", Any], Outcome]  # of a scheduler for its own pieces, and a neighbour's start or None
    place: str | None = None  # its folder below the store's root; with None it is neither looked up nor stored
    spreads: bool = False  # it has pieces of its own that are worth spreading
    position: Position | None = None
    keeps_arrays: bool = True  # whoever asked for it wants its arrays and files, and not only to have them stored


class Attempt(NamedTuple):
    record: Record  # with its `failure`, if it has one
    start: Any = None  # for a neighbour
    error: Exception | None = None  # a refusal or a fault; not the failure to converge, which is an ordinary end


def attempt(step: Step, scheduler: "Scheduler", start: Any = None) -> Attempt:
    """Do a step. Whatever stops it is put in its record, so that other steps go on."""
    began = time.perf_counter()
    error = None
    # The files that an engine writes and reads are no inputs of a job.
    with collect_warnings() as warnings, collect_notes() as inferred, record_inputs():
        repeat(step.blank.warnings, step.blank.inferred)
        try:
            outcome = step.work(scheduler, start)
        except ConvergenceError as failure:
            outcome = Outcome({}, failure=str(failure))
        except Exception as fault:
            error = fault
            outcome = Outcome({}, failure=reason_of(fault))
    record = replace(
        step.blank,
        summary=plain(outcome.summary),
        arrays=outcome.arrays,
        files=outcome.files,
        product_trees={} if outcome.failure else outcome.product_trees,
        warnings=warnings,
        inferred=inferred,
        failure=outcome.failure,
        seconds=step.blank.seconds + time.perf_counter() - began,
    )
    return Attempt(record, outcome.start, error)


def reason_of(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError | ConvergenceError) else f"{type(error).__name__}: {error}"


def step_of_call(name: str, call: "partial[Any]", revisions: dict[str, int]) -> Step:
    """A function with all its arguments as a step, whose identity is their content.

    The function's return annotation says what its value is made of. If it takes a `scheduler`, it is given one.
    """
    identity = digest(call)
    slug = re.sub(r"\W+", "-", name.lower())
    blank = blank_of_work(name, identity, revisions)
    spreads = "scheduler" in inspect.signature(call.func).parameters
    work = partial(_called, call, spreads)
    return Step(name, blank, work, f"{WORK}/{slug}-{identity[:16]}", spreads, keeps_arrays=False)


def _called(call: "partial[Any]", takes_scheduler: bool, scheduler: "Scheduler", _start: Any) -> Outcome:
    value = call(scheduler=scheduler) if takes_scheduler else call()
    return Outcome({}, product_trees={"value": packed(value)})


def value_of_call(call: "partial[Any]", done: Attempt) -> Any:
    """What the function returned. What it said is said again, and what stopped it is raised again."""
    repeat(done.record.warnings, done.record.inferred)
    if done.error:
        raise done.error
    if done.record.failure:
        raise ConvergenceError(done.record.failure)
    return unpacked(done.record.product_trees["value"], get_type_hints(call.func)["return"])
