"""Plain columns of numbers, with any usual separator, a title, a header and `#` comments."""

from pathlib import Path

from yuragi._types import Array
from yuragi.formats.blocks import read_block
from yuragi.formats.headers import Header


def read_headed_columns(path: Path) -> tuple[Array, Header]:
    """The numbers as they stand, (row, column), and the header that tells their names and units."""
    block = read_block(path)
    return block.values(), block.header()


def read_columns(path: Path) -> Array:
    """The numbers of a table whose columns have no units, (row, column)."""
    return read_block(path).values()
