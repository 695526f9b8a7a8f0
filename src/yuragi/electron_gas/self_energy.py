"""Dyson's equation, iterated until Σ is self-consistent, and the tests of what comes out. `theory` has the schemes."""

from dataclasses import replace
from typing import Any

import numpy as np

from yuragi.electron_gas.gas import Gas
from yuragi.electron_gas.grids import ORDER
from yuragi.electron_gas.local_fields import local_field, warn_if_hot
from yuragi.electron_gas.schemes import SURE_RS, WARD
from yuragi.electron_gas.solution import Guess, Solution
from yuragi.electron_gas.theory import Green, Theory, theory_of
from yuragi.errors import ConvergenceError, warn
from yuragi.numerics.mixing import Anderson
from yuragi.progress import announce

_RS_STEP = 0.5  # on the way from SURE_RS to a lower density
_ON_THE_WAY = 1e-4  # over EF, the tolerance of those steps
_DIVERGED = 1e3  # over EF, a change of Σ that ends the iteration

_DEGENERATE = 0.05  # up to this θ, Σ at the first Matsubara frequency describes quasiparticles
_PARTICLE_TOLERANCE = 0.02  # of the density
_WEIGHT_TOLERANCE = 1e-4  # of ∫A dω = 1
_NOISE = 1e-5  # by which n(p) may leave 0 to 1, and Im Σ may be positive


def solve_gas(
    rs: float,
    scheme: str = "gw-gamma",
    *,
    theta: float = 0.01,
    kernel: Any = None,
    subtract_occupation: bool | None = None,
    tolerance: float = 1e-6,
    max_iterations: int = 200,
    order: int = ORDER,
    start: Solution | None = None,
) -> Solution:
    """The self-energy and the Green function of the gas, with a warning for each of their tests that fails.

    rs: 0.5 to 8. Beyond 6 the Ward schemes go on from lower rs in steps.
    scheme: "hartree-fock", "g0w0", "gw0", "gw", "gisc" or "gw-gamma".
    theta: T/EF, 0.01 to 1.
    kernel: of gw-gamma, as `local_field` takes it; by default Richardson and Ashcroft's.
    subtract_occupation: take from the kernel what the interacting n(p) gives; by default if it is known to hold that.
    tolerance: of the change of Σ, over EF.
    max_iterations: at each density.
    order: of the panels in p; above 8, p reaches further.
    start: a solution at a nearby density and the same `theta`.
    """
    theory = theory_of(rs, scheme, theta, kernel, subtract_occupation, order)
    guess = start.guess if start and start.theory.grids.theta == theta else None
    if start is None and scheme in WARD:
        steps = int(np.ceil((rs - SURE_RS) / _RS_STEP))
        for lower_rs in np.maximum(rs - _RS_STEP * np.arange(steps, 0, -1), SURE_RS):
            guess = converge(replace(theory, gas=Gas(float(lower_rs))), _ON_THE_WAY, max_iterations, guess).guess
    return vet(converge(theory, tolerance, max_iterations, guess))


def vet(solution: Solution) -> Solution:
    """The same solution, with a warning for each of its own tests that it fails."""
    theory = solution.theory
    n = solution.green.n
    if theory.gas.rs > SURE_RS and theory.scheme in WARD:
        warn(
            f"Beyond rs = {SURE_RS:g} the Ward vertex is far from Monte Carlo. Take the result as a study of the "
            "scheme."
        )
    if theory.grids.theta > _DEGENERATE:
        warn("At this temperature, z and the effective mass are only measures of Σ at the first Matsubara frequency.")
    warn_if_hot(theory.kernel, theory.grids.theta)
    if abs(solution.particle_number_error) > _PARTICLE_TOLERANCE:
        warn(
            f"n(p) sums to {1 + solution.particle_number_error:.3f} of the density, since {theory.scheme} does not "
            "conserve particles. Do not trust n(p), μ or the kinetic energy; gw0 conserves them."
        )
    if solution.spectral_weight_error > _WEIGHT_TOLERANCE:
        warn(f"The Matsubara basis holds ∫A dω = 1 only to {solution.spectral_weight_error:.0e}. Try another kernel.")
    if not -_NOISE < n.min() < n.max() < 1 + _NOISE:
        warn(f"n(p) runs from {n.min():.2g} to {n.max():.5f}, outside 0 to 1.")
    if solution.sigma.imag.max() > _NOISE:
        warn("Im Σ has the wrong sign at some frequencies, so the solution is not causal.")
    return solution


def _one_shot(theory: Theory) -> Solution:
    """Σ of the free G: the exchange for Hartree-Fock, and G0W0 for every other scheme."""
    grids = theory.grids
    first = theory
    if theory.scheme != "hartree-fock":
        first = Theory(theory.gas, grids, "g0w0", local_field("rpa"), subtracts_occupation=False)
    no_sigma = np.zeros((len(grids.p), len(grids.omega)), complex)
    sigma, static = first.sigma(Green(grids, no_sigma, grids.free_mu))
    # Hedin's shift puts the Fermi surface of G back where that of G₀ was.
    fermi_momentum = max(2 * grids.free_mu, 0) ** 0.5
    mu = grids.free_mu + float(grids.at(fermi_momentum, sigma[:, 0].real))
    return Solution(theory, sigma, static, Green(grids, sigma, mu), iterations=0, residual=0.0)


def converge(theory: Theory, tolerance: float, max_iterations: int, start: Guess | None = None) -> Solution:
    """The solution, with none of its tests. `tolerance` is that of the change of Σ, over EF."""
    if theory.scheme == "g0w0":
        return _one_shot(theory)
    grids = theory.grids
    if start is not None and start.sigma.shape == (len(grids.p), len(grids.omega)):
        scale = theory.gas.rs / start.rs  # in the solvers' units, the charge grows as rs
        sigma = scale * start.sigma
        mu = grids.free_mu + scale * (start.mu - grids.free_mu)
    else:
        _, sigma, mu = _one_shot(theory).guess

    mixer = Anderson(depth=12, mixing=0.7)
    for count in range(1, max_iterations + 1):
        green = Green.filled(grids, sigma, mu)
        mu = green.mu
        new_sigma, static = theory.sigma(green)
        change = new_sigma - sigma
        residual = 2 * float(np.abs(change).max())  # over EF
        progress = np.log(max(residual, 1e-16)) / np.log(tolerance)
        announce(f"rs = {theory.gas.rs:g}", progress, f"step {count}: {residual:.1e}")
        if residual < tolerance:
            return Solution(theory, sigma, static, green, count, residual)
        if not residual < _DIVERGED:
            break
        sigma = mixer.step(sigma.ravel().view(float), change.ravel().view(float)).view(complex).reshape(sigma.shape)
    raise ConvergenceError(
        f"{theory.scheme} did not converge at rs = {theory.gas.rs:g}: after {count} steps Σ still changes by "
        f"{residual:.1e} EF. Raise max_iterations, or the temperature.",
        {"iterations": count, "residual": residual},
    )
