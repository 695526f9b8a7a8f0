"""VAMPIRE's unit cells with their bonds: those of a .ucf file, and those that it builds in."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.formats.spin_bonds import LARGEST_NUMBER, check_cell, listed
from yuragi.formats.text import Lines, number
from yuragi.formats.vampire_input import LENGTHS, Settings
from yuragi.models.bonds import Bonds
from yuragi.numerics.limits import Cost
from yuragi.units import JOULE

_WIDTHS = {"isotropic": 1, "vectorial": 3, "tensorial": 9, "0": 1, "1": 3, "2": 9}


class UnitCell(NamedTuple):
    cell: Array  # (3, 3), Å
    positions: Array  # (n_sites, 3), fractional
    categories: Array  # (n_sites,), from 0; each is a material, unless heights choose that
    bonds: Bonds
    matrices: Array  # (n_bonds, 3, 3), in eV, or else factors to `exchange-matrix`
    shells: Array | None  # (n_bonds,), from 0, choosing the `exchange-matrix`; None if the matrices are energies
    places: Array  # (n_bonds,), the line that gave each
    is_from_tb2j: bool = False
    is_old_form: bool = False  # its type of exchange is a number, which VAMPIRE 6 and 7 refuse


def read_unit_cell(path: Path) -> UnitCell:
    lines = Lines(path)
    is_from_tb2j = path.name.startswith("vampire.UCF") or "# Unit cell size (Angstrom):" in lines.all[:1]
    lines.numbers = [count for count in lines.numbers if not lines.all[count - 1].lstrip().startswith("#")] or [1]
    lines.all = [line.partition("#")[0] for line in lines.all]
    cell = _cell_of(lines.table(1, 3, "the size of the cell")[0], lines.table(3, 3, "the shape of the cell"))

    def count_of(what: str) -> tuple[int, list[str]]:
        first, *rest = lines.words(what) or [""]
        if not first.isdecimal() or len(first) > 9:
            raise InputError(f"{lines.where(-1)}: expected {what}, but found `{first[:40]}`. Check the file.")
        return int(first), rest

    atoms = []
    for _ in range(count_of("the number of atoms")[0]):
        words, where = lines.words("the last atom"), lines.where(-1)
        if len(words) < 4:
            raise InputError(f"{where}: expected an atom's number and position. Correct the line.")
        atoms.append([number(word, where) for word in [*words, "0"][1:5]])
        if atoms[-1][3] not in range(1000):
            raise InputError(f"{where}: an atom's material must be a whole number, counted from 0. Correct the line.")
    sites = np.reshape(atoms, (-1, 4))

    count, rest = count_of("the number of bonds")
    form = "".join(rest[:1]).lower()
    if (width := _WIDTHS.get(form.removeprefix("normalised-"))) is None:
        cure = "Give TB2J's exchange.out." if is_from_tb2j else "Use isotropic, vectorial or tensorial."
        raise InputError(f"{lines.where(-1)}: the type `{form}` is not known, to VAMPIRE either. {cure}")
    table = lines.table(count, 6 + width, "the bonds")
    places = np.array([lines.where(ahead) for ahead in range(-count, 0)])
    for row, where in zip(table, places, strict=True):
        if not all(end.is_integer() and 0 <= end < len(atoms) for end in row[1:3]):
            raise InputError(f"{where}: atoms count from 0 to {len(atoms) - 1}. Correct the line.")
        check_cell(row[3:6], where)
        if np.abs(row).max() > LARGEST_NUMBER:
            raise InputError(f"{where}: this exchange is too large for any unit. Correct the line.")
    if lines.remaining and lines.peek()[:1] != ["0"]:
        raise InputError(
            f"{lines.where()}: more follows the {count} bonds. Correct their number; biquadratic exchange is not "
            "supported."
        )

    values = table[:, 6:]
    matrices = values.reshape(-1, 3, 3) if width == 9 else values[:, :, None] * np.eye(3)
    is_normalised = form.startswith("normalised")
    if is_normalised and (matrices * (1 - np.eye(3))).any():
        warn(
            f"{path.name} is `normalised-tensorial`, of which VAMPIRE keeps only the diagonal, and so it was read. To "
            "keep the rest, give the bonds in joules, as `tensorial`."
        )
    return UnitCell(
        cell,
        sites[:, :3],
        sites[:, 3].astype(int),
        Bonds(table[:, 1:3].astype(int), table[:, 3:6].astype(int)),
        matrices * (np.eye(3) if is_normalised else JOULE),
        np.zeros(count, int) if is_normalised else None,
        places,
        is_from_tb2j,
        is_old_form=form in ("0", "1", "2"),
    )


def _cell_of(lengths: Array, shape: Array) -> Array:
    """Each row of the shape times its length; but TB2J divides the columns by the lengths, which shows in the rows."""
    by_rows, by_columns = lengths[:, None] * shape, shape * lengths
    fits = [np.allclose(np.linalg.norm(cell, axis=1), lengths, rtol=1e-4) for cell in (by_rows, by_columns)]
    return by_columns if fits == [False, True] else by_rows


class _Lattice(NamedTuple):
    """An orthogonal cell. Lengths are in units of `unit-cell-size`."""

    sides: tuple[float, float, float]
    positions: Array
    reach: float  # of what VAMPIRE takes for the nearest neighbours
    categories: list[int] | None = None  # where the lattice has materials of its own


def _shifted(points: Array, *shifts: tuple[float, float, float]) -> Array:
    return np.vstack([(points + shift) % 1 for shift in shifts])


_ORIGIN = (0.0, 0.0, 0.0)
_FCC = np.array([_ORIGIN, (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)])
_TRIANGULAR = np.array([_ORIGIN, (0.5, 0.5, 0)])
_TRIANGULAR_2X2 = _shifted(_TRIANGULAR / 2, _ORIGIN, (0.5, 0, 0), (0, 0.5, 0), (0.5, 0.5, 0))
_CUBE = (1.0, 1.0, 1.0)
_HEXAGONAL = (1.0, 3**-0.5, 8**0.5 / 3)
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
    "honeycomb": _Lattice((1.0, 3**-0.5, 1.0), np.array([(0, 3, 0), (1, 0, 0), (3, 0, 0), (4, 3, 0)]) / 6, 0.38),
    # Despite its name, VAMPIRE builds a honeycomb here.
    "kagome": _Lattice(_HEXAGONAL, np.array([(0, 0, 0), (2, 0, 0), (3, 3, 0), (5, 3, 0)]) / 6, 0.334),
}


def built_in_cell(settings: Settings, path: Path) -> UnitCell:
    """The lattice that an `input` names, with every bond within its `interaction-range`."""
    name = settings.word("create:crystal-structure", "sc")
    where = settings.entries["create:crystal-structure"].where if "create:crystal-structure" in settings else str(path)
    if name not in _LATTICES:
        raise InputError(f"{where}: the lattice `{name}` is not supported. Give a .ucf file, or {listed(_LATTICES)}.")
    if name == "kagome":
        warn(f"{where}: what VAMPIRE builds as `kagome` is a honeycomb, with three neighbours, and so it was read.")
    lattice = _LATTICES[name]
    count = len(lattice.positions)
    has_sublattices = settings.is_on("create:crystal-sublattice-materials")
    if has_sublattices and name == "fcc-111":
        raise settings.entries["create:crystal-sublattice-materials"].lacking("the sublattices of `fcc-111`")
    categories = np.array(lattice.categories or (range(count) if has_sublattices else [0] * count))

    nearest = 1.000001 * lattice.reach
    reach = nearest * max(settings.number("exchange:interaction-range", 1), 1)
    span = np.ceil(reach)  # VAMPIRE looks this many cells each way, whatever their sides
    pairs = float(count**2 * (2 * min(span, 1e6) + 1) ** 3)
    Cost(f"{path}: this `interaction-range`", "Give a shorter one.", 200 * pairs, 1e-6 * pairs).require()
    rows = np.indices((count, count, *[2 * int(span) + 1] * 3)).reshape(5, -1).T
    bonds = Bonds(rows[:, :2], rows[:, 2:] - int(span))
    starts, ends = lattice.positions[bonds.ends.T]
    lengths = np.linalg.norm((bonds.cells + ends - starts) * lattice.sides, axis=1)
    within = (lengths > 0) & (lengths < reach)
    bonds, lengths = bonds.take(within), lengths[within]

    factors, shells = _exchange_function(settings, lengths, categories[bonds.ends], nearest)
    size = "dimensions:unit-cell-size"
    sizes = [settings.number(f"{size} {size}-{axis}", 3.54, LENGTHS) for axis in "xyz"]
    cell = np.diag(np.multiply(lattice.sides, sizes))
    matrices = factors[:, None, None] * np.eye(3)
    return UnitCell(cell, lattice.positions, categories, bonds, matrices, shells, np.full(len(lengths), where))


def _exchange_function(settings: Settings, lengths: Array, categories: Array, nearest: float) -> tuple[Array, Array]:
    """For each bond, its factor to `exchange-matrix`, and the shell whose `exchange-matrix` it takes."""
    function = settings.word("exchange:function", "nearest-neighbour")
    ones, first_shell = np.ones(len(lengths)), np.zeros(len(lengths), int)
    if function == "nearest-neighbour":  # every bond within the range, however long
        return ones, first_shell
    if function == "shell":
        distinct = np.unique(lengths)
        starts = distinct[np.diff(distinct, prepend=-1) >= 1e-3]
        return ones, np.searchsorted(starts, lengths, side="right") - 1
    if function != "exponential":
        raise settings.entries["exchange:function"].lacking(f"the form `{function}`")
    decay_length = settings.number("exchange:decay-length", 0.4, LENGTHS)
    if decay_length <= 0:
        raise InputError(f"{settings.entries['exchange:decay-length'].where}: the length must be positive.")
    factors = settings.number("exchange:decay-multiplier", 1) * np.exp(-lengths / decay_length)
    factors += settings.number("exchange:decay-shift", 0)
    # For each pair of categories, the factors are scaled to add up to the number of its nearest neighbours.
    pairs = np.unique(np.sort(categories), axis=0, return_inverse=True)[1]
    totals, wanted = np.bincount(pairs, factors), np.bincount(pairs, lengths < nearest)
    scales = np.divide(wanted, totals, out=np.zeros(len(totals)), where=np.abs(totals) > 1e-9)
    return factors * scales[pairs], first_shell
