"""The report of the `ground-state` task."""

from collections.abc import Iterator

import numpy as np

from yuragi.record import Record
from yuragi.report.drawing import Section, panels, vector, with_error

PLOTTED = {"volume_A3": "volume (Å³)", "energy_eV": "energy (eV)", "gap_eV": "gap (eV)"}


def headline(record: Record) -> dict[str, str]:
    summary = record.summary
    energy, noise = summary["energy_eV"], summary["energy_noise_eV"]
    rows = {"energy": f"{with_error(energy, noise) if noise else f'{energy:.6f}'} eV"}
    rows["gap on the mesh"] = f"{summary['gap_eV']:.3f} eV" if summary["gap_eV"] else "none"
    if moments := summary.get("moments_muB"):
        rows["moments"] = ", ".join(f"{site} {round(own, 2) + 0:g}" for site, own in list(moments.items())[:16]) + " μB"
    if "cell" in summary:
        rows["a, b, c"] = ", ".join(f"{summary[f'{axis}_A']:.4f}" for axis in "abc") + " Å"
        rows["pressure along x, y, z"] = (
            ", ".join(f"{round(own, 2) + 0:.2f}" for own in summary["pressure_GPa"].values()) + " GPa"
        )
        rows["largest force"] = f"{summary['largest_force_eV_per_A']:.2g} eV/Å"
    return rows


def references(record: Record) -> list[str]:
    return ["ASE, for the optimiser."] * ("cell" in record.summary)


def sections(record: Record) -> Iterator[Section]:
    if "cell" not in record.summary:
        return
    rows = [{"site": site, "fractional position": vector(own)} for site, own in record.summary["positions"].items()]
    volumes, energies = np.abs(np.linalg.det(record["run_cell"])), record["run_energy"] - record["run_energy"][-1]
    figure, (axes,) = panels()
    axes.plot(volumes[:-1], energies[:-1], "o", label="on the way")
    axes.plot(volumes[-1:], energies[-1:], "s", label="relaxed")
    axes.set(xlabel="volume (Å³)", ylabel="energy over the relaxed one (eV)")
    axes.legend()
    yield Section("Relaxation", "The structure is also in relaxed.extxyz.", figure, rows)
