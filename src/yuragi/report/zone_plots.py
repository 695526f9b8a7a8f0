"""Plots along a path and over the zone, for any task with electrons."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.models.folding import around_gamma
from yuragi.models.mesh import Mesh
from yuragi.models.tight_binding import TightBinding
from yuragi.models.zone import Plane, periodic_axes
from yuragi.record import Record
from yuragi.report.drawing import COLOURS, GREY, MARKERS, SHADE, SIGNED, literal

_CROWDED = 0.06  # of the path's length; the labels of corners that are nearer would run into each other
_MARKER_AREA = 22  # pt², at a weight of 1
_MARKER_STRIDE = 3  # each set of orbitals marks every third point, so that the sets do not cover each other
_PIXELS = 121  # along each side of a plot over the zone
_SHOWS_PEAK = 0.8  # of the largest value; if the plane through Γ has less, that through the peak is drawn
_NEGATIVE = 0.02  # of the largest value; a negative one beyond this calls for colours that show the sign


class OrbitalGroups(NamedTuple):
    names: list[str]
    members: Array  # (orbital, set), true where the orbital belongs to the set


def orbital_groups(model: TightBinding) -> OrbitalGroups:
    """The finest sets of orbitals that are few enough to tell apart by colour."""
    structure = model.structure
    places = [(structure.elements[site] or structure.labels[site]) if site >= 0 else "all" for site in model.sites]
    by_element = [f"{place}:{orbital.name}" for place, orbital in zip(places, model.orbitals, strict=True)]
    commonest = max(places, key=places.count)
    commonest_as_one = [place if place == commonest else name for place, name in zip(places, by_element, strict=True)]
    groupings = model.labels, by_element, commonest_as_one, places, ["all"] * model.size
    keys = next(grouping for grouping in groupings if len(set(grouping)) <= len(COLOURS))
    names = list(dict.fromkeys(keys))
    return OrbitalGroups([literal(name) for name in names], np.array(keys)[:, None] == np.array(names))


def broken(distances: Array, values: Array) -> tuple[Array, Array]:
    """With a gap wherever the path jumps."""
    jumps = np.flatnonzero(np.diff(distances) == 0) + 1
    return np.insert(distances, jumps, np.nan), np.insert(values, jumps, np.nan, axis=0)


def label_path(axes: Any, ticks: Array, labels: Sequence[str] | Array) -> None:
    """Mark the corners. A label that would run into the one before goes a line lower."""
    texts = [literal(label) for label in labels]
    for i in range(1, len(texts)):
        is_crowded = ticks[i] - ticks[i - 1] < _CROWDED * (ticks[-1] - ticks[0])
        if is_crowded and not texts[i - 1].startswith("\n"):
            texts[i] = f"\n{texts[i]}"
    axes.set_xticks(ticks, texts, fontsize=10 if len(labels) < 9 else 8)
    axes.set_xlim(ticks[0], ticks[-1])
    axes.grid(axis="x", color=SHADE, linewidth=0.6)


def plot_bands(axes: Any, model: TightBinding, distances: Array, energies: Array, weights: Array) -> None:
    """Bands, with a marker for each set of orbitals whose area is its weight.

    distances: (point,). energies: (point, band). weights: (point, band, orbital).
    """
    groups = orbital_groups(model)
    axes.plot(*broken(distances, energies), "-", color=GREY, linewidth=0.8)
    if len(groups.names) == 1:
        return
    for number, name in enumerate(groups.names):
        marked = slice(number % _MARKER_STRIDE, None, _MARKER_STRIDE)
        x = np.repeat(distances[marked], energies.shape[1])
        areas = _MARKER_AREA * (weights[marked] @ groups.members[:, number]).ravel()
        look = {"c": COLOURS[number], "marker": MARKERS[number]}
        axes.scatter(x, energies[marked].ravel(), areas, **look, linewidths=0, alpha=0.8, zorder=3)
        axes.scatter([], [], _MARKER_AREA, **look, label=name)  # at full size, for the legend
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, handletextpad=0, columnspacing=1)


def frame_zone(axes: Any, plane: Plane, title: str = "", letter: str = "k") -> None:
    """Label a plot over a plane, and draw the zone's edge. The `letter` is that of the wave vector."""
    x, y, z = plane.axis_names
    if abs(plane.height) < 1e-9:
        axes.plot(*plane.outline.T, "-", color=GREY, linewidth=0.8)
        axes.annotate("Γ", (0, 0), ha="center", va="center", bbox={"boxstyle": "circle,pad=0.1", "fc": "w", "lw": 0})
    if len(periodic_axes(plane.model)) == 3:
        height = f"${letter}_{z}$ = {plane.height:.2g}"
        title = f"{title}, {height}" if title else height
    limits, _ = plane.grid(2)
    unit = "nominal" if plane.model.structure.is_placeholder else "1/Å"
    axes.set(
        xlabel=f"${letter}_{x}$ ({unit})",
        ylabel=f"${letter}_{y}$ ({unit})",
        xlim=limits,
        ylim=limits,
        aspect=1,
        title=title,
    )


