"""The free energy of a crystal that is distorted in a supercell, and its gradient.

F(u) = F_el(u) + ½ u·C u − F_el′(0)·u. The states at k + Q, for the wave vectors Q that the supercell allows, are the
basis, so that unfolding is free. The hoppings are linear in u, with C = C_short; or exact, with C = C_short − D2.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.models.arguments import check_temperature
from yuragi.models.electron_lattice import ElectronLattice, solve_bands, solve_levels
from yuragi.models.mesh import Mesh
from yuragi.models.slater_koster import SlaterKoster
from yuragi.models.supercell import Supercell, SupercellLike, as_supercell
from yuragi.models.tight_binding import gather_cells
from yuragi.numerics.fermi import chemical_potential, fermi
from yuragi.numerics.limits import require_memory
from yuragi.numerics.machine import in_parallel
from yuragi.response.dynamics import Dynamics
from yuragi.response.susceptibility import blocks_of

_BLOCK = 2**17  # matrix elements worked on at once; arrays of all k would spend their time on fresh memory


def fitting_mesh(mesh: Mesh, supercell: Supercell, model: ElectronLattice) -> Mesh:
    """The mesh itself if it holds the supercell's wave vectors; else one as dense that does."""
    repeats = mesh.supercell @ np.linalg.inv(supercell.matrix)
    if np.allclose(repeats, np.rint(repeats)):
        return mesh
    cell = model.structure.cell
    hops = model.hamiltonian.cells.any(axis=0)  # along each lattice vector
    steps = mesh.axes / np.array(mesh.shape)[:, None] * hops
    spacing = np.linalg.norm(steps @ np.linalg.inv(cell).T, axis=1).max()
    zone_edges = np.linalg.norm(np.linalg.inv(supercell.matrix @ cell).T, axis=1)  # the supercell's, in the same unit
    counts = np.where(supercell.matrix[:, hops].any(axis=1), np.ceil(zone_edges / spacing), 1)
    return Mesh.of_supercell(counts[:, None] * supercell.matrix)


def memory_needed(model: ElectronLattice, mesh: Mesh, supercell: Supercell) -> float:
    """Bytes at the peak of a free energy with its gradient."""
    copies = 10 if model.overlap else 5  # of a complex matrix at every k
    return 16.0 * mesh.size * supercell.size * model.hamiltonian.size**2 * copies


def _distinct_points(mesh: Mesh, q: Array, is_real: bool) -> tuple[Array, Array]:
    """One k for each set k + Q, and with time reversal for −k too: (k, 3); and how many points each stands for."""
    steps = np.rint(q @ np.linalg.inv(mesh.axes) * mesh.shape).astype(int)
    firsts = mesh.index(mesh.steps[:, None] + steps).min(axis=1)
    if is_real:
        firsts = np.minimum(firsts, firsts[mesh.negatives])
    chosen, counts = np.unique(firsts, return_counts=True)
    return mesh.points[chosen], counts


class _Basis(NamedTuple):
    """The undistorted crystal at each k + Q."""

    plain: Array  # H, and S if the orbitals overlap: (operators, k, Q, n, n)
    phases: Array  # exp(2πi (k + Q)·R) for the coupling's cells, (k, Q, R)


class _Levels(NamedTuple):
    displacements: Array
    energies: Array  # (k, state)
    mu: float


def _undistorted(plain: Array, with_states: bool) -> tuple[Array, Array]:
    """Energies and states of the supercell from H and S, (operators, k, Q, n, n), where no two k + Q mix."""
    operators, points, count, n, _ = plain.shape
    energies, vectors = solve_bands(plain[0], plain[1] if operators > 1 else None)
    energies = energies.reshape(points, -1)
    if not with_states:
        return np.sort(energies), np.zeros((0, count * n, count * n), complex)
    states = np.zeros((points, count, n, count * n), complex)
    ranks = energies.argsort().argsort().reshape(points, count, n)  # the column of each state, once they are sorted
    k, wave, _ = np.indices(ranks.shape, sparse=True)
    states[k, wave, :, ranks] = vectors.swapaxes(2, 3)
    return np.sort(energies), states.reshape(-1, count * n, count * n)


