"""Pairing by phonons from Python: its checks, what a failure keeps, and its models in a chain."""

from dataclasses import replace

import numpy as np
import pytest
from crystals import chain, example, soft_springs
from scipy.sparse.linalg import ArpackNoConvergence

import yuragi
from yuragi import ConvergenceError, InputError
from yuragi.cdw import Crystal, Response
from yuragi.cli import execute
from yuragi.errors import YuragiWarning, collect_warnings
from yuragi.formats.alpha2f import Curve
from yuragi.models import Mesh
from yuragi.response.costs import Sizes
from yuragi.steps import checkpoint, open_scheduler
from yuragi.superconductivity import PhononSpectrum, isotropic, solve_isotropic
from yuragi.units import KELVIN
from yuragi.workflows import compare_smearings, spectrum_of_crystal

MODEL = chain()
CRYSTAL = Crystal.of(MODEL, soft_springs(MODEL, 30), bare=True)
LAYER = example(
    "two-h",
    task="phonon-superconductivity",
    mu_star=0.1,
    temperature="0.2 eV",
    mesh=[9, 9],
    q_mesh=[3, 3],
    mesh_check=False,
    q=None,
    find_tc=None,
    ordered=None,
)


@pytest.fixture
def no_eigenvalue(monkeypatch):
    def fail(*arguments, **keywords):
        raise ArpackNoConvergence("no convergence", [], [])

    monkeypatch.setattr(isotropic, "eigsh", fail)


@pytest.mark.parametrize(
    ("energies", "couplings", "mu_star", "cutoff"),
    [([0.02], [2.0], 0.0, 0.2), ([0.02], [1.0], 0.1, 5.0), ([0.005, 0.05], [1.0, 0.5], 0.1, 0.5)],
)
def test_allen_and_dynes_agree_with_the_equations_at_any_cutoff(energies, couplings, mu_star, cutoff):
    spectrum = PhononSpectrum.from_modes(energies, couplings)
    tc = isotropic.Eliashberg(spectrum, mu_star, cutoff).tc
    assert spectrum.allen_dynes_tc(mu_star, cutoff) == pytest.approx(tc, rel=0.01)


def test_the_gap_closes_at_tc_and_a_broadened_spectrum_keeps_lambda():
    spectrum = PhononSpectrum.from_modes([0.01, 0.02], [0.3, 0.7])
    pairing = solve_isotropic(spectrum, 0.1)
    assert pairing.cutoff == pytest.approx(0.2)
    assert pairing.gap_ratio > pairing.bcs.gap_ratio > 3.53
    assert (np.diff(pairing.curves.eliashberg) < 0).all()
    assert (pairing.curves.eliashberg[-1], pairing.curves.bcs[-1]) == (0, 0)
    energies, alpha2f = spectrum.broadened()
    assert np.trapezoid(2 * alpha2f / energies, energies) == pytest.approx(1, abs=3e-3)
    assert spectrum.running_coupling([0.005, 0.015, 0.03]) == pytest.approx([0, 0.3, 1])


def test_a_repulsion_that_wins_and_modes_in_the_wrong_unit():
    with pytest.warns(YuragiWarning, match="Tc lies below"):
        pairing = solve_isotropic(PhononSpectrum.from_modes([0.02], [0.05]), 0.2)
    assert (pairing.tc, pairing.gap, pairing.gap_ratio, pairing.bcs.gap_ratio) == (None, None, None, None)
    assert pairing.spectrum.allen_dynes_tc(0.2, pairing.cutoff) == 0
    with pytest.warns(YuragiWarning, match="Check the unit"):
        PhononSpectrum.from_modes([20], [1])
    with pytest.raises(InputError, match="one coupling for each"):
        PhononSpectrum.from_modes([0.02], [1, 1])
    with pytest.raises(InputError, match="must be positive"):
        PhononSpectrum.from_modes([0.01, 0.02], [1, -0.1])


def test_a_failed_search_for_tc_stores_what_was_reached(no_eigenvalue, tmp_path):
    job = tmp_path / "job.toml"
    job.write_text('task = "phonon-superconductivity"\nmu_star = 0\nmodes = [{ energy = "20 meV", coupling = 1.0 }]')
    assert execute(["run", str(job), "--out", str(tmp_path / "out")]) == 3
    stored = yuragi.load(tmp_path / "out")
    estimate = (1 + 2.46**-1.5) ** (1 / 3) * 0.02 / 1.2 * np.exp(-2.08) / KELVIN
    reached = {"lambda": 1, "omega_log_meV": 20, "omega_2_meV": 20, "cutoff_meV": 200, "allen_dynes_tc_K": estimate}
    assert stored.summary["not_converged"] == pytest.approx(reached)
    assert not stored.converged
    assert "tc_K" not in stored.summary
    assert stored["energy"][stored["alpha2F"].argmax()] == pytest.approx(20, abs=0.1)
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert (page.count("<img"), "allen_dynes_tc_K" in page) == (1, True)


