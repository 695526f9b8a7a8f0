"""The report of the `electron-gas` task."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.record import Record
from yuragi.report.drawing import COLOURS, GREY, LINES, MARKERS, Section, panels, with_error

PLOTTED = {"z": "$z$", "effective_mass": "$m^*/m$", "e_xc_Ha": "$ε_{xc}$ (Ha)", "critical_q": "$q_c/p_F$"}

_NAMES = {"rpa": "RPA", "tddft": "TDDFT", "hartree-fock": "Hartree-Fock", "gw-gamma": "GWΓ"}

# Quantum Monte Carlo, as rs, values and errors. The authors are credited in `references`.
_MONTE_CARLO: dict[str, dict[str, tuple]] = {
    "z": {
        "diagrammatic": ([1, 2, 4], [0.8725, 0.7984, 0.6571], None),
        "reptation": ([1, 2, 3.99, 5], [0.84, 0.77, 0.64, 0.58], [0.02, 0.01, 0.01, 0.01]),
    },
    "effective_mass": {
        "diagrammatic": ([1, 2, 4, 5], [0.949, 0.952, 0.971, 0.979], None),
        "variational": ([1, 2, 4, 5], [0.96, 0.94, 0.94, 1.02], [0.01, 0.02, 0.02, 0.02]),
    },
}
_STATIC_Q = [1.01, 1.51, 1.81, 2.01, 2.42, 3.02]
_STATIC = {  # −Q/N₀, and the error of the local-field factor that it was made from
    2: ([0.482, 0.671, 0.624, 0.477, 0.275, 0.163], [0.01, 0.02, 0.01, 0.07, 0.12, 0.09]),
    5: ([0.296, 0.568, 0.602, 0.503, 0.287, 0.167], [0.02, 0.02, 0.02, 0.06, 0.02, 0.04]),
}

_MOST_PANELS = 3  # side by side


class Case(NamedTuple):
    """The job's own gas, or one that it is compared with."""

    summary: dict[str, Any]
    record: Record
    prefix: str  # of its arrays' names

    def array(self, name: str) -> Array:
        return self.record[self.prefix + name]

    def has(self, name: str) -> bool:
        return self.prefix + name in self.record.arrays

    @property
    def scheme(self) -> str:
        name = _NAMES.get(self.summary["scheme"], self.summary["scheme"].upper())
        kernel = self.summary["model"]["kernel"]
        return name if kernel in (None, "richardson-ashcroft") else f"{name} ({kernel})"

    @property
    def name(self) -> str:
        return f"{self.scheme}, rs = {self.summary['rs']:g}"


def headline(record: Record) -> dict[str, str]:
    summary = record.summary
    lines = {"gas": f"{Case(summary, record, '').name}, T = {summary['model']['theta']:.3g} EF"}
    shown = {
        "z": ("z", "{:.4f}"),
        "effective_mass": ("m*/m", "{:.3f}"),
        "e_xc_Ha": ("ε_xc", "{:.5f} Ha"),
        "mu_c_Ha": ("μ_c from Dyson's equation", "{:.5f} Ha"),
        "mu_c_from_energy_Ha": ("μ_c from the energy", "{:.5f} Ha"),
        "critical_q": ("the plasmon meets the continuum at", "{:.3f} pF"),
    }
    lines |= {name: form.format(summary[key]) for key, (name, form) in shown.items() if summary.get(key) is not None}
    if summary["band_width"] is not None:
        lines["band width"] = with_error(summary["band_width"], summary.get("band_width_spread")) + " EF"
    return lines


def references(record: Record) -> list[str]:
    return [
        "Monte Carlo z and m*: Haule and Chen (diagrammatic) and Holzmann and co-workers, as tabulated in the packages "
        "ElectronLiquid.jl and LQSGW.jl. Static response: Moroni, Ceperley and Senatore, as tabulated in UEG_LFF."
    ]


