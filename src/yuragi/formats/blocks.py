"""Telling the lines of numbers in a plain table from its title, its header and its remarks.

    Table 2                     a title, though it holds a number
    E (meV)   a2F               a header
    0.5       0.001             the block, from the first row of numbers to the last
    1.0       0.004  # noisy    a comment may stand anywhere
    Measured at 4 K.            a remark

Blanks, commas or semicolons part the numbers, and a decimal comma is understood. `headers` interprets the text.
"""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.files import LARGEST_TABLE
from yuragi.formats.headers import Header, Remark
from yuragi.formats.headings import headings_in, is_number, is_unit
from yuragi.formats.text import COMMENT, Lines, number
from yuragi.units import in_ascii

_NO_NUMBER = re.compile(r"(?i)[-+]?(nan|inf|infinity)|.*\*\*\*.*|#.*")  # what programs write in place of one
_DATE = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d{4}")


class NumberLine(NamedTuple):
    """One row of the table."""

    line: int  # in the file, from 1
    values: list[float]


class Block(NamedTuple):
    """A file's lines of numbers, and the text around them."""

    path: Path
    lines: list[NumberLine]
    remarks: list[Remark]

    def values(self) -> Array:
        """The numbers, (row, column). Lines of unequal width are refused."""
        width = Counter(len(row.values) for row in self.lines).most_common(1)[0][0]
        for row in self.lines:
            if len(row.values) != width:
                raise InputError(
                    f"{self.path}:{row.line}: expected {width} numbers, as on the other lines, but found "
                    f"{len(row.values)}."
                )
        return np.array([row.values for row in self.lines])

    def header(self) -> Header:
        """What the text says of the columns."""
        first_row = self.lines[0]
        above = [remark for remark in self.remarks if remark.line < first_row.line]
        later = self.remarks[len(above) :]
        return Header.found(self.path, above, len(first_row.values), later)


def _words(line: str) -> list[str]:
    """The words of a line. Commas separate, unless something else does and they stand between digits."""
    if "," not in line and '"' not in line:
        return line.replace(";", " ").split()
    line = re.sub(r'"\s*([-+]?\d+),(\d+([eE][-+]?\d+)?)\s*"', r"\1.\2", line)  # "1,5" in quotes is 1.5
    line = line.replace('"', " ")
    has_decimal_commas = "." not in line and re.search(r"\d[ \t]*[; \t][ \t]*[-+\d]", line)  # as in 1,5; 2,5
    if has_decimal_commas:
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    return re.sub("[,;]", " ", line).split()


def _resembles_number(word: str) -> bool:
    """Whether it is a number, or one with a slip in it: 0.0O1, or 1.52.5 for two."""
    if is_number(word) or _NO_NUMBER.fullmatch(word):
        return True
    has_digits = bool(re.search(r"\d\.|\.\d|\d{3}", word))
    stray_characters = re.sub(r"[-+.\deE]", "", word)
    return has_digits and len(stray_characters) <= 1 and not _DATE.fullmatch(word)


def _is_row(words: list[str], width: int) -> bool:
    """Whether a line belongs to a table of `width` columns. A damaged row is still a row, so that it is refused."""
    if all(map(is_number, words)):
        return True
    if is_number(words[0]) and (len(words) == width or not words[0].isdecimal()):
        return True
    numbers = [word for word in words if _resembles_number(word)]
    is_mostly_text = 2 * len(numbers) < len(words)
    if is_mostly_text or all(map(str.isdecimal, numbers)):  # a title, like `Table 2`
        return False
    if _resembles_number(words[0]):
        return True
    # A word and then numbers: a header like `E(THz) 0.01 0.02` or `mu = 0.1 0.2`, or else a damaged row.
    headings = headings_in(" ".join(words[:3]))
    unit = headings[0].unit if headings else ""
    is_header = is_unit(unit) or "=" in "".join(words)
    return not is_header


def read_block(path: Path) -> Block:
    """The one block of numbers in a file. Text may stand above and below it, but only comments within it."""
    source = Lines(path, LARGEST_TABLE)
    remarks: list[Remark] = []
    words_by_line: dict[int, list[str]] = {}
    for line in source.numbers:
        content, *comments = re.split(COMMENT, in_ascii(source.all[line - 1]), maxsplit=1)
        remarks += [Remark(line, comment) for comment in comments]
        if words := _words(content):
            words_by_line[line] = words

    block_lines = _extent_of_block(words_by_line, path)
    rows = []
    for line, words in words_by_line.items():
        if line in block_lines:
            rows.append(NumberLine(line, _numbers(words, f"{path}:{line}")))
        else:
            as_written = re.split(COMMENT, source.all[line - 1])[0]
            remarks.append(Remark(line, as_written))
    return Block(path, rows, sorted(remarks))


def _extent_of_block(words_by_line: dict[int, list[str]], path: Path) -> range:
    """The line numbers from the first row of the table to its last."""
    starting_with_number = [line for line, words in words_by_line.items() if is_number(words[0])]
    if not starting_with_number:
        raise InputError(f"{path}: no columns of numbers were found. Is it the right file?")
    widths = Counter(len(words_by_line[line]) for line in starting_with_number)
    usual_width = widths.most_common(1)[0][0]
    rows = [line for line, words in words_by_line.items() if _is_row(words, usual_width)]
    rows = rows or starting_with_number
    return range(rows[0], rows[-1] + 1)


def _numbers(words: list[str], where: str) -> list[float]:
    """The numbers of a line inside the block."""
    try:
        return [number(word, where) for word in words]
    except InputError as error:
        if all(map(_resembles_number, words)):
            raise
        raise InputError(f"{error} If it is a title or a remark, start it with #.") from None
