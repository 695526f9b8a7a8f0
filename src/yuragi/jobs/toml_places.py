"""Where each key stands in a job file, so that a refusal can show its line. tomllib keeps no places."""

import re
import tomllib
from collections.abc import Collection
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
    line, column = lines[place.line - 1].rstrip(), place.column - 1
    start = max(column - _WIDTH + 20, 0) if len(line) > _WIDTH else 0
    shown = "".join(c if c.isprintable() else " " for c in line[start : start + _WIDTH])
    before = sum(0 if combining(c) else 2 if east_asian_width(c) in "WF" else 1 for c in shown[: column - start])
    left, right = "…" * (start > 0), "…" * (len(line) > start + _WIDTH)
    margin = f"{place.line:>4} | "
    return f"{margin}{left}{shown}{right}\n{'| ':>{len(margin)}}{' ' * (before + len(left))}^"


def with_its_line(message: str, text: str, changed: Collection[Key]) -> str:
    """A refusal that starts with keys, like `spins: couplings[2].J: …`, followed by the line of the file that it means.

    changed: keys whose values came from elsewhere, so that the file's line is not at fault.
    """
    key = _with_step_number(_named_key(message), text)
    changed = [_with_step_number(other, text) for other in changed]
    if not key or any(key[: len(other)] == other[: len(key)] for other in changed):
        return message
    keys, values = _places(text)
    # Readers name a key from inside its table, so the tables above it may be left out.
    endings = [known for known in keys if known[-len(key) :] == key]
    if key not in keys and len(endings) == 1:
        key = endings[0]
    is_about_value = key in values and "unknown key" not in message and "belongs" not in message
    while key and key not in keys:  # one that is missing: show its table
        key = key[:-1]
    if not key:
        return message
    place = values[key] if is_about_value else keys[key]
    lines = text.split("\n")
    return f"{message}\n{excerpt(lines, place)}"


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
    keys: dict[Key, Place] = {}
    values: dict[Key, Place] = {}
    repeats: dict[Key, int] = {}  # the last entry of each [[list of tables]]
    table: Key = ()
    opened: list[tuple[Key, int | None]] = []  # lists with their current entry, and tables in braces
    awaited: Key | None = None  # the key whose value comes next
    words: list[tuple[str, Place]] = []  # of the key or the heading that is being read
    line, line_start = 1, 0
    for token in _TOKEN.finditer(text):
        word, place = token[0], Place(line, token.start() - line_start + 1)
        if breaks := word.count("\n"):
            line, line_start = line + breaks, token.start() + word.rindex("\n") + 1
        is_in_list = bool(opened) and opened[-1][1] is not None
        if word.startswith("#") or (word == "\n" and not words):
            continue
        if opened and word in "]}":
            opened.pop()
            awaited = None
        elif word == ",":
            owner, entry = opened[-1]
            opened[-1] = owner, None if entry is None else entry + 1
            awaited = None if entry is None else (*owner, str(entry + 1))
        elif awaited:
            values[awaited] = place
            keys.setdefault(awaited, place)
            if word in "[{":
                opened.append((awaited, 0 if word == "[" else None))
            awaited = (*awaited, "0") if word == "[" else None
        elif word == "=":
            awaited = opened[-1][0] if opened else table
            for part in _parts(words):
                awaited = (*awaited, part)
                keys.setdefault(awaited, words[0][1])
            words = []
        elif word == "\n":
            if words[0][0] == "[":
                table = _heading(words, repeats)
                for depth in range(1, len(table) + 1):
                    keys.setdefault(table[:depth], words[0][1])
            words = []
        elif not is_in_list:
            words.append((word, place))
    return keys, values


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
