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
_SLOPES_IN_HEADLINE = 3
_SLOPES_IN_FIGURE = 20
_BRIGHTEST = 0.995  # the quantile of a spectrum at which its colours end, so that one peak does not darken the rest


def headline(summary: dict[str, Any]) -> dict[str, str]:
    rows = {}
    if "tc_K" in summary:
        rows["Tc"] = _tc(summary)
    if "eigenvalue_error" in summary:
        finest = summary["refinement"]["trials"][-1]["mesh"]
        rows["error of λ"] = f"{summary['eigenvalue_error']:.1g}, refined to a mesh of {finest}"
    if "derivatives" in summary:
        steepest = summary["derivatives"][:_SLOPES_IN_HEADLINE]
        rows["steepest ∂λ/∂t"] = "\n".join(f"{row['slope_per_eV']:+.3f} / eV   {_hopping(row)}" for row in steepest)
    if "comparison" in summary:
        comparison = summary["comparison"]
        parts = ", ".join(f"{_PARTS[name]} {value:+.4f}" for name, value in comparison["parts"].items())
        rows["the other model"] = f"λ = {comparison['eigenvalue']:.4f}; the change is {parts}"
    return rows


def phase_boundaries(record: Record, grid: Callable[[str], Array]) -> tuple[tuple[str, Array], dict[str, Array], str]:
    """What to shade, the functions whose zeros part the phases, and the caption.

    grid: gives the values of a result key over the sweep's two axes.
    """
    threshold = record.job["magnetic_threshold"]
    caption = (
        f"Pairing is marked where λ ≥ 1, and magnetism where the Stoner factor reaches the threshold {threshold:g}. "
        "That threshold is a convention: in two dimensions the factor approaches 1 and never reaches it."
    )
    magnetic = {f"Stoner factor = {threshold:g}": grid("stoner") - grid("magnetic_threshold")}
    if record.job["find_tc"]:
        return ("Tc (K)", grid("tc_K")), magnetic, caption
    largest = np.fmax(grid("singlet.eigenvalue"), grid("triplet.eigenvalue"))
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
    if summary.get("derivatives"):
        yield _derivatives(summary)
    if "comparison" in summary:
        yield _comparison(summary)
    if "spectra" in summary:
        yield _spectrum(record, "spectral_function", "Spectral function", "A(k, ω) (1/eV)")
        yield _spectrum(record, "spin_spectrum", "Spin spectrum", r"Im $\chi^s$(q, ω) (1/eV)", lowest=0)
    if "fermi_z" in record.arrays:
        yield _quasiparticle_weight(record)


def _tc(summary: dict[str, Any]) -> str:
    if summary["tc_K"] is None:
        return f"none found: λ < 1 down to {summary['tc_upper_bound_K']:.4g} K, {summary['tc_bound_is']}"
    if "refinement" in summary:
        error = summary["tc_total_error_K"]
        scope = "with mesh and basis"
    else:
        error = summary["tc_error_K"]
        scope = "on this mesh"
    return f"{summary['tc_K']:.2f} ± {max(error, 0.01):.2f} K {scope}, {summary['leading']}"


def _hopping(row: dict[str, Any]) -> str:
    first, second = row["between"]
    if first == second and not any(row["R"]):
        return f"level of {first}"
    name = f"{first} to {second} at ({', '.join(map(str, row['R']))})"
    return name if row["part"] == "real" else f"Im {name}"


def _cooling(summary: dict[str, Any]) -> Section:
    samples = summary["cooling"]
    temperatures = [sample["temperature_K"] for sample in samples]
    figure, (left, right) = panels(2, 3.0)
    for axes, key, name in ((left, "eigenvalue", "largest λ"), (right, "stoner", "Stoner factor")):
        axes.plot(temperatures, [sample[key] for sample in samples], marker="o")
        axes.axhline(1, color=GREY, linestyle="--", linewidth=0.8)
        axes.set(xlabel="temperature (K)", ylabel=name)
    return Section("Cooling", f"The rest of this page shows the solution at {summary['temperature_K']:.4g} K.", figure)


def _derivatives(summary: dict[str, Any]) -> Section:
    rows = summary["derivatives"]
    figure = bar_chart({_hopping(row): row["slope_per_eV"] for row in rows[:_SLOPES_IN_FIGURE]}, "∂λ/∂t (1/eV)")
    caption = (
        f"The steepest of {len(rows)} derivatives of the {summary['leading']} eigenvalue, at fixed filling and with "
        "self-consistency. Each hopping moves with all its symmetry images."
    )
    return Section("What raises λ", caption, figure)


def _comparison(summary: dict[str, Any]) -> Section:
    comparison = summary["comparison"]
    bars = {_PARTS[name]: value for name, value in comparison["parts"].items()} | {"total": comparison["change"]}
    table = [
        {"": key, "this model": summary["model"][key], "the other": value} for key, value in comparison["model"].items()
    ]
    caption = (
        f"The change of the {comparison['gap']} eigenvalue when one parameter alone takes its value in the other model."
    )
    return Section("Comparison", caption, bar_chart(bars, "change of λ"), table)


def _spectrum(record: Record, key: str, title: str, name: str, lowest: float = -np.inf) -> Section:
    """A stored spectrum beside its error, at the energies from `lowest` up."""
    is_shown = record["energy"] >= lowest
    energies = record["energy"][is_shown]
    figure, (left, right) = panels(2, 3.6, sharey=True)
    for axes, array, heading in ((left, key, name), (right, f"{key}_error", "its error")):
        values = record[array][:, is_shown]  # (path, energy)
        colours = {"cmap": "magma", "vmin": 0, "vmax": np.quantile(values, _BRIGHTEST), "shading": "gouraud"}
        figure.colorbar(axes.pcolormesh(record["path"], energies, values.T, **colours), extend="max")
        zone_plots.label_path(axes, record["corner_distance"], record["corner"])
        axes.set_title(heading)
    left.set_ylabel("ω (eV)")
    caption = (
        "By Padé continuation, whose spread is the error. It is surest near ω = 0, and blurs features far from it."
    )
    return Section(title, caption, figure)


def _quasiparticle_weight(record: Record) -> Section:
    plane = Plane(stored_model(record))
    points = record["fermi_k"] @ reciprocal_of_hopping(plane.model) @ plane.frame[:2].T  # in the plane, 1/Å
    z = record["fermi_z"]
    line_starts = np.flatnonzero(np.diff(record["fermi_line"])) + 1
    figure, (axes,) = panels(1, 4)
    colours = {"cmap": "viridis", "vmin": z.min() - 0.005, "vmax": z.max() + 0.005}  # Z may be the same everywhere
    zone_plots.plot_coloured_lines(axes, np.split(points, line_starts), np.split(z, line_starts), "Z", **colours)
    zone_plots.frame_zone(axes, plane)
    caption = (
        "On the interacting Fermi surface, from the slope of Re Σ at ω = 0. "
        f"The spread is at most {record['fermi_z_error'].max():.1g}."
    )
    return Section("Quasiparticle weight", caption, figure)
