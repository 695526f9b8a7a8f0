"""Superlattices of a hexagonal layer that have a name, like √3 × √3."""

from collections.abc import Sequence

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, suggest
from yuragi.models.structure import Structure
from yuragi.models.supercell import Supercell, as_supercell

ROOTS = {"root3": (2, 1), "root7": (3, 1), "root13": (4, 1)}  # the first vector, for axes 120° apart

_HEXAGONAL = 1e-2  # how far the cosine of the axes may lie from ±1/2, and the ratio of their squares from 1

Superlattice = Supercell | str | Array | Sequence[int] | Sequence[Sequence[int]]


def superlattice(given: Superlattice, structure: Structure) -> Supercell:
    """The supercell of a structure that three counts, three rows or one of the ROOTS stand for."""
    if isinstance(given, Supercell):
        return given
    if not isinstance(given, str):
        return as_supercell(given)
    if given not in ROOTS:
        raise InputError(f"`{given}` is no superlattice. {suggest(given, ROOTS)}")
    a, b = structure.cell[:2]
    cosine = a @ b / (a @ a)
    if abs(abs(cosine) - 0.5) > _HEXAGONAL or abs(b @ b / (a @ a) - 1) > _HEXAGONAL:
        raise InputError(
            f"`{given}` is for cells whose first two vectors are hexagonal. Give the supercell's three rows."
        )
    m, n = ROOTS[given]
    if cosine < 0:
        return Supercell(np.array([[m, n, 0], [-n, m - n, 0], [0, 0, 1]]))
    return Supercell(np.array([[m - n, n, 0], [-n, m, 0], [0, 0, 1]]))  # the same lattice, for axes 60° apart
