"""The fewest collinear configurations, in the smallest cell, that fix a number of shells."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.magnetism.bond_classes import BondClass, Shells, joined
from yuragi.magnetism.configurations import Configuration, checked_magnetic, magnetic_names
from yuragi.magnetism.parent import parent_crystal, place
from yuragi.models.bonds import Bonds
from yuragi.models.structure import Structure
from yuragi.models.supercell import Supercell, hermite_forms
from yuragi.numerics.least_squares import without
from yuragi.numerics.limits import Cost

LARGEST = 36  # cells
_BONDS_AT_ONCE = 200_000  # in all the supercells that are tested together
_MOST_ENUMERATED = 13  # spins, of which every pattern of signs is tried; of more, a sample is
_MIXED_TRIALS = 300
_RANDOM_TRIALS = 1000


class Proposal(NamedTuple):
    """The configurations whose energies are to be computed."""

    supercell: Supercell  # of the structure that was given
    configurations: list[Configuration]  # one more than the unknowns; the first is ferromagnetic
    names: list[str]  # of the unknowns
    amplification: Array  # (unknown,), the error of each J, over that of an energy


def propose_configurations(structure: Structure, magnetic: Collection[str] | None, shells: int) -> Proposal:
    """The fewest collinear configurations that fix so many shells between the `magnetic` species or labels of a file.

    magnetic: may be None in a crystal of one species.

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
    def of(cls, structure: Structure, magnetic: Collection[str] | None, shells: int) -> "ProposalSearch":
        """Refuses more unknowns than the largest supercell could tell apart."""
        magnetic = checked_magnetic(structure, magnetic)
        named = zip(structure.species, magnetic_names(structure, magnetic), strict=True)
        species = [element if name in magnetic else None for element, name in named]
        parent = parent_crystal(structure, {name for name in species if name})
        placement = place(parent, structure)
        sites = {int(site) for site, name in zip(placement.sites, species, strict=True) if name}
        crystal = Shells.of(parent, sites, shells)
        by_class = crystal.between(placement, species)
        classes = crystal.unknowns([by_class])
        members = [by_class[bond_class] for bond_class in classes]
        bonds = joined(members)
        owners = np.repeat(np.arange(len(classes)), [len(part.ends) for part in members])
        search = cls(structure, species, crystal, classes, bonds, owners)
        if not search.sizes:
            raise search._refusal()
        return search

    @cached_property
    def spins(self) -> int:
        """In the structure's own cell."""
        return sum(map(bool, self.species))

    @property
    def sizes(self) -> list[int]:
        """Of the supercells that have as many distinct pairs of spins as there are unknowns."""

        def pairs(size: int) -> int:
            # A pair and its reverse are one, but up to seven translations of an even supercell are their own reverse.
            power_of_two = size & -size  # the largest that divides the size
            self_reversed = min(power_of_two, 8) - 1
            return self.spins * (self.spins * size - 1 + self_reversed) // 2

        return [size for size in range(1, LARGEST + 1) if pairs(size) >= len(self.classes)]

    def cost(self) -> Cost:
        """If the search ends at three times the least size, as it mostly does."""
        sizes = [size for size in self.sizes if size <= 3 * self.sizes[0]]
        supercells = sum(2 * size**2 for size in sizes)
        seconds = supercells * (2e-5 + 3e-8 * len(self.owners) + 2e-10 * len(self.classes) ** 3)
        choice = self._choice_cost(self.sizes[0])
        return Cost(choice.what, choice.cure, choice.memory, seconds + choice.seconds)

    def _choice_cost(self, size: int) -> Cost:
        """Of choosing the signs in a supercell of this size."""
        spins = size * self.spins
        count = len(self.classes)
        memory = 8.0 * (spins**2 * (count + 600) + 4000 * spins * count)
        seconds = _MIXED_TRIALS * (2e-7 * spins**2 + 3e-10 * spins**3) + 1e-6 * count * spins**2
        what = f"shells: a proposal for {count} couplings among {spins} spins or more"
        return Cost(what, "Ask for fewer shells, or give a smaller cell.", memory, seconds)

    def _refusal(self) -> InputError:
        return InputError(
            f"no supercell of up to {LARGEST} cells tells the {len(self.classes)} couplings of these shells apart. "
            "Ask for fewer."
        )

    def run(self) -> Proposal:
        """In the most compact of the smallest supercells that are enough."""
        self.cost().require()
        cell = self.structure.cell

        def extent(supercell: Supercell) -> float:
            return np.sum((supercell.matrix @ cell) ** 2).round(6)

        for size in self.sizes:
            if enough := [Supercell(matrix).compact(cell) for matrix in self._with_full_rank(size)]:
                return self._proposal(min(enough, key=extent))
        raise self._refusal()

    def _with_full_rank(self, size: int) -> Iterator[Array]:
        """The matrices of the supercells of this size in which some signs tell all classes apart.

        The products s_i s_j of different spins are independent. So the most that signs can reach is the rank of the
        table that counts the bonds of each class between each pair of spins.
        """
        ends, pair_of_bond = np.unique(self.bonds.ends, axis=0, return_inverse=True)
        cells, cell_of_bond = np.unique(self.bonds.cells, axis=0, return_inverse=True)
        count = len(self.classes)
        width = len(ends) * size  # the table has a column for each pair of ends and each cell of the second
        is_pair = np.ones((len(ends), size), bool)
        is_pair[ends[:, 0] == ends[:, 1], 0] = False  # a spin and its own image
        joins_two = is_pair.ravel()
        # The rank is at most the number of distinct columns, which sums of random tags count far more cheaply.
        tags = np.random.default_rng(0).integers(1, 2**36, count)[self.owners].astype(float)

        ranks: dict[bytes, int] = {}  # supercells that symmetry relates have the same columns
        matrices = hermite_forms(size)
        step = max(_BONDS_AT_ONCE // len(tags), 1)
        for start in range(0, len(matrices), step):
            block = matrices[start : start + step]
            columns = pair_of_bond * size + _places_within(block, cells)[:, cell_of_bond]  # (supercell, bond)
            in_block = columns + width * np.arange(len(block))[:, None]
            sums = np.bincount(in_block.ravel(), np.tile(tags, len(block)), width * len(block)).reshape(-1, width)
            sums = np.sort(sums[:, joins_two])
            distinct = np.count_nonzero(np.diff(sums, prepend=0), axis=1)
            for i in np.flatnonzero(distinct >= count):
                signature = sums[i].tobytes()
                if signature not in ranks:
                    table = np.bincount(self.owners * width + columns[i], minlength=count * width)
                    ranks[signature] = np.linalg.matrix_rank(table.reshape(count, width)[:, joins_two])
                if ranks[signature] == count:
                    yield block[i]

    def _proposal(self, supercell: Supercell) -> Proposal:
        self._choice_cost(supercell.size).require()
        repeated = supercell.repeat(self.structure)
        species = self.species * supercell.size
        signs, design = _choose_signs(self._pair_counts(repeated, species))
        patterns = np.zeros((len(signs), len(repeated.labels)), int)
        patterns[:, [bool(name) for name in species]] = signs
        names = ["FM", *(f"C{i}" for i in range(1, len(patterns)))]
        chosen = [Configuration(name, repeated, pattern) for name, pattern in zip(names, patterns, strict=True)]
        # J = inverse @ energies, once E₀ is taken out.
        inverse = np.linalg.pinv(without(design, np.ones((len(design), 1))))
        return Proposal(supercell, chosen, self.crystal.names(self.classes), np.linalg.norm(inverse, axis=1))

    def _pair_counts(self, repeated: Structure, species: list[str | None]) -> Array:
        """How many bonds of each class join two spins of a supercell, (class, spin, spin)."""
        by_class = self.crystal.between(place(self.crystal.parent, repeated), species)
        spin_of_site = np.cumsum([bool(name) for name in species]) - 1
        spins = spin_of_site[-1] + 1
        counts = np.zeros((len(self.classes), spins, spins))
        for table, bond_class in zip(counts, self.classes, strict=True):
            np.add.at(table, tuple(spin_of_site[by_class[bond_class].ends].T), 1)
        return counts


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


def _choose_signs(counts: Array) -> tuple[Array, Array]:
    """Patterns whose rows of ∂E/∂J span the largest volume, greedily, (class + 1, spin); and those rows.

    counts: of the bonds between each two spins, (class, spin, spin).
    """
    signs = _trial_signs(counts)
    design = -np.einsum("si,cij,sj->sc", signs, counts, signs, optimize=True) / 2
    _, most_independent = qr((design - design[0]).T, mode="r", pivoting=True)
    rows = [0, *most_independent[: len(counts)]]
    return signs[rows], design[rows]


def _trial_signs(counts: Array) -> Array:
    """Patterns to choose from, (trial, spin). The first is ferromagnetic."""
    spins = counts.shape[1]
    if spins <= _MOST_ENUMERATED:
        bits = (np.arange(2 ** (spins - 1))[:, None] >> np.arange(spins)[::-1]) & 1
        return 1 - 2 * bits
    rng = np.random.default_rng(0)
    # Uniform noise has almost no correlations; the signs of a mixed class's extreme eigenvectors have the most.
    mixtures = np.tensordot(rng.normal(size=(_MIXED_TRIALS, len(counts))), counts, 1)
    extremes = np.linalg.eigh(mixtures).eigenvectors[:, :, -1]
    trials = np.vstack([np.ones(spins), extremes, rng.normal(size=(_RANDOM_TRIALS, spins))])
    return np.where(trials < 0, -1, 1)
