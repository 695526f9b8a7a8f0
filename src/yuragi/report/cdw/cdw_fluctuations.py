"""The report of the `cdw-fluctuations` task."""

from collections.abc import Iterator

import numpy as np

from yuragi.record import Record
from yuragi.report.drawing import GREY, Section, panels

PLOTTED = {"tc_mma": "$T_c$ with fluctuations", "tc_rpa": "$T_c$ in RPA"}

# By the title of a section, the axis label of each array that it draws.
_AGAINST_TEMPERATURE = {
    "The lattice": {
        "R": "soft mode, $ω^2/ω_Q^2$",
        "X2": "fluctuation $⟨X^2⟩$",
        "coherence_length": "coherence length (1/zone radius)",
    },
    "The electrons": {
        "dos_at_fermi": "$ρ(0)/ρ_0$",
        "spin_susceptibility": "$χ_s/2μ_B^2$",
        "resistivity": "resistivity (e = ħ = 1)",
    },
}
_DOS_CURVES = 4  # at most


def headline(record: Record) -> dict[str, str]:
    summary = record.summary
    return {
        "Tc with fluctuations": f"{summary['tc_mma']:.6g}",
        "Tc in RPA": f"{summary['tc_rpa']:.6g}",
        "unit": "half the band width",
    }


def references(record: Record) -> list[str]:
    return []


def sections(record: Record) -> Iterator[Section]:
    if not record.converged:
        return
    for title, labels in _AGAINST_TEMPERATURE.items():
        yield _against_temperature(record, title, labels)
    yield _density_of_states(record)


def _against_temperature(record: Record, title: str, labels: dict[str, str]) -> Section:
    order = np.argsort(record["temperature"])
    figure, row = panels(len(labels), 3.0)
    for axes, (key, label) in zip(row, labels.items(), strict=True):
        axes.plot(record["temperature"][order], record[key][order], marker="o", markersize=3)
        axes.axvline(record.summary["tc_mma"], color=GREY, linewidth=0.8)
        axes.axvline(record.summary["tc_rpa"], color=GREY, linewidth=0.8, linestyle=":")
        axes.set(xlabel="$T$ / half the band width", ylabel=label)
    return Section(title, "The solid line is Tc with fluctuations, and the dotted one that of RPA.", figure)


def _density_of_states(record: Record) -> Section:
    order = np.argsort(record["temperature"])
    evenly_spread = np.unique(np.linspace(0, len(order) - 1, _DOS_CURVES).round().astype(int))
    figure, (axes,) = panels(1)
    for i in order[evenly_spread]:
        axes.plot(record["energy"], record["dos"][i], label=f"T = {record['temperature'][i]:.4g}")
    axes.set(xlabel="energy / half the band width", ylabel="$ρ/ρ_0$")
    axes.legend()
    return Section("Density of states", "The fluctuations open a pseudogap above Tc.", figure)
