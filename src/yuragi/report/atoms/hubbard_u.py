"""The report of the `hubbard-u` task."""

from collections.abc import Iterator

from yuragi.record import Record
from yuragi.report.drawing import Section

PLOTTED = {"U_eV.*": "$U$ (eV)"}


def headline(record: Record) -> dict[str, str]:
    neutralised = record.summary.get("U_neutralised_eV", {})
    rows = {}
    for site, U in record.summary["U_eV"].items():
        other_form = f"; {neutralised[site]:.2f} with the neutralising row" if site in neutralised else ""
        rows[f"U of {site}"] = f"{U:.2f} eV{other_form}"
    return rows | {"projector": record.summary["projector"]}


def references(record: Record) -> list[str]:
    return []


def sections(record: Record) -> Iterator[Section]:
    summary = record.summary
    if "chi" not in summary:
        return
    by_site = zip(summary["U_eV"], summary["chi0"], summary["chi"], strict=True)
    rows = [{"site": site, "χ₀": bare, "χ": screened} for site, bare, screened in by_site]
    yield Section("Response", "Of each site's occupation to a shift of each level, in 1/eV.", rows=rows)
