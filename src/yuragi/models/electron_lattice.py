"""Electrons in orbitals that may overlap, and how they couple to the atoms' displacements.

Moving x by exp(2πi q·R) scatters k to k + q with g_x,ab = Σ_R terms_x,ab(q, R) exp(2πi k·R), in eV/Å.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, suggest, warn
from yuragi.models.mesh import Mesh
from yuragi.models.phonons import Phonons
from yuragi.models.slater_koster import SlaterKoster
from yuragi.models.structure import Structure
from yuragi.models.tight_binding import TightBinding, gather_cells
from yuragi.models.written_out import named_orbitals

GENERAL_Q = np.array([0.137, 0.291, 0.419])  # a wave vector at which nothing cancels by symmetry

_LARGEST_COPY = 2e8  # bytes of a tabulated coupling that may be copied into memory
_BAND_TOLERANCE = 1e-6  # eV, by which orthogonal orbitals may change a band
_SMALLEST_HOPPING = 2e-9  # eV, that is kept among orthogonal orbitals
_MOST_ELEMENTS = 2e7  # of the matrices on the mesh on which those are made
_DEPENDENT = 1e-6  # an eigenvalue of the overlap below this makes the orbitals linearly dependent
_SAME_HOPPING = 1e-3  # eV; two hoppings that were typed with three decimals may differ by this


class Coupling(Protocol):
    @property
    def cells(self) -> Array: ...

    @property
    def moves(self) -> Array:
        """The displacements x that couple at all."""

    def at(self, q: Array) -> Array:
        """The terms, (operators, n_R, moves, n, n): of the hopping, then of the overlap if there is one."""

    def times(self, factor: float) -> "Coupling":
        """The same, stronger by this factor."""


@dataclass(frozen=True, eq=False)
class TwoCentre:
    """A coupling g_x = D_x(k) + D_x(k + q)†, as when a matrix element feels only the atoms at its two ends."""

    cells: Array  # as `gather_cells` gives them
    moves: Array  # the displacements x that couple at all
    terms: Array  # (operators, n_R, moves, n, n), of D

    @classmethod
    def of(cls, cells: Array, terms: Array) -> "TwoCentre":
        """From the terms of every x."""
        moves = np.flatnonzero(np.abs(terms).max(axis=(0, 1, 3, 4)) > 1e-12)
        return cls(cells, moves, terms[:, :, moves])

    def at(self, q: Array) -> Array:
        adjoint = self.terms[:, ::-1].conj().swapaxes(3, 4)  # D(−R)†, since the cells in reverse are their negatives
        phases = np.exp(2j * np.pi * self.cells @ q)
        return self.terms + phases[:, None, None, None] * adjoint

    def times(self, factor: float) -> "TwoCentre":
        return replace(self, terms=factor * self.terms)


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A coupling Σ data[Rg, x, Rk] exp(2πi (q·Rg + k·Rk)) of any range. The data may stay on disk."""

    cells: Array  # Rk
    shifts: Array  # Rg
    data: Array  # (Rg, x, Rk, b, a)
    cell_weights: Array  # (Rk, b, a), or what broadcasts to it
    shift_weights: Array  # (Rg, x, 1, b, a), likewise, with the unit

    @property
    def moves(self) -> Array:
        return np.arange(self.data.shape[1])

    def at(self, q: Array) -> Array:
        total = np.zeros(self.data.shape[1:], complex)
        phases = np.exp(2j * np.pi * self.shifts @ q)
        for phase, weights, block in zip(phases, self.shift_weights, self.data, strict=True):
            total += phase * weights * block
        return (total * self.cell_weights).transpose(1, 0, 3, 2)[None]

    def times(self, factor: float) -> "Tabulated":
        return replace(self, shift_weights=factor * self.shift_weights)

    def simplified(self) -> Coupling:
        """The same as a two-centre coupling, if it is one."""
        if self.data.nbytes > _LARGEST_COPY:
            return self
        data = (self.data * self.shift_weights * self.cell_weights).transpose(0, 2, 1, 4, 3)
        cells, places = gather_cells(self.cells)
        terms = np.zeros((1, len(cells), *data.shape[2:]), complex)
        terms[0, places] = data[~self.shifts.any(axis=1)].sum(axis=0)
        terms[0, len(cells) // 2] /= 2  # D and D† each hold half of the home cell's
        two_centre = TwoCentre.of(cells, terms)
        difference = np.zeros_like(terms)
        difference[:, places] = self.at(GENERAL_Q)
        difference[:, :, two_centre.moves] -= two_centre.at(GENERAL_Q)
        return two_centre if np.abs(difference).max() <= 1e-9 * np.abs(terms).max() else self


@dataclass(frozen=True, eq=False)
class ElectronLattice:
    """Electrons whose hoppings and overlaps follow the displacements of the atoms."""

    hamiltonian: TightBinding
    overlap: TightBinding | None = None  # S, with its unit diagonal
    coupling: Coupling | None = None
    bonds: SlaterKoster | None = None  # if the integrals are known at every distance
    repulsion: Phonons | None = None  # the force constants of a pair potential that goes with them
    calibration: float = 1.0  # a factor on χ that `coupling` holds already, and `bonds` do not

    @classmethod
    def from_bonds(cls, rigid: TightBinding, bonds: SlaterKoster) -> "ElectronLattice":
        """The bonds on top of hoppings that do not change as the atoms move."""
        values, slopes = (array[:, 0] for array in bonds.integrals())  # (2, element) and (2, element, 3)
        has_overlap = bool(values[1].any())
        cells, terms = bonds.terms(values)
        overlap = None
        if has_overlap:
            unit = replace(rigid, cells=np.zeros((1, 3), int), hoppings=np.eye(rigid.size)[None])
            overlap = unit.with_terms(cells, terms[1])
        coupling = _coupling_of(bonds, len(rigid.structure.labels), slopes if has_overlap else slopes[:1])
        model = cls(rigid.with_terms(cells, terms[0]), overlap, coupling, bonds)
        model.bands(Mesh(tuple(np.where(cells.any(axis=0), 6, 1))).points)  # refuses an overlap that is not positive
        return model

    @property
    def structure(self) -> Structure:
        return self.hamiltonian.structure

    @property
    def is_real(self) -> bool:
        """Time reversal holds, so that k and −k, and q and −q, give the same."""
        return bool(np.abs(self.hamiltonian.hoppings.imag).max() < 1e-9)

    def bands(self, k: Array) -> tuple[Array, Array]:
        """Energies, ascending, and states as columns with A†SA = 1."""
        return solve_bands(self.hamiltonian.hamiltonian(k), self.overlap.hamiltonian(k) if self.overlap else None)

    def alloyed(self, shifts: Mapping[str, float], electrons: float) -> "ElectronLattice":
        """With levels moved, by names like `Ti:d` (a virtual crystal), and electrons added (a rigid band)."""
        steps = np.zeros(self.hamiltonian.size)
        for name, step in shifts.items():
            steps[self._orbitals_named(name)] += step
        shifted = self.hamiltonian.with_terms(np.zeros((1, 3), int), np.diag(steps)[None])
        return replace(self, hamiltonian=shifted.with_electrons((shifted.electrons or 0.0) + electrons))

    def _orbitals_named(self, name: str) -> list[int]:
        """The index of one orbital, or those of a shell."""
        model = self.hamiltonian
        if name in model.labels or ":" not in name:
            named = [model.orbitals[model.index(name)]]
        else:
            named = list(named_orbitals(self.structure, [name]))
        indices = [index for index, orbital in enumerate(model.orbitals) if orbital in named]
        if not indices:
            raise InputError(f"the model has no orbital `{name}`. {suggest(name, model.labels)}")
        return indices

    def with_chi_scaled(self, factor: float) -> "ElectronLattice":
        """The same with a coupling that gives `factor` times the χ, which is quadratic in it."""
        if factor == 1 or self.coupling is None:
            return self
        return replace(self, coupling=self.coupling.times(factor**0.5), calibration=self.calibration * factor)

    def with_hamiltonian(self, hamiltonian: TightBinding) -> "ElectronLattice":
        """This coupling on other electrons in the same orbitals, such as those with other levels or another filling."""
        if self.overlap:
            raise InputError("the coupling's orbitals overlap, so it fits only its own electrons. Remove [model].")
        if hamiltonian.labels != self.hamiltonian.labels:
            raise InputError(
                f"the coupling is among the orbitals {', '.join(self.hamiltonian.labels)}, and the model has "
                f"{', '.join(hamiltonian.labels)}. Give the same ones, in the same order."
            )
        difference = self.hamiltonian.with_terms(hamiltonian.cells, -hamiltonian.hoppings)
        largest = np.abs(difference.hoppings[difference.cells.any(axis=1)]).max(initial=0)
        if largest > _SAME_HOPPING:
            warn(
                f"The model's hoppings differ by up to {largest:.2g} eV from those that the coupling was made for. It "
                "holds only if the orbitals are the same, with the same signs."
            )
        on_our_atoms = replace(hamiltonian, structure=self.structure, orbitals=self.hamiltonian.orbitals)
        return replace(self, hamiltonian=on_our_atoms)

    def orthogonal(self) -> TightBinding:
        """The same bands to about 1e-6 eV, in Löwdin's orbitals: S^−½ H S^−½."""
        if self.overlap is None:
            return self.hamiltonian
        trial_points = np.random.default_rng(0).random((20, 3))
        exact = self.bands(trial_points)[0]
        least = 2 * np.abs(self.hamiltonian.cells).max(axis=0) + 1  # points that hold the hoppings themselves
        reach = np.abs(self.overlap.cells).max(axis=0)
        for count in 4, 8, 12, 18, 28, 44:  # S^−½ reaches many times as far as S
            mesh = Mesh(tuple(least + count * reach))
            if mesh.size * self.overlap.size**2 > _MOST_ELEMENTS:
                break
            orthogonal = self._orthogonal_on(mesh, self.overlap)
            if np.abs(orthogonal.energies(trial_points) - exact).max() < _BAND_TOLERANCE:
                return orthogonal
        raise InputError("the overlap reaches too far for orthogonal orbitals, which this task needs. Lower it.")

    def _orthogonal_on(self, mesh: Mesh, overlap: TightBinding) -> TightBinding:
        values, vectors = np.linalg.eigh(mesh.evaluate(overlap.cells, overlap.hoppings))
        _require_positive(values.min())
        root = vectors / np.sqrt(values)[:, None] @ vectors.conj().swapaxes(1, 2)  # S^−½
        matrices = root @ mesh.evaluate(self.hamiltonian.cells, self.hamiltonian.hoppings) @ root
        cells, terms = mesh.fourier_terms(self.structure, matrices)
        is_kept = np.abs(terms).max(axis=(1, 2)) > _SMALLEST_HOPPING
        hoppings = terms[is_kept].real if self.is_real else terms[is_kept]
        return replace(self.hamiltonian, cells=cells[is_kept], hoppings=hoppings)


def _coupling_of(bonds: SlaterKoster, atoms: int, slopes: Array) -> TwoCentre:
    """From the gradient of each matrix element with its bond's vector, (operators, element, 3)."""
    pairs, rows, columns = bonds.elements
    cells, places = gather_cells(pairs.cells)
    opposite_places = len(cells) - 1 - places
    n = len(bonds.orbitals)
    # D holds what the atom on the left does: its move shortens the bond's vector, and lengthens the partner's.
    pull = np.zeros((len(slopes), len(cells), atoms, n, n, 3))
    pull[:, places, pairs.ends[:, 0], rows, columns] -= slopes
    pull[:, opposite_places, pairs.ends[:, 1], columns, rows] += slopes
    return TwoCentre.of(cells, np.moveaxis(pull, 5, 3).reshape(len(slopes), len(cells), -1, n, n))


def _require_positive(lowest: float) -> None:
    if lowest < _DEPENDENT:
        raise InputError(
            f"the overlap matrix is not positive: it has the eigenvalue {lowest:.3g}. Lower the bonds' `overlap`."
        )


def _inverse_of_lower(stack: Array) -> Array:
    """LAPACK's triangular inverse has a sixth of the work, which outweighs a loop for large matrices."""
    if stack.shape[-1] < 24:
        return np.linalg.inv(stack)
    from scipy.linalg import get_lapack_funcs

    invert = get_lapack_funcs("trtri", [stack])
    return np.reshape([invert(matrix, lower=True)[0] for matrix in stack.reshape(-1, *stack.shape[-2:])], stack.shape)


def _orthogonaliser(overlaps: Array) -> Array:
    """L⁻¹ for S = LL†."""
    try:
        inverse = _inverse_of_lower(np.linalg.cholesky(overlaps))
    except np.linalg.LinAlgError:
        inverse = np.array([np.inf])
    if np.abs(inverse).max() > _DEPENDENT**-0.5:
        _require_positive(np.linalg.eigvalsh(overlaps).min())
    return inverse


def solve_levels(hamiltonians: Array, overlaps: Array | None) -> Array:
    """The energies of `solve_bands` alone, in half the time."""
    if overlaps is None:
        return np.linalg.eigvalsh(hamiltonians)
    inverse = _orthogonaliser(overlaps)
    return np.linalg.eigvalsh(inverse @ hamiltonians @ inverse.conj().swapaxes(-1, -2))


def solve_bands(hamiltonians: Array, overlaps: Array | None) -> tuple[Array, Array]:
    """Energies, ascending, and states as columns with A†SA = 1, for stacks of H and S."""
    if overlaps is None:
        return np.linalg.eigh(hamiltonians)
    inverse = _orthogonaliser(overlaps)
    back = inverse.conj().swapaxes(-1, -2)
    energies, states = np.linalg.eigh(inverse @ hamiltonians @ back)
    return energies, back @ states
