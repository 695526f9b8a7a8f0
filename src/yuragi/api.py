"""Running jobs and opening their results from Python."""

import html
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from yuragi._types import PathName
from yuragi.errors import ConvergenceError, located
from yuragi.first_principles.runs import spread_by
from yuragi.jobs import job_file, runner, storage
from yuragi.jobs.engine_work import until_prepared
from yuragi.jobs.parts import spreading
from yuragi.jobs.sweep import Sweep
from yuragi.jobs.workers import ClusterTable, connect, solve_one
from yuragi.numerics.machine import use_threads
from yuragi.record import Record
from yuragi.report import page

JobSource = PathName | Mapping[str, Any]


class Result(Record):
    """`summary` is the `results` table of result.json, and `result[name]` an array of data.h5."""

    def save(self, folder: PathName, *, report: bool = True, force: bool = False) -> None:
        """Write the output folder. One that holds another job's results is refused unless `force`."""
        storage.claim(Path(folder), self.job, self.inputs, force=force)
        storage.save(self, Path(folder))
        if report:  # second, so that the numbers are safe whatever happens to the figures
            storage.save_report(Path(folder), self.report())

    def report(self) -> str:
        """The self-contained HTML page."""
        return page.render(self)

    def __repr__(self) -> str:
        rows = page.headline(self) | {f"warning {i}": text for i, text in enumerate(self.warnings, 1)}
        return "\n".join([f"<yuragi result: {self.task}>", *(f"  {name}: {text}" for name, text in rows.items())])

    def _repr_html_(self) -> str:
        return (
            f'<iframe sandbox srcdoc="{html.escape(self.report())}" style="width:100%;height:40em;border:0"></iframe>'
        )


def _blaming(job: JobSource, changes: Mapping[str, Any] | None) -> AbstractContextManager[None]:
    return nullcontext() if isinstance(job, Mapping) else job_file.blaming(Path(job), changes or ())


def _read(
    job: JobSource, changes: Mapping[str, Any] | None
) -> tuple[Callable[[], runner.Prepared | Sweep], ClusterTable | None]:
    """What prepares the job. Where it runs is no part of what it computes, and comes back apart."""
    if isinstance(job, Mapping):
        data, folder = job_file.plain(job), Path()
    else:
        data, folder = job_file.read_job(Path(job)), Path(job).parent
    with _blaming(job, changes):
        for key, value in (changes or {}).items():
            job_file.assign(data, key, job_file.plain(value))
        with located("cluster"):
            cluster = job_file.checked(ClusterTable, data.pop("cluster")) if "cluster" in data else None
    if "sweep" in data:
        return partial(Sweep, data, data.pop("sweep"), folder), cluster
    return partial(runner.prepare, data, folder), cluster


def prepare(
    job: JobSource, changes: Mapping[str, Any] | None = None
) -> tuple[runner.Prepared | Sweep, ClusterTable | None]:
    """Check a job and read its files."""
    preparation, cluster = _read(job, changes)
    with _blaming(job, changes):
        return until_prepared(preparation), cluster


def run(
    job: JobSource,
    out: PathName | None = None,
    *,
    changes: Mapping[str, Any] | None = None,
    report: bool = True,
    force: bool = False,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Run a job file, or a dict of the same keys, with `changes` to its dotted keys. Writes only if `out` is given.

    Raises InputError if the job is refused, and ConvergenceError, whose `reached` is the marked result, if it fails.
    """
    preparation, cluster = _read(job, changes)
    folder = None if out is None else Path(out)
    with use_threads(threads):
        with ExitStack() as stack:
            # Workers start only once there is sound work for them.
            pool = cache(lambda: stack.enter_context(connect(workers, scheduler, cluster, threads)))
            stack.enter_context(spread_by(lambda works, name: pool().spread(works, name)))
            began = time.perf_counter()
            with _blaming(job, changes):
                prepared = until_prepared(preparation)
            preparing = time.perf_counter() - began
            if folder:
                storage.claim(folder, prepared.job, prepared.inputs, force=force)
            started = pool()
            if isinstance(prepared, Sweep):
                record = prepared.run(started, folder)
                record.seconds += preparing
            else:
                prepared = replace(prepared, seconds=preparing)
                with _blaming(job, changes), spreading(prepared, started, folder):
                    record = prepared.run()[0] if prepared.problem.has_parts else solve_one(started, prepared)
        result = Result(**vars(record))
        if out is not None:
            result.save(out, report=report, force=force)
    if result.failure:
        raise ConvergenceError(result.failure, result)
    return result


def load(folder: PathName) -> Result:
    """Open the output folder of an earlier run."""
    return Result(**vars(storage.load(Path(folder))))
