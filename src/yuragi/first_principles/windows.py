"""The energy windows of a disentanglement, in eV from the Fermi level."""

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError

Window = tuple[float, float]

_NEAR = 2.5  # a state this much nearer to the Fermi level counts e times as much
_MARGIN = 0.05
_HIGHEST = 5.0  # frozen states above this only roughen the subspace, until it loses its symmetry


def choose_windows(energies: Array, projections: Array) -> tuple[Window, Window | None]:
    """From energies, (k, band), and projections on the trial orbitals, (k, band, orbital).

    The model's own states are those of the largest projection, with a bias to the Fermi level that prefers an
    antibonding band to its bonding partner. The outer window holds them all. The frozen one is the widest about the
    Fermi level that holds no other.
    """
    shares = (np.abs(np.linalg.svd(projections, full_matrices=False)[0]) ** 2).sum(axis=2)
    # A state that is four fifths of the orbitals is their own, however deep it lies.
    scores = shares * np.exp(-np.abs(energies) / _NEAR * np.clip(4 * (0.8 - shares), 0, 1))
    own = (-scores).argsort(axis=1).argsort(axis=1) < projections.shape[2]
    outer, foreign = (energies[own].min() - 0.3, energies[own].max() + 0.3), energies[~own]
    low, high = (
        foreign[foreign < 0].max(initial=outer[0]) + _MARGIN,
        min(foreign[foreign >= 0].min(initial=outer[1]) - _MARGIN, _HIGHEST),
    )
    holds_any = ((energies > low) & (energies < high)).any()
    return (round(outer[0], 3), round(outer[1], 3)), (round(low, 3), round(high, 3)) if holds_any else None


def require_windows(energies: Array, size: int, outer: Window, frozen: Window | None) -> None:
    if (least := ((energies >= outer[0]) & (energies <= outer[1])).sum(axis=1).min()) < size:
        raise InputError(f"outer_window: at some k it holds {least} states, for {size} orbitals. Widen it.")
    if frozen and (most := ((energies >= frozen[0]) & (energies <= frozen[1])).sum(axis=1).max()) > size:
        raise InputError(f"frozen_window: at some k it holds {most} states, for {size} orbitals. Narrow it.")
