"""How each program lays out α²F: its unit, the meaning of its columns, and the λ that it prints itself."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, note, warn
from yuragi.formats.blocks import Block, NumberLine
from yuragi.formats.headers import Remark
from yuragi.formats.headings import is_number
from yuragi.formats.text import number
from yuragi.units import ENERGY, RYDBERG

_MOST_LINES_IN_A_ROW = 500


@dataclass(frozen=True, eq=False)
class Layout:
    """A file of α²F with its wrapped rows joined."""

    block: Block  # one line for each frequency
    program: str = ""
    unit: str = ""
    smearings: int | None = None  # how many columns hold a whole α²F; None if that is not known
    widths: list[float] = field(default_factory=list)  # of those smearings, in eV, if the file tells them
    further: str = ""  # what the columns after those hold
    further_are_parts: bool = False  # of α²F, so that one may be used alone
    integrals: list[float] = field(default_factory=list)  # the program's λ of each smearing
    summed: float | None = None  # its λ from the modes themselves, with no grid of frequencies


def _joined(block: Block, count: int) -> Block:
    """Every `count` lines as one."""
    lines = block.lines
    rows = [
        NumberLine(lines[start].line, [value for part in lines[start : start + count] for value in part.values])
        for start in range(0, len(lines), count)
    ]
    return block._replace(lines=rows)


def _unwrapped(block: Block) -> Block:
    """Fortran goes on with a long row on further lines, so their widths repeat."""
    widths = np.array([len(line.values) for line in block.lines])
    for count in range(1, min(len(widths) // 3, _MOST_LINES_IN_A_ROW) + 1):
        # A few odd lines are damage, which `Block.values` names.
        if np.mean(widths[count:] == widths[:-count]) > 1 - 0.5 / (count + 1) ** 2:
            return _joined(block, count)
    return block


def _with_values(block: Block, values: Array) -> Block:
    return block._replace(
        lines=[NumberLine(old.line, row) for old, row in zip(block.lines, values.tolist(), strict=False)]
    )


def _text(block: Block) -> str:
    return "\n".join(remark.text for remark in block.remarks)


def _numbers_after(pattern: str, block: Block) -> list[float]:
    """Those that follow some words, on the same line or the next ones."""
    match = re.search(pattern + r"([-+.\deEdD\s]*?)(?=\s+[^-+.\d\s]|\s*\Z)", _text(block))
    return [number(word, str(block.path)) for word in match[1].split() if is_number(word)] if match else []


def _matdyn(block: Block) -> Layout:
    """a2F.dosN: the frequency, α²F, and its part from each mode."""
    block = _unwrapped(block)
    if len(block.lines[0].values) == 7:  # version 4 puts seven numbers on a line, and a full row may take two or more
        counts = (count for count in range(1, 100) if (np.diff(block.values()[::count, 0]) >= 0).all())
        block = _joined(block, next(counts, 1))
    values = block.values()
    integrals = _numbers_after(r"lambda\s*=", block)[:1]

    # Up to version 6.2 the even grid of frequencies is rounded to 1e-6 Ry, which may be most of a step.
    steps = np.arange(len(values))
    grid = np.polyval(np.polyfit(steps, values[:, 0], 1), steps) if len(values) > 2 else values[:, 0]
    if np.abs(grid - values[:, 0]).max() < 7e-7:
        values[:, 0] = grid

    total, modes = values[:, 1:2], values[:, 2:]
    lacks_total = modes.shape[1] % 3 == 2 and not np.allclose(total.T, modes.sum(axis=1), rtol=0.01, atol=1e-5)
    if lacks_total and not integrals:  # as in the reference files of 2018
        note("α²F", f"{block.path.name}: it has a column for each mode and none for their sum, so they were added")
        values = np.insert(values, 1, values[:, 1:].sum(axis=1), axis=1)
    further = "the part of one mode"
    return Layout(_with_values(block, values), "matdyn.x", "Ry", 1, [], further, True, integrals)


def _lambda_x(block: Block) -> Layout:
    """alpha2F.dat: a column for each smearing of the electrons. The header, which lists them in Ry, wraps too."""
    widths = _numbers_after(r"E\s*\(THz\)", block)
    lines = block.lines
    while len(widths) % 10 == 0 and len(lines) > 1 and len(lines[0].values) <= 10 and lines[0].values[0] > widths[-1]:
        widths += lines[0].values
        lines = lines[1:]
    block = _unwrapped(block._replace(lines=lines))
    count = len(block.lines[0].values) - 1
    return Layout(block, "lambda.x", "THz", count, [RYDBERG * width for width in widths] * (len(widths) == count))


def _alpha2f_x(block: Block) -> Layout:
    """prefix.a2F.dat: the frequency, α²F, and the phonons' densities of states."""
    return Layout(_unwrapped(block), "alpha2f.x", "Ry", 1, further="a density of states")


