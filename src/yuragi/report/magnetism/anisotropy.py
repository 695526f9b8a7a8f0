"""The report of the `anisotropy` task."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from yuragi.record import Record
from yuragi.report.drawing import Section, panels, vector, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PLOTTED = {f"K_meV.{term}": f"{term} (meV)" for term in ("K", "K4", "K1", "K2")} | {"dipolar.K_meV": "dipolar K (meV)"}

_AMONG_OTHERS = {"plane": ", one of a plane", "cone": ", one of a cone", "everywhere": ", as good as any"}
_MOST_ROWS = 500
_ROUNDING = 1e-14  # meV; the Ewald sum of a cubic order leaves about 1e-18, and its axes are then those of the noise


def headline(record: Record) -> dict[str, str]:
    summary = record.summary
    rows = _fit_rows(summary) if "K_meV" in summary else {}
    if "noise_floor_meV" in summary:
        rows["noise floor"] = f"{summary['noise_floor_meV']:.2g} meV, from the interleaved halves of the mesh"
    if "dipolar" in summary:
        rows |= _dipolar_rows(summary["dipolar"])
    return rows


def _fit_rows(summary: dict[str, Any]) -> dict[str, str]:
    rows = {term: f"{with_error(K, summary['K_error_meV'][term])} meV" for term, K in summary["K_meV"].items()}
    easy = summary.get("easy", "axis")  # an older result does not say
    rows["easy direction"] = vector(summary["easy_direction"]) + _AMONG_OTHERS.get(easy, "")
    rows["convention"] = summary["conventions"]["energy"]
    return rows


def _dipolar_rows(dipolar: dict[str, Any]) -> dict[str, str]:
    if dipolar["K_meV"] < _ROUNDING:
        return {"dipolar K": "0, to rounding: all directions are alike"}
    principal = zip(dipolar["energies_meV"], dipolar["axes"], strict=True)
    return {
        "dipolar K": f"{dipolar['K_meV']:.5g} meV per moment, hardest less easiest",
        "dipolar energies, meV": "; ".join(f"{energy:.5g} along {vector(axis)}" for energy, axis in principal),
    }


def references(record: Record) -> list[str]:
    return []


def sections(record: Record) -> Iterator[Section]:
    if "fitted" in record.arrays:
        yield _fit(record)
    if "dipolar" in record.arrays and record.summary["dipolar"]["K_meV"] >= _ROUNDING:
        figure, _ = _energy_map(record, "dipolar")
        yield Section("Dipolar energy", "Per moment, as all turn together; by Ewald summation.", figure)


def _fit(record: Record) -> Section:
    figure, axes = _energy_map(record, "fitted")
    x, y, z = record["direction"].T
    phi = np.degrees(np.arctan2(y, x) % (2 * np.pi))
    theta = np.degrees(np.arccos(z.clip(-1, 1)))
    axes.scatter(phi, theta, 30, "white", edgecolors="black", clip_on=False)
    rows = [
        {
            "direction": vector(direction),
            "above the first (meV)": record["energy"][i] - record["energy"][0],
            "residual (meV)": round(record.summary["residuals_meV"][i], 9) + 0.0,
        }
        for i, direction in enumerate(record["direction"][:_MOST_ROWS])
    ]
    return Section("The fit", "The dots are the directions given; away from them the fit extrapolates.", figure, rows)


def _energy_map(record: Record, name: str) -> tuple["Figure", "Axes"]:
    """One of the stored arrays over θ and φ."""
    figure, (axes,) = panels(1, 3.6)
    figure.set_figwidth(7.5)
    image = axes.pcolormesh(record["phi"], record["theta"], record[name], shading="gouraud", cmap="viridis")
    figure.colorbar(image, ax=axes, label="above the easiest (meV)")
    axes.set(xlabel="φ (°)", xticks=range(0, 361, 90))
    axes.set(ylabel="θ from z (°)", ylim=(180, 0), yticks=range(0, 181, 45))
    return figure, axes
