import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from yuragi.numerics.ewald import ewald_potentials
from yuragi.numerics.matsubara import MatsubaraBasis
from yuragi.numerics.pade import continued

NODES, TARGETS = 1j * MatsubaraBasis(0.02, 12, 1e-8).fermions.frequencies, np.linspace(-2, 2, 81) + 0.05j


@given(st.lists(st.floats(-1.5, 1.5).map(lambda x: round(2 * x) / 2 + 0.1), min_size=1, max_size=3, unique=True))
def test_known_poles_are_recovered(poles):
    def function(z):
        return sum(1 / (z - pole + 0.1j) for pole in poles)

    value, error = continued(NODES, function(NODES), TARGETS)
    assert np.abs(value - function(TARGETS)).max() < 1e-4
    assert error.max() < 1e-3


def test_a_constant_and_zero_continue_as_themselves():
    assert np.allclose(continued(NODES, np.array([[2.5], [0]]) + 0 * NODES, TARGETS).value, [[2.5], [0]])


def test_the_error_grows_with_noise_and_is_of_the_right_size():
    def semicircle(z):
        return 2 * (z - np.sqrt(z - 3) * np.sqrt(z + 3)) / 9

    found = {}
    for noise in 1e-10, 1e-4:
        data = semicircle(NODES) * (1 + noise * np.random.default_rng(0).normal(size=(30, len(NODES))))
        value, error = continued(NODES, data, TARGETS)
        found[noise] = error.mean()
        assert 0.1 < np.abs(value - semicircle(TARGETS)).mean() / error.mean() < 10
    assert found[1e-4] > 10 * found[1e-10]


def test_madelung_constants():
    rock_salt = ewald_potentials(1 - np.eye(3), np.array([[0, 0, 0], [0.5] * 3]), np.array([1, -1]))
    caesium_chloride = ewald_potentials(np.eye(3) * 2 / 3**0.5, np.array([[0, 0, 0], [0.5] * 3]), np.array([1, -1]))
    assert rock_salt == pytest.approx([-1.7475646, 1.7475646], abs=1e-7)
    assert caesium_chloride[1] == pytest.approx(1.7626748, abs=1e-7)


@given(st.integers(0, 999), st.floats(0.5, 2))
def test_the_splitting_does_not_matter(seed, eta):
    random = np.random.default_rng(seed)
    cell, positions, charges = 3 * np.eye(3) + random.random((3, 3)), 3 * random.random((4, 3)), random.normal(size=4)
    neutral = charges - charges.mean()
    assert np.allclose(ewald_potentials(cell, positions, neutral, eta), ewald_potentials(cell, positions, neutral))
