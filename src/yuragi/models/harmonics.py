"""Real spherical harmonics by name, in Wannier90's order and with its signs, and how they rotate."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from yuragi._types import Array

SHELLS = {
    "s": ("s",),
    "p": ("pz", "px", "py"),
    "d": ("dz2", "dxz", "dyz", "dx2-y2", "dxy"),
    "f": ("fz3", "fxz2", "fyz2", "fz(x2-y2)", "fxyz", "fx(x2-3y2)", "fy(3x2-y2)"),
}
NAMES = tuple(name for shell in SHELLS.values() for name in shell)


def is_harmonic(name: str) -> bool:
    return name in NAMES


def _values(points: Array) -> Array:
    """The harmonics at unit vectors, (..., 3) → (..., 16), normalised alike within each shell."""
    x, y, z = np.moveaxis(points, -1, 0)
    root = np.sqrt
    s_and_p = [np.ones_like(x), z, x, y]
    d = [(3 * z * z - 1) / root(12), x * z, y * z, (x * x - y * y) / 2, x * y]
    f = [z * (5 * z * z - 3) / root(60), x * (5 * z * z - 1) / root(40), y * (5 * z * z - 1) / root(40)]
    f += [z * (x * x - y * y) / 2, x * y * z, x * (x * x - 3 * y * y) / root(24), y * (3 * x * x - y * y) / root(24)]
    return np.stack(s_and_p + d + f, axis=-1)


def normalised_harmonics(points: Array) -> Array:
    """At unit vectors, in the order of NAMES; the square of each integrates to one."""
    return _values(points) * np.sqrt(np.repeat([1, 3, 15, 105], [1, 3, 5, 7]) / (4 * np.pi))


@cache
def _samples() -> tuple[Array, Array]:
    points = np.random.default_rng(0).normal(size=(40, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return points, np.linalg.pinv(_values(points))


def rotation_matrices(rotations: Array) -> Array:
    """D with Y_j(O⁻¹r) = Σ_i Y_i(r) D_ij for Cartesian rotations O: (n, 3, 3) → (n, 16, 16), in the order of NAMES."""
    points, fit = _samples()
    matrices = fit @ _values(points @ rotations)
    return np.where(np.abs(matrices) < 1e-9, 0, matrices)


def positions_of(names: Sequence[str]) -> Array:
    """Where each name stands in NAMES; −1 for any other word."""
    return np.array([NAMES.index(name) if name in NAMES else -1 for name in names])
