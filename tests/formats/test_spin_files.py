import pickle
from dataclasses import replace

import numpy as np
import pytest
from damage import damaged
from hypothesis import given
from hypothesis import strategies as st
from magnets import CUBIC, random_magnet, shells, with_spins
from materials import SHARED, needs_shared

import yuragi
from yuragi import InputError
from yuragi.formats import read_magnetic_structure, read_spins, write_uppasd, write_vampire
from yuragi.magnetism import mean_field
from yuragi.models import Coupling, SingleIon, from_couplings
from yuragi.units import ENERGY, KELVIN

DATA = SHARED / "data/magnetism"

TB2J = """Cell (Angstrom):
 3.0 0.0 0.0
 0.0 3.0 0.0
 0.0 0.0 3.0
Atoms:
Atom number x y z w_charge w_magmom
O1 1.5 0.0 0.0 5.0 0.01
Fe1 0.0 0.0 0.0 6.0 -2.5
Total 11.0 -2.49
Exchange:
    i      j          R        J_iso(meV)          vector          distance(A)
   Fe1   Fe1   (  1,   0,   0) -4.0000   ( 3.000,  0.000,  0.000)  3.000
[Testing!] DMI: ( 0.0000  0.0000 -0.5000)
J_ani:
[[ 0.1  0.   0. ]
 [ 0.   0.   0. ]
 [ 0.   0.   0. ]]
   Fe1   Fe1   ( -1,   0,   0) -4.0000   (-3.000,  0.000,  0.000)  3.000
[Testing!] DMI: ( 0.0000  0.0000  0.5000)
J_ani:
[[ 0.1  0.   0. ]
 [ 0.   0.   0. ]
 [ 0.   0.   0. ]]
"""
XML = """<System_definition><unit_cell>6 0 0 0 6 0 0 0 6</unit_cell>
<atom mass="55.845" index_spin="1"><position>0 0 0</position><spinat>0 0 2</spinat></atom>
<spin_exchange_list><spin_exchange_term><ijR>1 1 1 0 0</ijR><data>1e-3 1e-3 1e-3</data></spin_exchange_term>
</spin_exchange_list></System_definition>"""
MCIF = """data_chain
_cell_length_a 4
_cell_length_b 4
_cell_length_c 6
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 120
loop_
_space_group_symop_magn_operation.id
_space_group_symop_magn_operation.xyz
1 x,y,z,+1
2 -y,x-y,z,+1
3 -x+y,-x,z,+1
4 -x,-y,-z,+1
loop_
_space_group_symop_magn_centering.id
_space_group_symop_magn_centering.xyz
1 x,y,z,+1
2 x,y,z+1/2,-1
loop_
_atom_site_label
_atom_site_type_symbol
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
Mn1 Mn 0.5 0 0
loop_
_atom_site_moment.label
_atom_site_moment.crystalaxis_x
_atom_site_moment.crystalaxis_y
_atom_site_moment.crystalaxis_z
Mn1 3.0(1) 0 0
"""


def same_spectrum(first, second):
    """The sites may have been moved into the cell, which changes phases only."""
    q = np.random.default_rng(0).random((3, 3))
    return np.allclose(*(np.linalg.eigvalsh(own.fourier(q, tensor=True)) for own in (first, second)), atol=1e-12)


@pytest.mark.parametrize("write", [write_uppasd, write_vampire])
@pytest.mark.parametrize("seed", range(3))
def test_a_written_model_reads_back(write, seed, tmp_path):
    anisotropy = SingleIon().plus_uniaxial((-1) ** seed * 1e-3, [1, 2, seed])
    model = with_spins(random_magnet(seed, 3, tensors=0.3 * seed), anisotropy=anisotropy, fraction=1 - 0.1 * seed)
    again = read_spins(write(model, tmp_path)[0])
    assert same_spectrum(model, again)
    assert [spin.moment for spin in again.spins] == [spin.moment for spin in model.spins]
    assert again.spins[1].anisotropy.matrix == pytest.approx(anisotropy.matrix)
    assert sorted(again.site_bonds.lengths(again.structure)) == pytest.approx(
        sorted(model.site_bonds.lengths(model.structure))
    )


