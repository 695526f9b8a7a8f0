"""Plain columns of numbers, with any usual separator, a title, a header and `#` comments."""

import re
from pathlib import Path

from yuragi._types import Array
from yuragi.errors import InputError, note
from yuragi.formats.blocks import read_block
from yuragi.formats.headers import Header


def read_headed_columns(path: Path) -> tuple[Array, Header]:
    """The numbers as they stand, (row, column), and the header that tells their names and units."""
    block = read_block(path)
    return block.values(), block.header()


def read_kernel(path: Path) -> Array:
    """Rows of q/pF and the local-field factor G, (row, 2). A header that gives q another unit is refused."""
    block = read_block(path)
    header = block.header()
    for text in [heading.text for heading in header.headings] + [remark.text for remark in header.remarks]:
        if other := re.search(r"(?i)\bq\b\W*(?:in\W+)?(?:1 ?/ ?)?(bohr|a0|a\.?u\b|ang|Å|nm|A\b)", text):
            raise InputError(f"{path}: by `{text.strip()}`, q has the unit 1/{other[1]}. Give q/pF in its place.")
    note("units", f"{path.name}: q in units of pF, as a kernel's table must have it")
    return block.values()
