"""What the readers and writers of spin models share."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.models.bonds import Bonds
from yuragi.models.spins import Spin, SpinModel
from yuragi.models.structure import Structure

_NOISE = 0.02  # of the largest coupling: what a DFT code may leave between the two directions of a bond


class BondList:
    """The bonds of a file, each with the line that gave it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.rows: list[tuple[float, ...]] = []
        self.exchange: list[float] = []
        self.tensors: list[Array] = []
        self.places: list[str] = []

    def add(self, i: int, j: int, cell: Sequence[float], J: float, tensor: Array | None, where: str) -> None:
        if any(n != round(n) or abs(n) > 1000 for n in cell):
            raise InputError(f"{where}: the cell of a bond must be three small whole numbers. Correct the line.")
        self.rows.append((i, j, *cell))
        self.exchange.append(J)
        self.tensors.append(np.zeros((3, 3)) if tensor is None else tensor)
        self.places.append(where)

    def model(self, structure: Structure, spins: Sequence[Spin], source: str) -> SpinModel:
        if not (any(self.exchange) or np.any(self.tensors)):
            raise InputError(f"{self.path}: the file holds no coupling. Is it the right one, and complete?")
        table = np.array(self.rows, int)
        bonds = Bonds(table[:, :2], table[:, 2:])
        if (lone := np.flatnonzero(bonds.find(bonds.reversed()) < 0)).size:
            warn(
                f"{len(lone)} bonds of {self.path.name} are listed in one direction only, the first at "
                f"{self.places[lone[0]]}. The other was taken to be the same. Is the file complete?"
            )
        values = np.array(self.exchange), np.array(self.tensors)
        return SpinModel.of(
            structure, spins, bonds, *values, source=source, noise=_NOISE, where=self.places.__getitem__
        )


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
