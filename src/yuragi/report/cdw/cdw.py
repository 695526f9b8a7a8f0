"""The report of the `cdw` task."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from yuragi._types import Array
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
_HEADINGS = {"chi0": "χ0 (1/eV)", "nesting": "nesting (1/eV²)", "mode_chi": "largest χ(qλ)", "phonons": "ħω (meV)"}
_UNSTABLE = "A negative ħω stands for ω² < 0."
_MOST_ROWS = 200  # of a table
_MOST_SITES = 6  # whose amplitudes are told


def _mode(mode: dict[str, Any]) -> str:
    amplitudes = list(mode["amplitudes"].items())[:_MOST_SITES]
    sizes = ", ".join(f"{label} {size:.3g}" for label, size in amplitudes if size > 5e-4)
    return f"q = {vector(mode['q'])}, {100 * mode['longitudinal_share']:.0f} % along q; amplitudes {sizes}"


def headline(record: Record) -> dict[str, str]:
    summary = record.summary
    rows = _transition(summary) if "tc_K" in summary else {}
    if mode := summary.get("soft_mode"):
        remark = " (unstable)" if mode["energy_meV"] < 0 else ""
        rows["soft mode"] = f"{mode['energy_meV']:.5g} meV{remark} at {_mode(mode)}"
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


def _transition(summary: dict[str, Any]) -> dict[str, str]:
    name = "Tc, mean field, calibrated" if "chi_scale" in summary else "Tc, mean field"
    if not summary["tc_K"]:
        return {name: "none"}
    rows = {name: f"{with_error(summary['tc_K'], None)} K at {_mode(summary['transition'])}"}
    convergence = summary["convergence"]
    if "tc_K_on_each" in convergence:
        rows["mesh check"] = f"{convergence['tc_K_on_each'][1]:.5g} K on {convergence['finer_mesh']}"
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
    yield from _on_path(record, "Phonons and coupling", _UNSTABLE, ("phonons", "mode_chi"))
    yield from _on_path(record, "Bands alone", "The peak of χ0 need not be the ordering vector.", ("chi0", "nesting"))
    if "zone_q" in record.arrays:
        yield from _zone(record)
    if "force_spring" in record.arrays and len(record["force_spring"]):
        yield _forces(record)
    if "ordered" in record.summary:
        yield _ordered_state(record)
        yield _ordered_electrons(record)
    if record.summary.get("springs"):
        yield _springs(record)


def _listed(record: Record) -> Section:
    names = [name for name in _HEADINGS if f"listed_{name}" in record.arrays]
    rows = []
    for index, q in enumerate(record["listed_q"][:_MOST_ROWS]):
        row = {"q": vector(q)}
        for name in names:
            values = np.atleast_1d(record[f"listed_{name}"][index])[: 3 if name == "mode_chi" else 12]
            row[_HEADINGS[name]] = ", ".join(f"{round(value, 7) + 0:.5g}" for value in values)  # with no −0
        rows.append(row)
    return Section("At the given wave vectors", f"χ(qλ) is in eV/Å²/amu. {_UNSTABLE}", rows=rows)


def _cooling(record: Record) -> Section:
    figure, (axes,) = panels(1)
    order = np.argsort(record["temperature"])
    temperatures = record["temperature"][order]
    for q, energies, colour, marker in zip(
        record["cooling_q"], record["cooling_phonons"], COLOURS, MARKERS, strict=False
    ):
        lines = axes.plot(temperatures, energies[order, :3], "-", color=colour, marker=marker, markersize=3)
        lines[0].set_label(f"q = {vector(q)}")
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set(xlabel="temperature (K)", ylabel=_NAMES["phonons"])
    axes.legend()
    return Section("Cooling", "The three lowest phonons of the undistorted crystal, in mean field.", figure)


def _on_path(record: Record, title: str, caption: str, names: tuple[str, ...]) -> Iterator[Section]:
    """A panel for each of these quantities that the record has, if it has any."""
    present = [name for name in names if f"path_{name}" in record.arrays]
    if not present:
        return
    figure, row = panels(len(present))
    for axes, name in zip(row, present, strict=True):
        plot_on_path(axes, record, record[f"path_{name}"])
        axes.set_ylabel(_NAMES[name])
    yield Section(title, caption, figure)


def _zone(record: Record) -> Iterator[Section]:
    """Maps of the plane that holds the peak, unless the mesh has only a line of it."""
    q = record["zone_q"]
    peak = next(record.summary[key] for key in ("soft_mode", "mode_chi_peak", "chi0_peak") if key in record.summary)
    height = peak["q"][2]
    in_plane = np.abs(q[:, 2] - height) < 1e-9
    if np.linalg.matrix_rank(q[in_plane] - q[in_plane][0]) < 2:
        return
    nearest, reach = _pixels(q[in_plane, :2], record["reciprocal"][:2])
    names = [name for name in ("chi0", "mode_chi", "phonons") if f"zone_{name}" in record.arrays]
    figure, row = panels(len(names), 3.1)
    for axes, name in zip(row, names, strict=True):
        values = record[f"zone_{name}"][in_plane].reshape(in_plane.sum(), -1)[:, 0]
        image = axes.imshow(values[nearest], origin="lower", extent=(-reach, reach) * 2, cmap="viridis")
        figure.colorbar(image, ax=axes, shrink=0.8)
        axes.set(xlabel="$q_x$ (1/Å)", ylabel="$q_y$ (1/Å)", title=_NAMES[name])
    caption = f"In the plane q₃ = {height:.3g}, with Γ below the centre; the largest χ(qλ) and the lowest phonon."
    yield Section("Over the zone", caption, figure)


def _pixels(q: Array, vectors: Array) -> tuple[Array, float]:
    """The index of the nearest q for each pixel of a square about Γ; and half its side, in 1/Å.

    q: reduced, (n, 2).
    vectors: the two reciprocal vectors that span the plane, (2, 3).
    """
    from scipy.spatial import KDTree

    is_tilted = np.abs(vectors[:, 2]).max() > 1e-6
    frame = np.linalg.qr(vectors.T)[0] if is_tilted else np.eye(3)[:, :2]
    shifts = np.indices((4, 4)).reshape(2, -1).T - 2  # to the zones around
    points = (q + shifts[:, None]).reshape(-1, 2) @ vectors @ frame
    reach = 0.7 * np.linalg.norm(vectors, axis=1).max()
    side = np.linspace(-reach, reach, 160)
    nearest = KDTree(points).query(np.stack(np.meshgrid(side, side), axis=-1))[1]
    return nearest % len(q), reach


def _forces(record: Record) -> Section:
    figure, (axes,) = panels(1)
    lengths = np.linalg.norm(record["force_vector"], axis=1)
    for pair, colour, marker in zip(dict.fromkeys(record["force_pair"]), COLOURS, MARKERS, strict=False):
        is_shown = record["force_pair"] == pair
        style = {"color": colour, "markersize": 4, "markerfacecolor": "none"}
        axes.plot(lengths[is_shown], record["force_spring"][is_shown], marker, label=literal(pair), **style)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set_yscale("symlog", linthresh=1e-2)
    axes.set(xlabel="distance (Å)", ylabel="spring along the bond (eV/Å²)")
    axes.legend()
    caption = "The Fourier transform of χ. It reaches further as the crystal cools."
    return Section("Effective interatomic forces", caption, figure)


def _springs(record: Record) -> Section:
    rows = [
        {
            "pair": "-".join(spring["pair"]),
            "at": spring.get("distance", spring.get("shell")),
            "along": spring["longitudinal"],
            "across": spring["transverse"],
        }
        for spring in record.summary["springs"]
    ]
    return Section("Fitted springs", "In eV/Å².", rows=rows)


def _ordered_state(record: Record) -> Section:
    figure, (left, right) = panels(2, 3.8)
    _draw_curves(left, record)
    _draw_layer(right, record)
    rows = [
        {
            "start": state["start"],
            "relaxes to": state["kind"],
            "with q": ", ".join(map(vector, state["q"])),
            "energy (meV per cell)": round(state["energy_meV"], 5) + 0.0,
        }
        for state in record.summary["ordered"]["states"]
    ]
    caption = "The curves hold the soft mode's pattern fixed. The structure is in ordered.extxyz."
    return Section("The ordered phase", caption, figure, rows)


def _draw_curves(axes: Any, record: Record) -> None:
    """The free energy against the amplitude, for each start that has a curve."""
    starts = [name.removesuffix("_amplitude") for name in record.arrays if name.endswith("_Q_amplitude")]
    for start, marker in zip(starts, MARKERS, strict=False):
        label = start.replace("_", "-")
        axes.plot(record[f"{start}_amplitude"], record[f"{start}_energy"], marker=marker, markersize=3, label=label)
    relaxed = record.summary["ordered"]["energy_meV"]
    depth = max(-relaxed, 0.05)
    axes.axhline(relaxed, color=GREY, linewidth=0.8, label="relaxed")
    axes.set(xlabel="amplitude of each wave (Å)", ylabel="free energy (meV per cell)", ylim=(-1.15 * depth, depth))
    axes.legend()


def _draw_layer(axes: Any, record: Record) -> None:
    """The layer of the atom that moves most, in 3 × 3 supercells, with its displacements as arrows."""
    cell = record["ordered_cell"]
    moves = record["atom_displacement"]
    species = record["atom_species"]
    leader = np.linalg.norm(moves, axis=1).argmax()
    heights = record["atom_position"] @ np.linalg.inv(cell)[:, 2]  # fractional
    is_shown = (species == species[leader]) & (np.abs(heights - heights[leader]) < 0.05)

    offsets = (np.indices((3, 3)).reshape(2, -1).T - 1) @ cell[:2]
    points = (record["atom_position"][is_shown] + offsets[:, None]).reshape(-1, 3)
    arrows = np.tile(moves[is_shown], (len(offsets), 1))
    spacing = np.sqrt(np.linalg.norm(np.cross(*cell[:2])) / is_shown.sum())
    scale = max(np.abs(moves).max(), 1e-3) / (0.35 * spacing)  # the longest arrow is a third of the way to a neighbour
    axes.scatter(*points.T[:2], 18, COLOURS[0])
    axes.quiver(*points.T[:2], *arrows.T[:2], angles="xy", scale_units="xy", scale=scale, color=COLOURS[1])
    title = f"one layer of {literal(species[leader])}, displacements enlarged"
    axes.set(xlabel="$x$ (Å)", ylabel="$y$ (Å)", aspect=1, title=title)


def _ordered_electrons(record: Record) -> Section:
    figure, (left, right) = panels(2, 3.8, sharey=True, width_ratios=[3, 1])
    energies = record["unfolded_energy"]
    weights = record["unfolded_weight"]
    distances = np.broadcast_to(record["unfolded"][:, None], energies.shape)
    is_seen = (np.abs(energies) < record["energy"][-1]) & (weights > 0.01)
    left.scatter(distances[is_seen], energies[is_seen], 9 * weights[is_seen], COLOURS[0], linewidths=0)
    label_path(left, record["unfolded_corner_distance"], record["unfolded_corner"])
    left.axhline(0, color=GREY, linewidth=0.8)
    left.set(ylabel="energy from μ (eV)", ylim=record["energy"][[0, -1]])
    for name in "ordered", "normal":
        right.plot(record[f"dos_{name}"], record["energy"], label=name)
    right.set(xlabel="states (1/eV)", xlim=0)
    right.legend()
    caption = "Bands unfolded into the zone of the undistorted crystal; a dot's area is its weight."
    return Section("Its electrons", caption, figure)
