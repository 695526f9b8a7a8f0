"""From the lines of UppASD's coupling files to bonds, by the rules of its neighbour map.

A line holds for every site of its first site's type, and for the vectors that `Sym` makes of its own. A later line with
the same vector replaces it. Where two different lines reach one neighbour, the first counts.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations, product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.formats.text import Lines
from yuragi.formats.uppasd_input import Keywords
from yuragi.models.bonds import Bonds
from yuragi.models.structure import NEIGHBOURS
from yuragi.numerics.limits import Cost

# UppASD's own tolerances, in the units of `cell`.
_SAME_VECTOR = 1e-5**0.5
_SAME_PLACE = 0.1


@dataclass(frozen=True, eq=False)
class Basis:
    """The sites of the posfile, in the order of their numbers. Lengths are in the units of `cell`."""

    cell: Array  # (3, 3)
    numbers: list[float]  # the file's number of each site
    types: Array  # (n_sites,)
    typed: Array  # (n_sites, 3), fractional, as the file gives them
    chemicals: list[float]  # the file's chemical types; [1] unless it is an alloy
    is_alloy: bool

    @cached_property
    def positions(self) -> Array:
        """Moved into the cell, as UppASD does before it reads any bond."""
        return self.typed - np.floor(self.typed + 1e-5)

    @cached_property
    def _places(self) -> dict[float, int]:
        return {number: site for site, number in enumerate(self.numbers)}

    def find(self, number: float, chemical: float, where: str) -> tuple[int, int]:
        """Our indices of a site and a chemical type."""
        if number not in self._places or (self.is_alloy and chemical not in self.chemicals):
            of_type = f" of chemical type {chemical:g}" * self.is_alloy
            raise InputError(f"{where}: the posfile has no site {number:g}{of_type}.")
        return self._places[number], self.chemicals.index(chemical) if self.is_alloy else 0

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree((NEIGHBOURS[:, None] + self.positions).reshape(-1, 3) @ self.cell)

    def nearest(self, points: Array) -> tuple[Array, Array, Array]:
        """For fractional points the nearest site, its cell, and whether it is near enough for UppASD."""
        homes = np.floor(points)
        distances, images = self._tree.query((points - homes) @ self.cell, distance_upper_bound=_SAME_PLACE)
        arrives = np.isfinite(distances)
        steps, sites = np.divmod(np.where(arrives, images, 0), len(self.types))
        return sites, homes.astype(int) + NEIGHBOURS[steps], arrives


class Term(NamedTuple):
    """The bonds between sites of one coupling file."""

    bonds: Bonds
    values: Array  # (n, chemical type, chemical type, width), as the file gives them
    places: Array  # (n,), the line that gave each


class _Shells(NamedTuple):
    """The distinct lines of a file."""

    types: Array  # (n, 2), of the sites at both ends
    vectors: Array  # (n, 3), Cartesian
    values: Array  # (n, chemical type, chemical type, width)
    places: Array


def read_term(given: Keywords, basis: Basis, key: str, widths: tuple[int, ...]) -> Term:
    """The bonds of the file that `key` names.

    widths: the counts of values that a line may have; the largest that all lines hold is taken.
    """
    is_exchange = key == "exchange"
    is_tensor = is_exchange and given.is_on("do_jtensor")
    adds_up = given.is_on("map_multiple")
    shells = _read_shells(given, basis, key, widths, repeats_count=is_tensor and adds_up)
    lines, starts, images = _copies(basis, shells, _operations(given, basis, is_exchange), given.where(key))
    points = basis.positions[starts] + images @ np.linalg.inv(basis.cell)
    targets, cells, arrives = basis.nearest(points)
    if is_exchange and not (is_tensor or basis.is_alloy):  # only here does UppASD heed the type of the second site
        arrives &= basis.types[targets] == shells.types[lines, 1]
    _check_arrivals(shells, lines[arrives])

    rows = np.column_stack([lines, starts, targets, cells])[arrives]
    _check_rounding(shells, rows, points[arrives])
    rows = np.unique(rows, axis=0)  # images that differ by rounding are one; this also sorts by line
    lines = rows[:, 0]
    bonds, firsts, numbers = np.unique(rows[:, 1:], axis=0, return_index=True, return_inverse=True)
    values = shells.values[lines[firsts]]
    if adds_up:
        values = np.zeros_like(values)
        np.add.at(values, numbers, shells.values[lines])
    elif (overruled := _differ(shells.values[lines], values[numbers], shells.values)).any():
        lost = overruled.argmax()
        earlier, later = shells.places[lines[[firsts[numbers[lost]], lost]]]
        warn(f"{later} gives another value to a bond of {earlier}. As in UppASD, the first counts. Check `Sym`.")
    return Term(Bonds(bonds[:, :2], bonds[:, 2:]), values, shells.places[lines[firsts]])


def _differ(first: Array, second: Array, every: Array) -> Array:
    """For each row, whether the two differ by more than the noise of a DFT code."""
    return np.abs(first - second).reshape(len(first), -1).max(axis=1) > 1e-3 * np.abs(every).max()


def _read_shells(given: Keywords, basis: Basis, key: str, widths: tuple[int, ...], repeats_count: bool) -> _Shells:
    leading = 5 + 2 * basis.is_alloy
    rows = list(given.rows(key, leading + min(widths), most=leading + max(widths)))
    if not rows:
        raise InputError(f"{given.where(key)}: the file of `{key}` holds no coupling. Is it complete?")
    lengths = [len(row) - leading for row, _ in rows]
    width = max(width for width in widths if width <= min(lengths))
    if width < max(widths) == max(lengths) and key == "pd":
        raise InputError(f"{rows[int(np.argmin(lengths))][1]}: expected {max(widths)} values. Correct the line.")
    table = np.array([row[: leading + width] for row, _ in rows])
    places = np.array([where for _, where in rows])
    ends = np.array([[basis.find(row[n], row[n + 2], where) for n in (0, 1)] for row, where in rows])
    sites, chemicals = ends[..., 0], ends[..., 1]
    vectors = _vectors(given, basis, sites, table[:, leading - 3 : leading])
    if (too_long := np.abs(vectors @ np.linalg.inv(basis.cell)).max(axis=1) > 1000).any():
        raise InputError(f"{places[too_long.argmax()]}: this bond is over 1000 cells long. Correct the line.")

    points = np.column_stack([basis.types[sites[:, 0]], vectors])
    twins = KDTree(points).query_ball_point(points, _SAME_VECTOR)
    firsts, shell_of_line = np.unique([min(lines) for lines in twins], return_inverse=True)
    slots = np.column_stack([shell_of_line, chemicals])
    values = np.zeros((len(firsts), len(basis.chemicals), len(basis.chemicals), width))
    for slot, row in zip(slots, table[:, leading:], strict=True):
        values[*slot] = row
    if (replaced := _differ(table[:, leading:], values[*slots.T], values)).any():
        warn(f"{places[replaced.argmax()]}: a later line has the same vector. As in UppASD, it replaces this one.")
    if repeats_count:
        values *= np.bincount(shell_of_line)[:, None, None, None]
    return _Shells(basis.types[sites[firsts]], vectors[firsts], values, places[firsts])


def _vectors(given: Keywords, basis: Basis, sites: Array, typed: Array) -> Array:
    """The Cartesian vector of each line, from its two sites, (n, 2), and its three numbers, (n, 3)."""
    maptype = given.number("maptype", 1)
    if maptype == 1:
        return typed @ basis.cell if given.word("posfiletype", "C").upper() == "D" else typed
    if maptype not in (2, 3):
        raise InputError(f"{given.where('maptype')}: `maptype` must be 1, 2 or 3. Correct it.")
    positions = basis.positions if maptype == 2 else basis.typed
    return (typed + positions[sites[:, 1]] - positions[sites[:, 0]]) @ basis.cell


def _copies(basis: Basis, shells: _Shells, operations: dict[int, Array], where: str) -> tuple[Array, Array, Array]:
    """Every line at every site of its type, under every operation: the line, the site and the Cartesian vector."""
    groups = [
        (np.flatnonzero(shells.types[:, 0] == kind), np.flatnonzero(basis.types == kind), turns)
        for kind, turns in operations.items()
    ]
    count = sum(len(lines) * len(sites) * len(turns) for lines, sites, turns in groups)
    Cost(f"{where}: a map of {count:,} neighbours", "List fewer shells.", 300 * count, 4e-6 * count).require()
    parts = []
    for lines, sites, turns in groups:
        images = np.einsum("tij,lj->lti", turns, shells.vectors[lines]).reshape(-1, 3)
        distinct = np.unique(np.column_stack([lines.repeat(len(turns)), images.round(6) + 0.0]), axis=0)
        image, site = np.indices((len(distinct), len(sites))).reshape(2, -1)
        parts.append((distinct[image, 0].astype(int), sites[site], distinct[image, 1:]))
    lines, sites, vectors = map(np.concatenate, zip(*parts, strict=True))
    return lines, sites, vectors


def _check_arrivals(shells: _Shells, arrived: Array) -> None:
    astray = np.setdiff1d(np.arange(len(shells.places)), arrived)
    cure = "Check `maptype` and `posfiletype`."
    if 2 * len(astray) >= len(shells.places):
        raise InputError(f"{shells.places[astray[0]]}: this vector leads to no site of that type. {cure}")
    if (astray := astray[shells.values[astray].any(axis=(1, 2, 3))]).size:
        warn(
            f"The vectors of {len(astray)} lines lead to no site of their type, the first at {shells.places[astray[0]]}"
            f". As in UppASD, they were left out. {cure}"
        )


def _check_rounding(shells: _Shells, rows: Array, points: Array) -> None:
    """UppASD looks only in the cell that a vector ends in, so rounding can hide a site on that cell's face from it.

    rows: the line, both sites and the cell of each image, (n, 6).
    points: where each ends, fractional, (n, 3).
    """
    is_hidden = (rows[:, 3:] != np.floor(points + 5e-5)).any(axis=1)
    if not is_hidden.any():
        return
    bonds = Bonds(rows[:, 1:3], rows[:, 3:])
    is_lost = bonds.take(~is_hidden).find(bonds.take(is_hidden)) < 0  # another image may still reach it
    if is_lost.any():
        warn(
            f"{shells.places[rows[is_hidden][is_lost.argmax(), 0]]}: this vector ends just short of the cell of its "
            "site. The bond was kept, but UppASD loses it. Give the vectors and the cell with more digits."
        )


def _operations(given: Keywords, basis: Basis, is_exchange: bool) -> dict[int, Array]:
    """For each type of site, the Cartesian matrices by which `Sym` copies a vector. It copies only `exchange`."""
    types = np.unique(basis.types).tolist()
    choice = given.number("sym", 0) if is_exchange else 0
    if choice in (4, 5):
        lines = Lines(given.path.parent / "sym.mat")

        def matrices() -> Array:
            count = int(lines.integers(1, "the number of operations", least=1)[0])
            return lines.table(3 * count, 3, "the operations").reshape(-1, 3, 3)

        if choice == 4:
            return dict.fromkeys(types, matrices())
        by_type = {kind: matrices().swapaxes(1, 2) for kind in range(1, max(types) + 1)}  # these are read by columns
        return {kind: by_type[kind] for kind in types}
    cubic = [np.eye(3)[list(order)] * signs for order in permutations(range(3)) for signs in product((1, -1), repeat=3)]
    sixth = np.array([[0.5, -(0.75**0.5), 0], [0.75**0.5, 0.5, 0], [0, 0, 1]])
    hexagonal = [np.linalg.matrix_power(sixth, n) * [1, y, z] for n in range(6) for y in (1, -1) for z in (1, -1)]
    groups = {0.0: cubic[:1], 1.0: cubic, 2.0: [turn for turn in cubic if turn[2, 2] == 1], 3.0: hexagonal}
    if choice not in groups:
        raise InputError(f"{given.where('sym')}: `Sym` must be 0 to 5. Correct it.")
    return dict.fromkeys(types, np.array(groups[choice]))
