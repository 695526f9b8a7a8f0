"""The self-consistent field: PySCF solves point nuclei, and the quantum ones start from there. Atomic units."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError, warn
from yuragi.numerics.machine import thread_count
from yuragi.progress import announce
from yuragi.quantum_nuclei.embedding import Embedding, Orbital
from yuragi.quantum_nuclei.system import System

_LEAST_GAP = 0.02


class Electrons(NamedTuple):
    """Arrays start with k."""

    energy: float  # of everything, per cell
    fock: Array
    levels: Array
    vectors: Array
    iterations: int
    residual: float  # of FDS − SDF


@dataclass(frozen=True, eq=False)
class State:
    system: System
    electrons: Electrons
    with_points: Electrons  # the same with point nuclei
    orbitals: list[Orbital]
    filled: int  # bands

    @property
    def energy(self) -> float:
        return self.electrons.energy


def gap_of(levels: Array, filled: int) -> float | None:
    """None if the basis has no empty level."""
    return float(levels[:, filled].min() - levels[:, filled - 1].max()) if filled < levels.shape[1] else None


class _Field:
    """PySCF's RHF or KRHF behind one face."""

    def __init__(self, system: System) -> None:
        self.cell, self.periodic = system.electrons(), system.mesh is not None
        if self.periodic:
            from pyscf.pbc import scf

            self.method = scf.KRHF(self.cell, system.wave_vectors, exxdiv="ewald").density_fit()
        else:
            from pyscf import scf

            self.method = scf.hf.RHF(self.cell)
        self.method.chkfile, self.filled = None, self.cell.nelectron // 2
        self.core, self.overlap, self.guess = map(
            self._stacked, (self.method.get_hcore(), self.method.get_ovlp(), self.method.get_init_guess())
        )
        self.repulsion, self._latest = self.method.energy_nuc(), (np.empty(0), np.empty(0))
        sizes, vectors = np.linalg.eigh(self.overlap)
        dropped = (sizes < 1e-8).sum(axis=1).max()
        if dropped:
            warn(
                "The electronic basis is nearly dependent, and its worst combinations are dropped. Use a less diffuse "
                "one."
            )
        self.orthonormal = vectors[..., dropped:] / np.sqrt(sizes[:, None, dropped:])

    def _stacked(self, matrices: Any) -> Array:
        return np.array(matrices).reshape(-1, self.cell.nao, self.cell.nao)

    def potential(self, density: Array) -> Array:
        if density is not self._latest[0]:
            self._latest = (
                density,
                self._stacked(self.method.get_veff(self.cell, density if self.periodic else density[0])),
            )
        return self._latest[1]

    def diagonalised(self, fock: Array) -> tuple[Array, Array]:
        X = self.orthonormal
        levels, vectors = np.linalg.eigh(X.conj().swapaxes(1, 2) @ fock @ X)
        return levels, X @ vectors

    def converged(
        self, density: Array, nuclei: Embedding | None, tolerance: float, most: int
    ) -> tuple[Electrons, Array]:
        from pyscf.lib.diis import DIIS

        mixer, X, name = DIIS(incore=True), self.orthonormal, "quantum nuclei" if nuclei else "point nuclei"
        mixer.space, mixer.verbose = 10, 0
        for count in range(1, most + 1):
            potential, (extra, change) = self.potential(density), nuclei.relaxed(density) if nuclei else (0.0, 0.0)
            fock = self.core + potential + change
            error = X.conj().swapaxes(1, 2) @ fock @ density @ self.overlap @ X
            error -= error.conj().swapaxes(1, 2)
            residual, guessed = float(np.abs(error).max()), density is self.guess
            announce(
                name.capitalize(), np.log(max(residual, 1e-16)) / np.log(tolerance), f"step {count}: {residual:.1e}"
            )
            if residual < tolerance and not guessed:
                energy = (
                    np.einsum("kmn,knm->", self.core + potential / 2, density).real / len(X) + self.repulsion + extra
                )
                return Electrons(float(energy), fock, *self.diagonalised(fock), count, residual), density
            # The guess is no projector, so its error says nothing. DIIS is scaled, for its cut-off is absolute.
            levels, vectors = self.diagonalised(fock if guessed else mixer.update(fock, 1e3 * error))
            density = 2 * vectors[..., : self.filled] @ vectors[..., : self.filled].conj().swapaxes(1, 2)
        self.require_gap(levels)
        raise ConvergenceError(
            f"the field with {name} did not converge: after {most} steps the residual is {residual:.1e}. Raise "
            "max_iterations, or check that the structure has a gap.",
            {"iterations": most, "residual": residual},
        )

    def require_gap(self, levels: Array) -> None:
        if (gap := gap_of(levels, self.filled)) is not None and gap < _LEAST_GAP:
            kind = "a metal" if self.periodic else "an open shell"
            raise InputError(f"the gap is {gap:.3f} Ha, so this is {kind}. Only closed shells with a gap are treated.")

    def require_insulator(self, levels: Array) -> None:
        """Exchange opens a gap at any filling. A metal or an open shell shows once it is taken out again."""
        self.require_gap(levels)
        if self.filled == levels.shape[1]:
            return
        density = self._latest[0]
        coulomb = self._stacked(self.method.get_j(self.cell, density if self.periodic else density[0]))
        hartree = [
            eigh(X.conj().T @ own @ X, eigvals_only=True)
            for X, own in zip(self.orthonormal, self.core + coulomb, strict=True)
        ]
        if (gap_of(np.array(hartree), self.filled) or 0) < 0:
            kind = "a metal" if self.periodic else "an open shell"
            warn(f"Without exchange the gap closes, so this may be {kind}, for which the result means nothing.")


def solve_nomo(
    system: System,
    *,
    constrained: bool = False,
    tolerance: float = 1e-7,
    max_iterations: int = 100,
    omega: float | None = None,
) -> State:
    """If `constrained`, the mean position of each nucleus is held on its site. `omega` splits Ewald's sums."""
    from pyscf import lib

    system.check()
    with lib.with_omp_threads(thread_count()), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pyscf")
        field = _Field(system)
        points, density = field.converged(field.guess, None, tolerance, max_iterations)
        field.require_insulator(points.levels)
        if not system.quantum:
            return State(system, points, points, [], field.filled)
        nuclei = Embedding(system, field.cell, constrained, omega)
        electrons, _ = field.converged(density, nuclei, tolerance, max_iterations)
    return State(system, electrons, points, nuclei.orbitals, field.filled)
