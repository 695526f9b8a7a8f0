"""Electrons scattered by the static fluctuations of a density wave, in the nested bands of `fluctuations.py`.

    Σ_A(k, ε) = ∫ds W(k, s) / (ε + i0 + v (s − kF)),   W = w (3s/4kξ²) ln[(R + ξ²p₊²)/(R + ξ²p₋²)]

Here p± = min(|k ± s|, 1) and w = λT/2ρ₀. Band B mirrors band A. W and 1/G are taken as linear between the nodes of one
grid and integrated exactly, so no broadening is needed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.numerics.fermi import smeared

VELOCITY = 2.0  # v, in half the band width over the radius of the zone


class Electrons(NamedTuple):
    dos: Array  # ρ(ε)/ρ₀
    susceptibility: float  # χ_s / 2μ_B²
    resistivity: float  # e = ħ = 1, and the cell has unit volume


def _graded_nodes(reach: float, finest: float, coarsest: float, step: float) -> Array:
    """From 0 to `reach`, spaced by `step` times a length that grows with x from `finest` to `coarsest`."""
    table = np.append(0, np.geomspace(1e-3 * min(finest, reach), reach, 4000))
    counted = np.arcsinh(table / finest) + table / coarsest
    return np.interp(np.linspace(0, counted[-1], max(int(counted[-1] / step), 4) + 1), counted, table)


@dataclass(frozen=True)
class Scatterers:
    """The fluctuations, as the electrons see them."""

    kF: float
    temperature: float
    weight: float  # w
    R: float
    xi2: float

    def electrons(self, energies: Array, step: float) -> Electrons:
        """The density of states at `energies`, χ_s and the resistivity, on grids whose spacing goes as `step`."""
        T, kF = self.temperature, self.kF
        # Everything sharp lies at kF: the thermal shell, and the peak of W, as wide as the inverse coherence length.
        finest = max(min(T / VELOCITY, np.sqrt(self.R / self.xi2), kF), 1e-6 * T)
        inside = -_graded_nodes(kF, finest, 0.2, step)[:0:-1]
        outside = _graded_nodes(1 - kF, finest, 0.2, step)
        beyond = 1 - kF + _graded_nodes(1.0, max(1 - kF, finest), 0.2, step)[1:]
        offsets = np.concatenate([inside, outside, beyond])  # s − kF; those up to s = 1 are also the k − kF
        count = len(inside) + len(outside)
        k = np.maximum(kF + offsets[:count], 1e-9 * kF)

        warm = _graded_nodes(16 * T, VELOCITY * finest, 2 * T, 4 * step)
        thermal = np.concatenate([-warm[:0:-1], warm])
        points, places = np.unique(np.concatenate([energies, -energies, thermal, [0.0]]), return_inverse=True)
        self_energy = _hilbert(self._kernel(k, offsets), offsets, -points / VELOCITY) / VELOCITY
        inverse = points - VELOCITY * offsets[:count, None] - self_energy  # 1/G, (k, ε)

        green = (np.diff(k**3)[:, None] * _mean_of_inverse(inverse)).sum(axis=0)  # ⟨G⟩
        above, below, thermal_dos, _ = np.split(
            -green.imag[places] / np.pi, np.cumsum([len(energies), len(energies), len(thermal)])
        )
        bell = smeared(thermal, T)[1]
        susceptibility = 2 * np.trapezoid(thermal_dos * bell, thermal) / np.trapezoid(bell, thermal)

        # 1/r = (4/3π) ⟨(v k/kF)² (Im G)²⟩ at ε = 0
        squares = 0.6 * np.diff(k**5) @ _mean_spectral_square(inverse[:, places[-1]])
        conductivity = 4 / (3 * np.pi) * (VELOCITY / kF) ** 2 * squares
        return Electrons((above + below) / (3 * kF**2), float(susceptibility), float(1 / conductivity))

    def _kernel(self, k: Array, offsets: Array) -> Array:
        """W, (k, s)."""
        s = self.kF + offsets
        far = np.minimum(k[:, None] + s, 1) ** 2
        near = np.minimum(np.abs(offsets[: len(k), None] - offsets), 1) ** 2
        floor = max(self.R, 1e-30) / self.xi2
        return self.weight * 3 * s / (4 * k[:, None] * self.xi2) * np.log1p((far - near) / (floor + near))


def _hilbert(values: Array, nodes: Array, poles: Array) -> Array:
    """∫dx f(x)/(x − pole + i0), (rows, poles), for rows of f that are linear between nodes and zero at the ends."""
    x = nodes[:, None] - poles
    widths = np.diff(nodes)[:, None]
    # A hat function's transform is the jump in slope, across its node, of x ln|x| and of −π max(x, 0).
    real = np.diff(np.diff(x * np.log(np.abs(x) + 1e-300), axis=0) / widths, axis=0)
    hats = np.diff(np.clip(x[1:] / widths, 0, 1), axis=0)
    inner = values[:, 1:-1]
    return inner @ real - 1j * np.pi * (np.abs(inner @ hats) + 1e-100)


def _mean_of_inverse(z: Array) -> Array:
    """Of 1/z between successive rows, for a z that is linear there and lies above the real axis."""
    return (np.diff(np.log(np.abs(z)), axis=0) + 1j * np.diff(np.angle(z), axis=0)) / np.diff(z, axis=0)


def _mean_spectral_square(z: Array) -> Array:
    """Of (Im 1/z)² between successive values, with Re z linear and Im z at its mean. Its peak may be of any width."""
    damping = (z.imag[1:] + z.imag[:-1]) / 2
    start, end = z.real[:-1] / damping, z.real[1:] / damping
    # ∫du/(1 + u²)² = ½[u/(1 + u²) + arctan u], which cancels to rounding far from the peak.
    primitive = [(u / (1 + u**2) + np.arctan(u)) / 2 for u in (start, end)]
    is_sharp = np.abs(end - start) > 1e-6
    exact = (primitive[1] - primitive[0]) / np.where(is_sharp, end - start, 1)
    return np.where(is_sharp, exact, 1 / (1 + start**2) ** 2) / damping**2
