"""Telling the lines of numbers in a plain table from its title, its header and its remarks."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.files import LARGEST_TABLE
from yuragi.formats.headers import Header, Remark
from yuragi.formats.headings import Heading, headings_in, is_number, is_unit
from yuragi.formats.text import COMMENT, Lines, number
from yuragi.units import in_ascii

_NO_NUMBER = re.compile(r"(?i)[-+]?(nan|inf|infinity)|.*\*\*\*.*|#.*")  # what programs write in place of one
_DATE = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d{4}")


class NumberLine(NamedTuple):
    line: int
    values: list[float]


class Block(NamedTuple):
    """A file's lines of numbers, and the text around them."""

    path: Path
    lines: list[NumberLine]
    remarks: list[Remark]

    def values(self) -> Array:
        """(row, column). Lines of unequal width are refused."""
        width = Counter(len(row.values) for row in self.lines).most_common(1)[0][0]
        if odd := next((row for row in self.lines if len(row.values) != width), None):
            raise InputError(
                f"{self.path}:{odd.line}: expected {width} numbers, as on the other lines, but found {len(odd.values)}."
            )
        return np.array([row.values for row in self.lines])

    def header(self) -> Header:
        first = self.lines[0]
        above = [remark for remark in self.remarks if remark.line < first.line]
        return Header.found(self.path, above, len(first.values), self.remarks[len(above) :])


def _words(line: str) -> list[str]:
    """Commas separate, unless something else does and they stand between digits."""
    if "," not in line and '"' not in line:
        return line.replace(";", " ").split()
    line = re.sub(r'"\s*([-+]?\d+),(\d+([eE][-+]?\d+)?)\s*"', r"\1.\2", line).replace('"', " ")
    if "." not in line and re.search(r"\d[ \t]*[; \t][ \t]*[-+\d]", line):
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    return re.sub("[,;]", " ", line).split()


def _resembles_number(word: str) -> bool:
    """A number, or one with a slip in it: 0.0O1, or 1.52.5 for two."""
    if is_number(word) or _NO_NUMBER.fullmatch(word):
        return True
    has_digits = re.search(r"\d\.|\.\d|\d{3}", word)
    return bool(has_digits) and len(re.sub(r"[-+.\deE]", "", word)) < 2 and not _DATE.fullmatch(word)


def _is_row(words: list[str], width: int) -> bool:
    """A damaged row is still a row, and is refused. `Table 2` is a title, and `E(THz) 0.01 0.02` a header."""
    if all(map(is_number, words)):
        return True
    if is_number(words[0]) and (len(words) == width or not words[0].isdecimal()):
        return True
    numbers = [word for word in words if _resembles_number(word)]
    if 2 * len(numbers) < len(words) or all(map(str.isdecimal, numbers)):
        return False
    first = (headings_in(" ".join(words[:3])) or [Heading("", "")])[0]
    return _resembles_number(words[0]) or not (is_unit(first.unit) or "=" in "".join(words))


def read_block(path: Path) -> Block:
    """The one block of numbers in a file. Text may stand above and below it, but only comments within it."""
    source = Lines(path, LARGEST_TABLE)
    remarks: list[Remark] = []
    worded: dict[int, list[str]] = {}
    for line in source.numbers:
        content, *comment = re.split(COMMENT, in_ascii(source.all[line - 1]), maxsplit=1)
        remarks += [Remark(line, text) for text in comment]
        if words := _words(content):
            worded[line] = words
    widths = Counter(len(words) for words in worded.values() if is_number(words[0]))
    if not widths:
        raise InputError(f"{path}: no columns of numbers were found. Is it the right file?")

    width = widths.most_common(1)[0][0]
    rows = [line for line, words in worded.items() if _is_row(words, width)]
    rows = rows or [line for line, words in worded.items() if is_number(words[0])]
    lines = []
    for line, words in worded.items():
        if not rows[0] <= line <= rows[-1]:
            remarks.append(Remark(line, re.split(COMMENT, source.all[line - 1])[0]))
            continue
        try:
            lines.append(NumberLine(line, [number(word, f"{path}:{line}") for word in words]))
        except InputError as error:
            if all(map(_resembles_number, words)):
                raise
            raise InputError(f"{error} If it is a title or a remark, start it with #.") from None
    return Block(path, lines, sorted(remarks))
