"""Matrix functions of (k, τ), their transforms to (r, τ), and products there.

X(r) = (1/N) Σ_k exp(ik·r) X(k). Real space holds only what cannot be deduced:

- X(k, τ) is Hermitian, so X_ba(r) = X_ab(−r)*, and the upper triangle is enough;
- with time reversal X(r, τ) is real, and half the mesh is enough in k.

An *entry* is an integer that says where to find an element: four times its column in the real-space array, plus
AT_MINUS_R and CONJUGATE. Tables of entries are indexed as the equations are, and `Product` multiplies them out.
"""

import numpy as np
import scipy.fft

from yuragi._types import Array
from yuragi.models.mesh import Mesh
from yuragi.numerics.jit import kernel
from yuragi.numerics.machine import in_parallel, threads_for
from yuragi.numerics.stacks import adjoint, transform
from yuragi.superconductivity.wedge import Representation

CONJUGATE, AT_MINUS_R = 1, 2
EARLY, LATE = 0, 1  # the sampling times τ < β/2, and β − τ


class Fourier:
    """FFTs over the first axis of (points, ...) arrays. If `real`, X(r) is real and `stored` is half the mesh."""

    def __init__(self, mesh: Mesh, real: bool) -> None:
        self.mesh, self.real = mesh, real
        # The longest axis goes last, where a real transform halves it.
        self.axes = sorted((axis for axis in range(3) if mesh.shape[axis] > 1), key=mesh.shape.__getitem__) or [0]
        self.shape = [n // 2 + 1 if real and axis == self.axes[-1] else n for axis, n in enumerate(mesh.shape)]
        self.stored = np.arange(mesh.size).reshape(mesh.shape)[tuple(map(slice, self.shape))].ravel()

    def to_space(self, values: Array) -> Array:
        """`values` is overwritten."""
        box, (*others, last), workers = values.reshape(*self.shape, -1), self.axes, threads_for(4 * values.size)
        box = scipy.fft.ifftn(box, axes=others if self.real else self.axes, overwrite_x=True, workers=workers)
        if self.real:
            box = scipy.fft.irfft(box, self.mesh.shape[last], last, workers=workers)
        return box.reshape(-1, *values.shape[1:])

    def to_momentum(self, values: Array) -> Array:
        """`values` is overwritten."""
        box, forward = values.reshape(*self.mesh.shape, -1), scipy.fft.rfftn if self.real else scipy.fft.fftn
        box = forward(box, axes=self.axes, overwrite_x=True, workers=threads_for(4 * values.size))
        return box.reshape(-1, *values.shape[1:])


class Field:
    """A Hermitian matrix function: (wedge, n, n, times) in k, and (N, n(n+1)/2, times) in r.

    With `exchanged`, it also obeys X_pq(r, β−τ) = X_q̄p̄(−r, τ), where p̄ = exchanged[p] is the pair p in reverse.
    Real space then holds the early times only.
    """

    def __init__(self, rule: Representation, fourier: Fourier, exchanged: Array | None = None) -> None:
        self.fourier, n = fourier, rule.size
        self.upper = np.array(np.triu_indices(n))
        self._unfold = rule.unfolding(fourier.stored, self.upper)
        column, lower = np.empty((n, n), int), np.tri(n, k=-1, dtype=bool)
        column[*self.upper] = column[*self.upper[::-1]] = np.arange(self.upper.shape[1])

        # Where each element at each wedge point stands after the FFT, and whether as its conjugate.
        place, mesh = np.full(fourier.mesh.size, -1), fourier.mesh
        place[fourier.stored] = np.arange(len(fourier.stored))

        def located(points: Array, order: Array) -> tuple[Array, Array]:
            missing = (place[points] < 0)[:, None, None]
            rows = np.where(missing, place[mesh.negatives[points], None, None], place[points, None, None])
            return rows * self.upper.shape[1] + column.ravel()[order], missing ^ lower.ravel()[order]

        order = np.arange(n * n).reshape(n, n)
        self.entries = 4 * column + lower * (AT_MINUS_R + CONJUGATE)
        if exchanged is None:
            rows, conjugated = (each[..., None] for each in located(rule.wedge.points, order))
            self.entries = np.stack([self.entries + 4 * (column + half) for half in (EARLY, LATE)], axis=-1)
        else:
            reverse = order[np.ix_(exchanged, exchanged)].T
            both = located(rule.wedge.points, order), located(mesh.negatives[rule.wedge.points], reverse)
            rows, conjugated = (np.stack(each, axis=-1) for each in zip(*both, strict=True))
            self.entries = np.stack([self.entries, self.entries.ravel()[reverse] ^ AT_MINUS_R], axis=-1)
        self._rows, self._signs = rows, np.where(conjugated, -1, 1).astype(np.int8)

    def to_space(self, values: Array) -> Array:
        return self.fourier.to_space(self._unfold(values))

    def to_wedge(self, values: Array) -> Array:
        """The inverse of `to_space`, for all L times. `values` is overwritten."""
        spectrum = self.fourier.to_momentum(values.reshape(len(values), self.upper.shape[1], -1))
        out = spectrum.reshape(-1, spectrum.shape[-1]).take(self._rows, axis=0)
        out.imag *= self._signs[..., None]
        return out.reshape(*out.shape[:3], -1)


def in_time(values: Array, to_time: Array) -> Array:
    """X(k, τ) from X(k, iω ≥ 0), using X(k, −iω) = X(k, iω)†."""
    half = transform(values, to_time)
    return half + adjoint(half)


class Product:
    """out[column](r, τ) = Σ weight · A[entry](r, τ) · B[entry](r, τ), for tables that broadcast to one shape."""

    def __init__(self, mesh: Mesh, columns: Array, left: Array, right: Array, weights: Array | float = 1.0) -> None:
        *tables, factors = (table.ravel() for table in np.broadcast_arrays(columns, left, right, weights))
        order = np.argsort(tables[0], kind="stable")
        self._terms, self._weights = np.stack(tables, axis=1)[order], factors[order].astype(float)
        self._negatives = mesh.negatives

    def __call__(self, left: Array, right: Array, half: int) -> Array:
        """Arrays of shape (N, ..., a multiple of `half`) → (N, n_columns, half)."""
        a, b = (np.ascontiguousarray(each).reshape(len(each), -1, half) for each in (left, right))
        out = np.empty((len(a), self._terms[-1, 0] + 1, half), a.dtype)

        def work(part: slice) -> None:
            _multiply(
                a, b, self._terms, self._weights.astype(a.real.dtype), self._negatives, out, part.start, part.stop
            )

        in_parallel(work, len(out), len(out) * len(self._terms) * half)
        return out


@kernel
def _multiply(
    a: Array, b: Array, terms: Array, weights: Array, negatives: Array, out: Array, start: int, stop: int
) -> None:
    width = out.shape[2]
    for r in range(start, stop):
        out[r].fill(0)
        for term in range(len(terms)):
            column, left, right, weight = terms[term, 0], terms[term, 1], terms[term, 2], weights[term]
            p, q = negatives[r] if left & AT_MINUS_R else r, negatives[r] if right & AT_MINUS_R else r
            i, j = left >> 2, right >> 2
            for t in range(width):
                x, y = a[p, i, t], b[q, j, t]
                x, y = x.conjugate() if left & CONJUGATE else x, y.conjugate() if right & CONJUGATE else y
                out[r, column, t] += weight * x * y
