"""The bonds that the `exchange` keywords of VAMPIRE's `input` give to a built-in lattice.

    exchange:interaction-range = 2          in units of the distance to the nearest neighbours
    exchange:function = exponential         how the factor to `exchange-matrix` falls with distance
    exchange:decay-length = 0.4
    exchange:nn-cutoff-range[1][2] = 1.1    a factor to that distance, between categories 1 and 2

All lengths here are in units of `unit-cell-size`.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.formats.vampire_input import LENGTHS, Setting, Settings
from yuragi.models.bonds import Bonds
from yuragi.numerics.limits import Cost

# VAMPIRE's own numbers.
_REACH_MARGIN = 1.000001  # so that rounding does not lose a bond that is exactly as long as the reach
_SHELL_WIDTH = 1e-3  # from the shortest bond of a shell
_DEFAULT_DECAY_LENGTH = 0.4

_NO_TOTAL = 1e-9  # factors that add up to less are not scaled, but set to zero
_LARGEST_SPAN = 1e6  # cells; far too costly already, and the estimate of the cost stays finite
_BYTES_PER_PAIR = 200
_SECONDS_PER_PAIR = 1e-6


class Lattice(NamedTuple):
    """An orthogonal cell that VAMPIRE builds in."""

    sides: tuple[float, float, float]
    positions: Array  # (n_sites, 3), fractional
    reach: float  # of what VAMPIRE takes for the nearest neighbours
    categories: list[int] | None = None  # where the lattice has materials of its own
    sublattices: list[int] | None = None  # its categories with `crystal-sublattice-materials`; by default one per site
    unbonded: tuple[int, ...] = ()  # the sites that VAMPIRE gives no bonds


class Neighbours(NamedTuple):
    bonds: Bonds
    factors: Array  # (n_bonds,), to `exchange-matrix`
    shells: Array  # (n_bonds,), from 0: whose `exchange-matrix` each takes


def neighbours_of(lattice: Lattice, categories: Array, settings: Settings, path: Path) -> Neighbours:
    """Every bond of the lattice within the `interaction-range`.

    categories: of its sites, (n_sites,), from 0.
    settings, path: of the `input`.
    """
    # For each pair of categories: how far its nearest neighbours reach, and all its bonds.
    nearest_reach = _REACH_MARGIN * lattice.reach * _range_factors(settings, "exchange:nn-cutoff-range", categories)
    reach = nearest_reach * _range_factors(settings, "exchange:interaction-cutoff-range", categories)
    reach *= max(settings.number("exchange:interaction-range", 1), 1)
    bonds, lengths = _bonds_within(lattice, categories, reach, path)

    function = settings.word("exchange:function", "nearest-neighbour")
    factors = np.ones(len(lengths))
    shells = np.zeros(len(lengths), int)
    if function == "shell":
        shells = _shells_by_length(lengths)
    elif function != "nearest-neighbour":  # that one gives every bond within the range the factor 1, however long
        pairs = np.sort(categories[bonds.ends])  # (n_bonds, 2), the lower category first
        decay = _decay(settings, function, lengths, pairs, n_categories=len(reach))
        factors = _normalised(decay, lengths, pairs, nearest_reach)
    return Neighbours(bonds, factors, shells)


def _for_pairs(settings: Settings, key: str, n_categories: int) -> Iterator[tuple[int, int, Setting]]:
    """The settings `key[i][j]` of a lattice's categories, with i and j counted from 0."""
    for first, second in np.ndindex(n_categories, n_categories):
        if setting := settings.last(f"{key}[{first + 1}][{second + 1}]"):
            yield first, second, setting


def _range_factors(settings: Settings, key: str, categories: Array) -> Array:
    """The values of `key[i][j]`, (category, category), by default 1."""
    n_categories = categories.max() + 1
    factors = np.ones((n_categories, n_categories))
    given = list(_for_pairs(settings, key, n_categories))
    for first, second, setting in given:
        factors[first, second] = max(setting.numbers()[0], 0)
    for first, second, setting in given:
        if factors[first, second] != factors[second, first]:
            reverse = f"{key}[{second + 1}][{first + 1}]"
            raise InputError(f"{setting.where}: a bond has two directions. Give `{reverse}` the same value.")
    return factors


