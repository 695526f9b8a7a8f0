"""Two-centre hopping and overlap integrals between s, p and d shells, as functions of the bond's vector."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import NamedTuple, Protocol

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located
from yuragi.models.arguments import as_array
from yuragi.models.bonds import Bonds, one_shell
from yuragi.models.harmonics import SHELLS
from yuragi.models.phonons import joined, sites_of
from yuragi.models.structure import Structure
from yuragi.models.tight_binding import Orbital, gather_cells

LETTERS = "spd"
_STEP = 1e-4  # Å, of the differences that give second derivatives

_AXES = np.eye(3)[[2, 0, 1]]  # pz, px, py
_TENSORS = np.array(  # the d orbitals as orthonormal traceless tensors
    [
        np.diag([-1, -1, 2]) / 3**0.5,
        [[0, 0, 1], [0, 0, 0], [1, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, 1, 0]],
        np.diag([1, -1, 0]),
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
    ]
) / np.sqrt(2)


def _sigma_and_pi(momentum: int, n: Array) -> tuple[Array, Array]:
    """Each orbital's part that is round about the bond n, (bonds, m), and its part that is a vector across it."""
    if momentum == 0:
        return np.ones((len(n), 1)), np.zeros((len(n), 1, 3))
    vectors = np.broadcast_to(_AXES, (len(n), 3, 3)) if momentum == 1 else np.einsum("aij,bj->bai", _TENSORS, n)
    along = np.einsum("bai,bi->ba", vectors, n)
    across = vectors - along[..., None] * n[:, None]
    return (along, across) if momentum == 1 else (1.5**0.5 * along, 2**0.5 * across)


def _angular(first: int, second: int, vectors: Array) -> Array:
    """What multiplies the σ, π and δ integrals, (bonds, 3, m, m'). The lower shell sits at the origin."""
    n = vectors / np.sqrt((vectors**2).sum(axis=1, keepdims=True))  # a norm would not pass the complex step
    if first > second:
        n = -n
    sigma_first, pi_first = _sigma_and_pi(first, n)
    sigma_second, pi_second = _sigma_and_pi(second, n)
    sigma = sigma_first[:, :, None] * sigma_second[:, None]
    pi = pi_first @ pi_second.swapaxes(1, 2)
    delta = np.eye(5) - sigma - pi if first == second == 2 else np.zeros_like(sigma)
    return np.stack([sigma, pi, delta], axis=1)


def _angular_gradient(first: int, second: int, vectors: Array) -> Array:
    """(3, bonds, 3, m, m'), for each direction. A step along the imaginary axis gives it with no cancellation."""
    return np.array([_angular(first, second, vectors + 1e-20j * step).imag * 1e20 for step in np.eye(3)])


class Radial(Protocol):
    def __call__(self, r: Array, derivative: int = 0, /) -> Array:
        """Hopping (eV) and overlap, each σ, π, δ: (bonds, 2, 3)."""


class Exponential(NamedTuple):
    """values exp(−decay (r − distance)), with one decay for the hopping and one for the overlap."""

    values: Array  # (2, 3), at `distance`
    distance: float  # Å
    decays: Array  # (2,), 1/Å

    def __call__(self, r: Array, derivative: int = 0, /) -> Array:
        factors = (-self.decays) ** derivative * np.exp(-np.outer(r - self.distance, self.decays))
        return self.values * factors[..., None]


class Family(NamedTuple):
    """Bonds, each in one direction, that share their integrals."""

    bonds: Bonds
    momenta: tuple[int, int]  # of the shells at the start and at the end
    radial: Radial

    def is_shared_with(self, other: "Family") -> Array:
        """For each bond, whether the other family has it too, between the same shells."""
        is_shared = np.zeros(len(self.bonds.ends), bool)
        for bonds, momenta in (self.bonds, self.momenta), (self.bonds.reversed(), self.momenta[::-1]):
            if momenta == other.momenta:
                is_shared |= other.bonds.find(bonds) >= 0
        return is_shared


class Bond(NamedTuple):
    """The integrals (σ, π, δ) of a pair at `distance`, which fall as exp(−decay (d − distance)).

    pair: two species or labels.
    distance: in Å.
    hopping, overlap: lists of up to three integrals; the hoppings are in eV.
    decay, overlap_decay: in 1/Å. By default the second is the first.
    orbitals: like ("s", "p"), if an atom has more than one shell.
    shell: selects the bonds, if `distance` is not their length.
    """

    pair: Sequence[str]
    distance: float
    hopping: Sequence[float]
    overlap: Sequence[float] = ()
    decay: float = 0.0
    overlap_decay: float | None = None
    orbitals: Sequence[str] | None = None
    shell: int | None = None

    @property
    def radial(self) -> Exponential:
        """The integrals as functions of the length."""
        values = np.array([[*given, 0, 0, 0][:3] for given in (self.hopping, self.overlap)], float)
        decays = np.array([self.decay, self.decay if self.overlap_decay is None else self.overlap_decay])
        return Exponential(values, self.distance, decays)


