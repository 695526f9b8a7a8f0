"""What the readers and writers of spin models share.

A reader collects `Couplings` in our convention, and `Couplings.model` makes the model of them. A bond has the energy

    −J e_i·e_j − e_i·T e_j,    with unit spins e, the isotropic exchange J and a tensor T, both in eV.

Here and in the readers, `where` is the file and line that a message names, like "jfile:12".
"""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.formats.text import number
from yuragi.models.bonds import Bonds
from yuragi.models.spins import LEVI_CIVITA, Spin, SpinModel
from yuragi.models.structure import Structure

LARGEST_NUMBER = 1e30  # its powers, and its value in another unit, are still finite
LONGEST_BOND = 1000  # cells; far beyond any exchange, so a longer bond is a mistake
_NOISE = 0.02  # of the largest coupling: what a DFT code may leave between the two directions of a bond
_SAME_EIGENVALUE = 1e-9  # of the largest; a smaller difference is rounding

# The periodic box that the writers ask for.
_SMALLEST_BOX = 12  # cells
_BOX_PER_REACH = 4  # at 2 or less, two bonds could reach one atom from both sides


class Couplings(NamedTuple):
    """Bonds with their values, in our convention."""

    bonds: Bonds
    exchange: Array  # (n_bonds,), J, eV
    tensors: Array  # (n_bonds, 3, 3), T, eV
    places: Array  # (n_bonds,), the file and line that gave each

    def take(self, chosen: Array) -> "Couplings":
        """Those that a mask or an array of indices selects."""
        return Couplings(self.bonds.take(chosen), self.exchange[chosen], self.tensors[chosen], self.places[chosen])

    def summed(self) -> "Couplings":
        """Each distinct bond once, with the sum of its entries and the place of the first."""
        _, first_entries, bond_of_entry = np.unique(self.bonds.rows, axis=0, return_index=True, return_inverse=True)
        exchange = np.bincount(bond_of_entry, self.exchange)
        tensors = np.zeros((len(first_entries), 3, 3))
        np.add.at(tensors, bond_of_entry, self.tensors)
        return self.take(first_entries)._replace(exchange=exchange, tensors=tensors)

    def in_both_directions(self) -> "Couplings":
        """These and, with a warning, the reverse of each bond that is listed one way only."""
        is_zero = (self.exchange == 0) & ~self.tensors.any(axis=(1, 2))
        if is_zero.all():
            return self
        lacks_reverse = self.bonds.find(self.bonds.reversed()) < 0
        one_way = self.take(~is_zero & lacks_reverse)
        if not len(one_way.exchange):
            return self
        warn(
            f"{len(one_way.exchange)} bonds are listed in one direction only, the first at {one_way.places[0]}. The "
            "other was taken to be the same. Is the file complete?"
        )
        # e_i·T e_j = e_j·Tᵀ e_i, so the way back has the transposed tensor.
        way_back = one_way._replace(bonds=one_way.bonds.reversed(), tensors=one_way.tensors.swapaxes(1, 2))
        return joined([self, way_back])

    def model(self, structure: Structure, spins: Sequence[Spin], source: str, path: Path) -> SpinModel:
        """The model of these couplings, in which the two directions of each bond are averaged.

        structure: the crystal that the spins sit in.
        spins: what the ends of the bonds count.
        source: the file's convention, in words.
        path: of the file, for messages.
        """
        if not (self.exchange.any() or self.tensors.any()):
            raise InputError(f"{path}: the file holds no coupling. Is it the right one, and complete?")
        both = self.in_both_directions()
        return SpinModel.of(
            structure,
            spins,
            both.bonds,
            both.exchange,
            both.tensors,
            source=source,
            noise=_NOISE,
            where=both.places.item,
        )


