"""The slips that are made in a file of steps get a cure that holds in such a file."""

from pathlib import Path

import pytest
from chains import CHAIN

import yuragi
from yuragi.jobs.plan import read_plan

WAVES = 'spins = { result = "j", S = 1 }\n'


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def refusal_of(text, changes=None):
    Path("job.toml").write_text(text)
    with pytest.raises(yuragi.InputError) as refusal:
        read_plan("job.toml", changes)
    return str(refusal.value)


@pytest.mark.parametrize(
    ("old", "new", "cure"),
    [
        ("[[step]]", "[step]", "head each one with double brackets"),
        ("[[step]]", "[[Step]]", "in small letters"),
        ('[[step]]\nname = "j"', 'name = "j"', "Head the first step with [[step]] too"),
        ('[[step]]\nname = "waves"', 'name = "waves"', "If another step starts here"),
        (WAVES, '[step.spins]\nresult = "j"\nname = "next"\ntask = "bands"', "another step seems to start here"),
        ('task = "spin-waves"\n', "", "required, below [[step]]"),
        (WAVES, '[step.waves.spins]\nresult = "j"', "Write [step.spins]"),
        (WAVES, '[waves.spins]\nresult = "j"', "Head it [step.spins]"),
        (WAVES, '[step.spins]\nresult = "j"\ndipolar = true', "It belongs beside `task`"),
        (WAVES, 'spins = "j"', 'write { result = "j" }'),
        (WAVES, 'spins.file = "j"', 'write result = "j"'),
        (WAVES, 'spins.result = "step.j"', "Name a step of this job alone: `j`"),
        (WAVES, WAVES + 'after = "j"', "waits for those whose `result` it takes"),
        (WAVES, WAVES + "[step.cluster]", "Head it [cluster]"),
        (WAVES, WAVES + '[[sweep]]\n"spins.S" = [1, 2]', '"step.waves.spins.S"'),
        (WAVES, WAVES + '[[sweep]]\n"steps.j.shells" = [1, 2]', '"step.j.shells"'),
        (WAVES, WAVES + '[[step.sweep]]\n"step.waves.spins.S" = [1, 2]', 'Write "spins.S"'),
    ],
)
def test_a_slip_is_refused_with_its_cure(old, new, cure):
    assert cure in refusal_of(CHAIN.replace(old, new))


def test_a_changed_key_without_its_step_is_shown_with_one():
    assert '"step.j.shells"' in refusal_of(CHAIN, {"shells": 1})


def test_a_folder_without_its_steps_level_is_pointed_to_it():
    stored = Path("earlier.out/steps/fit")
    stored.mkdir(parents=True)
    (stored / "result.json").touch()
    message = refusal_of(CHAIN.replace('result = "j"', 'result = "earlier.out/fit"'))
    assert f"Steps are stored in {stored.parent}. Did you mean `fit`?" in message
