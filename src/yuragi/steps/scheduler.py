"""The one scheduler. It looks each step up in the store, has the missing ones done, and stores them as they end."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from yuragi._types import PathName
from yuragi.catalogue import revisions_of
from yuragi.errors import warn
from yuragi.progress import announce
from yuragi.record import Record
from yuragi.steps import ownership
from yuragi.steps.checkpoint import Checkpoint
from yuragi.steps.cluster import Cluster, connect
from yuragi.steps.identity import digest
from yuragi.steps.queue import Queue
from yuragi.steps.step import Attempt, Step, step_of_call, value_of_call
from yuragi.steps.store import WORK, Store, checkpoints_of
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
        blank = Record(WORK, {"task": WORK, "name": name}, [], {}, identity=known_by, revisions=self._revisions)
        return Checkpoint(self._store, f"{checkpoints_of(self._owner)}/{name}-{known_by[:16]}", blank, kind)

    def solve(self, title: str, steps: Sequence[Step]) -> Iterator[tuple[Step, Attempt]]:
        """Each step with what came of it, once that is stored. Steps of one identity are done once.

        It is for the runner of jobs. A solver uses `values`.
        """
        twins: dict[str, list[Step]] = {}
        for step in steps:
            twins.setdefault(step.blank.identity, []).append(step)
        missing = []
        outdated: list[Step] = []
        for same in twins.values():
            record, is_outdated = self._stored(same)
            if record:
                yield from ((step, Attempt(record)) for step in same)
            else:
                missing.append(same[0])
                outdated += same[:1] if is_outdated else []
        if outdated:
            warn(outdated_message([step.name for step in outdated]), at_once=True)
        for first, done in self._do(title, missing, len(twins)):
            for step in twins[first.blank.identity]:
                if self._store and step.place:
                    self._store.save(done.record, step.place)
                yield step, done

    def _stored(self, same: list[Step]) -> tuple[Record | None, bool]:
        """The record of these steps if the folder of any holds it; and whether one holds it under another revision."""
        store = self._store
        if store is None:
            return None, False
        lookups = {step.place: store.look_up(step.place, step.blank) for step in same if step.place}
        lacking = [place for place, lookup in lookups.items() if lookup.state != "stored"]
        for place in lacking:
            stored = lookups[place].document
            if stored and not store.force and not place.startswith(f"{WORK}/"):
                ownership.require_unedited(store.root / place, stored)
        sound = [lookup.document for lookup in lookups.values() if lookup.state == "stored" and lookup.document]
        if not sound:
            return None, any(lookup.state == "outdated" for lookup in lookups.values())
        record = store.read(sound[0], whole=bool(lacking) or any(step.keeps_arrays for step in same))
        for place in lacking:
            store.save(record, place)
        return record, False

    def _do(self, title: str, steps: list[Step], total: int) -> Iterator[tuple[Step, Attempt]]:
        """`total` counts the steps that were stored too, for the progress bar."""
        lanes: list[tuple[Workers, list[Step]]] = [(InProcess(self._for), steps)]
        if self._cluster and steps:
            # Too few steps to fill the workers stay here, if each can fill them with its own pieces.
            are_few = len(steps) < max(self._cluster.slots(), 2)
            kept = [step for step in steps if step.spreads and are_few]
            sent = [step for step in steps if not (step.spreads and are_few)]
            # A worker has another working folder, and does the pieces of its step itself.
            store = self._store and replace(self._store, root=self._store.root.absolute())
            alone = replace(self, _store=store, _cluster=None)
            workers = OnCluster(self._cluster, alone._for_worker, needs_arrays=self._store is not None)
            lanes = [(workers, sent), (InProcess(self._for), kept)]
        count = total - len(steps)
        for lane, members in lanes:
            for ended in _walk(lane, members):
                count += len(ended)
                yield from ended
                if count < total and (total > 1 or lane.status()):
                    announce(title, count / total, f"{count} of {total}{lane.status()}")

    def _for(self, step: Step) -> "Scheduler":
        """The scheduler for a step's own pieces."""
        return replace(self, _owner=step.blank.identity, _revisions=step.blank.revisions)

    def _for_worker(self, step: Step) -> "Scheduler":
        """The same on a worker, which keeps those pieces only if it sees the job's folder."""
        is_seen = self._store is not None and self._store.is_reachable
        return replace(self._for(step), _store=self._store if is_seen else None)


def _walk(workers: Workers, steps: list[Step]) -> Iterator[list[tuple[Step, Attempt]]]:
    """After each wait, the steps that have ended. Each worker goes on from its last point to the nearest."""
    queue = Queue(steps)
    running: set[Step] = set()
    ended: list[tuple[Step, Attempt]] = []
    while queue or running or ended:
        # Idle workers get their next steps first, and work while the last ones are stored.
        holders = list(ended)
        while queue and workers.has_room():
            last, done = holders.pop() if holders else (None, None)
            if last and done and last.position and queue.has_neighbour_of(last.position):
                step, start = queue.take_nearest(last.position), done.start
            else:
                step, start = queue.take_fresh(running), None
            running.add(step)
            workers.submit(step, start)
        yield ended
        ended = workers.finished() if running else []
        running -= {step for step, _ in ended}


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
