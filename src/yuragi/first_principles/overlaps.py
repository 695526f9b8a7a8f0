"""Wannier90's overlaps and projections, from the wave functions of the irreducible k alone.

Lengths are in bohr, and q = k + G. With projectors β_i and P_in(k) = ⟨β_i|ψ_nk⟩,

    M_mn(k, b) = Σ_q c_m*(q) c_n(q + b) + Σ_atoms exp(−i b·τ) Σ_ij P_im*(k) Q_ij(b) P_jn(k + b)
    A_mn(k)    = Σ_q c_m*(q) g_n(q)     + Σ_atoms Σ_ij P_im*(k) Q_ij(0) ⟨β_j|g_n⟩
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag
from scipy.special import eval_legendre, spherical_jn

from yuragi._types import Array
from yuragi.first_principles.engine import Run
from yuragi.first_principles.espresso import Espresso
from yuragi.first_principles.pseudopotentials import Radial, radial_functions
from yuragi.first_principles.pw_files import SAVE, read_waves
from yuragi.first_principles.stars import Stars, spin_parities
from yuragi.models.harmonics import NAMES, normalised_harmonics
from yuragi.models.mesh import Mesh
from yuragi.models.tight_binding import Orbital
from yuragi.units import BOHR, RYDBERG

TRIAL_RADIUS = 2.0
_STEP = 2e-4  # in q; so fine that the nearest entry serves
_MEMORY = 5e8  # bytes of unfolded wave functions


def can_unfold(engine: Espresso, ground: Run) -> bool:
    """It takes pw.x's plain binary files, and pseudopotentials whose augmentation is tabulated."""
    is_binary = (ground.folder / SAVE / "charge-density.dat").exists()
    return is_binary and all(radial_functions(own.path) for own in engine.species.values())


class _Point(NamedTuple):
    miller: Array  # (wave, 3)
    waves: Array  # c, (band, wave)
    projections: Array  # P, (projector, band)


class _Atom:
    """The functions of one element, in reciprocal space."""

    def __init__(self, radial: Radial, reach: float) -> None:
        self.radial, self._q = radial, np.arange(0, reach + 0.2, 0.08)
        self._bessel: dict[int, Array] = {}
        self.projectors = [(ell, self.transform(ell, values)) for ell, values in radial.projectors]

    def transform(self, ell: int, values: Array) -> Array:
        """4π ∫ dr r f(r) j_l(qr), for the tabulated f = r R(r), at multiples of _STEP."""
        r, inside = self.radial.r, self.radial.r < 10
        if (kernel := self._bessel.get(ell)) is None:
            kernel = self._bessel[ell] = spherical_jn(ell, np.outer(self._q, r[inside]))
        smooth = CubicSpline(self._q, 4 * np.pi * kernel @ (r * values * self.radial.dr)[inside])
        return smooth(np.arange(0, self._q[-1], _STEP)).astype(np.float32)

    def trial(self, ell: int) -> Array:
        """The outermost atomic function of this l, or else an exponential.

        Its tail is cut. Diffuse s and p functions of neighbours are nearly dependent, and project to poor ones.
        """
        r = self.radial.r
        return self.transform(ell, self.radial.orbitals.get(ell, r * np.exp(-r)) * np.exp(-((r / TRIAL_RADIUS) ** 2)))

    def augmentation(self, b: Array) -> Array:
        """Q_ij(b) = Σ_L (−i)^L (2L + 1) ∫ dr Q^L_ij(r) j_L(br) ∫ dΩ Y_i Y_j P_L(cos θ_br)."""
        (z, weights), phi = np.polynomial.legendre.leggauss(8), np.arange(16) * np.pi / 8  # exact to degree 15
        ring = np.outer(np.sqrt(1 - z**2), np.exp(1j * phi)).ravel()
        points, length = np.column_stack([ring.real, ring.imag, z.repeat(16)]), np.linalg.norm(b)
        Y, cosines = normalised_harmonics(points), points @ b / max(length, 1e-12)
        shells = [Y[:, ell**2 : (ell + 1) ** 2] for ell, _ in self.projectors]
        blocks = [[np.zeros((one.shape[1], other.shape[1]), complex) for other in shells] for one in shells]
        bessel = spherical_jn(np.arange(7)[:, None], length * self.radial.r)
        for (i, j, L), values in self.radial.charges.items():
            radial = (-1j) ** L * (2 * L + 1) * (values * self.radial.dr) @ bessel[L]
            blocks[i][j] += (
                radial * shells[i].T * (weights.repeat(16) * np.pi / 8 * eval_legendre(L, cosines)) @ shells[j]
            )
            blocks[j][i] = blocks[i][j].T
        return np.block(blocks) if blocks else np.zeros((0, 0))


