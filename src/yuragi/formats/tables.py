"""CSV tables as spreadsheets save them: any usual separator, decimal commas, any letter case, a title above."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from yuragi.errors import InputError, located, note, suggest, warn
from yuragi.files import LARGEST_TABLE, read_text
from yuragi.formats.headers import Header, Remark, with_units
from yuragi.formats.headings import ANGLES, Heading, is_number, is_unit
from yuragi.formats.text import COMMENT, number
from yuragi.units import ANGLE, ENERGY, in_ascii, quantity, unit_named, why_unknown

_FOR_THE_READER = ("name", "label", "id", "no", "index", "note", "notes", "comment", "comments", "remark", "remarks")
_WITH_A_UNIT = re.compile(r"[-+]?[\d.,]+(?:[eEdD][-+]?\d+)?+\s*([^\W\d].*)")


@dataclass(frozen=True)
class Row:
    """One line of a CSV table."""

    where: str
    cells: dict[str, str]  # by column name, in lower case and without its unit
    header: Header
    decimal_comma: bool
    headings: dict[str, Heading] = field(default_factory=dict)  # by the same names

    def text(self, column: str) -> str:
        if column not in self.cells:
            raise InputError(f"{self.where}: the table has no column `{column}`. {suggest(column, self.cells)}")
        return self.cells[column]

    def as_written(self, column: str) -> float:
        """The number in a cell, whatever its unit."""
        text = self.text(column)
        return number(text.replace(",", ".") if self.decimal_comma else text, f"{self.where}: {column}")

    def number(self, column: str) -> float:
        """A pure number, or an angle in degrees. A heading with any other unit is refused."""
        value = self.as_written(column)
        heading = self.headings[column]
        if not heading.unit:
            return value
        if heading.names(ANGLES):
            return value * ANGLE[self._unit(heading, ANGLE)]
        raise InputError(f"{self.header.where()}: the column `{heading.text}` takes no unit. Name it `{column}`.")

    def numbers(self, column: str) -> list[float]:
        """Several in one cell."""
        return [
            number(word, f"{self.where}: {column}") for word in re.split(r"[\s,;\[\]()]+", self.text(column)) if word
        ]

    def has_own_unit(self, column: str) -> bool:
        return bool(_WITH_A_UNIT.fullmatch(in_ascii(self.text(column))))

    def energy(self, column: str) -> float:
        """In eV for the cell. The unit stands in the column's heading or in the cell."""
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
            return quantity(text.replace(",", ".") if self.decimal_comma else text, ENERGY)

    def _unit(self, heading: Heading, units: dict[str, float]) -> str:
        if (unit := unit_named(heading.unit, units)) is None:
            raise InputError(f"{self.header.where()}: `{heading.text}`: {why_unknown(heading.unit, units)}")
        note("units", f"{self.header.path.name}: {heading.name} in {unit}, from its heading `{heading.text}`")
        return unit


def _split(path: Path, text: str) -> tuple[str, list[tuple[int, list[str]]]]:
    """The separator, and the number and the cells of each line that is not empty."""
    readings = []
    for separator in "\t;,":
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t")
        try:
            lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader if "".join(cells).strip()]
        except csv.Error as error:
            raise InputError(f"{path}:{reader.line_num}: this is not a CSV table ({error}). Save it as CSV.") from None
        split = sum(len(cells) > 1 for _, cells in lines)
        readings.append((split > 1 and split >= len(lines) / 2, separator, lines))
    _, separator, lines = max(readings, key=lambda reading: reading[0])
    return separator, lines


def _headings(titles: list[str], rows: list[list[str]]) -> list[Heading]:
    """What only looks like a unit stays in the name: in `AF (II)` over cells with units, or beside `AF (I)`."""
    parsed = [Heading.of(title) for title in titles]
    counts = Counter(heading.name for heading in parsed)
    headings = []
    for column, heading in enumerate(parsed):
        cells_have_units = any(_WITH_A_UNIT.fullmatch(cells[column]) for cells in rows)
        needs_whole_name = cells_have_units or (counts[heading.name] > 1 and not is_unit(heading.unit))
        if not heading.name or (needs_whole_name and not unit_named(heading.unit, ENERGY)):
            heading = Heading(heading.text, heading.text.lower(), per=heading.per)
        headings.append(heading)
    return headings


def _warn_of_unused(header: Header, used: Collection[str]) -> None:
    """A column that is passed over may be one that was meant, under another name."""
    for heading in header.headings:
        if heading.name and heading.name not in (*used, *_FOR_THE_READER):
            warn(f"{header.where()}: the column `{heading.text}` is not used. {suggest(heading.name, used)}")


def read_table(path: Path, used: Collection[str] | None = None) -> list[Row]:
    """The rows below the header, which is the first line that is as wide as any.

    used: the columns that the caller knows, if the others are to be warned of.
    """
    whole = read_text(path, LARGEST_TABLE)
    comment = re.compile(rf"(?m)^[ \t]*({COMMENT}|sep=|```).*")
    separator, lines = _split(path, comment.sub("", whole))
    widths = [sum(map(bool, cells)) for _, cells in lines]
    if max(widths, default=0) < 2 or (top := widths.index(max(widths))) == len(lines) - 1:
        raise InputError(f"{path}: no table with a header and rows was found. Separate the columns by commas.")

    header_line, titles = lines[top]
    body = [(line, cells + [""] * (len(titles) - len(cells))) for line, cells in lines[top + 1 :]]
    if len(body) > 1 and all(cell in ("", "-") for cell in body[0][1]):  # a line for units, with none in it
        body = body[1:]
    if len(body) > 1 and body[-1][1][0].lower() in ("total", "sum", "average", "mean"):
        raise InputError(f"{path}:{body[-1][0]}: `{body[-1][1][0]}` sums up the rows, and is no row itself. Remove it.")
    headings = _headings(titles, [cells for _, cells in body])
    if len(body) > 1 and (joined := with_units(headings, [Heading.of(cell) for cell in body[0][1]])):
        headings = joined
        body = body[1:]
    names = [heading.name for heading in headings]
    if all(is_number(name) for name in names if name):
        raise InputError(f"{path}:{header_line}: the table has no header. Add a line that names its columns.")
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise InputError(f"{path}:{header_line}: two columns are named `{twice[0]}`. Is this line the header?")

    remarks = [
        Remark(line, text)
        for line, text in enumerate(whole.split("\n"), 1)
        if line < header_line or comment.match(text)
    ]
    header = Header(path, tuple(headings), header_line, tuple(remarks[:200]))
    if used is not None:
        _warn_of_unused(header, used)
    by_name = {heading.name: heading for heading in headings}
    rows = []
    for line, cells in body:
        named = {name: cell for name, cell in zip(names, cells, strict=False) if name}
        rows.append(Row(f"{path}:{line}", named, header, separator != ",", by_name))
    return rows
