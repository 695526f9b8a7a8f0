"""What a linear fit of couplings to energies says of itself."""

from collections.abc import Sequence

import numpy as np

from yuragi._types import Array
from yuragi.errors import note, warn
from yuragi.numerics.least_squares import LinearFit, without

_MISFIT = 0.05  # of the range of the fitted energies
_BEYOND_NOISE = 3  # standard deviations; a smaller miss may be the stated noise
_LOOSE = 0.25  # an error this large, beside the largest constant, leaves none of them known
_ABSURD = 1.0  # eV; several times the largest coupling of any magnet, for unit spins


def check_fit(
    fit: LinearFit,
    design: Array,
    offsets: Array,
    names: Sequence[str],
    noise: float | None,
    *,
    data: str,
    cure: str,
) -> None:
    """Warns of a fit that nothing tests, that misses its energies, or that fixes its constants badly.

    design, offsets: as for `fit_linear`; `names` are those of the design's columns.
    noise: the stated error of an energy in eV, if any.
    data: what the rows are, like "configurations".
    cure: what to do about a misfit, to follow "Check the energies, or".
    """
    _check_spare_rows(fit, design, offsets, names, noise, data)
    miss = np.abs(fit.residuals).max()
    fitted_range = np.ptp(without(design, offsets) @ fit.values)
    if miss > _MISFIT * fitted_range and miss > _BEYOND_NOISE * (noise or 1e-12):
        warn(f"The fit misses an energy by {1e3 * miss:.3g} meV. Check the energies, or {cure}.")
    _check_sizes(fit, names, data)


def _check_spare_rows(
    fit: LinearFit, design: Array, offsets: Array, names: Sequence[str], noise: float | None, data: str
) -> None:
    """Says what the rows beyond those that fix the constants leave untested."""
    # Rows with the same coefficients are alike by symmetry. They show the noise, but do not test the model.
    distinct = np.unique(np.column_stack([design, offsets]).round(9), axis=0)
    distinct_design, distinct_offsets = np.hsplit(distinct, [len(names)])
    spare = len(distinct) - len(names) - np.linalg.matrix_rank(distinct_offsets)

    if fit.errors is None:
        warn(f"The {data} just fix the constants, so nothing tests the fit. Add one, or give `energy_error`.")
    elif not spare and noise is None:
        warn(
            f"The spare {data} are alike by symmetry to others, so the errors show the noise of an energy, and nothing "
            "tests the model. Add an unlike one, or give `energy_error`."
        )
    elif not spare:
        note("fit", f"the {data} just fix the constants; the errors are those of the noise, and not of the model")
    elif untested := _untested(distinct_design, distinct_offsets, names):
        note("fit", f"a wrong energy could change {', '.join(untested[:8])} and leave no residual")


def _check_sizes(fit: LinearFit, names: Sequence[str], data: str) -> None:
    """Holds the constants against their errors, and against those of real magnets."""
    largest = np.abs(fit.values).max()
    if fit.errors is not None and (np.abs(fit.values) < 2 * fit.errors).all():
        warn("No constant differs from zero by twice its error, so neither their signs nor what follows mean anything.")
    elif fit.errors is not None and fit.errors.max() > _LOOSE * largest:
        warn(
            f"The {data} hardly fix {names[int(fit.errors.argmax())]}: its error is {1e3 * fit.errors.max():.2g} meV, "
            f"beside {1e3 * largest:.2g} meV for the largest constant. Add {data} that differ more, or fit fewer."
        )
    if largest > _ABSURD:
        warn(
            f"A constant of {largest:.3g} eV is beyond any magnet's. Check the unit of the energies; a bare one is eV."
        )


def _untested(design: Array, offsets: Array, names: Sequence[str]) -> list[str]:
    """The constants that depend on a row which the fit meets exactly, whatever its energy."""
    columns = np.column_stack([design, offsets])
    inverse = np.linalg.pinv(columns, 1e-9)
    leverages = np.einsum("ij,ji->i", columns, inverse)  # how far each fitted energy follows the given one
    is_met = leverages > 1 - 1e-9
    weights = np.abs(inverse[: len(names)])  # (constant, row)
    return [name for name, row in zip(names, weights, strict=True) if row[is_met].sum() > 1e-6 * row.max()]
