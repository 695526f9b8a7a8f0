"""CIF files, POSCAR files and inputs of pw.x: their elements, labels, symmetry and occupancies."""

from collections import Counter

import ase.io
import numpy as np
import pytest
from damage import damaged
from hypothesis import given
from hypothesis import strategies as st

import yuragi
from yuragi.errors import InputError, collect_warnings
from yuragi.formats import read_magnetic_structure, read_structure
from yuragi.formats.chemistry import parse_formula


def cif(group, cell, rows, more="", columns="label fract_x fract_y fract_z"):
    names = [f"length_{axis}" for axis in "abc"] + [f"angle_{name}" for name in ("alpha", "beta", "gamma")]
    lines = ["data_test", more, f"_symmetry_space_group_name_H-M '{group}'"]
    lines += [f"_cell_{name} {value}" for name, value in zip(names, (*cell, 90, 90, 90), strict=False)]
    return "\n".join([*lines, "loop_", *(f"_atom_site_{name}" for name in columns.split()), *rows, ""])


HG_ROWS = ["Cu1 0 0 0", "O1 0.5 0 0", "O2 0 0 0.2923(3)", "Ba1 .5 .5 0.2019", "Hg1 0 0 0.5"]
HG = cif("P 4/m m m", (3.88, 3.88, 9.51), HG_ROWS, "_chemical_formula_sum 'Ba2 Cu Hg O4'")
CHARGES = {"Cu": 2, "O": -2, "Ba": 2, "Hg": 2}
WITH_OCCUPANCY = "label type_symbol fract_x fract_y fract_z occupancy"
POSCAR = "{}\n4.1\n1 0 0\n0 1 0\n0 0 1\n{}\nDirect\n0 0 0\n.5 .5 .5\n.5 .5 0\n.5 0 .5\n0 .5 .5\n"
PW_INPUT = """&control /
&SYSTEM ibrav = 5, A = 5.108d0, cosAB = 0.833333333333, nat = 4, ntyp = 3
  starting_magnetization(1) = 0.5, starting_magnetization(2) = -0.5 /
ATOMIC_SPECIES
NI1 58.7 Ni.upf
NI2 58.7 Ni.upf
O 16 O.upf
ATOMIC_POSITIONS {crystal}
NI2 1/2 1/2 1/2 ! down
NI1 0 0 0
O 0.25 0.25 0.25 0 0 0
O 1-1/4 0.75 0.75
"""


@pytest.fixture
def read(tmp_path):
    def reader(text, name="a.cif"):
        (tmp_path / name).write_text(text, "utf-8")
        with collect_warnings() as warnings:
            structure, moments, _ = read_magnetic_structure(tmp_path / name)
        reader.warning, reader.moments = " ".join(warnings), moments
        return structure

    return reader


@pytest.fixture
def madelung(tmp_path):
    def run(structure=(), **keys):
        (tmp_path / "hg.cif").write_text(HG)
        table = {"file": str(tmp_path / "hg.cif"), **dict(structure)}
        return yuragi.run({"task": "madelung", "charges": CHARGES, "structure": table} | keys)

    return run


def test_atoms_come_in_the_order_that_ase_gives(read, tmp_path):
    structure = read(cif("P n m a", (5.5, 7.7, 6.1), ["La 0.05 0.25 0.99", "Mn 0 0 0.5", "O 0.31 0.04 0.72"]))
    assert structure.positions == pytest.approx(ase.io.read(tmp_path / "a.cif").get_scaled_positions())


def test_a_files_labels_stand_for_all_images(read):
    structure = read(HG)
    assert structure.labels == ("Cu", "O1", "O1_2", "O2", "O2_2", "Ba1", "Ba2", "Hg")
    names = ("Cu1", "O1", "O2", "O2_2", "O3", "Ba1", "Ba2")
    assert [structure.sites_named(name) for name in names] == [[0], [1, 2], [3, 4], [4], [3], [5, 6], [6]]


def test_a_job_may_go_by_either_naming_and_is_warned_where_they_differ(madelung):
    automatic = madelung({"labels": "file"})
    by_file, by_number = madelung(apical="O2", planar="O1"), madelung(apical="O3", planar="O2")
    told = madelung({"labels": "numbered"}, apical="O4", planar="O2")
    for result in by_file, by_number, told:
        assert result.summary["delta_V_A_V"] == pytest.approx(automatic.summary["delta_V_A_V"])
    assert any("`O2` was taken as the file's atom at (0, 0, 0.2923)" in text for text in by_file.warnings)
    assert any("`O2` was taken as the atom at (0, 0.5, 0) alone" in text for text in by_number.warnings)
    assert list(by_number.summary["potentials_V"])[1:5] == ["O1", "O2", "O3", "O4"]
    assert not automatic.warnings and not told.warnings and "O2 = O2, O2_2" in automatic.inferred["labels"]


