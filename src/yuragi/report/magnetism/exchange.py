"""The report of the `exchange` task."""

from collections.abc import Iterator

from yuragi.record import Record
from yuragi.report.drawing import Section, with_error
from yuragi.report.magnetism import spin_sections as order

PLOTTED = {"tc_K": order.PLOTTED["tc_K"], "J_meV.*": "$J$ (meV)"}


def headline(record: Record) -> dict[str, str]:
    summary = record.summary
    if "configurations" in summary:
        return {
            "compute": f"{len(summary['configurations'])} configurations in the supercell {summary['supercell']}",
            "to fix": ", ".join(summary["error_per_energy_error"]),
            "then": "fill in the energies in configurations.csv, and give it as `configurations`",
        }
    rows = {row["name"]: f"{with_error(row['J_meV'], row['error_meV'])} meV" for row in summary["couplings"][:20]}
    return rows | order.order_rows(record) | order.convention_rows(record)


def references(record: Record) -> list[str]:
    return ["spglib, for the symmetry."]


def sections(record: Record) -> Iterator[Section]:
    summary = record.summary
    if "configurations" in summary:
        rows = [{"name": own["name"], "spins": own["spins"]} for own in summary["configurations"]]
        yield Section("Configurations", "Each is also an extended XYZ file with its initial moments.", rows=rows)
        rows = [{"coupling": name, "factor": own} for name, own in summary["error_per_energy_error"].items()]
        yield Section("Errors", "The error of each J is this factor times that of an energy.", rows=rows)
        return
    yield order.couplings(record)
    parts = zip(
        record["configuration"],
        record["total_energy"],
        record["exchange_energy"],
        summary["residuals_meV"],
        strict=True,
    )
    rows = [
        {
            "configuration": str(name),
            "energy (eV)": f"{energy:.6f}",
            "exchange part (meV)": 1e3 * part,
            "residual (meV)": round(residual, 6) + 0.0,
        }
        for name, energy, part, residual in parts
    ]
    yield Section("The fit", "A residual is the energy given less the fit's.", rows=rows[:500])
    yield from order.order_sections(record)
