"""What is refused or doubted before an engine starts, and what an engine keeps of the files that it has read."""

from functools import partial

import numpy as np
import pytest
from model_pw import ModelPw

import yuragi
from yuragi.errors import collect_notes, collect_warnings
from yuragi.first_principles import (
    Elk,
    Espresso,
    frozen_phonons,
    linear_response,
    perturbation_theory,
    relax,
    relax_by_scan,
    runs,
    solve_ground_state,
    spin_orbit_energies,
    wannierise,
)
from yuragi.first_principles.pseudopotentials import radial_functions
from yuragi.models import Mesh, Structure
from yuragi.steps import open_scheduler
from yuragi.workflows import bands_to_fit, electrons_from_atoms
from yuragi.workflows.exchange import engines_of, patterns_to_compute

COPPER = Structure(np.diag([2.5, 2.5, 2.6]), [[0, 0, 0]], ["Cu"])
GOLD = Structure(np.diag([2.5, 2.5, 2.6]), [[0, 0, 0]], ["Au"])
ELK = {"engine": "elk"}


@pytest.fixture
def no_run(stand_in, monkeypatch):
    monkeypatch.setattr(runs, "_execute", lambda *_: pytest.fail("an engine was started"))


def upf(orbital):
    return f"""<UPF version="2.0.1"><PP_HEADER z_valence="4.0" wfc_cutoff="20"/><PP_MESH>
    <PP_R>1 2</PP_R><PP_RAB>1 1</PP_RAB></PP_MESH><PP_CHI.1 index="1" l="0">{orbital} 0</PP_CHI.1>"""


def test_each_engine_keeps_the_pseudopotential_that_it_was_made_with(stand_in, monkeypatch, tmp_path):
    model = ModelPw()
    given = []

    def execute(command, folder, name):
        given.append((folder / "Cu.upf").read_text())
        return model(command, folder, name)

    monkeypatch.setattr(runs, "_execute", execute)
    engines = []
    for orbital in 1, 2:
        (tmp_path / "Cu.pbe.UPF").write_text(upf(orbital))
        engines.append(Espresso.of(COPPER))
        assert radial_functions(engines[-1].species["Cu"]).orbitals[0][0] == orbital
    for engine in engines:
        engine.ground_state(COPPER)
    assert given == [upf(1), upf(2)]


def test_a_direction_is_solved_again_with_an_edited_relativistic_file(stand_in, monkeypatch, tmp_path):
    given = []

    def bands(self, ground, k, count, **_):
        given.append(self.species["Cu"].text)
        return ground._replace(bands=np.broadcast_to(np.arange(count), (1, len(k), count)))

    monkeypatch.setattr(runs, "_execute", ModelPw())
    monkeypatch.setattr(Espresso, "bands", bands)
    ground = Espresso.of(COPPER).ground_state(COPPER)
    monkeypatch.setattr(Espresso, "ground_state", lambda *_: ground)
    engine = Espresso.of(COPPER).with_spins([1])
    file = tmp_path / "Cu.rel.UPF"
    old = file.read_text()
    with open_scheduler(tmp_path / "out") as scheduler:
        for text in old, old, old + "edited":
            file.write_text(text)
            spin_orbit_energies(engine, COPPER, np.eye(3)[:1], Mesh((2,)), scheduler=scheduler)
    assert given == [old, old + "edited"]


def test_a_run_whose_folder_was_emptied_is_made_again(stand_in, monkeypatch):
    model = ModelPw()
    monkeypatch.setattr(runs, "_execute", model)
    engine = Espresso.of(COPPER)
    ground = engine.ground_state(COPPER)
    assert engine.with_files(ground) is ground
    for path in list(ground.folder.rglob("*")):
        if path.is_file():
            path.unlink()
    assert (engine.with_files(ground).folder / runs.OUTPUT).exists()
    assert model.ended == 2