def orbital_table(structure: Structure, orbitals: Sequence[Orbital]) -> list[Array]:
    """For s, p and d, the index of each site's orbitals, (sites, 2l + 1); −1 for one that the model lacks."""
    places = {orbital: index for index, orbital in enumerate(orbitals)}
    sites = range(len(structure.labels))
    return [
        np.array([[places.get(Orbital(site, name), -1) for name in SHELLS[letter]] for site in sites])
        for letter in LETTERS
    ]


def one_way(bonds: Bonds, momenta: tuple[int, int]) -> Bonds:
    """Between like shells, a bond's reverse holds the same matrix elements."""
    return bonds.take(bonds.is_forward | (bonds.find(bonds.reversed()) < 0)) if momenta[0] == momenta[1] else bonds


class _Blocks(NamedTuple):
    """Where the entries of a family's blocks go in the model. Each array is (bond, m, m')."""

    rows: Array
    columns: Array
    is_kept: Array  # the model has both orbitals


@dataclass(frozen=True, eq=False)
class SlaterKoster:
    """A flat list of matrix elements ⟨a,0|b,R⟩, each with its bond. Their Hermitian partners are implied."""

    structure: Structure
    orbitals: tuple[Orbital, ...]
    families: tuple[Family, ...]

    @classmethod
    def of(cls, structure: Structure, orbitals: Sequence[Orbital], rows: Sequence[Bond]) -> "SlaterKoster":
        """The elements of these rows, among the model's orbitals. A row on fewer atoms overrules one on more."""
        table = orbital_table(structure, orbitals)
        families = []
        for number, row in enumerate(rows):
            with located(f"bonds[{number}]"):
                families.append(_family(structure, table, row))
        return cls(structure, tuple(orbitals), _without_overruled(structure, rows, families))

    @property
    def feel_stretching(self) -> bool:
        """Whether any hopping changes with the length of its bond."""
        laws = [family.radial for family in self.families]
        return any(not isinstance(law, Exponential) or law.decays[0] != 0 for law in laws)

    @cached_property
    def _layout(self) -> list[_Blocks]:
        """For each family."""
        table = orbital_table(self.structure, self.orbitals)
        layout = []
        for family in self.families:
            first, second = family.momenta
            starts, ends = family.bonds.ends.T
            rows, columns = np.broadcast_arrays(table[first][starts, :, None], table[second][ends, None])
            layout.append(_Blocks(rows, columns, (rows >= 0) & (columns >= 0)))
        return layout

    @cached_property
    def elements(self) -> tuple[Bonds, Array, Array]:
        """The bond, the row and the column of each matrix element."""
        bonds = [
            family.bonds.take(blocks.is_kept.nonzero()[0])
            for family, blocks in zip(self.families, self._layout, strict=True)
        ]
        rows = np.concatenate([blocks.rows[blocks.is_kept] for blocks in self._layout])
        columns = np.concatenate([blocks.columns[blocks.is_kept] for blocks in self._layout])
        return joined(bonds), rows, columns

    def integrals(self, changes: Array | None = None) -> tuple[Array, Array]:
        """Hopping and overlap, (2, copies, elements), and their gradients, (2, copies, elements, 3).

        changes: (copies, bonds of all families, 3), in Å. They are added to the bonds' vectors.
        """
        values = []
        slopes = []
        start = 0
        for family, blocks in zip(self.families, self._layout, strict=True):
            vectors = family.bonds.vectors(self.structure)
            stop = start + len(vectors)
            if changes is not None:
                vectors = vectors + changes[:, start:stop]
            value, slope = _blocks_and_gradients(family, vectors.reshape(-1, 3))
            is_kept = blocks.is_kept
            values.append(value.reshape(2, -1, *is_kept.shape)[:, :, is_kept])
            slopes.append(slope.reshape(2, -1, *is_kept.shape, 3)[:, :, is_kept])
            start = stop
        return np.concatenate(values, axis=2), np.concatenate(slopes, axis=2)

    @cached_property
    def bonds(self) -> Bonds:
        """Of all families."""
        return joined([family.bonds for family in self.families])

    @cached_property
    def curvatures(self) -> Array:
        """The second derivatives, (2, elements, 3, 3)."""
        steps = _STEP * np.vstack([np.eye(3), -np.eye(3)])
        slopes = self.integrals(steps[:, None].repeat(len(self.bonds.ends), axis=1))[1]
        differences = np.moveaxis(slopes[:, :3] - slopes[:, 3:], 1, 2) / (2 * _STEP)
        return (differences + differences.swapaxes(2, 3)) / 2

    def terms(self, values: Array) -> tuple[Array, Array]:
        """Cells and matrices, (..., n_R, n, n), of values for each element and its Hermitian partner."""
        bonds, rows, columns = self.elements
        cells, places = gather_cells(bonds.cells)
        terms = np.zeros((*values.shape[:-1], len(cells), len(self.orbitals), len(self.orbitals)))
        terms[..., places, rows, columns] = values
        return cells, terms + terms[..., ::-1, :, :].swapaxes(-1, -2)


