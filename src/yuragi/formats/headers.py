"""The one reader of what a table's columns are called, and of their units.

A column's unit comes from the job, from its own heading, or from a remark that names the column (`energies in Ry`).
It never comes from a stray word (`smearing 0.5 meV`).
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from yuragi.errors import InputError, note, warn
from yuragi.formats.headings import KINDS, Heading, Kind, headings_in, is_number, is_unit
from yuragi.units import unit_named, why_unknown

_LONGEST_LINE = 20_000  # characters; a longer one is no header
_MOST_REMARKS = 200  # of the lines nearest to the numbers

# What may stand before a column's name in a remark. After any other word it names something else: `Fermi energy`.
_LEADS_TO_A_NAME = re.compile(r"|[,;:|]|.*\.|all|the|and|with|vs|versus|against|columns?|label|k_?[xyz123]?")

_SAYS_IN = re.compile(r"(?i)(?<=\w)\s+(units?\s*([:=]|is\b)|((is|are)\s+)?(given\s+)?in(\s+units\s+of)?\b)\s*")


class Remark(NamedTuple):
    """A line of a table's file, or the end of one, that holds no data."""

    line: int
    text: str


class Statement(NamedTuple):
    """What a file says of one column's unit."""

    unit: str  # as written
    source: str  # like "its heading `E (Ry)`"
    line: int | None = None
    per: str = ""


def _words(remark: Remark) -> list[Heading]:
    text = remark.text[:_LONGEST_LINE].lstrip("#%!@*/ \t")
    return headings_in(_SAYS_IN.sub(" in ", text))


def _with_units_after_commas(headings: list[Heading], text: str) -> list[Heading]:
    """As in `Frequency, THz; a2F`."""
    joined: list[Heading] = []
    for heading in headings:
        last = joined[-1] if joined else Heading("", "")
        whole = f"{last.text}, {heading.text}"
        if last.is_named and not last.unit and not heading.name and whole in text:
            joined[-1] = last._replace(text=whole, unit=heading.unit, per=heading.per)
        else:
            joined.append(heading)
    return joined


def _split(text: str, width: int) -> list[Heading]:
    """A line as headings; as `width` of them if it can be read so."""
    headings = [heading for heading in headings_in(text) if heading.text not in ",;|"]
    if len(headings) == width - 1 and re.match(r'(""|)[,;]', text):  # pandas and R leave their index unnamed
        return [Heading("index", "index"), *headings]
    if len(headings) > width:
        headings = _with_units_after_commas(headings, text)
    if len(headings) <= width or all(heading.is_recognised for heading in headings[:width]):
        return headings
    for separator in "\t", ";", ",", r"\|", " {2,}":  # a name may have several words
        cells = [cell.strip(' "') for cell in re.split(separator, text) if cell.strip(' "')]
        if len(cells) == width:
            return [Heading.of(cell) for cell in cells]
    # In `V m3 E erg`, units that are not known follow the names.
    paired: list[Heading] = []
    for heading in headings:
        is_word = not heading.is_recognised and not _LEADS_TO_A_NAME.fullmatch(heading.name)
        if paired and paired[-1].is_named and not paired[-1].unit and is_word:
            paired[-1] = paired[-1]._replace(text=f"{paired[-1].text} {heading.text}", unit=heading.text)
        else:
            paired.append(heading)
    return paired if len(paired) == width and all(heading.is_named for heading in paired) else headings


class _Candidate(NamedTuple):
    """A line that may be the header."""

    lines: list[int]  # two, if the units have their own
    headings: list[Heading]
    rest: str = ""  # the words after the last heading


def _as_header(remark: Remark, width: int) -> _Candidate | None:
    text = re.sub(r"(?i)^[#%!@*/\s]*(col(umn)?s?\s*:)?", "", remark.text[:_LONGEST_LINE])
    text = re.sub(r"(?<!\S)(\d+[:.)]|\(\d+\))\s*(?=[^\W\d])", "", text)  # the columns may be numbered
    headings = _split(text, width)
    if len(headings) > width and all(heading.is_recognised for heading in headings[:width]):
        return _Candidate([remark.line], headings[:width], " ".join(word.text for word in headings[width:]))
    if len(headings) != width:
        return None
    # `cutoff energy (Ry)` has a word for each of two columns, and is a remark all the same.
    starts_like_header = headings[0].is_named or re.fullmatch(r".?|k_?[x1]", headings[0].name)
    if sum(heading.is_recognised for heading in headings) < (1 if starts_like_header else 2):
        return None
    # `energy (eV) 0.5` is a setting, but `E (THz) 0.01 0.02` has a column for each smearing.
    has_values = any(re.search(r"=|(?<!\S)[-+]?\.?\d(?!\*?(a2f|α|alpha))", heading.name) for heading in headings)
    labels_are_numbers = width > 2 and headings[0].is_recognised
    return None if has_values and not labels_are_numbers else _Candidate([remark.line], headings)


