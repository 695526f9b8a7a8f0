"""An output folder as a whole: the job's own record, with those of its steps and points."""

from dataclasses import replace
from pathlib import Path

from yuragi.catalogue import are_current
from yuragi.errors import InputError, warn
from yuragi.jobs.outline import Entry, Outline, read_outline
from yuragi.record import CHAIN, Record
from yuragi.steps import document, folder, ownership
from yuragi.steps.document import RESULT


def load(path: Path) -> Record:
    """The result in a folder; or, of a job that was killed before its end, what it had finished."""
    path = path.parent if path.name == RESULT else path
    stored = document.read(path) if path.is_dir() else None
    outline = read_outline(path)
    if stored is None:
        if outline is None:
            raise InputError(f"{path}: there is no {RESULT} here. Give the output folder of `yuragi run`.")
        return _unfinished(outline, path)
    record = folder.load(stored)
    for name, state in stored.steps.items():
        step = _step(path / CHAIN / name, state)
        if step:
            record.steps[name] = step
        elif outline:  # a later run replaced the step, and was killed
            return _unfinished(outline, path)
        else:
            raise InputError(f"{path / CHAIN / name} is missing, damaged, or from another job. Run the job again.")
    return record


def _step(path: Path, state: str) -> Record | None:
    try:
        record = load(path)
    except InputError:
        return None
    return record if document.state_of(record) == state else None


def _unfinished(outline: Outline, path: Path) -> Record:
    is_sweep = "sweep" in outline.job
    record = outline.gathered([_finished_part(entry, path / entry.folder, is_sweep) for entry in outline.entries])
    record.folder = path
    return record


def _finished_part(entry: Entry, path: Path, is_point: bool) -> Record | None:
    """Its folder may still hold what an earlier run left, which is no part of this one."""
    stored = document.read_if_sound(path)
    try:
        if stored and stored.record.identity == entry.identity and are_current(stored.record.revisions):
            return stored.record if is_point else load(path)
        inner = None if is_point else read_outline(path)  # a step that is a sweep
        return _unfinished(inner, path) if inner else None
    except InputError:
        return None


def save(record: Record, path: Path, *, force: bool) -> None:
    """Write a result with its steps; and with its points, if it is stored elsewhere. The caller holds the lock."""
    parts = _parts(record, path)
    if not force:
        for place, part in parts.items():
            ownership.claim(place, part, is_part=place != path)
    for place, part in parts.items():
        saved = replace(part)
        folder.save(saved, place, force=force)
        for message in saved.warnings[len(part.warnings) :]:  # of files that were left as they are
            warn(message)


def _parts(record: Record, path: Path) -> dict[Path, Record]:
    """By the folder that each goes to. The whole comes last, so that it never lacks a part."""
    parts: dict[Path, Record] = {}
    for name, step in record.steps.items():
        parts |= _parts(step, path / CHAIN / name)
    if "sweep" in record.job and record.folder and record.folder.resolve() != path.resolve():
        for point in record.summary["points"]:
            place = Path("points", Path(point["folder"]).name)
            if (record.folder / place / RESULT).is_file():
                parts |= _parts(load(record.folder / place), path / place)
    return parts | {path: record}
