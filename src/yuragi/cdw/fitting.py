"""Slater-Koster integrals from given bands, and their decay from the bands of a strained cell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from yuragi._types import Array
from yuragi.cdw.fit_quality import FitQuality, Linearised, equivalent_points, rms, warn_of_bands, warn_of_parameters
from yuragi.cdw.fit_unknowns import TrialBands, Unknowns, families_of, family_matrices, on_site_basis
from yuragi.errors import ConvergenceError, InputError, warn
from yuragi.models.electron_lattice import ElectronLattice, solve_bands
from yuragi.models.slater_koster import Bond, SlaterKoster
from yuragi.models.tight_binding import TightBinding
from yuragi.numerics.limits import Cost

_STEEPEST = 20.0  # 1/Å, of a decay; far beyond any orbital's, and its exponential stays finite
_ZONE_POINTS = 40  # random ones, at which the fit is tried away from its data
_LARGEST_INPUT = 1e4  # of a reduced k, or of an energy in eV
_SINGULAR_MISS = 1e3  # eV; every band is taken to miss by this after a trial step that makes the overlap singular
_FREE_SLOPE = 1e-3  # a band that moves faster along a direction that the data leave free is not fixed
_LEAST_DECAY = 1e-3  # 1/Å; with less, the integrals do not fall with distance
_ROUGH_DECAYS = 0.5  # the share of the change of the bands, rms, that the decays may miss


class BandFit(NamedTuple):
    """A model that is fitted to bands."""

    rigid: TightBinding  # the on-site terms, with any hoppings that were not fitted
    bonds: list[Bond]
    residuals: Array  # the model less the bands given, (n_k, n), eV

    @property
    def model(self) -> ElectronLattice:
        """The electrons, with how they follow the atoms."""
        bonds = SlaterKoster.of(self.rigid.structure, self.rigid.orbitals, self.bonds)
        return ElectronLattice.from_bonds(self.rigid, bonds)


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
    _require_bands(rigid, k, energies)
    fit_cost(rigid, bonds, len(k)).require()
    unknowns = Unknowns(rigid, bonds)
    start = unknowns.start
    if energies.size < len(start):
        raise InputError(f"{energies.size} energies cannot fix {len(start)} unknowns. Give more k-points.")
    _check_fermi_level(energies, window)
    bands = TrialBands(unknowns, k)
    weights = _weights(energies, window)
    ties = restraint * rigid.size**0.5 * np.diag(unknowns.is_overlap)  # further rows, which hold the overlaps

    def misses(values: Array) -> Array:
        try:
            return np.append(weights * (bands.energies(values) - energies), ties @ (values - start))
        except InputError:
            return np.full(energies.size + len(start), _SINGULAR_MISS)

    def slopes(values: Array) -> Array:
        return np.vstack([(weights[..., None] * bands.slopes(values)).reshape(-1, len(start)), ties])

    bands.energies(start)  # refuses a start whose overlap is singular
    best = least_squares(misses, start, slopes, max_nfev=500)
    if not best.success:
        raise ConvergenceError("the fit to the bands did not settle. Start from values with physical signs and sizes.")
    residuals = bands.energies(best.x) - energies

    groups = equivalent_points(energies)
    linear = Linearised(slopes(best.x), best.fun, independent=(groups.max() + 1) * rigid.size)
    held_out = linear.held_out(weights * residuals, groups)
    quality = FitQuality(
        held_out=None if held_out is None else held_out / weights,
        zone_error=_zone_error(unknowns, best.x, linear),
        standard_errors=linear.standard_errors(unknowns.names),
    )
    warn_of_bands(quality, residuals, energies)
    cure = "Give more k-points from the whole zone, or fewer bonds."
    warn_of_parameters(quality.standard_errors, unknowns.integrals_by_name(best.x), cure)
    return BandFit(unknowns.rigid_at(best.x), unknowns.bonds_at(best.x), residuals), quality


def _are_in_range(numbers: Array) -> bool:
    """NaN is not."""
    return bool((np.abs(numbers) < _LARGEST_INPUT).all())


def _require_bands(rigid: TightBinding, k: Array, energies: Array) -> None:
    if energies.shape != (len(k), rigid.size):
        raise InputError(f"the model has {rigid.size} bands, so each k needs that many energies.")
    if not (_are_in_range(energies) and _are_in_range(k)):
        raise InputError("some k or energy is not a number below 10000. Give reduced coordinates, and eV.")


def _check_fermi_level(energies: Array, window: float) -> None:
    if energies.min() > window or energies.max() < -window:
        warn(
            f"The bands run from {energies.min():.3g} to {energies.max():.3g} eV, so none is near zero and `window` "
            "favours none. Give them from the Fermi level."
        )


def _zone_error(unknowns: Unknowns, values: Array, linear: Linearised) -> float | None:
    """In eV, as `FitQuality` has it. None if the bands away from the data are not fixed at all."""
    k = np.random.default_rng(0).random((_ZONE_POINTS, 3))
    try:
        slopes = TrialBands(unknowns, k).slopes(values)
    except InputError:
        warn("Away from the k-points given, the fitted overlap is not positive, so it is no model. Raise `restraint`.")
        return None
    if np.abs(slopes @ linear.free).max(initial=0) > _FREE_SLOPE:
        return None
    return rms(np.linalg.norm(slopes @ linear.spread, axis=2))


def fit_decay(
    fit: BandFit, k: Array, energies: Array, strained: Array, stretch: float, *, window: float = 1.0
) -> BandFit:
    """The fit with one decay for each pair of species, in 1/Å. Its residuals are those of the change of the bands.

    fit: what `fit_bands` gave.
    k, energies, window: as they were given to `fit_bands`.
    strained: the bands at the same reduced k in a cell scaled by `stretch`, (n_k, n), in eV.

    The on-site terms may shift too, and are then dropped. It warns of a decay that the change does not fix.
    """
    if strained.shape != energies.shape or not _are_in_range(strained) or stretch == 1:
        raise InputError("a decay needs the same bands, in eV, of a cell that is scaled by a factor other than 1.")
    rigid = fit.rigid
    bonds = _at_their_lengths(rigid, fit.bonds)
    lengths = np.array([bond.distance for bond in bonds])
    basis = np.array([family_matrices(rigid, family, k) for family in families_of(rigid, bonds)])  # (row, 2, k, n, n)
    on_site = on_site_basis(rigid).matrices
    names, pair_of_row = _decays_to_fit(bonds)
    weights = _weights(energies, window)
    change = strained - energies

    def bands(values: Array) -> Array:
        """Of the scaled cell. The unknowns are the decays, and then the shifts of the on-site terms."""
        decays, shifts = np.split(values, [len(names)])
        hopping, overlap = np.tensordot(np.exp(-decays[pair_of_row] * lengths * (stretch - 1)), basis, 1)
        hamiltonian = rigid.hamiltonian(k) + hopping + np.tensordot(shifts, on_site, 1)
        return solve_bands(hamiltonian, overlap + np.eye(rigid.size))[0]

    # Only the change is fitted, so that what the model misses in both cells does not enter.
    wanted = bands(np.zeros(len(names) + len(on_site))) + strained - energies

    def misses(values: Array) -> Array:
        try:
            return (weights * (bands(values) - wanted)).ravel()
        except InputError:
            return np.full(energies.size, _SINGULAR_MISS)

    start = np.append(np.ones(len(names)), np.zeros(len(on_site)))
    limits = np.append(np.full(len(names), _STEEPEST), np.full(len(on_site), np.inf))
    best = least_squares(misses, start, bounds=(-limits, limits))
    if not best.success:
        raise ConvergenceError("the fit of the decays did not settle. Check `scale`, and the bands that go with it.")
    residuals = best.fun.reshape(energies.shape) / weights
    decays = best.x[: len(names)].tolist()

    errors = Linearised(best.jac, best.fun, independent=energies.size).standard_errors(names)
    _check_decays(dict(zip(names, decays, strict=True)), errors, change, residuals)
    fitted = [
        bond._replace(decay=decays[pair], overlap_decay=None) for bond, pair in zip(bonds, pair_of_row, strict=True)
    ]
    return BandFit(rigid, fitted, residuals)


def _at_their_lengths(rigid: TightBinding, bonds: Sequence[Bond]) -> list[Bond]:
    """The same integrals, each stated at its bond's true length. There it keeps its value, whatever the decay."""
    restated = []
    for bond, family in zip(bonds, families_of(rigid, bonds), strict=True):
        length = float(family.bonds.lengths(rigid.structure).mean())
        hopping, overlap = bond.radial(np.array([length]))[0].tolist()
        restated.append(
            bond._replace(distance=length, hopping=hopping[: len(bond.hopping)], overlap=overlap[: len(bond.overlap)])
        )
    return restated


def _decays_to_fit(bonds: Sequence[Bond]) -> tuple[list[str], list[int]]:
    """The name of each pair's decay; and for each row, the place of its pair among them."""
    names: dict[frozenset[str], str] = {}
    for bond in bonds:
        names.setdefault(frozenset(bond.pair), f"the decay of {'-'.join(bond.pair)}")
    pairs = list(names)
    return list(names.values()), [pairs.index(frozenset(bond.pair)) for bond in bonds]


def _check_decays(decays: dict[str, float], errors: dict[str, float | None], change: Array, misses: Array) -> None:
    """`change` is that of the bands in the scaled cell, and `misses` are what the decays leave of it."""
    warn_of_parameters(errors, decays, "Give more k-points, or scale the cell further.")
    growing = [name for name, decay in decays.items() if decay < _LEAST_DECAY]
    if growing:
        warn(f"The integrals do not fall with distance, by {growing[0]}. Check that `scale` is that of those bands.")
    if rms(misses) > _ROUGH_DECAYS * rms(change) > 0:
        warn(
            f"The decays miss the change of the bands, {rms(change):.2g} eV, by {rms(misses):.2g} eV (both rms), so "
            "the coupling that follows from them is only rough."
        )
