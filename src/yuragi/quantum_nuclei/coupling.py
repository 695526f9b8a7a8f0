"""Electron-phonon matrix elements from the change of the constrained Fock matrix, with the basis moving along.

g_mn,ν(k, q) = Σ_Iα e_Iα,ν(q)/√(2 M_I ω_qν) C_m(k + q)† [F′ − ε_n(k) A − ε_m(k + q) A†] C_n(k),   A_μν = ⟨∂μ|ν⟩
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import warn
from yuragi.models.folding import around_gamma
from yuragi.models.mesh import Mesh
from yuragi.models.phonons import Phonons, signed_energies
from yuragi.models.supercell import Supercell
from yuragi.quantum_nuclei.scf import State
from yuragi.quantum_nuclei.surface import Evaluate, one_by_one, scheduled
from yuragi.quantum_nuclei.system import System
from yuragi.steps import HERE, Scheduler
from yuragi.units import AMU, BOHR, HARTREE

SOFTEST = 5e-4  # eV; softer modes are rigid motions or unstable, and have no g
_SHIFT_TOLERANCE = 0.02  # of the largest deformation potential
_NO_SHIFT = 1e-3  # eV/Å; so little passes even where all deformation potentials are small


class Coupling(NamedTuple):
    """Between the band n at k and the band m at k + q."""

    q: Array  # (q, 3), reduced
    bands: Array  # counted from 0
    potentials: Array  # (q, k, 3 n_atoms, m, n), eV/Å, for the displacement exp(2πi q·R) of one atom
    energies: Array  # (q, mode), eV
    elements: Array  # (q, k, mode, m, n), eV; NaN where the mode is rigid or unstable

    @property
    def largest(self) -> float:
        """The largest |g|, in eV."""
        return float(np.nan_to_num(np.abs(self.elements)).max())


def electron_phonon(
    state: State,
    phonons: Phonons,
    supercell: Sequence[int] = (1, 1, 1),
    bands: int = 3,
    step: float = 0.01,
    evaluate: Evaluate = one_by_one,
    *,
    scheduler: Scheduler = HERE,
) -> Coupling:
    """The deformation potentials and the elements g, at the k of the state's mesh and the q of the supercell.

    state: a constrained one.
    phonons: of the same system; they give the modes.
    supercell: three counts; the mesh must be a multiple of them.
    bands: how many on each side of the gap.
    step: of the central differences, in bohr.
    evaluate: solves a list of displaced systems, in place of the scheduler.
    scheduler: spreads and stores the displacements.
    """
    system = state.system
    q = Mesh(tuple(supercell)).points
    chosen = np.arange(max(state.filled - bands, 0), min(state.filled + bands, state.electrons.levels.shape[1]))
    potentials = _deformation_potentials(state, supercell, chosen, step, scheduled(evaluate, scheduler))
    _check_rigid_shift(potentials)

    squares, modes = np.linalg.eigh(phonons.per_mass(phonons.at(q)))  # (q, mode) and (q, 3 n_atoms, mode)
    energies = signed_energies(squares)
    frequencies = np.where(energies > SOFTEST, energies / HARTREE, np.nan)
    amplitudes = modes * (BOHR / np.sqrt(2 * AMU * system.masses.repeat(3)[:, None] * frequencies[:, None]))  # Å
    return Coupling(q, chosen, potentials, energies, np.einsum("qxv,qkxmn->qkvmn", amplitudes, potentials))


def _deformation_potentials(
    state: State, supercell: Sequence[int], bands: Array, step: float, evaluate: Evaluate
) -> Array:
    """C† [F′ − ε A − ε A†] C between the `bands`, (q, k, 3 n_atoms, m, n), in eV/Å."""
    system = state.system
    large = system.repeated(supercell)
    moves = step * np.eye(large.xyz.size)[: system.xyz.size]  # of the atoms of the first cell
    focks = np.array([point.fock for point in evaluate([large.moved(move) for move in (*moves, *-moves)])])
    fock_slopes = (focks[: len(moves)] - focks[len(moves) :]) / (2 * step)  # (3n, k of the supercell, μ, ν)
    basis_slopes = _basis_slopes(large, len(system.xyz))

    k = system.k
    q = Mesh(tuple(supercell)).points
    levels = state.electrons.levels[:, bands]
    # Each state is spread over the supercell with a norm of one in every cell.
    phases = np.exp(2j * np.pi * k @ Supercell(np.array(supercell)).cells.T)
    waves = np.einsum("kc,kmb->kcmb", phases, state.electrons.vectors[..., bands]).reshape(len(k), -1, len(bands))

    potentials = np.empty((len(q), len(k), len(moves), len(bands), len(bands)), complex)
    for transfer, initial in np.ndindex(len(q), len(k)):
        final = _index_among(k, k[initial] + q[transfer])
        folded = _index_among(large.k, k[initial] * supercell)
        bra = waves[final].conj().T
        ket = waves[initial]
        A = basis_slopes[:, folded]
        potentials[transfer, initial] = (
            bra @ fock_slopes[:, folded] @ ket
            - bra @ A @ ket * levels[initial]
            - levels[final, :, None] * (bra @ A.conj().swapaxes(1, 2) @ ket)
        )
    return potentials * HARTREE / BOHR


def _basis_slopes(system: System, atoms: int) -> Array:
    """A_μν = ⟨∂μ|ν⟩ as each of the first `atoms` moves along each axis, (3 atoms, k, μ, ν)."""
    basis = system.electrons()
    if system.mesh:
        gradients = np.array(basis.pbc_intor("int1e_ipovlp", kpts=system.wave_vectors))
    else:
        gradients = basis.intor("int1e_ipovlp")
    gradients = gradients.reshape(-1, 3, basis.nao, basis.nao).swapaxes(0, 1)  # (axis, k, μ, ν)
    slopes = np.zeros((atoms, *gradients.shape), gradients.dtype)
    for atom, (first, last) in enumerate(basis.aoslice_by_atom()[:atoms, 2:]):
        slopes[atom, :, :, first:last] = -gradients[:, :, first:last]  # a function depends on r − R
    return slopes.reshape(3 * atoms, *gradients.shape[1:])


def _check_rigid_shift(potentials: Array) -> None:
    """Moving all atoms together moves no level, so what is left of that sum is the error of the differences."""
    shifts = np.einsum("kxnn->kxn", potentials[0])  # of each level at q = 0
    by_atom = shifts.reshape(len(shifts), -1, 3, shifts.shape[-1])  # (k, atom, axis, band)
    rigid_shift = np.abs(by_atom.sum(axis=1)).max()
    if rigid_shift > max(_SHIFT_TOLERANCE * np.abs(potentials).max(), _NO_SHIFT):
        warn(
            "The electron-phonon elements are uncertain: a rigid shift seems to move a level by "
            f"{rigid_shift:.2g} eV/Å. Lower `tolerance`."
        )


def _index_among(points: Array, k: Array) -> int:
    """Which of the points, (n, 3), is k up to a reciprocal lattice vector."""
    return int(np.abs(around_gamma(points - k)).sum(axis=1).argmin())
