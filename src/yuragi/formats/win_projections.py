"""Wannier90's trial orbitals, which name its functions and say roughly where they lie.

Each line of the block `projections` is `site : states`, and perhaps options after another colon:

    Fe: d; s                    on every atom of that symbol
    f=0.5,0,0: l=1,mr=2,3       at a fractional point, by Wannier90's numbers l and mr
    c=0,0,1.2: sp3: z=1,1,1     at a Cartesian point, with an axis of their own
"""

import re
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.formats.text import number
from yuragi.models.harmonics import SHELLS

_HYBRIDS = {
    "sp": ("sp-1", "sp-2"),
    "sp2": ("sp2-1", "sp2-2", "sp2-3"),
    "sp3": ("sp3-1", "sp3-2", "sp3-3", "sp3-4"),
    "sp3d": ("sp3d-1", "sp3d-2", "sp3d-3", "sp3d-4", "sp3d-5"),
    "sp3d2": ("sp3d2-1", "sp3d2-2", "sp3d2-3", "sp3d2-4", "sp3d2-5", "sp3d2-6"),
}
_FUNCTIONS = SHELLS | _HYBRIDS  # of each shell, in the order of mr
_SHELL_OF_L = {-5: "sp3d2", -4: "sp3d", -3: "sp3", -2: "sp2", -1: "sp", 0: "s", 1: "p", 2: "d", 3: "f"}
# Wannier90 sorts the functions of a site by l and mr, however they are written.
_ORDER = [name for shell in _SHELL_OF_L.values() for name in _FUNCTIONS[shell]]

TURNED = "'"  # ends the name of a function with axes of its own, which is no harmonic of the crystal's x, y and z


class Projection(NamedTuple):
    """One trial orbital."""

    centre: Array  # (3,), fractional
    name: str  # like "dxy" or "sp3-2"


def function_name(l: int, mr: int) -> str:  # noqa: E741
    """The name of Wannier90's trial orbital with these two numbers. Raises LookupError if there is none."""
    return _FUNCTIONS[_SHELL_OF_L[l]][mr - 1]


def projections_in(line: str, atoms: list[tuple[str, Array]], to_fractional: Array) -> list[Projection]:
    """The trial orbitals of one line, site by site. Raises ValueError or LookupError if it is not understood.

    atoms: each atom's symbol in lower case, and its fractional position, (3,).
    to_fractional: what a Cartesian point in the block's unit is multiplied by, (3, 3).
    """
    site, states, *options = re.sub(r"\s", "", line.lower()).split(":")
    centres = _centres(site, atoms, to_fractional)
    names = _names(states)
    has_own_axes = any(option.startswith(("x=", "z=")) for option in options)
    mark = TURNED if has_own_axes else ""
    projections = []
    for centre in centres:
        projections += [Projection(centre, name + mark) for name in sorted(names, key=_ORDER.index)]
    return projections


def _centres(site: str, atoms: list[tuple[str, Array]], to_fractional: Array) -> list[Array]:
    """The fractional positions, each (3,), that `fe`, `f=0.5,0,0` or `c=0,0,1.2` stands for."""
    if not site.startswith(("c=", "f=")):
        return [position for symbol, position in atoms if symbol == site]
    x, y, z = (number(word, "projections") for word in site[2:].split(","))
    point = np.array([x, y, z])
    return [point @ to_fractional if site.startswith("c=") else point]


def _names(states: str) -> set[str]:
    """The functions in `d;s`, `px,py` or `l=1,mr=2,3`."""
    names: set[str] = set()
    for state in states.split(";"):
        numbers = re.fullmatch(r"l=(?P<l>-?\d)(?:,mr=(?P<mr>[\d,]+))?", state)
        if not numbers:
            for word in state.split(","):
                names.update(_FUNCTIONS.get(word, [word]))  # a shell, or one function
        elif numbers["mr"]:
            names.update(function_name(int(numbers["l"]), int(mr)) for mr in numbers["mr"].split(","))
        else:
            names.update(_FUNCTIONS[_SHELL_OF_L[int(numbers["l"])]])
    return names


def selected(projections: list[Projection], selection: str) -> list[Projection]:
    """Those that a `select_projections` like `1, 4-6` keeps. It counts from 1."""
    kept = []
    for first, last in re.findall(r"(\d+)(?:[ \t]*-[ \t]*(\d+))?", selection):
        kept += [projections[i - 1] for i in range(int(first), int(last or first) + 1)]
    return kept
