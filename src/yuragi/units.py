"""Inside yuragi, energies and temperatures are in eV and lengths in Å. CODATA 2018."""

import math
import re
from collections.abc import Mapping
from unicodedata import normalize

from yuragi.errors import InputError, suggest

KELVIN = 8.617333262e-5  # eV
HARTREE = 27.211386245988  # eV
RYDBERG = HARTREE / 2
BOHR = 0.529177210903  # Å
COULOMB = HARTREE * BOHR  # e² / 4πε₀, in eV Å
JOULE = 1 / 1.602176634e-19  # eV
GPA = 1e-21 * JOULE  # eV / Å³
BOHR_MAGNETON = 5.7883818060e-5  # eV / T
AMU = 1822.888486209  # electron masses
HBAR_OMEGA = 0.06465415  # eV, for a force constant over mass of 1 eV / Å² amu
DIPOLAR = COULOMB * (BOHR * 7.2973525693e-3 / 2) ** 2  # μ₀ μ_B² / 4π, in eV Å³

_AVOGADRO = 6.02214076e23

# Each unit's size in the first of its table. Temperatures and frequencies are energies.
ENERGY = {
    "eV": 1.0,
    "meV": 1e-3,
    "Ry": RYDBERG,
    "mRy": HARTREE / 2e3,
    "Ha": HARTREE,
    "mHa": HARTREE / 1e3,
    "K": KELVIN,
    "mK": KELVIN / 1e3,
    "cm-1": 1.239841984e-4,
    "THz": 4.135667696e-3,
    "GHz": 4.135667696e-6,
    "µeV": 1e-6,  # with the micro sign
    "μeV": 1e-6,  # with the Greek letter
    "ueV": 1e-6,
    "μRy": HARTREE / 2e6,
    "μHa": HARTREE / 1e6,
    "J": JOULE,
    "kJ/mol": 1e3 * JOULE / _AVOGADRO,
    "J/mol": JOULE / _AVOGADRO,
    "kcal/mol": 4184 * JOULE / _AVOGADRO,
}
PRESSURE = {"GPa": 1.0, "MPa": 1e-3, "kbar": 0.1, "Mbar": 100.0, "bar": 1e-4, "TPa": 1e3, "kPa": 1e-6, "Pa": 1e-9}
FIELD = {"T": 1.0, "mT": 1e-3}
LENGTH = {"Å": 1.0, "A": 1.0, "ang": 1.0, "angstrom": 1.0, "bohr": BOHR, "nm": 10.0, "pm": 0.01}
VOLUME = {"Å^3": 1.0, "bohr^3": BOHR**3, "nm^3": 1e3, "pm^3": 1e-6, "cm^3/mol": 1e24 / _AVOGADRO}
ANGLE = {"deg": 1.0, "rad": 180 / math.pi}

LARGEST = 1e10  # of any quantity, in the first unit of its table; a larger one is taken for a slip

# Other ways to write a unit: patterns for the lower case of what `_plain` leaves.
_ANGSTROM = "(å|a|aa|angs?|[aå]ngstr(o|ö|oe)ms?)"
_BOHR = "(bohrs?|bohrradi(us|i)|a_?0|au)"
_PER_MOLE = r"((/|_|_?per_?)mole?|[·*]?mol-1)"
_SPELLINGS = {
    "eV": "electron-?volts?",
    "meV": "milli-?(electron-?volts?|ev)",
    "μeV": "micro-?(electron-?volts?|ev)",
    "Ry": "ryd|rydbergs?",
    "mRy": "(m|milli-?)(ryd|rydbergs?)",
    "μRy": "(u|μ|micro-?)(ryd?|rydbergs?)",
    "Ha": "hartrees?|e_?h",
    "mHa": "(m|milli-?)(hartrees?|e_?h)",
    "μHa": "(u|μ|micro-?)(ha|hartrees?)",
    "K": "kelvins?|°k",
    "mK": "milli-?kelvins?",
    "cm-1": "1?/cm|(inv|inverse|per)_?cm|cm_1|wavenumbers?|kaysers?",
    "THz": "terahertz",
    "GHz": "gigahertz",
    "J": "joules?",
    "kJ/mol": f"(kj|kilojoules?){_PER_MOLE}",
    "J/mol": f"(j|joules?){_PER_MOLE}",
    "kcal/mol": f"(kcal|kilocalories?){_PER_MOLE}",
    "GPa": "gigapascals?",
    "MPa": "megapascals?",
    "Pa": "pascals?",
    "kbar": "kbars|kilobars?",
    "Mbar": "megabars?",
    "T": "teslas?",
    "mT": "milliteslas?",
    "Å": _ANGSTROM,
    "bohr": _BOHR,
    "nm": "nanomet(er|re)s?",
    "pm": "picomet(er|re)s?",
    "Å^3": f"{_ANGSTROM}(3|cubed)|cubic_?{_ANGSTROM}",
    "bohr^3": f"{_BOHR}(3|cubed)|cubic_?{_BOHR}|au",
    "cm^3/mol": f"(cm3|cc){_PER_MOLE}",
    "deg": "°|degrees?",
    "rad": "radians?",
}

_QUANTITY = re.compile(r"(?P<number>[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?)\s*(?P<unit>.*)")

