"""The report of the `discommensuration` task."""

from collections.abc import Iterator

import numpy as np

from yuragi.record import Record
from yuragi.report.drawing import GREY, Section, panels

PLOTTED = {"delta": "δ", "free_energy": "$F_I − F_C$ ($Eφ^2$)"}


def headline(record: Record) -> dict[str, str]:
    summary = record.summary
    rows = {"δ": f"{summary['delta']:.6f}, {summary['order']}", "F_I − F_C": f"{summary['free_energy']:.6f}"}
    if summary["spacing"]:
        rows["wall spacing"] = f"{summary['spacing']:.6g} / |q − K/3|"
    return rows


def references(record: Record) -> list[str]:
    return []


def sections(record: Record) -> Iterator[Section]:
    summary = record.summary
    figure, (left, right) = panels(2)
    step = 2 * np.pi / 3  # of θ across a wall
    left.plot(record["x"], record["theta"] / step)
    left.plot(record["x"], summary["delta"] * record["x"] / step, color=GREY, linewidth=0.8)
    left.set(xlabel="$x$ (1/|q − K/3|)", ylabel="θ (2π/3)")
    right.plot(record["t"], record["delta"])
    t_of_job = max(1 - (summary["Y"] / summary["Y_c"]) ** 2, 0)
    right.plot(t_of_job, summary["delta"], "o")
    right.set(xlabel="$t = 1 − (Y/Y_c)^2$", ylabel="δ")
    yield Section(
        "The soliton lattice",
        "Commensurate plateaus between walls. Lock-in is continuous, though δ falls only as 1/|ln t|.",
        figure,
    )
