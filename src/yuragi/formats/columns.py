"""Plain columns of numbers, with any usual separator, a title, a header and `#` comments.

A title
# V (Å^3)   E (eV)
18.0        -3.71
19.0        -3.74     # a comment
"""

import re
from pathlib import Path

from yuragi._types import Array
from yuragi.errors import InputError, note
from yuragi.formats.blocks import read_block
from yuragi.formats.headers import Header

# Like `q (1/bohr)` or `q in Å^-1`.
_Q_WITH_A_LENGTH = re.compile(r"(?i)\bq\b\W*(?:in\W+)?(?:1 ?/ ?)?(?P<length>bohr|a0|a\.?u\b|ang|Å|nm|A\b)")


def read_headed_columns(path: Path) -> tuple[Array, Header]:
    """The numbers as they stand, (row, column), and the header that tells their names and units."""
    block = read_block(path)
    return block.values(), block.header()


def read_kernel(path: Path) -> Array:
    """Rows of q/pF and the local-field factor G, (row, 2). A header that gives q another unit is refused."""
    block = read_block(path)
    header = block.header()
    for text in [heading.text for heading in header.headings] + [remark.text for remark in header.remarks]:
        if match := _Q_WITH_A_LENGTH.search(text):
            raise InputError(
                f"{path}: by `{text.strip()}`, q has the unit 1/{match['length']}. Give q/pF in its place."
            )
    note("units", f"{path.name}: q in units of pF, as a kernel's table must have it")
    return block.values()