def test_labels_follow_a_supercell_and_a_dopant(madelung):
    charges = {"Cu1": 3, "O1": -2.5, "O2": -2, "Ba1": 2, "Sr": 2, "Hg": 2}
    result = madelung({"labels": "file", "supercell": [2, 1, 1], "substitute": {"Ba1": "Sr"}}, charges=charges)
    assert Counter(result.summary["charges"].values()) == {3: 2, -2.5: 4, -2: 4, 2: 6}
    assert "Sr" in result.summary["charges"]


@pytest.mark.parametrize(
    ("labels", "formula", "elements", "is_doubtful"),
    [
        ("BA1 IN1", "'Ba In'", "Ba In", False),
        ("BA1 IN1", "'B I'", "B I", False),
        ("BA1 IN1", "?", "Ba In", True),
        ("Na1 OS1", "?", "Na O", True),
        ("ni1 Oap", "?", "Ni O", False),
        ("Ho1 O1", "'H O'", "H O", False),
        ("Li D1", "'D Li'", "Li H", False),
    ],
)
def test_elements_from_labels(read, labels, formula, elements, is_doubtful):
    rows = [f"{label} {x} {x} {x}" for label, x in zip(labels.split(), (0, 0.5), strict=True)]
    assert read(cif("P m -3 m", (4, 4, 4), rows, f"_chemical_formula_sum {formula}")).species == tuple(elements.split())
    assert bool(read.warning) == is_doubtful


def test_formulas():
    assert parse_formula("CA (O H)2") == parse_formula("Ca(OH)2") == {"Ca": 1, "O": 2, "H": 2}
    assert parse_formula("La1.85 Sr.15 CU O4") == {"La": 1.85, "Sr": 0.15, "Cu": 1, "O": 4}
    assert parse_formula("a mineral") is parse_formula("Fe1-x O") is None


def test_the_formula_is_held_against_the_sites(read):
    with pytest.raises(InputError, match=r"a.cif:2: the formula is Ba2 Cu Hg O4, but .* Ba2 Cu Hg O2"):
        read(HG.replace(HG_ROWS[2], ""))
    read(HG.replace("O4'", "O4.1'"))
    assert "the formula is Ba2 Cu Hg O4.1" in read.warning


@pytest.mark.parametrize(("x", "name"), [(0, "F d -3 m"), (0.125, "F d -3 m"), (0.125, "F d -3 m Z"), (0, "Fd-3m:1")])
def test_the_origin_is_told_by_the_count_of_atoms(read, x, name):
    silicon = read(cif(name, (5.43,) * 3, [f"Si {x} {x} {x}"], "_chemical_formula_sum Si\n_cell_formula_units_Z 8"))
    assert (len(silicon.labels), read.warning) == (8, "")


def test_an_origin_that_nothing_tells_is_warned_of(read):
    assert len(read(cif("F d -3 m", (5.43,) * 3, ["Si 0.125 0.125 0.125"])).labels) == 8
    assert "which origin" in read.warning


def test_other_settings_and_rounded_special_positions(read):
    assert read(cif("P b n m", (5.5, 6.1, 7.7), ["La 0.99 0.05 0.25", "Mn 0.5 0 0"])).space_group.symbol == "Pnma"
    assert len(read(cif("R -3 m", (5, 5, 5, 50, 50, 50), ["Bi 0.23 0.23 0.23"])).labels) == 2
    cobalt = read(cif("P 63/m m c", (2.5, 2.5, 4.07, 90, 90, 120), ["Co 0.33 0.67 0.25"]))
    assert cobalt.positions[0] == pytest.approx([1 / 3, 2 / 3, 0.25]) and len(cobalt.labels) == 2
    with pytest.raises(InputError, match="does not fit the cell"):
        read(cif("P -3", (3, 3, 4.7), ["W 0 0 0"]))


def test_operations_that_are_no_group(read):
    def listing(*operations):
        more = "\n".join(["loop_", "_symmetry_equiv_pos_as_xyz", "x,y,z", *operations])
        return read(cif("P 4", (4, 4, 5), ["Ni 0.1 0.3 0"], more))

    assert len(listing("-y,x,z").labels) == 4 and "products were added" in read.warning
    with pytest.raises(InputError, match="one is mistyped"):
        listing("x+y,y,z")


