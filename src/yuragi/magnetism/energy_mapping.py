"""Exchange constants from the total energies of spin configurations: E = E₀ − Σ_<ij> J_ij e_i·e_j."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, collect_warnings, located, warn
from yuragi.magnetism.fit_checks import check_fit
from yuragi.magnetism.ordering import listed, mean_field
from yuragi.magnetism.parent import Placement, parent_crystal, place
from yuragi.models.bonds import Bonds, first_shells, symmetry_classes
from yuragi.models.spins import Spin, SpinModel
from yuragi.models.structure import Structure
from yuragi.models.supercell import Supercell
from yuragi.numerics.least_squares import LinearFit, fit_linear, require_rank
from yuragi.numerics.limits import Cost


class Configuration(NamedTuple):
    """A crystal with a sign or a vector on each site, and its total energy in eV."""

    name: str
    structure: Structure
    spins: Array  # for each site a sign or a vector, of any length; zero where there is no moment
    energy: float = 0.0  # eV, of the whole cell

    @property
    def directions(self) -> Array:
        spins = np.asarray(self.spins, float)
        vectors = np.outer(spins, [0, 0, 1]) if spins.ndim == 1 else spins
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-300)


class BondClass(NamedTuple):
    pair: tuple[str, str]  # species, in alphabetical order
    shell: int  # counted between the two sublattices of the undoped crystal
    first: int  # the first of its bonds in that crystal


@dataclass(frozen=True, eq=False)
class Shells:
    """The bonds of an undoped crystal, classed by its space group."""

    parent: Structure
    bonds: Bonds
    shells: Array
    classes: Array  # (n_bonds, 2): of the bond and of its reverse

    @classmethod
    def of(cls, parent: Structure, sites: Collection[int], count: int) -> "Shells":
        """The first `count` shells between each two of the species on these sites."""
        hosts = sorted({parent.species[site] for site in sites})
        own = [[site for site in sorted(sites) if parent.species[site] == host] for host in hosts]
        rows = []
        for starts, ends in combinations_with_replacement(own, 2):
            bonds, shells = first_shells(parent, starts, ends, count)
            rows += [np.column_stack([shells, each.rows]) for each in (bonds, bonds.reversed())]
        table = np.unique(np.vstack(rows), axis=0)
        bonds = Bonds(table[:, 1:3], table[:, 3:])
        classes = symmetry_classes(parent, bonds)
        return cls(parent, bonds, table[:, 0], np.column_stack([classes, classes[bonds.find(bonds.reversed())]]))

    def between(self, where: Placement, species: Sequence[str | None]) -> dict[BondClass, Bonds]:
        """The bonds, in both directions, between placed spins of these species; None marks a site with no spin."""
        supercell, names = where.supercell, sorted({name for name in species if name})
        tables = np.full((len(names), supercell.size, len(self.parent.labels)), -1)
        for i, name in enumerate(species):
            if name:
                tables[names.index(name), where.cells[i], where.sites[i]] = i
        inner, outer = supercell.locate(supercell.cells[:, None] + self.bonds.cells)
        found = {}
        for a, b in combinations_with_replacement(range(len(names)), 2):
            ends = np.stack([tables[a][:, self.bonds.ends[:, 0]], tables[b][inner, self.bonds.ends[:, 1]]], axis=-1)
            classes = self.classes.min(axis=1) if a == b else self.classes[:, 0]
            present = ends.min(axis=-1) >= 0
            for first in np.unique(classes[present.any(axis=0)]).tolist():
                bonds = Bonds(ends, outer).take(present & (classes == first))
                both = bonds if a == b else Bonds(*map(np.vstack, zip(bonds, bonds.reversed(), strict=True)))
                found[BondClass((names[a], names[b]), int(self.shells[first]), first)] = both
        return found

    def unknowns(self, found: Sequence[dict[BondClass, Bonds]]) -> list[BondClass]:
        """The classes that occur, less those of a lone dopant with its own images, which these cells cannot fix."""
        hosts = set(self.parent.species)
        felt = {key for own in found for key, bonds in own.items() if (bonds.ends[:, 0] != bonds.ends[:, 1]).any()}
        return sorted(key for key in {key for own in found for key in own} if key in felt or set(key.pair) <= hosts)

    def distance(self, key: BondClass) -> float:
        return float(self.bonds.take(np.array([key.first])).lengths(self.parent)[0])

    def names(self, keys: Sequence[BondClass]) -> list[str]:
        """Like J2(Ni-Ni); inequivalent bonds of one length are J2a, J2b."""
        alike = [[other for other in keys if other[:2] == key[:2]] for key in keys]
        letters = [chr(ord("a") + own.index(key)) * (len(own) > 1) for key, own in zip(keys, alike, strict=True)]
        return [f"J{key.shell}{letter}({'-'.join(key.pair)})" for key, letter in zip(keys, letters, strict=True)]


@dataclass(frozen=True, eq=False)
class ExchangeFit:
    shells: Shells
    classes: list[BondClass]
    design: Array  # (configurations, classes), ∂E/∂J
    fit: LinearFit  # J in eV
    reference: Configuration  # the one with the most species, and then the first
    magnetic: frozenset[tuple[str, int]]  # the species and parent sites that carry a spin

    @property
    def names(self) -> list[str]:
        return self.shells.names(self.classes)

    def model(self, *, random: bool = False) -> SpinModel:
        """In the reference's own cell; or in the parent's, with its dopants at random. A missing class is zero."""
        structure = self.reference.structure
        where = place(self.shells.parent, structure)
        spins = [Spin(i, name) for i, name in enumerate(structure.species)]
        if random:
            structure, counts = self.shells.parent, Counter(zip(where.sites.tolist(), structure.species, strict=True))
            spins = [Spin(site, name, n / where.supercell.size) for (site, name), n in counts.most_common()]
            where = Placement(Supercell(np.eye(3)), np.array([spin.site for spin in spins]), np.zeros(len(spins), int))
        names = [
            spin.species if (spin.species, site) in self.magnetic else None
            for spin, site in zip(spins, where.sites, strict=True)
        ]
        found, values = self.shells.between(where, names), dict(zip(self.classes, self.fit.values, strict=True))
        if missing := sorted({"-".join(key.pair) for key in found.keys() - values.keys()}):
            warn(
                f"The configurations do not fix every {' or '.join(missing)} coupling. The missing ones are taken as "
                "zero."
            )
        bonds = Bonds(*map(np.vstack, zip(*found.values(), strict=True)))
        if not random:  # `between` counts each site in the supercell at the origin, where it need not have been given
            ideal = self.shells.parent.positions[where.sites] + where.supercell.cells[where.cells]
            apart = structure.positions - ideal @ np.linalg.inv(where.supercell.matrix)
            shifts = np.rint(apart - apart[0]).astype(int)
            bonds = Bonds(bonds.ends, bonds.cells + shifts[bonds.ends[:, 0]] - shifts[bonds.ends[:, 1]])
        exchange = np.concatenate([np.full(len(own.ends), values.get(key, 0.0)) for key, own in found.items()])
        return SpinModel.of(structure, spins, bonds, exchange)

    def warn_of_undecided_order(self, *, random: bool = False) -> None:
        """Warns if a J that its error leaves open, moved by twice that error, changes the ordering vector."""
        values, errors = self.fit.values, self.fit.errors
        if errors is None:
            return
        with collect_warnings():
            q = mean_field(self.model(random=random)).q
        uncertain = [i for i in np.argsort(-errors) if 2 * errors[i] > 0.01 * np.abs(values).max()]
        for i, sign in product(uncertain[:6], (1, -1)):
            moved = values.copy()
            moved[i] += 2 * sign * errors[i]
            with collect_warnings():
                other = mean_field(replace(self, fit=self.fit._replace(values=moved)).model(random=random))
            if other.temperature_at(q) < 0.995 * other.temperature:
                warn(
                    f"The errors of the fit leave the order open: with {self.names[i]} = {1e3 * moved[i]:.3g} meV, "
                    f"two errors away, it has q = {listed(other.q)} and not {listed(q)}."
                )
                return


def _counting_cost(crystal: Shells, places: Sequence[Placement], species: int) -> Cost:
    """Of listing the bonds of every configuration, class by class."""
    bonds = len(crystal.shells) * sum(where.supercell.size for where in places)
    classes = len(np.unique(crystal.classes)) * species
    what = f"shells: the count of {bonds:,} bonds in {len(places)} configurations"
    return Cost(what, "Ask for fewer shells.", 45.0 * bonds, bonds * (3e-7 + 3e-9 * classes))


def fit_exchange(
    configurations: Sequence[Configuration],
    shells: int,
    *,
    energy_error: float | None = None,
    offset_per_cell: bool = False,
) -> ExchangeFit:
    """The J of so many shells, in eV, with their errors. A fit that is untested, poor or loose is warned of.

    energy_error: the noise of one energy, in eV.
    offset_per_cell: compare only energies from the same cell. Otherwise E₀ is a sum over the atoms.
    """
    species = [
        [name if e.any() else None for name, e in zip(own.structure.species, own.directions, strict=True)]
        for own in configurations
    ]
    if not (magnetic := {name for own in species for name in own if name}):
        raise InputError("no site has a spin. Give 1 or −1 for those that do.")
    # The smallest cell of the fewest species is the one least disturbed by dopants.
    simplest = min(configurations, key=lambda own: (len(set(own.structure.species)), len(own.structure.labels)))
    parent = parent_crystal(
        simplest.structure, magnetic if magnetic & set(simplest.structure.species) else simplest.structure.species
    )
    placed: dict[int, Placement] = {}
    for own in configurations:
        if id(own.structure) not in placed:
            with located(own.name):
                placed[id(own.structure)] = place(parent, own.structure)
    places = [placed[id(own.structure)] for own in configurations]
    atoms = [
        Counter(zip(own.structure.species, where.sites.tolist(), map(bool, names), strict=True))
        for own, where, names in zip(configurations, places, species, strict=True)
    ]
    carriers = frozenset((name, site) for own in atoms for name, site, has_spin in own if has_spin)
    crystal = Shells.of(parent, {site for _, site in carriers}, shells)
    _counting_cost(crystal, places, len(magnetic)).require()
    found = [crystal.between(where, names) for where, names in zip(places, species, strict=True)]
    classes = crystal.unknowns(found)
    design = np.zeros((len(configurations), len(classes)))
    for (i, own), (j, key) in product(enumerate(configurations), enumerate(classes)):
        if key in found[i]:
            design[i, j] = -own.directions[found[i][key].ends].prod(axis=1).sum() / 2
    kinds = sorted({(name, has_spin) for own in atoms for name, _, has_spin in own})
    offsets = np.array(
        [[sum(n for key, n in own.items() if key[::2] == kind) for kind in kinds] for own in atoms], float
    )
    if offset_per_cell:
        cells = [(*where.supercell.matrix.ravel(), *row) for where, row in zip(places, offsets, strict=True)]
        offsets = np.array([[own == cell for cell in dict.fromkeys(cells)] for own in cells], float)
    if not classes:
        raise InputError("no two spins lie within these shells. Ask for more shells.")
    cure = "Add configurations, or ask for fewer shells; `propose = true` lists a set that is enough."
    require_rank(design, offsets, crystal.names(classes), cure)
    fit = fit_linear(design, offsets, np.array([own.energy for own in configurations]), energy_error)
    check_fit(fit, design, offsets, crystal.names(classes), energy_error, data="configurations", cure="add a shell")
    reference = max(configurations, key=lambda own: len(set(own.structure.species)))
    return ExchangeFit(crystal, classes, design, fit, reference, carriers)
