"""Tyablikov's ordering temperature, for any number of sublattices.

Near Tc the decoupled equations read 3 k_B T ⟨[Λ − J(q)]⁻¹⟩_aa = 1 for every spin a, with Λ diagonal and Λ − J(Q)
singular. For one spin in the cell, that is k_B T = ⅓ / ⟨1/(J(Q) − J(q))⟩.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError
from yuragi.magnetism.ordering import RIVAL, Landscape, mean_field
from yuragi.models.mesh import Mesh
from yuragi.models.spins import SpinModel
from yuragi.models.structure import NEIGHBOURS
from yuragi.numerics.mixing import Anderson


class Tyablikov(NamedTuple):
    temperature: float  # eV; zero below three dimensions, or if no ordering vector is singled out
    error: float  # of the integral over the zone


def tyablikov(model: SpinModel) -> Tyablikov:
    """Of the isotropic J alone."""
    if model.kind == "ising" or model.is_random:
        raise InputError(
            f"Tyablikov's method does not treat {'random alloys' if model.is_random else 'Ising spins'}. "
            "Use Monte Carlo."
        )
    bare = mean_field(model).landscape  # of J/3
    if bare.model.dimension < 3:
        return Tyablikov(0.0, 0.0)
    size, mixer = bare.model.size, Anderson(6, 0.7)
    shifts, points = np.zeros(size), 1e5 / size
    for _ in range(80):
        terms = bare.terms.copy()
        terms[len(terms) // 2] -= np.diag(shifts - shifts.max())
        landscape = replace(bare, terms=terms) if shifts.any() else bare
        if landscape.is_flat:
            return Tyablikov(0.0, 0.0)
        temperatures, error = _temperatures(landscape, points)
        mean, scatter = temperatures.mean(), np.ptp(temperatures)
        if scatter > max(1e-4 * mean, error):
            shifts = mixer.step(shifts, mean - temperatures)
        elif error > 3e-4 * mean and 5 * points * size**2 < 4e6:
            points, mixer = 5 * points, Anderson(6, 0.7)
        else:
            return Tyablikov(float(mean), float(error + scatter / 2))
    raise ConvergenceError("the sublattices of Tyablikov's method found no common temperature. Use Monte Carlo.")


def _temperatures(landscape: Landscape, points: float) -> tuple[Array, float]:
    """1 / ⟨M⁻¹⟩_aa for M(q) = height − landscape(q), and its error.

    (1 − exp(−tM))/M is smooth, so a mesh sums it to exp(−10) wherever the poles of 1/M lie. What it lacks is a series
    in 1/√t with odd powers only, which is fitted.
    """
    height, rivals = landscape.height, landscape.rivals[:24]
    counts = (landscape.eigenvalues(rivals) > height * (1 - RIVAL)).sum(axis=1)
    stiffness = np.array(
        [landscape.curvature(q, max(n, 1)) / max(n, 1) ** 0.5 for q, n in zip(rivals, counts, strict=True)]
    )
    widths = np.sqrt(np.diagonal(stiffness, axis1=1, axis2=2).max(axis=0))
    shape = np.maximum(np.rint(widths * (points / widths.prod()) ** (1 / 3)), 8).astype(int)
    # exp(−tM) is a Gaussian in real space, of covariance t · stiffness / 4π²; its periodic images must not meet.
    periods = NEIGHBOURS[1:] * shape
    inverses = np.linalg.inv(stiffness + 1e-9 * height * np.eye(3))
    longest = 2 * np.pi**2 * np.abs(np.einsum("pi,aij,pj->ap", periods, inverses, periods)).min() / 10
    values, vectors = np.linalg.eigh(Mesh(tuple(shape)).evaluate(landscape.cells, landscape.terms))
    gaps, weights = np.maximum(height - values, 1e-14 * height), np.abs(vectors) ** 2
    fractions = 0.7 ** np.arange(4)
    sums = np.array([np.einsum("qan,qn->a", weights, -np.expm1(-longest * f * gaps) / gaps) for f in fractions])
    powers = fractions[:, None] ** -np.array([0, 0.5, 1.5, 2.5])
    best, rough = (len(gaps) / np.linalg.solve(powers[:n, :n], sums[:n])[0] for n in (4, 3))
    return best, float(np.abs(best - rough).max() + np.exp(-10) * best.max())
