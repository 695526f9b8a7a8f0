"""The undoped primitive crystal behind a supercell, and where a supercell's sites lie in it."""

from collections import Counter
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.models.bonds import bonds_within
from yuragi.models.structure import POSITION_TOLERANCE, Structure, numbered
from yuragi.models.supercell import Supercell, match_sites
from yuragi.numerics.limits import Cost

RELAXATION = 0.35  # Å; how far an atom may lie from its place in the parent
STRAIN = 0.03  # and how much the cell may differ, relative


class Placement(NamedTuple):
    supercell: Supercell
    sites: Array  # of the parent, for each site
    cells: Array  # the place of each site's cell in supercell.cells


def magnetic_names(structure: Structure, magnetic: Collection[str]) -> list[str]:
    """For each site, the file's label by which `magnetic` names it, or else its species."""
    names = list(structure.species)
    for name in magnetic:
        for site in structure.sites_named(name) if name in structure.aliases else []:
            names[site] = name
    return names


def parent_crystal(structure: Structure, magnetic: Collection[str]) -> Structure:
    """The smallest cell that repeats if dopants are taken for their hosts. Displacements around them are averaged.

    A translation counts if it keeps the positions, and takes most atoms of the main magnetic species to their like.
    """
    species, positions = np.array(structure.species), structure.positions
    what = f"the search for the undoped crystal among {len(species)} sites"
    Cost(what, "Use a smaller cell.", 3e3 * len(species), 2e-5 * len(species) ** 2).require()
    steps, firsts = _translations(structure, magnetic)
    count = len(species) // len(set(firsts))
    group = np.zeros((1, 3))
    for step in np.rint(steps * count):  # close them under addition
        for power in range(count.bit_length()):
            group = np.unique(np.vstack([group, group + 2**power * step]) % count, axis=0)[: count + 1]
    if count == 1 or len(group) != count:
        return structure
    matrix = Supercell.of_translations(group / count).matrix
    matrix = matrix @ np.linalg.inv(Supercell(np.eye(3)).compact(np.linalg.solve(matrix, structure.cell)).matrix)
    points, kept = positions @ matrix, np.unique(firsts)
    apart = points - points[firsts]
    means = np.array([points[i] + (apart - np.rint(apart))[firsts == i].mean(axis=0) for i in kept])
    hosts = [Counter(species[firsts == i].tolist()).most_common(1)[0][0] for i in kept]
    elements = tuple(structure.elements[structure.species.index(host)] for host in hosts)
    labels = numbered(hosts)
    aliases = _inherited_aliases(structure, np.array(labels)[np.searchsorted(kept, firsts)])
    return Structure(np.linalg.solve(matrix, structure.cell), means, labels, elements, aliases=aliases)


def _translations(structure: Structure, magnetic: Collection[str]) -> tuple[Array, Array]:
    """Fractional steps that generate the parent's lattice, (n, 3), and the first of each site's images under them."""
    species, positions = np.array(structure.species), structure.positions
    main = Counter(name for name in structure.species if name in magnetic).most_common(1)[0][0]
    candidates = np.argsort(species != main, kind="stable")
    anchor = candidates[0]
    steps, firsts = [], np.arange(len(species))
    settled = [anchor]  # a step to an image of one of these would tell nothing new
    for target in candidates:
        if firsts[target] in firsts[settled]:
            continue
        step = positions[target] - positions[anchor]
        for _ in range(2):  # the second time with the step that fits best
            sites, cells, off = match_sites(structure.cell, positions + step, positions)
            step = (positions[sites] + cells - positions).mean(axis=0)
        alike = species[sites] == species
        share = alike[species == main].mean()
        is_permutation = len(set(sites)) == len(sites)
        # Only doping excuses a displacement; without it, a displacement is a distortion that must be kept.
        allowed = 2 * POSITION_TOLERANCE if alike.all() else RELAXATION
        if is_permutation and off.max() < allowed and share > 0.5:
            steps.append(step)
            while (firsts[sites] < firsts).any():  # translations commute, so the powers of this one are enough
                firsts = np.minimum(firsts, firsts[sites])
        elif not is_permutation or share < 0.1:  # it leads to another sublattice
            settled.append(target)
    return np.reshape(steps, (-1, 3)), firsts


def _inherited_aliases(structure: Structure, parent_labels: Array) -> dict[str, tuple[str, ...]]:
    """The file's labels that cover whole sublattices of the parent, whose label for each site is given."""
    aliases = {}
    for name in structure.aliases:
        sites = structure.sites_named(name)
        sublattices = tuple(dict.fromkeys(parent_labels[sites].tolist()))
        if 2 * len(sites) > np.isin(parent_labels, sublattices).sum():  # dopants may have taken some
            aliases[name] = sublattices
    return aliases


def place(parent: Structure, structure: Structure) -> Placement:
    """Find a structure in the parent, though it be shifted, turned, slightly strained or relaxed."""
    species, hosts = np.array(structure.species), np.array(parent.species)
    counts = Counter(name for name in structure.species if name in parent.species)
    anchors = np.flatnonzero(species == counts.most_common(1)[0][0])[:2].tolist() if counts else []
    best: tuple[tuple[int, float], Placement] | None = None
    for supercell in _supercells(parent, structure.cell):
        points = structure.positions @ supercell.matrix
        shifts = [parent.positions[site] - points[i] for i in anchors for site in np.flatnonzero(hosts == species[i])]
        for shift in np.zeros(3), *shifts:
            sites, cells, off = match_sites(parent.cell, points + shift, parent.positions)
            inner = supercell.locate(cells)[0]
            if off.max() > RELAXATION or len(set(zip(sites, inner, strict=True))) < len(sites):
                continue
            faults = int((hosts[sites] != species).sum()), round(float(off.max()), 3)
            if 2 * faults[0] < len(sites) and (best is None or faults < best[0]):
                best = faults, Placement(supercell, sites, inner)
        if best and best[0][1] < 10 * POSITION_TOLERANCE:
            break
    if best is None:
        raise InputError(
            f"its structure is no supercell of the others' crystal, to {RELAXATION} Å and {100 * STRAIN:g} % strain. "
            "Use one crystal for all."
        )
    return best[1]


def _supercells(parent: Structure, cell: Array) -> Iterator[Supercell]:
    """Those with the lengths and angles of `cell`; first the one that also has its orientation."""
    lengths = np.linalg.norm(cell, axis=1)

    def fits(matrix: Array) -> bool:
        vectors = matrix @ parent.cell
        off = np.abs(vectors @ vectors.T - cell @ cell.T) / np.outer(lengths, lengths)
        return bool(off.max() < 2 * STRAIN and round(np.linalg.det(matrix)))

    if fits(aligned := np.rint(cell @ np.linalg.inv(parent.cell))):
        yield Supercell(aligned)
    steps = bonds_within(parent, [0], [0], (1 + STRAIN) * lengths.max())
    choices = [steps.cells[np.abs(steps.lengths(parent) / length - 1) < STRAIN] for length in lengths]

    def fit_together(first: int, second: int) -> Array:
        """Whether each choice for one vector makes the right angle with each for another."""
        products = choices[first] @ parent.cell @ (choices[second] @ parent.cell).T
        return np.abs(products - cell[first] @ cell[second]) < 2 * STRAIN * lengths[first] * lengths[second]

    with_first, with_second = fit_together(0, 2), fit_together(1, 2)
    for a, b in np.argwhere(fit_together(0, 1)):
        for third in choices[2][with_first[a] & with_second[b]]:
            if fits(matrix := np.array([choices[0][a], choices[1][b], third])):
                yield Supercell(matrix)
