"""The elements of a POSCAR file, which ASE then reads. Old files do not name them, and new ones name potentials."""

import re
from pathlib import Path

from yuragi.errors import InputError, note, warn
from yuragi.files import read_text
from yuragi.formats.chemistry import element_of, formula_text, mismatch, parse_formula, total

_SYMBOLS = 5  # the place of their line, after the title, the scale and the cell
_NUMBER = re.compile(r"[-+]?[\d.]+([eEdD][-+]?\d+)?")


def is_poscar(text: str) -> bool:
    """A title, a scale, three vectors, the elements and their counts, and then the kind of coordinates."""
    rows = [line.split() for line in text[:5000].split("\n")[:12]]
    if len(rows) < 8 or not rows[1] or min(map(len, rows[2:_SYMBOLS])) < 3:
        return False
    numbers = [rows[1][0], *(word for row in rows[2:_SYMBOLS] for word in row[:3])]
    has_kind = any(re.match(r"(?i)dir|car|sel|[dck]$", row[0]) for row in rows[_SYMBOLS + 1 :] if row)
    return has_kind and all(map(_NUMBER.fullmatch, numbers))


def with_plain_symbols(text: str, path: Path) -> str:
    """The text with a line of elements as the periodic table writes them."""
    lines = text.split("\n")
    words = re.split("[!#]", lines[_SYMBOLS])[0].split() if len(lines) > _SYMBOLS + 2 else []
    if not words:
        return text
    if words[0].isdecimal():
        counts = [int(word[:9]) for word in words if word.isdecimal()]
        lines.insert(_SYMBOLS, " ".join(_from_potcar(path, len(counts)) or _from_title(lines[0], counts, path)))
        return "\n".join(lines)
    # VASP wraps a long list of elements, and that of their counts.
    below = [re.split("[!#]", line)[0].split() for line in lines[_SYMBOLS : _SYMBOLS + 200]]
    height = next((i for i, row in enumerate(below) if not row or row[0].isdecimal()), 1)
    words = [word for row in below[:height] for word in row]
    counts_given = [word for row in below[height : 2 * height] for word in row]
    if unknown := [word for word in words if not element_of(word) and word != "X"]:
        raise InputError(f"{path}:{_SYMBOLS + 1}: `{unknown[0][:20]}` is not an element. Correct it.")
    if len(counts_given) != len(words):
        raise InputError(
            f"{path}:{_SYMBOLS + 2}: there are {len(words)} elements, but {len(counts_given)} counts. Correct them."
        )
    elements = [element_of(word) or word for word in words]
    lines[_SYMBOLS : _SYMBOLS + 2 * height] = " ".join(elements), " ".join(counts_given)
    return "\n".join(lines)


def _from_potcar(path: Path, count: int) -> list[str]:
    potcar = path.with_name("POTCAR")
    elements = re.findall(r"VRHFIN\s*=\s*([A-Z][a-z]?)\s*:", read_text(potcar)) if potcar.is_file() else []
    if len(elements) != count:
        return []
    note("elements", f"{path.name} names none. They are {', '.join(elements)}, as in the POTCAR beside it.")
    return elements


def _from_title(title: str, counts: list[int], path: Path) -> list[str]:
    """By habit, the title of such a file lists its elements, or is its formula."""
    formulas = [
        formula for word in re.split(r"[\s_,=-]+", title) if word[:1].isupper() and (formula := parse_formula(word))
    ]
    named = [(element, amount) for formula in formulas for element, amount in formula.items()]
    if len(named) < len(counts):
        raise InputError(
            f"{path}:{_SYMBOLS + 1}: the file does not name its elements. Add a line of them above the counts."
        )
    elements = [element for element, _ in named[: len(counts)]]
    in_title = dict(named[: len(counts)])
    in_cell = total(zip(elements, counts, strict=True))
    reading = f"{path.name} does not name its elements, and was read from its title as {formula_text(in_cell)}."
    is_list = set(in_title.values()) == {1}
    if len(named) == len(counts) and (is_list or mismatch(in_title, in_cell) < 1e-6):
        note("elements", reading)
    else:
        warn(f"{reading} Add a line of elements above the counts to be sure.")
    return elements
