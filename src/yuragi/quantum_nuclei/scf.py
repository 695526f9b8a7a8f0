"""The self-consistent field: PySCF solves point nuclei, and the quantum ones start from there. Atomic units."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError, warn
from yuragi.numerics.machine import thread_count
from yuragi.numerics.mixing import Anderson
from yuragi.progress import announce
from yuragi.quantum_nuclei.basis_check import BasisErrors, check_basis
from yuragi.quantum_nuclei.costs import solution_cost
from yuragi.quantum_nuclei.embedding import Embedding, Orbital
from yuragi.quantum_nuclei.free_atom_bands import MeshErrors, check_mesh
from yuragi.quantum_nuclei.system import System

_MOSTLY_VACUUM = 600.0  # bohr³ for each atom
_LEAST_GAP, _DEGENERATE = 0.02, 1e-3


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
    """A solution with quantum nuclei, beside that with points."""

    system: System
    electrons: Electrons
    with_points: Electrons  # the same with point nuclei
    orbitals: list[Orbital]
    filled: int  # bands
    mesh_errors: MeshErrors | None = None  # of a crystal, if it was checked
    basis_errors: tuple[BasisErrors, ...] = ()  # one for each orbital, if they were checked

    @property
    def energy(self) -> float:
        return self.electrons.energy


def gap_of(levels: Array, filled: int) -> float | None:
    """None if the basis has no empty level."""
    return float(levels[:, filled].min() - levels[:, filled - 1].max()) if filled < levels.shape[1] else None


def _fewer_waves(cell: Any, k: Array) -> Array | None:
    """PySCF balances its Ewald split for a solid. Across a vacuum, waves are dear and neighbours are few."""
    from pyscf.pbc.df import rsdf_builder

    guess = getattr(rsdf_builder, "_guess_omega", None)  # without it, PySCF's own choice stands
    return guess and (0.6 * np.array(guess(cell, k)[1])).astype(int) // 2 * 2 + 1


def _extrapolated(mixer: Anderson, fock: Array, error: Array) -> Array:
    """Pulay's mean of the Fock matrices whose error is least: Anderson's step, with no damped part."""
    flat, residual = (np.ascontiguousarray(own, complex).ravel().view(float) for own in (fock, error))
    mean = mixer.step(flat, np.pad(residual, (0, len(flat) - len(residual)))).view(complex).reshape(fock.shape)
    return mean if np.iscomplexobj(fock) else mean.real


class _Field:
    """PySCF's RHF or KRHF behind one face."""

    def __init__(self, system: System) -> None:
        self.cell, self.periodic = system.electrons(), system.mesh is not None
        if self.periodic:
            from pyscf.pbc import scf

            self.method = scf.KRHF(self.cell, system.wave_vectors, exxdiv="ewald").density_fit()
            if self.cell.vol > _MOSTLY_VACUUM * self.cell.natm:
                self.method.with_df.mesh = _fewer_waves(self.cell, system.wave_vectors)
        else:
            from pyscf import scf

            self.method = scf.hf.RHF(self.cell)
        self.method.chkfile, self.filled = None, self.cell.nelectron // 2
        self.core, self.overlap, self.guess = map(
            self._stacked, (self.method.get_hcore(), self.method.get_ovlp(), self.method.get_init_guess())
        )
        atoms = np.array([label[0] for label in self.cell.ao_labels(fmt=False)])
        self.guess *= np.equal.outer(atoms, atoms)  # a bond within the cell would break the lattice's symmetry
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
        X, name = self.orthonormal, "quantum nuclei" if nuclei else "point nuclei"
        mixer = Anderson(depth=9, mixing=0.0)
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
            # The guess is no projector, so its error says nothing.
            levels, vectors = self.diagonalised(fock if guessed else _extrapolated(mixer, fock, error))
            density = 2 * vectors[..., : self.filled] @ vectors[..., : self.filled].conj().swapaxes(1, 2)
        self.require_gap(levels)
        raise ConvergenceError(
            f"the field with {name} did not converge: after {most} steps the residual is {residual:.1e}. Raise "
            "max_iterations, or check that the structure has a gap.",
            {"iterations": most, "residual": residual},
        )

    def require_gap(self, levels: Array) -> None:
        gap = gap_of(levels, self.filled)
        if gap is not None and gap < (_LEAST_GAP if self.periodic else _DEGENERATE):
            kind = "a metal" if self.periodic else "an open shell"
            raise InputError(
                f"the filled and the empty levels meet, so this is {kind}. Only closed shells with a gap are treated."
            )


def solve_nomo(
    system: System,
    *,
    constrained: bool = False,
    tolerance: float = 1e-7,
    max_iterations: int = 100,
    omega: float | None = None,
    check: bool = True,
) -> State:
    """The ground state with quantum nuclei, beside that with points.

    constrained: hold the mean position of each nucleus on its site.
    tolerance: of FDS − SDF, in Hartree.
    max_iterations: of each of the two fields.
    omega: splits Ewald's sums, in 1/bohr; the result does not depend on it.
    check: warn of a metal that the mesh hides, of a coarse mesh, and of a poor nuclear basis. The displaced copies of a
        checked system need not repeat it.
    """
    from pyscf import lib

    system.check()
    solution_cost(system).require()
    with lib.with_omp_threads(thread_count()), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pyscf")
        mesh_errors = check_mesh(system) if check and system.mesh else None
        field = _Field(system)
        # Exchange opens a gap at any filling, so a metal shows only in the field of the free atoms.
        field.require_gap(field.diagonalised(field.core + field.potential(field.guess))[0])
        points, density = field.converged(field.guess, None, tolerance, max_iterations)
        field.require_gap(points.levels)
        if not system.quantum:
            return State(system, points, points, [], field.filled, mesh_errors)
        nuclei = Embedding(system, field.cell, constrained, omega)
        electrons, density = field.converged(density, nuclei, tolerance, max_iterations)
        nuclei.require_settled()
        field.require_gap(electrons.levels)
        basis_errors = tuple(check_basis(system, field.cell, density, orbital) for orbital in nuclei.orbitals if check)
    return State(system, electrons, points, nuclei.orbitals, field.filled, mesh_errors, basis_errors)
