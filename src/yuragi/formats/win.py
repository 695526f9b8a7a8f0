"""Wannier90's input file, `.win`: the cell, the atoms and the projections."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located
from yuragi.files import read_text
from yuragi.formats.text import number
from yuragi.models.harmonics import SHELLS
from yuragi.models.structure import Structure, implied_element, numbered
from yuragi.units import BOHR

_BLOCK = re.compile(
    r"^[ \t]*begin[ \t:=]*(\w+)(.*?)(?:^[ \t]*end[ \t:=]*\1\b|\Z)", re.IGNORECASE | re.DOTALL | re.MULTILINE
)

# The functions of each of Wannier90's l, by mr; negative l are hybrids.
_FUNCTIONS = dict(enumerate(SHELLS.values())) | {
    -l: tuple(f"{name}-{mr}" for mr in range(1, l + 2))
    for l, name in enumerate(("sp", "sp2", "sp3", "sp3d", "sp3d2"), 1)  # noqa: E741
}
_GROUPS = {names[0].partition("-")[0] if l < 0 else "spdf"[l]: names for l, names in _FUNCTIONS.items()}  # noqa: E741
_ORDER = [name for l in sorted(_FUNCTIONS) for name in _FUNCTIONS[l]]  # noqa: E741


@dataclass(frozen=True, eq=False)
class Win:
    cell: Array | None  # (3, 3), Å
    structure: Structure | None
    functions: int | None  # num_wann
    spinors: bool
    projections: list[tuple[Array, str]]  # the fractional centre and the name of each trial orbital, if understood


def read_win(path: Path) -> Win:
    text = re.sub(r"[!#].*", "", read_text(path))
    blocks: dict[str, list[tuple[str, str]]] = {}  # each line with its place
    for match in _BLOCK.finditer(text):
        first = text.count("\n", 0, match.start(2)) + 1
        if match.end(2) == match.end():
            raise InputError(
                f"{path}:{first}: the block `{match[1]}` has no end. The file may be truncated; copy it again."
            )
        lines = enumerate(match[2].split("\n"), first)
        blocks[match[1].lower()] = [(f"{path}:{count}", line.strip()) for count, line in lines if line.strip()]
    keywords = _BLOCK.sub("", text).lower()

    def value(key: str, pattern: str) -> str:
        match = re.search(rf"\b{key}[ \t]*[=:]?[ \t]*({pattern})", keywords)
        return match[1] if match else ""

    cell = structure = None
    if "unit_cell_cart" in blocks:
        scale, rows = _length_unit(blocks["unit_cell_cart"])
        if len(rows) != 3:
            raise InputError(f"{path}: the block unit_cell_cart must hold three vectors, not {len(rows)}.")
        cell = scale * np.array([_vector(line.replace(",", " ").split(), where) for where, line in rows])
        with located(path):
            Structure(cell, np.zeros((0, 3)), ())
    projections: list[tuple[Array, str]] = []
    if cell is not None:
        structure, symbols = _atoms(blocks, cell)
        scale, rows = _length_unit(blocks.get("projections", []))
        try:
            projections = [
                each for _, line in rows for each in _projections(line, structure, symbols, scale * np.linalg.inv(cell))
            ]
            if selected := value("select_projections", r"[-\d, \t]+"):
                ranges = [[*map(int, part.split("-"))] for part in re.findall(r"\d+(?:[ \t]*-[ \t]*\d+)?", selected)]
                projections = [projections[i - 1] for ends in ranges for i in range(ends[0], ends[-1] + 1)]
        except (ValueError, LookupError):  # projections are only a hint, and may be `random`
            projections = []
    count = value("num_wann", r"\d+")
    return Win(cell, structure, int(count) if count else None, bool(value("spinors", r"\.?t")), projections)


def _length_unit(rows: list[tuple[str, str]]) -> tuple[float, list[tuple[str, str]]]:
    """Å per unit of a block, and its rows after the line that names the unit."""
    if rows and (match := re.fullmatch(r"(bohr)|ang\w*", rows[0][1], re.IGNORECASE)):
        return BOHR if match[1] else 1.0, rows[1:]
    return 1.0, rows


def _vector(words: list[str], where: str) -> Array:
    if len(words) != 3:
        raise InputError(f"{where}: expected three numbers, but found {len(words)}. Correct the line.")
    return np.array([number(word, where) for word in words])


def _atoms(blocks: dict[str, list[tuple[str, str]]], cell: Array) -> tuple[Structure | None, list[str]]:
    """The structure, and each atom's symbol in lower case."""
    scale, rows = _length_unit(blocks.get("atoms_frac") or blocks.get("atoms_cart", []))
    if not rows:
        return None, []
    words = [line.replace(",", " ").split() or ["?"] for _, line in rows]
    positions = np.array([_vector(own[1:], where) for own, (where, _) in zip(words, rows, strict=True)])
    if not blocks.get("atoms_frac"):
        positions = scale * positions @ np.linalg.inv(cell)
    symbols = [own[0].capitalize() for own in words]
    return Structure(cell, positions, numbered(symbols), tuple(map(implied_element, symbols))), [
        s.lower() for s in symbols
    ]


def _projections(line: str, atoms: Structure | None, symbols: list[str], inverse: Array) -> list[tuple[Array, str]]:
    """One line's trial orbitals. Wannier90 sorts those of a site by l and mr, however they are written."""
    site, states, *options = re.sub(r"\s", "", line.lower()).split(":")
    if site[:2] in ("c=", "f="):
        position = _vector(site[2:].split(","), "")
        centres = [position @ inverse if site[0] == "c" else position]
    else:
        centres = [atoms.positions[i] for i, symbol in enumerate(symbols) if atoms and symbol == site]
    names: set[str] = set()
    for state in states.split(";"):
        if match := re.fullmatch(r"l=(-?\d)(?:,mr=([\d,]+))?", state):
            shell = _FUNCTIONS[int(match[1])]
            names.update([shell[int(mr) - 1] for mr in match[2].split(",")] if match[2] else shell)
        else:
            names.update(name for word in state.split(",") for name in _GROUPS.get(word, [word]))
    # With axes of their own, these are not the harmonics of the crystal's x, y and z.
    prime = "'" * any(option[:2] in ("x=", "z=") for option in options)
    return [(centre, name + prime) for centre in centres for name in sorted(names, key=_ORDER.index)]
