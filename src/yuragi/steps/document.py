"""result.json: all of a record but its arrays, and what tells yuragi's own files from those of a user."""

import hashlib
import json
import math
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from yuragi.errors import InputError
from yuragi.files import csv_text
from yuragi.record import Record, sweep_table
from yuragi.steps import arrays
from yuragi.steps.identity import fingerprint

FORMAT = 2
RESULT, DATA, REPORT, TABLE = "result.json", "data.h5", "report.html", "sweep.csv"

DAMAGED = "is damaged, or was not written by yuragi. Run the job again."

# A step's name is that of its folder, and a part of dotted keys, in which a number would be taken for an index.
STEP_NAME = re.compile(r"(?!\d+$)\w[\w+-]{0,59}")


@dataclass(frozen=True, eq=False)
class Document:
    path: Path  # result.json; or, after a kill between two renames, the file that was to take that name
    record: Record  # without its arrays, files, products and steps
    format: int
    written: dict[str, str] = field(default_factory=dict)  # the SHA-256 of each other file, as yuragi wrote it
    steps: dict[str, str] = field(default_factory=dict)  # the `state_of` each step that has a folder
    is_edited: bool = False
    checksum: str = ""  # as it stands in the file

    @property
    def is_pending(self) -> bool:
        return self.path.name != RESULT

    def path_of(self, name: str) -> Path:
        """Where one of its files lies. After a kill between two renames, that may be under a temporary name."""
        if self.is_pending and name in self.written:
            temporary = self.path.with_name(self.path.name.replace(RESULT, name))
            if file_sha256(temporary) == self.written[name]:
                return temporary
        return self.path.with_name(name)


def sha256(content: bytes | memoryview) -> str:
    return hashlib.sha256(content).hexdigest()


def file_sha256(path: Path) -> str | None:
    """None if it cannot be read."""
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError:
        return None


def state_of(record: Record) -> str:
    """What a step's folder must still hold, for the result of the whole job to be about it."""
    return sha256(json.dumps([record.identity, record.revisions, record.converged], sort_keys=True).encode())


def text_of(record: Record, written: dict[str, str]) -> str:
    """The file. `written` has the SHA-256 of each of the folder's other files."""
    content = {
        "format": FORMAT,
        "version": record.version,
        "task": record.task,
        "job": record.job,
        "inputs": record.inputs,
        "converged": record.converged,
        "warnings": record.warnings,
        "inferred": record.inferred,
    }
    if record.failure:
        content["failure"] = record.failure
    content["seconds"] = round(record.seconds, 3)
    content["results"] = _finite(record.summary)
    content["stored"] = {
        "identity": record.identity,
        "revisions": record.revisions,
        "files": written,
        "steps": {name: state_of(step) for name, step in record.steps.items()},
    }
    content["checksum"] = record.edited.get(RESULT) or _checksum(content)
    return json.dumps(content, indent=1, ensure_ascii=False) + "\n"


def _checksum(content: dict[str, Any]) -> str:
    """Of the content and not the text, so that other line ends or indents are no edit."""
    return sha256(json.dumps({key: value for key, value in content.items() if key != "checksum"}).encode())


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [_finite(inner) for inner in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read(folder: Path) -> Document | None:
    """The document that belongs with the folder's data.h5, or None if there is none. Refuses a damaged one.

    data.h5 takes its place first. So a run that was killed between its renames left the new data, and the document that
    describes them under a temporary name.
    """
    for pending in sorted(folder.glob(f".{RESULT}.*.part")):
        with suppress(InputError):
            document = _parsed(pending)
            if _describes_data(document, folder):
                return document
    return _parsed(folder / RESULT) if (folder / RESULT).is_file() else None


def read_if_sound(folder: Path) -> Document | None:
    """The same, but None for one that is damaged, or of a newer format."""
    try:
        return read(folder)
    except InputError:
        return None


def _describes_data(document: Document, folder: Path) -> bool:
    if DATA in document.written:
        return file_sha256(folder / DATA) == document.written[DATA]
    attributes = arrays.read_attributes(folder / DATA) or {}
    return attributes.get("job_sha256") == fingerprint(document.record.job, document.record.inputs)


def _parsed(path: Path) -> Document:
    try:
        content = json.loads(path.read_bytes())
        if content["format"] <= FORMAT:
            return _document(path, content)
        version = content["version"]
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, RecursionError):
        raise InputError(f"{path} {DAMAGED}") from None
    raise InputError(f"{path.parent} was written by yuragi {version}, in a newer format. Upgrade yuragi to open it.")


def _document(path: Path, content: dict[str, Any]) -> Document:
    record = Record(
        content["task"],
        content["job"],
        content["inputs"],
        content["results"],
        warnings=content["warnings"],
        failure=content.get("failure"),
        seconds=content["seconds"],
        version=content["version"],
        inferred=content.get("inferred", {}),
        folder=path.parent,
    )
    _require_shapes(record)
    if content["format"] == 1:
        # It kept no sums, but a sweep's table follows from its results.
        written = {TABLE: sha256(csv_text(sweep_table(record)).encode())} if "sweep" in record.job else {}
        return Document(path, record, 1, written)
    stored = content["stored"]
    record.identity = stored["identity"]
    record.revisions = dict(stored["revisions"])
    # These names become paths, and must not lead out of the folder.
    if any(Path(name).name != name or name in ("", "..") for name in stored["files"]):
        raise ValueError("a file lies outside the folder")
    if not all(STEP_NAME.fullmatch(name) for name in stored["steps"]):
        raise ValueError("a step lies outside the folder")
    checksum = content["checksum"]
    is_edited = checksum != _checksum(content)
    return Document(path, record, content["format"], dict(stored["files"]), dict(stored["steps"]), is_edited, checksum)


def _require_shapes(record: Record) -> None:
    """An edit may have put anything in the place of a table or a list."""
    tables = record.job, record.summary, record.inferred
    if not all(isinstance(table, dict) for table in tables) or not isinstance(record.warnings, list):
        raise TypeError("a table or a list is none")
    texts = [record.task, *record.warnings, *(file[key] for file in record.inputs for key in ("path", "sha256"))]
    if not all(isinstance(text, str) for text in texts):
        raise TypeError("a text is none")
