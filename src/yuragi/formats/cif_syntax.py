"""A CIF file as tags and values, each with its line.

Databases hold many files whose citation has an open quote or a stray word; a strict parser refuses 3 % of MAGNDATA for
that. So a fault in the syntax counts here only when the item that has it is asked for.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from yuragi.errors import InputError
from yuragi.files import LARGEST_TABLE, read_text
from yuragi.formats.text import number

# A quote closes only before a blank, so that P n'm'a needs no escape. One that never closes ends with its line.
_TOKEN = re.compile(r"""#.*|(['"])(.*?)(?:\1(?=\s|$)|$)|\[[^\]]*\]|\S+""")
# What pasting from a paper puts in: curly quotes, dashes, and characters that cannot be seen.
_PLAIN = str.maketrans("‘’“”−–", "''\"\"--", "\x01\x02\x03\xad\u200b")


class Item(NamedTuple):
    text: str
    where: str  # the file and line
    is_bare: bool  # it has no quotes, and so may be a tag or a keyword

    @property
    def is_given(self) -> bool:
        return self.text.strip() not in ("?", ".", "")

    @property
    def number(self) -> float:
        """Without its uncertainty: 0.2923(12) is 0.2923. Some files write 1/3."""
        text = re.sub(r"(\(\w{0,6}\))+\W*$|\([\d.]*\)*$|(?<=\d)[.,]$", "", self.text.strip())
        if match := re.fullmatch(r"([-+]?\d+)/0*([1-9]\d*)", text):
            return number(match[1], self.where) / number(match[2], self.where)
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
        return next(iter(self.column(*tags)), None)

    def add(self, tags: list[Item], values: list[Item], *, is_loop: bool) -> None:
        for place, tag in enumerate(tags):
            name = tag.text.lower().replace(".", "_")
            if is_loop and len(values) % len(tags):
                self.faults[name] = _ragged(tags, values)
            elif is_loop:
                self.columns[name] = values[place :: len(tags)]
            elif values:
                # A name or a formula that lacks its quotes is still one value.
                words = [item.text for item in values if item.where == values[0].where]
                self.columns[name] = [values[0]._replace(text=" ".join(words))]


def _ragged(tags: list[Item], values: list[Item]) -> str:
    lines: dict[str, int] = {}
    for item in values:
        lines[item.where] = lines.get(item.where, 0) + 1
    where, count = next(((where, n) for where, n in lines.items() if n % len(tags)), (values[-1].where, 0))
    return f"{where}: the loop of {tags[0].text} has {len(tags)} columns, but this row has {count}. Correct the row."


def _items(path: Path) -> Iterator[Item]:
    paragraph: list[str] | None = None
    for count, line in enumerate(read_text(path, LARGEST_TABLE).split("\n"), 1):
        where = f"{path}:{count}"
        if line.startswith(";"):
            if paragraph is None:
                paragraph = [line[1:]]
                continue
            yield Item("\n".join(paragraph).strip(), where, is_bare=False)
            paragraph, line = None, line[1:]
        if paragraph is not None:
            paragraph.append(line)
            continue
        for token in _TOKEN.finditer(line.translate(_PLAIN)):
            if not token[0].startswith("#"):
                yield Item(token[2] if token[1] else token[0], where, is_bare=not token[1])


def read_blocks(path: Path) -> list[Block]:
    blocks = [Block("")]
    tags: list[Item] = []
    values: list[Item] = []
    is_loop = False
    for item in _items(path):
        word = item.text.lower() if item.is_bare else ""
        if word.startswith("_") and is_loop and not values:
            tags.append(item)
        elif word.startswith(("_", "data_", "save_")) or word == "loop_":
            blocks[-1].add(tags, values, is_loop=is_loop)
            tags, values, is_loop = [item] if word.startswith("_") else [], [], word == "loop_"
            if word.startswith("data_"):
                blocks.append(Block(item.text[5:]))
        else:
            values.append(item)
    blocks[-1].add(tags, values, is_loop=is_loop)
    return blocks