def with_units(headings: Sequence[Heading], below: Sequence[Heading]) -> list[Heading] | None:
    """The headings with the units that stand in a line of their own below them; None if that line is something else."""
    units = [cell.unit if not cell.name else cell.text.strip("-") for cell in below]
    if len(below) != len(headings) or any(map(is_number, units)):
        return None
    # A row may start with NM or PM, for no moments or a paramagnet; so a unit must suit the name above it.
    pairs = zip(headings, units, strict=True)
    suits = any(heading.names(kind) and unit_named(unit, kind.units) for heading, unit in pairs for kind in KINDS)
    if not suits and not all(cell.text.startswith(("(", "[")) for cell in below):
        return None
    if any(cell.name and cell.unit for cell in below):
        return None
    if any(heading.unit not in ("", unit) for heading, unit in zip(headings, units, strict=True)):
        return None
    return [
        heading._replace(text=f"{heading.text} {cell.text}".strip(), unit=unit, per=heading.per or cell.per)
        for heading, cell, unit in zip(headings, below, units, strict=True)
    ]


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
        above = above[-_MOST_REMARKS:]
        remarks = (*above, *elsewhere[:_MOST_REMARKS])
        candidates: list[_Candidate] = []
        for remark in above:
            words = [word for word in _words(remark) if word.text not in ",;|"]
            if candidates and (joined := with_units(candidates[-1].headings, words)):
                candidates[-1] = _Candidate([*candidates[-1].lines, remark.line], joined)
            elif candidate := _as_header(remark, width):
                candidates.append(candidate)
        if not candidates:
            return cls(path, remarks=remarks)
        best = max(reversed(candidates), key=lambda candidate: sum(heading.is_named for heading in candidate.headings))
        others = tuple(remark for remark in remarks if remark.line not in best.lines)
        return cls(path, tuple(best.headings), best.lines[-1], others, best.rest)

    def where(self, line: int | None = None) -> str:
        line = line or self.line
        return f"{self.path}:{line}" if line else str(self.path)

    def columns(self, kind: Kind) -> list[int]:
        """The columns, from 0, whose names say that they hold this kind; the plainest name first."""
        named = [column for column, heading in enumerate(self.headings) if heading.names(kind)]
        return sorted(named, key=lambda column: bool(self.headings[column].beyond(kind)))

    def statement(self, column: int, kind: Kind) -> Statement | None:
        """What the column's heading says of its unit, or else a remark that names the column."""
        heading = self.headings[column] if self.headings else Heading("", "")
        source = f"its heading `{heading.text}`"
        if heading.unit:
            return Statement(heading.unit, source, self.line, heading.per)
        alike = [other for other in self.headings if other.names(kind) and other.unit]
        if len(alike) == 1 and heading.names(kind):  # as in `E1 E2 E3 (Ry)`
            return Statement(alike[0].unit, f"the heading `{alike[0].text}`", self.line, alike[0].per)
        remarked = list(self._remarked(kind))
        if len({kind.units[unit_named(said.unit, kind.units) or ""] for said in remarked}) > 1:
            sources = " and ".join(said.source for said in remarked[:3])
            raise InputError(f"{self.where(remarked[-1].line)}: {sources} disagree. Put the unit in the heading.")
        if rest := heading.beyond(kind):  # as in E_kcal
            return Statement(rest, source, self.line, heading.per)
        return remarked[0]._replace(per=remarked[0].per or heading.per) if remarked else None

    def _remarked(self, kind: Kind) -> Iterator[Statement]:
        for remark in self.remarks:
            words = _words(remark)
            holds_only_units = all(re.fullmatch(r"|[,;:=]|and|in|units?( in| are)?", word.name) for word in words)
            for place, word in enumerate(words):
                if not unit_named(word.unit, kind.units):
                    continue
                before = words[place - 1] if place else Heading("", "")
                after = [later.text for later in words[place + 1 : place + 3] if later.text not in ":="]
                stands_alone = before.unit or _LEADS_TO_A_NAME.fullmatch(before.text.lower())
                is_setting = after and is_number(after[0])
                if holds_only_units or (word.beyond(kind) == "" and stands_alone and not is_setting):
                    yield Statement(word.unit, f"the remark `{word.text}`", remark.line, word.per)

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
        given: the job's unit, which must agree with the file's.
        default: assumed if nothing tells the unit. Without one, such a column is refused.
        key: the job's key for `given`, for the messages; "" if it has none.
        implied: the unit of the program that wrote the file, for a column whose heading has none that is known.
        """
        said = self.statement(column, kind)
        if implied and not (said and unit_named(said.unit, kind.units)):
            said = implied
        stated = unit_named(said.unit, kind.units) if said else None
        example = default or list(kind.units)[1]
        cure = f"Head the column like `{kind.noun} ({example})`" + (f', or give {key} = "{example}".' if key else ".")

        if given is not None:
            unit, source = unit_named(given, kind.units), f"the job's `{key}`"
            if unit is None:
                raise InputError(f"{key}: {why_unknown(given, kind.units)}")
            if said and stated and kind.units[stated] != kind.units[unit]:
                raise InputError(
                    f'{self.where(said.line)}: {key} = "{given}" contradicts {said.source}, by which the {kind.noun} '
                    f"is in {stated}. Remove `{key}`, or correct the file."
                )
            is_atomic = said and unit in ("Ry", "Ha") and said.unit.lower().replace(".", "") == "au"
            if said and not stated and not is_atomic:
                warn(
                    f"{self.where(said.line)}: `{said.unit}` is no known unit, so the job's {unit} was taken on trust."
                )
        elif said:
            if stated is None:
                reason = why_unknown(said.unit, kind.units)
                raise InputError(f"{self.where(said.line)}: the {kind.noun}, by {said.source}: {reason} {cure}")
            unit, source = stated, said.source
        elif default:
            self._doubt_default(column, kind, default, cure)
            unit, source = default, ""
        else:
            raise InputError(f"{self.where()}: nothing tells the unit of its {kind.noun}. {cure}")

        reason = f"from {source}" if source else "assumed, since the file names none"
        note("units", f"{self.path.name}: {kind.noun} in {unit}, {reason}")
        return unit

    def _doubt_default(self, column: int, kind: Kind, default: str, cure: str) -> None:
        """A stray unit does not set the column's, but it makes the default a poor guess."""
        for remark in (*self.remarks, Remark(self.line or 0, self.rest)):
            for word in _words(remark):
                if word.beyond(kind) == "" and word.unit and not is_unit(word.unit):
                    warn(
                        f"{self.where(remark.line)}: `{word.text}` has no known unit, so {default} was assumed. {cure}"
                    )
            for stray in re.finditer(r"(\d\s*)?([^\W\d_](?:[^\W_]|[.^/-])+)", remark.text[:_LONGEST_LINE]):
                name = stray[2].rstrip(".")
                unit = unit_named(name, kind.units) or unit_named(f"{name}^3", kind.units)
                if len(name) < 2 or name.lower() in ("au", "a0", "pm") or not unit or unit == default:
                    continue
                doubt = f"{self.where(remark.line)}: it speaks of {name}, and nothing tells the unit of its {kind.noun}"
                if not stray[1] and not re.search(r"\d", remark.text[stray.end() :][:6]):
                    raise InputError(f"{doubt}. {cure}")
                warn(f"{doubt}, so {default} was assumed. {cure}")  # of a setting, like `cutoff 40 Ry`
        heading = self.headings[column] if self.headings else None
        has_odd_word = self.rest and not self.rest.startswith("of ")  # `energy of the cell` goes on with its name
        if heading and has_odd_word and column == len(self.headings) - 1:
            warn(f"{self.where()}: `{self.rest}` after `{heading.text}` is no unit, so {default} was assumed. {cure}")
        elif heading and not heading.names(kind) and len(heading.name) > 2:
            warn(f"{self.where()}: the column `{heading.text}` was taken as the {kind.noun} in {default}. {cure}")
