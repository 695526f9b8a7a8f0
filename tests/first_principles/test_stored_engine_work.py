"""What an engine's step in an output folder is known by."""

import shutil

import numpy as np
from model_pw import ModelPw

import yuragi
from yuragi.first_principles import Espresso, runs
from yuragi.models import Structure

COPPER = Structure(np.diag([2.5, 2.5, 2.6]), [[0, 0, 0]], ["Cu"])


def test_it_is_found_with_another_cache_and_moved_pseudopotentials(stand_in, monkeypatch, tmp_path):
    model = ModelPw()
    monkeypatch.setattr(runs, "_execute", model)
    job = {"task": "cdw", "structure": COPPER, "phonons": {"supercell": [2, 1, 1], "first_principles": {}}}
    first = yuragi.run(job, tmp_path / "out", report=False)
    assert "mesh 7×13×12" in first.inferred["engine"]
    assert first.summary["first_principles_phonons"]["mesh"] == [7, 13, 12]
    needed = model.ended
    moved = tmp_path / "moved"
    moved.mkdir()
    shutil.copy(tmp_path / "Cu.pbe.UPF", moved)
    monkeypatch.setenv("ESPRESSO_PSEUDO", str(moved))
    monkeypatch.setenv("XDG_CACHE_HOME", str(moved))
    assert yuragi.run(job, tmp_path / "out", report=False).summary == first.summary
    assert model.ended == needed


def test_an_anisotropy_is_solved_again_with_an_edited_relativistic_file(stand_in, monkeypatch, tmp_path):
    given = []

    def bands(self, ground, k, count, **_):
        given.append(self.species["Cu"].text)
        return ground._replace(bands=np.broadcast_to(np.arange(count), (1, len(k), count)))

    monkeypatch.setattr(runs, "_execute", ModelPw())
    ground = Espresso.of(COPPER).ground_state(COPPER)
    monkeypatch.setattr(Espresso, "ground_state", lambda *_: ground)
    monkeypatch.setattr(Espresso, "bands", bands)
    table = {"spins": [1], "directions": [[0, 0, 1], [1, 0, 0]], "spin_orbit_mesh": [2]}
    job = {"task": "anisotropy", "terms": ["K"], "structure": COPPER, "first_principles": table}
    file = tmp_path / "Cu.rel.UPF"
    old = file.read_text()
    for text in old, old, old + "edited":
        file.write_text(text)
        yuragi.run(job, tmp_path / "out", report=False, force=True)
    assert given == [old] * 2 + [old + "edited"] * 2
