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


def elements(model: TightBinding, entries: Array) -> Array:
    """t_ab(R) for rows (R, a, b); zero for cells that the model lacks."""
    place = {tuple(cell): i for i, cell in enumerate(model.cells.tolist())}
    return np.array(
        [model.hoppings[place[r], a, b] if (r := (*cell,)) in place else 0 for *cell, a, b in entries.tolist()], complex
    )


def with_hoppings(model: TightBinding, symmetry: Symmetry, hoppings: Sequence[Hopping]) -> TightBinding:
    """The model with these values, and their images under its symmetry, in place of its own."""
    if not hoppings:
        return model
    entries = entries_of(model, hoppings)
    steps = np.array([hopping.t for hopping in hoppings]) - elements(symmetry.average(model), entries)
    return model.with_terms(*spread(entries, steps, model.size, symmetry.operations))


def with_levels(model: TightBinding, symmetry: Symmetry, levels: Mapping[str, float]) -> TightBinding:
    """The model with these on-site energies; equivalent orbitals follow."""
    return with_hoppings(model, symmetry, [Hopping((0,), (label, label), level) for label, level in levels.items()])


def with_shifted_levels(model: TightBinding, symmetry: Symmetry, shifts: Mapping[str, float]) -> TightBinding:
    """The model with these on-site energies raised, in eV; equivalent orbitals follow."""
    levels = np.diag(model.on_site).real
    return with_levels(model, symmetry, {label: levels[model.index(label)] + shift for label, shift in shifts.items()})


class Parameter(NamedTuple):
    """An independent matrix element. Changing it by 1 changes t by a pattern of squared norm `multiplicity`."""

    hopping: Hopping
    entry: Array  # R, a, b
    multiplicity: float
    unit: complex  # 1 for its real part, i for its imaginary part


def inequivalent_hoppings(model: TightBinding, symmetry: Symmetry) -> list[Parameter]:
    """Every level and every non-zero hopping, leaving out those that symmetry fixes in terms of the others."""
    cells, rows, columns, values = model.terms()
    levels = [(0, 0, 0, a, a) for a in range(model.size)]
    entries = np.unique(np.vstack([np.column_stack([cells, rows, columns])[np.abs(values) > 1e-9], levels]), axis=0)
    source, images, weights = symmetry_images(entries, symmetry.operations)

    def bond(rows: Array) -> Array:
        """A number for the cell and the two sites. The largest among images has R most along +a."""
        return rows[:, :3] @ [1 << 48, 1 << 36, 1 << 24] - (model.sites[rows[:, 3]] << 12) - model.sites[rows[:, 4]]

    bonds, reached, preferred = bond(entries), bond(images), bond(entries)
    np.maximum.at(preferred, source, reached)
    stays = (reached == bonds[source]) & (reached == preferred[source])
    source, images, weights, values = source[stays], images[stays], weights[:, stays] / 2, elements(model, entries)
    parameters = []
    for key in np.unique(bonds[source]):
        here, members = bonds[source] == key, np.flatnonzero(bonds == key)
        for unit, own in list(zip((1, 1j), weights[:, here], strict=True))[: 1 if symmetry.time_reversal else 2]:
            patterns = np.zeros((len(members), model.size, model.size))  # on this bond, of each member's images
            np.add.at(patterns, (np.searchsorted(members, source[here]), *images[here, 3:].T), own)
            chosen: list[int] = []
            for number, member in enumerate(members):
                if np.linalg.matrix_rank(patterns[[*chosen, number]].reshape(-1, model.size**2), 1e-8) > len(chosen):
                    chosen.append(number)
                    *cell, a, b = entries[member].tolist()
                    hopping = Hopping(cell, [model.labels[a], model.labels[b]], values[member])
                    parameters.append(Parameter(hopping, entries[member], 1 / patterns[number, a, b], unit))
    return parameters


