import os
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import psutil
import pytest

import yuragi
from yuragi.cli import execute
from yuragi.first_principles import EquationOfState, Espresso, espresso, fit_equation_of_state, runs
from yuragi.first_principles.hubbard import LinearResponse, occupations
from yuragi.first_principles.wannier import choose_windows
from yuragi.models import Structure
from yuragi.progress import listen

needs_engine = pytest.mark.skipif(not all(map(shutil.which, ("ld1.x", *runs.PACKAGES))), reason="no Quantum ESPRESSO")

SITES = [{"element": "Si", "position": [x] * 3} for x in (0, 0.25)]
SILICON = {"cell": (2.73 - 2.73 * np.eye(3)).tolist(), "sites": SITES}
RECIPE = """&input zed=14, rel=0, config='[Ne] 3s2 3p2 3d-2', iswitch=3, dft='PBE' /
&inputp pseudotype=1, file_pseudopw='Si.upf', lloc=2, tm=.true. /
3
3S 1 0 2.0 0.0 2.1 2.1 0.0
3P 2 1 2.0 0.0 2.1 2.1 0.0
3D 3 2 -2.0 0.15 2.1 2.1 0.0
"""


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Makes programs that run the given Python, and a folder of UPF headers."""
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("ESPRESSO_PSEUDO", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for element in "Si", "Ni", "O":
        (tmp_path / f"{element}.pbe.UPF").write_text('<PP_HEADER z_valence="4.0" wfc_cutoff="20"/><PP_CHI.1 l="0"/>')

    def make(code):
        for name in runs.PACKAGES:
            (tmp_path / name).write_text(f"#!{sys.executable}\n{code}\n")
            (tmp_path / name).chmod(0o755)

    make("")
    return make


@pytest.mark.parametrize("form", ["birch-murnaghan", "murnaghan"])
def test_an_equation_of_state_is_recovered_and_has_its_modulus(form):
    true, volumes = EquationOfState(form, -9000.2, 141.0, 0.53, 4.6), np.linspace(125, 152, 7)
    assert fit_equation_of_state(volumes, true.energies(volumes), form)[0][1:] == pytest.approx(true[1:], rel=1e-5)
    below, at, above = true.pressures(141 + np.array([-1e-3, 0, 1e-3]))
    assert (at, 141 * (below - above) / 2e-3) == pytest.approx((0, 0.53), abs=1e-7)
    noise = np.random.default_rng(0).normal(0, 1e-3, (60, 7))
    fits = [fit_equation_of_state(volumes, true.energies(volumes) + own, form) for own in noise]
    assert np.std([own[0].volume for own in fits]) == pytest.approx(np.mean([own[1][1] for own in fits]), rel=0.3)


WANNIER = {
    "task": "bands",
    "structure": SILICON,
    "model": {"orbitals": ["Si:s"], "electrons": 2, "first_principles": {}},
}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"structure.sites.1.position": [0.01, 0, 0]}, "Si1 and Si2 overlap"),
        ({"structure.sites.1.position": [1, 0, 0]}, "Si1 and Si2 overlap"),
        ({"structure.sites.1.element": "Ge"}, "no UPF file for Ge"),
        ({"model.orbitals": ["Si:d"]}, "Si has no d shell"),
        ({"model.first_principles.cutoff": 40}, "needs a unit"),
        ({"model.first_principles.launcher": ["no-such-launcher"]}, "is not on the PATH"),
        ({"model.first_principles.outer_window": [2, -2]}, "its lowest and its highest"),
    ],
)
def test_refusals(stand_in, changes, message):
    with pytest.raises(yuragi.InputError, match=message):
        yuragi.run(WANNIER, changes=changes)


def test_a_minimum_outside_the_volumes_and_a_missing_engine_are_refused(monkeypatch, tmp_path):
    with pytest.raises(yuragi.InputError, match="Add larger ones"):
        yuragi.run({"task": "equation-of-state", "volumes": [10, 11, 12, 13, 14], "energies": [9, 6, 4, 2.8, 2]})
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(yuragi.InputError, match="apt-get install quantum-espresso"):
        yuragi.run(WANNIER)


def test_a_failure_with_status_zero_is_tried_again_and_then_quoted(stand_in, tmp_path):
    stand_in("print('convergence NOT achieved after 80 iterations: stopping\\nJOB DONE')")
    with pytest.raises(yuragi.ConvergenceError, match="convergence NOT achieved after 80"):
        yuragi.run(WANNIER)
    assert len(list(tmp_path.glob("yuragi/engines/pw-*/output"))) == 2
    assert not list(tmp_path.glob("yuragi/engines/*/finished"))


def test_the_commands_check_without_running_and_fail_with_status_3(stand_in, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sites = '[{ element = "Si", position = [0, 0, 0] }]'
    lines = 'task = "bands"', f"structure = {{ cell = {SILICON['cell']}, sites = {sites} }}"
    (tmp_path / "job.toml").write_text("\n".join([*lines, 'model = { orbitals = ["Si:s"], first_principles = {} }']))
    assert (execute(["check", "job.toml"]), execute(["doctor"])) == (0, 0) and not (tmp_path / "yuragi").exists()
    assert "Ni, O, Si" in capsys.readouterr().out
    assert execute(["run", "job.toml"]) == 3


def test_an_interrupt_leaves_no_process(stand_in, tmp_path):
    child = "subprocess.Popen([sys.executable, '-c', 'import time; time.sleep(60)'])"
    stand_in(f"import subprocess, sys, time\nprint({child}.pid, flush=True)\ntime.sleep(60)")

    def interrupt(*_):
        if next(tmp_path.glob("pw-*/output")).read_text():
            raise KeyboardInterrupt

    with listen(interrupt), pytest.raises(KeyboardInterrupt):
        runs.run(tmp_path, ["pw.x"], {}, lambda folder: None)
    pid = int(next(tmp_path.glob("pw-*/output")).read_text())
    assert not any(own.pid == pid and own.status() != psutil.STATUS_ZOMBIE for own in psutil.process_iter())


def test_u_goes_where_each_version_wants_it_and_a_lost_pattern_is_a_failure(stand_in, monkeypatch):
    stand_in("print('atom:  1  charge:  8.1  magn:  1.7  constr: 0\\n' * 3 + 'JOB DONE')")
    crystal = Structure(5 * np.eye(3), [[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0]], ("Ni1", "Ni2", "O"))
    engine = replace(Espresso.of(crystal), hubbard={"Ni": 9.0}, spins=np.array([1, -1, 0]))
    for version, expected in (
        ((6, 7), "Hubbard_U(2) = 9.0"),
        ((7, 2), "HUBBARD {ortho-atomic}\nU Ni-3d 9.0\nU Ni1-3d 9.0"),
    ):
        monkeypatch.setattr(espresso, "version", lambda version=version: version)
        assert expected in engine.input(crystal, "scf", {})
    with pytest.raises(yuragi.ConvergenceError, match="not the pattern asked for"):
        engine.ground_state(crystal)


def test_linear_response_of_two_sites():
    found = LinearResponse([0, 1], *(np.array([[a, b], [b, a]]) for a, b in ((-0.3251, 0.17125), (-0.08795, 0.00935))))
    assert (found.U()[0], found.U(neutralised=True)[1]) == pytest.approx((7.243, 4.477), abs=2e-3)
    text = "".join(f"atom 1   Tr[ns(na)] (up, down, total) = 4.9 3.4 {total}\n" for total in (8.3, 8.2, 8.25, 8.29))
    assert occupations(text, 1).ravel().tolist() == [8.3, 8.2, 8.29]


def test_windows_take_the_antibonding_band_and_freeze_no_foreign_one():
    k = np.linspace(0, np.pi, 20)
    energies = np.column_stack([-5 + 0 * k, -np.cos(k), 0.6 + 2 * k])
    outer, frozen = choose_windows(energies, np.tile([[0.8], [0.6], [0.01]], (20, 1, 1)))
    assert -4 < outer[0] < -1 and outer[1] > 1 and frozen[0] < -1 and 0.4 < frozen[1] < 0.6


@needs_engine
def test_silicon_for_real(tmp_path, monkeypatch):
    subprocess.run(["ld1.x"], input=RECIPE, text=True, cwd=tmp_path, check=True, capture_output=True)
    engine = {"pseudopotentials": str(tmp_path), "cache": str(tmp_path / "runs"), "cutoff": "16 Ry", "mesh": [4, 4, 4]}
    job = {"task": "equation-of-state", "structure": SILICON, "relax": "nothing", "volumes": [36, 39, 42, 45, 48]}
    summary = yuragi.run(job | {"first_principles": engine}, tmp_path / "out").summary
    assert (summary["volume_A3"], summary["bulk_modulus_GPa"]) == (
        pytest.approx(41, rel=0.05),
        pytest.approx(88, rel=0.15),
    )
    model = {"orbitals": ["Si:s", "Si:p"], "electrons": 8, "first_principles": engine | {"wannier_mesh": [3, 3, 3]}}
    job = WANNIER | {"model": model, "kpoints": [[0, 0, 0]], "mesh": [4, 4, 4]}
    result = yuragi.run(job)
    levels = result.summary["energies_eV"][0]
    assert (
        np.diff(levels[:4]) == pytest.approx([11.9, 0, 0], abs=0.3) and result.summary["model"]["point_group"] == "Oh"
    )
    monkeypatch.setattr(runs, "_execute", None)  # another filling needs no engine
    assert yuragi.run(job, changes={"model.electrons": 7}).summary["energies_eV"][0] == pytest.approx(levels)
