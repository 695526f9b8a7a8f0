"""Harmonic force constants, C_xy(q) = Σ_R Φ(0x, Ry) exp(2πi q·R); x runs over the atoms and their three directions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from ase.data import atomic_masses, atomic_numbers

from yuragi._types import Array
from yuragi.errors import InputError, located, suggest, warn
from yuragi.models.arguments import as_array, require_above_zero
from yuragi.models.bonds import Bonds, one_shell
from yuragi.models.dipoles import Dipoles, is_gamma
from yuragi.models.mesh import Mesh
from yuragi.models.site_names import by_breadth
from yuragi.models.structure import NEIGHBOURS, Structure, reduced_basis, require_structure
from yuragi.models.supercell import match_sites
from yuragi.models.tight_binding import fourier_sum, gather_cells, sum_terms
from yuragi.units import HBAR_OMEGA

# How far force constants may be from the description of the crystal that they are put on.
_SAME_PLACE = 0.1  # Å, for an atom
_SAME_CELL = 0.01  # relative, for a lattice vector

_EQUALLY_SHORT = 1e-4  # Å, of two images of a bond


def masses_of(structure: Structure, given: Mapping[str, float] | None = None, known: Array | None = None) -> Array:
    """In amu: those given by label or species, else the known or the standard ones; NaN for a site with no element."""
    standard = [atomic_masses[atomic_numbers[name]] if name else np.nan for name in structure.elements]
    masses = np.array(standard if known is None else known, float)
    for sites, mass in by_breadth(structure, given or {}):
        require_above_zero("masses", mass, "amu")
        masses[sites] = mass
    return masses


def sites_of(structure: Structure, name: str) -> list[int]:
    """Those of this species, or else those that the label stands for."""
    sites = [site for site, species in enumerate(structure.species) if species == name] or structure.sites_named(name)
    if sites:
        return sites
    known = (*structure.species, *structure.aliases, *structure.labels)
    raise InputError(f"there is no site `{name}`. {suggest(name, known)}")


def joined(lists: Sequence[Bonds]) -> Bonds:
    """Several lists of bonds as one."""
    return Bonds(np.vstack([bonds.ends for bonds in lists]), np.vstack([bonds.cells for bonds in lists]))


def signed_energies(squares: Array) -> Array:
    """ħω in eV from ω² in eV/Å²/amu. A negative one stands for ω² < 0."""
    return HBAR_OMEGA * np.sign(squares) * np.sqrt(np.abs(squares))


@dataclass(frozen=True, eq=False)
class Phonons:
    """Harmonic force constants, with the masses.

    In a polar crystal `constants` are only the short-ranged part, and `at` adds the forces between the `dipoles`.
    """

    structure: Structure
    masses: Array  # (n_atoms,), amu
    cells: Array  # (n_R, 3)
    constants: Array  # (n_R, 3n, 3n), eV/Å²
    mesh: Mesh | None = None  # the wave vectors at which they were computed, if they are interpolated
    dipoles: Dipoles | None = None
    bare: bool | None = None  # True if the electrons' χ is still to be added, False if they hold it; None if unknown

    @classmethod
    def from_mesh(cls, structure: Structure, masses: Array, mesh: Mesh, values: Array) -> "Phonons":
        """From C(q) on a mesh. Each constant goes to the shortest image of its bond; equally short ones share it."""
        n = len(masses)
        terms = np.fft.fftn(values.reshape(*mesh.shape, -1), axes=(0, 1, 2), norm="forward").real
        terms = terms.reshape(-1, n, 3, n, 3)
        cells = mesh.steps @ (mesh.supercell // np.array(mesh.shape)[:, None])  # one image of each term's
        periods = reduced_basis(mesh.supercell @ structure.cell) @ mesh.supercell
        ends, image_cells, blocks = [], [], []
        for i, j in np.ndindex(n, n):
            apart = structure.positions[j] - structure.positions[i]
            near = cells - np.rint((cells + apart) @ np.linalg.inv(periods)).astype(int) @ periods
            images = near[:, None] + NEIGHBOURS @ periods  # (term, image, 3)
            lengths = np.linalg.norm((images + apart) @ structure.cell, axis=2)
            is_shortest = lengths < lengths.min(axis=1, keepdims=True) + _EQUALLY_SHORT
            term = is_shortest.nonzero()[0]  # of each image that is kept
            ends.append(np.tile([i, j], (len(term), 1)))
            image_cells.append(images[is_shortest])
            blocks.append(terms[term, i, :, j] / is_shortest.sum(axis=1)[term, None, None])
        pairs = Bonds(np.vstack(ends), np.vstack(image_cells))
        return replace(cls.from_blocks(structure, masses, pairs, np.vstack(blocks)), mesh=mesh)

    @classmethod
    def from_supercell(
        cls, structure: Structure, masses: Array, matrix: Array, points: Array, rows: Array
    ) -> "Phonons":
        """From Φ, (site, atom, 3, 3), between the sites and a supercell's atoms, which lie at fractional `points`."""
        sites, cells, _ = match_sites(structure.cell, points, structure.positions)
        terms = np.zeros((len(points), len(masses), 3, len(masses), 3))
        terms[np.arange(len(points)), :, :, sites] = rows.swapaxes(0, 1)
        mesh = Mesh.of_supercell(matrix)
        values = mesh.evaluate(cells, terms.reshape(len(points), 3 * len(masses), -1))
        return cls.from_mesh(structure, masses, mesh, values)

    @classmethod
    def from_blocks(cls, structure: Structure, masses: Array, pairs: Bonds, blocks: Array) -> "Phonons":
        """The symmetric part of a sum of 3 × 3 blocks Φ(0i, Rj)."""
        rows, columns = 3 * pairs.ends.T[..., None, None] + np.indices((3, 3))[:, None]
        cells, terms = sum_terms(pairs.cells.repeat(9, axis=0), rows, columns, blocks, 3 * len(masses))
        return cls(structure, masses, cells, (terms + terms[::-1].swapaxes(1, 2)).real / 2)

    @classmethod
    def from_springs(cls, structure: Structure, masses: Array, bonds: Bonds, stiffness: Array) -> "Phonons":
        """Each listed bond costs ½ δ·Kδ for the change δ of its vector; K is (n_bonds, 3, 3)."""
        # −K joins the two atoms, in both directions, and +K holds each to its own site.
        ends = np.vstack([bonds.ends, bonds.ends[:, ::-1], bonds.ends[:, [0, 0]], bonds.ends[:, [1, 1]]])
        cells = np.vstack([bonds.cells, -bonds.cells, 0 * bonds.cells, 0 * bonds.cells])
        blocks = np.vstack([-stiffness, -stiffness, stiffness, stiffness])
        return cls.from_blocks(structure, masses, Bonds(ends, cells), blocks)

    def at(self, q: Array, directions: Array | None = None) -> Array:
        """C(q) in eV/Å², (n_q, 3n, 3n).

        q: reduced wave vectors, (n_q, 3).
        directions: along which each q is approached, (n_q, 3) or (3,), reduced. They matter only at Γ of a polar
            crystal, which without one has no macroscopic field, and so no LO-TO splitting.
        """
        matrices = fourier_sum(q, self.cells, self.constants)
        if self.dipoles:
            matrices += self.dipoles.at(q)
        if self.dipoles and directions is not None:
            points = np.reshape(q, (-1, 3))
            at_gamma = is_gamma(points)
            matrices[at_gamma] += self.dipoles.field(np.broadcast_to(directions, points.shape)[at_gamma])
        return matrices

    def per_mass(self, matrices: Array) -> Array:
        """M^−½ C M^−½, for matrices (..., 3n, 3n)."""
        roots = np.sqrt(self.masses.repeat(3))
        return matrices / np.outer(roots, roots)

    def energies(self, q: Array, directions: Array | None = None) -> Array:
        """ħω in eV, (n_q, 3n), ascending. The arguments are those of `at`."""
        return signed_energies(np.linalg.eigvalsh(self.per_mass(self.at(q, directions))))

    def plus(self, other: "Phonons", factor: float = 1.0) -> "Phonons":
        """These force constants and `factor` times the others. Only one of the two may have Born charges.

        Whether the sum is `bare` is not known.
        """
        if other.dipoles and (self.dipoles or factor != 1):
            raise InputError("the dipole forces of Born charges cannot be scaled or added to others. Leave them out.")
        cells, places = gather_cells(np.vstack([self.cells, other.cells]))
        constants = np.zeros((len(cells), *self.constants.shape[1:]))
        np.add.at(constants, places, np.concatenate([self.constants, factor * other.constants]))
        return replace(self, cells=cells, constants=constants, dipoles=self.dipoles or other.dipoles, bare=None)

    def with_sum_rule(self) -> "Phonons":
        """A uniform shift costs nothing: what it did cost is projected out of the on-site cell.

        Born charges are made to add up to zero, in a way that keeps C(q) on the mesh.
        """
        neutral = self._with_dipoles(self.dipoles.neutral()) if self.dipoles else self
        shifts = np.tile(np.eye(3), (len(self.masses), 1)) / len(self.masses) ** 0.5
        rest = np.eye(len(shifts)) - shifts @ shifts.T
        total = neutral.at(np.zeros(3))[0].real
        on_site = Phonons(self.structure, self.masses, np.zeros((1, 3), int), (rest @ total @ rest - total)[None])
        return replace(neutral.plus(on_site), bare=self.bare)

    def _with_dipoles(self, dipoles: Dipoles) -> "Phonons":
        """With other Born charges. The short-ranged constants make up for the change at the points of the mesh."""
        changed = replace(self, dipoles=dipoles)
        if self.mesh is None or self.dipoles is None:
            return changed
        lost = self.dipoles.at(self.mesh.points) - dipoles.at(self.mesh.points)
        return changed.plus(Phonons.from_mesh(self.structure, self.masses, self.mesh, lost))

    def blocks(self) -> tuple[Bonds, Array]:
        """Every pair of atoms 0i and Rj, and its block of `constants`, (pair, 3, 3)."""
        n = len(self.masses)
        cell, i, j = np.indices((len(self.cells), n, n)).reshape(3, -1)
        return Bonds(np.column_stack([i, j]), self.cells[cell]), self.constants.reshape(-1, n, 3, n, 3)[cell, i, :, j]

    def on(self, structure: Structure) -> "Phonons":
        """With the atoms in the order and the cells of another description of the same crystal."""
        sites, shifts = _places_in(structure, self.structure)
        pairs, blocks = self.blocks()
        first, second = pairs.ends.T
        moved_pairs = Bonds(sites[pairs.ends], pairs.cells + shifts[second] - shifts[first])
        order = np.argsort(sites)
        dipoles = self.dipoles and replace(
            self.dipoles, positions=(self.dipoles.positions - shifts)[order], charges=self.dipoles.charges[order]
        )
        moved = self.from_blocks(structure, self.masses[order], moved_pairs, blocks)
        return replace(moved, mesh=self.mesh, dipoles=dipoles, bare=self.bare)


