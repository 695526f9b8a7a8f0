"""Linear spin waves about a collinear state."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.magnetism.landscape import eigenvalue_seconds, in_blocks
from yuragi.magnetism.ordering import MeanField
from yuragi.models.mesh import Mesh
from yuragi.models.spins import SingleIon, SpinModel
from yuragi.models.structure import NEIGHBOURS
from yuragi.models.supercell import Supercell
from yuragi.models.tight_binding import fourier_sum, sum_terms
from yuragi.numerics.limits import Cost

_FINEST_STEP = 1e-4  # of the magnetic zone, in the search for an extremum
_SEARCH_POINTS = 600  # that the three searches take from each start, roughly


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
    points = max(3e4 / spins**2, 8) + _SEARCH_POINTS * _starts(spins)
    what = f"supercell: the spin-wave theory of a magnetic cell of {spins} spins"
    return waves_cost(spins, cells, points, what, "Use the smallest cell that holds the order.")


def _starts(spins: int) -> int:
    return 2 if spins <= 16 else 1


@dataclass(frozen=True, eq=False)
class SpinWaves:
    """The moments point along ±`direction` and precess by ħS de/dt = e × ∂H/∂e; a wave goes as exp(2πi q·R − iωt)."""

    model: SpinModel  # in the magnetic cell
    supercell: Supercell  # that cell, in the one given
    signs: Array
    direction: Array
    order: MeanField | None = None  # that chose the pattern, unless it was given
    is_easiest: bool = False  # the direction was chosen for its energy

    @cached_property
    def _frames(self) -> Array:
        """Right-handed axes u, v, n of each spin as rows, (n, 3, 3)."""
        u = null_space(self.direction[None])[:, 0]
        return np.array([[u, sign * np.cross(self.direction, u), sign * self.direction] for sign in self.signs])

    @cached_property
    def _expansion(self) -> tuple[Array, Array, Array]:
        """In the tilts along u and v: the cells and terms of the Hessian, (n_R, 2n, 2n), and the gradient, (n, 2)."""
        model, frames, ends = self.model, self._frames, self.model.bonds.ends
        local = frames[ends[:, 0]] @ model.matrices @ frames[ends[:, 1]].swapaxes(1, 2)
        fields = np.einsum("aij,aj->ai", frames, model.zeeman)
        np.add.at(fields, ends[:, 0], local[:, :, 2])
        slopes, curvatures = map(
            np.array, zip(*map(_derivatives, (s.anisotropy for s in model.spins), frames), strict=True)
        )
        blocks = np.vstack([-local[:, :2, :2], fields[:, 2, None, None] * np.eye(2) + curvatures])
        pairs = np.vstack([ends, np.arange(model.size)[:, None] * [1, 1]])
        cells = np.vstack([model.bonds.cells, np.zeros((model.size, 3), int)]).repeat(4, axis=0)
        rows, columns = 2 * pairs.T[..., None, None] + np.indices((2, 2))[:, None]
        return *sum_terms(cells, rows, columns, blocks, 2 * model.size), slopes - fields[:, :2]

    @property
    def torque(self) -> float:
        """The largest on any spin, in eV. Spin waves need a state at rest."""
        return float(np.abs(self._expansion[2]).max())

    @property
    def cell_count(self) -> int:
        """Of the lattice vectors that the bonds of the magnetic cell reach."""
        return len(self._expansion[0])

    def energies(self, q: Array) -> Array:
        """ħω in eV, ascending, (n_q, spins of the magnetic cell), at wave vectors reduced in the cell as given."""
        q = np.reshape(q, (-1, 3))
        what = f"q: a list of {len(q)} wave vectors"
        waves_cost(self.model.size, self.cell_count, len(q), what, "Ask for fewer.").require()
        return self._energies(q @ self.supercell.matrix.T)

    def _energies(self, q: Array) -> Array:
        """ħω are the positive eigenvalues of iΩM/S. In Hermitian form, through √M, a Goldstone mode needs no care."""
        size, rows = self.model.size, []
        for block in in_blocks(q, 2 * size):
            root = self._root(block)
            rows.append(np.linalg.eigvalsh(root.conj().swapaxes(1, 2) @ self._turned(root))[:, size:].clip(0))
        return np.vstack(rows)

    def _root(self, q: Array) -> Array:
        """R with R R† = M, the Hessian, (n_q, 2n, 2n). Refuses an unstable state."""
        values, vectors = np.linalg.eigh(fourier_sum(q, *self._expansion[:2]))
        if values.min() < -1e-7 * self._scale:
            worst = np.linalg.solve(self.supercell.matrix, q[values[:, 0].argmin()])
            raise InputError(
                f"this collinear state is unstable: a wave with q = {(worst.round(4) + 0.0).tolist()} lowers its "
                "energy. Give another `pattern` or `direction`; spirals and canted states are not supported."
            )
        return vectors * np.sqrt(np.where(values > 1e-13 * self._scale, values, 0))[:, None]

    def _turned(self, tilts: Array) -> Array:
        """iΩ/S times columns of tilts, (n_q, 2n, m); Ω turns each spin's u into its v."""
        turned = np.empty_like(tilts)
        turned[:, 0::2] = -1j * tilts[:, 1::2] / self._lengths[:, None]
        turned[:, 1::2] = 1j * tilts[:, 0::2] / self._lengths[:, None]
        return turned

    @cached_property
    def _scale(self) -> float:
        return float(np.abs(self._expansion[1]).max())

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
        """The energies on a mesh over the whole zone."""
        return self._energies(self._mesh(3e4).points)

    @cached_property
    def edges(self) -> BandEdges:
        """The least and the greatest ħω over the whole zone. A state that is unstable anywhere is refused."""
        mesh, zone = self._mesh(3e4), self.zone

        def stiffness(q: Array) -> Array:
            blocks = in_blocks(q, 2 * self.model.size)
            return np.concatenate([np.linalg.eigvalsh(fourier_sum(k, *self._expansion[:2]))[:, 0] for k in blocks])

        # A long spiral lowers the energy only close to a Goldstone mode, between the points of any mesh.
        softest = self._least(stiffness, mesh, zone[:, 0])
        gap = min(self._energies(softest)[0, 0], zone.min())
        if gap > 1e-6 * zone.max():
            lowest = self._least(lambda q: self._energies(q)[:, 0], mesh, zone[:, 0])
            gap = min(gap, self._energies(lowest)[0, 0])
        highest = self._least(lambda q: -self._energies(q)[:, -1], mesh, -zone[:, -1])
        return BandEdges(float(gap), float(self._energies(highest)[0, -1]))

    def _least(self, function: Callable[[Array], Array], mesh: Mesh, guide: Array) -> Array:
        """Where a function of q is least, by shrinking steps from the points of a mesh at which `guide` is."""
        levels = (guide / self.zone.max()).round(6)
        starts = mesh.points[np.unique(levels, return_index=True)[1][: _starts(self.model.size)]]
        around = NEIGHBOURS[~NEIGHBOURS[:, np.array(mesh.shape) == 1].any(axis=1)]  # the first is no step
        ends = []
        for q in starts:
            step = 0.5 / max(mesh.shape)
            for _ in range(40):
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
        mesh, size = self._mesh(6e3), self.model.size
        points = mesh.points + np.array([0.5, 0.31, 0.43]) / mesh.shape  # off the lines of symmetry, where ω may vanish
        tilts = np.zeros(2 * size)  # ⟨u²⟩ and ⟨v²⟩, summed over the mesh
        for block in in_blocks(points, 2 * size):
            root = self._root(block)
            turned = self._turned(root)
            energies, modes = np.linalg.eigh(root.conj().swapaxes(1, 2) @ turned)
            weights = 0.5 / np.abs(energies).clip(1e-9 * self._scale)
            tilts += np.einsum("qim,qm->i", np.abs(turned @ modes) ** 2, weights)
        return tilts.reshape(size, 2).mean(axis=1) / mesh.size - 0.5 / self._lengths

    @property
    def exchange_field(self) -> float | None:
        """μ H_E in eV: the mean pull of the opposite spins. None for a ferromagnet."""
        opposite = self.signs[self.model.bonds.ends].prod(axis=1) < 0
        return float(-self.model.exchange[opposite].sum() / self.model.size) if opposite.any() else None


def _derivatives(anisotropy: SingleIon, frame: Array) -> tuple[Array, Array]:
    """The gradient and Hessian of E_an in the two tilts."""

    def slope(tilt: Array) -> Array:
        tilts = tilt + 1e-20j * np.eye(2)  # a complex step differentiates exactly
        e = np.column_stack([tilts, np.sqrt(1 - (tilts**2).sum(axis=1))]) @ frame
        return anisotropy.energy(e).imag * 1e20

    hessian = np.array([slope(step) - slope(-step) for step in 1e-5 * np.eye(2)]) / 2e-5
    return slope(np.zeros(2)), (hessian + hessian.T) / 2
