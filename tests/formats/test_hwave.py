"""H-wave's files, as its own code reads them."""

import numpy as np
import pytest

import yuragi
from yuragi import InputError, YuragiWarning
from yuragi.formats import read_hwave, read_hwave_interaction
from yuragi.models import kanamori

INPUT = """
[log]
print_level = 1
[mode]
mode = "RPA"
[mode.param]
T = 0.5
CellShape = [4, 4, 1]
Ncond = 24
[file.input]
path_to_input = "not this one"
[file.input.interaction]
path_to_input = "terms"
Geometry = "geom"
Transfer = "transfer"
CoulombIntra = "intra"
CoulombInter = "inter"
Hund = "j"
Exchange = "j"
PairHop = "pair"
"""


def write(path, *rows, ones="1"):
    path.write_text(f"title\n2\n{len(ones.split())}\n{ones}\n" + "".join(f"{row} 0.0\n" for row in rows))
    return path


def both_ways(path, value):
    return write(path, f"0 0 0 1 2 {value}", f"0 0 0 2 1 {value}")


@pytest.fixture
def folder(tmp_path):
    terms = tmp_path / "terms"
    terms.mkdir()
    (terms / "geom").write_text("1 0 0\n0 1 0\n0 0 1\n2\n0 0 0 # first\n0 0 0\n")
    cells = "1 0", "-1 0", "0 1", "0 -1"
    write(terms / "transfer", *(f"{cell} 0 {a} {a} {-1 / a}" for cell in cells for a in (1, 2)), ones="1 1 1 1")
    write(terms / "intra", "0 0 0 1 1 2", "0 0 0 2 2 2")
    for name, value in {"inter": 1.2, "j": 0.3, "pair": 0.2}.items():
        both_ways(terms / name, value)
    (tmp_path / "input.toml").write_text(INPUT)
    return tmp_path


def test_the_input_file_gives_the_filling_and_kanamoris_interaction(folder):
    model = read_hwave(folder)
    assert model.electrons == 1.5
    (expected,) = kanamori(model, 2, 0.3, 1.2, 0.2).shells
    assert np.allclose(read_hwave_interaction(model, folder / "input.toml").shells[0].u, expected.u)


def test_a_job_takes_the_input_file_or_each_file(folder):
    job = {"task": "superconductivity", "temperature": "0.5 eV", "mesh": [4, 4]}
    names = {"transfer": "transfer", "geometry": "geom", "coulomb_intra": "intra", "coulomb_inter": "inter"}
    names |= {"hund": "j", "exchange": "j", "pair_hop": "pair"}
    files = {key: str(folder / "terms" / name) for key, name in names.items()}
    whole = yuragi.run(job | {"model": {"hwave": str(folder)}}).summary
    apart = yuragi.run(job | {"model": {"hwave": files, "electrons": 1.5}}).summary
    assert whole["stoner"] == apart["stoner"]


def test_an_ising_term_with_its_exchange_is_isotropic(folder):
    """−2J S_a·S_b is Kanamori's J with U′ = J/2."""
    terms, model = folder / "terms", read_hwave(folder)
    heisenberg = read_hwave_interaction(model, ising=both_ways(terms / "ising", -0.6), exchange=terms / "j")
    assert np.allclose(heisenberg.shells[0].u, kanamori(model, 0, 0.3, 0.15, 0).shells[0].u)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('Exchange = "j"', "", "easy axis"),
        ("PairHop", "PairLift", "PairLift does not conserve the spin"),
        ("PairHop", "PairHopp", "Did you mean `PairHop`"),
        ('"RPA"', '"RPA"\nenable_spin_orbital = true', "spinors"),
        ('"RPA"', '"UHFr"', "no lattice"),
        ("T = 0.5", "2Sz = 2", "magnetisation"),
        ("Ncond = 24", 'Ncond = "24"', "positive numbers"),
    ],
)
def test_what_the_model_lacks_is_refused_by_name(folder, old, new, message):
    (folder / "input.toml").write_text(INPUT.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_hwave_interaction(read_hwave(folder), folder)


def test_an_unknown_key_is_named(folder):
    (folder / "input.toml").write_text(INPUT.replace("T = 0.5", "twist = 0.5"))
    with pytest.warns(YuragiWarning, match="mode.param.twist"):
        read_hwave(folder)


def test_unknown_keys_are_named_in_the_order_of_the_file(folder):
    keys = [f"key_{letter}" for letter in "qwertyuiop"]
    (folder / "input.toml").write_text(INPUT.replace("T = 0.5", "\n".join(f"{key} = 1" for key in keys)))
    with pytest.warns(YuragiWarning) as caught:
        read_hwave(folder)
    assert [str(warning.message).split("`")[1] for warning in caught] == [f"mode.param.{key}" for key in keys]


@pytest.mark.parametrize(
    ("rows", "ones", "message"),
    [
        (["0 0 0 1 1 3"], "2", "does not divide"),
        (["0 0 0 1 1 5", "0 0 0 1 1 3"], "1", "line 6 gives this element again"),
    ],
)
def test_hwaves_habits_are_followed_and_named(tmp_path, rows, ones, message):
    with pytest.warns(YuragiWarning, match=message):
        assert read_hwave(write(tmp_path / "t", *rows, ones=ones)).on_site[0, 0] == 3


def test_a_nominal_geometry_that_hides_a_triangular_lattice_is_named(folder):
    cells = "1 0", "-1 0", "0 1", "0 -1", "1 1", "-1 -1"
    write(folder / "terms" / "transfer", *(f"{cell} 0 {a} {a} {-1 / a}" for cell in cells for a in (1, 2)))
    with pytest.warns(YuragiWarning, match="rotations that its structure"):
        read_hwave(folder)
