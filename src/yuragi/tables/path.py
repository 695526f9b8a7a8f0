"""The `path` key: the corners of a path through the Brillouin zone."""

from collections.abc import Sequence

from yuragi.models.zone import Corner, padded
from yuragi.tables.schema import Table, UpToThree


class CornerTable(Table):
    label: str
    k: UpToThree[float]


def corners_of(rows: Sequence[CornerTable] | None) -> list[Corner] | None:
    """None stands for the standard path."""
    return [(row.label, padded(row.k)) for row in rows] if rows else None
