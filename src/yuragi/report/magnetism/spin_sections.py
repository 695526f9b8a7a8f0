"""The rows and sections on couplings and their order, which the pages of several tasks share."""

from collections.abc import Iterator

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


def convention_rows(record: Record) -> dict[str, str]:
    conventions = record.summary["conventions"]
    return {"convention": conventions["hamiltonian"]} | (
        {"given as": conventions["given_as"]} if "given_as" in conventions else {}
    )


def order_rows(record: Record) -> dict[str, str]:
    summary = record.summary
    rows: dict[str, str] = {}
    if "order" not in summary:
        return rows
    if "tc_K" in summary:
        found = [
            with_error(own["tc_K"], own["tc_error_K"]) + " K" + ", first order" * own["first_order"]
            for own in summary["transitions"]
        ]
        rows["Tc, Monte Carlo"] = "; then ".join(found) or "no transition; see the warnings"
    names = {
        "tc_tyablikov_K": "Tyablikov",
        "tc_mean_field_K": "mean field",
        "tc_mean_field_anisotropic_K": "mean field with anisotropy",
    }
    rows |= {f"Tc, {name}": f"{summary[key]:.5g} K" for key, name in names.items() if summary.get(key) is not None}
    q, cartesian = (", ".join(f"{x:.4g}" for x in summary[key]) for key in ("ordering_q", "ordering_q_per_A"))
    rows["order"] = f"{summary['order']}, q = ({q}) in the cell as given; unfolded, ({cartesian}) /Å"
    return rows | {"spins": summary["conventions"]["spins"]}


def order_sections(record: Record) -> Iterator[Section]:
    if "crossing_size" in record.arrays:
        yield _crossing(record)
    if "magnetisation" in record.arrays:
        yield from _curves(record)
    if averages := record.summary.get("averages"):
        keys = [key for key in averages[0] if not key.endswith("_error")]
        rows = [
            {key.replace("_", " "): with_error(row[key], row.get(f"{key}_error")) for key in keys} for row in averages
        ]
        yield Section("Averages", "Per spin, at the temperatures asked for.", rows=rows)
    if "mode_temperature" in record.arrays:
        figure, (axes,) = panels(1, 3.2)
        figure.set_figwidth(8)
        plot_on_path(axes, record, record["mode_temperature"])
        axes.set_ylabel("mean-field temperature (K)")
        caption = (
            "The eigenvalues of J(q), on the standard path of the spins' primitive cell. The highest orders first."
        )
        yield Section("Which order", caption, figure)


def couplings(record: Record) -> Section:
    rows, (figure, (axes,)) = record.summary["couplings"], panels(1, 3.2)
    for number, pair in enumerate(list(dict.fromkeys(row["pair"] for row in rows))[:14]):
        x, y, error = np.array(
            [(r["distance_A"], r["J_meV"], r.get("error_meV") or 0) for r in rows if r["pair"] == pair]
        ).T
        style = {
            "marker": MARKERS[number % 7],
            "color": COLOURS[number % 7],
            "markerfacecolor": "none",
            "linestyle": "",
        }
        axes.errorbar(x, y, error, label=literal(pair), **style)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set(xlabel="distance (Å)", ylabel="$J$ (meV)")
    axes.legend()
    table = [
        {_HEADERS.get(key, key): "unknown" if value is None else value for key, value in row.items()}
        for row in rows[:40]
    ]
    return Section("Couplings", record.summary["conventions"]["hamiltonian"] + ".", figure, table)


def _crossing(record: Record) -> Section:
    figure, (left, right) = panels(2)
    tc, error, temperatures = record.summary["tc_K"], record.summary["tc_error_K"], record["crossing_temperature"]
    low, high = temperatures[-1, [0, -1]] + np.array([-0.3, 0.3]) * np.ptp(temperatures[-1])
    for i, spins in enumerate(record["crossing_size"]):
        shown = (temperatures[i] >= low) & (temperatures[i] <= high)
        x, values, errors = (record[f"crossing_{name}"][i][shown] for name in ("temperature", "cumulant", "error"))
        left.plot(x, values, label=f"{spins:.0f} spins")
        left.fill_between(x, values - errors, values + errors, color=COLOURS[i], alpha=0.2, linewidth=0)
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


def _curves(record: Record) -> Iterator[Section]:
    names = {
        "magnetisation": r"order parameter $\sqrt{⟨m^2⟩}$",
        "specific_heat": "specific heat ($k_B$ per spin)",
        "susceptibility": "susceptibility (1/meV)",
        "cumulant": "Binder cumulant $U$",
    }
    captions = {
        "Order and heat": "A short scan on the two smallest lattices; the scatter is its noise. Vertical lines are "
        "transitions.",
        "Fluctuations": "Of the order parameter: N (⟨m²⟩ − ⟨|m|⟩²)/kT, and U = 1 − ⟨m⁴⟩/3⟨m²⟩².",
    }
    for (title, caption), keys in zip(captions.items(), (list(names)[:2], list(names)[2:]), strict=True):
        figure, row = panels(2)
        for axes, key in zip(row, keys, strict=True):
            for i, spins in enumerate(record["size"]):
                for group, values in enumerate(curves := np.atleast_2d(record[key][i])):
                    label = f"{spins:.0f} spins" + f", order {group + 1}" * (len(curves) > 1)
                    style = {"color": COLOURS[i], "marker": MARKERS[i], "markersize": 3, "linestyle": LINES[group]}
                    axes.plot(record["temperature"], values, label=label, linewidth=1, **style)
            for transition in record.summary.get("transitions", []):
                axes.axvline(transition["tc_K"], color=GREY, linewidth=0.8)
            axes.set(xlabel="temperature (K)", ylabel=names[key], xlim=0)
        row[0].legend()
        yield Section(title, caption, figure)
