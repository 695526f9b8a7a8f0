"""Wannier90's overlaps and projections, from the wave functions of the irreducible k alone.

Lengths are in bohr, and q = k + G. A state has the plane-wave coefficients c_n(q), and g_n is a trial orbital. With the
projectors β_i and the augmentation charges Q_ij of the atoms at τ, and P_in(k) = ⟨β_i|ψ_nk⟩,

    M_mn(k, b) = Σ_q c_m*(q) c_n(q + b) + Σ_atoms exp(−i b·τ) Σ_ij P_im*(k) Q_ij(b) P_jn(k + b)
    A_mn(k)    = Σ_q c_m*(q) g_n(q)     + Σ_atoms Σ_ij P_im*(k) Q_ij(0) ⟨β_j|g_n⟩
"""

from collections.abc import Sequence
from functools import lru_cache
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

TRIAL_RADIUS = 2.0  # bohr, of the Gaussian that cuts the tail of a trial orbital

_LARGEST_RADIUS = 10.0  # bohr, to which radial functions are integrated
_COARSE_STEP = 0.08  # 1/bohr, between the q at which they are integrated; a spline joins those
_STEP = 2e-4  # 1/bohr, of the table that the spline fills; so fine that the nearest entry serves
_HIGHEST_L = 6  # of an augmentation charge, as between two f projectors
_MEMORY = 5e8  # bytes of unfolded wave functions
_FEWEST_KEPT = 16  # points whose wave functions stay in memory, however large they are
_DIGITS = np.array([2**40, 2**20, 1])  # make one number of three Miller indices


def can_unfold(engine: Espresso, ground: Run) -> bool:
    """It takes pw.x's plain binary files, and pseudopotentials whose augmentation is tabulated."""
    is_binary = (ground.folder / SAVE / "charge-density.dat").exists()
    return is_binary and all(radial_functions(species) for species in engine.species.values())


class _Operation(NamedTuple):
    """x → Wx + w, with or without time reversal."""

    sign: int  # −1 with time reversal
    turn: Array  # (3, 3), W⁻¹; it takes q to qW⁻¹
    shift: Array  # (3,), w


class _Function(NamedTuple):
    """f(r) Y_lm about one site, for some m."""

    site: int
    ell: int
    radial: Array  # f(q), at multiples of _STEP
    harmonics: slice  # among NAMES


class _Point(NamedTuple):
    """The states at one point of the mesh."""

    miller: Array  # G, (wave, 3)
    waves: Array  # c, (band, wave)
    projections: Array  # P, (projector, band)


def _harmonics_of(ell: int) -> slice:
    """The place of a shell among NAMES."""
    return slice(ell**2, (ell + 1) ** 2)


def _sphere() -> tuple[Array, Array]:
    """Unit vectors, (n, 3), and their weights, which integrate polynomials up to degree 15 over the sphere exactly."""
    z, weights = np.polynomial.legendre.leggauss(8)
    angles = np.arange(16) * np.pi / 8
    rings = np.outer(np.sqrt(1 - z**2), np.exp(1j * angles)).ravel()  # x + iy
    return np.column_stack([rings.real, rings.imag, z.repeat(16)]), weights.repeat(16) * np.pi / 8


class _Atom:
    """The functions of one element, in reciprocal space."""

    def __init__(self, radial: Radial, largest_q: float) -> None:
        self.radial = radial
        self._q = np.arange(0, largest_q + 0.2, _COARSE_STEP)
        self._bessel: dict[int, Array] = {}  # j_l(qr), (q, r), by l
        self.projectors = [(ell, self.transform(ell, values)) for ell, values in radial.projectors]

    def transform(self, ell: int, values: Array) -> Array:
        """4π ∫ dr r f(r) j_l(qr), for the tabulated f = r R(r), at multiples of _STEP."""
        r = self.radial.r
        inside = r < _LARGEST_RADIUS
        if ell not in self._bessel:
            self._bessel[ell] = spherical_jn(ell, np.outer(self._q, r[inside]))
        integrals = 4 * np.pi * self._bessel[ell] @ (r * values * self.radial.dr)[inside]
        return CubicSpline(self._q, integrals)(np.arange(0, self._q[-1], _STEP)).astype(np.float32)

    def trial(self, ell: int) -> Array:
        """The outermost atomic function of this l, or else an exponential.

        Its tail is cut. Diffuse s and p functions of neighbours are nearly dependent, and project to poor ones.
        """
        r = self.radial.r
        whole = self.radial.orbitals.get(ell, r * np.exp(-r))
        return self.transform(ell, whole * np.exp(-((r / TRIAL_RADIUS) ** 2)))

    def augmentation(self, b: Array) -> Array:
        """Q_ij(b) = Σ_L (−i)^L (2L + 1) ∫ dr Q^L_ij(r) j_L(br) ∫ dΩ Y_i Y_j P_L(cos θ_br), for a Cartesian b."""
        if not self.projectors:
            return np.zeros((0, 0))
        directions, weights = _sphere()
        length = np.linalg.norm(b)
        cosines = directions @ b / max(length, 1e-12)
        harmonics = normalised_harmonics(directions)
        Y = [harmonics[:, _harmonics_of(ell)] for ell, _ in self.projectors]  # each (direction, m)
        bessel = spherical_jn(np.arange(_HIGHEST_L + 1)[:, None], length * self.radial.r)  # (L, r)

        blocks = [[np.zeros((left.shape[1], right.shape[1]), complex) for right in Y] for left in Y]
        for (i, j, L), charge in self.radial.charges.items():
            radial = (-1j) ** L * (2 * L + 1) * (charge * self.radial.dr) @ bessel[L]
            blocks[i][j] += radial * Y[i].T * (weights * eval_legendre(L, cosines)) @ Y[j]
            blocks[j][i] = blocks[i][j].T
        return np.block(blocks)


