"""The report of the `superconductivity` task."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from yuragi.record import Record
from yuragi.report.drawing import GREY, Section, panels
from yuragi.report.superconductivity import studies
from yuragi.report.superconductivity.flex_figures import CHANNELS, Figures, gap_name

_COMPLEX = 1e-4  # the imaginary part of λ above which it is shown

PLOTTED = {
    "comparison.change": "change of λ",
    "tc_K": "Tc (K)",
    "singlet.eigenvalue": "singlet λ",
    "triplet.eigenvalue": "triplet λ",
    "stoner": "Stoner factor",
}
PHASES = studies.phase_boundaries


def headline(record: Record) -> dict[str, str]:
    summary = record.summary
    rows = studies.headline(summary)
    rows["temperature"] = f"{summary['temperature_K']:.5g} K"
    for channel in CHANNELS:
        leading = summary[channel]
        gaps = [leading]
        if leading["frequency_parity"] == "odd" and leading["even_frequency"]:
            gaps.append(leading["even_frequency"])
        rows[channel] = "\n".join(f"λ = {gap['eigenvalue']:.4f}   {gap_name(gap)}" for gap in gaps)
    rows["order"] = (
        f"{summary['order']} (pairing where λ ≥ 1, magnetism where the Stoner factor ≥ "
        f"{summary['magnetic_threshold']:g})"
    )
    peak = ", ".join(f"{component:.4g}" for component in summary["stoner_q"])
    rows["Stoner factor"] = f"{summary['stoner']:.4f} at q = ({peak})"
    rows["chemical potential"] = f"{summary['mu_eV']:.4f} eV"
    rows["point group"] = summary["model"]["point_group"]
    rows["conventions"] = ", ".join(f"{key} = {str(value).lower()}" for key, value in summary["conventions"].items())
    return rows


def references(record: Record) -> list[str]:
    return [
        "H. Sakakibara, doctoral thesis, University of Electro-Communications (2014), for multi-orbital FLEX on "
        "Wannier models of the cuprates.",
        "spglib, for the symmetry.",
    ]


def sections(record: Record) -> Iterator[Section]:
    if record.converged:
        figures = Figures(record)
        yield from studies.sections(record)
        yield _eigenvalues(record.summary)
        yield from figures.gaps()
        yield figures.electrons()
        yield figures.susceptibility()
        if record.summary["conventions"]["method"] == "flex":
            yield figures.self_energy()
    if "residual" in record.arrays and len(record["residual"]) > 1:
        yield _convergence(record)


def _eigenvalues(summary: dict[str, Any]) -> Section:
    rows = [_gap_row(channel, gap) for channel in CHANNELS for gap in summary[channel]["solutions"]]
    group = summary["model"]["point_group"]
    caption = f"The leading eigenvalues of the linearised Eliashberg equation, labelled in {group}."
    return Section("Pairing", caption, rows=rows)


def _gap_row(channel: str, gap: dict[str, Any]) -> dict[str, Any]:
    eigenvalue = f"{gap['eigenvalue']:.5f}"
    if gap["imaginary_part"] > _COMPLEX:
        eigenvalue += f" ± {gap['imaginary_part']:.5f}i"
    larger_share = max(gap["even_share"], 1 - gap["even_share"])
    return {
        "channel": channel,
        "λ": eigenvalue,
        "representation": gap["irrep"],
        "transforms like": gap["functions"],
        "degeneracy": gap["degeneracy"],
        "frequency parity": f"{gap['frequency_parity']} ({100 * larger_share:.0f} %)",
    }


def _convergence(record: Record) -> Section:
    figure, (left, right) = panels(2, 2.8)
    passes = np.arange(1, len(record["residual"]) + 1)
    left.semilogy(passes, record["residual"].clip(1e-16), marker=".")
    left.axhline(record.job["flex"]["tolerance"], color=GREY, linestyle="--", linewidth=0.8)
    left.set(xlabel="pass", ylabel="relative change of Σ")
    right.plot(passes, record["stoner_history"], marker=".")
    right.axhline(1, color=GREY, linestyle="--", linewidth=0.8)
    _, top = right.get_ylim()
    right.set(xlabel="pass", ylabel="Stoner or charge factor", ylim=(None, min(top, 3)))
    for axes in (left, right):
        axes.locator_params(axis="x", integer=True)
    caption = "While the factor is above 1, χ⁰ is scaled down. The scaling is gone at convergence."
    return Section("Iteration", caption, figure)
