"""Real-frequency quantities of a solution, by Padé continuation. Each comes with the spread between approximants."""

from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import warn
from yuragi.models.band_structure import fermi_lines
from yuragi.models.tight_binding import fourier_sum
from yuragi.models.zone import Plane, periodic_axes
from yuragi.numerics.pade import Continued, approximants, consensus
from yuragi.numerics.stacks import adjoint
from yuragi.superconductivity.flex import NormalState

_VAGUE = 0.1  # the spread between approximants, relative to the value, that draws a warning
_NEGATIVE = 0.02  # and the share of a spectrum's weight that has the wrong sign


class FermiSurface(NamedTuple):
    """Its cut with the plane through Γ."""

    k: Array  # (n, 3), reduced
    line: Array  # (n,), which line joins the points
    z: Continued  # (n,), the quasiparticle weight


def _trials(state: NormalState, frequencies: Array, values: Array, targets: Array) -> Array:
    return approximants(1j * frequencies, values, targets, state.settings.tolerance)


def _vetted(name: str, spectrum: Continued, signs: Array | float = 1.0) -> Continued:
    """The same spectrum, with a warning if it is vague as a whole, or if causality's `signs` do not hold."""
    weight = np.abs(spectrum.value).sum()
    if spectrum.error.sum() > _VAGUE * weight:
        warn(
            f"The Padé approximants of {name} differ by {spectrum.error.sum() / weight:.0%} of its weight. Trust only "
            "its broad features, or try a lower flex.tolerance or a larger broadening."
        )
    if (wrong := -(signs * spectrum.value).clip(max=0).sum()) > _NEGATIVE * weight:
        warn(f"{wrong / weight:.0%} of the weight of {name} has the wrong sign, so its continuation has failed.")
    return spectrum


def _interpolated(state: NormalState, values: Array, k: Array) -> Array:
    """Matrices on the interacting orbitals of the wedge, at any k and on all orbitals."""
    lattice = state.lattice
    cells, terms = lattice.mesh.fourier_terms(lattice.model.structure, lattice.orbitals.on_mesh(values))
    return lattice.embedded(fourier_sum(k, cells, terms))


def _band_self_energies(state: NormalState, k: Array) -> Array:
    """iω − 1/G_nn(k, iω), (k, band, ω), in the bands of H + Re Σ(iπT). Each is a causal scalar, unlike Σ_ab."""
    sigma = state.iterate.state.dynamic + state.iterate.state.static[..., None]
    effective = state.lattice.model.hamiltonian(k)[:, None] + np.moveaxis(_interpolated(state, sigma, k), -1, 1)
    vectors = np.linalg.eigh(effective[:, 0] + adjoint(effective[:, 0]))[1]
    z = 1j * state.frequencies
    green = np.linalg.inv((z + state.mu)[:, None, None] * np.eye(vectors.shape[1]) - effective)
    return z - 1 / np.einsum("kan,kwab,kbn->knw", vectors.conj(), green, vectors, optimize=True)


def spectral_function(state: NormalState, k: Array, energies: Array, broadening: float) -> Continued:
    """A(k, ω) = −Im tr G / π of one spin in 1/eV, (n_k, n_ω), at energies from μ."""
    z, sigma = energies + 1j * broadening, _band_self_energies(state, k)
    value, variance = np.zeros((2, len(k), len(z)))
    for band in range(sigma.shape[1]):
        trials = _trials(state, state.frequencies, sigma[:, band], z)
        causal = (trials.imag < broadening / 2).all(axis=2, keepdims=True)
        own = consensus(-(1 / (z - trials)).imag / np.pi, causal)
        value, variance = value + own.value, variance + own.error**2
    return _vetted("A(k, ω)", Continued(value, np.sqrt(variance)))


def quasiparticle_weight(state: NormalState, k: Array) -> tuple[Array, Continued]:
    """For each band, (n_k, n_bands): its energy from μ with Re Σ(ω = 0), and Z = 1 / (1 − ∂ Re Σ/∂ω) there."""
    step = 0.1 * state.temperature
    trials = _trials(state, state.frequencies, _band_self_energies(state, k), np.array([-step, 0, step]) + 1e-9j).real
    return consensus(trials[..., 1]).value, consensus(1 / (1 - (trials[..., 2] - trials[..., 0]) / (2 * step)))


def interacting_fermi_surface(state: NormalState) -> FermiSurface | None:
    """Where an eigenvalue of H + Re Σ(k, ω = 0) equals μ, with Z along it. None for a chain, or if nothing crosses."""
    lattice, model, dynamic = state.lattice, state.lattice.model, state.iterate.state.dynamic
    if len(periodic_axes(model)) < 2:
        return None
    at_zero = consensus(_trials(state, state.frequencies, dynamic, np.array([1e-9j]))).value
    at_zero = lattice.orbitals.on_mesh(at_zero + state.iterate.state.static[..., None])[..., 0]
    cells, terms = lattice.mesh.fourier_terms(model.structure, at_zero)
    plane = Plane(model.with_terms(cells, lattice.embedded(terms)))
    if not (lines := fermi_lines(plane, state.mu, 61)):
        return None
    k, lengths = np.vstack([plane.reduced(line) for _, line in lines]), [len(line) for _, line in lines]
    energies, z = quasiparticle_weight(state, k)
    crossing = np.arange(len(k)), np.abs(energies).argmin(axis=1)  # at each k, the band at μ
    z = Continued(z.value[crossing], z.error[crossing])
    if z.value.min() <= 0 or z.value.max() > 1.01:
        warn(
            f"Z runs from {z.value.min():.2g} to {z.value.max():.2g} on the Fermi surface. Where it is outside 0 to 1 "
            "there are no quasiparticles at this temperature."
        )
    elif (spread := (z.error / z.value).max()) > _VAGUE:
        warn(
            f"The Padé approximants of Z differ by up to {spread:.0%} on the Fermi surface. Try a lower flex.tolerance."
        )
    return FermiSurface(k, np.repeat(np.arange(len(lines)), lengths), z)


def spin_spectrum(state: NormalState, q: Array, energies: Array, broadening: float) -> Continued:
    """Im χˢ(q, ω) in 1/eV per cell and spin, (n_q, n_ω), at the mesh point nearest each q.

    It is summed over the orbitals of each site, and then over sites without their interference.
    """
    lattice, vertices = state.lattice, state.lattice.vertices
    points, which = np.unique(
        lattice.wedge.source[lattice.mesh.nearest(lattice.model.structure, q)], return_inverse=True
    )
    bubble = np.moveaxis(state.iterate.bubble[points], -1, 1)
    chi = vertices.spin_susceptibility(bubble)
    diagonal = np.diag(vertices.pair)
    total = np.sum(chi[:, :, diagonal[:, None], diagonal] * (vertices.pair >= 0), axis=(2, 3))
    trials = _trials(state, state.basis.bosons.frequencies, total, energies + 1j * broadening).imag
    causal = (trials * np.sign(energies) > -0.01 * np.abs(total[:, :1])).all(axis=2, keepdims=True)
    value, error = consensus(trials, causal)
    return _vetted("Im χˢ(q, ω)", Continued(value[which], error[which]), np.sign(energies))
