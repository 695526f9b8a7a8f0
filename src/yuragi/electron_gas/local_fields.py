"""Exchange-correlation kernels, as local-field factors G: f = −uG, and Π = Π_in / (1 + f Π_in)."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.electron_gas.gas import ALPHA, Gas
from yuragi.errors import InputError, suggest, warn

_WARM = 0.25  # above this θ, the free gas's compressibility is 5 % off that of 0 K, and the kernels' with it
_GAMMA = 1.311028777146  # Γ(¼)²/√(32π), by which Kramers and Kronig's integral gives the static kernel
_LATEST_START, _EARLIEST_END = 1.5, 2.0  # over pF, of a table that draws no warning


def _limits(gas: Gas) -> tuple[float, float, float]:
    """G₊ goes from A X² to B + C X², for X = q/pF."""
    energy, slope, _ = gas.correlation
    root = gas.rs**0.5
    A = -(gas.pF**2) * gas.static_kernel / (4 * np.pi)
    B = (1 + 2.15 * root + 0.435 * root**3) / (3 + 1.57 * root + 0.409 * root**3)
    C = -np.pi * (energy + gas.rs * slope) / (2 * gas.pF)
    return A, B, C


def _alda(gas: Gas, X: Array, frequency: Array) -> Array:
    A, _, _ = _limits(gas)
    return A * X**2


def _corradini(gas: Gas, X: Array, frequency: Array) -> Array:
    A, B, C = _limits(gas)
    g = B / (A - C)
    return C * X**2 + B * X**2 / (g + X**2) + 1.5 * A / (gas.rs**0.25 * B * g) * X**4 * np.exp(-1.2 * X**2 / (B * g))


def _kaplan_kukkonen(gas: Gas, X: Array, frequency: Array) -> Array:
    """A smooth step from the form at small q to that at large q."""
    A, B, C = _limits(gas)
    steepness = 3.516054
    fall = np.exp(-steepness * X**4 / 16)
    E = np.exp(1.015830 * steepness)
    small = (E - 1) * fall / (1 + (E - 2) * fall)  # the share of the form at small q
    sixth = -0.00451760 + 0.0155766 * np.exp(-0.422624 * gas.rs)  # the coefficient of X⁶
    return X**2 * (A + sixth * X**4) * small + (B + C * X**2) * (1 - small)


def _richardson_ashcroft(gas: Gas, X: Array, frequency: Array) -> Array:
    """Their static G_s, which leaves out what the changed occupations give."""
    rs = gas.rs
    _, slope, curvature = gas.correlation
    s = X / 2
    c = -2 / 9
    h = 1 - (1 + 0.386 * rs) / (2 * (1 + 0.525 * rs * (1 + 0.193 * rs)) ** 2)
    occupation = -0.11 * rs / (1 + 0.33 * rs) * (1 - 3 * np.pi * ALPHA * rs * gas.spin_stiffness)
    first = 1 + np.pi * ALPHA / 3 * rs**2 * (2 * slope - rs * curvature) - occupation  # the coefficient of s²
    b = first / (3 * first - 2 * c * h - 8 * h / 3)
    return s**2 * (first + 2 / 3 * b * h * s**6) / (1 + c * s**2 + b * s**8)


def _gross_kohn_iwamoto(gas: Gas, X: Array, frequency: Array) -> Array:
    """Im f = −c d^(5/3) ω / (1 + d^(4/3) ω²)^(5/4), and the rest by Kramers and Kronig. It does not depend on q."""
    energy, slope, _ = gas.correlation
    c = 23 * np.pi / 15
    infinite = (4 * gas.exchange_energy - 22 * energy - 26 * gas.rs * slope) / (15 * gas.density)  # f at ω → ∞
    d = _GAMMA * (infinite - gas.static_kernel) / c
    # Along a ray below the real axis, the integrand is smooth for real frequencies too.
    x = np.exp(np.arange(-14, 26, 0.2) - 0.25j * np.pi)
    z = d ** (2 / 3) * gas.EF * np.asarray(frequency)[..., None]
    integral = 0.4 / np.pi * (x**3 / (1 + x**2) ** 1.25 / (x**2 - z**2)).sum(axis=-1)
    integral = np.where(np.abs(z[..., 0]) < 1e-5, 1 / _GAMMA, integral)
    return -(infinite - c * d * integral) * (gas.pF * X) ** 2 / (4 * np.pi)


class LocalField(NamedTuple):
    name: str
    function: Callable[[Gas, Array, Array], Array]  # of q/pF and of the complex frequency over EF, which broadcast
    has_occupation: bool  # it belongs with Π₀, and holds what an interacting n(p) would give

    def __call__(self, gas: Gas, q: Array, frequency: Array) -> Array:
        """At q and the frequency in the solvers' units."""
        values = self.function(gas, q, 2 * frequency) + 0 * q * frequency
        if not np.isfinite(values).all():
            raise InputError(f"kernel: {self.name} is not finite at every q and frequency. Mend it.")
        return values


