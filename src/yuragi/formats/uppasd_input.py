"""The keywords of UppASD's inpsd.dat, and the rows of the tables that they name.

    # A line that starts with no letter is a comment.
    ncell     12 12 12      so is whatever follows the values
    BC        P, P, P
    cell      1 0 0
              0 1 0
              0 0 1
    exchange  ./jfile

`uppasd_keywords` lists what each keyword means for the model.
"""

import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, note, warn
from yuragi.formats.spin_bonds import bounded, existing, listed
from yuragi.formats.text import Lines
from yuragi.formats.uppasd_keywords import DRIVES, LACKING_FILES, LACKING_SWITCHES, OTHER_SOURCES, USED, is_known

_KEYWORD_LINE = re.compile(r"(?P<key>[A-Za-z][^\s:]*)\s?:?(?P<values>.*)")
_COMMENT_MARKS = "#!%*="  # at the start of a row of a table
_NUMBER = re.compile(r"[-+−]?\.?\d")  # how one starts
_OFF = re.compile(r"N|0+$|\.?F", re.IGNORECASE)  # like N, no, 0, F or .false.
_FIRST_SITE_FIELD = 5  # from this value on, `do_bpulse` asks for a field on each site, and not for a pulse


class Entry(NamedTuple):
    """What follows a keyword."""

    words: list[str]  # the values, and any comment after them
    where: str
    line: int  # its place among the lines that are not blank


class Row(NamedTuple):
    """One line of a table."""

    numbers: list[float]
    where: str


class Keywords:
    """Keywords in any letter case, each followed by its values and a free comment. The last of a name counts.

    The methods take a `key` in lower case, and a `default` as the file would spell it.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines = Lines(path)
        self.entries = _read_entries(self.lines)

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def where(self, key: str) -> str:
        """The line of a keyword, or just the file if it is not there."""
        return self.entries[key].where if key in self else str(self.path)

    def words(self, key: str, count: int, default: str = "") -> list[str]:
        """The first `count` values of a keyword, without quotes. Fewer are refused."""
        words = self.entries[key].words if key in self else default.split()
        if len(words) < count:
            values = "values" if count > 1 else "value"
            raise InputError(f"{self.where(key)}: `{key}` with {count} {values} is needed. Add it.")
        return [word.strip("'\"") for word in words[:count]]

    def word(self, key: str, default: str = "") -> str:
        return self.words(key, 1, default)[0]

    def numbers(self, key: str, count: int, default: str = "") -> Array:
        """The first values of a keyword, (count,), in the file's units."""
        return np.array([bounded(word, self.where(key)) for word in self.words(key, count, default)])

    def number(self, key: str, default: float) -> float:
        return float(self.numbers(key, 1, str(default))[0])

    def is_on(self, key: str, default: str = "N") -> bool:
        return not _OFF.match(self.word(key, default))

    @property
    def mode(self) -> str:
        """The kind of run: S for spin dynamics, M for Metropolis Monte Carlo, I for Ising spins, and so on."""
        return self.word("mode", default="S")

    @property
    def has_fractional_positions(self) -> bool:
        """Whether the posfile is in direct coordinates, D, and not in Cartesian ones, C."""
        return self.word("posfiletype", default="C").upper() == "D"

    def has_file(self, key: str, default: str) -> bool:
        """Whether the keyword names a file, or one with the default name lies beside inpsd.dat."""
        return key in self or existing(self.path.parent / default) is not None

    def rows(self, key: str, count: int, default: str = "", most: int = 0) -> Iterator[Row]:
        """The rows of the file that a keyword names.

        count: how many numbers each must have.
        default: the file's name if the keyword is not there.
        most: up to how many are taken from a row that has more.
        """
        path = self.path.parent / self.word(key, default).replace("\\", "/")
        with located(self.where(key)):  # a file that cannot be read is the fault of the line that names it
            lines = Lines(existing(path) or path)
        yield from _read_rows(lines, lines.remaining, count, most)

    def rows_below(self, key: str, count: int) -> Iterator[Row]:
        """The rows of `count` numbers that follow a keyword, whose value says how many lines they take."""
        self.lines.position = self.entries[key].line + 1
        yield from _read_rows(self.lines, int(self.number(key, 0)), count, most=count)

    def account_for_all(self) -> None:
        """Refuse what our model lacks, and name what is left out or not known."""
        drives = []
        unknown = []
        for key in self.entries:
            self._refuse_if_unsupported(key)
            if key in DRIVES and self.is_on(key):
                drives.append(key)
            elif not is_known(key):
                unknown.append(key)
        if self.number("do_bpulse", 0) >= _FIRST_SITE_FIELD:
            raise self.lacking("do_bpulse", LACKING_FILES["locfield"])
        if self.mode == "L":
            raise self.lacking("mode", "spin ice")

        if drives:
            note("UppASD", f"The model is that of spins at rest in a classical bath, without {listed(drives)}.")
        if unknown:
            warn(
                f"{self.where(unknown[0])}: UppASD 6 has no keyword {listed(unknown)}. It was left out, which is wrong "
                "if it is misspelt, or changes the model in your version."
            )

    def _refuse_if_unsupported(self, key: str) -> None:
        if key in LACKING_FILES:
            raise self.lacking(key, LACKING_FILES[key])
        if key in LACKING_SWITCHES and self.is_on(key):
            raise self.lacking(key, LACKING_SWITCHES[key])
        if key in OTHER_SOURCES and self.is_on(key):
            raise InputError(f"{self.where(key)}: `{key}` is not supported. Use `{OTHER_SOURCES[key]}`.")

    def lacking(self, key: str, meaning: str) -> InputError:
        """The refusal of a keyword that asks for something that our model lacks."""
        return InputError(
            f"{self.where(key)}: `{key}` asks for {meaning}, which is not supported. To do without, remove it from a "
            "copy of the file."
        )


