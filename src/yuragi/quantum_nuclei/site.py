"""One quantum nucleus in its own basis, χ = rⁿ exp(−αr²) Y_lm. Atomic units.

Its density is split into a point charge, Gaussian multipoles with L ≥ 1, and a rest with no moments. The rest has no
field outside the nucleus, so a small grid about the site integrates it. Its potential is analytic:

    u_L(r) = 4π/(2L + 1) { Q_L [P(p, sr²) − P(L + ½, ηr²)]/r^(L+1) + r^L Γ(q, sr²)/2s^q }

for a product rⁿ exp(−sr²) Y_LM, with p = (n + L + 3)/2, q = (n + 2 − L)/2 and P the regularised gamma function.
"""

from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gamma, gammainc, gammaincc

from yuragi._types import Array
from yuragi.numerics.panels import gauss_panels
from yuragi.quantum_nuclei.nuclei import Nucleus

ETA = 120.0  # of the multipoles, which are then far smaller than any bond
DEPENDENT = 1e-10  # an eigenvalue of the overlap, below which a combination of functions is dropped
_DECAY = 30  # the grid ends where the widest Gaussian is exp(−_DECAY)


def moment(power: Array | int, exponent: Array | float) -> Array:
    """∫₀^∞ r^power exp(−exponent r²) dr."""
    return gamma((power + 1) / 2) / (2 * exponent ** ((power + 1) / 2))


def shells_at(shells: list[list[tuple[int, float]]], xyz: Array, cartesian: bool = False) -> Any:
    """A Mole of normalised Gaussians (l, exponent) on points with no charge. Each list must ascend in l."""
    from pyscf import gto

    names = [f"X{i}" for i in range(len(shells))]
    basis = {name: [[ell, [a, 1.0]] for ell, a in on_point] for name, on_point in zip(names, shells, strict=True)}
    return gto.M(atom=list(zip(names, xyz, strict=True)), basis=basis, unit="bohr", cart=cartesian, verbose=0)


def harmonics(highest: int, directions: Array) -> Array:
    """Real Y_LM up to L = `highest` in PySCF's order, (point, LM), at unit vectors, (point, 3)."""
    degrees = degrees_to(highest)
    gaussians = shells_at([[(ell, 1.0) for ell in range(highest + 1)]], np.zeros((1, 3)))
    values = gaussians.eval_gto("GTOval", directions)  # at r = 1, each is Y_LM times its norm, over e
    return values * np.exp(1) * np.sqrt(moment(2 * degrees + 2, 2.0))


def degrees_to(highest: int) -> Array:
    """The L of each LM."""
    return np.arange(highest + 1).repeat(2 * np.arange(highest + 1) + 1)


@cache
def _sphere(count: int) -> tuple[Array, Array]:
    """The directions and the weights of Lebedev's rule with `count` points."""
    from pyscf.dft.gen_grid import MakeAngularGrid

    rule = MakeAngularGrid(count)
    return rule[:, :3], 4 * np.pi * rule[:, 3]


def orthonormal_combinations(overlap: Array) -> Array:
    """X with XᵀSX = 1, without what is nearly dependent."""
    sizes, vectors = np.linalg.eigh(overlap)
    return vectors[:, sizes > DEPENDENT] / np.sqrt(sizes[sizes > DEPENDENT])


class Grid(NamedTuple):
    """Spheres about the site."""

    radii: Array  # (sphere,)
    points: Array  # (point, 3)
    weights: Array  # (point,)
    spheres: Array  # (point,): on which each lies


