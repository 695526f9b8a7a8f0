"""The undoped primitive crystal behind a supercell, and where a supercell's sites lie in it."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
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
_UNRELAXED = 10 * POSITION_TOLERANCE  # Å; with a placement this good, no further supercell is tried
_OTHER_SUBLATTICE = 0.1  # a step that takes a smaller share of the main species to its like leads to another sublattice


class Placement(NamedTuple):
    """Where the sites of a structure lie in its parent crystal."""

    supercell: Supercell
    sites: Array  # (site,), the parent's site that each stands on
    cells: Array  # (site,), the place of its cell in supercell.cells


class _Faults(NamedTuple):
    """How badly a placement fits. Placements are ranked by these fields, in their order."""

    substitutions: int  # sites whose species is not the parent's
    displacement: float  # Å, the largest


def parent_crystal(structure: Structure, magnetic: Collection[str]) -> Structure:
    """The smallest cell that repeats if dopants are taken for their hosts. Displacements around them are averaged.

    A translation counts if it keeps the positions, and takes most atoms of the main magnetic species to their like.
    """
    sites = len(structure.labels)
    what = f"the search for the undoped crystal among {sites} sites"
    Cost(what, "Use a smaller cell.", memory=3e3 * sites, seconds=2e-5 * sites**2).require()
    steps, firsts = _translations(structure, magnetic)
    cells = sites // len(set(firsts))
    group = _closed_under_addition(steps, cells)
    if cells == 1 or len(group) != cells:
        return structure
    # The given cell in the parent's lattice vectors, and then in the shortest choice of those.
    matrix = Supercell.of_translations(group).matrix
    shortest = Supercell(np.eye(3)).compact(np.linalg.solve(matrix, structure.cell))
    return _averaged(structure, matrix @ np.linalg.inv(shortest.matrix), firsts)


def _closed_under_addition(steps: Array, cells: int) -> Array:
    """All sums of fractional steps, (n, 3), that are multiples of 1/cells. At most one more than `cells` are kept."""
    group = np.zeros((1, 3))
    for step in np.rint(steps * cells):
        for power in range(cells.bit_length()):
            group = np.unique(np.vstack([group, group + 2**power * step]) % cells, axis=0)[: cells + 1]
    return group / cells


def _averaged(structure: Structure, matrix: Array, firsts: Array) -> Structure:
    """The parent, each of whose sites has the mean position and the commonest species of its images.

    matrix: the structure's cell in the parent's lattice vectors, (3, 3).
    firsts: the first image of each site, (site,).
    """
    species = np.array(structure.species)
    points = structure.positions @ matrix
    apart = points - points[firsts]
    displacements = apart - np.rint(apart)
    kept = np.unique(firsts)
    positions = np.array([points[site] + displacements[firsts == site].mean(axis=0) for site in kept])
    hosts = [_commonest(species[firsts == site].tolist()) for site in kept]
    elements = tuple(structure.elements[structure.species.index(host)] for host in hosts)
    labels = numbered(hosts)
    aliases = _inherited_aliases(structure, np.array(labels)[np.searchsorted(kept, firsts)])
    return Structure(np.linalg.solve(matrix, structure.cell), positions, labels, elements, aliases=aliases)


def _commonest(names: Iterable[str]) -> str:
    return Counter(names).most_common(1)[0][0]


def _translations(structure: Structure, magnetic: Collection[str]) -> tuple[Array, Array]:
    """Fractional steps that generate the parent's lattice, (n, 3), and the first of each site's images under them."""
    species = np.array(structure.species)
    positions = structure.positions
    main = _commonest(name for name in structure.species if name in magnetic)
    candidates = np.argsort(species != main, kind="stable")
    anchor = candidates[0]
    steps = []
    firsts = np.arange(len(species))
    settled = [anchor]  # a step to an image of one of these would tell nothing new
    for target in candidates:
        if firsts[target] in firsts[settled]:
            continue
        step, images, miss = _best_step_near(positions[target] - positions[anchor], structure)
        is_alike = species[images] == species
        share = is_alike[species == main].mean()
        is_permutation = len(set(images)) == len(images)
        # Only doping excuses a displacement; without it, a displacement is a distortion that must be kept.
        allowed = 2 * POSITION_TOLERANCE if is_alike.all() else RELAXATION
        if is_permutation and miss < allowed and share > 0.5:
            steps.append(step)
            while (firsts[images] < firsts).any():  # translations commute, so the powers of this one are enough
                firsts = np.minimum(firsts, firsts[images])
        elif not is_permutation or share < _OTHER_SUBLATTICE:
            settled.append(target)
    return np.reshape(steps, (-1, 3)), firsts


def _best_step_near(step: Array, structure: Structure) -> tuple[Array, Array, float]:
    """The fractional step that fits best, the site that it takes each site to, and its largest miss in Å."""
    positions = structure.positions
    for _ in range(2):  # the first step is off by the displacements of the two atoms that gave it
        images, cells, distances = match_sites(structure.cell, positions + step, positions)
        step = (positions[images] + cells - positions).mean(axis=0)
    return step, images, distances.max()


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
    fitting: list[tuple[_Faults, Placement]] = []
    for supercell in _supercells(parent, structure.cell):
        fitting += _placements_in(supercell, parent, structure)
        if fitting and min(faults for faults, _ in fitting).displacement < _UNRELAXED:
            break
    if not fitting:
        raise InputError(
            f"its structure is no supercell of the others' crystal, to {RELAXATION} Å and {100 * STRAIN:g} % strain. "
            "Use one crystal for all."
        )
    _, best = min(fitting, key=lambda candidate: candidate[0])
    return best


def _placements_in(
    supercell: Supercell, parent: Structure, structure: Structure
) -> Iterator[tuple[_Faults, Placement]]:
    """Those shifts of the structure that put each atom near a site of its own, and most on a site of their species."""
    species = np.array(structure.species)
    hosts = np.array(parent.species)
    points = structure.positions @ supercell.matrix
    shifts = [np.zeros(3)]
    if shared := [name for name in structure.species if name in parent.species]:
        for anchor in np.flatnonzero(species == _commonest(shared))[:2]:
            shifts += list(parent.positions[hosts == species[anchor]] - points[anchor])
    for shift in shifts:
        sites, lattice_vectors, distances = match_sites(parent.cell, points + shift, parent.positions)
        cells, _ = supercell.locate(lattice_vectors)
        if distances.max() > RELAXATION or len(set(zip(sites, cells, strict=True))) < len(sites):
            continue
        faults = _Faults(int((hosts[sites] != species).sum()), round(float(distances.max()), 3))
        if 2 * faults.substitutions < len(sites):
            yield faults, Placement(supercell, sites, cells)


def _supercells(parent: Structure, cell: Array) -> Iterator[Supercell]:
    """Those with the lengths and angles of `cell`; first the one that also has its orientation."""
    lengths = np.linalg.norm(cell, axis=1)

    def fits(matrix: Array) -> bool:
        vectors = matrix @ parent.cell
        misfit = np.abs(vectors @ vectors.T - cell @ cell.T) / np.outer(lengths, lengths)
        return bool(misfit.max() < 2 * STRAIN and round(np.linalg.det(matrix)))

    aligned = np.rint(cell @ np.linalg.inv(parent.cell))
    if fits(aligned):
        yield Supercell(aligned)
    # For each of the three vectors, the parent's lattice vectors of that length.
    steps = bonds_within(parent, [0], [0], (1 + STRAIN) * lengths.max())
    choices = [steps.cells[np.abs(steps.lengths(parent) / length - 1) < STRAIN] for length in lengths]

    def fit_together(first: int, second: int) -> Array:
        """Whether each choice for one vector makes the right angle with each for another."""
        products = choices[first] @ parent.cell @ (choices[second] @ parent.cell).T
        return np.abs(products - cell[first] @ cell[second]) < 2 * STRAIN * lengths[first] * lengths[second]

    with_first = fit_together(0, 2)
    with_second = fit_together(1, 2)
    for a, b in np.argwhere(fit_together(0, 1)):
        for third in choices[2][with_first[a] & with_second[b]]:
            matrix = np.array([choices[0][a], choices[1][b], third])
            if fits(matrix):
                yield Supercell(matrix)
