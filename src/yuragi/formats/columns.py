"""Plain columns of numbers: α²F as Quantum ESPRESSO and EPW write it, and bands to fit."""

import re
from pathlib import Path

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.files import LARGEST_TABLE
from yuragi.formats.text import Lines, number
from yuragi.units import ENERGY

# What tells each program's file, and the unit of its first column.
_MARKS = {r"Rydberg|lambda\s*=.*Delta\s*=": "Ry", r"E\s*\(THz\)": "THz", r"meV|Integrated el-ph coupling": "meV"}


def _rows(lines: Lines) -> list[tuple[list[float], str]]:
    """The first block of lines that start with a number; `#` starts a comment."""
    rows = []
    while lines.remaining:
        words, where = " ".join(lines.words("")).partition("#")[0].replace(",", " ").split(), lines.where(-1)
        if words and re.fullmatch(r"[-+]?[\d.]+([eEdD][-+]?\d+)?|\*+|[Nn]a[Nn]", words[0]):
            rows.append(([number(word, where) for word in words], where))
        elif words and rows:
            break
    if not rows:
        raise InputError(f"{lines.path}: no columns of numbers were found. Is it the right file?")
    return rows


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
    rows = _rows(lines)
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
