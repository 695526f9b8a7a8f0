"""The bare interaction as matrices on pairs of orbitals, and the sums of diagrams built from it."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from yuragi._types import Array
from yuragi.models.interaction import Interaction
from yuragi.numerics.stacks import largest_eigenvalue, transform
from yuragi.superconductivity.settings import SecondOrder


class Ladders(NamedTuple):
    """Arguments of `ladder_sums`: each vertex A has a weight for A(1 − χA)⁻¹χA and one for AχA."""

    vertices: Array  # (n_vertices, n_pairs, n_pairs)
    weights: Array  # (n_sums, n_vertices, 2)


class Instability(NamedTuple):
    factor: float  # the ladder diverges where this reaches 1
    point: int  # where it is reached


class Vertices:
    """Pairs (ab) run over orbitals of one site only, so the matrices have size Σ n_site², not (Σ n_site)².

    Orbitals are numbered here as in `Interaction.orbitals`.
    """

    def __init__(self, interaction: Interaction) -> None:
        shells = interaction.shells
        site = np.repeat(np.arange(len(shells)), [len(shell.orbitals) for shell in shells])
        self.first, self.second = np.nonzero(site[:, None] == site)  # a and b of each pair
        self.pair = np.full((len(site),) * 2, -1)  # and the pair of each a and b
        self.pair[self.first, self.second] = np.arange(len(self.first))
        self.exchanged = self.pair[self.second, self.first]  # (ba) for each (ab)

        def on_pairs(order: str) -> Array:
            blocks = [np.einsum(f"{order}->abcd", shell.u).reshape(len(shell.orbitals) ** 2, -1) for shell in shells]
            return block_diag(*blocks)

        self.direct = on_pairs("adbc")  # W_ab,cd = u_adbc
        self.spin = on_pairs("adcb")  # S_ab,cd = u_adcb
        self.charge = 2 * self.direct - self.spin  # C
        self.pairing = on_pairs("abcd")  # P_ab,cd = u_abcd

    def __len__(self) -> int:
        return len(self.first)

    def contract(self, vertex: Array, matrix: Array) -> Array:
        """Σ_cd vertex_ab,cd matrix_cd on each site."""
        out = np.zeros(matrix.shape, np.result_type(vertex, matrix))
        out[self.first, self.second] = vertex @ matrix[self.first, self.second]
        return out

    def spin_susceptibility(self, bubble: Array) -> Array:
        """χˢ = (1 − χ⁰S)⁻¹χ⁰, for χ⁰ of shape (..., n_pairs, n_pairs)."""
        return np.linalg.solve(np.eye(len(self)) - bubble @ self.spin, bubble)

    def particle_hole(self, second_order: SecondOrder) -> Ladders:
        """V = (3/2) SχˢS + (1/2) CχᶜC − D, where D takes out what both ladders count at second order."""
        if second_order == "takimoto":  # D = Wχ⁰W
            return Ladders(np.array([self.spin, -self.charge, self.direct]), np.array([[[1.5, 0], [0.5, 0], [0, -1]]]))
        share = {"exact": 0.5, "twice": 0.0}[second_order]  # D = share × [(3/2) Sχ⁰S + (1/2) Cχ⁰C]
        return Ladders(np.array([self.spin, -self.charge]), np.outer([1.5, 0.5], [1, -share])[None])

    def particle_particle(self) -> Ladders:
        """Γ = P(1 + φP)⁻¹(φP)² = PφP − P(1 + φP)⁻¹φP."""
        return Ladders(-self.pairing[None], np.array([[[-1.0, 1.0]]]))

    def pairing_channels(self) -> Ladders:
        """Half the sum and half the difference of singlet (3/2)SχˢS − ½CχᶜC and triplet −½SχˢS − ½CχᶜC."""
        return Ladders(np.array([self.spin, -self.charge]), np.array([[[0.5, 0], [-0.5, 0]], [[1.0, 0], [0, 0]]]))


def instability(bubble: Array, *vertices: Array) -> Instability:
    """The largest eigenvalue of χA over the static bubbles χ, (n_points, n, n), and the vertices A, each (n, n)."""
    factor, place = largest_eigenvalue(_hermitian_products(bubble, vertices))
    return Instability(factor, place % len(bubble))


def instabilities(bubble: Array, *vertices: Array) -> Array:
    """The same largest eigenvalue at each point, (n_points,)."""
    largest = np.linalg.eigvalsh(_hermitian_products(bubble, vertices))[:, -1]
    return largest.reshape(len(vertices), -1).max(axis=0)


def _hermitian_products(bubble: Array, vertices: tuple[Array, ...]) -> Array:
    """Hermitian matrices with the eigenvalues of χA, (n_vertices × n_points, n, n)."""
    is_real = not any(map(np.iscomplexobj, vertices)) and np.abs(bubble.imag).max() <= 1e-15 * np.abs(bubble.real).max()
    bubble = bubble.real.astype(float) if is_real else bubble.astype(complex)
    try:  # χ = LL†, so χA has the eigenvalues of the Hermitian L†AL
        root = np.linalg.cholesky(bubble + 1e-13 * np.abs(bubble).max() * np.eye(bubble.shape[1]))
    except np.linalg.LinAlgError:  # an empty orbital's χ is zero up to the error of the basis, of either sign
        values, vectors = np.linalg.eigh(bubble)
        root = vectors * np.sqrt(values.clip(0))[:, None]
    left = np.ascontiguousarray(root.conj().swapaxes(1, 2))
    return np.concatenate([transform(left, vertex) @ root for vertex in vertices])
