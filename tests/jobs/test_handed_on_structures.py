"""What a structure file holds beside its atoms, its moments and its labels, as it goes from step to step."""

from pathlib import Path

import pytest

import yuragi
from yuragi.report import page

# Two chains of Mn along a, with opposite moments along c.
MAGNETIC_CIF = """data_chains
_cell_length_a 3
_cell_length_b 8
_cell_length_c 9
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
loop_
_space_group_symop_magn_operation.xyz
x,y,z,+1
x,y+1/2,z,-1
loop_
_atom_site_label
_atom_site_type_symbol
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
Mn1 Mn 0 0 0
loop_
_atom_site_moment.label
_atom_site_moment.crystalaxis_x
_atom_site_moment.crystalaxis_y
_atom_site_moment.crystalaxis_z
Mn1 0 0 4
"""
FILE = {"file": "chains.mcif"}
READ_AS_PLAIN = {"task": "madelung", "structure": FILE, "charges": {"Mn": 0}}
READ = READ_AS_PLAIN | {"name": "read"}
# The chains are not coupled, so only the file can tell that they are opposite.
SPINS = {"convention": "bond", "S": 2, "couplings": [{"pair": ["Mn", "Mn"], "shell": 1, "J": "1 meV"}]}


@pytest.fixture(autouse=True)
def cif_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("chains.mcif").write_text(MAGNETIC_CIF)


def test_the_moments_of_a_file_reach_the_steps_that_need_them():
    yuragi.run({"step": [READ]}, "stored", report=False)
    doubled = {"result": "stored/steps/read", "supercell": [2, 1, 1]}
    steps = [
        {"name": "dipolar", "task": "anisotropy", "structure": doubled},
        {"name": "first", "task": "spin-waves", "structure": {"result": "dipolar"}, "spins": SPINS},
        {"name": "second", "task": "spin-waves", "spins": {"result": "first"}},
    ]
    chained = yuragi.run({"step": steps}).summary["steps"]
    by_hand = yuragi.run({"task": "anisotropy", "structure": FILE}).summary
    assert chained["dipolar"]["dipolar"]["K_meV"] == pytest.approx(by_hand["dipolar"]["K_meV"])
    assert chained["first"]["pattern"] == chained["second"]["pattern"] == [1, -1, 1, -1]


@pytest.mark.parametrize(("charges", "is_warned"), [({"Mn1": 1, "Mn2": -1}, True), ({"Mn1": 0}, False)])
def test_a_files_label_among_numbered_atoms_is_warned_of(charges, is_warned):
    result = yuragi.run(READ_AS_PLAIN | {"structure": yuragi.run(READ_AS_PLAIN), "charges": charges})
    assert any("`Mn1` is that of the file" in text for text in result.warnings) == is_warned


def test_a_page_says_where_a_step_has_its_model_from():
    steps = [READ, READ | {"name": "again", "structure": {"result": "read"}}]
    origins = [page._origins(step) for step in yuragi.run({"step": steps}).steps.values()]
    assert origins == ["", " It takes [structure] from read."]


def test_the_rounding_of_a_cubic_dipolar_sum_is_not_shown_as_axes():
    cubic = {"cell": [[3, 0, 0], [0, 3, 0], [0, 0, 3]], "sites": [{"element": "Fe", "position": [0, 0, 0]}]}
    result = yuragi.run({"task": "anisotropy", "structure": cubic, "dipolar": {"moments": [2]}})
    assert page.headline(result) == {"dipolar K": "0, to rounding: all directions are alike"}


def test_a_sweep_of_steps_states_the_convention_of_its_spins():
    waves = {"name": "waves", "task": "spin-waves", "structure": FILE, "spins": SPINS}
    result = yuragi.run({"step": [waves], "sweep": {"step.waves.spins.S": [2]}})
    assert "each bond once" in page.headline(result)["convention"]


def test_the_headline_of_a_large_cell_leaves_no_kind_of_site_out():
    large = FILE | {"supercell": [11, 1, 1], "labels": "numbered", "substitute": {"Mn2_11": "O"}}
    lines = page.headline(yuragi.run(READ_AS_PLAIN | {"structure": large, "charges": {"Mn": 1, "O": -21}}))
    assert any(topic.startswith("O") for topic in lines)
