"""Named changes to a tight-binding model, and the three numbers that describe a cuprate's band: ΔE, r and W."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.models.symmetry import Symmetry
from yuragi.models.tight_binding import TightBinding
from yuragi.models.written_out import Hopping, entries_of, spread, symmetry_images

_NO_HOPPING = 1e-9  # eV; a smaller element is zero but for rounding

# What makes two bonds those of a square lattice.
_SQUARE = 1e-3  # the cosine of their angle, and the relative difference of their squared lengths, are below this
_ALIKE = 0.5  # the weaker hopping is over this share of the stronger


def elements(model: TightBinding, entries: Array) -> Array:
    """t_ab(R) for rows (R, a, b), (n, 5); zero for cells that the model lacks."""
    places = {tuple(cell): place for place, cell in enumerate(model.cells.tolist())}
    values = np.zeros(len(entries), complex)
    for row, (*cell, a, b) in enumerate(entries.tolist()):
        if tuple(cell) in places:
            values[row] = model.hoppings[places[tuple(cell)], a, b]
    return values


def with_hoppings(model: TightBinding, symmetry: Symmetry, hoppings: Sequence[Hopping]) -> TightBinding:
    """The model with these values, and their images under its symmetry, in place of its own."""
    if not hoppings:
        return model
    entries = entries_of(model, hoppings)
    steps = np.array([hopping.t for hopping in hoppings]) - elements(symmetry.average(model), entries)
    return model.with_terms(*spread(entries, steps, model.size, symmetry.operations))


def with_levels(model: TightBinding, symmetry: Symmetry, levels: Mapping[str, float]) -> TightBinding:
    """The model with these on-site energies, in eV by label; equivalent orbitals follow."""
    return with_hoppings(model, symmetry, [Hopping((0,), (label, label), level) for label, level in levels.items()])


def with_shifted_levels(model: TightBinding, symmetry: Symmetry, shifts: Mapping[str, float]) -> TightBinding:
    """The model with these on-site energies raised, in eV by label; equivalent orbitals follow."""
    levels = np.diag(model.on_site).real
    return with_levels(model, symmetry, {label: levels[model.index(label)] + shift for label, shift in shifts.items()})


class Parameter(NamedTuple):
    """An independent matrix element. Changing it by 1 changes t by a pattern of squared norm `multiplicity`."""

    hopping: Hopping
    entry: Array  # R, a, b
    multiplicity: float
    unit: complex  # 1 for its real part, i for its imaginary part


def inequivalent_hoppings(model: TightBinding, symmetry: Symmetry) -> list[Parameter]:
    """Every level and every non-zero hopping, leaving out those that symmetry fixes in terms of the others.

    One bond stands for all its images. The operations that keep that bond tie some of its elements to each other.
    """
    entries = _levels_and_hoppings(model)  # (entry, 5)
    values = elements(model, entries)
    source, images, weights = symmetry_images(entries, symmetry.operations)

    # Keep the images that stay on their own bond, and of each set of equivalent bonds only the preferred one.
    bonds = _bond_numbers(model, entries)
    bonds_of_images = _bond_numbers(model, images)
    preferred = bonds.copy()
    np.maximum.at(preferred, source, bonds_of_images)
    stays = (bonds_of_images == bonds[source]) & (bonds_of_images == preferred[source])
    source = source[stays]
    images = images[stays]
    weights = weights[:, stays] / 2  # (real or imaginary, image); each comes with its Hermitian partner

    units = [1] if symmetry.time_reversal else [1, 1j]
    parameters = []
    for bond in np.unique(bonds[source]):
        is_on_bond = bonds[source] == bond
        members = np.flatnonzero(bonds == bond)  # the entries on this bond
        places = np.searchsorted(members, source[is_on_bond]), *images[is_on_bond, 3:].T  # member, a and b
        for unit, weights_of_part in zip(units, weights[:, is_on_bond], strict=False):
            patterns = np.zeros((len(members), model.size, model.size))  # of each member's images, on this bond
            np.add.at(patterns, places, weights_of_part)
            for number in _independent(patterns):
                member = members[number]
                *cell, a, b = entries[member].tolist()
                hopping = Hopping(cell, [model.labels[a], model.labels[b]], values[member])
                parameters.append(Parameter(hopping, entries[member], 1 / patterns[number, a, b], unit))
    return parameters


def _levels_and_hoppings(model: TightBinding) -> Array:
    """Sorted rows (R, a, b): of all levels, even if they are zero, and of the hoppings that are not."""
    cells, rows, columns, values = model.terms()
    hoppings = np.column_stack([cells, rows, columns])[np.abs(values) > _NO_HOPPING]
    levels = [(0, 0, 0, a, a) for a in range(model.size)]
    return np.unique(np.vstack([hoppings, levels]), axis=0)


def _bond_numbers(model: TightBinding, entries: Array) -> Array:
    """A number for the cell and the two sites of each row (R, a, b). The largest among images has R most along +a."""
    cells = entries[:, :3]
    first_sites, second_sites = model.sites[entries[:, 3:].T]
    return cells @ [1 << 48, 1 << 36, 1 << 24] - (first_sites << 12) - second_sites


def _independent(patterns: Array) -> list[int]:
    """The numbers of those that are no linear combination of earlier ones."""
    flat = patterns.reshape(len(patterns), -1)
    chosen: list[int] = []
    for number in range(len(flat)):
        if np.linalg.matrix_rank(flat[[*chosen, number]], 1e-8) > len(chosen):
            chosen.append(number)
    return chosen


@dataclass(frozen=True, eq=False)
class BandShape:
    """The main orbital of a square lattice, with t1, t2, t3 its hoppings to (1, 0), (1, 1) and (2, 0)."""

    model: TightBinding
    main: int
    other: int | None  # the orbital from whose level ΔE counts
    neighbours: Array  # (2, 3): the cells (1, 0) and (0, 1)

    @classmethod
    def of(cls, model: TightBinding, main: str | None = None, other: str | None = None) -> "BandShape | None":
        """The shape of a model's main band; None if that orbital hops on no square lattice.

        main: the label of that orbital; by default the first x²−y², or the only orbital.
        other: that of the orbital from which ΔE counts; by default z² on the same site.
        """
        main_index = model.index(main) if main else _usual_main_orbital(model)
        if main_index is None:
            return None
        neighbours = _square_neighbours(model, main_index)
        if neighbours is None:
            return None
        other_index = model.index(other) if other else _dz2_beside(model, main_index)
        return cls(model, main_index, other_index, neighbours)

    @property
    def _cells(self) -> Array:
        """The cells of t1, of t2 and of t3, two of each, (6, 3)."""
        return np.array([[1, 0], [0, 1], [1, 1], [1, -1], [2, 0], [0, 2]]) @ self.neighbours

    @property
    def hoppings(self) -> Array:
        """t1, t2, t3 in eV, each the mean of its two directions."""
        entries = np.column_stack([self._cells, np.full((6, 2), self.main)])
        return elements(self.model, entries).real.reshape(3, 2).mean(axis=1)

    @property
    def r(self) -> float:
        """The warping of the Fermi surface, (|t2| + |t3|) / |t1|."""
        t1, t2, t3 = np.abs(self.hoppings)
        return float((t2 + t3) / t1)

    @property
    def W(self) -> float:
        """The main orbital's band width, |H(π, π) − H(0, 0)|, in eV."""
        cell = self.model.structure.cell
        corner = cell @ np.linalg.pinv(self.neighbours @ cell) @ [0.5, 0.5]  # (π, π) in the layer, reduced
        energies = self.model.hamiltonian(np.array([corner, np.zeros(3)]))[:, self.main, self.main].real
        return float(np.ptp(energies))

    @property
    def delta_E(self) -> float | None:
        """The level of the main orbital above that of the other, in eV."""
        levels = np.diag(self.model.on_site).real
        return None if self.other is None else float(levels[self.main] - levels[self.other])

    def changed(
        self, symmetry: Symmetry, *, r: float | None = None, W: float | None = None, delta_E: float | None = None
    ) -> TightBinding:
        """The model with r at fixed t1, then W at fixed r, and ΔE by moving the other orbital.

        symmetry: the model's; equivalent hoppings and orbitals follow.
        r, W, delta_E: the new values, the last two in eV; None leaves one as it is.
        """
        shape = self
        if r is not None:
            shape = replace(shape, model=shape._with_r(symmetry, r))
        if W is not None:
            shape = replace(shape, model=shape._with_W(symmetry, W))
        if delta_E is not None:
            shape = replace(shape, model=shape._with_delta_E(symmetry, delta_E))
        return shape.model

    def _with_r(self, symmetry: Symmetry, r: float) -> TightBinding:
        """t2 and t3 keep their ratio; if there are none, they become ±r|t1|/2."""
        t1, t2, t3 = self.hoppings
        at_unit_r = np.array([t2, t3]) / self.r if self.r else np.array([0.5, -0.5]) * abs(t1)
        values = r * at_unit_r
        pair = [self.model.labels[self.main]] * 2
        hoppings = [Hopping(cell, pair, t) for cell, t in zip(self._cells[2:], values.repeat(2), strict=True)]
        return with_hoppings(self.model, symmetry, hoppings)

    def _with_W(self, symmetry: Symmetry, W: float) -> TightBinding:
        """All hoppings of the main orbital to itself are scaled, and those of its images; the levels stay."""
        model = self.model
        images = np.abs([operation.matrix[:, self.main] for operation in symmetry.operations])  # (operation, orbital)
        is_equivalent = images.max(axis=0) > 1e-6
        is_scaled = np.diag(is_equivalent) & np.reshape(model.cells.any(axis=1), (-1, 1, 1))
        return replace(model, hoppings=model.hoppings * np.where(is_scaled, W / self.W, 1))

    def _with_delta_E(self, symmetry: Symmetry, delta_E: float) -> TightBinding:
        if self.other is None:
            raise InputError("delta_E needs a second orbital, and there is no dz2. Name it as `other`.")
        level = self.model.on_site[self.main, self.main].real - delta_E
        return with_levels(self.model, symmetry, {self.model.labels[self.other]: level})


