"""D2, the force constants from the second derivatives of the integrals: K = ρ ∂∂t − ρᴱ ∂∂s on each bond.

ρ = A f A† is the density matrix, and ρᴱ = A f E A† that of the energy.
"""

import numpy as np

from yuragi._types import Array
from yuragi.models.mesh import Mesh
from yuragi.models.phonons import Phonons
from yuragi.models.slater_koster import SlaterKoster


def second_order(bonds: SlaterKoster, mesh: Mesh, energies: Array, states: Array, f: Array) -> Phonons:
    """D2, with unit masses.

    energies, f: of each state on the mesh, in eV, and its occupation: (k, band).
    states: A, (k, orbital, band).
    """
    fillings = np.array([f, -f * energies])  # of ρ and −ρᴱ, (2, k, band)
    densities = states * fillings[:, :, None] @ states.conj().swapaxes(1, 2)
    in_space = np.fft.ifftn(densities.reshape(2, *mesh.shape, -1), axes=(1, 2, 3)).reshape(densities.shape)

    pairs, rows, columns = bonds.elements
    cells = mesh.index(pairs.cells @ mesh.axes.T)
    weights = 4 * in_space[:, cells, columns, rows].real  # for two spins, and each element's Hermitian partner
    stiffness = np.einsum("oe,oeab->eab", weights, bonds.curvatures)
    return Phonons.from_springs(bonds.structure, np.ones(len(bonds.structure.labels)), pairs, stiffness)
