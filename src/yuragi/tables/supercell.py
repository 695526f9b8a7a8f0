"""The `supercell` key of a layer, which may name a superlattice like √3 × √3."""

from typing import Annotated, Any

from pydantic import PlainValidator

from yuragi.models.structure import Structure
from yuragi.models.supercell import Supercell
from yuragi.models.superlattices import ROOTS, superlattice
from yuragi.tables.schema import Form
from yuragi.tables.structure import checked_supercell


def _name_or_supercell(value: Any) -> Any:
    return value if isinstance(value, str) and value in ROOTS else checked_supercell(value)


HexagonalSupercell = Annotated[
    Any, PlainValidator(_name_or_supercell), Form("three counts, three rows, `root3`, `root7` or `root13`")
]


def build_supercell(key: Any, structure: Structure) -> Supercell:
    return superlattice(key, structure)