@dataclass(frozen=True, eq=False)
class BandShape:
    """The main orbital of a square lattice, with t1, t2, t3 its hoppings to (1, 0), (1, 1) and (2, 0)."""

    model: TightBinding
    main: int
    other: int | None
    neighbours: Array  # (2, 3): the cells (1, 0) and (0, 1)

    @classmethod
    def of(cls, model: TightBinding, main: str | None = None, other: str | None = None) -> "BandShape | None":
        """By default x²−y² (or the only orbital) and z² on its site. None if there is no such square lattice."""
        names = [name for _, name in model.orbitals]
        if main is None and "dx2-y2" not in names and model.size > 1:
            return None
        a = model.index(main) if main else names.index("dx2-y2") if model.size > 1 else 0
        beside = [
            b for b, orbital in enumerate(model.orbitals) if orbital == (model.orbitals[a].site, "dz2") and b != a
        ]
        strength, vectors = (
            np.abs(model.hoppings[:, a, a]) * model.cells.any(axis=1),
            model.cells @ model.structure.cell,
        )
        first = int(strength.argmax())
        square = vectors[first] @ vectors[first]
        across = (np.abs(vectors @ vectors[first]) < 1e-3 * square) & np.isclose(
            np.sum(vectors**2, axis=1), square, 1e-3
        )
        if not (across & (strength > 0.5 * strength[first])).any():
            return None
        neighbours = model.cells[[first, (strength * across).argmax()]]
        return cls(model, a, model.index(other) if other else next(iter(beside), None), neighbours)

    @property
    def _cells(self) -> Array:
        """The cells of t1, of t2 and of t3, two of each."""
        return np.array([[1, 0], [0, 1], [1, 1], [1, -1], [2, 0], [0, 2]]) @ self.neighbours

    @property
    def hoppings(self) -> Array:
        """t1, t2, t3 in eV."""
        return (
            elements(self.model, np.column_stack([self._cells, [[self.main] * 2] * 6])).real.reshape(3, 2).mean(axis=1)
        )

    @property
    def r(self) -> float:
        """The warping of the Fermi surface, (|t2| + |t3|) / |t1|."""
        t1, t2, t3 = np.abs(self.hoppings)
        return float((t2 + t3) / t1)

    @property
    def W(self) -> float:
        """The main orbital's band width, |H(π, π) − H(0, 0)|, in eV."""
        cell = self.model.structure.cell
        corner = cell @ np.linalg.pinv(self.neighbours @ cell) @ [0.5, 0.5]
        return float(np.ptp(self.model.hamiltonian(np.array([corner, 0 * corner]))[:, self.main, self.main].real))

    @property
    def delta_E(self) -> float | None:
        """The level of the main orbital above that of the other, in eV."""
        levels = np.diag(self.model.on_site).real
        return None if self.other is None else float(levels[self.main] - levels[self.other])

    def changed(
        self, symmetry: Symmetry, *, r: float | None = None, W: float | None = None, delta_E: float | None = None
    ) -> TightBinding:
        """The model with r at fixed t1, then W at fixed r, and ΔE by moving the other orbital."""
        model, pair = self.model, [self.model.labels[self.main]] * 2
        if r is not None:  # t2 and t3 keep their ratio; if there are none, they become ±r|t1|/2
            t1, *farther = self.hoppings
            values = np.multiply(farther, r / self.r) if self.r else r * abs(t1) * np.array([0.5, -0.5])
            model = with_hoppings(
                model,
                symmetry,
                [Hopping(*row) for row in zip(self._cells[2:], [pair] * 4, values.repeat(2), strict=True)],
            )
        if W is not None:
            same = np.abs([operation.matrix[:, self.main] for operation in symmetry.operations]).max(axis=0) > 1e-6
            scaled = np.diag(same) & np.reshape(model.cells.any(axis=1), (-1, 1, 1))
            model = replace(model, hoppings=model.hoppings * np.where(scaled, W / replace(self, model=model).W, 1))
        if delta_E is not None:
            if self.other is None:
                raise InputError("delta_E needs a second orbital, and there is no dz2. Name it as `other`.")
            model = with_levels(
                model, symmetry, {model.labels[self.other]: model.on_site[self.main, self.main].real - delta_E}
            )
        return model
