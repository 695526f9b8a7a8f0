"""The one reader of what a table's columns are called, and of their units.

A column's unit comes from the job, from its own heading, or from a remark that names the column. It never comes from
a stray word:

    # smearing 0.5 meV          no unit of any column
    # energies in Ry            a remark that gives the unit of the second
    V (bohr^3)   E              a heading that gives that of the first
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from yuragi.errors import InputError, note, warn
from yuragi.formats.header_lines import LEADS_TO_A_NAME, LONGEST_LINE, header_among, phrases_in
from yuragi.formats.headings import NO_HEADING, Heading, Kind, is_number, is_unit
from yuragi.units import unit_named, why_unknown

MOST_REMARKS = 200  # that are searched for units, which bounds the work on a long text

_JOINS_UNITS = re.compile(r"|[,;:=]|and|in|units?( in| are)?")  # all else that a line like `units: Ry, bohr` holds
_STRAY_WORD = re.compile(r"(?P<digit_before>\d\s*)?(?P<word>[^\W\d_](?:[^\W_]|[.^/-])+)")
_SELDOM_UNITS = ("au", "a0", "pm")  # in prose they may be gold, a lattice constant, or a paramagnet
_NEAR_A_NUMBER = 6  # characters after a unit, within which a digit makes it that of a setting


class Remark(NamedTuple):
    """A line of a table's file, or the end of one, that holds no data."""

    line: int
    text: str


class Statement(NamedTuple):
    """What a file says of one column's unit."""

    unit: str  # as written
    source: str  # like "its heading `E (Ry)`"
    line: int | None = None
    per: str = ""  # as in `Heading`

    def known_unit(self, kind: Kind) -> str | None:
        """The key of `kind.units` that is meant, if any is."""
        return unit_named(self.unit, kind.units)


class _StrayUnit(NamedTuple):
    """A unit that a remark speaks of, without giving it to a column."""

    written: str
    unit: str  # as a key of the kind's units
    is_of_setting: bool  # a number stands beside it, as in `cutoff 40 Ry`


def _units_in_remark(remark: Remark, kind: Kind) -> Iterator[Statement]:
    """The known units that a remark gives to columns of this kind."""
    phrases = phrases_in(remark.text)
    holds_only_units = all(_JOINS_UNITS.fullmatch(phrase.name) for phrase in phrases)
    for place, phrase in enumerate(phrases):
        if unit_named(phrase.unit, kind.units) and (holds_only_units or _names_column(phrases, place, kind)):
            yield Statement(phrase.unit, f"the remark `{phrase.text}`", remark.line, phrase.per)


def _names_column(phrases: list[Heading], place: int, kind: Kind) -> bool:
    """Whether this phrase is like `energy (eV)`, and not as in `Fermi energy (eV)` or `energy (eV) = 3`."""
    before = phrases[place - 1] if place else NO_HEADING
    after = [later.text for later in phrases[place + 1 : place + 3] if later.text not in ":="]
    stands_alone = bool(before.unit or LEADS_TO_A_NAME.fullmatch(before.text.lower()))
    is_setting = after and is_number(after[0])
    return phrases[place].beyond(kind) == "" and stands_alone and not is_setting


def _stray_units(text: str, kind: Kind) -> Iterator[_StrayUnit]:
    for match in _STRAY_WORD.finditer(text[:LONGEST_LINE]):
        written = match["word"].rstrip(".")
        unit = unit_named(written, kind.units) or unit_named(f"{written}^3", kind.units)  # a length tells of volumes
        if unit and len(written) > 1 and written.lower() not in _SELDOM_UNITS:
            following = text[match.end() : match.end() + _NEAR_A_NUMBER]
            yield _StrayUnit(written, unit, is_of_setting=bool(match["digit_before"] or re.search(r"\d", following)))


def _cure(kind: Kind, default: str | None, key: str) -> str:
    """The sentence that says how to give a column its unit."""
    example = default or list(kind.units)[1]
    by_heading = f"Head the column like `{kind.noun} ({example})`"
    return f'{by_heading}, or give {key} = "{example}".' if key else f"{by_heading}."