def _family(structure: Structure, table: list[Array], row: Bond) -> Family:
    """`table` is the model's `orbital_table`."""
    sites = [sites_of(structure, name) for name in row.pair]
    letters = row.orbitals or (None, None)
    first, second = (_momentum(table, *end) for end in zip(sites, row.pair, letters, strict=True))
    count = min(first, second) + 1  # of σ, π and δ
    for given, key in (row.hopping, "hopping"), (row.overlap, "overlap"):
        as_array(key, given, (None,), "the integrals as a list of σ, π and δ, like [-1.0]")
        if any(given[count:]):
            kinds = ", ".join("σπδ"[:count])
            raise InputError(f"{LETTERS[first]} and {LETTERS[second]} have only {kinds}. Shorten `{key}`.")
    bonds = one_shell(structure, sites[0], sites[1], row.shell, row.distance)
    return Family(one_way(bonds, (first, second)), (first, second), row.radial)


def _blocks_and_gradients(family: Family, vectors: Array) -> tuple[Array, Array]:
    """Σ_k V_k(r) A_k(n), (2, bond, m, m'), and its gradient, (2, bond, m, m', 3), at these vectors, (bond, 3)."""
    r = np.linalg.norm(vectors, axis=1)
    radial = family.radial(r)
    angular = _angular(*family.momenta, vectors)
    by_turning = np.einsum("bok,xbkmn->obmnx", radial, _angular_gradient(*family.momenta, vectors))
    by_stretching = np.einsum("bok,bkmn,bx->obmnx", family.radial(r, 1), angular, vectors / r[:, None])
    return np.einsum("bok,bkmn->obmn", radial, angular), by_turning + by_stretching


def _is_narrower(structure: Structure, pair: Sequence[str], other: Sequence[str]) -> bool:
    """Whether a pair of names stands for only some of the atoms of another pair, as Ti1 and O do of Ti and O."""
    first, second, third, fourth = (set(sites_of(structure, name)) for name in (*pair, *other))
    is_within = (first <= third and second <= fourth) or (first <= fourth and second <= third)
    return is_within and len(first) + len(second) < len(third) + len(fourth)


def _without_overruled(structure: Structure, rows: Sequence[Bond], families: list[Family]) -> tuple[Family, ...]:
    """Each row's family, less the bonds of rows that name only some of its atoms. Others may share no bond."""
    is_kept = [np.ones(len(family.bonds.ends), bool) for family in families]
    for row, other in permutations(range(len(rows)), 2):
        is_shared = families[row].is_shared_with(families[other])
        if not is_shared.any() or _is_narrower(structure, rows[row].pair, rows[other].pair):
            continue
        is_kept[row] &= ~is_shared
        if not is_kept[row].any() or not _is_narrower(structure, rows[other].pair, rows[row].pair):
            raise InputError(f"bonds[{row}] and bonds[{other}] have the same bonds and shells. Keep one of them.")
    return tuple(family._replace(bonds=family.bonds.take(kept)) for family, kept in zip(families, is_kept, strict=True))


def _momentum(table: list[Array], sites: list[int], name: str, letter: str | None) -> int:
    """That of the shell which a row means on these sites: the one of its `letter`, or else their only one."""
    present = [shell for shell, indices in zip(LETTERS, table, strict=True) if (indices[sites] >= 0).any()]
    if letter is None and len(present) > 1:
        raise InputError(
            f'{name} has {" and ".join(present)} orbitals. Say which are meant, like orbitals = ["s", "p"].'
        )
    if not present or (letter or present[0]) not in present:
        raise InputError(f"{name} has no {letter or 's, p or d'} orbitals. List them in the model's `orbitals`.")
    return LETTERS.index(letter or present[0])
