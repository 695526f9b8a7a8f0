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

TOLERANCE = 1e-7  # Ha, of FDS − SDF, by default
MAX_ITERATIONS = 100

_MOSTLY_VACUUM = 600.0  # bohr³ for each atom
_LEAST_GAP = 0.02  # Ha; a crystal with less is a metal
_DEGENERATE = 1e-3  # Ha; a molecule with a smaller gap has an open shell
_DEPENDENT = 1e-8  # an eigenvalue of the overlap, below which a combination of functions is dropped


class Electrons(NamedTuple):
    """A converged field, in Hartree."""

    energy: float  # of everything, per cell
    fock: Array  # (k, μ, ν)
    levels: Array  # (k, band)
    vectors: Array  # (k, μ, band)
    iterations: int
    residual: float  # of FDS − SDF


@dataclass(frozen=True, eq=False)
class State:
    """A solution with quantum nuclei, beside that with points. In atomic units."""

    system: System
    electrons: Electrons
    with_points: Electrons  # the same with point nuclei
    orbitals: list[Orbital]  # one for each quantum nucleus
    filled: int  # bands
    mesh_errors: MeshErrors | None = None  # of a crystal, if it was checked
    basis_errors: tuple[BasisErrors, ...] = ()  # one for each orbital, if they were checked

    @property
    def energy(self) -> float:
        return self.electrons.energy


def gap_of(levels: Array, filled: int) -> float | None:
    """Over all k of the `levels`, (k, band); None if the basis has no empty level."""
    if filled >= levels.shape[1]:
        return None
    return float(levels[:, filled].min() - levels[:, filled - 1].max())


def _fewer_waves(cell: Any, k: Array) -> Array | None:
    """PySCF balances its Ewald split for a solid. Across a vacuum, waves are dear and neighbours are few."""
    from pyscf.pbc.df import rsdf_builder

    guess = getattr(rsdf_builder, "_guess_omega", None)
    if guess is None:  # PySCF's own choice then stands
        return None
    counts = (0.6 * np.array(guess(cell, k)[1])).astype(int)
    return counts // 2 * 2 + 1  # odd


def _hartree_fock(system: System, cell: Any) -> Any:
    """PySCF's RHF for a molecule, and its KRHF for a crystal."""
    if system.mesh is None:
        from pyscf.scf.hf import RHF

        return RHF(cell)
    from pyscf.pbc.scf import KRHF

    method = KRHF(cell, system.wave_vectors, exxdiv="ewald").density_fit()
    if cell.vol > _MOSTLY_VACUUM * cell.natm:
        method.with_df.mesh = _fewer_waves(cell, system.wave_vectors)
    return method


def _orthonormal(overlap: Array) -> Array:
    """X with X†SX = 1, (k, μ, combination). Every k loses as many combinations as the worst."""
    sizes, vectors = np.linalg.eigh(overlap)
    dropped = (sizes < _DEPENDENT).sum(axis=1).max()
    if dropped:
        warn(
            "The electronic basis is nearly dependent, and its worst combinations are dropped. Use a less diffuse one."
        )
    return vectors[..., dropped:] / np.sqrt(sizes[:, None, dropped:])


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(1, 2)


def _extrapolated(mixer: Anderson, fock: Array, error: Array) -> Array:
    """Pulay's mean of the Fock matrices whose error is least: Anderson's step, with no damped part."""
    flat, residual = (np.ascontiguousarray(matrices, complex).ravel().view(float) for matrices in (fock, error))
    residual = np.pad(residual, (0, len(flat) - len(residual)))  # it is shorter if combinations were dropped
    mean = mixer.step(flat, residual).view(complex).reshape(fock.shape)
    return mean if np.iscomplexobj(fock) else mean.real


