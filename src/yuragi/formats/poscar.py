"""The elements of a POSCAR file, which ASE then reads. Old files do not name them, and new ones name potentials.

The head of such a file:

    FeO                 the title
    4.3                 the scale
    0.0 0.5 0.5         the three lattice vectors
    0.5 0.0 0.5
    0.5 0.5 0.0
    Fe_pv O             the symbols: the line that is put right here, or added
    1 1                 the counts
    Direct              the kind of coordinates, and then the positions
"""

import re
from itertools import chain
from pathlib import Path

from yuragi.errors import InputError, note, warn
from yuragi.files import read_text
from yuragi.formats.chemistry import element_of, formula_text, mismatch, parse_formula, total

# The places of lines, counted from 0.
_SCALE = 1
_VECTORS = slice(2, 5)
_SYMBOLS = 5

_FEWEST_LINES = 8  # of a file with no symbols and one atom
_MOST_WRAPPED_LINES = 200  # of symbols and counts; the positions below them need not be split into words
_SAME_FORMULA = 1e-6  # a mismatch that is only rounding, since counts are whole

_NUMBER = re.compile(r"[-+]?[\d.]+([eEdD][-+]?\d+)?")
_KIND_OF_COORDINATES = re.compile(r"(?i)dir|car|sel|[dck]$")  # Direct or Cartesian, or Selective dynamics above it


def is_poscar(text: str) -> bool:
    """Whether the text has a title, a scale, three vectors, and a few lines further the kind of coordinates."""
    head = text[:5000].split("\n")[:12]
    rows = [line.split() for line in head]
    if len(rows) < _FEWEST_LINES or not rows[_SCALE]:
        return False
    numbers = rows[_SCALE][:1]
    for vector in rows[_VECTORS]:
        if len(vector) < 3:
            return False
        numbers += vector[:3]
    has_kind = any(_KIND_OF_COORDINATES.match(row[0]) for row in rows[_SYMBOLS + 1 :] if row)
    return has_kind and all(map(_NUMBER.fullmatch, numbers))


def with_plain_symbols(text: str, path: Path) -> str:
    """The text of the POSCAR at `path`, with one line of elements as the periodic table writes them."""
    lines = text.split("\n")
    if len(lines) < _FEWEST_LINES:
        return text
    words = _words(lines[_SYMBOLS])
    if not words:
        return text
    if words[0].isdecimal():  # an old file, whose counts follow the cell
        counts = [int(word[:9]) for word in words if word.isdecimal()]
        elements = _from_potcar(path, len(counts)) or _from_title(lines[0], counts, path)
        lines.insert(_SYMBOLS, " ".join(elements))
        return "\n".join(lines)
    return "\n".join(_with_symbols_rewritten(lines, path))


def _words(line: str) -> list[str]:
    """Those before any comment."""
    return re.split("[!#]", line)[0].split()


def _with_symbols_rewritten(lines: list[str], path: Path) -> list[str]:
    """The lines, with the elements on one and their counts on the next. VASP wraps both lists when they are long."""
    rows = [_words(line) for line in lines[_SYMBOLS : _SYMBOLS + _MOST_WRAPPED_LINES]]
    # The symbols take the lines up to the first count, and the counts take as many again.
    height = next((i for i, row in enumerate(rows) if not row or row[0].isdecimal()), 1)
    symbols = list(chain.from_iterable(rows[:height]))
    counts = list(chain.from_iterable(rows[height : 2 * height]))

    elements = []
    for symbol in symbols:
        element = symbol if symbol == "X" else element_of(symbol)  # X is ASE's dummy atom
        if not element:
            raise InputError(f"{path}:{_SYMBOLS + 1}: `{symbol[:20]}` is not an element. Correct it.")
        elements.append(element)
    if len(counts) != len(elements):
        raise InputError(
            f"{path}:{_SYMBOLS + 2}: there are {len(elements)} elements, but {len(counts)} counts. Correct them."
        )
    return [*lines[:_SYMBOLS], " ".join(elements), " ".join(counts), *lines[_SYMBOLS + 2 * height :]]


def _from_potcar(path: Path, count: int) -> list[str]:
    """The elements of the POTCAR beside the file; empty unless there is one, with `count` potentials."""
    potcar = path.with_name("POTCAR")
    if not potcar.is_file():
        return []
    elements = re.findall(r"VRHFIN\s*=\s*([A-Z][a-z]?)\s*:", read_text(potcar))
    if len(elements) != count:
        return []
    note("elements", f"{path.name} names none. They are {', '.join(elements)}, as in the POTCAR beside it.")
    return elements


def _from_title(title: str, counts: list[int], path: Path) -> list[str]:
    """An element for each count. By habit, the title of such a file lists its elements, or is its formula."""
    named: list[tuple[str, float]] = []  # each element of the title, with its amount there
    for word in re.split(r"[\s_,=-]+", title):
        formula = parse_formula(word) if word[:1].isupper() else None
        if formula:
            named += formula.items()
    if len(named) < len(counts):
        raise InputError(
            f"{path}:{_SYMBOLS + 1}: the file does not name its elements. Add a line of them above the counts."
        )
    elements = [element for element, _ in named[: len(counts)]]
    in_title = dict(named[: len(counts)])
    in_cell = total(zip(elements, counts, strict=True))

    reading = f"{path.name} does not name its elements, and was read from its title as {formula_text(in_cell)}."
    is_plain_list = set(in_title.values()) == {1}
    if len(named) == len(counts) and (is_plain_list or mismatch(in_title, in_cell) < _SAME_FORMULA):
        note("elements", reading)
    else:
        warn(f"{reading} Add a line of elements above the counts to be sure.")
    return elements
