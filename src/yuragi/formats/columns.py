"""Plain columns of numbers: α²F as Quantum ESPRESSO and EPW write it, and bands to fit."""

import re
from collections import Counter
from pathlib import Path
from unicodedata import normalize

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.files import LARGEST_TABLE
from yuragi.formats.text import COMMENT, Lines, number
from yuragi.units import ENERGY

# What tells each program's file, and the unit of its first column.
_MARKS = {r"Rydberg|lambda\s*=.*Delta\s*=": "Ry", r"E\s*\(THz\)": "THz", r"meV|Integrated el-ph coupling": "meV"}


_NUMBER = re.compile(r"[-+−]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?")


def _words(line: str) -> list[str]:
    """Commas separate, unless something else does and they stand between digits."""
    line = re.split(COMMENT, normalize("NFKC", line).replace('"', " "))[0]
    if "." not in line and re.search(r"\d[ \t]*[; \t][ \t]*[-+\d]", line):
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    return re.sub("[,;]", " ", line).split()


def _is_row(words: list[str], width: int) -> bool:
    """A row with one damaged number is still a row, and is refused. `Table 2` is a title."""
    numbers = [word for word in words if _NUMBER.fullmatch(word) or "***" in word]
    is_damaged = len(words) == width == len(numbers) + 1 and not all(map(str.isdecimal, numbers))
    return len(numbers) == len(words) or is_damaged


def _rows(lines: Lines, *, may_go_on: bool = False) -> list[tuple[list[float], str]]:
    """The first block of numbers; `#` starts a comment. Unless the file `may_go_on`, there must be no second."""
    found = [(words, f"{lines.path}:{n}") for n in lines.numbers if (words := _words(lines.all[n - 1]))]
    widths = Counter(len(words) for words, _ in found if _NUMBER.fullmatch(words[0]))
    if not widths:
        raise InputError(f"{lines.path}: no columns of numbers were found. Is it the right file?")
    flags = [_is_row(words, widths.most_common(1)[0][0]) for words, _ in found]
    first = flags.index(True) if any(flags) else next(i for i, own in enumerate(found) if _NUMBER.fullmatch(own[0][0]))
    end = next((i for i in range(first + 1, len(found)) if not flags[i]), len(found))
    if end < len(found) and (_NUMBER.fullmatch(found[end][0][0]) or (any(flags[end:]) and not may_go_on)):
        end += 1  # a line in the midst of the numbers, which is refused below
    return [([number(word, where) for word in words], where) for words, where in found[first:end]]


def read_columns(path: Path) -> Array:
    rows = _rows(Lines(path, LARGEST_TABLE))
    if odd := [(len(row), where) for row, where in rows if len(row) != len(rows[0][0])]:
        raise InputError(
            f"{odd[0][1]}: expected {len(rows[0][0])} numbers, as on the first line, but found {odd[0][0]}."
        )
    return np.array([row for row, _ in rows])


def read_alpha2f(path: Path, column: int = 1, unit: str | None = None) -> tuple[Array, Array]:
    """Energies in eV, and α²F from a column after them, counted from 1.

    The files are a2F.dos of matdyn.x, alpha2F.dat of lambda.x, and EPW's .a2f; any other needs its `unit`.
    """
    lines = Lines(path, LARGEST_TABLE)
    unit = unit or next((own for mark, own in _MARKS.items() if re.search(mark, "\n".join(lines.all))), None)
    if unit is None:
        raise InputError(f'{path}: nothing tells the unit of its frequencies. Give it, like unit = "meV".')
    rows = _rows(lines, may_go_on=True)
    width = len(rows[0][0])
    if unit == "Ry":  # matdyn.x may put the modes' parts on further lines
        period = next((i for i, (row, _) in enumerate(rows[1:], 1) if len(row) == width), 1)
        rows = rows[::period]
    if column >= (least := min(len(row) for row, _ in rows)):
        raise InputError(f"{path}: it has {least - 1} columns after the frequency, so there is no column {column}.")
    energies, values = np.array([(row[0], row[column]) for row, _ in rows]).T
    if len(rows) < 3 or (np.diff(energies) <= 0).any():
        raise InputError(f"{path}: the frequencies must ascend over three or more lines. Check the file.")
    return ENERGY[unit] * energies, values