class BondList:
    """`Couplings` under construction, for a file that gives its bonds one by one."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.rows: list[tuple[float, ...]] = []  # the two sites, then the cell of the second
        self.exchange: list[float] = []  # J, eV
        self.tensors: list[Array] = []  # T, each (3, 3), eV
        self.places: list[str] = []

    def add(self, i: int, j: int, cell: Sequence[float], J: float, where: str) -> None:
        """Add a bond of J in eV, from site i to site j in that cell. Its tensor starts as zero."""
        check_cell(cell, where)
        self.rows.append((i, j, *cell))
        self.exchange.append(J)
        self.tensors.append(np.zeros((3, 3)))
        self.places.append(where)

    def couplings(self) -> Couplings:
        """The bonds so far, as arrays."""
        rows = np.array(self.rows, int).reshape(-1, 5)
        bonds = Bonds(ends=rows[:, :2], cells=rows[:, 2:])
        tensors = np.reshape(self.tensors, (-1, 3, 3))
        return Couplings(bonds, np.array(self.exchange), tensors, np.array(self.places))


def joined(parts: Sequence[Couplings]) -> Couplings:
    """The entries of all parts, one after another. A bond that is in several stays several."""
    ends = np.concatenate([part.bonds.ends for part in parts])
    cells = np.concatenate([part.bonds.cells for part in parts])
    return Couplings(
        Bonds(ends, cells),
        exchange=np.concatenate([part.exchange for part in parts]),
        tensors=np.concatenate([part.tensors for part in parts]),
        places=np.concatenate([part.places for part in parts]),
    )


def split_isotropic(matrices: Array) -> tuple[Array, Array]:
    """J, (n,), a third of the trace of each matrix, and the rest T, (n, 3, 3).

    matrices: whole couplings J + T, (n, 3, 3), in any unit. T is exactly zero for one that is isotropic.
    """
    diagonals = np.diagonal(matrices, axis1=1, axis2=2)
    # The mean of three equal numbers may differ from them by rounding, which would leave a tiny T.
    are_equal = np.ptp(diagonals, axis=1) == 0
    exchange = np.where(are_equal, diagonals[:, 0], diagonals.mean(axis=1))
    return exchange, matrices - exchange[:, None, None] * np.eye(3)


def dm_vectors(tensors: Array) -> Array:
    """The Dzyaloshinskii-Moriya vectors D, (n, 3), for which e_i·T e_j holds D·(e_i × e_j).

    tensors: T, (n, 3, 3), in any unit. Only its antisymmetric part counts.
    """
    return np.einsum("bij,ijk->bk", tensors, LEVI_CIVITA) / 2


# For the readers


def bounded(word: str, where: str) -> float:
    """The number that a word spells, which must not exceed LARGEST_NUMBER."""
    parsed = number(word, where)
    if abs(parsed) > LARGEST_NUMBER:
        raise InputError(f"{where}: `{word[:40]}` is too large for any quantity in this file. Correct the line.")
    return parsed


def check_cell(cell: Sequence[float] | Array, where: str) -> None:
    """Refuse the cell of a bond, (3,), unless it is made of small whole numbers."""
    if any(steps != round(steps) or abs(steps) > LONGEST_BOND for steps in cell):
        raise InputError(f"{where}: the cell of a bond must be three small whole numbers. Correct the line.")


def existing(path: Path) -> Path | None:
    """The file, or else its compressed form, if there is one."""
    for ending in ("", ".gz", ".xz"):
        candidate = path.parent / (path.name + ending)
        if candidate.is_file():
            return candidate
    return None


def listed(names: Iterable[str]) -> str:
    """Like "`sc`, `bcc`", for a message."""
    return ", ".join(f"`{name}`" for name in names)


# For the writers


def columns(values: Iterable[float]) -> str:
    """One line of a table, to twelve digits."""
    return " ".join(f"{entry + 0:.12g}" for entry in values)  # adding 0 turns −0.0 into 0.0


def box_counts(reaches: Array) -> Array:
    """The cells along each side of a periodic box, (3,), for bonds that reach this many cells, (3,)."""
    return np.maximum(_SMALLEST_BOX, _BOX_PER_REACH * reaches)


def moments_to_write(model: SpinModel) -> list[float]:
    """The moment of each spin in μ_B. One that is not known is 1, with a warning."""
    unknown = sorted({spin.species for spin in model.spins if not spin.moment})
    if unknown:
        warn(f"The moment of {', '.join(unknown)} is not known, and was written as 1 μB. It does not change Tc.")
    return [spin.moment or 1.0 for spin in model.spins]


def uniaxial_part(spin: Spin, program: str) -> tuple[float, Array]:
    """k in eV and the axis n, (3,), such that the spin's quadratic anisotropy is k (e·n)², up to a constant.

    program: whose file is being written, for the refusal of an anisotropy that has no such form.
    """
    eigenvalues, axes = np.linalg.eigh(spin.anisotropy.matrix)
    lowest, middle, highest = eigenvalues
    # Two eigenvalues of a uniaxial matrix are equal. The third belongs to its axis.
    if middle - lowest > highest - middle:
        k = lowest - middle
        axis = axes[:, 0]
        splitting = highest - middle
    else:
        k = highest - middle
        axis = axes[:, 2]
        splitting = middle - lowest
    is_biaxial = splitting > _SAME_EIGENVALUE * np.abs(eigenvalues).max()
    fourth_order = spin.anisotropy.quartic[0]
    if is_biaxial or fourth_order:
        raise InputError(
            f"the anisotropy of {spin.species} is biaxial or of fourth order, and cannot be written for {program}."
        )
    return float(k), axis
