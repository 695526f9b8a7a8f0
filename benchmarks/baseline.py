"""FLEX and the gap equation in plain NumPy on sparse-ir, with no symmetry: the yardstick, and a cross-check.

It shares no code with the solver. Arrays are (frequency or time, k1, k2, k3, row, column), on one interacting site.
"""

from dataclasses import dataclass

import numpy as np
import sparse_ir
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator, eigs

K = (1, 2, 3)


@dataclass
class Answer:
    mu: float
    stoner: float
    singlet: float
    triplet: float
    passes: int


class Grid:
    """The sampling points, and the transforms between (ω, k) and (τ, r)."""

    def __init__(self, temperature: float, omega_max: float, accuracy: float) -> None:
        beta = 1 / temperature
        kernel = sparse_ir.LogisticKernel(beta * omega_max)
        shared = {"eps": accuracy, "kernel": kernel, "sve_result": sparse_ir.compute_sve(kernel, accuracy)}
        bases = {kind: sparse_ir.FiniteTempBasis(kind, beta, omega_max, **shared) for kind in "FB"}
        times = np.sort(sparse_ir.TauSampling(bases["F"]).sampling_points % beta)  # symmetric about β/2
        self.n, self._to_time, self._from_time = {}, {}, {}
        for kind, basis in bases.items():
            self.n[kind] = np.sort(sparse_ir.MatsubaraSampling(basis).sampling_points)
            in_time, in_frequency = basis.u(times).T, basis.uhat(self.n[kind]).T
            self._to_time[kind] = in_time @ np.linalg.pinv(in_frequency)
            self._from_time[kind] = in_frequency @ np.linalg.inv(in_time)
        self.frequencies = np.pi * temperature * self.n["F"]
        self.at_beta = bases["F"].u(beta) @ np.linalg.pinv(bases["F"].uhat(self.n["F"]).T)

    def to_space(self, x: np.ndarray, kind: str) -> np.ndarray:
        return np.fft.ifftn(np.tensordot(self._to_time[kind], x, 1), axes=K)

    def to_momentum(self, x: np.ndarray, kind: str) -> np.ndarray:
        return np.tensordot(self._from_time[kind], np.fft.fftn(x, axes=K), 1)


def reflected(x: np.ndarray) -> np.ndarray:
    """X(−r, β−τ), or X(−k, −iω), transposed."""
    return np.roll(np.flip(x, (0, *K)), 1, K).swapaxes(-1, -2)


def solve(hamiltonian: np.ndarray, u: np.ndarray, electrons: float, grid: Grid, tolerance: float = 1e-5) -> Answer:
    """H(k) of shape (k1, k2, k3, n, n) and u_ijkl, with the default conventions."""
    n = len(u)
    one, pairs = np.eye(n), np.eye(n * n)
    spin = np.einsum("adcb->abcd", u).reshape(n * n, -1)
    charge = 2 * np.einsum("adbc->abcd", u).reshape(n * n, -1) - spin
    frequencies = 1j * grid.frequencies[:, None, None, None, None, None] * one

    def one_pass(sigma: np.ndarray, a: float, capped: bool) -> tuple:
        inverse = frequencies - hamiltonian - sigma
        poles = np.linalg.eigvals(inverse)
        mu = brentq(lambda mu: -2 * (grid.at_beta @ (1 / (poles + mu)).sum(-1).mean(K)).real - electrons, -50, 50)
        green = np.linalg.inv(inverse + mu * one)
        g = grid.to_space(green, "F")
        bubble = grid.to_momentum(
            np.einsum("...ac,...bd->...abcd", g, reflected(g)).reshape(*g.shape[:4], n * n, -1), "B"
        )
        alpha = np.linalg.eigvals(bubble[grid.n["B"] == 0] @ spin).real.max()
        a = min(a, alpha) if capped else a
        bubble *= a / alpha
        vs = spin @ np.linalg.solve(pairs - bubble @ spin, bubble) @ spin
        vc = charge @ np.linalg.solve(pairs + bubble @ charge, bubble) @ charge
        v = grid.to_space(1.5 * vs + 0.5 * vc - 0.75 * spin @ bubble @ spin - 0.25 * charge @ bubble @ charge, "B")
        dynamic = grid.to_momentum(np.einsum("...acbd,...cd->...ab", v.reshape(*g.shape, n, n), g), "F")
        static = (charge @ -np.tensordot(grid.at_beta, green.mean(K), 1).ravel()).reshape(n, n)
        return dynamic, static - np.trace(static) / n * one, mu + np.trace(static).real / n, a, alpha, green, vs, vc

    # χ⁰ is scaled to a Stoner factor a < 1; once Σ has settled, ln(1 − a) joins it in Anderson's vector.
    sigma, a, capped, passes = (
        np.zeros(np.broadcast_shapes(frequencies.shape, hamiltonian.shape), complex),
        0.97,
        True,
        0,
    )
    xs: list[np.ndarray] = []
    fs: list[np.ndarray] = []
    while True:
        dynamic, static, mu, used, alpha, green, vs, vc = one_pass(sigma, a, capped)
        passes, norm = passes + 1, np.linalg.norm(dynamic)
        residual = np.linalg.norm(dynamic + static - sigma) / norm
        if max(residual, abs(used - alpha)) < tolerance:
            break
        if passes > 300:
            raise RuntimeError("the baseline did not converge")
        if capped and residual < 0.03:
            capped, xs, fs, unit = alpha - used > 0.1, [], [], norm
            a = 1 - (1 - used) * np.exp(max(3 * (used - alpha), -1)) if capped else used
        y = [0.0, 0.0] if capped else [unit * np.log(1 - a), unit * 3 * (a - alpha)]
        xs, fs = (
            [*xs[-8:], np.append(sigma.view(float), y[0])],
            [*fs[-8:], np.append((dynamic + static - sigma).view(float), y[1])],
        )
        x, dx, df = xs[-1] + 0.7 * fs[-1], np.diff(xs, axis=0), np.diff(fs, axis=0)
        if len(df):
            x -= np.linalg.lstsq(df @ df.T, df @ fs[-1], rcond=None)[0] @ (dx + 0.7 * df)
        sigma, a = x[:-1].view(complex).reshape(sigma.shape), a if capped else 1 - np.exp(x[-1] / unit)

    def leading(v: np.ndarray, sign: int) -> float:
        v, backward = grid.to_space(v, "B").reshape(-1, *green.shape[1:], n, n), reflected(green)

        def kernel(vector: np.ndarray) -> np.ndarray:
            gap = vector.reshape(green.shape)
            f = green @ (gap + sign * reflected(gap)) @ backward / 2
            new = -grid.to_momentum(np.einsum("...acdb,...cd->...ab", v, grid.to_space(f, "F")), "F")
            return (new + np.einsum("abcd,cd->ab", u, np.tensordot(grid.at_beta, f.mean(K), 1))).ravel()

        start = kernel(np.random.default_rng(0).normal(size=green.size) + 0j)
        operator = LinearOperator((green.size,) * 2, kernel, dtype=complex)
        return eigs(operator, 1, which="LR", v0=start, tol=30 * tolerance, return_eigenvectors=False)[0].real

    return Answer(mu, alpha, leading(1.5 * vs - 0.5 * vc, 1), leading(-0.5 * vs - 0.5 * vc, -1), passes)
