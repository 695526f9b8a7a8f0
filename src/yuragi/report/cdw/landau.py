"""The report of the `landau` task."""

from collections.abc import Iterator

import numpy as np

from yuragi.record import Record
from yuragi.report.drawing import GREY, Section, panels

PLOTTED = {
    "phases.triple-third.amplitude": "amplitude, triple K/3",
    "phases.triple-incommensurate.amplitude": "amplitude, triple incommensurate",
}


def headline(record: Record) -> dict[str, str]:
    summary = record.summary
    rows = {
        f"at T = {round(own['temperature'], 12) + 0:.6g}": f"{own['from']} → {own['to']}, "
        + (f"first order, entropy jump {own['entropy_jump']:.4g}" if own["first_order"] else "continuous")
        for own in summary["sequence"]
    }
    return rows | {f"lowest at T = {summary['temperature']:.6g}": summary["order"]}


def references(record: Record) -> list[str]:
    return []


def sections(record: Record) -> Iterator[Section]:
    figure, (left, right) = panels(2, 3.8)
    T, energies = record["temperature"], record["free_energy"]
    for name, amplitude, energy in zip(record["phase"], record["amplitude"], energies, strict=True):
        left.plot(T, energy - energies.min(axis=0), label=name)
        right.plot(T, np.where(amplitude > 0, amplitude, np.nan))
    right.plot(T, record["amplitude"][energies.argmin(axis=0), range(len(T))], ".", color="black", markersize=3)
    for axes, name in (left, "free energy above the lowest"), (right, "amplitude φ; dots mark the stable phase"):
        for change in record.summary["sequence"]:
            axes.axvline(change["temperature"], color=GREY, linewidth=0.8)
        axes.set(xlabel="temperature (the coefficients' unit)", ylabel=name)
    figure.legend(handles=left.lines[: len(energies)], loc="outside upper center", ncols=3)
    rows = [
        {"phase": name} | {key.replace("_", " "): value for key, value in own.items() if key != "angles"}
        for name, own in record.summary["phases"].items()
    ]
    yield Section("The phases", "The table is at the given a0.", figure, rows)
    rows = [
        {
            "to": name,
            "temperature": own["temperature"],
            "entropy jump": own["entropy_jump"],
            "if the amplitudes were equal": own["at_equal_amplitudes"] or "",
        }
        for name, own in record.summary["lock_in"].items()
        if own
    ]
    if rows:
        yield Section(
            "Lock-in", "From the incommensurate phase with as many waves, whatever else is lower there.", rows=rows
        )
