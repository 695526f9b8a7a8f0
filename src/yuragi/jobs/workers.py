"""Where jobs are solved: in this process, or on the workers of a dask.distributed cluster."""

import logging
import os
import shutil
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple, Protocol

from pydantic import Field

from yuragi.errors import ConvergenceError, InputError
from yuragi.first_principles.runs import spread_by
from yuragi.jobs.engine_work import Attempt
from yuragi.jobs.runner import Prepared
from yuragi.jobs.schema import Table
from yuragi.numerics.machine import keep_freed_memory, use_threads
from yuragi.progress import announce, listen
from yuragi.record import Record

Finished = tuple[Any, Record, Any]  # the ticket, the record, and what a neighbour may start from

# Our own cluster has no dashboard, and the sampling that would feed one takes a twentieth of each core.
_UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1 s",
    "distributed.admin.system-monitor.interval": "5 s",
    "distributed.admin.system-monitor.gil.enabled": False,
}

# Ctrl-C reaches the workers too. The client stops them, which spares a traceback from each.
_DEAF_TO_INTERRUPTS = "import signal; signal.signal(signal.SIGINT, lambda *_: None)"

# These go into a batch script, so they may hold nothing that a shell would interpret.
Word = Annotated[str, Field(pattern=r"^\w[\w.:@/,+-]*$")]


class ClusterTable(Table):
    kind: Literal["slurm", "pbs"]
    jobs: Annotated[int, Field(ge=1, le=1000)]
    cores: Annotated[int, Field(ge=1, le=1024)] = 1
    memory: Annotated[str, Field(pattern=r"^\d+(\.\d+)? ?[MGT]i?B$")] = "4 GB"
    walltime: Annotated[str, Field(pattern=r"^[\d:-]+$")] = "01:00:00"
    queue: Word | None = None
    account: Word | None = None
    interface: Word | None = None


class Workers(Protocol):
    def has_room(self) -> bool: ...

    def submit(self, ticket: Any, prepared: Prepared, start: Any, *, arrays: bool = True) -> None:
        """`start` is what `finished` handed over with a neighbour. Unless `arrays`, the record may lack them."""

    def finished(self) -> list[Finished]:
        """Wait a little, and hand over what has ended."""

    def status(self) -> str: ...

    def spread(self, works: Sequence[Callable[[], Any]], name: str) -> list[Any]:
        """The values of independent works. All are tried before a failure is raised."""


def attempt(prepared: Prepared, start: Any, threads: int | None) -> tuple[Record, Any]:
    """Solve a job. Whatever stops it is put in its record, so that the other points go on."""
    try:
        with use_threads(threads), listen(None), spread_by(None):
            return prepared.run(start)
    except Exception as error:
        return _failed(prepared, error), None


class _LeftBehind(NamedTuple):
    """Where a warm start lies. It is as large as a result, so it stays on its worker and the next point goes to it."""

    address: str
    key: str


_starts: dict[str, Any] = {}  # on a worker, the latest for each of its threads


def _on_worker(prepared: Prepared, left: _LeftBehind | None, threads: int, arrays: bool) -> tuple[Record, _LeftBehind]:
    from distributed import get_worker

    keep_freed_memory()
    worker, key = get_worker(), uuid.uuid4().hex
    record, _starts[key] = attempt(prepared, left and _starts.pop(left.key, None), threads)
    for stale in list(_starts)[: -worker.state.nthreads]:
        _starts.pop(stale, None)
    return record if arrays else replace(record, arrays={}), _LeftBehind(worker.address, key)


def _failed(prepared: Prepared, error: BaseException) -> Record:
    reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return Record(prepared.job["task"], prepared.job, prepared.inputs, {}, failure=reason)


class InProcess:
    def __init__(self) -> None:
        self._next: list[tuple[Any, Prepared, Any]] = []

    def has_room(self) -> bool:
        return not self._next

    def submit(self, ticket: Any, prepared: Prepared, start: Any, *, arrays: bool = True) -> None:
        self._next.append((ticket, prepared, start))

    def finished(self) -> list[Finished]:
        ticket, prepared, start = self._next.pop()
        return [(ticket, *attempt(prepared, start, None))]

    def status(self) -> str:
        return ""

    def spread(self, works: Sequence[Callable[[], Any]], name: str) -> list[Any]:
        attempts = []
        for number, work in enumerate(works):
            announce(name, number / len(works), f"{number} of {len(works)}")
            attempts.append(Attempt.of(work))
        return [own.result() for own in attempts]


