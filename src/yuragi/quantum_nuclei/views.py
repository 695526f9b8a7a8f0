"""A nuclear orbital as bands and as a density."""

import tempfile

import numpy as np
from scipy.linalg import eigvalsh

from yuragi._types import Array
from yuragi.numerics.ewald import lattice_points
from yuragi.quantum_nuclei.embedding import Orbital
from yuragi.quantum_nuclei.site import shells_at
from yuragi.quantum_nuclei.system import System
from yuragi.units import BOHR


def nuclear_bands(system: System, orbital: Orbital, k: Array, count: int = 4) -> Array:
    """The lowest ε(k) over the site's own lowest level, from Bloch sums of F and S, (k, count).

    Between cells, the overlap and the kinetic energy are exact, and the potential is Mulliken's mean of the two ends.
    """
    from pyscf.gto import intor_cross

    basis, cell, X = orbital.basis, system.lattice, orbital.basis.orthonormal
    images = lattice_points(cell, 2.01 * np.linalg.norm(cell, axis=1).min())
    images = images[images.any(axis=1)]
    home, others = shells_at([basis.shells], np.zeros((1, 3))), shells_at([basis.shells] * len(images), images)
    size, phases = home.nao, np.exp(1j * k @ system.structure.reciprocal * BOHR @ images.T)
    overlap, kinetic = (
        np.einsum("kt,atb->kab", phases, intor_cross(name, home, others).reshape(size, -1, size))
        for name in ("int1e_ovlp", "int1e_kin")
    )
    potential = np.diag(orbital.fock - basis.kinetic)[:size]
    hopping = kinetic / basis.mass + overlap * np.add.outer(potential, potential) / 2
    on_site, near = X.T @ (orbital.fock + np.tensordot(orbital.force, basis.position, 1)) @ X, X[:size]
    pairs = zip(on_site + near.T @ hopping @ near, np.eye(len(on_site)) + near.T @ overlap @ near, strict=True)
    return np.array([eigvalsh(F, S)[:count] for F, S in pairs]) - orbital.levels[0]


def cube_text(system: System, orbital: Orbital, count: int = 33) -> str:
    """The density in 1/bohr³, on a small box about the nucleus."""
    from ase.io.cube import write_cube

    spacing = 6.4 * orbital.rms_radius / (count - 1)
    points = orbital.offset + spacing * (np.indices((count,) * 3).reshape(3, -1).T - count // 2)
    density = orbital.basis.amplitude(orbital.coefficients, points).reshape((count,) * 3) ** 2
    atoms, origin = system.structure.to_ase(), (system.xyz[orbital.site] + points[0]) * BOHR
    atoms.set_cell(count * spacing * BOHR * np.eye(3))
    with tempfile.TemporaryFile("w+") as file:  # ASE needs a real one
        write_cube(file, atoms, density, origin, "Nuclear density in 1/bohr^3")
        file.seek(0)
        return file.read()
