"""Structures, tables and job files as people make them, each against a value that is known by hand."""

import tomllib

import numpy as np
import pytest

import yuragi
from yuragi.errors import InputError, collect_warnings
from yuragi.formats import read_alpha2f, read_structure
from yuragi.formats.energy_volume import read_energy_volume
from yuragi.formats.structures import read_magnetic_structure
from yuragi.jobs.job_file import read_job, validate
from yuragi.models import Structure, idealised
from yuragi.models.structure import numbered
from yuragi.models.supercell import Supercell
from yuragi.units import BOHR, RYDBERG

SALT = "Na1 Na 0 0 0\nCl1 Cl 0.5 0.5 0.5"


def cubic_cif(folder, symmetry, sites=SALT):
    cell = [f"_cell_length_{axis} 5.64" for axis in "abc"]
    cell += [f"_cell_angle_{name} 90" for name in ("alpha", "beta", "gamma")]
    columns = [f"_atom_site_{name}" for name in ("label", "type_symbol", "fract_x", "fract_y", "fract_z")]
    path = folder / "salt.cif"
    path.write_text("\n".join(["data_salt", *cell, symmetry, "loop_", *columns, sites, ""]))
    return path


def named(group):
    return f"_space_group_name_H-M_alt '{group}'\n"


def read_with_warnings(path):
    with collect_warnings() as warnings:
        structure = read_structure(path)
    return structure, " ".join(warnings)


@pytest.mark.parametrize(
    ("symmetry", "words"),
    [
        ("", "names no space group"),
        (named("F m -3 m") + "loop_\n_symmetry_equiv_pos_as_xyz\nx,y,z", "1 of the 192 operations"),
        (named("P m -3 m") + "_chemical_formula_sum 'Cl Na'\n_cell_formula_units_Z 4", "Z = 4"),
    ],
)
def test_a_cif_that_gives_a_part_of_its_cell_is_warned_of(tmp_path, symmetry, words):
    structure, warnings = read_with_warnings(cubic_cif(tmp_path, symmetry))
    assert len(structure.labels) == 2
    assert words in warnings


@pytest.mark.parametrize(
    ("symmetry", "count"),
    [
        (named("F 4/m -3 2/m"), 8),
        (named("P 4/m 2/m 2/m"), 2),
        (named("F 2/m 2/m 2/m"), 8),
        (named("P m -3 m") + "loop_\n_symmetry_equiv_pos_as_xyz\nx,y,z", 2),
        (named("F m -3 m") + "_chemical_formula_sum 'Na4 Cl4'\n_cell_formula_units_Z 4", 8),
    ],
)
def test_a_cif_that_gives_its_whole_cell_is_not(tmp_path, symmetry, count):
    structure, warnings = read_with_warnings(cubic_cif(tmp_path, symmetry))
    assert (len(structure.labels), warnings) == (count, "")


def test_a_number_that_looks_like_a_label_of_the_file_is_warned_of(tmp_path):
    path = cubic_cif(tmp_path, named("P m -3 m"), "O(1) O 0.5 0 0\nO(2) O 0.5 0.5 0.5\nU(1) U 0 0 0")
    job = {"task": "madelung", "charges": {"O": -1, "U": 4}, "apical": "O2", "planar": "O(1)"}
    warnings = yuragi.run(job | {"structure": {"file": str(path)}}).warnings
    assert any("Write `O(2)`" in warning for warning in warnings)
    assert not yuragi.run(job | {"apical": "O(2)", "structure": {"file": str(path)}}).warnings


def test_the_names_of_a_site_go_from_the_narrowest_to_its_element(tmp_path):
    structure = read_structure(cubic_cif(tmp_path, named("P m -3 m"), "Oa O 0.5 0 0\nOb O 0 0 0"))
    assert structure.names_of(1) == ["O2", "Oa", "O"]


@pytest.mark.parametrize("twin", [[1, 0, 0], [0.001, -1, 0]])
def test_an_atom_that_is_typed_twice_is_warned_of(tmp_path, twin):
    sites = [{"element": "Fe", "position": position} for position in ([0, 0, 0], [0.5, 0.5, 0.5], twin)]
    structure = {"cell": (3 * np.eye(3)).tolist(), "sites": sites}
    job = validate({"task": "madelung", "charges": {}, "structure": structure})
    with collect_warnings() as warnings:
        job.structure.build(tmp_path)
    assert any("`Fe1` and `Fe3`" in warning for warning in warnings)


def test_ninths_with_two_decimals_draw_a_warning_whose_cure_works():
    cell = [[3.5, 0, 0], [-1.75, 1.75 * 3**0.5, 0], [0, 0, 5]]
    close_packed = Structure(cell, [[0, 0, 0], [1 / 3, 2 / 3, 0.5]], ("Co1", "Co2"))
    exact = Supercell([3, 3, 1]).repeat(close_packed)
    typed = Structure(exact.cell, exact.positions.round(2), exact.labels)
    with collect_warnings() as warnings:
        idealised(typed)
    tolerance = float(warnings[-1].split("`idealise = ")[1].split("`")[0])
    assert len(idealised(typed, tolerance).space_group.rotations) == len(exact.space_group.rotations)


