"""Products of many small matrices. BLAS would spend its time on the calls, so k is the last axis and the inner loop."""

from yuragi._types import Array
from yuragi.numerics.jit import kernel

_BLOCK = 256  # points that stay in the cache


@kernel
def product(left: Array, right: Array, out: Array, start: int, stop: int) -> None:
    """out[i, j] = Σ_m left[i, m] right[j, m], for the points from `start` to `stop`."""
    for first in range(start, stop, _BLOCK):
        last = min(first + _BLOCK, stop)
        for i in range(len(left)):
            for j in range(len(right)):
                total = out[i, j, first:last]
                total[:] = 0
                for m in range(left.shape[1]):
                    a, b = left[i, m, first:last], right[j, m, first:last]
                    for k in range(last - first):
                        total[k] += a[k] * b[k]


@kernel
def add_convolution(
    factor: float, upper: Array, lower: Array, negatives: Array, rows: Array, moves: Array, total: Array
) -> None:
    """The four terms of Tr[g_x† G g_y G] in real space, for matrices that hold G, DG, GD† and DGD†."""
    n = len(upper) - len(rows)
    for i in range(len(rows)):
        for j in range(len(rows)):
            a, b, out = rows[i], rows[j], total[moves[i], moves[j]]
            for left, right, first, second in (
                (n + i, n + j, b, a),
                (a, b, n + j, n + i),
                (n + i, b, n + j, a),
                (a, n + j, b, n + i),
            ):
                here, there = upper[left, right], lower[first, second]
                for r in range(len(negatives)):
                    out[r] += factor * here[r] * there[negatives[r]]
