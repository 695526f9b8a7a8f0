"""A CIF file as tags and values, each with its line.

    data_salt                       a block begins
    _cell_length_a  5.640(2)        a tag and its value
    _publ_section_title
    ;
    A paragraph is one value.
    ;
    loop_                           a table: its tags, and then the values row by row
    _atom_site_label
    _atom_site_occupancy
    Na1  1.0
    Cl1  ?                          ? and . stand for a value that is not given

Databases hold many files whose citation has an open quote or a stray word; a strict parser refuses 3 % of MAGNDATA for
that. So a fault in the syntax counts here only when the item that has it is asked for.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from yuragi.errors import InputError
from yuragi.files import LARGEST_TABLE, read_text
from yuragi.formats.text import number

# A quote closes only before a blank, so that P n'm'a needs no escape. One that never closes ends with its line.
_TOKEN = re.compile(
    r"""\#.*                                                        # a comment
    | (?P<quote>['"]) (?P<quoted>.*?) (?: (?P=quote)(?=\s|$) | $ )
    | \[ [^\]]* \]                                                  # a list in brackets
    | \S+""",
    re.VERBOSE,
)
# What may trail a number: uncertainties in brackets, such a bracket left open, or a stop.
_AFTER_NUMBER = re.compile(r"(\(\w{0,6}\))+\W*$|\([\d.]*\)*$|(?<=\d)[.,]$")
# What pasting from a paper puts in: curly quotes, dashes, and characters that cannot be seen.
_PLAIN = str.maketrans("‘’“”−–", "''\"\"--", "\x01\x02\x03\xad\u200b")


class Item(NamedTuple):
    """One tag, keyword or value."""

    text: str
    where: str  # the file and line
    is_bare: bool  # it has no quotes, and so may be a tag or a keyword

    @property
    def is_given(self) -> bool:
        return self.text.strip() not in ("?", ".", "")

    @property
    def number(self) -> float:
        """The number without its uncertainty: 0.2923(12) is 0.2923. Some files write 1/3."""
        text = _AFTER_NUMBER.sub("", self.text.strip())
        if fraction := re.fullmatch(r"([-+]?\d+)/0*([1-9]\d*)", text):
            return number(fraction[1], self.where) / number(fraction[2], self.where)
        return number(text, self.where)


@dataclass
class Block:
    """One `data_` block. Tags are in lower case, with underscores for the dots of newer dictionaries."""

    name: str
    columns: dict[str, list[Item]] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)  # by tag, why its values cannot be trusted

    def column(self, *tags: str) -> list[Item]:
        """The values of the first of these tags that has any; empty if none does."""
        for tag in tags:
            if tag in self.faults:
                raise InputError(self.faults[tag])
            if any(item.is_given for item in self.columns.get(tag, [])):
                return self.columns[tag]
        return []

    def item(self, *tags: str) -> Item | None:
        """The first value of `column`, for tags that have only one."""
        column = self.column(*tags)
        return column[0] if column else None

    def add(self, tags: list[Item], values: list[Item], *, is_loop: bool) -> None:
        """Enter a loop, whose values come row by row; or a single tag, with what follows it."""
        for place, tag in enumerate(tags):
            name = tag.text.lower().replace(".", "_")
            if is_loop and len(values) % len(tags):
                self.faults[name] = _fault_of_ragged_loop(tags, values)
            elif is_loop:
                self.columns[name] = values[place :: len(tags)]
            elif values:
                # A name or a formula that lacks its quotes is still one value.
                on_first_line = [item.text for item in values if item.where == values[0].where]
                self.columns[name] = [values[0]._replace(text=" ".join(on_first_line))]


def _fault_of_ragged_loop(tags: list[Item], values: list[Item]) -> str:
    """The refusal of a loop whose values do not fill its rows. It names the first line with a wrong count."""
    count_by_line = Counter(item.where for item in values)
    where = next(where for where, count in count_by_line.items() if count % len(tags))
    return (
        f"{where}: the loop of {tags[0].text} has {len(tags)} columns, but this row has {count_by_line[where]}. "
        "Correct the row."
    )


def _items(path: Path) -> Iterator[Item]:
    """The tags, keywords and values of the file, in their order."""
    paragraph: list[str] | None = None  # the lines of one that is open
    for line, text in enumerate(read_text(path, LARGEST_TABLE).split("\n"), 1):
        where = f"{path}:{line}"
        if paragraph is not None:
            if not text.startswith(";"):
                paragraph.append(text)
                continue
            yield Item("\n".join(paragraph).strip(), where, is_bare=False)
            paragraph = None
            text = text[1:]  # more may follow on the line that closes it
        elif text.startswith(";"):
            paragraph = [text[1:]]
            continue
        for token in _TOKEN.finditer(text.translate(_PLAIN)):
            if token["quote"]:
                yield Item(token["quoted"], where, is_bare=False)
            elif not token[0].startswith("#"):
                yield Item(token[0], where, is_bare=True)


def read_blocks(path: Path) -> list[Block]:
    """The blocks of a file. The first has no name, and holds whatever stands before any `data_`."""
    blocks = [Block("")]
    # The entry that is being gathered: one tag, or the tags of a loop, and the values so far.
    tags: list[Item] = []
    values: list[Item] = []
    is_loop = False
    for item in _items(path):
        word = item.text.lower() if item.is_bare else ""
        is_tag = word.startswith("_")
        if is_tag and is_loop and not values:
            tags.append(item)
        elif is_tag or word == "loop_" or word.startswith(("data_", "save_")):  # each of these ends the entry
            blocks[-1].add(tags, values, is_loop=is_loop)
            tags = [item] if is_tag else []
            values = []
            is_loop = word == "loop_"
            if word.startswith("data_"):
                blocks.append(Block(item.text[len("data_") :]))
        else:
            values.append(item)
    blocks[-1].add(tags, values, is_loop=is_loop)
    return blocks
