"""The report of the `fit-bands` task."""

from collections.abc import Iterator

from yuragi.record import Record
from yuragi.report.drawing import COLOURS, GREY, Section, panels

PLOTTED = {
    "band_error_eV": "rms error at k-points left out (eV)",
    "rms_eV": "rms error (eV)",
    "rms_in_window_eV": "rms error near the Fermi level (eV)",
}


def headline(record: Record) -> dict[str, str]:
    summary = record.summary
    rows = {"rms error": f"{summary['rms_eV']:.3g} eV"}
    if summary["rms_in_window_eV"]:
        rows["rms error"] += f"; {summary['rms_in_window_eV']:.3g} eV near the Fermi level"
    if summary.get("band_error_eV") is not None:
        rows["at k-points left out"] = f"{summary['band_error_eV']:.3g} eV"
    if "change_rms_eV" in summary:
        change = f"a change of {summary['change_rms_eV']:.2g} eV"
        rows["under strain"] = f"{change} is missed by {summary['change_miss_rms_eV']:.2g} eV, both rms"
    return rows | {"model": "in model.toml, to paste into a job"}


def references(record: Record) -> list[str]:
    return []


def sections(record: Record) -> Iterator[Section]:
    if not record.converged:
        return
    figure, (left, right) = panels(2, 3.8, sharey=True, width_ratios=[3, 1])
    given = left.plot(record["given"], "o", color=GREY, markerfacecolor="none", markersize=4)
    fitted = left.plot(record["fitted"], "+", color=COLOURS[0], markersize=4)
    left.set(xlabel="k-point, in the order given", ylabel="energy (eV)")
    figure.legend([given[0], fitted[0]], ["given", "fitted"], loc="outside upper center", ncols=2)
    right.plot((record["fitted"] - record["given"]).ravel(), record["given"].ravel(), ".", markersize=3)
    right.set(xlabel="miss (eV)")
    rows = []
    for bond in record.summary["bonds"]:
        numbers = {key: bond.get(key, "") for key in ("distance", "hopping", "overlap", "decay")}
        rows.append({"pair": "-".join(bond["pair"])} | numbers)
    yield Section("The fit", "Integrals are σ, π, δ, in eV and Å.", figure, rows)
