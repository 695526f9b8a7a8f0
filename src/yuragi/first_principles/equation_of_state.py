"""Birch and Murnaghan's and Murnaghan's E(V), in eV and Å³."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.optimize import least_squares

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError, warn
from yuragi.numerics.limits import Cost
from yuragi.units import GPA, LARGEST

FORMS = "birch-murnaghan", "murnaghan"

# In GPa. Solid neon has about 1 and caesium 2; diamond and osmium have under 500.
_LIKELY_MODULI = 0.5, 600.0
_LIKELY_SLOPES = 1.0, 12.0  # dB/dP is near 4 for most solids, and near 10 for layered ones
_MODULUS_TOLERANCE = 0.05  # relative
RESIDUAL_TOLERANCE = 0.02  # of the range of the energies

_OUT_OF_RANGE = "volumes: they must be positive, and like the energies below 1e10. Check their units."


class EquationOfState(NamedTuple):
    """E(V) by its four numbers, in eV and Å³."""

    form: str  # one of FORMS
    energy: float  # E₀, at the minimum
    volume: float  # V₀
    modulus: float  # B, eV/Å³
    slope: float  # dB/dP

    def energies(self, V: Array) -> Array:
        """In eV, at these volumes."""
        E0, V0, B, slope = self.energy, self.volume, self.modulus, self.slope
        if self.form == "murnaghan":
            return E0 + B * V / slope * ((V0 / V) ** slope / (slope - 1) + 1) - B * V0 / (slope - 1)
        x = (V0 / V) ** (2 / 3)
        return E0 + 9 * V0 * B / 16 * (slope * (x - 1) ** 3 + (x - 1) ** 2 * (6 - 4 * x))

    def pressures(self, V: Array) -> Array:
        """−dE/dV in eV/Å³, by a complex step."""
        return -self.energies(V + 1e-20j).imag * 1e20


def _first_guess(volumes: Array, energies: Array) -> Array:
    """E₀, V₀, B and dB/dP of Birch and Murnaghan's form, which is a cubic in x = V^(−2/3)."""
    x = volumes ** (-2 / 3)
    cubic = Polynomial.fit(x, energies, 3)
    minima = [
        float(root.real)
        for root in cubic.deriv().roots()
        if not root.imag and x.min() < root.real < x.max() and cubic.deriv(2)(root.real) > 0
    ]
    if not minima:
        side = "smaller" if energies[volumes.argmin()] < energies[volumes.argmax()] else "larger"
        raise InputError(
            f"volumes: the minimum lies outside {volumes.min():.5g} to {volumes.max():.5g} Å³. Add {side} ones."
        )
    x0 = minima[0]
    second, third = (np.float64(cubic.deriv(order)(x0)) for order in (2, 3))
    modulus = 4 / 9 * second * x0**3.5  # V d²E/dV²
    slope = 4 + 2 / 3 * x0 * third / second
    return np.array([cubic(x0), x0**-1.5, modulus, slope])


def unchecked_fit(volumes: Array, energies: Array, form: str) -> tuple[EquationOfState, Array | None]:
    """The fit and its standard errors, as from `fit_equation_of_state`, for a caller with warnings of its own."""
    lowest = energies.min()
    start = _first_guess(volumes, energies - lowest)
    failure = ConvergenceError(
        f"{form} does not fit these energies with a minimum among the volumes. Try the other form."
    )
    try:
        with np.errstate(all="ignore"):  # a trial step may leave the range of floats
            fit = least_squares(
                lambda numbers: EquationOfState(form, *numbers).energies(volumes) - (energies - lowest),
                start,
                "3-point",
                x_scale="jac",
                gtol=1e-14,
            )
    except ValueError:  # and so may all of them
        raise failure from None
    curve = EquationOfState(form, lowest + fit.x[0], *fit.x[1:])
    if not fit.success or not volumes.min() < curve.volume < volumes.max():
        raise failure
    spare_points = len(volumes) - 4
    if not spare_points:
        return curve, None
    scatter = np.sqrt(2 * fit.cost / spare_points)  # of one energy
    return curve, np.linalg.norm(np.linalg.pinv(fit.jac), axis=1) * scatter