def test_an_alloy_with_a_field_reads_back_from_uppasd(tmp_path):
    rows = [Coupling(("Fe", "Fe"), 1e-3, 1), Coupling(("Fe", "Co"), 2e-3, 2)]
    model = from_couplings(CUBIC, rows, convention="bond", substitute={"Fe": {"Co": 0.3}})
    model = replace(with_spins(model, moment=2.0, anisotropy=SingleIon().plus_cubic(1e-4, 2e-4)), field=(0, 1, 2))
    again = read_spins(write_uppasd(model, tmp_path)[0])
    assert same_spectrum(model, again)
    assert (again.field, again.spins[1].anisotropy.cubic) == ((0, 1, 2), pytest.approx((1e-4, 2e-4)))
    with pytest.raises(InputError, match="cannot be written"):
        write_vampire(model, tmp_path)


@pytest.mark.parametrize(("cell", "sym", "neighbours"), [("0 1 0", 1, 6), ("0 1 0", 2, 4), ("-0.5 0.866025 0", 3, 6)])
def test_uppasd_copies_a_bond_by_symmetry_and_counts_it_twice(cell, sym, neighbours, tmp_path):
    (tmp_path / "in").write_text(
        f"CELL 1 0 0\n {cell}\n 0 0 1\nsym {sym} a comment\nposfile ./p\nexchange ./j\ntemp TEMP\n"
    )
    (tmp_path / "p").write_text("1 1 0 0 0\n")
    (tmp_path / "j").write_text("1 1 1 0 0 7.0\n1 1 1 0 0 1D0 ignored\n1 1 -1 0 0 3.0\n")
    assert read_spins(tmp_path / "in").exchange == pytest.approx([2 * ENERGY["mRy"]] * neighbours)


def test_normalised_vampire_couplings_take_their_size_from_the_materials(tmp_path):
    unit, material = write_vampire(shells(CUBIC, 1), tmp_path)
    lines = [
        line.rsplit(" ", 1)[0] + " 0.5" if line.endswith("e-22") else line for line in unit.read_text().splitlines()
    ]
    unit.write_text("\n".join(lines).replace("isotropic", "normalised-isotropic"))
    material.write_text(material.read_text() + "material[1]:exchange-matrix[1] = 8 !meV\n")
    assert read_spins(material).exchange == pytest.approx([4e-3] * 6)


def test_tb2j_doubles_every_term(tmp_path):
    (tmp_path / "exchange.out").write_text(TB2J, encoding="utf-16", newline="\r\n")
    model = read_spins(tmp_path / "exchange.out")
    forward = model.matrices[model.bonds.is_forward][0]
    x, y, _ = np.eye(3)
    assert (x @ forward @ x, y @ forward @ y, x @ forward @ y) == pytest.approx((-7.8e-3, -8e-3, -1e-3))
    assert model.spins[0].moment == 2.5
    (tmp_path / "exchange.out").write_text(TB2J.replace("-4.0000", "-3.0000", 1))
    with pytest.raises(InputError, match=r"exchange.out:18: .*exchange.out:12.*2 meV"):
        read_spins(tmp_path / "exchange.out")


@pytest.mark.parametrize("name", ["TB2J.pickle", "renamed.out"])
def test_a_pickle_is_never_loaded(name, tmp_path):
    (tmp_path / name).write_bytes(pickle.dumps({"J": 1}))
    with pytest.raises(InputError, match="pickle"):
        read_spins(tmp_path / name)


