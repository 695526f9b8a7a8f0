"""Where the sites of a model lie and how rotations permute them, from the sizes of its hoppings alone.

Let each bond pull on its two sites like a spring of stiffness ‖t‖². The positions of rest need no metric, and every
symmetry of the hoppings acts on them as x → Wx + w. That proposes the image of each site, and the sizes confirm it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.models.structure import reduced_basis
from yuragi.models.tight_binding import TightBinding

NEARLY = 0.1  # of the strongest bond; bonds that differ by less may be images of each other

_UNCOUPLED = 1e-3  # of the strongest bond; weaker ones are noise, and place nothing
_REACH = 0.3  # in reduced lattice vectors; how far from a site its image may be proposed
_MOST_MAPS = 8  # for one rotation; a supercell has one for each of its translations
_FEW_SITES = 16  # with more, the positions narrow the choice of images before the bonds are asked
_MOST_GROUPED = 60  # orbitals; with more, only the two extreme groupings are tried
_MOST_CUTS = 4  # of the tree of orbitals that lie close together
_CODE = np.array([1 << 40, 1 << 20, 1])


class SiteMap(NamedTuple):
    """Site i of the cell R goes to site targets[i] of the cell WR + moves[i]."""

    rotation: Array  # (3, 3), W
    targets: Array  # (n_sites,)
    moves: Array  # (n_sites, 3)
    misfit: float  # eV; the largest change in the size of a bond


@dataclass(frozen=True, eq=False)
class Pattern:
    """The bonds of a model whose orbitals are grouped into sites."""

    model: TightBinding
    sites: Array  # (n_orb,), numbered from 0 with no gaps
    offsets: Array | None = None  # (n_orb, 3); how the orbitals were recounted to make this model, if they were

    @cached_property
    def sizes(self) -> Array:
        """The norm of t(R) between two sites, (n_R, n_sites, n_sites), eV, in any basis of each site's orbitals."""
        model = self.model
        hoppings = model.hoppings.copy()
        hoppings[len(model.cells) // 2] -= np.trace(model.on_site) / model.size * np.eye(model.size)
        members = np.eye(self.sites.max() + 1)[self.sites]
        return np.sqrt(members.T @ np.abs(hoppings) ** 2 @ members)

    @cached_property
    def _bonds(self) -> Array:
        """The sizes without the levels, and without noise."""
        bonds = self.sizes.copy()
        np.fill_diagonal(bonds[len(bonds) // 2], 0)
        return np.where(bonds > _UNCOUPLED * bonds.max(), bonds, 0)

    @cached_property
    def parts(self) -> Array:
        """For each site, the first of those that it is coupled to, however indirectly."""
        from scipy.sparse.csgraph import connected_components

        labels = connected_components(self._bonds.any(axis=0), directed=False)[1]
        return np.unique(labels, return_index=True)[1][labels]

    @cached_property
    def positions(self) -> Array:
        """The fractional τ, (n_sites, 3), of least Σ ‖t_ij(R)‖² |R + τ_j − τ_i|². Each part starts at the origin."""
        stiffness = self._bonds**2
        coupling = stiffness.sum(axis=0)
        laplacian = np.diag(coupling.sum(axis=1)) - coupling
        pull = stiffness.sum(axis=2).T @ self.model.cells
        free = self.parts != np.arange(len(self.parts))
        positions = np.zeros((len(free), 3))
        positions[free] = np.linalg.solve(laplacian[np.ix_(free, free)], pull[free])
        return positions

    @cached_property
    def _order(self) -> list[int]:
        """The sites, each as strongly bound to an earlier one as can be."""
        coupling = self._bonds.max(axis=0)
        order, bound = [0], coupling[0].copy()
        while len(order) < len(coupling):
            bound[order] = -1
            order.append(int(bound.argmax()))
            bound = np.maximum(bound, coupling[order[-1]])
        return order

    def stacked_positions(self) -> Array:
        """Whole τ, (n_sites, 3), that give each site's strongest bond to an earlier one no length."""
        positions = np.zeros((len(self._order), 3))
        for count, site in enumerate(self._order[1:], 1):
            bonds = self._bonds[:, self._order[:count], site]
            if bonds.any():
                where, earlier = np.unravel_index(bonds.argmax(), bonds.shape)
                positions[site] = positions[self._order[earlier]] - self.model.cells[where]
        return positions

    @cached_property
    def _tolerance(self) -> float:
        return NEARLY * float(self._bonds.max()) + 1e-9

    @cached_property
    def _strong(self) -> list[tuple[Array, Array, Array]]:
        """For each site, the cells, other ends and sizes of its bonds that matter, and its level."""
        strong = []
        for sizes in self.sizes.swapaxes(0, 1):
            where, ends = np.nonzero(sizes > self._tolerance / 20)
            strong.append((self.model.cells[where], ends, sizes[where, ends]))
        return strong

    @cached_property
    def _alike(self) -> Array:
        """Which sites have as many orbitals and about as strong bonds, (n_sites, n_sites)."""
        counts, totals = np.bincount(self.sites), np.linalg.norm(self.sizes, axis=(0, 2))
        return (counts[:, None] == counts) & (np.abs(totals[:, None] - totals) < 3 * self._tolerance)

    @cached_property
    def _basis(self) -> tuple[Array, Array]:
        """The reduced lattice vectors, and the matrix that gives coordinates in them."""
        change = reduced_basis(self.model.structure.cell)
        return change, np.linalg.inv(change)

    @cached_property
    def _keys(self) -> Array:
        return self.model.cells @ _CODE

    def site_maps(self, rotation: Array) -> list[SiteMap]:
        """The ways in which this rotation nearly keeps the size of every bond, the best first."""
        maps = []
        for start in self._starts(rotation):
            if site_map := self._grown(rotation, int(start)):
                maps.append(site_map)
            if len(maps) == _MOST_MAPS:
                break
        return sorted(maps, key=lambda site_map: round(site_map.misfit, 6))

    def _starts(self, rotation: Array) -> Array:
        """Where the first site may go. Among many, the places with which a sample of others lands nearest to sites."""
        starts = np.flatnonzero(self._alike[0])
        if len(self.positions) <= _FEW_SITES:
            return starts
        coupled = np.flatnonzero(self.parts == 0)
        sample = coupled[:: max(len(coupled) // 24, 1)]
        places, turned = self.positions @ self._basis[1], self.positions[sample] @ rotation.T @ self._basis[1]
        misses = np.zeros(len(starts))
        for index, start in enumerate(starts):
            apart = (turned + places[start])[:, None] - places
            misses[index] = np.abs(apart - np.rint(apart)).max(axis=2).min(axis=1).mean()
        best = np.argsort(misses.round(6), kind="stable")[:_MOST_MAPS]
        return starts[best[misses[best] < 2 * misses.min() + 1e-3]]

    def _grown(self, rotation: Array, start: int) -> SiteMap | None:
        """The map that takes the first site to `start`, and each further one to the place where it fits best."""
        change, to_reduced = self._basis
        turned = self.positions @ rotation.T
        targets, moves = np.full(len(turned), -1), np.zeros((len(turned), 3), int)
        translations: dict[int, Array] = {}  # uncoupled parts may slide past each other
        is_free, worst = np.ones(len(turned), bool), 0.0
        for site in self._order:
            part = self.parts[site]
            apart = turned[site] + translations.get(part, translations.get(0, -turned[0] + self.positions[start]))
            apart = (apart - self.positions) @ to_reduced
            cells = np.rint(apart).astype(int) @ change
            distances = np.abs(apart - np.rint(apart)).max(axis=1)
            possible = self._alike[site] & is_free & ((distances < _REACH) | (part not in translations))
            if len(turned) > _FEW_SITES and part in translations:
                possible &= distances < 2 * distances[possible].min(initial=0.5) + 0.3 / len(turned) ** 0.5
            choices = []
            for target in np.flatnonzero(possible) if site else [start]:
                targets[site], moves[site] = target, cells[target]
                misfit = self._misfit(site, rotation, targets, moves)
                choices.append((round(misfit, 6), distances[target].round(6), target != site, target))
            if not choices or min(choices)[0] > self._tolerance:
                return None
            misfit, *_, target = min(choices)
            targets[site], moves[site], is_free[target] = target, cells[target], False
            translations.setdefault(part, self.positions[target] + moves[site] - turned[site])
            worst = max(worst, misfit)
        return SiteMap(rotation, targets, moves, worst)

    def _misfit(self, site: int, rotation: Array, targets: Array, moves: Array) -> float:
        """The largest change in size among the bonds from this site to those that have an image so far."""
        cells, ends, sizes = self._strong[site]
        placed = targets[ends] >= 0
        ends = ends[placed]
        wanted = (cells[placed] @ rotation.T + moves[ends] - moves[site]) @ _CODE
        where = np.searchsorted(self._keys, wanted).clip(max=len(self._keys) - 1)
        images = self.sizes[where, targets[site], targets[ends]] * (self._keys[where] == wanted)
        return float(np.abs(images - sizes[placed]).max(initial=0))

    @cached_property
    def maps(self) -> list[list[SiteMap]]:
        """The maps of each rotation of the model's structure that has any."""
        rotations = self.model.structure.space_group.rotations
        first = np.sort(np.unique(rotations, axis=0, return_index=True)[1])
        return [maps for rotation in rotations[first] if (maps := self.site_maps(rotation))]

    @property
    def misfit(self) -> float:
        """The most that any of those rotations changes the size of a bond, eV."""
        return max(maps[0].misfit for maps in self.maps)

    @cached_property
    def symmetric_positions(self) -> Array:
        """The positions, (n_sites, 3), with the noise taken out that sets them apart from their images."""
        positions, every_map = self.positions, [site_map for maps in self.maps for site_map in maps]
        for _ in range(20):  # once would do, if the maps were sure to form a group
            total = np.zeros_like(positions)
            for rotation, targets, moves, _ in every_map:
                images = positions @ rotation.T - moves
                total[targets] += images - images.mean(axis=0) + positions.mean(axis=0)
            previous, positions = positions, total / len(every_map)
            if np.abs(positions - previous).max() < 1e-10:
                break
        return positions - positions[0]


def strays(model: TightBinding, positions: Array) -> Array:
    """By which lattice vector each orbital lies away from its supposed fractional position, (n_orb, 3).

    The hoppings place an orbital only roughly, so nothing short of a clear case counts.
    """
    pattern, cell = Pattern(model, np.arange(model.size)), model.structure.cell
    apart = pattern.positions - positions + positions[pattern.parts]
    change = reduced_basis(cell)
    cells = np.rint(apart @ np.linalg.inv(change)).astype(int) @ change
    is_clear = np.linalg.norm((apart - cells) @ cell, axis=1) < 0.35 * np.linalg.norm(apart @ cell, axis=1)
    return cells * is_clear[:, None]


def likely_patterns(model: TightBinding, *, recount: bool = False) -> list[Pattern]:
    """The groupings of the orbitals into sites that are worth trying, those with the most rotations first.

    If the model knows its sites, theirs is the only one. With `recount`, orbitals of one site may be counted in
    different cells, and a pattern's model is then one in which they are not.
    """
    is_known = bool((model.sites >= 0).all())
    groupings = [model.sites] if is_known else list(_groupings(model))
    patterns = []
    for sites in dict.fromkeys(tuple(_numbered(grouping)) for grouping in groupings):
        patterns.append(Pattern(model, np.array(sites)))
        if recount and (offsets := _offsets_within_sites(patterns[-1])).any():
            patterns.append(Pattern(model.relabelled(offsets), np.array(sites), offsets))
    if len(patterns) == 1:
        return patterns
    return sorted(patterns, key=lambda pattern: (-len(pattern.maps), round(pattern.misfit, 3)))


def _offsets_within_sites(pattern: Pattern) -> Array:
    """By which lattice vector each orbital lies away from the first of its site, if the two are coupled at all."""
    single = Pattern(pattern.model, np.arange(pattern.model.size))
    first = np.unique(pattern.sites, return_index=True)[1][pattern.sites]
    supposed = np.where((single.parts[first] == single.parts)[:, None], single.positions[first], single.positions)
    return strays(pattern.model, supposed)


def _numbered(sites: Array) -> Array:
    """The same grouping, with the sites numbered in order of appearance."""
    _, first, which = np.unique(sites, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[which]


def _groupings(model: TightBinding) -> Iterator[Array]:
    """All on one site; each on its own; equal runs in file order; and clusters of orbitals that lie close together."""
    from scipy.cluster.hierarchy import fcluster, linkage

    n = model.size
    yield np.zeros(n, int)
    yield np.arange(n)
    if not 3 <= n <= _MOST_GROUPED:
        return
    yield from (np.arange(n) // run for run in range(2, min(n, 10)) if n % run == 0)
    change = reduced_basis(model.structure.cell)
    places = Pattern(model, np.arange(n)).positions @ np.linalg.inv(change)
    apart = (places[:, None] - places)[np.triu_indices(n, 1)]
    tree = linkage(np.linalg.norm(apart - np.rint(apart), axis=1), "average")
    heights = tree[:, 2]
    for cut in np.argsort(-np.diff(heights) / (heights[1:] + 0.05))[:_MOST_CUTS]:
        yield fcluster(tree, heights[cut] + 1e-12, "distance")
