"""Where each key stands in a job file, so that a refusal can show its line. tomllib keeps no places."""

import re
import tomllib
from collections.abc import Collection, Iterator
from typing import NamedTuple
from unicodedata import combining, east_asian_width

Key = tuple[str, ...]  # the parts of a dotted key; an entry of a list is its number

_WIDTH = 100  # of the part of a line that is shown
_TOKEN = re.compile(
    r'''#.*|"""(?:\\[\s\S]|[^\\])*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:\\.|[^"\\])*"|'[^']*'|[\[\]{}=,\n]|[^\s\[\]{}=,"'#]+'''
)


class Place(NamedTuple):
    line: int  # from 1
    column: int  # from 1


def excerpt(lines: list[str], place: Place) -> str:
    """The line with its number, and below it a pointer at the column."""
    line = lines[place.line - 1].rstrip()
    column = place.column - 1
    start = (
        max(column - _WIDTH + 20, 0) if len(line) > _WIDTH else 0
    )  # of a long line, 20 characters follow the pointer
    shown = "".join(character if character.isprintable() else " " for character in line[start : start + _WIDTH])
    before = sum(map(_cells, shown[: column - start]))
    left = "…" if start > 0 else ""
    right = "…" if len(line) > start + _WIDTH else ""
    margin = f"{place.line:>4} | "
    return f"{margin}{left}{shown}{right}\n{'| ':>{len(margin)}}{' ' * (before + len(left))}^"


def _cells(character: str) -> int:
    """How wide a terminal draws it."""
    if combining(character):
        return 0
    return 2 if east_asian_width(character) in "WF" else 1


def with_its_line(message: str, text: str, changed: Collection[Key]) -> str:
    """A refusal that starts with keys, like `spins: couplings[2].J: …`, followed by the line of the file that it means.

    changed: keys whose values came from elsewhere, so that the file's line is not at fault.
    """
    key = _with_step_number(_named_key(message), text)
    changed = [_with_step_number(other, text) for other in changed]
    if not key or any(key[: len(other)] == other[: len(key)] for other in changed):
        return message
    keys, values = _places(text)
    key = _completed(key, keys)
    is_about_value = key in values and "unknown key" not in message and "belongs" not in message
    while key and key not in keys:  # one that is missing: show its table
        key = key[:-1]
    if not key:
        return message
    place = values[key] if is_about_value else keys[key]
    lines = text.split("\n")
    return f"{message}\n{excerpt(lines, place)}"


def _completed(key: Key, known: Collection[Key]) -> Key:
    """Readers name a key from inside its table, so the tables above it may be left out."""
    endings = [other for other in known if other[-len(key) :] == key]
    return endings[0] if key not in known and len(endings) == 1 else key


def _with_step_number(key: Key, text: str) -> Key:
    """Messages know a step by its name, and the file by its number."""
    if len(key) < 2 or key[0] != "step":
        return key
    steps = tomllib.loads(text).get("step")
    names = [step.get("name") if isinstance(step, dict) else None for step in steps] if isinstance(steps, list) else []
    return ("step", str(names.index(key[1])), *key[2:]) if key[1] in names else key


def _named_key(message: str) -> Key:
    parts: list[str] = []
    for piece in message.split(": "):
        if unknown := re.match(r"unknown key `([^`]+)`", piece):
            parts.append(unknown[1])
        if " " in piece or "/" in piece:
            break
        parts += re.findall(r"[^.\[\]]+", piece)
    return tuple(parts)


def _places(text: str) -> tuple[dict[Key, Place], dict[Key, Place]]:
    """Of each key, and of each value, in a text that is valid TOML."""
    scanner = _Scanner()
    for word, place in _tokens(text):
        scanner.take(word, place)
    return scanner.keys, scanner.values


def _tokens(text: str) -> Iterator[tuple[str, Place]]:
    """Strings, brackets, signs, line ends and bare words, without the remarks."""
    line = 1
    line_start = 0
    for token in _TOKEN.finditer(text):
        word = token[0]
        if not word.startswith("#"):
            yield word, Place(line, token.start() - line_start + 1)
        if "\n" in word:
            line += word.count("\n")
            line_start = token.start() + word.rindex("\n") + 1


class _Open(NamedTuple):
    """A list, or a table in braces, whose end has not come yet."""

    key: Key
    entry: int | None  # the list's current one; None for a table


class _Scanner:
    """Follows the tokens, and knows at each which key it belongs to."""

    def __init__(self) -> None:
        self.keys: dict[Key, Place] = {}
        self.values: dict[Key, Place] = {}
        self._table: Key = ()  # of the last heading
        self._repeats: dict[Key, int] = {}  # the last entry of each [[list of tables]]
        self._open: list[_Open] = []
        self._awaited: Key | None = None  # the key whose value comes next
        self._words: list[tuple[str, Place]] = []  # of the key or the heading that is being read

    def take(self, word: str, place: Place) -> None:
        if word == "\n":
            self._end_line()
        elif self._open and word in "]}":
            self._open.pop()
            self._awaited = None
        elif word == ",":
            self._next_entry()
        elif self._awaited:
            self._start_value(self._awaited, word, place)
        elif word == "=":
            self._end_key()
        elif not self._open or self._open[-1].entry is None:  # in a list, further words are the rest of a value
            self._words.append((word, place))

    def _end_line(self) -> None:
        if self._words and self._words[0][0] == "[":
            self._table = _heading(self._words, self._repeats)
            self._mark(self._table)
        self._words = []

    def _end_key(self) -> None:
        above = self._open[-1].key if self._open else self._table
        self._awaited = (*above, *_parts(self._words))
        self._mark(self._awaited)
        self._words = []

    def _mark(self, key: Key) -> None:
        """A key, and any table that it opens, stands where its first word does."""
        for depth in range(1, len(key) + 1):
            self.keys.setdefault(key[:depth], self._words[0][1])

    def _start_value(self, key: Key, word: str, place: Place) -> None:
        self.values[key] = place
        self.keys.setdefault(key, place)
        self._awaited = None
        if word == "[":
            self._open.append(_Open(key, 0))
            self._awaited = (*key, "0")
        elif word == "{":
            self._open.append(_Open(key, None))

    def _next_entry(self) -> None:
        key, entry = self._open[-1]
        self._awaited = None
        if entry is not None:
            self._open[-1] = _Open(key, entry + 1)
            self._awaited = (*key, str(entry + 1))


def _parts(words: list[tuple[str, Place]]) -> list[str]:
    parts: list[str] = []
    for word, _ in words:
        parts += [word[1:-1]] if word[0] in "\"'" else re.findall(r"[^.\[\]]+", word)
    return parts


def _heading(words: list[tuple[str, Place]], repeats: dict[Key, int]) -> Key:
    table: Key = ()
    parts = _parts(words)
    for depth, part in enumerate(parts, 1):
        table = (*table, part)
        if depth == len(parts) and words[1][0] == "[":
            repeats[table] = repeats.get(table, -1) + 1
        if table in repeats:
            table = (*table, str(repeats[table]))
    return table