@dataclass(frozen=True)
class Header:
    """All that a file says about its columns."""

    path: Path
    headings: tuple[Heading, ...] = ()  # one for each column, or none
    line: int | None = None  # of the headings
    remarks: tuple[Remark, ...] = ()  # the other lines of text
    rest: str = ""  # the words that follow the last heading on its line

    @classmethod
    def found(cls, path: Path, above: Sequence[Remark], width: int, elsewhere: Sequence[Remark] = ()) -> "Header":
        """The header of plain columns: the line above the numbers that names most of them, and the nearest such.

        above, elsewhere: the text above the first row, in the file's order, and the rest of it.
        width: the number of columns.
        """
        above = above[-MOST_REMARKS:]
        remarks = (*above, *elsewhere[:MOST_REMARKS])
        best = header_among([remark.text for remark in above], width)
        if best is None:
            return cls(path, remarks=remarks)
        lines = [above[place].line for place in best.places]
        other_remarks = tuple(remark for remark in remarks if remark.line not in lines)
        return cls(path, tuple(best.headings), lines[-1], other_remarks, best.rest)

    def where(self, line: int | None = None) -> str:
        """The file and this line, or that of the headings, for a message."""
        line = line or self.line
        return f"{self.path}:{line}" if line else str(self.path)

    def heading(self, column: int) -> Heading:
        """That of a column, counted from 0. It is blank if the table has no header."""
        return self.headings[column] if self.headings else NO_HEADING

    def columns(self, kind: Kind) -> list[int]:
        """The columns, from 0, whose names say that they hold this kind; the plainest name first."""
        named = [column for column, heading in enumerate(self.headings) if heading.names(kind)]
        return sorted(named, key=lambda column: bool(self.headings[column].beyond(kind)))

    def statement(self, column: int, kind: Kind) -> Statement | None:
        """What the column's heading says of its unit, or else a remark that names the column."""
        heading = self.heading(column)
        source = f"its heading `{heading.text}`"
        if heading.unit:
            return Statement(heading.unit, source, self.line, heading.per)
        with_unit = [fellow for fellow in self.headings if fellow.names(kind) and fellow.unit]
        if len(with_unit) == 1 and heading.names(kind):  # as in `E1 E2 E3 (Ry)`
            (fellow,) = with_unit
            return Statement(fellow.unit, f"the heading `{fellow.text}`", self.line, fellow.per)
        remarked = self._remarked(kind)
        if suffix := heading.beyond(kind):  # as in E_kcal
            return Statement(suffix, source, self.line, heading.per)
        return remarked._replace(per=remarked.per or heading.per) if remarked else None

    def _remarked(self, kind: Kind) -> Statement | None:
        """The first remark that gives this kind a unit. All such must agree."""
        statements: list[Statement] = []
        for remark in self.remarks:
            statements += _units_in_remark(remark, kind)
        sizes = {kind.units[statement.known_unit(kind) or ""] for statement in statements}
        if len(sizes) > 1:
            sources = " and ".join(statement.source for statement in statements[:3])
            raise InputError(f"{self.where(statements[-1].line)}: {sources} disagree. Put the unit in the heading.")
        return statements[0] if statements else None

    def unit(
        self,
        column: int,
        kind: Kind,
        *,
        given: str | None = None,
        default: str | None = None,
        key: str = "unit",
        implied: Statement | None = None,
    ) -> str:
        """A column's unit, as a key of `kind.units`. Where it came from is noted.

        column: counted from 0.
        kind: what it holds.
        given: the job's unit, which must agree with the file's.
        default: assumed if nothing tells the unit. Without one, such a column is refused.
        key: the job's key for `given`, for the messages; "" if it has none.
        implied: the unit of the program that wrote the file, for a column whose heading has none that is known.
        """
        statement = self.statement(column, kind)
        if implied and not (statement and statement.known_unit(kind)):
            statement = implied
        cure = _cure(kind, default, key)

        if given is not None:
            unit = self._given_unit(given, key, statement, kind)
            reason = f"from the job's `{key}`"
        elif statement:
            unit = self._stated_unit(statement, kind, cure)
            reason = f"from {statement.source}"
        elif default:
            self._doubt_default_by_remarks(kind, default, cure)
            self._doubt_default_by_heading(column, kind, default, cure)
            unit = default
            reason = "assumed, since the file names none"
        else:
            raise InputError(f"{self.where()}: nothing tells the unit of its {kind.noun}. {cure}")
        note("units", f"{self.path.name}: {kind.noun} in {unit}, {reason}")
        return unit

    def _given_unit(self, given: str, key: str, statement: Statement | None, kind: Kind) -> str:
        """The job's unit, once it has been checked against what the file says."""
        unit = unit_named(given, kind.units)
        if unit is None:
            raise InputError(f"{key}: {why_unknown(given, kind.units)}")
        if statement is None:
            return unit
        where = self.where(statement.line)
        stated = statement.known_unit(kind)
        if stated and kind.units[stated] != kind.units[unit]:
            raise InputError(
                f'{where}: {key} = "{given}" contradicts {statement.source}, by which the {kind.noun} is in {stated}. '
                f"Remove `{key}`, or correct the file."
            )
        settles_atomic_units = unit in ("Ry", "Ha") and statement.unit.lower().replace(".", "") == "au"
        if not stated and not settles_atomic_units:
            warn(f"{where}: `{statement.unit}` is no known unit, so the job's {unit} was taken on trust.")
        return unit

    def _stated_unit(self, statement: Statement, kind: Kind, cure: str) -> str:
        unit = statement.known_unit(kind)
        if unit is None:
            reason = why_unknown(statement.unit, kind.units)
            raise InputError(f"{self.where(statement.line)}: the {kind.noun}, by {statement.source}: {reason} {cure}")
        return unit

    def _doubt_default_by_remarks(self, kind: Kind, default: str, cure: str) -> None:
        """A stray unit does not set the column's, but it makes the default a poor guess."""
        for remark in (*self.remarks, Remark(self.line or 0, self.rest)):
            where = self.where(remark.line)
            for phrase in phrases_in(remark.text):
                if phrase.beyond(kind) == "" and phrase.unit and not is_unit(phrase.unit):
                    warn(f"{where}: `{phrase.text}` has no known unit, so {default} was assumed. {cure}")
            for stray in _stray_units(remark.text, kind):
                if stray.unit == default:
                    continue
                doubt = f"{where}: it speaks of {stray.written}, and nothing tells the unit of its {kind.noun}"
                if not stray.is_of_setting:
                    raise InputError(f"{doubt}. {cure}")
                warn(f"{doubt}, so {default} was assumed. {cure}")

    def _doubt_default_by_heading(self, column: int, kind: Kind, default: str, cure: str) -> None:
        """So does a word after the heading that may be an unknown unit, or a name that tells of something else."""
        heading = self.heading(column)
        has_odd_word = self.rest and not self.rest.startswith("of ")  # `energy of the cell` goes on with its name
        is_symbol = len(heading.name) <= 2  # like x or y, which may stand for anything
        if has_odd_word and column == len(self.headings) - 1:
            warn(f"{self.where()}: `{self.rest}` after `{heading.text}` is no unit, so {default} was assumed. {cure}")
        elif not heading.names(kind) and not is_symbol:
            warn(f"{self.where()}: the column `{heading.text}` was taken as the {kind.noun} in {default}. {cure}")
