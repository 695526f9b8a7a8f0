"""The unpolarised electron gas in three dimensions: its scales, and Perdew and Wang's fit to Monte Carlo energies.

Results are in Hartree units. Inside the solvers, momenta are in units of pF and energies in units of pF², so that
ε = p²/2, EF = ½ and n = 1/3π² at every density; only the charge, e² = 1/pF, depends on it.
"""

from dataclasses import dataclass

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError

ALPHA = (4 / (9 * np.pi)) ** (1 / 3)  # 1/(pF rs)
DENSITY = 1 / (3 * np.pi**2)

# A, a and b₁ to b₄ of the fit, for ε_c and for minus the spin stiffness.
_CORRELATION = (0.0310907, 0.21370, 7.5957, 3.5876, 1.6382, 0.49294)
_STIFFNESS = (0.0168869, 0.11125, 10.357, 3.6231, 0.88026, 0.49671)


def _perdew_wang(rs: complex, A: float, a: float, *b: float) -> complex:
    series = sum(b_i * rs ** (i / 2) for i, b_i in enumerate(b, 1))
    return -2 * A * (1 + a * rs) * np.log(1 + 1 / (2 * A * series))


@dataclass(frozen=True)
class Gas:
    """The scales of the gas at one density, in Hartree units."""

    rs: float

    def __post_init__(self) -> None:
        if not 0 < self.rs < np.inf:
            raise InputError(f"rs: it must be positive, not {self.rs:g}.")

    @property
    def pF(self) -> float:
        return 1 / (ALPHA * self.rs)

    @property
    def EF(self) -> float:
        return self.pF**2 / 2

    @property
    def density(self) -> float:
        return DENSITY * self.pF**3

    @property
    def plasma_energy(self) -> float:
        return (3 / self.rs**3) ** 0.5

    @property
    def exchange_energy(self) -> float:
        """Per electron, at T = 0."""
        return -3 * self.pF / (4 * np.pi)

    @property
    def correlation(self) -> tuple[float, float, float]:
        """ε_c and its first two derivatives by rs."""
        h = 1e-4 * self.rs
        # A tiny imaginary step gives the first derivative with no cancellation.
        below, slope, above = (_perdew_wang(self.rs + step + 1e-20j, *_CORRELATION).imag * 1e20 for step in (-h, 0, h))
        return _perdew_wang(self.rs, *_CORRELATION).real, slope, (above - below) / (2 * h)

    @property
    def spin_stiffness(self) -> float:
        return -_perdew_wang(self.rs, *_STIFFNESS).real

    @property
    def static_kernel(self) -> float:
        """f_xc at q = 0 and ω = 0."""
        _, slope, curvature = self.correlation
        return -np.pi / self.pF**2 + self.rs * (self.rs * curvature - 2 * slope) / (9 * self.density)

    @property
    def stiffness(self) -> float:
        """κ₀/κ, which vanishes at rs = 5.25."""
        return 1 + self.pF / np.pi**2 * self.static_kernel

    @property
    def hartree_fock_stiffness(self) -> float:
        return 1 - 1 / (np.pi * self.pF)

    def coulomb(self, q: Array) -> Array:
        """u = 4πe²/q², in the solvers' units."""
        return 4 * np.pi / (self.pF * q**2)


def lindhard(radius: Array | float, q: Array | float, frequency: Array | complex) -> Array:
    """Π of one filled sphere, both spins, on or above the real axis. It is positive on the imaginary one.

    All is in the solvers' units, and the arguments broadcast. With p the radius and ζ the frequency,

    Π = [H(ζ/q + q/2) − H(ζ/q − q/2)] / 4π²q,   H(y) = (p² − y²) ln[(y + p)/(y − p)] + 2py
    """

    def H(y: Array) -> Array:
        y, p = np.broadcast_arrays(y, radius)
        values = np.empty(y.shape, complex)
        # The closed form cancels far from the sphere, where its series converges fast.
        far = np.abs(y) > 5 * p
        x = p[far] / y[far]
        values[far] = p[far] ** 2 * x * np.polyval([4 / ((2 * k + 1) * (2 * k + 3)) for k in range(9, -1, -1)], x * x)
        y, p = y[~far], p[~far]
        values[~far] = (p**2 - y**2) * (np.log(y + p) - np.log(y - p)) + 2 * p * y
        return values

    centre = np.asarray(frequency + 1e-200j) / q  # just above the cut of the logarithms
    return (H(centre + q / 2) - H(centre - q / 2)) / (4 * np.pi**2 * q)
