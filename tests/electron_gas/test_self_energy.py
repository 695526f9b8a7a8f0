from functools import cache

import numpy as np
import pytest

from yuragi import ConvergenceError
from yuragi.electron_gas import Gas, band_width, g0w0_at_zero, solve_gas, spectral_function
from yuragi.electron_gas.spectra import sharpened
from yuragi.electron_gas.theory import Green, theory_of
from yuragi.electron_gas.thermodynamics import derivatives, derivatives_at_zero

solved = cache(solve_gas)


@pytest.mark.parametrize(
    ("rs", "z", "mass", "mu_c", "e_c"),
    [
        (1, 0.86008, 0.9722, -0.087383, -0.078800),
        (3, 0.69270, 1.0180, -0.059887, -0.052759),
        (6, 0.55353, 1.0770, -0.045088, -0.039117),
    ],
)
def test_g0w0_at_zero_and_cold(rs, z, mass, mu_c, e_c):
    ground, cold = g0w0_at_zero(rs), solved(rs, "g0w0")
    assert ground[:2] == pytest.approx((z, mass), abs=2e-4)
    assert ground[2:] == pytest.approx((mu_c, e_c), abs=1e-5)
    assert cold.quasiparticle[1:] == pytest.approx(ground[:2], abs=1e-3)
    assert (cold.mu_c, cold.e_xc - Gas(rs).exchange_energy) == pytest.approx(ground[2:], abs=1e-4)
    routes = derivatives_at_zero(rs)
    assert routes.mu_c_from_energy == pytest.approx(ground.mu_c, abs=1e-5)
    assert routes.stiffness_from_energy == pytest.approx(routes.stiffness_from_mu, abs=2e-4)


@pytest.mark.parametrize(
    ("rs", "scheme", "z", "mass", "energies", "others"),
    [
        (2, "gw0", 0.7989, 0.920, (-0.05898, -0.27433), (0.9806, 0.00433, 1.0000)),
        (4, "gw0", 0.7063, 0.867, (-0.04104, -0.14330), (0.9550, 0.00922, 1.0000)),
        (1, "gw", 0.8990, 0.944, (-0.07779, -0.52649), (0.9937, 0.00153, 1.0000)),
        (5, "gw", 0.7434, 0.906, (-0.03608, -0.12166), (0.9492, 0.01023, 1.0000)),
        (4, "gisc", 0.5313, 1.084, (-0.05242, -0.16607), (0.9120, 0.01873, 0.9942)),
        (1, "gw-gamma", 0.8580, 0.951, (-0.05612, -0.51845), (0.9949, 0.00156, 0.9999)),
        (4, "gw-gamma", 0.5604, 1.050, (-0.02700, -0.14769), (0.9475, 0.01399, 0.9963)),
        (5, "gw-gamma", 0.4761, 1.144, (-0.02331, -0.12142), (0.9269, 0.01928, 0.9931)),
    ],
)
def test_reference_values_and_bounds(rs, scheme, z, mass, energies, others):
    solution = solved(rs, scheme)
    grids, n = solution.theory.grids, solution.green.n
    assert solution.quasiparticle[1:] == (pytest.approx(z, abs=1e-3), pytest.approx(mass, abs=3e-3))
    assert (solution.mu_c, solution.e_xc) == pytest.approx(energies, abs=1e-4)
    assert (*grids.panels.interpolation(np.array([0, 1.5])) @ n, solution.quasiparticle.momentum) == pytest.approx(
        others, abs=1e-3
    )
    assert n.min() > -1e-6 and n.max() < 1 and solution.sigma.imag.max() < 1e-6
    # Σ(i∞) is the exchange, which the Ward form never computes as such.
    assert solution.sigma[grids.p < 3, -1].real == pytest.approx(
        (grids.exchange @ n)[grids.p < 3] / Gas(rs).pF, abs=2e-3
    )
    if scheme in ("gw0", "gw"):
        assert solution.quasiparticle.momentum == pytest.approx(1 - np.pi**2 * 1e-4 / 24, abs=2e-5)


def test_hartree_fock_against_its_closed_form():
    solution, gas = solved(3, "hartree-fock"), Gas(3)
    p = solution.theory.grids.p
    closed = -(1 + (1 - p**2) / (2 * p) * np.log(np.abs((1 + p) / (1 - p)))) / (np.pi * gas.pF)
    assert solution.static[np.abs(p - 1) > 0.1] == pytest.approx(closed[np.abs(p - 1) > 0.1], abs=5e-5)
    assert solution.e_xc == pytest.approx(gas.exchange_energy, abs=1e-4)
    assert derivatives(solution) == pytest.approx((gas.hartree_fock_stiffness, 0, gas.hartree_fock_stiffness), abs=1e-3)


@pytest.mark.parametrize("theta", [0.01, 0.3])
def test_the_ward_form_of_a_free_propagator_is_g0w0(theta):
    ward, plain = (theory_of(2.7, scheme, theta) for scheme in ("gisc", "g0w0"))
    grids = ward.grids
    free = Green(grids, np.zeros((len(grids.p), len(grids.omega)), complex), grids.free_mu)
    near = grids.p < 3
    assert ward.sigma(free)[0][near, :20] == pytest.approx(plain.sigma(free)[0][near, :20], abs=2e-5)


