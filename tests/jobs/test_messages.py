"""A fault in a job file shows its line, points at the character, and gives the cure that fits."""

import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st
from materials import SQUARE_JOB

import yuragi
from yuragi import api
from yuragi.cli import execute
from yuragi.jobs.toml_faults import explanation
from yuragi.jobs.toml_places import _places
from yuragi.record import flattened


def refusal(tmp_path, text):
    (tmp_path / "job.toml").write_text(text, "utf-8")
    with pytest.raises(yuragi.InputError) as caught:
        api.prepare(tmp_path / "job.toml")
    return str(caught.value)


def pointed_at(message):
    """The text from the pointer on. Full-width characters before it would count twice."""
    *_, line, pointer = message.split("\n")
    return line[pointer.index("^") :]


@pytest.mark.parametrize(
    ("line", "at", "cure"),
    [
        ("t = −1.0", "−1.0", "minus sign is a typographic one, as pasted from a paper. Write t = -1.0"),
        ("t = [1, –2]", "–2", "Write t = [1, -2]"),
        ("t = 1e−3", "−3", "Write t = 1e-3"),
        ("U = ３.５", "３", "full-width"),
        ("U\u3000= 3", " = 3", "full-width"),
        ("U = 3.", "3.", "Write U = 3.0"),
        ("U = [3., 4.]", "3.", "digit after"),
        ("U = .5", ".5", "Write U = 0.5"),
        ("U = -.5", "-.5", "Write U = -0.5"),
        ("U = 3,5", "3,5", "Write U = 3.5"),
        ("U = 1.0d-3", "1.0d", "Write U = 1.0e-3"),
        ("n = 08", "08", "Write n = 8"),
        ("find_tc = True", "True", "Write find_tc = true"),
        ("find_tc = .false.", ".false.", "Write find_tc = false"),
        ("mesh = (32, 32)", "(32", "Write mesh = [32, 32]"),
        ("mesh = {32, 32}", "{32", "Write mesh = [32, 32]"),
        ("mesh = 32x32x4", "32x", "Write mesh = [32, 32, 4]"),
        ("mesh = 32 32 4", "32 32", "Write mesh = [32, 32, 4]"),
        ("mesh = 32, 32, 4", "32, ", "Write mesh = [32, 32, 4]"),
        ("mesh = [32 32 4]", "[32", "Write mesh = [32, 32, 4]"),
        (r'file = "C:\Users\me\a.cif"', '"C:', 'Write file = "C:/Users/me/a.cif"'),
        ("file = ../data/a.cif", "../", 'Write file = "../data/a.cif"'),
        ("position = [1/3, 2/3, 0]", "1/3", 'Write position = ["1/3", "2/3", 0]'),
        ("temperature = 300 K", "300", 'Write temperature = "300 K"'),
        ("method = flex", "flex", 'text needs quotes. Write method = "flex"'),
        ("method=magnetic-order", "magnetic", "text needs quotes"),
        ("orbitals = [Cu:d]", "Cu", 'Write orbitals = ["Cu:d"]'),
        ("method = “flex”", "“", 'Write method = "flex"'),
        ('method = "flex', '"flex', "closing quote"),
        ("U: 3", "U:", "Write U = 3"),
        ("U 3", "U", "Write U = 3"),
        ("U = 3;", ";", "Write U = 3"),
        ("U = 3 ! eV", "!", "a remark starts with #"),
        ("// a remark", "//", "a remark starts with #"),
        ("Cu:dz2 = 3", "Cu", 'Write "Cu:dz2" = 3'),
        ("find tc = true", "find", "Write find_tc = true"),
        ("a = { b = 1, }", ",", "no comma follows"),
        ("a = { b = 1 c = 2 }", "c = 2", "a comma is missing"),
        ("a = { b = 1,\n c = 2 }", "", "must close on its own line"),
        ("a = [\n  { b = 1 }\n  { b = 2 },\n]", "", "a comma is missing"),
        ("mesh = [32, 32\nU = 3", "[32", "never closed"),
        ("[model", "[model", "Write [model]"),
        ("[a]\n[a]", "[a]", "stands twice"),
        ('task = "cdw"', "task", "given twice"),
        ("U =", "", "has no value"),
        ("U = None", "None", "has no value"),
        ("U = 2*3.5/7", "*3.5", "nothing in a job is evaluated"),
        ("U = " + "9" * 5000, "999", "too large"),
        ("U = " + "[" * 50_000, "[[[", "nest too deeply"),
    ],
    ids=lambda value: value[:24],
)
def test_a_slip_gets_its_own_cure(tmp_path, line, at, cure):
    message = refusal(tmp_path, f'task = "bands"\n{line}\nlast = 1\n')
    assert cure in message
    assert pointed_at(message).startswith(at)
    assert ("quote" in message.split(": ", 1)[1]) <= ('"' in cure or "quote" in cure)


@given(st.data())
def test_any_damage_is_explained_with_a_line(data):
    at = data.draw(st.integers(0, len(SQUARE_JOB)))
    text = SQUARE_JOB[:at] + data.draw(st.text("[]{}\"'=,.#\n\\−( a1", max_size=3)) + SQUARE_JOB[at + 1 :]
    try:
        tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        assert explanation(text, error).endswith("^")
    else:
        assert _places(text)[0]


def test_every_value_is_found_where_it_stands():
    text = """a = 1  # [no.table] = x
"b.c" = { d = [2, [3, 4]], e.f = "5 # =" }
[g.h]
i = [
  { j = 6 },  # ]
  { j = 7 },
]
[[k]]
l = '''8
'''
[[k]]
[k.m]
n = 9
"""
    lines = text.split("\n")
    values = {".".join(key): lines[line - 1][column - 1 :] for key, (line, column) in _places(text)[1].items()}
    for key, value in flattened(tomllib.loads(text)).items():
        assert values[key].lstrip("\"'").startswith(str(value)[0])
    assert values["b.c.d.1.1"].startswith("4")


@pytest.mark.parametrize(
    ("old", "new", "at", "cure"),
    [
        ("U = ", "Uu = ", "Uu", "Did you mean `U`"),
        ("electrons = ", "electrons = 7 # ", "7 #", "impossible filling"),
        ('between = ["A:s", "A:s"]', 'between = ["A:s", "B:s"]', "{ R", "no orbital `B:s`"),
        ("[interaction]", "[interaction]\nfind_tc = true", "find_tc", "Move it above the first table"),
        ("[model]", "[model]\nfind_tc = true", "find_tc", "Move it above the first table"),
        ("mesh = ", "electrons = 1\nmesh = ", "electrons = 1", "belongs in [model]"),
    ],
)
def test_a_refused_key_is_shown_with_its_line(tmp_path, old, new, at, cure):
    message = refusal(tmp_path, SQUARE_JOB.replace(old, new, 1))
    assert cure in message
    assert pointed_at(message).startswith(at)


def test_a_path_whose_backslashes_are_valid_escapes(tmp_path):
    text = 'task = "madelung"\ncharges = {}\n[structure]\nfile = "data\\new\\tin.cif"'
    assert "Write / in its place" in refusal(tmp_path, text)


def test_absurd_keys_and_numbers_end_in_no_traceback(job_file):
    deep, long = ".".join("a" * 2000), "9" * 5000
    assert execute(["check", "job.toml", "--set", f"{deep}=1"]) == 2
    assert execute(["check", "job.toml", "--set", f"interaction.U={long}"]) == 2
    assert "nested" in refusal(job_file.parent, f"{deep} = 1\n{SQUARE_JOB}")
