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


class FitQuality(NamedTuple):
    """Energies are in eV."""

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
        """slopes: (rows, parameters). misses: (rows,). independent: how many of the rows are no copies of others."""
        self.left, values, right = np.linalg.svd(slopes, full_matrices=False)
        is_fixed = values > _NULL * values.max(initial=0)
        self.left = self.left[:, is_fixed]
        self.free = right[~is_fixed].T  # (parameters, directions that the data do not fix)
        variance = misses @ misses / max(independent - is_fixed.sum(), 1)
        # The covariance of the parameters is spread @ spread.T.
        self.spread = np.sqrt(variance) * right[is_fixed].T / values[is_fixed]

    def standard_errors(self, names: Sequence[str]) -> dict[str, float | None]:
        """Of the first parameters, by these names. Where several share a name, the largest."""
        errors = np.where(np.linalg.norm(self.free, axis=1) > 0.05, np.inf, np.linalg.norm(self.spread, axis=1))
        largest = {name: max(errors[i] for i, other in enumerate(names) if other == name) for name in names}
        return {name: float(error) if np.isfinite(error) else None for name, error in largest.items()}

    def held_out(self, misses: Array, groups: Array) -> Array | None:
        """The weighted `misses`, (n_k, n), with each group of k left out in turn. They are the first rows."""
        left = self.left[: misses.size].reshape(*misses.shape, -1)
        held = np.empty_like(misses)
        for group in range(groups.max() + 1):
            chosen = groups == group
            directions, values, _ = np.linalg.svd(left[chosen].reshape(misses[chosen].size, -1), full_matrices=False)
            leverages = values**2  # the eigenvalues of H_gg
            if leverages.max(initial=0) > 1 - 1e-9:
                return None
            flat = misses[chosen].ravel()
            growth = directions @ (leverages / (1 - leverages) * (directions.T @ flat))
            held[chosen] = (flat + growth).reshape(-1, misses.shape[1])
        return held


def equivalent_points(energies: Array) -> Array:
    """A number for each k, shared by those with the same bands. An image of a fitted point would be no test."""
    groups = np.empty(len(energies), int)
    order = np.argsort(energies.sum(axis=1))
    recent: list[int] = []  # the first points of the groups whose sums are still near
    count = 0
    for point in order:
        recent = [other for other in recent if (energies[point] - energies[other]).mean() < 2e-4]
        twin = next((other for other in recent if np.abs(energies[point] - energies[other]).max() < 2e-4), None)
        if twin is None:
            recent.append(point)
            groups[point] = count
            count += 1
        else:
            groups[point] = groups[twin]
    return groups


def warn_of_parameters(errors: dict[str, float | None], values: dict[str, float], cure: str) -> None:
    """Of those that the data do not fix, or fix only loosely."""
    if unfixed := [name for name, error in errors.items() if error is None]:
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
    fitted, width = rms(misses), float(np.ptp(energies))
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
    return "; ".join(names[:6]) + (f"; and {len(names) - 6} more" if len(names) > 6 else "")
