import time
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import yuragi
from yuragi.cli import execute
from yuragi.first_principles import Elk, EquationOfState, Espresso, fit_equation_of_state, pw_files, runs
from yuragi.first_principles.hubbard import LinearResponse, occupations
from yuragi.first_principles.wannier_program import Wannier90
from yuragi.first_principles.windows import choose_windows
from yuragi.models import Mesh, Structure
from yuragi.progress import listen

SITES = [{"element": "Si", "position": [x] * 3} for x in (0, 0.25)]
SILICON = {"cell": (2.73 - 2.73 * np.eye(3)).tolist(), "sites": SITES}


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
        ({"model.first_principles.engine": "elk"}, "Elk is not used for Wannier models"),
        ({"model.first_principles.U": {"Ni": 5}}, "there is no Ni in the structure"),
        ({"model.first_principles.spins": [1, 0]}, "chooses between the two models"),
        ({"model.first_principles.spins": [1], "model.spin": "up"}, "there are 1 for 2 sites"),
        ({"model.first_principles.relax": {"hold": ["cell"], "pressure": 2}}, "leaves nothing for the `pressure`"),
        ({"model.first_principles.relax": {"method": "scan", "hold": ["a"]}}, "a scan takes"),
        ({"model.first_principles.relax": {"strain": {"a": 0.1, "ab": 0.1}}}, "relax: `ab` stands for both"),
        ({"model.first_principles.relax": {"pressure": {"z": 1}}}, "`z` is no axis"),
        ({"structure.heights": [{"site": "Si2", "above": "Si1", "height": 1}]}, "symmetry pins `Si2`"),
        ({"structure.substitute": {"Ge": "Si"}}, "there is no site `Ge`"),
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


def test_a_crash_of_wannier90_is_quoted(stand_in, tmp_path, monkeypatch):
    def crash(command, folder, name):
        (folder / runs.OUTPUT).write_text("Program received signal SIGSEGV\n")
        return 139

    monkeypatch.setattr(runs, "_execute", crash)
    ground = SimpleNamespace(structure=Structure(3 * np.eye(3), [[0, 0, 0]], ["Si"]))
    with pytest.raises(yuragi.ConvergenceError, match="SIGSEGV"):
        Wannier90(tmp_path, ground, Mesh((2,)), []).neighbours(slice(0, 1))


def test_the_commands_check_without_running_and_fail_with_status_3(stand_in, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sites = '[{ element = "Si", position = [0, 0, 0] }]'
    lines = 'task = "bands"', f"structure = {{ cell = {SILICON['cell']}, sites = {sites} }}"
    (tmp_path / "job.toml").write_text("\n".join([*lines, 'model = { orbitals = ["Si:s"], first_principles = {} }']))
    assert (execute(["check", "job.toml"]), execute(["doctor"])) == (0, 0) and not (tmp_path / "yuragi").exists()
    assert "Ni, O, Pt, Si" in capsys.readouterr().out
    assert execute(["run", "job.toml"]) == 3
    assert "it wrote nothing" in yuragi.load("job.out").failure


def test_an_interrupt_leaves_no_process(stand_in, tmp_path):
    child = "subprocess.Popen([sys.executable, '-c', 'import time; time.sleep(60)'])"
    stand_in(f"import subprocess, sys, time\nprint({child}.pid, flush=True)\ntime.sleep(60)")

    def interrupt(*_):
        if next(tmp_path.glob("pw-*/output")).read_text():
            raise KeyboardInterrupt

    with listen(interrupt), pytest.raises(KeyboardInterrupt):
        runs.run(tmp_path, ["pw.x"], {}, lambda folder: None)
    pid = int(next(tmp_path.glob("pw-*/output")).read_text())
    deadline = time.monotonic() + 10  # a killed process ends when it is next scheduled; a spared one sleeps for 60 s
    with suppress(psutil.NoSuchProcess):
        while psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
            assert time.monotonic() < deadline
            time.sleep(0.01)


def test_u_goes_where_each_version_wants_it_and_a_lost_pattern_is_a_failure(stand_in, monkeypatch):
    stand_in("print('atom:  1  charge:  8.1  magn:  1.7  constr: 0\\n' * 3 + 'JOB DONE')")
    crystal = Structure(5 * np.eye(3), [[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0]], ("Ni1", "Ni2", "O"))
    engine = replace(Espresso.of(crystal), hubbard={"Ni": 9.0}, spins=np.array([1, -1, 0]))
    for version, expected in (
        ((6, 7), "Hubbard_U(2) = 9.0"),
        ((7, 2), "HUBBARD {ortho-atomic}\nU Ni-3d 9.0000000000\nU Ni1-3d 9.0000000000\n"),
        ((7, 2), "Hubbard_alpha(2) = 0.1"),
        ((7, 5), "ALPHA Ni1-3d 0.1"),
    ):
        monkeypatch.setattr(pw_files, "version", lambda version=version: version)
        assert expected in engine.input(crystal, {"calculation": "scf"}, {}, shift=(1, 0.1))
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


def test_a_stored_fall_back_spares_the_attempt_that_failed(stand_in, tmp_path):
    stand_in("import sys\nopen('../calls', 'a').write('x')\nprint(sys.argv[1])")

    def fault(folder):
        return runs.last_words(folder / "output").removeprefix("good")

    bad, good = (runs.Invocation(tmp_path, ["pw.x", word], {}, fault) for word in ("bad", "good"))
    good.run()  # the cache needs nothing but the run itself
    with pytest.warns(yuragi.YuragiWarning, match="second attempt"):
        assert runs.with_fallback(bad, good, "pw.x", "luck") == good.run()
    assert (tmp_path / "calls").read_text() == "x"


def test_elks_errors_count_though_its_status_is_zero(stand_in):
    stand_in("print('Error(readinput): invalid block name : x\\nElk code stopped')")
    job = {"task": "ground-state", "structure": SILICON, "first_principles": {"engine": "elk"}}
    with pytest.raises(yuragi.ConvergenceError, match="invalid block name"):
        yuragi.run(job)
    with pytest.raises(yuragi.InputError, match="Give smaller radii"):
        yuragi.run(job, changes={"first_principles.muffin_tins.Si": 1.3})


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        (Espresso, ["pw-325494556d4b9a53a553", "pw-452f906ff03431fca098"]),
        (Elk, ["elk-162d70496a2c13a825c4", "elk-e75adc1f68323ed76af9"]),
    ],
)
def test_runs_have_the_names_under_which_users_caches_hold_them(stand_in, monkeypatch, tmp_path, kind, names):
    """Of both attempts at an antiferromagnet with U. If they change, every user repeats every run."""
    monkeypatch.setattr(pw_files, "version", lambda: (6, 7))
    crystal = Structure(5 * np.eye(3), [[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0]], ("Ni1", "Ni2", "O"))
    engine = kind.of(crystal, hubbard={"Ni": 9.0}, cache=tmp_path / "runs").with_spins(np.array([1, -1, 0]))
    with pytest.raises(yuragi.ConvergenceError, match="it wrote nothing"):
        engine.ground_state(crystal)
    assert sorted(path.parent.name for path in engine.cache.glob("*/output")) == names
