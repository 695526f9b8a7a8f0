"""VAMPIRE's unit cell with its bonds, as a .ucf file gives it."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.formats.spin_bonds import LARGEST_NUMBER, check_cell
from yuragi.formats.text import Lines, number
from yuragi.models.bonds import Bonds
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
