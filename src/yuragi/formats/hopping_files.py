"""Tables of ⟨m,0|H|n,R⟩: Wannier90's `_hr.dat`, `_tb.dat` and `_wsvec.dat`, and H-wave's sparse kin of the first."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, note, warn
from yuragi.formats.text import Lines
from yuragi.models.tight_binding import sum_terms
from yuragi.numerics.limits import Cost

HERMITIAN_TOLERANCE = 1e-4  # eV; a hundred times the rounding of `_hr.dat`
MOST_ORBITALS = 2000

Degeneracies = Callable[[Array], Array]  # of some cells, (n, 3), from what is known of the lattice and the mesh

_REMARK = re.compile(r"[#!].*|(?<=\d)\s+(?!nan|inf)[^\d\s.+*−-].*", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Table:
    """Matrix elements as a file lists them, already divided by the degeneracy of their cell."""

    path: Path
    size: int
    indices: Array  # (m, 5): R, and the two orbitals counted from 0
    values: Array  # (m,), complex, eV
    lines: Array  # (m,), where each stands in the file
    cells: Array  # (n_R, 3), as the file lists them
    degeneracies: Array  # (n_R,)
    by_wannier90: bool  # the title is the one that Wannier90 writes

    def matrices(self) -> tuple[Array, Array]:
        """(cells, hoppings) as `gather_cells` orders them."""
        return sum_terms(self.indices[:, :3], self.indices[:, 3], self.indices[:, 4], self.values, self.size)

    def hermitian(self) -> tuple[Array, Array]:
        """The same, with the rounding between t(R) and t(−R)† averaged away."""
        cells, hoppings = self.matrices()
        return cells, (hoppings + hoppings[::-1].conj().swapaxes(1, 2)) / 2

    def require_hermitian(self) -> None:
        cells, hoppings = self.matrices()
        misfit = np.abs(hoppings - hoppings[::-1].conj().swapaxes(1, 2))
        if misfit.max() > HERMITIAN_TOLERANCE:
            r, m, n = np.unravel_index(misfit.argmax(), misfit.shape)
            pair = [(*cells[r], m, n), (*-cells[r], n, m)]
            lines = self.lines[(self.indices[:, None] == pair).all(axis=2).any(axis=1)]
            raise InputError(
                f"{self.path}:{lines[0]}: the Hamiltonian is not Hermitian. Element ({m + 1}, {n + 1}) at R = "
                f"{tuple(cells[r].tolist())} differs by {misfit.max():.3g} eV from the conjugate of ({n + 1}, {m + 1}) "
                f"at −R{f' on line {lines[1]}' if len(lines) > 1 else ''}. Make them agree, or write the file again."
            )


def _without_remarks(path: Path) -> Lines:
    """The lines after the title. Fortran and H-wave stop at a row's last number, so a remark may follow it."""
    lines = Lines(path)
    body = "".join(lines.all[1:])
    if not body.isascii() or body.encode().translate(None, b"0123456789 \t\r.+-eEdD"):
        lines.all[1:] = [_REMARK.sub("", line) for line in lines.all[1:]]
        lines.numbers = [count for count in lines.numbers if lines.all[count - 1].strip()] or lines.numbers
    lines.skip_title()
    return lines


def _size(lines: Lines) -> int:
    size = int(lines.integers(1, "the number of orbitals", least=1)[0])
    if size > MOST_ORBITALS:
        raise InputError(f"{lines.where(-1)}: {size} orbitals are over the limit of {MOST_ORBITALS}. Check the header.")
    return size