def test_a_failed_job_on_a_crystal_keeps_lambda_and_hands_on_nothing(no_eigenvalue):
    with pytest.raises(ConvergenceError, match="Allen and Dynes") as failure:
        yuragi.run(LAYER)
    result = failure.value.reached
    assert result.summary["not_converged"]["lambda"] == pytest.approx(result["running_lambda"][-1])
    assert result.summary["dos_per_eV"] > 0
    assert result.product_trees == {}


def test_smearings_are_solved_with_the_cutoff_of_the_chosen_one():
    energies = np.linspace(2e-4, 0.04, 200)
    peak = energies / 0.015 * np.exp(-(((energies - 0.015) / 0.004) ** 2))
    curves = [Curve(energies, factor * peak, "a2F", column) for column, factor in enumerate([1, 1.5, -1], 1)]
    pairing = solve_isotropic(PhononSpectrum.from_alpha2f(energies, peak), 0.1, cutoff=0.5)
    with pytest.warns(YuragiWarning, match="its 3 smearings give"):
        chosen, stronger, negative = compare_smearings(pairing, curves[0], curves)
    assert (chosen.tc, stronger.omega_log) == pytest.approx((pairing.tc, pairing.spectrum.omega_log))
    assert stronger.tc > 1.3 * chosen.tc
    assert (negative.omega_log, negative.tc) == (None, None)


def test_each_q_in_turn_gives_what_the_convolution_gives(monkeypatch):
    def moments():
        spectrum = spectrum_of_crystal(CRYSTAL, Mesh((102,)), 0.1, mesh_check=False).spectrum
        return spectrum.coupling, spectrum.omega_log, spectrum.omega_2

    assert Sizes(MODEL, Mesh((102,))).can_convolve(Mesh((102,)))
    at_once = moments()
    monkeypatch.setattr(Sizes, "can_convolve", lambda *_: False)
    assert moments() == pytest.approx(at_once, rel=1e-7)


def test_the_finer_meshes_are_those_of_a_second_call():
    with collect_warnings() as warnings:
        coarse = spectrum_of_crystal(CRYSTAL, Mesh((8,)), 0.05)
    fine = spectrum_of_crystal(CRYSTAL, coarse.finer.mesh, 0.05, q_mesh=coarse.finer.q_mesh, mesh_check=False)
    assert (coarse.finer.coupling, fine.finer) == (pytest.approx(fine.spectrum.coupling), None)
    assert "changes λ by" in warnings[0]
    with pytest.raises(InputError, match="needs force constants"):
        spectrum_of_crystal(Crystal.of(MODEL), Mesh((8,)), 0.05)


def test_a_killed_sum_over_q_goes_on_where_it_ended(tmp_path, monkeypatch):
    on_fermi_surface = Response.on_fermi_surface
    asked = []

    def killed_at_the_fifth(response, q, temperature):
        asked.append(round(12 * q[0]) % 12)
        if len(asked) == 5:
            raise KeyboardInterrupt
        return on_fermi_surface(response, q, temperature)

    def strengths(crystal=CRYSTAL, **keywords):
        return spectrum_of_crystal(crystal, Mesh((12,)), 0.1, mesh_check=False, **keywords).spectrum.strengths

    whole = strengths()
    monkeypatch.setattr(Response, "on_fermi_surface", killed_at_the_fifth)
    monkeypatch.setattr(checkpoint, "SHORTEST_INTERVAL", 0)
    monkeypatch.setattr(checkpoint, "LONGEST_INTERVAL", 0)
    with open_scheduler(tmp_path) as scheduler:
        with pytest.raises(KeyboardInterrupt):
            strengths(scheduler=scheduler)
        assert strengths(scheduler=scheduler) == pytest.approx(whole, rel=1e-12)
        assert strengths(scheduler=scheduler) == pytest.approx(whole, rel=1e-12)
        assert asked == [0, 1, 2, 3, 4, 4, 5, 6]
        stiffer = replace(CRYSTAL, phonons=replace(soft_springs(MODEL, 60), bare=True))
        assert strengths(stiffer, scheduler=scheduler).sum() < 0.6 * whole.sum()


def test_a_crystal_that_is_handed_on_counts_chi_once(tmp_path):
    first = yuragi.run(LAYER)
    assert set(first.product_trees) == {"structure", "electrons", "coupling", "phonons"}
    first.save(tmp_path, report=False)
    warmer = LAYER | {"temperature": "0.25 eV"}
    taking = {key: value for key, value in warmer.items() if key != "structure"}
    taking |= {"model": {"result": str(tmp_path)}, "phonons": {"result": str(tmp_path)}}
    by_hand = yuragi.run(warmer).summary
    chained = yuragi.run(taking).summary
    assert (chained["lambda"], chained["tc_K"]) == pytest.approx((by_hand["lambda"], by_hand["tc_K"]), rel=1e-9)
    assert abs(by_hand["lambda"] / first.summary["lambda"] - 1) > 0.01
