"""A nuclear orbital as bands and as a density. Atomic units."""

import tempfile
from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigvalsh

from yuragi._types import Array
from yuragi.models.mesh import Mesh
from yuragi.models.structure import Structure
from yuragi.models.zone import KPath, zone_path
from yuragi.numerics.ewald import lattice_points
from yuragi.quantum_nuclei.embedding import Orbital
from yuragi.quantum_nuclei.site import shells_at
from yuragi.quantum_nuclei.system import System
from yuragi.units import BOHR

_PATH_POINTS = 100
_IMAGE_REACH = 2.01  # in lengths of the shortest lattice vector, so that its second image counts
_CUT_REACH = 3  # rms radii to each side
_CUBE_SIDE = 6.4  # rms radii


def sampled_path(structure: Structure, counts: Sequence[int]) -> KPath:
    """The standard path along the axes on which a mesh has several `counts`; along all, if it has on none."""
    is_sampled = np.array(Mesh(tuple(counts)).shape) > 1
    axes = np.flatnonzero(is_sampled) if is_sampled.any() else np.arange(3)
    return zone_path(structure, axes, count=_PATH_POINTS)


def nuclear_bands(system: System, orbital: Orbital, k: Array, count: int = 4) -> Array:
    """The lowest ε(k) over the site's own lowest level, from Bloch sums of F and S, (k, count).

    k: reduced, (k, 3).

    Between cells, the overlap and the kinetic energy are exact, and the potential is Mulliken's mean of the two ends.
    """
    from pyscf.gto import intor_cross

    basis = orbital.basis
    images = lattice_points(system.lattice, _IMAGE_REACH * np.linalg.norm(system.lattice, axis=1).min())
    images = images[images.any(axis=1)]
    home = shells_at([basis.shells], np.zeros((1, 3)))
    others = shells_at([basis.shells] * len(images), images)
    size = home.nao  # without the functions that a Cartesian basis adds
    phases = np.exp(1j * k @ system.structure.reciprocal * BOHR @ images.T)  # (k, image)

    def bloch_sum(integral: str) -> Array:
        return np.einsum("kt,atb->kab", phases, intor_cross(integral, home, others).reshape(size, -1, size))

    overlap = bloch_sum("int1e_ovlp")
    potential = np.diag(orbital.fock - basis.kinetic)[:size]
    hopping = bloch_sum("int1e_kin") / basis.mass + overlap * np.add.outer(potential, potential) / 2

    X = basis.orthonormal
    on_site = X.T @ (orbital.fock + np.tensordot(orbital.force, basis.position, 1)) @ X
    focks = on_site + X[:size].T @ hopping @ X[:size]
    overlaps = np.eye(len(on_site)) + X[:size].T @ overlap @ X[:size]
    return np.array([eigvalsh(F, S)[:count] for F, S in zip(focks, overlaps, strict=True)]) - orbital.levels[0]


def density_cuts(orbital: Orbital, count: int = 121) -> tuple[Array, Array]:
    """Distances from the site, (count,); and the density there along x, y and z, (3, count), in 1/bohr³."""
    distances = np.linspace(-_CUT_REACH, _CUT_REACH, count) * orbital.rms_radius
    return distances, np.array([orbital.density(np.outer(distances, axis)) for axis in np.eye(3)])


def cube_text(system: System, orbital: Orbital, count: int = 33) -> str:
    """A cube file of the density in 1/bohr³, on `count`³ points about the nucleus."""
    from ase.io.cube import write_cube

    spacing = _CUBE_SIDE * orbital.rms_radius / (count - 1)
    points = orbital.offset + spacing * (np.indices((count,) * 3).reshape(3, -1).T - count // 2)
    density = orbital.density(points).reshape((count,) * 3)
    origin = (system.xyz[orbital.site] + points[0]) * BOHR
    atoms = system.structure.to_ase()
    atoms.set_cell(count * spacing * BOHR * np.eye(3))
    with tempfile.TemporaryFile("w+") as file:  # ASE needs a real one
        write_cube(file, atoms, density, origin, "Nuclear density in 1/bohr^3")
        file.seek(0)
        return file.read()
