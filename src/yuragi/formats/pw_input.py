"""The crystal in an input file of pw.x."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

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

_Row = tuple[list[str], str]  # the words of a line, and where it is


def read_pw_input(path: Path) -> tuple[Structure, Array]:
    """The structure, whose species are its labels, and each site's `starting_magnetization`."""
    text = read_text(path, LARGEST_TABLE)
    system = _system(text, path)
    rows = [
        (words, f"{path}:{count}")
        for count, line in enumerate(text.split("\n"), 1)
        if (words := re.sub(r"[{}(),]", " ", re.split("[!#]", line)[0]).split())
    ]
    if system.get("space_group"):
        raise InputError(f"{path}: positions by `space_group` are not read. Give the output of pw.x instead.")
    with located(path):
        require_few_sites(system["nat"])
    cell, alat = _cell(system, rows, path)
    unit, sites = _card("ATOMIC_POSITIONS", system["nat"], 4, rows, path)
    units = {"crystal": cell, "angstrom": np.eye(3), "bohr": BOHR * np.eye(3), "alat": alat * np.eye(3)}
    if (unit or "alat") not in units:
        raise InputError(f"{path}: ATOMIC_POSITIONS in `{unit}` are not read. Give one of {', '.join(units)}.")
    given = np.array([[_coordinate(word, where) for word in words[1:4]] for words, where in sites])

    species = [words[0] for words, _ in _card("ATOMIC_SPECIES", system["ntyp"], 1, rows, path)[1]]
    for (name, *_), where in sites:
        if name not in species or not element_of(name):
            raise InputError(f"{where}: `{name}` must be in ATOMIC_SPECIES, and start with an element. Correct it.")
    for words, where in rows[rows.index(sites[-1]) + 1 :][:1]:
        if words[0] in species and len(words) > 3:
            warn(f"{where}: this site and any after it are left out, since nat = {system['nat']}. Correct one of them.")
    names = [words[0] for words, _ in sites]
    elements = tuple(element_of(name) or "" for name in names)
    moments = [system.get(f"starting_magnetization({species.index(name) + 1})", 0.0) for name in names]
    with located(path):
        positions = given if unit == "crystal" else given @ units[unit or "alat"] @ np.linalg.pinv(cell)
        structure = Structure(cell, positions, numbered(elements), elements)
    return with_file_labels(structure, names), np.array(moments, float)


def _system(text: str, path: Path) -> dict[str, Any]:
    """The numbers of &SYSTEM, by their names in lower case."""
    bare = re.sub(r"'[^'\n]*'|\"[^\"\n]*\"|!.*", " ", text.lower())  # so that a slash ends the namelist
    body = bare.partition("&system")[2].partition("/")[0]
    system: dict[str, Any] = {}
    for key, word in _assignments(body):
        if re.fullmatch(r"[abc]|cos(ab|ac|bc)|celldm.*|starting_magnetization.*", key):
            system[key] = number(word, f"{path}: {key}")
        elif key in ("ibrav", "nat", "ntyp", "space_group") and re.fullmatch(r"[-+]?\d{1,9}", word):
            system[key] = int(word)
    system.setdefault("ibrav", 0 if system.get("space_group") else None)
    for key in ("ibrav", "nat", "ntyp"):
        if not isinstance(system.get(key), int) or (key != "ibrav" and system[key] < 1):
            raise InputError(f"{path}: &SYSTEM needs `{key}`, a whole number. Add it.")
    return system


def _assignments(namelist: str) -> Iterator[tuple[str, str]]:
    """Each name with its value. `celldm = 7.5, 2*0, 0.5` fills an array, and gives celldm(1) to celldm(4)."""
    _, *pieces = re.split(r"\b([a-z]\w*)\s*(?:\(([\d\s,:]*)\)\s*)?=", namelist)
    for name, index, values in zip(pieces[::3], pieces[1::3], pieces[2::3], strict=True):
        words = re.split(r"\s*,\s*|\s+", values.strip())  # an empty one skips an element
        if name not in ("celldm", "starting_magnetization"):
            yield name, words[0]
            continue
        first = re.match(r"\s*(\d{1,3})", index or "")
        place = int(first[1]) if first else 1
        for word in words:
            repeated = re.fullmatch(r"(\d{1,3})\*(.*)", word)
            times, value = (int(repeated[1]), repeated[2]) if repeated else (1, word)
            if value:
                yield from ((f"{name}({i})", value) for i in range(place, place + times))
            place += times


def _card(name: str, count: int, width: int, rows: list[_Row], path: Path) -> tuple[str, list[_Row]]:
    """Its option in lower case, and its `count` rows."""
    start = next((i for i, (words, _) in enumerate(rows) if words[0].upper() == name), None)
    if start is None:
        raise InputError(f"{path}: the card {name} is missing. Add it.")
    heading, where = rows[start]
    body = rows[start + 1 : start + 1 + count]
    if len(body) < count or min(len(words) for words, _ in body) < width:
        raise InputError(f"{where}: {name} needs {count} complete rows. Check the card against &SYSTEM.")
    return " ".join(heading[1:]).lower(), body


def _coordinate(word: str, where: str) -> float:
    """pw.x takes sums of fractions, like 1/3 or 1-1/3."""
    quotient = r"\d+(?:\.\d*)?(?:/[1-9]\d*(?:\.\d*)?)?"
    if not re.fullmatch(rf"[-+]?{quotient}(?:[-+]{quotient})*", word):
        return number(word, where)
    terms = [term.partition("/") for term in re.findall(rf"[-+]?{quotient}", word)]
    return sum(number(above, where) / number(below or "1", where) for above, _, below in terms)


def _cell(system: dict[str, Any], rows: list[_Row], path: Path) -> tuple[Array, float]:
    """The lattice vectors and the length `alat`, in Å."""
    ibrav = system["ibrav"]
    celldm = np.array([system.get(f"celldm({i})", 0.0) for i in range(1, 7)])
    if a := system.get("a"):
        ab, ac, bc = (system.get(key, 0.0) for key in ("cosab", "cosac", "cosbc"))
        cosines = (bc, ac, ab) if ibrav == 14 else (0, ac, 0) if ibrav in (-12, -13) else (ab, 0, 0)
        celldm = np.array([a / BOHR, system.get("b", 0.0) / a, system.get("c", 0.0) / a, *cosines])
    alat = celldm[0] * BOHR
    if ibrav:
        with located(path):
            return alat * bravais_cell(ibrav, celldm), alat

    unit, vectors = _card("CELL_PARAMETERS", 3, 3, rows, path)
    if stated := re.fullmatch(r"alat ?= ?(\S+)", unit):  # pasted from an output
        unit, alat = "alat", BOHR * number(stated[1], f"{path}: CELL_PARAMETERS")
    scales = {"angstrom": 1.0, "bohr": BOHR, "alat": alat}
    scale = scales.get(unit, alat or BOHR)  # pw.x takes any other word, such as `cubic`, as no unit
    cell = scale * np.array([[number(word, where) for word in words[:3]] for words, where in vectors])
    return cell, alat or float(np.linalg.norm(cell[0]))