def have_same_sites(first: Structure, second: Structure) -> bool:
    """Whether two structures have one cell, with their sites at the same places and in the same order."""
    if first.positions.shape != second.positions.shape:
        return False
    return bool(max(np.abs(first.cell - second.cell).max(), np.abs(first.xyz - second.xyz).max()) < _SAME_PLACE)


def _places_in(wanted: Structure, given: Structure) -> tuple[Array, Array]:
    """For each atom of the given structure, its site in the wanted one and that site's cell: (n,) and (n, 3)."""
    cure = "Use force constants of the model's own cell, with the same axes."
    strains = np.linalg.norm(given.cell - wanted.cell, axis=1) / np.linalg.norm(wanted.cell, axis=1)
    if strains.max() > _SAME_CELL or len(given.labels) != len(wanted.labels):
        theirs, ours = (f"{len(one.labels)} atoms in {(one.cell.round(3) + 0).tolist()} Å" for one in (given, wanted))
        raise InputError(f"the force constants are for another cell: {theirs}, against {ours}. {cure}")
    for origin in wanted.positions - given.positions[0]:
        sites, shifts, distances = match_sites(wanted.cell, given.positions + origin, wanted.positions)
        are_alike = all(
            not element or wanted.elements[site] in (None, element)
            for site, element in zip(sites, given.elements, strict=True)
        )
        if distances.max() < _SAME_PLACE and are_alike and len(set(sites)) == len(sites):
            return sites, shifts
    raise InputError(f"the force constants are for another cell: their atoms lie elsewhere. {cure}")


