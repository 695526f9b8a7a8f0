"""From the lines of UppASD's coupling files to bonds, by the rules of its neighbour map.

    1  2  0.5 0.5 0.5  1.25             two sites, the vector between them, and the values
    1  2  1  2  0.5 0.5 0.5  1.25       in an alloy, their chemical types follow the sites

A line holds for every site of its first site's type, and for the vectors that `Sym` makes of its own. A later line with
the same vector replaces it. Where two different lines reach one neighbour, the first counts.

So lines become *shells*, one for each distinct vector from a type of site. Shells become *images*, one for each site
and operation. Images that arrive at a site become bonds.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.formats.spin_bonds import LONGEST_BOND
from yuragi.formats.uppasd_input import Keywords
from yuragi.formats.uppasd_sites import Basis
from yuragi.formats.uppasd_symmetry import operations_by_type
from yuragi.models.bonds import Bonds
from yuragi.numerics.limits import Cost

# UppASD's own tolerances.
_SAME_VECTOR = 1e-5**0.5  # in the units of `cell`
_CELL_MARGIN = 5e-5  # of a cell; a vector that ends this close below a face counts as ending beyond it

_NOISE = 1e-3  # of the file's largest value: what a DFT code may leave between equivalent lines
_IMAGE_DECIMALS = 6  # images of a vector that agree to these are one
_BYTES_PER_IMAGE = 300
_SECONDS_PER_IMAGE = 4e-6


class Term(NamedTuple):
    """The bonds between sites of one coupling file."""

    bonds: Bonds
    values: Array  # (n_bonds, chemical type, chemical type, width), as the file gives them
    places: Array  # (n_bonds,), the line that gave each


class _Table(NamedTuple):
    """The lines of a file."""

    sites: Array  # (n_lines, 2), by our indices
    chemicals: Array  # (n_lines, 2), likewise
    vectors: Array  # (n_lines, 3), Cartesian
    values: Array  # (n_lines, width)
    places: Array  # (n_lines,)


class _Shells(NamedTuple):
    """The distinct lines of a file, in its order."""

    types: Array  # (n_shells, 2), of the sites at both ends
    vectors: Array  # (n_shells, 3), Cartesian
    values: Array  # (n_shells, chemical type, chemical type, width)
    places: Array  # (n_shells,), the first line of each


class _Images(NamedTuple):
    """The images that arrive at a site. Several may be one bond."""

    shells: Array  # (n_images,), of which each is an image
    bonds: Bonds
    end_points: Array  # (n_images, 3), fractional: where the vector ends, which is only near its site


def read_term(keywords: Keywords, basis: Basis, key: str, widths: tuple[int, ...]) -> Term:
    """The bonds of the file that `key` names.

    widths: the counts of values that a line may have; the largest that all lines hold is taken.
    """
    is_exchange = key == "exchange"
    is_tensor = is_exchange and keywords.is_on("do_jtensor")
    adds_up = keywords.is_on("map_multiple")
    table = _read_table(keywords, basis, key, widths)
    shells = _shells_of(table, basis, repeats_count=is_tensor and adds_up)

    choice = keywords.number("sym", 0) if is_exchange else 0  # `Sym` copies no other file
    operations = operations_by_type(keywords, choice, np.unique(basis.types).tolist())
    # Only for plain exchange does UppASD heed the type of the second site.
    heeds_second_type = is_exchange and not (is_tensor or basis.is_alloy)
    images = _arriving_images(basis, shells, operations, heeds_second_type, keywords.where(key))
    _check_arrivals(shells, images)
    _check_rounding(shells, images)
    return _term_of(shells, images, adds_up)


def _read_table(keywords: Keywords, basis: Basis, key: str, widths: tuple[int, ...]) -> _Table:
    leading = 7 if basis.is_alloy else 5  # the columns before the values, of which the last three are the vector
    rows = list(keywords.rows(key, leading + min(widths), most=leading + max(widths)))
    if not rows:
        raise InputError(f"{keywords.where(key)}: the file of `{key}` holds no coupling. Is it complete?")
    places = np.array([row.where for row in rows])
    lengths = np.array([len(row.numbers) - leading for row in rows])  # (n_lines,), the values that each holds
    width = _common_width(key, widths, lengths, places)
    columns = np.array([row.numbers[: leading + width] for row in rows])

    ends = []
    for numbers, where in rows:
        i, j, chemical_i, chemical_j = numbers[:4]  # unless it is an alloy, the last two are not heeded
        ends += [*basis.find(i, chemical_i, where), *basis.find(j, chemical_j, where)]
    sites, chemicals = np.reshape(ends, (-1, 2, 2)).transpose(2, 0, 1)  # each (n_lines, 2)

    vectors = _cartesian_vectors(keywords, basis, sites, columns[:, leading - 3 : leading])
    is_too_long = np.abs(vectors @ np.linalg.inv(basis.cell)).max(axis=1) > LONGEST_BOND
    if is_too_long.any():
        where = places[is_too_long.argmax()]
        raise InputError(f"{where}: this bond is over {LONGEST_BOND} cells long. Correct the line.")
    return _Table(sites, chemicals, vectors, columns[:, leading:], places)


def _common_width(key: str, widths: tuple[int, ...], lengths: Array, places: Array) -> int:
    """The largest of the widths that every line holds. Lengths and places are (n_lines,)."""
    width = max(width for width in widths if width <= lengths.min())
    # Six values of `pd` are not the first six of its nine, so the two forms cannot be mixed.
    if key == "pd" and width < max(widths) and lengths.max() == max(widths):
        raise InputError(f"{places[lengths.argmin()]}: expected {max(widths)} values. Correct the line.")
    return width


def _cartesian_vectors(keywords: Keywords, basis: Basis, sites: Array, triples: Array) -> Array:
    """The vector of each line, (n, 3), from its two sites, (n, 2), and its three numbers, (n, 3)."""
    maptype = keywords.number("maptype", 1)
    if maptype == 1:  # the numbers are the vector itself, in the coordinates of the posfile
        return triples @ basis.cell if keywords.has_fractional_positions else triples
    if maptype == 2:  # they are the cell of the second site, after the sites are moved into the cell
        positions = basis.positions
    elif maptype == 3:  # likewise, but before
        positions = basis.given_positions
    else:
        raise InputError(f"{keywords.where('maptype')}: `maptype` must be 1, 2 or 3. Correct it.")
    return (triples + positions[sites[:, 1]] - positions[sites[:, 0]]) @ basis.cell


def _shells_of(table: _Table, basis: Basis, repeats_count: bool) -> _Shells:
    """Lines with one vector from one type of site make a shell, which holds the last value of each chemical pair.

    repeats_count: whether that value is taken once for each line of the shell.
    """
    # Types differ by 1 or more, so as a fourth coordinate they keep each other's vectors apart.
    points = np.column_stack([basis.types[table.sites[:, 0]], table.vectors])
    twins = KDTree(points).query_ball_point(points, _SAME_VECTOR)
    first_lines, shell_of_line = np.unique([min(lines) for lines in twins], return_inverse=True)

    n_chemicals = len(basis.chemicals)
    values = np.zeros((len(first_lines), n_chemicals, n_chemicals, table.values.shape[1]))
    slots = np.column_stack([shell_of_line, table.chemicals])  # (n_lines, 3)
    for slot, line_values in zip(slots, table.values, strict=True):
        values[*slot] = line_values
    is_replaced = _differ(table.values, values[*slots.T], largest=np.abs(values).max())
    if is_replaced.any():
        where = table.places[is_replaced.argmax()]
        warn(f"{where}: a later line has the same vector. As in UppASD, it replaces this one.")
    if repeats_count:
        values *= np.bincount(shell_of_line)[:, None, None, None]
    types = basis.types[table.sites[first_lines]]
    return _Shells(types, table.vectors[first_lines], values, table.places[first_lines])


def _differ(first: Array, second: Array, largest: float) -> Array:
    """For each row of two arrays, (n, ...), whether they differ by more than the noise on the largest value."""
    return np.abs(first - second).reshape(len(first), -1).max(axis=1) > _NOISE * largest


def _arriving_images(
    basis: Basis, shells: _Shells, operations: dict[int, Array], heeds_second_type: bool, where: str
) -> _Images:
    """Follow every image to the site at its end, and keep those that have one.

    operations: Cartesian matrices, (n, 3, 3), by the type of site.
    heeds_second_type: whether that site must be of the type that the line names.
    """
    _require_room(basis, shells, operations, where)
    image_shells, starts, vectors = _all_images(basis, shells, operations)
    end_points = basis.positions[starts] + vectors @ np.linalg.inv(basis.cell)
    targets, cells, arrives = basis.nearest(end_points)
    if heeds_second_type:
        arrives &= basis.types[targets] == shells.types[image_shells, 1]
    bonds = Bonds(np.column_stack([starts, targets]), cells)
    return _Images(image_shells[arrives], bonds.take(arrives), end_points[arrives])


def _require_room(basis: Basis, shells: _Shells, operations: dict[int, Array], where: str) -> None:
    """Refuse a map that would take too much memory or time, before it is built."""
    count = 0
    for site_type, matrices in operations.items():
        n_shells = int(np.count_nonzero(shells.types[:, 0] == site_type))
        n_sites = int(np.count_nonzero(basis.types == site_type))
        count += n_shells * n_sites * len(matrices)
    what = f"{where}: a map of {count:,} neighbours"
    Cost(what, "List fewer shells.", _BYTES_PER_IMAGE * count, _SECONDS_PER_IMAGE * count).require()


def _all_images(basis: Basis, shells: _Shells, operations: dict[int, Array]) -> tuple[Array, Array, Array]:
    """Every shell at every site of its type, under every operation.

    Gives the shell, (n,), the site that it starts from, (n,), and the Cartesian vector, (n, 3).
    """
    image_shells = []
    starts = []
    vectors = []
    for site_type, matrices in operations.items():
        shells_of_type = np.flatnonzero(shells.types[:, 0] == site_type)
        sites_of_type = np.flatnonzero(basis.types == site_type)
        turned = np.einsum("tij,lj->lti", matrices, shells.vectors[shells_of_type]).reshape(-1, 3)
        turned = turned.round(_IMAGE_DECIMALS) + 0.0  # adding 0 turns −0.0 into 0.0
        labelled = np.column_stack([shells_of_type.repeat(len(matrices)), turned])  # (n, 4): the shell, then the vector
        distinct = np.unique(labelled, axis=0)
        image, site = np.indices((len(distinct), len(sites_of_type))).reshape(2, -1)
        image_shells.append(distinct[image, 0].astype(int))
        starts.append(sites_of_type[site])
        vectors.append(distinct[image, 1:])
    return np.concatenate(image_shells), np.concatenate(starts), np.concatenate(vectors)


def _check_arrivals(shells: _Shells, images: _Images) -> None:
    """Warn of shells that reach no site. If half or more do not, the vectors were misread, and the file is refused."""
    astray = np.setdiff1d(np.arange(len(shells.places)), images.shells)
    cure = "Check `maptype` and `posfiletype`."
    if 2 * len(astray) >= len(shells.places):
        raise InputError(f"{shells.places[astray[0]]}: this vector leads to no site of that type. {cure}")
    lost = astray[shells.values[astray].any(axis=(1, 2, 3))]  # a line of zeros is no loss
    if lost.size:
        warn(
            f"The vectors of {len(lost)} lines lead to no site of their type, the first at {shells.places[lost[0]]}"
            f". As in UppASD, they were left out. {cure}"
        )


def _check_rounding(shells: _Shells, images: _Images) -> None:
    """UppASD looks only in the cell that a vector ends in, so rounding can hide a site on that cell's face from it."""
    searched_cells = np.floor(images.end_points + _CELL_MARGIN)
    is_hidden = (images.bonds.cells != searched_cells).any(axis=1)
    if not is_hidden.any():
        return
    visible = images.bonds.take(~is_hidden)
    is_lost = visible.find(images.bonds.take(is_hidden)) < 0  # another image may still reach it
    if is_lost.any():
        shell = images.shells[is_hidden][is_lost.argmax()]
        warn(
            f"{shells.places[shell]}: this vector ends just short of the cell of its site. The bond was kept, but "
            "UppASD loses it. Give the vectors and the cell with more digits."
        )


