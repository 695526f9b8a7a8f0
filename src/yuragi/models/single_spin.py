"""One classical spin: where it sits, how long it is, and the energy of its direction."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.models.arguments import as_array


def unit_vector(direction: Sequence[float] | Array) -> Array:
    """Along a Cartesian direction of any length, (3,)."""
    vector = as_array("direction", direction, (3,), "a Cartesian vector, like [0, 0, 1]")
    length = np.linalg.norm(vector)
    if not length:
        raise InputError("[0, 0, 0] is no direction. Give a Cartesian vector, like [0, 0, 1].")
    return vector / length


class SingleIon(NamedTuple):
    """E_an = e·A e + K1 (x²y² + y²z² + z²x²) + K2 x²y²z² + K4 (e·n)⁴, in eV; x, y, z are Cartesian."""

    quadratic: tuple[float, ...] = (0.0,) * 9  # A, by rows
    cubic: tuple[float, float] = (0.0, 0.0)  # K1, K2
    quartic: tuple[float, ...] = (0.0, 0.0, 0.0, 1.0)  # K4, n

    def plus_uniaxial(self, K: float, axis: Sequence[float] | Array, K2: float = 0.0) -> "SingleIon":
        """With K sin²θ + K2 sin⁴θ added, less its value across the axis. K > 0 makes the axis easy."""
        n = unit_vector(axis)
        if K2 and self.quartic[0]:
            raise InputError("a spin can have only one uniaxial term of fourth order. Remove the other.")
        # K sin²θ + K2 sin⁴θ = K + K2 − (K + 2 K2) (e·n)² + K2 (e·n)⁴
        added = self.plus_quadratic(-(K + 2 * K2) * np.outer(n, n))
        return added._replace(quartic=(K2, *n.tolist())) if K2 else added

    def plus_quadratic(self, matrix: Array) -> "SingleIon":
        """With e·matrix e added; the matrix is (3, 3), in eV."""
        symmetric = (matrix + matrix.T).ravel() / 2
        return self._replace(quadratic=tuple((self.quadratic + symmetric).tolist()))

    def plus_cubic(self, K1: float, K2: float = 0.0) -> "SingleIon":
        """With the cubic constants raised by these, in eV."""
        return self._replace(cubic=(self.cubic[0] + K1, self.cubic[1] + K2))

    @property
    def matrix(self) -> Array:
        """A, (3, 3)."""
        return np.reshape(self.quadratic, (3, 3))

    @property
    def is_zero(self) -> bool:
        return not any((*self.quadratic, *self.cubic, self.quartic[0]))

    def energy(self, e: Array) -> Array:
        """In eV, for unit vectors, (..., 3)."""
        K1, K2 = self.cubic
        K4, *n = self.quartic
        squares = e**2
        cubic = K1 * (squares * np.roll(squares, 1, axis=-1)).sum(-1) + K2 * squares.prod(-1)
        return (e @ self.matrix * e).sum(-1) + cubic + K4 * (e @ n) ** 4


class Spin(NamedTuple):
    """What may sit on a site. Several with fractions below 1 share it at random."""

    site: int
    species: str
    fraction: float = 1.0
    moment: float | None = None  # μ_B
    length: float | None = None  # the quantum number S
    anisotropy: SingleIon = SingleIon()
