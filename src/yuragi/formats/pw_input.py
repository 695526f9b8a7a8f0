"""The crystal in an input file of pw.x: the namelist &SYSTEM, and the cards below it.

For an antiferromagnet, whose two sublattices are two species:

    &SYSTEM
      ibrav = 1, A = 2.88, nat = 2, ntyp = 2          with ibrav = 0, the card CELL_PARAMETERS gives the cell
      starting_magnetization(1) = 0.5, starting_magnetization(2) = -0.5
    /
    ATOMIC_SPECIES
    Cr1  52.0  Cr.upf
    Cr2  52.0  Cr.upf
    ATOMIC_POSITIONS {crystal}
    Cr1  0    0    0
    Cr2  1/2  1/2  1/2
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, warn
from yuragi.files import LARGEST_TABLE, read_text
from yuragi.formats.chemistry import element_of
from yuragi.formats.espresso_text import bravais_cell
from yuragi.formats.text import number
from yuragi.models.site_names import with_file_labels
from yuragi.models.structure import Structure, numbered, require_few_sites
from yuragi.units import BOHR

# The keys of &SYSTEM that bear on the crystal.
_REAL_KEYS = re.compile(r"[abc]|cos(ab|ac|bc)|celldm.*|starting_magnetization.*")
_INTEGER_KEYS = ("ibrav", "nat", "ntyp", "space_group")
_ARRAYS = ("celldm", "starting_magnetization")


class _Row(NamedTuple):
    """A line that is not blank."""

    words: list[str]
    where: str  # the file and line


class _Card(NamedTuple):
    option: str  # what follows its name, in lower case: mostly a unit
    rows: list[_Row]
    next_row: _Row | None  # the one below them


def read_pw_input(path: Path) -> tuple[Structure, Array]:
    """The structure, whose species are its labels, and each site's `starting_magnetization`, (site,)."""
    text = read_text(path, LARGEST_TABLE)
    system = _system(text, path)
    if system.get("space_group"):
        raise InputError(f"{path}: positions by `space_group` are not read. Give the output of pw.x instead.")
    with located(path):
        require_few_sites(system["nat"])

    rows = _rows(text, path)
    cell, alat = _cell(system, rows, path)
    sites = _card("ATOMIC_POSITIONS", rows, path, count=system["nat"], width=4)
    positions = _positions(sites, cell, alat, path)
    species_card = _card("ATOMIC_SPECIES", rows, path, count=system["ntyp"], width=1)
    species = [row.words[0] for row in species_card.rows]
    elements = _elements(sites, species)
    _warn_of_further_sites(sites, species)

    labels = [row.words[0] for row in sites.rows]
    moments = [system.get(f"starting_magnetization({species.index(label) + 1})", 0.0) for label in labels]
    with located(path):
        structure = Structure(cell, positions, numbered(elements), elements)
    return with_file_labels(structure, labels), np.array(moments, float)


def _system(text: str, path: Path) -> dict[str, Any]:
    """The numbers of &SYSTEM, by their names in lower case."""
    # Strings and comments go first, so that the next slash ends the namelist.
    bare = re.sub(r"'[^'\n]*'|\"[^\"\n]*\"|!.*", " ", text.lower())
    namelist = bare.partition("&system")[2].partition("/")[0]
    system: dict[str, Any] = {}
    for key, word in _assignments(namelist):
        if _REAL_KEYS.fullmatch(key):
            system[key] = number(word, f"{path}: {key}")
        elif key in _INTEGER_KEYS and re.fullmatch(r"[-+]?\d{1,9}", word):
            system[key] = int(word)
    if system.get("space_group"):  # which needs no ibrav
        system.setdefault("ibrav", 0)
    for key in ("ibrav", "nat", "ntyp"):
        is_count = key != "ibrav"
        if key not in system or (is_count and system[key] < 1):
            raise InputError(f"{path}: &SYSTEM needs `{key}`, a whole number. Add it.")
    return system


def _assignments(namelist: str) -> Iterator[tuple[str, str]]:
    """Each name in a namelist, with the word that it is set to."""
    # Split at each `name =` or `name(index) =`, which leaves threes: the name, the index, and what follows them.
    _, *pieces = re.split(r"\b([a-z]\w*)\s*(?:\(([\d\s,:]*)\)\s*)?=", namelist)
    for name, index, right_side in zip(pieces[::3], pieces[1::3], pieces[2::3], strict=True):
        words = re.split(r"\s*,\s*|\s+", right_side.strip())
        if name in _ARRAYS:
            yield from _array_entries(name, index or "", words)
        else:
            yield name, words[0]


def _array_entries(name: str, index: str, words: list[str]) -> Iterator[tuple[str, str]]:
    """`celldm = 7.5, 2*0, 0.5` gives celldm(1) to celldm(4). An `index` says where to begin."""
    first = re.match(r"\s*(\d{1,3})", index)
    place = int(first[1]) if first else 1
    for word in words:
        times = 1
        if repeated := re.fullmatch(r"(\d{1,3})\*(.*)", word):
            times = int(repeated[1])
            word = repeated[2]
        if word:  # an empty one skips its entries
            for i in range(place, place + times):
                yield f"{name}({i})", word
        place += times


