"""Electron-phonon matrix elements from the change of the constrained Fock matrix, with the basis moving along.

g_mn,ν(k, q) = Σ_Iα e_Iα,ν(q)/√(2 M_I ω_qν) C_m(k + q)† [F′ − ε_n(k) A − ε_m(k + q) A†] C_n(k),   A_μν = ⟨∂μ|ν⟩
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import warn
from yuragi.models.mesh import Mesh
from yuragi.models.phonons import Phonons, signed_energies
from yuragi.models.supercell import Supercell
from yuragi.quantum_nuclei.scf import State
from yuragi.quantum_nuclei.surface import Evaluate, one_by_one
from yuragi.units import AMU, BOHR, HARTREE

SOFTEST = 5e-4  # eV; softer modes are rigid motions or unstable, and have no g
_SHIFT_TOLERANCE = 0.02  # of the largest deformation potential


class Coupling(NamedTuple):
    q: Array  # reduced
    bands: Array  # counted from 0
    potentials: Array  # (q, k, 3 n_atoms, m, n), eV/Å, for the displacement exp(2πi q·R) of one atom
    energies: Array  # (q, mode), eV
    elements: Array  # (q, k, mode, m, n), eV; NaN where the mode is rigid or unstable


def electron_phonon(
    state: State,
    phonons: Phonons,
    supercell: Sequence[int] = (1, 1, 1),
    bands: int = 3,
    step: float = 0.01,
    evaluate: Evaluate = one_by_one,
) -> Coupling:
    """Of a constrained state: for `bands` on each side of the gap, the k of its mesh and the q of the supercell."""
    system, large, cells = state.system, state.system.repeated(supercell), Supercell(np.array(supercell)).cells
    steps = step * np.eye(large.xyz.size)[: system.xyz.size]
    focks = np.array([own.fock for own in evaluate([large.moved(own) for own in (*steps, *-steps)])])
    changes = (focks[: len(steps)] - focks[len(steps) :]) / (2 * step)  # (3n, K, μ, ν)
    basis = large.electrons()
    slopes = np.array(
        basis.pbc_intor("int1e_ipovlp", kpts=large.wave_vectors) if system.mesh else basis.intor("int1e_ipovlp")
    )
    slopes, moving = slopes.reshape(-1, 3, basis.nao, basis.nao).swapaxes(0, 1), np.zeros_like(changes)
    for atom, (first, last) in enumerate(basis.aoslice_by_atom()[: len(system.xyz), 2:]):
        moving[3 * atom : 3 * atom + 3, :, first:last] = -slopes[:, :, first:last]
    chosen = np.arange(max(state.filled - bands, 0), min(state.filled + bands, state.electrons.levels.shape[1]))
    levels, k, q = state.electrons.levels[:, chosen], system.k, Mesh(tuple(supercell)).points
    # Each state is spread over the supercell with a norm of one in every cell.
    waves = np.einsum("kc,kmb->kcmb", np.exp(2j * np.pi * k @ cells.T), state.electrons.vectors[..., chosen])
    waves = waves.reshape(len(k), basis.nao, -1)
    potentials = np.empty((len(q), len(k), len(steps), len(chosen), len(chosen)), complex)
    for i, j in np.ndindex(len(q), len(k)):
        folded, end = _place(large.k, k[j] * supercell), _place(k, k[j] + q[i])
        F, A, left, right = changes[:, folded], moving[:, folded], waves[end].conj().T, waves[j]
        back = left @ A.conj().swapaxes(1, 2) @ right
        potentials[i, j] = (
            (left @ F @ right - left @ A @ right * levels[j] - levels[end, :, None] * back) * HARTREE / BOHR
        )
    _check_rigid_shift(potentials)
    squares, modes = np.linalg.eigh(phonons.per_mass(phonons.at(q)))
    energies = signed_energies(squares)
    frequencies = np.where(energies > SOFTEST, energies / HARTREE, np.nan)
    amplitudes = modes * (BOHR / np.sqrt(2 * AMU * system.masses.repeat(3)[:, None] * frequencies[:, None]))
    return Coupling(q, chosen, potentials, energies, np.einsum("qxv,qkxmn->qkvmn", amplitudes, potentials))


def _check_rigid_shift(potentials: Array) -> None:
    """Moving all atoms together moves no level, so what is left of that sum is the error of the differences."""
    shifts = np.einsum("kxnn->kxn", potentials[0])  # of each level at q = 0
    left = np.abs(shifts.reshape(len(shifts), -1, 3, shifts.shape[-1]).sum(axis=1)).max()
    if left > max(_SHIFT_TOLERANCE * np.abs(potentials).max(), 1e-3):
        warn(
            f"The electron-phonon elements are uncertain: a rigid shift seems to move a level by {left:.2g} eV/Å. "
            "Lower `tolerance`."
        )


def _place(points: Array, k: Array) -> int:
    return int(np.abs((points - k + 0.5) % 1 - 0.5).sum(axis=1).argmin())