class UnfoldedStates:
    """The lowest `count` states on a whole mesh. Making them runs pw.x on its irreducible points.

    run: that of pw.x.
    energies: (spin, k, band), in eV.
    """

    def __init__(self, engine: Espresso, ground: Run, mesh: Mesh, count: int) -> None:
        self._engine = engine
        self._crystal = ground.structure
        self._mesh = mesh
        self._reciprocal = self._crystal.reciprocal * BOHR
        self._atoms: dict[str, _Atom] = {}  # by species
        self._projections: dict[tuple[int, int], Array] = {}  # P of all bands, by spin and point

        group = self._crystal.space_group
        keeps_spins = spin_parities(self._crystal, engine.spins) == 1
        turns = np.rint(np.linalg.inv(group.rotations[keeps_spins]))
        # Each operation comes again with time reversal, which holds within one spin.
        self._operations = [
            _Operation(sign, turn, shift)
            for sign in (1, -1)
            for turn, shift in zip(turns, group.translations[keeps_spins], strict=True)
        ]
        self._stars = Stars.of(mesh, np.array([operation.sign * operation.turn for operation in self._operations]))
        self.run = engine.bands(ground, self._stars.irreducible, count, keeps_waves=True)
        self.energies = self.run.bands[:, self._stars.source]

    def projections(self, spin: int, orbitals: Sequence[Orbital]) -> Array:
        """A, (k, band, orbital), on normalised atomic functions."""
        trials = self._trials(orbitals)
        Q = self._augmentation(np.zeros(3))
        A = []
        for point in range(self._mesh.size):
            q, waves = self._unfolded(spin, slice(None), point)
            g = self._in_plane_waves(q, trials)
            beta = self._projectors(q)
            P = beta.conj() @ waves.T
            P_of_trials = (beta @ g.conj().T).conj()
            norms = np.linalg.norm(g, axis=1) ** 2 + np.einsum("in,ij,jn->n", P_of_trials.conj(), Q, P_of_trials).real
            smooth = (waves @ g.conj().T).conj()
            A.append((smooth + P.conj().T @ Q @ P_of_trials) / np.sqrt(norms))
            self._projections[spin, point] = P
        return np.array(A)

    def overlaps(self, spin: int, bands: slice, neighbours: Array) -> Array:
        """M, (neighbour, band, band), for rows of k, k′ and G with k + b = k′ + G, (neighbour, 5)."""
        share_of_bands = (bands.stop - bands.start) / self.energies.shape[2]
        bytes_each = self._path(spin, 0).stat().st_size * share_of_bands / 2  # in single precision

        @lru_cache(max(int(_MEMORY / bytes_each), _FEWEST_KEPT))
        def states_at(point: int) -> _Point:
            return self._point(spin, bands, point)

        @lru_cache(None)
        def augmentation(*steps: int) -> Array:
            return self._augmentation(np.array(steps) / self._mesh.shape)

        M: dict[tuple[int, ...], Array] = {}
        for first, second, *G in neighbours.tolist():
            reverse = (second, first, *(-n for n in G))
            if reverse in M:  # M(k + b, −b) = M(k, b)†
                M[first, second, *G] = M[reverse].conj().T
                continue
            left = states_at(first)
            right = states_at(second)
            _, in_left, in_right = np.intersect1d(
                (left.miller + G) @ _DIGITS, right.miller @ _DIGITS, assume_unique=True, return_indices=True
            )
            smooth = left.waves[:, in_left].conj() @ right.waves[:, in_right].T
            b = self._mesh.steps[second] - self._mesh.steps[first] + np.multiply(G, self._mesh.shape)  # in steps
            M[first, second, *G] = smooth + left.projections.conj().T @ augmentation(*b) @ right.projections
        return np.array(list(M.values()))

    def _point(self, spin: int, bands: slice, point: int) -> _Point:
        q, waves = self._unfolded(spin, bands, point)
        miller = np.rint(q - self._mesh.points[point]).astype(int)
        if (spin, point) in self._projections:
            return _Point(miller, waves, self._projections[spin, point][:, bands])
        return _Point(miller, waves, self._projectors(q).conj() @ waves.T)

    def _unfolded(self, spin: int, bands: slice, point: int) -> tuple[Array, Array]:
        """The reduced q, (wave, 3), and c, (band, wave), at a point of the mesh, from those of its irreducible one.

        c′(qW⁻¹) = c(q) exp(−2πi qW⁻¹·w), and under time reversal c′(−q) = c(q)*.
        """
        source = self._stars.source[point]
        operation = self._operations[self._stars.operation[point]]
        miller, waves = read_waves(self._path(spin, source), bands)
        q = (self._stars.irreducible[source] + miller) @ operation.turn
        waves *= np.exp(-2j * np.pi * q @ operation.shift)
        return (q, waves) if operation.sign > 0 else (-q, waves.conj())

    def _path(self, spin: int, source: int) -> Path:
        """pw.x's file of the states at an irreducible point."""
        spin_name = ("up", "dw")[spin] if len(self.energies) > 1 else ""
        return self.run.folder / SAVE / f"wfc{spin_name}{source + 1}.dat"

    def _atom(self, site: int) -> _Atom:
        name = self._crystal.species[site]
        if name not in self._atoms:
            radial = radial_functions(self._engine.species[name])
            assert radial is not None
            self._atoms[name] = _Atom(radial, (self._engine.cutoff / RYDBERG) ** 0.5)
        return self._atoms[name]

    def _trials(self, orbitals: Sequence[Orbital]) -> list[_Function]:
        radials: dict[tuple[_Atom, int], Array] = {}  # the orbitals of one element and l share theirs
        trials = []
        for orbital in orbitals:
            assert orbital.site is not None
            atom = self._atom(orbital.site)
            harmonic = NAMES.index(orbital.name)
            ell = int(harmonic**0.5)
            if (atom, ell) not in radials:
                radials[atom, ell] = atom.trial(ell)
            trials.append(_Function(orbital.site, ell, radials[atom, ell], slice(harmonic, harmonic + 1)))
        return trials

    def _projectors(self, q: Array) -> Array:
        """β of all atoms, (projector, wave)."""
        projectors = [
            _Function(site, ell, radial, _harmonics_of(ell))
            for site in range(len(self._crystal.labels))
            for ell, radial in self._atom(site).projectors
        ]
        return self._in_plane_waves(q, projectors)

    def _augmentation(self, b: Array) -> Array:
        """exp(−i b·τ) Q(b) of all atoms, (projector, projector), for a reduced b."""
        atoms = [self._atom(site) for site in range(len(self._crystal.labels))]
        charges = {atom: atom.augmentation(b @ self._reciprocal) for atom in set(atoms)}
        phases = np.exp(-2j * np.pi * self._crystal.positions @ b)
        return block_diag(*(phase * charges[atom] for phase, atom in zip(phases, atoms, strict=True)))

    def _in_plane_waves(self, q: Array, functions: Sequence[_Function]) -> Array:
        """(−i)^l Y_lm(q) f(q) exp(−iq·τ) / √V, (function and m, wave), at the reduced q, in single precision."""
        vectors = q @ self._reciprocal
        lengths = np.linalg.norm(vectors, axis=1)
        entries = np.rint(lengths / _STEP).astype(int)  # in the radial tables
        Y = normalised_harmonics(vectors / lengths.clip(1e-12)[:, None]).T.astype(np.complex64, order="C")
        volume = abs(np.linalg.det(self._crystal.cell)) / BOHR**3
        angles = (-2 * np.pi * (self._crystal.positions @ q.T % 1)).astype(np.float32)  # (site, wave)
        phases = (np.cos(angles) + 1j * np.sin(angles)) / float(volume**0.5)

        counts = [function.harmonics.stop - function.harmonics.start for function in functions]
        values = np.empty((sum(counts), len(q)), np.complex64)
        start = 0
        for function, count in zip(functions, counts, strict=True):
            factor = (-1j) ** function.ell * function.radial[entries] * phases[function.site]
            np.multiply(Y[function.harmonics], factor, out=values[start : start + count])
            start += count
        return values
