"""Inside yuragi, energies and temperatures are in eV and lengths in Å. CODATA 2018."""

import math
import re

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

ENERGY = {"eV": 1.0, "meV": 1e-3, "Ry": RYDBERG, "mRy": HARTREE / 2e3, "Ha": HARTREE, "mHa": HARTREE / 1e3}
ENERGY |= {
    "K": KELVIN,
    "cm-1": 1.239841984e-4,
    "THz": 4.135667696e-3,
    "µeV": 1e-6,
    "μeV": 1e-6,
    "ueV": 1e-6,
    "J": JOULE,
}
PRESSURE = {"GPa": 1.0, "MPa": 1e-3, "kbar": 0.1}
FIELD = {"T": 1.0, "mT": 1e-3}
LENGTH = {"Å": 1.0, "A": 1.0, "ang": 1.0, "angstrom": 1.0, "bohr": BOHR, "nm": 10.0, "pm": 0.01}

LARGEST = 1e10

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(\S*)\s*")


def quantity(value: object, units: dict[str, float], *, needs_unit: bool = False) -> float:
    """A number, or a string such as "300 meV", in the first of `units`."""
    base = next(iter(units))
    if isinstance(value, str) and (match := _QUANTITY.fullmatch(value.replace("−", "-"))):
        number, unit = float(match[1]), match[2]
    elif isinstance(value, int | float) and not isinstance(value, bool):
        number, unit = float(value), ""
    else:
        raise InputError(f'{value!r} is not a number. Write it like "1.5 {base}".')
    if not math.isfinite(number):
        raise InputError(f"{value!r} is not a finite number.")
    if needs_unit and not unit:
        raise InputError(f'{value!r} needs a unit. Write "{number:g} K", "{number:g} meV" or "{number:g} eV".')
    if unit and unit not in units:
        raise InputError(f"the unit `{unit}` is not known. {suggest(unit, units)}")
    if abs(number := number * units[unit or base]) > LARGEST:
        raise InputError(f"{value!r} is over the limit of {LARGEST:g} {base}. Check its unit.")
    return number
