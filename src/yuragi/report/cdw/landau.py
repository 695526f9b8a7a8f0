"""The report of the `landau` task."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from yuragi.record import Record
from yuragi.report.drawing import GREY, Section, panels

PLOTTED = {
    "phases.triple-third.amplitude": "amplitude, triple K/3",
    "phases.triple-incommensurate.amplitude": "amplitude, triple incommensurate",
}


def headline(record: Record) -> dict[str, str]:
    summary = record.summary
    rows = {}
    for change in summary["sequence"]:
        temperature = round(change["temperature"], 12) + 0  # rounding would show a zero as −1e-17, or as −0
        kind = f"first order, entropy jump {change['entropy_jump']:.4g}" if change["first_order"] else "continuous"
        rows[f"at T = {temperature:.6g}"] = f"{change['from']} → {change['to']}, {kind}"
    rows[f"lowest at T = {summary['temperature']:.6g}"] = summary["order"]
    return rows


def references(record: Record) -> list[str]:
    return []


def sections(record: Record) -> Iterator[Section]:
    yield _phases(record)
    lock_ins = [_lock_in_row(name, change) for name, change in record.summary["lock_in"].items() if change]
    if lock_ins:
        caption = "From the incommensurate phase with as many waves, whatever else is lower there."
        yield Section("Lock-in", caption, rows=lock_ins)


def _phases(record: Record) -> Section:
    figure, (left, right) = panels(2, 3.8)
    temperatures = record["temperature"]
    energies = record["free_energy"]  # (phase, temperature)
    amplitudes = record["amplitude"]
    for name, amplitude, energy in zip(record["phase"], amplitudes, energies, strict=True):
        left.plot(temperatures, energy - energies.min(axis=0), label=name)
        right.plot(temperatures, np.where(amplitude > 0, amplitude, np.nan))
    of_stable_phase = amplitudes[energies.argmin(axis=0), range(len(temperatures))]
    right.plot(temperatures, of_stable_phase, ".", color="black", markersize=3)
    for axes, label in (left, "free energy above the lowest"), (right, "amplitude φ; dots mark the stable phase"):
        for change in record.summary["sequence"]:
            axes.axvline(change["temperature"], color=GREY, linewidth=0.8)
        axes.set(xlabel="temperature (the coefficients' unit)", ylabel=label)
    figure.legend(handles=left.lines[: len(energies)], loc="outside upper center", ncols=3)
    rows = [
        {
            "phase": name,
            "amplitude": phase["amplitude"],
            "free energy": phase["free_energy"],
            "onset temperature": phase["onset_temperature"],
        }
        for name, phase in record.summary["phases"].items()
    ]
    return Section("The phases", "The table is at the given a0.", figure, rows)


def _lock_in_row(name: str, change: dict[str, Any]) -> dict[str, Any]:
    return {
        "to": name,
        "temperature": change["temperature"],
        "entropy jump": change["entropy_jump"],
        "if the amplitudes were equal": change["at_equal_amplitudes"] or "",
    }
