"""Slater-Koster integrals from given bands, and their decay from the bands of a strained cell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.optimize import least_squares

from yuragi._types import Array
from yuragi.cdw.fit_quality import FitQuality, Linearised, equivalent_points, rms, warn_of_bands, warn_of_parameters
from yuragi.errors import ConvergenceError, InputError, warn
from yuragi.models.electron_lattice import ElectronLattice, solve_bands
from yuragi.models.slater_koster import Bond, Family, SlaterKoster
from yuragi.models.symmetry import geometric_operations, is_orthogonal
from yuragi.models.tight_binding import TightBinding, fourier_sum
from yuragi.numerics.limits import Cost

_STEEPEST = 20.0  # 1/Å, of a decay; far beyond any orbital's, and its exponential stays finite
_ZONE_POINTS = 40  # random ones, at which the fit is tried away from its data


class BandFit(NamedTuple):
    rigid: TightBinding  # the on-site terms, with any hoppings that were not fitted
    bonds: list[Bond]
    residuals: Array  # the model less the bands given, (n_k, n), eV

    @property
    def model(self) -> ElectronLattice:
        return ElectronLattice.from_bonds(
            self.rigid, SlaterKoster.of(self.rigid.structure, self.rigid.orbitals, self.bonds)
        )


def _on_site_basis(model: TightBinding) -> tuple[Array, list[str]]:
    """The real matrices on single sites that the symmetry allows, (terms, n, n), and the label of each one's site."""
    operations = geometric_operations(model.structure, model.orbitals)
    turns = np.array([operation.matrix for operation in operations if is_orthogonal(operation.matrix)])
    terms: list[Array] = []
    labels: list[str] = []
    is_done = np.zeros(model.size, bool)
    for site in dict.fromkeys(model.sites.tolist()):
        is_here = model.sites == site
        if is_done[is_here].any():  # an image of an earlier site
            continue
        is_done |= np.abs(turns[:, :, is_here]).max(axis=(0, 2)) > 1e-6
        rows, columns = np.nonzero(np.triu(np.outer(is_here, is_here)))
        averaged = np.einsum("gae,gbe->eab", turns[:, :, rows], turns[:, :, columns])
        allowed = orth((averaged + averaged.swapaxes(1, 2)).reshape(len(rows), -1).T, 1e-8).T
        terms += list(allowed.reshape(-1, model.size, model.size))
        labels += [model.structure.labels[site]] * len(allowed)
    return np.array(terms), labels


def _families(rigid: TightBinding, bonds: Sequence[Bond]) -> tuple[Family, ...]:
    """One for each row. They are made together, since one row may take bonds from another."""
    return SlaterKoster.of(rigid.structure, rigid.orbitals, bonds).families


def _at(rigid: TightBinding, family: Family, k: Array) -> Array:
    """The hopping and overlap of a family of bonds, (2, n_k, n, n)."""
    table = SlaterKoster(rigid.structure, rigid.orbitals, (family,))
    cells, terms = table.terms(table.integrals()[0][:, 0])
    return np.array([fourier_sum(k, cells, own) for own in terms])


def _weights(energies: Array, window: float) -> Array:
    """Bands within `window` of the Fermi level, which is zero, count three times."""
    return 1 + 2 * np.exp(-((energies / window) ** 2))


