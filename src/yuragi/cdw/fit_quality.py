"""How far a fit to bands can be trusted where it has no data, and which of its parameters the data leave open.

The miss at the fitted points says little: with enough parameters it is zero. Here the fit is linearised about its
minimum, with weighted misses r and slopes J. Leaving out the rows g of one k-point and fitting again then turns their
misses into (1 − H_gg)⁻¹ r_g, where H = J (JᵀJ)⁻¹ Jᵀ.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import warn

_NULL = 1e-6  # of the largest singular value; a direction with less is not fixed at all
_NEGLIGIBLE = 2e-3  # eV; no error below this is warned of
_POOR = 0.04  # rms miss over the width of the bands; sound fits of two-centre integrals have a third of this
_LOOSE = 0.2  # eV, or 1/Å for a decay; a standard error over this, and over half the value, is warned of
_FREE_SHARE = 0.05  # a parameter with a larger component along the directions that are not fixed is itself not fixed
_SAME_BANDS = 2e-4  # eV; two k-points whose bands all agree to this are taken as images of each other
_MOST_NAMED = 6  # parameters in one warning


class FitQuality(NamedTuple):
    """The errors of a fit to bands, where it has no data. Energies are in eV."""

    held_out: Array | None  # the miss at each k when it is left out of the fit, (n_k, n); None if one is indispensable
    zone_error: float | None  # rms over the whole zone of what the parameters' errors do to the bands
    standard_errors: dict[str, float | None]  # by parameter; None for one that the data do not fix

    @property
    def band_error(self) -> float | None:
        """The rms miss at k-points that the fit has not seen."""
        return None if self.held_out is None else rms(self.held_out)


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


class Linearised:
    """A least-squares problem at its minimum."""

    def __init__(self, slopes: Array, misses: Array, independent: int) -> None:
        """slopes: J, (rows, parameters).

        misses: r, (rows,).
        independent: how many of the rows are no copies of others.
        """
        left, singular_values, right = np.linalg.svd(slopes, full_matrices=False)
        is_fixed = singular_values > _NULL * singular_values.max(initial=0)
        self._left = left[:, is_fixed]  # H = left @ left.T
        self.free = right[~is_fixed].T  # (parameters, directions that the data do not fix)
        variance = misses @ misses / max(independent - is_fixed.sum(), 1)
        # The covariance of the parameters is spread @ spread.T.
        self.spread = np.sqrt(variance) * right[is_fixed].T / singular_values[is_fixed]

    def standard_errors(self, names: Sequence[str]) -> dict[str, float | None]:
        """Of the first parameters, by these names. Where several share a name, the largest."""
        is_free = np.linalg.norm(self.free, axis=1) > _FREE_SHARE
        errors = np.where(is_free, np.inf, np.linalg.norm(self.spread, axis=1))
        largest: dict[str, float] = {}
        for name, error in zip(names, errors.tolist(), strict=False):
            largest[name] = max(error, largest.get(name, 0.0))
        return {name: error if np.isfinite(error) else None for name, error in largest.items()}

    def held_out(self, misses: Array, groups: Array) -> Array | None:
        """The misses with each group of k left out in turn; None if the fit cannot do without one.

        misses: weighted, (n_k, n). They are the first rows of the problem.
        groups: the number of each k's group, (n_k,).
        """
        left = self._left[: misses.size].reshape(*misses.shape, -1)  # (n_k, n, fixed directions)
        held = np.empty_like(misses)
        for group in range(groups.max() + 1):
            is_left_out = groups == group
            in_fit = misses[is_left_out].ravel()
            rows = left[is_left_out].reshape(len(in_fit), -1)
            directions, singular_values, _ = np.linalg.svd(rows, full_matrices=False)
            leverages = singular_values**2  # the eigenvalues of H_gg
            if leverages.max(initial=0) > 1 - 1e-9:
                return None
            growth = directions @ (leverages / (1 - leverages) * (directions.T @ in_fit))
            held[is_left_out] = (in_fit + growth).reshape(-1, misses.shape[1])
        return held


def equivalent_points(energies: Array) -> Array:
    """A number for each k, shared by those with the same bands. An image of a fitted point would be no test."""
    groups = np.empty(len(energies), int)
    order = np.argsort(energies.sum(axis=1))
    recent: list[int] = []  # the first points of the groups whose sums are still near
    count = 0
    for point in order:
        recent = [other for other in recent if (energies[point] - energies[other]).mean() < _SAME_BANDS]
        twins = (other for other in recent if np.abs(energies[point] - energies[other]).max() < _SAME_BANDS)
        twin = next(twins, None)
        if twin is None:
            recent.append(point)
            groups[point] = count
            count += 1
        else:
            groups[point] = groups[twin]
    return groups


def warn_of_parameters(errors: dict[str, float | None], values: dict[str, float], cure: str) -> None:
    """Of those that the data do not fix, or fix only loosely."""
    unfixed = [name for name, error in errors.items() if error is None]
    if unfixed:
        warn(f"The bands given do not fix {_listed(unfixed)}, so those values are arbitrary. {cure}")
    loose = [
        f"{name} (± {error:.2g})"
        for name, error in errors.items()
        if error and error > max(_LOOSE, abs(values.get(name, 0.0)) / 2)
    ]
    if loose:
        warn(f"The bands given hardly fix {_listed(loose)}. {cure}")


def warn_of_bands(quality: FitQuality, misses: Array, energies: Array) -> None:
    """Of a fit that is poor, or that is good only where it has data."""
    fitted = rms(misses)
    width = float(np.ptp(energies))
    if fitted > max(_POOR * width, _NEGLIGIBLE):
        warn(
            f"The fit misses bands that are {width:.3g} eV wide by {fitted:.2g} eV (rms). Check that k is in reduced "
            "coordinates, start from values with physical signs, or add bonds."
        )
    if quality.band_error is None:
        warn(
            "One k-point alone fixes some parameter, so the fit cannot be tested by leaving it out. Give more of them."
        )
    elif quality.band_error > max(2 * fitted, _NEGLIGIBLE):
        warn(
            f"The fit misses its own points by {fitted:.2g} eV (rms), but one that is left out by "
            f"{quality.band_error:.2g} eV. Give more k-points, or fewer bonds."
        )
    elif quality.zone_error and quality.zone_error > max(quality.band_error, _NEGLIGIBLE):
        warn(
            f"Away from the k-points given, the bands are uncertain by {quality.zone_error:.2g} eV (rms). Give points "
            "from the whole zone."
        )


def _listed(names: list[str]) -> str:
    listed = "; ".join(names[:_MOST_NAMED])
    others = len(names) - _MOST_NAMED
    return f"{listed}; and {others} more" if others > 0 else listed
