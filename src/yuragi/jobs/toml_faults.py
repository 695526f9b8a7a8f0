"""Why a job file is not TOML, in words that fit the slip.

Each known slip has a repair. The one whose repair lets the parser get further is the one that was made.
"""

import re
import sys
import tomllib
from collections.abc import Callable, Iterator
from typing import NamedTuple
from unicodedata import name as character_name
from unicodedata import normalize

from yuragi.jobs.toml_places import Place, excerpt

_LONGEST_SEARCH = 10**6  # characters; each repair that is tried parses the file again
_LONGEST_LINE = 2000  # each pattern is tried at every place in the line
_LONGEST_SHOWN = 70
_NEAR = 24  # characters before the fault in which a slip may start, beyond its own length

_START = r"(?<=[=\[,\s])"  # of a value
_END = r"(?=\s*(?:[,\]}#]|$))"
_NUMBER = r"[-+]?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?"
_POWER = r"(?:(?:\^|\*\*)([-+−]?\d+)|([⁺⁻]?[⁰¹²³⁴-⁹]+))"
_FRACTION = rf"{_START}([-+]?\d{{1,9}})/([1-9]\d{{0,8}}){_END}"


class Slip(NamedTuple):
    pattern: str
    repair: str | Callable[[re.Match[str]], str]
    what: str

    def mended(self, match: re.Match[str]) -> str:
        return self.repair(match) if callable(self.repair) else match.expand(self.repair)


def _quoted(match: re.Match[str]) -> str:
    return f"'{match[0]}'" if "\\" in match[0] else f'"{match[0]}"'


def _as_list(match: re.Match[str]) -> str:
    return f"[{', '.join(re.findall(_NUMBER, match[0]))}]"


def _with_exponent(match: re.Match[str]) -> str:
    power = normalize("NFKC", match[2] or match[3]).replace("−", "-")
    return f"{match[1]}e{power}"


def _fraction(match: re.Match[str]) -> str:
    """Only a site's position takes a fraction."""
    if re.search(r"\bposition\s*=\s*\[[^\]]*$", match.string[: match.start()]):
        return _quoted(match)
    return f"{int(match[1]) / int(match[2]):.10g}"


