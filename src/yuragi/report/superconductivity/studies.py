"""The parts of the superconductivity report that a job asks for: Tc, refinement, derivatives, comparison, spectra."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.models.stored import stored_model
from yuragi.models.zone import Plane, reciprocal_of_hopping
from yuragi.record import Record
from yuragi.report import zone_plots
from yuragi.report.drawing import GREY, Section, bar_chart, panels

_PARTS = {"delta_E": "ΔE", "r": "r", "W": "W", "remainder": "remainder"}


def _hopping(row: dict[str, Any]) -> str:
    first, second = row["between"]
    if first == second and not any(row["R"]):
        return f"level of {first}"
    return f"{'Im ' * (row['part'] != 'real')}{first} to {second} at ({', '.join(map(str, row['R']))})"


def headline(summary: dict[str, Any]) -> dict[str, str]:
    rows = {}
    if summary.get("tc_K"):
        error, scope = (
            (summary["tc_total_error_K"], "with mesh and basis")
            if "refinement" in summary
            else (summary["tc_error_K"], "on this mesh")
        )
        rows["Tc"] = f"{summary['tc_K']:.2f} ± {max(error, 0.01):.2f} K {scope}, {summary['leading']}"
    elif "tc_K" in summary:
        rows["Tc"] = f"none found: λ < 1 down to {summary['tc_upper_bound_K']:.4g} K, {summary['tc_bound_is']}"
    if "eigenvalue_error" in summary:
        rows["error of λ"] = (
            f"{summary['eigenvalue_error']:.1g}, refined to a mesh of {summary['refinement']['trials'][-1]['mesh']}"
        )
    if "derivatives" in summary:
        rows["steepest ∂λ/∂t"] = "\n".join(
            f"{row['slope_per_eV']:+.3f} / eV   {_hopping(row)}" for row in summary["derivatives"][:3]
        )
    if comparison := summary.get("comparison"):
        parts = ", ".join(f"{_PARTS[name]} {value:+.4f}" for name, value in comparison["parts"].items())
        rows["the other model"] = f"λ = {comparison['eigenvalue']:.4f}; the change is {parts}"
    return rows


def phase_boundaries(record: Record, grid: Callable[[str], Array]) -> tuple[tuple[str, Array], dict[str, Array], str]:
    """What to shade, the functions whose zeros part the phases, and the caption."""
    largest, threshold = (
        np.fmax(grid("singlet.eigenvalue"), grid("triplet.eigenvalue")),
        record.job["magnetic_threshold"],
    )
    caption = (
        f"Pairing is marked where λ ≥ 1, and magnetism where the Stoner factor reaches the threshold {threshold:g}. "
        "That threshold is a convention: in two dimensions the factor approaches 1 and never reaches it."
    )
    magnetic = {f"Stoner factor = {threshold:g}": grid("stoner") - grid("magnetic_threshold")}
    if record.job["find_tc"]:
        return ("Tc (K)", grid("tc_K")), magnetic, caption
    return ("largest λ", largest), {"λ = 1": largest - 1} | magnetic, caption


def sections(record: Record) -> Iterator[Section]:
    summary = record.summary
    if "cooling" in summary:
        yield _cooling(summary)
    if "refinement" in summary:
        caption = (
            "The error is the larger of the last change with the mesh and half the one before, plus the "
            "change with the basis."
        )
        yield Section("Refinement", caption, rows=summary["refinement"]["trials"])
    if rows := summary.get("derivatives"):
        figure = bar_chart({_hopping(row): row["slope_per_eV"] for row in rows[:20]}, "∂λ/∂t (1/eV)")
        caption = (
            f"The steepest of {len(rows)} derivatives of the {summary['leading']} eigenvalue, at fixed "
            "filling and with "
        )
        yield Section(
            "What raises λ", caption + "self-consistency. Each hopping moves with all its symmetry images.", figure
        )
    if comparison := summary.get("comparison"):
        parts = {_PARTS[name]: value for name, value in comparison["parts"].items()} | {"total": comparison["change"]}
        table = [
            {"": key, "this model": summary["model"][key], "the other": value}
            for key, value in comparison["model"].items()
        ]
        caption = (
            f"The change of the {comparison['gap']} eigenvalue when one parameter alone takes its value "
            "in the other model."
        )
        yield Section("Comparison", caption, bar_chart(parts, "change of λ"), table)
    if "spectra" in summary:
        yield from _spectra(record)


def _cooling(summary: dict[str, Any]) -> Section:
    figure, row = panels(2, 3.0)
    for axes, key, name in zip(row, ("eigenvalue", "stoner"), ("largest λ", "Stoner factor"), strict=True):
        axes.plot(*np.array([(each["temperature_K"], each[key]) for each in summary["cooling"]]).T, marker="o")
        axes.axhline(1, color=GREY, linestyle="--", linewidth=0.8)
        axes.set(xlabel="temperature (K)", ylabel=name)
    return Section("Cooling", f"The rest of this page shows the solution at {summary['temperature_K']:.4g} K.", figure)


def _spectra(record: Record) -> Iterator[Section]:
    energies, distances = record["energy"], record["path"]
    for key, title, name, shown in (
        ("spectral_function", "Spectral function", "A(k, ω) (1/eV)", slice(None)),
        ("spin_spectrum", "Spin spectrum", r"Im $\chi^s$(q, ω) (1/eV)", energies >= 0),
    ):
        figure, row = panels(2, 3.6, sharey=True)
        for axes, values, heading in zip(row, (record[key], record[f"{key}_error"]), (name, "its error"), strict=True):
            colours = {"cmap": "magma", "vmin": 0, "vmax": np.quantile(values[:, shown], 0.995), "shading": "gouraud"}
            figure.colorbar(axes.pcolormesh(distances, energies[shown], values[:, shown].T, **colours), extend="max")
            zone_plots.label_path(axes, record["corner_distance"], record["corner"])
            axes.set_title(heading)
        row[0].set_ylabel("ω (eV)")
        yield Section(
            title,
            "By Padé continuation, whose spread is the error. It is surest near ω = 0, and blurs features far from it.",
            figure,
        )
    if "fermi_z" in record.arrays:
        plane, z = Plane(stored_model(record)), record["fermi_z"]
        points = record["fermi_k"] @ reciprocal_of_hopping(plane.model) @ plane.frame[:2].T
        cuts = np.flatnonzero(np.diff(record["fermi_line"])) + 1
        figure, (axes,) = panels(1, 4)
        zone_plots.plot_coloured_lines(
            axes,
            np.split(points, cuts),
            np.split(z, cuts),
            "Z",
            cmap="viridis",
            vmin=z.min() - 0.005,
            vmax=z.max() + 0.005,
        )
        zone_plots.frame_zone(axes, plane)
        caption = (
            "On the interacting Fermi surface, from the slope of Re Σ at ω = 0. "
            f"The spread is at most {record['fermi_z_error'].max():.1g}."
        )
        yield Section("Quasiparticle weight", caption, figure)
