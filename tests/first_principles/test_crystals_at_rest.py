"""Ground states, equations of state and U from Python: what they hand on, and how they go on after a kill."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from model_pw import BARE, SCREENED, ModelPw

import yuragi
from yuragi.errors import collect_notes
from yuragi.first_principles import (
    Elk,
    EquationOfState,
    Espresso,
    Relaxation,
    pw_files,
    runs,
    solve_equation_of_state,
    solve_ground_state,
    solve_hubbard_u,
)
from yuragi.first_principles.relaxed import with_symmetry_of
from yuragi.formats.extxyz import extended_xyz
from yuragi.models import Structure, Supercell
from yuragi.steps import open_scheduler
from yuragi.units import GPA, RYDBERG
from yuragi.workflows.energy_volume import fit_energy_volume_file

ALLOY = Structure(np.diag([2.8, 2.8, 3.56]), [[0, 0, 0], [0.5] * 3], ("Cu_low", "Au"), aliases={"M": ("Cu_low", "Au")})
COPPER = Structure(np.diag([2.54, 2.54, 2.54 * 2**0.5]), [[0, 0, 0], [0.5] * 3], ("Cu1", "Cu2"))
VOLUMES = [29.0, 26.5, 28.2, 27.3, 29.8]  # in no order
SMALL_CELL = "The two forms of U differ"


@pytest.fixture
def pw(stand_in, monkeypatch):
    program = ModelPw()
    monkeypatch.setattr(runs, "_execute", program)
    monkeypatch.setattr(pw_files, "version", lambda: (6, 7))
    return program


def relaxed_cell(cache, **options):
    relaxation = Relaxation(pressures=[3 * GPA] * 3, stress_tolerance=0.02 * GPA)
    engine = Espresso.of(ALLOY, cache=cache)
    return solve_ground_state(engine, ALLOY, relaxation=relaxation, densities=False, **options).structure.cell


def fitted_volume(cache, **options):
    engine = Espresso.of(ALLOY, cache=cache)
    return solve_equation_of_state(engine, ALLOY, VOLUMES, relax="nothing", **options).fit.volume


def hubbard_u(cache, **options):
    with pytest.warns(yuragi.YuragiWarning, match=SMALL_CELL):
        return solve_hubbard_u(Espresso.of(COPPER, hubbard={"Cu": 0}, cache=cache), COPPER, **options).U["Cu2"]


def kill_after(count, pw, work, *arguments, **options):
    pw.ended = 0
    pw.killed_after = count
    with pytest.raises(KeyboardInterrupt):
        work(*arguments, **options)
    pw.killed_after = None


@pytest.mark.parametrize(("work", "repeated"), [(relaxed_cell, 0), (fitted_volume, 0), (hubbard_u, 2)])
def test_killed_work_goes_on_from_the_runs_that_had_ended(pw, tmp_path, work, repeated):
    expected = work(tmp_path / "undisturbed")
    needed = pw.ended
    kill_after(3, pw, work, tmp_path / "kept")
    assert np.array_equal(work(tmp_path / "kept"), expected) and pw.ended == needed

    # A scheduler's folder serves without the cache. Only the ground state that a shift starts from is made again.
    with open_scheduler(tmp_path / "out") as scheduler:
        kill_after(3, pw, work, tmp_path / "cleared", scheduler=scheduler)
        shutil.rmtree(tmp_path / "cleared")
        assert np.array_equal(work(tmp_path / "cleared", scheduler=scheduler), expected)
    assert pw.ended == needed + repeated


def test_a_run_whose_files_have_left_the_cache_is_made_again(pw, tmp_path):
    engine = Espresso.of(ALLOY, cache=tmp_path / "cache")
    ground = engine.ground_state(ALLOY)
    shutil.rmtree(engine.cache)
    assert engine.bands(ground, np.zeros((1, 3)), 2).energy == pytest.approx(ground.energy) and pw.ended == 3
    with pytest.raises(yuragi.InputError, match="do not give its state again"):
        engine.with_files(ground._replace(folder=tmp_path / "gone", energy=ground.energy - 1))


def test_one_shifted_site_gives_the_response_of_its_image(pw):
    engine = Espresso.of(COPPER, hubbard={"Cu": np.float64(1)})
    with pytest.warns(yuragi.YuragiWarning, match=SMALL_CELL):
        hubbard = solve_hubbard_u(engine, COPPER)
    assert np.array(hubbard.response[1:]) == pytest.approx(np.array([BARE, SCREENED]), abs=1e-6) and pw.ended == 4
    assert list(hubbard.U.values()) == pytest.approx(np.diag(np.linalg.inv(BARE) - np.linalg.inv(SCREENED)), abs=1e-4)
    assert "Hubbard_U(1) = 1.0\n" in engine.input(COPPER, {"calculation": "scf"}, {})


def test_the_crystal_at_the_fitted_volume_is_the_relaxed_one(pw):
    engine = Espresso.of(ALLOY)
    with collect_notes() as notes:
        curve = solve_equation_of_state(engine, ALLOY, VOLUMES)
    state = solve_ground_state(engine, ALLOY, relaxation=Relaxation(stress_tolerance=0.002 * GPA), densities=False)
    assert curve.structure.cell == pytest.approx(state.structure.cell, abs=1e-3)
    assert np.abs(curve.structure.cell - ALLOY.cell).max() > 0.01
    assert np.linalg.det(curve.structure.cell) == pytest.approx(curve.fit.volume, rel=1e-12)
    assert "interpolated between those at 27.3 and 28.2 Å³" in notes["structure at rest"]
    for structure in curve.structure, state.structure:
        assert (structure.labels, structure.aliases) == (ALLOY.labels, ALLOY.aliases)


@pytest.mark.parametrize(
    ("load", "symbol"),
    [({}, "Fm-3m"), ({"pressures": [0, 0, 0.2 * GPA]}, "I4/mmm"), ({"hold": "a"}, "I4/mmm")],
)
def test_a_relaxed_crystal_has_the_symmetry_that_its_load_leaves(pw, load, symbol):
    cubic = Structure(1.797 - 1.797 * np.eye(3), [[0, 0, 0]], ("Cu",))
    relaxation = Relaxation(stress_tolerance=0.01 * GPA, **load)
    state = solve_ground_state(Espresso.of(cubic), cubic, relaxation=relaxation, densities=False)
    assert state.structure.space_group.symbol == symbol
    assert state.structure.cell == pytest.approx(state.run.structure.cell, abs=1e-6)


def test_noise_is_averaged_away_but_no_distortion_that_the_spins_allow():
    given = Supercell(1 - np.eye(3)).repeat(Structure(2.1 - 2.1 * np.eye(3), [[0, 0, 0], [0.5] * 3], ("Ni", "O")))
    given = Supercell([2, 1, 1]).repeat(given)
    cell = given.cell @ (np.eye(3) - 5e-4)  # shorter along [111]
    noise = np.random.default_rng(0).normal(0, 3e-4, (8, 3))
    reached = replace(given, cell=cell + noise[:3], positions=given.positions + noise)
    averaged = with_symmetry_of(given, reached, np.array([1, 0, -1, 0] * 2))
    assert (reached.space_group.symbol, averaged.space_group.symbol) == ("P1", "R-3m")
    assert averaged.cell == pytest.approx(cell, abs=1e-3)

    with collect_notes() as notes:
        broken = with_symmetry_of(given, replace(given, positions=given.positions + 30 * noise), None)
    assert broken.positions == pytest.approx(given.positions + 30 * noise) and "left so" in notes["structure at rest"]


def test_a_chain_gives_the_numbers_of_its_jobs_run_by_hand(pw, tmp_path):
    volume = {"task": "equation-of-state", "relax": "nothing"}
    pressed = {"task": "ground-state", "densities": False, "first_principles": {"relax": {"pressure": 5}}}
    hubbard = {"task": "hubbard-u", "elements": ["Cu"]}
    steps = [
        volume | {"name": "volume", "structure": COPPER},
        pressed | {"name": "pressed", "structure": {"result": "volume"}},
        hubbard | {"name": "u", "structure": {"result": "pressed"}},
    ]
    chain = yuragi.run({"step": steps}, tmp_path / "chain", report=False).steps
    runs_of_chain = pw.ended

    first = yuragi.run(volume | {"structure": COPPER}, tmp_path / "first", report=False)
    second = yuragi.run(pressed | {"structure": {"result": str(tmp_path / "first")}})
    third = yuragi.run(hubbard | {"structure": second.products.structure})
    assert [step.summary for step in chain.values()] == [first.summary, second.summary, third.summary]
    assert pw.ended == runs_of_chain
    assert chain["u"].products.structure.cell == pytest.approx(np.array(second.summary["cell"]), abs=1e-6)


@pytest.mark.parametrize(
    "keys",
    [
        {"task": "ground-state", "densities": False},
        {"task": "equation-of-state", "relax": "nothing", "volumes": [21, 22, 23, 24, 25]},
        {"task": "hubbard-u", "elements": ["Cu"]},
    ],
)
def test_the_moments_of_a_file_go_on_to_a_later_step(pw, tmp_path, keys):
    (tmp_path / "copper.extxyz").write_text(extended_xyz(COPPER, np.array([2.0, -2.0])))
    first = yuragi.run(keys | {"structure": {"file": str(tmp_path / "copper.extxyz")}})
    later = yuragi.run({"task": "anisotropy", "structure": {"result": first}})
    by_hand = yuragi.run({"task": "anisotropy", "structure": first.products.structure, "dipolar": {"moments": [2, -2]}})
    assert later.summary["dipolar"] == by_hand.summary["dipolar"]


def test_energies_alone_give_no_structure():
    table = {"name": "fit", "task": "equation-of-state", "volumes": [1, 2, 3, 4], "energies": [2, 1, 1, 2]}
    with pytest.raises(yuragi.InputError, match="the step `fit`"):
        yuragi.run({"step": [table, {"name": "next", "task": "ground-state", "structure": {"result": "fit"}}]})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda pw, elk: Relaxation(pressures=0.1), "three numbers"),
        (lambda pw, elk: Relaxation(hold=["volumes"]), "Did you mean `volume`"),
        (lambda pw, elk: Relaxation(method="bfgs"), "not known"),
        (lambda pw, elk: Relaxation(points=3), "at least 4"),
        (lambda pw, elk: Relaxation(hold="cell", pressures=[0.1] * 3).run(pw, ALLOY), "leaves nothing"),
        (lambda pw, elk: solve_ground_state(elk, ALLOY, relaxation=Relaxation()), "Elk is not used for relaxations"),
        (lambda pw, elk: solve_ground_state(pw.with_spins([1]), ALLOY), "there are 1 for 2 sites"),
        (lambda pw, elk: solve_equation_of_state(pw, ALLOY, [27, 28, 28, 29]), "four different volumes"),
        (lambda pw, elk: solve_equation_of_state(pw, ALLOY, relax="cell"), "`cell` is not known"),
        (lambda pw, elk: solve_hubbard_u(pw, ALLOY), "no site has a U"),
        (lambda pw, elk: solve_hubbard_u(pw, ALLOY, q_mesh=[2, 2, 2]), "shifts see only the cell"),
        (lambda pw, elk: solve_hubbard_u(elk, ALLOY), "Elk is not used for U"),
    ],
)
def test_a_python_caller_is_refused_before_any_run(pw, call, message):
    with pytest.raises(yuragi.InputError, match=message):
        call(Espresso.of(ALLOY), Elk.of(ALLOY))
    assert pw.ended == 0


def test_a_python_caller_hears_of_defaults_and_of_an_unused_u(stand_in):
    with collect_notes() as notes, pytest.warns(yuragi.YuragiWarning, match="There is no Ni"):
        Espresso.of(ALLOY, mesh=[2, 2, 2], hubbard={"Ni": 5})
    assert notes == {"engine": "By default, and not tested for convergence: cutoff 20 Ry, smearing 0.05 eV."}


def test_a_file_in_rydberg_that_does_not_say_so_is_suspected(tmp_path):
    volumes = np.linspace(37, 45, 7)
    energies = EquationOfState("birch-murnaghan", -10.8, 40.9, 88.5 * GPA, 4.2).energies(volumes)
    np.savetxt(tmp_path / "ev.dat", np.column_stack([volumes, energies / RYDBERG]))
    with pytest.warns(yuragi.YuragiWarning, match="a unit was assumed"):
        fit_energy_volume_file(tmp_path / "ev.dat")
    assert fit_energy_volume_file(tmp_path / "ev.dat", energy_unit="Ry").fit.modulus == pytest.approx(88.5 * GPA)