def _rows(text: str, path: Path) -> list[_Row]:
    """The lines as words, without comments, commas, and the brackets around a card's option."""
    rows = []
    for line, content in enumerate(text.split("\n"), 1):
        content = re.split("[!#]", content)[0]
        if words := re.sub(r"[{}(),]", " ", content).split():
            rows.append(_Row(words, f"{path}:{line}"))
    return rows


def _card(name: str, rows: list[_Row], path: Path, *, count: int, width: int) -> _Card:
    """The card of this name, which must have `count` rows of at least `width` words."""
    start = next((i for i, row in enumerate(rows) if row.words[0].upper() == name), None)
    if start is None:
        raise InputError(f"{path}: the card {name} is missing. Add it.")
    heading, *below = rows[start:]
    body = below[:count]
    if len(body) < count or min(len(row.words) for row in body) < width:
        raise InputError(f"{heading.where}: {name} needs {count} complete rows. Check the card against &SYSTEM.")
    option = " ".join(heading.words[1:]).lower()
    return _Card(option, body, next_row=below[count] if len(below) > count else None)


def _cell(system: dict[str, Any], rows: list[_Row], path: Path) -> tuple[Array, float]:
    """The lattice vectors as rows, (3, 3), and the length `alat`; both in Å."""
    celldm = _celldm(system)
    alat = celldm[0] * BOHR  # zero if &SYSTEM gives none
    if system["ibrav"]:
        with located(path):
            return alat * bravais_cell(system["ibrav"], celldm), alat

    card = _card("CELL_PARAMETERS", rows, path, count=3, width=3)
    unit = card.option
    if stated := re.fullmatch(r"alat ?= ?(\S+)", unit):  # pasted from an output
        unit = "alat"
        alat = BOHR * number(stated[1], f"{path}: CELL_PARAMETERS")
    scales = {"angstrom": 1.0, "bohr": BOHR, "alat": alat}
    scale = scales.get(unit, alat or BOHR)  # pw.x takes any other word, such as `cubic`, as no unit
    cell = scale * np.array([[number(word, row.where) for word in row.words[:3]] for row in card.rows])
    return cell, alat or float(np.linalg.norm(cell[0]))


def _celldm(system: dict[str, Any]) -> Array:
    """pw.x's `celldm`, (6,): a in bohr, b/a, c/a and three cosines. A file may give A, B, C in Å and cosAB … for it."""
    a = system.get("a")
    if not a:
        return np.array([system.get(f"celldm({i})", 0.0) for i in range(1, 7)])
    cos_ab, cos_ac, cos_bc = (system.get(key, 0.0) for key in ("cosab", "cosac", "cosbc"))
    if system["ibrav"] == 14:  # triclinic
        cosines = (cos_bc, cos_ac, cos_ab)
    elif system["ibrav"] in (-12, -13):  # monoclinic, with b as the unique axis
        cosines = (0, cos_ac, 0)
    else:
        cosines = (cos_ab, 0, 0)
    return np.array([a / BOHR, system.get("b", 0.0) / a, system.get("c", 0.0) / a, *cosines])


def _positions(sites: _Card, cell: Array, alat: float, path: Path) -> Array:
    """The fractional positions, (site, 3)."""
    unit = sites.option or "alat"
    axes = {"crystal": cell, "angstrom": np.eye(3), "bohr": BOHR * np.eye(3), "alat": alat * np.eye(3)}  # Å
    if unit not in axes:
        raise InputError(f"{path}: ATOMIC_POSITIONS in `{unit}` are not read. Give one of {', '.join(axes)}.")
    given = np.array([[_coordinate(word, row.where) for word in row.words[1:4]] for row in sites.rows])
    if unit == "crystal":
        return given
    return given @ axes[unit] @ np.linalg.pinv(cell)  # a flat cell has no inverse, and `Structure` will refuse it


def _coordinate(word: str, where: str) -> float:
    """A number, or a sum of fractions like 1/3 or 1-1/3, which pw.x takes as well."""
    quotient = r"\d+(?:\.\d*)?(?:/[1-9]\d*(?:\.\d*)?)?"
    if not re.fullmatch(rf"[-+]?{quotient}(?:[-+]{quotient})*", word):
        return number(word, where)
    terms = [term.partition("/") for term in re.findall(rf"[-+]?{quotient}", word)]
    return sum(number(above, where) / number(below or "1", where) for above, _, below in terms)


def _elements(sites: _Card, species: list[str]) -> tuple[str, ...]:
    """The element of each site, from the name of its species."""
    elements = []
    for row in sites.rows:
        name = row.words[0]
        element = element_of(name)
        if name not in species or not element:
            raise InputError(f"{row.where}: `{name}` must be in ATOMIC_SPECIES, and start with an element. Correct it.")
        elements.append(element)
    return tuple(elements)


def _warn_of_further_sites(sites: _Card, species: list[str]) -> None:
    row = sites.next_row
    if row and row.words[0] in species and len(row.words) > 3:
        nat = len(sites.rows)
        warn(f"{row.where}: this site and any after it are left out, since nat = {nat}. Correct one of them.")
