"""The output folder: result.json, data.h5, report.html and any other files of a task."""

import csv
import hashlib
import io
import json
import math
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from yuragi.errors import InputError
from yuragi.files import atomically, read_text, write_text
from yuragi.record import Record, Variable

FORMAT = 1
RESULT, DATA, REPORT = "result.json", "data.h5", "report.html"


def fingerprint(job: dict[str, Any], inputs: list[dict[str, str]]) -> str:
    """Equal for equal jobs on equal files. Keys left unset do not count, so adding one to the schema is safe."""

    def without_unset(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: without_unset(inner) for key, inner in value.items() if inner is not None}
        return [without_unset(inner) for inner in value] if isinstance(value, list) else value

    content = json.dumps([without_unset(job), sorted(each["sha256"] for each in inputs)], sort_keys=True)
    return hashlib.sha256(content.encode()).hexdigest()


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


def claim(folder: Path, job: dict[str, Any], inputs: list[dict[str, str]], *, force: bool) -> None:
    """Refuse, before the work starts, a folder that cannot be written or that holds anything of another job's."""
    existing = next(parent for parent in (folder, *folder.absolute().parents) if parent.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{folder}: {existing} is not a folder that can be written. Choose another with --out.")
    if force or not any((folder / name).exists() for name in (RESULT, DATA, REPORT)):
        return
    try:
        stored = json.loads(read_text(_whole_result(folder)))
        if fingerprint(stored["job"], stored["inputs"]) == fingerprint(job, inputs):
            return
    except (ValueError, KeyError, TypeError):
        pass
    raise InputError(f"{folder} holds the results of another job. Choose another folder with --out, or pass --force.")


def save(record: Record, folder: Path) -> None:
    """Every file is written in full before any takes its place, so a full disk leaves the folder as it was."""
    document = {"format": FORMAT, "version": record.version, "task": record.task, "job": record.job}
    document |= {"inputs": record.inputs, "converged": record.converged, "warnings": record.warnings}
    document |= {"inferred": record.inferred}
    document |= {"failure": record.failure} if record.failure else {}
    document |= {"seconds": round(record.seconds, 3), "results": _finite(record.summary)}
    texts = {RESULT: json.dumps(document, indent=1, ensure_ascii=False) + "\n"} | record.files
    contents = {name: memoryview(text.encode(errors="backslashreplace")) for name, text in texts.items()}
    contents[DATA] = _hdf5(record)
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        if (pending := _whole_result(folder)).name != RESULT:
            pending.replace(folder / RESULT)
        for stale in folder.glob(".*.part"):  # of a run that was killed
            stale.unlink(missing_ok=True)
        with ExitStack() as stack:  # renames in reverse: data.h5 is first, and result.json last
            for name, content in contents.items():
                stack.enter_context(atomically(folder / name)).write_bytes(content)
            (folder / REPORT).unlink(missing_ok=True)  # it would show an earlier run


def save_report(folder: Path, page: str) -> Path:
    with writing_to(folder):
        write_text(folder / REPORT, page)
    return folder / REPORT


def csv_text(rows: list[dict[str, Any]]) -> str:
    """A table. Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def cell(value: Any) -> Any:
        risky = isinstance(value, str) and re.match(r"[=@\t\r]|[-+](?![\d.]+ ?\w*$)", value)
        return f"'{value}" if risky else json.dumps(value) if isinstance(value, list | dict | bool) else value

    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        map(cell, row) for row in [rows[0], *(row.values() for row in rows)]
    )
    return buffer.getvalue()


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [_finite(inner) for inner in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _hdf5(record: Record) -> memoryview:
    import h5netcdf
    import h5py

    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        file.attrs.update(format=FORMAT, task=record.task, converged=int(record.converged))
        file.attrs["job_sha256"] = fingerprint(record.job, record.inputs)
        file.dimensions = {
            name: size
            for each in record.arrays.values()
            for name, size in zip(each.dimensions, each.values.shape, strict=True)
        }
        for name, (dimensions, values, units, description) in record.arrays.items():
            text = values.dtype.kind == "U"
            stored = file.create_variable(name, dimensions, h5py.string_dtype() if text else values.dtype)
            stored[...] = values.astype(object) if text else values
            stored.attrs.update({key: value for key, value in (("units", units), ("long_name", description)) if value})
    return buffer.getbuffer()


def _stored_identity(folder: Path) -> str | None:
    import h5netcdf

    with suppress(OSError, KeyError, ValueError), h5netcdf.File(folder / DATA, "r") as file:
        return file.attrs["job_sha256"]
    return None


def _whole_result(folder: Path) -> Path:
    """A run that was killed between its renames left its data in place, and its result.json under another name."""
    pending = sorted(folder.glob(f".{RESULT}.*.part"))
    for path in [folder / RESULT, *pending] * bool(pending):
        with suppress(ValueError, KeyError, TypeError):
            stored = json.loads(read_text(path))
            if fingerprint(stored["job"], stored["inputs"]) == _stored_identity(folder):
                return path
    return folder / RESULT


def load(folder: Path) -> Record:
    import h5netcdf

    folder = folder.parent if folder.name == RESULT else folder
    if not (document := _whole_result(folder)).is_file():
        raise InputError(f"{folder}: there is no {RESULT} here. Give the output folder of `yuragi run`.")
    damaged = "is damaged, or was not written by yuragi. Run the job again."
    text = read_text(document)
    try:
        stored = json.loads(text)
        newer = stored["format"] > FORMAT
        record = Record(stored["task"], stored["job"], stored["inputs"], stored["results"], warnings=stored["warnings"])
        record.failure, record.seconds, record.version = stored.get("failure"), stored["seconds"], stored["version"]
        record.inferred = stored.get("inferred", {})
        identity = fingerprint(record.job, record.inputs)
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{folder / RESULT} {damaged}") from None
    if newer:
        raise InputError(
            f"{folder} was written by yuragi {record.version}, in a newer format. Upgrade yuragi to open it."
        )
    try:
        with h5netcdf.File(folder / DATA, "r") as file:
            belongs = file.attrs["job_sha256"] == identity
            for name, each in file.variables.items():
                values = np.asarray(each[...])
                if values.dtype.kind == "O":
                    values = np.array([item.decode() if isinstance(item, bytes) else item for item in values])
                notes = each.attrs.get("units", ""), each.attrs.get("long_name", "")
                record.arrays[name] = Variable(each.dimensions, values, *notes)
    except (OSError, KeyError, ValueError):
        raise InputError(f"{folder / DATA} is missing or {damaged}") from None
    if not belongs:
        raise InputError(f"{folder}: {DATA} and {RESULT} are from different jobs. Run the job again.")
    return record
