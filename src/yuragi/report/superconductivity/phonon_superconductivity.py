"""The report of the `phonon-superconductivity` task."""

from collections.abc import Iterator
from typing import Any

from yuragi.record import Record
from yuragi.report.drawing import Section, panels

PLOTTED = {"tc_K": "$T_c$, Eliashberg (K)", "lambda": "λ", "omega_log_meV": r"$ω_\mathrm{log}$ (meV)"}


def _transition(results: dict[str, Any]) -> str:
    if not results["tc_K"]:
        return "no Tc found"
    if results["gap_meV"] is None:
        return f"Tc = {results['tc_K']:.5g} K; the gap was not found"
    return f"Tc = {results['tc_K']:.5g} K, Δ = {results['gap_meV']:.4g} meV, 2Δ/kTc = {results['gap_ratio']:.4g}"


def headline(record: Record) -> dict[str, str]:
    summary = record.summary
    rows = {"Eliashberg": _transition(summary), "BCS": _transition(summary["bcs"])}
    smearings = summary.get("smearings")
    if smearings:
        rows["λ at each smearing"] = ", ".join(f"{row['lambda']:.4g}" for row in smearings)
        rows["Tc at each (K)"] = ", ".join(f"{row['tc_K']:.4g}" if row["tc_K"] else "none" for row in smearings)
    return rows | {
        "λ": f"{summary['lambda']:.5g}",
        "ω_log": f"{summary['omega_log_meV']:.5g} meV",
        "convention": summary["conventions"]["eliashberg"],
    }


def references(record: Record) -> list[str]:
    return []


def _smearings(smearings: list[dict[str, Any]]) -> Section:
    figure, row = panels(2)
    numbers = range(1, len(smearings) + 1)
    for axes, key, label in zip(row, ("lambda", "tc_K"), ("λ", "$T_c$ (K)"), strict=True):
        axes.plot(numbers, [smearing[key] or 0 for smearing in smearings], marker="o", markersize=3)
        axes.set(xlabel="row of the table", ylabel=label, ylim=0)
        axes.locator_params(axis="x", integer=True)
    caption = "Trust a smearing at which both have levelled off. The narrowest is the most sensitive to the mesh."
    return Section("Smearings", caption, figure, smearings)


def _spectrum_and_gap(record: Record) -> Section:
    has_gap = "gap" in record.arrays
    figure, row = panels(2 if has_gap else 1)
    row[0].plot(record["energy"], record["alpha2F"], label="α²F")
    row[0].plot(record["energy"], record["running_lambda"], label="λ up to this energy")
    row[0].set(xlabel="ħω (meV)", ylabel="α²F and λ", xlim=0, ylim=0)
    if has_gap:
        theories = [
            ("Eliashberg, Δ(iπT)", record.summary["tc_K"], record["gap"]),
            ("BCS", record.summary["bcs"]["tc_K"], record["bcs_gap"]),
        ]
        for name, tc, gaps in theories:
            row[1].plot(tc * record["reduced_temperature"], gaps, marker="o", markersize=3, label=name)
        row[1].set(xlabel="temperature (K)", ylabel="gap (meV)", xlim=0, ylim=0)
    for axes in row:
        axes.legend()
    title = "Spectrum and gap" if record.converged else "Spectrum"
    return Section(title, "A computed α²F is broadened for this figure only.", figure)


def sections(record: Record) -> Iterator[Section]:
    yield _spectrum_and_gap(record)
    if record.summary.get("smearings"):
        yield _smearings(record.summary["smearings"])
