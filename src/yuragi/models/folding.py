"""Wave vectors that differ by a reciprocal lattice vector are the same. All are reduced, (..., 3)."""

import numpy as np

from yuragi._types import Array
from yuragi.models.structure import NEIGHBOURS, reduced_basis

_DECIMALS = 10  # beyond these, two wave vectors differ only by rounding
_EQUALLY_SHORT = 1e-4  # relative; a cell that was typed with five decimals is no more exact
_ON_BOUNDARY = 1e-9  # a component that passes 1/2 by less does so by rounding
_PREFERENCE = 1e-5  # the share of an image's length by which a favoured direction may count


def into_cell(q: Array) -> Array:
    """With components in [0, 1), and rounded, so that equivalent wave vectors are equal."""
    return np.round(q, _DECIMALS) % 1


def around_gamma(q: Array) -> Array:
    """With components in [−1/2, 1/2). In a skew cell that need not be the first zone."""
    return (q + 0.5) % 1 - 0.5


def with_positive_half(q: Array) -> Array:
    """With components in (−1/2, 1/2], as an order is named: an antiferromagnet has +1/2."""
    return q - np.ceil(q - 0.5 - _ON_BOUNDARY)


def images_near_gamma(q: Array, reciprocal: Array) -> Array:
    """27 images q + G of each, (..., 27, 3), among which are the shortest, whatever the choice of cell.

    reciprocal: the vectors as rows, (3, 3), in 1/Å.
    """
    change = reduced_basis(reciprocal)
    nearest = np.rint(q @ np.linalg.inv(change)) @ change
    return (q - nearest)[..., None, :] + NEIGHBOURS @ change


def in_first_zone(q: Array, reciprocal: Array) -> Array:
    """The shortest images of one q, (n, 3). On the zone's boundary there are several."""
    images = images_near_gamma(q, reciprocal)
    lengths = np.linalg.norm(images @ reciprocal, axis=1)
    return images[lengths <= lengths.min() * (1 + _EQUALLY_SHORT)]


def shortest_images(q: Array, reciprocal: Array, favoured: Array) -> Array:
    """The shortest image of each q, (n, 3).

    favoured: a Cartesian direction, of about unit length. Of equally short images, the nearest to it is taken.
    """
    images = images_near_gamma(q, reciprocal)  # (n, 27, 3)
    cartesian = images @ reciprocal
    ranks = np.linalg.norm(cartesian, axis=2) - _PREFERENCE * cartesian @ favoured
    shortest = images[np.arange(len(q)), ranks.argmin(axis=1)]
    return q + np.rint(shortest - q)  # a q that is the shortest already keeps its last digits