_SLIPS = [
    Slip(r"[−–—‐‑﹣－]", "-", "this minus sign is a typographic one, as pasted from a paper"),
    Slip(r"[“”„‘’]([^\"“”„‘’]*)[“”‘’]", r'"\1"', "these quotes are curly"),
    Slip(
        r"[\"“”„‘’][^\"“”„‘’]*[“”‘’]|[“‘„][^\"“”‘’]*\"", lambda match: f'"{match[0][1:-1]}"', "these quotes are curly"
    ),
    Slip(
        r"[！-～\u3000][！-～\u3000\w.]*", lambda match: normalize("NFKC", match[0]), "these characters are full-width"
    ),
    Slip(r"、", ",", "this is an ideographic comma"),
    Slip(r"[\u200b-\u200f\u2060\ufeff]", "", "an invisible character stands here"),
    Slip(r'"[^"]*\\[^"]*"', lambda match: match[0].replace("\\", "/"), "a backslash in double quotes starts an escape"),
    Slip(rf"{_START}([-+]?\d+)\.(?![\d.])", r"\1.0", "a decimal point needs a digit after it"),
    Slip(rf"{_START}([-+]?)\.(\d+)", r"\g<1>0.\2", "a decimal point needs a digit before it"),
    Slip(rf"(?<==)\s*([-+]?\d+),(\d+){_END}", r" \1.\2", "the decimal mark is a point, not a comma"),
    Slip(rf"{_START}([-+]?\d+(?:\.\d+)?)\.?[dD]([-+]?\d+)", r"\1e\2", "an exponent is written with e, not Fortran's d"),
    Slip(rf"{_START}([-+]?)0+(\d+)", r"\1\2", "a number has no leading zero"),
    Slip(rf"(?i){_START}\.?(true|yes|on|t)\.?{_END}", "true", "the truth values are true and false, in lower case"),
    Slip(rf"(?i){_START}\.?(false|no|off|f)\.?{_END}", "false", "the truth values are true and false, in lower case"),
    Slip(r"\(([^()]*)\)", r"[\1]", "a list takes square brackets"),
    Slip(rf"(?<==)\s*\{{(\s*{_NUMBER}\s*,[^{{}}=]*)\}}", r" [\1]", "a list takes square brackets"),
    Slip(rf"{_START}({_NUMBER})\s*[x×*·]\s*10{_POWER}", _with_exponent, "a power of ten is written with e"),
    Slip(rf"(?<== ){_NUMBER}(?:(?:\s*[x×*,]\s*|\s+){_NUMBER})+{_END}", _as_list, "several numbers make a list"),
    Slip(rf"\[\s*{_NUMBER}(?:[\s;,x×]+{_NUMBER})+\s*\]", _as_list, "commas part the entries of a list"),
    Slip(_FRACTION, _fraction, "a fraction needs quotes in a site's position, and is written as a decimal elsewhere"),
    Slip(rf"{_START}{_NUMBER}\s*[^\W\d][\w/^-]*{_END}", _quoted, "a number with its unit needs quotes"),
    Slip(r"(?<=\S)\s*[;,]\s*(?=#|$)", "", "nothing follows the value at the end of a line"),
    Slip(r",(\s*\})", r"\1", "no comma follows the last key of a table in braces"),
    Slip(r"(?:(?<=\s)|^)(?://|!|%|;)", "#", "a remark starts with #"),
    Slip(r"==+", "=", "a key takes one equals sign"),
    Slip(r"[\w-]+:[\w:-]+(?=\s*=|\s*\]|\.)", _quoted, "a key with a colon needs quotes"),
    Slip(r"(\w\"?)\s*:\s*", r"\1 = ", "a key is followed by =, not by a colon"),
    Slip(r"^(\s*\w+) +(\w+)(?=\s*=)", r"\1_\2", "a key has no blank in it"),
    Slip(r"^(\s*\w+)\s+(?=[\d\"\[{-])", r"\1 = ", "the equals sign is missing"),
    Slip(r"(?<=[\d\"\]}e])(\s+)(?=[\w\"\[{-])", r",\1", "a comma is missing"),
    Slip(rf"(?<=[=\[,] )(?!None\b|null\b)[^\W\d][^\"'=,\[\]{{}}#]*?{_END}", _quoted, "text needs quotes"),
    Slip(rf"(?<=[=\[,])[^\W\d][^\"'=,\[\]{{}}#]*?{_END}", _quoted, "text needs quotes"),
    Slip(rf"(?<== )[./~\d][^\"'=,\[\]{{}}#]*[/\\][^\"'=,\[\]{{}}#]*[a-zA-Z]\w*{_END}", _quoted, "a path needs quotes"),
    Slip(r"\"[^\"]*[^\"\s]\s*$", lambda match: match[0].rstrip().rstrip("'") + '"', "the closing quote is missing"),
    Slip(r"(?<== )(\"[^\"]*?[^\"\s,])(\s*[,\]}][^\"]*)$", r'\1"\2', "the closing quote is missing"),
    Slip(r"^\s*([\w.]+):\s*$", r"[\1]", "a table starts with its name in square brackets"),
    Slip(r"^\s*\[\[?[\w.]+\]?\s*$", lambda match: match[0].rstrip() + "]", "the closing bracket is missing"),
]


def explanation(text: str, error: Exception) -> str:
    """`line L: what is wrong and its cure`, followed by the line with a pointer."""
    lines = text.split("\n")
    if not isinstance(error, tomllib.TOMLDecodeError):
        return _too_large(lines, error)
    place = _place_of(error, lines)
    place, cure = _repaired(lines, place) or _by_its_words(str(error), lines, place)
    return f"line {place.line}: {cure}\n{excerpt(lines, place)}"