def sections(record: Record) -> Iterator[Section]:
    if not record.converged:
        return
    main = Case(record.summary, record, "")
    compared = [Case(summary, record, f"compare_{i}_") for i, summary in enumerate(record.summary.get("compare", []))]
    cases = [main, *compared]
    if any(case.summary["z"] is not None for case in cases):
        yield _electrons(cases)
    yield from _spectral_sections(main, compared)
    yield from _response_sections(main, compared)

    checks = _filled([{"case": case.name} | case.summary["checks"] for case in cases])
    yield Section("Checks", "Each is zero in an exact theory. One that a scheme does not define is blank.", rows=checks)
    if faults := main.summary["known_faults"]:
        rows = [{"fault": text} for text in faults]
        yield Section("Known faults of the scheme", "None of them is tuned away.", rows=rows)


def _spectral_sections(main: Case, compared: list[Case]) -> Iterator[Section]:
    with_spectra = [case for case in (main, *compared) if case.has("spectral_function")]
    for first in range(0, len(with_spectra), _MOST_PANELS):
        yield _spectra(with_spectra[first : first + _MOST_PANELS])
    if main.has("spectral_function"):
        caption = "In EF from μ, with the spread between Padé approximants."
        yield Section("Peaks", caption, rows=_filled(main.summary["spectra"]))


def _response_sections(main: Case, compared: list[Case]) -> Iterator[Section]:
    if main.has("q"):
        with_monte_carlo = [case for case in compared if case.has("q") and case.summary["rs"] in _STATIC]
        yield _static([main, *with_monte_carlo][:_MOST_PANELS])
        yield _structure(main)
    if main.has("loss"):
        yield _dynamic_structure(main)
        yield _dielectric(main)


