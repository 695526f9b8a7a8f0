"""What to call the order that mean field ranks first, and when not to trust that.

All is read from the modes that order together, in the primitive cell of the spins. So neither the cell as given nor
the order of its sites matters, and no one eigenvector of a degenerate set stands for the state.
"""

from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import note, warn
from yuragi.magnetism.landscape import DEGENERATE, coupled_axes
from yuragi.magnetism.ordering import MeanField, listed
from yuragi.magnetism.parts import uncoupled_sets
from yuragi.models.spins import SpinModel
from yuragi.models.structure import reduced_basis

_COMPENSATED = 0.02  # a net moment below this share of the moments' sum is noise in them or in the couplings
_IDLE = 1e-6  # of the largest amplitude; a spin with less takes no part in the order
_CLUSTER = 0.1  # an order on a smaller share of the spins is no order of the crystal
_NARROW = 2e-3  # of Tc; if a second component orders this soon after the first, the two count as one spiral
_WHOLE = 1e-6  # a phase this close to a simple fraction of a turn is that fraction


class OrderName(NamedTuple):
    name: str
    modes: int  # that order together at one wave vector, as patterns over the spins; a 120° order has two


def name_order(order: MeanField) -> OrderName:
    """The name of an order, and how many modes it has. Rival orders that come close are warned of.

    order: from `mean_field`, with `anisotropic=True` if the anisotropy is to count.

    The name is "ferromagnetic", "ferrimagnetic", "antiferromagnetic" (no net moment, collinear or not), "canted"
    (a net moment, but no common axis), "spiral", "modulated" (along one axis, with a varying length) or "frustrated"
    (the couplings single out none).
    """
    landscape = order.landscape
    leading = order.leading_modes(landscape.arms[0])
    modes = len(_patterns(leading))
    _warn_of_cluster(leading)
    if landscape.is_degenerate:
        warn("The highest J(q) is reached on a line or surface. The spins are frustrated, and fluctuations choose q.")
        return OrderName("frustrated", modes)
    if landscape.is_flat:
        warn(
            "J(q) is all but level around its maximum, so the ordering vector rests on the weakest couplings, and "
            "fluctuations may choose another."
        )
        return OrderName(_name_at(order, landscape.arms[0]), modes)

    names = {_name_at(order, arm) for arm in landscape.arms}
    if "frustrated" in names:
        warn("Orders with and without a net moment set in together. The spins are frustrated, and fluctuations choose.")
    _warn_of_rivals(order)
    if len(names) == 1:
        return OrderName(names.pop(), modes)
    # Ferromagnetic lattices that do not feel each other may just as well be antiparallel.
    return OrderName("ferromagnetic" if order.model.exchange.min() >= 0 else "frustrated", modes)


def _warn_of_cluster(leading: Array) -> None:
    """In a large cell with disorder, the first modes, (mode, spin, component), sit where the bonds are strongest."""
    weights = (np.abs(leading) ** 2).sum(axis=(0, 2))
    taking_part = weights.sum() ** 2 / (weights**2).sum()
    if taking_part < _CLUSTER * len(weights):
        warn(
            f"Only about {taking_part:.0f} of the cell's {len(weights)} spins take part in the order that mean field "
            "ranks first. Its temperature is that of a cluster, and its name and q mean little. The crystal may order "
            "far lower; use Monte Carlo."
        )


def _name_at(order: MeanField, q: Array) -> str:
    if not _is_whole(2 * q):
        return "modulated" if _has_one_axis(order, q) else "spiral"
    if not _is_whole(q):
        return "antiferromagnetic"

    # Sets of spins that no bond joins turn freely against each other, so each is named alone.
    model = order.model
    leading = order.leading_modes(q)  # (mode, spin, component)
    names = {
        _name_of_uniform_order(model, spins, leading[:, spins])
        for spins in uncoupled_sets(model)
        if np.abs(leading[:, spins]).max() > _IDLE * np.abs(leading).max()
    }
    return names.pop() if len(names) == 1 else "frustrated"


def _name_of_uniform_order(model: SpinModel, spins: Array, leading: Array) -> str:
    """For the modes at q = 0 on some spins of the model, (mode, spin, component)."""
    patterns = _patterns(np.concatenate([leading.real, leading.imag]))  # (pattern, spin)
    if all(_is_compensated(model, spins, pattern) for pattern in patterns):
        return "antiferromagnetic"
    if len(patterns) > 1:  # anisotropy may tie the patterns into one mode; otherwise they are rivals
        return "canted" if len(_patterns(leading[:1])) > 1 else "frustrated"

    pattern = patterns[0]
    signs = np.sign(pattern) * (np.abs(pattern) > _IDLE * np.abs(pattern).max())
    if np.ptp(signs) < 2:
        return "ferromagnetic"
    if _is_compensated(model, spins, signs):  # as it will be when all moments have grown to their full length
        return "antiferromagnetic"
    if any(model.spins[i].moment is None for i in spins):
        note("order", "some moments are not given, so those of one element count as equal, and of two as unequal")
    return "ferrimagnetic"


def _patterns(leading: Array) -> Array:
    """The independent patterns over the spins, (pattern, spin), in modes (mode, spin, component).

    Modes that differ by a turn of all spins have one pattern. A canting of up to 20° is left out.
    """
    columns = np.moveaxis(leading, 1, 0).reshape(leading.shape[1], -1)  # (spin, mode × component)
    patterns, weights, _ = np.linalg.svd(columns, full_matrices=False)
    return patterns.T[weights > np.tan(np.radians(20)) * weights[0]]


