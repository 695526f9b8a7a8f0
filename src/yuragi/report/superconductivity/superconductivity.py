"""The report of the `superconductivity` task."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.models.band_structure import bands, fermi_lines
from yuragi.models.stored import stored_mesh, stored_model
from yuragi.models.tight_binding import TightBinding, fourier_sum
from yuragi.models.zone import Plane, periodic_axes, standard_path
from yuragi.record import Record
from yuragi.report import zone_plots
from yuragi.report.drawing import COLOURS, GREY, SIGNED, Section, literal, panels
from yuragi.report.superconductivity import studies

_CHANNELS = ("singlet", "triplet")

PLOTTED = {
    "comparison.change": "change of λ",
    "tc_K": "Tc (K)",
    "singlet.eigenvalue": "singlet λ",
    "triplet.eigenvalue": "triplet λ",
    "stoner": "Stoner factor",
}
PHASES = studies.phase_boundaries


def _named(gap: dict[str, Any]) -> str:
    functions = f" ({gap['functions']})" if gap["functions"] not in ("", "1") else ""
    degeneracy = f", {gap['degeneracy']}-fold" * (gap["degeneracy"] > 1)
    return f"{gap['irrep']}{functions}{degeneracy}, {gap['frequency_parity']} in frequency"


def headline(record: Record) -> dict[str, str]:
    summary = record.summary
    rows = studies.headline(summary) | {"temperature": f"{summary['temperature_K']:.5g} K"}
    for channel in _CHANNELS:
        gaps = [summary[channel]]
        if gaps[0]["frequency_parity"] == "odd" and gaps[0]["even_frequency"]:
            gaps.append(gaps[0]["even_frequency"])
        rows[channel] = "\n".join(f"λ = {gap['eigenvalue']:.4f}   {_named(gap)}" for gap in gaps)
    rows["order"] = (
        f"{summary['order']} (pairing where λ ≥ 1, magnetism where the Stoner factor ≥ "
        f"{summary['magnetic_threshold']:g})"
    )
    rows["Stoner factor"] = f"{summary['stoner']:.4f} at q = ({', '.join(f'{x:.4g}' for x in summary['stoner_q'])})"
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
        view = _View(record)
        yield from studies.sections(record)
        yield _eigenvalues(record)
        yield from view.gaps()
        yield view.electrons()
        yield view.susceptibility()
        if record.summary["conventions"]["method"] == "flex":
            yield view.self_energy()
    if "residual" in record.arrays and len(record["residual"]) > 1:
        yield _convergence(record)


def _eigenvalues(record: Record) -> Section:
    rows = [
        {
            "channel": channel,
            "λ": f"{gap['eigenvalue']:.5f}" + f" ± {gap['imaginary_part']:.5f}i" * (gap["imaginary_part"] > 1e-4),
            "representation": gap["irrep"],
            "transforms like": gap["functions"],
            "degeneracy": gap["degeneracy"],
            "frequency parity": (
                f"{gap['frequency_parity']} ({100 * max(gap['even_share'], 1 - gap['even_share']):.0f} %)"
            ),
        }
        for channel in _CHANNELS
        for gap in record.summary[channel]["solutions"]
    ]
    caption = (
        "The leading eigenvalues of the linearised Eliashberg equation, labelled in "
        f"{record.summary['model']['point_group']}."
    )
    return Section("Pairing", caption, rows=rows)


def _convergence(record: Record) -> Section:
    figure, (left, right) = panels(2, 2.8)
    passes = np.arange(1, len(record["residual"]) + 1)
    left.semilogy(passes, record["residual"].clip(1e-16), marker=".")
    left.axhline(record.job["flex"]["tolerance"], color=GREY, linestyle="--", linewidth=0.8)
    left.set(xlabel="pass", ylabel="relative change of Σ")
    right.plot(passes, record["stoner_history"], marker=".")
    right.axhline(1, color=GREY, linestyle="--", linewidth=0.8)
    right.set(xlabel="pass", ylabel="Stoner or charge factor", ylim=(None, min(right.get_ylim()[1], 3)))
    for axes in (left, right):
        axes.locator_params(axis="x", integer=True)
    return Section(
        "Iteration", "While the factor is above 1, χ⁰ is scaled down. The scaling is gone at convergence.", figure
    )


def _real_view(values: Array) -> tuple[Array, str]:
    """Values whose overall phase is free, as real numbers if they can be, else as their modulus."""
    turned = values * np.exp(-0.5j * np.angle(np.sum(values**2)))
    if np.abs(turned.imag).max(initial=0) > 0.2 * np.abs(values).max(initial=0):
        return np.abs(values), "|Δ|"
    return turned.real * (np.sign(np.vdot(turned.real, values.real)) or 1), "Δ"


class _View:
    """A converged record, with what several figures need."""

    def __init__(self, record: Record) -> None:
        self.record, self.mu = record, record.summary["mu_eV"]
        self.model, self.mesh, self.own = stored_model(record), stored_mesh(record), record["interacting"]
        self.labels = [literal(label) for label in record["a"]]
        self.dressed = self._with_static_self_energy()
        self.plane = Plane(self.dressed)
        self.has_plane = len(periodic_axes(self.model)) > 1
        self.lines = fermi_lines(self.plane, self.mu) if self.has_plane else []

    def _with_static_self_energy(self) -> TightBinding:
        """H + the Hermitian part of Σ(k, iπT), whose bands cross μ on the interacting Fermi surface."""
        model, lowest = self.model, self.record["self_energy"][..., 0]
        cells, terms = self._fourier_terms(lowest)
        wide = np.zeros((len(cells), model.size, model.size), complex)
        wide[:, self.own[:, None], self.own] = terms
        return model.with_terms(cells, wide)

    def _fourier_terms(self, values: Array) -> tuple[Array, Array]:
        """Those large enough to see."""
        cells, terms = self.mesh.fourier_terms(self.model.structure, values)
        size = np.abs(terms).max(axis=(1, 2))
        visible = (size > 1e-3 * size[cells.any(axis=1)].max(initial=0)) | ~cells.any(axis=1)
        visible &= ~np.delete(cells, periodic_axes(self.model), axis=1).any(axis=1)
        return cells[visible], terms[visible]

    def gaps(self) -> Iterator[Section]:
        record = self.record
        for channel in sorted(_CHANNELS, key=lambda channel: -record.summary[channel]["eigenvalue"]):
            solutions = record.summary[channel]["solutions"]
            even = [rank for rank, gap in enumerate(solutions) if gap["frequency_parity"] == "even"][:1]
            for rank in dict.fromkeys([0, *even] if channel in record.summary["leading"] else even or [0]):
                if record[f"{channel}_gap"][rank].any():
                    yield self._gap(channel, rank, solutions[rank])

    def _gap(self, channel: str, rank: int, described: dict[str, Any]) -> Section:
        gap = self.record[f"{channel}_gap"][rank]
        gap = gap / np.abs(gap).max()
        figure, row = panels(2 + self.has_plane, 3.0)
        a, b = np.unravel_index(np.linalg.norm(gap, axis=0).argmax(), gap.shape[1:])
        values, name = _real_view(gap[:, a, b])
        element = self.labels[a] if a == b else f"{self.labels[a]}, {self.labels[b]}"
        zone_plots.plot_on_mesh(row[0], self.model, self.mesh, values, element, name)
        if self.has_plane:
            self._gap_on_fermi_surface(row[1], gap)
        row[-1].semilogx(self.record["frequency"], _real_view(self.record[f"{channel}_profile"][rank])[0], marker=".")
        row[-1].axhline(0, color=GREY, linewidth=0.6)
        row[-1].set(xlabel="Matsubara frequency (eV)", ylabel="Δ at its largest point")
        caption = f"λ = {described['eigenvalue']:.4f}. Its largest element at ω = πT over the zone"
        caption += (
            f"{', the gap on the Fermi surface' * self.has_plane}, and its dependence on frequency. "
            "The scale is arbitrary."
        )
        return Section(f"{channel.capitalize()} gap: {_named(described)}", caption, figure)

    def _gap_on_fermi_surface(self, axes: Any, gap: Array) -> None:
        """Δ_n(k) = u_n(k)† Δ(k) u_n(−k)*. With time reversal u(−k)* = u(k); without, only the modulus has a meaning."""
        cells, terms = self._fourier_terms(gap)
        reversible, values = self.record.summary["model"]["time_reversal"], []
        for band, line in self.lines:
            k = self.plane.reduced(line)
            u, partner = (np.linalg.eigh(self.dressed.hamiltonian(sign * k))[1][:, self.own, band] for sign in (1, -1))
            on_line = np.einsum(
                "ka,kab,kb->k", u.conj(), fourier_sum(k, cells, terms), u if reversible else partner.conj()
            )
            values.append(on_line if reversible else np.abs(on_line))
        joined, name = _real_view(np.concatenate([[], *values]))
        top, parts = max(np.abs(joined).max(initial=0), 0.05), np.split(joined, np.cumsum([len(own) for own in values]))
        lines, name = [line for _, line in self.lines], name if reversible else "|Δ|"
        zone_plots.plot_coloured_lines(axes, lines, parts, name, cmap=SIGNED, vmin=-top, vmax=top)
        zone_plots.frame_zone(axes, self.plane, "Fermi surface")

    def electrons(self) -> Section:
        figure, row = panels(1 + self.has_plane, 4, width_ratios=[3, 2][: 1 + self.has_plane])
        path = standard_path(self.model)
        energies, weights = bands(self.dressed.hamiltonian(path.points))
        zone_plots.plot_bands(row[0], self.model, path.distances, energies - self.mu, weights)
        zone_plots.label_path(row[0], path.ticks, path.labels)
        row[0].axhline(0, color=GREY, linestyle="--", linewidth=0.8)
        row[0].set_ylabel("energy from μ (eV)")
        if self.has_plane:
            zone_plots.plot_fermi_surface(row[1], self.plane, self.lines)
        caption = (
            "The eigenvalues of H plus the Hermitian part of Σ(k, iπT), which cross μ on the interacting Fermi "
            "surface. They are not narrowed by the quasiparticle weight. The area of a marker is the orbital weight."
        )
        return Section("Bands and Fermi surface", caption, figure)

    def susceptibility(self) -> Section:
        sites = self.model.sites[self.own]
        members = (sites[:, None] == np.unique(sites)).astype(float)
        chi = np.linalg.eigvalsh(members.T @ self.record["spin_susceptibility"] @ members)[:, -1]
        figure, (left, right) = panels(2, 3.4, width_ratios=[2, 3])
        zone_plots.plot_on_mesh(left, self.model, self.mesh, chi, "", r"$\chi^s$ (1/eV)", "q")
        path = standard_path(self.model, 600)
        right.plot(*zone_plots.broken(path.distances, chi[self.mesh.nearest(self.model.structure, path.points)]))
        zone_plots.label_path(right, path.ticks, path.labels)
        right.set(ylabel=r"$\chi^s$ (1/eV)", ylim=(0, None))
        caption = (
            "Static, per cell and spin, summed over orbitals. Each step is a mesh point: "
            "a peak one step wide needs a finer mesh."
        )
        caption += " With several sites, this is the largest eigenvalue in the site index." * (members.shape[1] > 1)
        return Section("Spin susceptibility", caption, figure)

    def self_energy(self) -> Section:
        sigma, frequencies = np.einsum("kaaw->kaw", self.record["self_energy"]), self.record["frequency"]
        figure, (left, middle, right) = panels(3, 3.0)
        order = np.argsort(sigma[..., 0].imag.mean(axis=0))[: len(COLOURS)]
        zone_plots.plot_on_mesh(
            left, self.model, self.mesh, -sigma[:, order[0], 0].imag, self.labels[order[0]], "−Im Σ(iπT) (eV)"
        )
        for axes, values, name in ((middle, -sigma.imag, "−Im Σ (eV)"), (right, sigma.real, "Re Σ (eV)")):
            for a, colour in zip(order, COLOURS, strict=False):
                axes.semilogx(frequencies, values[:, a].mean(axis=0), marker=".", label=self.labels[a])
                axes.fill_between(
                    frequencies,
                    values[:, a].min(axis=0),
                    values[:, a].max(axis=0),
                    color=colour,
                    alpha=0.2,
                    linewidth=0,
                )
            axes.set(xlabel="Matsubara frequency (eV)", ylabel=name)
        right.legend()
        caption = (
            "The damping at the lowest frequency, and the diagonal of Σ: its mean over the zone, with its range shaded."
        )
        return Section("Self-energy", caption, figure)
