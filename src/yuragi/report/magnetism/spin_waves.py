"""The report of the `spin-waves` task."""

from collections.abc import Iterator

from yuragi.record import Record
from yuragi.report.drawing import Section, panels
from yuragi.report.magnetism.spin_sections import convention_rows, couplings
from yuragi.report.zone_plots import plot_on_path

PLOTTED = {"gap_meV": "gap (meV)", "band_top_meV": "top of the bands (meV)", "resonance_THz.*": "resonance (THz)"}


def headline(record: Record) -> dict[str, str]:
    summary = record.summary
    resonances = ", ".join(f"{round(own, 5):.4g}" for own in summary["resonance_THz"][:4])
    rows = {"resonance": f"{resonances}{', …' * (len(summary['resonance_THz']) > 4)} THz"}
    rows["bands"] = f"{round(summary['gap_meV'], 4):.5g} to {summary['band_top_meV']:.5g} meV"
    if "exchange_field_T" in summary:
        rows["exchange field"] = f"{summary['exchange_field_T']:.5g} T"
    signs = "".join("↑" if sign > 0 else "↓" for sign in summary["pattern"][:64])
    rows["state"] = (
        f"{signs} along {[round(x, 3) for x in summary['direction']]}, in the supercell {summary['supercell']}"
    )
    return rows | convention_rows(record)


def references(record: Record) -> list[str]:
    return []


def sections(record: Record) -> Iterator[Section]:
    figure, (left, right) = panels(2, 3.8, sharey=True, width_ratios=[4, 1])
    plot_on_path(left, record, record["dispersion"])
    left.set(ylabel="ħω (meV)", ylim=0)
    right.plot(record["density_of_states"], record["energy"], drawstyle="steps")
    right.set(xlabel="states (1/meV)", xlim=0)
    right.locator_params(axis="x", nbins=2)
    yield Section("Dispersion", "Every branch of the magnetic cell, whatever its intensity.", figure)
    yield couplings(record)
