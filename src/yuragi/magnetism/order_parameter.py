"""What Monte Carlo watches: the patterns that may order, in a cell that holds their period."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, orth
from scipy.sparse.csgraph import connected_components

from yuragi._types import Array
from yuragi.magnetism.landscape import RIVAL, coupled_axes
from yuragi.magnetism.ordering import MeanField
from yuragi.models.mesh import Mesh
from yuragi.models.spins import LEVI_CIVITA, SpinModel

LONGEST_PERIOD = 16  # cells
_MISFIT = 2e-3  # the share of the mean-field temperature that a commensurate period may cost
_SHORT_PERIOD = 6  # cells; all arms of a longer one would need a lattice that is long every way
_MOST_GROUPS = 4
_MODES_OF_A_POINT = 48  # the highest at each wave vector
_LOWEST_WATCHED = 0.25  # of the highest mean-field temperature
_LARGEST_SPLIT = 512  # spins in a period; the overlaps of all their pairs are needed to split a group into parts


@dataclass(frozen=True, eq=False)
class OrderParameter:
    """m² of a group is the sum over its patterns p of (Σ_i p_i·e_i)², scaled to at most 1.

    The first group holds every arm and eigenvector that mean field ranks first. One alone would not do: sublattices
    that hardly couple turn freely against each other. Each of those is a part with its own m⁴, since products of two
    parts would add only noise to the cumulant. The later groups would show a second transition.
    """

    period: tuple[int, ...]  # cells
    q: Array  # (arms, 3), of the first group
    patterns: Array  # (modes, cells of the period, spins, components), orthonormal with the fractions as weights
    parts: Array  # (modes,)
    owners: Array  # (parts,), the group of each
    misfit: float  # the share of the mean-field temperature that rounding q to the period costs

    @property
    def count(self) -> int:
        """Of the groups."""
        return int(self.owners.max()) + 1

    @property
    def groups(self) -> Array:
        """That of each pattern, (modes,)."""
        return self.owners[self.parts]

    @property
    def leading(self) -> Array:
        """The patterns of the first group."""
        return self.patterns[self.groups == 0]


class _Rounded(NamedTuple):
    """Wave vectors on a mesh."""

    q: Array  # (arms, 3)
    division: int  # of the zone, along every axis
    misfit: float


def order_parameter(order: MeanField) -> OrderParameter:
    """For the order that mean field ranks first, and for the next few that fit its period."""
    model = order.model
    q, division, misfit = _commensurate(order)
    numerators = np.rint(q * division).astype(int)
    period = tuple((division // np.gcd.reduce(np.vstack([numerators, [division] * 3]))).tolist())
    heights, modes = _modes_of_period(order, q, period)
    _, cells, _, components = modes.shape

    # In a layer, it is the anisotropy that orders, however weak; in three dimensions it hardly matters.
    close = (RIVAL if model.dimension == 3 else 1e-5) * heights.max()
    weights = np.sqrt(model.fractions)[:, None]
    parts: list[Array] = []
    owners: list[int] = []
    is_left = heights > _LOWEST_WATCHED * heights.max()
    for group in range(_MOST_GROUPS):
        if not is_left.any():
            break
        is_member = is_left & (heights > heights[is_left].max() - close)
        spanning = np.concatenate([modes[is_member].real, modes[is_member].imag]) * weights
        basis = orth(spanning.reshape(len(spanning), -1).T, 1e-6).T
        for part in _split(basis.reshape(-1, cells * model.size, components)):
            parts.append(part.reshape(-1, *modes.shape[1:]) / weights)
            owners.append(group)
        is_left &= ~is_member
    numbers = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    return OrderParameter(period, q, np.concatenate(parts), numbers, np.array(owners), misfit)


def _modes_of_period(order: MeanField, arms: Array, period: tuple[int, ...]) -> tuple[Array, Array]:
    """Mean-field temperatures, (mode,), and complex patterns, (mode, cell, spin, component).

    They are those at the arms, at q = 0, and at the halves of reciprocal vectors that the period holds.
    """
    model = order.model
    cells = Mesh(period).steps
    halves = list(product(*((0, 0.5) if n % 2 == 0 else (0,) for n in period)))
    heights = []
    waves = []
    for q in np.unique(np.vstack([arms, halves]).round(12) % 1 * coupled_axes(model), axis=0):
        temperatures, patterns = order.modes(q)
        if model.kind == "heisenberg" and patterns.shape[2] == 1:  # isotropic: each may point along x, y or z
            temperatures = temperatures.repeat(3)
            patterns = (patterns[:, None] * np.eye(3)[:, None]).reshape(-1, model.size, 3)
        heights.append(temperatures[:_MODES_OF_A_POINT])
        waves.append(np.exp(2j * np.pi * cells @ q)[:, None, None] * patterns[:_MODES_OF_A_POINT, None])
    return np.concatenate(heights), np.concatenate(waves)


def _split(basis: Array) -> list[Array]:
    """Orthonormal patterns, (modes, spins, components), regrouped into sets that share no spins, if they can be."""
    if basis.shape[1] > _LARGEST_SPLIT:
        return [basis]
    overlaps = np.linalg.norm(np.einsum("mia,mjb->ijab", basis, basis, optimize=True), axis=(2, 3))  # (spin, spin)
    count, sets = connected_components(overlaps > 0.05 * overlaps.max())
    parts = []
    for number in range(count):
        within = (basis * (sets == number)[:, None]).reshape(len(basis), -1)
        _, sizes, patterns = np.linalg.svd(within, full_matrices=False)
        parts.append(patterns[sizes > 0.9].reshape(-1, *basis.shape[1:]))  # those that lie all but wholly in the set
    if sum(map(len, parts)) != len(basis):
        return [basis]
    return [part for part in parts if len(part)]


def _commensurate(order: MeanField) -> _Rounded:
    """The arms on the coarsest mesh that nearly holds them, or else on the one that holds them best."""
    landscape = order.landscape
    trials = []
    for division in range(1, LONGEST_PERIOD + 1):
        is_short = division <= _SHORT_PERIOD
        if landscape.is_flat and is_short:
            q = Mesh(tuple(np.where(coupled_axes(order.model), division, 1))).points
        else:
            q = np.rint(landscape.rivals * division) / division
        tops = landscape.top(q)
        q = q[tops > tops.max() - RIVAL * landscape.height] if is_short else q[[tops.argmax()]]
        misfit = max(1 - tops.max() / landscape.height, 0.0)
        trials.append(_Rounded(np.unique(q.round(12) % 1, axis=0), division, misfit))
        if misfit < _MISFIT:
            break
    return min(trials, key=lambda trial: trial.misfit)


def why_no_transition(order: MeanField, parameter: OrderParameter) -> str | None:
    """What theory says in advance, so that the peak of a finite lattice is never taken for a transition."""
    model = order.model
    leading = parameter.leading
    if model.dimension < 2:
        return f"The spins form {('clusters', 'chains')[model.dimension]}, which order only at zero temperature."
    drive = model.fractions[:, None] * model.zeeman[:, -leading.shape[3] :]  # Ising spins have z alone
    if np.abs(np.einsum("mcai,ai->m", leading, drive)).max() > 1e-6 * np.abs(drive).max() > 0:
        return "The field induces this order at every temperature, so there is a crossover and no transition."
    if model.dimension == 3 or model.kind == "ising":
        return None
    axes = _free_rotations(model)
    if len(axes) == 3:
        return (
            "In two dimensions, isotropic spins order only at zero temperature (Mermin and Wagner). Add the "
            "anisotropy, or the coupling between layers."
        )

    def can_turn(patterns: Array) -> bool:
        return any(np.abs(np.cross(patterns, axis)).max() > 1e-4 for axis in axes)

    # The order parameter also holds modes that come very close to the first; the symmetry of the order is not theirs.
    if can_turn(order.leading_modes(order.landscape.arms[0])):
        return (
            "In two dimensions, spins that turn freely in a plane have no long-range order. They have a "
            "Kosterlitz-Thouless transition, which Binder crossings do not locate."
        )
    if can_turn(leading):
        return (
            "The layers have an easy axis, so they do order. But it is so weak that a domain wall is wider than "
            "these lattices, which cannot tell it from none."
        )
    return None


def _free_rotations(model: SpinModel) -> Array:
    """The axes about which all spins can be turned together at no cost, (n, 3)."""
    e = np.random.default_rng(0).normal(size=(20, 3))
    e /= np.linalg.norm(e, axis=1, keepdims=True)
    anisotropies = {spin.anisotropy for spin in model.spins}
    changes = []  # of every term of the energy, in a small turn about x, y and z
    for turn in np.moveaxis(LEVI_CIVITA, 2, 0):
        parts = [turn @ model.tensors - model.tensors @ turn, model.zeeman @ turn]
        # The imaginary part of a polynomial at e + iδ is its exact derivative along δ.
        parts += [anisotropy.energy(e + 1e-20j * e @ turn).imag * 1e20 for anisotropy in anisotropies]
        changes.append(np.concatenate([part.ravel() for part in parts]))
    table = np.linalg.qr(np.array(changes).T, mode="r")  # (3, 3), with the same null space
    if np.abs(table).max() <= 1e-12 * np.abs(model.matrices).max():
        return np.eye(3)
    return null_space(table, 1e-6).T
