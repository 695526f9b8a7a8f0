"""The report of the `quantum-nuclei` task."""

from collections.abc import Iterator

import numpy as np

from yuragi.record import Record
from yuragi.report.drawing import COLOURS, GREY, LINES, Section, literal, panels, vector
from yuragi.report.zone_plots import label_path

PLOTTED = {
    "highest_phonon_cm": "highest phonon (1/cm)",
    "energy_Ha": "energy (Ha)",
    "energy_change_Ha": "rise over point nuclei (Ha)",
}

_MOST_ROWS = 300  # of the table of frequencies
_MOST_PANELS = 3  # nuclei drawn side by side
_MOST_TICKS = 8  # k points that are named on an axis


def headline(record: Record) -> dict[str, str]:
    summary = record.summary
    lines = {"energy": f"{summary['energy_Ha']:.8f} Ha", "with point nuclei": f"{summary['point_energy_Ha']:.8f} Ha"}
    if summary["gap_eV"]:
        lines["gap"] = f"{summary['gap_eV']:.3f} eV; {summary['point_gap_eV']:.3f} with point nuclei"
    shown = {
        "bond_bohr": ("bond", "{:.4f} bohr"),
        "nuclear_band_width_Ha": ("widest nuclear band", "{:.1e} Ha"),
        "highest_phonon_cm": ("highest phonon", "{:.1f} /cm"),
        "largest_coupling_eV": ("largest electron-phonon element", "{:.3g} eV"),
    }
    return lines | {name: form.format(summary[key]) for key, (name, form) in shown.items() if key in summary}


def references(record: Record) -> list[str]:
    return ["The electrons and their integrals are from PySCF; cite it too."]


def sections(record: Record) -> Iterator[Section]:
    if not record.converged:
        return
    if "phonons" in record.arrays:
        yield _dispersion(record)
    if "phonons_cm" in record.summary:
        yield _frequencies(record)
    if "stretch" in record.summary:
        yield _stretch(record)
    if record.summary["nuclei"]:
        yield _nuclei(record)
    if "nuclear_bands" in record.arrays:
        yield _nuclear_bands(record)
    yield _electrons(record)


def _kinds_of_phonons(record: Record) -> dict[str, str]:
    """Their names in a legend, by stored key."""
    names = {"phonons": "as given"}
    if substitution := record.summary.get("substitution"):
        names["substituted_phonons"] = substitution
    return names | {"point_phonons": "point nuclei"}


def _dispersion(record: Record) -> Section:
    figure, (axes,) = panels(1, 4.2)
    for number, (key, name) in enumerate(_kinds_of_phonons(record).items()):
        colour = GREY if key == "point_phonons" else COLOURS[number]
        branches = axes.plot(record["q_distance"], record[key], color=colour, linestyle=LINES[number])
        branches[0].set_label(literal(name))
    path = record.summary["q_path"]
    label_path(axes, np.array(path["ticks"]), path["labels"])
    axes.set_ylabel("frequency (1/cm)")
    figure.legend(loc="outside upper center", ncols=3)
    caption = "Exact at the q of the table, and interpolated between them with no LO-TO splitting."
    return Section("Phonons", caption, figure)


def _frequencies(record: Record) -> Section:
    summary = record.summary
    rows = []
    for point, q in enumerate(summary["q"]):
        for mode in range(len(summary["phonons_cm"][point])):
            row = {"q": vector(q), "mode": mode + 1}
            for key, name in _kinds_of_phonons(record).items():
                row[name] = round(summary[f"{key}_cm"][point][mode], 1) + 0  # the sum turns −0 into 0
            rows.append(row)
    caption = "In 1/cm. Point nuclei are taken at the geometry of the quantum ones."
    return Section("Frequencies", caption, rows=rows[:_MOST_ROWS])


