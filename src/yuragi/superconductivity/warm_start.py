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
    """It decides where the iteration starts, and never what counts as converged."""

    mesh: Mesh
    labels: tuple[str, ...]  # of the model's orbitals
    frequencies: Array  # (ω,)
    dynamic: Array  # Σ beyond Hartree-Fock, (N, n, n, ω)
    static: Array  # (n, n)
    a: float
    mu: float

    def fitted_to(self, lattice: Lattice, basis: MatsubaraBasis) -> tuple[Array, Array, float, float] | None:
        """The unknowns on another wedge and other frequencies; None if the orbitals differ or nothing interacted."""
        if lattice.model.labels != self.labels or len(lattice.interacting) != len(self.static) or not 0 < self.a < 1:
            return None
        dynamic = self.dynamic
        if self.mesh.shape != lattice.mesh.shape or (self.mesh.axes != lattice.mesh.axes).any():
            dynamic = lattice.mesh.evaluate(*self.mesh.fourier_terms(lattice.model.structure, dynamic))
        dynamic = dynamic[lattice.wedge.points].astype(complex)
        # Σ is smooth in asinh ω, through ω = 0 where Σ(−iω) = Σ(iω)†; beyond the samples it falls like 1/ω.
        known, wanted = self.frequencies, basis.fermions.frequencies
        nodes, points = (
            np.arcsinh(w / known[0]) for w in (np.concatenate([-known[::-1], known]), wanted.clip(0, known[-1]))
        )
        weights = _cubic_weights(nodes, points) * np.minimum(known[-1] / wanted, 1)
        return (
            transform(np.concatenate([adjoint(dynamic)[..., ::-1], dynamic], axis=3), weights),
            self.static,
            self.a,
            self.mu,
        )


def _cubic_weights(nodes: Array, points: Array) -> Array:
    from scipy.interpolate import CubicSpline

    return CubicSpline(nodes, np.eye(len(nodes)))(points).T