def _usual_main_orbital(model: TightBinding) -> int | None:
    if model.size == 1:
        return 0
    names = [orbital.name for orbital in model.orbitals]
    return names.index("dx2-y2") if "dx2-y2" in names else None


def _dz2_beside(model: TightBinding, main: int) -> int | None:
    for index, orbital in enumerate(model.orbitals):
        if index != main and orbital.name == "dz2" and orbital.site == model.orbitals[main].site:
            return index
    return None


def _square_neighbours(model: TightBinding, orbital: int) -> Array | None:
    """The cell of an orbital's strongest hopping to itself, and that of a like one at right angles, (2, 3)."""
    strengths = np.abs(model.hoppings[:, orbital, orbital]) * model.cells.any(axis=1)  # zero at R = 0
    bonds = model.cells @ model.structure.cell  # Å
    first = int(strengths.argmax())
    length_squared = bonds[first] @ bonds[first]
    is_perpendicular = np.abs(bonds @ bonds[first]) < _SQUARE * length_squared
    is_as_long = np.isclose(np.sum(bonds**2, axis=1), length_squared, _SQUARE)
    across = strengths * (is_perpendicular & is_as_long)
    if across.max() <= _ALIKE * strengths[first]:
        return None
    return model.cells[[first, across.argmax()]]