class Site:
    """The basis functions are (a,), their radial parts (i,), and multipoles (LM,). Its matrices are (a, a)."""

    def __init__(self, nucleus: Nucleus, cartesian: bool) -> None:
        self.mass = nucleus.mass
        self.shells = [(ell, a) for ell, shell in enumerate(nucleus.exponents) for a in sorted(shell, reverse=True)]
        radial = [(ell, ell, a) for ell, a in self.shells]  # n, l and α
        if cartesian:  # its d and f shells also hold r² times an s or a p function
            radial += [(ell, ell - 2, a) for ell, a in self.shells if ell >= 2]
        self._n, ell, self._alpha = map(np.array, zip(*radial, strict=True))
        self._norms = moment(2 * self._n + 2, 2 * self._alpha) ** -0.5
        # The radial part i, and the harmonic lm, of each function a.
        self._radial = np.arange(len(ell)).repeat(2 * ell + 1)
        self._angular = np.concatenate([np.arange(degree**2, (degree + 1) ** 2) for degree in ell])
        self.highest = max(2 * int(ell.max()), 1)  # L of a product
        self.degrees = degrees_to(self.highest)
        self.reach = (_DECAY / min(2 * self._alpha.min(), ETA)) ** 0.5

        # The product of two radial parts is `norms` rⁿ exp(−sr²); each is (i, i).
        n = np.add.outer(self._n, self._n)
        s = np.add.outer(self._alpha, self._alpha)
        norms = np.outer(self._norms, self._norms)
        self._products = n, s, norms
        self._gaunt = self._gaunt_coefficients()
        radial_moments = norms[..., None] * moment(n[..., None] + self.degrees + 2, s[..., None])
        self.multipoles = self._gaunt * self._spread(radial_moments)  # r^L Y_LM, (a, a, LM)
        self.position = (4 * np.pi / 3) ** 0.5 * np.moveaxis(self.multipoles[..., 1:4], 2, 0)  # (3, a, a)

        # ∫r²dr [R′R′ + l(l + 1) RR/r²]
        gradients = (np.outer(self._n, self._n) + ell * (ell + 1)) * moment(n, s)
        gradients += 4 * np.outer(self._alpha, self._alpha) * moment(n + 4, s)
        gradients -= 2 * (np.outer(self._n, self._alpha) + np.outer(self._alpha, self._n)) * moment(n + 2, s)
        self.kinetic = self._scalar(norms * (gradients / (2 * self.mass)))
        self.square = self._scalar(norms * moment(n + 4, s))  # r²
        self.overlap = self._scalar(norms * moment(n + 2, s))
        self.orthonormal = orthonormal_combinations(self.overlap)

    def _gaunt_coefficients(self) -> Array:
        """∫ Y_a Y_b Y_LM over the sphere, (a, a, LM)."""
        directions, weights = _sphere(302)
        Y = harmonics(self.highest, directions)
        gaunt = np.einsum("p,pa,pb,pc->abc", weights, Y[:, self._angular], Y[:, self._angular], Y, optimize=True)
        gaunt[np.abs(gaunt) < 1e-12] = 0
        return gaunt

    def _spread(self, radial: Array) -> Array:
        """From (i, i, …) to (a, a, …)."""
        return radial[self._radial[:, None], self._radial]

    def _scalar(self, radial: Array) -> Array:
        """The matrix of a spherical operator, from its radial integrals."""
        return self._spread(radial) * np.equal.outer(self._angular, self._angular)

    @cached_property
    def grid(self) -> Grid:
        """Geometric panels from well inside the tightest Gaussian to the `reach`."""
        first = 0.1 / max(self._alpha.max(), 1e4) ** 0.5
        edges = np.geomspace(first, self.reach, round(1.2 * np.log(self.reach / first)) + 1)
        radii, widths = gauss_panels(np.append(0, edges), 10)
        directions, weights = zip(*(_sphere(self._points_on(radius)) for radius in radii), strict=True)
        spheres = np.arange(len(radii)).repeat([len(on_sphere) for on_sphere in weights])
        points = radii[spheres, None] * np.concatenate(directions)
        return Grid(radii, points, (widths * radii**2)[spheres] * np.concatenate(weights), spheres)

    def _points_on(self, radius: float) -> int:
        if radius < 0.05:
            return 86
        return 194 if radius < 0.35 or self.reach < 0.7 else 590

    def rest_potential(self, r: Array) -> Array:
        """u of each radial product, (L, i, i, r), by the formula at the head of this module."""
        n, s, norms = (array[..., None] for array in self._products)
        L = np.arange(self.highest + 1)[:, None, None, None]
        p = (n + L + 3) / 2
        q = np.maximum(n + 2 - L, 2) / 2  # a product has no part with L > n
        inside = gammainc(p, s * r**2) - np.where(L > 0, gammainc(L + 0.5, ETA * r**2), 1.0)
        outside = r**L * moment(2 * q - 1, s) * gammaincc(q, s * r**2)
        return 4 * np.pi / (2 * L + 1) * norms * (moment(2 * p - 1, s) * inside / r ** (L + 1) + outside)

    def in_field(self, potential: Array, charges: Array) -> Array:
        """The energy of each product's rest, (a, a), among `charges`, (r, LM), at the radii of `potential`."""
        radial = np.concatenate([u @ charges[:, self.degrees == L] for L, u in enumerate(potential)], axis=2)
        return (self._gaunt * self._spread(radial)).sum(axis=2)

    def field_of(self, potential: Array, orbital: Array) -> Array:
        """The potential of an orbital's rest, (r, LM), at the radii of `potential`. The `orbital` is (a,)."""
        weights = np.zeros((len(self._n), len(self._n), len(self.degrees)))  # of each radial product
        np.add.at(weights, (self._radial[:, None], self._radial), self._gaunt * np.outer(orbital, orbital)[..., None])
        return np.hstack(
            [np.tensordot(u, weights[..., self.degrees == L], ((0, 1), (0, 1))) for L, u in enumerate(potential)]
        )

    def amplitude(self, orbital: Array, points: Array) -> Array:
        """Of an `orbital`, (a,), at `points` from the site, (n, 3)."""
        r = np.linalg.norm(points, axis=1, keepdims=True).clip(1e-30)
        directions = np.where(r > 1e-30, points / r, [0, 0, 1])
        radial = self._norms * r**self._n * np.exp(-self._alpha * r**2)
        return (radial[:, self._radial] * harmonics(self.highest, directions)[:, self._angular]) @ orbital
