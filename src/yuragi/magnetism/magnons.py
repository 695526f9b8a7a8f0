"""Linear spin waves about a collinear state.

Each spin tilts by (u, v) from its axis. To second order the energy is ½ x† M(q) x in the tilts x of the magnetic cell,
and ħω are the positive eigenvalues of iΩM/S, where Ω turns each spin's u into its v.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.magnetism.landscape import eigenvalue_seconds, in_blocks, steps_along
from yuragi.magnetism.ordering import MeanField, listed, spin_path
from yuragi.models.arguments import as_wave_vectors
from yuragi.models.mesh import Mesh
from yuragi.models.spins import SingleIon, SpinModel
from yuragi.models.supercell import Supercell
from yuragi.models.tight_binding import fourier_sum, sum_terms
from yuragi.models.zone import Corner, KPath
from yuragi.numerics.limits import Cost
from yuragi.units import BOHR_MAGNETON

_FINEST_STEP = 1e-4  # of the magnetic zone, in the search for an extremum
_SEARCH_POINTS = 600  # that the three searches take from each start, roughly
_MOST_MOVES = 40  # of one search
_PATH_POINTS = 300  # roughly; each corner may add two

# The sizes of meshes, as their points times the square of the spins in the magnetic cell.
_ZONE_ELEMENTS = 3e4
_LOSS_ELEMENTS = 6e3

# Shares of the Hessian's largest element.
_UNSTABLE = 1e-7  # an eigenvalue below minus this is no rounding
_GOLDSTONE = 1e-13  # one below this is zero


class DensityOfStates(NamedTuple):
    energies: Array  # the centres of bins, eV
    density: Array  # per spin, 1/eV


class _Expansion(NamedTuple):
    """The energy in the tilts along u and v, in eV, for n spins in the magnetic cell."""

    cells: Array  # (n_R, 3)
    terms: Array  # of the Hessian, (n_R, 2n, 2n)
    gradient: Array  # (n, 2)


class BandEdges(NamedTuple):
    gap: float  # eV
    top: float  # eV


def waves_cost(spins: int, cells: int, points: float, what: str, cure: str) -> Cost:
    """Of the energies at some wave vectors, for a magnetic cell whose bonds reach so many lattice vectors."""
    size = 2 * spins
    memory = 16.0 * size**2 * (2 * cells + 8) + 8.0 * points * spins + 1e8
    return Cost(what, cure, memory, 2 * points * eigenvalue_seconds(size, cells // 4))


def zone_cost(spins: int, cells: int) -> Cost:
    """Of the test of stability and the edges of the bands."""
    points = max(_ZONE_ELEMENTS / spins**2, 8) + _SEARCH_POINTS * _starts(spins)
    what = f"supercell: the spin-wave theory of a magnetic cell of {spins} spins"
    return waves_cost(spins, cells, points, what, "Use the smallest cell that holds the order.")


def _starts(spins: int) -> int:
    """Of each search for an extremum."""
    return 2 if spins <= 16 else 1


@dataclass(frozen=True, eq=False)
class SpinWaves:
    """The spin waves of a collinear state. Energies are in eV, and each is computed when it is first asked for.

    The moments point along ±`direction` and precess by ħS de/dt = e × ∂H/∂e; a wave goes as exp(2πi q·R − iωt).
    """

    model: SpinModel = field(repr=False)  # in the magnetic cell, with the dipolar term if any
    supercell: Supercell  # that cell, in the one given
    signs: Array  # of each of its spins
    direction: Array  # Cartesian, of unit length
    order: MeanField | None = field(default=None, repr=False)  # that chose the pattern, unless it was given
    is_easiest: bool = False  # the direction was chosen for its energy
    given: SpinModel = field(kw_only=True, repr=False)  # the model in its own cell, with no dipolar term
    corners: Sequence[Corner] | None = field(default=None, kw_only=True)  # of `path`; by default the standard ones

    def energies(self, q: Array) -> Array:
        """ħω, ascending, (n_q, spins of the magnetic cell), at wave vectors reduced in the cell as given, (n_q, 3)."""
        q = as_wave_vectors("q", q)
        self.energies_cost(len(q)).require()
        return self._energies(q @ self.supercell.matrix.T)

    @cached_property
    def resonances(self) -> Array:
        """ħω of the modes at q = 0, ascending."""
        return self.energies(np.zeros(3))[0]

    @cached_property
    def path(self) -> KPath:
        """Through the zone of the cell as given."""
        return spin_path(self.given, self.corners)

    @cached_property
    def dispersion(self) -> Array:
        """ħω along `path`, (point, mode)."""
        return self.energies(self.path.points)

    @property
    def gap(self) -> float:
        """The least ħω that the search over the zone or the path has met."""
        return min(self.edges.gap, float(self.dispersion.min()))

    @property
    def band_top(self) -> float:
        """The greatest ħω, likewise."""
        return max(self.edges.top, float(self.dispersion.max()))

    def density_of_states(self, bins: int = 80) -> DensityOfStates:
        """A histogram of `zone`, from zero to just above the bands. Its mesh is coarse for a large magnetic cell."""
        density, bounds = np.histogram(self.zone, bins, (0, 1.02 * self.band_top), density=True)
        return DensityOfStates((bounds[1:] + bounds[:-1]) / 2, density)

    @property
    def exchange_field(self) -> float | None:
        """μ H_E in eV: the mean pull of the opposite spins. None for a ferromagnet."""
        is_opposite = self.signs[self.model.bonds.ends].prod(axis=1) < 0
        return float(-self.model.exchange[is_opposite].sum() / self.model.size) if is_opposite.any() else None

    @property
    def exchange_field_tesla(self) -> float | None:
        """H_E, for the mean moment. None for a ferromagnet, and if a spin's moment is not known."""
        moments = [spin.moment or 0.0 for spin in self.model.spins]
        if self.exchange_field is None or not all(moments):
            return None
        return float(self.exchange_field / (BOHR_MAGNETON * np.mean(moments)))

    def energies_cost(self, count: int) -> Cost:
        """Of `energies` at so many wave vectors."""
        what = f"q: a list of {count} wave vectors"
        return waves_cost(self.model.size, self.cell_count, count, what, "Ask for fewer.")

    def spectrum_cost(self) -> Cost:
        """Of `edges` and `dispersion`."""
        zone = zone_cost(self.model.size, self.cell_count)
        points = _PATH_POINTS + 2 * len(self.corners or [])
        return replace(zone, seconds=zone.seconds + self.energies_cost(points).seconds)

    @cached_property
    def _frames(self) -> Array:
        """Right-handed axes u, v, n of each spin as rows, (n, 3, 3)."""
        u = null_space(self.direction[None])[:, 0]
        return np.array([[u, sign * np.cross(self.direction, u), sign * self.direction] for sign in self.signs])

    @cached_property
    def _expansion(self) -> _Expansion:
        model = self.model
        frames = self._frames
        first, second = model.bonds.ends.T
        couplings = frames[first] @ model.matrices @ frames[second].swapaxes(1, 2)  # between the frames, (bond, 3, 3)
        fields = np.einsum("aij,aj->ai", frames, model.zeeman)  # on each spin at rest, in its frame
        np.add.at(fields, first, couplings[:, :, 2])
        local = [_derivatives(spin.anisotropy, frame) for spin, frame in zip(model.spins, frames, strict=True)]
        slopes, curvatures = map(np.array, zip(*local, strict=True))

        # A 2 × 2 block for each bond, and then one for each spin, which loses ½(u² + v²) of its field's energy.
        blocks = np.vstack([-couplings[:, :2, :2], fields[:, 2, None, None] * np.eye(2) + curvatures])
        pairs = np.vstack([model.bonds.ends, np.arange(model.size)[:, None] * [1, 1]])
        cells = np.vstack([model.bonds.cells, np.zeros((model.size, 3), int)]).repeat(4, axis=0)
        rows, columns = 2 * pairs.T[..., None, None] + np.indices((2, 2))[:, None]
        cells, terms = sum_terms(cells, rows, columns, blocks, 2 * model.size)
        return _Expansion(cells, terms, gradient=slopes - fields[:, :2])

    @property
    def torque(self) -> float:
        """The largest on any spin, in eV. Spin waves need a state at rest."""
        return float(np.abs(self._expansion.gradient).max())

    @property
    def cell_count(self) -> int:
        """Of the lattice vectors that the bonds of the magnetic cell reach."""
        return len(self._expansion.cells)

    def _hessian(self, q: Array) -> Array:
        """M, (n_q, 2n, 2n). Here and in all private methods, q is reduced in the magnetic cell."""
        return fourier_sum(q, self._expansion.cells, self._expansion.terms)

    def _energies(self, q: Array) -> Array:
        """In Hermitian form, R† (iΩ/S) R, a Goldstone mode needs no care."""
        size = self.model.size
        rows = []
        for block in in_blocks(q, 2 * size):
            root = self._root(block)
            rows.append(np.linalg.eigvalsh(root.conj().swapaxes(1, 2) @ self._turned(root))[:, size:].clip(0))
        return np.vstack(rows)

    def _root(self, q: Array) -> Array:
        """R with R R† = M, (n_q, 2n, 2n). Refuses an unstable state."""
        values, vectors = np.linalg.eigh(self._hessian(q))
        if values.min() < -_UNSTABLE * self._scale:
            worst = np.linalg.solve(self.supercell.matrix, q[values[:, 0].argmin()])
            raise InputError(
                f"this collinear state is unstable: a wave with q = {listed(worst)} lowers its energy. Give another "
                "`pattern` or `direction`; spirals and canted states are not supported."
            )
        return vectors * np.sqrt(np.where(values > _GOLDSTONE * self._scale, values, 0))[:, None]

    def _turned(self, tilts: Array) -> Array:
        """iΩ/S times columns of tilts, (n_q, 2n, m)."""
        turned = np.empty_like(tilts)
        turned[:, 0::2] = -1j * tilts[:, 1::2] / self._lengths[:, None]
        turned[:, 1::2] = 1j * tilts[:, 0::2] / self._lengths[:, None]
        return turned

    @cached_property
    def _scale(self) -> float:
        return float(np.abs(self._expansion.terms).max())

    @cached_property
    def _lengths(self) -> Array:
        return self.model.lengths("spin-wave theory")

    def _mesh(self, elements: float) -> Mesh:
        """An even mesh over the magnetic zone, on which the matrices have about so many elements in all."""
        free = self.model.bonds.cells.any(axis=0)
        count = (elements / self.model.size**2) ** (1 / max(free.sum(), 1))
        return Mesh(tuple(np.where(free, 2 * np.clip(round(count / 2), 1, 60), 1)))

    @cached_property
    def zone(self) -> Array:
        """The energies on a mesh over the whole zone, (point, mode)."""
        return self._energies(self._mesh(_ZONE_ELEMENTS).points)

    @cached_property
    def edges(self) -> BandEdges:
        """The least and the greatest ħω over the whole zone. A state that is unstable anywhere is refused."""
        mesh = self._mesh(_ZONE_ELEMENTS)
        zone = self.zone

        def stiffness(q: Array) -> Array:
            blocks = in_blocks(q, 2 * self.model.size)
            return np.concatenate([np.linalg.eigvalsh(self._hessian(block))[:, 0] for block in blocks])

        # A long spiral lowers the energy only close to a Goldstone mode, between the points of any mesh.
        softest = self._least(stiffness, mesh, zone[:, 0])
        gap = min(self._energies(softest)[0, 0], zone.min())
        if gap > 1e-6 * zone.max():
            lowest = self._least(lambda q: self._energies(q)[:, 0], mesh, zone[:, 0])
            gap = min(gap, self._energies(lowest)[0, 0])
        highest = self._least(lambda q: -self._energies(q)[:, -1], mesh, -zone[:, -1])
        return BandEdges(float(gap), float(self._energies(highest)[0, -1]))

    def _least(self, function: Callable[[Array], Array], mesh: Mesh, guide: Array) -> Array:
        """Where a function of q is least, by shrinking steps from the points of a mesh at which `guide` is least."""
        levels = (guide / self.zone.max()).round(6)
        starts = mesh.points[np.unique(levels, return_index=True)[1][: _starts(self.model.size)]]
        around = steps_along(np.array(mesh.shape) > 1)
        ends = []
        for q in starts:
            step = 0.5 / max(mesh.shape)
            for _ in range(_MOST_MOVES):
                values = function(q + step * around)
                if values.min() < values[0] - 1e-10 * self._scale:
                    q = q + step * around[values.argmin()]
                elif step > _FINEST_STEP:
                    step /= 4
                else:
                    break
            ends.append(q)
        return ends[function(np.array(ends)).argmin()]

    @cached_property
    def zero_point_loss(self) -> Array:
        """(S − ⟨S_z⟩)/S of each spin in the ground state, roughly. The theory expands in it."""
        mesh = self._mesh(_LOSS_ELEMENTS)
        size = self.model.size
        points = mesh.points + np.array([0.5, 0.31, 0.43]) / mesh.shape  # off the lines of symmetry, where ω may vanish
        tilts = np.zeros(2 * size)  # ⟨u²⟩ and ⟨v²⟩, summed over the mesh
        for block in in_blocks(points, 2 * size):
            root = self._root(block)
            turned = self._turned(root)
            energies, modes = np.linalg.eigh(root.conj().swapaxes(1, 2) @ turned)
            weights = 0.5 / np.abs(energies).clip(1e-9 * self._scale)
            tilts += np.einsum("qim,qm->i", np.abs(turned @ modes) ** 2, weights)
        return tilts.reshape(size, 2).mean(axis=1) / mesh.size - 0.5 / self._lengths


def _derivatives(anisotropy: SingleIon, frame: Array) -> tuple[Array, Array]:
    """The gradient, (2,), and the Hessian, (2, 2), of E_an in the tilts along the first two rows of a frame."""

    def slope(tilt: Array) -> Array:
        tilts = tilt + 1e-20j * np.eye(2)  # a complex step differentiates exactly
        e = np.column_stack([tilts, np.sqrt(1 - (tilts**2).sum(axis=1))]) @ frame
        return anisotropy.energy(e).imag * 1e20

    hessian = np.array([slope(step) - slope(-step) for step in 1e-5 * np.eye(2)]) / 2e-5
    return slope(np.zeros(2)), (hessian + hessian.T) / 2
