"""Starting or joining a dask.distributed cluster: on this machine, at an address, or through Slurm or PBS."""

import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from yuragi.errors import InputError

# Our own cluster has no dashboard, and the sampling that would feed one takes a twentieth of each core.
_UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1 s",
    "distributed.admin.system-monitor.interval": "5 s",
    "distributed.admin.system-monitor.gil.enabled": False,
}

# Ctrl-C reaches the workers too. The client stops them, which spares a traceback from each.
_DEAF_TO_INTERRUPTS = "import signal; signal.signal(signal.SIGINT, lambda *_: None)"


class BatchJobs(NamedTuple):
    """What to ask of a batch system. The texts go into its script, so they must hold nothing that a shell reads."""

    kind: Literal["slurm", "pbs"]
    jobs: int
    cores: int  # of each job; every core is a worker
    memory: str
    walltime: str
    queue: str | None
    account: str | None
    interface: str | None


@dataclass(frozen=True, eq=False)
class Cluster:
    client: Any
    threads: int  # for each step

    def slots(self) -> int:
        """How many steps it can work on at once, just now."""
        try:
            return sum(self.client.nthreads().values())
        except (OSError, AttributeError) as error:
            raise InputError(f"the scheduler was lost ({error}). Run the same command again to resume.") from None


@contextmanager
def connect(
    workers: int | None, address: str | None, batch: BatchJobs | None, threads: int | None
) -> Iterator[Cluster | None]:
    """None if the work stays in this process. `workers` or an `address` takes the place of `batch`."""
    if workers and address:
        raise InputError("--workers starts a cluster and --scheduler joins one. Give one of them.")
    if workers == 1 or not (workers or address or batch):
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise InputError('workers need dask.distributed. In the checkout, run: pip install ".[cluster]"') from None
    with ExitStack() as stack:
        target: Any = address
        if workers:
            target = stack.enter_context(_local_cluster(workers))
        elif batch and not address:
            target = stack.enter_context(_batch_cluster(batch))
            target.scale(jobs=batch.jobs)
        try:
            client = stack.enter_context(distributed.Client(target, timeout=8, set_as_default=False))
        except (OSError, ValueError) as error:
            reason = str(error).partition("\n")[0]
            raise InputError(
                f"--scheduler {address}: unreachable ({reason}). Check the address, like tcp://node:8786."
            ) from None
        with client.as_current():
            yield Cluster(client, threads or 1)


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
def _local_cluster(workers: int) -> Iterator[Any]:
    """It listens on loopback only."""
    import dask
    import distributed

    with (
        dask.config.set(_UNWATCHED),
        environment_restored(),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=0,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
            preload=[_DEAF_TO_INTERRUPTS],
        ) as cluster,
    ):
        yield cluster


def _batch_cluster(batch: BatchJobs) -> Any:
    command = {"slurm": "sbatch", "pbs": "qsub"}[batch.kind]
    if not shutil.which(command):
        raise InputError(
            f"cluster: `{command}` is not on the PATH. Run on the login node, or pass --workers N instead."
        )
    try:
        from dask_jobqueue import PBSCluster, SLURMCluster
    except ImportError:
        raise InputError('cluster: this needs dask-jobqueue. In the checkout, run: pip install ".[cluster]"') from None
    kind = SLURMCluster if batch.kind == "slurm" else PBSCluster
    try:
        return kind(
            cores=batch.cores,
            processes=batch.cores,
            memory=batch.memory,
            walltime=batch.walltime,
            queue=batch.queue,
            account=batch.account,
            interface=batch.interface,
            job_name="yuragi",
            scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(f"cluster: {error}") from None
