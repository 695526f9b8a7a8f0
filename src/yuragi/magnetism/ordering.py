"""The order that sets in first, found over the whole zone, and its mean-field temperature."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, optimize
from scipy.linalg import block_diag

from yuragi._types import Array
from yuragi.models.mesh import Mesh
from yuragi.models.spins import SingleIon, SpinModel
from yuragi.models.structure import NEIGHBOURS, Structure, reduced_basis
from yuragi.models.supercell import Supercell
from yuragi.models.tight_binding import fourier_sum

DEGENERATE = 1e-8  # eigenvalues closer than this, relative to the largest, are equal
RIVAL = 1e-2  # and those closer than this compete: noise in the couplings may be all that parts them


def simplest_cell(model: SpinModel) -> tuple[SpinModel, Array]:
    """The model in a primitive cell whose axes follow its layers or chains, and the given cell in that one."""
    small, given = model.primitive()
    lengths = small.structure.cell @ small.structure.cell.T
    # In the metric of the walker's spread, a direction in which nothing is coupled is long.
    metric = np.linalg.inv(small.spread + 1e-6 * np.linalg.inv(lengths) * np.linalg.det(lengths) ** (1 / 3))
    change = reduced_basis(np.linalg.cholesky(metric))
    if np.allclose(np.sort(np.diag(change @ metric @ change.T)), np.sort(np.diag(metric))):
        return small, given.matrix
    return small.repeated(Supercell(change)), np.rint(given.matrix @ np.linalg.inv(change)).astype(int)


def coupled_axes(model: SpinModel) -> Array:
    """For each lattice vector, whether order can spread along it."""
    return np.diag(model.spread) > 1e-10


@dataclass(frozen=True, eq=False)
class Landscape:
    """The eigenvalues of a Hermitian Σ_R terms(R) exp(2πi q·R) over the zone of a model, and their highest maxima."""

    model: SpinModel
    cells: Array
    terms: Array

    def eigenvalues(self, q: Array) -> Array:
        """(n_q, n), ascending."""
        return np.linalg.eigvalsh(fourier_sum(q, self.cells, self.terms))

    def top(self, q: Array) -> Array:
        return self.eigenvalues(q)[:, -1]

    @cached_property
    def rivals(self) -> Array:
        """The local maxima within RIVAL of the highest, the highest first, (n, 3), in the first zone."""
        size, reach = self.terms.shape[1], np.abs(self.cells).max(axis=0)
        most = max(int((2e6 / size**2) ** (1 / max(self.model.dimension, 1))), 4)
        counts = np.minimum(np.clip(12 * reach, 24 if size < 4 else 12, 96), most // 2 * 2)
        mesh = Mesh(tuple(np.where(coupled_axes(self.model), counts, 1)))
        heights = np.linalg.eigvalsh(mesh.evaluate(self.cells, self.terms))[:, -1]
        around = ndimage.maximum_filter(heights.reshape(mesh.shape), 3, mode="wrap").ravel()
        peaks = np.flatnonzero((heights >= around - 1e-12 * heights.max()) & (heights > 0.8 * heights.max()))
        levels = (-heights[peaks] / heights.max()).round(9)
        starts = mesh.points[peaks[np.unique(levels, return_index=True)[1][:12]]]
        found = np.array([self._climb(start, heights.max()) for start in starts])
        # The other arms are among the images under the lattice's own symmetry, whatever that of the couplings.
        turns = Structure(self.model.structure.cell, np.zeros(3), ("A",)).space_group.rotations
        images = np.vstack([found, mesh.points[peaks[levels == levels.min()][:48]]])
        images = np.vstack([images, (found @ turns).reshape(-1, 3)]) * coupled_axes(self.model)
        images = images - np.ceil(images - 0.5 - 1e-9)
        images = images[np.unique(images.round(5) + 0.0, axis=0, return_index=True)[1]]
        tops = self.top(images)
        steps = 1e-3 * NEIGHBOURS[1:] * coupled_axes(self.model)
        beside = self.top((images[:, None] + steps).reshape(-1, 3)).reshape(len(images), -1).max(axis=1)
        kept = (tops > (1 - RIVAL) * tops.max()) & ((beside < tops * (1 + 1e-6)) | (tops == tops.max()))
        images, tops = images[kept], (tops[kept] / tops.max()).round(8)
        # Of equivalent vectors the shortest is taken, and of equal ones the nearest to [111].
        reciprocal, favoured = self.model.structure.reciprocal, np.array([1.02, 1.01, 1.0])
        shifted = images[:, None] + NEIGHBOURS @ reduced_basis(reciprocal) * coupled_axes(self.model)
        cost = np.linalg.norm(shifted @ reciprocal, axis=2) - 1e-5 * shifted @ reciprocal @ favoured
        images = shifted[np.arange(len(images)), cost.argmin(axis=1)]
        return images[np.lexsort((-images @ reciprocal @ favoured, -tops))] + 0.0

    @cached_property
    def height(self) -> float:
        return float(self.top(self.rivals).max())

    @cached_property
    def arms(self) -> Array:
        """Where the highest value is reached."""
        return self.rivals[self.top(self.rivals) > self.height * (1 - DEGENERATE)]

    def _climb(self, start: Array, scale: float) -> Array:
        free = coupled_axes(self.model)

        def depth(q: Array) -> tuple[float, Array]:
            phases = np.exp(2j * np.pi * self.cells @ q)
            values, vectors = np.linalg.eigh(np.tensordot(phases, self.terms, 1))
            weights = phases * (self.terms @ vectors[:, -1] @ vectors[:, -1].conj())
            return -values[-1] / scale, 2 * np.pi * weights.imag @ self.cells * free / scale

        nudged = start + [1.1e-3, 0.7e-3, 0.3e-3] * free  # a point of symmetry is stationary, even if no maximum
        q = optimize.minimize(depth, nudged, jac=True, method="BFGS", options={"gtol": 1e-11}).x
        simple = np.array([start, *(np.rint(q * n) / n for n in range(1, 13))])
        simple = np.vstack([simple, np.where(np.abs(q - np.rint(12 * q) / 12) < 1e-6, np.rint(12 * q) / 12, q), q])
        tops = self.top(simple)
        return simple[np.argmax(tops > tops.max() - 1e-13 * scale)]

    def curvature(self, q: Array, count: int = 1) -> Array:
        """Minus the Hessian of the sum of the `count` highest eigenvalues, (3, 3)."""
        h, unit = 1e-4, np.eye(3)
        steps = np.array([s * unit[:, None] + t * unit for s in (h / 2, -h / 2) for t in (h / 2, -h / 2)])
        sums = self.eigenvalues(q + steps.reshape(-1, 3))[:, -count:].sum(axis=1).reshape(4, 3, 3)
        return -(sums[0] - sums[1] - sums[2] + sums[3]) / h**2

    @cached_property
    def is_flat(self) -> bool:
        """The highest value is reached on a line or a surface, so that the couplings single out no order."""
        free, q, h = coupled_axes(self.model), self.arms[0], 1e-4
        if not free.any():
            return False
        softest = np.linalg.eigh(self.curvature(q)[np.ix_(free, free)])[1].T @ np.eye(3)[free]
        steps = np.vstack([softest, NEIGHBOURS[(NEIGHBOURS[:, ~free] == 0).all(axis=1)][1:]])
        drops = 2 * self.top(q) - self.top(q + h * steps) - self.top(q - h * steps)
        return bool(drops.min() < 3e-7 * (2 * np.pi * h) ** 2 * self.height)


@dataclass(frozen=True, eq=False)
class MeanField:
    """k_B T = max_q λ_max[χ^½ J(q) χ^½], where χ = ⟨e eᵀ⟩ of a free spin: ⅓ if it is isotropic, and 1 for Ising."""

    landscape: Landscape  # of χ^½ J(q) χ^½
    response: Array  # χ^½
    given: Array  # the caller's cell, in the lattice vectors of `model`

    @property
    def model(self) -> SpinModel:
        return self.landscape.model

    @property
    def temperature(self) -> float:
        """eV."""
        return self.landscape.height

    @property
    def q(self) -> Array:
        """The ordering vector in the reciprocal vectors of the caller's cell, not folded into its zone."""
        return self.given @ self.landscape.arms[0]

    def modes(self, q: Array) -> tuple[Array, Array]:
        """Temperatures, descending, and the patterns ⟨e_a⟩ that go with them, (modes, spins, components)."""
        values, vectors = np.linalg.eigh(fourier_sum(q, self.landscape.cells, self.landscape.terms)[0])
        patterns = (self.response @ vectors).T.reshape(len(values), self.model.size, -1)
        return values[::-1], patterns[::-1] / np.sqrt(self.model.fractions)[:, None]