def _is_compensated(model: SpinModel, spins: Array, pattern: Array) -> bool:
    """Whether a pattern on some spins has no net moment. Unlike elements cancel only if their moments are given."""
    members = [model.spins[i] for i in spins]
    amounts = pattern * model.fractions[spins]
    moments = amounts * [spin.moment or 1.0 for spin in members]
    kinds = np.array([spin.species if model.structure.elements[spin.site] else "" for spin in members])
    if all(spin.moment for spin in members):
        kinds[:] = ""

    def cancels(values: Array) -> bool:
        net = sum(abs(values[kinds == kind].sum()) for kind in set(kinds))
        return bool(net <= _COMPENSATED * np.abs(values).sum())

    # The moments of a ferrimagnet may cancel by accident at one temperature, but then its numbers of spins do not.
    return cancels(moments) and cancels(amounts)


def _has_one_axis(order: MeanField, q: Array) -> bool:
    """Whether anisotropy holds each spin to a line, so that a wave changes its length and cannot turn it."""
    leading = order.leading_modes(q, _NARROW)
    if leading.shape[2] == 1:
        return order.model.kind == "ising"
    spreads = np.einsum("mai,maj->aij", leading, leading.conj()).real  # (spin, 3, 3)
    _, second, first = np.linalg.eigvalsh(spreads).sum(axis=0)
    return bool(second < 1e-3 * first)


def _is_whole(phases: Array) -> bool:
    return bool(np.abs(phases - np.rint(phases)).max() < _WHOLE)


def _warn_of_rivals(order: MeanField) -> None:
    """Of a maximum that is nearly as high and is no image of the first, as its other length shows."""
    landscape = order.landscape
    lengths = np.linalg.norm(landscape.cartesian(landscape.rivals), axis=1)
    unlike = landscape.rivals[np.abs(lengths - lengths[0]) > 0.02 * lengths.max()]
    if not len(unlike):
        return
    shortfall = 1 - landscape.top(unlike[0])[0] / landscape.height
    when = "at the same temperature" if shortfall < DEGENERATE else f"only {100 * shortfall:.2g} % lower"
    warn(
        f"Another order, with q = {listed(order.given @ unlike[0])}, sets in {when} in mean field. Fluctuations or "
        "an error in the couplings may favour it."
    )


def name_in_plane(order: MeanField, normal: Array) -> str:
    """The pattern within one layer, for a model with one spin in its cell.

    normal: Cartesian, across the layers.

    It is "ferromagnetic", "checkerboard", "stripes", "120°", "helix", "modulated" for Ising spins, or "frustrated".
    If the spins of a layer are coupled along chains only, alternating ones are "antiferromagnetic".
    """
    landscape = order.landscape
    cell = order.model.structure.cell
    normal = normal / np.linalg.norm(normal)
    # With the heights stretched, the two shortest lattice vectors lie in the layer.
    stretched = cell + 1e3 * np.outer(cell @ normal, normal)
    steps = reduced_basis(stretched)
    steps = steps[np.argsort(np.linalg.norm(steps @ stretched, axis=1))[:2]]
    is_coupled = coupled_axes(order.model)
    if steps[:, ~is_coupled].any():  # the bonds within the layer run along one direction at most
        steps = np.eye(3, dtype=int)[is_coupled & (np.abs(cell @ normal) < 1e-3)]

    names = {_name_in_plane_at(order, arm, steps) for arm in landscape.arms}
    # A line of maxima across the layers leaves their stacking open, but not the order within them.
    phases = np.cos(2 * np.pi * landscape.arms @ steps.T)
    wanders = landscape.is_degenerate and phases.size > 0 and np.ptp(phases, axis=0).max() > 1e-4
    return names.pop() if len(names) == 1 and not wanders else "frustrated"


def _name_in_plane_at(order: MeanField, q: Array, steps: Array) -> str:
    """`steps` are the shortest lattice vectors that span the coupled part of the layer, the shorter first."""
    if not len(steps):
        return "uncoupled"
    phases = steps @ q  # in turns, from a spin to its neighbours
    if _is_whole(phases):
        return "ferromagnetic"
    vectors = steps @ order.model.structure.cell
    if _is_whole(2 * phases):
        return _name_of_alternation(phases, vectors)
    if _has_one_axis(order, q):
        return "modulated"
    return "120°" if len(steps) == 2 and _turns_by_thirds(phases, *vectors) else "helix"


def _name_of_alternation(phases: Array, vectors: Array) -> str:
    """For phases of whole and half turns along one or two lattice vectors, which are Cartesian."""
    if len(vectors) == 1:
        return "antiferromagnetic"
    return "checkerboard" if _is_whole(phases + 0.5) and not _has_three_rows(*vectors) else "stripes"


def _has_three_rows(a: Array, b: Array) -> bool:
    """Whether a third neighbour is as near as b, as in a triangular lattice; a is the shorter."""
    return bool(abs(a @ b) > 0.45 * (a @ a))


def _turns_by_thirds(phases: Array, a: Array, b: Array) -> bool:
    """Whether the lattice is triangular, and the spins turn by 120° along each side of a triangle."""
    is_triangular = _has_three_rows(a, b) and b @ b < 1.1 * (a @ a)
    around = np.array([*phases, phases[0] - np.sign(a @ b) * phases[1]])
    return bool(is_triangular and np.allclose(np.cos(2 * np.pi * around), -0.5, atol=1e-4))
