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

_HERMITIAN = 1e-9  # of the largest hopping; a smaller difference between t(−R) and t(R)† is rounding
_PHASES_AT_ONCE = 100_000  # exp(2πi k·R) that a Fourier sum holds in memory
_ELEMENTS_AT_ONCE = 2_000_000  # of H(k), which is n times as large as its energies


class Orbital(NamedTuple):
    """A function on a site, named by a real harmonic or by any word."""

    site: int | None  # None where the source does not say
    name: str  # a real harmonic such as "dx2-y2", or any other word


def gather_cells(cells: Array) -> tuple[Array, Array]:
    """The distinct rows among ±`cells` and 0, sorted so that reversing them negates them, and each row's place."""
    cells = np.asarray(cells, np.int64).reshape(-1, 3)
    # Each row becomes one number, whose digits in this base are its components. They may be negative.
    base = 2 * int(np.abs(cells).max(initial=0)) + 1
    keys = (cells[:, 0] * base + cells[:, 1]) * base + cells[:, 2]
    distinct = np.unique(np.concatenate([keys, -keys, [0]]))
    rows = np.stack(np.unravel_index(distinct + base**3 // 2, (base,) * 3), axis=1) - base // 2
    return rows, np.searchsorted(distinct, keys)


def sum_terms(cells: Array, rows: Array, columns: Array, values: Array, size: int) -> tuple[Array, Array]:
    """The cells as `gather_cells` gives them, and the matrices t(R), (n_R, size, size), that single elements add up to.

    cells, rows, columns, values: R, a, b and t_ab(R) of each element.
    """
    distinct, where = gather_cells(cells)
    places = (where * size + rows.ravel()) * size + columns.ravel()  # in the flattened result
    length = len(distinct) * size**2
    values = np.asarray(values, complex).ravel()
    total = np.bincount(places, values.real, length) + 1j * np.bincount(places, values.imag, length)
    return distinct, total.reshape(-1, size, size)


def fourier_sum(k: Array, cells: Array, terms: Array) -> Array:
    """Σ_R terms(R) exp(2πi k·R) at reduced wave vectors k, (n_k, 3), for terms of shape (n_R, ...)."""
    k = np.asarray(k, float).reshape(-1, 3)
    flat = terms.reshape(len(cells), -1).astype(complex)
    sums = np.empty((len(k), flat.shape[1]), complex)
    # The phase factorises over the axes, and few values of each component of R occur: few exponentials are needed.
    components = [np.unique(cells[:, axis], return_inverse=True) for axis in range(3)]
    block = max(_PHASES_AT_ONCE // len(cells), 16)
    for start in range(0, len(k), block):
        chosen = slice(start, start + block)
        x, y, z = (
            np.exp(2j * np.pi * np.outer(k[chosen, axis], values))[:, where]
            for axis, (values, where) in enumerate(components)
        )
        sums[chosen] = (x * y * z) @ flat
    return sums.reshape(len(k), *terms.shape[1:])


def _sorted_and_hermitian(cells: Array, hoppings: Array) -> tuple[Array, Array]:
    """The cells that have a hopping, as `gather_cells` gives them, and their matrices. Repeated cells add up."""
    is_occupied = hoppings.any(axis=(1, 2))
    distinct, where = gather_cells(cells[is_occupied])
    summed = np.zeros((len(distinct), *hoppings.shape[1:]), complex)
    np.add.at(summed, where, hoppings[is_occupied])
    partners = summed[::-1].conj().swapaxes(1, 2)
    if np.abs(summed - partners).max() > _HERMITIAN * np.abs(summed).max():
        raise InputError("the hoppings are not Hermitian: t(−R) must be t(R)†.")
    return distinct, (summed + partners) / 2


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
        size = len(self.orbitals)
        given = np.asarray(self.hoppings, complex)
        if size == 0 or given.shape != (len(self.cells), size, size) or not np.isfinite(given).all():
            raise InputError(f"the hoppings must be finite, and one {size} × {size} matrix for each cell.")
        cells, hoppings = _sorted_and_hermitian(np.asarray(self.cells).reshape(-1, 3), given)
        cells.flags.writeable = hoppings.flags.writeable = False
        orbitals = tuple(Orbital(*orbital) for orbital in self.orbitals)
        vars(self).update(cells=cells, hoppings=hoppings, orbitals=orbitals)
        if self.electrons is not None and not 0 < self.electrons < 2 * size:
            counted = "1 orbital" if size == 1 else f"{size} orbitals"
            raise InputError(
                f"electrons = {self.electrons:g} is an impossible filling: {counted} per cell can hold more than 0 and "
                f"fewer than {2 * size}. Count both spins, in the model's orbitals only."
            )

    @property
    def size(self) -> int:
        """The number of orbitals."""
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
        atoms = self.structure.aliases.get(place)
        if label not in self.labels and atoms:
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
        blocks = np.array_split(k, len(k) * self.size**2 // _ELEMENTS_AT_ONCE + 1)
        return np.vstack([np.linalg.eigvalsh(self.hamiltonian(block)) for block in blocks])

    def with_electrons(self, electrons: float | None) -> "TightBinding":
        """The same model with this many electrons per cell, of both spins."""
        return replace(self, electrons=electrons)

    def with_terms(self, cells: Array, terms: Array) -> "TightBinding":
        """The model plus the Hermitian part of Σ_R terms(R) exp(2πi k·R), for cells (n, 3) and terms in eV."""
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
