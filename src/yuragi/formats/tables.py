"""CSV tables as spreadsheets save them: any usual separator, decimal commas, any letter case, a title above.

Energies of NiO;;               a title
Name;Energy;Theta               the header
;meV;deg                        perhaps a line of units
ferro;12,5;0
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from yuragi.errors import InputError, located, note, suggest, warn
from yuragi.files import LARGEST_TABLE, read_text
from yuragi.formats.header_lines import with_units
from yuragi.formats.headers import MOST_REMARKS, Header, Remark
from yuragi.formats.headings import ANGLES, Heading, is_number, is_unit
from yuragi.formats.text import COMMENT, number
from yuragi.units import ANGLE, ENERGY, in_ascii, quantity, unit_named, why_unknown

# Columns that are there for people, and so are passed over without a warning.
_FOR_THE_READER = ("name", "label", "id", "no", "index", "note", "notes", "comment", "comments", "remark", "remarks")
_WITH_A_UNIT = re.compile(r"[-+]?[\d.,]+(?:[eEdD][-+]?\d+)?+\s*([^\W\d].*)")  # a cell like `12.5 meV`
_SUMMARIES = ("total", "sum", "average", "mean")

# `sep=` is Excel's line that names the separator, and backticks fence a table that was copied from Markdown.
_NO_ROW = re.compile(rf"(?m)^[ \t]*({COMMENT}|sep=|```).*")


@dataclass(frozen=True)
class Row:
    """One line of a CSV table."""

    where: str  # the file and the line, for messages
    cells: dict[str, str]  # by column name, in lower case and without its unit
    header: Header
    decimal_comma: bool
    headings: dict[str, Heading] = field(default_factory=dict)  # by the same names

    def text(self, column: str) -> str:
        """What a cell holds. A column that is missing is refused."""
        if column not in self.cells:
            raise InputError(f"{self.where}: the table has no column `{column}`. {suggest(column, self.cells)}")
        return self.cells[column]

    def as_written(self, column: str) -> float:
        """The number in a cell, whatever its unit."""
        return number(self._with_decimal_point(self.text(column)), f"{self.where}: {column}")

    def number(self, column: str) -> float:
        """A pure number, or an angle in degrees. A heading with any other unit is refused."""
        written = self.as_written(column)
        heading = self.headings[column]
        if not heading.unit:
            return written
        if heading.names(ANGLES):
            return written * ANGLE[self._unit(heading, ANGLE)]
        raise InputError(f"{self.header.where()}: the column `{heading.text}` takes no unit. Name it `{column}`.")

    def numbers(self, column: str) -> list[float]:
        """Several in one cell, like `1 0 0` or `[1, 0, 0]`."""
        words = re.split(r"[\s,;\[\]()]+", self.text(column))
        return [number(word, f"{self.where}: {column}") for word in words if word]

    def has_own_unit(self, column: str) -> bool:
        """Whether a unit follows the number in the cell."""
        return bool(_WITH_A_UNIT.fullmatch(in_ascii(self.text(column))))

    def energy(self, column: str) -> float:
        """In eV for the crystal's whole cell. The unit stands in the column's heading or after the number."""
        text = self.text(column)
        heading = self.headings[column]
        if heading.per not in ("", "cell"):
            raise InputError(
                f"{self.header.where()}: `{heading.text}` is per {heading.per}, but the energy of the whole cell is "
                "needed. Multiply the column, and correct its heading."
            )
        if heading.unit:
            return self.as_written(column) * ENERGY[self._unit(heading, ENERGY)]
        with located(f"{self.where}: {column}"):
            if not self.has_own_unit(column):
                raise InputError(f"`{text}` has no unit. Name the column like {column}_meV.")
            return quantity(self._with_decimal_point(text), ENERGY)

    def _with_decimal_point(self, text: str) -> str:
        return text.replace(",", ".") if self.decimal_comma else text

    def _unit(self, heading: Heading, units: dict[str, float]) -> str:
        unit = unit_named(heading.unit, units)
        if unit is None:
            raise InputError(f"{self.header.where()}: `{heading.text}`: {why_unknown(heading.unit, units)}")
        note("units", f"{self.header.path.name}: {heading.name} in {unit}, from its heading `{heading.text}`")
        return unit


class _Line(NamedTuple):
    number: int  # in the file, from 1
    cells: list[str]


def _lines(path: Path, text: str, separator: str) -> list[_Line]:
    """Those that are not empty."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t")
    lines = []
    try:
        for cells in reader:
            stripped = [cell.strip() for cell in cells]
            if any(stripped):
                lines.append(_Line(reader.line_num, stripped))
    except csv.Error as error:
        raise InputError(f"{path}:{reader.line_num}: this is not a CSV table ({error}). Save it as CSV.") from None
    return lines


