import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

from yuragi.electron_gas import DensityResponse, Gas, g0w0_at_zero, local_field, solve_gas
from yuragi.electron_gas.local_fields import NAMED
from yuragi.errors import InputError

Q = np.array([1.01, 1.51, 1.81, 2.01, 2.42, 3.02])


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("richardson-ashcroft", (0.3086, 1.0467, 0.6901)),
        ("kaplan-kukkonen", (0.2741, 1.1018, 1.1884)),
        ("corradini", (0.2940, 0.9578, 1.2004)),
    ],
)
def test_kernels(name, values):
    assert local_field(name)(Gas(2), np.arange(1.0, 4.0), np.zeros(1)) == pytest.approx(values, abs=1e-4)


def test_the_dynamic_kernel_is_causal_and_starts_from_alda():
    gas, kernel = Gas(3), local_field("gross-kohn-iwamoto")

    def at(frequency):
        return complex(kernel(gas, np.array(1.0), np.array(frequency, complex)))

    assert at(0) == pytest.approx(local_field("alda")(gas, np.array(1.0), np.array(0.0)))
    integral = quad(lambda x: np.exp(2 * x) * at(np.exp(x)).imag / (np.exp(2 * x) + 0.7**2), -10, 14, limit=200)[0]
    assert at(0.7j) == pytest.approx(at(1e7j) + 2 / np.pi * integral, abs=1e-5)


def test_a_function_and_a_table_are_the_kernel_that_they_describe():
    def field(q):
        return NAMED["corradini"].function(Gas(3), q, 0)

    q = np.linspace(0.05, 6, 200)
    named, *given = (
        DensityResponse.free(3, 0, own).static_response(Q) for own in ("corradini", field, np.c_[q, field(q)])
    )
    assert given == [pytest.approx(named, abs=1e-5)] * 2


@pytest.mark.parametrize(
    ("rs", "energy", "end", "stiffness"),
    [(1, 2.404684, 0.56000, 0.82754), (4, 0.236873, 0.94538, 0.25572), (5, 0.166565, 1.02704, 0.05174)],
)
def test_the_plasmon_of_rpa_and_the_compressibility(rs, energy, end, stiffness):
    rpa = DensityResponse.free(rs)
    assert (rpa.plasmon(0.5).energy * Gas(rs).EF, rpa.critical_q) == pytest.approx((energy, end), abs=1e-5)
    assert rpa.plasmon(0.5).width < 1e-10 and rpa.plasmon(0.05).weight == pytest.approx(1, abs=1e-3)
    assert DensityResponse.free(rs, kernel="kaplan-kukkonen").stiffness == pytest.approx(stiffness, abs=1e-4)


def test_where_the_compressibility_diverges():
    assert brentq(lambda rs: Gas(rs).stiffness, 4, 6) == pytest.approx(5.2495, abs=1e-3)


@pytest.mark.parametrize("theta", [0, 0.01, 0.2, 1])
@pytest.mark.parametrize("kernel", ["rpa", "corradini", "gross-kohn-iwamoto"])
def test_the_f_sum_rule(theta, kernel):
    response = DensityResponse.free(3.3, theta, kernel)
    assert [response.f_sum(q) for q in (0.2, 0.8, 2.5)] == pytest.approx([1] * 3, abs=1e-3)


@pytest.mark.parametrize("theta", [0, 0.5])
def test_the_structure_factor_from_both_axes(theta):
    response, energies = DensityResponse.free(2, theta, "kaplan-kukkonen"), np.arange(0.005, 25, 0.01)
    both_signs = 1 + np.exp(-energies / theta) if theta else 1
    real = np.sum(response.dynamic_structure(1.6, energies) * both_signs) * 0.01
    assert response.static_structure(np.array(1.6)) == pytest.approx(real, abs=3e-4)


def test_the_interaction_energy_of_rpa_by_the_virial_route():
    q, gas = np.arange(0.005, 48, 0.01), Gas(4)
    direct = gas.pF / np.pi * np.sum(DensityResponse.free(4).static_structure(q) - 1) * 0.01
    below, above = (rs**2 * (Gas(rs).exchange_energy + g0w0_at_zero(rs).e_c) for rs in (3.99, 4.01))
    assert direct == pytest.approx((above - below) / 0.02 / 4, abs=3e-5)


def test_with_no_interaction_the_pairs_have_the_exchange_hole():
    r = np.linspace(0.1, 7, 20)
    hole = 1 - 4.5 * ((np.sin(r) - r * np.cos(r)) / r**3) ** 2
    assert DensityResponse.free(2, 0, lambda q: 1 + 0 * q).pair_distribution(r) == pytest.approx(hole, abs=2e-3)


def test_gw_gamma():
    response = DensityResponse.of(solve_gas(5))
    assert response.static_response(Q) == pytest.approx([0.297, 0.579, 0.603, 0.476, 0.283, 0.168], abs=2e-3)
    assert [response.f_sum(q) for q in (0.3, 0.9, 2)] == pytest.approx([1] * 3, abs=1e-3)
    assert response.high_frequency_weight(0.005, 4) == pytest.approx(1, abs=1e-3)
    assert response.critical_q == pytest.approx(0.9, abs=0.03) and response.plasmon(0.6).width > 0.01


def test_the_bubble_of_gw_does_not_conserve_charge():
    assert DensityResponse.of(solve_gas(2, "gw")).high_frequency_weight(0.005, 4) > 100


def test_a_kernel_with_a_third_column_is_refused_for_that():
    with pytest.raises(InputError, match="has 3 columns"):
        local_field(np.array([[1, 0.2, 0.01], [2, 0.8, 0.01], [3, 1.0, 0.01]]))
