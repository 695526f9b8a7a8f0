"""Lines of text as numbers, with the place of whatever is wrong."""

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

# Fortran drops the E before an exponent of three digits: 0.123456-100.
_BARE_EXPONENT = re.compile(r"([-+]?\d?\.\d{4,})([-+][1-3]\d\d)")


def number(word: str, where: str) -> float:
    """A finite number, perhaps with one of Fortran's exponents or in full-width digits."""
    if not word:
        raise InputError(f"{where}: the number is missing. Fill it in.")
    spelling = in_ascii(word).lower().replace("d", "e").replace("_", "?")  # Python would read 1_0 as 10
    if parts := _BARE_EXPONENT.fullmatch(spelling):
        spelling = f"{parts[1]}e{parts[2]}"
    try:
        value = float(spelling)
    except ValueError:
        if "**" in word:
            raise InputError(
                f"{where}: `{word}` is a number that overflowed its Fortran field. Write the file again."
            ) from None
        raise InputError(f"{where}: `{word[:40]}` is not a number. Correct the line.") from None
    if not math.isfinite(value):
        raise InputError(f"{where}: `{word}` is not a finite number. The calculation that wrote it failed; repeat it.")
    return value


class Lines:
    """A cursor over the lines of a file that skips blank ones, and says where it is when something is wrong."""

    def __init__(self, path: Path, largest: int = LARGEST_TEXT) -> None:
        self.path = path
        self.all = read_text(path, largest).split("\n")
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
