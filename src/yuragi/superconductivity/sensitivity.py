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
from yuragi.superconductivity.settings import FlexSettings

_FIELD = 2e-3  # the field's size against that of G⁻¹; the error of the difference goes with its square
_TOLERANCE = 1e-8  # of the two solutions, whose difference is only as large as the field
_LEVEL_SHIFT = 1e-3  # against T; the step by which the free bands are probed
_REAL = 1e-3  # the largest imaginary part of λ, relative, with which it counts as real


class Derivative(NamedTuple):
    hopping: Hopping  # with its present value
    part: str  # "real" or "imaginary"
    slope: float  # ∂λ/∂t in 1/eV, as all its symmetry images move with it

    @property
    def value(self) -> float:
        """The present value of that part of the hopping, in eV."""
        return self.hopping.t.real if self.part == "real" else self.hopping.t.imag


def eigenvalue_derivatives(state: NormalState, gap: Gap) -> list[Derivative]:
    """∂λ/∂t for every inequivalent hopping and level, the steepest first.

    state: a solution of FLEX or RPA.
    gap: one of its gaps, whose eigenvalue is λ.
    """
    require_conserving(state.settings)
    if gap.imaginary_part > _REAL * abs(gap.eigenvalue) or not gap.eigenvalue:
        raise InputError("derivatives need a real, non-zero leading eigenvalue. Use a sweep instead.")
    state.sizes.derivatives(state.method).require()
    lattice = state.lattice
    mesh = lattice.mesh
    with use_threads():
        on_wedge = _response(state, _field(state, gap))
        on_mesh = lattice.all_orbitals.on_mesh(on_wedge[..., None])[..., 0]
        gradient = Fourier(mesh, real=False).to_space(on_mesh)  # δλ = Σ_R Σ_ab δt_ab(R) gradient_ba(R)
    derivatives = []
    for parameter in inequivalent_hoppings(lattice.model, lattice.symmetry):
        *cell, a, b = parameter.entry
        slope = parameter.multiplicity * (parameter.unit * gradient[mesh.index(mesh.axes @ cell), b, a]).real
        derivatives.append(Derivative(parameter.hopping, "real" if parameter.unit == 1 else "imaginary", float(slope)))
    return sorted(derivatives, key=lambda derivative: -abs(derivative.slope))


def require_conserving(settings: FlexSettings) -> None:
    if settings.subtract_static:
        raise InputError("derivatives need a conserving approximation, and subtract_static is none. Turn it off.")


def _product(*stacks: Array) -> Array:
    """The matrix product at each point and frequency, of stacks (point, n, n, frequency)."""
    total = np.moveaxis(stacks[0], -1, 1)
    for stack in stacks[1:]:
        total = total @ np.moveaxis(stack, -1, 1)
    return np.moveaxis(total, 1, -1)


def _field(state: NormalState, gap: Gap) -> Array:
    """B(k, iω > 0) = δλ/δG on the wedge: 2 [λ Δ Gᵀ(−k) Δ̄ + Σ[Q]] / ⟨tr Δ̄F⟩, where Δ̄(k, iω) = Δ(k, −iω)†.

    The first term is from the two propagators of the pair. The second is from V: it is the FLEX self-energy with
    Q = Σ w ΓMΓ in place of V.
    """
    lattice = state.lattice
    minus_k = lattice.mesh.negatives
    parity = 1 if gap.channel == "singlet" else -1  # Δ_ab(k) = parity × Δ_ba(−k)

    # All on the whole mesh, (N, n, n, ω > 0).
    green = lattice.restricted(state.green())
    backward = green[minus_k].conj()  # Gᵀ(−k)
    delta = gap.values.astype(complex)
    delta_bar = parity * delta[minus_k].conj()
    f = _product(green, delta, backward)

    over_frequencies = 2 * (state.basis.fermions.to_time @ state.basis.at_equal_time).real
    norm = np.einsum("kabw,kbaw,w", delta_bar, f, over_frequencies).real / len(f)
    through_pair = gap.eigenvalue * lattice.orbitals.averaged(_product(delta, backward, delta_bar))
    q = _through_ladders(state, _pair_fluctuation(state, f, parity), gap.channel)
    through_v = state.equations.exchange(q, state.equations.in_space(state.iterate.green))
    return 2 * (through_pair + through_v) / norm


