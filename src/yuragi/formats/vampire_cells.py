"""VAMPIRE's unit cell with its bonds, as a .ucf file gives it.

    3.0 3.0 3.0                 the lengths of the cell, in Å
    1 0 0                       its shape
    0 1 0
    0 0 1
    2                           the number of atoms
    0  0.0 0.0 0.0  0           each with its number, position and material, counted from 0
    1  0.5 0.5 0.5  0
    16 isotropic                the number of bonds, and their type
    0  0 1  0 0 0  1e-21        each with its number, two atoms, the second's cell, and its values in joules
    ...

A `#` starts a comment. If the type is like `normalised-isotropic`, the values are factors to `exchange-matrix`.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.formats.spin_bonds import LARGEST_NUMBER, check_cell
from yuragi.formats.text import Lines, number
from yuragi.models.bonds import Bonds
from yuragi.models.structure import Structure
from yuragi.units import JOULE

MOST_MATERIALS = 1000  # they count from 0 or 1 up to below this; a larger number is a mistake

# How many values a bond of each type has.
_OLD_WIDTHS = {"0": 1, "1": 3, "2": 9}
_WIDTHS = {"isotropic": 1, "vectorial": 3, "tensorial": 9} | _OLD_WIDTHS

_TB2J_FIRST_LINE = "# Unit cell size (Angstrom):"
_MOST_DIGITS = 9  # of a count; no file that can be read has more lines
_SAME_LENGTH = 1e-4  # relative; the lengths and the shape are both rounded


class UnitCell(NamedTuple):
    cell: Array  # (3, 3), Å
    positions: Array  # (n_sites, 3), fractional
    categories: Array  # (n_sites,), from 0; each is a material, unless heights choose that
    bonds: Bonds
    matrices: Array  # (n_bonds, 3, 3), in eV, or else factors to `exchange-matrix`
    shells: Array | None  # (n_bonds,), from 0, choosing the `exchange-matrix`; None if the matrices are energies
    places: Array  # (n_bonds,), the line that gave each
    is_from_tb2j: bool = False
    is_old_form: bool = False  # its type of exchange is a number, which VAMPIRE 6 and 7 refuse

    @property
    def is_normalised(self) -> bool:
        """Whether the matrices are factors to `exchange-matrix`."""
        return self.shells is not None

    def plain_structure(self) -> Structure:
        """The cell and its sites, which are labelled by their numbers."""
        return Structure(self.cell, self.positions, tuple(map(str, range(len(self.positions)))))


def read_unit_cell(path: Path) -> UnitCell:
    """The cell, sites and bonds of a .ucf file, in Å and eV."""
    lines = Lines(path)
    is_from_tb2j = path.name.startswith("vampire.UCF") or lines.all[0] == _TB2J_FIRST_LINE
    _drop_comments(lines)
    cell = _read_cell(lines)
    positions, categories = _read_atoms(lines)
    n_bonds, bond_type = _read_bond_heading(lines, is_from_tb2j)
    bonds, matrices, places = _read_bonds(
        lines, n_bonds, _WIDTHS[bond_type.removeprefix("normalised-")], len(positions)
    )
    _check_end(lines, n_bonds)

    if bond_type.startswith("normalised"):
        if (matrices * (1 - np.eye(3))).any():
            warn(
                f"{path.name} is `normalised-tensorial`, of which VAMPIRE keeps only the diagonal, and so it was read. "
                "To keep the rest, give the bonds in joules, as `tensorial`."
            )
        matrices = matrices * np.eye(3)
        shells = np.zeros(n_bonds, int)
    else:
        matrices = matrices * JOULE
        shells = None
    is_old_form = bond_type in _OLD_WIDTHS
    return UnitCell(cell, positions, categories, bonds, matrices, shells, places, is_from_tb2j, is_old_form)


def _drop_comments(lines: Lines) -> None:
    """Make the cursor skip the lines that are comments, and cut the comments off the others."""
    kept = [count for count in lines.numbers if not lines.all[count - 1].lstrip().startswith("#")]
    lines.numbers = kept or [1]  # a message needs a line to name, even if all are comments
    lines.all = [line.partition("#")[0] for line in lines.all]


def _read_cell(lines: Lines) -> Array:
    """(3, 3), in Å: each row of the shape times its length.

    TB2J divides the columns by the lengths instead. That shows in which of the two readings has rows of those lengths.
    """
    lengths = lines.table(1, 3, "the size of the cell")[0]
    shape = lines.table(3, 3, "the shape of the cell")

    def has_those_lengths(cell: Array) -> bool:
        return np.allclose(np.linalg.norm(cell, axis=1), lengths, rtol=_SAME_LENGTH)

    by_rows = lengths[:, None] * shape
    by_columns = shape * lengths
    if has_those_lengths(by_columns) and not has_those_lengths(by_rows):
        return by_columns
    return by_rows


def _read_count(lines: Lines, what: str) -> tuple[int, list[str]]:
    """The count that starts the next line, and the words after it."""
    first, *rest = lines.words(what) or [""]
    if not first.isdecimal() or len(first) > _MOST_DIGITS:
        raise InputError(f"{lines.where(-1)}: expected {what}, but found `{first[:40]}`. Check the file.")
    return int(first), rest


def _read_atoms(lines: Lines) -> tuple[Array, Array]:
    """Their fractional positions, (n_sites, 3), and their categories, (n_sites,)."""
    n_atoms, _ = _read_count(lines, "the number of atoms")
    positions = []
    categories = []
    for _atom in range(n_atoms):
        words = lines.words("the last atom")
        where = lines.where(-1)
        if len(words) < 4:
            raise InputError(f"{where}: expected an atom's number and position. Correct the line.")
        positions.append([number(word, where) for word in words[1:4]])
        category = number(words[4], where) if len(words) > 4 else 0
        if category not in range(MOST_MATERIALS):
            raise InputError(f"{where}: an atom's material must be a whole number, counted from 0. Correct the line.")
        categories.append(category)
    return np.reshape(positions, (-1, 3)), np.array(categories, int)


def _read_bond_heading(lines: Lines, is_from_tb2j: bool) -> tuple[int, str]:
    """The number of bonds, and their type in lower case, which is one that VAMPIRE knows."""
    n_bonds, rest = _read_count(lines, "the number of bonds")
    bond_type = rest[0].lower() if rest else ""
    if bond_type.removeprefix("normalised-") not in _WIDTHS:
        cure = "Give TB2J's exchange.out." if is_from_tb2j else "Use isotropic, vectorial or tensorial."
        raise InputError(f"{lines.where(-1)}: the type `{bond_type}` is not known, to VAMPIRE either. {cure}")
    return n_bonds, bond_type


def _read_bonds(lines: Lines, n_bonds: int, width: int, n_atoms: int) -> tuple[Bonds, Array, Array]:
    """The bonds, their matrices in the file's unit, (n_bonds, 3, 3), and their lines, (n_bonds,).

    width: how many values each has.
    """
    table = lines.table(n_bonds, 6 + width, "the bonds")
    places = np.array([lines.where(ahead) for ahead in range(-n_bonds, 0)])
    ends = table[:, 1:3]
    cells = table[:, 3:6]
    values = table[:, 6:]
    for bond, where in enumerate(places):
        if not all(end.is_integer() and 0 <= end < n_atoms for end in ends[bond]):
            raise InputError(f"{where}: atoms count from 0 to {n_atoms - 1}. Correct the line.")
        check_cell(cells[bond], where)
        if np.abs(table[bond]).max() > LARGEST_NUMBER:
            raise InputError(f"{where}: this exchange is too large for any unit. Correct the line.")
    # Nine values are a tensor by rows. One or three are its diagonal.
    matrices = values.reshape(-1, 3, 3) if width == 9 else values[:, :, None] * np.eye(3)
    return Bonds(ends.astype(int), cells.astype(int)), matrices, places


def _check_end(lines: Lines, n_bonds: int) -> None:
    """Only the count of biquadratic bonds may follow, and it must be 0."""
    if lines.remaining and lines.peek()[:1] != ["0"]:
        raise InputError(
            f"{lines.where()}: more follows the {n_bonds} bonds. Correct their number; biquadratic exchange is not "
            "supported."
        )
