"""Wannier90's `_wsvec.dat`: for each element of the Hamiltonian, the images on which its bond is shortest.

Each element has an entry like this one:

    a title
    -2  0  0   1  2     an element: R, m and n
    2                   how many images it has
    0  0  0             their shifts T, each a lattice vector of the mesh's supercell
    4  0  0
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.formats.hopping_files import Table
from yuragi.formats.text import Lines


def with_wsvec(table: Table, path: Path) -> Table:
    """The table with each element shared equally among the vectors R + T that a `_wsvec.dat` file lists for it."""
    rows, shifts = _images(table, path)
    indices = table.indices[rows] + np.pad(shifts, ((0, 0), (0, 2)))  # the two orbitals stay
    shares = table.values / np.bincount(rows)
    return replace(table, indices=indices, values=shares[rows], lines=table.lines[rows])


def _images(table: Table, path: Path) -> tuple[list[int], Array]:
    """For each image in the file, the row of its element in the table, and its shift T, (image, 3)."""
    lines = Lines(path)
    lines.skip_title()
    texts = [lines.all[line - 1] for line in lines.numbers]
    elements = np.column_stack([table.element_cells, table.element_orbitals + 1])  # as the file counts them
    awaited = {tuple(element): row for row, element in enumerate(elements.tolist())}
    is_sparse = table.is_sparse  # then the file also lists the zeros that the table leaves out
    rows: list[int] = []
    shifts: list[list[str]] = []
    try:
        while lines.remaining:
            start = lines.position
            element = tuple(map(int, texts[start].split()))
            count = int(texts[start + 1])
            if not 0 < count <= lines.remaining - 2:
                raise IndexError
            if element in awaited or not is_sparse:
                rows += [awaited.pop(element)] * count
                shifts += map(str.split, texts[start + 2 : start + 2 + count])
            lines.position += 2 + count
        shift_array = np.array(shifts, np.int16).reshape(len(rows), 3)
    except IndexError:
        raise lines.truncated("its last entry is complete") from None
    except (KeyError, ValueError, OverflowError):
        raise InputError(
            f"{lines.where()}: this entry is damaged, or does not belong with {table.path.name}. "
            "Use the two files of one Wannier90 run."
        ) from None
    if awaited:
        raise lines.truncated(f"the entries of the last {len(awaited)} hoppings of {table.path.name}")
    return rows, shift_array