def mean_field(model: SpinModel, *, anisotropic: bool = False, keep_cell: bool = False) -> MeanField:
    """Of J alone, or with the tensors and the single-ion terms too. The field is left out."""
    model, given = (model, np.eye(3, dtype=int)) if keep_cell else simplest_cell(model)
    if not (anisotropic and model.is_anisotropic):
        cells, terms = model.fourier_terms()
        share = 1.0 if model.kind == "ising" else 1 / 3
        return MeanField(Landscape(model, cells, share * terms), np.sqrt(share) * np.eye(model.size), given)
    cells, terms = model.fourier_terms(tensor=True)

    def at(temperature: float) -> MeanField:
        roots = {own: _root_of_response(own, temperature) for own in {spin.anisotropy for spin in model.spins}}
        response = block_diag(*(roots[spin.anisotropy] for spin in model.spins))
        return MeanField(Landscape(model, cells, response @ terms @ response), response, given)

    found = at(np.inf)
    free = found.temperature  # 0 ≤ χ ≤ 1, so the root lies below three times this
    for _ in range(2 * model.has_single_ion):  # the order may change with the anisotropy
        arms = found.landscape.arms

        def excess(temperature: float, arms: Array = arms) -> float:
            return at(temperature).landscape.top(arms).max() - temperature

        found = at(optimize.brentq(excess, 1e-2 * free, 3.001 * free, rtol=1e-10) if excess(1e-2 * free) > 0 else free)
    return found


def _root_of_response(anisotropy: SingleIon, temperature: float) -> Array:
    z, weights = np.polynomial.legendre.leggauss(64)
    angles, radius = np.arange(128)[:, None] * np.pi / 64, np.sqrt(1 - z**2)
    e = np.stack(np.broadcast_arrays(radius * np.cos(angles), radius * np.sin(angles), z), axis=-1).reshape(-1, 3)
    energies = anisotropy.energy(e)
    weights = np.tile(weights, 128) * np.exp((energies.min() - energies) / temperature)
    values, axes = np.linalg.eigh(e.T * weights @ e / weights.sum())
    return axes * np.sqrt(values.clip(0)) @ axes.T