# Full-width characters and minus signs. NFKC would also turn 10³ into 103.
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # they come in the order of ASCII
_MINUS_SIGNS = dict.fromkeys(map(ord, "−–‐‑﹣"), ord("-"))
_ASCII = _FULL_WIDTH | _MINUS_SIGNS


def in_ascii(text: str) -> str:
    """The text with full-width characters and typographic minus signs as a keyboard gives them."""
    return text.translate(_ASCII)


def _plain(unit: str) -> str:
    """Without the marks that differ between writers: cm⁻¹, cm^-1 and cm$^{-1}$ all become cm-1."""
    return re.sub(r"[\s^.${}()\\]|\*\*", "", in_ascii(normalize("NFKC", unit)))


def _differs_in_prefix(written: str, unit: str) -> bool:
    """Like MeV and meV, which are 10⁹ apart."""
    return {written[:1], unit[:1]} == {"m", "M"} and written[1:] == unit[1:]


def unit_named(written: str, units: Mapping[str, float]) -> str | None:
    """The key of `units` that is meant, or None.

    written: a symbol or a name, singular or plural. Letter case counts only where it tells milli from mega.
    units: a table such as ENERGY.
    """
    if written in units:
        return written
    plain = _plain(written)
    for unit in units:
        if plain.lower() == _plain(unit).lower():
            return None if _differs_in_prefix(plain, unit) else unit
    for unit in units:
        if unit in _SPELLINGS and re.fullmatch(_SPELLINGS[unit], plain.lower()):
            return unit
    return None


def why_unknown(written: str, units: Mapping[str, float]) -> str:
    """Sentences that refuse a unit which `unit_named` does not find, and give the cure."""
    plain = _plain(written)
    if near := [unit for unit in units if _differs_in_prefix(plain, unit)]:
        return f"the unit `{written}` is not known: M is mega and m is milli. Did you mean `{near[0]}`?"
    if "Ha" in units and plain.lower() in ("au", "atomicunits"):
        return f"the unit `{written}` is Hartree in some programs and Rydberg in others. Write `Ha` or `Ry`."
    if "K" in units and plain.lower() in ("°c", "c", "celsius"):
        return f"the unit `{written}` is not known. Add 273.15, and write `K`."
    if "THz" in units and re.search(r"(?i)^rad/|2\*?(pi|π)", plain):
        return f"the unit `{written}` is that of an angular frequency. Divide by 2π, and give the result in `THz`."
    return f"the unit `{written}` is not known. {suggest(written, units)}"


def quantity(value: object, units: dict[str, float], *, needs_unit: bool = False) -> float:
    """The size of a quantity in the first of `units`.

    value: a number, or a string such as "300 meV", "4 kelvin" or "200 cm⁻¹".
    units: a table such as ENERGY.
    needs_unit: whether a bare number is refused.
    """
    base = next(iter(units))
    number, written = _number_and_unit(value, base)
    if not math.isfinite(number):
        raise InputError(f"{value!r} is not a finite number.")
    if needs_unit and not written:
        raise InputError(f"{value!r} needs a unit. Write {_with_usual_units(number, units)}.")
    unit = unit_named(written or base, units)
    if unit is None:
        raise InputError(_why_no_unit(value, written, units))
    size = number * units[unit]
    if abs(size) > LARGEST:
        raise InputError(f"{value!r} is over the limit of {LARGEST:g} {base}. Check its unit.")
    return size


def _number_and_unit(value: object, base: str) -> tuple[float, str]:
    """The number, and whatever is written after it. `base` is the unit of the example in a refusal."""
    if isinstance(value, str):
        match = _QUANTITY.fullmatch(in_ascii(value).strip())
        if match:
            return float(match["number"].lower().replace("d", "e")), match["unit"]
    elif isinstance(value, int | float) and not isinstance(value, bool):
        number = float(value) if abs(value) < 1e300 else math.inf  # an integer may be too large for a float
        return number, ""
    raise InputError(f'{value!r} is not a number. Write it like "1.5 {base}".')


def _with_usual_units(number: float, units: Mapping[str, float]) -> str:
    """Like `"4 K", "4 meV" or "4 eV"`."""
    usual = ["K", "meV", "eV"] if "meV" in units else list(units)[:2]
    *leading, last = (f'"{number:g} {unit}"' for unit in usual)
    return f"{', '.join(leading)} or {last}" if leading else last


def _why_no_unit(value: object, written: str, units: Mapping[str, float]) -> str:
    """Sentences that refuse what is written after a number. It may be arithmetic, or the rest of the number."""
    is_arithmetic = re.match(r"[*/]\s*[\w(]", written)  # as in "1/3"
    is_power_of_ten = re.match(r"\*\s*10\D", written)  # as in "2*10^3"
    if is_arithmetic and not is_power_of_ten:
        return f"{value!r} is not a number, and nothing in a job is evaluated. Write the number itself."
    if not written[0].isalpha() and re.search(r"\d", normalize("NFKC", written)):  # as in "1,5" or "10³"
        base = next(iter(units))
        return f'{value!r} is not a number. Write it with a decimal point, like "1.5e-3 {base}".'
    return why_unknown(written, units)
