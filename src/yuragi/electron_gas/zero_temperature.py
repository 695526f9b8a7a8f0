"""G0W0 and RPA at T = 0, as a quadrature over q and ν that shares nothing with the finite-temperature solver."""

from typing import NamedTuple

import numpy as np

from yuragi.electron_gas.gas import DENSITY, Gas, lindhard
from yuragi.numerics.panels import gauss_panels, graded_edges


class GroundState(NamedTuple):
    z: float
    mass: float
    mu_c: float  # Hartree
    e_c: float  # of RPA


def g0w0_at_zero(rs: float) -> GroundState:
    """With ξ± = q²/2 ± q, L = ½ ln[(ν² + ξ₋²)/(ν² + ξ₊²)], c± = ξ±/(ν² + ξ±²) and δW = W(ν) − W(0):

    μ_c = ⟨(W − u) L⟩,   1/z = 1 − ⟨δW (c₊ − c₋)⟩,   ⟨F⟩ = −(1/4π³) ∫q dq ∫₀^∞ dν F
    ∂Σ/∂p = ⟨δW [c₋(1 − q) − c₊(1 + q) − L]⟩ + (1/4π²) ∫₀² q (1 − q²/2) W(q, 0) dq
    """
    gas = Gas(rs)
    q, dq = gauss_panels(graded_edges(0, 2000, [0, 2], 1e-6, 3), 6)
    nu, dnu = gauss_panels(graded_edges(0, 1e9, [0], 1e-8, 3), 6)
    q, dq = q[:, None], dq[:, None]
    u, bubble = gas.coulomb(q), lindhard(1.0, q, 1j * np.append(0, nu)).real
    static, x = u / (1 + u * bubble[:, :1]), u * bubble[:, 1:]
    plus, minus, change = q**2 / 2 + q, q**2 / 2 - q, u / (1 + x) - static
    L, above, below = -np.log1p(2 * q**3 / (nu**2 + minus**2)) / 2, plus / (nu**2 + plus**2), minus / (nu**2 + minus**2)
    weights = -q * dq * dnu / (4 * np.pi**3)
    z = 1 / (1 - np.sum(weights * change * (above - below)))
    slope = np.sum(weights * change * (below * (1 - q) - above * (1 + q) - L))
    slope += np.sum((dq * q * (1 - q**2 / 2) * static)[q < 2]) / (4 * np.pi**2)
    rings = np.where(x > 1e-5, np.log1p(x) - x, -(x**2) / 2)
    mu_c, e_c = np.sum(weights * -u * x / (1 + x) * L), -np.sum(weights * q * rings) / DENSITY
    return GroundState(float(z), float(1 / (z * (1 + slope))), float(mu_c * gas.pF**2), float(e_c * gas.pF**2))
