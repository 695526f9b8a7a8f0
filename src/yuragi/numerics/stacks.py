"""Linear algebra on many small matrices at once, stored as (point, row, column, frequency).

LAPACK spends most of its time on overhead for a 4 × 4 matrix. These kernels instead copy a block of matrices into
planes of real and imaginary parts, (2, row, column, lane), where each SIMD lane holds a different matrix.
"""

import numpy as np

from yuragi._types import Array
from yuragi.numerics.jit import kernel
from yuragi.numerics.machine import in_parallel


def adjoint(stack: Array) -> Array:
    return stack.conj().swapaxes(1, 2)


def transform(values: Array, matrix: Array) -> Array:
    """values @ matrix in the type of `values`, as one large product rather than a stack of small ones."""
    rows, matrix = values.reshape(-1, values.shape[-1]), matrix.astype(values.dtype, casting="same_kind", copy=False)
    out = np.empty((len(rows), matrix.shape[1]), values.dtype)
    in_parallel(lambda part: np.matmul(rows[part], matrix, out=out[part]), len(rows), 4 * out.size)
    return out.reshape(*values.shape[:-1], -1)


def resolvent(z: Array, stack: Array) -> Array:
    """(z − M)⁻¹, with one z per frequency."""
    stack, out = np.ascontiguousarray(stack, complex), np.empty(stack.shape, complex)
    z, n = np.ascontiguousarray(z, complex), stack.shape[1]
    in_parallel(lambda part: _resolvent(z, stack[part], out[part], _lanes(n)), len(out), n * out.size)
    return out


def ladder_sums(bubble: Array, vertices: Array, weights: Array) -> Array:
    """Σ_t w[o,t,0] A_t (1 − χA_t)⁻¹ χA_t + w[o,t,1] A_t χ A_t, as (point, row, column, o, frequency).

    χ is `bubble`, whose precision is kept, and the A_t, (n_t, n, n), are `vertices`; zeros in them cost nothing.
    """
    count, n, _, width = bubble.shape
    precision, bubble = bubble.dtype, np.ascontiguousarray(bubble, complex)
    out = np.empty((count, n, n, len(weights), width), complex)
    vertices, weights = np.ascontiguousarray(vertices, complex), np.ascontiguousarray(weights, float)
    in_parallel(lambda part: _ladders(bubble[part], vertices, weights, out[part], _lanes(n)), count, 4 * n * out.size)
    return out.astype(precision, copy=False)


def sandwich(left: Array, middle: Array, right: Array) -> Array:
    """L X R for every X in `middle`, (m, point, row, column, frequency)."""
    middle, out = np.ascontiguousarray(middle), np.empty(middle.shape, middle.dtype)

    def work(part: slice) -> None:
        _sandwich(left, middle, right, out, part.start, part.stop)

    in_parallel(work, len(left), 2 * left.shape[1] * out.size)
    return out


def largest_eigenvalue(stack: Array) -> tuple[float, int]:
    """The largest eigenvalue among Hermitian matrices, (point, n, n), and the point that has it."""
    diagonal = np.einsum("kii->ki", stack).real
    # Gershgorin: no eigenvalue exceeds its row's bound, and some eigenvalue reaches the largest diagonal element.
    bound = (np.abs(stack).sum(axis=2) - np.abs(diagonal) + diagonal).max(axis=1)
    candidates = np.flatnonzero(bound >= min(diagonal.max(), bound.max()))
    top = np.linalg.eigvalsh(stack[candidates])[:, -1]
    return float(top.max()), int(candidates[top.argmax()])


def _lanes(n: int) -> int:
    """Matrices in a block: enough to fill the SIMD loops, few enough to stay in cache."""
    return 64 if n <= 9 else 32 if n <= 17 else 16


@kernel
def _load(stack: Array, start: int, planes: Array) -> int:
    """Copy matrices from the start-th on into the lanes, pad with zeros, and say how many there were."""
    count, n, _, width = stack.shape
    filled = min(planes.shape[3], count * width - start)
    if filled < planes.shape[3]:
        planes.fill(0.0)
    for lane in range(filled):
        point, frequency = divmod(start + lane, width)
        for i in range(n):
            for j in range(n):
                value = stack[point, i, j, frequency]
                planes[0, i, j, lane], planes[1, i, j, lane] = value.real, value.imag
    return filled


@kernel
def _size(m: Array, row: int, column: int, lane: int) -> float:
    return abs(m[0, row, column, lane]) + abs(m[1, row, column, lane])


