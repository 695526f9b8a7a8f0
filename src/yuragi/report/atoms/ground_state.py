"""The report of the `ground-state` task."""

from collections.abc import Iterator

import numpy as np

from yuragi.record import Record
from yuragi.report.drawing import Section, panels, vector, with_error

PLOTTED = {"volume_A3": "volume (Å³)", "energy_eV": "energy (eV)", "gap_eV": "gap (eV)"}

_MOST_MOMENTS = 16  # in the headline


def headline(record: Record) -> dict[str, str]:
    summary = record.summary
    energy = summary["energy_eV"]
    noise = summary["energy_noise_eV"]
    rows = {
        "energy": f"{with_error(energy, noise)} eV" if noise else f"{energy:.6f} eV",
        "gap on the mesh": f"{summary['gap_eV']:.3f} eV" if summary["gap_eV"] else "none",
    }
    if moments := summary.get("moments_muB"):
        shown = list(moments.items())[:_MOST_MOMENTS]
        rows["moments"] = ", ".join(f"{site} {_rounded(moment):g}" for site, moment in shown) + " μB"
    if _is_relaxed(record):
        pressures = summary["pressure_GPa"].values()
        rows["a, b, c"] = ", ".join(f"{summary[f'{axis}_A']:.4f}" for axis in "abc") + " Å"
        rows["pressure along x, y, z"] = ", ".join(f"{_rounded(pressure):.2f}" for pressure in pressures) + " GPa"
        rows["largest force"] = f"{summary['largest_force_eV_per_A']:.2g} eV/Å"
    return rows


def references(record: Record) -> list[str]:
    return ["ASE, for the optimiser."] if _is_relaxed(record) else []


def sections(record: Record) -> Iterator[Section]:
    if not _is_relaxed(record):
        return
    volumes = np.abs(np.linalg.det(record["run_cell"]))
    energies = record["run_energy"] - record["run_energy"][-1]
    figure, (axes,) = panels()
    axes.plot(volumes[:-1], energies[:-1], "o", label="on the way")
    axes.plot(volumes[-1:], energies[-1:], "s", label="relaxed")
    axes.set(xlabel="volume (Å³)", ylabel="energy over the relaxed one (eV)")
    axes.legend()
    positions = record.summary["positions"]
    rows = [{"site": site, "fractional position": vector(position)} for site, position in positions.items()]
    yield Section("Relaxation", "The structure is also in relaxed.extxyz.", figure, rows)


def _is_relaxed(record: Record) -> bool:
    return "cell" in record.summary


def _rounded(value: float) -> float:
    """To two decimals, and never −0."""
    return round(value, 2) + 0