class Spring(NamedTuple):
    """Between all atoms of a pair at one distance, in eV/Å²: along the bond and across it."""

    pair: Sequence[str]
    longitudinal: float
    transverse: float = 0.0
    shell: int | None = None
    distance: float | None = None


def central_stiffness(vectors: Array, along: Array | float, across: Array | float) -> Array:
    """K = along nn + across (1 − nn), (bond, 3, 3), for the directions n of these vectors, (bond, 3)."""
    n = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    outer = n[:, :, None] * n[:, None]
    return np.reshape(along, (-1, 1, 1)) * outer + np.reshape(across, (-1, 1, 1)) * (np.eye(3) - outer)


def spring_bonds(structure: Structure, springs: Sequence[Spring]) -> list[Bonds]:
    """The bonds of each spring, in one direction. Springs on one bond add, which is warned of."""
    listed = []
    for number, spring in enumerate(springs):
        with located(f"springs[{number}]"):
            first, second = (sites_of(structure, name) for name in spring.pair)
            bonds = one_shell(structure, first, second, spring.shell, spring.distance)
        listed.append(bonds.take(bonds.is_forward | (bonds.find(bonds.reversed()) < 0)))
    lengths = [bonds.lengths(structure) for bonds in listed]
    for row, other in combinations(range(len(springs)), 2):
        if lengths[row].min() > lengths[other].max() + 1e-9 or lengths[other].min() > lengths[row].max() + 1e-9:
            continue  # bonds of different lengths are different
        is_shared = np.maximum(listed[other].find(listed[row]), listed[other].find(listed[row].reversed())) >= 0
        if is_shared.any():
            warn(f"springs[{row}] and springs[{other}] share bonds, on which they were added. Give each bond one row.")
    return listed


def from_springs(structure: Structure, springs: Sequence[Spring], masses: Array | None = None) -> Phonons:
    """The force constants of central springs. The masses are the standard ones unless given."""
    require_structure(structure)
    masses = masses_of(structure) if masses is None else np.asarray(masses, float)
    for number, spring in enumerate(springs):
        as_array(f"springs[{number}]", [spring.longitudinal, spring.transverse], (2,), "its stiffnesses in eV/Å²")
    listed = spring_bonds(structure, springs)
    stiffness = [
        central_stiffness(bonds.vectors(structure), spring.longitudinal, spring.transverse)
        for bonds, spring in zip(listed, springs, strict=True)
    ]
    return Phonons.from_springs(structure, masses, joined(listed), np.vstack(stiffness))
