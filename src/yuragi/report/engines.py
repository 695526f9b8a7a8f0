"""What an engine adds to the report of any task."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from yuragi.record import Record, flattened
from yuragi.report.drawing import COLOURS, GREY, SHADE, Section, literal, panels
from yuragi.report.zone_plots import broken, label_path

DETAILS = "first_principles", "first_principles_phonons", "compared_first_principles"


def _wannier_spins(record: Record) -> dict[str, dict[str, Any]]:
    engine = record.summary.get("first_principles", {})
    found = {"": engine, "spin up": engine.get("up", {}), "spin down": engine.get("down", {})}
    return {name: own for name, own in found.items() if "band_error_eV" in own}


def headline(record: Record) -> dict[str, str]:
    return {
        f"Wannier model {name}".strip(): f"{1e3 * own['band_error_eV']:.1f} meV (rms) from the DFT bands"
        for name, own in _wannier_spins(record).items()
    }


def references(record: Record) -> list[str]:
    facts = flattened(record.summary)
    used = {
        value.partition(";")[0] for key, value in facts.items() if key.endswith(".engine") and isinstance(value, str)
    }
    used |= {"Wannier90" for key in facts if key.endswith(".spreads_A2")}
    return [f"{name}, as its authors ask." for name in sorted(used)]


def sections(record: Record) -> Iterator[Section]:
    if "dft_energy" in record.arrays:
        yield _over_the_bands(record)
    if states := record.summary.get("states"):
        rows = [
            {"configuration": name, "gap on its mesh (eV)": round(own["gap_eV"], 3)}
            | {"moments (μB)": np.round(own["moments_muB"], 2).tolist()}
            for name, own in states.items()
        ]
        yield Section("The engine's states", "Moments are inside the engine's atomic spheres.", rows=rows)
    if "projected_dos" in record.arrays:
        yield _densities(record)


def _over_the_bands(record: Record) -> Section:
    spins = _wannier_spins(record)
    figure, row = panels(len(spins), 4.2, sharey=True)
    figure.set_figwidth(7.5 if len(spins) == 1 else 10)
    distances, ours = record["wannier_path"], record["wannier_energy"]
    for axes, (name, own), model, theirs in zip(row, spins.items(), ours, record["dft_energy"], strict=True):
        if own["frozen_window_eV"]:
            axes.axhspan(*own["frozen_window_eV"], color=SHADE, linewidth=0, label="frozen window")
        lines = axes.plot(*broken(distances, model), "-", color=COLOURS[0])
        dots = axes.plot(record["dft_path"], theirs, "o", color="black", markersize=2.5)
        lines[0].set_label("model")
        dots[0].set_label("DFT")
        label_path(axes, record["dft_corner_distance"], record["dft_corner"])
        axes.set(title=name, ylim=(ours.min() - 1, ours.max() + 0.6))
    row[0].set_ylabel("energy from the Fermi level (eV)")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return Section("The model over the DFT bands", "Dots that no line meets belong to other orbitals.", figure)


def _densities(record: Record) -> Section:
    figure, (axes,) = panels(1, 4)
    figure.set_figwidth(8)
    energies, parts = record["dos_energy"], record["projected_dos"]
    for sign, total in zip((1, -1), record["dos"], strict=False):
        axes.fill_between(energies, sign * total, color=SHADE, linewidth=0)
    peaks = parts.max(axis=(1, 2))
    for shell in np.sort([own for own in np.argsort(-peaks)[:5] if peaks[own] > 0.1 * peaks.max()]):
        lines = [np.column_stack([energies, sign * own]) for sign, own in zip((1, -1), parts[shell], strict=False)]
        joined = np.vstack([lines[0], [np.nan] * 2, *lines[1:]])
        axes.plot(*joined.T, linewidth=1.1, label=literal(record["dos_shell"][shell]))
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set(xlabel="energy from the Fermi level (eV)", ylabel="states (1/eV per cell)")
    axes.margins(x=0)
    figure.legend(loc="outside right upper")
    whose = f"Of {record.summary['densities_of']}. " if "densities_of" in record.summary else ""
    spins = (
        "Spin down is drawn downwards, and an arrow is the sign of a site's moment."
        if len(parts[0]) > 1
        else "Both spins."
    )
    return Section(
        "Densities of states", f"{whose}Grey is the total, and the lines are the largest parts. {spins}", figure
    )
