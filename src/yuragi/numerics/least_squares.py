"""Linear fits that say what the data do not determine."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from yuragi._types import Array
from yuragi.errors import InputError

_RANK_TOLERANCE = 1e-9


class LinearFit(NamedTuple):
    values: Array
    errors: Array | None  # one standard deviation; None if nothing tells the noise
    residuals: Array  # the data less the fit
    freedom: int  # data beyond those that fix the unknowns


def without(design: Array, offsets: Array) -> Array:
    """The part of some columns that the columns `offsets` cannot imitate."""
    basis = orth(offsets, _RANK_TOLERANCE)
    return design - basis @ (basis.T @ design)


def require_rank(design: Array, offsets: Array, names: Sequence[str], cure: str) -> None:
    """Refuse unknowns that the rows do not fix, naming the combinations that they do."""
    _, sizes, rows = np.linalg.svd(without(design, offsets), full_matrices=False)
    rows = rows[sizes > _RANK_TOLERANCE * max(np.abs(design).max(), 1e-300)]
    if len(rows) == len(names):
        return
    for i in range(len(rows)):  # to reduced echelon form
        column = int(np.argmax(np.abs(rows[i:]).max(axis=0) > 1e-7))
        pivot = i + int(np.abs(rows[i:, column]).argmax())
        rows[[i, pivot]] = rows[[pivot, i]]
        rows[i] /= rows[i, column]
        rows -= np.outer(rows[:, column] * (np.arange(len(rows)) != i), rows[i])

    def term(weight: float, name: str) -> str:
        return f"{'+−'[int(weight < 0)]} {f'{abs(weight):.4g} ' * (abs(abs(weight) - 1) > 1e-7)}{name}"

    sums = [
        " ".join(term(float(w), name) for w, name in zip(row, names, strict=True) if abs(w) > 1e-7)[2:] for row in rows
    ]
    known = f"They determine only {'; '.join(sums[:12])}{'; …' * (len(sums) > 12)}." if sums else "They determine none."
    raise InputError(f"these fix {len(rows)} of the {len(names)} unknowns. {known} {cure}")


def fit_linear(design: Array, offsets: Array, data: Array, noise: float | None = None) -> LinearFit:
    """data ≈ design @ values + offsets @ anything. Errors are from `noise` or the residuals, whichever is larger."""
    # A datum that is given twice is no check of the fit.
    table = np.column_stack([design, offsets, data])
    _, kept, places = np.unique(table.round(11), axis=0, return_index=True, return_inverse=True)
    free, targets = without(design[kept], offsets[kept]), without(data[kept], offsets[kept])
    inverse = np.linalg.pinv(free)
    values = inverse @ targets
    residuals = targets - free @ values
    freedom = len(kept) - len(values) - int(np.linalg.matrix_rank(offsets))
    sigma = max(noise or 0.0, float(np.linalg.norm(residuals)) / freedom**0.5) if freedom else noise
    errors = None if sigma is None else sigma * np.linalg.norm(inverse, axis=1)
    return LinearFit(values, errors, residuals[places] * bool(freedom), freedom)
