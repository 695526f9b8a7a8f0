"""What an engine adds to the report of any task."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from yuragi.record import Record, flattened
from yuragi.report.drawing import COLOURS, GREY, SHADE, Section, literal, panels
from yuragi.report.zone_plots import broken, label_path

DETAILS = "first_principles", "first_principles_phonons", "compared_first_principles"

_MOST_SHELLS = 5  # that are drawn in a density of states
_FAINTEST_SHELL = 0.1  # its peak, over that of the largest


def _wannier_fits(record: Record) -> dict[str, dict[str, Any]]:
    """The keys of each Wannier model, by the name of its spin; that is empty if there is only one."""
    engine = record.summary.get("first_principles", {})
    candidates = {"": engine, "spin up": engine.get("up", {}), "spin down": engine.get("down", {})}
    return {spin: fit for spin, fit in candidates.items() if "band_error_eV" in fit}


def headline(record: Record) -> dict[str, str]:
    return {
        f"Wannier model {spin}".strip(): f"{1e3 * fit['band_error_eV']:.1f} meV (rms) from the DFT bands"
        for spin, fit in _wannier_fits(record).items()
    }


def references(record: Record) -> list[str]:
    programs = set()
    for key, value in flattened(record.summary).items():
        if key.endswith(".engine") and isinstance(value, str):
            programs.add(value.partition(";")[0])  # its settings follow
        elif key.endswith(".spreads_A2"):
            programs.add("Wannier90")
    return [f"{program}, as its authors ask." for program in sorted(programs)]


def sections(record: Record) -> Iterator[Section]:
    if "dft_energy" in record.arrays:
        yield _over_the_bands(record)
    if states := record.summary.get("states"):
        yield _states(states)
    if "projected_dos" in record.arrays:
        yield _densities(record)


def _over_the_bands(record: Record) -> Section:
    fits = _wannier_fits(record)
    figure, row = panels(len(fits), 4.2, sharey=True)
    figure.set_figwidth(7.5 if len(fits) == 1 else 10)
    model_energies = record["wannier_energy"]  # (spin, point, band)
    limits = model_energies.min() - 1, model_energies.max() + 0.6
    for spin, (name, fit) in enumerate(fits.items()):
        axes = row[spin]
        if fit["frozen_window_eV"]:
            axes.axhspan(*fit["frozen_window_eV"], color=SHADE, linewidth=0, label="frozen window")
        lines = axes.plot(*broken(record["wannier_path"], model_energies[spin]), "-", color=COLOURS[0])
        dots = axes.plot(record["dft_path"], record["dft_energy"][spin], "o", color="black", markersize=2.5)
        lines[0].set_label("model")
        dots[0].set_label("DFT")
        label_path(axes, record["dft_corner_distance"], record["dft_corner"])
        axes.set(title=name, ylim=limits)
    row[0].set_ylabel("energy from the Fermi level (eV)")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return Section("The model over the DFT bands", "Dots that no line meets belong to other orbitals.", figure)


def _states(states: dict[str, dict[str, Any]]) -> Section:
    rows = [
        {
            "configuration": name,
            "gap on its mesh (eV)": round(state["gap_eV"], 3),
            "moments (μB)": np.round(state["moments_muB"], 2).tolist(),
        }
        for name, state in states.items()
    ]
    return Section("The engine's states", "Moments are inside the engine's atomic spheres.", rows=rows)


def _densities(record: Record) -> Section:
    figure, (axes,) = panels(1, 4)
    figure.set_figwidth(8)
    energies = record["dos_energy"]
    is_polarised = len(record["dos"]) > 1
    signs = np.array([[1], [-1]] if is_polarised else [[1]])  # spin down is drawn downwards
    for total in signs * record["dos"]:
        axes.fill_between(energies, total, color=SHADE, linewidth=0)

    parts = record["projected_dos"]  # (shell, spin, energy)
    peaks = parts.max(axis=(1, 2))
    largest = np.argsort(-peaks)[:_MOST_SHELLS]
    for shell in np.sort(largest[peaks[largest] > _FAINTEST_SHELL * peaks.max()]):
        curves = [np.column_stack([energies, density]) for density in signs * parts[shell]]
        joined = np.vstack([curves[0], [np.nan] * 2, *curves[1:]])  # one line with a gap, so both spins look alike
        axes.plot(*joined.T, linewidth=1.1, label=literal(record["dos_shell"][shell]))
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set(xlabel="energy from the Fermi level (eV)", ylabel="states (1/eV per cell)")
    axes.margins(x=0)
    figure.legend(loc="outside right upper")

    caption = "Grey is the total, and the lines are the largest parts. "
    if is_polarised:
        caption += "Spin down is drawn downwards, and an arrow is the sign of a site's moment."
    else:
        caption += "Both spins."
    if "densities_of" in record.summary:
        caption = f"Of {record.summary['densities_of']}. {caption}"
    return Section("Densities of states", caption, figure)
