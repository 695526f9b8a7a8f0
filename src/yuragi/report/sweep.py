"""The report of a sweep, of any task: curves, a phase diagram for two keys, and the table."""

import json
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.record import Record, sweep_table
from yuragi.report.drawing import COLOURS, MARKERS, Section, literal, panels

_LONGEST_NAME = 32  # characters that fit under a panel
_LONGEST_LABEL = 24  # of a swept value
_MOST_PANELS = 3  # that fit side by side
_MOST_LINES = 12  # points that the headline lists
_MOST_ROWS = 500  # points that the page lists


class Drawn(NamedTuple):
    """What the swept task wants to have drawn."""

    plotted: dict[str, str]  # the label of its axis, by result key
    phases: Callable[..., tuple[tuple[str, Array], dict[str, Array], str]] | None = None


class Axis(NamedTuple):
    """A [[sweep]] table, shown by its first key."""

    name: str
    positions: Array
    labels: list[str]
    is_numeric: bool

    @classmethod
    def of(cls, table: dict[str, list[Any]], bare_units: dict[str, str]) -> "Axis":
        """It is numeric if all its values are numbers in one unit. `bare_units` has that of a bare number, by key."""
        key, values = next(iter(table.items()))
        labels = [value if isinstance(value, str) else json.dumps(value, ensure_ascii=False) for value in values]
        numbers, _, units = zip(*(label.partition(" ") for label in labels), strict=True)
        name = key if len(key) <= _LONGEST_NAME else "…" + ".".join(key.split(".")[-2:])
        try:
            (unit,) = {stated or bare_units.get(key, "") for stated in units}
            positions = np.array(numbers, float)
        except ValueError:
            return cls(literal(name), np.arange(len(values)), labels, is_numeric=False)
        return cls(literal(f"{name} ({unit})" if unit else name), positions, labels, is_numeric=True)

    def label(self, axis: Any) -> None:
        axis.set_label_text(self.name)
        if not self.is_numeric:
            axis.set_ticks(self.positions, [literal(label[:_LONGEST_LABEL]) for label in self.labels])


def _quantities(table: list[dict[str, Any]], record: Record, drawn: Drawn) -> dict[str, str]:
    """The results worth plotting that some point has, with their labels; if the task names none, its first numbers."""
    swept = record.summary["points"][0]["parameters"]
    numeric = [key for key in table[0] if key not in swept and any(isinstance(row[key], float) for row in table)]
    labels: dict[str, str] = {}
    for pattern, label in drawn.plotted.items():
        labels |= _matching(pattern, label, numeric, table)
    labels = labels or {key: literal(key) for key in numeric}
    return dict(list(labels.items())[:_MOST_PANELS])


def _matching(pattern: str, label: str, numeric: list[str], table: list[dict[str, Any]]) -> dict[str, str]:
    """A key that ends in a star stands for the entries of a list or a table: the two that most points have."""
    if not pattern.endswith("*"):
        return {pattern: label} if pattern in numeric else {}
    stem = pattern.removesuffix("*")
    keys = [key for key in numeric if key.startswith(stem)]
    keys.sort(key=lambda key: sum(row[key] is None for row in table))
    return {key: f"{label}, {literal(key.removeprefix(stem))}" for key in keys[:2]}


def _brief(record: Record, drawn: Drawn) -> list[dict[str, Any]]:
    """A row for each point, with its parameters and its main results."""
    table = sweep_table(record)
    beside = (key for key in ("tc_error_K", "leading", "order", "failure") if key in table[0])
    keys = [*_quantities(table, record, drawn), *beside]
    return [
        point["parameters"] | {key: "" if row[key] is None else row[key] for key in keys}
        for point, row in zip(record.summary["points"], table, strict=True)
    ]


def headline(record: Record, drawn: Drawn) -> dict[str, str]:
    rows = _brief(record, drawn)
    points = record.summary["points"]
    swept = list(points[0]["parameters"])
    lines = {"points": f"{len(rows)}, over {', '.join(swept)}; all results are in sweep.csv"}
    if len(rows) <= _MOST_LINES:
        for number, row in enumerate(rows):
            parameters = ", ".join(str(row[key])[:_LONGEST_LABEL] for key in swept)
            lines[f"{number}: {parameters}"] = _in_a_line({key: row[key] for key in row if key not in swept})
    summaries = (summary for point in points for summary in (point, *point.get("steps", {}).values()))
    for summary in summaries:
        if hamiltonian := summary.get("conventions", {}).get("hamiltonian"):
            return lines | {"convention": hamiltonian}
    return lines


def _in_a_line(results: dict[str, Any]) -> str:
    """A number follows its key, and a word stands alone."""
    return ", ".join(
        f"{key} {value:.5g}" if isinstance(value, float) else str(value)
        for key, value in results.items()
        if value != ""
    )


