"""Matrix functions of (k, τ), their transforms to (r, τ), and products there.

X(r) = (1/N) Σ_k exp(ik·r) X(k). Real space holds only what cannot be deduced:

- X(k, τ) is Hermitian, so X_ba(r) = X_ab(−r)*, and the upper triangle is enough;
- with time reversal X(r, τ) is real, and half the mesh is enough in k;
- with inversion as well X(r, τ) is even, and half is enough in r.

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


def column_of(entries: Array) -> Array:
    """Their columns in the real-space array, without the two flags."""
    return entries >> 2


class Fourier:
    """FFTs over the first axis of (points, ...) arrays.

    If `real`, X(r) is real, and only the `stored` half of the mesh is held in k. If also `even`, X(k) is real too, and
    only half is held in r.
    """

    def __init__(self, mesh: Mesh, *, real: bool, even: bool = False) -> None:
        # The longest axis goes last, where a real transform halves it.
        self.axes = sorted((axis for axis in range(3) if mesh.shape[axis] > 1), key=mesh.shape.__getitem__) or [0]
        self.mesh = mesh
        self.real = real
        self.even = real and even and len(self.axes) > 1
        self._k_box = self._half(self.axes[-1] if real else None)
        self._r_box = self._half(self.axes[-2] if self.even else None)
        self.stored = self._k_box.ravel()
        self.negatives = np.arange(self._r_box.size) if self.even else mesh.negatives  # where X(−r) is found

    def _half(self, halved: int | None) -> Array:
        """The numbers of the mesh's points as a box, of which only half is kept along this axis."""
        shape = self.mesh.shape
        kept = (slice(n // 2 + 1 if axis == halved else n) for axis, n in enumerate(shape))
        return np.arange(self.mesh.size).reshape(shape)[*kept]

    def rows(self, points: Array, *, in_space: bool = False) -> tuple[Array, Array]:
        """Where each mesh point is held, and whether it is its negative that is held there."""
        box = self._r_box if in_space else self._k_box
        place = np.full(self.mesh.size, -1)
        place[box.ravel()] = np.arange(box.size)
        missing = place[points] < 0
        return np.where(missing, place[self.mesh.negatives[points]], place[points]), missing

    def to_space(self, values: Array) -> Array:
        """X(r) from X(k). `values` is overwritten."""
        *others, last = self.axes
        workers = threads_for(4 * values.size)
        box = values.reshape(*self._k_box.shape, -1)
        inverse = scipy.fft.ihfftn if self.even else scipy.fft.ifftn
        box = inverse(box, axes=others if self.real else self.axes, overwrite_x=True, workers=workers)
        if self.real:
            box = scipy.fft.irfft(box, self.mesh.shape[last], last, workers=workers)
        return box.reshape(-1, *values.shape[1:])

    def to_momentum(self, values: Array) -> Array:
        """X(k) from X(r). `values` is overwritten."""
        *others, last = self.axes
        workers = threads_for(4 * values.size)
        box = values.reshape(*self._r_box.shape, -1)
        if self.real:
            box = scipy.fft.rfft(box, axis=last, workers=workers)
        forward = scipy.fft.hfftn if self.even else scipy.fft.fftn
        axes = others if self.real else self.axes
        box = forward(box, [self.mesh.shape[axis] for axis in axes], axes, overwrite_x=True, workers=workers)
        return box.reshape(-1, *values.shape[1:])


class Field:
    """A Hermitian matrix function: (wedge, n, n, times) in k, and (N, n(n+1)/2, times) in r.

    With `exchanged`, it also obeys X_pq(r, β−τ) = X_q̄p̄(−r, τ), where p̄ = exchanged[p] is the pair p in reverse.
    Real space then holds the early times only.
    """

    def __init__(self, rule: Representation, fourier: Fourier, exchanged: Array | None = None) -> None:
        n = rule.size
        self.fourier = fourier
        self.upper = np.array(np.triu_indices(n))  # (2, n(n+1)/2): the rows and columns of the elements held
        self._unfold = rule.unfolding(fourier.stored, self.upper)
        column = np.empty((n, n), int)  # of each element, or of its transpose
        column[*self.upper] = column[*self.upper[::-1]] = np.arange(self.upper.shape[1])
        is_lower = np.tri(n, k=-1, dtype=bool)

        def located(points: Array, elements: Array) -> tuple[Array, Array]:
            """Where these elements at these points stand after the FFT, and whether as their conjugates."""
            rows, is_negated = fourier.rows(points)
            places = rows[:, None, None] * self.upper.shape[1] + column.ravel()[elements]
            return places, is_negated[:, None, None] ^ is_lower.ravel()[elements]

        elements = np.arange(n * n).reshape(n, n)
        entries = 4 * column + is_lower * (AT_MINUS_R + CONJUGATE)  # X_ba(r) = X_ab(−r)*
        rows, is_conjugated = located(rule.wedge.points, elements)
        # The last axis of `entries` is EARLY and LATE.
        if exchanged is None:  # each element has two columns, one for either half of the times
            self.entries = np.stack([entries + 4 * (column + half) for half in (EARLY, LATE)], axis=-1)
            self._rows = rows[..., None]
            is_conjugated = is_conjugated[..., None]
        else:  # the late times are the early ones of the reversed element at −r
            reverse = elements[np.ix_(exchanged, exchanged)].T
            self.entries = np.stack([entries, entries.ravel()[reverse] ^ AT_MINUS_R], axis=-1)
            late_rows, late_is_conjugated = located(fourier.mesh.negatives[rule.wedge.points], reverse)
            self._rows = np.stack([rows, late_rows], axis=-1)
            is_conjugated = np.stack([is_conjugated, late_is_conjugated], axis=-1)
        self._signs = np.where(is_conjugated, -1, 1).astype(np.int8)  # of the imaginary parts

    def to_space(self, values: Array, to_time: Array) -> Array:
        """X(r, τ) from X(k, iω ≥ 0), (wedge, n, n, ..., ω), by a `Sampling.to_time` or some of its columns."""
        if self.fourier.even:  # X(k, iω) is symmetric, so Y + Y† = 2 Re Y
            values = transform(values.view(values.real.dtype), from_parts(to_time))
        else:
            values = in_time(values, to_time)
        return self.fourier.to_space(self._unfold(values.reshape(*values.shape[:3], -1)))

    def to_wedge(self, values: Array, from_time: Array) -> Array:
        """The inverse of `to_space`, by a `Sampling.from_time`. `values` is overwritten."""
        spectrum = self.fourier.to_momentum(values.reshape(len(values), self.upper.shape[1], -1))
        out = spectrum.reshape(-1, spectrum.shape[-1]).take(self._rows, axis=0)
        if self.fourier.even:
            parts = transform(out.reshape(*out.shape[:3], -1), to_parts(from_time))
            return parts.view(np.result_type(out, np.complex64))
        out.imag *= self._signs[..., None]
        return transform(out.reshape(*out.shape[:3], -1), from_time)


def in_time(values: Array, to_time: Array) -> Array:
    """X(k, τ) = Y + Y† with Y = X(k, iω ≥ 0) @ to_time, because X(k, −iω) = X(k, iω)†."""
    half = transform(values, to_time)
    return half + adjoint(half)


def from_parts(to_time: Array) -> Array:
    """The real matrix that gives 2 Re(X @ to_time) from the real and imaginary parts of X, in turn."""
    return 2 * np.ascontiguousarray(to_time.conj().T).view(float).T


def to_parts(from_time: Array) -> Array:
    """The real matrix that gives the real and imaginary parts of X @ from_time, in turn, from a real X."""
    return np.ascontiguousarray(from_time).view(float)


class Product:
    """out[column](r, τ) = Σ weight · A[entry](r, τ) · B[entry](r, τ), for tables that broadcast to one shape."""

    def __init__(
        self, fourier: Fourier, columns: Array, left: Array, right: Array, weights: Array | float = 1.0
    ) -> None:
        *tables, factors = (table.ravel() for table in np.broadcast_arrays(columns, left, right, weights))
        order = np.argsort(tables[0], kind="stable")
        self._terms = np.stack(tables, axis=1)[order]  # (term, 3): its column, and its entries of A and B
        self._weights = factors[order].astype(float)
        self._negatives = fourier.negatives

    def __call__(self, left: Array, right: Array, half: int) -> Array:
        """Arrays of shape (N, ..., a multiple of `half`) → (N, n_columns, half)."""
        a, b = (np.ascontiguousarray(factor).reshape(len(factor), -1, half) for factor in (left, right))
        last_column = self._terms[-1, 0]
        out = np.empty((len(a), last_column + 1, half), a.dtype)
        weights = self._weights.astype(a.real.dtype)

        def work(part: slice) -> None:
            _multiply(a, b, self._terms, weights, self._negatives, out, part.start, part.stop)

        in_parallel(work, len(out), len(out) * len(self._terms) * half)
        return out


@kernel
def _multiply(
    a: Array, b: Array, terms: Array, weights: Array, negatives: Array, out: Array, start: int, stop: int
) -> None:
    # Flat arrays and unsigned offsets spare the short inner loop its checks for negative indices.
    width, x, y, z = np.uint64(out.shape[2]), a.reshape(-1), b.reshape(-1), out.reshape(-1)
    for r in range(start, stop):
        out[r].fill(0)
        for term in range(len(terms)):
            column, left, right, weight = terms[term, 0], terms[term, 1], terms[term, 2], weights[term]
            i = np.uint64((negatives[r] if left & AT_MINUS_R else r) * a.shape[1] + (left >> 2)) * width
            j = np.uint64((negatives[r] if right & AT_MINUS_R else r) * b.shape[1] + (right >> 2)) * width
            k = np.uint64(r * out.shape[1] + column) * width
            for t in range(width):
                first = x[i + t].conjugate() if left & CONJUGATE else x[i + t]
                second = y[j + t].conjugate() if right & CONJUGATE else y[j + t]
                z[k + t] += weight * first * second
