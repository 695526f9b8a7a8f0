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
    if len(line) > 2000 or sum(map(len, lines)) > _LONGEST_SEARCH:
        return None
    partial = None
    for slip, match, written in _repairs(line, fault.column - 1):
        mended = line[: match.start()] + written + line[match.end() :]
        then = _first_fault([*lines[: fault.line - 1], mended, *lines[fault.line :]])
        if then and then.line == fault.line:  # the same slip may come again in the line
            throughout = line[: match.start()] + _everywhere(slip, line, match.start())
            later = _first_fault([*lines[: fault.line - 1], throughout, *lines[fault.line :]])
            if later is None or later.line > fault.line:
                mended, then = throughout, later
        start = match.start() + len(match[0]) - len(match[0].lstrip(" "))
        shown = mended.strip() if "#" in written else mended.split("#")[0].strip()
        advice = Place(fault.line, start + 1), f"{slip.what}. Write {shown if len(shown) <= 70 else written.strip()}"
        if then is None or then.line > fault.line:
            return advice
        if not partial and then.column - 1 > max(match.start() + len(written), fault.column - 1):
            partial = advice
    return partial


def _repairs(line: str, column: int) -> Iterator[tuple[Slip, re.Match[str], str]]:
    for slip in _SLIPS:
        for match in re.finditer(slip.pattern, line):
            if match.start() <= column + _NEAR and match.end() >= column - 1:
                yield slip, match, slip.mended(match)


def _everywhere(slip: Slip, line: str, start: int) -> str:
    """The line from `start` on, with every such slip repaired."""
    return re.sub(slip.pattern, lambda match: slip.mended(match) if match.start() >= start else match[0], line)[start:]


def _by_its_words(message: str, lines: list[str], place: Place) -> tuple[Place, str]:
    """For faults that lie in more than one line, or that no repair knows."""
    line = lines[place.line - 1]
    rest = line[place.column - 1 :].split("#")[0].strip()
    first_column = Place(place.line, len(line) - len(line.lstrip()) + 1)
    if line.lstrip().startswith("```"):
        return first_column, "this line is the fence of a Markdown page. Remove it, and the one at the end."
    if "twice" in message or ("overwrite" in message and line.lstrip().startswith("[")):
        return first_column, "this table stands twice. Merge the two; tables that may repeat are written [[like_this]]."
    if "overwrite" in message or "Duplicate" in message:
        return first_column, "a key is given twice in this table. Remove one."
    if not rest and line.split("#")[0].count("{") > line.split("#")[0].count("}"):
        return place, "a table in braces must close on its own line. Join the lines, or write it under a [heading]."
    if "Illegal character '\\n'" in message:
        return place, "a quote in this line is never closed. Add the missing one."
    if opened := _unclosed(lines, place):
        before = next(n for n in range(place.line - 1, 0, -1) if lines[n - 1].split("#")[0].strip())
        if rest and not re.match(r"\s*(\[+[\w.]+\]+\s*$|[\w.\"]+\s*=)", line):
            end = len(lines[before - 1].split("#")[0].rstrip())
            if "Unclosed" in message and place == first_column:
                return Place(before, end + 1), "a comma is missing between this entry of the list and the next. Add it."
        else:
            return opened, "this bracket is never closed. Add the ] that ends the list."
    if re.match(r"(?i)(none|null)\b", rest) or (not rest and line.split("#")[0].rstrip().endswith("=")):
        return place, "this key has no value. Give one, or remove the key to get its default."
    if re.match(r"[-+*/^(]|(sqrt|pi|np|math)\b", rest):
        return place, "nothing in a job is evaluated. Write the number itself."
    if rest and not rest[0].isascii():
        return place, f"the character {character_name(rest[0], '?').lower()} may stand only in quotes. Retype it."
    reason = re.sub(r" \(at [^()]*\)$", "", message)
    return place, f"this is not TOML ({reason[0].lower()}{reason[1:80]}). A line is `key = value`, or a [heading]."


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
