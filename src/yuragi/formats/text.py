"""Lines of text as numbers, with the place of whatever is wrong.

    written by some program     lines = Lines(path); lines.skip_title()
    2                           count = lines.integers(1, "the number of rows")[0]
    1   0.25   1.5D-03          rows = lines.table(count, 3, "the rows", whole=1)
    2   0.50  -2.5D-03

Throughout, `where` is a place like "file:12", and `what` names the thing that is being read. Both are for refusals.
"""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.files import LARGEST_TEXT, read_text
from yuragi.units import in_ascii

COMMENT = r"#(?!N/A|[A-Z/0]+[!?])"  # but not a spreadsheet's error, like #DIV/0!

LARGEST_INDEX = 10**4  # in the whole-number columns of a table, which count cells or orbitals
_LARGEST_COUNT = 10**9  # in a header; the product of two such still fits 64 bits

# Fortran drops the E before an exponent of three digits: 0.123456-100.
_BARE_EXPONENT = re.compile(r"([-+]?\d?\.\d{4,})([-+][1-3]\d\d)")


def number(word: str, where: str) -> float:
    """The finite number that a word spells, perhaps with one of Fortran's exponents or in full-width digits."""
    if not word:
        raise InputError(f"{where}: the number is missing. Fill it in.")
    spelling = in_ascii(word).lower().replace("d", "e").replace("_", "?")  # Python would read 1_0 as 10
    if parts := _BARE_EXPONENT.fullmatch(spelling):
        spelling = f"{parts[1]}e{parts[2]}"
    try:
        parsed = float(spelling)
    except ValueError:
        if "**" in word:
            raise InputError(
                f"{where}: `{word}` is a number that overflowed its Fortran field. Write the file again."
            ) from None
        raise InputError(f"{where}: `{word[:40]}` is not a number. Correct the line.") from None
    if not math.isfinite(parsed):
        raise InputError(f"{where}: `{word}` is not a finite number. The calculation that wrote it failed; repeat it.")
    return parsed


class Lines:
    """A cursor over the lines of a file that skips blank ones, and says where it is when something is wrong.

    largest: the size in bytes above which the file is refused.

    `all` holds the text of every line, `numbers` the line numbers (from 1) of those that are not blank, and `position`
    the place in `numbers` of the next line to be taken.
    """

    def __init__(self, path: Path, largest: int = LARGEST_TEXT) -> None:
        self.path = path
        self.all = read_text(path, largest).split("\n")
        self.numbers = [line for line, text in enumerate(self.all, 1) if text and not text.isspace()]
        self.position = 0
        if not self.numbers:
            raise InputError(f"{path}: the file is empty. Copy it again.")

    @property
    def remaining(self) -> int:
        """How many lines are still to be taken."""
        return len(self.numbers) - self.position

    def where(self, ahead: int = 0) -> str:
        """The place of the next line, like "file:12"; with `ahead` = −1, of the one just taken."""
        place = min(self.position + ahead, len(self.numbers) - 1)
        return f"{self.path}:{self.numbers[max(place, 0)]}"

    def peek(self, ahead: int = 0) -> list[str]:
        """The words of a line not yet taken; none past the end."""
        if ahead >= self.remaining:
            return []
        return self.all[self.numbers[self.position + ahead] - 1].split()

    def skip_title(self) -> None:
        """Pass over the first line of the file, whatever it says; it may be blank."""
        if self.numbers[0] == 1:  # a blank one is skipped anyway
            self.position += 1

    def truncated(self, what: str) -> InputError:
        """The refusal of a file that ends before `what`, for the caller to raise."""
        return InputError(
            f"{self.path}:{self.numbers[-1]}: the file is truncated: it ends before {what}. Copy it again."
        )

    def words(self, what: str) -> list[str]:
        """The words of the next line, which is thereby taken."""
        if not self.remaining:
            raise self.truncated(what)
        words = self.peek()
        self.position += 1
        return words

    def integers(self, count: int, what: str, *, least: int | None = None) -> Array:
        """The next whole numbers, (count,), on as many lines as they take. None may lie below `least`."""
        integers: list[int] = []
        while len(integers) < count:
            words = self.words(what)
            on_line = _whole_numbers(words, least)
            if not on_line or len(integers) + len(on_line) > count:
                raise InputError(
                    f"{self.where(-1)}: expected {what}, but found `{' '.join(words)[:60]}`. Check the file."
                )
            integers += on_line
        return np.array(integers, int)

    def table(self, rows: int, columns: int, what: str, *, whole: int = 0) -> Array:
        """The next lines as finite numbers, (rows, columns), of which the first `whole` columns are integers."""
        if rows > self.remaining:
            raise self.truncated(f"the last of {what} (it has {self.remaining} of {rows} lines)")
        texts = [self.all[line - 1] for line in self.numbers[self.position : self.position + rows]]
        table = _plain_table(texts, columns)
        if table is None:  # word by word is slow, but knows Fortran's spellings and can name the line of a fault
            table = np.array([self._row(ahead, columns, what) for ahead in range(rows)])

        indices = table[:, :whole]
        is_wrong = ((indices != np.rint(indices)) | (np.abs(indices) > LARGEST_INDEX)).any(axis=1)  # (rows,)
        if is_wrong.any():
            raise InputError(f"{self.where(int(is_wrong.argmax()))}: the first {whole} numbers must be small integers.")
        self.position += rows
        return table

    def _row(self, ahead: int, columns: int, what: str) -> Sequence[float]:
        words = self.peek(ahead)
        where = self.where(ahead)
        if len(words) < columns:  # wide Fortran fields run together at a minus sign or an overflow
            words = re.sub(r"(?<=\d)(-\d*\.|\*+)", r" \1", " ".join(words)).split()
        row = [number(word, where) for word in words]
        is_last_line = ahead == self.remaining - 1
        if len(row) < columns and is_last_line:
            raise self.truncated(f"the last of {what} is complete")
        if len(row) != columns:
            raise InputError(f"{where}: expected {columns} numbers for {what}, but found {len(row)}. Correct the line.")
        return row


def _whole_numbers(words: list[str], least: int | None) -> list[int]:
    """The words as integers; empty if any is something else, or out of range."""
    try:
        integers = [int(word) for word in words]
    except ValueError:
        return []
    if not integers or max(map(abs, integers)) >= _LARGEST_COUNT:
        return []
    if least is not None and min(integers) < least:
        return []
    return integers


def _plain_table(texts: list[str], columns: int) -> Array | None:
    """The lines as numpy reads them at speed, (line, columns); None unless they are just that many finite numbers."""
    try:
        # numpy would warn of lines with nothing on them.
        table = np.loadtxt(texts, ndmin=2, comments=None) if any(map(str.strip, texts)) else np.zeros((0, columns))
    except ValueError:
        return None
    is_sound = table.shape == (len(texts), columns) and np.isfinite(table).all()
    return table if is_sound else None
