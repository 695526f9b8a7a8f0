"""Arnoldi's method for the eigenvalues of largest real part, one matrix product at a time.

ARPACK keeps the loop to itself. Here the caller drives it, so that one product with a block-diagonal operator can
advance a separate process in every block.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import schur

from yuragi._types import Array


class RitzPairs(NamedTuple):
    """Approximate eigenpairs, by descending real part."""

    values: Array  # (m,), complex
    residuals: Array  # (m,), ‖Av − λv‖ for unit v
    coefficients: Array  # (m, m), a row per vector, for `Arnoldi.combine`


class Arnoldi:
    """Give `advance` the product of the operator with `vector`, again and again. Real or complex, as `start` is."""

    def __init__(self, start: Array, capacity: int) -> None:
        self._basis = np.empty((capacity + 1, start.size), start.dtype)
        self._projection = np.zeros((capacity + 1, capacity), start.dtype)
        self._basis[0] = start.ravel() / np.linalg.norm(start)
        self._noise = 100 * np.finfo(start.dtype).eps
        self.size = 0
        self.exhausted = False  # the basis spans an invariant subspace, so the Ritz pairs are exact

    @property
    def vector(self) -> Array:
        return self._basis[self.size]

    def advance(self, product: Array) -> None:
        m = self.size = self.size + 1
        basis, new = self._basis[:m], self._basis[m]
        new[:] = product.ravel()
        length = np.linalg.norm(new)
        for _ in range(2):
            overlaps = (basis @ new.conj()).conj()
            new -= overlaps @ basis
            self._projection[:m, m - 1] += overlaps
            before, length = length, np.linalg.norm(new)
            if length > 0.7 * before:  # little cancelled; with a laxer test, errors compound into false eigenvalues
                break
        self.exhausted = bool(length <= self._noise * np.abs(self._projection).max())
        if not self.exhausted:
            new *= 1 / length
            self._projection[m, m - 1] = length
            if m == self._projection.shape[1]:
                self._restart()

    def _restart(self) -> None:
        """Keep the Schur vectors of the rightmost half of the Ritz values (the Krylov-Schur restart)."""
        m = self.size
        square, tail = self._projection[:m], self._projection[m].copy()
        parts = np.sort(np.linalg.eigvals(square).real)[::-1][m // 3 : 2 * m // 3]
        widest = int(np.argmax(-np.diff(parts)))  # cut in a gap, where rounding cannot move a value across
        cut = parts[widest : widest + 2].mean()
        triangle, vectors, kept = schur(square, sort=lambda value, *_: value.real > cut)
        self._basis[:kept], self._basis[kept] = vectors[:, :kept].T @ self._basis[:m], self._basis[m]
        self._projection[:] = 0
        self._projection[:kept, :kept], self._projection[kept, :kept] = triangle[:kept, :kept], tail @ vectors[:, :kept]
        self.size = kept

    def ritz_pairs(self) -> RitzPairs:
        m = self.size
        values, vectors = np.linalg.eig(self._projection[:m, :m].astype(np.result_type(self._projection, float)))
        order = np.lexsort((-values.imag, -values.real))
        return RitzPairs(values[order] + 0j, np.abs(self._projection[m, :m] @ vectors[:, order]), vectors[:, order].T)

    def combine(self, coefficients: Array) -> Array:
        """The Ritz vector with these coefficients; in a real process, its real part."""
        if not np.iscomplexobj(self._basis):
            coefficients = coefficients.real
        return coefficients.astype(self._basis.dtype) @ self._basis[: len(coefficients)]
