"""The words above one column of a table, taken apart into a name and a unit."""

import re
from collections.abc import Mapping
from typing import NamedTuple
from unicodedata import normalize

from yuragi.units import ANGLE, ENERGY, LENGTH, PRESSURE, VOLUME, in_ascii, unit_named


class Kind(NamedTuple):
    """What a column may hold."""

    noun: str
    names: str  # a pattern for the lower-case word that heads such a column
    units: Mapping[str, float]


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

_BRACKETS = r"\((?:[^()]|\([^()]*\))*\)|\[[^\[\]]*\]"
_WORD = re.compile(rf"(?:[^\s()\[\],;:|=]|{_BRACKETS})+|[,;:|=]")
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
    return bool(re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+|(?<=\d{4})[-+]\d{3})?", word))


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
        rest = _ARGUMENT.sub("", text)
        per = ""
        if share := _PER.search(rest):
            word = share[1].lower()
            per = "cell" if "cell" in word else "formula unit" if word[0] == "f" else "atom"
            rest = rest[: share.start()] + rest[share.end() :]

        if bracketed := re.fullmatch(rf"(.*?)[\s_/]*({_BRACKETS})", rest):
            unit = re.sub(r"(?i)^in\s+(units of\s+)?", "", bracketed[2][1:-1].strip())
            return cls(text, bracketed[1].lower(), unit, per)
        if _is_plainly_a_unit(rest):
            return cls(text, "", rest, per)
        for gap in re.finditer(r"(?i)[\s_]in[\s_]|,? |[_/]|(?=\()", rest):
            name, unit = rest[: gap.start()], rest[gap.end() :]
            if name and unit.lower() != "a" and is_unit(unit):  # type_A is a name
                return cls(text, name.lower(), unit, per)
        return cls(text, rest.lower(), "", per)

    def beyond(self, kind: Kind) -> str | None:
        """What the name says beyond naming this kind: "" for `total energy`, "f" for `E_F`, None for `volume`."""
        words = [word.rstrip("0123456789") for word in re.split(r"[\s_/.$\\{}-]+", self.name)]
        words = [word for word in words if word not in _HARMLESS]
        if not words or not re.fullmatch(kind.names, words[0]):
            return None
        return " ".join(word for word in words[1:] if not re.fullmatch(kind.names, word))

    def names(self, kind: Kind) -> bool:
        return self.beyond(kind) is not None

    @property
    def is_named(self) -> bool:
        """Whether it names a column of any kind."""
        return any(self.names(kind) for kind in KINDS)

    @property
    def is_recognised(self) -> bool:
        """Whether its name or its unit is known, so that it is more than a word of a title."""
        return is_unit(self.unit) or self.is_named


def headings_in(line: str) -> list[Heading]:
    """A line of words as headings, each with the unit that follows it. Punctuation marks are headings of their own."""
    line = re.sub(r"\s+/\s+", "/", in_ascii(normalize("NFKC", line)).replace('"', " "))
    words = _WORD.findall(re.sub(r"(?i)\s+per\s+", "_per_", line))
    headings: list[Heading] = []
    for word, following in zip(words, [*words[1:], ""], strict=False):
        last = headings[-1] if headings else Heading("", "")
        lacks_unit = bool(re.search(r"[^\W\d]", last.name)) and not last.unit and not is_number(last.name)
        alone = Heading.of(word)
        continues_name = last.name.split(" ")[-1] in _BEFORE_A_NAME and word[0].isalpha()
        leads_to_unit = word.lower() == "in" and (is_unit(following) or not Heading.of(following).name)
        is_its_unit = not alone.name or (last.name.endswith(" in") and is_unit(word))
        if lacks_unit and (continues_name or leads_to_unit or is_its_unit):
            headings[-1] = Heading.of(f"{last.text} {word}")
        else:
            headings.append(alone)
    return headings
