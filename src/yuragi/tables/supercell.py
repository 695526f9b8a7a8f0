"""The `supercell` key of a layer, which may name a superlattice like √3 × √3."""

from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from yuragi.errors import InputError
from yuragi.models.structure import Structure
from yuragi.models.supercell import Supercell
from yuragi.tables.schema import Form
from yuragi.tables.structure import checked_supercell

_ROOTS = {"root3": (2, 1), "root7": (3, 1), "root13": (4, 1)}  # the first vector, for axes 120° apart

HexagonalSupercell = Annotated[
    Any,
    PlainValidator(lambda value: value if value in list(_ROOTS) else checked_supercell(value)),
    Form("three counts, three rows, `root3`, `root7` or `root13`"),
]


def build_supercell(key: Any, structure: Structure) -> Supercell:
    if not isinstance(key, str):
        return Supercell(key)
    a, b = structure.cell[:2]
    cosine, (m, n) = a @ b / (a @ a), _ROOTS[key]
    if abs(abs(cosine) - 0.5) > 1e-2 or abs(b @ b / (a @ a) - 1) > 1e-2:
        raise InputError(
            f"`{key}` is for cells whose first two vectors are hexagonal. Give the supercell's three rows."
        )
    return Supercell(
        np.array([[m, n, 0], [-n, m - n, 0], [0, 0, 1]] if cosine < 0 else [[m - n, n, 0], [-n, m, 0], [0, 0, 1]])
    )
