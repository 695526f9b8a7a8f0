"""Tables of ⟨m,0|H|n,R⟩: Wannier90's `_hr.dat` and `_tb.dat`, and H-wave's sparse kin of the first.

An `_hr.dat`, for a chain with one orbital:

    a title
    1                               the number of orbitals
    3                               the number of cells R
    2  1  2                         their degeneracies, fifteen to a line
    -1  0  0   1  1   -0.50  0.0    R, m, n, and the real and imaginary part in eV
     0  0  0   1  1    0.20  0.0
     1  0  0   1  1   -0.50  0.0

Cells that the run's mesh cannot tell apart each list the whole element, which is therefore divided by their degeneracy.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, note, warn
from yuragi.formats.text import LARGEST_INDEX, Lines
from yuragi.models.tight_binding import sum_terms
from yuragi.numerics.limits import Cost

HERMITIAN_TOLERANCE = 1e-4  # eV; a hundred times the rounding of `_hr.dat`
MOST_ORBITALS = 2000  # H(R) then takes 64 MB for each cell

# From cells R, (cell, 3), to their degeneracies, (cell,), by what is known of the lattice and the mesh.
Degeneracies = Callable[[Array], Array]

# The columns of a row.
_CELL = slice(0, 3)
_ORBITALS = slice(3, 5)
_INDICES = slice(0, 5)  # both of these
_REAL = 5
_IMAGINARY = 6
_WIDTH = 7

DEGENERACIES_PER_LINE = 15
_BYTES_PER_ELEMENT = 150.0  # of H(R): one complex number takes 16, and making a model holds several copies
_NO_DEGENERACIES = np.ones(1, int)  # ones stand for any number of cells

# A comment, or any word after a number that does not itself begin like a number.
_REMARK = re.compile(r"[#!].*|(?<=\d)\s+(?!nan|inf)[^\d\s.+*−-].*", re.IGNORECASE)
_WANNIER90_TITLE = re.compile(r" written on +\d+[A-Z][a-z]{2}\d{4} at ")


@dataclass(frozen=True, eq=False)
class Table:
    """Matrix elements as a file lists them, already divided by the degeneracy of their cell."""

    path: Path
    size: int  # the number of orbitals
    indices: Array  # (element, 5): R, and the two orbitals counted from 0
    values: Array  # (element,), complex, eV
    lines: Array  # (element,), where each stands in the file
    cells: Array  # (cell, 3), as the file lists them
    degeneracies: Array  # (cell,)
    by_wannier90: bool  # the title is the one that Wannier90 writes

    @property
    def element_cells(self) -> Array:
        """R of each element, (element, 3)."""
        return self.indices[:, _CELL]

    @property
    def element_orbitals(self) -> Array:
        """m and n of each element, counted from 0, (element, 2)."""
        return self.indices[:, _ORBITALS]

    @property
    def is_sparse(self) -> bool:
        """Whether elements of its cells are left out."""
        return len(self.values) < len(self.cells) * self.size**2

    def matrices(self) -> tuple[Array, Array]:
        """The cells, (cell, 3), and t(R), (cell, size, size), eV, as `gather_cells` orders them: reversed, R is −R."""
        m, n = self.element_orbitals.T
        return sum_terms(self.element_cells, m, n, self.values, self.size)

    def hermitian(self) -> tuple[Array, Array]:
        """The same, with the rounding between t(R) and t(−R)† averaged away."""
        cells, hoppings = self.matrices()
        return cells, (hoppings + _adjoint(hoppings)) / 2

    def require_hermitian(self) -> None:
        """Refuse a table whose t(R) is not t(−R)†, and name the lines of the worst pair."""
        cells, hoppings = self.matrices()
        misfit = np.abs(hoppings - _adjoint(hoppings))
        if misfit.max() > HERMITIAN_TOLERANCE:
            r, m, n = np.unravel_index(misfit.argmax(), misfit.shape)
            pair = [(*cells[r], m, n), (*-cells[r], n, m)]
            lines = self.lines[(self.indices[:, None] == pair).all(axis=2).any(axis=1)]  # of either, if it is listed
            partner_line = f" on line {lines[1]}" if len(lines) > 1 else ""
            raise InputError(
                f"{self.path}:{lines[0]}: the Hamiltonian is not Hermitian. Element ({m + 1}, {n + 1}) at R = "
                f"{tuple(cells[r].tolist())} differs by {misfit.max():.3g} eV from the conjugate of ({n + 1}, {m + 1}) "
                f"at −R{partner_line}. Make them agree, or write the file again."
            )


class TbFile(NamedTuple):
    """What a `_tb.dat` holds."""

    table: Table
    cell: Array  # (3, 3), Å
    centres: Array  # (function, 3), Cartesian, Å


def _adjoint(hoppings: Array) -> Array:
    """t(−R)† for each R, (cell, size, size)."""
    return hoppings[::-1].conj().swapaxes(1, 2)


def read_hr(path: Path, degeneracies_of: Degeneracies | None = None) -> Table:
    """The elements of an `_hr.dat` file, which may leave out its zeros, or of WannierTools' sparse form of it.

    degeneracies_of: needed only if whole cells are left out, so that the header's list no longer matches them.
    """
    lines = _without_remarks(path)
    third_line = lines.peek(2)
    if len(third_line) == _WIDTH and "." in third_line[_REAL]:  # WannierTools: rows, orbitals, and no degeneracies
        count = int(lines.integers(1, "the number of rows", least=1)[0])
        size = _size(lines)
        degeneracies = _NO_DEGENERACIES
        what = f"its {count} hoppings"
    else:
        size = _size(lines)
        degeneracies = _degeneracies(lines)
        count = len(degeneracies) * size**2
        what = f"the hoppings of {size} orbitals in {len(degeneracies)} cells"
        if 0 < lines.remaining < count:
            return _sparse_table(lines, size, degeneracies, what, degeneracies_of)
    rows, line_numbers = _rows(lines, count, what)
    if lines.remaining:
        raise InputError(f"{lines.where()}: the file goes on after {what}. Correct its header, or remove the rest.")
    return _table(lines, size, degeneracies, rows, line_numbers)


def _sparse_table(
    lines: Lines, size: int, degeneracies: Array, what: str, degeneracies_of: Degeneracies | None
) -> Table:
    """A table with fewer rows than its header allows. A file cut short differs in lacking Hermitian partners."""
    listed = lines.remaining
    full = len(degeneracies) * size**2
    rows, line_numbers = _rows(lines, listed, what)
    if not _has_all_partners(rows, negligible=HERMITIAN_TOLERANCE * degeneracies.max()):
        truncated = lines.truncated(f"the last of {what} (it has {listed} of {full} lines)")
        raise InputError(f"{truncated} A file that leaves out its zeros must list each element's Hermitian partner.")

    _, first_rows = np.unique(rows[:, _CELL], axis=0, return_index=True)
    cells = rows[np.sort(first_rows), _CELL]
    lacks_cells = len(cells) < len(degeneracies)
    ends_in_last_cell = len(degeneracies) > 2 and listed > full - size**2 + 1  # as a full table would, if cut there
    if lacks_cells and degeneracies_of and (degeneracies > 1).any():
        degeneracies = degeneracies_of(cells)
    table = _table(lines, size, degeneracies, rows, line_numbers)

    omission = f"{lines.path.name} lists {listed} of {full} elements, and the others are taken to be zero."
    if lacks_cells or ends_in_last_cell:
        warn(f"{omission} If it was cut short, copy it again.")
    else:
        note("hoppings", omission)
    return table


def _has_all_partners(rows: Array, negligible: float) -> bool:
    """Whether (−R, n, m) is among the rows, (row, 7), for each (R, m, n) whose size is over `negligible`, eV."""
    indices = rows[:, _INDICES].astype(int)
    matters = np.hypot(rows[:, _REAL], rows[:, _IMAGINARY]) > negligible
    m, n = indices[matters, _ORBITALS].T
    partners = np.column_stack([-indices[matters, _CELL], n, m])
    return set(map(tuple, indices.tolist())).issuperset(map(tuple, partners.tolist()))


def read_hwave_table(path: Path) -> Table:
    """The elements of one of H-wave's files as H-wave reads them, with a warning wherever that may surprise."""
    lines = _without_remarks(path)
    size = _size(lines)
    if (_degeneracies(lines) != 1).any():
        warn(
            f"{path.name} has degeneracies other than 1. H-wave does not divide by them, and so they were not used. "
            "If Wannier90 wrote this file, give it as model.wannier90."
        )
    if not lines.remaining:  # an empty table stands as one element that is zero
        return _table(lines, size, _NO_DEGENERACIES, np.array([[0, 0, 0, 1, 1, 0, 0]]), np.array(lines.numbers[-1:]))
    for line in lines.numbers[lines.position :]:  # H-wave ignores further columns
        lines.all[line - 1] = " ".join(lines.all[line - 1].split()[:_WIDTH])
    rows, line_numbers = _rows(lines, lines.remaining, "the matrix elements")

    has_gap_below = np.diff(line_numbers) > 1
    if has_gap_below.any():
        gap = line_numbers[has_gap_below.argmax()] + 1
        warn(f"{path}:{gap}: H-wave stops at a line with no row. The rows after it were read.")
    kept = _last_of_each_element(rows, line_numbers, path)
    highest_orbital = int(rows[:, _ORBITALS].max())
    size = max(size, min(highest_orbital, MOST_ORBITALS))  # H-wave does not read the header's count
    return _table(lines, size, _NO_DEGENERACIES, rows[kept], line_numbers[kept])


