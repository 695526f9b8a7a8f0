"""Electrons hopping on a lattice."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, suggest, warn
from yuragi.models.structure import Structure

LARGEST_HOPPING = 30.0  # eV; ten times that of graphene
WIDEST_LEVELS = 200.0  # eV; semicore states lie less far below the valence


class Orbital(NamedTuple):
    """A function on a site, named by a real harmonic or by any word."""

    site: int | None  # None where the source does not say
    name: str  # a real harmonic such as "dx2-y2", or any other word


def gather_cells(cells: Array) -> tuple[Array, Array]:
    """The distinct rows among ±`cells` and 0, sorted so that reversing them negates them, and each row's place."""
    cells = np.asarray(cells, np.int64).reshape(-1, 3)
    base = 2 * int(np.abs(cells).max(initial=0)) + 1
    keys = (cells[:, 0] * base + cells[:, 1]) * base + cells[:, 2]
    distinct = np.unique(np.concatenate([keys, -keys, [0]]))
    rows = np.stack(np.unravel_index(distinct + base**3 // 2, (base,) * 3), axis=1) - base // 2
    return rows, np.searchsorted(distinct, keys)


def sum_terms(cells: Array, rows: Array, columns: Array, values: Array, size: int) -> tuple[Array, Array]:
    """Add up single matrix elements into (cells, hoppings), with the cells as `gather_cells` gives them."""
    distinct, where = gather_cells(cells)
    flat, length = (where * size + rows.ravel()) * size + columns.ravel(), len(distinct) * size**2
    values = np.asarray(values, complex).ravel()
    total = np.bincount(flat, values.real, length) + 1j * np.bincount(flat, values.imag, length)
    return distinct, total.reshape(-1, size, size)


def fourier_sum(k: Array, cells: Array, terms: Array) -> Array:
    """Σ_R terms(R) exp(2πi k·R) at reduced wave vectors k, (n_k, 3), for terms of shape (n_R, ...)."""
    k = np.asarray(k, float).reshape(-1, 3)
    flat = terms.reshape(len(cells), -1).astype(complex)
    out = np.empty((len(k), flat.shape[1]), complex)
    steps = [np.unique(cells[:, axis], return_inverse=True) for axis in range(3)]
    block = max(100_000 // len(cells), 16)
    for start in range(0, len(k), block):
        # The phase factorises over the axes, and few values of each component occur: few exponentials are needed.
        x, y, z = (
            np.exp(2j * np.pi * np.outer(k[start : start + block, axis], values))[:, where]
            for axis, (values, where) in enumerate(steps)
        )
        out[start : start + block] = (x * y * z) @ flat
    return out.reshape(len(k), *terms.shape[1:])


@dataclass(frozen=True, eq=False)
class TightBinding:
    """Electrons of one spin, H_ab(k) = Σ_R t_ab(R) exp(2πi k·R), with t_ab(R) = ⟨a,0|H|b,R⟩.

    No site positions enter the phase. The cells are kept sorted and closed under R → −R, so `cells[::-1]` is `-cells`.
    """

    structure: Structure
    orbitals: tuple[Orbital, ...]
    cells: Array  # (n_R, 3), R in lattice vectors
    hoppings: Array  # (n_R, n_orb, n_orb), eV; t(−R) = t(R)†
    electrons: float | None = None  # per cell, both spins

    def __post_init__(self) -> None:
        n, given = len(self.orbitals), np.asarray(self.hoppings, complex)
        if n == 0 or given.shape != (len(self.cells), n, n) or not np.isfinite(given).all():
            raise InputError(f"the hoppings must be finite, and one {n} × {n} matrix for each cell.")
        occupied = given.any(axis=(1, 2))
        cells, where = gather_cells(np.asarray(self.cells).reshape(-1, 3)[occupied])
        hoppings = np.zeros((len(cells), n, n), complex)
        np.add.at(hoppings, where, given[occupied])
        partner = hoppings[::-1].conj().swapaxes(1, 2)
        if np.abs(hoppings - partner).max() > 1e-9 * np.abs(hoppings).max():
            raise InputError("the hoppings are not Hermitian: t(−R) must be t(R)†.")
        hoppings = (hoppings + partner) / 2
        cells.flags.writeable = hoppings.flags.writeable = False
        vars(self).update(cells=cells, hoppings=hoppings, orbitals=tuple(Orbital(*each) for each in self.orbitals))
        if self.electrons is not None and not 0 < self.electrons < 2 * n:
            raise InputError(
                f"electrons = {self.electrons:g} is an impossible filling: "
                f"{n} orbital{'s' * (n > 1)} per cell can hold "
                f"more than 0 and fewer than {2 * n}. Count both spins, in the model's orbitals only."
            )

    @property
    def size(self) -> int:
        return len(self.orbitals)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """`site:name` for each orbital."""
        return tuple(name if site is None else f"{self.structure.labels[site]}:{name}" for site, name in self.orbitals)

    @cached_property
    def sites(self) -> Array:
        """The site of each orbital; −1 where it is unknown."""
        return np.array([-1 if site is None else site for site, _ in self.orbitals])

    @property
    def on_site(self) -> Array:
        """t(R = 0), whose diagonal holds the levels."""
        return self.hoppings[len(self.cells) // 2]

    @property
    def is_real(self) -> bool:
        """Real hoppings mean time-reversal symmetry, H(−k) = H(k)*."""
        return not self.hoppings.imag.any()

    @cached_property
    def dimension(self) -> int:
        """The number of independent directions in which electrons hop."""
        return int(np.linalg.matrix_rank(self.cells))

    def index(self, label: str) -> int:
        """The place of an orbital. A file's label that stands for several atoms means the first."""
        place, _, name = label.partition(":")
        if label not in self.labels and (atoms := self.structure.aliases.get(place)):
            label = f"{atoms[0]}:{name}"
        if label not in self.labels:
            raise InputError(f"the model has no orbital `{label}`. {suggest(label, self.labels)}")
        return self.labels.index(label)

    def hamiltonian(self, k: Array) -> Array:
        """H(k) in eV, (n_k, n_orb, n_orb), at reduced wave vectors k, (n_k, 3)."""
        return fourier_sum(k, self.cells, self.hoppings)

    def energies(self, k: Array) -> Array:
        """Band energies in eV, ascending, (n_k, n_orb)."""
        k = np.asarray(k, float).reshape(-1, 3)
        blocks = np.array_split(k, len(k) * self.size**2 // 2_000_000 + 1)  # H(k) is n times as large as the answer
        return np.vstack([np.linalg.eigvalsh(self.hamiltonian(block)) for block in blocks])

    def with_electrons(self, electrons: float | None) -> "TightBinding":
        return replace(self, electrons=electrons)

    def with_terms(self, cells: Array, terms: Array) -> "TightBinding":
        """The model plus the Hermitian part of Σ_R terms(R) exp(2πi k·R)."""
        hoppings = np.concatenate([self.hoppings, terms / 2, terms.conj().swapaxes(1, 2) / 2])
        return replace(self, cells=np.vstack([self.cells, cells, -cells]), hoppings=hoppings)

    def terms(self) -> tuple[Array, Array, Array, Array]:
        """The non-zero matrix elements: their cells, rows, columns and values."""
        where, rows, columns = np.nonzero(self.hoppings)
        return self.cells[where], rows, columns, self.hoppings[where, rows, columns]

    def relabelled(self, offsets: Array) -> "TightBinding":
        """The same bands, with orbital a of cell R counted in cell R + offsets[a]."""
        cells, rows, columns, values = self.terms()
        cells, hoppings = sum_terms(cells + offsets[columns] - offsets[rows], rows, columns, values, self.size)
        return replace(self, cells=cells, hoppings=hoppings)


def warn_of_units(model: TightBinding, source: object) -> None:
    """Warn if the hoppings or levels are so large that they are hardly in eV."""
    levels = np.diag(model.on_site).real
    hoppings = np.abs(model.hoppings)
    np.fill_diagonal(hoppings[len(model.cells) // 2], 0)
    if hoppings.max() > LARGEST_HOPPING:
        size = f"a hopping is {hoppings.max():.4g} eV"
    elif np.ptp(levels) > WIDEST_LEVELS:
        size = f"the levels span {np.ptp(levels):.4g} eV"
    else:
        return
    warn(f"{source}: {size}, far more than in any solid. Check the unit: a bare number is in eV, not in meV or K.")
