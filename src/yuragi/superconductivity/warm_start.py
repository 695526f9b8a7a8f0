"""A solution carried over to another temperature, mesh or set of parameters."""

from dataclasses import dataclass

import numpy as np

from yuragi._types import Array
from yuragi.models.mesh import Mesh
from yuragi.numerics.matsubara import MatsubaraBasis
from yuragi.numerics.stacks import adjoint, transform
from yuragi.superconductivity.lattice import Lattice


@dataclass(frozen=True, eq=False)
class WarmStart:
    """It decides where the iteration starts, and never what counts as converged. Energies are in eV."""

    mesh: Mesh
    labels: tuple[str, ...]  # of the model's orbitals
    frequencies: Array  # (ω,)
    dynamic: Array  # Σ beyond Hartree-Fock, (N, n, n, ω)
    static: Array  # the Hartree-Fock term, (n, n)
    a: float  # the larger of the Stoner and the charge factor
    mu: float

    def fitted_to(self, lattice: Lattice, basis: MatsubaraBasis) -> tuple[Array, Array, float, float] | None:
        """`dynamic` on another wedge and other frequencies, with `static`, `a` and `mu`.

        It is None if the orbitals differ, or if nothing interacted.
        """
        has_same_orbitals = lattice.model.labels == self.labels and len(lattice.interacting) == len(self.static)
        if not has_same_orbitals or not 0 < self.a < 1:
            return None
        dynamic = self.dynamic
        if self.mesh.shape != lattice.mesh.shape or (self.mesh.axes != lattice.mesh.axes).any():
            dynamic = lattice.mesh.evaluate(*self.mesh.fourier_terms(lattice.model.structure, dynamic))
        dynamic = dynamic[lattice.wedge.points].astype(complex)
        at_both_signs = np.concatenate([adjoint(dynamic)[..., ::-1], dynamic], axis=3)  # Σ(−iω) = Σ(iω)†
        weights = _interpolation(self.frequencies, basis.fermions.frequencies)
        return transform(at_both_signs, weights), self.static, self.a, self.mu


def _interpolation(known: Array, wanted: Array) -> Array:
    """The weights, (2 × known, wanted), that take Σ from the known frequencies of both signs to the wanted ones.

    Σ is smooth in asinh ω, through ω = 0 too; beyond the samples it falls like 1/ω.
    """
    from scipy.interpolate import CubicSpline

    lowest, highest = known[0], known[-1]
    nodes = np.arcsinh(np.concatenate([-known[::-1], known]) / lowest)
    points = np.arcsinh(wanted.clip(0, highest) / lowest)
    return CubicSpline(nodes, np.eye(len(nodes)))(points).T * np.minimum(highest / wanted, 1)