def _last_of_each_element(rows: Array, line_numbers: Array, path: Path) -> Array:
    """The indices of those rows, (row, 7), that no later one names again. Warns if a later one changes a value."""
    _, from_end, element = np.unique(rows[::-1, _INDICES], axis=0, return_index=True, return_inverse=True)
    last = (len(rows) - 1 - from_end)[element.ravel()[::-1]]  # for each row, the last that names its element
    is_overruled = (rows != rows[last]).any(axis=1)
    if is_overruled.any():
        row = is_overruled.argmax()
        later_line = line_numbers[last[row]]
        warn(f"{path}:{line_numbers[row]}: line {later_line} gives this element again, and holds, as in H-wave.")
    return np.unique(last)


def read_tb(path: Path) -> TbFile:
    """The Hamiltonian, the cell and the centres in a `_tb.dat` file.

    After a title and the three lattice vectors comes the header of an `_hr.dat`. Then each R has a line of its own,
    above rows `m n Re Im` of the Hamiltonian; and then again, above rows `m n` with x, y and z as complex numbers.
    """
    lines = Lines(path)
    lines.skip_title()
    cell = lines.table(3, 3, "the lattice vectors")
    size = _size(lines)
    degeneracies = _degeneracies(lines)

    rows = []
    line_numbers = []
    for _ in degeneracies:
        vector = lines.table(1, 3, "the lattice vectors of the Hamiltonian", whole=3)
        line_numbers += lines.numbers[lines.position : lines.position + size**2]
        elements = lines.table(size**2, 4, "the Hamiltonian", whole=2)
        rows.append(np.hstack([vector.repeat(size**2, axis=0), elements]))

    centres = np.zeros((size, 3))
    for _ in degeneracies:
        vector = lines.table(1, 3, "the lattice vectors of the position operator", whole=3)
        elements = lines.table(size**2, 8, "the position operator", whole=2)
        if not vector.any():
            diagonal = elements[:: size + 1]  # ⟨m,0|r|m,0⟩
            centres = diagonal[:, 2::2]  # the real parts
    table = _table(lines, size, degeneracies, np.vstack(rows), np.array(line_numbers))
    return TbFile(table, cell, centres)


