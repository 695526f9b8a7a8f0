"""Slater-Koster integrals from given bands, and their decay from the bands of a strained cell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.optimize import least_squares

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError
from yuragi.models.electron_lattice import ElectronLattice, solve_bands
from yuragi.models.slater_koster import Bond, SlaterKoster
from yuragi.models.symmetry import geometric_operations, is_orthogonal
from yuragi.models.tight_binding import TightBinding, fourier_sum


class BandFit(NamedTuple):
    rigid: TightBinding  # the on-site terms, with any hoppings that were not fitted
    bonds: list[Bond]
    residuals: Array  # the model less the bands given, (n_k, n), eV

    @property
    def model(self) -> ElectronLattice:
        return ElectronLattice.from_bonds(
            self.rigid, SlaterKoster.of(self.rigid.structure, self.rigid.orbitals, self.bonds)
        )


def _on_site_basis(model: TightBinding) -> Array:
    """The real matrices on single sites that the symmetry allows, (terms, n, n)."""
    turns = np.array(
        [own.matrix for own in geometric_operations(model.structure, model.orbitals) if is_orthogonal(own.matrix)]
    )
    rows, columns = np.nonzero(np.triu(model.sites[:, None] == model.sites))
    averaged = np.einsum("gae,gbe->eab", turns[:, :, rows], turns[:, :, columns])
    return orth((averaged + averaged.swapaxes(1, 2)).reshape(len(rows), -1).T, 1e-8).T.reshape(
        -1, model.size, model.size
    )


def _at(rigid: TightBinding, bonds: Sequence[Bond], k: Array) -> Array:
    """The hopping and overlap of some bonds, (2, n_k, n, n)."""
    table = SlaterKoster.of(rigid.structure, rigid.orbitals, bonds)
    cells, terms = table.terms(table.integrals()[0][:, 0])
    return np.array([fourier_sum(k, cells, own) for own in terms])


def _weights(energies: Array, window: float) -> Array:
    """Bands within `window` of the Fermi level, which is zero, count three times."""
    return 1 + 2 * np.exp(-((energies / window) ** 2))


def fit_bands(
    rigid: TightBinding,
    bonds: Sequence[Bond],
    k: Array,
    energies: Array,
    *,
    window: float = 1.0,
    restraint: float = 1.0,
) -> BandFit:
    """The on-site terms and every integral that `bonds` lists are fitted, starting from their values.

    Eigenvalues fix overlaps poorly, so a change of 0.1 in one costs as much as a miss of 0.1 `restraint` eV in each
    band at one k.
    """
    if energies.shape != (len(k), rigid.size):
        raise InputError(f"the model has {rigid.size} bands, so each k needs that many energies.")
    sites, zero = _on_site_basis(rigid), np.zeros((len(k), rigid.size, rigid.size))
    slots = [
        (i, key, m)
        for i, bond in enumerate(bonds)
        for key in ("hopping", "overlap")
        for m in range(len(getattr(bond, key)))
    ]
    parts = [np.array([zero + own, zero]) for own in sites]
    for i, key, m in slots:
        unit = bonds[i]._replace(hopping=(), overlap=())._replace(**{key: np.eye(m + 1)[m]})
        parts.append(_at(rigid, [unit], k))
    basis = np.array(parts)  # (unknowns, 2, k, n, n)
    if energies.size < len(basis):
        raise InputError(f"{energies.size} energies cannot fix {len(basis)} unknowns. Give more k-points.")
    fixed = np.array([rigid.hamiltonian(k), zero + np.eye(rigid.size)])
    start = np.array([0.0] * len(sites) + [getattr(bonds[i], key)[m] for i, key, m in slots])
    ties = restraint * rigid.size**0.5 * np.diag([0.0] * len(sites) + [key == "overlap" for _, key, _ in slots])
    weights = _weights(energies, window)

    def solve(values: Array) -> tuple[Array, Array]:
        hamiltonian, overlap = fixed + np.tensordot(values, basis, 1)
        return solve_bands(hamiltonian, overlap)

    def misses(values: Array) -> Array:
        try:
            return np.append(weights * (solve(values)[0] - energies), ties @ (values - start))
        except InputError:  # a trial step made the overlap singular
            return np.full(energies.size + len(start), 1e3)

    def slopes(values: Array) -> Array:
        levels, states = solve(values)
        hopping, overlap = np.einsum("kam,pokam->okmp", states.conj(), basis @ states).real
        return np.vstack([(weights[..., None] * (hopping - levels[..., None] * overlap)).reshape(-1, len(start)), ties])

    solve(start)
    found = least_squares(misses, start, slopes, max_nfev=500)
    if not found.success:
        raise ConvergenceError("the fit to the bands did not settle. Start from values with physical signs and sizes.")
    lists = [{key: list(getattr(bond, key)) for key in ("hopping", "overlap")} for bond in bonds]
    for (i, key, m), value in zip(slots, found.x[len(sites) :].tolist(), strict=True):
        lists[i][key][m] = value
    levels = rigid.with_terms(np.zeros((1, 3), int), np.tensordot(found.x[: len(sites)], sites, 1).round(12)[None])
    fitted = [
        bond._replace(hopping=own["hopping"], overlap=own["overlap"]) for bond, own in zip(bonds, lists, strict=True)
    ]
    return BandFit(levels, fitted, solve(found.x)[0] - energies)


def fit_decay(
    fit: BandFit, k: Array, energies: Array, strained: Array, stretch: float, *, window: float = 1.0
) -> BandFit:
    """One decay for each pair of species, from the change of the bands in a cell scaled by `stretch`.

    The on-site terms may shift too, and are then dropped. The residuals are those of the change.
    """
    rigid, sites = fit.rigid, _on_site_basis(fit.rigid)
    pairs = list(dict.fromkeys(frozenset(bond.pair) for bond in fit.bonds))
    kinds = [pairs.index(frozenset(bond.pair)) for bond in fit.bonds]
    # Each integral keeps its value at the bond's own length, whatever the decay.
    tables = [SlaterKoster.of(rigid.structure, rigid.orbitals, [bond]) for bond in fit.bonds]
    lengths = np.array([table.bonds.lengths(rigid.structure).mean() for table in tables])
    here = [table.families[0].radial(np.array([length]))[0] for table, length in zip(tables, lengths, strict=True)]
    bonds = [
        bond._replace(
            distance=float(length), hopping=t[: len(bond.hopping)].tolist(), overlap=s[: len(bond.overlap)].tolist()
        )
        for bond, length, (t, s) in zip(fit.bonds, lengths, here, strict=True)
    ]
    basis = np.array([_at(rigid, [bond], k) for bond in bonds])
    before, weights = fit.model.bands(k)[0], _weights(energies, window)

    def misses(values: Array) -> Array:
        hopping, overlap = np.tensordot(np.exp(-values[kinds] * lengths * (stretch - 1)), basis, 1)
        hamiltonian = rigid.hamiltonian(k) + hopping + np.tensordot(values[len(pairs) :], sites, 1)
        return (
            weights * (solve_bands(hamiltonian, overlap + np.eye(rigid.size))[0] - before - strained + energies)
        ).ravel()

    found = least_squares(misses, np.append(np.ones(len(pairs)), np.zeros(len(sites))))
    bonds = [
        bond._replace(decay=float(found.x[kind]), overlap_decay=None) for bond, kind in zip(bonds, kinds, strict=True)
    ]
    return BandFit(rigid, bonds, found.fun.reshape(energies.shape) / weights)
