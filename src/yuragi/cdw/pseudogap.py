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

_COARSEST_K = 0.2  # the length, in the radius of the zone, that sets the grids' spacing far from kF
_THERMAL_REACH = 16  # in T; there −f′ has fallen to 5e-7 of its peak


class Electrons(NamedTuple):
    """What the fluctuations leave of the electrons, at one temperature."""

    dos: Array  # ρ(ε)/ρ₀, (energy,)
    susceptibility: float  # χ_s / 2μ_B²
    resistivity: float  # e = ħ = 1, and the cell has unit volume


def _graded_nodes(reach: float, finest: float, coarsest: float, step: float) -> Array:
    """From 0 to `reach`, spaced by `step` times a length that grows with x from `finest` to `coarsest`."""
    table = np.append(0, np.geomspace(1e-3 * min(finest, reach), reach, 4000))
    stretched = np.arcsinh(table / finest) + table / coarsest  # the nodes are evenly spaced in this
    intervals = max(int(stretched[-1] / step), 4)
    return np.interp(np.linspace(0, stretched[-1], intervals + 1), stretched, table)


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
        T = self.temperature
        # Everything sharp lies at kF: the thermal shell, and the peak of W, as wide as the inverse coherence length.
        finest = max(min(T / VELOCITY, np.sqrt(self.R / self.xi2), self.kF), 1e-6 * T)
        k, offsets = self._radial_grids(finest, step)
        above_fermi = _graded_nodes(_THERMAL_REACH * T, VELOCITY * finest, 2 * T, 4 * step)
        thermal = np.concatenate([-above_fermi[:0:-1], above_fermi])

        # Band A is solved once at every energy that is needed. Band B at ε is band A at −ε.
        needed, places = np.unique(np.concatenate([energies, -energies, thermal, [0.0]]), return_inverse=True)
        self_energy = _hilbert(self._kernel(k, offsets), offsets, -needed / VELOCITY) / VELOCITY
        inverse_green = needed - VELOCITY * offsets[: len(k), None] - self_energy  # (k, ε)
        local_green = (np.diff(k**3)[:, None] * _mean_of_inverse(inverse_green)).sum(axis=0)  # ⟨G⟩, (ε,)
        ends = np.cumsum([len(energies), len(energies), len(thermal)])
        dos_a, dos_b, thermal_dos, _ = np.split(-local_green.imag[places] / np.pi, ends)

        # χ_s = ∫dε ρ (−f′), to which both bands give the same.
        bell = smeared(thermal, T)[1]
        susceptibility = 2 * np.trapezoid(thermal_dos * bell, thermal) / np.trapezoid(bell, thermal)

        # 1/r = (4/3π) ⟨(v k/kF)² (Im G)²⟩ at ε = 0, where ⟨k² …⟩ = (3/5) ∫d(k⁵) ….
        squares = 0.6 * np.diff(k**5) @ _mean_spectral_square(inverse_green[:, places[-1]])
        conductivity = 4 / (3 * np.pi) * (VELOCITY / self.kF) ** 2 * squares
        return Electrons((dos_a + dos_b) / (3 * self.kF**2), float(susceptibility), float(1 / conductivity))

    def _radial_grids(self, finest: float, step: float) -> tuple[Array, Array]:
        """k from 0 to 1; and s − kF, for an s that has the same nodes and goes on to 2."""
        kF = self.kF
        inside = -_graded_nodes(kF, finest, _COARSEST_K, step)[:0:-1]
        outside = _graded_nodes(1 - kF, finest, _COARSEST_K, step)
        beyond = 1 - kF + _graded_nodes(1.0, max(1 - kF, finest), _COARSEST_K, step)[1:]
        in_zone = np.concatenate([inside, outside])
        k = np.maximum(kF + in_zone, 1e-9 * kF)  # W divides by k
        return k, np.concatenate([in_zone, beyond])

    def _kernel(self, k: Array, offsets: Array) -> Array:
        """W, (k, s), for the grids of `_radial_grids`."""
        s = self.kF + offsets
        far = np.minimum(k[:, None] + s, 1) ** 2  # p₊²
        near = np.minimum(np.abs(offsets[: len(k), None] - offsets), 1) ** 2  # p₋²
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
    start = z.real[:-1] / damping
    end = z.real[1:] / damping

    def primitive(u: Array) -> Array:
        """∫du/(1 + u²)²."""
        return (u / (1 + u**2) + np.arctan(u)) / 2

    # Over a short interval the difference would cancel to rounding, and the value at its start serves.
    is_long = np.abs(end - start) > 1e-6
    exact = (primitive(end) - primitive(start)) / np.where(is_long, end - start, 1)
    return np.where(is_long, exact, 1 / (1 + start**2) ** 2) / damping**2
