"""The operations by which UppASD's `Sym` copies the vector of a line.

    Sym 0   none
    Sym 1   the 48 of a cube
    Sym 2   the 8 of a square in the xy plane
    Sym 3   the 24 of a hexagonal prism along z
    Sym 4   those in the file sym.mat: their number, then three lines for each matrix
    Sym 5   likewise, with one such block for each type of site

They are Cartesian, and applied whether or not the crystal has that symmetry.
"""

from itertools import permutations, product

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.formats.text import Lines
from yuragi.formats.uppasd_input import Keywords


def operations_by_type(keywords: Keywords, choice: float, types: list[int]) -> dict[int, Array]:
    """The matrices, (n, 3, 3), for each of these types of site. `choice` is the value of `Sym`."""
    if choice == 0:
        return dict.fromkeys(types, np.eye(3)[None])
    if choice == 1:
        return dict.fromkeys(types, _cubic())
    if choice == 2:
        cubic = _cubic()
        keeps_z = cubic[:, 2, 2] == 1
        return dict.fromkeys(types, cubic[keeps_z])
    if choice == 3:
        return dict.fromkeys(types, _hexagonal())
    if choice not in (4, 5):
        raise InputError(f"{keywords.where('sym')}: `Sym` must be 0 to 5. Correct it.")

    lines = Lines(keywords.path.parent / "sym.mat")
    if choice == 4:
        return dict.fromkeys(types, _read_block(lines))
    blocks = [_read_block(lines) for _ in range(max(types))]  # also for the types that no site has
    return {site_type: blocks[site_type - 1].swapaxes(1, 2) for site_type in types}  # these are read by columns


def _cubic() -> Array:
    """Every order of the axes, with every choice of their signs, (48, 3, 3)."""
    matrices = []
    for order in permutations(range(3)):
        for signs in product((1, -1), repeat=3):
            matrices.append(np.eye(3)[list(order)] * signs)
    return np.array(matrices)


def _hexagonal() -> Array:
    """Six turns about z, each with and without the mirrors across y and z, (24, 3, 3)."""
    cosine = 0.5
    sine = 0.75**0.5
    sixth_of_a_turn = np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]])
    matrices = []
    for sixths in range(6):
        turn = np.linalg.matrix_power(sixth_of_a_turn, sixths)
        for y_sign, z_sign in product((1, -1), repeat=2):
            matrices.append(turn * [1, y_sign, z_sign])
    return np.array(matrices)


def _read_block(lines: Lines) -> Array:
    """The next count of sym.mat and its matrices, (count, 3, 3)."""
    count = int(lines.integers(1, "the number of operations", least=1)[0])
    return lines.table(3 * count, 3, "the operations").reshape(-1, 3, 3)
