"""The state of a long calculation, kept now and then so that it can go on after a kill."""

import time
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from yuragi.errors import InputError, warn
from yuragi.record import Record
from yuragi.steps.store import Store
from yuragi.steps.values import packed, unpacked

State = TypeVar("State")

SHORTEST_INTERVAL = 5.0  # seconds; a job that ends sooner writes no checkpoint at all
LONGEST_INTERVAL = 45.0  # which leaves a quarter of a minute for the piece of work between two offers
_WORK_PER_WRITE = 30  # between those, checkpoints take no more than about 3 % of the time


class Checkpoint(Generic[State]):
    """One from `Scheduler.checkpoint`. If that scheduler has no store, it keeps nothing and costs nothing."""

    def __init__(self, store: Store | None, place: str, blank: Record, kind: Any) -> None:
        self._store = store
        self._place = place
        self._blank = blank
        self._kind = kind
        self._due = time.monotonic() + SHORTEST_INTERVAL

    def load(self) -> State | None:
        """The last state that was kept, or None. One that is damaged, or of another revision, is none."""
        if self._store is None:
            return None
        state, stored = self._store.look_up(self._place, self._blank)
        if state == "outdated":
            warn("What a killed run left was stored by a version whose answers have since changed, and is not used.")
        if state != "stored" or stored is None:
            return None
        try:
            return unpacked(self._store.read(stored, whole=False).product_trees["value"], self._kind)
        except (InputError, OSError, KeyError, TypeError, ValueError):
            return None

    def offer(self, state: Callable[[], State]) -> None:
        """Keep the state if enough time has passed. Call it often: the state is made only when it is written."""
        if self._store is None or time.monotonic() < self._due:
            return
        began = time.monotonic()
        self._blank.product_trees = {"value": packed(state())}
        try:
            self._store.save(self._blank, self._place)
        except InputError:  # the work goes on, since there may be room by its end
            warn(f"A checkpoint could not be written to {self._store.root}. Is the disk full?", at_once=True)
        self._blank.product_trees = {}
        ended = time.monotonic()
        self._due = ended + min(max(_WORK_PER_WRITE * (ended - began), SHORTEST_INTERVAL), LONGEST_INTERVAL)
