"""Exchange constants from the total energies of spin configurations: E = E₀ − Σ_<ij> J_ij e_i·e_j.

Each configuration is placed in one undoped crystal, whose symmetry says which bonds share a J. The energy is linear in
those, and in E₀, so they follow by least squares.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, collect_warnings, located, note, warn
from yuragi.magnetism.bond_classes import BondClass, Shells, joined
from yuragi.magnetism.configurations import Configuration, completed
from yuragi.magnetism.fit_checks import check_fit
from yuragi.magnetism.ordering import listed, mean_field
from yuragi.magnetism.parent import Placement, parent_crystal, place
from yuragi.models.arguments import as_array, require_above_zero
from yuragi.models.bonds import Bonds
from yuragi.models.spins import Spin, SpinModel
from yuragi.models.structure import Structure
from yuragi.models.supercell import Supercell
from yuragi.numerics.least_squares import LinearFit, fit_linear, require_rank
from yuragi.numerics.limits import Cost

_NEGLIGIBLE = 0.01  # of the largest J; a smaller error or change of a J is not worth a warning
_MOST_TRIED = 6  # of the J with the largest errors, since each costs two searches of the zone
_OTHER_ORDER = 0.995  # a wave vector that orders below this share of the highest temperature has lost its place


class FittedCoupling(NamedTuple):
    """The J of one class of bonds."""

    name: str  # like "J2(Ni-Ni)"
    pair: tuple[str, str]  # species, in alphabetical order
    shell: int
    distance: float  # Å
    J: float  # eV, for unit spins and each bond once
    error: float | None  # eV, one standard deviation; None if nothing tells the noise


@dataclass(frozen=True, eq=False)
class ExchangeFit:
    """The `couplings` that fit some energies, and the `spin_model` that they make."""

    shells: Shells
    classes: list[BondClass]
    design: Array  # (configuration, class), ∂E/∂J
    fit: LinearFit  # J in eV
    reference: Configuration  # the one with the most species, and then the first
    magnetic: frozenset[tuple[str, int]]  # the species and parent sites that carry a spin
    configurations: tuple[Configuration, ...] = ()  # as they were fitted, with a spin or zero on every site

    @property
    def names(self) -> list[str]:
        return self.shells.names(self.classes)

    @property
    def couplings(self) -> list[FittedCoupling]:
        """By pair of species, and then by distance."""
        couplings = []
        for i, (name, bond_class) in enumerate(zip(self.names, self.classes, strict=True)):
            distance = self.shells.distance(bond_class)
            J = float(self.fit.values[i])
            error = None if self.fit.errors is None else float(self.fit.errors[i])
            couplings.append(FittedCoupling(name, bond_class.pair, bond_class.shell, distance, J, error))
        return couplings

    def spin_model(self, *, random: bool = True) -> SpinModel:
        """The model to go on with. A model holds no errors, so those that matter to its order and Tc are warned of.

        random: spread the dopants at random over the undoped crystal; otherwise keep them as in the `reference`.
        """
        model = self.model(random=random)
        self._warn_of_errors(random=random)
        return model

    def model_if_any(self, *, random: bool) -> tuple[SpinModel | None, list[str]]:
        """For a caller who may want only the J: the `spin_model` and its warnings, or None with a note of why."""
        try:
            with collect_warnings() as cautions:
                return self.spin_model(random=random), cautions
        except InputError as refusal:
            note("spins", f"No spin model follows from this fit, so none is handed on: {refusal}")
            return None, []

    def structure(self, *, random: bool = False) -> Structure:
        """That of the `model`."""
        return self.shells.parent if random else self.reference.structure

    def model(self, *, random: bool = False) -> SpinModel:
        """In the reference's own cell; or in the parent's, with its dopants at random. A missing class is zero."""
        spins, placement = self._random_spins() if random else self._ordered_spins()
        species = [
            spin.species if (spin.species, site) in self.magnetic else None
            for spin, site in zip(spins, placement.sites, strict=True)
        ]
        by_class = self.shells.between(placement, species)
        fitted = dict(zip(self.classes, self.fit.values, strict=True))
        if missing := sorted({"-".join(bond_class.pair) for bond_class in by_class.keys() - fitted.keys()}):
            warn(
                f"The configurations do not fix every {' or '.join(missing)} coupling. The missing ones are taken as "
                "zero."
            )
        bonds = joined(by_class.values())
        if not random:
            bonds = self._between_given_positions(bonds, placement)
        counts = [len(members.ends) for members in by_class.values()]
        exchange = np.repeat([fitted.get(bond_class, 0.0) for bond_class in by_class], counts)
        return SpinModel.of(self.structure(random=random), spins, bonds, exchange)

    def _ordered_spins(self) -> tuple[list[Spin], Placement]:
        """One on each site of the reference."""
        structure = self.reference.structure
        spins = [Spin(site, name) for site, name in enumerate(structure.species)]
        return spins, place(self.shells.parent, structure)

    def _random_spins(self) -> tuple[list[Spin], Placement]:
        """On each site of the parent, every species in the share that it has there in the reference."""
        ordered, placement = self._ordered_spins()
        counts = Counter(zip(placement.sites.tolist(), (spin.species for spin in ordered), strict=True))
        spins = [Spin(site, name, count / placement.supercell.size) for (site, name), count in counts.most_common()]
        sites = np.array([spin.site for spin in spins])
        return spins, Placement(Supercell(np.eye(3)), sites, np.zeros_like(sites))

    def _between_given_positions(self, bonds: Bonds, placement: Placement) -> Bonds:
        """`Shells.between` counts each site in the supercell at the origin, where it need not have been given."""
        supercell = placement.supercell
        ideal = self.shells.parent.positions[placement.sites] + supercell.cells[placement.cells]
        apart = self.reference.structure.positions - ideal @ np.linalg.inv(supercell.matrix)
        shifts = np.rint(apart - apart[0]).astype(int)
        return Bonds(bonds.ends, bonds.cells + shifts[bonds.ends[:, 0]] - shifts[bonds.ends[:, 1]])

    def _warn_of_errors(self, *, random: bool) -> None:
        """Warns if the errors of J matter to the Tc of the `model`, or to its order."""
        if self.fit.errors is None:
            return
        share = self.fit.errors.max() / np.abs(self.fit.values).max()
        if share > _NEGLIGIBLE:
            warn(f"The error of Tc leaves out that of the couplings, which is about {share:.0%} of the largest.")
        self.warn_of_undecided_order(random=random)

    def warn_of_undecided_order(self, *, random: bool = False) -> None:
        """Warns if a J that its error leaves open, moved by twice that error, changes the ordering vector."""
        values, errors = self.fit.values, self.fit.errors
        if errors is None:
            return
        uncertain = [i for i in np.argsort(-errors) if 2 * errors[i] > _NEGLIGIBLE * np.abs(values).max()]
        if not uncertain:
            return
        with collect_warnings():
            q = mean_field(self.model(random=random)).q
        for i, sign in product(uncertain[:_MOST_TRIED], (1, -1)):
            moved = values.copy()
            moved[i] += 2 * sign * errors[i]
            with collect_warnings():
                rival = mean_field(replace(self, fit=self.fit._replace(values=moved)).model(random=random))
            if rival.temperature_at(q) < _OTHER_ORDER * rival.temperature:
                warn(
                    f"The errors of the fit leave the order open: with {self.names[i]} = {1e3 * moved[i]:.3g} meV, "
                    f"two errors away, it has q = {listed(rival.q)} and not {listed(q)}."
                )
                return


def fit_exchange(
    configurations: Sequence[Configuration],
    shells: int,
    *,
    energy_error: float | None = None,
    offset_per_cell: bool = False,
    magnetic: Collection[str] | None = None,
) -> ExchangeFit:
    """The J of so many shells, in eV, with their errors. A fit that is untested, poor or loose is warned of.

    configurations: of one crystal, in any of its supercells, with or without dopants.
    shells: the distances to fit, between each two sublattices of the undoped crystal.
    energy_error: the noise of one energy, in eV.
    offset_per_cell: compare only energies from the same cell. Otherwise E₀ is a sum over the atoms.
    magnetic: the species, or labels of a file, that carry a spin. The configurations may then leave out other sites.

    Energies that do not fix every J are refused, with the combinations that they do fix.
    """
    if energy_error:
        require_above_zero("energy_error", energy_error, "eV")
    configurations = completed(configurations, magnetic)
    species = [_species_of_spins(configuration) for configuration in configurations]
    spin_species = {name for names in species for name in names if name}
    if not spin_species:
        raise InputError("no site has a spin. Give 1 or −1 for those that do.")
    parent = _common_parent(configurations, spin_species)
    placements = _placements(parent, configurations)
    carriers = _carriers(species, placements)

    crystal = Shells.of(parent, {site for _, site in carriers}, shells)
    _counting_cost(crystal, placements, len(spin_species)).require()
    bonds = [crystal.between(placement, names) for placement, names in zip(placements, species, strict=True)]
    classes = crystal.unknowns(bonds)
    design = _design(configurations, bonds, classes)
    offsets = _atom_counts(configurations, species)
    if offset_per_cell:
        offsets = _cell_indicators(placements, offsets)

    unknowns = crystal.names(classes)
    cure = "Add configurations, or ask for fewer shells; `propose = true` lists a set that is enough."
    require_rank(design, offsets, unknowns, cure)
    stated = [configuration.energy for configuration in configurations]
    energies = as_array("configurations", stated, (None,), "the `energy` of each, in eV")
    fit = fit_linear(design, offsets, energies, energy_error)
    check_fit(fit, design, offsets, unknowns, energy_error, data="configurations", cure="add a shell")
    reference = max(configurations, key=lambda configuration: len(set(configuration.structure.species)))
    return ExchangeFit(crystal, classes, design, fit, reference, carriers, tuple(configurations))


def _species_of_spins(configuration: Configuration) -> list[str | None]:
    """Of each site; None where there is no spin."""
    on_sites = zip(configuration.structure.species, configuration.directions, strict=True)
    return [name if direction.any() else None for name, direction in on_sites]


def _common_parent(configurations: Sequence[Configuration], magnetic: set[str]) -> Structure:
    """From the smallest cell of the fewest species, which is the one least disturbed by dopants."""
    structures = (configuration.structure for configuration in configurations)
    simplest = min(structures, key=lambda structure: (len(set(structure.species)), len(structure.labels)))
    return parent_crystal(simplest, magnetic if magnetic & set(simplest.species) else simplest.species)


def _placements(parent: Structure, configurations: Sequence[Configuration]) -> list[Placement]:
    """A structure that several configurations share is searched for once."""
    placed: dict[Structure, Placement] = {}
    for configuration in configurations:
        if configuration.structure not in placed:
            with located(configuration.name):
                placed[configuration.structure] = place(parent, configuration.structure)
    return [placed[configuration.structure] for configuration in configurations]


def _carriers(species: Sequence[list[str | None]], placements: Sequence[Placement]) -> frozenset[tuple[str, int]]:
    """Each species with each site of the parent on which some configuration gives it a spin."""
    return frozenset(
        (name, site)
        for names, placement in zip(species, placements, strict=True)
        for name, site in zip(names, placement.sites.tolist(), strict=True)
        if name
    )


def _counting_cost(crystal: Shells, placements: Sequence[Placement], species: int) -> Cost:
    """Of listing the bonds of every configuration, class by class."""
    bonds = len(crystal.shells) * sum(placement.supercell.size for placement in placements)
    classes = len(np.unique(crystal.classes)) * species
    what = f"shells: the count of {bonds:,} bonds in {len(placements)} configurations"
    return Cost(what, "Ask for fewer shells.", memory=45.0 * bonds, seconds=bonds * (3e-7 + 3e-9 * classes))


def _design(
    configurations: Sequence[Configuration], bonds: Sequence[dict[BondClass, Bonds]], classes: Sequence[BondClass]
) -> Array:
    """∂E/∂J = −Σ_<ij> e_i·e_j over the bonds of each class, (configuration, class)."""
    design = np.zeros((len(configurations), len(classes)))
    for row, configuration, by_class in zip(design, configurations, bonds, strict=True):
        directions = configuration.directions
        for column, bond_class in enumerate(classes):
            if bond_class in by_class:  # its bonds are listed in both directions
                row[column] = -directions[by_class[bond_class].ends].prod(axis=1).sum() / 2
    return design


def _atom_counts(configurations: Sequence[Configuration], species: Sequence[list[str | None]]) -> Array:
    """The columns of an E₀ that is a sum over atoms, (configuration, kind). With and without a spin are two kinds."""
    counts = [
        Counter(zip(configuration.structure.species, map(bool, names), strict=True))
        for configuration, names in zip(configurations, species, strict=True)
    ]
    kinds = sorted(set().union(*counts))
    return np.array([[count[kind] for kind in kinds] for count in counts], float)


def _cell_indicators(placements: Sequence[Placement], atom_counts: Array) -> Array:
    """The columns of one E₀ for each supercell and composition, (configuration, cell)."""
    cells = [
        (*placement.supercell.matrix.ravel(), *counts)
        for placement, counts in zip(placements, atom_counts, strict=True)
    ]
    distinct = list(dict.fromkeys(cells))
    return np.array([[cell == other for other in distinct] for cell in cells], float)
