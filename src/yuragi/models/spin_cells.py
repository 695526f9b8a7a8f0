"""The primitive cell of a spin model. It may be smaller than that of the crystal, since only spins and bonds count."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.models.bonds import Bonds
from yuragi.models.structure import POSITION_TOLERANCE, Structure
from yuragi.models.supercell import Supercell, match_sites

if TYPE_CHECKING:
    from yuragi.models.spins import SpinModel

_PROBES = 8  # spins on which a step is tried first


class _Match(NamedTuple):
    spins: Array  # (spin,), the target that each falls on
    bonds: Bonds  # between those targets; the cells are only what the matching adds to the bonds' own
    fits: bool  # every spin has fallen on a target of its kind


def primitive_cell(model: "SpinModel") -> tuple["SpinModel", Supercell]:
    """The model in the smallest cell that its spins and couplings repeat in, and the given cell in that one."""
    cell = model.structure.cell
    positions = model.structure.positions[model.sites]  # (spin, 3)
    traits = [spin._replace(site=0) for spin in model.spins]
    kinds = np.array([traits.index(trait) for trait in traits])  # (spin,), equal for spins that are alike
    firsts = _first_images(model, positions, kinds)
    translations = positions[firsts == 0] - positions[0]
    if len(translations) == 1:
        return model, Supercell(np.eye(3))

    matrix = Supercell.of_translations(translations).matrix
    change = Supercell(np.eye(3)).compact(np.linalg.solve(matrix, cell)).matrix
    given = Supercell(matrix @ np.linalg.inv(change))
    small_cell = np.linalg.solve(given.matrix, cell)
    points = positions @ given.matrix  # in the small cell
    kept = np.unique(firsts)
    bonds = _matched(model.bonds, small_cell, points, kinds, kept, points).bonds
    is_kept = np.isin(model.bonds.ends[:, 0], kept)  # (bond,)

    sites, first_on_site, new_sites = np.unique(model.sites[kept], return_index=True, return_inverse=True)
    labels = tuple(model.structure.labels[site] for site in sites)
    elements = tuple(model.structure.elements[site] for site in sites)
    small = replace(
        model,
        structure=Structure(small_cell, points[kept[first_on_site]], labels, elements),
        spins=tuple(model.spins[i]._replace(site=int(site)) for i, site in zip(kept, new_sites, strict=True)),
        bonds=Bonds(bonds.ends, bonds.cells + model.bonds.cells @ given.matrix).take(is_kept),
        exchange=model.exchange[is_kept],
        tensors=model.tensors[is_kept],
    )
    return small, given


def _first_images(model: "SpinModel", positions: Array, kinds: Array) -> Array:
    """For each spin, the lowest number among its images under the translations that leave the model as it is."""
    cell = model.structure.cell
    couplings = np.column_stack([model.exchange, model.tensors.reshape(-1, 9)])  # (bond, 10)

    # Two cheap tests spare most steps the full one, whose cost grows as the square of the number of spins. A step
    # must lead to a spin that is as strongly coupled, and it must take a few spins onto others.
    strengths = np.bincount(model.bonds.ends[:, 0], np.abs(couplings).sum(axis=1), model.size)
    strengths = strengths / strengths.max()
    _, examples, counts = np.unique(kinds + strengths.round(5) / 2, return_index=True, return_counts=True)
    rarest = examples[counts.argmin()]  # a dopant, or the neighbour of a vacancy, leaves the fewest steps to try
    is_alike = (kinds == kinds[rarest]) & (np.abs(strengths - strengths[rarest]) < 1e-6)
    probes = positions[:: max(model.size // _PROBES, 1)]

    firsts = np.arange(model.size)
    for candidate in np.flatnonzero(is_alike):
        if firsts[candidate] == firsts[rarest]:  # a sum of the translations found so far
            continue
        step = positions[candidate] - positions[rarest]
        _, _, distances = match_sites(cell, probes + step, positions)
        if distances.max() >= POSITION_TOLERANCE:
            continue
        match = _matched(model.bonds, cell, positions + step, kinds, np.arange(model.size), positions)
        if match.fits and _keeps_couplings(model.bonds, match.bonds, couplings):
            while (firsts[match.spins] < firsts).any():  # translations commute, so the powers of this one are enough
                firsts = np.minimum(firsts, firsts[match.spins])
    return firsts


def _matched(bonds: Bonds, cell: Array, points: Array, kinds: Array, targets: Array, places: Array) -> _Match:
    """Each spin, put at its point, with the nearest of the target spins that is of its kind.

    points, places: fractional, (spin, 3): where the spins are put, and where they lie as targets.
    targets: the numbers of those spins. The match counts within this list.
    """
    spins = np.zeros(len(points), int)
    shifts = np.zeros((len(points), 3), int)
    distances = np.zeros(len(points))
    for kind in set(kinds):
        members = kinds == kind
        alike = np.flatnonzero(kinds[targets] == kind)
        nearest, shifts[members], distances[members] = match_sites(cell, points[members], places[targets[alike]])
        spins[members] = alike[nearest]
    moved = Bonds(spins[bonds.ends], shifts[bonds.ends[:, 1]] - shifts[bonds.ends[:, 0]])
    return _Match(spins, moved, distances.max() < POSITION_TOLERANCE)


def _keeps_couplings(bonds: Bonds, moved: Bonds, couplings: Array) -> bool:
    """Whether each moved bond is a bond of the model, with the same J and T, (bond, 10)."""
    images = bonds.find(Bonds(moved.ends, moved.cells + bonds.cells))
    if images.min() < 0:
        return False
    return bool(np.abs(couplings[images] - couplings).max() < 1e-9 * np.abs(couplings).max())