NAMED = {
    "rpa": LocalField("rpa", lambda gas, X, frequency: 0 * X, False),
    "alda": LocalField("alda", _alda, True),
    "corradini": LocalField("corradini", _corradini, True),
    "kaplan-kukkonen": LocalField("kaplan-kukkonen", _kaplan_kukkonen, True),
    "richardson-ashcroft": LocalField("richardson-ashcroft", _richardson_ashcroft, False),
    "gross-kohn-iwamoto": LocalField("gross-kohn-iwamoto", _gross_kohn_iwamoto, True),
}


def warn_if_hot(kernel: LocalField, theta: float) -> None:
    """The named kernels are those of 0 K, whatever the temperature `theta`, in units of EF."""
    if theta > _WARM and kernel.name in NAMED and kernel.name != "rpa":
        warn(f"The kernel {kernel.name} is that of 0 K, and is only a rough guide at {theta:.2g} EF.")


def _vet_table(table: Array) -> None:
    """Warn of rows of q/pF and G that leave much to the extrapolation, or that seem to hold something else."""
    first, last = table[[0, -1], 0]
    if first > _LATEST_START or last < _EARLIEST_END:
        warn(
            f"The kernel's table runs from {first:g} to {last:g} pF only, and G matters most from 1 to 3 pF. It goes "
            "on as q² below and as a constant above. Check that the first column is q/pF."
        )
    if table[0, 1] < 0:
        warn("The kernel's table starts with G < 0, but exchange makes G positive. Give G, and not f = −uG.")


def local_field(kernel: str | LocalField | Callable[..., Any] | Array) -> LocalField:
    """A kernel as the solvers use it: its local-field factor G, with f = −uG.

    kernel: a name; a function G(q/pF) or G(q/pF, ζ/EF) of arrays; or rows of q/pF and G, (row, 2).

    A table goes on as q² below its first row, and as a constant beyond its last.
    """
    if isinstance(kernel, LocalField):
        return kernel
    if isinstance(kernel, str):
        if kernel not in NAMED:
            raise InputError(f"kernel: `{kernel}` is not known. {suggest(kernel, NAMED)}")
        return NAMED[kernel]
    if callable(kernel):
        count = len(inspect.signature(kernel).parameters)
        return LocalField("the given function", lambda gas, *point: np.asarray(kernel(*point[:count])), False)
    return _tabulated(np.asarray(kernel, float))


def _tabulated(table: Array) -> LocalField:
    from scipy.interpolate import PchipInterpolator

    if table.ndim == 2 and table.shape[1] != 2:
        raise InputError(f"kernel: the table has {table.shape[1]} columns. Keep two: q/pF, ascending, and G.")
    table = table[table[:, 0] > 0] if table.ndim == 2 else table
    if table.ndim != 2 or len(table) < 3 or (np.diff(table[:, 0]) <= 0).any():
        raise InputError("kernel: a table needs three or more rows of q/pF, ascending, and G.")
    if not np.isfinite(table).all():
        raise InputError("kernel: the table holds a number that is not finite. Remove that row.")
    _vet_table(table)
    q, G = table.T
    curve = PchipInterpolator(q, G / q**2)
    first, last = q[[0, -1]]
    return LocalField("the given table", lambda gas, X, _: curve(X.clip(first, last)) * np.minimum(X, last) ** 2, False)
