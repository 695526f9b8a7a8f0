"""Telling the spin-½ states of a spin-orbit model from orbitals, when no file says which they are."""

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.models.sites import with_real_orbitals
from yuragi.models.symmetry_search import MOST_UNKNOWNS, intertwiners
from yuragi.models.tight_binding import TightBinding

_PAIRED = 0.2  # of the usual distance between pairs of bands; the most that noise splits a pair
_NOISIEST = 0.06  # of the whole band width; likewise


def check_not_spinors(model: TightBinding, source: object, tolerance: float, *, vouched: bool = True) -> None:
    """Refuse a model of spinors, and warn of one that may be.

    source: the file or key to name.
    tolerance: the noise that hoppings from this source usually have, eV.
    vouched: the user typed the hoppings, or a file says that they are not spinors. Real ones then pass.
    """
    cure = "Spin-orbit coupling is not supported: make the model without it. If these really are orbitals, set "
    cure += "model.spinors = false."
    if describes_spinors(model, tolerance):
        raise InputError(
            f"{source}: the states come in Kramers pairs, so this is a spin-orbit model of spinors. {cure}"
        )
    splitting = _pair_splitting(model, tolerance)
    if splitting is not None and (not vouched or np.abs(model.hoppings.imag).max() > max(splitting, tolerance)):
        warn(
            f"{source}: the bands come in pairs, to {1e3 * splitting:.2g} meV, as they do if the functions include "
            f"spin. Each was counted as an orbital with two spins. {cure}"
        )
    elif not vouched and model.size % 2 == 0 and _breaks_time_reversal(model, tolerance):
        warn(
            f"{source}: the hoppings break time reversal, as those of a magnet's spinors do. Each function was "
            f"counted as an orbital with two spins. {cure}"
        )


def describes_spinors(model: TightBinding, tolerance: float) -> bool:
    """Whether time reversal squares to −1 on the model's functions, as it does on spin-½ states and never on orbitals.

    That is: some antisymmetric unitary D has D t(R)* = t(R) D. Two identical real copies do not count. The noise of a
    fit may exceed `tolerance` (eV); the splitting of the pairs then measures it.
    """
    splitting = _pair_splitting(model, tolerance)
    if splitting is None:
        return False
    imaginary = np.abs(model.hoppings.imag).max()
    elsewhere = model.energies(np.random.default_rng(0).random((8, 3)))
    if imaginary <= tolerance and _splittings(elsewhere).max() <= 10 * tolerance:
        return False
    if splitting > 10 * tolerance and np.abs(with_real_orbitals(model, splitting).hoppings.imag).max() <= splitting:
        return False  # two weakly coupled layers look like this
    # With no site to go by, the two spin states of an orbital may still be centred apart; allow any partner.
    allowed = np.ones((model.size, model.size), bool)
    if allowed.size > MOST_UNKNOWNS:
        return True  # so many Kramers pairs are no accident
    noise = max(tolerance, splitting / 10)
    basis = intertwiners(model.hoppings.conj(), model.hoppings, allowed, noise, real=False)
    matrix = np.tensordot(np.random.default_rng(0).normal(size=len(basis)), basis, 1)
    left, weights, right = np.linalg.svd(matrix - matrix.T)
    if weights[-1] < 1e-3 * np.abs(matrix).max():
        return False
    reversal = left @ right
    return bool(np.abs(reversal @ model.hoppings.conj() @ reversal.conj().T - model.hoppings).max() <= 10 * noise)


def _splittings(energies: Array) -> Array:
    return energies[:, 1::2] - energies[:, ::2]


def _pair_splitting(model: TightBinding, tolerance: float) -> float | None:
    """The largest splitting of a pair, eV, if all bands are paired wherever k = −k, as Kramers' theorem has them."""
    if model.size % 2:
        return None
    corners = model.energies(np.indices((2, 2, 2)).reshape(3, -1).T / 2)
    splittings = _splittings(corners)
    if splittings.max() <= 10 * tolerance:
        return float(splittings.max())
    between_pairs = corners[:, 2::2] - corners[:, 1:-1:2]
    stand_out = model.size == 2 or splittings.mean() < _PAIRED * between_pairs.mean()
    return float(splittings.max()) if stand_out and splittings.max() < _NOISIEST * np.ptp(corners) else None


def _breaks_time_reversal(model: TightBinding, tolerance: float) -> bool:
    """Whether the hoppings are complex in a way that no unitary D with D t(R)* = t(R) D undoes."""
    if np.abs(model.hoppings.imag).max() <= tolerance:
        return False
    k = np.random.default_rng(0).random((8, 3))
    if np.abs(model.energies(k) - model.energies(-k)).max() > 20 * tolerance:
        return True
    allowed = np.ones((model.size, model.size), bool)
    if allowed.size > MOST_UNKNOWNS:
        return True
    basis = intertwiners(model.hoppings.conj(), model.hoppings, allowed, tolerance, real=False)
    left, _, right = np.linalg.svd(np.tensordot(np.random.default_rng(0).normal(size=len(basis)), basis, 1))
    reversal = left @ right
    return bool(np.abs(reversal @ model.hoppings.conj() @ reversal.conj().T - model.hoppings).max() > 2 * tolerance)
