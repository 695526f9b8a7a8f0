"""The [cluster] table. Where a job runs is no part of what it computes."""

from typing import Annotated, Literal

from pydantic import Field

from yuragi.steps.cluster import BatchJobs
from yuragi.tables.schema import Table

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

    def build(self) -> BatchJobs:
        return BatchJobs(**self.model_dump())
