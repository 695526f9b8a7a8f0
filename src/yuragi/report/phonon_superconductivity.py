"""The report of the `phonon-superconductivity` task."""

from collections.abc import Iterator

from yuragi.record import Record
from yuragi.report.drawing import Section, panels

PLOTTED = {"tc_K": "$T_c$, Eliashberg (K)", "lambda": "λ", "omega_log_meV": r"$ω_\mathrm{log}$ (meV)"}


def headline(record: Record) -> dict[str, str]:
    summary = record.summary
    rows = {
        name: f"Tc = {own['tc_K']:.5g} K, Δ = {own['gap_meV']:.4g} meV, 2Δ/kTc = {own['gap_ratio']:.4g}"
        if own["tc_K"]
        else "no Tc found"
        for name, own in (("Eliashberg", summary), ("BCS", summary["bcs"]))
    }
    return rows | {
        "λ": f"{summary['lambda']:.5g}",
        "ω_log": f"{summary['omega_log_meV']:.5g} meV",
        "convention": summary["conventions"]["eliashberg"],
    }


def references(record: Record) -> list[str]:
    return []


def sections(record: Record) -> Iterator[Section]:
    figure, row = panels(1 + ("gap" in record.arrays))
    row[0].plot(record["energy"], record["alpha2F"], label="α²F")
    row[0].plot(record["energy"], record["running_lambda"], label="λ up to this energy")
    row[0].set(xlabel="ħω (meV)", ylabel="α²F and λ", xlim=0, ylim=0)
    if "gap" in record.arrays:
        for name, key, own in ("Eliashberg, Δ(iπT)", "gap", record.summary), ("BCS", "bcs_gap", record.summary["bcs"]):
            row[1].plot(own["tc_K"] * record["reduced_temperature"], record[key], marker="o", markersize=3, label=name)
        row[1].set(xlabel="temperature (K)", ylabel="gap (meV)", xlim=0, ylim=0)
    for axes in row:
        axes.legend()
    yield Section("Spectrum and gap", "A computed α²F is broadened for this figure only.", figure)
