"""The bands and the site potentials from Python, against closed forms."""

import numpy as np
import pytest
from materials import FCC, LAYER, square

import yuragi
from yuragi import InputError, YuragiWarning
from yuragi.errors import collect_notes, collect_warnings
from yuragi.models import Hopping, Mesh, Structure, from_hoppings, site_potentials, survey_bands
from yuragi.units import COULOMB


def square_band(k):
    return -2 * np.cos(2 * np.pi * k[:, :2]).sum(axis=1)


def test_a_chain_at_a_third_filling():
    """ε = −2 cos k, with k_F = π/3: μ = −1, and N(μ) = 2/(π√3)."""
    chain = from_hoppings(LAYER, ["A:s"], [Hopping([1], ["A:s", "A:s"], -1)], electrons=2 / 3)
    with collect_warnings() as warnings:
        survey = survey_bands(chain, temperature=0.005, broadening=0.02)
    level = survey.fermi_level
    assert (level.mu, level.dos, survey.bandwidth) == pytest.approx((-1, 2 / (np.pi * 3**0.5), 4), abs=1e-3)
    assert np.trapezoid(survey.dos[:, 0], survey.dos_energies) == pytest.approx(2, abs=1e-4)
    assert not warnings


def test_the_path_the_kpoints_and_the_fermi_surface_lie_on_the_band():
    corners = [("Γ", [0]), ("M", [0.5, 0.5])]
    survey = survey_bands(square(), Mesh((40, 40)), temperature=0.1, corners=corners, kpoints=[[0.1], [0.2, 0.3]])
    assert survey.path.labels == ("Γ", "M")
    for bands in survey.on_path, survey.at_kpoints:
        assert bands.energies[:, 0] == pytest.approx(square_band(bands.k))
    on_surface = square_band(np.vstack([line.k for line in survey.fermi_surface]))
    assert on_surface == pytest.approx(survey.fermi_level.mu, abs=2e-3)


def test_one_spin_has_half_the_states_at_the_same_mu():
    both, one = (survey_bands(square(), Mesh((16, 16)), temperature=0.2, one_spin=flag) for flag in (False, True))
    assert one.fermi_level.mu == both.fermi_level.mu
    assert one.fermi_level.occupations == pytest.approx([0.85 / 2])
    assert (2 * one.fermi_level.dos, 2 * one.fermi_level.dos_error) == (
        both.fermi_level.dos,
        both.fermi_level.dos_error,
    )
    assert np.array_equal(2 * one.dos, both.dos)


def test_python_is_warned_as_a_job_is():
    with collect_warnings() as warnings:
        survey_bands(square(), Mesh((4, 4)), broadening=0.01)
    assert len(warnings) == 2
    assert warnings == yuragi.run({"task": "bands", "model": square(), "mesh": [4, 4], "broadening": 0.01}).warnings
    with pytest.warns(YuragiWarning, match=r"changes μ from -1\.?\d* to -1\.\d+ eV"):
        survey_bands(square(electrons=0.5), Mesh((6, 6)), temperature=1e-4)


def test_python_is_refused_as_a_job_is():
    with pytest.raises(InputError, match="corners do not differ"):
        survey_bands(square(), corners=[("Γ", [0]), ("Z", [0, 0, 0.5])])
    with pytest.raises(InputError, match="above zero"):
        survey_bands(square(), temperature=0)
    with pytest.raises(InputError, match="memory"):
        survey_bands(square(), Mesh((10**6, 10**6)))


def test_rock_salt_has_its_madelung_constant_and_no_oxygens():
    salt = site_potentials(Structure(FCC, [[0, 0, 0], [0.5, 0.5, 0.5]], ["Na", "Cl"]), {"Na": 1, "Cl": -1})
    assert salt.energy == pytest.approx(-1.747565 * COULOMB / 2, rel=1e-6)
    assert (salt.oxygens, salt.delta_V_A) == (None, None)


def test_the_oxygens_of_a_cuprate_are_found_or_named():
    places = [[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0], [0, 0, 0.2], [0.5, 0.5, 0.15]]
    cuprate = Structure(np.diag([3.8, 3.8, 12]), places, ["Cu", "O1", "O2", "O3", "Th"])
    charges = {"Cu": 2, "O": -2, "Th": 4}
    with collect_notes() as notes:
        found = site_potentials(cuprate, charges)
    assert "O3 are apical and O1, O2 planar" in notes["oxygens"]
    assert found.delta_V_A == pytest.approx(found.potentials[3] - found.potentials[1])
    assert site_potentials(cuprate, charges, apical="O1", planar="O3").delta_V_A == pytest.approx(-found.delta_V_A)
    with pytest.raises(InputError, match="both `apical` and `planar`"):
        site_potentials(cuprate, charges, apical="O3")
