"""The free energy of a crystal that is distorted in a supercell, and its gradient.

F(u) = F_el(u) + ½ u·C u − F_el′(0)·u. The states at k + Q, for the wave vectors Q that the supercell allows, are the
basis, so that unfolding is free. The hoppings are linear in u, with C = C_short; or exact, with C = C_short − D2.
"""

from functools import cached_property

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.models.electron_lattice import ElectronLattice, solve_bands, solve_levels
from yuragi.models.mesh import Mesh
from yuragi.models.supercell import Supercell
from yuragi.models.tight_binding import gather_cells
from yuragi.numerics.fermi import chemical_potential, fermi
from yuragi.numerics.limits import require_memory
from yuragi.numerics.machine import in_parallel
from yuragi.response.dynamics import Dynamics
from yuragi.response.susceptibility import blocks_of

_BLOCK = 2**17  # matrix elements worked on at once; arrays of all k would spend their time on fresh memory


def fitting_mesh(mesh: Mesh, supercell: Supercell, model: ElectronLattice) -> Mesh:
    """The mesh itself if it holds the supercell's wave vectors; else one as dense that does."""
    if np.allclose(counts := mesh.supercell @ np.linalg.inv(supercell.matrix), np.rint(counts)):
        return mesh
    cell, hops = model.structure.cell, model.hamiltonian.cells.any(axis=0)
    reciprocal = np.linalg.inv(supercell.matrix @ cell).T
    spacing = np.linalg.norm((mesh.axes / np.array(mesh.shape)[:, None] * hops) @ np.linalg.inv(cell).T, axis=1).max()
    counts = np.where(supercell.matrix[:, hops].any(axis=1), np.ceil(np.linalg.norm(reciprocal, axis=1) / spacing), 1)
    return Mesh.of_supercell(counts[:, None] * supercell.matrix)


def memory_needed(model: ElectronLattice, mesh: Mesh, supercell: Supercell) -> float:
    return 16.0 * mesh.size * supercell.size * model.hamiltonian.size**2 * (10 if model.overlap else 5)


def _undistorted(plain: Array, with_states: bool) -> tuple[Array, Array]:
    """Energies and states of the supercell from H and S, (operators, k, Q, n, n), where no two k + Q mix."""
    operators, points, count, n, _ = plain.shape
    energies, vectors = solve_bands(plain[0], plain[1] if operators > 1 else None)
    energies = energies.reshape(points, -1)
    states = np.zeros((points * with_states, count, n, count * n), complex)
    if with_states:
        ranks = energies.argsort().argsort().reshape(points, count, n)
        k, wave, _ = np.indices(ranks.shape, sparse=True)
        states[k, wave, :, ranks] = vectors.swapaxes(2, 3)
    return np.sort(energies), states.reshape(-1, count * n, count * n)