def sections(record: Record, drawn: Drawn) -> Iterator[Section]:
    table = sweep_table(record)
    axes = [Axis.of(keys, record.summary.get("units", {})) for keys in record.job["sweep"]]
    quantities = _quantities(table, record, drawn)
    shape = [len(axis.labels) for axis in axes]

    def grid(key: str, kind: type = float) -> Array:
        return np.array([row.get(key) for row in table], kind).reshape(shape)

    if quantities:
        yield _curves(axes, {name: grid(key) for key, name in quantities.items()})
    if len(axes) == 2 and min(shape) > 1 and drawn.phases and quantities:
        yield _phase_diagram(axes, grid("order", object), *drawn.phases(record, grid))
    caption = "Every result is in sweep.csv, and each point's own folder is named there."
    yield Section("Points", caption, rows=_brief(record, drawn)[:_MOST_ROWS])


def _curves(axes: list[Axis], grids: dict[str, Array]) -> Section:
    """Against the longest numeric axis, with a curve for each value of the others."""
    along = max(range(len(axes)), key=lambda i: (axes[i].is_numeric, len(axes[i].labels)))
    others = axes[:along] + axes[along + 1 :]
    figure, row = panels(len(grids), 3.4)
    for plot, (name, values) in zip(row, grids.items(), strict=True):
        _plot_curves(plot, axes[along], others, np.moveaxis(values, along, -1))
        plot.set_ylabel(name)
        low, high = plot.get_ylim()
        if high - low < 1e-4 * abs(high) and "λ" in name:  # or the solver's noise would look like a trend
            plot.set_ylim(low - 1e-3 * abs(low), high + 1e-3 * abs(high))
    if others and len(row[0].lines) <= 2 * len(COLOURS):
        title = ", ".join(other.name for other in others)
        figure.legend(handles=row[0].lines, title=title, loc="outside upper center", ncols=7)
    return Section("Results", "A failed point leaves a gap.", figure)


def _plot_curves(plot: Any, axis: Axis, others: list[Axis], values: Array) -> None:
    """values: (*others, axis)."""
    order = np.argsort(axis.positions)
    for number, index in enumerate(np.ndindex(values.shape[:-1])):
        label = ", ".join(other.labels[i][:_LONGEST_LABEL] for other, i in zip(others, index, strict=True))
        style = {"marker": MARKERS[number % len(MARKERS)], "markersize": 4, "label": literal(label)}
        if not axis.is_numeric:  # there is nothing between two names
            style["linestyle"] = ""
        plot.plot(axis.positions[order], values[index][order], **style)
    axis.label(plot.xaxis)
    if not axis.is_numeric:
        plot.set_xlim(-0.5, len(axis.labels) - 0.5)


def _phase_diagram(
    axes: list[Axis], orders: Array, shaded: tuple[str, Array], boundaries: dict[str, Array], caption: str
) -> Section:
    """shaded: the name and the grid of the background. boundaries: by name, grids that pass through zero there."""
    figure, (plot,) = panels(1, 4.6)
    figure.set_figwidth(7.5)
    x, y = np.meshgrid(axes[0].positions, axes[1].positions, indexing="ij")
    tidy = np.ix_(np.argsort(axes[0].positions), np.argsort(axes[1].positions))
    image = plot.pcolormesh(x[tidy], y[tidy], shaded[1][tidy], cmap="Greys", shading="nearest", alpha=0.55)
    figure.colorbar(image, ax=plot, label=shaded[0])
    for (name, values), line in zip(boundaries.items(), ("-", "--"), strict=False):
        if (values < 0).any() and (values > 0).any() and all(axis.is_numeric for axis in axes):
            plot.contour(x[tidy], y[tidy], values[tidy], [0], colors="black", linestyles=line, linewidths=1.3)
            plot.plot([], [], line, color="black", label=name)
    _mark_orders(plot, x, y, orders)
    axes[0].label(plot.xaxis)
    axes[1].label(plot.yaxis)
    figure.legend(loc="outside upper center", ncols=3)
    return Section("Phase diagram", caption, figure)


def _mark_orders(plot: Any, x: Array, y: Array, orders: Array) -> None:
    """A marker at each point for its order, which is None where it failed. All three are (first axis, second axis)."""
    names = np.array([name or "failed" for name in orders.ravel()]).reshape(orders.shape)
    plain = {"normal": (".", "black"), "failed": ("x", "black")}
    for number, name in enumerate(sorted(set(names.ravel()), key=lambda name: (name == "normal", name))):
        marker, colour = plain.get(name, (MARKERS[number % len(MARKERS)], COLOURS[number % len(COLOURS)]))
        plot.scatter(x[names == name], y[names == name], 45, colour, marker=marker, label=literal(name), zorder=3)
