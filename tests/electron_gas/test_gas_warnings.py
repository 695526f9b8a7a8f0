"""The warnings reach a Python caller, and a sound gas draws none."""

import numpy as np
import pytest

from yuragi.api import prepare
from yuragi.electron_gas import DensityResponse, g0w0_at_zero, local_field, solve_gas, spectral_function
from yuragi.errors import InputError, collect_warnings


def warnings_of(function, *arguments, **keywords):
    with collect_warnings() as warnings:
        function(*arguments, **keywords)
    return " ".join(warnings)


def test_a_hot_gas_is_warned_of_and_a_cold_one_is_not():
    assert warnings_of(solve_gas, 4, "g0w0") == ""
    hot = warnings_of(solve_gas, 8, "g0w0", theta=1.0)
    assert "does not conserve particles" in hot
    assert "first Matsubara frequency" in hot
    assert "conserve" not in warnings_of(solve_gas, 8, "gw0", theta=1.0)


@pytest.mark.parametrize(
    ("theta", "kernel", "words"),
    [
        (0, lambda q: 3 * q**2 / (1 + q**2), "unstable"),
        (0, lambda q, z: q**2 / (4 + q**2) * (1 + 1j * z / (1 + abs(z))), "f-sum"),  # not analytic in the frequency
        (1, "corradini", "that of 0 K"),
    ],
)
def test_a_kernel_that_does_not_fit_is_warned_of(theta, kernel, words):
    assert words in warnings_of(DensityResponse.free, 6, theta, kernel)


def test_sound_kernels_are_not():
    assert warnings_of(DensityResponse.free, 6, 0, "gross-kohn-iwamoto") == ""
    assert warnings_of(local_field, [[1, 0.25], [2, 1], [3, 1.2]]) == ""


def test_a_table_of_something_else():
    assert "first column is q/pF" in warnings_of(local_field, [[0.2, 0.25], [0.4, 1], [0.6, 1.2]])
    assert "not f" in warnings_of(local_field, [[1, -0.25], [2, -1], [3, -1.2]])


@pytest.mark.parametrize(
    ("energies", "words"), [(np.linspace(-5, -2, 301), "not well inside"), (np.linspace(-5, 2, 71), "fall between")]
)
def test_energies_that_miss_the_quasiparticle(energies, words):
    solution = solve_gas(4, "g0w0")
    assert words in warnings_of(spectral_function, solution, 0.0, energies)
    assert warnings_of(spectral_function, solution, 0.0, np.linspace(-5, 2, 701)) == ""


def test_impossible_sizes_are_refused():
    with pytest.raises(InputError, match="positive"):
        g0w0_at_zero(-1)
    with pytest.raises(InputError, match="memory"):
        solve_gas(4, order=10**5)


def test_the_estimate_counts_every_gas_compared():
    job = {"task": "electron-gas", "rs": 4}
    alone, compared = (prepare(job | more)[0].expected_seconds for more in ({}, {"compare": [{"rs": 4}]}))
    assert compared == pytest.approx(2 * alone)
    assert alone > 1
