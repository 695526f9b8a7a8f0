"""The report of the `force-theorem` task."""

from collections.abc import Iterator
from itertools import islice

from yuragi.record import Record
from yuragi.report.drawing import Section
from yuragi.report.magnetism import spin_sections
from yuragi.report.magnetism.shell_lists import by_distance

PLOTTED = {"tc_K": spin_sections.PLOTTED["tc_K"], "J_meV.*": "$J$ (meV)"}

_PAIRS_IN_HEADLINE = 10


def headline(record: Record) -> dict[str, str]:
    by_pair = islice(record.summary["J_meV"].items(), _PAIRS_IN_HEADLINE)
    rows = {f"J({pair})": by_distance(couplings) for pair, couplings in by_pair}
    check = record.summary["convergence"]
    rows["mesh check"] = f"up to {check['largest_change_meV']:.2g} meV from {check['mesh']} to {check['finer_mesh']}"
    return rows | spin_sections.order_rows(record) | spin_sections.convention_rows(record)


def references(record: Record) -> list[str]:
    return []


def sections(record: Record) -> Iterator[Section]:
    summary = record.summary
    yield spin_sections.couplings(record)
    moments = [{"site": label, "moment (μB)": moment} for label, moment in summary["moments_muB"].items()]
    yield Section(
        "Moments", f"In the Wannier functions, which hold {summary['electrons']:.5g} electrons.", rows=moments
    )
    yield from spin_sections.order_sections(record)
