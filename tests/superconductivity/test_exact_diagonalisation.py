"""FLEX against the exact solution of a ring of three sites with two orbitals, which fixes every sign and index.

Halving the interaction must shrink the error by 2 to the power of the first order that the approximation misses.
"""

from functools import cache, partial, reduce

import numpy as np
import pytest
from materials import random_model
from scipy import sparse
from scipy.special import exprel

from yuragi.models import Mesh, kanamori
from yuragi.superconductivity import FlexSettings, solve_flex
from yuragi.superconductivity.gap_kernel import GapKernel

T, MODEL, MESH = 0.5, random_model([0, 0], dimension=1, seed=2), Mesh((3,))
BLOCH = np.exp(2j * np.pi * np.outer(MESH.points[:, 0], range(3))) / np.sqrt(3)  # (k, site)


def interaction(strength):
    return kanamori(MODEL, strength, J=0.25 * strength, U_prime=0.6 * strength, J_prime=0.15 * strength)


def on_ring(values):
    """Matrices in k, (3, 2, 2), as one on the six orbitals."""
    return np.einsum("ki,kab,kj->iajb", BLOCH, values, BLOCH.conj()).reshape(6, 6)


@cache
def annihilators():
    """c[spin][orbital], by Jordan and Wigner."""
    z, lower, one = sparse.diags([1.0, -1]), sparse.csr_matrix([[0, 1.0], [0, 0]]), sparse.identity(2)
    modes = [reduce(partial(sparse.kron, format="csr"), [z] * m + [lower] + [one] * (11 - m)) for m in range(12)]
    return modes[:6], modes[6:]


@cache
def eigenstates(strength):
    """For each (N↑, N↓): the Fock states, the energies and the vectors."""
    c, t, u = annihilators(), on_ring(MODEL.hamiltonian(MESH.points)), interaction(strength).shells[0].u
    h = sum(t[i, j] * own[i].T @ own[j] for own in c for i, j in np.ndindex(6, 6))
    for site in 0, 2, 4:
        for i, j, k, l in np.argwhere(u) + site:  # noqa: E741
            weight = u[i - site, j - site, k - site, l - site] / 2
            h += weight * sum(a[i].T @ b[j].T @ b[l] @ a[k] for a in c for b in c)
    up, down = (sum(mode.T @ mode for mode in own).diagonal() for own in c)
    blocks = {pair: np.flatnonzero((up == pair[0]) & (down == pair[1])) for pair in np.ndindex(7, 7)}
    return {pair: (states, *np.linalg.eigh(h[states][:, states].toarray())) for pair, states in blocks.items()}


def lehmann(strength, mu, operators, removed):
    """For each pair of blocks: ⟨m|O|n⟩ of operators that remove (↑, ↓) electrons, E_n − E_m, and the two weights."""
    blocks = eigenstates(strength)
    z = sum(np.exp(-(energies - mu * sum(pair)) / T).sum() for pair, (_, energies, _) in blocks.items())
    for pair, (states, energies, vectors) in blocks.items():
        if (fewer := (pair[0] - removed[0], pair[1] - removed[1])) in blocks:
            targets, lower, images = blocks[fewer]
            elements = np.array([images.conj().T @ (each[targets][:, states] @ vectors) for each in operators])
            before, after = energies - mu * sum(pair), (lower - mu * sum(fewer))[:, None]
            yield elements, before - after, np.exp(-before / T) / z, np.exp(-after / T) / z


def flex(strength, **conventions):
    return solve_flex(MODEL, interaction(strength), MESH, T, FlexSettings(tolerance=1e-11, **conventions))


def order(error):
    return np.log2(error(0.1) / error(0.05))


@pytest.mark.parametrize(
    ("conventions", "expected"),
    [({"particle_particle": True}, 4), ({}, 3), ({"second_order": "twice"}, 2), ({"hartree_fock": "none"}, 1)],
)
def test_the_green_function_is_exact_to_its_order(conventions, expected):
    def error(strength):
        state = flex(strength, **conventions)
        exact = sum(
            np.tensordot(c * (first + second) / (1j * np.pi * T - gap), c.conj(), ((1, 2), (1, 2)))
            for c, gap, first, second in lehmann(strength, state.mu, annihilators()[0], (1, 0))
        )
        return np.abs(on_ring(state.green()[..., 0]) - exact).max()

    assert order(error) == pytest.approx(expected, abs=0.15)  # the next order shifts the exponent by about U/t


@pytest.mark.parametrize("channel", [0, 1], ids=["singlet", "triplet"])
def test_the_pair_susceptibility_is_exact_to_second_order(channel):
    source = np.random.default_rng(1).normal(size=(3, 2, 2, 2)).view(complex)[..., 0]
    source = source + (1, -1)[channel] * source[MESH.negatives].swapaxes(1, 2)
    up, down = annihilators()
    pair = sum(on_ring(source)[i, j].conj() * down[j] @ up[i] for i, j in np.ndindex(6, 6))

    def error(strength):
        state = flex(strength)
        kernel = GapKernel(state.lattice, state.basis, state.iterate.green, state.iterate.bubble)
        gap = driving = np.zeros(kernel.shape, complex)
        driving[channel, 0] = source[..., None] * kernel.scale
        for _ in range(14):  # Δ = η + KΔ
            gap = driving + kernel(gap)
        green = state.green()
        f = np.einsum("kacw,kcdw,kdbw->kabw", green, gap[channel, 0] / kernel.scale, green[MESH.negatives].conj())
        over_frequencies = 2 * (state.basis.fermions.to_time @ state.basis.at_times([0, 1 / T]) @ [0.5, -0.5]).real
        exact = sum(
            np.sum(np.abs(elements[0]) ** 2 * second * exprel(-difference / T)) / T
            for elements, difference, _, second in lehmann(strength, state.mu, [pair], (1, 1))
        )
        return abs(np.einsum("kab,kabw,w", source.conj(), f, over_frequencies) - exact)

    assert order(error) == pytest.approx(3, abs=0.15)
