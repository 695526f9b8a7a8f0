"""The whole calculation from Python, with the labels, warnings and refusals of a job."""

from functools import partial

import numpy as np
import pytest

from yuragi import ConvergenceError, InputError
from yuragi.electron_gas import GasCase, ResponseSettings, SpectraSettings, study_gas
from yuragi.errors import collect_warnings
from yuragi.steps import open_scheduler


def test_hartree_fock_in_a_cold_gas_is_near_its_closed_forms():
    exact, cold = (study_gas(GasCase(3, "hartree-fock", theta)) for theta in (0, 0.01))
    assert cold.band_width == pytest.approx(exact.band_width, abs=1e-3)
    assert cold.energies.mu == pytest.approx(exact.energies.mu, abs=1e-4)
    assert cold.derivatives.stiffness_from_mu == pytest.approx(exact.derivatives.stiffness_from_mu, abs=1e-3)
    assert (exact.self_energy, cold.spectra, cold.response) == (None, None, None)
    assert cold.known_faults == ("The effective mass vanishes as T → 0.",)


def test_a_response_is_labelled_with_the_faults_that_it_shows():
    rpa = study_gas(GasCase(4, "rpa", 0))
    assert rpa.known_faults == ("The pair distribution is negative at short distances.",)
    assert rpa.checks.compressibility == pytest.approx(1 - 0.25572, abs=1e-4)  # RPA's κ is the free gas's
    assert rpa.response.dynamics.critical_q == pytest.approx(0.94538, abs=1e-5)

    tddft = study_gas(GasCase(4, "tddft", 0, response=ResponseSettings(q=[0.02, 3])))
    long, short = tddft.response.dynamics.plasmons
    assert long.energy == pytest.approx(tddft.gas.plasma_energy / tddft.gas.EF, rel=1e-3)
    assert short is None
    assert tddft.kernel == "kaplan-kukkonen"
    assert "g(r) diverges" in tddft.known_faults[0]


def test_an_unstable_gas_gives_no_answer():
    with collect_warnings() as warnings, pytest.raises(ConvergenceError, match="unstable to a density wave"):
        study_gas(GasCase(6, "tddft", 0, kernel=lambda q: 3 * q**2))
    assert "its response means nothing" in warnings[0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: GasCase(2, "gwgamma"), "Did you mean `gw-gamma`"),
        (lambda: GasCase(2, "gw", 0), "Zero is for rpa"),
        (lambda: GasCase(2, "rpa", kernel="alda"), "rpa has none"),
        (lambda: GasCase(2, "gw", subtract_occupation=True), "for the kernel of gw-gamma"),
        (lambda: GasCase(2, "g0w0", 0, spectra=SpectraSettings()), "above 0 K"),
        (lambda: SpectraSettings(momenta=[30]), "spectra.momenta: give values from 0 to 4"),
        (lambda: ResponseSettings(q=[]), "response.q: give values"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_varied_case_keeps_what_its_scheme_can_use():
    case = GasCase(
        2, kernel="alda", subtract_occupation=False, spectra=SpectraSettings([1]), response=ResponseSettings()
    )
    assert case.varied(rs=3).kernel_name == "alda"
    gw, tddft = case.varied(scheme="gw"), case.varied(scheme="tddft")
    assert (gw.kernel_name, gw.subtract_occupation, gw.spectra, gw.response) == (None, None, case.spectra, None)
    assert (tddft.kernel_name, tddft.spectra, tddft.response) == ("kaplan-kukkonen", None, case.response)


def test_a_study_comes_back_whole_from_a_store(tmp_path):
    case = GasCase(2, "g0w0", 0.5, derivatives=False, spectra=SpectraSettings([0.5], broadening=0.2))
    runs = []
    for _ in range(2):
        with open_scheduler(tmp_path) as scheduler, collect_warnings() as warnings:
            (study,) = scheduler.values("Gases", [partial(study_gas, case)])
        runs.append((study, warnings))
    (first, first_warnings), (stored, stored_warnings) = runs
    assert stored_warnings == first_warnings
    assert "At this temperature" in stored_warnings[0]
    assert (stored.checks, stored.energies, stored.quasiparticle) == (first.checks, first.energies, first.quasiparticle)
    assert stored.response.dynamics.dispersion == first.response.dynamics.dispersion
    assert np.array_equal(stored.spectra.weights_in_window, first.spectra.weights_in_window)
