"""The report of the `intercalation` task."""

from collections.abc import Iterator

from yuragi.record import Record
from yuragi.report.drawing import Section
from yuragi.report.magnetism import spin_sections
from yuragi.report.magnetism.shell_lists import by_distance

PLOTTED = {"tc_mean_field_K": spin_sections.PLOTTED["tc_mean_field_K"], "J_meV.*": "$J$ (meV)"}


def headline(record: Record) -> dict[str, str]:
    (couplings,) = record.summary["J_meV"].values()  # there is one kind of guest
    rows = {"J": by_distance(couplings), "in the plane": record.summary["order_in_plane"]}
    return rows | spin_sections.order_rows(record) | spin_sections.convention_rows(record)


def references(record: Record) -> list[str]:
    return []


def sections(record: Record) -> Iterator[Section]:
    yield spin_sections.couplings(record)
    yield from spin_sections.order_sections(record)
