"""Birch and Murnaghan's and Murnaghan's E(V), in eV and Å³."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.optimize import least_squares

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError


class EquationOfState(NamedTuple):
    """E(V) by its four numbers, in eV and Å³."""

    form: str
    energy: float
    volume: float
    modulus: float  # B, eV/Å³
    slope: float  # dB/dP

    def energies(self, V: Array) -> Array:
        _, E0, V0, B, slope = self
        if self.form == "murnaghan":
            return E0 + B * V / slope * ((V0 / V) ** slope / (slope - 1) + 1) - B * V0 / (slope - 1)
        x = (V0 / V) ** (2 / 3)
        return E0 + 9 * V0 * B / 16 * (slope * (x - 1) ** 3 + (x - 1) ** 2 * (6 - 4 * x))

    def pressures(self, V: Array) -> Array:
        """−dE/dV, by a complex step."""
        return -self.energies(V + 1e-20j).imag * 1e20


def fit_equation_of_state(
    volumes: Array, energies: Array, form: str = "birch-murnaghan"
) -> tuple[EquationOfState, Array | None]:
    """The fit, and the standard errors of its four numbers; None if there are only four points."""
    volumes, energies = np.asarray(volumes, float), np.asarray(energies, float)
    if len(np.unique(volumes)) < 4:
        raise InputError("volumes: four parameters need at least four different volumes. Add some.")
    lowest = energies.min()
    cubic = Polynomial.fit(x := volumes ** (-2 / 3), energies - lowest, 3)  # Birch and Murnaghan's is one in V^(−2/3)
    minima = [
        t.real
        for t in cubic.deriv().roots()
        if not t.imag and x.min() < t.real < x.max() and cubic.deriv(2)(t.real) > 0
    ]
    if not minima:
        side = "smaller" if energies[volumes.argmin()] < energies[volumes.argmax()] else "larger"
        raise InputError(
            f"volumes: the minimum lies outside {volumes.min():.5g} to {volumes.max():.5g} Å³. Add {side} ones."
        )
    t = float(minima[0])
    second, third = (np.float64(cubic.deriv(order)(t)) for order in (2, 3))
    start = np.array([cubic(t), t**-1.5, 4 / 9 * second * t**3.5, 4 + 2 / 3 * t * third / second])
    fit = least_squares(
        lambda own: EquationOfState(form, *own).energies(volumes) - (energies - lowest),
        start,
        "3-point",
        x_scale="jac",
        gtol=1e-14,
    )
    if not fit.success or not volumes.min() < fit.x[1] < volumes.max():
        raise ConvergenceError(
            f"{form} does not fit these energies with a minimum among the volumes. Try the other form."
        )
    spare = len(volumes) - 4
    errors = np.linalg.norm(np.linalg.pinv(fit.jac), axis=1) * np.sqrt(2 * fit.cost / spare) if spare else None
    return EquationOfState(form, lowest + fit.x[0], *fit.x[1:]), errors
