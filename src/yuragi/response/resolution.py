"""Whether a k mesh resolves the Fermi surface at a temperature.

A sum over the mesh misses the integral by about exp(−2π²T/Δ), where Δ is the step of a band's energy between
neighbouring points. Below Δ = 3T that is nothing. Above, the errors of different points cancel to a degree that no rule
foretells, so the sum is repeated on a finer mesh.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.models.mesh import Mesh
from yuragi.models.mesh_check import MeshCheck
from yuragi.units import KELVIN

if TYPE_CHECKING:
    from yuragi.response.susceptibility import Response

TOLERANCE = 0.01  # of χ₀, χ and Tc, relative
_SAFE_STEP = 3.0  # Δ/T up to which chains and layers had errors of 0.15 % at most
DOUBTFUL_STEP = 5.0  # and from which they had errors over the tolerance
_FAR_TOO_COARSE = 1.5 * DOUBTFUL_STEP  # Δ/T from which even the finer mesh is doubtful
_FERMI_WINDOW = 3  # in kT, on each side of μ
_HIGHER_PEAK = 1.5  # times a value that was checked
_FEWEST_POINTS = 12  # along an axis; fewer may not even follow the bands


def level_step(response: "Response", temperature: float) -> float:
    """Δ in eV: the largest step of a band between neighbours of the mesh, within 3T of μ. Zero if none is so near."""
    levels = (response.energies - response.mu(temperature)).reshape(*response.mesh.shape, -1)
    window = _FERMI_WINDOW * temperature
    largest = 0.0
    for axis in range(3):
        next_levels = np.roll(levels, 1, axis)
        low = np.minimum(levels, next_levels)
        high = np.maximum(levels, next_levels)
        is_near = (low < window) & (high > -window)
        largest = max(largest, float((high - low)[is_near].max(initial=0)))
    return largest


def hopping_axes(response: "Response", mesh: Mesh) -> Array:
    """For each axis of a mesh, whether the electrons hop along it, (3,)."""
    return np.asarray((mesh.axes @ response.model.hamiltonian.cells.T).any(axis=1))


def _counts_along_hoppings(response: "Response") -> Array:
    return np.array(response.mesh.shape)[hopping_axes(response, response.mesh)]


def is_resolved(response: "Response", temperature: float) -> bool:
    """Whether the mesh is so fine that a finer one need not be tried. In an insulator the steps cannot tell."""
    has_enough_points = (_counts_along_hoppings(response) >= _FEWEST_POINTS).all()
    return bool(has_enough_points and 0 < level_step(response, temperature) < _SAFE_STEP * temperature)


def warn_if_doubtful(response: "Response", temperature: float) -> None:
    """The check that costs nothing, for when no finer mesh is tried."""
    ratio = level_step(response, temperature) / temperature
    if ratio > DOUBTFUL_STEP:
        reason = f"the bands step by {ratio:,.0f} kT between its points at the Fermi level"
    elif (_counts_along_hoppings(response) < 4).any():
        reason = "it has under four points along an axis on which the electrons hop"
    else:
        return
    warn(
        f"The mesh {response.mesh} may be too coarse for {temperature / KELVIN:.4g} K: {reason}, and no finer mesh "
        "was tried."
    )


def check_against_finer(response: "Response") -> MeshCheck:
    """An empty comparison of the response's mesh with its finer one."""
    return MeshCheck(response.mesh, response.finer_mesh)


def warn_of_changes(check: MeshCheck, response: "Response", temperature: float) -> None:
    """Say what the finer mesh changed too much, if anything; and if the mesh is far too coarse, which one would do."""
    if not check.changes:
        return
    ratio = level_step(response, temperature) / temperature
    if ratio > _FAR_TOO_COARSE:
        cure = f"The bands step by {ratio:,.0f} kT between its points, and steps under {DOUBTFUL_STEP:g} kT are safe."
        check.warn(temperature, cure)
    else:
        check.warn(temperature)


class _Pass(NamedTuple):
    """A value that its mesh was good for."""

    temperature: float  # eV
    size: float

    def covers(self, temperature: float, size: float) -> bool:
        """A pass holds for warmer electrons too, but not for a peak that is much higher."""
        return temperature >= self.temperature and size <= _HIGHER_PEAK * self.size


class MeshWatch:
    """Checks one quantity of a response as it is asked for, seldom enough that a scan over q or T is hardly slower."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._passes: list[_Pass] = []
        self._failed_at = 0.0  # the highest temperature that was warned of

    def check(
        self, response: "Response", temperature: float, value: Array | float, on: Callable[["Response"], Array | float]
    ) -> None:
        """Warn if `value` is not converged. `on` computes it from another response, with no check of its own."""
        # Other smearings are there to repeat a DFT run on its own mesh, however coarse.
        if response.smearing != "fermi-dirac" or temperature <= self._failed_at:
            return
        size = float(np.abs(value).max())
        if any(earlier.covers(temperature, size) for earlier in self._passes):
            return
        if is_resolved(response, temperature):
            self._passes.append(_Pass(temperature, np.inf))
            return
        try:
            on_finer = on(response.finer)
        except InputError:  # the finer mesh does not fit in memory
            warn_if_doubtful(response, temperature)
            self._failed_at = temperature
            return
        check = check_against_finer(response)
        check.compare(self._name, value, on_finer, TOLERANCE)
        warn_of_changes(check, response, temperature)
        if check.changes:
            self._failed_at = temperature
        else:
            self._passes.append(_Pass(temperature, size))
