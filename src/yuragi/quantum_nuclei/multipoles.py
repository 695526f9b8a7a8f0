"""The Coulomb energies of unit Gaussian multipoles, with each other and with products of electronic functions.

In a crystal, 1/r = erfc(ωr)/r + erf(ωr)/r: the first is summed over images, and the second over G ≠ 0.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.models.bonds import bonds_within
from yuragi.numerics.ewald import lattice_points
from yuragi.quantum_nuclei.site import ETA, degrees_to, moment, shells_at
from yuragi.quantum_nuclei.system import System
from yuragi.units import BOHR

_DECAY = 20.0  # terms below exp(−_DECAY) are dropped
_WAVES = 3000  # ω is chosen to need about this many G
_BLOCK = 20_000_000  # transforms of electronic products at a time


class Multipoles:
    """Each site has those up to its entry of `highest`; `slices` finds them."""

    def __init__(self, system: System, electrons: Any, highest: list[int], omega: float | None = None) -> None:
        """electrons: PySCF's Mole or Cell. omega: in 1/bohr; by default what suits the cell."""
        self.system = system
        self.electrons = electrons
        self.cell = system.lattice
        self.volume = abs(np.linalg.det(self.cell))
        suited = (12 * np.pi**2 * _WAVES / self.volume) ** (1 / 3) / (2 * _DECAY**0.5)
        self.omega = (omega or suited) if system.mesh else 0.0

        self._shells = [[(L, ETA) for L in range(degree + 1)] for degree in highest]
        self._all = shells_at(self._shells, system.xyz)
        self.slices = [slice(first, last) for first, last in self._all.aoslice_by_atom()[:, 2:]]
        self.degrees = np.concatenate([degrees_to(degree) for degree in highest])
        # This turns PySCF's normalised Gaussians into those with a unit moment.
        self._unit = np.sqrt(moment(2 * self.degrees + 2, 2 * ETA)) / moment(2 * self.degrees + 2, ETA)

    def neighbours(self, site: int, radius: float) -> tuple[Array, Array]:
        """The charges of the other nuclei within `radius`, and where they lie from the site."""
        bonds = bonds_within(self.system.structure, [site], range(len(self.slices)), radius * BOHR)
        return self.system.charges[bonds.ends[:, 1]], bonds.vectors(self.system.structure) / BOHR

    def cluster(self, site: int) -> tuple[Any, Array]:
        """The images of the electronic shells that reach a site, and their Bloch sums, (k, image, function)."""
        from pyscf import gto

        cell = self.electrons
        if not self.system.mesh:
            return cell, np.eye(cell.nao)[None]
        widest = np.array([cell.bas_exp(shell).min() for shell in range(cell.nbas)])
        radii = np.sqrt(_DECAY * (1 / widest + 2 / self.omega**2))
        apart = self.system.xyz - self.system.xyz[site]
        images = lattice_points(self.cell, radii.max() + np.linalg.norm(apart, axis=1).max())
        atoms = cell._bas[:, gto.ATOM_OF]
        image, shell = np.nonzero(np.linalg.norm(images[:, None] + apart[atoms], axis=2) < radii)

        # A Mole with an atom for each kept image of a shell, filled in directly from the cell's own tables.
        cluster = gto.Mole(cart=cell.cart, verbose=0)
        cluster._env = np.append(cell._env, images[image] + self.system.xyz[atoms[shell]])
        cluster._atm = cell._atm[atoms[shell]].copy()
        cluster._bas = cell._bas[shell].copy()
        cluster._atm[:, gto.PTR_COORD] = len(cell._env) + 3 * np.arange(len(shell))
        cluster._bas[:, gto.ATOM_OF] = np.arange(len(shell))
        cluster._built = True

        starts = cell.ao_loc_nr()
        functions = np.concatenate([np.arange(starts[kept], starts[kept + 1]) for kept in shell])
        phases = np.exp(1j * self.system.wave_vectors @ images[image.repeat(np.diff(starts)[shell])].T)
        return cluster, phases[..., None] * np.eye(cell.nao)[functions]

    def near(self, site: int, cluster: Any, bloch: Array) -> Array:
        """(g|μν)_k of a site's multipoles, (k, LM, μ, ν): all of it in a molecule, and the short range in a crystal."""
        from pyscf import gto

        sources = shells_at([self._shells[site]], self.system.xyz[[site]], cluster.cart)
        both = gto.conc_mol(cluster, sources)
        count = cluster.nbas
        parts = []
        with both.with_range_coulomb(-self.omega):  # to PySCF, a negative ω means erfc
            for L in range(1, sources.nbas):
                block = both.intor("int3c2e", shls_slice=(0, count, 0, count, count + L, count + L + 1), aosym="s2ij")
                parts.append(block @ gto.cart2sph(L, normalized="sp") if cluster.cart else block)
        monopole = np.zeros_like(parts[0][:, :1])  # the point charge is PySCF's
        triangles = np.hstack([monopole, *parts]).T * self._unit[self.slices[site], None]
        return np.stack([bloch.conj().swapaxes(1, 2) @ _unpacked(triangle) @ bloch for triangle in triangles], axis=1)

    def _waves(self) -> Iterator[tuple[Array, Array, Array]]:
        """Blocks of half of G space, with the weight of each wave and the multipoles' transforms."""
        from pyscf.gto.ft_ao import ft_ao

        G = lattice_points(2 * np.pi * np.linalg.inv(self.cell).T, 2 * self.omega * _DECAY**0.5)
        G = G[G @ np.array([1.0, np.pi, 2**0.5]) > 1e-9]  # an irrational plane holds no G but zero
        for block in np.array_split(G, 1 + len(G) * len(self.system.k) * self.electrons.nao**2 // _BLOCK):
            square = (block**2).sum(axis=1)
            weights = 4 * np.pi * np.exp(-square / (4 * self.omega**2)) / (self.volume * square)
            yield block, weights, ft_ao(self._all, block) * self._unit

    def far(self) -> Array:
        """The long range of (g|μν)_k in a crystal, for all sites, (k, LM, μ, ν)."""
        from pyscf.pbc.df.ft_ao import ft_aopair_kpts

        total: Any = 0
        for G, weights, sources in self._waves():
            pairs = np.asarray(ft_aopair_kpts(self.electrons, G, kptjs=self.system.wave_vectors))
            total += (weights * sources.conj().T) @ pairs.reshape(len(pairs), len(G), -1)
        total = total.reshape(*total.shape[:2], self.electrons.nao, -1)
        return total + total.conj().swapaxes(2, 3)  # with the other half of G space

    def mutual(self) -> Array:
        """(g|g′), without a site's own in its own cell. Between two monopoles it means nothing."""
        from pyscf import gto

        xyz = self.system.xyz
        count = self._all.nbas
        both = gto.conc_mol(self._all, self._all)
        second_places = both._atm[len(xyz) :, gto.PTR_COORD, None] + np.arange(3)  # of the copy's atoms, in `_env`
        reach = 0.0
        long_range = np.zeros((len(self._unit), len(self._unit)))
        if self.omega:
            reach = _DECAY**0.5 / self.omega + 2 + float(np.linalg.norm(np.ptp(xyz, axis=0)))
            with self._all.with_range_coulomb(self.omega):
                long_range = self._all.intor("int2c2e")

        total = np.zeros_like(long_range, order="C")
        for image in lattice_points(self.cell, reach):
            both._env[second_places] = xyz + image
            with both.with_range_coulomb(-self.omega):
                block = both.intor("int2c2e", shls_slice=(0, count, count, 2 * count))
            if not image.any():  # the sum over G has a site acting on itself, which this takes out again
                for span in self.slices:
                    block[span, span] = -long_range[span, span]
            total += block * np.outer(self._unit, self._unit)
        if self.omega:
            for _, weights, sources in self._waves():
                total += 2 * ((weights * sources.conj().T) @ sources).real
        return total


def _unpacked(triangle: Array) -> Array:
    from pyscf.lib import unpack_tril

    return unpack_tril(np.ascontiguousarray(triangle))
