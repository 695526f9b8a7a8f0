"""CSV tables as spreadsheets save them: any usual separator, decimal commas, any letter case, a title above."""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path
from unicodedata import normalize

from yuragi.errors import InputError, located, suggest
from yuragi.files import LARGEST_TABLE, read_text
from yuragi.formats.text import COMMENT, number
from yuragi.units import ENERGY, quantity

_UNITS = {name.lower(): name for name in ENERGY}


@dataclass(frozen=True)
class Row:
    where: str
    cells: dict[str, str]  # by column name, in lower case and without its unit
    units: dict[str, str]
    decimal_comma: bool

    def text(self, column: str) -> str:
        if column not in self.cells:
            raise InputError(f"{self.where}: the table has no column `{column}`. {suggest(column, self.cells)}")
        return self.cells[column]

    def number(self, column: str) -> float:
        text = self.text(column)
        return number(text.replace(",", ".") if self.decimal_comma else text, f"{self.where}: {column}")

    def numbers(self, column: str) -> list[float]:
        """Several in one cell."""
        return [
            number(word, f"{self.where}: {column}") for word in re.split(r"[\s,;\[\]()]+", self.text(column)) if word
        ]

    def energy(self, column: str) -> float:
        """In eV. The unit stands in the header or in the cell."""
        text, unit = self.text(column), self.units.get(column)
        if unit:
            return self.number(column) * ENERGY[unit]
        with located(f"{self.where}: {column}"):
            if not re.search(r"[a-zA-Z]$|cm-1$", text):
                raise InputError(f"`{text}` has no unit. Name the column like {column}_meV.")
            return quantity(text.replace(",", ".") if self.decimal_comma else text, ENERGY)


def read_table(path: Path) -> list[Row]:
    """The rows below the header, which is the first line that is as wide as any."""
    text = re.sub(rf"(?m)^[ \t]*({COMMENT}|sep=).*", "", read_text(path, LARGEST_TABLE))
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
    widths = [sum(map(bool, cells)) for _, cells in lines]
    if max(widths, default=0) < 2 or (top := widths.index(max(widths))) == len(lines) - 1:
        raise InputError(f"{path}: no table with a header and rows was found. Separate the columns by commas.")
    names, units = [], {}
    for cell in (normalize("NFKC", own) for own in lines[top][1]):
        match = re.fullmatch(r"(.+?)[\s_/(\[]+([^\s_/(\[)\]]+)[)\]]?", cell.lower())
        names.append(match[1] if match and match[2] in _UNITS else cell.lower())
        if match and match[2] in _UNITS:
            units[match[1]] = _UNITS[match[2]]
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise InputError(f"{path}:{lines[top][0]}: two columns are named `{twice[0]}`. Is this line the header?")
    rows = []
    for line, cells in lines[top + 1 :]:
        padded = cells + [""] * (len(names) - len(cells))
        named = {name: cell for name, cell in zip(names, padded, strict=False) if name}
        rows.append(Row(f"{path}:{line}", named, units, separator != ","))
    return rows
