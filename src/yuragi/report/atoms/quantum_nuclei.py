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
    if "phonons_cm" in record.summary:
        yield from _phonons(record)
    if nuclei := record.summary["nuclei"]:
        figure, row = panels(min(len(nuclei), 3), 3.0)
        for axes, own, x, cuts in zip(row, nuclei, record["cut"], record["nuclear_density"], strict=False):
            for name, density in zip("xyz", cuts, strict=True):
                axes.plot(x, density, label=f"along {name}")
            axes.locator_params("x", nbins=5)
            axes.set(title=literal(own["site"]), xlabel="from the site (bohr)", ylabel="density (1/bohr³)")
        row[0].legend()
        rows = [
            {key.replace("_", " "): value for key, value in own.items() if key != "mean_position"} for own in nuclei
        ]
        yield Section("Nuclei", "Masses are in electron masses. Each density is also in a cube file.", figure, rows)
    if "nuclear_bands" in record.arrays:
        yield _nuclear_bands(record)
    yield _electrons(record)


def _phonons(record: Record) -> Iterator[Section]:
    summary = record.summary
    given = {"phonons": "as given", "substituted_phonons": summary.get("substitution"), "point_phonons": "point nuclei"}
    names = {key: str(name) for key, name in given.items() if name}
    if "phonons" in record.arrays:
        figure, (axes,) = panels(1, 4.2)
        for i, (key, name) in enumerate(names.items()):
            colour = GREY if key == "point_phonons" else COLOURS[i]
            axes.plot(record["q_distance"], record[key], color=colour, linestyle=LINES[i])[0].set_label(literal(name))
        label_path(axes, np.array(summary["q_path"]["ticks"]), summary["q_path"]["labels"])
        axes.set_ylabel("frequency (1/cm)")
        figure.legend(loc="outside upper center", ncols=3)
        yield Section(
            "Phonons", "Exact at the q of the table, and interpolated between them with no LO-TO splitting.", figure
        )
    rows = [
        {"q": vector(q), "mode": mode + 1}
        | {name: round(summary[f"{key}_cm"][i][mode], 1) + 0 for key, name in names.items()}
        for i, q in enumerate(summary["q"])
        for mode in range(len(summary["phonons_cm"][i]))
    ]
    yield Section(
        "Frequencies", "In 1/cm. Point nuclei are taken at the geometry of the quantum ones.", rows=rows[:300]
    )
    if "stretch" in summary:
        figure, (axes,) = panels(1, 2.6)
        for i, prefix in enumerate(own for own in ("", "substituted_") if f"{own}stretch" in summary):
            stretch, ours = summary[f"{prefix}stretch"], summary[f"{prefix}phonons_cm"][0][0]
            errors = np.array([stretch["harmonic_cm"], ours]) - stretch["exact_cm"]
            bars = axes.barh(
                np.arange(2) + 0.4 * i,
                errors,
                0.38,
                hatch="//" * i,
                label=literal(f"{names[prefix + 'phonons']}: exact {stretch['exact_cm']:.1f}"),
            )
            axes.bar_label(bars, fmt="%+.1f", padding=3)
        axes.set_yticks([0.2, 1.2], ["harmonic", "quantum nuclei"])
        axes.use_sticky_edges = False
        axes.margins(x=0.2)
        axes.set_xlabel("less the exact frequency (1/cm)")
        axes.legend()
        yield Section(
            "The stretch", "The harmonic and the exact 0 → 1 frequency are on the curve of point nuclei.", figure
        )


def _nuclear_bands(record: Record) -> Section:
    figure, row = panels(min(len(record["nuclear_bands"]), 3), 3.0)
    for axes, own, bands in zip(row, record.summary["nuclei"], record["nuclear_bands"], strict=False):
        axes.plot(record["k_distance"], bands)
        label_path(axes, np.array(record.summary["k_path"]["ticks"]), record.summary["k_path"]["labels"])
        axes.set(title=literal(own["site"]), ylabel="ε(k) over the lowest (Ha)")
    caption = (
        "Bloch sums of each nucleus's Fock and overlap matrices. They are flat because every term between two cells "
        "holds a product of nuclear functions on different sites, and those do not overlap. The spacing is that of a "
        "nucleus in its frozen core, and is no phonon; phonons come from the [phonons] table."
    )
    return Section("Nuclear bands", caption, figure)


def _electrons(record: Record) -> Section:
    filled, k = record.summary["model"]["filled_bands"], record["k"]
    shown = slice(max(filled - 4, 0), filled + 4)
    figure, (levels, shifts) = panels(2, 3.4)
    points, quantum = record["point_bands"][:, shown], record["bands"][:, shown]
    levels.plot(points, "_", color=GREY, markersize=14)[0].set_label("point nuclei")
    levels.plot(quantum, "o", color=COLOURS[0], markersize=3)[0].set_label("quantum nuclei")
    for number, own in enumerate(1e3 * (quantum - points).T, shown.start):
        shifts.plot(own, marker="o" if number < filled else "x", markersize=4, label=f"level {number + 1}")
    for axes, name in (levels, "energy (eV)"), (shifts, "shift (meV)"):
        axes.set(ylabel=name, xlabel="point of the mesh" * (len(k) > 1))
        if len(k) <= 8:
            axes.set_xticks(range(len(k)), [vector(own) * (len(k) > 1) for own in k], fontsize=7, rotation=30)
    figure.legend(loc="outside upper center", ncols=5, fontsize=8)
    return Section(
        "Electron levels",
        "Those next to the gap; crosses are empty. Hartree-Fock makes the shifts qualitative.",
        figure,
    )