def test_occupancies(read):
    def rock_salt(*rows):
        return read(cif("F m -3 m", (4.3,) * 3, [*rows, "O1 O 0.5 0.5 0.5 1"], columns=WITH_OCCUPANCY))

    assert rock_salt("Fe1 Fe2+ 0 0 0 0.5", "Fe2 Fe3+ 0.5 0.5 0 0.5", "V1 V .25 .25 .25 0").species.count("Fe") == 4
    for rows in ["Fe1 Fe 0 0 0 0.9"], ["Fe1 Fe 0 0 0 0.5", "Mg1 Mg 0 0 0 0.5"], ["Fe1 Fe 0 0 0 1", "Mg1 Mg 0 0 0 1"]:
        with pytest.raises(InputError, match=r"a.cif:17: the site Fe1 is only partly occupied, or shared"):
            rock_salt(*rows)


def test_a_magnetic_cif_may_be_disordered_where_it_has_no_moment(read):
    moments = "".join(f"_atom_site_moment.{name}\n" for name in ("label", *(f"crystalaxis_{x}" for x in "xyz")))
    more = (
        f'_citation_author_name "open\nloop_\n_space_group_symop_magn_operation.xyz\nx,y,z,+1\nloop_\n{moments}Mn 0 0 3'
    )
    rows = ["Mn Mn 0 0 0 1", "La La .5 .5 .5 0.3", "Sr Sr .5 .5 .5 0.7", "O O .5 0 0 0.1"]
    assert read(cif("P 1", (4, 4, 4), rows, more, WITH_OCCUPANCY)).species == ("Mn", "Sr")
    assert (
        read.moments.tolist() == [[0, 0, 3], [0, 0, 0]] and "La (La0.3 Sr0.7) as Sr, O (O0.1) as empty" in read.warning
    )
    with pytest.raises(InputError, match="the site Mn is only partly"):
        read(cif("P 1", (4, 4, 4), ["Mn Mn 0 0 0 0.8"], more, WITH_OCCUPANCY))


def test_a_row_that_lacks_a_number_is_named(read):
    with pytest.raises(InputError, match=r"a.cif:16: .* 4 columns, but this row has 3"):
        read(HG.replace("O1 0.5 0 0", "O1 0.5 0"))


@pytest.mark.parametrize(
    ("title", "lines", "is_doubtful"),
    [
        ("any", "BA SN O\n1 1 3", False),
        ("any", "Ba_sv Sn_d/5a3f\nO\n1 1\n3", False),
        ("BaSnO3", "1 1 3", False),
        ("Ba Sn O", "1 1 3", False),
        ("Ba3SnO", "1 1 3", True),
    ],
)
def test_the_elements_of_a_poscar_under_any_name(read, title, lines, is_doubtful):
    assert read(POSCAR.format(title, lines), "crystal.txt").species == ("Ba", "Sn", "O", "O", "O")
    assert bool(read.warning) == is_doubtful


def test_an_old_poscar_is_named_by_its_potcar_or_refused(read, tmp_path):
    with pytest.raises(InputError, match="POSCAR:6: the file does not name its elements"):
        read(POSCAR.format("perovskite", "1 1 3"), "POSCAR")
    (tmp_path / "POTCAR").write_text("VRHFIN =Sr: 4s\nVRHFIN =Ti: d3\nVRHFIN =O: s2\n")
    assert read(POSCAR.format("BaSnO3", "1 1 3"), "POSCAR").species[:3] == ("Sr", "Ti", "O")


def test_an_input_of_pw_keeps_its_lattice_and_both_signs(read):
    structure = read(PW_INPUT, "NiO.in")
    assert (structure.species, structure.space_group.symbol) == (("Ni", "Ni", "O", "O"), "Fm-3m")
    assert abs(np.linalg.det(structure.cell)) == pytest.approx((5.108 / 1.5**0.5) ** 3 / 2)
    assert read.moments.tolist() == [-0.5, 0.5, 0, 0] and structure.sites_named("NI1") == [1]


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("structures")
    for name, text in {"a.cif": HG, "POSCAR": POSCAR.format("", "Ba Sn O\n1 1 3"), "a.in": PW_INPUT}.items():
        (folder / name).write_text(text)
    return sorted(folder.iterdir())


@given(st.data())
def test_damage_gives_a_refusal_or_a_structure_and_never_a_traceback(samples, data):
    for path in samples:
        with damaged(path, data):
            try:
                assert read_structure(path).labels
            except InputError as error:
                assert path.name in str(error)
