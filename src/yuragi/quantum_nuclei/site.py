"""One quantum nucleus in its own basis, χ = rⁿ exp(−αr²) Y_lm. Atomic units.

Its density is split into a point charge, Gaussian multipoles with L ≥ 1, and a rest with no moments. The rest has no
field outside the nucleus, so a small grid about the site integrates it. Its potential is analytic:

    u_L(r) = 4π/(2L + 1) { Q_L [P(p, sr²) − P(L + ½, ηr²)]/r^(L+1) + r^L Γ(q, sr²)/2s^q }

for a product rⁿ exp(−sr²) Y_LM, with p = (n + L + 3)/2, q = (n + 2 − L)/2 and P the regularised gamma function.
"""

from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy.special import gamma, gammainc, gammaincc

from yuragi._types import Array
from yuragi.numerics.panels import gauss_panels
from yuragi.quantum_nuclei.nuclei import Nucleus

ETA = 120.0  # of the multipoles, which are then far smaller than any bond


def moment(power: Array | int, exponent: Array | float) -> Array:
    """∫₀^∞ r^power exp(−exponent r²) dr."""
    return gamma((power + 1) / 2) / (2 * exponent ** ((power + 1) / 2))


def shells_at(shells: list[list[tuple[int, float]]], xyz: Array, cartesian: bool = False) -> Any:
    """A Mole of normalised Gaussians (l, exponent) on points with no charge. Each list must ascend in l."""
    from pyscf import gto

    names = [f"X{i}" for i in range(len(shells))]
    basis = {name: [[ell, [a, 1.0]] for ell, a in own] for name, own in zip(names, shells, strict=True)}
    return gto.M(atom=list(zip(names, xyz, strict=True)), basis=basis, unit="bohr", cart=cartesian, verbose=0)


def harmonics(highest: int, directions: Array) -> Array:
    """Real Y_LM in PySCF's order, (points, LM)."""
    degrees = degrees_to(highest)
    values = shells_at([[(ell, 1.0) for ell in range(highest + 1)]], np.zeros((1, 3))).eval_gto("GTOval", directions)
    return values * np.exp(1) * np.sqrt(moment(2 * degrees + 2, 2.0))


def degrees_to(highest: int) -> Array:
    return np.arange(highest + 1).repeat(2 * np.arange(highest + 1) + 1)


@cache
def _sphere(count: int) -> tuple[Array, Array]:
    from pyscf.dft.gen_grid import MakeAngularGrid

    rule = MakeAngularGrid(count)
    return rule[:, :3], 4 * np.pi * rule[:, 3]


