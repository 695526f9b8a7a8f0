"""The fewest collinear configurations, in the smallest cell, that fix a number of shells."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.magnetism.energy_mapping import BondClass, Configuration, Shells
from yuragi.magnetism.parent import Placement, magnetic_names, parent_crystal, place
from yuragi.models.bonds import Bonds
from yuragi.models.structure import Structure
from yuragi.models.supercell import Supercell, hermite_forms
from yuragi.numerics.least_squares import without
from yuragi.numerics.limits import Cost

LARGEST = 36  # cells
_BONDS_AT_ONCE = 200_000  # in all the supercells that are tested together


class Proposal(NamedTuple):
    supercell: Supercell
    configurations: list[Configuration]  # one more than the unknowns; the first is ferromagnetic
    names: list[str]  # of the unknowns
    amplification: Array  # the error of each J, over that of an energy


def propose_configurations(structure: Structure, magnetic: Collection[str], shells: int) -> Proposal:
    """The fewest collinear configurations that fix so many shells between the `magnetic` species or labels of a file.

    All share one supercell of `structure`, because energies from different cells and meshes subtract badly.
    """
    return ProposalSearch.of(structure, magnetic, shells).run()


@dataclass(frozen=True, eq=False)
class ProposalSearch:
    """The unknowns of a structure, before any supercell is tried."""

    structure: Structure
    species: list[str | None]  # of each site; None where there is no spin
    crystal: Shells
    classes: list[BondClass]
    bonds: Bonds  # of all classes in the structure's own cell, in both directions
    owners: Array  # (bond,), the class of each

    @classmethod
    def of(cls, structure: Structure, magnetic: Collection[str], shells: int) -> "ProposalSearch":
        """Refuses more unknowns than the largest supercell could tell apart."""
        named = zip(structure.species, magnetic_names(structure, magnetic), strict=True)
        species = [element if name in magnetic else None for element, name in named]
        parent = parent_crystal(structure, {name for name in species if name})
        where = place(parent, structure)
        sites = {int(site) for site, name in zip(where.sites, species, strict=True) if name}
        crystal = Shells.of(parent, sites, shells)
        by_class = crystal.between(where, species)
        classes = crystal.unknowns([by_class])
        if not classes:
            raise InputError("no two spins lie within these shells. Ask for more shells.")
        bonds = Bonds(*map(np.vstack, zip(*(by_class[key] for key in classes), strict=True)))
        owners = np.repeat(np.arange(len(classes)), [len(by_class[key].ends) for key in classes])
        search = cls(structure, species, crystal, classes, bonds, owners)
        if not search.sizes:
            raise search._refusal()
        return search

    @cached_property
    def spins(self) -> int:
        return sum(map(bool, self.species))

    @property
    def sizes(self) -> list[int]:
        """Of the supercells that have as many distinct pairs of spins as there are unknowns."""

        def pairs(size: int) -> int:
            # A pair and its reverse are one, but up to seven translations of an even supercell are their own reverse.
            own_reverse = min(size & -size, 8) - 1
            return self.spins * (self.spins * size - 1 + own_reverse) // 2

        return [size for size in range(1, LARGEST + 1) if pairs(size) >= len(self.classes)]

    def cost(self) -> Cost:
        """If the search ends at three times the least size, as it mostly does."""
        sizes = [size for size in self.sizes if size <= 3 * self.sizes[0]]
        supercells = sum(2 * size**2 for size in sizes)
        seconds = supercells * (2e-5 + 3e-8 * len(self.owners) + 2e-10 * len(self.classes) ** 3)
        choice = self._choice_cost(self.sizes[0])
        return Cost(choice.what, choice.cure, choice.memory, seconds + choice.seconds)

    def _choice_cost(self, size: int) -> Cost:
        spins, count = size * self.spins, len(self.classes)
        memory = 8.0 * (spins**2 * (count + 600) + 4000 * spins * count)
        seconds = 300 * (2e-7 * spins**2 + 3e-10 * spins**3) + 1e-6 * count * spins**2
        what = f"shells: a proposal for {count} couplings among {spins} spins or more"
        return Cost(what, "Ask for fewer shells, or give a smaller cell.", memory, seconds)

    def _refusal(self) -> InputError:
        return InputError(
            f"no supercell of up to {LARGEST} cells tells the {len(self.classes)} couplings of these shells apart. "
            "Ask for fewer."
        )

    def run(self) -> Proposal:
        self.cost().require()
        cell = self.structure.cell
        for size in self.sizes:
            if enough := [Supercell(matrix).compact(cell) for matrix in self._with_full_rank(size)]:
                return self._proposal(min(enough, key=lambda trial: np.sum((trial.matrix @ cell) ** 2).round(6)))
        raise self._refusal()

    def _with_full_rank(self, size: int) -> Iterator[Array]:
        """The matrices of the supercells of this size in which some signs tell all classes apart.

        The products s_i s_j of different spins are independent. So the most that signs can reach is the rank of the
        table that counts the bonds of each class between each pair of spins.
        """
        ends, pair_of_bond = np.unique(self.bonds.ends, axis=0, return_inverse=True)
        cells, cell_of_bond = np.unique(self.bonds.cells, axis=0, return_inverse=True)
        width, count = len(ends) * size, len(self.classes)
        joins_two = np.ones((len(ends), size), bool)
        joins_two[ends[:, 0] == ends[:, 1], 0] = False
        # The rank is at most the number of distinct columns, which sums of random tags count far more cheaply.
        tags = np.random.default_rng(0).integers(1, 2**36, count)[self.owners].astype(float)

        ranks: dict[bytes, int] = {}  # supercells that symmetry relates have the same columns
        matrices = hermite_forms(size)
        step = max(_BONDS_AT_ONCE // len(tags), 1)
        for block in (matrices[start : start + step] for start in range(0, len(matrices), step)):
            columns = pair_of_bond * size + _places_within(block, cells)[:, cell_of_bond]  # (supercell, bond)
            in_block = columns + width * np.arange(len(block))[:, None]
            sums = np.bincount(in_block.ravel(), np.tile(tags, len(block)), width * len(block)).reshape(-1, width)
            sums = np.sort(sums[:, joins_two.ravel()])
            distinct = np.count_nonzero(np.diff(sums, prepend=0), axis=1)
            for i in np.flatnonzero(distinct >= count):
                if (signature := sums[i].tobytes()) not in ranks:
                    table = np.bincount(self.owners * width + columns[i], minlength=count * width)
                    ranks[signature] = np.linalg.matrix_rank(table.reshape(count, width)[:, joins_two.ravel()])
                if ranks[signature] == count:
                    yield block[i]

    def _proposal(self, supercell: Supercell) -> Proposal:
        self._choice_cost(supercell.size).require()
        repeated, species = supercell.repeat(self.structure), self.species * supercell.size
        counts = _pair_counts(self.crystal, place(self.crystal.parent, repeated), species, self.classes)
        signs, design = _choose(counts)
        spins = np.zeros((len(signs), len(repeated.labels)), int)
        spins[:, [bool(name) for name in species]] = signs
        names = ["FM", *(f"C{i}" for i in range(1, len(spins)))]
        chosen = [Configuration(name, repeated, row) for name, row in zip(names, spins, strict=True)]
        noise = np.linalg.norm(np.linalg.pinv(without(design, np.ones((len(design), 1)))), axis=1)
        return Proposal(supercell, chosen, self.crystal.names(self.classes), noise)


def _places_within(matrices: Array, cells: Array) -> Array:
    """A number below the size of each lower triangular supercell for each lattice vector, (supercell, cell).

    Two vectors share it if they differ by one of the supercell, whose own vectors have 0.
    """
    (a, _, _), (b, c, _), (d, e, f) = np.moveaxis(matrices, 0, -1)[..., None].astype(np.int32)
    x, y, z = cells.T.astype(np.int32)
    along_third, z = np.divmod(z, f)
    along_second, y = np.divmod(y - along_third * e, c)
    x = (x - along_third * d - along_second * b) % a
    return (x * c + y) * f + z


def _pair_counts(crystal: Shells, where: Placement, species: list[str | None], classes: list) -> Array:
    """How many bonds of each class join two spins of the cell, (classes, spins, spins)."""
    found, numbers = crystal.between(where, species), np.cumsum([bool(name) for name in species]) - 1
    counts = np.zeros((len(classes), numbers[-1] + 1, numbers[-1] + 1))
    for own, key in zip(counts, classes, strict=True):
        np.add.at(own, tuple(numbers[found[key].ends].T), 1)
    return counts


def _choose(counts: Array) -> tuple[Array, Array]:
    """Signs whose rows of ∂E/∂J span the largest volume, greedily; and those rows."""
    spins = counts.shape[1]
    if spins <= 13:
        signs = 1 - 2 * (np.arange(2 ** (spins - 1))[:, None] >> np.arange(spins)[::-1] & 1)
    else:
        rng = np.random.default_rng(0)
        # Uniform noise has almost no correlations; the signs of a mixed class's extreme eigenvectors have the most.
        mixed = np.linalg.eigh(np.tensordot(rng.normal(size=(300, len(counts))), counts, 1))[1][:, :, -1]
        signs = np.where(np.vstack([np.ones(spins), mixed, rng.normal(size=(1000, spins))]) < 0, -1, 1)
    design = -np.einsum("si,cij,sj->sc", signs, counts, signs, optimize=True) / 2
    rows = [0, *qr((design - design[0]).T, mode="r", pivoting=True)[1][: len(counts)]]
    return signs[rows], design[rows]