def fit_cost(rigid: TightBinding, bonds: Sequence[Bond], points: int) -> Cost:
    """Of a fit at so many k-points. The on-site terms are counted as if there were no symmetry."""
    orbitals = np.unique(rigid.sites, return_counts=True)[1]
    on_site = (orbitals * (orbitals + 1) // 2).sum()
    unknowns = on_site + sum(len(bond.hopping) + len(bond.overlap) for bond in bonds)
    elements = 2.0 * unknowns * (points + _ZONE_POINTS) * rigid.size**2
    what = f"bands: a fit of {rigid.size} bands at {points} k-points"
    return Cost(what, "Give fewer k-points.", memory=36 * elements, seconds=elements * (3e-7 + 1e-8 * rigid.size))


class _Unknowns:
    """The on-site terms and the integrals of a fit, in that order. H and S are linear in them."""

    def __init__(self, rigid: TightBinding, bonds: Sequence[Bond]) -> None:
        self.rigid, self.bonds = rigid, bonds
        self.sites, labels = _on_site_basis(rigid)
        self.slots = [
            (i, key, m)
            for i, bond in enumerate(bonds)
            for key in ("hopping", "overlap")
            for m in range(len(getattr(bond, key)))
        ]
        self.names = [f"on-site terms of {label}" for label in labels]
        self.names += [f"bonds[{i}].{key}[{m}]" for i, key, m in self.slots]
        self.start = np.array([0.0] * len(self.sites) + [getattr(bonds[i], key)[m] for i, key, m in self.slots])
        self.is_overlap = np.array([False] * len(self.sites) + [key == "overlap" for _, key, _ in self.slots])

    def fitted(self, values: Array) -> tuple[TightBinding, list[Bond]]:
        on_site, integrals = np.split(values, [len(self.sites)])
        lists = [{key: list(getattr(bond, key)) for key in ("hopping", "overlap")} for bond in self.bonds]
        for (i, key, m), value in zip(self.slots, integrals.tolist(), strict=True):
            lists[i][key][m] = value
        rigid = self.rigid.with_terms(np.zeros((1, 3), int), np.tensordot(on_site, self.sites, 1).round(12)[None])
        return rigid, [
            bond._replace(hopping=new["hopping"], overlap=new["overlap"])
            for bond, new in zip(self.bonds, lists, strict=True)
        ]


class _Bands:
    """The bands at some k, as a function of the unknowns."""

    def __init__(self, unknowns: _Unknowns, k: Array) -> None:
        rigid, count = unknowns.rigid, len(unknowns.sites)
        self._basis = np.zeros((len(unknowns.start), 2, len(k), rigid.size, rigid.size), complex)  # of H and of S
        self._basis[:count, 0] = unknowns.sites[:, None]
        families = _families(rigid, unknowns.bonds)
        for place, (i, key, m) in enumerate(unknowns.slots, count):
            unit = unknowns.bonds[i]._replace(hopping=(), overlap=())._replace(**{key: np.eye(m + 1)[m]})
            self._basis[place] = _at(rigid, families[i]._replace(radial=unit.radial), k)
        self._fixed = np.array(np.broadcast_arrays(rigid.hamiltonian(k), np.eye(rigid.size)))

    def solve(self, values: Array) -> tuple[Array, Array]:
        hamiltonian, overlap = self._fixed + np.tensordot(values, self._basis, 1)
        return solve_bands(hamiltonian, overlap)

    def slopes(self, values: Array) -> Array:
        """∂E/∂value = ⟨∂H − E ∂S⟩, (k, bands, unknowns)."""
        levels, states = self.solve(values)
        hopping, overlap = np.einsum("kam,pokam->okmp", states.conj(), self._basis @ states).real
        return hopping - levels[..., None] * overlap


def fit_bands(
    rigid: TightBinding,
    bonds: Sequence[Bond],
    k: Array,
    energies: Array,
    *,
    window: float = 1.0,
    restraint: float = 1.0,
) -> BandFit:
    """The on-site terms and the integrals that give these bands best.

    rigid: the orbitals, with their on-site terms to start from and any hoppings that stay as they are.
    bonds: every integral that they list is fitted, starting from its value.
    k: reduced wave vectors, (n_k, 3).
    energies: the bands there, (n_k, n), ascending, in eV from the Fermi level.
    window: bands within so many eV of zero count up to three times.
    restraint: eigenvalues fix overlaps poorly, so a change of 0.1 in one costs as much as a miss of 0.1 `restraint` eV
        in each band at one k.

    It warns of a fit that is poor or fails away from its data, and of parameters that the data do not fix.
    """
    return fit_bands_with_errors(rigid, bonds, k, energies, window=window, restraint=restraint)[0]


def fit_bands_with_errors(
    rigid: TightBinding,
    bonds: Sequence[Bond],
    k: Array,
    energies: Array,
    *,
    window: float = 1.0,
    restraint: float = 1.0,
) -> tuple[BandFit, FitQuality]:
    """The fit of `fit_bands`, with its misses at k-points that are left out and the errors of its parameters."""
    if energies.shape != (len(k), rigid.size):
        raise InputError(f"the model has {rigid.size} bands, so each k needs that many energies.")
    if not (np.abs(energies) < 1e4).all() or not (np.abs(k) < 1e4).all():
        raise InputError("some k or energy is not a number below 10000. Give reduced coordinates, and eV.")
    fit_cost(rigid, bonds, len(k)).require()
    unknowns = _Unknowns(rigid, bonds)
    start = unknowns.start
    if energies.size < len(start):
        raise InputError(f"{energies.size} energies cannot fix {len(start)} unknowns. Give more k-points.")
    if energies.min() > window or energies.max() < -window:
        warn(
            f"The bands run from {energies.min():.3g} to {energies.max():.3g} eV, so none is near zero and `window` "
            "favours none. Give them from the Fermi level."
        )
    bands, weights = _Bands(unknowns, k), _weights(energies, window)
    ties = restraint * rigid.size**0.5 * np.diag(unknowns.is_overlap)

    def misses(values: Array) -> Array:
        try:
            return np.append(weights * (bands.solve(values)[0] - energies), ties @ (values - start))
        except InputError:  # a trial step made the overlap singular
            return np.full(energies.size + len(start), 1e3)

    def slopes(values: Array) -> Array:
        return np.vstack([(weights[..., None] * bands.slopes(values)).reshape(-1, len(start)), ties])

    bands.solve(start)  # refuses a start whose overlap is singular
    best = least_squares(misses, start, slopes, max_nfev=500)
    if not best.success:
        raise ConvergenceError("the fit to the bands did not settle. Start from values with physical signs and sizes.")
    residuals = bands.solve(best.x)[0] - energies

    groups = equivalent_points(energies)
    linear = Linearised(slopes(best.x), best.fun, (groups.max() + 1) * rigid.size)
    held_out = linear.held_out(weights * residuals, groups)
    quality = FitQuality(
        None if held_out is None else held_out / weights,
        _zone_error(unknowns, best.x, linear),
        linear.standard_errors(unknowns.names),
    )
    warn_of_bands(quality, residuals, energies)
    integrals = dict(zip(unknowns.names[len(unknowns.sites) :], best.x[len(unknowns.sites) :], strict=True))
    warn_of_parameters(quality.standard_errors, integrals, "Give more k-points from the whole zone, or fewer bonds.")
    return BandFit(*unknowns.fitted(best.x), residuals), quality


def _zone_error(unknowns: _Unknowns, values: Array, linear: Linearised) -> float | None:
    """In eV, as `FitQuality` has it. None if the bands away from the data are not fixed at all."""
    try:
        slopes = _Bands(unknowns, np.random.default_rng(0).random((_ZONE_POINTS, 3))).slopes(values)
    except InputError:
        warn("Away from the k-points given, the fitted overlap is not positive, so it is no model. Raise `restraint`.")
        return None
    if np.abs(slopes @ linear.free).max(initial=0) > 1e-3:
        return None
    return rms(np.linalg.norm(slopes @ linear.spread, axis=2))


def fit_decay(
    fit: BandFit, k: Array, energies: Array, strained: Array, stretch: float, *, window: float = 1.0
) -> BandFit:
    """The fit with one decay for each pair of species, in 1/Å. Its residuals are those of the change of the bands.

    k, energies, window: as they were given to `fit_bands`.
    strained: the bands at the same reduced k in a cell scaled by `stretch`, (n_k, n), in eV.

    The on-site terms may shift too, and are then dropped. It warns of a decay that the change does not fix.
    """
    if strained.shape != energies.shape or not (np.abs(strained) < 1e4).all() or stretch == 1:
        raise InputError("a decay needs the same bands, in eV, of a cell that is scaled by a factor other than 1.")
    rigid, sites = fit.rigid, _on_site_basis(fit.rigid)[0]
    pairs = list(dict.fromkeys(frozenset(bond.pair) for bond in fit.bonds))
    kinds = [pairs.index(frozenset(bond.pair)) for bond in fit.bonds]
    # Each integral keeps its value at the bond's own length, whatever the decay.
    lengths = np.array([family.bonds.lengths(rigid.structure).mean() for family in _families(rigid, fit.bonds)])
    here = [bond.radial(np.array([length]))[0] for bond, length in zip(fit.bonds, lengths, strict=True)]
    bonds = [
        bond._replace(
            distance=float(length), hopping=t[: len(bond.hopping)].tolist(), overlap=s[: len(bond.overlap)].tolist()
        )
        for bond, length, (t, s) in zip(fit.bonds, lengths, here, strict=True)
    ]
    basis = np.array([_at(rigid, family, k) for family in _families(rigid, bonds)])
    weights = _weights(energies, window)

    def bands(values: Array) -> Array:
        hopping, overlap = np.tensordot(np.exp(-values[kinds] * lengths * (stretch - 1)), basis, 1)
        hamiltonian = rigid.hamiltonian(k) + hopping + np.tensordot(values[len(pairs) :], sites, 1)
        return solve_bands(hamiltonian, overlap + np.eye(rigid.size))[0]

    wanted = bands(np.zeros(len(pairs) + len(sites))) + strained - energies

    def misses(values: Array) -> Array:
        try:
            return (weights * (bands(values) - wanted)).ravel()
        except InputError:  # a trial step made the overlap singular
            return np.full(energies.size, 1e3)

    start = np.append(np.ones(len(pairs)), np.zeros(len(sites)))
    limits = np.append(np.full(len(pairs), _STEEPEST), np.full(len(sites), np.inf))
    best = least_squares(misses, start, bounds=(-limits, limits))
    if not best.success:
        raise ConvergenceError("the fit of the decays did not settle. Check `scale`, and the bands that go with it.")
    residuals = best.fun.reshape(energies.shape) / weights

    names = [f"the decay of {'-'.join(fit.bonds[kinds.index(kind)].pair)}" for kind in range(len(pairs))]
    decays = dict(zip(names, best.x.tolist(), strict=False))
    errors = Linearised(best.jac, best.fun, energies.size).standard_errors(names)
    warn_of_parameters(errors, decays, "Give more k-points, or scale the cell further.")
    if growing := [name for name, decay in decays.items() if decay < 1e-3]:
        warn(f"The integrals do not fall with distance, by {growing[0]}. Check that `scale` is that of those bands.")
    if rms(residuals) > 0.5 * rms(strained - energies) > 0:
        warn(
            f"The decays miss the change of the bands, {rms(strained - energies):.2g} eV, by {rms(residuals):.2g} eV "
            "(both rms), so the coupling that follows from them is only rough."
        )
    bonds = [
        bond._replace(decay=float(best.x[kind]), overlap_decay=None) for bond, kind in zip(bonds, kinds, strict=True)
    ]
    return BandFit(rigid, bonds, residuals)
