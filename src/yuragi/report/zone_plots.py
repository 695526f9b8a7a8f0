"""Plots along a path and over the zone, for any task with electrons."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.models.folding import around_gamma
from yuragi.models.mesh import Mesh
from yuragi.models.tight_binding import TightBinding
from yuragi.models.zone import Plane, periodic_axes
from yuragi.record import Record
from yuragi.report.drawing import COLOURS, GREY, MARKERS, SHADE, SIGNED, literal


def orbital_groups(model: TightBinding) -> tuple[list[str], Array]:
    """Few enough sets of orbitals to tell apart by colour: their names, and the (orbital, set) matrix of membership."""
    structure = model.structure
    places = [structure.elements[site] or structure.labels[site] if site >= 0 else "all" for site in model.sites]
    by_name = [f"{place}:{name}" for place, (_, name) in zip(places, model.orbitals, strict=True)]
    common = max(places, key=places.count)
    coarser = [place if place == common else name for place, name in zip(places, by_name, strict=True)]
    keys = next(
        keys
        for keys in (model.labels, by_name, coarser, places, ["all"] * model.size)
        if len(set(keys)) <= len(COLOURS)
    )
    names = list(dict.fromkeys(keys))
    return [literal(name) for name in names], np.array(keys)[:, None] == np.array(names)


def broken(distances: Array, values: Array) -> tuple[Array, Array]:
    """With a gap wherever the path jumps."""
    jumps = np.flatnonzero(np.diff(distances) == 0) + 1
    return np.insert(distances, jumps, np.nan), np.insert(values, jumps, np.nan, axis=0)


def label_path(axes: Any, ticks: Array, labels: Sequence[str] | Array) -> None:
    texts = [literal(label) for label in labels]
    for i in range(1, len(texts)):  # a label that would run into the one before goes a line lower
        if ticks[i] - ticks[i - 1] < 0.06 * (ticks[-1] - ticks[0]) and not texts[i - 1].startswith("\n"):
            texts[i] = f"\n{texts[i]}"
    axes.set_xticks(ticks, texts, fontsize=10 if len(labels) < 9 else 8)
    axes.set_xlim(ticks[0], ticks[-1])
    axes.grid(axis="x", color=SHADE, linewidth=0.6)


def plot_bands(axes: Any, model: TightBinding, distances: Array, energies: Array, weights: Array) -> None:
    """Bands, with a marker for each set of orbitals whose area is its weight."""
    names, members = orbital_groups(model)
    axes.plot(*broken(distances, energies), "-", color=GREY, linewidth=0.8)
    for i, name in enumerate(names if len(names) > 1 else []):
        own = slice(i % 3, None, 3)
        x, size = np.repeat(distances[own], energies.shape[1]), 22 * (weights[own] @ members[:, i]).ravel()
        axes.scatter(x, energies[own].ravel(), size, COLOURS[i], marker=MARKERS[i], linewidths=0, alpha=0.8, zorder=3)
        axes.scatter([], [], 22, COLOURS[i], marker=MARKERS[i], label=name)
    if len(names) > 1:
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, handletextpad=0, columnspacing=1)


def frame_zone(axes: Any, plane: Plane, title: str = "", letter: str = "k") -> None:
    """Label a plot over a plane, and draw the zone's edge."""
    x, y, z = plane.axis_names
    reach, unit = plane.grid(2)[0], "nominal" if plane.model.structure.is_placeholder else "1/Å"
    if abs(plane.height) < 1e-9:
        axes.plot(*plane.outline.T, "-", color=GREY, linewidth=0.8)
        axes.annotate("Γ", (0, 0), ha="center", va="center", bbox={"boxstyle": "circle,pad=0.1", "fc": "w", "lw": 0})
    if len(periodic_axes(plane.model)) == 3:
        title += f"{', ' * bool(title)}${letter}_{z}$ = {plane.height:.2g}"
    axes.set(
        xlabel=f"${letter}_{x}$ ({unit})",
        ylabel=f"${letter}_{y}$ ({unit})",
        xlim=reach,
        ylim=reach,
        aspect=1,
        title=title,
    )


def plot_on_mesh(
    axes: Any, model: TightBinding, mesh: Mesh, values: Array, title: str, name: str, letter: str = "k"
) -> None:
    """Real values at the mesh points, not interpolated, in the plane through the largest; a curve for a chain."""
    if len(periodic := periodic_axes(model)) == 1:
        k = around_gamma(mesh.points)[:, periodic[0]]
        axes.plot(np.sort(k), values[np.argsort(k)], marker=".")
        axes.set(xlabel=f"${letter}$ (reciprocal lattice vectors)", ylabel=name, title=title)
        return
    plane, top = Plane(model), np.abs(values).max()
    side, points = plane.grid(121)
    image = values[mesh.nearest(model.structure, plane.reduced(points))]
    if np.abs(image).max() < 0.8 * top:
        plane = plane.through(mesh.points[np.abs(values).argmax()])
        image = values[mesh.nearest(model.structure, plane.reduced(points))]
    signed = values.min() < -0.02 * top
    colours = {"cmap": SIGNED, "vmin": -top, "vmax": top} if signed else {"cmap": "viridis"}
    drawn = axes.imshow(image.reshape(len(side), -1).T, origin="lower", extent=(side[0], side[-1]) * 2, **colours)
    axes.figure.colorbar(drawn, ax=axes, label=name, shrink=0.85)
    frame_zone(axes, plane, title, letter)


def plot_coloured_lines(axes: Any, lines: Sequence[Array], values: Sequence[Array], name: str, **colours: Any) -> None:
    """Lines in a plane, coloured by a value at each point."""
    from matplotlib.collections import LineCollection
    from matplotlib.colors import Normalize

    if not lines:
        axes.annotate("no Fermi surface in this plane", (0.5, 0.6), xycoords="axes fraction", ha="center")
        return
    segments = np.concatenate([np.stack([line[:-1], line[1:]], axis=1) for line in lines])
    axes.add_collection(LineCollection(list(segments), colors=GREY, linewidths=4.2, capstyle="round", linestyles="-"))
    norm = Normalize(colours.pop("vmin"), colours.pop("vmax"))
    drawn = LineCollection(list(segments), norm=norm, linewidths=3.2, capstyle="round", linestyles="-", **colours)
    drawn.set_array(np.concatenate([own[1:] for own in values]))
    axes.figure.colorbar(axes.add_collection(drawn), ax=axes, label=name, shrink=0.85)


def plot_fermi_surface(axes: Any, plane: Plane, lines: Sequence[tuple[int, Array]], title: str = "") -> None:
    """The Fermi surface, coloured by the weight of the set of orbitals that has most on it."""
    model = plane.model
    names, members = orbital_groups(model)
    weights = [
        np.abs(np.linalg.eigh(model.hamiltonian(plane.reduced(line)))[1][:, :, band]) ** 2 @ members
        for band, line in lines
    ]
    if len(names) == 1 and lines:
        for _, line in lines:
            axes.plot(*line.T, "-", color=COLOURS[0], linewidth=2)
    else:
        main = int(np.vstack(weights).sum(axis=0).argmax()) if lines else 0
        values = [own[:, main] for own in weights]
        plot_coloured_lines(
            axes, [line for _, line in lines], values, f"weight of {names[main]}", cmap="viridis", vmin=0, vmax=1
        )
    frame_zone(axes, plane, title)


def plot_on_path(axes: Any, record: Record, values: Array) -> None:
    axes.plot(*broken(record["path"], values), "-", color=COLOURS[0], linewidth=1.3)
    label_path(axes, record["corner_distance"], record["corner"])
