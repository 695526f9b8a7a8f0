"""A record as a folder: result.json, data.h5, report.html, and any other files of its task."""

import re
from collections.abc import Iterator
from itertools import count
from pathlib import Path

from yuragi.errors import InputError
from yuragi.files import atomically, flush_to_disk, temporary_for
from yuragi.record import Record
from yuragi.steps import arrays, document, ownership
from yuragi.steps.document import DAMAGED, DATA, FORMAT, REPORT, RESULT, Document, file_sha256, sha256
from yuragi.steps.identity import fingerprint

# Format 1 did not list a task's files. These are all the names that its tasks wrote.
_FILES_OF_FORMAT_1 = re.compile(
    r"sweep\.csv|configurations\.csv|.+\.extxyz|relaxed\.xyz|nucleus_.+\.cube|bands\.dat|phonopy_params\.yaml"
    r"|(model|wannier|wannier_up|wannier_down)(_hr\.dat|\.win|_centres\.xyz)"
    r"|inpsd\.dat|(pos|mom|j|dm|pd|k)file|input|model\.(ucf|mat)"
)


def save(record: Record, folder: Path, *, force: bool = False) -> None:
    """Every file is written in full before any takes its place, so a full disk leaves the folder as it was.

    The caller has claimed the folder. A task's own files have names that are known only now; where one would replace a
    user's file, it gets another name, and the record a warning.

    force: replace those files too, but for one that the job has read.
    """
    with ownership.writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        previous = document.read_if_sound(folder)
        if previous:
            finish_killed_save(previous)
        contents, written = _task_files(record, folder, previous, force)
        attributes = {
            "format": [FORMAT],  # netCDF holds every number in a list
            "task": record.task,
            "converged": [int(record.converged)],
            "job_sha256": fingerprint(record.job, record.inputs),
        }
        data = arrays.encoded(record, attributes)
        written[DATA] = record.edited.get(DATA) or sha256(data)
        text = document.text_of(record, written).encode(errors="backslashreplace")
        obsolete = _obsolete(record, folder, previous, written)
        _remove_temporary_files(folder, [RESULT, DATA, REPORT, *contents])
        _write_temporary_files(folder, {RESULT: text, **contents, DATA: data})
        if _has_page_of_another_answer(record, folder, previous):
            (folder / REPORT).unlink()
        # Once data.h5 has its place, the new result counts, wherever its other files lie. `document.read` finds them.
        for name in DATA, *contents, RESULT:
            temporary_for(folder / name).replace(folder / name)
        for name in obsolete:
            (folder / name).unlink(missing_ok=True)
    record.folder = folder


def _write_temporary_files(folder: Path, contents: dict[str, bytes | memoryview]) -> None:
    """All of them, down to the disk; or none."""
    try:
        for name, content in contents.items():
            temporary = temporary_for(folder / name)
            temporary.write_bytes(content)
            flush_to_disk(temporary)
    except BaseException:
        for name in contents:
            temporary_for(folder / name).unlink(missing_ok=True)
        raise


def finish_killed_save(stored: Document) -> None:
    """Give their names to the files that a kill left between two renames. Nobody else may be writing there."""
    if not stored.is_pending:
        return
    folder = stored.path.parent
    with ownership.writing_to(folder):
        for name in stored.written:
            if (path := stored.path_of(name)) != folder / name:
                path.replace(folder / name)
        stored.path.replace(folder / RESULT)


def _remove_temporary_files(folder: Path, names: list[str]) -> None:
    """Those that a killed run left, and nothing else that is named like them.

    They are of these names; or of a process that was writing a result.json, which is always begun first.
    """
    matches = [re.fullmatch(r"\.(?P<name>.+)\.(?P<process>\d+)\.part", path.name) for path in folder.glob(".*.part")]
    killed = {match["process"] for match in matches if match and match["name"] == RESULT}
    for match in filter(None, matches):
        if match["name"] in names or match["process"] in killed:
            (folder / match[0]).unlink(missing_ok=True)


