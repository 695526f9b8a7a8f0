"""Wannier90's log, `.wout`: it repeats the cell, the atoms, the mesh and the projections, and ends with the centres."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from yuragi._types import Array
from yuragi.errors import located
from yuragi.files import read_text
from yuragi.formats.win import Win, function_name
from yuragi.models.structure import Structure, implied_element, numbered
from yuragi.units import BOHR

_DECIMAL = r"-?\d*\.\d+"


@dataclass(frozen=True, eq=False)
class Wout:
    setup: Win
    centres: Array | None  # (n, 3), Cartesian, Å; never moved to the home cell


def read_wout(path: Path) -> Wout:
    """What the log says of its last run. A restart adds to the log, and may leave the centres to an earlier run."""
    text = read_text(path)
    lattices = list(re.finditer(r"Lattice Vectors \((Ang|Bohr)\)\s*\n((?:\s*a_\d.*\n){3})", text))
    if not lattices:
        return Wout(Win(), None)
    run = text[lattices[-1].start() :]
    scale = BOHR if lattices[-1][1] == "Bohr" else 1.0
    # Wide numbers run together, but each has six decimals.
    vectors = re.findall(r"-?\d*\.\d{6}", re.sub(r"a_\d", "", lattices[-1][2]))
    if len(vectors) != 9:
        return Wout(Win(), None)
    cell = scale * np.array(vectors, float).reshape(3, 3)
    with located(path):
        Structure(cell, np.zeros((0, 3)), ())

    count = re.search(r"Number of Wannier Functions\s*:\s*(\d+)", run)
    grid = re.search(r"Grid size =\s*(\d+) x\s*(\d+) x\s*(\d+)", run)
    first_k = re.search(rf"k-point +Fractional.*\n.*\n *\| +1((?: +{_DECIMAL}){{3}})", run)
    setup = Win(
        cell,
        _atoms(run, cell, scale),
        int(count[1]) if count else None,
        projections=_projections(run),
        mesh=tuple(map(int, grid.groups())) if grid else None,
        first_k=np.array(first_k[1].split(), float) if first_k else np.zeros(3),
        moved_centres=bool(re.search(r"Translating WFs to home cell\s*:\s*T", run)),
        moved_functions="Translated centres" in run,
    )
    return Wout(setup, _final_centres(text, scale))


def _atoms(run: str, cell: Array, scale: float) -> Structure | None:
    rows = re.findall(
        rf"^ *\| ([A-Za-z]\w?) *\d+(?: *{_DECIMAL}){{3}} *\|((?: *{_DECIMAL}){{3}}) *\|", run, re.MULTILINE
    )
    if not rows:
        return None
    symbols = [symbol.capitalize() for symbol, _ in rows]
    xyz = scale * np.array([re.findall(_DECIMAL, numbers) for _, numbers in rows], float)
    return Structure(cell, xyz @ np.linalg.inv(cell), numbered(symbols), tuple(map(implied_element, symbols)))


def _projections(run: str) -> list[tuple[Array, str]]:
    """The trial orbitals, which are listed from `iprint = 2` on. A second table holds those selected."""
    table = run.rpartition("Frac. Coord.   l mr")[2]
    pattern = rf"^ *\|((?: +{_DECIMAL}){{3}}) +(-?\d) +(\d) +\d((?: +{_DECIMAL}){{6}}) +{_DECIMAL} *\|"
    projections = []
    for centre, l, mr, axes in re.findall(pattern, table, re.MULTILINE):  # noqa: E741
        turned = not np.allclose(np.array(axes.split(), float), [0, 0, 1, 1, 0, 0])
        try:
            projections.append((np.array(centre.split(), float), function_name(int(l), int(mr)) + "'" * turned))
        except LookupError:
            return []
    return projections


def _final_centres(text: str, scale: float) -> Array | None:
    blocks = re.findall(r"Final State\s*\n((?: *WF centre and spread.*\n)+) *Sum of centres", text)
    if not blocks:
        return None
    rows = re.findall(rf"\( *({_DECIMAL}), *({_DECIMAL}), *({_DECIMAL}) *\)", blocks[-1])
    return scale * np.array(rows, float) if len(rows) == blocks[-1].count("\n") else None
