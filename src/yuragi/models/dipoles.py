"""The long-range forces between the dipoles that moving atoms carry in a polar insulator, in three dimensions.

With K = q + G, the Born charges Z and the electrons' dielectric tensor ε,

    C_ia,jb(q) = (4π e²/Ω) Σ_G (K·Z_i)_a (K·Z_j)_b exp(−K·εK/4Λ²) exp(iK·(τ_i − τ_j)) / K·εK − δ_ij S_i,ab

This is the reciprocal half of an Ewald sum. The other half is short-ranged, and stays with the ordinary force
constants. S makes a uniform shift cost nothing. The term with K → 0 is the macroscopic field: it depends on the
direction of K, and lifts the longitudinal optical modes above the transverse ones.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.numerics.ewald import lattice_points
from yuragi.numerics.limits import Cost
from yuragi.units import COULOMB

_LAST_EXPONENT = 18.0  # the sum ends where its Gaussian has fallen to exp(−18)
_AT_GAMMA = 1e-9  # in reduced coordinates
_NOISE = 0.02  # e
_BLOCK = 200_000  # complex numbers worked on at once, which stay in the cache


def is_gamma(q: Array) -> Array:
    """Which of the reduced wave vectors, (n, 3), are vectors of the reciprocal lattice."""
    return np.abs(q - np.rint(q)).max(axis=1) < _AT_GAMMA


def directions_along(points: Array, distances: Array) -> Array:
    """The direction of its own leg at each point of a path, (n, 3). A corner is listed twice, once for each leg."""
    steps = np.diff(points, axis=0) * (np.diff(distances) > 1e-12)[:, None]
    return np.pad(steps, [(0, 1), (0, 0)]) + np.pad(steps, [(1, 0), (0, 0)])


@dataclass(frozen=True, eq=False)
class Dipoles:
    """Born charges in a dielectric. They keep their own geometry, for which the short-ranged rest was worked out."""

    cell: Array  # (3, 3), lattice vectors as rows, Å
    positions: Array  # (n, 3), fractional
    charges: Array  # (n, 3, 3), in e; the field's direction comes before the displacement's
    dielectric: Array  # (3, 3), ε∞
    split: float  # Ewald's Λ, 1/Å
    summed_axes: tuple[bool, ...] = (True, True, True)  # q2r.x takes no G along an axis with one mesh point

    def __post_init__(self) -> None:
        if self.charges.shape != (len(self.positions), 3, 3) or not np.abs(self.charges).max() < 1e3:
            raise InputError(f"each of the {len(self.positions)} atoms needs a 3 × 3 Born charge. Check the file.")
        if not np.isfinite(self.dielectric).all() or np.linalg.eigvalsh(self._symmetric_dielectric).min() < 0.5:
            raise InputError("the dielectric tensor must be at least 1 in every direction. Check the file.")
        if not 0 < self.split < 1e3:
            raise InputError("Ewald's parameter must be a small positive number. Check the file.")

    @property
    def excess(self) -> Array:
        """The sum of the charges, (3, 3), which vanishes in a converged calculation."""
        return self.charges.sum(axis=0)

    @property
    def is_polar(self) -> bool:
        """Whether the charges are more than the noise of a crystal that has none."""
        return bool(np.abs(self.neutral().charges).max() > _NOISE)

    def neutral(self) -> "Dipoles":
        """The same, with the excess taken from all atoms in equal parts."""
        return replace(self, charges=self.charges - self.charges.mean(axis=0))

    def at(self, q: Array) -> Array:
        """C(q) in eV/Å², (n_q, 3n, 3n), at reduced wave vectors. At Γ itself there is no macroscopic field."""
        points = np.asarray(q, float).reshape(-1, 3)
        self.cost(len(points)).require()
        return self._reciprocal_sum(points) - self._on_site

    def cost(self, count: float) -> Cost:
        """Of `at` for so many wave vectors."""
        modes = 3 * len(self.positions)
        seconds = count * len(self._steps) * (2e-8 + 1e-8 * modes + 1e-10 * modes**2)
        what = f"the sum over the dipoles at {count:.0f} wave vectors"
        return Cost(what, "Use fewer of them.", memory=32.0 * count * modes**2, seconds=seconds)

    def field(self, directions: Array) -> Array:
        """What the macroscopic field adds to C as q → 0, (n_q, 3n, 3n).

        directions: from which Γ is approached, (n_q, 3), in reduced coordinates. A row of zeros adds nothing.
        """
        waves = np.asarray(directions, float).reshape(-1, 3) @ self._reciprocal
        screening = np.einsum("qa,ab,qb->q", waves, self.dielectric, waves)
        weights = np.divide(self._strength, screening, out=np.zeros(len(waves)), where=screening > 0)
        polarisations = waves @ self._charge_matrix  # (n_q, 3n)
        return weights[:, None, None] * polarisations[:, :, None] * polarisations[:, None, :]

    @property
    def _symmetric_dielectric(self) -> Array:
        return (self.dielectric + self.dielectric.T) / 2

    @property
    def _reciprocal(self) -> Array:
        return 2 * np.pi * np.linalg.inv(self.cell).T

    @property
    def _strength(self) -> float:
        return float(4 * np.pi * COULOMB / abs(np.linalg.det(self.cell)))

    @property
    def _charge_matrix(self) -> Array:
        """Z as (3, 3n)."""
        return self.charges.swapaxes(0, 1).reshape(3, -1)

    @cached_property
    def _steps(self) -> Array:
        """Every G, in reduced coordinates, that counts for some q with components between −½ and ½."""
        basis = self._reciprocal @ np.linalg.cholesky(self._symmetric_dielectric)  # in which K·εK is a plain square
        corners = np.array([[1, 1, 1], [1, 1, -1], [1, -1, 1], [-1, 1, 1]]) / 2
        radius = 2 * self.split * _LAST_EXPONENT**0.5 + np.linalg.norm(corners @ basis, axis=1).max()
        box = np.prod(2 * radius * np.linalg.norm(np.linalg.inv(basis), axis=0) + 3)
        Cost("the sum over the dipoles", "Check the cell and the dielectric tensor.", memory=100 * box).require()
        steps = np.rint(lattice_points(basis, radius) @ np.linalg.inv(basis))
        return steps[~steps[:, np.logical_not(self.summed_axes)].any(axis=1)]

    @cached_property
    def _on_site(self) -> Array:
        """S as a block-diagonal matrix, (3n, 3n)."""
        n = len(self.positions)
        pulls = self._reciprocal_sum(np.zeros((1, 3))).real.reshape(n, 3, n, 3).sum(axis=2)
        matrix = np.zeros((n, 3, n, 3))
        matrix[np.arange(n), :, np.arange(n)] = (pulls + pulls.swapaxes(1, 2)) / 2
        return matrix.reshape(3 * n, 3 * n)

    def _reciprocal_sum(self, q: Array) -> Array:
        folded = np.where(is_gamma(q)[:, None], 0.0, q - np.rint(q))
        size = 3 * len(self.positions)
        step_phases = np.exp(2j * np.pi * self._steps @ self.positions.T).repeat(3, axis=1)  # (G, 3n)
        sums = np.empty((len(q), size, size), complex)
        block = max(_BLOCK // step_phases.size, 1)
        for start in range(0, len(q), block):
            points = folded[start : start + block]
            waves = (points[:, None] + self._steps) @ self._reciprocal  # K, (q, G, 3)
            screening = np.sum(waves @ self.dielectric * waves, axis=2)
            screening[screening == 0] = np.inf  # K = 0 is left out
            weights = np.exp(-screening / (4 * self.split**2)) / screening
            amplitudes = (np.sqrt(weights)[..., None] * waves) @ self._charge_matrix * step_phases  # (q, G, 3n)
            phases = np.exp(2j * np.pi * points @ self.positions.T).repeat(3, axis=1)
            products = amplitudes.swapaxes(1, 2) @ amplitudes.conj()
            sums[start : start + block] = products * phases[:, :, None] * phases[:, None, :].conj()
        return self._strength * sums