def _split(path: Path, text: str) -> tuple[str, list[_Line]]:
    """The first separator that splits at least two lines and half of all, and the lines as it splits them."""
    # The comma comes last, since it may be a decimal comma.
    readings = {separator: _lines(path, text, separator) for separator in "\t;,"}
    for separator, lines in readings.items():
        n_split = sum(len(line.cells) > 1 for line in lines)
        if n_split > 1 and n_split >= len(lines) / 2:
            return separator, lines
    return "\t", readings["\t"]


def _titles_and_body(path: Path, lines: list[_Line]) -> tuple[_Line, list[_Line]]:
    """The first line that fills as many cells as any, and those below it, padded to its width."""
    widths = [sum(map(bool, line.cells)) for line in lines]
    widest = max(widths, default=0)
    if widest < 2 or widths.index(widest) == len(lines) - 1:
        raise InputError(f"{path}: no table with a header and rows was found. Separate the columns by commas.")
    titles, *body = lines[widths.index(widest) :]
    for line in body:
        line.cells.extend([""] * (len(titles.cells) - len(line.cells)))

    if len(body) > 1 and all(cell in ("", "-") for cell in body[0].cells):  # a line for units, with none in it
        body = body[1:]
    last = body[-1]
    if len(body) > 1 and last.cells[0].lower() in _SUMMARIES:
        raise InputError(f"{path}:{last.number}: `{last.cells[0]}` sums up the rows, and is no row itself. Remove it.")
    return titles, body


def _headings(titles: list[str], body: list[_Line]) -> list[Heading]:
    """What only looks like a unit stays in the name: in `AF (II)` over cells with units, or beside `AF (I)`."""
    parsed = [Heading.of(title) for title in titles]
    counts = Counter(heading.name for heading in parsed)
    headings = []
    for column, heading in enumerate(parsed):
        cells_have_units = any(_WITH_A_UNIT.fullmatch(line.cells[column]) for line in body)
        needs_whole_name = cells_have_units or (counts[heading.name] > 1 and not is_unit(heading.unit))
        if not heading.name or (needs_whole_name and not unit_named(heading.unit, ENERGY)):
            heading = Heading(heading.text, heading.text.lower(), per=heading.per)
        headings.append(heading)
    return headings


def _check_names(where: str, headings: list[Heading]) -> None:
    names = [heading.name for heading in headings if heading.name]
    if all(map(is_number, names)):
        raise InputError(f"{where}: the table has no header. Add a line that names its columns.")
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{where}: two columns are named `{name}`. Is this line the header?")


def _remarks(text: str, header_line: int) -> tuple[Remark, ...]:
    """The lines above the header, and the comments anywhere."""
    remarks = [
        Remark(line, words)
        for line, words in enumerate(text.split("\n"), 1)
        if line < header_line or _NO_ROW.match(words)
    ]
    return tuple(remarks[:MOST_REMARKS])


def _warn_of_unused(header: Header, used: Collection[str]) -> None:
    """A column that is passed over may be one that was meant, under another name."""
    for heading in header.headings:
        if heading.name and heading.name not in (*used, *_FOR_THE_READER):
            warn(f"{header.where()}: the column `{heading.text}` is not used. {suggest(heading.name, used)}")


def read_table(path: Path, used: Collection[str] | None = None) -> list[Row]:
    """The rows below the header, which is the first line that is as wide as any.

    used: the columns that the caller knows, if the others are to be warned of.
    """
    text = read_text(path, LARGEST_TABLE)
    separator, lines = _split(path, _NO_ROW.sub("", text))
    titles, body = _titles_and_body(path, lines)

    headings = _headings(titles.cells, body)
    if len(body) > 1:
        joined = with_units(headings, [Heading.of(cell) for cell in body[0].cells])
        if joined:  # the first line below the titles holds their units
            headings = joined
            body = body[1:]
    _check_names(f"{path}:{titles.number}", headings)
    header = Header(path, tuple(headings), titles.number, _remarks(text, titles.number))
    if used is not None:
        _warn_of_unused(header, used)

    names = [heading.name for heading in headings]
    by_name = dict(zip(names, headings, strict=True))
    rows = []
    for line in body:
        cells = {name: cell for name, cell in zip(names, line.cells, strict=False) if name}
        rows.append(Row(f"{path}:{line.number}", cells, header, decimal_comma=separator != ",", headings=by_name))
    return rows