class Distortion:
    """Displacements are (cells of the supercell, atoms, 3), in Å; energies are per primitive cell."""

    def __init__(self, dynamics: Dynamics, supercell: Supercell, temperature: float, *, exact: bool = False) -> None:
        model = dynamics.response.model
        if model.coupling is None or (exact and (model.bonds is None or dynamics.scale * model.calibration != 1)):
            raise InputError(
                "a distortion needs a coupling; the exact one needs Slater-Koster bonds, and no calibration."
            )
        mesh = fitting_mesh(dynamics.response.mesh, supercell, model)
        require_memory(memory_needed(model, mesh, supercell), "the supercell", "Use a smaller one, or a coarser mesh.")
        self.dynamics = dynamics if mesh is dynamics.response.mesh else dynamics.on_mesh(mesh)
        self.model, self.supercell, self.temperature = model, supercell, temperature
        self._coupling, self._bonds = model.coupling, model.bonds if exact else None
        waves = Mesh.of_supercell(supercell.matrix)
        self.q, self._transfers = waves.points, waves.index(waves.steps[:, None] - waves.steps)  # Q_i − Q_j
        self._waves = np.exp(2j * np.pi * supercell.cells @ self.q.T)  # (cells, Q)
        rigid = self.dynamics.rigid(temperature)
        self._stiffness = (rigid.plus(self.dynamics.response.springs(temperature), -1.0) if exact else rigid).at(self.q)
        steps = np.rint(self.q @ np.linalg.inv(mesh.axes) * mesh.shape).astype(int)
        firsts = mesh.index(mesh.steps[:, None] + steps).min(axis=1)
        chosen, counts = np.unique(
            np.minimum(firsts, firsts[mesh.negatives]) if model.is_real else firsts, return_counts=True
        )
        self.weights = counts / mesh.size / supercell.size
        self._sampled = self._basis(mesh.points[chosen])
        self.shape = (supercell.size, len(model.structure.labels), 3)
        self._latest: tuple[Array, Array, float] | None = None  # displacements, with their levels and μ
        self._zero, self._rest = self._electronic(np.zeros(self.shape))

    def _basis(self, k: Array) -> tuple[Array, Array]:
        """At each k + Q: the undistorted H and S, (operators, k, Q, n, n), and the coupling's phases, (k, Q, R)."""
        points = (k[:, None] + self.q).reshape(-1, 3)
        plain = np.array([own.hamiltonian(points) for own in (self.model.hamiltonian, self.model.overlap) if own])
        phases = np.exp(2j * np.pi * points @ self._coupling.cells.T)
        return plain.reshape(len(plain), len(k), len(self.q), *plain.shape[2:]), phases.reshape(len(k), len(self.q), -1)

    @cached_property
    def _linear(self) -> Array:
        """(Q, moves, operators, R, n, n)."""
        return self.dynamics.scale**0.5 * np.array([self._coupling.at(q) for q in self.q]).transpose(0, 3, 1, 2, 4, 5)

    def _changes(self, u: Array) -> tuple[Array, Array]:
        """The waves of the change of the matrix elements, (Q, operators, R, n, n); and the exact integrals' slopes."""
        count, (operators, n) = len(self.q), self._sampled[0].shape[::3]
        if self._bonds is None:
            amplitudes = self._waves.conj().T @ u.reshape(count, -1)[:, self._coupling.moves] / count
            return np.einsum("qx,qx...->q...", amplitudes, self._linear), np.zeros(0)
        bonds, (pairs, rows, columns) = self._bonds.bonds, self._bonds.elements
        values, slopes = self._bonds.integrals(u[self._ends(bonds.cells), bonds.ends[:, 1]] - u[:, bonds.ends[:, 0]])
        waves = self._waves.conj().T @ (values - self._bonds.integrals()[0])[:operators] / count
        terms = np.zeros((count, operators, len(self._coupling.cells), n, n), complex)
        terms[:, :, gather_cells(pairs.cells)[1], rows, columns] = waves.swapaxes(0, 1)
        # A partner starts in the cell where its element ends.
        phases = np.exp(2j * np.pi * self.q @ self._coupling.cells.T)[:, None, :, None, None]
        return terms + phases * terms[:, :, ::-1].swapaxes(3, 4), slopes[:operators]

    def _ends(self, cells: Array) -> Array:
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

    def _solve(self, changes: Array, basis: tuple[Array, Array], with_states: bool = True) -> tuple[Array, Array]:
        """Energies, (k, state), ascending; and the states as columns, if they are wanted."""
        plain, phases = basis
        if not changes.any():
            return _undistorted(plain, with_states)
        points, size = len(phases), plain.shape[2] * plain.shape[3]
        energies, states = np.empty((points, size)), np.empty((points * with_states, size, size), complex)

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
        if self._latest is None or not np.array_equal(self._latest[0], u):  # `energy` is often asked for the same u
            energies = self._solve(self._changes(u)[0], self._sampled, with_states=False)[0]
            self._latest = u.copy(), energies, self._mu(energies)
        return self._latest[1:]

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
        kept = slice(int((filled.max(axis=0) > 1e-14 * filled.max()).sum()))
        factors = np.array([filled, -filled * energies])[:operators, :, None, kept]
        pull = np.zeros(shape, complex)
        for part in blocks_of(slice(0, len(states)), _BLOCK // (count * n) ** 2):
            occupied, phases = states[part, :, kept], self._sampled[1][part]
            densities = occupied.conj() * factors[:, part] @ occupied.swapaxes(1, 2)
            densities = densities.reshape(operators, -1, count, n, count, n)
            for j in range(count):
                waves = np.tensordot(phases[:, j], densities[:, :, :, :, j], (0, 1))  # (R, operators, i, n, n)
                pull[self._transfers[:, j]] += waves.transpose(2, 1, 0, 3, 4)
        return pull

    def _electronic(self, u: Array) -> tuple[float, Array]:
        changes, slopes = self._changes(u)
        energies, states = self._solve(changes, self._sampled)
        mu, count = self._mu(energies), len(self.q)
        free, pull = self._free(energies, mu), self._pull(energies, states, mu, changes.shape)
        gradient: Array = np.zeros((count, self.model.structure.positions.size))
        if self._bonds is None:
            waves = np.einsum("qxe,qe->qx", self._linear.reshape(count, -1, pull[0].size), pull.reshape(count, -1))
            gradient[:, self._coupling.moves] = (self._waves.conj() @ waves).real / count
            return free, gradient.reshape(u.shape)
        (pairs, rows, columns), gradient = self._bonds.elements, gradient.reshape(u.shape)
        weights = (
            2
            * np.einsum("cq,qoe->oce", self._waves.conj(), pull[:, :, gather_cells(pairs.cells)[1], rows, columns]).real
            / count
        )
        forces = np.einsum("oce,ocex->cex", weights, slopes)
        np.add.at(gradient, (self._ends(pairs.cells), pairs.ends[:, 1]), forces)
        np.add.at(gradient, (np.arange(count)[:, None], pairs.ends[:, 0]), -forces)
        return free, gradient

    def apply(self, matrices: Array, u: Array) -> Array:
        """A matrix for each Q, acting on displacements."""
        waves = self._waves.conj().T @ u.reshape(len(self.q), -1) / len(self.q)
        return (self._waves @ np.einsum("qxy,qy->qx", matrices, waves)).real.reshape(u.shape)

    def energy(self, u: Array) -> float:
        """The free energy alone, which needs no states and so takes a third of the time."""
        elastic = self.apply(self._stiffness, u) / len(self.q)
        return self._free(*self.levels(u)) - self._zero + float(np.sum(u * (elastic / 2 - self._rest)))

    def free_energy(self, u: Array) -> tuple[float, Array]:
        """Relative to the undistorted crystal, in eV, and its gradient."""
        electronic, gradient = self._electronic(u)
        elastic = self.apply(self._stiffness, u) / len(self.q)
        return electronic - self._zero + float(np.sum(u * (elastic / 2 - self._rest))), gradient - self._rest + elastic

    def wave(self, q: Array, pattern: Array) -> Array:
        """Re[pattern exp(2πi q·R)]."""
        return (np.exp(2j * np.pi * self.supercell.cells @ q)[:, None, None] * pattern).real

    def is_shifted_copy(self, u: Array, other: Array) -> bool:
        """Whether a lattice vector takes one pattern into the other, so that the two have one energy."""
        return any(np.abs(u[cells] - other).max() < 1e-9 for cells in self._ends(self.supercell.cells).T)

    def strengths(self, u: Array) -> Array:
        """The root mean square of each wave of the displacements."""
        return np.linalg.norm(self._waves.conj().T @ u.reshape(len(self.q), -1), axis=1) / len(self.q)