def test_an_mcif_turns_moments_as_axial_vectors(tmp_path):
    (tmp_path / "kagome.mcif").write_text(MCIF)
    structure, moments, _ = read_magnetic_structure(tmp_path / "kagome.mcif")
    assert structure.species == ("Mn",) * 6
    assert moments[:3] @ moments[0] == pytest.approx([9, -4.5, -4.5])
    assert moments[3:] == pytest.approx(-moments[:3])


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spins")
    model = with_spins(random_magnet(0, 1), anisotropy=SingleIon().plus_uniaxial(1e-3, [0, 1, 1]))
    files = [(path, folder / "inpsd.dat") for path in write_uppasd(model, folder)]
    files += [(path, path) for path in write_vampire(model, folder)]
    for name, text in ("exchange.out", TB2J), ("exchange.xml", XML), ("a.mcif", MCIF):
        (folder / name).write_text(text)
        files.append((folder / name,) * 2)
    return files


@given(st.data())
def test_damage_gives_a_refusal_or_a_model_and_never_a_traceback(samples, data):
    for path, entry in samples:
        with damaged(path, data):
            try:
                assert (read_magnetic_structure if path.suffix == ".mcif" else read_spins)(entry).structure.labels
            except InputError as error:
                assert str(path.parent) in str(error)


@needs_shared
@pytest.mark.parametrize(
    ("name", "bonds", "kelvin"),
    [
        ("tb2j_SrMnO3/exchange.out", 124, 296.80),
        ("tb2j_SrMnO3/exchange.xml", 124, 296.80),
        ("tb2j_SrMnO3/vampire.UCF", 124, 296.80),
        ("tb2j_BiFeO3_soc/exchange.out", 52, 1212.25),
        ("tb2j_BiFeO3_soc/exchange.xml", 52, 1212.25),
        ("tb2j_BiFeO3_soc/vampire.UCF", 52, 606.13),
        ("wannier_SrMnO3/exchange.out", 124, 265.61),
        ("uppasd_bccFe/inpsd.dat", 100, 1306.24),
        ("uppasd_FeCo_B2/inpsd.dat", 516, 1783.89),
        ("vampire_ferrimagnet/UC.ucf", 48, 602.72),
    ],
)
def test_real_files(name, bonds, kelvin):
    model = read_spins(DATA / name)
    assert (len(model.exchange), mean_field(model).temperature / KELVIN) == (bonds, pytest.approx(kelvin, abs=0.05))


@needs_shared
def test_tb2j_text_and_xml_agree_on_the_tensors():
    text, xml = (read_spins(DATA / "tb2j_BiFeO3_soc" / name) for name in ("exchange.out", "exchange.xml"))
    assert text.tensors == pytest.approx(xml.tensors, abs=2e-6)
    assert np.abs(text.tensors).max() > 5e-4


@needs_shared
def test_nio_from_its_mcif():
    couplings = [{"pair": ["Ni", "Ni"], "shell": n, "J": J} for n, J in ((1, "1.37 meV"), (2, "-19.01 meV"))]
    job = {"structure": {"file": str(DATA / "mcif/magnetic.example.NiO.mcif")}}
    job["spins"] = {"convention": "bond", "couplings": couplings, "S": 1}
    summary = yuragi.run(job | {"task": "magnetic-order", "methods": ["mean-field", "tyablikov"]}).summary
    assert (summary["tc_mean_field_K"], summary["tc_tyablikov_K"]) == pytest.approx((441.20, 290.6), abs=0.15)
    assert np.abs(summary["ordering_q_per_A"]) == pytest.approx([2 * np.pi / 8.35] * 3)
    waves = yuragi.run(job | {"task": "spin-waves", "dipolar": True}).summary
    assert abs(np.dot(waves["direction"], [1, 1, -2])) == pytest.approx(6**0.5)
    # The four sublattices of the large cell each have the two modes.
    assert waves["resonance_THz"][3:5] == pytest.approx([0, 1.261 * (4.17 / 4.175) ** 1.5], abs=1e-3)
