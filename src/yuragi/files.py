"""The one place where input files are opened and decoded, and where files are written."""

import codecs
import csv
import gzip
import hashlib
import io
import json
import lzma
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any

import numpy as np

from yuragi._context import holding
from yuragi._types import Array
from yuragi.errors import InputError

# In bytes, after decompression.
LARGEST_TEXT = 2 * 10**9
LARGEST_TABLE = 2 * 10**8  # also structures and pseudopotentials
LARGEST_JOB = 5 * 10**7

_MARKS = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig")]
_MARKS += [(codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")]

_opened: ContextVar[dict[Path, str] | None] = ContextVar("opened", default=None)


@contextmanager
def record_inputs() -> Iterator[dict[Path, str]]:
    """Note the SHA-256 of every file read inside the block."""
    opened: dict[Path, str] = {}
    with holding(_opened, opened):
        yield opened


def note_inputs(digests: dict[Path, str]) -> None:
    if (opened := _opened.get()) is not None:
        opened.update(digests)


def _at_most(stream: IO[bytes] | io.BufferedIOBase, largest: int) -> bytes | None:
    pieces: list[bytes] = []
    size = 0
    while size <= largest and (piece := stream.read(10**6)):
        pieces.append(piece)
        size += len(piece)
    return b"".join(pieces) if size <= largest else None


def read_bytes(path: Path, largest: int = LARGEST_TEXT) -> bytes:
    """The file's content, decompressed if it is gzip or xz. Neither form may be over `largest` bytes."""
    limit = f"the limit of {largest // 10**6} MB for its kind. Is it the right file?"
    try:
        if path.is_char_device():
            raise InputError(f"{path}: this is a device, not a file. Check the path.")
        with path.open("rb") as file:
            content = None if path.stat().st_size > largest else _at_most(file, largest)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if content is None:
        raise InputError(f"{path}: it is over {limit}")
    note_inputs({path: hashlib.sha256(content).hexdigest()})
    is_gzip = content.startswith(b"\x1f\x8b")
    if not (is_gzip or content.startswith(b"\xfd7zXZ")):
        return content
    try:
        with (gzip.open if is_gzip else lzma.open)(io.BytesIO(content)) as stream:
            content = _at_most(stream, largest)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        kind = "gzip" if is_gzip else "xz"
        raise InputError(f"{path}: the {kind} data are truncated or damaged ({error}). Copy the file again.") from None
    if content is None:
        raise InputError(f"{path}: it unpacks to over {limit}")
    return content


def map_array(path: Path, dtype: type) -> Array:
    """A binary file as a flat array that stays on disk."""
    try:
        with path.open("rb") as stream:
            note_inputs({path: hashlib.file_digest(stream, "sha256").hexdigest()})
        count = path.stat().st_size // np.dtype(dtype).itemsize
        return np.memmap(path, dtype, "r", shape=count) if count else np.zeros(0, dtype)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None


def refuse_pickle(path: Path, content: bytes) -> None:
    if re.match(rb"\x80[\x02-\x05]", content) or {".pickle", ".pkl"} & {suffix.lower() for suffix in path.suffixes}:
        raise InputError(
            f"{path}: this is a pickle, and loading one can run any code. Give the text file that the same program "
            "wrote, such as TB2J's exchange.out."
        )


def read_text(path: Path, largest: int = LARGEST_TEXT) -> str:
    """The text of a file in any usual encoding, with "\\n" for line ends."""
    content = read_bytes(path, largest)
    refuse_pickle(path, content)
    if encoding := _evident_encoding(content):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            raise InputError(
                f"{path}: the file starts as {encoding} text but does not go on so. Copy it again."
            ) from None
    else:
        text = _decoded_by_trial(content)
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file, or it is damaged. Check the path, or copy it again.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")


def _evident_encoding(content: bytes) -> str | None:
    """By a byte order mark; or UTF-16 by its zeros, which are every second byte of Latin text."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:200]
    if head.count(0) <= len(head) // 4:
        return None
    return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"


def _decoded_by_trial(content: bytes) -> str:
    for encoding in "utf-8", "cp932", "cp1252":
        with suppress(UnicodeDecodeError):
            text = content.decode(encoding)
            # Accented Latin letters often decode as Shift-JIS too, but not as runs of Japanese.
            if encoding != "cp932" or re.search("[\u3040-\u30ff\u4e00-\u9fff]{2}", text):
                return text
    return content.decode("latin-1")  # it takes any bytes


def temporary_for(path: Path) -> Path:
    """Where this process writes a file before it takes its place."""
    return path.with_name(f".{path.name}.{os.getpid()}.part")


def flush_to_disk(path: Path) -> None:
    """A network file system may tell only now that it is full."""
    with path.open("rb+") as stream:
        os.fsync(stream.fileno())


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A temporary path that takes the place of `path`, whole, only if the block succeeds."""
    temporary = temporary_for(path)
    try:
        yield temporary
        flush_to_disk(temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomically(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")


def csv_text(rows: list[dict[str, Any]]) -> str:
    """A table, headed by the keys of its first row."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(map(_cell, rows[0]))
    writer.writerows(map(_cell, row.values()) for row in rows)
    return buffer.getvalue()


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front. "-0.5 eV" is none."""
    if isinstance(value, str) and re.match(r"[=@\t\r]|[-+](?![\d.]+ ?\w*$)", value):
        return f"'{value}"
    return json.dumps(value) if isinstance(value, list | dict | bool) else value