@kernel
def _invert(m: Array, pivots: Array, factor: Array) -> None:
    """Gauss-Jordan inversion in place. Rows are exchanged only where the pivot is poor, which is rare."""
    _, n, _, lanes = m.shape
    exchanged = False
    for c in range(n):
        poor = 0
        for i in range(c + 1, n):
            for lane in range(lanes):
                poor += _size(m, i, c, lane) > 8 * _size(m, c, c, lane)
        pivots[c].fill(c)
        for lane in range(lanes if poor else 0):
            for i in range(c + 1, n):
                if _size(m, i, c, lane) > _size(m, pivots[c, lane], c, lane):
                    pivots[c, lane] = i
            exchanged, row = True, pivots[c, lane]
            for part in range(2):
                for j in range(n):
                    m[part, c, j, lane], m[part, row, j, lane] = m[part, row, j, lane], m[part, c, j, lane]
        for lane in range(lanes):
            re, im = m[0, c, c, lane], m[1, c, c, lane]
            scale = 1 / (re * re + im * im)
            factor[0, lane], factor[1, lane] = re * scale, -im * scale
            m[0, c, c, lane], m[1, c, c, lane] = 1.0, 0.0
        for j in range(n):
            for lane in range(lanes):
                re, im = m[0, c, j, lane], m[1, c, j, lane]
                m[0, c, j, lane] = re * factor[0, lane] - im * factor[1, lane]
                m[1, c, j, lane] = re * factor[1, lane] + im * factor[0, lane]
        for i in range(n):
            if i == c:
                continue
            for lane in range(lanes):
                factor[0, lane], factor[1, lane] = m[0, i, c, lane], m[1, i, c, lane]
                m[0, i, c, lane], m[1, i, c, lane] = 0.0, 0.0
            for j in range(n):
                for lane in range(lanes):
                    re, im = m[0, c, j, lane], m[1, c, j, lane]
                    m[0, i, j, lane] -= re * factor[0, lane] - im * factor[1, lane]
                    m[1, i, j, lane] -= re * factor[1, lane] + im * factor[0, lane]
    for c in range(n - 1 if exchanged else -1, -1, -1):
        for lane in range(lanes):
            row = pivots[c, lane]
            if row != c:
                for part in range(2):
                    for i in range(n):
                        m[part, i, c, lane], m[part, i, row, lane] = m[part, i, row, lane], m[part, i, c, lane]


@kernel
def _resolvent(z: Array, stack: Array, out: Array, lanes: int) -> None:
    count, n, _, width = stack.shape
    m, pivots, factor = np.empty((2, n, n, lanes)), np.empty((n, lanes), np.int64), np.empty((2, lanes))
    for start in range(0, count * width, lanes):
        filled = _load(stack, start, m)
        for lane in range(lanes):
            shift = z[(start + lane) % width]
            for i in range(n):
                m[0, i, i, lane] -= shift.real
                m[1, i, i, lane] -= shift.imag
        _invert(m, pivots, factor)
        for lane in range(filled):
            point, frequency = divmod(start + lane, width)
            for i in range(n):
                for j in range(n):
                    out[point, i, j, frequency] = complex(-m[0, i, j, lane], -m[1, i, j, lane])


@kernel
def _add_product(out: Array, vertex: Array, m: Array, on_left: np.bool_) -> None:
    """out += A m, or m A."""
    _, n, _, lanes = m.shape
    for a in range(n):
        for b in range(n):
            re, im = vertex[a, b].real, vertex[a, b].imag
            if re == 0 and im == 0:
                continue
            for c in range(n):
                i, j, k, l = (a, c, b, c) if on_left else (c, b, c, a)  # noqa: E741
                if im == 0:
                    for part in range(2):
                        for lane in range(lanes):
                            out[part, i, j, lane] += re * m[part, k, l, lane]
                    continue
                for lane in range(lanes):
                    x, y = m[0, k, l, lane], m[1, k, l, lane]
                    out[0, i, j, lane] += re * x - im * y
                    out[1, i, j, lane] += re * y + im * x


@kernel
def _ladders(bubble: Array, vertices: Array, weights: Array, out: Array, lanes: int) -> None:
    count, n, _, width = bubble.shape
    shape = (2, n, n, lanes)
    chi, x, y, mixed = np.empty(shape), np.empty(shape), np.empty(shape), np.empty(shape)
    sums = np.empty((len(weights), 2, n, n, lanes))
    pivots, factor = np.empty((n, lanes), np.int64), np.empty((2, lanes))
    flat_x, flat_y, flat_mixed = x.reshape(-1), y.reshape(-1), mixed.reshape(-1)
    for start in range(0, count * width, lanes):
        filled = _load(bubble, start, chi)
        sums.fill(0.0)
        for t in range(len(vertices)):
            x.fill(0.0)
            _add_product(x, vertices[t], chi, np.bool_(False))  # X = χA
            summed = False
            for o in range(len(weights)):
                summed |= weights[o, t, 0] != 0
            for i in range(len(flat_x)):
                flat_y[i] = -flat_x[i]
            if summed:  # Y = (1 − X)⁻¹ − 1
                for i in range(n):
                    for lane in range(lanes):
                        y[0, i, i, lane] += 1
                _invert(y, pivots, factor)
                for i in range(n):
                    for lane in range(lanes):
                        y[0, i, i, lane] -= 1
            for o in range(len(weights)):
                all_orders, second_order = weights[o, t, 0], weights[o, t, 1]
                for i in range(len(flat_x)):
                    flat_mixed[i] = all_orders * flat_y[i] + second_order * flat_x[i]
                _add_product(sums[o], vertices[t], mixed, np.bool_(True))
        for lane in range(filled):
            point, frequency = divmod(start + lane, width)
            for o in range(len(weights)):
                for i in range(n):
                    for j in range(n):
                        out[point, i, j, o, frequency] = complex(sums[o, 0, i, j, lane], sums[o, 1, i, j, lane])


@kernel
def _sandwich(left: Array, middle: Array, right: Array, out: Array, start: int, stop: int) -> None:
    _, n, _, width = left.shape
    row = np.empty((n, width), middle.dtype)
    for point in range(start, stop):
        for m in range(len(middle)):
            for a in range(n):
                row.fill(0)
                for c in range(n):
                    for d in range(n):
                        for w in range(width):
                            row[d, w] += left[point, a, c, w] * middle[m, point, c, d, w]
                for b in range(n):
                    for w in range(width):
                        out[m, point, a, b, w] = row[0, w] * right[point, 0, b, w]
                    for d in range(1, n):
                        for w in range(width):
                            out[m, point, a, b, w] += row[d, w] * right[point, d, b, w]
