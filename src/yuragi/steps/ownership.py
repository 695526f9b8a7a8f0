"""Whose an output folder is. Without `--force`, yuragi replaces only what it wrote itself, for the same job."""

import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from yuragi.catalogue import are_current
from yuragi.errors import InputError
from yuragi.record import CHAIN, Record
from yuragi.steps import arrays, document
from yuragi.steps.document import DATA, FORMAT, REPORT, RESULT, TABLE, Document, file_sha256, sha256
from yuragi.steps.identity import Inputs, fingerprint, without_unset

LOCK = ".yuragi.lock"

_CURE = "Choose another folder with --out, or pass --force."
_STAMP = re.compile(rb"<!-- sha256 of this page, as yuragi wrote it: (\w+) -->\n")


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Say in one line why a folder cannot be written."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written ({error.strerror}). What it held is unchanged. Free some space or choose "
            "another folder, and run the job again."
        ) from None


def require_writable(folder: Path) -> None:
    existing = next(parent for parent in (folder, *folder.absolute().parents) if parent.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{folder}: {existing} is not a folder that can be written. Choose another with --out.")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other jobs out of a folder. The system lets the lock go when this process ends, however it ends."""
    from filelock import FileLock, Timeout

    require_writable(folder)
    is_new = not folder.exists()
    lock = FileLock(folder / LOCK)
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise InputError(
                f"{folder} is locked, because another job is writing to it. Wait until that one ends, or choose "
                "another folder."
            ) from None
    try:
        yield
    finally:
        if is_new and list(folder.glob("*")) == [folder / LOCK]:  # a job that was refused leaves nothing
            shutil.rmtree(folder, ignore_errors=True)
        lock.release()


def claim(folder: Path, coming: Record, *, is_part: bool = False) -> None:
    """Refuse, before the work starts, a folder in which its result would replace something of value.

    coming: the record that is to be stored. While its `identity` is not known, only its keys are compared.
    is_part: the folder is that of a step or a point. One that failed or is damaged holds nothing to lose.
    """
    stored = document.read_if_sound(folder)
    if stored is None:
        if not is_part or not _has_our_data(folder):
            _require_absent(folder, RESULT, DATA)
    else:
        require_unedited(folder, stored)
        is_worth_keeping = stored.record.converged or not is_part
        if is_worth_keeping and not _continues(coming, stored.record):
            what = "this step with other keys or files" if is_part else "another job"
            raise InputError(f"{folder} holds the results of {what}. {_CURE}")
    if not is_part:
        require_our_report(folder, stored)
    if "sweep" in coming.job and (folder / TABLE).exists() and not is_as_written(folder, TABLE, stored):
        raise InputError(f"{folder / TABLE} was edited, or was not written by yuragi. Move it away. {_CURE}")


def claim_for_copy(folder: Path, copy: Record, *, is_part: bool) -> None:
    """The same for a record that exists. One that is outdated or unfinished takes the place of no other answer."""
    claim(folder, copy, is_part=is_part)
    stored = document.read_if_sound(folder)
    if stored is None or not stored.record.converged or (copy.converged and are_current(copy.revisions)):
        return
    has_same_files = fingerprint(copy.job, copy.inputs) == fingerprint(stored.record.job, stored.record.inputs)
    if not has_same_files or document.state_of(copy) != document.state_of(stored.record):
        raise InputError(f"{folder} holds another answer, and this one is outdated or unfinished. {_CURE}")


def _has_our_data(folder: Path) -> bool:
    """Whether data.h5 opens, and is from this version or an earlier one."""
    attributes = arrays.read_attributes(folder / DATA) or {}
    return "job_sha256" in attributes and bool(attributes.get("format", FORMAT) <= FORMAT)


def is_input(path: Path, record: Record) -> bool:
    """Whether the record's job has read this very file."""
    namesakes = (file for file in record.inputs if Path(file["path"]).resolve() == path.resolve())
    return any(file["sha256"] == file_sha256(path) for file in namesakes)


def require_not_source(folders: Iterable[Path], inputs: Inputs) -> None:
    """Refuse a job whose result would take the place of one that it builds on. Not even `--force` allows that."""
    sources = {Path(file["path"]).resolve() for file in inputs if Path(file["path"]).name == DATA}
    if not sources:
        return
    for folder in folders:
        if (folder / DATA).resolve() in sources:
            raise InputError(
                f"{folder} holds a result that this job builds on, and would be replaced by the job's own. Choose "
                "another folder with --out."
            )


def _require_absent(folder: Path, *names: str) -> None:
    for name in names:
        if (folder / name).exists():
            raise InputError(f"{folder} holds the results of another job, or a damaged {name}. {_CURE}")


def _continues(coming: Record, stored: Record) -> bool:
    """Whether the coming job is the stored one again, or one that keeps all its finished steps."""
    if coming.task == stored.task == CHAIN and "sweep" not in coming.job | stored.job:
        # Each step guards its own folder, so steps may be added, and one that failed may be mended.
        unsolved = stored.summary.get("unsolved", {})
        finished = {name for name in stored.summary.get("steps", {}) if name not in unsolved}
        return finished <= {step["name"] for step in coming.job["step"]}
    return is_same_job(coming, stored)


def is_same_job(coming: Record, stored: Record) -> bool:
    """Whether the coming record may take the stored one's place. It never decides that one is used again."""
    if coming.identity and coming.identity == stored.identity:
        return True
    if without_unset(coming.job) != without_unset(stored.job):
        return False
    if not coming.identity:  # its files are not all read yet
        return True
    if not are_current(stored.revisions):
        # A later version may open more files for the same keys, and then gives the job another identity.
        return _contents(stored.inputs) <= _contents(coming.inputs)
    return not stored.identity  # it failed before its files were all read


def _contents(inputs: Inputs) -> set[tuple[str, str]]:
    return {(Path(file["path"]).name, file["sha256"]) for file in inputs}


def require_unedited(folder: Path, stored: Document) -> None:
    """A data.h5 that no longer opens was damaged and not edited, and may be replaced."""
    edited = None
    if stored.is_edited:
        edited = RESULT
    elif DATA in stored.written and not is_as_written(folder, DATA, stored) and _has_our_data(folder):
        edited = DATA
    if edited:
        raise InputError(f"{folder / edited} was edited or damaged after yuragi wrote it. Move it away. {_CURE}")


def is_as_written(folder: Path, name: str, stored: Document | None) -> bool:
    return stored is not None and name in stored.written and file_sha256(folder / name) == stored.written[name]


def stamped(page: str) -> bytes:
    """The page with its own SHA-256 at its end. It is drawn after result.json is stored, which cannot list it."""
    content = page.encode(errors="backslashreplace")
    return content + f"<!-- sha256 of this page, as yuragi wrote it: {sha256(content)} -->\n".encode()


def has_our_report(folder: Path, stored: Document | None) -> bool:
    """Whether report.html is there as yuragi wrote it."""
    try:
        content = (folder / REPORT).read_bytes()
    except OSError:
        return False
    if stamp := _STAMP.search(content):
        return stamp.end() == len(content) and stamp[1].decode() == sha256(content[: stamp.start()])
    # Format 1 stamped no page, so there an edit cannot be told.
    return stored is not None and stored.format == 1 and b"<title>yuragi: " in content[:1000]


def require_our_report(folder: Path, stored: Document | None) -> None:
    if (folder / REPORT).exists() and not has_our_report(folder, stored):
        raise InputError(f"{folder / REPORT} was edited, or was not written by yuragi. Move it away, or pass --force.")
