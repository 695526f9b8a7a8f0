"""A model on a mesh: everything that the equations need and that does not depend on temperature."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.models.interaction import Interaction
from yuragi.models.mesh import Mesh
from yuragi.models.symmetry import Symmetry
from yuragi.models.tight_binding import TightBinding
from yuragi.numerics.fermi import chemical_potential, fermi
from yuragi.superconductivity.fields import Field, Fourier
from yuragi.superconductivity.vertices import Vertices
from yuragi.superconductivity.wedge import Representation, Wedge


def usable_symmetry(symmetry: Symmetry, interaction: Interaction, mesh: Mesh) -> Symmetry:
    """The operations of the Hamiltonian that also keep the interaction and the mesh."""
    tests: dict[str, Callable[[Symmetry], Sequence[bool] | Array]] = {
        "interaction": lambda own: [interaction.is_invariant(operation.matrix) for operation in own.operations],
        "mesh": lambda own: mesh.is_kept_by(own.group.rotations),
    }
    for what, keeps in tests.items():
        before, symmetry = symmetry, symmetry.subgroup(keeps(symmetry))
        if symmetry is not before:
            warn(
                f"The {what} lowers the point group from {before.group.name} to {symmetry.group.name}, which "
                "labels the gaps."
            )
    return symmetry


class Lattice:
    """Σ, χ and Δ live on the interacting orbitals alone; the others enter through Dyson's equation."""

    def __init__(self, model: TightBinding, interaction: Interaction, mesh: Mesh, symmetry: Symmetry) -> None:
        if model.electrons is None:
            raise InputError("the model has no filling. Give `electrons`, per cell and for both spins.")
        self.electrons, self.interaction, self.mesh = model.electrons, interaction, mesh
        self.symmetry, self.model = symmetry, symmetry.average(model)
        if (
            np.abs(symmetry.operations[0].pull_back(self.model, model.cells) - model.hoppings).max()
            > 2 * symmetry.tolerance + 1e-9
        ):
            raise InputError("the symmetry given is not that of the model. Find it again, or leave it out.")
        self.real = symmetry.time_reversal and interaction.is_real
        self.wedge = Wedge(mesh, symmetry)
        self.hamiltonian = self.model.hamiltonian(mesh.points[self.wedge.points])
        self.vertices, self.interacting = Vertices(interaction), interaction.orbitals
        self._all_interact = np.array_equal(self.interacting, np.arange(model.size))
        self.all_orbitals = Representation.on_orbitals(self.wedge, np.arange(model.size))
        self.orbitals = Representation.on_orbitals(self.wedge, self.interacting)
        self.pairs = self.orbitals.on_pairs(self.vertices.first, self.vertices.second)
        inverts = mesh.is_fixed_by(-symmetry.group.rotations)
        even = self.orbitals.in_phase.all() and (self.orbitals.trivial & inverts).any()  # G(−k) = G(k)
        self.fourier = Fourier(mesh, real=self.real, even=bool(even))
        self.fermions = Field(self.orbitals, self.fourier)
        self.bosons = Field(self.pairs, self.fourier, self.vertices.exchanged)

    @cached_property
    def cooper_pairs(self) -> Field:
        return Field(self.pairs, self.fourier)

    @cached_property
    def bands(self) -> tuple[Array, Array]:
        """Energies and eigenvectors on the wedge."""
        return np.linalg.eigh(self.hamiltonian)

    def restricted(self, values: Array) -> Array:
        """The block of the interacting orbitals in (points, n, n, ...)."""
        if self._all_interact:
            return values
        return np.ascontiguousarray(values[:, self.interacting[:, None], self.interacting])

    def embedded(self, values: Array) -> Array:
        """The reverse of `restricted`, with zeros for the free orbitals."""
        if self._all_interact:
            return values.astype(complex)
        out = np.zeros((len(values), self.model.size, self.model.size, *values.shape[3:]), complex)
        out[:, self.interacting[:, None], self.interacting] = values
        return out

    def hartree_fock(self, density: Array) -> Array:
        """Σ^HF_ab = Σ_cd C_ab,cd ρ_cd on the interacting orbitals, from ρ_ab = ⟨c†_b c_a⟩ of one spin on all."""
        return self.vertices.contract(self.vertices.charge, self.restricted(density[None])[0])

    def free_state(self, temperature: float, shift: Array | None = None) -> tuple[float, Array]:
        """μ and ρ(k) on the wedge with no interaction, for H or for H + `shift`."""
        energies, vectors = self.bands if shift is None else np.linalg.eigh(self.hamiltonian + shift)
        mu = chemical_potential(energies, self.wedge.weights, self.electrons, temperature)
        return mu, vectors * fermi(energies - mu, temperature)[:, None] @ vectors.conj().swapaxes(1, 2)
