"""Tables of ⟨m,0|H|n,R⟩: Wannier90's `_hr.dat`, `_tb.dat` and `_wsvec.dat`, and H-wave's sparse kin of the first."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.formats.text import Lines
from yuragi.models.tight_binding import sum_terms

HERMITIAN_TOLERANCE = 1e-4  # eV; a hundred times the rounding of `_hr.dat`


@dataclass(frozen=True, eq=False)
class Table:
    """Matrix elements as a file lists them, already divided by the degeneracy of their cell."""

    path: Path
    size: int
    indices: Array  # (m, 5): R, and the two orbitals counted from 0
    values: Array  # (m,), complex, eV
    lines: Array  # (m,), where each stands in the file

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


def _header(lines: Lines) -> tuple[int, Array]:
    size = int(lines.integers(1, "the number of orbitals", least=1)[0])
    count = int(lines.integers(1, "the number of lattice vectors", least=1)[0])
    if size > 2000:
        raise InputError(f"{lines.where(-2)}: {size} orbitals are over the limit of 2000. Check the header.")
    return size, lines.integers(count, f"the degeneracies of {count} lattice vectors", least=1)


def _table(lines: Lines, size: int, degeneracies: Array, rows: Array, numbers: Array) -> Table:
    indices = rows[:, :5].astype(int) - [0, 0, 0, 1, 1]
    if (wrong := ((indices[:, 3:] < 0) | (indices[:, 3:] >= size)).any(axis=1)).any():
        raise InputError(f"{lines.path}:{numbers[wrong][0]}: orbitals are counted from 1 to {size}. Correct the line.")
    keys = np.ravel_multi_index(tuple((indices[:, :3] + 10**4).T), (2 * 10**4 + 1,) * 3)
    _, first, cell = np.unique(keys, return_index=True, return_inverse=True)
    elements = (cell * size + indices[:, 3]) * size + indices[:, 4]
    order = np.argsort(elements, kind="stable")
    if len(repeated := order[1:][np.diff(elements[order]) == 0]):
        raise InputError(
            f"{lines.path}:{numbers[repeated.min()]}: this element is listed twice. Remove one of the lines."
        )
    values = rows[:, 5] + 1j * rows[:, 6]
    if (degeneracies != 1).any():
        if len(first) != len(degeneracies):
            raise InputError(
                f"{lines.path}: the header gives degeneracies for {len(degeneracies)} lattice vectors, but "
                f"{len(first)} are listed. List them all, or write the file again."
            )
        values = values / degeneracies[np.argsort(np.argsort(first))[cell]]  # in order of first appearance
    return Table(lines.path, size, indices, values, numbers)


def read_hr(path: Path, *, sparse: bool = False) -> Table:
    """An `_hr.dat` file. With `sparse`, as for H-wave, zero elements may be left out."""
    lines = Lines(path)
    lines.skip_title()
    size, degeneracies = _header(lines)
    count = lines.remaining if sparse else len(degeneracies) * size**2
    numbers = np.array(lines.numbers[lines.position : lines.position + count], int)
    what = f"the hoppings of {size} orbitals in {len(degeneracies)} cells"
    rows = lines.table(max(count, 1), 7, what, whole=5)
    if lines.remaining:
        raise InputError(f"{lines.where()}: the file goes on after {what}. Correct its header, or remove the rest.")
    return _table(lines, size, degeneracies, rows, numbers)


def read_tb(path: Path) -> tuple[Table, Array, Array]:
    """A `_tb.dat` file: the Hamiltonian, the cell, and the Cartesian centres of the functions (Å)."""
    lines = Lines(path)
    lines.skip_title()
    cell = lines.table(3, 3, "the lattice vectors")
    size, degeneracies = _header(lines)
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
    rows: list[int] = []
    shifts: list[list[str]] = []
    texts = [lines.all[count - 1] for count in lines.numbers]
    try:
        while lines.remaining:
            at = lines.position
            row, count = place.pop(tuple(map(int, texts[at].split()))), int(texts[at + 1])
            if not 0 < count <= lines.remaining - 2:
                raise IndexError
            rows += [row] * count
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
