"""A crystal's bands in the summed potentials of its free atoms, at any k. Atomic units.

Hartree-Fock knows only the points of its mesh, and opens a gap there at any filling. These bands are rough, but they
cost a second for the whole zone. So they tell whether the mesh misses a Fermi surface, the band edges, or energy.
"""

from typing import Any, NamedTuple

import numpy as np
from ase.data import atomic_numbers

from yuragi._types import Array
from yuragi.errors import warn
from yuragi.models.mesh import Mesh
from yuragi.models.structure import NEIGHBOURS, Structure
from yuragi.models.tight_binding import fourier_sum
from yuragi.quantum_nuclei.system import System
from yuragi.units import BOHR, HARTREE

_EXPONENTS = 0.12 * 3.0 ** np.arange(14)[::-1]  # of the Gaussians that stand for an atom's potential, 1/bohr²
_TAIL = 4.5  # bohr; the potentials end here, since their tails add up to little but a constant in a solid
_NEARLY_DEPENDENT = 1e-3  # an eigenvalue of the overlap, below which a combination is pushed out of the bands
_HOPS = 1e-4  # an overlap or a hopping that makes a lattice vector worth sampling
_DENSE_PERIOD = 45.0  # bohr, of the mesh that stands for the whole zone

_METALLIC = 0.1 / HARTREE  # a gap below this is none
_ENERGY_TOLERANCE = 1e-3  # Ha for each atom
_GAP_TOLERANCE = 0.5 / HARTREE  # by which the gap on the mesh may be wider
_IMAGE_TOLERANCE = 0.01  # the overlap of a function with its image one period of the mesh away


class MeshErrors(NamedTuple):
    """In Hartree, of the bands of free atoms."""

    gap: float | None  # over the whole zone, negative if bands overlap; None if the basis has no empty level
    gap_error: float | None  # by so much the gap on the mesh is wider
    energy_error: float  # the filled levels' sum on the mesh less that over the zone, per cell


def _potential(element: str) -> tuple[list[Any], float]:
    """Z_eff(r)/r of a free atom as one contracted s shell for PySCF, which normalises it; and the norm that it had."""
    from pyscf.dft.sap import sap_effective_charge

    r = np.geomspace(1e-3, 2 * _TAIL, 400)
    values = sap_effective_charge(atomic_numbers[element], r) / r * np.exp(-((r / _TAIL) ** 4))
    weights = r**1.5  # each radius counts by its volume
    heights = np.linalg.lstsq(np.exp(-np.outer(r**2, _EXPONENTS)) * weights[:, None], values * weights, rcond=None)[0]
    norm = np.sqrt(heights @ (np.pi / np.add.outer(_EXPONENTS, _EXPONENTS)) ** 1.5 @ heights)
    coefficients = heights * (np.pi / (2 * _EXPONENTS)) ** 0.75
    return [[0, *np.column_stack([_EXPONENTS, coefficients]).tolist()]], float(norm)