def _place_of(error: Exception, lines: list[str]) -> Place:
    match = re.search(r"\(at line (\d+), column (\d+)\)$", str(error))
    return Place(int(match[1]), int(match[2])) if match else Place(len(lines), len(lines[-1]) + 1)


def _first_fault(lines: list[str]) -> Place | None:
    try:
        tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        return _place_of(error, lines)
    return None


def _repaired(lines: list[str], fault: Place) -> tuple[Place, str] | None:
    """Where the slip starts and what to write, if a known repair helps. One that mends the whole line comes first."""
    line = lines[fault.line - 1]
    if len(line) > _LONGEST_LINE or sum(map(len, lines)) > _LONGEST_SEARCH:
        return None
    partial = None
    for slip, match, written in _repairs(line, fault.column - 1):
        mended, next_fault = _tried(lines, fault.line, slip, match)
        start = match.start() + len(match[0]) - len(match[0].lstrip(" "))
        advice = Place(fault.line, start + 1), f"{slip.what}. Write {_to_show(mended, written)}"
        if next_fault is None or next_fault.line > fault.line:
            return advice
        gets_further = next_fault.column - 1 > max(match.start() + len(written), fault.column - 1)
        if gets_further and not partial:
            partial = advice
    return partial


def _tried(lines: list[str], number: int, slip: Slip, match: re.Match[str]) -> tuple[str, Place | None]:
    """The line of this number with the slip repaired, and where the parser stops then."""
    line = lines[number - 1]

    def fault_with(changed: str) -> Place | None:
        return _first_fault([*lines[: number - 1], changed, *lines[number:]])

    once = line[: match.start()] + slip.mended(match) + line[match.end() :]
    fault = fault_with(once)
    if fault and fault.line == number:  # the same slip may come again in the line
        throughout = line[: match.start()] + _everywhere(slip, line, match.start())
        later = fault_with(throughout)
        if later is None or later.line > number:
            return throughout, later
    return once, fault


def _to_show(mended: str, written: str) -> str:
    """The whole line if it is short, and else only what was repaired."""
    line = mended if "#" in written else _without_remark(mended)
    return line.strip() if len(line.strip()) <= _LONGEST_SHOWN else written.strip()


def _repairs(line: str, column: int) -> Iterator[tuple[Slip, re.Match[str], str]]:
    for slip in _SLIPS:
        for match in re.finditer(slip.pattern, line):
            if match.start() <= column + _NEAR and match.end() >= column - 1:
                yield slip, match, slip.mended(match)


def _everywhere(slip: Slip, line: str, start: int) -> str:
    """The line from `start` on, with every such slip repaired."""
    return re.sub(slip.pattern, lambda match: slip.mended(match) if match.start() >= start else match[0], line)[start:]


def _by_its_words(message: str, lines: list[str], place: Place) -> tuple[Place, str]:
    """For faults that lie in more than one line, or that no repair knows. `message` is the parser's own."""
    line = lines[place.line - 1]
    if cure := _fault_of_steps(message, lines[: place.line]) or _fault_of_whole_line(message, line):
        return _first_word(line, place), cure
    return _unended(message, lines, place) or (place, _fault_of_value(message, line, place))


def _without_remark(line: str) -> str:
    return line.split("#")[0]


def _first_word(line: str, place: Place) -> Place:
    return Place(place.line, len(line) - len(line.lstrip()) + 1)


def _fault_of_steps(message: str, lines: list[str]) -> str | None:
    """A key or a table that comes twice because a step's heading is wrong or missing. The last line is at fault."""
    if not any(word in message for word in ("twice", "overwrite", "Duplicate")):
        return None
    *earlier, last = (_without_remark(line).replace(" ", "").strip() for line in lines)
    if last == "[step]" or (last == "[[step]]" and "[step]" in earlier):
        return "steps may repeat, so head each one with double brackets, [[step]]."
    if "[[step]]" in earlier and last.startswith(("name=", "task=")):
        return "a key is given twice in this table. If another step starts here, head it with [[step]]."
    return None


