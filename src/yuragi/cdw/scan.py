"""The response and the phonons at one temperature: on listed wave vectors, the zone or a path, and where they peak."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.cdw.soft_modes import SoftMode, Wave, is_off_centre, points_of, softest
from yuragi.cdw.transition import warn_if_rigid_unstable
from yuragi.models.bonds import Bonds, shell_numbers
from yuragi.models.dipoles import directions_along, is_gamma
from yuragi.models.folding import around_gamma
from yuragi.models.mesh import Mesh
from yuragi.models.phonons import Phonons, signed_energies
from yuragi.models.zone import KPath
from yuragi.progress import announce
from yuragi.response.crystal import Crystal, ShortRange
from yuragi.response.dynamics import Dynamics
from yuragi.response.everywhere import bare_everywhere, chi_everywhere
from yuragi.response.susceptibility import Response

_FEW_POINTS = 8  # up to here, the soft mode is sought among all wave vectors, and not only the two likeliest
_MOST_SHELLS = 60  # of the effective forces that are kept


class OnPoints(NamedTuple):
    """At some wave vectors. What the crystal lacks the parts for is None."""

    q: Array  # reduced, (q, 3)
    chi0: Array | None = None  # (q,), 1/eV, per spin and cell, with no matrix elements
    nesting: Array | None = None  # (q,), 1/eV², likewise
    chi: Array | None = None  # (q, 3n, 3n), eV/Å², of both spins, with the factor of a calibration
    mode_chi: Array | None = None  # (q, 3n), eV/Å²/amu: the eigenvalues of −χ over the masses, descending
    phonons: Array | None = None  # (q, 3n), eV, ascending; a negative one stands for ω² < 0

    def take(self, indices: Array) -> "OnPoints":
        """A copy, at some of the wave vectors."""
        return OnPoints._make(None if values is None else values[indices] for values in self)


class OnPath(NamedTuple):
    """Along a path. If the whole zone was solved, the points are those of its mesh that lie nearest to the path."""

    path: KPath
    distances: Array  # (q,), 1/Å, of the points along it
    values: OnPoints


class Peak(NamedTuple):
    q: Array  # reduced, (3,)
    value: float


class Peaks(NamedTuple):
    """Where each quantity is strongest. Γ counts only if there is no other wave vector."""

    focus: Array  # (3,), the q that matters most: that of the last of these that there is
    chi0: Peak | None = None  # 1/eV
    mode_chi: Peak | None = None  # eV/Å²/amu
    mode_chi_wave: Wave | None = None  # its pattern
    lowest_phonon: float | None = None  # eV
    soft_mode: SoftMode | None = None  # the phonon whose stiffness the electrons cancel most
    soft_wave: Wave | None = None  # its pattern


class EffectiveForces(NamedTuple):
    """The Fourier transform of χ, on each bond of the nearest shells."""

    pairs: list[str]  # the species at its ends, like "Se-Ti"
    vectors: Array  # (bond, 3), Å
    constants: Array  # (bond, 3, 3), eV/Å²
    springs: Array  # (bond,), eV/Å²: the spring along the bond that they amount to


@dataclass(frozen=True, eq=False)
class Scan:
    """A crystal that is ready to be evaluated. Nothing here checks the mesh of k, which `mesh_check.py` does."""

    crystal: Crystal
    response: Response | None  # if there are electrons
    short: Phonons | None  # if there are force constants
    dynamics: Dynamics | None  # if χ is added to those
    temperature: float  # eV
    bands: Array | slice  # of χ₀ and the nesting function

    @classmethod
    def of(
        cls, crystal: Crystal, short: ShortRange | None, mesh: Mesh | None, temperature: float, bands: Array | slice
    ) -> "Scan":
        """With the crystal's electrons, if it has any, solved on this mesh of k."""
        response = Response(crystal.model, mesh) if crystal.model and mesh else None
        phonons = short.phonons if short else None
        dynamics = Dynamics(response, phonons, crystal.adds_d2) if response and phonons and crystal.adds_chi else None
        return cls(crystal, response, phonons, dynamics, temperature, bands)

    def at(self, q: Array | Mesh, directions: Array | None = None) -> OnPoints:
        """Every quantity that the crystal has the parts for.

        q: reduced wave vectors, (n, 3), or the response's own mesh.
        directions: along which each is approached, for the LO-TO splitting at Γ.
        """
        values = self._of_electrons(self.response, q) if self.response else OnPoints(points_of(q))
        if values.chi is not None:
            chi = values.chi
            chi *= self.dynamics.scale if self.dynamics else 1.0  # in place, since that of a zone is large
            if np.isfinite(self.crystal.masses).all():
                values = values._replace(mode_chi=-np.linalg.eigvalsh(self._per_mass(chi)))
        if self.short is None:
            return values
        if self.dynamics:
            constants = self.dynamics.rigid(self.temperature).at(values.q, directions) + values.chi
        else:
            constants = self.short.at(values.q, directions)
        return values._replace(phonons=signed_energies(np.linalg.eigvalsh(self._per_mass(constants))))

    def second_order(self, q: Array) -> Array | None:
        """D2 in eV/Å², (n, 3n, 3n), at reduced wave vectors; None for a model with no Slater-Koster bonds."""
        if self.response and self.response.model.bonds:
            return self.response.springs(self.temperature).at(q)
        return None

    def along(self, path: KPath) -> OnPath:
        """At each point of a path in turn."""
        return OnPath(path, path.distances, self.at(path.points, directions_along(path.points, path.distances)))

    def along_from_zone(self, path: KPath, mesh: Mesh, on_zone: OnPoints) -> OnPath:
        """At the points of the mesh that lie on a path, or else are nearest to it."""
        structure = self.crystal.structure
        nearest = mesh.nearest(structure, path.points)
        misses = np.linalg.norm(around_gamma(mesh.points[nearest] - path.points) @ structure.reciprocal, axis=1)
        # Of the many points of the path that share a point of the mesh, the nearest stands for it.
        next_misses = np.append(misses[1:], 0)
        last_misses = np.append(0, misses[:-1])
        is_nearest = misses <= np.minimum(next_misses, last_misses + 1e-12)
        is_corner = np.isin(path.distances.round(9), path.ticks.round(9))
        is_kept = is_nearest | is_corner

        values = on_zone.take(nearest[is_kept])
        at_gamma = is_gamma(values.q)
        if self.short and self.short.dipoles and values.phonons is not None and at_gamma.any():
            directions = directions_along(path.points, path.distances)[is_kept]
            values.phonons[at_gamma] = self.at(values.q[at_gamma], directions[at_gamma]).phonons
        return OnPath(path, path.distances[is_kept], values)

    def peaks(self, values: OnPoints, *, has_zone: bool) -> Peaks:
        """It warns if the force constants alone make a phonon unstable. `has_zone`: the whole zone was solved."""
        counts = is_off_centre(values.q)
        if not counts.any():
            counts = ~counts
        peaks = Peaks(values.q[0])
        if values.chi0 is not None:
            index = _first_largest(values.chi0, counts)
            peaks = peaks._replace(focus=values.q[index], chi0=Peak(values.q[index], values.chi0[index]))
        if values.mode_chi is not None and values.chi is not None:
            index = _first_largest(values.mode_chi[:, 0], counts)
            q = values.q[index]
            pattern = np.linalg.eigh(self._per_mass(values.chi[index]))[1][:, 0] / self._roots_of_masses
            wave = Wave.of(self.crystal.structure, q, pattern)
            peaks = peaks._replace(focus=q, mode_chi=Peak(q, values.mode_chi[index, 0]), mode_chi_wave=wave)
        if values.phonons is None:
            return peaks
        peaks = peaks._replace(lowest_phonon=values.phonons[counts, 0].min())
        if self.dynamics is None or not (values.q % 1).any():
            return peaks

        candidates = values.q
        if has_zone or len(candidates) > _FEW_POINTS:
            lowest = _first_largest(-values.phonons[:, 0], counts)
            candidates = np.array([values.q[lowest], peaks.focus])
        mode = softest(self.dynamics, candidates, self.temperature)
        if mode.square > 0:
            warn_if_rigid_unstable(values.q, values.phonons)
        wave = Wave.of(self.crystal.structure, mode.q, mode.pattern)
        return peaks._replace(focus=mode.q, soft_mode=mode, soft_wave=wave)

    def effective_forces(self, mesh: Mesh, chi: Array) -> EffectiveForces:
        """From χ on every point of a mesh, (N, 3n, 3n)."""
        structure = self.crystal.structure
        bonds, blocks = Phonons.from_mesh(structure, self.crystal.masses, mesh, chi).blocks()
        sizes = np.abs(blocks).max(axis=(1, 2))
        kept = np.flatnonzero(bonds.is_forward & (sizes > 1e-9 * sizes.max()))  # the others are rounding
        kept = kept[shell_numbers(bonds.lengths(structure)[kept]) <= _MOST_SHELLS]
        return _as_springs(self.crystal, bonds.take(kept), blocks[kept])

    def _of_electrons(self, response: Response, q: Array | Mesh) -> OnPoints:
        has_coupling = response.model.coupling is not None
        if isinstance(q, Mesh):
            chi0, nesting = bare_everywhere(response, self.temperature, self.bands, mesh_check=False)
            chi = chi_everywhere(response, self.temperature, mesh_check=False) if has_coupling else None
            return OnPoints(q.points, chi0, nesting, chi)
        bare = []
        chis = []
        for number, point in enumerate(q):
            announce("Susceptibility", number / len(q), f"{len(q)} wave vectors")
            bare.append(response.bare(point, self.temperature, self.bands, mesh_check=False))
            chis.append(response.chi(point, self.temperature, mesh_check=False))
        chi0, nesting = np.transpose(bare)
        return OnPoints(q, chi0, nesting, np.array(chis) if has_coupling else None)

    @property
    def _roots_of_masses(self) -> Array:
        return np.sqrt(self.crystal.masses.repeat(3))

    def _per_mass(self, matrices: Array) -> Array:
        return matrices / np.outer(self._roots_of_masses, self._roots_of_masses)


def _first_largest(values: Array, counts: Array) -> int:
    """The index of the largest value among those that count. Images of one q differ by rounding; the first is taken."""
    return int(np.where(counts, values, -np.inf).round(9).argmax())


def _as_springs(crystal: Crystal, bonds: Bonds, blocks: Array) -> EffectiveForces:
    """A spring K along the unit vector n has the block Φ = −K nn."""
    vectors = bonds.vectors(crystal.structure)
    springs = -np.einsum("ba,bac,bc->b", vectors, blocks, vectors) / np.linalg.norm(vectors, axis=1) ** 2
    species = np.array(crystal.structure.species)[bonds.ends].tolist()
    return EffectiveForces(["-".join(sorted(pair)) for pair in species], vectors, blocks, springs)
