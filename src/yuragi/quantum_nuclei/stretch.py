"""The exact stretch of a diatomic molecule on the curve of point nuclei, against which its phonon can be judged.

The radial equation without rotation,   [−(1/2μ) d²/dx² + E(x)] ψ = ε ψ,   is solved on a grid of sinc functions. Inside
this module the units are atomic, and x is the change of the bond.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.optimize import minimize_scalar

from yuragi._types import Array
from yuragi.errors import warn
from yuragi.quantum_nuclei.nuclei import Nucleus
from yuragi.quantum_nuclei.surface import Evaluate, one_by_one, relax
from yuragi.quantum_nuclei.system import System
from yuragi.units import BOHR, HARTREE

_BOTTOM = 0.05  # bohr to each side, over which the minimum and its curvature are fitted
_BOTTOM_POINTS = 5
_CURVE_POINTS = 13
_GRID_POINTS = 120
# The curve's ends, in widths of the harmonic ground state. The well is steeper inside than outside.
_INNER_END, _OUTER_END = -4.5, 7.0
_SHORTEST_BOND = 0.9  # bohr; a system with nuclei much nearer is refused
_DIED_OUT = 5e-3  # the excited state at the ends, over its largest value


class Stretch(NamedTuple):
    """Of a diatomic molecule, on the curve of point nuclei."""

    bond: float  # Å, at the minimum
    harmonic: float  # ħω, eV
    exact: float  # eV, from the ground state to the first


def exact_stretch(system: System, evaluate: Evaluate = one_by_one) -> Stretch:
    """The harmonic and the exact frequency, with the masses of the system's two nuclei."""
    reduced_mass = 1 / sum(1 / nucleus.mass for nucleus in system.nuclei)
    point_nuclei = tuple(Nucleus(nucleus.mass) for nucleus in system.nuclei)
    relaxed = relax(replace(system, nuclei=point_nuclei), evaluate)
    length = float(np.linalg.norm(relaxed.xyz[1] - relaxed.xyz[0]))

    bottom = _curve(relaxed, -_BOTTOM, _BOTTOM, _BOTTOM_POINTS, evaluate)
    minimum = minimize_scalar(bottom, bounds=(-_BOTTOM, _BOTTOM), options={"xatol": 1e-8}).x
    harmonic = (bottom.deriv(2)(minimum) / reduced_mass) ** 0.5

    width = (reduced_mass * harmonic) ** -0.5
    low = max(_INNER_END * width, _SHORTEST_BOND - length)
    high = _OUTER_END * width
    curve = _curve(relaxed, low, high, _CURVE_POINTS, evaluate)
    x = np.linspace(low, high, _GRID_POINTS)
    levels, states = np.linalg.eigh(_kinetic_energy(x, reduced_mass) + np.diag(curve(x)))
    excited = np.abs(states[:, 1])
    if excited[[0, -1]].max() > _DIED_OUT * excited.max():
        warn("The first excited stretch reaches the ends of the computed curve, so its exact frequency is only rough.")
    return Stretch(float(length + minimum) * BOHR, float(harmonic) * HARTREE, float(levels[1] - levels[0]) * HARTREE)


def _curve(system: System, low: float, high: float, count: int, evaluate: Evaluate) -> Chebyshev:
    """E(x) between `low` and `high`, through `count` Chebyshev points."""
    bond = system.xyz[1] - system.xyz[0]
    length = float(np.linalg.norm(bond))
    nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    stretches = np.round((low + high) / 2 + (high - low) / 2 * nodes, 4)  # so that a resumed run finds its points
    points = evaluate([system.moved(np.outer([0, x / length], bond)) for x in stretches])
    return Chebyshev.fit(stretches, [point.energy for point in points], count - 1, [low, high])


def _kinetic_energy(x: Array, mass: float) -> Array:
    """On an even grid: T_ij = [π²/3 if i = j, else 2 (−1)^(i−j)/(i − j)²] / (2μ Δx²)."""
    apart = np.subtract.outer(np.arange(len(x)), np.arange(len(x)))
    pattern = np.where(apart, 2 * (-1.0) ** apart / np.maximum(apart**2, 1), np.pi**2 / 3)
    return pattern / (2 * mass * (x[1] - x[0]) ** 2)