def test_a_large_noisy_cell_gets_its_symmetry_back():
    points = np.indices((6, 6, 6)).reshape(3, -1).T / 6
    noise = np.random.default_rng(0).normal(scale=0.001 / 18, size=points.shape)
    with collect_warnings() as warnings:
        ideal = idealised(Structure(18 * np.eye(3), points + noise, numbered(["Po"] * len(points))))
    assert "P1 as given, and was idealised to Pm-3m" in warnings[0]
    assert np.ptp(ideal.positions - points, axis=0).max() < 1e-9


def test_arrays_of_pw_x_may_be_given_whole(tmp_path):
    path = tmp_path / "iron.in"
    path.write_text(
        "&system ibrav=6, celldm = 5.0, , 1.5, nat=2, ntyp=2\n starting_magnetization(1) = 1 -1 /\n"
        "ATOMIC_SPECIES\nFeA 56 a\nFeB 56 b\nATOMIC_POSITIONS crystal\nFeA 0 0 0\nFeB .5 .5 .5\nFeB 0 0 .5\n"
    )
    with collect_warnings() as warnings:
        structure, moments, _ = read_magnetic_structure(path)
    assert structure.cell == pytest.approx(BOHR * np.diag([5, 5, 7.5]))
    assert moments.tolist() == [1, -1]
    assert "nat = 2" in warnings[0]


def table(folder, header, columns, separator=" "):
    path = folder / "table.dat"
    np.savetxt(path, np.column_stack(columns), delimiter=separator, header=header, comments="")
    return path


MEV = np.linspace(0.5, 30, 60)
ALPHA2F = np.exp(-(((MEV - 15) / 4) ** 2))


@pytest.mark.parametrize(
    ("header", "columns", "separator"),
    [
        (",omega_meV,a2F", [np.arange(60), MEV, ALPHA2F], ","),
        ("# i w(meV) a2F", [np.arange(1, 61), MEV, ALPHA2F], " "),
        ("Frequency, meV;a2F", [MEV, ALPHA2F], ";"),
    ],
)
def test_alpha2f_as_a_spreadsheet_saves_it(tmp_path, header, columns, separator):
    energies, values = read_alpha2f(table(tmp_path, header, columns, separator))
    assert energies == pytest.approx(MEV / 1e3)
    assert values == pytest.approx(ALPHA2F)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("# w(meV) 2a2F/w", [2 * ALPHA2F / MEV]),
        ("# w(meV) lambda(w)", [np.cumsum(ALPHA2F / MEV)]),
        ("# w(meV) w(cm-1) a2F", [8.0655 * MEV, ALPHA2F]),
    ],
)
def test_a_column_that_is_named_as_something_else_is_refused(tmp_path, header, columns):
    with pytest.raises(InputError, match="not α²F"):
        read_alpha2f(table(tmp_path, header, [MEV, *columns]))


@pytest.mark.parametrize("offset", [-1.0, 1.0])
@pytest.mark.parametrize(
    "header",
    [
        "# Energies in Ry, volumes in bohr^3",
        "# V, bohr^3   E, Ry",
        '@ xaxis label "Volume (bohr^3)"\n@ yaxis label "Energy (Ry)"',
    ],
)
def test_the_units_of_an_equation_of_state(tmp_path, header, offset):
    volumes = np.linspace(240, 300, 7)
    energies = offset + 1e-5 * (volumes - 272) ** 2
    read = read_energy_volume(table(tmp_path, header, [volumes, energies]))
    assert read.volumes == pytest.approx(volumes * BOHR**3)
    assert read.energies == pytest.approx(energies * RYDBERG)


@pytest.mark.parametrize(
    ("line", "meant"),
    [
        ("S = 3/2", {"S": 1.5}),
        ("position = [1/3, 2/3, 0]", {"position": ["1/3", "2/3", 0]}),
        ("t = [−1, −2]", {"t": [-1, -2]}),
        ("J = 2.5×10^-3", {"J": 2.5e-3}),
        ("J = 2 x 10⁻³", {"J": 2e-3}),
        ('row = { a = "Fe", J = “5 meV” }', {"row": {"a": "Fe", "J": "5 meV"}}),
        ('row = { J = "5 meV }', {"row": {"J": "5 meV"}}),
        ("spins:", {"spins": {}}),
    ],
)
def test_the_line_that_a_refusal_advises_means_what_was_meant(tmp_path, line, meant):
    path = tmp_path / "job.toml"
    path.write_text(line + "\n")
    with pytest.raises(InputError) as refusal:
        read_job(path)
    assert tomllib.loads(str(refusal.value).split("\n")[0].partition(". Write ")[2]) == meant


@pytest.mark.parametrize(
    ("keys", "cure"),
    [
        ({"structure": {"cell": [3, 3, 3, 90, 90, 90]}}, "lattice vectors as rows"),
        ({"structure": {"cell": [["3*sqrt(3)", 0, 0]] * 3}}, "nothing in a job is evaluated"),
        ({"structure": {"strain": {"ab": "-2 %"}}}, "Write -0.02"),
        ({"structure": [{"file": "a.cif"}]}, "single brackets"),
        ({"structure": {"heights": {"site": "O"}}}, "double brackets"),
        ({"charges": {"O": "-2"}}, "no quotes. Write -2"),
    ],
)
def test_a_value_of_another_type_gets_its_cure(keys, cure):
    with pytest.raises(InputError, match=cure):
        validate({"task": "madelung", "charges": {}, "structure": {"file": "a.cif"}} | keys)
