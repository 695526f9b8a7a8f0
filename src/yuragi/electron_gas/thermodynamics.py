"""μ and the compressibility from neighbouring densities: the second route to what Σ and Π give directly."""

from dataclasses import replace
from typing import NamedTuple

from yuragi.electron_gas.gas import Gas
from yuragi.electron_gas.grids import grids_for
from yuragi.electron_gas.self_energy import converge
from yuragi.electron_gas.solution import Solution
from yuragi.electron_gas.zero_temperature import g0w0_at_zero

STEP = 0.04  # of rs, relative
COLD = 0.03  # up to this θ, the energy stands for the free energy, and a fixed θ for a fixed T
_LOOSEST = 1e-6  # of Σ, over EF: the second difference magnifies an error of the energy a hundred times


class Derivatives(NamedTuple):
    """The stiffnesses are κ₀/κ = (3/2EF) n dμ/dn, with κ₀ that of the free gas at T = 0."""

    stiffness_from_mu: float
    mu_c_from_energy: float | None = None  # Hartree
    stiffness_from_energy: float | None = None


def _differenced(gas: Gas, mu_c: list[float], e_c: list[float] | None) -> Derivatives:
    """From values at rs (1 − STEP), rs and rs (1 + STEP). Exchange and the free gas, at T = 0, are added exactly.

    μ_c = ε_c − rs ε_c′/3,   κ₀/κ = 1 − 1/πpF − rs μ_c′/2EF
    """
    hartree_fock = gas.hartree_fock_stiffness
    from_mu = hartree_fock - (mu_c[2] - mu_c[0]) / (4 * STEP * gas.EF)
    if e_c is None:
        return Derivatives(from_mu)
    slope = (e_c[2] - e_c[0]) / (2 * STEP)  # rs ε_c′
    curvature = (e_c[2] - 2 * e_c[1] + e_c[0]) / STEP**2  # rs² ε_c″
    return Derivatives(from_mu, e_c[1] - slope / 3, hartree_fock - (2 * slope - curvature) / (6 * gas.EF))


def derivatives_at_zero(rs: float) -> Derivatives:
    """Of G0W0."""
    states = [g0w0_at_zero(rs * (1 + step)) for step in (-STEP, 0, STEP)]
    return _differenced(Gas(rs), [state.mu_c for state in states], [state.e_c for state in states])


def derivatives(solution: Solution, tolerance: float = 1e-6, max_iterations: int = 200) -> Derivatives:
    """Solves two more densities. In a hot gas the energy gives nothing, for want of the entropy."""
    theory = solution.theory
    theta = theory.grids.theta
    tolerance = min(tolerance, _LOOSEST)
    if solution.residual > _LOOSEST:
        solution = converge(theory, tolerance, max_iterations, solution.guess)

    def neighbour(factor: float) -> Solution:
        """At `factor` times rs, and the same T: EF falls as 1/rs²."""
        grids = theory.grids if theta <= COLD else grids_for(theta * factor**2, theory.grids.panels.order)
        moved = replace(theory, gas=Gas(theory.gas.rs * factor), grids=grids)
        return converge(moved, tolerance, max_iterations, solution.guess)

    states = [neighbour(1 - STEP), solution, neighbour(1 + STEP)]
    # With the thermal shift of the free gas's μ, which `_differenced` takes at T = 0.
    mu_c = [state.mu_c + (2 * state.theory.grids.free_mu - 1) * state.theory.gas.EF for state in states]
    e_c = [state.e_xc - state.theory.gas.exchange_energy for state in states]
    return _differenced(theory.gas, mu_c, e_c if theta <= COLD else None)