class Site:
    """The basis functions are (a,), their radial parts (i,), and multipoles (LM,)."""

    def __init__(self, nucleus: Nucleus, cartesian: bool) -> None:
        radial = [(ell, ell, a) for ell, own in enumerate(nucleus.exponents) for a in sorted(own, reverse=True)]
        self.shells = [(ell, a) for _, ell, a in radial]
        radial += [(n, n - 2, a) for n, _, a in radial if cartesian and n >= 2]  # what Cartesian d and f add
        self._n, ell, self._alpha = map(np.array, zip(*radial, strict=True))
        self._radial = np.arange(len(ell)).repeat(2 * ell + 1)
        self._angular = np.concatenate([np.arange(own**2, (own + 1) ** 2) for own in ell])
        self.highest = max(2 * int(ell.max()), 1)
        self.degrees, self.mass = degrees_to(self.highest), nucleus.mass
        self._norms = moment(2 * self._n + 2, 2 * self._alpha) ** -0.5
        n, s = np.add.outer(self._n, self._n), np.add.outer(self._alpha, self._alpha)
        self._products = n, s, np.outer(self._norms, self._norms)
        directions, weights = _sphere(302)
        Y = harmonics(self.highest, directions)
        self._gaunt = np.einsum("p,pa,pb,pc->abc", weights, Y[:, self._angular], Y[:, self._angular], Y, optimize=True)
        self._gaunt[np.abs(self._gaunt) < 1e-12] = 0
        self.multipoles = self._gaunt * self._spread(
            self._products[2][..., None] * moment(n[..., None] + self.degrees + 2, s[..., None])
        )
        slopes = (np.outer(self._n, self._n) + ell * (ell + 1)) * moment(n, s)
        slopes += 4 * np.outer(self._alpha, self._alpha) * moment(n + 4, s)
        slopes -= 2 * (np.outer(self._n, self._alpha) + np.outer(self._alpha, self._n)) * moment(n + 2, s)
        self.kinetic, self.overlap, self.square = (
            self._spread(self._products[2] * own) * np.equal.outer(self._angular, self._angular)
            for own in (slopes / (2 * self.mass), moment(n + 2, s), moment(n + 4, s))
        )
        self.position = (4 * np.pi / 3) ** 0.5 * np.moveaxis(self.multipoles[..., 1:4], 2, 0)
        sizes, vectors = np.linalg.eigh(self.overlap)
        self.orthonormal = vectors[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10])
        self.reach = (30 / min(2 * self._alpha.min(), ETA)) ** 0.5

    def _spread(self, radial: Array) -> Array:
        return radial[self._radial[:, None], self._radial]

    @cached_property
    def grid(self) -> tuple[Array, Array, Array, Array]:
        """The radii; and for each point its place, its weight and the number of its radius."""
        first = 0.1 / max(self._alpha.max(), 1e4) ** 0.5
        radii, widths = gauss_panels(
            np.append(0, np.geomspace(first, self.reach, round(1.2 * np.log(self.reach / first)) + 1)), 10
        )
        spheres = [_sphere(86 if r < 0.05 else 194 if r < 0.35 or self.reach < 0.7 else 590) for r in radii]
        owners = np.arange(len(radii)).repeat([len(own[1]) for own in spheres])
        directions, weights = map(np.concatenate, zip(*spheres, strict=True))
        return radii, radii[owners, None] * directions, (widths * radii**2)[owners] * weights, owners

    def rest_potential(self, r: Array) -> Array:
        """u of each radial product, (L, i, i, r)."""
        (n, s, norms), L = (own[..., None] for own in self._products), np.arange(self.highest + 1)[:, None, None, None]
        p, q = (n + L + 3) / 2, np.maximum(n + 2 - L, 2) / 2  # a product has no part with L > n
        inside = gammainc(p, s * r**2) - np.where(L > 0, gammainc(L + 0.5, ETA * r**2), 1.0)
        outside = r**L * moment(2 * q - 1, s) * gammaincc(q, s * r**2)
        return 4 * np.pi / (2 * L + 1) * norms * (moment(2 * p - 1, s) * inside / r ** (L + 1) + outside)

    def in_field(self, potential: Array, charges: Array) -> Array:
        """The energy of each product's rest, (a, a), among `charges`, (r, LM), at the radii of `potential`."""
        radial = np.concatenate([own @ charges[:, self.degrees == L] for L, own in enumerate(potential)], axis=2)
        return (self._gaunt * self._spread(radial)).sum(axis=2)

    def field_of(self, potential: Array, orbital: Array) -> Array:
        """The potential of an orbital's rest, (r, LM)."""
        weights = np.zeros((*self._products[0].shape, len(self.degrees)))
        np.add.at(weights, (self._radial[:, None], self._radial), self._gaunt * np.outer(orbital, orbital)[..., None])
        return np.hstack(
            [np.tensordot(own, weights[..., self.degrees == L], ((0, 1), (0, 1))) for L, own in enumerate(potential)]
        )

    def amplitude(self, orbital: Array, points: Array) -> Array:
        r = np.linalg.norm(points, axis=1, keepdims=True).clip(1e-30)
        directions = np.where(r > 1e-30, points / r, [0, 0, 1])
        radial = self._norms * r**self._n * np.exp(-self._alpha * r**2)
        return (radial[:, self._radial] * harmonics(self.highest, directions)[:, self._angular]) @ orbital
