"""The integrals over a second momentum, as weights for the values at its nodes."""

import numpy as np

from yuragi._types import Array
from yuragi.numerics.jit import kernel
from yuragi.numerics.panels import Refined


@kernel
def _place(knots: Array, q: float) -> tuple[int, float]:
    """The piece of a spline in ln q, and how far into it. Piece 0 is the straight line below the first knot."""
    x = np.log(q)
    piece = min(int(np.searchsorted(knots, x)), len(knots) - 1)
    return piece, x - knots[max(piece - 1, 0)]


@kernel
def locate(knots: Array, centres: Array, others: Array, pieces: Array, offsets: Array) -> None:
    """For pairs of momenta, where their sum and their difference fall in the spline."""
    for i in range(len(centres)):
        pieces[i, 0], offsets[i, 0] = _place(knots, centres[i] + others[i])
        pieces[i, 1], offsets[i, 1] = _place(knots, max(abs(centres[i] - others[i]), 1e-300))


@kernel
def angular_weights(
    p: Array, weights: Array, rule: Refined, places: tuple[Array, ...], spline: Array, nu: Array, out: Array, first: int
) -> None:
    """out[i, j] such that ∫p′²dp′/4π² K(p_i, p′, iν) G(p′) = Σ_j out[i, j] G(p_j), for the rows from `first` on.

    w = [Φ(p + p′) − Φ(|p − p′|)]/pp′, with Φ the quartic `spline`. If `out` has 2 len(nu) columns, K = −w/(iν + Δ), as
    its real and then its imaginary parts; else K = w.
    """
    size, order = len(nu), rule.spread.shape[1]
    values = np.empty(out.shape[2])
    for row in range(len(out)):
        i = first + row
        out[row] = 0
        # p′ runs over the panels' own nodes, j < len(p), and then over the fine ones that close in on p.
        for j in range(len(p) + rule.starts[i + 1] - rule.starts[i]):
            fine = rule.starts[i] + j - len(p)
            if j < len(p) and not rule.plain[i, j // order]:
                continue
            other, at = (p[j], i * len(p) + j) if j < len(p) else (rule.nodes[fine], len(p) ** 2 + fine)
            # The spline's pieces at p + p′ and at |p − p′|, and how far into them those lie.
            a, b, x, y = spline[places[0][at, 0]], spline[places[0][at, 1]], places[1][at, 0], places[1][at, 1]
            scale = other / (4 * np.pi**2 * p[i]) * (weights[j] if j < len(p) else 1.0)
            target = out[row, j] if j < len(p) else values
            for n in range(size):
                upper = (((a[0, n] * x + a[1, n]) * x + a[2, n]) * x + a[3, n]) * x + a[4, n]
                lower = (((b[0, n] * y + b[1, n]) * y + b[2, n]) * y + b[3, n]) * y + b[4, n]
                target[n] = scale * (upper - lower)
            if len(target) > size:  # −w/(iν + Δ) = w (−Δ + iν)/(ν² + Δ²)
                gap, real, imaginary = (other - p[i]) * (other + p[i]) / 2, target[:size], target[size:]
                for n in range(size):
                    share = real[n] / (nu[n] ** 2 + gap**2)
                    real[n], imaginary[n] = -gap * share, nu[n] * share
            if j >= len(p):  # G there is interpolated from the nodes of its panel, which so share the weight
                for m in range(order):
                    weight, total = rule.spread[fine, m], out[row, rule.firsts[fine] + m]
                    for n in range(len(values)):
                        total[n] += weight * values[n]