@pytest.mark.parametrize(
    ("task", "keys", "message"),
    [
        ("ground-state", {"first_principles": ELK | {"relax": {}}}, "Elk is not used for relaxations"),
        ("ground-state", {"first_principles": {"relax": {"hold": ["cell"], "pressure": 1}}}, "leaves nothing"),
        ("ground-state", {"first_principles": {"relax": {"method": "scan", "hold": ["a"]}}}, "a scan takes"),
        ("ground-state", {"first_principles": {"relax": {"strain": {"a": 0.1, "ab": 0.1}}}}, "stands for both"),
        ("equation-of-state", {"first_principles": ELK}, 'needs relax = "nothing"'),
        ("equation-of-state", {"volumes": [15, 16, 16, 17]}, "four different volumes"),
        ("equation-of-state", {"energies": [2, 1, 1, 2]}, "give one of"),
        ("equation-of-state", {"volume_unit": "bohr^3"}, "go with `file`"),
        ("hubbard-u", {"elements": ["O"]}, "no element with an open d or f shell"),
        ("hubbard-u", {"elements": ["Cu"], "q_mesh": [2]}, "shifts see only the cell"),
        ("hubbard-u", {"elements": ["Cu"], "first_principles": ELK}, "Elk is not used for U"),
        ("exchange", {"shells": 1, "first_principles": {"spins": [1]}}, "each configuration has its own"),
        ("bands", {"model": {"orbitals": ["Cu:s"], "first_principles": ELK}}, "Elk is not used for Wannier"),
    ],
)
def test_keys_of_a_later_step_are_refused_before_the_first_runs(no_run, task, keys, message):
    first = {"name": "first", "task": "ground-state", "structure": COPPER}
    later = {"name": "later", "task": task, "structure": {"result": "first"}} | keys
    with pytest.raises(yuragi.InputError, match=f"later.*{message}"):
        yuragi.run({"step": [first, later]})


@pytest.mark.parametrize(
    "work",
    [
        partial(electrons_from_atoms, orbitals=["Cu:d"]),
        partial(wannierise, orbitals=["Cu:d"]),
        partial(bands_to_fit, count=1, electrons=2),
        partial(frozen_phonons, supercell=[2, 1, 1]),
        partial(spin_orbit_energies, directions=np.eye(3), mesh=Mesh((2,))),
        relax,
        relax_by_scan,
        linear_response,
        perturbation_theory,
    ],
)
def test_python_refuses_elk_where_a_job_does(no_run, work):
    with pytest.raises(yuragi.InputError, match="Elk is not used"):
        work(Elk.of(COPPER), COPPER)


@pytest.mark.parametrize("kind", [Espresso, Elk])
def test_an_engine_refuses_a_crystal_of_other_elements(no_run, kind):
    with pytest.raises(yuragi.InputError, match="made for a crystal with no Au"):
        solve_ground_state(kind.of(COPPER), GOLD)


def test_frozen_phonons_are_refused_for_the_cost_of_their_supercell(no_run):
    engine = Espresso.of(COPPER, cutoff=1e5, mesh=[100, 100, 100])
    with pytest.raises(yuragi.InputError, match="2 atoms on a mesh"):
        frozen_phonons(engine, COPPER, [2, 1, 1])


@pytest.mark.parametrize(("mesh", "is_doubted"), [([4, 4, 1], True), ([6, 4, 4], False), (None, False)])
def test_a_mesh_for_the_given_axes_is_doubted_in_a_proposed_cell(no_run, mesh, is_doubted):
    layers = Structure(np.diag([4.6, 4.6, 4]), [[0, 0, 0], [0.5, 0.5, 0.03]], ["Fe1", "Fe2"])
    with collect_notes() as notes, collect_warnings() as warnings:
        engines_of(patterns_to_compute(layers, 1, ["Fe"]), partial(Espresso.of, mesh=mesh))
    assert "[[0, 0, 1], [1, 0, 0], [0, 1, 0]]" in notes["spin patterns"]
    assert any("vectors are 4, 4.6, 4.6 Å long" in warning for warning in warnings) == is_doubted
