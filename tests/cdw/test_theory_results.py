"""What the model theories give a Python caller: temperatures, labels and warnings."""

from dataclasses import replace

import numpy as np
import pytest

from yuragi import InputError
from yuragi.cdw import Landau, ModeCoupling, landau_phases, scan_fluctuations, solitons_near_lock_in
from yuragi.errors import YuragiWarning

LANDAU = Landau(q=2 / 7, b0=0.2, b1=0.08, c0=1, c1=-0.05, d0=1.1, e0=40, f0=25)


def test_the_first_order_onset_in_kelvin():
    result = landau_phases(LANDAU, -1, a_prime=0.01, T_star=120)
    # Three incommensurate waves set in at a0 = b0²/C with φ = 2b0/C, and each loses the entropy a′φ²/2.
    C = 15 * LANDAU.c0 - 8 * LANDAU.d0
    onset = result.sequence[0]
    assert (onset.above, onset.below, onset.is_first_order) == ("normal", "triple-incommensurate", True)
    assert onset.temperature == pytest.approx(120 + 0.2**2 / C / 0.01)
    assert onset.entropy_jump == pytest.approx(1.5 * 0.01 * (0.4 / C) ** 2)
    assert (result.temperature, result.order) == (pytest.approx(20), "triple-third")
    assert result.lock_ins["triple-third"].change.temperature == pytest.approx(result.sequence[-1].temperature)


def test_the_curves_of_one_wave_are_those_of_a_plain_quartic():
    curves = landau_phases(LANDAU, -1, phases=["single-incommensurate"]).curves
    a0 = np.minimum(curves.temperatures, 0)
    assert curves.amplitudes[0] == pytest.approx(np.sqrt(-2 * a0 / 3))
    assert curves.free_energies[0] == pytest.approx(-(a0**2) / 6)


def test_a_temperature_below_zero_is_warned_of():
    with pytest.warns(YuragiWarning, match="T = -0.9, which is below absolute zero"):
        landau_phases(replace(LANDAU, b0=0), -1, phases=["single-incommensurate"], T_star=0.1)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"phases": ["triple-thirds"]}, "Did you mean `triple-third`"),
        ({"phases": []}, "one or more"),
        ({"a_prime": -1}, "not positive"),
        ({"T_star": 1e40}, "out of range"),
    ],
)
def test_refusals_of_the_phases(keywords, message):
    with pytest.raises(InputError, match=message):
        landau_phases(LANDAU, -1, **keywords)


def test_a_scan_leaves_out_a_temperature_in_the_ordered_phase():
    with pytest.warns(YuragiWarning, match="no result: T = 0.05 lies in the ordered phase"):
        scan = scan_fluctuations(ModeCoupling(0.25, 1.5, 0.38), [0.05, 0.07])
    assert (scan.tc, scan.tc_rpa) == pytest.approx((0.067385, 0.092433), rel=1e-4)
    assert np.isnan([scan.R[0], scan.resistivity[0], *scan.dos[0]]).all()
    assert scan.coherence_length[1] == pytest.approx((13.15483 / 0.00580285) ** 0.5, rel=1e-4)
    electrons = scan.dos_at_fermi[1], scan.spin_susceptibility[1], scan.resistivity[1]
    assert electrons == pytest.approx((0.8716, 0.42935, 0.02508), rel=3e-3)


def test_the_order_on_each_side_of_lock_in():
    assert [solitons_near_lock_in(t).order for t in (1e-9, 0, -1)] == ["incommensurate"] + 2 * ["commensurate"]
    with pytest.raises(InputError, match="at most 1"):
        solitons_near_lock_in(2)