def _read_entries(lines: Lines) -> dict[str, Entry]:
    """All of the file, by keyword in lower case."""
    entries = {}
    while lines.remaining:
        line = lines.position
        match = _KEYWORD_LINE.match(" ".join(lines.words("")))
        if not match:
            continue  # a comment, or a row that belongs to a keyword above
        key = match["key"].lower()
        words = _split(match["values"])
        where = lines.where(-1)

        as_typed = lines.all[lines.numbers[line] - 1]
        if key in USED and as_typed.lstrip(" ").startswith(match["key"] + "\t"):
            warn(f"{where}: a tab follows `{key}`, so UppASD passes over it. Here it was read. Use spaces.")
        if key == "cell":
            words = _read_cell(lines, words)
        elif key in USED and not words:
            words = _split(" ".join(lines.peek()))  # Fortran goes on to the next line for a value
            if words:
                lines.position += 1
        entries[key] = Entry(words, where, line)
    return entries


def _read_cell(lines: Lines, first_words: list[str]) -> list[str]:
    """The nine values of `cell`: those on its own line, and on as many more as they take."""
    words = _leading_numbers(first_words)
    while len(words) < 9:
        row = _split(" ".join(lines.words("the end of `cell`")))
        count = max(3, len(_leading_numbers(row)))  # a vector is taken whole, so that a bad word in it is refused
        words += row[:count]
    return words


def _read_rows(lines: Lines, n_lines: int, count: int, most: int) -> Iterator[Row]:
    """Those of the next lines that are no comments, each with `count` numbers, or up to `most`."""
    for _ in range(n_lines):
        words = _split(" ".join(lines.words("the last row")))
        where = lines.where(-1)
        if not words or words[0][0] in _COMMENT_MARKS:
            continue
        if len(words) < count:
            raise InputError(f"{where}: expected {count} numbers, but found {len(words)}. Correct the line.")
        words = words[:count] + _leading_numbers(words[count:most])
        yield Row([bounded(word, where) for word in words], where)


def _split(text: str) -> list[str]:
    """Fortran takes commas for spaces."""
    return text.replace(",", " ").split()


def _leading_numbers(words: list[str]) -> list[str]:
    """The words up to any comment."""
    return list(takewhile(_NUMBER.match, words))