class FreeAtomBands:
    """Wave vectors are reduced in the system's shortest lattice vectors, so that its choice of cell does not matter."""

    def __init__(self, system: System) -> None:
        from pyscf.pbc import gto
        from pyscf.pbc.df.incore import aux_e2

        self.lattice = system.lattice
        species = system.structure.species
        positions = (system.xyz - system.xyz[0]) @ np.linalg.inv(self.lattice)
        positions -= np.rint(positions)
        xyz = positions @ self.lattice
        atoms = list(zip(species, xyz, strict=True))
        options = {"atom": atoms, "a": self.lattice, "unit": "bohr", "precision": 1e-6, "verbose": 0}
        cell = gto.M(basis=system.electrons().basis, cart=system.cartesian, **options)
        shells = {element: _potential(element) for element in set(species)}
        wells = gto.M(basis={element: shell for element, (shell, _) in shells.items()}, cart=cell.cart, **options)
        self.filled = cell.nelectron // 2

        # A mesh with twice the reach of the overlaps as its period gives H and S in real space, and so at any k.
        widest = min(cell.bas_exp(shell).min() for shell in range(cell.nbas))
        reach = np.sqrt(-2 * np.log(_HOPS) / widest) + np.linalg.norm(xyz[:, None] - xyz, axis=2).max()
        mesh = Mesh(tuple(np.ceil(2 * reach / np.linalg.norm(self.lattice, axis=1))))
        half = np.flatnonzero(mesh.negatives >= np.arange(mesh.size))  # −k gives the conjugate
        k = mesh.points[half] @ cell.reciprocal_vectors()
        overlap, kinetic = (np.array(cell.pbc_intor(name, kpts=k)) for name in ("int1e_ovlp", "int1e_kin"))
        attraction = aux_e2(cell, wells, "int3c1e", kptij_lst=np.stack([k, k], axis=1))  # (k, μν, atom)
        attraction = (attraction @ [shells[element][1] for element in species]).reshape(overlap.shape)

        matrices = np.empty((mesh.size, 2, cell.nao, cell.nao), complex)
        matrices[half] = np.stack([kinetic - attraction, overlap], axis=1)
        matrices[mesh.negatives[half]] = matrices[half].conj()
        lattice = Structure(self.lattice * BOHR, np.zeros((1, 3)), ("X",))
        self._cells, terms = mesh.fourier_terms(lattice, matrices)
        self._hoppings, self._overlaps = terms.real.swapaxes(0, 1)
        is_bonded = np.abs(terms).max(axis=(1, 2, 3)) > _HOPS
        self.hops = self._cells[is_bonded].any(axis=0)  # (3,): whether electrons hop along each lattice vector

    def overlap_with_images(self, k: Array) -> float:
        """The largest overlap of a function with its own image under the periods of the mesh whose points are k."""
        terms = np.abs(np.diagonal(self._overlaps, axis1=1, axis2=2)).max(axis=1)
        is_period = np.cos(2 * np.pi * k @ self._cells.T).mean(axis=0) > 0.5
        return float(terms[is_period & self._cells.any(axis=1)].max(initial=0))

    def levels(self, k: Array) -> Array:
        """The filled ones and the next, if there is one, (k, level)."""
        blocks = np.array_split(k, 1 + len(k) * self._hoppings[0].size // 10**6)
        return np.vstack([self._solve(block)[:, : self.filled + 1] for block in blocks if len(block)])

    def _solve(self, k: Array) -> Array:
        sizes, vectors = np.linalg.eigh(fourier_sum(k, self._cells, self._overlaps))
        sizes = np.maximum(sizes, 0.03 * _NEARLY_DEPENDENT)
        X = vectors / np.sqrt(sizes)[:, None]
        hamiltonian = X.conj().swapaxes(1, 2) @ fourier_sum(k, self._cells, self._hoppings) @ X
        # Dropping the worst combinations would make the bands jump with k, so they get a smooth penalty.
        penalty = (_NEARLY_DEPENDENT / sizes) ** 4
        return np.linalg.eigvalsh(hamiltonian + penalty[:, None] * np.eye(sizes.shape[1]))

    def near_closest_approach(self, k: Array, spacing: Array) -> Array:
        """Levels about the k where the direct gap is least, from this k on. Bands may cross at a single point."""
        stencil = np.unique(NEIGHBOURS * self.hops, axis=0)
        for _ in range(8):
            spacing = 0.55 * spacing
            trials = k + stencil * spacing
            levels = self.levels(trials)
            k = trials[(levels[:, -1] - levels[:, -2]).argmin()]
        return levels


def check_mesh(system: System) -> MeshErrors:
    """What a crystal's mesh misses, by the bands of its free atoms. It warns of a metal, and of a coarse mesh."""
    bands = FreeAtomBands(system)
    # Multiples of six hold the corners of the zone, where symmetry makes bands touch.
    counts = np.where(bands.hops, 6 * np.ceil(_DENSE_PERIOD / 6 / np.linalg.norm(bands.lattice, axis=1)), 1)
    dense = Mesh(tuple(counts))
    in_zone = bands.levels(dense.points)
    k = system.wave_vectors @ bands.lattice.T / (2 * np.pi)
    on_mesh = bands.levels(k)
    sum_on_mesh, sum_in_zone = (2 * levels[:, : bands.filled].sum(axis=1).mean() for levels in (on_mesh, in_zone))
    errors = MeshErrors(gap=None, gap_error=None, energy_error=float(sum_on_mesh - sum_in_zone))

    if in_zone.shape[1] > bands.filled:
        closest = dense.points[(in_zone[:, -1] - in_zone[:, -2]).argmin()]
        seen = np.vstack([in_zone, on_mesh, bands.near_closest_approach(closest, 1 / counts)])
        gap, gap_on_mesh = (float(levels[:, -1].min() - levels[:, -2].max()) for levels in (seen, on_mesh))
        errors = errors._replace(gap=gap, gap_error=gap_on_mesh - gap)
    _warn_of(errors, system, bands.overlap_with_images(k))
    return errors


def _warn_of(errors: MeshErrors, system: System, image_overlap: float) -> None:
    mesh = Mesh(system.mesh or (1,))
    if errors.gap is not None and errors.gap < _METALLIC:
        meeting = f"overlap by {-errors.gap * HARTREE:.2g} eV" if errors.gap < -_METALLIC else "touch"
        warn(
            f"This is probably a metal, whose Fermi surface the mesh {mesh} misses: between its points, the filled and "
            f"the empty bands of the free atoms {meeting}. If so, the gap and all other results are wrong."
        )
        return
    misses = []
    if abs(errors.energy_error) > _ENERGY_TOLERANCE * len(system.nuclei):
        misses.append(f"the energy by about {abs(errors.energy_error):.1g} Ha per cell")
    if errors.gap_error and errors.gap_error > _GAP_TOLERANCE:
        misses.append(f"the band edges by about {errors.gap_error * HARTREE:.2g} eV")
    if misses:
        warn(f"The mesh {mesh} is too coarse: it misses {' and '.join(misses)}. Use a finer one.")
    elif image_overlap > _IMAGE_TOLERANCE:  # which harms the exchange far more than the sum of the levels
        warn(
            f"The mesh {mesh} is too coarse: its period is so short that a function overlaps its own image by "
            f"{image_overlap:.1g}. Use a finer one, along every vector on which the atoms are bonded."
        )
