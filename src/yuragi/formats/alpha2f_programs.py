"""How each program lays out α²F: its unit, the meaning of its columns, and the λ that it prints itself.

program      file              unit    the columns after the frequency
matdyn.x     a2F.dos1          Ry      α²F, and its part from each mode
lambda.x     alpha2F.dat       THz     α²F at each smearing of the electrons
alpha2f.x    x.a2F.dat         Ry      α²F, and densities of states
EPW          x.a2f             meV     α²F at each smearing of the phonons, and perhaps a running λ for each
EPW          x.a2f_proj        meV     α²F, and its part from each mode
ABINIT       x_A2F, x_A2FW     Ha      α²F, and perhaps a running λ or its part from each spin
Elk          ALPHA2F.OUT       Ha      α²F
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, note, warn
from yuragi.formats.blocks import Block, NumberLine
from yuragi.formats.headers import Remark
from yuragi.formats.headings import is_number
from yuragi.formats.text import number
from yuragi.units import ENERGY, RYDBERG

_MOST_LINES_IN_A_ROW = 500  # which bounds the search for how a row is wrapped
_LEAST_ROWS = 3  # that α²F needs

# How many numbers fill a line, after which Fortran goes on with the next.
_LINE_OF_MATDYN_4 = 7
_LINE_OF_LAMBDA_X = 10  # in its list of smearings
_LINES_OF_EPW = (16, 21)

_ROUNDING_OF_MATDYN = 7e-7  # Ry; up to version 6.2 it rounds frequencies to 1e-6, which may be most of a step


@dataclass(frozen=True, eq=False)
class Layout:
    """A file of α²F with its wrapped rows joined."""

    block: Block  # one line for each frequency
    program: str = ""  # "" for plain columns
    unit: str = ""  # of the frequencies, as a key of ENERGY
    n_smearings: int | None = None  # how many columns hold a whole α²F; None if that is not known
    widths: list[float] = field(default_factory=list)  # of those smearings, in eV, if the file tells them
    further: str = ""  # what the columns after those hold
    further_are_parts: bool = False  # of α²F, so that one may be used alone
    integrals: list[float] = field(default_factory=list)  # the program's λ of each smearing
    summed: float | None = None  # its λ from the modes themselves, with no grid of frequencies


def _joined(block: Block, count: int) -> Block:
    """Every `count` lines as one."""
    rows = []
    for start in range(0, len(block.lines), count):
        parts = block.lines[start : start + count]
        rows.append(NumberLine(parts[0].line, list(chain.from_iterable(part.values for part in parts))))
    return block._replace(lines=rows)


def _unwrapped(block: Block) -> Block:
    """With one line for each row. Fortran goes on with a long row on further lines, so their widths repeat."""
    widths = np.array([len(line.values) for line in block.lines])
    for count in range(1, min(len(widths) // _LEAST_ROWS, _MOST_LINES_IN_A_ROW) + 1):
        share_repeated = np.mean(widths[count:] == widths[:-count])
        allowed_odd = 0.5 / (count + 1) ** 2  # a few odd lines are damage, which `Block.values` names
        if share_repeated > 1 - allowed_odd:
            return _joined(block, count)
    return block


def _with_table(block: Block, table: Array) -> Block:
    """With these numbers, (row, column), on its first lines."""
    lines = [NumberLine(old.line, row) for old, row in zip(block.lines, table.tolist(), strict=False)]
    return block._replace(lines=lines)


def _width(block: Block) -> int:
    return len(block.lines[0].values)


def _text(block: Block) -> str:
    return "\n".join(remark.text for remark in block.remarks)


def _numbers_after(pattern: str, block: Block) -> list[float]:
    """Those that follow some words, on the same line or the next ones."""
    match = re.search(pattern + r"([-+.\deEdD\s]*?)(?=\s+[^-+.\d\s]|\s*\Z)", _text(block))
    if not match:
        return []
    return [number(word, str(block.path)) for word in match[1].split() if is_number(word)]


def _number_after(pattern: str, block: Block) -> float | None:
    return next(iter(_numbers_after(pattern, block)), None)


def _matdyn(block: Block) -> Layout:
    """a2F.dosN: the frequency, α²F, and its part from each mode."""
    block = _unwrapped(block)
    if _width(block) == _LINE_OF_MATDYN_4:  # a row may fill two or more lines, whose widths then show nothing
        block = _joined(block, _lines_between_frequencies(block.values()[:, 0]))
    table = block.values()
    table[:, 0] = _unrounded(table[:, 0])
    integrals = _numbers_after(r"lambda\s*=", block)[:1]
    if _lacks_total(table) and not integrals:  # as in the reference files of 2018
        note("α²F", f"{block.path.name}: it has a column for each mode and none for their sum, so they were added")
        table = np.insert(table, 1, table[:, 1:].sum(axis=1), axis=1)
    return Layout(
        _with_table(block, table),
        "matdyn.x",
        "Ry",
        n_smearings=1,
        further="the part of one mode",
        further_are_parts=True,
        integrals=integrals,
    )


def _lines_between_frequencies(first_numbers: Array) -> int:
    """The least stride at which the first numbers of the lines, (line,), never fall, as frequencies do not."""
    for stride in range(1, 100):
        if (np.diff(first_numbers[::stride]) >= 0).all():
            return stride
    return 1


def _unrounded(frequencies: Array) -> Array:
    """The even grid, (row,), in Ry, if these are one but for their rounding."""
    if len(frequencies) < _LEAST_ROWS:
        return frequencies
    steps = np.arange(len(frequencies))
    grid = np.polyval(np.polyfit(steps, frequencies, 1), steps)
    return grid if np.abs(grid - frequencies).max() < _ROUNDING_OF_MATDYN else frequencies


def _lacks_total(table: Array) -> bool:
    """Whether the columns after the frequency are three for each atom, and the first is not the sum of the rest."""
    columns = table[:, 1:]
    if columns.shape[1] == 0 or columns.shape[1] % 3:
        return False
    return not np.allclose(columns[:, 0], columns[:, 1:].sum(axis=1), rtol=0.01, atol=1e-5)


def _lambda_x(block: Block) -> Layout:
    """alpha2F.dat: a column for each smearing of the electrons. The header, which lists them in Ry, wraps too."""
    widths = _numbers_after(r"E\s*\(THz\)", block)
    lines = block.lines
    while widths and len(lines) > 1 and _continues_smearings(lines[0].values, widths):
        widths += lines[0].values
        lines = lines[1:]
    block = _unwrapped(block._replace(lines=lines))
    n_smearings = _width(block) - 1
    if len(widths) != n_smearings:
        widths = []
    return Layout(block, "lambda.x", "THz", n_smearings, widths=[RYDBERG * width for width in widths])


def _continues_smearings(numbers: list[float], widths: list[float]) -> bool:
    """Whether a line goes on with the header's smearings, which ascend and have filled their lines so far."""
    return len(widths) % _LINE_OF_LAMBDA_X == 0 and len(numbers) <= _LINE_OF_LAMBDA_X and numbers[0] > widths[-1]


