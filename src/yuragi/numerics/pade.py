"""Analytic continuation from Matsubara frequencies to real ones by Padé approximants, with an error."""

from typing import NamedTuple

import numpy as np

from yuragi._types import Array


class Continued(NamedTuple):
    value: Array
    error: Array  # the spread between approximants: a guide to what the data fix, not a bound


def pade(nodes: Array, values: Array, targets: Array) -> Array:
    """Thiele's continued fraction through `values`, (..., n), at the complex `nodes`, evaluated at `targets`.

    C(z) = a₀ / (1 + a₁(z − z₀) / (1 + a₂(z − z₁) / (1 + …))). It ends early where the data are already rational.
    """
    a = np.array(values, np.result_type(values, complex))  # the recursion keeps extended precision
    with np.errstate(all="ignore"):
        ended = a[..., :1] == 0
        for p in range(1, len(nodes)):
            change = a[..., p - 1, None] - a[..., p:]
            ended = ended | (np.abs(change[..., :1]) <= 1e-13 * np.abs(a[..., p, None]))
            a[..., p:] = np.where(ended, 0, change / ((nodes[p:] - nodes[p - 1]) * a[..., p:]))
        a, tail = a.astype(complex), np.ones((*a.shape[:-1], len(targets)), complex)
        for p in range(len(nodes) - 1, 0, -1):
            tail = 1 + a[..., p, None] * (targets - nodes[p - 1]) / tail
        return a[..., :1] / tail


def approximants(nodes: Array, values: Array, targets: Array, noise: float = 0.0) -> Array:
    """Different continuations of the same data, (trial, ..., target); the nodes ascend from the real axis.

    They use different subsets of the nodes. If the data are known only to `noise`, relative to their range, as many
    again are of data shaken by that much.
    """
    count, random = len(nodes), np.random.default_rng(0)
    subsets = [np.arange(size) for size in range(count, max(count // 2, 2), -1)][:6]
    subsets += [np.delete(np.arange(count), dropped) for dropped in (count // 4, count // 3, count // 2) if count > 4]
    subsets = subsets or [np.arange(count)]
    shake = noise * np.abs(values - values[..., :1]).max(axis=-1, keepdims=True)
    trials = [(subset, values) for subset in subsets]
    if noise:
        trials += [(subset, values + shake * random.normal(size=(count, 2)).view(complex)[:, 0]) for subset in subsets]
    return np.array([pade(nodes[subset], data[..., subset], targets) for subset, data in trials])


def consensus(samples: Array, usable: Array | np.bool_ | bool = True) -> Continued:
    """The median over the first axis, and half the range that holds the middle 80 %.

    Only finite, `usable` samples count; where fewer than three are usable, all finite ones do.
    """
    finite = np.isfinite(samples)
    kept = np.where((finite & usable).sum(axis=0) >= 3, finite & usable, finite)

    def quantiles(part: Array) -> list[Array]:
        ordered, last = np.sort(np.where(kept, part, np.inf), axis=0), (kept.sum(axis=0, keepdims=True) - 1).clip(0)
        return [np.take_along_axis(ordered, np.rint(q * last).astype(int), axis=0)[0] for q in (0.1, 0.5, 0.9)]

    low, middle, high = quantiles(samples.real)
    if not np.iscomplexobj(samples):
        return Continued(middle, (high - low) / 2)
    other_low, other_middle, other_high = quantiles(samples.imag)
    return Continued(middle + 1j * other_middle, np.hypot(high - low, other_high - other_low) / 2)


def continued(nodes: Array, values: Array, targets: Array, noise: float = 0.0) -> Continued:
    """A function known at `nodes` on the imaginary axis, (..., n), at `targets` on or above the real one."""
    return consensus(approximants(nodes, values, targets, noise))
