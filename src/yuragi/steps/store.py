"""Where steps are kept, and when a kept one may be used again.

    out/                     the result of the job as a whole
      steps/NAME/            each [[step]]
      points/ID/             each point of a sweep
      work/NAME-ID/          pieces of work inside any of those: an engine's model, a displacement
      work/unfinished-ID/    the checkpoints of a step that has not ended

Each of these is the folder of one record. An engine's own files are large and serve many jobs, so they lie in a store
of their own, in the user's cache.
"""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

from yuragi.catalogue import are_current
from yuragi.errors import InputError
from yuragi.record import Record
from yuragi.steps import arrays, document, folder, ownership
from yuragi.steps.document import DATA, Document
from yuragi.steps.identity import json_digest

WORK = "work"
_FINISHED = "finished"  # the mark in a folder of files that is complete

State = Literal["absent", "stored", "failed", "outdated", "other"]


class Lookup(NamedTuple):
    """What a folder holds of a step. "outdated" is the same step under another revision, and "other" another step."""

    state: State
    document: Document | None = None


class Fetched(NamedTuple):
    record: Record | None = None
    is_outdated: bool = False  # there is none, but there is one of another revision


@dataclass(frozen=True)
class Store:
    root: Path
    force: bool = False  # replace files that a user wrote or edited

    @property
    def is_reachable(self) -> bool:
        """On a worker: whether its machine sees the folder that the job has locked."""
        return (self.root / ownership.LOCK).exists()

    def look_up(self, place: str, coming: Record) -> Lookup:
        """What the folder `place`, below the root, holds of the step whose record is to come."""
        stored = document.read_if_sound(self.root / place)
        if stored is None:
            return Lookup("absent")
        record = stored.record
        if not record.converged:
            return Lookup("failed", stored)
        if not are_current(record.revisions):
            return Lookup("outdated" if ownership.is_same_job(coming, record) else "other", stored)
        if record.identity != coming.identity:
            return Lookup("other", stored)
        is_whole = not stored.is_edited and ownership.is_as_written(self.root / place, DATA, stored)
        return Lookup("stored" if is_whole else "absent", stored)

    def fetch(self, places: Sequence[str], coming: Record, *, whole: bool) -> Fetched:
        """A step's record, if any of its folders holds it; it is then copied into the others.

        A step has several folders if several points of a sweep share it. One that the user has edited is refused.
        """
        sound = None
        lacking = []
        is_outdated = False
        for place in places:
            state, stored = self.look_up(place, coming)
            if stored and stored.is_pending and not _is_work(place):  # in work/, a worker may be at its renames
                folder.finish_killed_save(stored)
                state, stored = self.look_up(place, coming)
            if state == "stored":
                sound = stored
                continue
            lacking.append(place)
            is_outdated |= state == "outdated"
            if stored and not self.force and not _is_work(place):
                ownership.require_unedited(self.root / place, stored)
        if sound is None:
            return Fetched(None, is_outdated)
        record = self.read(sound, whole=whole or bool(lacking))
        for place in lacking:
            self.save(record, place)
        return Fetched(record)

    def read(self, stored: Document, *, whole: bool) -> Record:
        """Unless `whole`, the record has its summary and its products, but no arrays and no files."""
        if whole:
            return folder.load(stored)
        stored.record.product_trees = arrays.read_products(stored.path.with_name(DATA))
        return stored.record

    def save(self, record: Record, place: str) -> None:
        """Once a step has its answer, its checkpoints have served."""
        if _is_work(place):
            self._save_work(record, place)
        else:
            folder.save(record, self.root / place, force=self.force)
        if record.converged:
            shutil.rmtree(self.root / checkpoints_of(record.identity), ignore_errors=True)

    def _save_work(self, record: Record, place: str) -> None:
        """Two workers may come to the same piece of work, so they take turns."""
        from filelock import FileLock

        with ownership.writing_to(self.root / WORK):
            (self.root / WORK).mkdir(exist_ok=True)
            with FileLock(self.root / WORK / ownership.LOCK):
                folder.save(record, self.root / place)

    def folder_of_files(self, name: str, identity: object, make: Callable[[Path], object]) -> Path:
        """For a step whose result is the files of an outside program: the folder that `make` fills, now or earlier.

        identity: all that decides the files, in JSON's types.
        """
        from filelock import FileLock

        place = self._place_of_files(name, identity)
        if (place / _FINISHED).exists():
            return place
        try:
            self.root.mkdir(parents=True, exist_ok=True)
            with FileLock(place.with_suffix(".lock")):  # another job may be at the same run
                if not (place / _FINISHED).exists():
                    shutil.rmtree(place, ignore_errors=True)
                    place.mkdir()
                    make(place)
                    (place / _FINISHED).touch()
        except OSError as error:
            raise InputError(
                f"{error.filename or self.root}: {error.strerror}. Free some space, or give another `cache`."
            ) from None
        return place

    def has_files(self, name: str, identity: object) -> bool:
        """Whether `folder_of_files` would find its folder made."""
        return (self._place_of_files(name, identity) / _FINISHED).exists()

    def _place_of_files(self, name: str, identity: object) -> Path:
        return self.root.absolute() / f"{name}-{json_digest(identity)[:20]}"


def blank_of_work(name: str, identity: str, revisions: dict[str, int]) -> Record:
    """The record, still without its value, of a piece of work or a checkpoint."""
    return Record(WORK, {"task": WORK, "name": name}, [], {}, identity=identity, revisions=revisions)


def _is_work(place: str) -> bool:
    """Pieces of work and checkpoints are yuragi's alone, and are replaced without asking."""
    return place.startswith(f"{WORK}/")


def checkpoints_of(identity: str) -> str:
    """The folder, below the root, for the checkpoints of the step with this identity."""
    return f"{WORK}/unfinished-{identity[:16]}"
