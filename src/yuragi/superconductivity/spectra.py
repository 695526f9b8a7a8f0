"""Real-frequency quantities of a solution, by Padé continuation. Each comes with the spread between approximants."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.models.band_structure import fermi_lines
from yuragi.models.tight_binding import fourier_sum
from yuragi.models.zone import Corner, KPath, Plane, as_corners, band_path, periodic_axes
from yuragi.numerics.pade import Continued, approximants, consensus
from yuragi.numerics.stacks import adjoint
from yuragi.superconductivity.costs import PATH_POINTS
from yuragi.superconductivity.flex import NormalState

_VAGUE = 0.1  # the spread between approximants, relative to the value, that draws a warning
_NEGATIVE = 0.02  # and the share of a spectrum's weight that has the wrong sign
_LARGEST_WEIGHT = 1.01  # Z is at most 1, up to the error of its continuation
_ABOVE_AXIS = 1e-9j  # eV; the i0⁺ of a retarded function
_FERMI_GRID = 61  # points along each side of the square in which the Fermi surface is traced


@dataclass(frozen=True)
class SpectraSettings:
    """Which energies and wave vectors the spectra are given for.

    window: in eV, on either side of μ.
    points: the number of energies.
    broadening: in eV; by default one step between energies. χˢ gets a tenth of it.
    corners: of the path, each a label and a reduced wave vector; by default the standard ones.
    """

    window: float = 1.0
    points: int = 201
    broadening: float | None = None
    corners: Sequence[Corner] | None = None

    def __post_init__(self) -> None:
        if not self.window > 0 or self.points < 3:
            raise InputError("spectra need a positive window, and at least 3 points.")
        if self.broadening is not None and not self.broadening > 0:
            raise InputError(f"the broadening must be positive, not {self.broadening:g} eV.")
        vars(self).update(corners=as_corners(self.corners))


class FermiSurface(NamedTuple):
    """Its cut with the plane through Γ."""

    k: Array  # (n, 3), reduced
    line: Array  # (n,), which line joins the points
    z: Continued  # (n,), the quasiparticle weight


@dataclass(frozen=True, eq=False)
class Spectra:
    """Along a path through the zone. Each continued quantity has a `value` and an `error`."""

    path: KPath
    energies: Array  # (energy,), eV from μ
    broadening: float  # eV
    spectral_function: Continued  # (path, energy), A(k, ω) of one spin, 1/eV
    spin_spectrum: Continued  # (path, energy), Im χˢ(q, ω) per cell and spin, 1/eV
    band_energies: Array  # (path, band), eV from μ, with Re Σ(ω = 0)
    z: Continued  # (path, band), the quasiparticle weight of each of those bands
    fermi_surface: FermiSurface | None  # None for a chain, or if no band crosses μ


def spectra_along_path(state: NormalState, settings: SpectraSettings) -> Spectra:
    """All the spectra of a solution, with its interacting Fermi surface."""
    path = band_path(state.lattice.model, settings.corners, PATH_POINTS)
    energies = np.linspace(-settings.window, settings.window, settings.points)
    broadening = settings.broadening or 2 * settings.window / (settings.points - 1)
    band_energies, z = quasiparticle_weight(state, path.points)
    return Spectra(
        path=path,
        energies=energies,
        broadening=broadening,
        spectral_function=spectral_function(state, path.points, energies, broadening),
        spin_spectrum=spin_spectrum(state, path.points, energies, broadening / 10),
        band_energies=band_energies,
        z=z,
        fermi_surface=interacting_fermi_surface(state),
    )


def spectral_function(state: NormalState, k: Array, energies: Array, broadening: float) -> Continued:
    """A(k, ω) = −Im tr G / π of one spin in 1/eV, (n_k, n_ω).

    k: reduced wave vectors, (n_k, 3).
    energies: (n_ω,), in eV from μ.
    broadening: the distance from the real axis, in eV.
    """
    targets = energies + 1j * broadening
    sigma = _band_self_energies(state, k)
    value = np.zeros((len(k), len(targets)))
    variance = np.zeros_like(value)
    for band in range(sigma.shape[1]):
        trials = _trials(state, state.frequencies, sigma[:, band], targets)  # (trial, k, ω)
        is_causal = (trials.imag < broadening / 2).all(axis=2, keepdims=True)
        of_band = consensus(-(1 / (targets - trials)).imag / np.pi, is_causal)
        value += of_band.value
        variance += of_band.error**2
    return _vetted("A(k, ω)", Continued(value, np.sqrt(variance)))


def quasiparticle_weight(state: NormalState, k: Array) -> tuple[Array, Continued]:
    """For each band, (n_k, n_bands): its energy from μ with Re Σ(ω = 0), and Z = 1 / (1 − ∂ Re Σ/∂ω) there.

    k: reduced wave vectors, (n_k, 3).
    """
    step = 0.1 * state.temperature
    targets = np.array([-step, 0, step]) + _ABOVE_AXIS
    trials = _trials(state, state.frequencies, _band_self_energies(state, k), targets).real
    below, at_zero, above = np.moveaxis(trials, -1, 0)
    slope = (above - below) / (2 * step)
    return consensus(at_zero).value, consensus(1 / (1 - slope))


def interacting_fermi_surface(state: NormalState) -> FermiSurface | None:
    """Where an eigenvalue of H + Re Σ(k, ω = 0) equals μ, with Z along it. None for a chain, or if nothing crosses."""
    lattice = state.lattice
    if len(periodic_axes(lattice.model)) < 2:
        return None
    unknowns = state.iterate.state
    dynamic = consensus(_trials(state, state.frequencies, unknowns.dynamic, np.array([_ABOVE_AXIS]))).value
    at_zero = lattice.orbitals.on_mesh(dynamic + unknowns.static[..., None])[..., 0]  # Σ(k, ω = 0), (N, n, n)
    cells, terms = lattice.mesh.fourier_terms(lattice.model.structure, at_zero)
    plane = Plane(lattice.model.with_terms(cells, lattice.embedded(terms)))
    lines = [line for _, line in fermi_lines(plane, state.mu, _FERMI_GRID)]
    if not lines:
        return None

    k = np.vstack([plane.reduced(line) for line in lines])
    line_numbers = np.repeat(np.arange(len(lines)), [len(line) for line in lines])
    energies, z = quasiparticle_weight(state, k)
    crossing = np.arange(len(k)), np.abs(energies).argmin(axis=1)  # at each k, the band at μ
    z = Continued(z.value[crossing], z.error[crossing])
    _vet_weight(z)
    return FermiSurface(k, line_numbers, z)


def spin_spectrum(state: NormalState, q: Array, energies: Array, broadening: float) -> Continued:
    """Im χˢ(q, ω) in 1/eV per cell and spin, (n_q, n_ω), at the mesh point nearest each q.

    It is summed over the orbitals of each site, and then over sites without their interference.

    q: reduced wave vectors, (n_q, 3).
    energies: (n_ω,), in eV.
    broadening: the distance from the real axis, in eV.
    """
    lattice = state.lattice
    on_wedge = lattice.wedge.source[lattice.mesh.nearest(lattice.model.structure, q)]
    points, point_of_q = np.unique(on_wedge, return_inverse=True)
    bubble = np.moveaxis(state.iterate.bubble[points], -1, 1)
    chi = lattice.vertices.spin_susceptibility(bubble)  # (point, ν, pair, pair)

    diagonal = np.diag(lattice.vertices.pair)
    share_a_site = lattice.vertices.pair >= 0
    total = np.sum(chi[:, :, diagonal[:, None], diagonal] * share_a_site, axis=(2, 3))  # Σ χ_aa,bb, (point, ν)

    trials = _trials(state, state.basis.bosons.frequencies, total, energies + 1j * broadening).imag
    # Im χ has the sign of ω, to within a hundredth of the static χ.
    is_causal = (trials * np.sign(energies) > -0.01 * np.abs(total[:, :1])).all(axis=2, keepdims=True)
    value, error = consensus(trials, is_causal)
    return _vetted("Im χˢ(q, ω)", Continued(value[point_of_q], error[point_of_q]), np.sign(energies))


def _trials(state: NormalState, frequencies: Array, values: Array, targets: Array) -> Array:
    """Several continuations, (trial, ..., target), of values at the Matsubara frequencies, (..., frequency)."""
    return approximants(1j * frequencies, values, targets, state.settings.tolerance)


def _interpolated(state: NormalState, values: Array, k: Array) -> Array:
    """Matrices on the interacting orbitals of the wedge, at any k and on all orbitals."""
    lattice = state.lattice
    cells, terms = lattice.mesh.fourier_terms(lattice.model.structure, lattice.orbitals.on_mesh(values))
    return lattice.embedded(fourier_sum(k, cells, terms))


def _band_self_energies(state: NormalState, k: Array) -> Array:
    """iω − 1/G_nn(k, iω), (k, band, ω), in the bands of H + Re Σ(iπT). Each is a causal scalar, unlike Σ_ab."""
    sigma = np.moveaxis(_interpolated(state, state.iterate.state.self_energy(), k), -1, 1)
    effective = state.lattice.model.hamiltonian(k)[:, None] + sigma  # (k, ω, n, n)
    vectors = np.linalg.eigh(effective[:, 0] + adjoint(effective[:, 0])).eigenvectors
    i_omega = 1j * state.frequencies
    green = np.linalg.inv((i_omega + state.mu)[:, None, None] * np.eye(vectors.shape[1]) - effective)
    return i_omega - 1 / np.einsum("kan,kwab,kbn->knw", vectors.conj(), green, vectors, optimize=True)


def _vetted(name: str, spectrum: Continued, signs: Array | float = 1.0) -> Continued:
    """The same spectrum, with a warning if it is vague as a whole, or if causality's `signs` do not hold."""
    weight = np.abs(spectrum.value).sum()
    if spectrum.error.sum() > _VAGUE * weight:
        warn(
            f"The Padé approximants of {name} differ by {spectrum.error.sum() / weight:.0%} of its weight. Trust only "
            "its broad features, or try a lower flex.tolerance or a larger broadening."
        )
    wrong_weight = -(signs * spectrum.value).clip(max=0).sum()
    if wrong_weight > _NEGATIVE * weight:
        warn(f"{wrong_weight / weight:.0%} of the weight of {name} has the wrong sign, so its continuation has failed.")
    return spectrum


def _vet_weight(z: Continued) -> None:
    """Warn if Z on the Fermi surface is no quasiparticle's, or is vague."""
    if z.value.min() <= 0 or z.value.max() > _LARGEST_WEIGHT:
        warn(
            f"Z runs from {z.value.min():.2g} to {z.value.max():.2g} on the Fermi surface. Where it is outside 0 to 1 "
            "there are no quasiparticles at this temperature."
        )
        return
    spread = (z.error / z.value).max()
    if spread > _VAGUE:
        warn(
            f"The Padé approximants of Z differ by up to {spread:.0%} on the Fermi surface. Try a lower flex.tolerance."
        )
