"""What a finer k mesh changes in the response and the phonons, at the wave vectors that matter most."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import warn
from yuragi.response.dynamics import Dynamics
from yuragi.response.resolution import (
    TOLERANCE,
    is_resolved,
    level_step,
    percent,
    relative_change,
    unwatched,
    warn_of_changes,
)
from yuragi.response.susceptibility import Response
from yuragi.units import KELVIN

MOST_POINTS = 4  # wave vectors that are checked
_PHONON_TOLERANCE = 0.02  # of the highest phonon
_NESTING_TOLERANCE = 0.1  # it lives on the lines where two Fermi surfaces cross, and so converges last
_HOPELESS_STEP = 60.0  # Δ/T from which two meshes agree only by chance


class OnBothMeshes(NamedTuple):
    """At one q. Each array has the value on the response's own mesh first, and that on the finer one second."""

    q: Array
    chi0: Array  # (2,), 1/eV
    nesting: Array  # (2,), 1/eV²
    chi: Array | None  # its eigenvalues, (2, 3n), eV/Å²
    phonons: Array | None  # (2, 3n), eV

    @property
    def phonon_error(self) -> float:
        """In eV."""
        return 0.0 if self.phonons is None else float(np.abs(self.phonons[1] - self.phonons[0]).max())

    def changes(self) -> list[str]:
        """In words, those that are over their tolerance."""
        relative = {"chi0_per_eV": relative_change(*self.chi0)}
        if self.chi is not None:
            relative["chi_eigenvalues_eV_per_A2"] = relative_change(*self.chi)
        changes = [f"{key} by {percent(change)}" for key, change in relative.items() if change > TOLERANCE]
        # A soft phonon is a small difference of large numbers, and may be wrong where χ is good to 1 %.
        if self.phonons is not None and self.phonon_error > _PHONON_TOLERANCE * np.abs(self.phonons).max():
            changes.append(f"a phonon by {1e3 * self.phonon_error:.2g} meV")
        return changes


def _on_both_meshes(
    response: Response, dynamics: Dynamics | None, q: Array, temperature: float, bands: Array | slice
) -> OnBothMeshes:
    pair = response, response.finer
    chi0, nesting = np.transpose([each.bare(q, temperature, bands) for each in pair])
    chi = phonons = None
    if response.model.coupling:
        chi = np.linalg.eigvalsh([each.chi(q, temperature) for each in pair])
    if dynamics:
        phonons = np.array([replace(dynamics, response=each).energies(q, temperature)[0] for each in pair])
    return OnBothMeshes(q, chi0, nesting, chi, phonons)


def check_mesh(
    response: Response,
    dynamics: Dynamics | None,
    points: Array,
    temperature: float,
    bands: Array | slice = slice(None),
    *,
    with_nesting: bool = False,
) -> list[OnBothMeshes]:
    """χ₀, χ and the phonons on the mesh and on a finer one, at each q that was tried. It warns of what moves.

    points: reduced wave vectors, (n, 3), the most important first. The others are tried only while the answer is open.
    temperature: in eV.
    bands: those of χ₀ and the nesting function.
    with_nesting: warn of the nesting function too.
    """
    tried = []
    with unwatched():
        for q in points[: 1 if is_resolved(response, temperature) else MOST_POINTS]:
            tried.append(values := _on_both_meshes(response, dynamics, q, temperature, bands))
            if changes := values.changes():
                warn_of_changes(response, temperature, changes)
                return tried

    # The mean of the nesting function over the zone is the square of the density of states.
    mean_nesting = max(response.occupied(temperature)[1][:, bands].sum(axis=1).mean() ** 2, 1e-3)
    nesting_change = max(relative_change(values.nesting[0], values.nesting[1], mean_nesting) for values in tried)
    if (ratio := level_step(response, temperature) / temperature) > _HOPELESS_STEP:
        warn(
            f"The mesh is too coarse for this temperature: at {temperature / KELVIN:.4g} K the bands step by "
            f"{ratio:.0f} kT between its points, so {response.finer_mesh} may agree with it by chance."
        )
    elif with_nesting and nesting_change > _NESTING_TOLERANCE:
        warn(
            f"The nesting function needs a finer mesh than the other results: {response.finer_mesh} changes "
            f"nesting_per_eV2 by {percent(nesting_change)}."
        )
    return tried
