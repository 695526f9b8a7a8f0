"""The figures of one FLEX or RPA solution: its gaps, bands, spin susceptibility and self-energy."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.models.band_structure import bands, fermi_lines
from yuragi.models.stored import stored_mesh, stored_model
from yuragi.models.tight_binding import TightBinding, fourier_sum
from yuragi.models.zone import Plane, band_path, periodic_axes
from yuragi.record import Record
from yuragi.report import zone_plots
from yuragi.report.drawing import COLOURS, GREY, SIGNED, Section, literal, panels

CHANNELS = ("singlet", "triplet")

_VISIBLE = 1e-3  # a Fourier term below this share of the largest between two cells changes no figure
_NEARLY_REAL = 0.2  # the imaginary part, relative, up to which a gap is drawn with its sign
_LEAST_RANGE = 0.05  # of the colours of a gap whose largest element is 1, so that one that vanishes looks so


def gap_name(gap: dict[str, Any]) -> str:
    """Like "Eu (x, y), 2-fold, even in frequency", from its result keys."""
    name = gap["irrep"]
    if gap["functions"] not in ("", "1"):
        name += f" ({gap['functions']})"
    if gap["degeneracy"] > 1:
        name += f", {gap['degeneracy']}-fold"
    return f"{name}, {gap['frequency_parity']} in frequency"


class Figures:
    """A converged record, with what several figures need."""

    def __init__(self, record: Record) -> None:
        self.record = record
        self.mu = record.summary["mu_eV"]
        self.model = stored_model(record)
        self.mesh = stored_mesh(record)
        self.interacting = record["interacting"]  # the orbitals of Σ, χ and Δ, among all
        self.labels = [literal(label) for label in record["a"]]
        self.dressed = self._with_static_self_energy()
        self.plane = Plane(self.dressed)
        self.has_plane = len(periodic_axes(self.model)) > 1
        self.fermi_lines = fermi_lines(self.plane, self.mu) if self.has_plane else []  # each with its band

    def _with_static_self_energy(self) -> TightBinding:
        """H + the Hermitian part of Σ(k, iπT), whose bands cross μ on the interacting Fermi surface."""
        cells, terms = self._fourier_terms(self.record["self_energy"][..., 0])
        on_all_orbitals = np.zeros((len(cells), self.model.size, self.model.size), complex)
        on_all_orbitals[:, self.interacting[:, None], self.interacting] = terms
        return self.model.with_terms(cells, on_all_orbitals)

    def _fourier_terms(self, values: Array) -> tuple[Array, Array]:
        """The cells and terms of matrices on the mesh, (N, n, n), as far as they can be seen."""
        cells, terms = self.mesh.fourier_terms(self.model.structure, values)
        sizes = np.abs(terms).max(axis=(1, 2))
        is_local = ~cells.any(axis=1)
        is_large = sizes > _VISIBLE * sizes[~is_local].max(initial=0)
        leaves_the_layer = np.delete(cells, periodic_axes(self.model), axis=1).any(axis=1)
        visible = (is_large | is_local) & ~leaves_the_layer
        return cells[visible], terms[visible]

    def gaps(self) -> Iterator[Section]:
        """The leading gap of all, and the leading even-frequency one of each channel, or else its leading one."""
        summary = self.record.summary
        for channel in sorted(CHANNELS, key=lambda channel: -summary[channel]["eigenvalue"]):
            solutions = summary[channel]["solutions"]
            first_even = next((rank for rank, gap in enumerate(solutions) if gap["frequency_parity"] == "even"), 0)
            ranks = {first_even}
            if channel in summary["leading"]:
                ranks.add(0)
            for rank in sorted(ranks):
                if self.record[f"{channel}_gap"][rank].any():
                    yield self._gap(channel, rank, solutions[rank])

    def _gap(self, channel: str, rank: int, keys: dict[str, Any]) -> Section:
        gap = self.record[f"{channel}_gap"][rank]  # (N, n, n)
        gap = gap / np.abs(gap).max()
        figure, row = panels(3 if self.has_plane else 2, 3.0)

        a, b = np.unravel_index(np.linalg.norm(gap, axis=0).argmax(), gap.shape[1:])
        values, name = _real_view(gap[:, a, b])
        element = self.labels[a] if a == b else f"{self.labels[a]}, {self.labels[b]}"
        zone_plots.plot_on_mesh(row[0], self.model, self.mesh, values, element, name)
        caption = f"λ = {keys['eigenvalue']:.4f}. Its largest element at ω = πT over the zone"

        if self.has_plane:
            self._gap_on_fermi_surface(row[1], gap)
            caption += ", the gap on the Fermi surface"

        profile, _ = _real_view(self.record[f"{channel}_profile"][rank])
        row[-1].semilogx(self.record["frequency"], profile, marker=".")
        row[-1].axhline(0, color=GREY, linewidth=0.6)
        row[-1].set(xlabel="Matsubara frequency (eV)", ylabel="Δ at its largest point")
        caption += ", and its dependence on frequency. The scale is arbitrary."
        return Section(f"{channel.capitalize()} gap: {gap_name(keys)}", caption, figure)

    def _gap_on_fermi_surface(self, axes: Any, gap: Array) -> None:
        """Δ_n(k) = u_n(k)† Δ(k) u_n(−k)*. With time reversal u(−k)* = u(k); without, only the modulus has a meaning."""
        has_time_reversal = self.record.summary["model"]["time_reversal"]
        cells, terms = self._fourier_terms(gap)
        lines = []
        on_lines = []
        for band, line in self.fermi_lines:
            k = self.plane.reduced(line)
            u = self._states(k, band)
            partner = u if has_time_reversal else self._states(-k, band).conj()
            on_line = np.einsum("ka,kab,kb->k", u.conj(), fourier_sum(k, cells, terms), partner)
            lines.append(line)
            on_lines.append(on_line if has_time_reversal else np.abs(on_line))

        # All lines share one phase.
        joined, name = _real_view(np.concatenate([[], *on_lines]))
        if not has_time_reversal:
            name = "|Δ|"
        values = np.split(joined, np.cumsum([len(line) for line in lines]))
        top = max(np.abs(joined).max(initial=0), _LEAST_RANGE)
        zone_plots.plot_coloured_lines(axes, lines, values, name, cmap=SIGNED, vmin=-top, vmax=top)
        zone_plots.frame_zone(axes, self.plane, "Fermi surface")

    def _states(self, k: Array, band: int) -> Array:
        """u_n(k) on the interacting orbitals, (k, n)."""
        return np.linalg.eigh(self.dressed.hamiltonian(k)).eigenvectors[:, self.interacting, band]

    def electrons(self) -> Section:
        widths = [3, 2] if self.has_plane else [3]
        figure, row = panels(len(widths), 4, width_ratios=widths)
        path = band_path(self.model)
        energies, weights = bands(self.dressed.hamiltonian(path.points))
        zone_plots.plot_bands(row[0], self.model, path.distances, energies - self.mu, weights)
        zone_plots.label_path(row[0], path.ticks, path.labels)
        row[0].axhline(0, color=GREY, linestyle="--", linewidth=0.8)
        row[0].set_ylabel("energy from μ (eV)")
        if self.has_plane:
            zone_plots.plot_fermi_surface(row[1], self.plane, self.fermi_lines)
        caption = (
            "The eigenvalues of H plus the Hermitian part of Σ(k, iπT), which cross μ on the interacting Fermi "
            "surface. They are not narrowed by the quasiparticle weight. The area of a marker is the orbital weight."
        )
        return Section("Bands and Fermi surface", caption, figure)

    def susceptibility(self) -> Section:
        sites = self.model.sites[self.interacting]
        is_on_site = (sites[:, None] == np.unique(sites)).astype(float)  # (orbital, site)
        between_sites = is_on_site.T @ self.record["spin_susceptibility"] @ is_on_site
        chi = np.linalg.eigvalsh(between_sites)[:, -1]

        figure, (left, right) = panels(2, 3.4, width_ratios=[2, 3])
        zone_plots.plot_on_mesh(left, self.model, self.mesh, chi, "", r"$\chi^s$ (1/eV)", "q")
        path = band_path(self.model, count=600)
        on_path = chi[self.mesh.nearest(self.model.structure, path.points)]
        right.plot(*zone_plots.broken(path.distances, on_path))
        zone_plots.label_path(right, path.ticks, path.labels)
        right.set(ylabel=r"$\chi^s$ (1/eV)", ylim=(0, None))
        caption = (
            "Static, per cell and spin, summed over orbitals. Each step is a mesh point: "
            "a peak one step wide needs a finer mesh."
        )
        if is_on_site.shape[1] > 1:
            caption += " With several sites, this is the largest eigenvalue in the site index."
        return Section("Spin susceptibility", caption, figure)

    def self_energy(self) -> Section:
        sigma = np.einsum("kaaw->kaw", self.record["self_energy"])
        frequencies = self.record["frequency"]
        most_damped = np.argsort(sigma[..., 0].imag.mean(axis=0))[: len(COLOURS)]  # orbitals

        figure, (left, middle, right) = panels(3, 3.0)
        damping = -sigma[:, most_damped[0], 0].imag
        zone_plots.plot_on_mesh(left, self.model, self.mesh, damping, self.labels[most_damped[0]], "−Im Σ(iπT) (eV)")
        for axes, part, name in ((middle, -sigma.imag, "−Im Σ (eV)"), (right, sigma.real, "Re Σ (eV)")):
            for a, colour in zip(most_damped, COLOURS, strict=False):
                values = part[:, a]  # (N, ω)
                axes.semilogx(frequencies, values.mean(axis=0), marker=".", label=self.labels[a])
                lowest, highest = values.min(axis=0), values.max(axis=0)
                axes.fill_between(frequencies, lowest, highest, color=colour, alpha=0.2, linewidth=0)
            axes.set(xlabel="Matsubara frequency (eV)", ylabel=name)
        right.legend()
        caption = (
            "The damping at the lowest frequency, and the diagonal of Σ: its mean over the zone, with its range shaded."
        )
        return Section("Self-energy", caption, figure)


def _real_view(values: Array) -> tuple[Array, str]:
    """Values whose overall phase is free, as real numbers if they can be, else as their modulus; and their name."""
    turned = values * np.exp(-0.5j * np.angle(np.sum(values**2)))  # this phase makes Σ Re² largest
    if np.abs(turned.imag).max(initial=0) > _NEARLY_REAL * np.abs(values).max(initial=0):
        return np.abs(values), "|Δ|"
    sign = np.sign(np.vdot(turned.real, values.real)) or 1
    return sign * turned.real, "Δ"
