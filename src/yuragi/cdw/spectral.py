"""Eliashberg's function from the coupling: α²F(ω) = ½ Σ_qν λ_qν ω_qν δ(ω − ω_qν) / N_q."""

from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.cdw.dynamics import Dynamics
from yuragi.cdw.zone import fermi_surface_everywhere
from yuragi.errors import InputError, warn
from yuragi.models.mesh import Mesh
from yuragi.models.phonons import signed_energies

_NOISE = 1e-3  # eV; an uncoupled mode may be this unstable, as interpolated flexural ones often are


class ModeCouplings(NamedTuple):
    energies: Array  # ħω, eV
    strengths: Array  # they add up to λ
    dos: float  # at μ, per eV, spin and cell


def mode_couplings(dynamics: Dynamics, q_mesh: Mesh, temperature: float, *, adds_chi: bool = True) -> ModeCouplings:
    """λ_qν = Σ_kmn δ(ε_k) δ(ε_k+q) |g|² / (N N_F M ω²), with −f′ at this temperature for δ. Γ is left out."""
    response, short = dynamics.response, dynamics.short
    matrices = np.add(*dynamics.parts(q_mesh, temperature)) if adds_chi else short.per_mass(short.at(q_mesh.points))
    squares, modes = np.linalg.eigh(matrices[1:])
    surface = dynamics.scale * short.per_mass(fermi_surface_everywhere(response, temperature, q_mesh)[1:])
    weights, energies = np.einsum("qxm,qxm->qm", modes.conj(), surface @ modes).real, signed_energies(squares)
    if (dos := response.occupied(temperature)[1].sum() / response.mesh.size) < 1e-6:
        raise InputError("there are no states at the Fermi level, so the model is no metal. Check model.electrons.")
    if (unstable := (energies < -_NOISE) | ((energies <= 0) & (weights > 1e-6 * weights.max()))).any():
        worst = np.unravel_index(np.where(unstable, energies, 1).argmin(), energies.shape)
        raise InputError(
            f"the phonons are unstable: at q = {q_mesh.points[1 + worst[0]].round(4).tolist()} one has ω² < 0 "
            f"({1e3 * energies[worst]:.3g} meV), so the crystal distorts first. Use the `cdw` task, or a higher "
            "temperature."
        )
    if (energies <= 0).any():
        warn(f"{(energies <= 0).sum()} modes that do not couple have ω² just below zero, and were left out.")
    return ModeCouplings(
        energies[energies > 0], weights[energies > 0] / (squares[energies > 0] * dos * len(squares)), float(dos)
    )
