"""The words above one column of a table, taken apart into a name and a unit.

as written              name              unit      per
Total energy (Ry)       total energy      Ry
V/atom [bohr^3]         v                 bohr^3    atom
omega_meV               omega             meV
(eV)                                      eV
"""

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple
from unicodedata import normalize

from yuragi.units import ANGLE, ENERGY, LENGTH, PRESSURE, VOLUME, in_ascii, unit_named


class Kind(NamedTuple):
    """What a column may hold."""

    noun: str  # for messages
    names: str  # a pattern for the lower-case word that heads such a column
    units: Mapping[str, float]  # a table of `yuragi.units`


ENERGIES = Kind("energy", r"e|en|ene|energ(y|ie|ies|ia)|etot(al)?|toten|bands?|eig(envalues?)?|エネルギー", ENERGY)
FREQUENCIES = Kind(
    "frequency", r"[hħ]?(w|ω|omegas?)|ν|nu|f|freq(s|uency|uencies)?|wavenumbers?|e|energy|energies", ENERGY
)
TEMPERATURES = Kind("temperature", r"t|temp|temperatures?", ENERGY)
VOLUMES = Kind("volume", r"v|vol|volume[sn]?|vcell|体積", VOLUME)
PRESSURES = Kind("pressure", r"p|press|pressures?", PRESSURE)
LENGTHS = Kind("length", r"a|c|alat|acell|celldm|lat|lattice|length|distance", LENGTH)
ANGLES = Kind("angle", r"theta|phi|θ|φ|angle", ANGLE)
SPECTRA = Kind("α²F", r"(a|α|alpha)\W*2\W*f", {})
KINDS = (ENERGIES, FREQUENCIES, TEMPERATURES, VOLUMES, PRESSURES, LENGTHS, ANGLES, SPECTRA)

# Words that change neither what a column holds nor its unit.
_BEFORE_A_NAME = {"total", "tot", "free", "phonon", "cell", "unit", "primitive", "relative", "calculated", "band"}
_HARMLESS = _BEFORE_A_NAME - {"band"} | {"", "calc", "dft", "scf", "ph", "rel", "lda", "gga", "pbe", "pbesol", "hse"}

_BRACKETS = r"\((?:[^()]|\([^()]*\))*\)|\[[^\[\]]*\]"  # round ones may hold another pair
_WORD = re.compile(rf"(?:[^\s()\[\],;:|=]|{_BRACKETS})+|[,;:|=]")  # with any brackets whole; or a punctuation mark
_BEFORE_A_UNIT = re.compile(r"(?i)[\s_]in[\s_]|,? |[_/]|(?=\()")  # as in `E in Ry`, `E, Ry`, `E_Ry` or `E/Ry`
_ARGUMENT = re.compile(r"(?<=\w)\((V|v|w|ω|omega|k|q)\)")  # as in E(V), which is no unit
_PER = re.compile(
    r"(?i)(?:\s*/\s*|[\s_]+per[\s_]+)(atom|at\b\.?|site|ion|spin|(?:unit[\s_]?)?cell|f\.?u\b\.?|formula[\s_]unit)"
)


def is_unit(word: str) -> bool:
    """Whether a word is a unit of any kind."""
    return any(unit_named(word, units) for units in (ENERGY, VOLUME, PRESSURE, LENGTH, ANGLE))


def _is_plainly_a_unit(word: str) -> bool:
    """A lone K, J or A is more often a name."""
    return (len(word) > 1 or not word.isascii()) and word.lower() not in ("a0", "a3", "au") and is_unit(word)


def is_number(word: str) -> bool:
    """Whether a word is a number, perhaps with one of Fortran's exponents: 1.5d-3, or 0.1234-100."""
    return bool(re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+|(?<=\d{4})[-+]\d{3})?", word))


def _without_per(text: str) -> tuple[str, str]:
    """The text less words like `/atom` or `per f.u.`, and what they say: "atom", "cell", "formula unit" or ""."""
    match = _PER.search(text)
    if not match:
        return text, ""
    rest = text[: match.start()] + text[match.end() :]
    word = match[1].lower()
    if "cell" in word:
        return rest, "cell"
    return rest, "formula unit" if word.startswith("f") else "atom"


