import numpy as np
import pytest

import yuragi
from yuragi.report.page import render

JOB = {"task": "electron-gas", "rs": 2}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rs": 0.2}, "rs: 0.2 is outside"),
        ({"rs": 12}, "rs: 12 is outside"),
        ({"temperature": "0 K"}, "Zero is for rpa"),
        ({"temperature": "2 EF"}, "temperature: 2 of the Fermi energy"),
        ({"temperature": "-300 K", "scheme": "rpa"}, "outside the supported range"),
        ({"temperature": 0.01}, "needs a unit"),
        ({"scheme": "gwgamma"}, "Did you mean `gw-gamma`"),
        ({"kernel": "coradini"}, "Did you mean `corradini`"),
        ({"kernel": "missing.dat"}, "kernel: .*missing.dat"),
        ({"scheme": "gw", "kernel": "alda"}, "gw has none"),
        ({"scheme": "gw", "response": {}}, "none at real frequencies"),
        ({"scheme": "rpa", "spectra": {}}, "they need g0w0"),
        ({"spectra": {"energies": [3, -3]}}, "the lowest and the highest"),
        ({"compare": [{"rs": 9}]}, r"compare\[0\]: rs"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(yuragi.InputError, match=message):
        yuragi.run(JOB | changes)


def test_no_convergence_gives_no_answer():
    with pytest.raises(yuragi.ConvergenceError) as caught:
        yuragi.run(JOB | {"max_iterations": 2})
    assert "z" not in caught.value.reached.summary and "did not converge" in render(caught.value.reached)


@pytest.mark.parametrize(
    ("scheme", "temperature", "kept"),
    [
        ("rpa", "0 K", ("f_sum", "ward_identity")),
        ("tddft", "0 K", ("f_sum", "ward_identity", "compressibility")),
        ("hartree-fock", "0.1 EF", ("particle_number", "spectral_weight")),
        ("g0w0", "0 K", ("f_sum",)),
        ("gw", "0.01 EF", ("particle_number", "spectral_weight")),
        ("gw-gamma", "12 eV", ("particle_number", "spectral_weight", "f_sum", "ward_identity")),
    ],
)
def test_each_scheme_keeps_its_sum_rules_and_is_stored_and_drawn(scheme, temperature, kept, tmp_path):
    yuragi.run(JOB | {"scheme": scheme, "temperature": temperature}, tmp_path / "out")
    checks = yuragi.load(tmp_path / "out").summary["checks"]
    assert [checks[key] for key in kept] == pytest.approx([0] * len(kept), abs=1e-3)
    assert "Checks" in (tmp_path / "out/report.html").read_text("utf-8")


def test_a_kernel_from_a_file_and_a_comparison(tmp_path):
    q = np.linspace(0.1, 60, 600)
    np.savetxt(tmp_path / "zero.dat", np.c_[q, 0 * q])
    job = JOB | {"kernel": str(tmp_path / "zero.dat"), "derivatives": False, "compare": [{"scheme": "gisc"}]}
    yuragi.run(job, tmp_path / "out")
    result = yuragi.load(tmp_path / "out")
    assert result.summary["z"] == pytest.approx(result.summary["compare"][0]["z"], abs=1e-6)
    assert result["occupation"] == pytest.approx(result["compare_0_occupation"], abs=1e-6)


def test_compared_gases_are_stored_once_for_a_sweep_and_their_failure_is_the_jobs(tmp_path):
    job = JOB | {"scheme": "rpa", "temperature": "0 K", "compare": [{"rs": 4, "scheme": "hartree-fock"}]}
    yuragi.run(job | {"sweep": [{"rs": [1, 2]}]}, tmp_path / "out", report=False)
    assert len(list((tmp_path / "out/work").glob("compared-gases-*"))) == 1

    with pytest.raises(yuragi.ConvergenceError, match="hartree-fock did not converge at rs = 4") as caught:
        yuragi.run(job | {"temperature": "0.5 EF", "max_iterations": 2})
    assert caught.value.reached.summary["not_converged"]["iterations"] == 2


def test_a_sweep_starts_from_its_neighbours_and_agrees_with_a_cold_start():
    job = JOB | {"derivatives": False}
    last, cold = yuragi.run(job | {"sweep": [{"rs": [1.95, 2.0]}]}).summary["points"][1], yuragi.run(job).summary
    assert last["z"] == pytest.approx(cold["z"], abs=1e-5)
    assert last["convergence"]["iterations"] < cold["convergence"]["iterations"]
