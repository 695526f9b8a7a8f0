"""The report of the `intercalation` task."""

from collections.abc import Iterator

from yuragi.record import Record
from yuragi.report.drawing import Section
from yuragi.report.magnetism import spin_sections as order

PLOTTED = {"tc_mean_field_K": order.PLOTTED["tc_mean_field_K"], "J_meV.*": "$J$ (meV)"}


def headline(record: Record) -> dict[str, str]:
    (values,) = record.summary["J_meV"].values()
    rows = {"J": ", ".join(f"{J:.4g}" for J in values[:5]) + ", …" * (len(values) > 5) + " meV, by distance"}
    return (
        rows
        | {"in the plane": record.summary["order_in_plane"]}
        | order.order_rows(record)
        | order.convention_rows(record)
    )


def references(record: Record) -> list[str]:
    return []


def sections(record: Record) -> Iterator[Section]:
    yield order.couplings(record)
    yield from order.order_sections(record)
