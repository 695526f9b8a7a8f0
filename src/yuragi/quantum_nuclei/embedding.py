"""What the quantum nuclei add to the problem of point nuclei. With d = n − δ for each nucleus, per cell:

    ΔE = Σ_I [T_I + Z_I (d_I | Σ′_J Z_J δ_J − ρ)] + ½ Σ′_IJ Z_I Z_J (d_I|d_J)

A nucleus does not act on itself, and different nuclei do not overlap, so their statistics do not matter.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from yuragi._types import Array
from yuragi.errors import ConvergenceError
from yuragi.numerics.limits import require_memory
from yuragi.quantum_nuclei.multipoles import Multipoles
from yuragi.quantum_nuclei.site import Site, harmonics
from yuragi.quantum_nuclei.system import System

_MOST_STEPS = 50  # of either of the nuclei's own iterations
_ON_SITE = 1e-11  # bohr, the offset at which the search for the constraint's force ends
_STEADY = 1e-10  # the change of the multipoles at which their iteration ends
_SETTLED = 1e-7  # what may be left of either when the electrons have converged
_BLOCK = 2000  # points at which the electronic functions are evaluated at a time


class Orbital(NamedTuple):
    """The state of one nucleus, in atomic units."""

    site: int
    basis: Site
    coefficients: Array  # (a,), of the lowest level
    fock: Array  # (a, a), without the constraint, and without the potential at the site
    levels: Array
    force: Array  # (3,), f of the term f·r that holds the mean position on the site

    def mean(self, operator: Array) -> Array:
        """Of a stack of matrices, (…, a, a)."""
        return self.coefficients @ operator @ self.coefficients

    def density(self, points: Array) -> Array:
        """At `points` from the site, (n, 3)."""
        return self.basis.amplitude(self.coefficients, points) ** 2

    @property
    def offset(self) -> Array:
        """Of the mean position from the site, (3,)."""
        return self.mean(self.basis.position)

    @property
    def rms_radius(self) -> float:
        """About the mean position."""
        return float(np.sqrt(self.mean(self.basis.square) - self.offset @ self.offset))


def _ground_state(site: int, basis: Site, fock: Array, force: Array, constrained: bool) -> Orbital:
    """The lowest level of F + f·r. If `constrained`, f goes from `force` on until ⟨r⟩ = 0.

    These are Newton's steps, with the response χ = 2 Σ_a r_0a r_a0/(ε_a − ε_0).
    """
    X = basis.orthonormal
    unconstrained = X.T @ fock @ X
    position = X.T @ basis.position @ X
    for _ in range(_MOST_STEPS):
        levels, vectors = np.linalg.eigh(unconstrained + np.tensordot(force, position, 1))
        dipoles = vectors[:, 0] @ position @ vectors  # r_0a, (3, a)
        offset = dipoles[:, 0]
        if not constrained or np.abs(offset).max() < _ON_SITE:
            break
        response = 2 * (dipoles[:, 1:] / (levels[1:] - levels[0])) @ dipoles[:, 1:].T
        force = force + np.linalg.lstsq(response, offset, rcond=None)[0]
    return Orbital(site, basis, X @ vectors[:, 0], fock, levels, force)


class _Surroundings:
    """The electrons and the other nuclei, as one nucleus sees them. `site.py` tells of its multipoles and its rest."""

    def __init__(self, site: int, basis: Site, multipoles: Multipoles, far: Array | None) -> None:
        """far: `Multipoles.far` of a crystal."""
        self.site = site
        self.basis = basis
        self.charge = multipoles.system.charges[site]
        self.span = multipoles.slices[site]  # of its multipoles, among those of all sites

        # The multipoles meet the electrons through integrals.
        cluster, bloch = multipoles.cluster(site)
        self.integrals = multipoles.near(site, cluster, bloch)  # (k, LM, μ, ν)
        if far is not None:
            self.integrals = self.integrals + far[:, self.span]

        # The rest meets them on a grid.
        grid = basis.grid
        blocks = np.array_split(grid.points + multipoles.system.xyz[site], 1 + len(grid.points) // _BLOCK)
        values = [cluster.eval_gto("GTOval", block) @ bloch for block in blocks]
        self.functions = np.concatenate(values, axis=1)  # (k, point, μ)
        self.rest_potential = basis.rest_potential(grid.radii)
        directions = grid.points / grid.radii[grid.spheres, None]
        self.harmonics = harmonics(basis.highest, directions) * grid.weights[:, None]  # (point, LM)
        count = len(grid.points)
        self.sum_over_spheres = sparse.csr_array((np.ones(count), (grid.spheres, np.arange(count))))

        # The kinetic energy, and that of the rest among the other nuclei.
        self.fixed = basis.kinetic
        charges, vectors = multipoles.neighbours(site, basis.reach)
        if len(charges):
            distances = np.linalg.norm(vectors, axis=1)
            others = charges[:, None] * harmonics(basis.highest, vectors / distances[:, None])
            self.fixed = self.fixed + self.charge * basis.in_field(basis.rest_potential(distances), others)

    def from_electrons(self, density: Array) -> tuple[Array, Array]:
        """The Fock matrix without the multipoles, (a, a); and the electrons' potential on each multipole, (LM,)."""
        rho = sum(
            ((functions @ matrix) * functions.conj()).real.sum(axis=1)
            for functions, matrix in zip(self.functions, density, strict=True)
        )
        on_rest = self.basis.in_field(self.rest_potential, self.sum_over_spheres @ (self.harmonics * rho[:, None]))
        on_multipoles = np.einsum("kcmn,knm->c", self.integrals, density).real
        return self.fixed - self.charge * on_rest / len(density), -on_multipoles / len(density)

    def on_electrons(self, orbital: Orbital, moments: Array) -> Array:
        """What the nucleus adds to the electrons' Fock matrix, (k, μ, ν). Its `moments` include its charge."""
        radial = self.basis.field_of(self.rest_potential, orbital.coefficients)
        on_grid = (radial[self.basis.grid.spheres] * self.harmonics).sum(axis=1)
        of_rest = np.array([(functions.conj().T * on_grid) @ functions for functions in self.functions])
        return -self.charge * of_rest - np.tensordot(moments, self.integrals, (0, 1))