def _alpha2f_x(block: Block) -> Layout:
    """prefix.a2F.dat: the frequency, α²F, and the phonons' densities of states."""
    return Layout(_unwrapped(block), "alpha2f.x", "Ry", n_smearings=1, further="a density of states")


def _epw(block: Block) -> Layout:
    """prefix.a2f: a column for each smearing of the phonons; in newer versions, then a running λ for each."""
    integrals = _numbers_after("Integrated el-ph coupling", block)
    widths = [ENERGY["meV"] * width for width in _numbers_after(r"Phonon smearing \(meV\)", block)]
    has_running = "2*a2f/w" in _text(block)
    block = _unwrapped(block)
    line_width = _width(block)
    # The first line's count is no guide: with a2f_iso it announces ten smearings, and one follows.
    n_smearings = len(integrals) or (line_width - 1) // 2

    row_width = 1 + n_smearings * (2 if has_running else 1)
    if line_width in _LINES_OF_EPW and row_width > line_width and row_width % line_width == 0:
        block = _joined(block, row_width // line_width)  # every line of a row is full, so their widths showed nothing
    return Layout(
        block,
        "EPW",
        "meV",
        n_smearings=min(n_smearings, _width(block) - 1) or None,
        widths=widths if len(widths) == n_smearings else [],
        further="the running λ",
        integrals=integrals,
        summed=_number_after("Summed el-ph coupling", block),
    )


def _epw_by_mode(block: Block) -> Layout:
    """prefix.a2f_proj, and prefix.a2f_iso of older versions."""
    return Layout(
        _unwrapped(block),
        "EPW",
        "meV",
        n_smearings=1,
        further="the part of one mode",
        further_are_parts=True,
        summed=_number_after(r"lambda_sum\s*=", block),
        integrals=_numbers_after(r"lambda_int\s*=", block),
    )


def _abinit(block: Block) -> Layout:
    """_A2F has a block for each spin. _A2FW has the running λ next; _PH_A2FW repeats it with a block for each mode."""
    block = _unwrapped(block)
    table = block.values()
    text = _text(block)
    if re.search(r"a2F\(e,|a2F_tr", text):
        raise InputError(f"{block.path}: this is a transport or energy-resolved α²F. Give ABINIT's _A2F or _A2FW file.")
    n_blocks = int((table[:, 0] == table[0, 0]).sum())  # each starts with the same frequency
    has_modes = "Phonon mode" in text
    has_two_spins = bool(re.search(r"for spin\s+2", text))
    if len(table) % n_blocks == 0 and (has_modes or has_two_spins):
        blocks = table.reshape(n_blocks, -1, table.shape[1])  # (block, frequency, column)
        table = blocks[0] if has_modes else blocks.mean(axis=0)
    if has_two_spins:
        warn(f"{block.path}: the run is spin-polarised. Its α²F are combined as ABINIT does; magnetism is ignored.")
    further = "a running λ, or the part of one spin"
    return Layout(_with_table(block, table), "ABINIT", "Ha", n_smearings=1, further=further)


# What only that program writes.
_MARKS: dict[str, Callable[[Block], Layout]] = {
    r"Eliashberg function a2F \(per both spin\)|lambda\s*=.*Delta\s*=": _matdyn,
    r"(?m)^\s*E\s*\(THz\)(\s+\d[-+.\dE]*)+\s*$": _lambda_x,
    r"Frequency\[Ry\], a2F, DOS": _alpha2f_x,
    r"Integrated el-ph coupling|a2f and integrated 2\*a2f/w": _epw,
    r"lambda_int\s*=|a2f a2f_modeproj": _epw_by_mode,
    r"ABINIT package\s*: a2[fF]": _abinit,
}


def layout_of(block: Block) -> Layout:
    """The layout of the program that left its mark on the file, or else that of plain columns."""
    first, *rest = block.lines
    if first.values == [len(rest)]:  # some programs start with the number of rows
        block = block._replace(lines=rest, remarks=sorted([*block.remarks, Remark(first.line, "")]))
    text = _text(block)
    for mark, read_layout in _MARKS.items():
        if re.search(mark, text):
            return read_layout(block)
    if block.path.name.startswith("ALPHA2F.OUT") and not block.remarks:  # Elk writes no word in it
        return Layout(block, "Elk", "Ha", n_smearings=1)
    return Layout(_unwrapped(block))
