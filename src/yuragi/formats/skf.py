"""A model from DFTB's Slater-Koster tables, which are used without charge self-consistency.

Each ordered pair of elements has a file, which `skf_tables` shows and reads. It gives the hoppings and overlaps as
functions of the distance, and a repulsion between the two atoms. That of an element with itself adds the atom's levels.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array, PathName
from yuragi.errors import InputError, located, note
from yuragi.formats.skf_tables import COLUMNS, PairTable, read_pair_table
from yuragi.models.bonds import Bonds, bonds_within
from yuragi.models.electron_lattice import ElectronLattice
from yuragi.models.phonons import Phonons, central_stiffness, masses_of
from yuragi.models.slater_koster import LETTERS, Family, SlaterKoster, one_way
from yuragi.models.structure import Structure
from yuragi.models.tight_binding import Orbital, TightBinding
from yuragi.models.written_out import named_orbitals

_SPLINE_DEGREE = 5  # of the integrals; their second derivatives, which force constants need, are then smooth too


class _Shell(NamedTuple):
    """The s, p or d orbitals of one element."""

    element: str
    momentum: int  # 0, 1 or 2


class _Pair(NamedTuple):
    """Two elements in the order of their file's name, with their sites in the structure."""

    first: str
    second: str
    first_sites: list[int]
    second_sites: list[int]
    table: PairTable


def read_skf(
    files: Sequence[PathName],
    structure: Structure,
    orbitals: Sequence[str],
    *,
    electrons: float | None = None,
    cutoff: float | None = None,
) -> ElectronLattice:
    """The electrons of a structure, with their coupling to its lattice and, if the tables have one, the repulsion.

    files: named like `C-H.skf`; one for each ordered pair of the elements that have orbitals.
    structure: the atoms.
    orbitals: names like `"C:s"` or `"C:p"`, of s, p and d orbitals.
    electrons: per cell, of both spins. By default the atoms are neutral.
    cutoff: the longest bond, Å. By default bonds reach as far as the tables do.
    """
    basis = _basis(structure, orbitals)
    shell_of_orbital = [_shell_of(orbital, structure) for orbital in basis]
    shells = sorted(set(shell_of_orbital))
    pairs = _read_pairs(files, structure, shells)
    masses = masses_of(structure)

    families = []
    for pair in pairs:
        families += _families(pair, _bonds(pair, structure, cutoff), shells)
    if not families:
        raise InputError("no two atoms are within the reach of the tables. Check the structure and `cutoff`.")

    atoms = {pair.first: pair.table for pair in pairs if pair.first == pair.second}
    levels = [atoms[shell.element].levels[shell.momentum] for shell in shell_of_orbital]
    electrons = electrons or _neutral_electrons(structure, shells, atoms)
    on_site = TightBinding(structure, basis, np.zeros((1, 3), int), np.diag(levels)[None], electrons)
    model = ElectronLattice.from_bonds(on_site, SlaterKoster(structure, basis, tuple(families)))
    if len(atoms) > 1:
        note("model", "The tables are used without self-consistent charges, which overrates the transfer of charge.")

    repulsion = _repulsion(pairs, structure, masses)
    return model if repulsion is None else replace(model, repulsion=repulsion)


def _basis(structure: Structure, names: Sequence[str]) -> tuple[Orbital, ...]:
    with located("orbitals"):
        basis = named_orbitals(structure, names)
        for orbital in basis:
            if orbital.name[0] not in LETTERS:
                raise InputError(f"the tables know s, p and d orbitals, and not `{orbital.name}`.")
    return basis


def _shell_of(orbital: Orbital, structure: Structure) -> _Shell:
    assert orbital.site is not None  # it was named by its site
    return _Shell(structure.species[orbital.site], LETTERS.index(orbital.name[0]))


def _read_pairs(files: Sequence[PathName], structure: Structure, shells: list[_Shell]) -> list[_Pair]:
    """Every ordered pair of the elements that have shells."""
    paths = {Path(file).name.split(".")[0]: Path(file) for file in files}  # by names like "C-H"
    sites = {}
    for shell in shells:
        sites[shell.element] = [site for site, element in enumerate(structure.species) if element == shell.element]
    for first, second in product(sites, repeat=2):
        if f"{first}-{second}" not in paths:
            raise InputError(f"skf: {first}-{second}.skf is needed. Add it to the list.")
    pairs = []
    for first, second in product(sites, repeat=2):
        table = read_pair_table(paths[f"{first}-{second}"], is_homonuclear=first == second)
        pairs.append(_Pair(first, second, sites[first], sites[second], table))
    return pairs


def _bonds(pair: _Pair, structure: Structure, cutoff: float | None) -> Bonds:
    """The pair's bonds up to `cutoff`, Å, or the end of its table. One that is too short for the table is refused."""
    table = pair.table
    reach = min(cutoff or np.inf, table.distances[-1])
    bonds = bonds_within(structure, pair.first_sites, pair.second_sites, reach)
    shortest = bonds.lengths(structure).min(initial=np.inf)
    start_of_repulsion = table.repulsion.x[0] if table.repulsion else 0
    if shortest < max(table.distances[0], start_of_repulsion):
        raise InputError(
            f"{pair.first} and {pair.second} are {shortest:.3g} Å apart, nearer than their table goes. Check the "
            "structure."
        )
    return bonds


def _families(pair: _Pair, bonds: Bonds, shells: list[_Shell]) -> list[Family]:
    """The bonds with their integrals, once for each two shells of the model that this pair's file joins."""
    from scipy.interpolate import make_interp_spline

    if not len(bonds.ends):
        return []
    families = []
    for momenta, columns in COLUMNS.items():
        start = _Shell(pair.first, momenta[0])
        end = _Shell(pair.second, momenta[1])
        if start not in shells or end not in shells:
            continue
        if start.momentum == end.momentum and pair.first > pair.second:
            continue  # A-B and B-A both hold these integrals, and one is enough
        integrals = pair.table.integrals[:, :, columns]
        sigma_pi_delta = np.pad(integrals, [(0, 0), (0, 0), (0, 3 - len(columns))])  # (distance, 2, 3)
        radial = make_interp_spline(pair.table.distances, sigma_pi_delta, _SPLINE_DEGREE)
        families.append(Family(one_way(bonds, momenta), momenta, radial))
    return families


def _neutral_electrons(structure: Structure, shells: list[_Shell], atoms: dict[str, PairTable]) -> float:
    """The electrons per cell that neutral atoms have in these shells."""
    electrons = 0.0
    for element, momentum in shells:
        electrons += atoms[element].occupations[momentum] * structure.species.count(element)
    return float(electrons)


def _repulsion(pairs: list[_Pair], structure: Structure, masses: Array) -> Phonons | None:
    """The force constants of all pairs' repulsions, for atoms of these masses, (site,).

    None for a set that is made for bands alone, which has no repulsion, or one of zeros.
    """
    springs = []
    has_force = False
    for pair in pairs:
        energy = pair.table.repulsion
        if energy is None:
            return None
        has_force |= bool(energy.c.any())
        bonds = bonds_within(structure, pair.first_sites, pair.second_sites, energy.x[-1])
        r = bonds.lengths(structure)  # (bond,), Å
        along = energy(r, 2)  # the stiffness along each bond, V″, eV/Å²
        across = energy(r, 1) / r  # and that across it, V′/r
        stiffness = central_stiffness(bonds.vectors(structure), along, across)
        springs.append(Phonons.from_springs(structure, masses, bonds, stiffness / 2))  # each bond comes up twice
    return reduce(Phonons.plus, springs) if has_force else None
