"""Integrals over boxes in three dimensions, for functions with poles and narrow ridges.

Each box is summed by a rule of degree 7 on 33 points, which holds one of degree 5 (Genz and Malik's pair). The boxes
with the largest errors are halved, each across the axis along which the function bends most. So boxes become needles
around a line, and plates around a plane, and the work grows only with the logarithm of how narrow those are.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from yuragi._types import Array

_UNIT = np.eye(3)
_INNER, _OUTER, _CORNER = np.sqrt([9 / 70, 9 / 10, 9 / 19])
_ORBITS = (  # of the cube [−1, 1]³
    np.zeros((1, 3)),
    _INNER * np.vstack([_UNIT, -_UNIT]),
    _OUTER * np.vstack([_UNIT, -_UNIT]),
    _OUTER * np.array([step for step in product((-1, 0, 1), repeat=3) if step.count(0) == 1]),
    _CORNER * np.array(list(product((-1, 1), repeat=3))),
)
_NODES = np.vstack(_ORBITS)
_COUNTS = [len(orbit) for orbit in _ORBITS]
_DEGREE_7 = np.repeat([-10936 / 19683, 980 / 6561, 620 / 19683, 200 / 19683, 6859 / 157464], _COUNTS)
_DEGREE_5 = np.repeat([-1671 / 729, 245 / 486, -35 / 1458, 25 / 729, 0], _COUNTS)

_SHARE_HALVED = 0.7  # of the error, held by the boxes that one round halves


class Boxes(NamedTuple):
    centres: Array  # (box, 3)
    halves: Array  # (box, 3), half of each side

    @classmethod
    def grid(cls, corner: Array, sides: Array, counts: Array) -> "Boxes":
        """One box, cut into `counts` equal parts along its three sides."""
        steps = sides / counts
        centres = corner + (np.indices(tuple(counts)).reshape(3, -1).T + 0.5) * steps
        return cls(centres, np.tile(steps / 2, (len(centres), 1)))

    def halved(self, chosen: Array, axes: Array) -> "Boxes":
        """The lower halves of the chosen boxes, each cut across its axis, and then the upper halves."""
        steps = self.halves[chosen] * _UNIT[axes] / 2
        centres = np.vstack([self.centres[chosen] - steps, self.centres[chosen] + steps])
        return Boxes(centres, np.tile(self.halves[chosen] - steps, (2, 1)))


class Integral(NamedTuple):
    values: Array  # (component,)
    errors: Array  # (component,); the boxes' errors are added as if none cancelled
    points: int  # at which the function was evaluated


def integrate(function: Callable[[Array], Array], boxes: Boxes, tolerance: Callable[[int], float]) -> Integral:
    """The integral of a function over some boxes, with its error.

    function: from points, (n, 3), to values, (n, component).
    tolerance: the relative error to accept in every component, after so many evaluations. Infinity gives up.
    """
    values, errors, axes = _apply_rule(function, boxes)  # (box, component), (box, component), (box,)
    points = len(_NODES) * len(values)
    while True:
        relative = errors / np.abs(values.sum(axis=0))
        if not relative.sum(axis=0).max() > tolerance(points):  # which also ends at NaN
            return Integral(values.sum(axis=0), errors.sum(axis=0), points)
        worst = relative.max(axis=1)
        ranking = np.argsort(-worst)
        count = np.searchsorted(worst[ranking].cumsum(), _SHARE_HALVED * worst.sum()) + 1
        chosen, kept = ranking[:count], ranking[count:]

        parts = boxes.halved(chosen, axes[chosen])
        part_values, part_errors, part_axes = _apply_rule(function, parts)
        points += len(_NODES) * len(part_values)
        # Beside a pole the two rules may agree by accident. The change from the whole box is a second witness.
        change = np.abs(part_values[:count] + part_values[count:] - values[chosen])
        part_errors = np.maximum(part_errors, np.tile(change / 4, (2, 1)))

        boxes = Boxes(np.vstack([boxes.centres[kept], parts.centres]), np.vstack([boxes.halves[kept], parts.halves]))
        values = np.vstack([values[kept], part_values])
        errors = np.vstack([errors[kept], part_errors])
        axes = np.concatenate([axes[kept], part_axes])


def _apply_rule(function: Callable[[Array], Array], boxes: Boxes) -> tuple[Array, Array, Array]:
    """Each box's integral and error, (box, component), and the axis across which to halve it, (box,)."""
    points = boxes.centres[:, None] + boxes.halves[:, None] * _NODES
    samples = function(points.reshape(-1, 3)).reshape(len(points), len(_NODES), -1)
    volumes = 8 * boxes.halves.prod(axis=1)[:, None]
    values = volumes * (_DEGREE_7 @ samples)
    errors = volumes * np.abs((_DEGREE_7 - _DEGREE_5) @ samples)

    # Second differences at two distances, combined so that a parabola gives zero.
    centre = samples[:, :1]
    inner = samples[:, 1:4] + samples[:, 4:7] - 2 * centre
    outer = samples[:, 7:10] + samples[:, 10:13] - 2 * centre
    bends = np.abs(inner - (_INNER / _OUTER) ** 2 * outer).sum(axis=2)  # (box, axis)
    return values, errors, bends.argmax(axis=1)
