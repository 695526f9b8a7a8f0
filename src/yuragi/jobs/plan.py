"""From a job's keys to its plan: a single task, a sweep, a chain of steps, or one of those inside another."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from yuragi._types import PathName
from yuragi.errors import located
from yuragi.jobs import job_file
from yuragi.jobs.chain import Chain
from yuragi.jobs.cluster_table import ClusterTable
from yuragi.jobs.group import Group
from yuragi.jobs.references import Outside
from yuragi.jobs.single import Single
from yuragi.jobs.step_slips import require_key_of_task, require_step_in_key
from yuragi.jobs.sweep import Sweep
from yuragi.tables.faults import checked
from yuragi.tables.sources import Sources

JobSource = PathName | Mapping[str, Any]
Plan = Single | Group


def blaming(job: JobSource, changes: Mapping[str, Any] | None) -> AbstractContextManager[None]:
    """Put the job's file and its line with any refusal raised inside."""
    return nullcontext() if isinstance(job, Mapping) else job_file.blaming(Path(job), changes or ())


def read_plan(job: JobSource, changes: Mapping[str, Any] | None) -> tuple[Plan, ClusterTable | None]:
    """The plan with all its keys and product types checked, and the table that says where it runs."""
    outside = Outside()
    if isinstance(job, Mapping):
        data = outside.plain_job(job)
        sources = Sources(Path())
    else:
        data = job_file.read_job(Path(job))
        sources = Sources(Path(job).parent)

    def task_or_sweep(keys: dict[str, Any]) -> Plan:
        if "sweep" not in keys:
            return Single(keys, sources)
        return Sweep(keys, task_or_sweep, require_key_of_task)

    def whole(keys: dict[str, Any]) -> Plan:
        if "sweep" in keys:
            return Sweep(keys, whole, partial(require_step_in_key, data=keys))
        if "step" in keys:
            return Chain(keys, task_or_sweep, sources, outside)
        single = Single(keys, sources)
        single.link({}, outside)
        return single

    with blaming(job, changes):
        for key, value in (changes or {}).items():
            require_step_in_key(key, data)
            job_file.assign(data, key, outside.plain_job(value, key))
        cluster = None
        if "cluster" in data:
            with located("cluster"):
                cluster = checked(ClusterTable, data.pop("cluster"))
        plan = whole(data)
    if isinstance(plan, Group):
        plan.settle("")
    return plan, cluster
