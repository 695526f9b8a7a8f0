"""What Monte Carlo watches: the patterns that may order, in a cell that holds their period."""

from dataclasses import dataclass
from itertools import product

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
    misfit: float

    @property
    def count(self) -> int:
        return int(self.owners.max()) + 1

    @property
    def groups(self) -> Array:
        return self.owners[self.parts]

    @property
    def leading(self) -> Array:
        return self.patterns[self.groups == 0]


def order_parameter(order: MeanField) -> OrderParameter:
    model, free = order.model, coupled_axes(order.model)
    q, count, misfit = _commensurate(order)
    period = tuple((count // np.gcd.reduce(np.vstack([np.rint(q * count).astype(int), [count] * 3]))).tolist())
    cells = Mesh(period).steps
    halves = list(product(*((0, 0.5) if n % 2 == 0 else (0,) for n in period)))
    everywhere = np.unique(np.vstack([q, halves]).round(12) % 1 * free, axis=0)
    values, waves = [], []
    for point in everywhere:
        own, patterns = order.modes(point)
        if model.kind == "heisenberg" and patterns.shape[2] == 1:
            own, patterns = own.repeat(3), (patterns[:, None] * np.eye(3)[:, None]).reshape(-1, model.size, 3)
        values.append(own[:48])
        waves.append(np.exp(2j * np.pi * cells @ point)[:, None, None] * patterns[:48, None])
    heights, modes = np.concatenate(values), np.concatenate(waves)
    # In a layer, it is the anisotropy that orders, however weak; in three dimensions it hardly matters.
    close = (RIVAL if model.dimension == 3 else 1e-5) * heights.max()
    weights = np.sqrt(model.fractions)[:, None]
    parts: list[Array] = []
    owners, left = [], heights > 0.25 * heights.max()
    for group in range(4):
        if left.any():
            chosen = left & (heights > heights[left].max() - close)
            spanning = (np.concatenate([modes[chosen].real, modes[chosen].imag]) * weights).reshape(
                2 * chosen.sum(), -1
            )
            found = _split(orth(spanning.T, 1e-6).T.reshape(-1, len(cells) * model.size, modes.shape[3]))
            parts += [part.reshape(-1, *modes.shape[1:]) / weights for part in found]
            owners += [group] * len(found)
            left &= ~chosen
    numbers = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    return OrderParameter(period, q, np.concatenate(parts), numbers, np.array(owners), misfit)


def _split(basis: Array) -> list[Array]:
    """Orthonormal patterns, (modes, spins, components), regrouped into sets that share no spins, if they can be."""
    if basis.shape[1] > 512:
        return [basis]
    overlaps = np.linalg.norm(np.einsum("mia,mjb->ijab", basis, basis, optimize=True), axis=(2, 3))
    count, sets = connected_components(overlaps > 0.05 * overlaps.max())
    parts = []
    for own in range(count):
        _, sizes, rows = np.linalg.svd((basis * (sets == own)[:, None]).reshape(len(basis), -1), full_matrices=False)
        parts.append(rows[sizes > 0.9].reshape(-1, *basis.shape[1:]))
    return [part for part in parts if len(part)] if sum(map(len, parts)) == len(basis) else [basis]


def _commensurate(order: MeanField) -> tuple[Array, int, float]:
    """The arms on the coarsest mesh that nearly holds them, that mesh's division, and what the rounding costs."""
    landscape, free, trials = order.landscape, coupled_axes(order.model), []
    for count in range(1, LONGEST_PERIOD + 1):
        q = np.rint(landscape.rivals * count) / count
        if landscape.is_flat and count <= 6:
            q = Mesh(tuple(np.where(free, count, 1))).points
        tops = landscape.top(q)
        # All arms of a long period would need a lattice that is long every way.
        q = q[tops > tops.max() - RIVAL * landscape.height] if count <= 6 else q[[tops.argmax()]]
        trials.append((np.unique(q.round(12) % 1, axis=0), count, max(1 - tops.max() / landscape.height, 0.0)))
        if trials[-1][2] < _MISFIT:
            break
    return min(trials, key=lambda trial: trial[2])


def why_no_transition(order: MeanField, parameter: OrderParameter) -> str | None:
    """What theory says in advance, so that the peak of a finite lattice is never taken for a transition."""
    model, leading = order.model, parameter.leading
    if model.dimension < 2:
        return f"The spins form {('clusters', 'chains')[model.dimension]}, which order only at zero temperature."
    drive = model.fractions[:, None] * model.zeeman[:, -leading.shape[3] :]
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
    """The axes about which all spins can be turned together at no cost."""
    e = np.random.default_rng(0).normal(size=(20, 3))
    e /= np.linalg.norm(e, axis=1, keepdims=True)
    changes = []
    for turn in np.moveaxis(LEVI_CIVITA, 2, 0):
        parts = [turn @ model.tensors - model.tensors @ turn, model.zeeman @ turn]
        # The imaginary part of a polynomial at e + iδ is its exact derivative along δ.
        parts += [own.energy(e + 1e-20j * e @ turn).imag * 1e20 for own in {spin.anisotropy for spin in model.spins}]
        changes.append(np.concatenate([part.ravel() for part in parts]))
    table = np.linalg.qr(np.array(changes).T, mode="r")
    return null_space(table, 1e-6).T if np.abs(table).max() > 1e-12 * np.abs(model.matrices).max() else np.eye(3)
