"""A crystal: its cell, its sites and its space group."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count, product
from typing import TYPE_CHECKING, Any

import numpy as np
import spglib
from ase.data import atomic_numbers

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.models.arguments import require_kind

if TYPE_CHECKING:
    from ase import Atoms

POSITION_TOLERANCE = 1e-3  # Å; positions closer than this are the same
MARKER = "X"
MOST_SITES = 10_000
NEIGHBOURS = np.array(sorted(product((0, -1, 1), repeat=3), key=lambda step: np.abs(step).sum()))


def implied_element(label: str) -> str | None:
    """`Se1` and `Se_top` imply Se; `A` implies nothing."""
    match = re.match(r"[A-Z][a-z]*", label)
    return match[0] if match and atomic_numbers.get(match[0]) else None


def numbered(labels: Sequence[str]) -> tuple[str, ...]:
    """Labels made unique: three times `O` becomes `O1`, `O2`, `O3`."""
    counts, taken, unique = Counter(labels), set(labels), []
    numbers = {label: count(1) for label in counts}
    for label in labels:
        if counts[label] > 1:
            stem = label + "_" * label[-1].isdigit()
            label = next(name for i in numbers[label] if (name := f"{stem}{i}") not in taken)
            taken.add(label)
        unique.append(label)
    return tuple(unique)


def require_few_sites(count: int) -> None:
    if count > MOST_SITES:
        raise InputError(f"{count} sites are over the limit of {MOST_SITES}. Use a smaller cell.")


def from_spglib(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """What a function of spglib returns, or None if it fails. Its versions differ in how they say so."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            return function(*arguments, **options)
        except getattr(spglib, "SpglibError", ()):
            return None


def symmetric_cell(cell: Array, rotations: Array) -> Array:
    """The slightly strained cell for which rotations W of fractional coordinates, (n, 3, 3), are exact.

    Its metric is the mean of WᵀGW. The first vector keeps its direction, and the first two keep their plane.
    """
    metric = cell @ cell.T
    frame = np.linalg.solve(np.linalg.cholesky(metric), cell)  # orthonormal
    return np.linalg.cholesky((rotations.swapaxes(1, 2) @ metric @ rotations).mean(axis=0)) @ frame


@dataclass(frozen=True, eq=False)
class SpaceGroup:
    """Operations x → Wx + w on fractional coordinates, the identity first."""

    symbol: str
    rotations: Array  # (n, 3, 3), W
    cartesian: Array  # (n, 3, 3), the same as orthogonal matrices
    translations: Array  # (n, 3), w
    conventional: Array  # (3, 3), the conventional cell's vectors as rows, in lattice vectors