def _stretch(record: Record) -> Section:
    summary = record.summary
    names = _kinds_of_phonons(record)
    figure, (axes,) = panels(1, 2.6)
    for prefix, shift, hatch in ("", 0.0, ""), ("substituted_", 0.4, "//"):
        if f"{prefix}stretch" not in summary:
            continue
        stretch = summary[f"{prefix}stretch"]
        with_quantum_nuclei = summary[f"{prefix}phonons_cm"][0][0]
        errors = np.array([stretch["harmonic_cm"], with_quantum_nuclei]) - stretch["exact_cm"]
        label = literal(f"{names[prefix + 'phonons']}: exact {stretch['exact_cm']:.1f}")
        bars = axes.barh(np.arange(2) + shift, errors, 0.38, hatch=hatch, label=label)
        axes.bar_label(bars, fmt="%+.1f", padding=3)
    axes.set_yticks([0.2, 1.2], ["harmonic", "quantum nuclei"])
    axes.use_sticky_edges = False
    axes.margins(x=0.2)
    axes.set_xlabel("less the exact frequency (1/cm)")
    axes.legend()
    return Section(
        "The stretch", "The harmonic and the exact 0 → 1 frequency are on the curve of point nuclei.", figure
    )


def _nuclei(record: Record) -> Section:
    nuclei = record.summary["nuclei"]
    figure, row = panels(min(len(nuclei), _MOST_PANELS), 3.0)
    for axes, nucleus, distances, cuts in zip(row, nuclei, record["cut"], record["nuclear_density"], strict=False):
        for name, density in zip("xyz", cuts, strict=True):
            axes.plot(distances, density, label=f"along {name}")
        axes.locator_params("x", nbins=5)
        axes.set(title=literal(nucleus["site"]), xlabel="from the site (bohr)", ylabel="density (1/bohr³)")
    row[0].legend()
    rows = [
        {key.replace("_", " "): value for key, value in nucleus.items() if key != "mean_position"} for nucleus in nuclei
    ]
    return Section("Nuclei", "Masses are in electron masses. Each density is also in a cube file.", figure, rows)


def _nuclear_bands(record: Record) -> Section:
    path = record.summary["k_path"]
    figure, row = panels(min(len(record["nuclear_bands"]), _MOST_PANELS), 3.0)
    for axes, nucleus, bands in zip(row, record.summary["nuclei"], record["nuclear_bands"], strict=False):
        axes.plot(record["k_distance"], bands)
        label_path(axes, np.array(path["ticks"]), path["labels"])
        axes.set(title=literal(nucleus["site"]), ylabel="ε(k) over the lowest (Ha)")
    caption = (
        "Bloch sums of each nucleus's Fock and overlap matrices. They are flat because every term between two cells "
        "holds a product of nuclear functions on different sites, and those do not overlap. The spacing is that of a "
        "nucleus in its frozen core, and is no phonon; phonons come from the [phonons] table."
    )
    return Section("Nuclear bands", caption, figure)


def _electrons(record: Record) -> Section:
    filled = record.summary["model"]["filled_bands"]
    shown = slice(max(filled - 4, 0), filled + 4)
    points = record["point_bands"][:, shown]
    quantum = record["bands"][:, shown]
    figure, (levels, shifts) = panels(2, 3.4)
    levels.plot(points, "_", color=GREY, markersize=14)[0].set_label("point nuclei")
    levels.plot(quantum, "o", color=COLOURS[0], markersize=3)[0].set_label("quantum nuclei")
    levels.set_ylabel("energy (eV)")
    for band, shift in enumerate(1e3 * (quantum - points).T, shown.start):
        shifts.plot(shift, marker="o" if band < filled else "x", markersize=4, label=f"level {band + 1}")
    shifts.set_ylabel("shift (meV)")

    k = record["k"]
    for axes in levels, shifts:
        if len(k) == 1:
            axes.set_xticks([0], [""])
            continue
        axes.set_xlabel("point of the mesh")
        if len(k) <= _MOST_TICKS:
            axes.set_xticks(range(len(k)), [vector(point) for point in k], fontsize=7, rotation=30)
    figure.legend(loc="outside upper center", ncols=5, fontsize=8)
    caption = "Those next to the gap; crosses are empty. Hartree-Fock makes the shifts qualitative."
    return Section("Electron levels", caption, figure)
