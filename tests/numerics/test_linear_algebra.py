import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from yuragi.numerics import stacks
from yuragi.numerics.krylov import Arnoldi
from yuragi.numerics.machine import in_parallel, use_threads
from yuragi.numerics.mixing import Anderson

shapes = given(st.integers(1, 9), st.integers(1, 10), st.integers(1, 20))


def noise(*shape):
    return np.random.default_rng(shape).normal(size=(*shape, 2)).view(complex)[..., 0]


def matrices_last(stack):
    return np.moveaxis(stack, -1, -3)


@shapes
def test_resolvent_is_the_inverse_even_with_zeros_on_the_diagonal(count, n, width):
    stack, z = noise(count, n, n, width), noise(width)
    if n > 1:
        stack[:, range(n), range(n)] = z
    expected = np.linalg.inv(z[:, None, None] * np.eye(n) - matrices_last(stack))
    assert np.allclose(matrices_last(stacks.resolvent(z, stack)), expected)


@shapes
def test_ladder_sums_match_their_formula(count, n, width):
    bubble, vertices, weights = noise(count, n, n, width), noise(3, n, n), noise(2, 3, 2).real
    vertices[0], vertices[1, 0], weights[:, 2, 0] = vertices[0].real, 0, 0
    chi = matrices_last(bubble)
    terms = np.array([[a @ np.linalg.solve(np.eye(n) - chi @ a, chi @ a), a @ chi @ a] for a in vertices])
    assert np.allclose(stacks.ladder_sums(bubble, vertices, weights), np.einsum("ots,tskwab->kabow", weights, terms))


@shapes
def test_sandwich_and_largest_eigenvalue(count, n, width):
    left, middle = noise(count, n, n, width), noise(2, count, n, n, width)
    expected = matrices_last(left) @ matrices_last(middle) @ matrices_last(left.conj())
    assert np.allclose(matrices_last(stacks.sandwich(left, middle, left.conj())), expected)
    hermitian = (left + stacks.adjoint(left))[..., 0]
    tops = np.linalg.eigvalsh(hermitian)[:, -1]
    assert stacks.largest_eigenvalue(hermitian) == (pytest.approx(tops.max()), tops.argmax())


@pytest.mark.parametrize("kind", [np.real, np.asarray])
def test_arnoldi_finds_the_largest_real_part_not_the_largest_modulus(kind):
    vectors = kind(np.eye(150) + 0.02 * noise(150, 150))
    matrix = vectors * np.append(np.linspace(-9, 0.5, 149), 0.8) @ np.linalg.inv(vectors)
    process = Arnoldi(kind(noise(150)).copy(), 20)
    for _ in range(90):  # several restarts
        process.advance(matrix @ process.vector)
    values, residuals, coefficients = process.ritz_pairs()
    vector = process.combine(coefficients[0])
    assert values[0] == pytest.approx(0.8, abs=1e-8)
    assert np.linalg.norm(matrix @ vector - values[0] * vector) == pytest.approx(residuals[0], abs=1e-10)


def test_anderson_solves_a_linear_problem_that_damping_cannot():
    matrix, x, mixer = np.diag([3.0, -4, 0.5, 0.9]), np.zeros(4), Anderson(5, 0.5)
    for _ in range(7):
        x = mixer.step(x, matrix @ x + 1 - x)
    assert np.allclose(x, 1 / (1 - np.diag(matrix)))


def test_threads_cover_the_range_once():
    touched = np.zeros(11)
    with use_threads(3):
        in_parallel(lambda part: np.add.at(touched, part, 1), 11, 10**9)
    assert (touched == 1).all()


def test_arnoldi_invents_no_eigenvalue_in_single_precision():
    """A spectrum like the gap kernel's in an insulator, where a basis that loses its orthogonality gives false ones."""
    spectrum = np.concatenate([-np.linspace(0.05, 0.4, 40), np.geomspace(4e-3, 1e-6, 360)]).astype(np.float32)
    process = Arnoldi(np.ones(400, np.float32), 30)
    for _ in range(100):
        process.advance(spectrum * process.vector)
        assert process.ritz_pairs().values[0].real < 4.01e-3
    assert process.ritz_pairs().values[0] == pytest.approx(4e-3, rel=1e-3)