class _Field:
    """The electrons of a molecule or a crystal behind one face. All matrices are (k, μ, ν)."""

    def __init__(self, system: System) -> None:
        self.cell = system.electrons()
        self.periodic = system.mesh is not None
        self.filled = self.cell.nelectron // 2
        self.method = _hartree_fock(system, self.cell)
        self.method.chkfile = None

        self.core = self._stacked(self.method.get_hcore())
        self.overlap = self._stacked(self.method.get_ovlp())
        self.guess = self._stacked(self.method.get_init_guess())  # a density
        atoms = np.array([label[0] for label in self.cell.ao_labels(fmt=False)])
        self.guess *= np.equal.outer(atoms, atoms)  # a bond within the cell would break the lattice's symmetry
        self.repulsion = self.method.energy_nuc()
        self.orthonormal = _orthonormal(self.overlap)
        self._last_density = self._last_potential = np.empty(0)

    def _stacked(self, matrices: Any) -> Array:
        return np.array(matrices).reshape(-1, self.cell.nao, self.cell.nao)

    def potential(self, density: Array) -> Array:
        """J − K/2. The last is kept, since each stage starts from the density with which the one before ended."""
        if density is not self._last_density:
            potential = self.method.get_veff(self.cell, density if self.periodic else density[0])
            self._last_density = density
            self._last_potential = self._stacked(potential)
        return self._last_potential

    def diagonalised(self, fock: Array) -> tuple[Array, Array]:
        """The levels, (k, band), and their vectors, (k, μ, band)."""
        X = self.orthonormal
        levels, vectors = np.linalg.eigh(_adjoint(X) @ fock @ X)
        return levels, X @ vectors

    def converged(
        self, density: Array, nuclei: Embedding | None, tolerance: float, max_iterations: int
    ) -> tuple[Electrons, Array]:
        """The self-consistent electrons and their density, from this `density` on; with no `nuclei`, among points."""
        X = self.orthonormal
        name = "quantum nuclei" if nuclei else "point nuclei"
        mixer = Anderson(depth=9, mixing=0.0)
        for count in range(1, max_iterations + 1):
            potential = self.potential(density)
            nuclear_energy, nuclear_potential = nuclei.relaxed(density) if nuclei else (0.0, 0.0)
            fock = self.core + potential + nuclear_potential

            error = _adjoint(X) @ fock @ density @ self.overlap @ X
            error -= _adjoint(error)  # FDS − SDF
            residual = float(np.abs(error).max())
            progress = np.log(max(residual, 1e-16)) / np.log(tolerance)
            announce(name.capitalize(), progress, f"step {count}: {residual:.1e}")

            is_guess = density is self.guess  # which is no projector, so that its error says nothing
            if residual < tolerance and not is_guess:
                electronic = np.einsum("kmn,knm->", self.core + potential / 2, density).real / len(X)
                energy = float(electronic + self.repulsion + nuclear_energy)
                return Electrons(energy, fock, *self.diagonalised(fock), count, residual), density
            levels, vectors = self.diagonalised(fock if is_guess else _extrapolated(mixer, fock, error))
            occupied = vectors[..., : self.filled]
            density = 2 * occupied @ _adjoint(occupied)
        self.require_gap(levels)
        raise ConvergenceError(
            f"the field with {name} did not converge: after {max_iterations} steps the residual is {residual:.1e}. "
            "Raise max_iterations, or check that the structure has a gap.",
            {"iterations": max_iterations, "residual": residual},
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
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    omega: float | None = None,
    check: bool = True,
) -> State:
    """The ground state with quantum nuclei, beside that with points.

    system: a molecule or a crystal.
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
        atomic_levels, _ = field.diagonalised(field.core + field.potential(field.guess))
        field.require_gap(atomic_levels)
        points, density = field.converged(field.guess, None, tolerance, max_iterations)
        field.require_gap(points.levels)
        if not system.quantum:
            return State(system, points, points, [], field.filled, mesh_errors)
        nuclei = Embedding(system, field.cell, constrained, omega)
        electrons, density = field.converged(density, nuclei, tolerance, max_iterations)
        nuclei.require_settled()
        field.require_gap(electrons.levels)
        checked = nuclei.orbitals if check else []
        basis_errors = tuple(check_basis(system, field.cell, density, orbital) for orbital in checked)
    return State(system, electrons, points, nuclei.orbitals, field.filled, mesh_errors, basis_errors)
