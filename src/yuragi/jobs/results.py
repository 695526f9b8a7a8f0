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
            raise InputError(f"{path}: there is no {RESULT} here. {_cure_without_result(path)}")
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


def _cure_without_result(path: Path) -> str:
    """Format 1 kept no outline of a sweep, and a plain job has none."""
    if points := list(path.glob(f"points/*/{RESULT}")):
        return (
            f"A job was killed before its end, and had stored {len(points)} of its points. Each opens by itself, like "
            f"{min(points).parent}. Run the job again for the whole."
        )
    if (path / ownership.LOCK).exists():
        return "Its job is still running, or was killed. If so, run the same command again to go on."
    return "Give the output folder of `yuragi run`."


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
            return stored.record if is_point and not stored.is_edited else load(path)
        inner = read_outline(path)  # of a step that is a sweep, or of a point that is a chain
        record = _unfinished(inner, path) if inner else None
    except InputError:
        return None
    # A sweep's row has nothing of a chain but its answer, so one that is half done counts as not solved.
    return None if is_point and record and not record.converged else record


def save(record: Record, path: Path, *, force: bool) -> None:
    """Write a result with its steps; and with its points, if it is stored elsewhere. The caller holds the lock."""
    parts = _parts(record, path)
    if not force:
        for place, part in parts.items():
            ownership.claim_for_copy(place, part, is_part=place != path)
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
            if _holds_result(record.folder / place):
                parts |= _parts(load(record.folder / place), path / place)
    return parts | {path: record}


def _holds_result(path: Path) -> bool:
    """That of a killed job counts."""
    return bool(document.read(path) or read_outline(path))