def _without_remarks(path: Path) -> Lines:
    """The lines after the title. Fortran and H-wave stop at a row's last number, so a remark may follow it."""
    lines = Lines(path)
    body = "".join(lines.all[1:])
    # This test is far quicker than a search of each line, which most files do not need.
    has_only_numbers = body.isascii() and not body.encode().translate(None, b"0123456789 \t\r.+-eEdD")
    if not has_only_numbers:
        lines.all[1:] = [_REMARK.sub("", text) for text in lines.all[1:]]
        lines.numbers = [line for line in lines.numbers if lines.all[line - 1].strip()] or lines.numbers
    lines.skip_title()
    return lines


def _size(lines: Lines) -> int:
    size = int(lines.integers(1, "the number of orbitals", least=1)[0])
    if size > MOST_ORBITALS:
        raise InputError(f"{lines.where(-1)}: {size} orbitals are over the limit of {MOST_ORBITALS}. Check the header.")
    return size


def _degeneracies(lines: Lines) -> Array:
    """The number of cells is read, and then their degeneracies, (cell,)."""
    count = int(lines.integers(1, "the number of lattice vectors", least=1)[0])
    ones = 0
    lines_of_ones = 0
    while ones < count and set(lines.peek(lines_of_ones)) == {"1"}:
        ones += len(lines.peek(lines_of_ones))
        lines_of_ones += 1
    # Files made by hand miscount their ones. Fortran passes over a surplus, and H-wave only counts lines of 15.
    fills_its_lines = lines_of_ones == math.ceil(count / DEGENERACIES_PER_LINE)
    if ones >= count or (fills_its_lines and not _may_be_degeneracies(lines.peek(lines_of_ones))):
        lines.position += lines_of_ones
        return np.ones(count, int)
    return lines.integers(count, f"the degeneracies of {count} lattice vectors", least=1)


