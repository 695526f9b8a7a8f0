"""The report of the `exchange` task: of a fit, or of a proposal."""

from collections.abc import Iterator

from yuragi.record import Record
from yuragi.report.drawing import Section, with_error
from yuragi.report.magnetism import spin_sections

PLOTTED = {"tc_K": spin_sections.PLOTTED["tc_K"], "J_meV.*": "$J$ (meV)"}

_COUPLINGS_IN_HEADLINE = 20
_MOST_ROWS = 500


def _is_proposal(record: Record) -> bool:
    return "configurations" in record.summary


def headline(record: Record) -> dict[str, str]:
    summary = record.summary
    if _is_proposal(record):
        return {
            "compute": f"{len(summary['configurations'])} configurations in the supercell {summary['supercell']}",
            "to fix": ", ".join(summary["error_per_energy_error"]),
            "then": "fill in the energies in configurations.csv, and give it as `configurations`",
        }
    couplings = summary["couplings"][:_COUPLINGS_IN_HEADLINE]
    rows = {row["name"]: f"{with_error(row['J_meV'], row['error_meV'])} meV" for row in couplings}
    return rows | spin_sections.order_rows(record) | spin_sections.convention_rows(record)


def references(record: Record) -> list[str]:
    return ["spglib, for the symmetry."]


def sections(record: Record) -> Iterator[Section]:
    if _is_proposal(record):
        yield from _proposal(record)
        return
    yield spin_sections.couplings(record)
    yield _fit(record)
    yield from spin_sections.order_sections(record)


def _proposal(record: Record) -> Iterator[Section]:
    summary = record.summary
    patterns = [{"name": row["name"], "spins": row["spins"]} for row in summary["configurations"]]
    yield Section("Configurations", "Each is also an extended XYZ file with its initial moments.", rows=patterns)
    factors = [{"coupling": name, "factor": factor} for name, factor in summary["error_per_energy_error"].items()]
    yield Section("Errors", "The error of each J is this factor times that of an energy.", rows=factors)


def _fit(record: Record) -> Section:
    rows = [
        {
            "configuration": str(name),
            "energy (eV)": f"{record['total_energy'][i]:.6f}",
            "exchange part (meV)": 1e3 * record["exchange_energy"][i],
            "residual (meV)": round(record.summary["residuals_meV"][i], 6) + 0.0,
        }
        for i, name in enumerate(record["configuration"][:_MOST_ROWS])
    ]
    return Section("The fit", "A residual is the energy given less the fit's.", rows=rows)