class UnfoldedStates:
    """The states on a whole mesh. Making them runs pw.x on its irreducible points."""

    def __init__(self, engine: Espresso, ground: Run, mesh: Mesh, count: int) -> None:
        crystal, kept = ground.structure, spin_parities(ground.structure, engine.spins) == 1
        rotations, shifts = crystal.space_group.rotations[kept], crystal.space_group.translations[kept]
        # x → Wx + w takes q to qW⁻¹. Each operation comes again with time reversal, which holds within one spin.
        self._operations = list(product((1, -1), zip(np.rint(np.linalg.inv(rotations)), shifts, strict=True)))
        self._stars = Stars.of(mesh, np.array([sign * turn for sign, (turn, _) in self._operations]))
        self.run = engine.bands(ground, self._stars.irreducible, count, keeps_waves=True)
        self.energies = self.run.bands[:, self._stars.source]
        self._engine, self._crystal, self._mesh = engine, crystal, mesh
        self._reciprocal, self._atoms = crystal.reciprocal * BOHR, dict[str, _Atom]()
        self._known: dict[tuple[int, int], Array] = {}  # P of all bands, by spin and point

    def _atom(self, site: int) -> _Atom:
        if (name := self._crystal.species[site]) not in self._atoms:
            radial = radial_functions(self._engine.species[name].path)
            assert radial is not None
            self._atoms[name] = _Atom(radial, (self._engine.cutoff / RYDBERG) ** 0.5)
        return self._atoms[name]

    def _path(self, spin: int, source: int) -> Path:
        return self.run.folder / SAVE / f"wfc{('up', 'dw')[spin] * (len(self.energies) - 1)}{source + 1}.dat"

    def _centred(self, q: Array, functions: Sequence[tuple[int, int, Array, slice]]) -> Array:
        """(−i)^l Y_lm(q) f(q) exp(−iq·τ) / √V, (function, wave), for rows of site, l, f, and which harmonics."""
        vectors = q @ self._reciprocal
        lengths = np.linalg.norm(vectors, axis=1)
        Y = normalised_harmonics(vectors / lengths.clip(1e-12)[:, None]).T.astype(np.complex64, order="C")
        volume = abs(np.linalg.det(self._crystal.cell)) / BOHR**3
        angles, steps = (-2 * np.pi * (self._crystal.positions @ q.T % 1)).astype(np.float32), np.rint(lengths / _STEP)
        phases, nearest = (np.cos(angles) + 1j * np.sin(angles)) / float(volume**0.5), steps.astype(int)
        ends = np.cumsum([0, *(m.stop - m.start for *_, m in functions)])
        found = np.empty((ends[-1], len(q)), np.complex64)
        for (site, ell, f, m), start, end in zip(functions, ends, ends[1:], strict=False):
            np.multiply(Y[m], (-1j) ** ell * f[nearest] * phases[site], out=found[start:end])
        return found

    def _projectors(self, q: Array) -> Array:
        sites = range(len(self._crystal.labels))
        own = [(i, ell, f, slice(ell**2, (ell + 1) ** 2)) for i in sites for ell, f in self._atom(i).projectors]
        return self._centred(q, own)

    def _augmentation(self, b: Array) -> Array:
        sites = range(len(self._crystal.labels))
        charges = {atom: atom.augmentation(b @ self._reciprocal) for atom in set(map(self._atom, sites))}
        phases = np.exp(-2j * np.pi * self._crystal.positions @ b)
        return block_diag(*(phases[site] * charges[self._atom(site)] for site in sites))

    def _unfolded(self, spin: int, bands: slice, point: int) -> tuple[Array, Array]:
        """c′(qW⁻¹) = c(q) exp(−2πi qW⁻¹·w), and under time reversal c′(−q) = c(q)*."""
        source, (sign, (turn, shift)) = self._stars.source[point], self._operations[self._stars.operation[point]]
        miller, waves = read_waves(self._path(spin, source), bands)
        q = (self._stars.irreducible[source] + miller) @ turn
        waves *= np.exp(-2j * np.pi * q @ shift)
        return sign * q, waves if sign > 0 else waves.conj()

    def projections(self, spin: int, orbitals: Sequence[Orbital]) -> Array:
        """A, (k, band, orbital), on normalised atomic functions."""
        shapes = {}
        trials = []
        for own in orbitals:
            assert own.site is not None
            m = NAMES.index(own.name)
            if (key := (self._atom(own.site), ell := int(m**0.5))) not in shapes:
                shapes[key] = key[0].trial(ell)
            trials.append((own.site, ell, shapes[key], slice(m, m + 1)))
        Q, found = self._augmentation(np.zeros(3)), []
        for point in range(self._mesh.size):
            q, waves = self._unfolded(spin, slice(None), point)
            g, beta = self._centred(q, trials), self._projectors(q)
            P, of_trials = beta.conj() @ waves.T, (beta @ g.conj().T).conj()
            norms = np.linalg.norm(g, axis=1) ** 2 + np.einsum("in,ij,jn->n", of_trials.conj(), Q, of_trials).real
            found.append(((waves @ g.conj().T).conj() + P.conj().T @ Q @ of_trials) / np.sqrt(norms))
            self._known[spin, point] = P
        return np.array(found)

    def overlaps(self, spin: int, bands: slice, neighbours: Array) -> Array:
        """M, (neighbour, band, band), for rows of k, k′ and G with k + b = k′ + G."""
        size = self._path(spin, 0).stat().st_size * (bands.stop - bands.start) / (2 * self.energies.shape[2])

        @lru_cache(max(int(_MEMORY / size), 16))
        def at(point: int) -> _Point:
            q, waves = self._unfolded(spin, bands, point)
            miller = np.rint(q - self._mesh.points[point]).astype(int)
            P = self._known.get((spin, point))
            return _Point(miller, waves, self._projectors(q).conj() @ waves.T if P is None else P[:, bands])

        @lru_cache(None)
        def augmentation(*steps: int) -> Array:
            return self._augmentation(np.array(steps) / self._mesh.shape)

        found: dict[tuple[int, ...], Array] = {}
        for first, second, *G in neighbours.tolist():
            if (reverse := (second, first, *(-n for n in G))) in found:
                found[first, second, *G] = found[reverse].conj().T
                continue
            one, other, digits = at(first), at(second), np.array([2**40, 2**20, 1])
            _, here, there = np.intersect1d((one.miller + G) @ digits, other.miller @ digits, True, True)
            Q = augmentation(*(self._mesh.steps[second] - self._mesh.steps[first] + np.multiply(G, self._mesh.shape)))
            smooth = one.waves[:, here].conj() @ other.waves[:, there].T
            found[first, second, *G] = smooth + one.projections.conj().T @ Q @ other.projections
        return np.array(list(found.values()))