def test_a_hot_g0w0_against_a_direct_sum_over_frequencies():
    """Σ_c = −T Σ_ν ∫ q²dq/4π² (W − u) ∫ dcos G₀, with the angle integrated in closed form."""
    from yuragi.numerics.panels import gauss_panels

    solution, gas, T = solved(2, "g0w0", theta=1.0), Gas(2), 0.5
    grids = solution.theory.grids
    i = int(np.abs(grids.p - 0.8).argmin())
    p, mu, nu = grids.p[i], grids.free_mu, 2 * np.pi * T * np.arange(-150, 151)
    (q, dq), (k, dk) = (
        gauss_panels(np.append(0, np.geomspace(0.02, 30, 14)), 6),
        gauss_panels(np.linspace(0, 5, 101), 6),
    )
    filled = dk * k / (np.exp((k**2 / 2 - mu) / T) + 1)
    total = 0
    for own, weight in zip(q, dq, strict=True):
        ratio = (nu[:, None] ** 2 + (k * own + own**2 / 2) ** 2) / (nu[:, None] ** 2 + (k * own - own**2 / 2) ** 2)
        u, bubble, z = gas.coulomb(own), np.log(ratio) @ filled / (2 * np.pi**2 * own), 1j * (np.pi * T + nu) + mu
        angle = (np.log(z - (p - own) ** 2 / 2) - np.log(z - (p + own) ** 2 / 2)) / (p * own)
        total -= T * weight * own**2 / (4 * np.pi**2) * (u / (1 + u * bubble) - u) @ angle
    assert solution.sigma[i, 0] - solution.static[i] == pytest.approx(total, abs=2e-4)


def test_self_consistent_gw_is_thermodynamically_consistent_and_gw_gamma_is_not():
    conserving, ward = solved(1, "gw"), solved(1, "gw-gamma")
    routes = derivatives(conserving)
    assert routes.mu_c_from_energy == pytest.approx(conserving.mu_c, abs=5e-4)
    assert routes.stiffness_from_energy == pytest.approx(routes.stiffness_from_mu, abs=2e-3)
    assert 2 * derivatives(ward).mu_c_from_energy == pytest.approx(-0.1359, abs=3e-4)


def test_a_hot_gas_is_compressed_at_a_fixed_temperature():
    """Its stiffness extrapolates in rs to that of the free gas, 3T/2EF over ⟨1 − n⟩."""
    solutions = [solved(rs, "hartree-fock", theta=1.0) for rs in (0.5, 1, 1.5)]
    grids, (dense, middle, thin) = solutions[0].theory.grids, map(derivatives, solutions)
    free = 3 * grids.T / (grids.measure @ (grids.free_n * (1 - grids.free_n)))
    assert 3 * (dense.stiffness_from_mu - middle.stiffness_from_mu) + thin.stiffness_from_mu == pytest.approx(
        free, rel=2e-3
    )
    assert dense.mu_c_from_energy is None


def test_finer_panels_change_nothing():
    coarse, fine = solved(4, "gw-gamma"), solve_gas(4, order=10)
    assert (fine.quasiparticle.z, fine.mu_c, fine.e_xc) == pytest.approx(
        (coarse.quasiparticle.z, coarse.mu_c, coarse.e_xc), abs=3e-5
    )


def test_the_occupation_is_taken_out_of_a_kernel_that_holds_it():
    once, twice = (solve_gas(4, kernel="kaplan-kukkonen", subtract_occupation=own) for own in (None, False))
    assert (once.quasiparticle.z, once.mu_c) == pytest.approx((0.559, -0.0277), abs=1e-3)
    assert (twice.quasiparticle.z, twice.mu_c) == pytest.approx((0.556, -0.0228), abs=1e-3)


@pytest.mark.parametrize(
    ("scheme", "peaks", "satellites"),
    [
        ("g0w0", (-0.93, -0.61), (-4.0, -3.62)),
        ("gw0", (-1.13, -0.73), (-3.7, -3.33)),
        ("gw-gamma", (-1.02, -0.64), (-2.8, -2.39)),
    ],
)
def test_peaks_and_satellites(scheme, peaks, satellites):
    solution, energies = sharpened(solved(4, scheme)), np.linspace(-12, 14, 2601)
    spectra = [spectral_function(solution, p, energies) for p in (0, 0.6)]
    assert [own.main.energy for own in spectra] == pytest.approx(peaks, abs=0.03)
    assert [own.satellite.energy for own in spectra] == pytest.approx(satellites, abs=0.3)
    assert band_width(solution).energy == pytest.approx(-peaks[0], abs=0.03)
    for own in spectra:
        assert np.trapezoid(own.weight.value, energies) == pytest.approx(1, abs=0.04)
        assert scheme == "gw-gamma" or own.weight.value.min() >= 0


def test_too_few_steps_give_no_answer():
    with pytest.raises(ConvergenceError, match="did not converge at rs = 4"):
        solve_gas(4, max_iterations=2)
