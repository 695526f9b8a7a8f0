"""The highest eigenvalue of Σ_R terms(R) exp(2πi q·R) for a large cell, in which each spin meets few others."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import ArpackError, eigsh

from yuragi._types import Array

_SMALLEST = 300  # rows; below this, finding all eigenvalues is as quick
_FULLEST = 0.2  # the share of the elements that may be filled


def is_sparse(size: int, elements: int) -> bool:
    """Whether a size × size matrix with so many terms is better served by iteration."""
    return size > _SMALLEST and elements < _FULLEST * size**2


def iteration_seconds(size: int, elements: int) -> float:
    """For the highest eigenvalue at one q."""
    return 5e-3 + 2e-5 * size + 3e-7 * elements


@dataclass(frozen=True, eq=False)
class SparseTerms:
    """The elements that are not zero, (element,) each."""

    size: int
    cells: Array  # (element, 3)
    rows: Array
    columns: Array
    values: Array

    @classmethod
    def of(cls, cells: Array, terms: Array) -> "SparseTerms":
        """From cells, (n_R, 3), and their terms, (n_R, n, n)."""
        where, rows, columns = terms.nonzero()
        return cls(terms.shape[1], cells[where], rows, columns, terms[where, rows, columns])

    def _elements(self, q: Array) -> Array:
        return self.values * np.exp(2j * np.pi * (self.cells @ q))

    def matrix(self, q: Array) -> csr_array:
        return csr_array((self._elements(q), (self.rows, self.columns)), (self.size, self.size))

    def highest(self, q: Array) -> tuple[float, Array]:
        """The eigenvalue at one reduced wave vector, and its gradient, (3,)."""
        matrix = self.matrix(q)
        start = np.random.default_rng(0).normal(size=self.size)
        try:
            values, vectors = eigsh(matrix, 1, which="LA", v0=start, maxiter=300)
        except ArpackError:  # levels too close to part
            values, vectors = np.linalg.eigh(matrix.toarray())
        vector = vectors[:, -1]
        weights = vector[self.rows].conj() * self._elements(q) * vector[self.columns]
        return float(values[-1]), -2 * np.pi * weights.imag @ self.cells
