"""Which line above a table's numbers is its header, and how that line falls into a heading for each column.

Silicon, LDA                    a title
cutoff energy (Ry) 40           a setting
volume     total energy         the header of two columns,
(bohr^3)   (Ry)                 whose units may have a line of their own
265.3      -15.84
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from yuragi.formats.headings import KINDS, Heading, headings_in, is_number
from yuragi.units import unit_named

LONGEST_LINE = 20_000  # characters; a longer one is no header

# What may stand before a column's name in a remark. After any other word it names something else: `Fermi energy`.
LEADS_TO_A_NAME = re.compile(r"|[,;:|]|.*\.|all|the|and|with|vs|versus|against|columns?|label|k_?[xyz123]?")

_SAYS_IN = re.compile(r"(?i)(?<=\w)\s+(units?\s*([:=]|is\b)|((is|are)\s+)?(given\s+)?in(\s+units\s+of)?\b)\s*")
_OPENING = re.compile(r"(?i)^[#%!@*/\s]*(col(umn)?s?\s*:)?")  # the marks of a comment, and `columns:`
_COLUMN_NUMBER = re.compile(r"(?<!\S)(\d+[:.)]|\(\d+\))\s*(?=[^\W\d])")  # as in `1: V 2: E` or `(1) V (2) E`
_HOLDS_A_VALUE = re.compile(r"=|(?<!\S)[-+]?\.?\d(?!\*?(a2f|α|alpha))")  # but `2*a2f` is a name


class HeaderLine(NamedTuple):
    """A line that may be the header."""

    places: list[int]  # among the lines that were searched; two, if the units have their own
    headings: list[Heading]
    rest: str = ""  # the words after the last heading


def header_among(lines: Sequence[str], width: int) -> HeaderLine | None:
    """The line that names most of the columns, and the last such; None if no line looks like a header.

    lines: the text above the first row of numbers, in the file's order.
    width: the number of columns.
    """
    candidates: list[HeaderLine] = []
    for place, line in enumerate(lines):
        if candidates:
            last = candidates[-1]
            joined = with_units(last.headings, _without_separators(phrases_in(line)))
            if joined:
                candidates[-1] = HeaderLine([*last.places, place], joined)
                continue
        if candidate := _as_header(place, line, width):
            candidates.append(candidate)
    return max(reversed(candidates), key=_count_named, default=None)


def _count_named(candidate: HeaderLine) -> int:
    return sum(heading.is_named for heading in candidate.headings)


def phrases_in(line: str) -> list[Heading]:
    """A line of prose as headings, so that `energies are given in Ry` and `energy unit: Ry` each make one."""
    text = line[:LONGEST_LINE].lstrip("#%!@*/ \t")
    return headings_in(_SAYS_IN.sub(" in ", text))


def _without_separators(headings: list[Heading]) -> list[Heading]:
    return [heading for heading in headings if heading.text not in ",;|"]


def _as_header(place: int, line: str, width: int) -> HeaderLine | None:
    text = _OPENING.sub("", line[:LONGEST_LINE])
    text = _COLUMN_NUMBER.sub("", text)
    headings = _split(text, width)
    if len(headings) > width and _are_recognised(headings[:width]):
        rest = " ".join(word.text for word in headings[width:])
        return HeaderLine([place], headings[:width], rest)
    if len(headings) != width or _is_prose(headings) or _is_setting(headings):
        return None
    return HeaderLine([place], headings)


def _are_recognised(headings: list[Heading]) -> bool:
    return all(heading.is_recognised for heading in headings)


def _is_prose(headings: list[Heading]) -> bool:
    """`cutoff energy (Ry)` has a word for each of two columns, and is a remark all the same."""
    starts_like_header = headings[0].is_named or re.fullmatch(r".?|k_?[x1]", headings[0].name)
    needed = 1 if starts_like_header else 2
    return sum(heading.is_recognised for heading in headings) < needed


def _is_setting(headings: list[Heading]) -> bool:
    """`energy (eV) 0.5` is a setting, but `E (THz) 0.01 0.02` has a column for each smearing."""
    has_values = any(_HOLDS_A_VALUE.search(heading.name) for heading in headings)
    labels_may_be_numbers = len(headings) > 2 and headings[0].is_recognised
    return has_values and not labels_may_be_numbers


def _split(text: str, width: int) -> list[Heading]:
    """A line as headings; as `width` of them if it can be read so."""
    headings = _without_separators(headings_in(text))
    if len(headings) == width - 1 and re.match(r'(""|)[,;]', text):  # pandas and R leave their index unnamed
        return [Heading("index", "index"), *headings]
    if len(headings) > width:
        headings = _with_units_after_commas(headings, text)
    if len(headings) <= width or _are_recognised(headings[:width]):
        return headings
    return _split_at_separator(text, width) or _with_unknown_units(headings, width) or headings


def _awaits_unit(heading: Heading) -> bool:
    return heading.is_named and not heading.unit


def _with_units_after_commas(headings: list[Heading], text: str) -> list[Heading]:
    """As in `Frequency, THz; a2F`."""
    joined = headings[:1]
    for heading in headings[1:]:
        last = joined[-1]
        both = f"{last.text}, {heading.text}"
        if _awaits_unit(last) and not heading.name and both in text:
            joined[-1] = last._replace(text=both, unit=heading.unit, per=heading.per)
        else:
            joined.append(heading)
    return joined


def _split_at_separator(text: str, width: int) -> list[Heading] | None:
    """At the first separator that gives `width` cells, since a name may have several words."""
    for separator in "\t", ";", ",", r"\|", " {2,}":
        cells = [cell.strip(' "') for cell in re.split(separator, text)]
        filled = [cell for cell in cells if cell]
        if len(filled) == width:
            return [Heading.of(cell) for cell in filled]
    return None


def _with_unknown_units(headings: list[Heading], width: int) -> list[Heading] | None:
    """As in `V m3 E erg`, where units that are not known follow the names; None unless that names every column."""
    paired = headings[:1]
    for heading in headings[1:]:
        last = paired[-1]
        may_be_unit = not heading.is_recognised and not LEADS_TO_A_NAME.fullmatch(heading.name)
        if _awaits_unit(last) and may_be_unit:
            paired[-1] = last._replace(text=f"{last.text} {heading.text}", unit=heading.text)
        else:
            paired.append(heading)
    return paired if len(paired) == width and all(heading.is_named for heading in paired) else None


def with_units(headings: Sequence[Heading], below: Sequence[Heading]) -> list[Heading] | None:
    """The headings with the units that stand in a line of their own below them; None if that line is something else."""
    if len(below) != len(headings):
        return None
    # A cell is taken whole if it does not read as a unit alone, like `K`. A dash stands for no unit.
    units = [cell.text.strip("-") if cell.name else cell.unit for cell in below]
    if not _is_line_of_units(headings, below, units):
        return None
    joined = []
    for heading, cell, unit in zip(headings, below, units, strict=True):
        if heading.unit not in ("", unit):
            return None
        text = f"{heading.text} {cell.text}".strip()
        joined.append(heading._replace(text=text, unit=unit, per=heading.per or cell.per))
    return joined


def _is_line_of_units(headings: Sequence[Heading], below: Sequence[Heading], units: list[str]) -> bool:
    if any(map(is_number, units)) or any(cell.name and cell.unit for cell in below):
        return False
    # A row may start with NM or PM, for no moments or a paramagnet; so a unit must suit the name above it.
    return any(map(_suits, headings, units)) or all(cell.text.startswith(("(", "[")) for cell in below)


def _suits(heading: Heading, unit: str) -> bool:
    return any(heading.names(kind) and unit_named(unit, kind.units) for kind in KINDS)