def _may_be_degeneracies(words: list[str]) -> bool:
    return all(word.isdigit() and int(word) for word in words)


def _rows(lines: Lines, count: int, what: str) -> tuple[Array, Array]:
    """The next rows, (count, 7), and their line numbers, (count,)."""
    line_numbers = np.array(lines.numbers[lines.position : lines.position + count], int)
    return lines.table(max(count, 1), _WIDTH, what, whole=5), line_numbers


def _table(lines: Lines, size: int, degeneracies: Array, rows: Array, line_numbers: Array) -> Table:
    """The table of a file's rows, (row, 7), once they are checked against its header and each other."""
    path = lines.path
    indices = rows[:, _INDICES].astype(int)
    indices[:, _ORBITALS] -= 1
    m, n = indices[:, _ORBITALS].T
    is_outside = (np.minimum(m, n) < 0) | (np.maximum(m, n) >= size)
    if is_outside.any():
        line = line_numbers[is_outside][0]
        raise InputError(f"{path}:{line}: orbitals are counted from 1 to {size}. Correct the line.")

    # One integer for each R is much quicker to sort than three.
    cell_keys = np.ravel_multi_index(tuple((indices[:, _CELL] + LARGEST_INDEX).T), (2 * LARGEST_INDEX + 1,) * 3)
    _, first_rows, cell_of_row = np.unique(cell_keys, return_index=True, return_inverse=True)
    cells = indices[np.sort(first_rows), _CELL]
    what = f"{path}: a model of {size} orbitals in {len(cells)} cells"
    Cost(what, "Use fewer orbitals, or shorter hoppings.", memory=_BYTES_PER_ELEMENT * len(cells) * size**2).require()
    _require_each_once((cell_of_row * size + m) * size + n, line_numbers, path)

    if (degeneracies == 1).all():
        degeneracies = np.ones(len(cells), int)
    elif len(cells) != len(degeneracies):
        raise InputError(
            f"{path}: the header gives degeneracies for {len(degeneracies)} lattice vectors, but "
            f"{len(cells)} are listed. List them all, or put the run's `.win` beside it."
        )
    place_in_header = np.argsort(np.argsort(first_rows))  # the degeneracies follow the cells' first appearance
    values = (rows[:, _REAL] + 1j * rows[:, _IMAGINARY]) / degeneracies[place_in_header[cell_of_row]]
    by_wannier90 = bool(_WANNIER90_TITLE.match(lines.all[0]))
    return Table(path, size, indices, values, line_numbers, cells, degeneracies, by_wannier90)


def _require_each_once(element_keys: Array, line_numbers: Array, path: Path) -> None:
    """Refuse the first row whose key, (row,), an earlier one has."""
    order = np.argsort(element_keys, kind="stable")
    repeats = order[1:][np.diff(element_keys[order]) == 0]
    if len(repeats):
        line = line_numbers[repeats.min()]
        raise InputError(f"{path}:{line}: this element is listed twice. Remove one of the lines.")
