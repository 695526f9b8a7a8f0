"""The report of the `madelung` task."""

from collections.abc import Iterator

from yuragi.record import Record
from yuragi.report.drawing import Section, bar_chart

PLOTTED = {"delta_V_A_V": "$ΔV_A$ (V)", "energy_eV": "electrostatic energy (eV per cell)"}

_SITES_IN_HEADLINE = 20
_SITES_IN_CHART = 40


def headline(record: Record) -> dict[str, str]:
    rows = {label: f"{potential:+.4f} V" for label, potential in record.summary["potentials_V"].items()}
    if len(rows) > _SITES_IN_HEADLINE:
        rows = _shortened(rows)
    if "delta_V_A_V" in record.summary:
        rows["ΔV_A"] = f"{record.summary['delta_V_A_V']:+.4f} V, at the apical oxygen less the planar"
    return rows


def _shortened(rows: dict[str, str]) -> dict[str, str]:
    """Sites of one potential share a row, so that the first element of a large cell does not crowd out the others."""
    alike: dict[str, list[str]] = {}
    for label, potential in rows.items():
        alike.setdefault(potential, []).append(label)
    shortened = {}
    for potential, (first, *others) in list(alike.items())[:_SITES_IN_HEADLINE]:
        shortened[f"{first} and {len(others)} more" if others else first] = potential
    if len(alike) > _SITES_IN_HEADLINE:
        shortened["…"] = f"all {len(rows)} sites are on the page and in result.json"
    return shortened


def references(record: Record) -> list[str]:
    return []


def sections(record: Record) -> Iterator[Section]:
    potentials = record.summary["potentials_V"]
    charges = record.summary["charges"]
    rows = [
        {"site": label, "charge (e)": charges[label], "potential (V)": value} for label, value in potentials.items()
    ]
    figure = bar_chart(dict(list(potentials.items())[:_SITES_IN_CHART]), "potential (V)")
    yield Section("Site potentials", "By Ewald summation, converged to rounding.", figure, rows)
