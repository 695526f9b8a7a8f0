"""Wannier90's log, `.wout`: it repeats the cell, the atoms, the mesh and the projections, and ends with the centres.

These are the lines that are sought in it:

    Lattice Vectors (Ang)
      a_1     3.800000   0.000000   0.000000                                and a_2 and a_3
    | Cu   1   0.00000   0.00000   0.00000   |   0.00000   0.00000   0.00000 |      an atom: fractional, and Cartesian
    Grid size =  8 x  8 x  1
    |  Number of Wannier Functions  :  1  |
    Final State
      WF centre and spread    1  (  0.000000,  0.000000,  0.000000 )     1.25
      Sum of centres and spreads …
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from yuragi._types import Array
from yuragi.files import read_text
from yuragi.formats.win import Win, require_sound_cell, structure_of
from yuragi.formats.win_projections import TURNED, Projection, function_name
from yuragi.models.structure import Structure
from yuragi.units import BOHR

_DECIMAL = r"-?\d*\.\d+"
_LATTICE = re.compile(r"Lattice Vectors \((?P<unit>Ang|Bohr)\)\s*\n(?P<vectors>(?:\s*a_\d.*\n){3})")
# | symbol, number, fractional position | Cartesian position |
_ATOM = re.compile(
    rf"^ *\| (?P<symbol>[A-Za-z]\w?) *\d+(?: *{_DECIMAL}){{3}} *\|(?P<xyz>(?: *{_DECIMAL}){{3}}) *\|", re.MULTILINE
)
# | centre, l, mr, radial part, z axis, x axis, Z/a |
_PROJECTION = re.compile(
    rf"^ *\|(?P<centre>(?: +{_DECIMAL}){{3}}) +(?P<l>-?\d) +(?P<mr>\d) +\d"
    rf"(?P<axes>(?: +{_DECIMAL}){{6}}) +{_DECIMAL} *\|",
    re.MULTILINE,
)
_CRYSTAL_AXES = [0, 0, 1, 1, 0, 0]  # z and then x


@dataclass(frozen=True, eq=False)
class Wout:
    """The input as a log repeats it, and the centres that the run ended with."""

    setup: Win
    centres: Array | None  # (function, 3), Cartesian, Å; never moved to the home cell


def read_wout(path: Path) -> Wout:
    """What the log says of its last run. A restart adds to the log, and may leave the centres to an earlier run."""
    text = read_text(path)
    lattices = list(_LATTICE.finditer(text))
    if not lattices:
        return Wout(Win(), None)
    lattice = lattices[-1]
    scale = BOHR if lattice["unit"] == "Bohr" else 1.0
    # Wide numbers run together, but each has six decimals.
    components = re.findall(r"-?\d*\.\d{6}", re.sub(r"a_\d", "", lattice["vectors"]))
    if len(components) != 9:
        return Wout(Win(), None)
    cell = scale * np.array(components, float).reshape(3, 3)
    require_sound_cell(cell, path)
    last_run = text[lattice.start() :]
    return Wout(_setup(last_run, cell, scale), _final_centres(text, scale))


def _setup(run: str, cell: Array, scale: float) -> Win:
    """The input as the text of one run repeats it. Here and below, `scale` is Å per unit of the log's lengths."""
    num_wann = re.search(r"Number of Wannier Functions\s*:\s*(\d+)", run)
    grid = re.search(r"Grid size =\s*(\d+) x\s*(\d+) x\s*(\d+)", run)
    first_k = re.search(rf"k-point +Fractional.*\n.*\n *\| +1((?: +{_DECIMAL}){{3}})", run)
    return Win(
        cell=cell,
        structure=_atoms(run, cell, scale),
        functions=int(num_wann[1]) if num_wann else None,
        projections=_projections(run),
        mesh=tuple(map(int, grid.groups())) if grid else None,
        first_k=np.array(first_k[1].split(), float) if first_k else np.zeros(3),
        moved_centres=bool(re.search(r"Translating WFs to home cell\s*:\s*T", run)),
        moved_functions="Translated centres" in run,
    )


def _atoms(run: str, cell: Array, scale: float) -> Structure | None:
    rows = list(_ATOM.finditer(run))
    if not rows:
        return None
    symbols = [row["symbol"].capitalize() for row in rows]
    xyz = scale * np.array([re.findall(_DECIMAL, row["xyz"]) for row in rows], float)  # (atom, 3), Å
    return structure_of(cell, xyz @ np.linalg.inv(cell), symbols)


def _projections(run: str) -> list[Projection]:
    """The trial orbitals, which are listed from `iprint = 2` on. A second table holds those selected."""
    last_table = run.rpartition("Frac. Coord.   l mr")[2]
    projections = []
    for row in _PROJECTION.finditer(last_table):
        try:
            name = function_name(int(row["l"]), int(row["mr"]))
        except LookupError:
            return []
        if not np.allclose(np.array(row["axes"].split(), float), _CRYSTAL_AXES):
            name += TURNED
        projections.append(Projection(np.array(row["centre"].split(), float), name))
    return projections


def _final_centres(text: str, scale: float) -> Array | None:
    """The last centres in the log, (function, 3), Cartesian, Å; None if there are none, or one is unreadable."""
    final_states = re.findall(r"Final State\s*\n((?: *WF centre and spread.*\n)+) *Sum of centres", text)
    if not final_states:
        return None
    last_state = final_states[-1]
    centres = re.findall(rf"\( *({_DECIMAL}), *({_DECIMAL}), *({_DECIMAL}) *\)", last_state)
    is_complete = len(centres) == last_state.count("\n")
    return scale * np.array(centres, float) if is_complete else None
