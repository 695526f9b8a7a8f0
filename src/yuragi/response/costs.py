"""The memory and the time of the electrons' response, from the sizes of a model and a mesh alone.

The rates are in seconds for one element of the largest array of each step, as measured on models of 2 to 11 orbitals.
"""

from dataclasses import dataclass

import numpy as np

from yuragi.models.electron_lattice import ElectronLattice, Tabulated, TwoCentre
from yuragi.models.mesh import Mesh
from yuragi.numerics.limits import Cost, memory_limit

FEW_CELLS = 64  # of a coupling; below this, a product with their phases beats an FFT

_COMPLEX = 16.0  # bytes
_CALL = 5e-4  # seconds that any wave vector takes, however small the mesh


def kept_bytes() -> float:
    """Of couplings that a response may keep, since a search over temperatures uses them again."""
    return min(6e8, memory_limit() / 8)


def band_width(model: ElectronLattice) -> float:
    """In eV, roughly."""
    return max(float(np.ptp(model.bands(Mesh((2, 2, 2)).points)[0])), 1e-3)


def pole_count(reach: float) -> float:
    """Of the Fermi function, for bands that reach this many kT from μ."""
    return 1.6 * reach**0.5 + 10


def poles_cost(reach: float) -> Cost:
    """They are the eigenvalues of a tridiagonal matrix, whose vectors are made too."""
    rows = 2 * pole_count(reach)
    what = f"temperature: one of {1 / reach:.1g} of the band width, on every q at once,"
    return Cost(what, "Raise it, or list the q.", memory=16 * rows**2, seconds=1e-7 * rows**2)


@dataclass(frozen=True, eq=False)
class Sizes:
    """A model on a mesh."""

    model: ElectronLattice
    mesh: Mesh

    @property
    def _elements(self) -> float:
        """Of one matrix at every k."""
        return float(self.mesh.size) * self.model.hamiltonian.size**2

    @property
    def _operators(self) -> int:
        return 2 if self.model.overlap else 1

    @property
    def _moves(self) -> int:
        return len(self.model.coupling.moves) if self.model.coupling else 0

    @property
    def held(self) -> float:
        """Bytes that the bands take for as long as they are kept, with the phases of the coupling."""
        cells = len(self.model.coupling.cells) if self.model.coupling else 0
        phases = cells if cells < FEW_CELLS else 0
        return _COMPLEX * (2 * self._elements + self.mesh.size * (4.0 + phases))

    @property
    def couplings(self) -> float:
        """Bytes of the coupling at one q."""
        return _COMPLEX * self._elements * self._moves * self._operators

    @property
    def memory(self) -> float:
        """Bytes at the peak of χ at one q."""
        return self.held + 4 * _COMPLEX * self._elements + 3 * self.couplings

    @property
    def bands_seconds(self) -> float:
        n = self.model.hamiltonian.size
        cells = len(self.model.hamiltonian.cells)
        return self._operators * (self._elements * (2e-7 + 2e-9 * n) + 4e-8 * self.mesh.size * cells)

    @property
    def sum_seconds(self) -> float:
        """Of χ at one q and a new temperature, from couplings that are kept."""
        return _CALL + self._elements * (3e-8 + self._operators**2 * self._moves * (3e-9 + 3e-10 * self._moves))

    @property
    def wave_seconds(self) -> float:
        """Of χ at a new q of the mesh."""
        coupling = self.model.coupling
        n = self.model.hamiltonian.size
        reading = 1e-8 * coupling.data.size if isinstance(coupling, Tabulated) else 0.0
        return self.sum_seconds + reading + self.couplings / _COMPLEX * (1.5e-8 + 5e-10 * n)

    def wave_vectors(self, count: float, what: str, *, off_mesh: float = 0, passes: int = 1) -> Cost:
        """Of χ at `count` wave vectors in turn, at `passes` temperatures. Those `off_mesh` need their own bands."""
        kept = min(count * self.couplings, kept_bytes())
        first = count * self.wave_seconds + off_mesh * self.bands_seconds
        again = count * self.sum_seconds if count * self.couplings <= kept else first
        memory = self.memory + kept + self.results(count)
        return Cost(what, "Use a coarser mesh, or fewer q.", memory, first + (passes - 1) * again)

    def results(self, count: float) -> float:
        """Bytes of χ at so many q, with the force constants and modes that are made from it."""
        if not self._moves:
            return 0.0
        return 6 * _COMPLEX * count * (3 * len(self.model.structure.labels)) ** 2

    def can_convolve(self, q_mesh: Mesh) -> bool:
        """Whether χ on `q_mesh` is best taken from that on every q of the mesh."""
        steps = q_mesh.axes / np.array(q_mesh.shape)[:, None] @ np.linalg.inv(self.mesh.axes) * self.mesh.shape
        is_subset = np.allclose(steps, np.rint(steps), rtol=0, atol=1e-9)
        return isinstance(self.model.coupling, TwoCentre) and self._moves > 0 and q_mesh.size > 100 and is_subset

    def zone(self, q_mesh: Mesh, poles: float, what: str, *, passes: int = 1, convolves: bool = True) -> Cost:
        """Of χ on a mesh of q, at `passes` temperatures. The Fermi function has so many `poles`."""
        coupling = self.model.coupling
        if not (convolves and isinstance(coupling, TwoCentre) and self.can_convolve(q_mesh)):
            count = q_mesh.size / (2 if self.model.is_real else 1)  # −q follows from q
            off_mesh = count if self.mesh.size % q_mesh.size else 0
            return self.wave_vectors(count, what, off_mesh=off_mesh, passes=passes)
        rows = self.model.hamiltonian.size + np.count_nonzero(np.abs(coupling.terms).max(axis=(0, 1, 4)) > 1e-12)
        elements = float(self.mesh.size) * rows**2
        memory = self.held + _COMPLEX * elements * (1 + self._operators) + self.results(self.mesh.size)
        return Cost(what, "Use a coarser mesh, or list the q.", memory, passes * poles * elements * 2.5e-8)

    def relaxation(self, cells: int, evaluations: float) -> float:
        """Seconds of so many free energies and forces in a supercell of so many cells."""
        n = cells * self.model.hamiltonian.size
        elements = self._elements * cells / (2 if self.model.is_real else 1)
        return evaluations * (self._operators * elements * (1.5e-7 + 1.5e-9 * n) + 1e-4 * cells)
