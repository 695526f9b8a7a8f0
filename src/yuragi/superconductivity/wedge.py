"""The irreducible part of a mesh, and how matrices known there extend to the whole of it."""

import numpy as np

from yuragi._types import Array
from yuragi.models.mesh import Mesh
from yuragi.models.symmetry import Symmetry
from yuragi.numerics.jit import kernel
from yuragi.numerics.machine import in_parallel


class Wedge:
    """One point from each star of the mesh. Every operation of `symmetry` must map the mesh onto itself."""

    def __init__(self, mesh: Mesh, symmetry: Symmetry) -> None:
        self.mesh = mesh
        self.symmetry = symmetry
        turns = mesh.turns(symmetry.group.rotations).astype(int)
        lowest = np.arange(mesh.size)  # of each point's star
        for turn in turns:
            np.minimum(lowest, mesh.index(mesh.steps @ turn), out=lowest)
        # Mesh indices of the points; for each mesh point, the one it comes from; and the size of each star.
        self.points, self.source, stars = np.unique(lowest, return_inverse=True, return_counts=True)
        self.weights = stars / mesh.size
        self.images = np.array([mesh.index(mesh.steps[self.points] @ turn) for turn in turns])  # (n_ops, n_points)
        self.operation = np.empty(mesh.size, int)  # the first that takes the source to each mesh point
        for number in reversed(range(len(turns))):
            self.operation[self.images[number]] = number

    def __len__(self) -> int:
        return len(self.points)


class Representation:
    """How the index of a matrix X(k) transforms: X(gk) = U X(k) U†, with U_ba = exp(−2πi gk·L_b) D_ba."""

    def __init__(self, wedge: Wedge, matrices: Array, shifts: Array) -> None:
        self.wedge = wedge
        self.matrices = matrices  # D, (operation, n, n)
        self.shifts = shifts  # L, (operation, n, 3)
        self.size = matrices.shape[1]
        # Which operations give all elements the same phase on this mesh, and which also leave them in place.
        turns = (shifts - shifts[:, :1]) @ (wedge.mesh.axes / np.array(wedge.mesh.shape)[:, None]).T
        self.in_phase = (np.abs(turns - np.rint(turns)) < 1e-9).all(axis=(1, 2))
        self.trivial = self.in_phase & (np.abs(np.einsum("gii->g", matrices)) > self.size - 1e-9)
        # Rows of D are nearly empty; keep their non-zero columns first.
        fullest_row = (matrices != 0).sum(axis=2).max()
        self.columns = np.argsort(matrices == 0, axis=2, kind="stable")[:, :, :fullest_row].copy()
        self.values = np.take_along_axis(matrices, self.columns, axis=2)

    @classmethod
    def on_orbitals(cls, wedge: Wedge, orbitals: Array) -> "Representation":
        operations = wedge.symmetry.operations
        matrices = np.array([operation.matrix for operation in operations])[:, orbitals[:, None], orbitals]
        return cls(wedge, matrices, np.array([operation.shifts for operation in operations])[:, orbitals])

    def on_pairs(self, first: Array, second: Array) -> "Representation":
        """The product representation on pairs of indices that share a site."""
        matrices = self.matrices[:, first[:, None], first] * self.matrices[:, second[:, None], second]
        return Representation(self.wedge, matrices, self.shifts[:, first])

    def unfolding(self, targets: Array | None = None, elements: Array | None = None) -> "Rotation":
        """The map from the wedge to these mesh points, by default all."""
        targets = np.arange(self.wedge.mesh.size) if targets is None else targets
        return Rotation(self, self.wedge.source[targets], self.wedge.operation[targets], targets, elements)

    def on_mesh(self, values: Array) -> Array:
        """(n_points, n, n, width) on the wedge → (N, n, n, width)."""
        return self.unfolding()(values).reshape(-1, *values.shape[1:])

    def folding(self, operations: Array) -> "Rotation":
        """The map that brings the values at gk back to each wedge point k, for each of the operations g."""
        wedge = self.wedge
        inverses = wedge.symmetry.group.inverses[operations, None]
        return Rotation(self, *np.broadcast_arrays(wedge.images[operations], inverses, wedge.points))

    def averaged(self, values: Array) -> Array:
        """The symmetric part, on the wedge, of matrices on the whole mesh, (N, n, n, width)."""
        folded = self.folding(np.arange(len(self.matrices)))(values)
        return folded.reshape(len(self.matrices), len(self.wedge), *values.shape[1:]).mean(axis=0)

    def mean(self, values: Array) -> Array:
        """(1/N) Σ_k over the whole mesh of matrices given on the wedge. Only its on-site blocks are meaningful."""
        total = (self.wedge.weights @ values.reshape(len(values), -1)).reshape(values.shape[1:])
        return (self.matrices @ total @ self.matrices.swapaxes(1, 2)).mean(axis=0)


class Rotation:
    """A planned gather: output i is U X[sources[i]] U†, for the operation that ends on mesh point targets[i].

    Only the `elements`, (2, n_elements) rows and columns, are computed; by default all, in C order.
    """

    def __init__(
        self, rule: Representation, sources: Array, operations: Array, targets: Array, elements: Array | None = None
    ) -> None:
        self._elements = np.indices((rule.size,) * 2).reshape(2, -1) if elements is None else np.array(elements)
        self._rule = rule
        self._sources = sources.ravel()
        self._operations = operations.ravel()
        self._phases = np.ones((len(self._sources), rule.size), complex)
        if not rule.in_phase.all():
            k = rule.wedge.mesh.points[targets.ravel()]
            shifts = rule.shifts[self._operations]
            self._phases = np.exp(-2j * np.pi * np.einsum("ki,kai->ka", k, shifts))

    def __call__(self, values: Array) -> Array:
        """(n_sources, n, n, width) → (n_targets, n_elements, width), complex."""
        values = np.ascontiguousarray(values)
        out = np.empty((len(self._sources), self._elements.shape[1], values.shape[-1]), values.dtype)
        source = values.view(values.real.dtype)
        target = out.view(values.real.dtype)

        def work(part: slice) -> None:
            plan = self._sources[part], self._operations[part], self._phases[part]
            _rotate(source, *plan, self._elements, self._rule.columns, self._rule.values, target[part])

        in_parallel(work, len(out), 2 * out.size)
        return out


@kernel
def _rotate(
    x: Array,
    sources: Array,
    operations: Array,
    phases: Array,
    elements: Array,
    columns: Array,
    values: Array,
    out: Array,
) -> None:
    """The last axes of `x` and `out` hold real and imaginary parts in turn."""
    width, real = x.shape[3], x.dtype.type
    for k in range(len(out)):
        source, g = sources[k], operations[k]
        for e in range(elements.shape[1]):
            a, b = elements[0, e], elements[1, e]
            i, j, weight = columns[g, a, 0], columns[g, b, 0], real(values[g, a, 0] * values[g, b, 0])
            for w in range(width):
                out[k, e, w] = weight * x[source, i, j, w]
            for term in range(1, columns.shape[2] ** 2):
                p, q = divmod(term, columns.shape[2])
                i, j, weight = columns[g, a, p], columns[g, b, q], real(values[g, a, p] * values[g, b, q])
                if weight != 0:
                    for w in range(width):
                        out[k, e, w] += weight * x[source, i, j, w]
            if phases[k, a] != phases[k, b]:
                phase = phases[k, a] * np.conj(phases[k, b])
                for w in range(0, width, 2):
                    value = phase * complex(out[k, e, w], out[k, e, w + 1])
                    out[k, e, w], out[k, e, w + 1] = value.real, value.imag
