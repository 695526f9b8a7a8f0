"""The isotropic equations at a large μ* and a high cutoff, and what they say of a doubtful spectrum."""

import numpy as np
import pytest

import yuragi
from yuragi import ConvergenceError, InputError
from yuragi.errors import collect_warnings
from yuragi.superconductivity import Eliashberg, PhononSpectrum, isotropic

EINSTEIN = PhononSpectrum(np.array([0.02]), np.array([1.0]))
JOB = {"task": "phonon-superconductivity", "mu_star": 0.1, "modes": [{"energy": "20 meV", "coupling": 1.0}]}
GRID = np.linspace(2e-4, 0.04, 200)


def peak(energies, width=0.004):
    return energies / 0.015 * np.exp(-(((energies - 0.015) / width) ** 2))


@pytest.mark.parametrize("mu_star", [0.4, 0.9])
def test_the_gap_at_a_large_mu_star_solves_the_plain_equations(mu_star):
    cutoff = 0.8
    theory = Eliashberg(EINSTEIN, mu_star, cutoff)
    temperature = 0.6 * theory.tc
    positive, half = theory.gap(temperature)
    omega, gap = np.concatenate([-positive[::-1], positive]), np.concatenate([half[::-1], half])
    sizes = np.hypot(omega, gap)
    kernel = np.pi * temperature / (1 + ((omega[:, None] - omega) / 0.02) ** 2)
    inside = np.sqrt(np.clip((cutoff - np.abs(omega)) / (2 * np.pi * temperature) + 0.5, 0, 1))
    paired = kernel @ (gap / sizes) - np.pi * temperature * mu_star * inside * (inside @ (gap / sizes))
    mass = 1 + kernel @ (omega / sizes) / omega
    low = np.abs(omega) < 0.1  # the sum for Z is cut short here, which matters near its end
    assert half[0] > theory.tc
    assert (paired / mass)[low] == pytest.approx(gap[low], abs=1e-3 * half[0])


def test_folding_the_highest_frequencies_into_mu_star_changes_nothing(monkeypatch):
    folded = Eliashberg(EINSTEIN, 0.4, 8.0)
    tc, edge = folded.tc, folded.edge()[0]
    monkeypatch.setattr(isotropic, "_MOST_REACH", 1000)
    whole = Eliashberg(EINSTEIN, 0.4, 8.0)
    assert (tc, edge) == pytest.approx((whole.tc, whole.edge()[0]), rel=2e-4)
    assert abs(folded.tc_change) < 2e-4 * tc


def test_too_few_frequencies_are_noticed(monkeypatch):
    exact = Eliashberg(PhononSpectrum(np.array([0.02]), np.array([0.4])), 0.1, 0.03).tc
    monkeypatch.setattr(isotropic, "_LEAST_REACH", 1.5)
    theory = Eliashberg(PhononSpectrum(np.array([0.02]), np.array([0.4])), 0.1, 0.03)
    with pytest.warns(yuragi.errors.YuragiWarning, match="twice as many"):
        assert theory.tc_change == pytest.approx(exact - theory.tc, rel=0.3)


def test_a_job_keeps_its_tc_if_the_gap_fails(monkeypatch):
    def fail(*arguments):
        raise ConvergenceError("it did not converge.")

    sound = yuragi.run(JOB)
    monkeypatch.setattr(Eliashberg, "gap", fail)
    result = yuragi.run(JOB)
    assert not sound.warnings
    assert (result.summary["tc_K"], result.summary["gap_meV"]) == (sound.summary["tc_K"], None)
    assert "the gap is missing" in result.warnings[0]
    assert "the gap was not found" in result.report()


@pytest.mark.parametrize("floor", [1e-12, 1e-6])
def test_a_negligible_tail_moves_no_cutoff(floor):
    long = np.linspace(2e-4, 0.4, 2000)
    with collect_warnings() as warnings:
        plain, tailed = (
            PhononSpectrum.from_alpha2f(GRID, peak(GRID)),
            PhononSpectrum.from_alpha2f(long, peak(long) + floor),
        )
    assert tailed.top == pytest.approx(plain.top)
    assert not warnings


@pytest.mark.parametrize(
    ("energies", "values", "message"),
    [
        (GRID, peak(GRID) + 0.02, "lowest frequency"),
        (GRID[::10], peak(GRID[::10], 0.001), "too few"),
        (GRID, peak(GRID) - 0.1 * peak(2 * GRID), "negative in places"),
        (GRID[:80], peak(GRID[:80]), "has not fallen to zero"),
        (1e3 * GRID, peak(GRID), "Check the unit"),
    ],
)
def test_doubtful_samples_are_warned_of(energies, values, message):
    with pytest.warns(yuragi.errors.YuragiWarning, match=message):
        PhononSpectrum.from_alpha2f(energies, values)


def test_negative_frequencies_may_hold_no_weight():
    energies = np.linspace(-0.01, 0.04, 251)
    values = np.where(energies > 0, peak(energies), 0)
    assert PhononSpectrum.from_alpha2f(energies, values).coupling == pytest.approx(2 * 0.004 * np.pi**0.5 / 0.015)
    with pytest.raises(InputError, match="unstable"):
        PhononSpectrum.from_alpha2f(energies, values + 0.01 * (energies < -0.005))


def test_a_cutoff_in_the_wrong_unit():
    assert "below the highest phonon" in yuragi.run(JOB | {"cutoff": "100 K"}).warnings[0]
    assert "wider than any band" in yuragi.run(JOB | {"cutoff": "200 eV"}).warnings[0]
    with pytest.raises(InputError, match="cutoff: 2000 eV"):
        yuragi.run(JOB | {"cutoff": "2000 eV"})
