"""The one place where input files are opened, decoded and turned into numbers, and where files are written."""

import codecs
import gzip
import hashlib
import io
import lzma
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError

LARGEST_TEXT = 2 * 10**9  # bytes, after decompression

_MARKS = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig")]
_MARKS += [(codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")]

_opened: ContextVar[dict[Path, str] | None] = ContextVar("opened", default=None)


@contextmanager
def record_inputs() -> Iterator[dict[Path, str]]:
    """Note the SHA-256 of every file read inside the block."""
    opened: dict[Path, str] = {}
    token = _opened.set(opened)
    try:
        yield opened
    finally:
        _opened.reset(token)


def note_inputs(digests: dict[Path, str]) -> None:
    if (opened := _opened.get()) is not None:
        opened.update(digests)


def read_bytes(path: Path) -> bytes:
    """The file's content, decompressed if it is gzip or xz."""
    try:
        if path.stat().st_size > LARGEST_TEXT:
            raise InputError(f"{path}: the file is over the limit of {LARGEST_TEXT // 10**9} GB. Is it the right one?")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    note_inputs({path: hashlib.sha256(content).hexdigest()})
    is_gzip = content.startswith(b"\x1f\x8b")
    if not (is_gzip or content.startswith(b"\xfd7zXZ")):
        return content
    pieces: list[bytes] = []
    try:
        with (gzip.open if is_gzip else lzma.open)(io.BytesIO(content)) as stream:
            while piece := stream.read(10**7):
                pieces.append(piece)
                if len(pieces) * 10**7 > LARGEST_TEXT:
                    raise InputError(f"{path}: it unpacks to over {LARGEST_TEXT // 10**9} GB. Is it the right file?")
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        kind = "gzip" if is_gzip else "xz"
        raise InputError(f"{path}: the {kind} data are truncated or damaged ({error}). Copy the file again.") from None
    return b"".join(pieces)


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


def read_text(path: Path) -> str:
    """The text of a file in any usual encoding, with "\\n" for line ends."""
    content = read_bytes(path)
    refuse_pickle(path, content)
    encodings = [name for mark, name in _MARKS if content.startswith(mark)][:1]
    if not encodings and (head := content[:200]).count(0) > len(head) // 4:
        encodings = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp932", "cp1252", "latin-1"]:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        # Accented Latin letters often decode as Shift-JIS too, but not as runs of Japanese.
        if encoding != "cp932" or re.search("[\u3040-\u30ff\u4e00-\u9fff]{2}", text):
            break
    else:
        raise InputError(f"{path}: the file starts as {encodings[0]} text but does not go on so. Copy it again.")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file, or it is damaged. Check the path, or copy it again.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")


def number(word: str, where: str) -> float:
    """A finite number, perhaps with Fortran's D exponent."""
    try:
        value = float(word.lower().replace("d", "e").replace("−", "-").replace("_", "?"))
    except ValueError:
        if "**" in word:
            raise InputError(
                f"{where}: `{word}` is a number that overflowed its Fortran field. Write the file again."
            ) from None
        raise InputError(f"{where}: `{word[:40]}` is not a number. Correct the line.") from None
    if not np.isfinite(value):
        raise InputError(f"{where}: `{word}` is not a finite number. The calculation that wrote it failed; repeat it.")
    return value


class Lines:
    """A cursor over the lines of a file that skips blank ones, and says where it is when something is wrong."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.all = read_text(path).split("\n")
        self.numbers = [count for count, line in enumerate(self.all, 1) if line and not line.isspace()]
        self.position = 0
        if not self.numbers:
            raise InputError(f"{path}: the file is empty. Copy it again.")

    @property
    def remaining(self) -> int:
        return len(self.numbers) - self.position

    def where(self, ahead: int = 0) -> str:
        return f"{self.path}:{self.numbers[max(min(self.position + ahead, len(self.numbers) - 1), 0)]}"

    def peek(self, ahead: int = 0) -> list[str]:
        """The words of a line not yet taken; none past the end."""
        return self.all[self.numbers[self.position + ahead] - 1].split() if ahead < self.remaining else []

    def skip_title(self) -> None:
        """Pass over the first line of the file, whatever it says; it may be blank."""
        self.position += self.numbers[0] == 1

    def truncated(self, what: str) -> InputError:
        return InputError(
            f"{self.path}:{self.numbers[-1]}: the file is truncated: it ends before {what}. Copy it again."
        )

    def words(self, what: str) -> list[str]:
        if not self.remaining:
            raise self.truncated(what)
        words = self.peek()
        self.position += 1
        return words

    def integers(self, count: int, what: str, *, least: int | None = None) -> Array:
        """The next `count` whole numbers, on as many lines as they take."""
        found: list[int] = []
        while len(found) < count:
            words = self.words(what)
            try:
                values = [int(word) for word in words]
            except ValueError:
                values = []
            sound = values and max(map(abs, values)) < 10**9 and (least is None or min(values) >= least)
            if not sound or len(found) + len(values) > count:
                raise InputError(
                    f"{self.where(-1)}: expected {what}, but found `{' '.join(words)[:60]}`. Check the file."
                )
            found += values
        return np.array(found, int)

    def table(self, rows: int, columns: int, what: str, *, whole: int = 0) -> Array:
        """The next lines as finite numbers, (rows, columns), of which the first `whole` columns are integers."""
        if rows > self.remaining:
            raise self.truncated(f"the last of {what} (it has {self.remaining} of {rows} lines)")
        lines = [self.all[count - 1] for count in self.numbers[self.position : self.position + rows]]
        try:
            table = np.loadtxt(lines, ndmin=2, comments=None) if any(map(str.strip, lines)) else np.zeros((0, columns))
        except ValueError:
            table = np.zeros(0)
        if table.shape != (rows, columns) or not np.isfinite(table).all():
            table = np.array([self._row(ahead, columns, what) for ahead in range(rows)])
        integers = table[:, :whole]
        if (wrong := ((integers != np.rint(integers)) | (np.abs(integers) > 10**4)).any(axis=1)).any():
            raise InputError(f"{self.where(int(wrong.argmax()))}: the first {whole} numbers must be small integers.")
        self.position += rows
        return table

    def _row(self, ahead: int, columns: int, what: str) -> Sequence[float]:
        words, where = self.peek(ahead), self.where(ahead)
        if len(words) < columns:  # wide Fortran fields run together at a minus sign or an overflow
            words = re.sub(r"(?<=\d)(-\d*\.|\*+)", r" \1", " ".join(words)).split()
        values = [number(word, where) for word in words]
        if len(values) < columns and ahead == self.remaining - 1:
            raise self.truncated(f"the last of {what} is complete")
        if len(values) != columns:
            raise InputError(
                f"{where}: expected {columns} numbers for {what}, but found {len(values)}. Correct the line."
            )
        return values


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A temporary path that takes the place of `path`, whole, only if the block succeeds."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        yield temporary
        with temporary.open("rb+") as stream:
            os.fsync(stream.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomically(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")
