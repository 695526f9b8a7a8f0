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


class Orbital(NamedTuple):
    """The state of one nucleus, in atomic units."""

    site: int
    basis: Site
    coefficients: Array
    fock: Array  # without the constraint, and without the potential at the site
    levels: Array
    force: Array  # f of the term f·r that holds the mean position on the site

    def mean(self, operator: Array) -> Array:
        return self.coefficients @ operator @ self.coefficients

    @property
    def offset(self) -> Array:
        return self.mean(self.basis.position)

    @property
    def rms_radius(self) -> float:
        """About the mean position."""
        return float(np.sqrt(self.mean(self.basis.square) - self.offset @ self.offset))


def _ground_state(site: int, basis: Site, fock: Array, force: Array, constrained: bool) -> Orbital:
    """Newton's steps on f, with the response χ = 2 Σ_a r_0a r_a0/(ε_a − ε_0)."""
    X = basis.orthonormal
    plain, position = X.T @ fock @ X, X.T @ basis.position @ X
    for _ in range(50):
        levels, vectors = np.linalg.eigh(plain + np.tensordot(force, position, 1))
        dipoles = vectors[:, 0] @ position @ vectors
        if not constrained or np.abs(dipoles[:, 0]).max() < 1e-11:
            break
        response = 2 * (dipoles[:, 1:] / (levels[1:] - levels[0])) @ dipoles[:, 1:].T
        force = force + np.linalg.lstsq(response, dipoles[:, 0], rcond=None)[0]
    return Orbital(site, basis, X @ vectors[:, 0], fock, levels, force)


class _Surroundings:
    """The electrons and the other nuclei, as one nucleus sees them."""

    def __init__(self, site: int, basis: Site, multipoles: Multipoles, far: Array | None) -> None:
        self.site, self.basis, self.own = site, basis, multipoles.slices[site]
        self.charge = multipoles.system.charges[site]
        (radii, points, weights, owners), (cluster, bloch) = basis.grid, multipoles.cluster(site)
        self.tensor = multipoles.near(site, cluster, bloch) + (0 if far is None else far[:, self.own])
        places = points + multipoles.system.xyz[site]
        blocks = (cluster.eval_gto("GTOval", own) for own in np.array_split(places, 1 + len(points) // 2000))
        self.values = np.concatenate([own @ bloch for own in blocks], axis=1)  # (k, point, μ)
        self.potential, self.owners = basis.rest_potential(radii), owners
        self.harmonics = harmonics(basis.highest, points / radii[owners, None]) * weights[:, None]
        self.gather = sparse.csr_array((np.ones(len(owners)), (owners, np.arange(len(owners)))))
        self.fixed = basis.kinetic
        charges, vectors = multipoles.neighbours(site, basis.reach)
        if len(charges):
            distances = np.linalg.norm(vectors, axis=1)
            others = charges[:, None] * harmonics(basis.highest, vectors / distances[:, None])
            self.fixed = self.fixed + self.charge * basis.in_field(basis.rest_potential(distances), others)

    def from_electrons(self, density: Array) -> tuple[Array, Array]:
        """The Fock matrix without the multipoles, and the electrons' potential on each multipole."""
        rho = sum(
            ((own @ matrix) * own.conj()).real.sum(axis=1) for own, matrix in zip(self.values, density, strict=True)
        )
        rest = self.basis.in_field(self.potential, self.gather @ (self.harmonics * rho[:, None]))
        on_multipoles = np.einsum("kcmn,knm->c", self.tensor, density).real
        return self.fixed - self.charge * rest / len(density), -on_multipoles / len(density)

    def on_electrons(self, orbital: Orbital, moments: Array) -> Array:
        rest = (self.basis.field_of(self.potential, orbital.coefficients)[self.owners] * self.harmonics).sum(axis=1)
        local = np.array([(own.conj().T * rest) @ own for own in self.values])
        return -self.charge * local - np.tensordot(moments, self.tensor, (0, 1))


class Embedding:
    def __init__(self, system: System, electrons: Any, constrained: bool, omega: float | None = None) -> None:
        bases = {own: Site(own, system.cartesian) for own in set(system.nuclei) if own.exponents}
        points = sum(len(bases[own].grid[1]) + electrons.nao * 100 for own in system.nuclei if own.exponents)
        require_memory(
            16 * points * electrons.nao * len(system.k), "these quantum nuclei", "Use fewer, or a coarser mesh."
        )
        multipoles = Multipoles(
            system, electrons, [bases[own].highest if own.exponents else 0 for own in system.nuclei], omega
        )
        far = multipoles.far() if system.mesh else None
        self.sites = [_Surroundings(site, bases[system.nuclei[site]], multipoles, far) for site in system.quantum]
        self.constrained, self.orbitals = constrained, list[Orbital]()
        mutual = multipoles.mutual()
        self._of_points = mutual[:, multipoles.degrees == 0] @ system.charges / (4 * np.pi) ** 0.5
        self._mutual, self._moments = mutual, np.zeros(len(mutual))  # those with L ≥ 1, times Z
        self._last_change = 0.0  # of the moments

    def require_settled(self) -> None:
        """The nuclei's own iterations may fail while the electrons are far from converged, but not at the end."""
        offset = max(np.abs(orbital.offset).max() for orbital in self.orbitals) if self.constrained else 0.0
        if not max(offset, self._last_change) < 1e-7:
            raise ConvergenceError(
                "the nuclei did not settle on their sites. Give them p functions with exponents like their s functions."
            )

    def relaxed(self, density: Array) -> tuple[float, Array]:
        """Put the nuclei in their ground states among these electrons. Gives ΔE, and the change of F(k)."""
        fields, moments = [own.from_electrons(density) for own in self.sites], self._moments
        forces = [own.force for own in self.orbitals] or [np.zeros(3)] * len(self.sites)
        for _ in range(50):
            before, self.orbitals = moments.copy(), []
            for site, (fock, of_electrons), force in zip(self.sites, fields, forces, strict=True):
                potential = of_electrons + (self._of_points + self._mutual @ moments)[site.own]
                whole = fock + site.charge * site.basis.multipoles[..., 1:] @ potential[1:]
                self.orbitals.append(orbital := _ground_state(site.site, site.basis, whole, force, self.constrained))
                moments[site.own][1:] = site.charge * orbital.mean(np.moveaxis(site.basis.multipoles[..., 1:], 2, 0))
            self._last_change = float(np.abs(moments - before).max())
            if self._last_change < 1e-10:
                break
        energy = sum(own.mean(own.fock) for own in self.orbitals) - moments @ self._mutual @ moments / 2
        pairs = zip(self.sites, self.orbitals, strict=True)
        return float(energy), np.sum([site.on_electrons(orbital, moments[site.own]) for site, orbital in pairs], axis=0)
