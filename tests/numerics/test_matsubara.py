import numpy as np
import sparse_ir
from hypothesis import given
from hypothesis import strategies as st

from yuragi.numerics.matsubara import MatsubaraBasis


@given(st.floats(-3.5, 0.5), st.sampled_from([1e-3, 1e-5, 1e-8, 1e-11]))
def test_single_poles_transform_to_the_accuracy_asked_for(log_temperature, accuracy):
    temperature, poles = 10**log_temperature, np.linspace(-4, 4, 81)[:, None]
    basis = MatsubaraBasis(temperature, 12, accuracy)
    in_time = -np.exp(-basis.times * poles - np.logaddexp(0, -poles / temperature))
    for sampling, weight in (basis.fermions, 1), (basis.bosons, np.tanh((poles + 1e-30) / temperature / 2)):
        in_frequency = weight / (1j * sampling.frequencies - poles - 1e-30)
        assert np.abs(2 * (in_frequency @ sampling.to_time).real - in_time).max() < 10 * accuracy
        assert temperature * np.abs(in_time @ sampling.from_time - in_frequency).max() < 10 * accuracy


def test_bosonic_samples_fix_the_part_odd_in_frequency():
    basis = MatsubaraBasis(0.01, 15, 1e-6)
    assert np.allclose(2 * (basis.bosons.from_time @ basis.bosons.to_time).real, np.eye(basis.size), atol=1e-8)
    assert basis.fermions.n[0] == 1
    assert np.allclose(basis.times[: basis.half] + basis.times[basis.half :], 100)


def test_the_basis_spans_the_functions_of_sparse_ir():
    ours, theirs = MatsubaraBasis(0.1, 10, 1e-6), sparse_ir.FiniteTempBasis("F", 10, 10, eps=1e-6)
    assert abs(ours.size - theirs.size) <= 1
    transformed = theirs.u(ours.times) @ ours.fermions.from_time
    assert np.allclose(transformed, theirs.uhat(ours.fermions.n), atol=1e-6)
