"""The unknowns of an exchange fit: bonds classed by the symmetry of the undoped crystal, and by their two species."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.magnetism.parent import Placement
from yuragi.models.bonds import Bonds, first_shells, symmetry_classes
from yuragi.models.structure import Structure


class BondClass(NamedTuple):
    """The bonds that share one J."""

    pair: tuple[str, str]  # species, in alphabetical order
    shell: int  # counted between the two sublattices of the undoped crystal
    first: int  # the first of its bonds in that crystal


def joined(parts: Collection[Bonds]) -> Bonds:
    """Several lists of bonds as one, in their order."""
    return Bonds(np.vstack([part.ends for part in parts]), np.vstack([part.cells for part in parts]))


@dataclass(frozen=True, eq=False)
class Shells:
    """The bonds of an undoped crystal, classed by its space group."""

    parent: Structure
    bonds: Bonds  # in both directions
    shells: Array  # (bond,), counted from 1
    classes: Array  # (bond, 2), the first bond that symmetry relates to each, and to its reverse

    @classmethod
    def of(cls, parent: Structure, sites: Collection[int], count: int) -> "Shells":
        """The first `count` shells between each two of the species on these sites."""
        hosts = sorted({parent.species[site] for site in sites})
        sublattices = [[site for site in sorted(sites) if parent.species[site] == host] for host in hosts]
        rows = []
        for starts, ends in combinations_with_replacement(sublattices, 2):
            bonds, shells = first_shells(parent, starts, ends, count)
            rows.append(np.column_stack([shells, bonds.rows]))
            rows.append(np.column_stack([shells, bonds.reversed().rows]))
        table = np.unique(np.vstack(rows), axis=0)  # the shell, the two ends, and the cell of the second
        bonds = Bonds(table[:, 1:3], table[:, 3:])
        forward = symmetry_classes(parent, bonds)
        backward = forward[bonds.find(bonds.reversed())]
        return cls(parent, bonds, table[:, 0], np.column_stack([forward, backward]))

    def between(self, placement: Placement, species: Sequence[str | None]) -> dict[BondClass, Bonds]:
        """The bonds of each class, in both directions, between the spins of a supercell.

        placement: where each spin lies in the parent.
        species: of each spin; None marks a site with none.
        """
        supercell = placement.supercell
        names = sorted({name for name in species if name})
        # For each species, the spin on each site of each cell, (cell, site); −1 where there is none.
        spin_at = {name: np.full((supercell.size, len(self.parent.labels)), -1) for name in names}
        for spin, name in enumerate(species):
            if name:
                spin_at[name][placement.cells[spin], placement.sites[spin]] = spin
        # Every bond of the parent starts once in every cell, and ends in some cell of some supercell.
        end_cells, end_supercells = supercell.locate(supercell.cells[:, None] + self.bonds.cells)
        start_sites, end_sites = self.bonds.ends.T

        by_class = {}
        for start, end in combinations_with_replacement(names, 2):
            ends = np.stack([spin_at[start][:, start_sites], spin_at[end][end_cells, end_sites]], axis=-1)
            is_present = ends.min(axis=-1) >= 0  # (cell, bond)
            # Between like spins a bond and its reverse are one. Between unlike ones, it matters which is where.
            firsts = self.classes.min(axis=1) if start == end else self.classes[:, 0]
            for first in np.unique(firsts[is_present.any(axis=0)]).tolist():
                bonds = Bonds(ends, end_supercells).take(is_present & (firsts == first))
                bond_class = BondClass((start, end), int(self.shells[first]), first)
                by_class[bond_class] = bonds if start == end else joined([bonds, bonds.reversed()])
        return by_class

    def unknowns(self, bonds_of_cells: Sequence[dict[BondClass, Bonds]]) -> list[BondClass]:
        """The classes that occur, less those of a lone dopant with its own images, which these cells cannot fix.

        bonds_of_cells: what `between` gives for each supercell.
        """
        hosts = set(self.parent.species)
        unknowns = set()
        for by_class in bonds_of_cells:
            for bond_class, bonds in by_class.items():
                joins_two_spins = (bonds.ends[:, 0] != bonds.ends[:, 1]).any()
                if joins_two_spins or set(bond_class.pair) <= hosts:
                    unknowns.add(bond_class)
        if not unknowns:
            raise InputError("no two spins lie within these shells. Ask for more shells.")
        return sorted(unknowns)

    def distance(self, bond_class: BondClass) -> float:
        """In Å, in the undoped crystal."""
        return float(self.bonds.take(np.array([bond_class.first])).lengths(self.parent)[0])

    def names(self, classes: Sequence[BondClass]) -> list[str]:
        """Like J2(Ni-Ni); inequivalent bonds of one length are J2a, J2b."""
        names = []
        for bond_class in classes:
            alike = [other for other in classes if (other.pair, other.shell) == (bond_class.pair, bond_class.shell)]
            letter = chr(ord("a") + alike.index(bond_class)) if len(alike) > 1 else ""
            names.append(f"J{bond_class.shell}{letter}({'-'.join(bond_class.pair)})")
        return names
