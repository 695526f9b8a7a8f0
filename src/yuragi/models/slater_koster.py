"""Two-centre hopping and overlap integrals between s, p and d shells, as functions of the bond's vector."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import NamedTuple, Protocol

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located
from yuragi.models.bonds import Bonds, one_shell
from yuragi.models.harmonics import SHELLS
from yuragi.models.phonons import sites_of
from yuragi.models.structure import Structure
from yuragi.models.tight_binding import Orbital, gather_cells

LETTERS = "spd"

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
    n = vectors / np.sqrt((vectors**2).sum(axis=1, keepdims=True)) * (1 if first <= second else -1)
    (sigma_a, pi_a), (sigma_b, pi_b) = _sigma_and_pi(first, n), _sigma_and_pi(second, n)
    sigma, pi = sigma_a[:, :, None] * sigma_b[:, None], pi_a @ pi_b.swapaxes(1, 2)
    return np.stack([sigma, pi, np.eye(5) - sigma - pi if first == second == 2 else 0 * sigma], axis=1)


class Radial(Protocol):
    def __call__(self, r: Array, derivative: int = 0, /) -> Array:
        """Hopping (eV) and overlap, each σ, π, δ: (bonds, 2, 3)."""


class Exponential(NamedTuple):
    values: Array  # (2, 3), at `distance`
    distance: float
    decays: Array  # (2,), 1/Å

    def __call__(self, r: Array, derivative: int = 0, /) -> Array:
        return (
            self.values * ((-self.decays) ** derivative * np.exp(-np.outer(r - self.distance, self.decays)))[..., None]
        )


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
    """The integrals (σ, π, δ) of a pair at `distance`, which fall as exp(−decay (d − distance))."""

    pair: Sequence[str]
    distance: float
    hopping: Sequence[float]
    overlap: Sequence[float] = ()
    decay: float = 0.0
    overlap_decay: float | None = None  # by default, the same
    orbitals: Sequence[str] | None = None  # like ("s", "p"), if an atom has more than one shell
    shell: int | None = None  # selects the bonds, if `distance` is not their length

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


@dataclass(frozen=True, eq=False)
class SlaterKoster:
    """A flat list of matrix elements ⟨a,0|b,R⟩, each with its bond. Their Hermitian partners are implied."""

    structure: Structure
    orbitals: tuple[Orbital, ...]
    families: tuple[Family, ...]

    @classmethod
    def of(cls, structure: Structure, orbitals: Sequence[Orbital], rows: Sequence[Bond]) -> "SlaterKoster":
        table = orbital_table(structure, orbitals)
        families: list[Family] = []
        for number, row in enumerate(rows):
            with located(f"bonds[{number}]"):
                sites = [sites_of(structure, name) for name in row.pair]
                letters = row.orbitals or (None, None)
                first, second = (_momentum(table, *own) for own in zip(sites, row.pair, letters, strict=True))
                for given, key in (row.hopping, "hopping"), (row.overlap, "overlap"):
                    if any(given[min(first, second) + 1 :]):
                        kinds = ", ".join("σπδ"[: min(first, second) + 1])
                        raise InputError(f"{LETTERS[first]} and {LETTERS[second]} have only {kinds}. Shorten `{key}`.")
                bonds = one_way(one_shell(structure, sites[0], sites[1], row.shell, row.distance), (first, second))
                families.append(Family(bonds, (first, second), row.radial))
        return cls(structure, tuple(orbitals), _without_overruled(structure, rows, families))

    @property
    def feel_stretching(self) -> bool:
        """Whether any hopping changes with the length of its bond."""
        laws = [family.radial for family in self.families]
        return any(not isinstance(law, Exponential) or law.decays[0] != 0 for law in laws)

    @cached_property
    def _layout(self) -> list[tuple[Array, Array, Array]]:
        """For each family, the two orbitals of every entry of its blocks, and whether the model has both."""
        table, found = orbital_table(self.structure, self.orbitals), []
        for bonds, (first, second), _ in self.families:
            a, b = np.broadcast_arrays(table[first][bonds.ends[:, 0], :, None], table[second][bonds.ends[:, 1], None])
            found.append((a, b, (a >= 0) & (b >= 0)))
        return found

    @cached_property
    def elements(self) -> tuple[Bonds, Array, Array]:
        """The bond, the row and the column of each matrix element."""
        bonds = [
            family.bonds.take(kept.nonzero()[0]) for family, (*_, kept) in zip(self.families, self._layout, strict=True)
        ]
        rows, columns = (np.concatenate([own[i][own[2]] for own in self._layout]) for i in (0, 1))
        return Bonds(*map(np.vstack, zip(*bonds, strict=True))), rows, columns

    def integrals(self, changes: Array | None = None) -> tuple[Array, Array]:
        """Hopping and overlap, (2, copies, elements), and their gradients, (2, copies, elements, 3).

        `changes`, (copies, bonds of all families, 3), are added to the bonds' vectors.
        """
        values, slopes, start = [], [], 0
        for (bonds, momenta, radial), (*_, kept) in zip(self.families, self._layout, strict=True):
            count = len(bonds.ends)
            moved = bonds.vectors(self.structure) + (0 if changes is None else changes[:, start : start + count])
            vectors, start = moved.reshape(-1, 3), start + count
            r = np.linalg.norm(vectors, axis=1)
            size, growth, shape = radial(r), radial(r, 1), _angular(*momenta, vectors)
            turning = np.array([_angular(*momenta, vectors + 1e-20j * step).imag * 1e20 for step in np.eye(3)])
            slope = np.einsum("bok,xbkmn->obmnx", size, turning) + np.einsum(
                "bok,bkmn,bx->obmnx", growth, shape, vectors / r[:, None]
            )
            values.append(np.einsum("bok,bkmn->obmn", size, shape).reshape(2, -1, *kept.shape)[:, :, kept])
            slopes.append(slope.reshape(2, -1, *kept.shape, 3)[:, :, kept])
        return np.concatenate(values, axis=2), np.concatenate(slopes, axis=2)

    @cached_property
    def bonds(self) -> Bonds:
        """Of all families."""
        return Bonds(*map(np.vstack, zip(*(family.bonds for family in self.families), strict=True)))

    @cached_property
    def curvatures(self) -> Array:
        """The second derivatives, (2, elements, 3, 3)."""
        steps = 1e-4 * np.vstack([np.eye(3), -np.eye(3)])
        slopes = self.integrals(steps[:, None].repeat(len(self.bonds.ends), axis=1))[1]
        found = np.moveaxis(slopes[:, :3] - slopes[:, 3:], 1, 2) / 2e-4
        return (found + found.swapaxes(2, 3)) / 2

    def terms(self, values: Array) -> tuple[Array, Array]:
        """Cells and matrices, (..., n_R, n, n), of values for each element and its Hermitian partner."""
        bonds, rows, columns = self.elements
        cells, places = gather_cells(bonds.cells)
        terms = np.zeros((*values.shape[:-1], len(cells), len(self.orbitals), len(self.orbitals)))
        terms[..., places, rows, columns] = values
        return cells, terms + terms[..., ::-1, :, :].swapaxes(-1, -2)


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
    present = [own for own, indices in zip(LETTERS, table, strict=True) if (indices[sites] >= 0).any()]
    if letter is None and len(present) > 1:
        raise InputError(
            f'{name} has {" and ".join(present)} orbitals. Say which are meant, like orbitals = ["s", "p"].'
        )
    if not present or (letter or present[0]) not in present:
        raise InputError(f"{name} has no {letter or 's, p or d'} orbitals. List them in the model's `orbitals`.")
    return LETTERS.index(letter or present[0])
