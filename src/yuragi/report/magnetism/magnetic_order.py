"""The report of the `magnetic-order` task."""

from collections.abc import Callable, Iterator

import numpy as np

from yuragi._types import Array
from yuragi.record import Record
from yuragi.report.drawing import Section
from yuragi.report.magnetism.spin_sections import PLOTTED, convention_rows, couplings, order_rows, order_sections


def headline(record: Record) -> dict[str, str]:
    return order_rows(record) | convention_rows(record)


def references(record: Record) -> list[str]:
    return []


def PHASES(record: Record, grid: Callable[..., Array]) -> tuple[tuple[str, Array], dict[str, Array], str]:
    """What a sweep over two keys draws: Tc by the best method that gave any."""
    key = next((key for key in PLOTTED if np.isfinite(grid(key)).any()), "tc_K")
    return (PLOTTED[key], grid(key)), {}, "The order is the one that mean field ranks first."


def sections(record: Record) -> Iterator[Section]:
    yield from order_sections(record)
    yield couplings(record)
