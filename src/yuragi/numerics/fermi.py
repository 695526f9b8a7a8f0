"""The Fermi function, and the chemical potential of free electrons."""

import numpy as np

from yuragi._types import Array


def fermi(energies: Array, temperature: float) -> Array:
    """1 / (exp(ε/T) + 1), with no overflow."""
    return 1 / (np.exp(np.clip(energies / temperature, -700, 700)) + 1)


def chemical_potential(energies: Array, weights: Array, electrons: float, temperature: float) -> float:
    """μ for `electrons` of both spins in bands (n_k, n_bands), whose points have `weights` that sum to 1."""
    low, high = energies.min() - 50 * temperature, energies.max() + 50 * temperature
    while high - low > 1e-9 * temperature + 1e-15 * (abs(low) + abs(high)):
        mu = (low + high) / 2
        low, high = (mu, high) if 2 * weights @ fermi(energies - mu, temperature).sum(axis=1) < electrons else (low, mu)
    return float(low + high) / 2


def fermi_poles(reach: float) -> tuple[Array, Array]:
    """Poles z and weights R with 1/(exp(x) + 1) = ½ − Σ 2Rx/(x² + z²) to rounding, for |x| up to `reach`.

    They replace the Matsubara points (2n + 1)π, whose weights are 1. They are those of the continued fraction of tanh,
    which is the resolvent of a tridiagonal matrix.
    """
    from scipy.linalg import eigh_tridiagonal

    count = int(1.6 * np.sqrt(reach)) + 10
    odd = 2 * np.arange(1, 2 * count) - 1
    values, vectors = eigh_tridiagonal(np.zeros(2 * count), 0.5 / np.sqrt(odd * (odd + 2.0)))
    return 1 / values[count:], (vectors[0, count:] / values[count:]) ** 2 / 4


SMEARINGS = ("fermi-dirac", "gaussian", "cold", "methfessel-paxton")


def smeared(energies: Array, width: float, smearing: str = "fermi-dirac") -> tuple[Array, Array]:
    """The occupation f and −f′, for the smearings that DFT codes use."""
    if smearing == "fermi-dirac":
        return (f := fermi(energies, width)), f * fermi(-energies, width) / width
    from scipy.special import erfc

    x = energies / width
    y = x + 0.5**0.5 * (smearing == "cold")
    step, bell = erfc(y) / 2, np.exp(-(y**2)) / np.sqrt(np.pi)
    if smearing == "cold":
        return step + bell / 2**0.5, bell * (2 + 2**0.5 * x) / width
    return (step, bell / width) if smearing == "gaussian" else (step - x * bell / 2, bell * (1.5 - x**2) / width)


def smeared_potential(energies: Array, weights: Array, electrons: float, width: float, smearing: str) -> float:
    """As `chemical_potential`. Where the filling is not monotonic, it is the root nearest to the Fermi-Dirac one."""
    from scipy.optimize import brentq

    def excess(mu: float) -> float:
        return 2 * weights @ smeared(energies - mu, width, smearing)[0].sum(axis=1) - electrons

    mu, step = (
        chemical_potential(energies, weights, electrons, width / (1 if smearing == SMEARINGS[0] else 2.3)),
        width / 8,
    )
    while smearing != SMEARINGS[0] and excess(mu - step) * excess(mu + step) > 0:
        step *= 1.5
    return mu if smearing == SMEARINGS[0] else float(brentq(excess, mu - step, mu + step, xtol=1e-13))