def _epw(block: Block) -> Layout:
    """prefix.a2f: a column for each smearing of the phonons; in newer versions, then a running λ for each."""
    integrals = _numbers_after("Integrated el-ph coupling", block)
    widths = [ENERGY["meV"] * width for width in _numbers_after(r"Phonon smearing \(meV\)", block)]
    has_running = "2*a2f/w" in _text(block)
    block = _unwrapped(block)
    width = len(block.lines[0].values)
    # The first line's count is no guide: with a2f_iso it announces ten smearings, and one follows.
    count = len(integrals) or (width - 1) // 2

    row_width = 1 + count * (2 if has_running else 1)
    if width in (16, 21) and row_width > width and row_width % width == 0:  # every line of a row is full
        block = _joined(block, row_width // width)
    summed = _numbers_after("Summed el-ph coupling", block)
    return Layout(
        block,
        "EPW",
        "meV",
        min(count, len(block.lines[0].values) - 1) or None,
        widths * (len(widths) == count),
        "the running λ",
        integrals=integrals,
        summed=summed[0] if summed else None,
    )


def _epw_by_mode(block: Block) -> Layout:
    """prefix.a2f_proj, and prefix.a2f_iso of older versions."""
    layout = Layout(_unwrapped(block), "EPW", "meV", 1, [], "the part of one mode", True)
    summed = _numbers_after(r"lambda_sum\s*=", block)
    return replace(layout, integrals=_numbers_after(r"lambda_int\s*=", block), summed=summed[0] if summed else None)


def _abinit(block: Block) -> Layout:
    """_A2F has a block for each spin. _A2FW has the running λ next; _PH_A2FW repeats it with a block for each mode."""
    block = _unwrapped(block)
    values, text = block.values(), _text(block)
    if re.search(r"a2F\(e,|a2F_tr", text):
        raise InputError(f"{block.path}: this is a transport or energy-resolved α²F. Give ABINIT's _A2F or _A2FW file.")
    count = int((values[:, 0] == values[0, 0]).sum())
    has_two_spins = bool(re.search(r"for spin\s+2", text))
    if len(values) % count == 0 and ("Phonon mode" in text or has_two_spins):
        blocks = values.reshape(count, -1, values.shape[1])
        values = blocks[0] if "Phonon mode" in text else blocks.mean(axis=0)
    if has_two_spins:
        warn(f"{block.path}: the run is spin-polarised. Its α²F are combined as ABINIT does; magnetism is ignored.")
    return Layout(_with_values(block, values), "ABINIT", "Ha", 1, further="a running λ, or the part of one spin")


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
    for mark, layout in _MARKS.items():
        if re.search(mark, text):
            return layout(block)
    if block.path.name.startswith("ALPHA2F.OUT") and not block.remarks:  # Elk writes no word in it
        return Layout(block, "Elk", "Ha", 1)
    return Layout(_unwrapped(block))
