"""G0W0 and RPA at T = 0, as a quadrature over q and ν that shares nothing with the finite-temperature solver."""

from typing import NamedTuple

import numpy as np

from yuragi.electron_gas.gas import DENSITY, Gas, lindhard
from yuragi.numerics.panels import gauss_panels, graded_edges

_WEAK = 1e-5  # below this x, ln(1 + x) − x would cancel, and its leading term stands in


class GroundState(NamedTuple):
    z: float
    mass: float  # m*/m
    mu_c: float  # Hartree
    e_c: float  # Hartree per electron, of RPA


def g0w0_at_zero(rs: float) -> GroundState:
    """z, the effective mass and μ_c of G0W0 at T = 0, and the correlation energy of RPA.

    With ξ± = q²/2 ± q, L = ½ ln[(ν² + ξ₋²)/(ν² + ξ₊²)], c± = ξ±/(ν² + ξ±²) and δW = W(ν) − W(0):

    μ_c = ⟨(W − u) L⟩,   1/z = 1 − ⟨δW (c₊ − c₋)⟩,   ⟨F⟩ = −(1/4π³) ∫q dq ∫₀^∞ dν F
    ∂Σ/∂p = ⟨δW [c₋(1 − q) − c₊(1 + q) − L]⟩ + (1/4π²) ∫₀² q (1 − q²/2) W(q, 0) dq
    """
    gas = Gas(rs)
    q, dq = gauss_panels(graded_edges(0, 2000, [0, 2], 1e-6, 3), 6)
    nu, dnu = gauss_panels(graded_edges(0, 1e9, [0], 1e-8, 3), 6)
    q, dq = q[:, None], dq[:, None]
    weights = -q * dq * dnu / (4 * np.pi**3)  # of ⟨F⟩, (q, ν)

    u = gas.coulomb(q)
    bubble = lindhard(1.0, q, 1j * np.append(0, nu)).real
    coupling = u * bubble[:, 1:]  # uΠ₀
    static_W = u / (1 + u * bubble[:, :1])
    delta_W = u / (1 + coupling) - static_W

    xi_plus = q**2 / 2 + q
    xi_minus = q**2 / 2 - q
    L = -np.log1p(2 * q**3 / (nu**2 + xi_minus**2)) / 2
    c_plus = xi_plus / (nu**2 + xi_plus**2)
    c_minus = xi_minus / (nu**2 + xi_minus**2)

    z = 1 / (1 - np.sum(weights * delta_W * (c_plus - c_minus)))
    slope = np.sum(weights * delta_W * (c_minus * (1 - q) - c_plus * (1 + q) - L))
    slope += np.sum((dq * q * (1 - q**2 / 2) * static_W)[q < 2]) / (4 * np.pi**2)
    mu_c = np.sum(weights * -u * coupling / (1 + coupling) * L)
    rings = np.where(coupling > _WEAK, np.log1p(coupling) - coupling, -(coupling**2) / 2)
    e_c = -np.sum(weights * q * rings) / DENSITY
    return GroundState(float(z), float(1 / (z * (1 + slope))), float(mu_c * gas.pF**2), float(e_c * gas.pF**2))
