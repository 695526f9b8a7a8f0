"""The rows and sections on couplings and their order, which the pages of several tasks share."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from yuragi.record import Record
from yuragi.report.drawing import COLOURS, GREY, LINES, MARKERS, Section, literal, panels, with_error
from yuragi.report.zone_plots import plot_on_path

PLOTTED = {
    "tc_K": "$T_c$, Monte Carlo (K)",
    "tc_tyablikov_K": "$T_c$, Tyablikov (K)",
    "tc_mean_field_K": "$T_c$, mean field (K)",
}

_HEADERS = {
    "distance_A": "distance (Å)",
    "J_meV": "J (meV)",
    "error_meV": "error (meV)",
    "spread_meV": "spread (meV)",
    "D_meV": "|D| (meV)",
    "on_finer_mesh_meV": "J on the finer mesh (meV)",
}


_ESTIMATES = {
    "tc_tyablikov_K": "Tyablikov",
    "tc_mean_field_K": "mean field",
    "tc_mean_field_anisotropic_K": "mean field with anisotropy",
}

_MOST_PAIRS = 14  # of species, in the plot of the couplings
_MOST_ROWS = 40  # in their table


def convention_rows(record: Record) -> dict[str, str]:
    conventions = record.summary["conventions"]
    rows = {"convention": conventions["hamiltonian"]}
    if "given_as" in conventions:
        rows["given as"] = conventions["given_as"]
    return rows


def order_rows(record: Record) -> dict[str, str]:
    """For the headline; none if the job sought no order."""
    summary = record.summary
    rows: dict[str, str] = {}
    if "order" not in summary:
        return rows
    if "tc_K" in summary:
        transitions = "; then ".join(map(_transition_text, summary["transitions"]))
        rows["Tc, Monte Carlo"] = transitions or "no transition; see the warnings"
    for key, method in _ESTIMATES.items():
        if summary.get(key) is not None:
            rows[f"Tc, {method}"] = f"{summary[key]:.5g} K"
    q, cartesian = (", ".join(f"{x:.4g}" for x in summary[key]) for key in ("ordering_q", "ordering_q_per_A"))
    rows["order"] = f"{summary['order']}, q = ({q}) in the cell as given; unfolded, ({cartesian}) /Å"
    rows["spins"] = summary["conventions"]["spins"]
    return rows


def _transition_text(transition: dict[str, Any]) -> str:
    text = f"{with_error(transition['tc_K'], transition['tc_error_K'])} K"
    return f"{text}, first order" if transition["first_order"] else text


def order_sections(record: Record) -> Iterator[Section]:
    """Those for which the record has the data."""
    if "crossing_size" in record.arrays:
        yield _crossing(record)
    if "magnetisation" in record.arrays:
        yield _order_and_heat(record)
        yield _fluctuations(record)
    if record.summary.get("averages"):
        yield _averages(record.summary["averages"])
    if "mode_temperature" in record.arrays:
        yield _modes(record)


def couplings(record: Record) -> Section:
    """J against distance, and as a table."""
    rows = record.summary["couplings"]
    figure, (axes,) = panels(1, 3.2)
    pairs = list(dict.fromkeys(row["pair"] for row in rows))
    for number, pair in enumerate(pairs[:_MOST_PAIRS]):
        shells = [row for row in rows if row["pair"] == pair]
        axes.errorbar(
            [shell["distance_A"] for shell in shells],
            [shell["J_meV"] for shell in shells],
            [shell.get("error_meV") or 0 for shell in shells],
            label=literal(pair),
            marker=MARKERS[number % len(MARKERS)],
            color=COLOURS[number % len(COLOURS)],
            markerfacecolor="none",
            linestyle="",
        )
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set(xlabel="distance (Å)", ylabel="$J$ (meV)")
    axes.legend()
    table = [
        {_HEADERS.get(key, key): "unknown" if value is None else value for key, value in row.items()}
        for row in rows[:_MOST_ROWS]
    ]
    return Section("Couplings", record.summary["conventions"]["hamiltonian"] + ".", figure, table)


def _averages(averages: list[dict[str, float]]) -> Section:
    keys = [key for key in averages[0] if not key.endswith("_error")]
    rows = [{key.replace("_", " "): with_error(row[key], row.get(f"{key}_error")) for key in keys} for row in averages]
    return Section("Averages", "Per spin, at the temperatures asked for.", rows=rows)


def _modes(record: Record) -> Section:
    figure, (axes,) = panels(1, 3.2)
    figure.set_figwidth(8)
    plot_on_path(axes, record, record["mode_temperature"])
    axes.set_ylabel("mean-field temperature (K)")
    caption = "The eigenvalues of J(q), on the standard path of the spins' primitive cell. The highest orders first."
    return Section("Which order", caption, figure)


def _crossing(record: Record) -> Section:
    figure, (left, right) = panels(2)
    temperatures = record["crossing_temperature"]  # (size, point)
    # The largest lattice has the narrowest range. The others are cut a little beyond it.
    margin = 0.3 * np.ptp(temperatures[-1])
    is_shown = (temperatures >= temperatures[-1, 0] - margin) & (temperatures <= temperatures[-1, -1] + margin)
    for size, spins in enumerate(record["crossing_size"]):
        shown = size, is_shown[size]
        values = record["crossing_cumulant"][shown]
        errors = record["crossing_error"][shown]
        left.plot(temperatures[shown], values, label=f"{spins:.0f} spins")
        left.fill_between(
            temperatures[shown], values - errors, values + errors, color=COLOURS[size], alpha=0.2, linewidth=0
        )
    tc, error = record.summary["tc_K"], record.summary["tc_error_K"]
    left.axvspan(tc - error, tc + error, color=GREY, alpha=0.25, linewidth=0)
    left.set(xlabel="temperature (K)", ylabel="Binder cumulant $U$")
    left.locator_params("x", nbins=5)
    left.legend()
    right.plot(record["histogram_energy"], record["histogram"])
    right.set(xlabel="energy per spin, less its mean (meV)", ylabel="probability", ylim=0)
    caption = (
        "Cumulants by reweighting, with their errors; the grey band is Tc. Two peaks in the energy mean first order."
    )
    return Section("The transition", caption, figure)


def _order_and_heat(record: Record) -> Section:
    figure, (left, right) = panels(2)
    _plot_scan(left, record, "magnetisation", r"order parameter $\sqrt{⟨m^2⟩}$")
    _plot_scan(right, record, "specific_heat", "specific heat ($k_B$ per spin)")
    left.legend()
    caption = "A short scan on the two smallest lattices; the scatter is its noise. Vertical lines are transitions."
    return Section("Order and heat", caption, figure)


def _fluctuations(record: Record) -> Section:
    figure, (left, right) = panels(2)
    _plot_scan(left, record, "susceptibility", "susceptibility (1/meV)")
    _plot_scan(right, record, "cumulant", "Binder cumulant $U$")
    left.legend()
    return Section("Fluctuations", "Of the order parameter: N (⟨m²⟩ − ⟨|m|⟩²)/kT, and U = 1 − ⟨m⁴⟩/3⟨m²⟩².", figure)


def _plot_scan(axes: Any, record: Record, key: str, quantity: str) -> None:
    """A colour for each lattice, and a kind of line for each transition's order parameter."""
    for size, spins in enumerate(record["size"]):
        curves = np.atleast_2d(record[key][size])  # (order parameter, temperature)
        for number, values in enumerate(curves):
            label = f"{spins:.0f} spins, order {number + 1}" if len(curves) > 1 else f"{spins:.0f} spins"
            style = {"color": COLOURS[size], "marker": MARKERS[size], "markersize": 3, "linestyle": LINES[number]}
            axes.plot(record["temperature"], values, label=label, linewidth=1, **style)
    for transition in record.summary.get("transitions", []):
        axes.axvline(transition["tc_K"], color=GREY, linewidth=0.8)
    axes.set(xlabel="temperature (K)", ylabel=quantity, xlim=0)
