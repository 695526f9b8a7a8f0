"""The derivative of λ with respect to every hopping at once, self-consistency included, at fixed filling.

With ⟨X⟩ = (T/N) Σ_k X(k), λ depends on the model through G alone: δλ = ⟨tr B δG⟩. FLEX derives from a functional, so
the self-consistent response δG = L(δH) is symmetric, and δλ = ⟨tr L(B) δH⟩. So B is added to Σ as a small field, FLEX
is solved with either sign of it, and the change of the density matrix ρ(k) is ∂λ/∂H(k) for all hoppings.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError
from yuragi.models.changes import inequivalent_hoppings
from yuragi.models.written_out import Hopping
from yuragi.numerics.machine import use_threads
from yuragi.numerics.stacks import transform
from yuragi.superconductivity.equations import Equations
from yuragi.superconductivity.fields import Fourier, in_time
from yuragi.superconductivity.flex import NormalState
from yuragi.superconductivity.gap import Gap
from yuragi.superconductivity.self_consistency import FAST, Loop, without_fluctuations

_FIELD = 2e-3  # the field's size against that of G⁻¹; the error of the difference goes with its square


class Derivative(NamedTuple):
    hopping: Hopping  # with its present value
    part: str  # "real" or "imaginary"
    slope: float  # ∂λ/∂t in 1/eV, as all its symmetry images move with it


def eigenvalue_derivatives(state: NormalState, gap: Gap) -> list[Derivative]:
    """∂λ/∂t for every inequivalent hopping and level, the steepest first."""
    if state.settings.subtract_static:
        raise InputError("derivatives need a conserving approximation, and subtract_static is none. Turn it off.")
    if gap.imaginary_part > 1e-3 * abs(gap.eigenvalue) or not gap.eigenvalue:
        raise InputError("derivatives need a real, non-zero leading eigenvalue. Use a sweep instead.")
    state.sizes.derivatives(state.method).require()
    lattice = state.lattice
    with use_threads():
        gradient = lattice.all_orbitals.on_mesh(_response(state, _field(state, gap))[..., None])[..., 0]
        in_space = Fourier(lattice.mesh, real=False).to_space(gradient)  # δλ = Σ_R Σ_ab δt_ab(R) gradient_ba(R)
    derivatives = []
    for hopping, (*cell, a, b), multiplicity, unit in inequivalent_hoppings(lattice.model, lattice.symmetry):
        slope = multiplicity * (unit * in_space[lattice.mesh.index(lattice.mesh.axes @ cell), b, a]).real
        derivatives.append(Derivative(hopping, "real" if unit == 1 else "imaginary", float(slope)))
    return sorted(derivatives, key=lambda derivative: -abs(derivative.slope))


def _product(*stacks: Array) -> Array:
    """The matrix product at each point and frequency."""
    total = np.moveaxis(stacks[0], -1, 1)
    for stack in stacks[1:]:
        total = total @ np.moveaxis(stack, -1, 1)
    return np.moveaxis(total, 1, -1)


def _field(state: NormalState, gap: Gap) -> Array:
    """B(k, iω > 0) = δλ/δG on the wedge: 2 [λ Δ Gᵀ(−k) Δ̄ + Σ[Q]] / ⟨tr Δ̄F⟩, where Δ̄(k, iω) = Δ(k, −iω)†.

    The first term is from the two propagators of the pair. The second is from V: it is the FLEX self-energy with
    Q = Σ w ΓMΓ in place of V, where Γ = A(1 − χ⁰A)⁻¹ for each ladder and M_db,ac(r, τ) = F̄_ba(r, τ) F_cd(−r, −τ).
    """
    lattice, basis, vertices = state.lattice, state.basis, state.lattice.vertices
    minus, sign, fourier = (
        lattice.mesh.negatives,
        1 if gap.channel == "singlet" else -1,
        Fourier(lattice.mesh, real=False),
    )
    green, delta = lattice.restricted(state.green()), gap.values.astype(complex)
    backward, conjugate = green[minus].conj(), sign * delta[minus].conj()
    f = _product(green, delta, backward)
    to_time = basis.fermions.to_time
    over_frequencies = 2 * (to_time @ basis.at_equal_time).real
    norm = np.einsum("kabw,kbaw,w", conjugate, f, over_frequencies).real / len(f)

    f = fourier.to_space(transform(f, to_time) + sign * transform(f[minus].swapaxes(1, 2), to_time.conj()))[minus]
    d, b, a, c = vertices.first[:, None], vertices.second[:, None], vertices.first, vertices.second
    m = f[:, a, b].conj() * -np.roll(f, basis.half, axis=3)[:, c, d]  # F̄_ba(r, τ) = F_ab(−r, τ)*
    m = transform(lattice.pairs.averaged(fourier.to_momentum(m)), basis.bosons.from_time)
    q = np.zeros_like(m)
    for vertex, weight in (vertices.spin, 1.5 if sign > 0 else -0.5), (-vertices.charge, -0.5):
        gamma = vertex @ np.linalg.inv(np.eye(len(vertex)) - np.moveaxis(state.iterate.bubble, -1, 1) @ vertex)
        q += weight * _product(np.moveaxis(gamma, 1, -1), m, np.moveaxis(gamma, 1, -1))
    through_v = state.equations.exchange(q, state.equations.in_space(state.iterate.green))
    return 2 * (gap.eigenvalue * lattice.orbitals.averaged(_product(delta, backward, conjugate)) + through_v) / norm


def _response(state: NormalState, field: Array) -> Array:
    """L(B): the change of ρ(k) on the wedge per unit of the field."""
    lattice = state.lattice
    step = _FIELD / np.abs(_product(lattice.restricted(state.iterate.green), field)).max()
    settings, densities = replace(state.settings, tolerance=min(state.settings.tolerance, 1e-8)), []
    start = state.iterate.state
    for sign in 1, -1:
        equations = Equations(lattice, state.basis, settings, field=sign * step * field)
        if state.method == "flex":
            solution = Loop(equations).converge(start, FAST._replace(depth=16), warm=True)
        else:
            solution = without_fluctuations(equations)
        if solution is None or not solution.converged:
            raise ConvergenceError("the response behind the derivatives did not converge. Use a sweep instead.", state)
        densities.append(in_time(solution.green, equations.to_density[:, None])[..., 0])
    response = (densities[0] - densities[1]) / (2 * step)
    if settings.hartree_fock == "change":  # the Hartree-Fock term of the free bands, which is taken off, moves too
        shift = lattice.embedded(lattice.hartree_fock(lattice.all_orbitals.mean(response))[None])
        step = 1e-3 * state.temperature / max(np.abs(shift).max(), 1e-12)
        up, down = (lattice.free_state(state.temperature, sign * step * shift)[1] for sign in (1, -1))
        response -= (up - down) / (2 * step)
    return response