def _pair_fluctuation(state: NormalState, f: Array, parity: int) -> Array:
    """M(q, iν) on the wedge, from F(k, iω > 0) on the mesh: M_db,ac(r, τ) = F̄_ba(r, τ) F_cd(−r, −τ)."""
    lattice = state.lattice
    vertices = lattice.vertices
    minus = lattice.mesh.negatives
    fourier = Fourier(lattice.mesh, real=False)
    to_time = state.basis.fermions.to_time

    # Pauli's principle gives the negative frequencies.
    f = transform(f, to_time) + parity * transform(f[minus].swapaxes(1, 2), to_time.conj())
    f = fourier.to_space(f)[minus]  # F(−r, τ)
    d, b = vertices.first[:, None], vertices.second[:, None]
    a, c = vertices.first, vertices.second
    # F̄_ba(r, τ) = F_ab(−r, τ)*, and F(−τ) = −F(β − τ).
    m = f[:, a, b].conj() * -np.roll(f, state.basis.half, axis=3)[:, c, d]
    return transform(lattice.pairs.averaged(fourier.to_momentum(m)), state.basis.bosons.from_time)


def _through_ladders(state: NormalState, m: Array, channel: str) -> Array:
    """Q = Σ w ΓMΓ over both ladders, with Γ = A(1 − χ⁰A)⁻¹ and w the ladder's weight in the pairing interaction."""
    vertices = state.lattice.vertices
    spin_weight = 1.5 if channel == "singlet" else -0.5
    bubble = np.moveaxis(state.iterate.bubble, -1, 1)
    q = np.zeros_like(m)
    for vertex, weight in (vertices.spin, spin_weight), (-vertices.charge, -0.5):
        gamma = np.moveaxis(vertex @ np.linalg.inv(np.eye(len(vertex)) - bubble @ vertex), 1, -1)
        q += weight * _product(gamma, m, gamma)
    return q


def _response(state: NormalState, field: Array) -> Array:
    """L(B): the change of ρ(k) on the wedge, (wedge, band, band), per unit of the field."""
    lattice = state.lattice
    step = _FIELD / np.abs(_product(lattice.restricted(state.iterate.green), field)).max()
    response = (_density_in(state, step * field) - _density_in(state, -step * field)) / (2 * step)
    if state.settings.hartree_fock == "change":
        # The Hartree-Fock term of the free bands, which is taken off, moves too.
        shift = lattice.embedded(lattice.hartree_fock(lattice.all_orbitals.mean(response))[None])
        step = _LEVEL_SHIFT * state.temperature / max(np.abs(shift).max(), 1e-12)
        _, raised = lattice.free_state(state.temperature, step * shift)
        _, lowered = lattice.free_state(state.temperature, -step * shift)
        response -= (raised - lowered) / (2 * step)
    return response


def _density_in(state: NormalState, field: Array) -> Array:
    """The self-consistent ρ(k) on the wedge when the field is added to Σ."""
    settings = replace(state.settings, tolerance=min(state.settings.tolerance, _TOLERANCE))
    equations = Equations(state.lattice, state.basis, settings, field=field)
    if state.method == "flex":
        solution = Loop(equations).converge(state.iterate.state, FAST._replace(depth=16), warm=True)
    else:
        solution = without_fluctuations(equations)
    if solution is None or not solution.converged:
        raise ConvergenceError("the response behind the derivatives did not converge. Use a sweep instead.", state)
    return in_time(solution.green, equations.to_density[:, None])[..., 0]