def plot_on_mesh(
    axes: Any, model: TightBinding, mesh: Mesh, values: Array, title: str, name: str, letter: str = "k"
) -> None:
    """Real values at the mesh points, (N,), not interpolated, in the plane through the largest; a curve for a chain."""
    periodic = periodic_axes(model)
    if len(periodic) == 1:
        k = around_gamma(mesh.points)[:, periodic[0]]
        axes.plot(np.sort(k), values[np.argsort(k)], marker=".")
        axes.set(xlabel=f"${letter}$ (reciprocal lattice vectors)", ylabel=name, title=title)
        return
    largest = np.abs(values).max()
    plane = Plane(model)
    side, points = plane.grid(_PIXELS)
    image = values[mesh.nearest(model.structure, plane.reduced(points))]
    if np.abs(image).max() < _SHOWS_PEAK * largest:
        plane = plane.through(mesh.points[np.abs(values).argmax()])
        image = values[mesh.nearest(model.structure, plane.reduced(points))]
    is_signed = values.min() < -_NEGATIVE * largest
    colours = {"cmap": SIGNED, "vmin": -largest, "vmax": largest} if is_signed else {"cmap": "viridis"}
    drawn = axes.imshow(image.reshape(len(side), -1).T, origin="lower", extent=(side[0], side[-1]) * 2, **colours)
    axes.figure.colorbar(drawn, ax=axes, label=name, shrink=0.85)
    frame_zone(axes, plane, title, letter)


def plot_coloured_lines(axes: Any, lines: Sequence[Array], values: Sequence[Array], name: str, **colours: Any) -> None:
    """Lines in a plane, each (n, 2), coloured by a value at each point. `colours` must have `vmin` and `vmax`."""
    from matplotlib.collections import LineCollection
    from matplotlib.colors import Normalize

    if not lines:
        axes.annotate("no Fermi surface in this plane", (0.5, 0.6), xycoords="axes fraction", ha="center")
        return
    segments = np.concatenate([np.stack([line[:-1], line[1:]], axis=1) for line in lines])
    axes.add_collection(LineCollection(list(segments), colors=GREY, linewidths=4.2, capstyle="round", linestyles="-"))
    norm = Normalize(colours.pop("vmin"), colours.pop("vmax"))
    drawn = LineCollection(list(segments), norm=norm, linewidths=3.2, capstyle="round", linestyles="-", **colours)
    drawn.set_array(np.concatenate([along_line[1:] for along_line in values]))
    axes.figure.colorbar(axes.add_collection(drawn), ax=axes, label=name, shrink=0.85)


def plot_fermi_surface(axes: Any, plane: Plane, lines: Sequence[tuple[int, Array]], title: str = "") -> None:
    """The Fermi surface, coloured by the weight of the set of orbitals that has most on it."""
    groups = orbital_groups(plane.model)
    if len(groups.names) == 1 and lines:
        for _, line in lines:
            axes.plot(*line.T, "-", color=COLOURS[0], linewidth=2)
    else:
        weights = [_orbital_weights(plane, band, line) @ groups.members for band, line in lines]  # each (point, set)
        main = int(np.vstack(weights).sum(axis=0).argmax()) if lines else 0
        values = [along_line[:, main] for along_line in weights]
        name = f"weight of {groups.names[main]}"
        plot_coloured_lines(axes, [line for _, line in lines], values, name, cmap="viridis", vmin=0, vmax=1)
    frame_zone(axes, plane, title)


def _orbital_weights(plane: Plane, band: int, line: Array) -> Array:
    """Of one band along a line in the plane, (point, orbital)."""
    _, states = np.linalg.eigh(plane.model.hamiltonian(plane.reduced(line)))
    return np.abs(states[:, :, band]) ** 2


def plot_on_path(axes: Any, record: Record, values: Array) -> None:
    """Curves, (point,) or (point, curve), along the path that the record holds."""
    axes.plot(*broken(record["path"], values), "-", color=COLOURS[0], linewidth=1.3)
    label_path(axes, record["corner_distance"], record["corner"])
