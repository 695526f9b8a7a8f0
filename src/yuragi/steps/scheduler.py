"""The one scheduler. It looks each step up in the store, has the missing ones done, and stores them as they end."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from yuragi._types import PathName
from yuragi.catalogue import revisions_of
from yuragi.errors import warn
from yuragi.progress import announce
from yuragi.steps import ownership
from yuragi.steps.checkpoint import Checkpoint
from yuragi.steps.cluster import Cluster, connect
from yuragi.steps.identity import digest
from yuragi.steps.queue import walk
from yuragi.steps.step import Attempt, Step, step_of_call, value_of_call
from yuragi.steps.store import Fetched, Store, blank_of_work, checkpoints_of
from yuragi.steps.workers import InProcess, OnCluster, Workers

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class Scheduler:
    """Does pieces of work, here or on workers, and keeps them if it has a folder. Get one from `open_scheduler`."""

    _store: Store | None = None
    _cluster: Cluster | None = None
    _owner: str = "python"  # the identity of the step whose pieces these are
    _revisions: dict[str, int] = field(default_factory=revisions_of)  # under which they are stored

    def values(self, name: str, calls: "Sequence[partial[Value]]") -> list[Value]:
        """The values of independent calls, in their order. If one fails, the others are still done and kept.

        name: what they are, like "Displacements", for the progress bar and their folders.
        calls: functions of a module with all their arguments, which are numbers, texts, arrays, dataclasses or
            containers of those. Their content is the call's identity. The return annotation must name the value's type,
            which is made of the same. A function that takes `scheduler` is given one, for pieces of its own.
        """
        if self is HERE:
            return [call() for call in calls]
        steps = [step_of_call(name, call, self._revisions) for call in calls]
        attempts = dict(self.solve(name, steps))
        return [value_of_call(call, attempts[step]) for call, step in zip(calls, steps, strict=True)]

    def checkpoint(self, name: str, kind: type[Value], *identity: Any) -> Checkpoint[Value]:
        """A place for the state of a long calculation. It is cleared when the job's step that holds it has its answer.

        name: one word, for its folder.
        kind: the class of the state, made of what `values` allows.
        identity: all that decides the calculation, such as the model and the settings.
        """
        known_by = digest(name, *identity) if self._store else ""
        blank = blank_of_work(name, known_by, self._revisions)
        return Checkpoint(self._store, f"{checkpoints_of(self._owner)}/{name}-{known_by[:16]}", blank, kind)

    def solve(self, title: str, steps: Sequence[Step]) -> Iterator[tuple[Step, Attempt]]:
        """Each step with what came of it, once that is stored. Steps of one identity are done once.

        It is for the runner of jobs. A solver uses `values`.
        """
        twins: dict[str, list[Step]] = {}
        for step in steps:
            twins.setdefault(step.blank.identity, []).append(step)
        missing = yield from self._take_stored(twins.values())
        count = len(twins) - len(missing)
        for workers, share in self._shares(missing):
            for ended in walk(workers, share):
                for step, done in ended:
                    yield from self._keep(done, twins[step.blank.identity])
                count += len(ended)
                # A lone step in this process shows its own progress.
                if count < len(twins) and (len(twins) > 1 or workers.status()):
                    announce(title, count / len(twins), f"{count} of {len(twins)}{workers.status()}")

    def _take_stored(self, twins: Iterable[list[Step]]) -> Generator[tuple[Step, Attempt], None, list[Step]]:
        """Yields the steps that the store holds, and returns one of each identity that it lacks."""
        missing = []
        outdated = []
        for same in twins:
            first = same[0]
            places = [step.place for step in same if step.place]
            fetched = self._store.fetch(places, first.blank, whole=first.keeps_arrays) if self._store else Fetched()
            if fetched.record:
                yield from ((step, Attempt(fetched.record)) for step in same)
            else:
                missing.append(first)
            if fetched.is_outdated:
                outdated.append(first.name)
        if outdated:
            warn(outdated_message(outdated), at_once=True)
        return missing

    def _keep(self, done: Attempt, same: list[Step]) -> Iterator[tuple[Step, Attempt]]:
        for step in same:
            if self._store and step.place:
                self._store.save(done.record, step.place)
            yield step, done

    def _shares(self, steps: list[Step]) -> list[tuple[Workers, list[Step]]]:
        """Who does which steps, in turn."""
        if self._cluster is None or not steps:
            return [(InProcess(self._for), steps)]
        # Too few steps to fill the workers stay here, if each can fill them with its own pieces.
        are_few = len(steps) < max(self._cluster.slots(), 2)
        kept = [step for step in steps if step.spreads and are_few]
        sent = [step for step in steps if step not in kept]
        # A worker has another working folder, and does the pieces of its step itself.
        store = replace(self._store, root=self._store.root.absolute()) if self._store else None
        remote = replace(self, _store=store, _cluster=None)
        workers = OnCluster(self._cluster, remote._for_worker, needs_arrays=store is not None)
        return [(workers, sent), (InProcess(self._for), kept)]

    def _for(self, step: Step) -> "Scheduler":
        """The scheduler for a step's own pieces."""
        return replace(self, _owner=step.blank.identity, _revisions=step.blank.revisions)

    def _for_worker(self, step: Step) -> "Scheduler":
        """The same on a worker, which keeps those pieces only if it sees the job's folder."""
        is_seen = self._store is not None and self._store.is_reachable
        return replace(self._for(step), _store=self._store if is_seen else None)


def outdated_message(names: Sequence[str]) -> str:
    distinct = list(dict.fromkeys(names))
    listed = ", ".join(distinct[:4]) + (", …" if len(distinct) > 4 else "")
    subject = "One stored result is" if len(names) == 1 else f"{len(names)} stored results are"
    return (
        f"{subject} solved again ({listed}), because yuragi's answers have been corrected since. Numbers that were "
        "taken from the earlier version may differ."
    )


HERE = Scheduler()


@contextmanager
def open_scheduler(
    folder: PathName | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    threads: int | None = None,
) -> Iterator[Scheduler]:
    """A scheduler to hand to solvers and workflows, for the length of a `with` block.

    folder: where their pieces and checkpoints are kept, under `work/`. It is locked meanwhile.
    workers: processes to start on this machine.
    scheduler: the address of a running dask cluster, in place of `workers`.
    threads: for each worker; by default 1.
    """
    with ExitStack() as stack:
        cluster = stack.enter_context(connect(workers, scheduler, None, threads))
        store = None
        if folder is not None:
            stack.enter_context(ownership.locked(Path(folder)))
            store = Store(Path(folder))
        yield Scheduler(store, cluster)