def _bonds_within(lattice: Lattice, categories: Array, reach: Array, path: Path) -> tuple[Bonds, Array]:
    """The bonds shorter than the reach of their pair, (category, category), and their lengths, (n_bonds,)."""
    n_sites = len(lattice.positions)
    span = np.ceil(reach.max())  # VAMPIRE looks this many cells each way, whatever their sides
    n_pairs = float(n_sites**2 * (2 * min(span, _LARGEST_SPAN) + 1) ** 3)
    what = f"{path}: this `interaction-range`"
    Cost(what, "Give a shorter one.", _BYTES_PER_PAIR * n_pairs, _SECONDS_PER_PAIR * n_pairs).require()

    side = 2 * int(span) + 1
    rows = np.indices((n_sites, n_sites, side, side, side)).reshape(5, -1).T
    candidates = Bonds(ends=rows[:, :2], cells=rows[:, 2:] - int(span))
    starts, targets = lattice.positions[candidates.ends.T]
    lengths = np.linalg.norm((candidates.cells + targets - starts) * lattice.sides, axis=1)
    first, second = categories[candidates.ends].T
    is_bond = (lengths > 0) & (lengths < reach[first, second])
    is_bond &= ~np.isin(candidates.ends, lattice.unbonded).any(axis=1)
    return candidates.take(is_bond), lengths[is_bond]


def _shells_by_length(lengths: Array) -> Array:
    """The shell of each bond, (n_bonds,), from 0."""
    shell_starts: list[float] = []
    for length in np.unique(lengths):
        if not shell_starts or length >= shell_starts[-1] + _SHELL_WIDTH:
            shell_starts.append(length)
    return np.searchsorted(shell_starts, lengths, side="right") - 1


def _decay(settings: Settings, function: str, lengths: Array, pairs: Array, n_categories: int) -> Array:
    """The `exchange:function` at each length, (n_bonds,), before it is normalised.

    pairs: the categories of each bond, the lower first, (n_bonds, 2).
    """
    if function == "RKKY":
        if settings.number("exchange:rkkykf", 1, LENGTHS) != 1:
            where = settings.where("exchange:rkkykf")
            warn(f"{where}: VAMPIRE 7 passes over `RKKYkf` and takes 1 for it, and so it was read.")
        return (np.sin(2 * lengths) - 2 * lengths * np.cos(2 * lengths)) / lengths**4
    if function == "exponential":
        multiplier, decay_length, shift = _one_exponential(settings)
    elif function == "material-exponential":
        multiplier, decay_length, shift = _exponentials_by_pair(settings, n_categories)[*pairs.T].T
    else:
        raise settings.entries["exchange:function"].lacking(f"the form `{function}`")
    return multiplier * np.exp(-lengths / decay_length) + shift


def _one_exponential(settings: Settings) -> Array:
    """A, B and C of A exp(−r/B) + C, (3,)."""
    decay_length = settings.number("exchange:decay-length", _DEFAULT_DECAY_LENGTH, LENGTHS)
    if decay_length <= 0:
        raise InputError(f"{settings.where('exchange:decay-length')}: the length must be positive.")
    multiplier = settings.number("exchange:decay-multiplier", 1)
    shift = settings.number("exchange:decay-shift", 0)
    return np.array([multiplier, decay_length, shift])


def _exponentials_by_pair(settings: Settings, n_categories: int) -> Array:
    """A, B and C of A exp(−r/B) + C, (category, category, 3). Only the pairs with the lower category first count."""
    no_coupling = (0.0, _DEFAULT_DECAY_LENGTH, 0.0)  # for a pair that is not given
    parameters = np.full((n_categories, n_categories, 3), no_coupling)
    for first, second, setting in _for_pairs(settings, "exchange:unit-cell-category-exchange-parameters", n_categories):
        multiplier, decay_length, shift = setting.numbers(LENGTHS, counts=(3,))
        if decay_length <= 0:
            raise InputError(f"{setting.where}: the second number, a length, must be positive.")
        parameters[first, second] = multiplier, decay_length, shift
    return parameters


def _normalised(factors: Array, lengths: Array, pairs: Array, nearest_reach: Array) -> Array:
    """The factors, (n_bonds,), scaled so that those of each pair of categories add up to its nearest neighbours.

    lengths, pairs: of each bond, (n_bonds,) and (n_bonds, 2).
    nearest_reach: (category, category).
    """
    lower, higher = pairs.T
    pair_numbers = lower * len(nearest_reach) + higher
    totals = np.bincount(pair_numbers, factors)
    nearest_counts = np.bincount(pair_numbers, lengths < nearest_reach[lower, higher])
    scales = np.divide(nearest_counts, totals, out=np.zeros(len(totals)), where=np.abs(totals) > _NO_TOTAL)
    return factors * scales[pair_numbers]