def _fault_of_whole_line(message: str, line: str) -> str | None:
    if line.lstrip().startswith("```"):
        return "this line is the fence of a Markdown page. Remove it, and the one at the end."
    if "twice" in message or ("overwrite" in message and line.lstrip().startswith("[")):
        return "this table stands twice. Merge the two; tables that may repeat are written [[like_this]]."
    if "overwrite" in message or "Duplicate" in message:
        return "a key is given twice in this table. Remove one."
    return None


def _unended(message: str, lines: list[str], place: Place) -> tuple[Place, str] | None:
    """A brace, a quote or a bracket that is still open at the fault; or a list that goes on without its comma."""
    line = lines[place.line - 1]
    rest = _without_remark(line[place.column - 1 :]).strip()
    if not rest and _without_remark(line).count("{") > _without_remark(line).count("}"):
        return place, "a table in braces must close on its own line. Join the lines, or write it under a [heading]."
    if "Illegal character '\\n'" in message:
        return place, "a quote in this line is never closed. Add the missing one."
    bracket = _unclosed(lines, place)
    if bracket is None:
        return None
    starts_key_or_table = re.match(r"\s*(\[+[\w.]+\]+\s*$|[\w.\"]+\s*=)", line)
    if not rest or starts_key_or_table:
        return bracket, "this bracket is never closed. Add the ] that ends the list."
    if "Unclosed" in message and place == _first_word(line, place):
        cure = "a comma is missing between this entry of the list and the next. Add it."
        return _end_of_last_entry(lines, place), cure
    return None


def _end_of_last_entry(lines: list[str], place: Place) -> Place:
    number = next(number for number in range(place.line - 1, 0, -1) if _without_remark(lines[number - 1]).strip())
    return Place(number, len(_without_remark(lines[number - 1]).rstrip()) + 1)


def _fault_of_value(message: str, line: str, place: Place) -> str:
    rest = _without_remark(line[place.column - 1 :]).strip()
    if re.match(r"(?i)(none|null)\b", rest) or (not rest and _without_remark(line).rstrip().endswith("=")):
        return "this key has no value. Give one, or remove the key to get its default."
    if re.match(r"[-+*/^(]|(sqrt|pi|np|math)\b", rest):
        return "nothing in a job is evaluated. Write the number itself."
    if rest and not rest[0].isascii():
        return f"the character {character_name(rest[0], '?').lower()} may stand only in quotes. Retype it."
    reason = re.sub(r" \(at [^()]*\)$", "", message)
    return f"this is not TOML ({reason[0].lower()}{reason[1:80]}). A line is `key = value`, or a [heading]."


def _unclosed(lines: list[str], fault: Place) -> Place | None:
    """The innermost square bracket of an earlier line that is still open at the fault."""
    stack = []
    for count, line in enumerate(lines[: fault.line - 1], 1):
        for match in re.finditer(r"\"(?:\\.|[^\"\\])*\"|'[^']*'|#.*|[\[\]]", line):
            if match[0] == "[":
                stack.append(Place(count, match.start() + 1))
            elif match[0] == "]" and stack:
                stack.pop()
    return stack[-1] if stack else None


def _too_large(lines: list[str], error: Exception) -> str:
    """Python itself stops at a number of thousands of digits, and at brackets that nest as deeply."""
    if isinstance(error, RecursionError):
        pattern, cure = r"[\[{](?:[^\[\]{}]*[\[{]){30}", "these brackets nest too deeply. Check the file."
    else:
        pattern, cure = rf"\d{{{sys.get_int_max_str_digits()}}}", "this number is too large. Check it."
    for count, line in enumerate(lines, 1):
        if match := re.search(pattern, line[: 10**5].replace("_", "0")):
            return f"line {count}: {cure}\n{excerpt(lines, Place(count, match.start() + 1))}"
    return cure
