"""The report of the `force-theorem` task."""

from collections.abc import Iterator

from yuragi.record import Record
from yuragi.report.drawing import Section
from yuragi.report.magnetism import spin_sections as order

PLOTTED = {"tc_K": order.PLOTTED["tc_K"], "J_meV.*": "$J$ (meV)"}


def headline(record: Record) -> dict[str, str]:
    summary, check = record.summary, record.summary["convergence"]
    rows = {
        f"J({pair})": ", ".join(f"{J:.4g}" for J in values[:5]) + ", …" * (len(values) > 5) + " meV, by distance"
        for pair, values in list(summary["J_meV"].items())[:10]
    }
    rows["mesh check"] = f"up to {check['largest_change_meV']:.2g} meV from {check['mesh']} to {check['finer_mesh']}"
    return rows | order.order_rows(record) | order.convention_rows(record)


def references(record: Record) -> list[str]:
    return []


def sections(record: Record) -> Iterator[Section]:
    yield order.couplings(record)
    rows = [{"site": label, "moment (μB)": moment} for label, moment in record.summary["moments_muB"].items()]
    yield Section(
        "Moments", f"In the Wannier functions, which hold {record.summary['electrons']:.5g} electrons.", rows=rows
    )
    yield from order.order_sections(record)
