"""The highest eigenvalue of a matrix over the zone: where its maxima are, and whether they are points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, optimize

from yuragi._types import Array
from yuragi.magnetism.sparse_terms import SparseTerms, is_sparse, iteration_seconds
from yuragi.models.folding import around_gamma, shortest_images, with_positive_half
from yuragi.models.mesh import Mesh
from yuragi.models.spins import SpinModel
from yuragi.models.structure import NEIGHBOURS, Structure
from yuragi.models.tight_binding import fourier_sum, gather_cells

DEGENERATE = 1e-8  # eigenvalues closer than this, relative to the largest, are equal
RIVAL = 1e-2  # and those closer than this compete: noise in the couplings may be all that parts them
ROUNDING = 1e-13  # of the largest eigenvalue; differences below this are the arithmetic's

ELEMENTS_AT_ONCE = 1e6  # of the matrices that are held in memory together

_MESH_ELEMENTS = 2e6  # of all the matrices on the mesh that the search starts from
_FINEST_MESH = 96  # points along an axis
_CLIMBING_POINTS = 600  # wave vectors that all climbs take together, roughly
_MOST_DRAWN = 24
_MOST_CLIMBS = 16
_CLIMBS_OF_A_LEVEL = 4  # from mesh points of one height, which may all lie on one ridge
_LOWEST_PEAK = 0.8  # of the mesh's highest point; no climb starts below
_NUDGE = np.array([1.1e-3, 0.7e-3, 0.3e-3])  # off a point of symmetry, which is stationary even if it is no maximum
_FAVOURED = np.array([1.02, 1.01, 1.0])  # Cartesian; of equal wave vectors, the nearest to this comes first


def coupled_axes(model: SpinModel) -> Array:
    """For each lattice vector, whether order can spread along it."""
    return np.diag(model.spread) > 1e-10


def steps_along(free: Array) -> Array:
    """To the neighbours of a mesh point along the free axes, (n, 3). The first is no step at all."""
    return NEIGHBOURS[~NEIGHBOURS[:, ~free].any(axis=1)]


def in_blocks(q: Array, size: int) -> list[Array]:
    """Wave vectors, (n, 3), in groups small enough for a size × size matrix at each."""
    q = np.reshape(q, (-1, 3))
    length = max(int(ELEMENTS_AT_ONCE / size**2), 1)
    return [q[start : start + length] for start in range(0, len(q), length)]


def eigenvalue_seconds(size: int, cells: int) -> float:
    """To sum a Hermitian matrix over so many lattice vectors at one q, and find its eigenvalues."""
    return 2e-7 + 1e-8 * cells + (8e-8 + 4e-10 * cells) * size**2 + 3.5e-10 * size**3


def search_cost(model: SpinModel, size: int) -> tuple[float, float]:
    """Bytes and seconds to find the maxima of a size × size matrix on the bonds of a model."""
    cells = len(gather_cells(model.bonds.cells)[0])
    elements = len(model.exchange) * (size // model.size) ** 2
    if is_sparse(size, elements):  # the modes that name the order still take a few whole matrices
        seconds = _CLIMBING_POINTS * iteration_seconds(size, elements) + 6 * eigenvalue_seconds(size, 0)
        return 8.0 * size**2 * (2 * cells + 10), seconds
    points = max(_MESH_ELEMENTS / size**2, 64)
    memory = 16.0 * size**2 * (3 * cells + 2 * points)
    return memory, (min(points, _FINEST_MESH**3) + _CLIMBING_POINTS) * eigenvalue_seconds(size, cells)


@dataclass(frozen=True, eq=False)
class Landscape:
    """The eigenvalues of a Hermitian Σ_R terms(R) exp(2πi q·R) over the zone of a model, and their highest maxima."""

    model: SpinModel
    cells: Array  # (n_R, 3)
    terms: Array  # (n_R, n, n)
    hints: tuple[Array, ...] = ()  # wave vectors to climb from, besides the peaks of a mesh

    def eigenvalues(self, q: Array) -> Array:
        """(n_q, n), ascending."""
        blocks = in_blocks(q, self.terms.shape[1])
        return np.vstack([np.linalg.eigvalsh(fourier_sum(block, self.cells, self.terms)) for block in blocks])

    @cached_property
    def sparse(self) -> SparseTerms | None:
        """The terms of a large cell, for which only the highest eigenvalue is cheap."""
        is_worthwhile = is_sparse(self.terms.shape[1], int(np.count_nonzero(self.terms)))
        return SparseTerms.of(self.cells, self.terms) if is_worthwhile else None

    def matrix(self, q: Array) -> Array:
        """At one wave vector, (n, n)."""
        return self.sparse.matrix(np.ravel(q)).toarray() if self.sparse else fourier_sum(q, self.cells, self.terms)[0]

    def top(self, q: Array) -> Array:
        """The highest eigenvalue, (n_q,)."""
        if self.sparse:
            return np.array([self.sparse.highest(point)[0] for point in np.reshape(q, (-1, 3))])
        return self.eigenvalues(q)[:, -1]

    def highest_few(self, q: Array) -> Array:
        """The eigenvalues that are worth drawing, (n_q, up to 24), descending. In a large cell, only the first."""
        if self.sparse:
            return self.top(q)[:, None]
        return self.eigenvalues(q)[:, ::-1][:, :_MOST_DRAWN]

    def _top_and_gradient(self, q: Array) -> tuple[float, Array]:
        """At one q. The gradient of an eigenvalue is the expectation of that of its matrix."""
        if self.sparse:
            return self.sparse.highest(q)
        phases = np.exp(2j * np.pi * self.cells @ q)
        values, vectors = np.linalg.eigh(np.tensordot(phases, self.terms, 1))
        weights = phases * (self.terms @ vectors[:, -1] @ vectors[:, -1].conj())
        return values[-1], -2 * np.pi * weights.imag @ self.cells

    @cached_property
    def rivals(self) -> Array:
        """The local maxima within RIVAL of the highest, the highest first, (n, 3), in the first zone."""
        free = coupled_axes(self.model)
        candidates = with_positive_half(self._candidates() * free)
        _, distinct = np.unique(candidates.round(5) + 0.0, axis=0, return_index=True)
        candidates = candidates[distinct]
        tops = self.top(candidates)
        is_high = tops > (1 - RIVAL) * tops.max()
        candidates, tops = candidates[is_high], tops[is_high]

        steps = 1e-3 * steps_along(free)[1:]
        is_summit = tops > (1 - ROUNDING) * tops.max()
        for i in np.flatnonzero(~is_summit):
            is_summit[i] = self.top(candidates[i] + steps).max() < tops[i] * (1 + 1e-10)
        summits = self._shortest(candidates[is_summit])

        # Of summits that are equally high but for rounding, the shortest come first.
        levels = np.ceil((1 - tops[is_summit] / tops.max()) / (10 * ROUNDING) - 0.5)
        cartesian = self.cartesian(summits)
        lengths = np.linalg.norm(cartesian, axis=1).round(4)
        return summits[np.lexsort((-cartesian @ _FAVOURED, lengths, levels))] + 0.0

    @cached_property
    def height(self) -> float:
        """The highest value."""
        return float(self.top(self.rivals).max())

    @cached_property
    def arms(self) -> Array:
        """Where the highest value is reached, (n, 3)."""
        return self.rivals[self.top(self.rivals) > self.height * (1 - DEGENERATE)]

    def cartesian(self, q: Array) -> Array:
        """In 1/Å, within the layers or along the chains: across them, q means nothing."""
        free = coupled_axes(self.model)
        return 2 * np.pi * q[..., free] @ np.linalg.pinv(self.model.structure.cell[free]).T

    def _shortest(self, q: Array) -> Array:
        """Of the vectors equivalent to each q the shortest, and of equally short ones the nearest to [111]."""
        free = coupled_axes(self.model)
        # An axis that is not coupled is made long and perpendicular, so that it mixes with no other.
        basis = self.cartesian(np.eye(3))
        basis[~free] = 1e3 * np.linalg.svd(basis)[2][free.sum() :]
        return shortest_images(q, basis, _FAVOURED)

    def _mesh(self) -> Mesh:
        """Even, so that it holds the zone's boundary; finer for long bonds, and coarser for large matrices."""
        size = self.terms.shape[1]
        most = max(int((_MESH_ELEMENTS / size**2) ** (1 / max(self.model.dimension, 1))), 4)
        counts = np.clip(12 * np.abs(self.cells).max(axis=0), 24 if size < 4 else 12, _FINEST_MESH)
        return Mesh(tuple(np.where(coupled_axes(self.model), np.minimum(counts, most // 2 * 2), 1)))

    def _candidates(self) -> Array:
        """The summits above the peaks of a mesh, with their images under the lattice's symmetry, (n, 3)."""
        mesh = self._mesh()
        if self.sparse:
            heights = self.top(mesh.points)
        else:
            heights = np.linalg.eigvalsh(mesh.evaluate(self.cells, self.terms))[:, -1]
        scale = heights.max()
        around = ndimage.maximum_filter(heights.reshape(mesh.shape), 3, mode="wrap").ravel()
        peaks = np.flatnonzero((heights >= around - 1e-12 * scale) & (heights > _LOWEST_PEAK * scale))
        levels = (-heights[peaks] / scale).round(9)

        # The other arms are mostly among the images under the lattice's own symmetry, whatever that of the couplings.
        turns = Structure(self.model.structure.cell, np.zeros(3), ("A",)).space_group.rotations
        starts = list(self.hints)
        for level in np.unique(levels)[:_MOST_CLIMBS]:
            alike = mesh.points[peaks[levels == level]]
            starts += self._unlike(alike, turns)
        summits = np.array([self._climb(start, scale) for start in starts[:_MOST_CLIMBS]])
        highest_peaks = mesh.points[peaks[levels == levels.min()][:48]]
        return np.vstack([(summits @ turns).reshape(-1, 3), highest_peaks])

    @staticmethod
    def _unlike(points: Array, turns: Array) -> list[Array]:
        """A few of the points, as far as can be from each other and from each other's images."""
        chosen = [points[0]]
        distances = np.full(len(points), np.inf)
        while len(chosen) < _CLIMBS_OF_A_LEVEL:
            for image in chosen[-1] @ turns:
                distances = np.minimum(distances, np.abs(around_gamma(points - image)).sum(axis=1))
            if distances.max() < 1e-9:
                break
            chosen.append(points[distances.argmax()])
        return chosen

    def _climb(self, start: Array, scale: float) -> Array:
        """The summit above a point; a simple fraction, if that is as high."""
        free = coupled_axes(self.model)
        q = self._ascend(start + _NUDGE * free, free, scale)
        twelfths = np.rint(12 * q) / 12
        fractions = [np.rint(q * n) / n for n in range(1, 13)]
        partly_simple = np.where(np.abs(q - twelfths) < 1e-6, twelfths, q)
        simple = np.array([start, *fractions, partly_simple, q])  # the first that is high enough is taken
        tops = self.top(simple)
        is_another_summit = (tops > tops[-1] + 1e-6 * scale) & (np.abs(simple - q).max(axis=1) > 0.05)
        tops[is_another_summit] = -np.inf
        return simple[np.argmax(tops > tops.max() - ROUNDING * scale)]

    def _ascend(self, start: Array, free: Array, scale: float) -> Array:
        """The nearest maximum, moving along the free axes alone."""
        if not free.any():
            return start

        def place(x: Array) -> Array:
            q = start.copy()
            q[free] = x
            return q

        def depth(x: Array) -> tuple[float, Array]:
            value, gradient = self._top_and_gradient(place(x))
            return -value / scale, -gradient[free] / scale

        def bending(x: Array) -> Array:
            rows = np.array([depth(x + step)[1] - depth(x - step)[1] for step in 1e-6 * np.eye(len(x))]) / 2e-6
            return (rows + rows.T) / 2

        result = optimize.minimize(depth, start[free], jac=True, method="BFGS", options={"gtol": 1e-11})
        stiffness = np.linalg.eigvalsh(bending(result.x))
        if stiffness[0] < 1e-4 * stiffness[-1] and result.jac.any():
            # On a ridge BFGS stalls, since its first steps along it gain less than the rounding.
            options = {"gtol": 1e-14, "initial_trust_radius": 0.02, "max_trust_radius": 0.1, "maxiter": 60}
            result = optimize.minimize(depth, result.x, jac=True, hess=bending, method="trust-exact", options=options)
        return place(result.x)

    def curvature(self, q: Array) -> Array:
        """Minus the Hessian of the highest eigenvalue, (3, 3)."""
        h = 1e-4
        unit = np.eye(3)
        steps = np.array([s * unit[:, None] + t * unit for s in (h / 2, -h / 2) for t in (h / 2, -h / 2)])
        tops = self.top(q + steps.reshape(-1, 3)).reshape(4, 3, 3)
        return -(tops[0] - tops[1] - tops[2] + tops[3]) / h**2

    @cached_property
    def is_flat(self) -> bool:
        """In some direction the maximum has next to no curvature, so that the couplings hardly single out an order."""
        free = coupled_axes(self.model)
        if not free.any():
            return False
        q = self.arms[0]
        h = 1e-4
        _, principal_axes = np.linalg.eigh(self.curvature(q)[np.ix_(free, free)])
        steps = np.vstack([principal_axes.T @ np.eye(3)[free], steps_along(free)[1:]])
        drops = 2 * self.top(q) - self.top(q + h * steps) - self.top(q - h * steps)
        return bool(drops.min() < 3e-7 * (2 * np.pi * h) ** 2 * self.height)

    @cached_property
    def is_degenerate(self) -> bool:
        """The highest value is reached on a whole line or surface.

        Such a set cuts a plane that passes a little beside one of its points. A mere lack of curvature does not.
        """
        free = coupled_axes(self.model)
        for axis in np.eye(3, dtype=bool)[free]:
            within = free & ~axis
            for side in (0.02, -0.02):
                start = self.arms[0] + side * axis + _NUDGE * within
                excess = self.top(self._ascend(start, within, self.height))[0] / self.height - 1
                if -ROUNDING < excess < DEGENERATE:
                    return True
        return False
