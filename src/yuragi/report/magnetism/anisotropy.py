"""The report of the `anisotropy` task."""

from collections.abc import Iterator

import numpy as np

from yuragi.record import Record
from yuragi.report.drawing import Section, panels, vector, with_error

PLOTTED = {f"K_meV.{term}": f"{term} (meV)" for term in ("K", "K4", "K1", "K2")} | {"dipolar.K_meV": "dipolar K (meV)"}


def headline(record: Record) -> dict[str, str]:
    summary = record.summary
    rows = {term: f"{with_error(K, summary['K_error_meV'][term])} meV" for term, K in summary.get("K_meV", {}).items()}
    if rows:
        others = {"plane": ", one of a plane", "cone": ", one of a cone", "everywhere": ", as good as any"}
        rows["easy direction"] = vector(summary["easy_direction"]) + others.get(summary.get("easy", ""), "")
        rows["convention"] = summary["conventions"]["energy"]
    if "noise_floor_meV" in summary:
        rows["noise floor"] = f"{summary['noise_floor_meV']:.2g} meV, from the interleaved halves of the mesh"
    if dipolar := summary.get("dipolar"):
        along = (
            f"{energy:.5g} along {vector(axis)}"
            for energy, axis in zip(dipolar["energies_meV"], dipolar["axes"], strict=True)
        )
        rows |= {
            "dipolar K": f"{dipolar['K_meV']:.5g} meV per moment, hardest less easiest",
            "dipolar energies, meV": "; ".join(along),
        }
    return rows


def references(record: Record) -> list[str]:
    return []


def sections(record: Record) -> Iterator[Section]:
    for name, title in ("fitted", "The fit"), ("dipolar", "Dipolar energy"):
        if name not in record.arrays:
            continue
        figure, (axes,) = panels(1, 3.6)
        figure.set_figwidth(7.5)
        image = axes.pcolormesh(record["phi"], record["theta"], record[name], shading="gouraud", cmap="viridis")
        figure.colorbar(image, ax=axes, label="above the easiest (meV)")
        axes.set(
            xlabel="φ (°)", ylabel="θ from z (°)", ylim=(180, 0), xticks=range(0, 361, 90), yticks=range(0, 181, 45)
        )
        if name == "dipolar":
            yield Section(title, "Per moment, as all turn together; by Ewald summation.", figure)
            continue
        x, y, z = record["direction"].T
        angles = np.degrees([np.arctan2(y, x) % (2 * np.pi), np.arccos(z.clip(-1, 1))])
        axes.scatter(*angles, 30, "white", edgecolors="black", clip_on=False)
        parts = zip(record["direction"], record["energy"], record.summary["residuals_meV"], strict=True)
        rows = [
            {
                "direction": vector(e),
                "above the first (meV)": energy - record["energy"][0],
                "residual (meV)": round(residual, 9) + 0.0,
            }
            for e, energy, residual in parts
        ]
        yield Section(
            title, "The dots are the directions given; away from them the fit extrapolates.", figure, rows[:500]
        )