def _task_files(
    record: Record, folder: Path, previous: Document | None, force: bool
) -> tuple[dict[str, bytes], dict[str, str]]:
    """The contents to write, by file name; and the SHA-256 that result.json is to list for each name."""
    contents: dict[str, bytes] = {}
    written: dict[str, str] = {}

    def is_free(name: str, content: bytes) -> bool:
        path = folder / name
        if not path.exists() or file_sha256(path) == sha256(content):
            return True
        if path.is_dir() or ownership.is_input(path, record):
            return False
        return force or ownership.is_as_written(folder, name, previous)

    for name, text in record.files.items():
        content = _encoded(text)
        if is_free(name, content):
            contents[name] = content
            written[name] = record.edited.get(name) or sha256(content)
            continue
        if previous and name in previous.written:
            written[name] = previous.written[name]  # so that it still counts as edited
        is_input = ownership.is_input(folder / name, record)
        if written.get(name) == sha256(content) and not is_input:
            message = f"{name} was edited, and is left as it is. With --force it is written anew."
        else:
            spare = next(spare for spare in _spare_names(name) if is_free(spare, content))
            contents[spare] = content
            written[spare] = sha256(content)
            if is_input:
                message = f"{name} is an input of this job, so it is left as it is. This run's is {spare}."
            else:
                message = (
                    f"{name} is not from this run: it may be yours, so it is left as it is. This run's is {spare}, and "
                    "with --force it takes the other's place."
                )
        record.warnings = [*record.warnings, message]
    return contents, written


def _spare_names(name: str) -> Iterator[str]:
    """bands.dat gives bands.new.dat, bands.new2.dat and so on."""
    path = Path(name)
    yield f"{path.stem}.new{path.suffix}"
    for number in count(2):
        yield f"{path.stem}.new{number}{path.suffix}"


def _encoded(text: str) -> bytes:
    try:
        return text.encode(errors="surrogateescape")  # a file that a user saved in another encoding keeps its bytes
    except UnicodeEncodeError:
        return text.encode(errors="backslashreplace")


def _obsolete(record: Record, folder: Path, previous: Document | None, written: dict[str, str]) -> list[str]:
    """yuragi's own files of the earlier result, which would pass for this one's."""
    inputs = {file["sha256"] for file in record.inputs}
    return [
        name
        for name, digest in (previous.written if previous else {}).items()
        if name not in written and digest not in inputs and ownership.is_as_written(folder, name, previous)
    ]


def _has_page_of_another_answer(record: Record, folder: Path, previous: Document | None) -> bool:
    if not ownership.has_our_report(folder, previous):
        return False
    if previous is None or not record.converged:
        return True
    if previous.is_edited or not ownership.is_as_written(folder, DATA, previous):  # it may show the edit
        return True
    return document.state_of(previous.record) != document.state_of(record)


def save_report(folder: Path, page: str, *, force: bool = False) -> Path:
    if not force:
        ownership.require_our_report(folder, document.read_if_sound(folder))
    try:
        with atomically(folder / REPORT) as temporary:
            temporary.write_bytes(ownership.stamped(page))
    except OSError as error:
        raise InputError(
            f"{folder / REPORT}: cannot be written ({error.strerror}). The results are stored. Free some space or copy "
            "the folder, and draw the page with `yuragi report`."
        ) from None
    return folder / REPORT


def load(stored: Document) -> Record:
    """The record of a document, with its arrays, its products and its task's files."""
    record = stored.record
    folder = stored.path.parent
    try:
        attributes = arrays.read_attributes(folder / DATA) or {}
        belongs = attributes["job_sha256"] == fingerprint(record.job, record.inputs)
        record.arrays = arrays.read_variables(folder / DATA)
        record.product_trees = arrays.read_products(folder / DATA)
    except (OSError, KeyError, ValueError, TypeError, RuntimeError):
        raise InputError(f"{folder / DATA} is missing or {DAMAGED}") from None
    if not belongs:
        raise InputError(f"{folder}: {DATA} and {RESULT} are from different jobs. Run the job again.")
    if stored.is_edited:
        record.edited[RESULT] = stored.checksum
    if DATA in stored.written and not ownership.is_as_written(folder, DATA, stored):
        record.edited[DATA] = stored.written[DATA]
    record.warnings = record.warnings + [text for text in warnings_of_edits(record) if text not in record.warnings]
    for name in _names_of_task_files(stored):
        try:
            content = stored.path_of(name).read_bytes()
        except OSError:  # the user may move these away
            continue
        record.files[name] = content.decode(errors="surrogateescape")
        if stored.written.get(name) != sha256(content):
            # Of format 1 it is not known how a file was written, so it is not ours to replace.
            record.edited[name] = stored.written.get(name, "unknown")
    return record


def warnings_of_edits(record: Record) -> list[str]:
    return [
        f"{name} was edited or damaged after yuragi wrote it, so its numbers may not be the computed ones. Run the job "
        "again with --force."
        for name in (RESULT, DATA)
        if name in record.edited
    ]


def _names_of_task_files(stored: Document) -> list[str]:
    if stored.format == 1:
        return sorted(path.name for path in stored.path.parent.iterdir() if _FILES_OF_FORMAT_1.fullmatch(path.name))
    return [name for name in stored.written if name != DATA]