def _term_of(shells: _Shells, images: _Images, adds_up: bool) -> Term:
    """Each bond once, with the values of the first shell that reaches it, or if they add up with those of all."""
    # An entry is a shell and a bond. Images that differ by rounding are one; this also sorts by shell.
    entries = np.unique(np.column_stack([images.shells, images.bonds.rows]), axis=0)
    shell_of_entry = entries[:, 0]
    rows, first_entries, bond_of_entry = np.unique(entries[:, 1:], axis=0, return_index=True, return_inverse=True)
    first_shells = shell_of_entry[first_entries]  # (n_bonds,)
    values = shells.values[first_shells]
    places = shells.places[first_shells]
    if adds_up:
        values = np.zeros_like(values)
        np.add.at(values, bond_of_entry, shells.values[shell_of_entry])
    else:
        is_overruled = _differ(shells.values[shell_of_entry], values[bond_of_entry], np.abs(shells.values).max())
        if is_overruled.any():
            entry = is_overruled.argmax()
            earlier = places[bond_of_entry[entry]]
            later = shells.places[shell_of_entry[entry]]
            warn(f"{later} gives another value to a bond of {earlier}. As in UppASD, the first counts. Check `Sym`.")
    return Term(Bonds(ends=rows[:, :2], cells=rows[:, 2:]), values, places)
