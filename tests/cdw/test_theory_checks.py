"""Landau's theory, the pseudogap and the solitons at the edges of their parameters."""

from dataclasses import asdict, replace

import numpy as np
import pytest
from scipy.optimize import minimize

import yuragi
from yuragi import InputError
from yuragi.cdw import Landau, ModeCoupling, soliton_lattice
from yuragi.cdw.landau import PHASES
from yuragi.cdw.solitons import LOCK_IN, solitons_near_lock_in
from yuragi.errors import YuragiWarning

NO_CUBIC = Landau(q=2 / 7, b1=0.08, c0=1, c1=-0.05, d0=1.1, e0=40, f0=25)


def run_landau(**coefficients):
    return yuragi.run({"task": "landau", "coefficients": asdict(NO_CUBIC) | {"a0": -0.5} | coefficients})


@pytest.mark.parametrize(("d0", "first"), [(0.7, "single-incommensurate"), (0.8, "triple-incommensurate")])
def test_with_no_cubic_term_the_cross_term_chooses_the_first_phase(d0, first):
    result = run_landau(d0=d0)
    change = result.summary["sequence"][0]
    assert (change["temperature"], change["to"], change["first_order"]) == (0, first, False)
    assert result.warnings == []


def test_the_sequence_does_not_depend_on_where_it_ends_or_on_the_units():
    near, far = NO_CUBIC.sequence(-0.5), NO_CUBIC.sequence(-1e9)
    assert [change.below for change in near] == ["triple-incommensurate", "triple-third"]
    assert near[1].a0 == pytest.approx(-0.12858, abs=1e-5)
    assert [change.a0 for change in far[:2]] == pytest.approx([change.a0 for change in near])

    in_joules = {key: 1e-21 * value for key, value in asdict(NO_CUBIC).items() if key != "q"}
    change = run_landau(**in_joules, a0=-0.5e-21, a_prime=1e-21).summary["sequence"][1]
    assert (change["temperature"], change["first_order"]) == (pytest.approx(near[1].a0), True)


@pytest.mark.parametrize("seed", range(6))
def test_random_coefficients_of_which_some_vanish(seed):
    rng = np.random.default_rng(seed)
    drawn = dict(zip(["b0", "b1", "c1", "d0", "e0"], rng.uniform(-1, 1, 5) * [0.3, 0.3, 0.2, 1.2, 40], strict=True))
    drawn = {key: value * (rng.random() < 0.7) for key, value in drawn.items()}
    theory = replace(NO_CUBIC, **drawn | {"e0": abs(drawn["e0"])})
    changes = theory.sequence(-1)
    for a0 in -rng.random(5):
        named = [change.below for change in changes if change.a0 > a0][-1]
        energies = {name: theory.minimum(name, a0).free_energy for name in PHASES}
        assert energies[named] == pytest.approx(min(energies.values()))


def test_phases_that_tie_are_said_to():
    result = yuragi.run({"task": "landau", "coefficients": {"q": 0.3, "a0": -1.0, "c0": 1.0}})
    assert result.summary["order"] == "single-incommensurate"
    assert set(result.summary["lock_in"].values()) == {None}
    assert "single-incommensurate and single-third have the same free energy" in result.warnings[0]


def test_a_lower_state_of_unequal_amplitudes_is_said():
    theory = Landau(q=3.5 / 13, c0=1, c1=-0.3, e0=40)

    def energy(x):  # of the √13 waves, with all phases zero
        squares = x**2
        quartic = 3 / 8 * squares @ squares + 1.5 * squares @ np.roll(squares, 1) - 0.15 * x**3 @ np.roll(x, -1)
        return -0.5 * squares.sum() + quartic

    assert minimize(energy, [0.8, 0.1, 0]).fun < min(theory.minimum(name, -1).free_energy for name in PHASES) - 1e-3
    with pytest.warns(YuragiWarning, match="triple-root13 are lower with unequal amplitudes"):
        theory.lowest(-1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"c0": 1e-60}, "out of range"), ({"d0": 15 / 8, "c1": 0}, "unbounded"), ({"q": 1e9}, "q =")],
)
def test_coefficients_that_give_no_answer_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        run_landau(**changes)


@pytest.mark.parametrize("coupling", [0.12, 0.08])
def test_the_resistivity_at_weak_coupling_is_boltzmanns(coupling):
    theory, kF = ModeCoupling(coupling, 1.5, 0.38), 0.38
    T, _, R, xi2 = state = theory.solve(1.5 * theory.tc_rpa())
    # The golden rule on the Fermi surface gives the width Γ = πW/v, and then r = Γ/2vkF².
    W = coupling / (3 * kF**2) * T / 2 * 3 / (4 * xi2) * np.log(1 + xi2 * (2 * kF) ** 2 / R)
    dos, susceptibility, resistivity = theory.electrons(state, np.zeros(1))
    assert resistivity / (np.pi * W / 2 / (4 * kF**2)) == pytest.approx(1, abs=3e-3)
    assert (dos[0], susceptibility) == pytest.approx((1, 3 * kF**2), rel=1e-3)


def test_fluctuations_outside_their_theory():
    theory = ModeCoupling(0.25, 1.5, 0.38)
    for T in 0.05, 0.003:
        with pytest.raises(InputError, match="ordered phase"):
            theory.solve(T)
    with pytest.warns(YuragiWarning, match="band's edge"):
        theory.solve(0.5)
    with pytest.raises(InputError, match="kF from"):
        ModeCoupling(0.25, 1.5, 1e-80)


def test_the_last_digits_before_lock_in():
    for t in 1e-3, 2e-5, 1e-6:  # on both sides of where the series takes over
        assert solitons_near_lock_in(t).delta == pytest.approx(soliton_lattice(LOCK_IN * (1 - t) ** 0.5).delta)
    # With K = ln(4/√(1 − m)) = π²/4δ, the distance is t = 2(1 − m)(K + ½).
    K = np.pi**2 / (4 * yuragi.run({"task": "discommensuration", "t": 1e-20}).summary["delta"])
    assert 32 * np.exp(-2 * K) * (K + 0.5) / 1e-20 == pytest.approx(1)
    with pytest.warns(YuragiWarning, match="Give the distance from lock-in as `t`"):
        soliton_lattice(LOCK_IN)
