"""The electrons of an ordered state: their density of states, their gap, and their bands in the undistorted zone."""

from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.cdw.distortion import Distortion
from yuragi.cdw.ordered import Ordered
from yuragi.models.zone import KPath, periodic_axes, zone_path
from yuragi.numerics.fermi import smeared

UNFOLDED_POINTS = 200  # of the path
_ENERGIES = 241  # an odd number, so that μ is one of them
_LEAST_WINDOW = 1.0  # eV, on each side of μ
_WINDOW = 12  # in kT, likewise
_TAIL = 15  # in kT; further from an energy, a level adds nothing to the density of states there


class OrderedSpectra(NamedTuple):
    """Of the lowest state. Energies are in eV, from μ."""

    energies: Array  # (energy,)
    dos_normal: Array  # (energy,), 1/eV per primitive cell, of both spins, thermally broadened; undistorted
    dos_ordered: Array  # the same, distorted
    path: KPath  # in the zone of the undistorted crystal
    unfolded_energies: Array  # (k, state)
    unfolded_weights: Array  # (k, state), the share of each state that belongs to that k
    gap: float  # zero in a metal
    band_overlap: float | None  # zero in an insulator; None if the electrons fill no whole number of bands

    @property
    def dos_at_mu(self) -> tuple[float, float]:
        """Undistorted, and then distorted."""
        middle = len(self.energies) // 2
        return self.dos_normal[middle], self.dos_ordered[middle]


def spectra_of(order: Ordered) -> OrderedSpectra:
    distortion = order.distortion
    displacements = order.states[0].displacements
    energies = max(_LEAST_WINDOW, _WINDOW * distortion.temperature) * np.linspace(-1, 1, _ENERGIES)
    dos_normal = _density_of_states(distortion, 0 * displacements, energies)
    dos_ordered = _density_of_states(distortion, displacements, energies)

    levels, mu = distortion.levels(displacements)
    path = zone_path(distortion.model.structure, periodic_axes(distortion.model.hamiltonian), count=UNFOLDED_POINTS)
    on_path, weights = distortion.unfolded(displacements, path.points)
    signed_gap = band_gap(distortion, np.vstack([levels, on_path]))  # the path may come nearer to a band's edge
    gap = max(signed_gap or 0.0, 0.0)
    overlap = None if signed_gap is None else max(-signed_gap, 0.0)
    return OrderedSpectra(energies, dos_normal, dos_ordered, path, on_path - mu, weights, gap, overlap)


def band_gap(distortion: Distortion, levels: Array) -> float | None:
    """In eV, among the supercell's `levels`, (k, state). Negative if bands overlap; None if one is partly full."""
    filling = (distortion.model.hamiltonian.electrons or 0.0) * distortion.supercell.size / 2
    full_bands = round(filling)
    if abs(filling - full_bands) > 1e-9 or not 0 < full_bands < levels.shape[1]:
        return None
    return float(levels[:, full_bands].min() - levels[:, full_bands - 1].max())


def _density_of_states(distortion: Distortion, displacements: Array, energies: Array) -> Array:
    """2 Σ w (−f′)(ε − μ − E), at each of the ascending energies E."""
    temperature = distortion.temperature
    levels, mu = distortion.levels(displacements)
    is_near = np.abs(levels - mu) < energies[-1] + _TAIL * temperature
    weights = 2 * np.broadcast_to(distortion.weights[:, None], levels.shape)[is_near]
    near_levels = levels[is_near] - mu
    return np.array([weights @ smeared(near_levels - energy, temperature)[1] for energy in energies])
