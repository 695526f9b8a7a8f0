"""Where steps are done: in this process, or on the workers of a dask.distributed cluster."""

import uuid
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from yuragi.numerics.machine import keep_freed_memory, use_threads
from yuragi.progress import listen
from yuragi.steps.cluster import Cluster
from yuragi.steps.step import Attempt, Step, attempt, reason_of

if TYPE_CHECKING:
    from yuragi.steps.scheduler import Scheduler

SchedulerFor = Callable[[Step], "Scheduler"]  # gives a step the scheduler for its own pieces


class Workers(Protocol):
    def has_room(self) -> bool: ...

    def submit(self, step: Step, start: Any) -> None:
        """`start` is what `finished` handed over with a neighbour, or None."""

    def finished(self) -> list[tuple[Step, Attempt]]:
        """Wait a little, and hand over what has ended."""

    def status(self) -> str:
        """For the progress bar, like " on 4 workers"."""


class InProcess:
    def __init__(self, scheduler_for: SchedulerFor) -> None:
        self._scheduler_for = scheduler_for
        self._next: list[tuple[Step, Any]] = []

    def has_room(self) -> bool:
        return not self._next

    def submit(self, step: Step, start: Any) -> None:
        self._next.append((step, start))

    def finished(self) -> list[tuple[Step, Attempt]]:
        step, start = self._next.pop()
        with listen(None) if step.position else nullcontext():  # a sweep shows its own progress, not its points'
            return [(step, attempt(step, self._scheduler_for(step), start))]

    def status(self) -> str:
        return ""


class OnCluster:
    """A step travels with its model and returns with its arrays, so the workers need no folder."""

    def __init__(self, cluster: Cluster, scheduler_for: SchedulerFor, *, needs_arrays: bool) -> None:
        """needs_arrays: they are to be stored, even if nobody else wants them."""
        self._cluster = cluster
        self._scheduler_for = scheduler_for
        self._needs_arrays = needs_arrays
        self._running: dict[Any, Step] = {}  # by future

    def has_room(self) -> bool:
        return len(self._running) < max(self._cluster.slots(), 1)

    def submit(self, step: Step, start: Any) -> None:
        near = {"workers": [start.address], "allow_other_workers": True} if start else {}
        errand = _Errand(step, self._scheduler_for, self._cluster.threads, self._needs_arrays or step.keeps_arrays)
        self._running[self._cluster.client.submit(errand.run, start, pure=False, **near)] = step

    def finished(self) -> list[tuple[Step, Attempt]]:
        from distributed import wait

        with suppress(Exception):  # a time-out, or a failure that the future itself will tell
            wait(list(self._running), timeout=2, return_when="FIRST_COMPLETED")
        ended = []
        for future in [future for future in self._running if future.done()]:
            step = self._running.pop(future)
            try:
                ended.append((step, future.result()))
            except Exception as error:  # it killed several workers in a row, or they lack this version of yuragi
                ended.append((step, Attempt(replace(step.blank, failure=f"a worker failed ({reason_of(error)})."))))
        return ended

    def status(self) -> str:
        slots = self._cluster.slots()
        return f" on {slots} workers" if slots else ", waiting for workers"


class _LeftBehind(NamedTuple):
    """Where a warm start lies. It is as large as a result, so it stays on its worker and the next point goes to it."""

    address: str
    key: str


_starts: dict[str, Any] = {}  # on a worker, the latest for each of its threads


class _Errand:
    """All that a worker needs for one step. It is no dataclass or tuple, which dask would search for futures."""

    def __init__(self, step: Step, scheduler_for: SchedulerFor, threads: int, returns_arrays: bool) -> None:
        self.step = step
        self.scheduler_for = scheduler_for
        self.threads = threads
        self.returns_arrays = returns_arrays

    def run(self, left: _LeftBehind | None) -> Attempt:
        from distributed import get_worker

        keep_freed_memory()
        start = _starts.pop(left.key, None) if left else None
        with use_threads(self.threads):
            done = attempt(self.step, self.scheduler_for(self.step), start)
        worker = get_worker()
        key = uuid.uuid4().hex
        _starts[key] = done.start
        for stale in list(_starts)[: -worker.state.nthreads]:
            _starts.pop(stale, None)
        record = done.record if self.returns_arrays else replace(done.record, arrays={})
        return Attempt(record, _LeftBehind(worker.address, key), done.error)