def _check_fit(fit: EquationOfState, errors: Array | None, volumes: Array, energies: Array) -> None:
    """Warn if the energies do not fix the curve."""
    misses = np.abs(fit.energies(volumes) - energies)
    if errors is None:
        warn("Four points fit any four parameters, so there are no errors. Add volumes.")
    elif misses.max() > RESIDUAL_TOLERANCE * np.ptp(energies):
        warn(
            f"The fit misses the energy at {volumes[misses.argmax()]:.5g} Å³ by {1e3 * misses.max():.3g} meV, which is "
            f"{misses.max() / np.ptp(energies):.0%} of their range. Look there for a slip, a run that did not "
            "converge, or a change of phase or moment."
        )
    elif errors[2] > _MODULUS_TOLERANCE * fit.modulus:
        warn(f"The bulk modulus is uncertain by {errors[2] / fit.modulus:.0%}. Use a wider range, or better energies.")

    if volumes[energies.argmin()] in (volumes.min(), volumes.max()):
        side = "smaller" if volumes[energies.argmin()] == volumes.min() else "larger"
        warn(f"The lowest energy is at the end of the volumes, so only the fit shows a minimum. Add {side} ones.")

    other_form = FORMS[1 - FORMS.index(fit.form)]
    try:
        other = unchecked_fit(volumes, energies, other_form)[0]
    except ConvergenceError:
        return
    if abs(other.modulus / fit.modulus - 1) > _MODULUS_TOLERANCE:
        warn(
            f"The bulk modulus depends on the form: {other_form} gives {other.modulus / GPA:.4g} GPa for "
            f"{fit.modulus / GPA:.4g}. Keep the volumes within about 10 % of the minimum."
        )


def _check_likelihood(fit: EquationOfState) -> None:
    """Warn of numbers that no solid has."""
    if not _LIKELY_MODULI[0] < fit.modulus / GPA < _LIKELY_MODULI[1]:
        warn(
            f"A bulk modulus of {fit.modulus / GPA:.3g} GPa is unlike any solid's. Check the units of the volumes and "
            "the energies, that both are for the same atoms, and that the volumes are no lattice constants."
        )
    if not _LIKELY_SLOPES[0] < fit.slope < _LIKELY_SLOPES[1]:
        warn(
            f"dB/dP is {fit.slope:.3g}, where solids have 3 to 8. The energies may be noisy, or their range too narrow."
        )


def fit_equation_of_state(
    volumes: Array, energies: Array, form: str = "birch-murnaghan"
) -> tuple[EquationOfState, Array | None]:
    """The fit, and the standard errors of its four numbers; None if there are only four points.

    volumes: (n,), in Å³, on both sides of the minimum.
    energies: (n,), in eV, for the same atoms.
    form: "birch-murnaghan" or "murnaghan".

    It warns if the energies do not fix the curve, or if no solid has such a curve.
    """
    volumes, energies = np.asarray(volumes, float), np.asarray(energies, float)
    require_paired(volumes, energies)
    if not (np.abs(energies) < LARGEST).all():
        raise InputError(_OUT_OF_RANGE)
    require_fittable(volumes, form)
    fit, errors = unchecked_fit(volumes, energies, form)
    _check_fit(fit, errors, volumes, energies)
    _check_likelihood(fit)
    return fit, errors


def require_paired(volumes: Array, energies: Array) -> None:
    """Refuse lists of different lengths."""
    if volumes.shape != energies.shape:
        raise InputError(f"volumes: there are {volumes.size} for {energies.size} energies. Give one for each.")


def require_fittable(volumes: Array, form: str) -> None:
    """Refuse what cannot be fitted whatever the energies are, and so before an engine computes them."""
    if form not in FORMS:
        raise InputError(f"form: `{form}` is not known. Choose from: {', '.join(FORMS)}.")
    if not ((volumes > 0) & (volumes < LARGEST)).all():
        raise InputError(_OUT_OF_RANGE)
    if len(np.unique(volumes)) < 4:
        raise InputError("volumes: four parameters need at least four different volumes. Add some.")


def fit_cost(count: int) -> Cost:
    """Of `fit_equation_of_state` with so many volumes."""
    return Cost(f"volumes: a fit to {count}", "Give fewer.", memory=400.0 * count, seconds=0.01 + 1e-5 * count)
