"""Running jobs and opening their results from Python."""

import html
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from yuragi._types import PathName
from yuragi.errors import ConvergenceError, located
from yuragi.jobs import job_file, runner, storage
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


def _blaming(job: JobSource) -> AbstractContextManager[None]:
    return nullcontext() if isinstance(job, Mapping) else located(job)


def prepare(
    job: JobSource, changes: Mapping[str, Any] | None = None
) -> tuple[runner.Prepared | Sweep, ClusterTable | None]:
    """Check a job and read its files. Where it runs is no part of what it computes, and comes back apart."""
    if isinstance(job, Mapping):
        data, folder = job_file.plain(job), Path()
    else:
        data, folder = job_file.read_job(Path(job)), Path(job).parent
    with _blaming(job):
        for key, value in (changes or {}).items():
            job_file.assign(data, key, job_file.plain(value))
        with located("cluster"):
            cluster = job_file.checked(ClusterTable, data.pop("cluster")) if "cluster" in data else None
        if "sweep" in data:
            return Sweep(data, data.pop("sweep"), folder), cluster
        return runner.prepare(data, folder), cluster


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
    with use_threads(threads):
        prepared, cluster = prepare(job, changes)
        if out is not None:
            storage.claim(Path(out), prepared.job, prepared.inputs, force=force)
        with connect(workers, scheduler, cluster, threads) as pool:
            if isinstance(prepared, Sweep):
                record = prepared.run(pool, None if out is None else Path(out))
            elif prepared.problem.has_parts:
                with _blaming(job), spreading(prepared, pool, None if out is None else Path(out)):
                    record = prepared.run()[0]
            else:
                with _blaming(job):
                    record = solve_one(pool, prepared)
        result = Result(**vars(record))
        if out is not None:
            result.save(out, report=report, force=force)
    if result.failure:
        raise ConvergenceError(result.failure, result)
    return result


def load(folder: PathName) -> Result:
    """Open the output folder of an earlier run."""
    return Result(**vars(storage.load(Path(folder))))