class Distortion:
    """A crystal in a supercell. Displacements `u` are (cells, atoms, 3), in Å; energies are in eV per primitive cell.

    dynamics: the force constants, and the electrons. A mesh that does not hold the supercell's wave vectors is replaced
        by one as dense that does.
    supercell: in which the displacements repeat.
    temperature: in eV.
    exact: follow the Slater-Koster bonds exactly, and not to first order in `u`.
    """

    def __init__(
        self, dynamics: Dynamics, supercell: SupercellLike, temperature: float, *, exact: bool = False
    ) -> None:
        supercell = as_supercell(supercell)
        check_temperature(temperature)
        model = dynamics.response.model
        if model.coupling is None or (exact and (model.bonds is None or dynamics.scale * model.calibration != 1)):
            raise InputError(
                "a distortion needs a coupling; the exact one needs Slater-Koster bonds, and no calibration."
            )
        mesh = fitting_mesh(dynamics.response.mesh, supercell, model)
        require_memory(memory_needed(model, mesh, supercell), "the supercell", "Use a smaller one, or a coarser mesh.")
        self.dynamics = dynamics if mesh is dynamics.response.mesh else dynamics.on_mesh(mesh)
        self.model = model
        self.supercell = supercell
        self.temperature = temperature
        self.is_exact = exact
        self.shape = (supercell.size, len(model.structure.labels), 3)  # of u
        self._coupling = model.coupling
        self._bonds = model.bonds if exact else None

        waves = Mesh.of_supercell(supercell.matrix)
        self.q = waves.points  # the Q, with Γ first
        self._transfers = waves.index(waves.steps[:, None] - waves.steps)  # the index of Q_i − Q_j
        self._waves = np.exp(2j * np.pi * supercell.cells @ self.q.T)  # (cells, Q)

        rigid = self.dynamics.rigid(temperature)
        if exact:  # the electrons then give D2 themselves
            rigid = rigid.plus(self.dynamics.response.springs(temperature), -1.0)
        self._stiffness = rigid.at(self.q)

        k, counts = _distinct_points(mesh, self.q, model.is_real)
        self.weights = counts / mesh.size / supercell.size  # of each k
        self._sampled = self._basis(k)
        self._latest: _Levels | None = None
        self._energy_at_rest, self._gradient_at_rest = self._electronic(np.zeros(self.shape))

    def _basis(self, k: Array) -> _Basis:
        points = (k[:, None] + self.q).reshape(-1, 3)
        operators = [operator for operator in (self.model.hamiltonian, self.model.overlap) if operator]
        plain = np.array([operator.hamiltonian(points) for operator in operators])
        phases = np.exp(2j * np.pi * points @ self._coupling.cells.T)
        k_and_q = len(k), len(self.q)
        return _Basis(plain.reshape(len(plain), *k_and_q, *plain.shape[2:]), phases.reshape(*k_and_q, -1))

    @cached_property
    def _linear(self) -> Array:
        """(Q, moves, operators, R, n, n)."""
        return self.dynamics.scale**0.5 * np.array([self._coupling.at(q) for q in self.q]).transpose(0, 3, 1, 2, 4, 5)

    def _changes(self, u: Array) -> tuple[Array, Array]:
        """The waves of the change of the matrix elements, (Q, operators, R, n, n); and the exact integrals' slopes."""
        count = len(self.q)
        if self._bonds is None:
            amplitudes = self._waves.conj().T @ u.reshape(count, -1)[:, self._coupling.moves] / count  # (Q, moves)
            return np.einsum("qx,qx...->q...", amplitudes, self._linear), np.zeros(0)
        operators = len(self._sampled.plain)
        n = self.model.hamiltonian.size
        bonds = self._bonds.bonds
        stretches = u[self._ends(bonds.cells), bonds.ends[:, 1]] - u[:, bonds.ends[:, 0]]  # (cells, bond, 3)
        values, slopes = self._bonds.integrals(stretches)
        waves = self._waves.conj().T @ (values - self._bonds.integrals()[0])[:operators] / count
        pairs, rows, columns = self._bonds.elements
        terms = np.zeros((count, operators, len(self._coupling.cells), n, n), complex)
        terms[:, :, gather_cells(pairs.cells)[1], rows, columns] = waves.swapaxes(0, 1)
        # A partner starts in the cell where its element ends.
        phases = np.exp(2j * np.pi * self.q @ self._coupling.cells.T)[:, None, :, None, None]
        return terms + phases * terms[:, :, ::-1].swapaxes(3, 4), slopes[:operators]

    def _ends(self, cells: Array) -> Array:
        """The cell of the supercell that lies so far from each of its cells, (cells, n), for steps (n, 3)."""
        return self.supercell.locate(self.supercell.cells[:, None] + cells)[0]

    def _matrices(self, changes: Array, plain: Array, phases: Array) -> tuple[Array, Array | None]:
        """H and S of the distorted crystal, each (k, Q n, Q n), in a `_basis`."""
        operators, points, count, n, _ = plain.shape
        matrices: Array = np.empty((operators, points, count, n, count, n), complex)
        for j in range(count):
            blocks = np.tensordot(phases[:, j], changes[self._transfers[:, j]], (1, 2))  # (k, i, operators, n, n)
            matrices[:, :, :, :, j] = blocks.transpose(2, 0, 1, 3, 4)
            matrices[:, :, j, :, j] += plain[:, :, j]
        matrices = matrices.reshape(operators, points, count * n, count * n)
        return matrices[0], matrices[1] if operators > 1 else None

    def _solve(self, changes: Array, basis: _Basis, with_states: bool = True) -> tuple[Array, Array]:
        """Energies, (k, state), ascending; and the states as columns, if they are wanted."""
        plain, phases = basis
        if not changes.any():
            return _undistorted(plain, with_states)
        points = len(phases)
        size = len(self.q) * self.model.hamiltonian.size
        energies = np.empty((points, size))
        states = np.empty((points if with_states else 0, size, size), complex)

        def solve(share: slice) -> None:
            for part in blocks_of(share, _BLOCK // size**2):
                matrices = self._matrices(changes, plain[:, part], phases[part])
                if with_states:
                    energies[part], states[part] = solve_bands(*matrices)
                else:
                    energies[part] = solve_levels(*matrices)

        in_parallel(solve, points, 20 * points * size**2)
        return energies, states

    def levels(self, u: Array) -> tuple[Array, float]:
        """The energies on the mesh, whose points have `weights`, and μ."""
        if self._latest is None or not np.array_equal(self._latest.displacements, u):  # `energy` often had this u
            energies = self._solve(self._changes(u)[0], self._sampled, with_states=False)[0]
            self._latest = _Levels(u.copy(), energies, self._mu(energies))
        return self._latest.energies, self._latest.mu

    def _mu(self, energies: Array) -> float:
        electrons = self.model.hamiltonian.electrons or 0.0
        return chemical_potential(energies, self.weights, electrons, self.temperature)

    def unfolded(self, u: Array, k: Array) -> tuple[Array, Array]:
        """The energies at k of the primitive zone, and the share of each state that belongs to that k."""
        energies, states = self._solve(self._changes(u)[0], self._basis(k))
        duals = np.linalg.inv(states).swapaxes(1, 2) if self.model.overlap else states.conj()  # Mulliken's shares
        return energies, (duals * states)[:, : self.model.hamiltonian.size].real.sum(axis=1)

    def _free(self, energies: Array, mu: float) -> float:
        """F_el in eV, at a fixed number of electrons."""
        grand = -2 * self.temperature * self.weights @ np.logaddexp(0, (mu - energies) / self.temperature).sum(axis=1)
        return float(grand + mu * (self.model.hamiltonian.electrons or 0.0))

    def _pull(self, energies: Array, states: Array, mu: float, shape: tuple[int, ...]) -> Array:
        """∂F_el/∂changes, which have this shape: the density matrix for H, and minus that of the energy for S."""
        count, operators, _, n, _ = shape
        filled = 2 * self.weights[:, None] * fermi(energies - mu, self.temperature)
        kept = slice(int((filled.max(axis=0) > 1e-14 * filled.max()).sum()))  # the states above are empty
        factors = np.array([filled, -filled * energies])[:operators, :, None, kept]
        pull = np.zeros(shape, complex)
        for part in blocks_of(slice(0, len(states)), _BLOCK // (count * n) ** 2):
            occupied = states[part, :, kept]
            phases = self._sampled.phases[part]
            densities = occupied.conj() * factors[:, part] @ occupied.swapaxes(1, 2)
            densities = densities.reshape(operators, -1, count, n, count, n)
            for j in range(count):
                waves = np.tensordot(phases[:, j], densities[:, :, :, :, j], (0, 1))  # (R, operators, i, n, n)
                pull[self._transfers[:, j]] += waves.transpose(2, 1, 0, 3, 4)
        return pull

    def _electronic(self, u: Array) -> tuple[float, Array]:
        """F_el and its gradient."""
        changes, slopes = self._changes(u)
        energies, states = self._solve(changes, self._sampled)
        mu = self._mu(energies)
        free = self._free(energies, mu)
        pull = self._pull(energies, states, mu, changes.shape)
        if self._bonds is None:
            return free, self._linear_gradient(pull)
        return free, self._exact_gradient(self._bonds, pull, slopes)

    def _linear_gradient(self, pull: Array) -> Array:
        count = len(self.q)
        waves = np.einsum("qxe,qe->qx", self._linear.reshape(count, -1, pull[0].size), pull.reshape(count, -1))
        gradient = np.zeros((count, self.model.structure.positions.size))
        gradient[:, self._coupling.moves] = (self._waves.conj() @ waves).real / count
        return gradient.reshape(self.shape)

    def _exact_gradient(self, bonds: SlaterKoster, pull: Array, slopes: Array) -> Array:
        """`slopes` are those of each matrix element in each cell: (operators, cells, element, 3)."""
        count = len(self.q)
        pairs, rows, columns = bonds.elements
        on_elements = pull[:, :, gather_cells(pairs.cells)[1], rows, columns]  # (Q, operators, element)
        weights = 2 * np.einsum("cq,qoe->oce", self._waves.conj(), on_elements).real / count  # with each partner
        tensions = np.einsum("oce,ocex->cex", weights, slopes)
        gradient = np.zeros(self.shape)
        np.add.at(gradient, (self._ends(pairs.cells), pairs.ends[:, 1]), tensions)
        np.add.at(gradient, (np.arange(count)[:, None], pairs.ends[:, 0]), -tensions)
        return gradient

    def apply(self, matrices: Array, u: Array) -> Array:
        """A matrix for each Q, acting on displacements."""
        waves = self._waves.conj().T @ u.reshape(len(self.q), -1) / len(self.q)
        return (self._waves @ np.einsum("qxy,qy->qx", matrices, waves)).real.reshape(u.shape)

    def energy(self, u: Array) -> float:
        """The free energy alone, which needs no states and so takes a third of the time."""
        elastic = self.apply(self._stiffness, u) / len(self.q)
        return self._total(self._free(*self.levels(u)), u, elastic)

    def free_energy(self, u: Array) -> tuple[float, Array]:
        """Relative to the undistorted crystal, in eV, and its gradient."""
        electronic, gradient = self._electronic(u)
        elastic = self.apply(self._stiffness, u) / len(self.q)
        return self._total(electronic, u, elastic), gradient - self._gradient_at_rest + elastic

    def _total(self, electronic: float, u: Array, elastic: Array) -> float:
        """F(u) − F(0), from F_el(u) and C u."""
        return electronic - self._energy_at_rest + float(np.sum(u * (elastic / 2 - self._gradient_at_rest)))

    def wave(self, q: Array, pattern: Array) -> Array:
        """Re[pattern exp(2πi q·R)]."""
        return (np.exp(2j * np.pi * self.supercell.cells @ q)[:, None, None] * pattern).real

    def is_shifted_copy(self, u: Array, other: Array) -> bool:
        """Whether a lattice vector takes one pattern into the other, so that the two have one energy."""
        return any(np.abs(u[cells] - other).max() < 1e-9 for cells in self._ends(self.supercell.cells).T)

    def strengths(self, u: Array) -> Array:
        """The root mean square of each wave of the displacements."""
        return np.linalg.norm(self._waves.conj().T @ u.reshape(len(self.q), -1), axis=1) / len(self.q)