def _degeneracies(lines: Lines) -> Array:
    count = int(lines.integers(1, "the number of lattice vectors", least=1)[0])
    ones, ahead = 0, 0
    while ones < count and set(lines.peek(ahead)) == {"1"}:
        ones += len(lines.peek(ahead))
        ahead += 1
    # Files made by hand miscount their ones. Fortran passes over a surplus, and H-wave only counts lines of 15.
    fills_its_lines = ahead == -(-count // 15) and not all(word.isdigit() and int(word) for word in lines.peek(ahead))
    if ones >= count or fills_its_lines:
        lines.position += ahead
        return np.ones(count, int)
    return lines.integers(count, f"the degeneracies of {count} lattice vectors", least=1)


def _table(lines: Lines, size: int, degeneracies: Array, rows: Array, numbers: Array) -> Table:
    indices = rows[:, :5].astype(int) - [0, 0, 0, 1, 1]
    if (wrong := ((indices[:, 3:] < 0) | (indices[:, 3:] >= size)).any(axis=1)).any():
        raise InputError(f"{lines.path}:{numbers[wrong][0]}: orbitals are counted from 1 to {size}. Correct the line.")
    keys = np.ravel_multi_index(tuple((indices[:, :3] + 10**4).T), (2 * 10**4 + 1,) * 3)
    _, first, cell = np.unique(keys, return_index=True, return_inverse=True)
    what = f"{lines.path}: a model of {size} orbitals in {len(first)} cells"
    Cost(what, "Use fewer orbitals, or shorter hoppings.", memory=150.0 * len(first) * size**2).require()
    elements = (cell * size + indices[:, 3]) * size + indices[:, 4]
    order = np.argsort(elements, kind="stable")
    if len(repeated := order[1:][np.diff(elements[order]) == 0]):
        raise InputError(
            f"{lines.path}:{numbers[repeated.min()]}: this element is listed twice. Remove one of the lines."
        )
    if (degeneracies == 1).all():
        degeneracies = np.ones(len(first), int)
    elif len(first) != len(degeneracies):
        raise InputError(
            f"{lines.path}: the header gives degeneracies for {len(degeneracies)} lattice vectors, but "
            f"{len(first)} are listed. List them all, or put the run's `.win` beside it."
        )
    appearance = np.argsort(np.argsort(first))  # the degeneracies follow the cells' first appearance
    values = (rows[:, 5] + 1j * rows[:, 6]) / degeneracies[appearance[cell]]
    by_wannier90 = bool(re.match(r" written on +\d+[A-Z][a-z]{2}\d{4} at ", lines.all[0]))
    return Table(lines.path, size, indices, values, numbers, indices[np.sort(first), :3], degeneracies, by_wannier90)


def _rows(lines: Lines, count: int, what: str) -> tuple[Array, Array]:
    """The next rows, (count, 7), and their line numbers."""
    numbers = np.array(lines.numbers[lines.position : lines.position + count], int)
    return lines.table(max(count, 1), 7, what, whole=5), numbers


def read_hr(path: Path, degeneracies_of: Degeneracies | None = None) -> Table:
    """The elements of an `_hr.dat` file, which may leave out its zeros, or of WannierTools' sparse form of it.

    degeneracies_of: needed only if whole cells are left out, so that the header's list no longer matches them.
    """
    lines = _without_remarks(path)
    if len(lines.peek(2)) == 7 and "." in lines.peek(2)[5]:  # WannierTools: rows, orbitals, and no degeneracies
        count = int(lines.integers(1, "the number of rows", least=1)[0])
        size, degeneracies = _size(lines), np.ones(1, int)
        what = f"its {count} hoppings"
    else:
        size, degeneracies = _size(lines), _degeneracies(lines)
        count = len(degeneracies) * size**2
        what = f"the hoppings of {size} orbitals in {len(degeneracies)} cells"
        if 0 < lines.remaining < count:
            return _sparse_table(lines, size, degeneracies, what, degeneracies_of)
    rows, numbers = _rows(lines, count, what)
    if lines.remaining:
        raise InputError(f"{lines.where()}: the file goes on after {what}. Correct its header, or remove the rest.")
    return _table(lines, size, degeneracies, rows, numbers)


def _sparse_table(
    lines: Lines, size: int, degeneracies: Array, what: str, degeneracies_of: Degeneracies | None
) -> Table:
    """A table with fewer rows than its header allows. A file cut short differs in lacking Hermitian partners."""
    listed, full = lines.remaining, len(degeneracies) * size**2
    rows, numbers = _rows(lines, listed, what)
    elements = rows[np.hypot(rows[:, 5], rows[:, 6]) > HERMITIAN_TOLERANCE * degeneracies.max(), :5].astype(int)
    partners = np.column_stack([-elements[:, :3], elements[:, 4], elements[:, 3]])
    present = set(map(tuple, rows[:, :5].astype(int).tolist()))
    if not present.issuperset(map(tuple, partners.tolist())):
        truncated = lines.truncated(f"the last of {what} (it has {listed} of {full} lines)")
        raise InputError(f"{truncated} A file that leaves out its zeros must list each element's Hermitian partner.")
    cells = rows[np.sort(np.unique(rows[:, :3], axis=0, return_index=True)[1]), :3]
    is_rebuilt = len(cells) < len(degeneracies) and (degeneracies > 1).any()
    table = _table(
        lines, size, degeneracies_of(cells) if degeneracies_of and is_rebuilt else degeneracies, rows, numbers
    )
    omission = f"{lines.path.name} lists {listed} of {full} elements, and the others are taken to be zero."
    if len(table.cells) < len(degeneracies) or listed > size**2 * (len(degeneracies) - 1) + 1 > size**2 + 1:
        warn(f"{omission} If it was cut short, copy it again.")
    else:
        note("hoppings", omission)
    return table


def read_hwave_table(path: Path) -> Table:
    """The elements of one of H-wave's files as H-wave reads them, with a warning wherever that may surprise."""
    lines = _without_remarks(path)
    size, degeneracies = _size(lines), _degeneracies(lines)
    if (degeneracies != 1).any():
        warn(
            f"{path.name} has degeneracies other than 1. H-wave does not divide by them, and so they were not used. "
            "If Wannier90 wrote this file, give it as model.wannier90."
        )
    for count in lines.numbers[lines.position :]:
        lines.all[count - 1] = " ".join(lines.all[count - 1].split()[:7])
    if not lines.remaining:
        return _table(lines, size, np.ones(1, int), np.array([[0, 0, 0, 1, 1, 0, 0]]), np.array(lines.numbers[-1:]))
    rows, numbers = _rows(lines, lines.remaining, "the matrix elements")
    if (gaps := np.diff(numbers) > 1).any():
        warn(f"{path}:{numbers[gaps.argmax()] + 1}: H-wave stops at a line with no row. The rows after it were read.")
    _, from_end, element = np.unique(rows[::-1, :5], axis=0, return_index=True, return_inverse=True)
    last = (len(rows) - 1 - from_end)[element.ravel()[::-1]]  # for each row, the last that names its element
    if (overruled := (rows != rows[last]).any(axis=1)).any():
        row = overruled.argmax()
        warn(f"{path}:{numbers[row]}: line {numbers[last[row]]} gives this element again, and holds, as in H-wave.")
    kept = np.unique(last)
    size = max(size, min(int(rows[:, 3:5].max()), MOST_ORBITALS))  # H-wave does not read the header's count
    return _table(lines, size, np.ones(1, int), rows[kept], numbers[kept])


def read_tb(path: Path) -> tuple[Table, Array, Array]:
    """A `_tb.dat` file: the Hamiltonian, the cell, and the Cartesian centres of the functions (Å)."""
    lines = Lines(path)
    lines.skip_title()
    cell = lines.table(3, 3, "the lattice vectors")
    size, degeneracies = _size(lines), _degeneracies(lines)
    rows, numbers, centres = [], [], np.zeros((size, 3))
    for _ in degeneracies:
        vector = lines.table(1, 3, "the lattice vectors of the Hamiltonian", whole=3)
        numbers += lines.numbers[lines.position : lines.position + size**2]
        block = lines.table(size**2, 4, "the Hamiltonian", whole=2)
        rows.append(np.hstack([vector.repeat(size**2, axis=0), block]))
    for _ in degeneracies:
        vector = lines.table(1, 3, "the lattice vectors of the position operator", whole=3)
        block = lines.table(size**2, 8, "the position operator", whole=2)
        if not vector.any():
            centres = block[:: size + 1, 2::2]
    return _table(lines, size, degeneracies, np.vstack(rows), np.array(numbers)), cell, centres


def with_wsvec(table: Table, path: Path) -> Table:
    """Share each element equally among the vectors R + T that a `_wsvec.dat` file lists for it."""
    lines = Lines(path)
    lines.skip_title()
    place = {tuple(key): row for row, key in enumerate((table.indices + np.array([0, 0, 0, 1, 1])).tolist())}
    is_sparse = len(table.values) < len(table.cells) * table.size**2
    rows: list[int] = []
    shifts: list[list[str]] = []
    texts = [lines.all[count - 1] for count in lines.numbers]
    try:
        while lines.remaining:
            at = lines.position
            element, count = tuple(map(int, texts[at].split())), int(texts[at + 1])
            if not 0 < count <= lines.remaining - 2:
                raise IndexError
            if element in place or not is_sparse:
                rows += [place.pop(element)] * count
                shifts += map(str.split, texts[at + 2 : at + 2 + count])
            lines.position += count + 2
        moves = np.array(shifts, np.int16).reshape(len(rows), 3)
    except IndexError:
        raise lines.truncated("its last entry is complete") from None
    except (KeyError, ValueError, OverflowError):
        raise InputError(
            f"{lines.where()}: this entry is damaged, or does not belong with {table.path.name}. "
            "Use the two files of one Wannier90 run."
        ) from None
    if place:
        raise lines.truncated(f"the entries of the last {len(place)} hoppings of {table.path.name}")
    indices = table.indices[rows] + np.pad(moves, ((0, 0), (0, 2)))
    return replace(table, indices=indices, values=(table.values / np.bincount(rows))[rows], lines=table.lines[rows])
