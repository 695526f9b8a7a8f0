"""Isotopes and nuclear bases. Masses are those of bare nuclei, in electron masses."""

import re
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import NamedTuple

from yuragi.errors import InputError
from yuragi.units import AMU

PROTON, MUON = 1836.15267343, 206.7682830
LETTERS = "spdf"

Exponents = tuple[tuple[float, ...], ...]  # for l = 0, 1, …, in 1/bohr²

_PB4D = ((1.957, 8.734, 16.010, 31.997), (9.438, 13.795, 24.028), (10.524, 19.016))


class Nucleus(NamedTuple):
    """Its mass in electron masses, and the exponents of each of its shells; a point has none."""

    mass: float
    exponents: Exponents = ()  # none for a point nucleus


def require_extra() -> None:
    for name, package in ("pyscf", "PySCF"), ("periodictable", "periodictable"), ("phonopy", "phonopy"):
        if find_spec(name) is None:
            raise InputError(f'quantum nuclei need {package}. In the checkout, run: pip install ".[nuclei]"')


def nuclear_mass(element: str, isotope: int | str | None = None) -> float:
    """By mass number; for hydrogen also "H", "D", "T" or "muon". By default, the commonest isotope."""
    import periodictable

    known = periodictable.elements.symbol(element)
    if element == "H" and isinstance(isotope, str):
        if isotope.lower() in ("mu", "muon"):
            return MUON
        isotope = {"H": 1, "D": 2, "T": 3}.get(isotope, isotope)
    if isotope is None:
        isotope = max(known.isotopes, key=lambda number: (known[number].abundance, -abs(number - known.mass)))
    if isotope not in known.isotopes:
        named = ', or "D", "T" or "muon"' * (element == "H")
        raise InputError(
            f"isotope: {element} has no isotope {isotope!r}. Give a mass number from {min(known.isotopes)} to "
            f"{max(known.isotopes)}{named}."
        )
    return known[isotope].mass * AMU - known.number


def _named_basis(name: str, element: str, mass: float) -> Exponents:
    if name.upper() in ("PB4-D", "PB4D"):
        if element != "H":
            raise InputError(f'basis: PB4-D is for hydrogen and muons. For {element}, use one like "11s11p11d".')
        return tuple(tuple(a * (mass / PROTON) ** 0.5 for a in shell) for shell in _PB4D)
    if match := re.fullmatch(r"(?:nakai[- ]?)?(\d\d?)s(?:(\d\d?)p(?:(\d\d?)d(?:(\d\d?)f)?)?)?", name.lower()):
        counts = [int(count) for count in match.groups() if count]
        if 0 < min(counts) <= max(counts) <= 13:
            return tuple(tuple(4.2159 * mass / PROTON * 10 ** (j / 2) for j in range(count)) for count in counts)
    raise InputError(
        f'basis: `{name}` is not known. Give "PB4-D"; Nakai\'s family, like "7s7p7d", up to 13; or exponents.'
    )


def nucleus(
    element: str,
    isotope: int | str | None = None,
    basis: str | Mapping[str, Sequence[float]] | None = None,
    *,
    mass: float | None = None,
    quantum: bool = True,
) -> Nucleus:
    """`basis` is a name, or exponents by the letter of their shell. It is PB4-D for hydrogen, and else 11s11p11d."""
    require_extra()
    mass = mass or nuclear_mass(element, isotope)
    if not quantum:
        return Nucleus(mass)
    if not isinstance(basis, Mapping):
        return Nucleus(mass, _named_basis(basis or ("PB4-D" if element == "H" else "11s11p11d"), element, mass))
    if not basis.get("s") or set(basis) - set(LETTERS):
        raise InputError("basis: give exponents for s, and if you like for p, d and f.")
    return Nucleus(
        mass, tuple(tuple(basis.get(letter, ())) for letter in LETTERS[: 1 + max(map(LETTERS.index, basis))])
    )
