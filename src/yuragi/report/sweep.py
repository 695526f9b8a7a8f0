"""The report of a sweep, of any task: curves, a phase diagram for two keys, and the table."""

import json
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.record import Record, sweep_table
from yuragi.report.drawing import COLOURS, MARKERS, Section, literal, panels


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
        key, values = next(iter(table.items()))
        labels = [value if isinstance(value, str) else json.dumps(value, ensure_ascii=False) for value in values]
        numbers, _, units = zip(*(label.partition(" ") for label in labels), strict=True)
        name = key if len(key) <= 32 else "…" + ".".join(key.split(".")[-2:])  # to fit under a panel
        try:
            (unit,) = {own or bare_units.get(key, "") for own in units}
            return cls(literal(name + f" ({unit})" * bool(unit)), np.array(numbers, float), labels, True)
        except ValueError:
            return cls(literal(name), np.arange(len(values)), labels, False)

    def label(self, axis: Any) -> None:
        axis.set_label_text(self.name)
        if not self.is_numeric:
            axis.set_ticks(self.positions, [literal(label[:24]) for label in self.labels])


def _quantities(table: list[dict[str, Any]], record: Record, drawn: Drawn) -> dict[str, str]:
    """The results worth plotting that some point has; for a task that names none, its first few numbers."""
    swept = record.summary["points"][0]["parameters"]
    numeric = [key for key in table[0] if key not in swept and any(isinstance(row[key], float) for row in table)]
    plotted, named = drawn.plotted, {}
    for pattern, name in plotted.items():
        stem = pattern.removesuffix("*")  # a starred key stands for the entries of a list or table: the commonest two
        found = [key for key in numeric if key == pattern or (stem != pattern and key.startswith(stem))]
        for key in sorted(found, key=lambda key: sum(row[key] is None for row in table))[:2]:
            named[key] = name if key == pattern else f"{name}, {literal(key.removeprefix(stem))}"
    return dict(list((named or {key: literal(key) for key in numeric}).items())[:3])


def _brief(record: Record, drawn: Drawn) -> list[dict[str, Any]]:
    table = sweep_table(record)
    beside = (key for key in ("tc_error_K", "leading", "order", "failure") if key in table[0])
    keys = [*_quantities(table, record, drawn), *beside]
    return [
        point["parameters"] | {key: "" if row[key] is None else row[key] for key in keys}
        for point, row in zip(record.summary["points"], table, strict=True)
    ]


def headline(record: Record, drawn: Drawn) -> dict[str, str]:
    rows, swept = _brief(record, drawn), list(record.summary["points"][0]["parameters"])
    lines = {"points": f"{len(rows)}, over {', '.join(swept)}; all results are in sweep.csv"}
    for number, row in enumerate(rows if len(rows) <= 12 else []):
        results = [
            f"{key} {value:.5g}" if isinstance(value, float) else str(value)
            for key, value in row.items()
            if key not in swept and value != ""
        ]
        lines[f"{number}: {', '.join(str(row[key])[:24] for key in swept)}"] = ", ".join(results)
    stated = (point.get("conventions", {}).get("hamiltonian") for point in record.summary["points"])
    return lines | ({"convention": text} if (text := next(filter(None, stated), "")) else {})


def sections(record: Record, drawn: Drawn) -> Iterator[Section]:
    table, axes = sweep_table(record), [Axis.of(own, record.summary.get("units", {})) for own in record.job["sweep"]]
    quantities, shape = _quantities(table, record, drawn), [len(axis.labels) for axis in axes]

    def grid(key: str, kind: type = float) -> Array:
        return np.array([row.get(key) for row in table], kind).reshape(shape)

    if quantities:
        yield _curves(axes, {name: grid(key) for key, name in quantities.items()})
    if len(axes) == 2 and min(shape) > 1 and drawn.phases and quantities:
        yield _phase_diagram(axes, grid("order", object), *drawn.phases(record, grid))
    yield Section(
        "Points",
        "Every result is in sweep.csv, and each point's own folder is named there.",
        rows=_brief(record, drawn)[:500],
    )


def _curves(axes: list[Axis], grids: dict[str, Array]) -> Section:
    """Against the longest numeric axis, with a curve for each value of the others."""
    along = max(range(len(axes)), key=lambda i: (axes[i].is_numeric, len(axes[i].labels)))
    axis, others = axes[along], axes[:along] + axes[along + 1 :]
    figure, row = panels(len(grids), 3.4)
    order = np.argsort(axis.positions)
    for plot, (name, values) in zip(row, grids.items(), strict=True):
        for number, index in enumerate(np.ndindex(*(len(other.labels) for other in others))):
            label = literal(", ".join(other.labels[i][:24] for other, i in zip(others, index, strict=True)))
            style = {"marker": MARKERS[number % len(MARKERS)], "markersize": 4} | (
                {} if axis.is_numeric else {"linestyle": ""}
            )
            plot.plot(axis.positions[order], np.moveaxis(values, along, -1)[index][order], label=label, **style)
        axis.label(plot.xaxis)
        plot.set_ylabel(name)
        low, high = plot.get_ylim()
        if high - low < 1e-4 * abs(high) and "λ" in name:  # or the solver's noise would look like a trend
            plot.set_ylim(low - 1e-3 * abs(low), high + 1e-3 * abs(high))
        if not axis.is_numeric:
            plot.set_xlim(-0.5, len(axis.labels) - 0.5)
    if others and len(row[0].lines) <= 2 * len(COLOURS):
        figure.legend(
            handles=row[0].lines, title=", ".join(other.name for other in others), loc="outside upper center", ncols=7
        )
    return Section("Results", "A failed point leaves a gap.", figure)


def _phase_diagram(
    axes: list[Axis], orders: Array, shaded: tuple[str, Array], boundaries: dict[str, Array], caption: str
) -> Section:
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
    names = np.array([name or "failed" for name in orders.ravel()]).reshape(orders.shape)
    for number, name in enumerate(sorted(set(names.ravel()), key=lambda name: (name == "normal", name))):
        style = {"normal": (".", "black"), "failed": ("x", "black")}.get(
            name, (MARKERS[number % 7], COLOURS[number % 7])
        )
        plot.scatter(x[names == name], y[names == name], 45, style[1], marker=style[0], label=literal(name), zorder=3)
    axes[0].label(plot.xaxis)
    axes[1].label(plot.yaxis)
    figure.legend(loc="outside upper center", ncols=3)
    return Section("Phase diagram", caption, figure)
