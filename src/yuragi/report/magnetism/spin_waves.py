"""The report of the `spin-waves` task."""

from collections.abc import Iterator

from yuragi.record import Record
from yuragi.report.drawing import Section, panels
from yuragi.report.magnetism.spin_sections import convention_rows, couplings
from yuragi.report.zone_plots import plot_on_path

PLOTTED = {"gap_meV": "gap (meV)", "band_top_meV": "top of the bands (meV)", "resonance_THz.*": "resonance (THz)"}

_RESONANCES_SHOWN = 4
_SIGNS_SHOWN = 64


def headline(record: Record) -> dict[str, str]:
    summary = record.summary
    resonances = [f"{round(frequency, 5):.4g}" for frequency in summary["resonance_THz"]]
    if len(resonances) > _RESONANCES_SHOWN:
        resonances[_RESONANCES_SHOWN:] = ["…"]
    rows = {"resonance": f"{', '.join(resonances)} THz"}
    rows["bands"] = f"{round(summary['gap_meV'], 4):.5g} to {summary['band_top_meV']:.5g} meV"
    if "exchange_field_T" in summary:
        rows["exchange field"] = f"{summary['exchange_field_T']:.5g} T"
    signs = "".join("↑" if sign > 0 else "↓" for sign in summary["pattern"][:_SIGNS_SHOWN])
    direction = [round(component, 3) for component in summary["direction"]]
    rows["state"] = f"{signs} along {direction}, in the supercell {summary['supercell']}"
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
