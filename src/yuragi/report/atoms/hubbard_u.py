"""The report of the `hubbard-u` task."""

from collections.abc import Iterator

from yuragi.record import Record
from yuragi.report.drawing import Section

PLOTTED = {"U_eV.*": "$U$ (eV)"}


def headline(record: Record) -> dict[str, str]:
    summary = record.summary
    other = {site: f"; {U:.2f} with the neutralising row" for site, U in summary.get("U_neutralised_eV", {}).items()}
    lines = {f"U of {site}": f"{U:.2f} eV{other.get(site, '')}" for site, U in summary["U_eV"].items()}
    return lines | {"projector": summary["projector"]}


def references(record: Record) -> list[str]:
    return []


def sections(record: Record) -> Iterator[Section]:
    if "chi" in (summary := record.summary):
        rows = [
            {"site": site, "χ₀": summary["chi0"][i], "χ": summary["chi"][i]} for i, site in enumerate(summary["U_eV"])
        ]
        yield Section("Response", "Of each site's occupation to a shift of each level, in 1/eV.", rows=rows)