@dataclass(frozen=True, eq=False)
class Structure:
    """Sites in a periodic cell.

    The element of a site is None if it is not known, and MARKER for a point between atoms, such as a bond centre.

    cell: the lattice vectors as rows, (3, 3), in Å.
    positions: fractional, (n_sites, 3).
    labels: a different one for each site, like "O1".
    elements: by default, what the labels imply.
    is_placeholder: the source gave no lattice, so lengths and angles mean nothing.
    aliases: further names, each with the labels that it stands for. A CIF's label stands for all images of its site.
    is_settled: it was `idealised`, or its user said to leave it, so a near symmetry is no news.
    """

    cell: Array
    positions: Array
    labels: tuple[str, ...]
    elements: tuple[str | None, ...] = ()
    is_placeholder: bool = False
    aliases: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    is_settled: bool = False

    def __post_init__(self) -> None:
        try:
            cell = np.array(self.cell, float)
            positions = np.array(self.positions, float)
        except (TypeError, ValueError):  # words, or rows of unequal lengths
            raise InputError("the cell and the positions must be rows of three numbers each.") from None
        if positions.size % 3 or (positions.ndim > 1 and positions.shape[-1] != 3):
            raise InputError("each position needs three fractional coordinates, also in a layer or a chain.")
        positions = positions.reshape(-1, 3)
        if isinstance(self.labels, str) and len(self.labels) > 1 and self.labels in atomic_numbers:  # not F and e
            raise InputError(f'give a list with a label for each site, like ["{self.labels}"].')
        cell.flags.writeable = positions.flags.writeable = False
        elements = tuple(self.elements) or tuple(map(implied_element, self.labels))
        vars(self).update(cell=cell, positions=positions, labels=tuple(self.labels), elements=elements)
        if cell.shape != (3, 3) or not np.isfinite(cell).all() or not np.isfinite(positions).all():
            raise InputError("the cell must be three vectors of three finite numbers, and positions must be finite.")
        if np.abs(cell).max() > 1e6 or np.abs(positions).max(initial=0) > 1e4:
            raise InputError("a cell may be 1e6 Å long, and a site 1e4 cells away. Check the numbers and their units.")
        if abs(np.linalg.det(cell)) <= 1e-6 * np.linalg.norm(cell, axis=1).prod():
            raise InputError("the cell has no volume. Give three independent vectors, long ones across a vacuum.")
        if not len(positions) == len(self.labels) == len(elements):
            raise InputError("every site needs one label and one position.")
        if repeated := [label for label, times in Counter(self.labels).items() if times > 1]:
            raise InputError(f"the label `{repeated[0]}` names several sites. Number them, like `{repeated[0]}1`.")

    @classmethod
    def from_ase(cls, atoms: "Atoms") -> "Structure":
        symbols = atoms.get_chemical_symbols()
        return cls(atoms.cell.array, atoms.get_scaled_positions(wrap=False), numbered(symbols), tuple(symbols))

    def to_ase(self) -> "Atoms":
        from ase import Atoms

        return Atoms([element or MARKER for element in self.elements], cell=self.cell, positions=self.xyz, pbc=True)

    @property
    def xyz(self) -> Array:
        """Cartesian positions, (n_sites, 3), Å."""
        return self.positions @ self.cell

    @property
    def reciprocal(self) -> Array:
        """Reciprocal vectors as rows, with the 2π, in 1/Å."""
        return 2 * np.pi * np.linalg.inv(self.cell).T

    @cached_property
    def kinds(self) -> Array:
        """A number per site, shared by those of one element, or else of one label up to its digits; 0 for markers."""
        stems = [label.rstrip("0123456789_") for label in self.labels]
        pairs = zip(self.elements, stems, strict=True)
        return np.array([atomic_numbers[element] if element else 200 + stems.index(stem) for element, stem in pairs])

    @cached_property
    def species(self) -> tuple[str, ...]:
        """The element of each site, or else its label up to its digits."""
        pairs = zip(self.elements, self.labels, strict=True)
        return tuple(element or label.rstrip("0123456789_") or label for element, label in pairs)

    def sites_named(self, name: str) -> list[int]:
        """The sites that a file's label stands for, or else the site with this label, or else all of this element."""
        if name in self.aliases:
            members = set(self.aliases[name])
            return [site for site, label in enumerate(self.labels) if label in members]
        if name in self.labels:
            return [self.labels.index(name)]
        return [site for site, element in enumerate(self.elements) if element == name]

    def names_of(self, site: int) -> list[str]:
        """Every name that stands for a site, the narrowest first: its label, a file's labels, and its element."""
        label, element = self.labels[site], self.elements[site]
        groups = [name for name, members in self.aliases.items() if label in members]
        names = sorted({label, *groups}, key=lambda name: (len(self.aliases.get(name, (label,))), name))
        return [*names, element] if element else names

    @cached_property
    def spglib_cell(self) -> tuple[Array, Array, Array]:
        """The sites that decide the symmetry. Markers are only roughly placed, and do not count beside others."""
        if self.is_placeholder:
            return self.cell, np.zeros((1, 3)), np.ones(1, int)
        chosen = self.kinds > 0 if self.kinds.any() else slice(None)
        return self.cell, self.positions[chosen], self.kinds[chosen] + 1

    @cached_property
    def space_group(self) -> SpaceGroup:
        found = from_spglib(spglib.get_symmetry_dataset, self.spglib_cell, symprec=POSITION_TOLERANCE)
        if found is None:
            raise InputError("no space group fits the structure. Look for two sites at one position, and merge them.")
        rotations, translations = np.array(found.rotations, int), found.translations - np.rint(found.translations)
        order = np.lexsort((np.abs(translations).sum(axis=1).round(4), (rotations != np.eye(3)).any(axis=(1, 2))))
        rotations, translations = rotations[order], translations[order]
        ideal = symmetric_cell(self.cell, rotations)
        cartesian = ideal.T @ rotations @ np.linalg.inv(ideal.T)
        conventional = self._aligned(np.linalg.inv(found.transformation_matrix).T)
        return SpaceGroup(found.international, rotations, cartesian, translations, conventional)

    def _aligned(self, conventional: Array) -> Array:
        """Undo spglib's reordering of axes: follow the given cell if it is conventional, else x, y, z."""
        if np.allclose(np.abs(conventional).sum(axis=1), 1) and np.allclose(np.abs(conventional).max(axis=1), 1):
            return np.eye(3)
        directions = np.abs(conventional @ self.cell)
        along = directions.argmax(axis=1)
        on_axes = np.allclose(directions.max(axis=1), np.linalg.norm(directions, axis=1), rtol=1e-4)
        return conventional[np.argsort(along)] if on_axes and len(set(along)) == 3 else conventional


def reduced_basis(vectors: Array) -> Array:
    """The integer matrix that turns these rows into the shortest basis of their lattice."""
    from ase.geometry import minkowski_reduce

    return minkowski_reduce(vectors)[1]


def require_structure(structure: Structure) -> None:
    """A job takes ASE's atoms for a structure, so a caller may well try them here."""
    require_kind("structure", structure, Structure, "a Structure, such as `Structure.from_ase(atoms)`")
