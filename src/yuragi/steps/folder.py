"""A record as a folder: result.json, data.h5, report.html, and any other files of its task."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import count
from pathlib import Path

from yuragi.errors import InputError
from yuragi.files import atomically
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

    force: replace those files too.
    """
    with ownership.writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        previous = document.read_if_sound(folder)
        _finish_killed_save(folder, previous)
        contents, written = _task_files(record, folder, previous, force)
        attributes = {
            "format": [FORMAT],  # netCDF holds every number in a list
            "task": record.task,
            "converged": [int(record.converged)],
            "job_sha256": fingerprint(record.job, record.inputs),
        }
        data = arrays.encoded(record, attributes)
        written[DATA] = sha256(data)
        text = document.text_of(record, written).encode(errors="backslashreplace")
        obsolete = _obsolete(record, folder, previous, written)
        _remove_temporary_files(folder, [RESULT, DATA, REPORT, *contents])
        # The renames come in reverse: data.h5 is first, and result.json last. `document.read` counts on it.
        everything: dict[str, bytes | memoryview] = {RESULT: text, **contents, DATA: data}
        with ExitStack() as stack:
            for name, content in everything.items():
                stack.enter_context(atomically(folder / name)).write_bytes(content)
            for name in obsolete:
                (folder / name).unlink(missing_ok=True)
    record.folder = folder


def _finish_killed_save(folder: Path, previous: Document | None) -> None:
    if previous is None or previous.path.name == RESULT:
        return
    ending = previous.path.name.removeprefix(f".{RESULT}")
    for name in [*previous.written, RESULT]:
        if (pending := folder / f".{name}{ending}").exists():
            pending.replace(folder / name)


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
        if force or not (folder / name).exists():
            return True
        return ownership.is_as_written(folder, name, previous) or file_sha256(folder / name) == sha256(content)

    for name, text in record.files.items():
        content = _encoded(text)
        if is_free(name, content):
            contents[name] = content
            written[name] = record.edited.get(name) or sha256(content)
            continue
        if previous and name in previous.written:
            written[name] = previous.written[name]  # so that it still counts as edited
        if written.get(name) == sha256(content):
            message = f"{name} was edited, and is left as it is. With --force it is written anew."
        else:
            spare = next(spare for spare in _spare_names(name) if is_free(spare, content))
            contents[spare] = content
            written[spare] = sha256(content)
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
    names = [
        name
        for name, digest in (previous.written if previous else {}).items()
        if name not in written and digest not in inputs and ownership.is_as_written(folder, name, previous)
    ]
    is_same_answer = previous and record.converged and document.state_of(previous.record) == document.state_of(record)
    if not is_same_answer and ownership.has_our_report(folder, previous):
        names.append(REPORT)
    return names


def save_report(folder: Path, page: str, *, force: bool = False) -> Path:
    if not force:
        ownership.require_our_report(folder, document.read_if_sound(folder))
    with ownership.writing_to(folder), atomically(folder / REPORT) as temporary:
        temporary.write_bytes(ownership.stamped(page))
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
    for name in _names_of_task_files(stored):
        try:
            content = (folder / name).read_bytes()
        except OSError:  # the user may move these away
            continue
        record.files[name] = content.decode(errors="surrogateescape")
        if stored.written.get(name) != sha256(content):
            # Of format 1 it is not known how a file was written, so it is not ours to replace.
            record.edited[name] = stored.written.get(name, "unknown")
    return record


def _names_of_task_files(stored: Document) -> list[str]:
    if stored.format == 1:
        return sorted(path.name for path in stored.path.parent.iterdir() if _FILES_OF_FORMAT_1.fullmatch(path.name))
    return [name for name in stored.written if name != DATA]
