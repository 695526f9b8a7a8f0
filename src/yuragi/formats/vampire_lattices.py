"""The lattices that VAMPIRE builds in, and the bonds that its `exchange` keywords give them."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.formats.spin_bonds import listed
from yuragi.formats.vampire_cells import UnitCell
from yuragi.formats.vampire_input import LENGTHS, Setting, Settings
from yuragi.models.bonds import Bonds
from yuragi.numerics.limits import Cost

_SHELL_WIDTH = 1e-3  # of `unit-cell-size`, from the shortest bond of a shell


class _Lattice(NamedTuple):
    """An orthogonal cell. Lengths are in units of `unit-cell-size`."""

    sides: tuple[float, float, float]
    positions: Array
    reach: float  # of what VAMPIRE takes for the nearest neighbours
    categories: list[int] | None = None  # where the lattice has materials of its own
    sublattices: list[int] | None = None  # its categories with `crystal-sublattice-materials`; by default one per site
    unbonded: tuple[int, ...] = ()  # the sites that VAMPIRE gives no bonds


def _shifted(points: Array, *shifts: tuple[float, float, float]) -> Array:
    return np.vstack([(points + shift) % 1 for shift in shifts])


def _from_wyckoff(height: float, reach: float, group: int, sites: list[tuple[float, float, float, int]]) -> _Lattice:
    """A tetragonal compound, from x, y, z and the category of each distinct site. The last category has no bonds."""
    from ase.spacegroup import Spacegroup

    positions, kinds = Spacegroup(group).equivalent_sites([site[:3] for site in sites])
    categories = [sites[kind][3] for kind in kinds]
    unbonded = tuple(site for site, category in enumerate(categories) if category == max(categories))
    return _Lattice((1.0, 1.0, height), positions.round(9) % 1, reach, categories, unbonded=unbonded)


_ORIGIN = (0.0, 0.0, 0.0)
_FCC = np.array([_ORIGIN, (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)])
_TRIANGULAR = np.array([_ORIGIN, (0.5, 0.5, 0)])
_TRIANGULAR_2X2 = _shifted(_TRIANGULAR / 2, _ORIGIN, (0.5, 0, 0), (0, 0.5, 0), (0.5, 0.5, 0))
_CUBE = (1.0, 1.0, 1.0)
_HEXAGONAL = (1.0, 3**-0.5, 8**0.5 / 3)
_HONEYCOMB = np.array([(0, 3, 0), (1, 0, 0), (3, 0, 0), (4, 3, 0)]) / 6
_HONEYCOMB_B = np.array([(1, 0, 0), (2, 3, 0), (4, 3, 0), (5, 0, 0)]) / 6  # the next two layers of an ABC stack
_HONEYCOMB_C = np.array([(0, 3, 0), (2, 3, 0), (3, 0, 0), (5, 0, 0)]) / 6
_TETRAHEDRON = np.array([(1, 1, 1), (1, 3, 3), (3, 1, 3), (3, 3, 1)]) / 8
# Eight tetrahedral sites, 16 octahedral ones and 32 of oxygen.
_SPINEL = _shifted(_FCC, _ORIGIN, (0.75, 0.75, 0.75), *(0.5 - _TETRAHEDRON), *_TETRAHEDRON, *(0.5 + _TETRAHEDRON))
_SPINEL_CATIONS = [0] * 8 + [1] * 16
_LATTICES = {
    "sc": _Lattice(_CUBE, np.zeros((1, 3)), 1.0),
    "bcc": _Lattice(_CUBE, np.array([_ORIGIN, (0.5, 0.5, 0.5)]), 0.75**0.5),
    "fcc": _Lattice(_CUBE, _FCC, 0.5**0.5),
    "hcp": _Lattice(_HEXAGONAL, _shifted(_TRIANGULAR, _ORIGIN, (1 / 3, 0, 0.5)), 0.5**0.5),
    "bcc-110": _Lattice((1.0, 2**0.5, 2**0.5), _FCC, 0.75**0.5),
    "fcc-111": _Lattice(
        (1.0, 3**-0.5, 0.5**0.5), _shifted(_TRIANGULAR_2X2, _ORIGIN, (1 / 3, 0, 1 / 3), (2 / 3, 0, 2 / 3)), 12**-0.5
    ),
    "rocksalt": _Lattice(_CUBE, _shifted(_FCC, _ORIGIN, (0.5, 0, 0)), 0.5, [0] * 4 + [1] * 4),
    "heusler": _Lattice(
        _CUBE,
        _shifted(_FCC, _ORIGIN, (0.5, 0, 0), (0.25, 0.25, 0.25), (0.75, 0.25, 0.25)),
        0.708,
        np.arange(4).repeat(4).tolist(),
    ),
    "honeycomb": _Lattice((1.0, 3**-0.5, 1.0), _HONEYCOMB, 0.38),
    "alpha-honeycomb": _Lattice(
        (1.0, 3**-0.5, 1.0),
        np.vstack([_HONEYCOMB, np.add(_HONEYCOMB_B, (0, 0, 0.5))]),
        0.38,
        sublattices=[0, 1, 0, 1, 2, 3, 2, 3],
    ),
    "beta-honeycomb": _Lattice(
        (1.0, 3**-0.5, 1.5),
        np.vstack([_HONEYCOMB, np.add(_HONEYCOMB_B, (0, 0, 1 / 3)), np.add(_HONEYCOMB_C, (0, 0, 2 / 3))]),
        0.34,
        sublattices=[0, 1] * 6,
    ),
    # Despite its name, VAMPIRE builds a honeycomb here.
    "kagome": _Lattice(_HEXAGONAL, np.array([(0, 0, 0), (2, 0, 0), (3, 3, 0), (5, 3, 0)]) / 6, 0.334),
    "mn2au": _Lattice(
        (1.0, 1.0, 3.0),
        np.array([(layer % 2 / 2, layer % 2 / 2, layer / 6) for layer in range(6)]),
        0.75**0.5,
        sublattices=[0, 1, 2] * 2,
        unbonded=(2, 5),
    ),
    "spinel": _Lattice(_CUBE, _SPINEL, 0.434, _SPINEL_CATIONS + [2] * 32),
    "spinel-layered": _Lattice(
        _CUBE, _SPINEL, 0.434, _SPINEL_CATIONS + [2 if z % 0.5 < 0.25 else 3 for z in _SPINEL[24:, 2]]
    ),
}
# Nd2Fe14B and SmFe12N, as the arguments of `_from_wyckoff`.
_COMPOUNDS = {
    "NdFeB": (
        12.2 / 8.8,
        0.4,
        136,
        [
            (0.268, 0.268, 0, 0),
            (0.14, 0.86, 0, 0),
            (0.223, 0.567, 0.127, 1),
            (0.037, 0.36, 0.176, 1),
            (0.098, 0.098, 0.204, 1),
            (0.317, 0.317, 0.246, 1),
            (0.5, 0.5, 0.114, 1),
            (0, 0.5, 0, 1),
            (0.371, 0.629, 0, 2),
        ],
    ),
    "SmFeN": (
        4.802 / 8.566,
        0.5,
        139,
        [(0, 0, 0, 0), (0.3534, 0, 0, 1), (0.2753, 0.5, 0, 1), (0.25, 0.25, 0.25, 1), (0, 0, 0.5, 2)],
    ),
}


def built_in_cell(settings: Settings, path: Path) -> UnitCell:
    """The lattice that an `input` names, with every bond within its `interaction-range`."""
    name = settings.word("create:crystal-structure", "sc")
    where = settings.entries["create:crystal-structure"].where if "create:crystal-structure" in settings else str(path)
    if name not in (known := [*_LATTICES, *_COMPOUNDS]):
        raise InputError(f"{where}: VAMPIRE 7 has no lattice `{name}`. Give a .ucf file, or one of {listed(known)}.")
    if name == "kagome":
        warn(f"{where}: what VAMPIRE builds as `kagome` is a honeycomb, with three neighbours, and so it was read.")
    lattice = _LATTICES.get(name) or _from_wyckoff(*_COMPOUNDS[name])
    count = len(lattice.positions)
    sublattices = [0] * count
    if settings.is_on("create:crystal-sublattice-materials"):
        if name == "fcc-111":
            raise settings.entries["create:crystal-sublattice-materials"].lacking("the sublattices of `fcc-111`")
        sublattices = lattice.sublattices or list(range(count))
    categories = np.array(lattice.categories or sublattices)

    # For each pair of categories: how far its nearest neighbours reach, and all its bonds.
    nearest = 1.000001 * lattice.reach * _range_factors(settings, "exchange:nn-cutoff-range", categories)
    reach = nearest * _range_factors(settings, "exchange:interaction-cutoff-range", categories)
    reach *= max(settings.number("exchange:interaction-range", 1), 1)
    span = np.ceil(reach.max())  # VAMPIRE looks this many cells each way, whatever their sides
    pairs = float(count**2 * (2 * min(span, 1e6) + 1) ** 3)
    Cost(f"{path}: this `interaction-range`", "Give a shorter one.", 200 * pairs, 1e-6 * pairs).require()
    rows = np.indices((count, count, *[2 * int(span) + 1] * 3)).reshape(5, -1).T
    bonds = Bonds(rows[:, :2], rows[:, 2:] - int(span))
    starts, ends = lattice.positions[bonds.ends.T]
    lengths = np.linalg.norm((bonds.cells + ends - starts) * lattice.sides, axis=1)
    within = (lengths > 0) & (lengths < reach[*categories[bonds.ends].T])
    within &= ~np.isin(bonds.ends, lattice.unbonded).any(axis=1)
    bonds, lengths = bonds.take(within), lengths[within]

    factors, shells = _exchange_function(settings, lengths, np.sort(categories[bonds.ends]), nearest)
    size = "dimensions:unit-cell-size"
    sizes = [settings.number(f"{size} {size}-{axis}", 3.54, LENGTHS) for axis in "xyz"]
    cell = np.diag(np.multiply(lattice.sides, sizes))
    matrices = factors[:, None, None] * np.eye(3)
    return UnitCell(cell, lattice.positions, categories, bonds, matrices, shells, np.full(len(lengths), where))


def _for_pairs(settings: Settings, key: str, count: int) -> Iterator[tuple[int, int, Setting]]:
    """The settings `key[i][j]` for the first `count` categories, with i and j counted from 0."""
    for first, second in np.ndindex(count, count):
        if setting := settings.last(f"{key}[{first + 1}][{second + 1}]"):
            yield first, second, setting


def _range_factors(settings: Settings, key: str, categories: Array) -> Array:
    """(category, category), by default 1."""
    count = categories.max() + 1
    factors = np.ones((count, count))
    given = list(_for_pairs(settings, key, count))
    for first, second, setting in given:
        factors[first, second] = max(setting.numbers()[0], 0)
    for first, second, setting in given:
        if factors[first, second] != factors[second, first]:
            reverse = f"{key}[{second + 1}][{first + 1}]"
            raise InputError(f"{setting.where}: a bond has two directions. Give `{reverse}` the same value.")
    return factors


def _exchange_function(settings: Settings, lengths: Array, pairs: Array, nearest: Array) -> tuple[Array, Array]:
    """For each bond, its factor to `exchange-matrix`, and the shell whose `exchange-matrix` it takes.

    pairs: the categories of each bond, the lower first, (bond, 2).
    nearest: the reach of the nearest neighbours, (category, category).
    """
    function = settings.word("exchange:function", "nearest-neighbour")
    ones, first_shell = np.ones(len(lengths)), np.zeros(len(lengths), int)
    if function == "nearest-neighbour":  # every bond within the range, however long
        return ones, first_shell
    if function == "shell":
        starts: list[float] = []
        for length in np.unique(lengths):
            if not starts or length >= starts[-1] + _SHELL_WIDTH:
                starts.append(length)
        return ones, np.searchsorted(starts, lengths, side="right") - 1
    if function == "RKKY":
        if settings.number("exchange:rkkykf", 1, LENGTHS) != 1:
            where = settings.entries["exchange:rkkykf"].where
            warn(f"{where}: VAMPIRE 7 passes over `RKKYkf` and takes 1 for it, and so it was read.")
        factors = (np.sin(2 * lengths) - 2 * lengths * np.cos(2 * lengths)) / lengths**4
    elif function in ("exponential", "material-exponential"):
        multiplier, decay_length, shift = _exponentials(settings, function, len(nearest))[*pairs.T].T
        factors = multiplier * np.exp(-lengths / decay_length) + shift
    else:
        raise settings.entries["exchange:function"].lacking(f"the form `{function}`")
    # For each pair of categories, the factors are scaled to add up to the number of its nearest neighbours.
    groups = pairs @ [len(nearest), 1]
    totals, wanted = np.bincount(groups, factors), np.bincount(groups, lengths < nearest[*pairs.T])
    scales = np.divide(wanted, totals, out=np.zeros(len(totals)), where=np.abs(totals) > 1e-9)
    return factors * scales[groups], first_shell


def _exponentials(settings: Settings, function: str, count: int) -> Array:
    """A, B and C of A exp(−r/B) + C, (category, category, 3). Only the pairs with the lower category first count."""
    if function == "exponential":
        decay_length = settings.number("exchange:decay-length", 0.4, LENGTHS)
        if decay_length <= 0:
            raise InputError(f"{settings.entries['exchange:decay-length'].where}: the length must be positive.")
        multiplier, shift = settings.number("exchange:decay-multiplier", 1), settings.number("exchange:decay-shift", 0)
        return np.full((count, count, 3), (multiplier, decay_length, shift))
    parameters = np.full((count, count, 3), (0.0, 0.4, 0.0))  # a pair that is not given has no coupling
    for first, second, setting in _for_pairs(settings, "exchange:unit-cell-category-exchange-parameters", count):
        parameters[first, second] = setting.numbers(LENGTHS, counts=(3,))
        if parameters[first, second, 1] <= 0:
            raise InputError(f"{setting.where}: the second number, a length, must be positive.")
    return parameters