class Embedding:
    """The quantum nuclei of a system, which follow the electrons as those are iterated."""

    def __init__(self, system: System, electrons: Any, constrained: bool, omega: float | None = None) -> None:
        """electrons: PySCF's Mole or Cell. The others are as in `solve_nomo`."""
        bases = {nucleus: Site(nucleus, system.cartesian) for nucleus in set(system.nuclei) if nucleus.exponents}
        basis_at = {site: bases[system.nuclei[site]] for site in system.quantum}
        rows = sum(len(basis.grid.points) + electrons.nao * 100 for basis in basis_at.values())
        require_memory(
            16 * rows * electrons.nao * len(system.k), "these quantum nuclei", "Use fewer, or a coarser mesh."
        )

        highest = [basis_at[site].highest if site in basis_at else 0 for site in range(len(system.nuclei))]
        multipoles = Multipoles(system, electrons, highest, omega)
        far = multipoles.far() if system.mesh else None
        self.sites = [_Surroundings(site, basis, multipoles, far) for site, basis in basis_at.items()]
        self.constrained = constrained
        self.orbitals: list[Orbital] = []

        self._mutual = multipoles.mutual()
        # The potential of all point charges on each multipole; Y₀₀ is 1/√4π.
        self._of_points = self._mutual[:, multipoles.degrees == 0] @ system.charges / (4 * np.pi) ** 0.5
        self._moments = np.zeros(len(self._mutual))  # those with L ≥ 1, times Z
        self._last_change = 0.0  # of the moments

    def require_settled(self) -> None:
        """The nuclei's own iterations may fail while the electrons are far from converged, but not at the end."""
        offset = max(np.abs(orbital.offset).max() for orbital in self.orbitals) if self.constrained else 0.0
        if not max(offset, self._last_change) < _SETTLED:
            raise ConvergenceError(
                "the nuclei did not settle on their sites. Give them p functions with exponents like their s functions."
            )

    def relaxed(self, density: Array) -> tuple[float, Array]:
        """Put the nuclei in their ground states among these electrons. Gives ΔE, and the change of F(k)."""
        fields = [site.from_electrons(density) for site in self.sites]
        forces = [orbital.force for orbital in self.orbitals] or [np.zeros(3)] * len(self.sites)
        moments = self._moments  # updated in place, so that each nucleus sees the latest of the others
        for _ in range(_MOST_STEPS):
            before = moments.copy()
            self.orbitals = []
            for site, (fock, of_electrons), force in zip(self.sites, fields, forces, strict=True):
                potential = of_electrons + (self._of_points + self._mutual @ moments)[site.span]
                operators = site.basis.multipoles[..., 1:]  # (a, a, LM); the monopole is the point charge
                whole_fock = fock + site.charge * operators @ potential[1:]
                orbital = _ground_state(site.site, site.basis, whole_fock, force, self.constrained)
                self.orbitals.append(orbital)
                moments[site.span][1:] = site.charge * orbital.mean(np.moveaxis(operators, 2, 0))
            self._last_change = float(np.abs(moments - before).max())
            if self._last_change < _STEADY:
                break

        # The levels count the energy between two nuclei twice.
        energy = sum(orbital.mean(orbital.fock) for orbital in self.orbitals) - moments @ self._mutual @ moments / 2
        pairs = zip(self.sites, self.orbitals, strict=True)
        changes = [site.on_electrons(orbital, moments[site.span]) for site, orbital in pairs]
        return float(energy), np.sum(changes, axis=0)
