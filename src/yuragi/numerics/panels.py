"""Gauss-Legendre panels: quadrature, interpolation, and rules for integrands with a logarithm."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from yuragi._types import Array


@cache
def _gauss(order: int) -> tuple[Array, Array]:
    return legendre.leggauss(order)


def gauss_panels(edges: Array, order: int) -> tuple[Array, Array]:
    """Nodes and weights on the intervals between the edges."""
    (nodes, weights), halves = _gauss(order), np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (nodes + 1)).ravel(), np.abs(halves * weights).ravel()


def graded_edges(low: float, high: float, points: list[float], finest: float, ratio: float = 2.0) -> Array:
    """Edges from `low` to `high` that close in on each of the points."""
    steps = finest * ratio ** np.arange(np.log((high - low) / finest) / np.log(ratio))
    edges = np.concatenate([[low, high], points, np.add.outer(points, np.append(steps, -steps)).ravel()])
    return np.unique(edges[(edges >= low) & (edges <= high)])


class Refined(NamedTuple):
    """For each of some centres, a rule on the panels near it that closes in on it; other panels keep their nodes."""

    plain: Array  # (centres, panels): True where the panel's own nodes serve
    starts: Array  # (centres + 1,), into the arrays below
    nodes: Array
    firsts: Array  # the first of the nodes of the panel that each lies in
    spread: Array  # (nodes, order): the weight of each, times how the panel's values are interpolated to it


@dataclass(frozen=True, eq=False)
class Panels:
    edges: Array
    order: int

    @cached_property
    def nodes(self) -> Array:
        return gauss_panels(self.edges, self.order)[0]

    @cached_property
    def weights(self) -> Array:
        return gauss_panels(self.edges, self.order)[1]

    def _lagrange(self, points: Array, derivative: int = 0) -> tuple[Array, Array]:
        """The first node of each point's panel, and the weights of that panel's values."""
        panels = np.clip(np.searchsorted(self.edges, points) - 1, 0, len(self.edges) - 2)
        halves = np.diff(self.edges)[panels] / 2
        coefficients = legendre.legder(
            np.linalg.inv(legendre.legvander(_gauss(self.order)[0], self.order - 1)), derivative
        )
        basis = legendre.legvander((points - self.edges[panels]) / halves - 1, len(coefficients) - 1)
        return panels * self.order, basis @ coefficients / halves[:, None] ** derivative

    def interpolation(self, points: Array | float, derivative: int = 0) -> Array:
        """The matrix from the values at the nodes to those, or their derivative, at the points."""
        firsts, weights = self._lagrange(np.atleast_1d(points), derivative)
        matrix = np.zeros((len(firsts), len(self.nodes)))
        np.put_along_axis(matrix, firsts[:, None] + np.arange(self.order), weights, axis=1)
        return matrix

    def refined(self, centres: Array, finest: float) -> Refined:
        """No node lies on a centre."""
        low, high = self.edges[:-1], self.edges[1:]
        plain = np.maximum(low - centres[:, None], centres[:, None] - high) > 0.6 * (high - low)
        steps, rules = finest * 4.0 ** np.arange(14), []
        for centre, far in zip(centres, plain, strict=True):
            edges = np.unique(
                np.concatenate([self.edges, centre - steps, [centre], centre + steps]).clip(low[0], high[-1])
            )
            nodes, weights = gauss_panels(edges, self.order)
            near = ~far[np.searchsorted(self.edges, nodes).clip(1, len(low)) - 1] & (weights > 1e-7 * finest)
            rules.append((nodes[near], weights[near]))
        nodes, weights = map(np.concatenate, zip(*rules, strict=True))
        firsts, lagrange = self._lagrange(nodes)
        return Refined(
            plain, np.cumsum([0, *(len(own) for own, _ in rules)]), nodes, firsts, weights[:, None] * lagrange
        )
