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
