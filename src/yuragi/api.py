"""Running jobs and opening their results from Python."""

import html
from collections.abc import Mapping
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

from yuragi._types import PathName
from yuragi.errors import ConvergenceError, InputError, warn
from yuragi.jobs import results, runner
from yuragi.jobs.cluster_table import ClusterTable
from yuragi.jobs.plan import JobSource, Plan, blaming, read_plan
from yuragi.models.products import Products
from yuragi.numerics.machine import use_threads
from yuragi.record import CHAIN, Record
from yuragi.report import page
from yuragi.steps import Scheduler, ownership
from yuragi.steps.cluster import connect
from yuragi.steps.folder import save_report, warnings_of_edits
from yuragi.steps.store import Store


class Result(Record):
    """What a job gave.

    `summary` is the `results` table of result.json, and `result[name]` an array of data.h5. `products` has its models.
    A job of steps has the result of each in `steps`, by name.
    """

    @cached_property
    def products(self) -> Products:
        """Its models: `structure`, `electrons`, `interaction`, `spins`, `phonons` and `coupling`, or None for each."""
        return Products.from_trees(self.product_trees)

    def save(self, folder: PathName, *, report: bool = True, force: bool = False) -> None:
        """Write the output folder, with the task's files, the steps and the stored points.

        force: replace another job's results, and files that were edited or that yuragi did not write.
        """
        with ownership.locked(Path(folder)):
            results.save(self, Path(folder), force=force)
            if report:  # second, so that the numbers are safe whatever happens to the figures
                save_report(Path(folder), self.report(), force=force)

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


def _result(record: Record) -> Result:
    steps = {name: _result(step) for name, step in record.steps.items()}
    return Result(**vars(record) | {"steps": steps})


def prepare(
    job: JobSource, changes: Mapping[str, Any] | None = None, out: PathName | None = None
) -> tuple[Plan, ClusterTable | None]:
    """The job's plan, prepared as far as can be without running anything; and where it is to run."""
    plan, cluster = read_plan(job, changes)
    with blaming(job, changes):
        runner.prepare_first(plan)
        if out is not None:
            runner.survey(plan, Store(Path(out)))
    return plan, cluster


def check(job: JobSource, out: PathName | None = None, *, changes: Mapping[str, Any] | None = None) -> dict[str, str]:
    """What `yuragi check` prints, by topic: the job as understood, its cost, its steps and which `out` holds already.

    Nothing is run or written. Raises InputError if the job is refused; its warnings are Python warnings.
    """
    plan, _ = prepare(job, changes, out)
    for message in plan.warnings:
        warn(message)
    facts = {"task": plan.job.get("task", CHAIN)} | plan.describe()
    if out is not None:
        try:
            runner.claim(plan, Store(Path(out)))
        except InputError as refusal:
            facts["output folder"] = f"A run would be refused: {refusal}"
    return facts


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
    """The result of a job.

    job: a job file, or a dict of the same keys. A model or a Result may stand for any table that takes `result`.
    out: the output folder. Without one nothing is written, and a killed job starts over.
    changes: values in place of the job's own, by dotted key.
    report: draw report.html.
    force: replace another job's results, and files that were edited or that yuragi did not write.
    threads: by default OMP_NUM_THREADS, or else every core up to 8. With workers, for each; by default 1.
    workers: spread the steps, points and displacements over this many processes.
    scheduler: spread them over a running dask cluster, like "tcp://node:8786".

    Raises InputError if the job is refused, and ConvergenceError, whose `reached` is the marked result, if it fails.
    """
    if isinstance(scheduler, Scheduler):
        raise InputError("scheduler: this is a dask cluster's address. A job makes its own from `out` and `workers`.")
    store = None if out is None else Store(Path(out), force)
    with use_threads(threads), ExitStack() as stack:
        plan, table = prepare(job, changes)
        if store:
            ownership.require_writable(store.root)
            runner.claim(plan, store)
        cluster = stack.enter_context(connect(workers, scheduler, table.build() if table else None, threads))
        if store:
            stack.enter_context(ownership.locked(store.root))
        with blaming(job, changes):
            result = _result(runner.run(plan, store, cluster))
        if store and report:
            save_report(store.root, result.report(), force=force)
    if refusal := runner.first_refusal(plan):
        with blaming(job, changes):
            raise refusal
    if result.failure:
        raise ConvergenceError(result.failure, result)
    return result


def load(folder: PathName) -> Result:
    """The result in the output folder of an earlier run. Of a run that was killed, what it had finished.

    It warns if the answers are outdated, or if the files that hold them were edited.
    """
    record = results.load(Path(folder))
    for message in page.cautions(record) + warnings_of_edits(record):
        warn(message)
    for name, step in record.steps.items():
        for message in warnings_of_edits(step):
            warn(f"{name}: {message}")
    return _result(record)
