"""Ewald's sum of the Coulomb potential in a periodic cell."""

import numpy as np
from scipy.special import erfc

from yuragi._types import Array

_REACH = 6.0  # both sums are cut where their Gaussian has fallen to exp(−36)


def _lattice_points(basis: Array, radius: float) -> Array:
    counts = np.ceil(radius * np.linalg.norm(np.linalg.inv(basis), axis=0)).astype(int)
    points = (np.indices(2 * counts + 1).reshape(3, -1).T - counts) @ basis
    return points[np.linalg.norm(points, axis=1) <= radius]


def ewald_potentials(cell: Array, positions: Array, charges: Array, eta: float | None = None) -> Array:
    """Σ' Z_j / |r_ij + R| at each charge of a neutral cell (rows), for fractional positions. It does not depend on η.

    Σ' Z_j erfc(ηd)/d + (4π/Ω) Σ_{G≠0} Σ_j Z_j exp(−G²/4η²) cos(G·r_ij)/G² − 2ηZ_i/√π
    """
    volume = abs(np.linalg.det(cell))
    eta = eta or np.sqrt(np.pi) * (len(charges) / volume**2) ** (1 / 6)  # balances the cost of the two sums
    images = _lattice_points(cell, _REACH / eta + np.linalg.norm(cell, axis=1).sum() / 2)
    near = np.empty(len(charges))
    for i, position in enumerate(positions):
        apart = positions - position
        distances = np.linalg.norm(((apart - np.rint(apart)) @ cell)[:, None] + images, axis=2)
        distances[distances < 1e-12] = np.inf
        near[i] = charges @ (erfc(eta * distances) / distances).sum(axis=1)
    g = _lattice_points(2 * np.pi * np.linalg.inv(cell).T, 2 * eta * _REACH)
    g = g[g.any(axis=1)]
    squares, phases = np.sum(g**2, axis=1), np.exp(1j * positions @ cell @ g.T)
    far = (phases @ (np.exp(-squares / (4 * eta**2)) / squares * (charges @ phases).conj())).real
    return near + 4 * np.pi / volume * far - 2 * eta * charges / np.sqrt(np.pi)
