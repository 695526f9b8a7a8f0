"""Isotopes and nuclear bases. Masses are those of bare nuclei, in electron masses."""

import re
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import Any, NamedTuple

from ase.data import atomic_numbers

from yuragi.errors import InputError, located, suggest
from yuragi.models.site_names import by_breadth
from yuragi.models.structure import Structure
from yuragi.units import AMU

PROTON = 1836.15267343
MUON = 206.7682830
LETTERS = "spdf"

Exponents = tuple[tuple[float, ...], ...]  # for l = 0, 1, …, in 1/bohr²

# Both are for a proton.
_PB4D = ((1.957, 8.734, 16.010, 31.997), (9.438, 13.795, 24.028), (10.524, 19.016))
_NAKAI_FIRST = 4.2159  # each further exponent is √10 times the last
_NAKAI_NAME = r"(?:nakai[- ]?)?(\d\d?)s(?:(\d\d?)p(?:(\d\d?)d(?:(\d\d?)f)?)?)?"
_NAKAI_MOST = 13


class Nucleus(NamedTuple):
    """Its mass in electron masses, and the exponents of each of its shells; a point has none."""

    mass: float
    exponents: Exponents = ()  # none for a point nucleus

    def has_shell(self, ell: int) -> bool:
        return ell < len(self.exponents) and len(self.exponents[ell]) > 0


def require_extra() -> None:
    for name, package in ("pyscf", "PySCF"), ("periodictable", "periodictable"), ("phonopy", "phonopy"):
        if find_spec(name) is None:
            raise InputError(f'quantum nuclei need {package}. In the checkout, run: pip install ".[nuclei]"')


def require_elements(structure: Structure) -> None:
    for name in structure.species:
        if not atomic_numbers.get(name):  # a marker has the number 0
            raise InputError(f"structure: `{name}` is no element. {suggest(name, list(atomic_numbers)[1:])}")


def require_hydrogen(structure: Structure) -> None:
    """For whoever names no nuclei, and so means every hydrogen."""
    if "H" not in structure.species:
        example = f"[nuclei.{structure.species[0]}]"
        raise InputError(f"nuclei: there is no hydrogen, so name those that are quantum, like {example}.")


def nuclear_mass(element: str, isotope: int | str | None = None) -> float:
    """By mass number; for hydrogen also "H", "D", "T" or "muon". By default, the commonest isotope."""
    import periodictable

    entry = periodictable.elements.symbol(element)
    if element == "H" and isinstance(isotope, str):
        if isotope.lower() in ("mu", "muon"):
            return MUON
        isotope = {"H": 1, "D": 2, "T": 3}.get(isotope, isotope)
    if isotope is None:  # of an element that does not occur in nature, the nearest to its standard mass
        isotope = max(entry.isotopes, key=lambda number: (entry[number].abundance, -abs(number - entry.mass)))
    if isotope not in entry.isotopes:
        names = ', or "D", "T" or "muon"' if element == "H" else ""
        raise InputError(
            f"isotope: {element} has no isotope {isotope!r}. Give a mass number from {min(entry.isotopes)} to "
            f"{max(entry.isotopes)}{names}."
        )
    return entry[isotope].mass * AMU - entry.number  # the atom less its electrons


def _named_basis(name: str, element: str, mass: float) -> Exponents:
    if name.upper() in ("PB4-D", "PB4D"):
        if element != "H":
            raise InputError(f'basis: PB4-D is for hydrogen and muons. For {element}, use one like "11s11p11d".')
        return tuple(tuple(exponent * (mass / PROTON) ** 0.5 for exponent in shell) for shell in _PB4D)
    if match := re.fullmatch(_NAKAI_NAME, name.lower()):
        counts = [int(count) for count in match.groups() if count]
        if 0 < min(counts) <= max(counts) <= _NAKAI_MOST:
            first = _NAKAI_FIRST * mass / PROTON
            return tuple(tuple(first * 10 ** (j / 2) for j in range(count)) for count in counts)
    raise InputError(
        f'basis: `{name}` is not known. Give "PB4-D"; Nakai\'s family, like "7s7p7d", up to {_NAKAI_MOST}; or '
        "exponents."
    )


def nucleus(
    element: str,
    isotope: int | str | None = None,
    basis: str | Mapping[str, Sequence[float]] | None = None,
    *,
    mass: float | None = None,
    quantum: bool = True,
) -> Nucleus:
    """One nucleus, with its mass and its basis.

    element: its symbol.
    isotope: a mass number, or "D", "T" or "muon"; by default the commonest.
    basis: a name, or exponents in 1/bohr² by the letter of their shell. It is PB4-D for hydrogen, and else 11s11p11d.
    mass: of the bare nucleus in electron masses, in place of `isotope`.
    quantum: False for a point.
    """
    require_extra()
    mass = mass or nuclear_mass(element, isotope)
    if not quantum:
        return Nucleus(mass)
    if not isinstance(basis, Mapping):
        default = "PB4-D" if element == "H" else "11s11p11d"
        return Nucleus(mass, _named_basis(basis or default, element, mass))
    if not basis.get("s") or set(basis) - set(LETTERS):
        raise InputError("basis: give exponents for s, and if you like for p, d and f.")
    highest = max(map(LETTERS.index, basis))
    return Nucleus(mass, tuple(tuple(basis.get(letter, ())) for letter in LETTERS[: highest + 1]))


def nuclei_of(
    structure: Structure,
    nuclei: Mapping[str, Mapping[str, Any]] | None = None,
    isotopes: Mapping[str, int | str] | None = None,
) -> tuple[Nucleus, ...]:
    """A nucleus for each site of a structure.

    nuclei: the keywords of `nucleus` by element or label, like {"H": {"basis": "7s7p7d"}}. A site's own label overrules
        its file's label and its element. Sites that are not named are points. By default every hydrogen is quantum.
    isotopes: by element or label, like {"H": "D"}. They replace the masses, and a named basis follows its mass.
    """
    require_elements(structure)
    if nuclei is None:
        require_hydrogen(structure)
        nuclei = {"H": {}}

    keywords: list[Mapping[str, Any]] = [{"quantum": False}] * len(structure.labels)
    origins = ["nuclei"] * len(keywords)  # the key that a refusal names
    with located("nuclei"):
        for sites, name in by_breadth(structure, {name: name for name in nuclei}):
            for site in sites:
                keywords[site] = nuclei[name]
                origins[site] = f"nuclei.{name}"
    with located("isotopes"):
        for sites, isotope in by_breadth(structure, isotopes or {}):
            for site in sites:
                keywords[site] = {**keywords[site], "isotope": isotope, "mass": None}
                origins[site] = "isotopes"

    by_site = []
    for element, origin, chosen in zip(structure.species, origins, keywords, strict=True):
        with located(origin):
            by_site.append(nucleus(element, **chosen))
    return tuple(by_site)