def _filled(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Every row with every column, blank where it has no value."""
    keys = dict.fromkeys(key for row in rows for key in row)
    return [{key.replace("_", " "): "" if row.get(key) is None else row[key] for key in keys} for row in rows]


def _electrons(cases: list[Case]) -> Section:
    occupied = [case for case in cases if case.has("occupation")]
    figure, row = panels(3 if occupied else 2, 3.8)
    for case in occupied:
        row[0].plot(case.array("p"), case.array("occupation"), label=case.name)
        row[0].set(xlim=(0, 2.5), xlabel="$p/p_F$", ylabel="$n(p)$")
    for axes, key in zip(row[-2:], _MONTE_CARLO, strict=True):
        _against_rs(axes, key, cases)
    for axes in row:
        axes.legend(fontsize=7)
    return Section("Occupation, weight and mass", "Quantum Monte Carlo is for T = 0.", figure)


def _against_rs(axes: Any, key: str, cases: list[Case]) -> None:
    """One result, as a line for each scheme, beside Monte Carlo."""
    for number, scheme in enumerate(dict.fromkeys(case.scheme for case in cases)):
        summaries = [case.summary for case in cases if case.scheme == scheme]
        points = sorted((summary["rs"], summary[key]) for summary in summaries if summary[key] is not None)
        if points:
            axes.plot(*zip(*points, strict=True), marker=MARKERS[number % 7], markersize=5, label=scheme)
    for (name, values), marker in zip(_MONTE_CARLO[key].items(), "x+", strict=True):
        axes.errorbar(*values, color=GREY, linestyle="", marker=marker, label=f"QMC, {name}")
    axes.set(xlabel="$r_s$", ylabel=PLOTTED[key])


def _spectra(cases: list[Case]) -> Section:
    figure, row = panels(len(cases), 3.8)
    for axes, case in zip(row, cases, strict=True):
        energies = case.array("energy")
        curves = zip(*map(case.array, ("momentum", "spectral_function", "spectral_spread")), strict=True)
        for number, (p, weight, spread) in enumerate(curves):
            axes.plot(energies, weight, label=f"$p$ = {p:g} $p_F$", linewidth=1.1)
            axes.fill_between(
                energies, weight - spread, weight + spread, color=COLOURS[number % 7], alpha=0.2, linewidth=0
            )
        axes.set_yscale("symlog", linthresh=0.2)
        axes.set_yticks([-0.2, 0, 0.2, 1, 10], ["−0.2", "0", "0.2", "1", "10"])
        axes.set(title=case.name, xlabel="$(ω - μ)/E_F$", ylabel="$A\\,E_F$", ylim=(-0.3, 20), xlim=energies[[0, -1]])
    figure.legend(handles=row[0].lines[:7], loc="outside upper center", ncols=7)
    return Section(
        "Spectral function",
        "Linear up to 0.2, then logarithmic. The bands are the spread of the Padé approximants.",
        figure,
    )


def _static(cases: list[Case]) -> Section:
    figure, row = panels(len(cases), 3.2)
    for axes, case in zip(row, cases, strict=True):
        axes.plot(case.array("q"), case.array("static_response"), label=case.scheme)
        axes.plot(case.array("q"), case.array("static_response_rpa"), label="RPA", color=GREY)
        rs = case.summary["rs"]
        if rs in _STATIC:
            values, errors = np.array(_STATIC[rs])
            # δ(−Q/N₀) = (Q/N₀)² u N₀ δG, and u N₀ = 0.6634 rs (pF/q)²
            spread = values**2 * 0.6634 * rs / np.square(_STATIC_Q) * errors
            axes.errorbar(
                _STATIC_Q, values, spread, color="black", linestyle="", marker="o", markersize=3, label="QMC, T = 0"
            )
        axes.set(title=f"rs = {rs:g}", xlabel="$q/p_F$", ylabel="$-Q_{ρρ}(q, 0)/N_0$")
        axes.legend()
    return Section("Static response", "N₀ is the free density of states at the Fermi level.", figure)


def _structure(case: Case) -> Section:
    figure, (left, right) = panels(2, 3.0)
    left.plot(case.array("q"), case.array("structure_factor"))
    left.set(xlabel="$q/p_F$", ylabel="$S(q)$")
    right.plot(case.array("r"), case.array("pair_distribution"))
    right.axhline(0, color=GREY, linewidth=0.8)
    right.set(xlabel="$r\\,p_F$", ylabel="$g(r)$")
    return Section("Structure", "g(r) is blurred over 0.1/pF. Below zero, it shows a fault of the scheme.", figure)


def _style(number: int, q: float) -> dict[str, Any]:
    """Of the curves at one wave vector."""
    return {"color": COLOURS[number % 7], "linestyle": LINES[number % 7], "label": f"$q$ = {q:g} $p_F$"}


def _dynamic_structure(case: Case) -> Section:
    figure, (structure, dispersion) = panels(2, 3.6)
    frequencies = case.array("frequency")
    for number, q in enumerate(case.array("transfer")):
        style = _style(number, q)
        structure.plot(frequencies, case.array("dynamic_structure")[number], **style)
        rpa = case.array("dynamic_structure_rpa")[number]
        structure.plot(frequencies, rpa, "-", color=style["color"], linewidth=0.6, alpha=0.6)
    structure.set(xlabel="$ω/E_F$", ylabel="$S(q, ω)\\,E_F/n$", yscale="log", ylim=(1e-3, 10))
    structure.legend()

    q = np.linspace(0, 1.6, 50)
    dispersion.fill_between(q, 0, 2 * q + q**2, color=GREY, alpha=0.15, label="continuum")
    points = case.array("plasmon_q"), case.array("plasmon_energy"), case.array("plasmon_width") / 2
    dispersion.errorbar(*points, marker="o", markersize=3, label="plasmon, with its width")
    plasma_energy = case.summary["model"]["plasma_energy"]
    dispersion.set(xlabel="$q/p_F$", ylabel="$ω/E_F$", xlim=(0, 1.6), ylim=(0, 2 * plasma_energy))
    dispersion.legend()
    return Section("Dynamic structure factor", "Thin lines are RPA. A plasmon with no width is not drawn in S.", figure)


def _dielectric(case: Case) -> Section:
    figure, (dielectric, loss) = panels(2, 3.0)
    frequencies = case.array("frequency")
    for number, q in enumerate(case.array("transfer")):
        dielectric.plot(frequencies, case.array("dielectric")[number].real, **_style(number, q))
        loss.plot(frequencies, case.array("loss")[number], **_style(number, q))
    dielectric.set(xlabel="$ω/E_F$", ylabel="Re $ε$", ylim=(-6, 8))
    loss.set(xlabel="$ω/E_F$", ylabel="$-$Im $1/ε$", yscale="log", ylim=(1e-3, 100))
    loss.legend()
    return Section("Dielectric function", f"{case.name}.", figure)
