"""Ewald's sums over the charges or the dipoles of a periodic cell."""

from collections.abc import Iterator

import numpy as np

from yuragi._types import Array

_REACH = 6.0  # both sums are cut where their Gaussian has fallen to exp(−36)


def lattice_points(basis: Array, radius: float) -> Array:
    """All within `radius` of the origin. A reduced basis makes the search small."""
    counts = np.ceil(radius * np.linalg.norm(np.linalg.inv(basis), axis=0)).astype(int)
    points = (np.indices(2 * counts + 1).reshape(3, -1).T - counts) @ basis
    return points[np.linalg.norm(points, axis=1) <= radius]


def _balanced(cell: Array, count: int) -> float:
    """The η at which the two sums cost the same."""
    return float(np.sqrt(np.pi) * (count / np.linalg.det(cell) ** 2) ** (1 / 6))


def _near(cell: Array, positions: Array, eta: float) -> Iterator[tuple[Array, Array]]:
    """From each site to all sites and their images: vectors, and lengths that are infinite for the site itself."""
    images = lattice_points(cell, _REACH / eta + np.linalg.norm(cell, axis=1).sum() / 2)
    for position in positions:
        apart = positions - position
        vectors = ((apart - np.rint(apart)) @ cell)[:, None] + images
        distances = np.linalg.norm(vectors, axis=2)
        yield vectors, np.where(distances < 1e-12, np.inf, distances)


def _far(cell: Array, positions: Array, weights: Array, eta: float) -> tuple[Array, Array]:
    """G ≠ 0, and (4π/Ω) Σ_j w_j exp(−G²/4η²) cos(G·r_ij)/G² for each site i and each G."""
    g = lattice_points(2 * np.pi * np.linalg.inv(cell).T, 2 * eta * _REACH)
    g = g[g.any(axis=1)]
    squares, phases = np.sum(g**2, axis=1), np.exp(1j * positions @ cell @ g.T)
    terms = (phases * (np.exp(-squares / (4 * eta**2)) / squares * (weights @ phases).conj())).real
    return g, 4 * np.pi / abs(np.linalg.det(cell)) * terms


def ewald_potentials(cell: Array, positions: Array, charges: Array, eta: float | None = None) -> Array:
    """Σ' Z_j / |r_ij + R| at each charge of a neutral cell (rows), for fractional positions. It does not depend on η.

    Σ' Z_j erfc(ηd)/d + (4π/Ω) Σ_{G≠0} Σ_j Z_j exp(−G²/4η²) cos(G·r_ij)/G² − 2ηZ_i/√π
    """
    from scipy.special import erfc  # slow to import, and every job imports this module

    eta = eta or _balanced(cell, len(charges))
    near = np.array([charges @ (erfc(eta * d) / d).sum(axis=1) for _, d in _near(cell, positions, eta)])
    return near + _far(cell, positions, charges, eta)[1].sum(axis=1) - 2 * eta * charges / np.sqrt(np.pi)


def ewald_dipoles(cell: Array, positions: Array, weights: Array, eta: float | None = None) -> Array:
    """Σ' w_j (1 − 3 r̂r̂ᵀ)/r³ at each site, (n, 3, 3): minus the Hessian of the sum for charges w.

    G = 0 is left out. A sample with demagnetising tensor N adds (4π/Ω) N Σ w.
    """
    from scipy.special import erfc

    eta = eta or _balanced(cell, len(weights))
    g, terms = _far(cell, positions, weights, eta)
    sums = np.einsum("ig,ga,gb->iab", terms, g, g, optimize=True)
    for i, (vectors, d) in enumerate(_near(cell, positions, eta)):
        gaussian = 2 * eta / np.sqrt(np.pi) * np.exp(-((eta * d) ** 2))
        round_part = (erfc(eta * d) / d + gaussian) / d**2
        axial = weights[:, None] * (3 * round_part + 2 * eta**2 * gaussian) / d**2
        sums[i] += (weights @ round_part.sum(axis=1) - 4 * eta**3 / (3 * np.sqrt(np.pi)) * weights[i]) * np.eye(3)
        sums[i] -= np.einsum("jr,jra,jrb->ab", axial, vectors, vectors, optimize=True)
    return sums
