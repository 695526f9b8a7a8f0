"""The memory and time of a calculation, known before anything large is allocated."""

from dataclasses import dataclass

import numpy as np

from yuragi.models.interaction import Interaction
from yuragi.models.mesh import Mesh
from yuragi.models.symmetry import Symmetry
from yuragi.models.tight_binding import TightBinding
from yuragi.numerics.limits import Cost

KRYLOV_VECTORS = 30
PATH_POINTS = 150  # of the spectra
INDEX_BYTES = 200  # for each point of a mesh, in its index tables
_FLEX_PASSES = 20  # from a cold start, as a rule; close to order there may be several times as many
_APPROXIMANTS = 18  # of each continued spectrum
_CURE = "Use a coarser mesh, or put the interaction on fewer orbitals."


def gap_precision(tolerance: float) -> type:
    """Single precision moves an eigenvalue by about 1e-6, so it serves unless more digits are asked for."""
    return np.complex64 if tolerance >= 1e-5 else complex


def krylov_vectors(count: int) -> int:
    """How many are kept in each sector, to find `count` eigenvalues."""
    return max(KRYLOV_VECTORS, 4 * count)


@dataclass(frozen=True)
class Sizes:
    """The lengths of a calculation's arrays. Memory is in bytes, and time in seconds on one core."""

    mesh: Mesh
    wedge: float  # irreducible points
    frequencies: float  # sampled, ω > 0
    bands: int
    orbitals: int  # that interact
    pairs: int  # of interacting orbitals on one site
    is_real: bool  # with time reversal, real space holds real numbers
    tolerance: float

    @classmethod
    def of(
        cls,
        model: TightBinding,
        interaction: Interaction,
        mesh: Mesh,
        symmetry: Symmetry,
        temperature: float,
        tolerance: float,
    ) -> "Sizes":
        """At `temperature` (eV), for a `symmetry` that keeps the mesh, and the `tolerance` of the settings."""
        hopping = np.linalg.norm(model.hoppings[model.cells.any(axis=1)])
        band_width = 6 * hopping + np.ptp(np.linalg.eigvalsh(model.on_site))
        frequencies = 0.2 * np.log(2.5 * band_width / temperature + 20) * np.log(1 / tolerance)
        largest_star = len(symmetry.group) / mesh.is_fixed_by(symmetry.group.rotations).sum()
        return cls(
            mesh=mesh,
            wedge=min(mesh.size, 1.3 * mesh.size / largest_star + 8),
            frequencies=max(frequencies, 6),
            bands=model.size,
            orbitals=len(interaction.orbitals),
            pairs=sum(len(shell.orbitals) ** 2 for shell in interaction.shells),
            is_real=symmetry.time_reversal and interaction.is_real,
            tolerance=tolerance,
        )

    @property
    def _on_wedge(self) -> float:
        """Bytes for one matrix element at all irreducible points and frequencies."""
        return 16 * self.wedge * self.frequencies

    @property
    def _in_space(self) -> float:
        """And for one at all points of real space."""
        return (8 if self.is_real else 16) * self.mesh.size * self.frequencies

    @property
    def state_memory(self) -> float:
        """Of one solution that is kept."""
        return self._on_wedge * (2 * self.pairs**2 + 3 * self.bands**2)

    def _peak(self, working_memory: float) -> float:
        """With the solution, the mesh's index tables, and the test of the mesh, which has all bands at all points."""
        mesh_test = 64 * self.mesh.size * self.bands**2
        return self.state_memory + INDEX_BYTES * self.mesh.size + max(working_memory, mesh_test)

    @property
    def _pass_seconds(self) -> float:
        """Of one pass through the FLEX equations: inversions on the wedge, and FFTs."""
        inversions = self.wedge * (100 + 3 * self.pairs**3 + 40 * self.pairs**2 + 8 * self.bands**3)
        transforms = self.mesh.size * (1 if self.is_real else 2) * (12 * self.pairs**2 + 25 * self.orbitals**2)
        return 1e-9 * self.frequencies * (inversions + transforms)

    def _cost(self, memory: float, seconds: float) -> Cost:
        return Cost(f"mesh: a mesh of {self.mesh}", _CURE, float(memory), float(seconds))

    def normal_state(self, method: str) -> Cost:
        """By "flex" or "rpa"."""
        mixing = 36 * self.orbitals**2 if method == "flex" else 0  # Anderson's history
        memory = self._on_wedge * (4 * self.pairs**2 + mixing)
        memory += self._in_space * (1.7 * self.pairs**2 + 4 * self.orbitals**2)
        return self._cost(self._peak(memory), self._pass_seconds * (_FLEX_PASSES if method == "flex" else 2))

    def gap(self, count: int = 4) -> Cost:
        """For `count` eigenvalues in each channel."""
        precision = np.dtype(gap_precision(self.tolerance)).itemsize / 16
        vectors = 2 * krylov_vectors(count) + 12 + 2 * count  # Arnoldi's, those at work, and the results
        memory = 3 * self._on_wedge * self.pairs**2
        memory += precision * self._in_space * (3.2 * self.pairs**2 + vectors * self.orbitals**2)
        steps = 14 + count
        per_step = self._in_space * precision * (1.5 * self.pairs**2 + (10 + steps / 4) * self.orbitals**2)
        return self._cost(self._peak(memory), 1e-9 * steps * per_step)

    def derivatives(self, method: str) -> Cost:
        """They use no symmetry for the field, and then solve twice more, tightly."""
        on_mesh = 16 * self.mesh.size * self.frequencies
        memory = on_mesh * (7 * self.pairs**2 + 16 * self.orbitals**2 + self.bands**2)
        seconds = 2 * self.normal_state(method).seconds + 3e-9 * memory
        return Cost(f"derivatives: a mesh of {self.mesh}", _CURE, self._peak(memory), seconds)

    def spectra(self, points: int) -> Cost:
        """At `points` energies. Σ is interpolated to some hundred wave vectors, on a path and the Fermi surface."""
        elements = self.frequencies * self.orbitals**2
        continued = _APPROXIMANTS * PATH_POINTS * points
        memory = 16 * self.mesh.size * (4 * elements + 30) + 80 * continued
        seconds = 6e-7 * self.mesh.size * (30 + elements) + 3e-8 * continued * self.frequencies * self.bands
        return Cost(f"spectra: a mesh of {self.mesh}", _CURE, self._peak(memory), seconds)

    def solution(self, method: str, count: int = 4) -> Cost:
        """The normal state, and then the gap equation."""
        stages = self.normal_state(method), self.gap(count)
        return self._cost(max(stage.memory for stage in stages), sum(stage.seconds for stage in stages))