def _name_and_unit(text: str) -> tuple[str, str]:
    """Either may be empty. Outside brackets, only a unit that is known counts as one."""
    if bracketed := re.fullmatch(rf"(?P<name>.*?)[\s_/]*(?P<brackets>{_BRACKETS})", text):
        inside = bracketed["brackets"][1:-1].strip()
        return bracketed["name"], re.sub(r"(?i)^in\s+(units of\s+)?", "", inside)
    if _is_plainly_a_unit(text):
        return "", text
    for gap in _BEFORE_A_UNIT.finditer(text):
        name = text[: gap.start()]
        unit = text[gap.end() :]
        if name and unit.lower() != "a" and is_unit(unit):  # type_A is a name
            return name, unit
    return text, ""


class Heading(NamedTuple):
    """The heading of one column."""

    text: str  # as written
    name: str  # in lower case, without the unit
    unit: str = ""  # as written; it may be unknown
    per: str = ""  # "atom", "cell" or "formula unit", if the heading says so

    @classmethod
    def of(cls, text: str) -> "Heading":
        """From `E (Ry)`, `E [Ry]`, `E_Ry`, `E/Ry`, `E in Ry` or `(Ry)`. Whatever ends it in brackets is its unit."""
        text = " ".join(in_ascii(normalize("NFKC", text)).split())
        rest, per = _without_per(_ARGUMENT.sub("", text))
        name, unit = _name_and_unit(rest)
        return cls(text, name.lower(), unit, per)

    def beyond(self, kind: Kind) -> str | None:
        """What the name says beyond naming this kind: "" for `total energy`, "f" for `E_F`, None for `volume`."""
        words = [word.rstrip("0123456789") for word in re.split(r"[\s_/.$\\{}-]+", self.name)]
        words = [word for word in words if word not in _HARMLESS]
        if not words or not re.fullmatch(kind.names, words[0]):
            return None
        return " ".join(word for word in words[1:] if not re.fullmatch(kind.names, word))

    def names(self, kind: Kind) -> bool:
        """Whether its name is one for this kind, whatever it adds."""
        return self.beyond(kind) is not None

    @property
    def is_named(self) -> bool:
        """Whether it names a column of any kind."""
        return any(self.names(kind) for kind in KINDS)

    @property
    def is_recognised(self) -> bool:
        """Whether its name or its unit is known, so that it is more than a word of a title."""
        return is_unit(self.unit) or self.is_named


NO_HEADING = Heading("", "")


def _belongs_to(last: Heading, word: str, as_heading: Heading, following: str) -> bool:
    """Whether a word goes on with the heading before it.

    as_heading: the word, read alone.
    following: the word after it.
    """
    has_name = re.search(r"[^\W\d]", last.name) and not is_number(last.name)
    if not has_name or last.unit:
        return False
    continues_name = last.name.split(" ")[-1] in _BEFORE_A_NAME and word[0].isalpha()  # as in `total energy`
    leads_to_unit = word.lower() == "in" and (is_unit(following) or not Heading.of(following).name)
    is_its_unit = not as_heading.name or (last.name.endswith(" in") and is_unit(word))
    return continues_name or leads_to_unit or is_its_unit


def headings_in(line: str) -> list[Heading]:
    """A line of words as headings, each with the unit that follows it. Punctuation marks are headings of their own."""
    line = in_ascii(normalize("NFKC", line)).replace('"', " ")
    # Make one word of `E / eV`, and of `E per atom`.
    line = re.sub(r"\s+/\s+", "/", line)
    line = re.sub(r"(?i)\s+per\s+", "_per_", line)

    headings: list[Heading] = []
    for word, following in pairwise([*_WORD.findall(line), ""]):
        heading = Heading.of(word)
        if headings and _belongs_to(headings[-1], word, heading, following):
            headings[-1] = Heading.of(f"{headings[-1].text} {word}")
        else:
            headings.append(heading)
    return headings
