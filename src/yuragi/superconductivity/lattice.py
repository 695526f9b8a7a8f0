"""A model on a mesh: everything that the equations need and that does not depend on temperature."""

from collections.abc import Sequence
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
    keeps_interaction = [interaction.is_invariant(operation.matrix) for operation in symmetry.operations]
    symmetry = _lowered(symmetry, keeps_interaction, "interaction")
    return _lowered(symmetry, mesh.is_kept_by(symmetry.group.rotations), "mesh")


def _lowered(symmetry: Symmetry, is_kept: Sequence[bool] | Array, cause: str) -> Symmetry:
    subgroup = symmetry.subgroup(is_kept)
    if subgroup is not symmetry:
        warn(
            f"The {cause} lowers the point group from {symmetry.group.name} to {subgroup.group.name}, which "
            "labels the gaps."
        )
    return subgroup


def filling_of(model: TightBinding) -> float:
    """Electrons per cell, of both spins. A model that does not say is refused."""
    if model.electrons is None:
        raise InputError("the model has no filling. Give `electrons`, per cell and for both spins.")
    return model.electrons


class Lattice:
    """Σ, χ and Δ live on the interacting orbitals alone; the others enter through Dyson's equation."""

    def __init__(self, model: TightBinding, interaction: Interaction, mesh: Mesh, symmetry: Symmetry) -> None:
        self.electrons = filling_of(model)
        self.interaction = interaction
        self.mesh = mesh
        self.symmetry = symmetry
        self.model = symmetry.average(model)
        averaged = symmetry.operations[0].pull_back(self.model, model.cells)  # on the cells of the model given
        if np.abs(averaged - model.hoppings).max() > 2 * symmetry.tolerance + 1e-9:
            raise InputError("the symmetry given is not that of the model. Find it again, or leave it out.")

        self.wedge = Wedge(mesh, symmetry)
        self.hamiltonian = self.model.hamiltonian(mesh.points[self.wedge.points])  # (wedge, band, band)
        self.vertices = Vertices(interaction)
        self.interacting = interaction.orbitals
        self._all_interact = np.array_equal(self.interacting, np.arange(model.size))

        # How the symmetry acts on matrices over all orbitals, over the interacting ones, and over their pairs.
        self.all_orbitals = Representation.on_orbitals(self.wedge, np.arange(model.size))
        self.orbitals = Representation.on_orbitals(self.wedge, self.interacting)
        self.pairs = self.orbitals.on_pairs(self.vertices.first, self.vertices.second)

        self.real = symmetry.time_reversal and interaction.is_real  # G(r, τ) is real
        inverts_k = mesh.is_fixed_by(-symmetry.group.rotations)
        is_even = self.orbitals.in_phase.all() and (self.orbitals.trivial & inverts_k).any()  # G(−k) = G(k)
        self.fourier = Fourier(mesh, real=self.real, even=bool(is_even))
        self.fermions = Field(self.orbitals, self.fourier)  # G and Σ
        self.bosons = Field(self.pairs, self.fourier, self.vertices.exchanged)  # χ and V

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
        occupations = fermi(energies - mu, temperature)
        return mu, (vectors * occupations[:, None]) @ vectors.conj().swapaxes(1, 2)
