"""A CIF's label stands for all atoms of its site. In this Fe4N, three on the faces come before one on the corners."""

import numpy as np
import pytest

import yuragi
from yuragi import InputError
from yuragi.formats import read_structure
from yuragi.magnetism import mean_field
from yuragi.magnetism.parent import parent_crystal
from yuragi.models import Coupling, Supercell, from_couplings

CIF = """data_x
_cell_length_a 4
_cell_length_b 4
_cell_length_c 4
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
_symmetry_space_group_name_H-M 'P m -3 m'
loop_
_atom_site_label
_atom_site_type_symbol
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
{} Fe 0 .5 .5
{} Fe 0 0 0
N1 N .5 .5 .5
"""


@pytest.fixture
def nitride(tmp_path):
    def nitride(face="Fe1", corner="Fe2"):
        (tmp_path / "a.cif").write_text(CIF.format(face, corner))
        return read_structure(tmp_path / "a.cif")

    return nitride


@pytest.mark.parametrize(("face", "corner"), [("Fe1", "Fe2"), ("Fe2", "Fe1"), ("FeA", "FeB")])
def test_a_label_reaches_all_its_atoms(nitride, face, corner):
    couplings = [Coupling((face, corner), J=0.01, shell=1)]
    options = {"S": {face: 1, "Fe": 2}, "substitute": {face: {"Mg": 0.25}}}
    model = from_couplings(nitride(face, corner), couplings, convention="bond", **options)
    assert [(spin.length, spin.fraction) for spin in model.spins] == [(1, 0.75)] * 3 + [(2, 1)]
    # A corner has 12 faces around it, three quarters of them filled, and a face has 4 corners.
    assert mean_field(model).temperature == pytest.approx(0.01 * np.sqrt(9 * 4) / 3)


def test_an_atom_overrules_its_label(nitride):
    S = {"Fe1_2": 3, "Fe1": 1, "Fe": 2}
    model = from_couplings(nitride(), [Coupling(("Fe", "Fe"), J=0.01, shell=1)], convention="bond", S=S)
    assert [spin.length for spin in model.spins] == [1, 3, 1, 2]


def test_a_single_bond_takes_the_atom_that_carries_the_label(nitride):
    model = from_couplings(nitride(), [Coupling(("Fe1", "Fe2"), J=0.01, R=(0, 0, 0))], convention="bond")
    assert [model.structure.labels[site] for site in model.sites] == ["Fe1", "Fe2"]
    with pytest.raises(InputError, match="`FeA` stands for 3"):
        from_couplings(nitride("FeA", "FeB"), [Coupling(("FeA", "FeB"), J=0.01, R=(0, 0, 0))], convention="bond")


def test_the_undoped_crystal_keeps_the_labels(nitride):
    parent = parent_crystal(Supercell([2, 1, 1]).repeat(nitride()), ["Fe"])
    assert [parent.sites_named(name) for name in ("Fe1", "Fe2")] == [[0, 1, 2], [3]]


def test_dipolar_moments_by_label(nitride, tmp_path):
    nitride("FeA", "FeB")
    job = {"task": "anisotropy", "structure": {"file": str(tmp_path / "a.cif"), "strain": {"c": 0.1}}}
    by_label, by_site = (
        yuragi.run(job | {"dipolar": {"moments": moments}}).summary["dipolar"]["K_meV"]
        for moments in ({"FeA": -2, "Fe": 3}, [-2, -2, -2, 3, 0])
    )
    assert by_label == by_site > 0


def test_exchange_on_one_sublattice(nitride, tmp_path):
    nitride("FeA", "FeB")
    job = {"task": "exchange", "shells": 1, "magnetic": ["FeB"], "structure": {"file": str(tmp_path / "a.cif")}}
    proposed = yuragi.run(job | {"propose": True}).summary["configurations"]
    assert all(np.flatnonzero(row["spins"]).tolist() == [3, 8] for row in proposed)
    # Each of the two corners meets the other twice, so a flip costs 4 J.
    rows = [{"spins": [1, sign], "supercell": [2, 1, 1], "energy": -0.02 * sign} for sign in (1, -1)]
    assert yuragi.run(job | {"configurations": rows}).summary["J_meV"] == {"Fe-Fe": pytest.approx([20 / 2])}