class OnCluster:
    """A problem travels with its model and returns with its arrays, so the workers need no folder."""

    def __init__(self, client: Any, threads: int | None) -> None:
        self._client, self._threads = client, threads or 1
        self._running: dict[Any, tuple[Any, Prepared]] = {}

    def _slots(self) -> int:
        try:
            return sum(self._client.nthreads().values())
        except (OSError, AttributeError) as error:
            raise InputError(f"the scheduler was lost ({error}). Run the same command again to resume.") from None

    def has_room(self) -> bool:
        return len(self._running) < max(self._slots(), 1)

    def submit(self, ticket: Any, prepared: Prepared, start: Any, *, arrays: bool = True) -> None:
        place = {"workers": [start.address], "allow_other_workers": True} if start else {}
        future = self._client.submit(_on_worker, prepared, start, self._threads, arrays, pure=False, **place)
        self._running[future] = ticket, prepared

    def finished(self) -> list[Finished]:
        from distributed import wait

        with suppress(Exception):  # a time-out, or a failure that the future itself will tell
            wait(list(self._running), timeout=2, return_when="FIRST_COMPLETED")
        ended: list[Finished] = []
        for future in [future for future in self._running if future.done()]:
            ticket, prepared = self._running.pop(future)
            try:
                ended.append((ticket, *future.result()))
            except Exception as error:  # it killed several workers in a row, or they lack this version of yuragi
                ended.append((ticket, _failed(prepared, error), None))
        return ended

    def status(self) -> str:
        return f" on {slots} workers" if (slots := self._slots()) else ", waiting for workers"

    def spread(self, works: Sequence[Callable[[], Any]], name: str) -> list[Any]:
        from distributed import wait

        futures = [self._client.submit(partial(_on_threads, work, self._threads), pure=False) for work in works]
        while (count := sum(future.done() for future in futures)) < len(futures):
            announce(name, count / len(works), f"{count} of {len(works)}{self.status()}")
            with suppress(Exception):
                wait(futures, timeout=2)
        try:
            attempts = [future.result() for future in futures]
        except Exception as error:
            raise ConvergenceError(f"a worker failed ({type(error).__name__}: {error}).") from None
        return [own.result() for own in attempts]


def _on_threads(work: Callable[[], Any], threads: int) -> Attempt:
    with use_threads(threads):
        return Attempt.of(work)


def solve_one(workers: Workers, prepared: Prepared) -> Record:
    if isinstance(workers, InProcess):
        return prepared.run()[0]
    workers.submit(None, prepared, None)
    while not (ended := workers.finished()):
        announce("Job", 0, f"submitted{workers.status()}")
    return ended[0][1]


@contextmanager
def environment_restored() -> Iterator[None]:
    """A local cluster sets malloc's and OpenMP's variables in this process, and they would slow every later child."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def connect(
    workers: int | None, scheduler: str | None, table: ClusterTable | None, threads: int | None
) -> Iterator[Workers]:
    """The flags take the place of a job's [cluster] table."""
    if workers and scheduler:
        raise InputError("--workers starts a cluster and --scheduler joins one. Give one of them.")
    if not (scheduler or (workers or 0) > 1 or (table and not workers)):
        yield InProcess()
        return
    try:
        import dask
        import distributed
    except ImportError:
        raise InputError('workers need dask.distributed. In the checkout, run: pip install ".[cluster]"') from None
    with ExitStack() as stack:
        if scheduler:
            target: Any = scheduler
        elif workers:
            loopback = {
                "host": "127.0.0.1",
                "dashboard_address": "127.0.0.1:0",
                "scheduler_kwargs": {"dashboard": False},
            }
            options: dict[str, Any] = loopback | {
                "threads_per_worker": 1,
                "memory_limit": 0,
                "silence_logs": logging.CRITICAL,
                "preload": [_DEAF_TO_INTERRUPTS],
            }
            stack.enter_context(dask.config.set(_UNWATCHED))
            stack.enter_context(environment_restored())
            target = stack.enter_context(distributed.LocalCluster(n_workers=workers, **options))
        else:
            assert table is not None
            target = stack.enter_context(_batch_cluster(table))
            target.scale(jobs=table.jobs)
        try:
            client = stack.enter_context(distributed.Client(target, timeout=8, set_as_default=False))
        except (OSError, ValueError) as error:
            reason = str(error).partition("\n")[0]
            raise InputError(
                f"--scheduler {scheduler}: unreachable ({reason}). Check the address, like tcp://node:8786."
            ) from None
        with client.as_current():
            yield OnCluster(client, threads)


def _batch_cluster(table: ClusterTable) -> Any:
    command = {"slurm": "sbatch", "pbs": "qsub"}[table.kind]
    if not shutil.which(command):
        raise InputError(
            f"cluster: `{command}` is not on the PATH. Run on the login node, or pass --workers N instead."
        )
    try:
        from dask_jobqueue import PBSCluster, SLURMCluster
    except ImportError:
        raise InputError('cluster: this needs dask-jobqueue. In the checkout, run: pip install ".[cluster]"') from None
    kind = SLURMCluster if table.kind == "slurm" else PBSCluster
    options = table.model_dump(exclude={"kind", "jobs"}) | {"processes": table.cores, "job_name": "yuragi"}
    try:
        return kind(**options, scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"})
    except (ValueError, RuntimeError) as error:
        raise InputError(f"cluster: {error}") from None
