"""What the readers and writers of spin models share."""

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

LARGEST_NUMBER = 1e30
_NOISE = 0.02  # of the largest coupling: what a DFT code may leave between the two directions of a bond


class BondList:
    """The bonds of a file, each with the line that gave it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.rows: list[tuple[float, ...]] = []
        self.exchange: list[float] = []
        self.tensors: list[Array] = []
        self.places: list[str] = []

    def add(self, i: int, j: int, cell: Sequence[float], J: float, where: str) -> None:
        check_cell(cell, where)
        self.rows.append((i, j, *cell))
        self.exchange.append(J)
        self.tensors.append(np.zeros((3, 3)))
        self.places.append(where)

    def couplings(self) -> "Couplings":
        rows = np.array(self.rows, int).reshape(-1, 5)
        tensors = np.reshape(self.tensors, (-1, 3, 3))
        return Couplings(Bonds(rows[:, :2], rows[:, 2:]), np.array(self.exchange), tensors, np.array(self.places))


class Couplings(NamedTuple):
    """Bonds with their values, in our convention."""

    bonds: Bonds
    exchange: Array  # (n,), J, eV
    tensors: Array  # (n, 3, 3), T, eV
    places: Array  # (n,), the file and line that gave each

    def take(self, chosen: Array) -> "Couplings":
        return Couplings(self.bonds.take(chosen), self.exchange[chosen], self.tensors[chosen], self.places[chosen])

    def summed(self) -> "Couplings":
        """Each distinct bond once, with the sum of its entries and the place of the first."""
        _, firsts, numbers = np.unique(self.bonds.rows, axis=0, return_index=True, return_inverse=True)
        tensors = np.zeros((len(firsts), 3, 3))
        np.add.at(tensors, numbers, self.tensors)
        return self.take(firsts)._replace(exchange=np.bincount(numbers, self.exchange), tensors=tensors)

    def in_both_directions(self) -> "Couplings":
        """These and, with a warning, the reverse of each bond that is listed one way only."""
        is_zero = (self.exchange == 0) & ~self.tensors.any(axis=(1, 2))
        if is_zero.all():
            return self
        lone = self.take(~is_zero & (self.bonds.find(self.bonds.reversed()) < 0))
        if not len(lone.exchange):
            return self
        warn(
            f"{len(lone.exchange)} bonds are listed in one direction only, the first at {lone.places[0]}. The other "
            "was taken to be the same. Is the file complete?"
        )
        return joined([self, lone._replace(bonds=lone.bonds.reversed(), tensors=lone.tensors.swapaxes(1, 2))])

    def model(self, structure: Structure, spins: Sequence[Spin], source: str, path: Path) -> SpinModel:
        if not (self.exchange.any() or self.tensors.any()):
            raise InputError(f"{path}: the file holds no coupling. Is it the right one, and complete?")
        bonds, exchange, tensors, places = self.in_both_directions()
        return SpinModel.of(structure, spins, bonds, exchange, tensors, source=source, noise=_NOISE, where=places.item)


def joined(parts: Sequence[Couplings]) -> Couplings:
    bonds, *values = zip(*parts, strict=True)
    return Couplings(Bonds(*map(np.concatenate, zip(*bonds, strict=True))), *map(np.concatenate, values))


def bounded(word: str, where: str) -> float:
    """A number small enough for its powers and its change of unit to stay finite."""
    if abs(value := number(word, where)) > LARGEST_NUMBER:
        raise InputError(f"{where}: `{word[:40]}` is too large for any quantity in this file. Correct the line.")
    return value


def check_cell(cell: Sequence[float] | Array, where: str) -> None:
    if any(n != round(n) or abs(n) > 1000 for n in cell):
        raise InputError(f"{where}: the cell of a bond must be three small whole numbers. Correct the line.")


def split_isotropic(matrices: Array) -> tuple[Array, Array]:
    """J, a third of the trace of each matrix (n, 3, 3), and the rest T, which is exactly zero if it is isotropic."""
    diagonals = np.diagonal(matrices, axis1=1, axis2=2)
    exchange = np.where(np.ptp(diagonals, axis=1) == 0, diagonals[:, 0], diagonals.mean(axis=1))
    return exchange, matrices - exchange[:, None, None] * np.eye(3)


def dm_vectors(tensors: Array) -> Array:
    """D of the antisymmetric part of each tensor, (n, 3)."""
    return np.einsum("bij,ijk->bk", tensors, LEVI_CIVITA) / 2


def existing(path: Path) -> Path | None:
    """The file, or else its compressed form, if there is one."""
    names = (path.name + ending for ending in ("", ".gz", ".xz"))
    return next((path.parent / name for name in names if (path.parent / name).is_file()), None)


def listed(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def columns(values: Iterable[float]) -> str:
    return " ".join(f"{value + 0:.12g}" for value in values)


def moments_to_write(model: SpinModel) -> list[float]:
    if unknown := sorted({spin.species for spin in model.spins if not spin.moment}):
        warn(f"The moment of {', '.join(unknown)} is not known, and was written as 1 μB. It does not change Tc.")
    return [spin.moment or 1.0 for spin in model.spins]


def uniaxial_part(spin: Spin, program: str) -> tuple[float, Array]:
    """k and n such that the quadratic anisotropy is k (e·n)², up to a constant."""
    values, axes = np.linalg.eigh(spin.anisotropy.matrix)
    odd = 0 if values[1] - values[0] > values[2] - values[1] else 2
    if abs(values[1] - values[2 - odd]) > 1e-9 * np.abs(values).max() or spin.anisotropy.quartic[0]:
        raise InputError(
            f"the anisotropy of {spin.species} is biaxial or of fourth order, and cannot be written for {program}."
        )
    return float(values[odd] - values[1]), axes[:, odd]
