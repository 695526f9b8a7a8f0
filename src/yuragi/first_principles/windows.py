"""The energy windows of a disentanglement, in eV from the Fermi level.

The Wannier functions are made of the states in the outer window, and keep those in the frozen one exactly.
"""

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError

Window = tuple[float, float]  # its lowest and its highest energy

_BIAS = 2.5  # eV; a state this much nearer to the Fermi level counts e times as much
_PURE = 0.8  # a state that is this much of the orbitals is their own, however deep it lies
_MIXED = 0.25  # the bias is whole for a state whose share is this much less
_OUTER_MARGIN = 0.3  # eV, beyond the model's own states
_FROZEN_MARGIN = 0.05  # eV, short of the nearest other state
_HIGHEST = 5.0  # eV; frozen states above this only roughen the subspace, until it loses its symmetry


def choose_windows(energies: Array, projections: Array) -> tuple[Window, Window | None]:
    """The outer window, and the frozen one or None if it would be empty.

    energies: (k, band), from the Fermi level.
    projections: of those states on the trial orbitals, (k, band, orbital).

    The outer window holds all of the model's own states. The frozen one is the widest about the Fermi level that holds
    no other.
    """
    is_own = _are_own_states(energies, projections)
    bottom = energies[is_own].min() - _OUTER_MARGIN
    top = energies[is_own].max() + _OUTER_MARGIN
    outer = round(bottom, 3), round(top, 3)

    others = energies[~is_own]
    low = others[others < 0].max(initial=bottom) + _FROZEN_MARGIN
    high = min(others[others >= 0].min(initial=top) - _FROZEN_MARGIN, _HIGHEST)
    if not ((energies > low) & (energies < high)).any():
        return outer, None
    return outer, (round(low, 3), round(high, 3))


def _are_own_states(energies: Array, projections: Array) -> Array:
    """Which states are the model's, (k, band): at each k, as many as there are orbitals.

    They are those of the largest projection, with a bias to the Fermi level that prefers an antibonding band to its
    bonding partner.
    """
    orthonormal = np.linalg.svd(projections, full_matrices=False).U  # (k, band, orbital), with the same span
    shares = (np.abs(orthonormal) ** 2).sum(axis=2)  # of each state within that span
    mixedness = np.clip((_PURE - shares) / _MIXED, 0, 1)
    scores = shares * np.exp(-np.abs(energies) / _BIAS * mixedness)
    ranks = (-scores).argsort(axis=1).argsort(axis=1)
    return ranks < projections.shape[2]


def require_ascending(*windows: Window | None) -> None:
    for low, high in filter(None, windows):
        if low >= high:
            raise InputError("a window is its lowest and its highest energy from the Fermi level, like [-4.5, 2.5].")


def require_windows(energies: Array, size: int, outer: Window, frozen: Window | None) -> None:
    """Refuse windows from which `size` functions cannot be made. The energies are (k, band)."""
    fewest = _states_within(energies, outer).min()
    if fewest < size:
        raise InputError(f"outer_window: at some k it holds {fewest} states, for {size} orbitals. Widen it.")
    most = _states_within(energies, frozen).max() if frozen else 0
    if most > size:
        raise InputError(f"frozen_window: at some k it holds {most} states, for {size} orbitals. Narrow it.")


def _states_within(energies: Array, window: Window) -> Array:
    """How many there are at each k."""
    low, high = window
    return ((energies >= low) & (energies <= high)).sum(axis=1)
