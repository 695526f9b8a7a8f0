"""The report of the `cdw` task."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from yuragi.record import Record
from yuragi.report.drawing import COLOURS, GREY, MARKERS, Section, literal, panels, vector, with_error
from yuragi.report.zone_plots import label_path, plot_on_path

PLOTTED = {
    "tc_K": "$T_c$, mean field (K)",
    "lowest_phonon_meV": "lowest phonon (meV)",
    "ordered.energy_meV": "ordered state (meV per cell)",
    "mode_chi_peak.value": "largest χ(qλ) (eV/Å²/amu)",
    "chi0_peak.value_per_eV": "largest $χ_0$ (1/eV)",
}
_NAMES = {"phonons": "ħω (meV)", "mode_chi": "χ(qλ) (eV/Å²/amu)", "chi0": "$χ_0$ (1/eV)", "nesting": "nesting (1/eV²)"}


def _mode(mode: dict[str, Any]) -> str:
    sizes = ", ".join(f"{label} {size:.3g}" for label, size in list(mode["amplitudes"].items())[:6] if size > 5e-4)
    return f"q = {vector(mode['q'])}, {100 * mode['longitudinal_share']:.0f} % along q; amplitudes {sizes}"


def headline(record: Record) -> dict[str, str]:
    summary, rows = record.summary, {}
    if "tc_K" in summary:
        name = "Tc, mean field" + ", calibrated" * ("chi_scale" in summary)
        rows[name] = (
            f"{with_error(summary['tc_K'], None)} K at {_mode(summary['transition'])}" if summary["tc_K"] else "none"
        )
        if again := summary["convergence"].get("tc_K_on_each"):
            rows["mesh check"] = f"{again[1]:.5g} K on {summary['convergence']['finer_mesh']}"
    if mode := summary.get("soft_mode"):
        rows["soft mode"] = f"{mode['energy_meV']:.5g} meV{' (unstable)' * (mode['energy_meV'] < 0)} at {_mode(mode)}"
    elif "lowest_phonon_meV" in summary:
        rows["lowest phonon"] = f"{summary['lowest_phonon_meV']:.5g} meV"
    if mode := summary.get("mode_chi_peak"):
        rows["largest χ(qλ)"] = f"{mode['value']:.5g} eV/Å²/amu at {_mode(mode)}"
    if peak := summary.get("chi0_peak"):
        rows["largest χ0"] = f"{peak['value_per_eV']:.6g} /eV per spin at q = {vector(peak['q'])}"
    if state := summary.get("ordered"):
        moves = ", ".join(f"{name} {size:.4f}" for name, size in state["largest_displacement_A"].items())
        gap = f"gap {state['gap_eV']:.3g} eV" if state["gap_eV"] else "a metal"
        rows["ordered phase"] = f"{state['kind']}, {state['energy_meV']:.5g} meV per cell, {gap}; up to {moves} Å"
    return rows


def references(record: Record) -> list[str]:
    return []


def sections(record: Record) -> Iterator[Section]:
    if not record.converged:
        return
    if "listed_q" in record.arrays:
        yield _listed(record)
    if "cooling_phonons" in record.arrays:
        yield _cooling(record)
    for title, names in ("Phonons and coupling", ("phonons", "mode_chi")), ("Bands alone", ("chi0", "nesting")):
        if present := [name for name in names if f"path_{name}" in record.arrays]:
            figure, row = panels(len(present))
            for axes, name in zip(row, present, strict=True):
                plot_on_path(axes, record, record[f"path_{name}"])
                axes.set_ylabel(_NAMES[name])
            caption = (
                "A negative ħω stands for ω² < 0."
                if "phonons" in names
                else "The peak of χ0 need not be the ordering vector."
            )
            yield Section(title, caption, figure)
    if "zone_q" in record.arrays and (section := _zone(record)):
        yield section
    if len(record.arrays.get("force_spring", [[], []])[1]):
        yield _forces(record)
    if "ordered" in record.summary:
        yield from _ordered(record)
    if springs := record.summary.get("springs"):
        rows = [
            {
                "pair": "-".join(own["pair"]),
                "at": own.get("distance", own.get("shell")),
                "along": own["longitudinal"],
                "across": own["transverse"],
            }
            for own in springs
        ]
        yield Section("Fitted springs", "In eV/Å².", rows=rows)


def _listed(record: Record) -> Section:
    titles = {"chi0": "χ0 (1/eV)", "nesting": "nesting (1/eV²)", "mode_chi": "largest χ(qλ)", "phonons": "ħω (meV)"}
    rows = []
    for i, q in enumerate(record["listed_q"][:200]):
        values = {name: record[f"listed_{name}"][i] for name in titles if f"listed_{name}" in record.arrays}
        shown = {
            titles[name]: ", ".join(
                f"{round(x, 7) + 0:.5g}" for x in np.atleast_1d(own)[: 3 if name == "mode_chi" else 12]
            )
            for name, own in values.items()
        }
        rows.append({"q": vector(q)} | shown)
    return Section("At the given wave vectors", "χ(qλ) is in eV/Å²/amu. A negative ħω stands for ω² < 0.", rows=rows)


def _cooling(record: Record) -> Section:
    figure, (axes,) = panels(1)
    order = np.argsort(record["temperature"])
    for i, (q, energies) in enumerate(zip(record["cooling_q"][:7], record["cooling_phonons"], strict=False)):
        lines = axes.plot(
            record["temperature"][order], energies[order, :3], "-", color=COLOURS[i], marker=MARKERS[i], markersize=3
        )
        lines[0].set_label(f"q = {vector(q)}")
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set(xlabel="temperature (K)", ylabel=_NAMES["phonons"])
    axes.legend()
    return Section("Cooling", "The three lowest phonons of the undistorted crystal, in mean field.", figure)


def _zone(record: Record) -> Section | None:
    q, names = record["zone_q"], [name for name in ("chi0", "mode_chi", "phonons") if f"zone_{name}" in record.arrays]
    peak = next(
        record.summary[key]["q"] for key in ("soft_mode", "mode_chi_peak", "chi0_peak") if key in record.summary
    )
    plane, vectors = np.abs(q[:, 2] - peak[2]) < 1e-9, record["reciprocal"][:2]
    if np.linalg.matrix_rank(q[plane] - q[plane][0]) < 2:
        return None
    axes_2d = np.linalg.qr(vectors.T)[0] if np.abs(vectors[:, 2]).max() > 1e-6 else np.eye(3)[:, :2]
    shifts = np.indices((4, 4)).reshape(2, -1).T - 2
    points = (q[plane, :2] + shifts[:, None]).reshape(-1, 2) @ vectors @ axes_2d
    reach = 0.7 * np.linalg.norm(vectors, axis=1).max()
    from scipy.spatial import KDTree

    side = np.linspace(-reach, reach, 160)
    nearest = KDTree(points).query(np.stack(np.meshgrid(side, side), axis=-1))[1] % plane.sum()
    figure, row = panels(len(names), 3.1)
    for axes, name in zip(row, names, strict=True):
        values = record[f"zone_{name}"][plane].reshape(plane.sum(), -1)[:, 0]
        image = axes.imshow(values[nearest], origin="lower", extent=(-reach, reach) * 2, cmap="viridis")
        figure.colorbar(image, ax=axes, shrink=0.8)
        axes.set(xlabel="$q_x$ (1/Å)", ylabel="$q_y$ (1/Å)", title=_NAMES[name])
    return Section(
        "Over the zone",
        f"In the plane q₃ = {peak[2]:.3g}, with Γ below the centre; the largest χ(qλ) and the lowest phonon.",
        figure,
    )


def _forces(record: Record) -> Section:
    figure, (axes,) = panels(1)
    lengths, pairs = np.linalg.norm(record["force_vector"], axis=1), record["force_pair"]
    for i, pair in enumerate(list(dict.fromkeys(pairs))[:7]):
        axes.plot(
            lengths[pairs == pair],
            record["force_spring"][pairs == pair],
            MARKERS[i],
            color=COLOURS[i],
            markersize=4,
            markerfacecolor="none",
            label=literal(pair),
        )
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set_yscale("symlog", linthresh=1e-2)
    axes.set(xlabel="distance (Å)", ylabel="spring along the bond (eV/Å²)")
    axes.legend()
    return Section(
        "Effective interatomic forces", "The Fourier transform of χ. It reaches further as the crystal cools.", figure
    )


def _ordered(record: Record) -> Iterator[Section]:
    figure, (left, right) = panels(2, 3.8)
    for i, key in enumerate(name.removesuffix("_amplitude") for name in record.arrays if name.endswith("_Q_amplitude")):
        left.plot(
            record[f"{key}_amplitude"],
            record[f"{key}_energy"],
            marker=MARKERS[i],
            markersize=3,
            label=key.replace("_", "-"),
        )
    depth = max(-record.summary["ordered"]["energy_meV"], 0.05)
    left.axhline(record.summary["ordered"]["energy_meV"], color=GREY, linewidth=0.8, label="relaxed")
    left.set(xlabel="amplitude of each wave (Å)", ylabel="free energy (meV per cell)", ylim=(-1.15 * depth, depth))
    left.legend()
    cell, moves, species = record["ordered_cell"], record["atom_displacement"], record["atom_species"]
    layer = record["atom_position"] @ np.linalg.inv(cell)[:, 2]
    main = species[np.linalg.norm(moves, axis=1).argmax()]
    shown = (species == main) & (np.abs(layer - layer[np.linalg.norm(moves, axis=1).argmax()]) < 0.05)
    points = (record["atom_position"][shown] + (np.indices((3, 3)).reshape(2, -1).T - 1)[:, None] @ cell[:2]).reshape(
        -1, 3
    )
    arrows, spacing = np.tile(moves[shown], (9, 1)), np.sqrt(np.linalg.norm(np.cross(*cell[:2])) / shown.sum())
    right.scatter(*points.T[:2], 18, COLOURS[0])
    right.quiver(
        *points.T[:2],
        *arrows.T[:2],
        angles="xy",
        scale_units="xy",
        scale=max(np.abs(moves).max(), 1e-3) / (0.35 * spacing),
        color=COLOURS[1],
    )
    right.set(
        xlabel="$x$ (Å)", ylabel="$y$ (Å)", aspect=1, title=f"one layer of {literal(main)}, displacements enlarged"
    )
    rows = [
        {
            "start": own["start"],
            "relaxes to": own["kind"],
            "with q": ", ".join(map(vector, own["q"])),
            "energy (meV per cell)": round(own["energy_meV"], 5) + 0.0,
        }
        for own in record.summary["ordered"]["states"]
    ]
    yield Section(
        "The ordered phase",
        "The curves hold the soft mode's pattern fixed. The structure is in ordered.extxyz.",
        figure,
        rows,
    )
    figure, (left, right) = panels(2, 3.8, sharey=True, width_ratios=[3, 1])
    energies, weights = record["unfolded_energy"], record["unfolded_weight"]
    seen = (np.abs(energies) < record["energy"][-1]) & (weights > 0.01)
    left.scatter(
        np.broadcast_to(record["unfolded"][:, None], seen.shape)[seen],
        energies[seen],
        9 * weights[seen],
        COLOURS[0],
        linewidths=0,
    )
    label_path(left, record["unfolded_corner_distance"], record["unfolded_corner"])
    left.axhline(0, color=GREY, linewidth=0.8)
    left.set(ylabel="energy from μ (eV)", ylim=record["energy"][[0, -1]])
    for name in "ordered", "normal":
        right.plot(record[f"dos_{name}"], record["energy"], label=name)
    right.set(xlabel="states (1/eV)", xlim=0)
    right.legend()
    yield Section(
        "Its electrons", "Bands unfolded into the zone of the undistorted crystal; a dot's area is its weight.", figure
    )
