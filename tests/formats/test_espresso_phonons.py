import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from damage import damaged
from hypothesis import given, settings
from hypothesis import strategies as st
from polar import (
    Q,
    polar_crystal,
    skew_structure,
    springs_of,
    write_dyn_files,
    write_q2r,
    write_xml_dyn_files,
    write_xml_q2r,
)

import yuragi
from yuragi import InputError
from yuragi.errors import collect_notes, collect_warnings
from yuragi.formats import read_phonons
from yuragi.formats.espresso_text import bravais_cell
from yuragi.models import Mesh, Structure
from yuragi.units import BOHR, ENERGY

ALAT = 6.5
SPLIT = 2 * np.pi / (ALAT * BOHR)  # Ewald's parameter in q2r.x of version 6
CELLDM = (1.15, 1.3, 0.21, 0.13, 0.3)
LATTICES = [1, 2, 3, -3, 4, 5, -5, 6, 7, 8, 9, -9, 91, 10, 11, 12, -12, 13, -13, 14]


def crystal_of(ibrav):
    return skew_structure(ALAT * BOHR * bravais_cell(ibrav, np.array([ALAT, *CELLDM])))


def polar_layer():
    return polar_crystal(Structure(np.diag([3, 3.2, 18]), [[0, 0, 0], [0.4, 0.55, 0.03]], ["B", "N"]), SPLIT)


@pytest.mark.parametrize("write", [write_q2r, write_xml_q2r])
def test_the_file_of_q2r_gives_a_polar_crystal_back_with_its_own_ewald_parameter(write, tmp_path):
    phonons = polar_crystal(split=0.9)
    with collect_warnings() as warnings:
        again = read_phonons(write(phonons, tmp_path / "x.fc", (3, 4, 3)))
    assert again.at(Q) == pytest.approx(phonons.at(Q), abs=1e-7)
    assert not [text for text in warnings if "sum_rule" not in text]


@pytest.mark.parametrize("write", [write_dyn_files, write_xml_dyn_files])
def test_the_files_of_ph_are_found_from_any_of_them_and_from_their_folder(write, tmp_path):
    phonons = polar_crystal(split=SPLIT)
    listing = write(phonons, tmp_path, (3, 3, 3))
    for path in listing, tmp_path, tmp_path / "x.dyn", next(tmp_path.glob("x.dyn2*")):
        assert read_phonons(path).at(Q) == pytest.approx(phonons.at(Q), abs=1e-7)
    listing.unlink()
    assert read_phonons(tmp_path).mesh.shape == (3, 3, 3)
    for number in 2, 3:  # a wave vector and its opposite
        next(file for file in tmp_path.iterdir() if file.name in (f"x.dyn{number}", f"x.dyn{number}.xml")).unlink()
    with pytest.raises(InputError, match=r"Finish the ph\.x run"):
        read_phonons(tmp_path)


def test_a_lone_matrix_at_gamma_is_warned_of(tmp_path):
    write_dyn_files(polar_crystal(), tmp_path, (1, 1, 1)).unlink()
    with pytest.warns(yuragi.errors.YuragiWarning, match="Γ alone"):
        read_phonons((tmp_path / "x.dyn1").rename(tmp_path / "x.dynG"))


@pytest.mark.parametrize("ibrav", [-12, -13])
def test_a_lattice_number_that_runs_into_the_count_of_atoms(ibrav, tmp_path):
    phonons = springs_of(crystal_of(ibrav))
    path = write_q2r(phonons, tmp_path / "x.fc", (3, 3, 3), ibrav=ibrav, celldm=CELLDM)
    assert f"2{ibrav}" in path.read_text()
    assert read_phonons(path).at(Q) == pytest.approx(phonons.at(Q), abs=1e-7)


def test_the_constants_tell_the_old_axes_of_the_centred_monoclinic_lattice(tmp_path):
    a1, a2, a3 = crystal_of(-13).cell
    phonons = springs_of(skew_structure(np.array([-a2, a1, a3])))
    with collect_notes() as notes:
        again = read_phonons(write_q2r(phonons, tmp_path / "x.fc", (3, 3, 3), ibrav=-13, celldm=CELLDM))
    assert again.at(Q) == pytest.approx(phonons.at(Q), abs=1e-7)
    assert "6.4.1" in notes["phonons"]


def test_cells_that_are_counted_the_other_way_are_noticed(tmp_path):
    phonons = springs_of(skew_structure())
    path = write_q2r(replace(phonons, cells=-phonons.cells), tmp_path / "x.fc", (3, 3, 3))
    assert read_phonons(path).at(Q) == pytest.approx(phonons.at(Q), abs=1e-7)


def test_a_polar_layer_is_refused_by_name_unless_the_job_says_how_to_treat_it(tmp_path):
    layer, points = polar_layer(), Mesh((2, 2, 1)).points
    paths = write_q2r(layer, tmp_path / "x.fc", (2, 2, 1)), write_dyn_files(layer, tmp_path, (2, 2, 1))
    for path in paths:
        with pytest.raises(InputError, match=r"polar layer.*2D cutoff"):
            read_phonons(path)
        assert read_phonons(path, dipoles=True).dipoles
    with pytest.raises(InputError, match="polar layer"):
        read_phonons(paths[0], dipoles=False)
    plain = read_phonons(paths[1], dipoles=False)
    assert plain.dipoles is None
    assert plain.at(points) == pytest.approx(layer.at(points), abs=1e-7)


def test_a_listed_long_range_part_shows_which_form_was_taken_out(tmp_path):
    layer = polar_layer()
    taken_out = replace(layer.dipoles, summed_axes=(True, True, False)).at(Mesh((2, 2, 1)).points)
    assert read_phonons(write_q2r(layer, tmp_path / "x.fc", (2, 2, 1), long_range=taken_out)).dipoles
    with pytest.raises(InputError, match="loto_2d"):
        read_phonons(write_q2r(layer, tmp_path / "x.fc", (2, 2, 1), long_range=2 * taken_out), dipoles=True)


def test_charges_and_constants_that_break_their_sum_rules_are_warned_of(tmp_path):
    phonons = polar_crystal()
    pinned = replace(phonons, cells=np.zeros((1, 3), int), constants=0.5 * np.eye(6)[None], dipoles=None)
    charged = replace(phonons.dipoles, charges=phonons.dipoles.charges + 0.2 * np.eye(3))
    path = write_q2r(replace(phonons.plus(pinned), dipoles=charged), tmp_path / "x.fc", (2, 2, 2))
    job = {"task": "cdw", "q": [[1e-5, 0, 0]], "phonons": {"force_constants": str(path)}}
    with collect_warnings() as warnings:
        read_phonons(path)
    assert ["add up to 0.4 e" in warnings[0], "from zero at Γ" in warnings[1]] == [True, True]
    mended = yuragi.run(job | {"phonons": job["phonons"] | {"sum_rule": True}}).summary["phonons_meV"][0]
    assert np.sort(np.abs(mended))[:3] == pytest.approx([0] * 3, abs=0.05)


def test_an_unknown_section_is_named(tmp_path):
    write_dyn_files(springs_of(skew_structure()), tmp_path, (2, 1, 1))
    first = tmp_path / "x.dyn1"
    first.write_text(first.read_text().replace("     Diagonalizing", "Quadrupoles\n 1 2 3\n Diagonalizing"))
    with pytest.warns(yuragi.errors.YuragiWarning, match="Quadrupoles"):
        read_phonons(first)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    phonons, text, xml = polar_crystal(), tmp_path_factory.mktemp("text"), tmp_path_factory.mktemp("xml")
    write_dyn_files(phonons, text, (1, 1, 1))
    write_xml_dyn_files(phonons, xml, (1, 1, 1))
    constants = write_q2r(phonons, text / "x.fc", (1, 1, 1)), write_xml_q2r(phonons, xml / "x.fc.xml", (1, 1, 1))
    return [*constants, text / "x.dyn1", xml / "x.dyn1.xml"]


@settings(max_examples=25)
@given(st.data())
def test_damage_to_a_polar_file_gives_a_refusal_or_finite_phonons(samples, data):
    for path in samples:
        with damaged(path, data):
            try:
                assert np.isfinite(read_phonons(path).energies(Q)).all()
            except InputError as error:
                assert str(error).endswith((".", "?"))


def test_a_file_that_is_cut_before_its_last_exponent_is_refused(tmp_path):
    head = "1 1 1 6.0 0 0 0 0 0\n1 'Al ' 24590.0\n1 1 0 0 0\nF\n1 1 1\n"
    text = head + "\n".join(f"{a} {b} 1 1\n1 1 1 1.00000000000E-12" for a in (1, 2, 3) for b in (1, 2, 3))
    (tmp_path / "x.fc").write_text(text)
    assert np.abs(read_phonons(tmp_path / "x.fc").energies(Q)).max() < 1e-6
    (tmp_path / "x.fc").write_text(text[:-4])
    with pytest.raises(InputError, match="truncated"):
        read_phonons(tmp_path / "x.fc")


def matdyn_energies(folder, structure, q, xml=""):
    """In eV, from q2r.x and matdyn.x. The latter takes the direction at Γ from the point before."""
    waves = "".join(
        "{:.12f} {:.12f} {:.12f}\n".format(*row) for row in q @ structure.reciprocal * ALAT * BOHR / (2 * np.pi)
    )
    inputs = {
        "q2r.x": f"&input fildyn='x.dyn{xml}', zasr='no', flfrc='x.fc' /\n",
        "matdyn.x": f"&input asr='no', flfrc='x.fc{xml}' /\n{len(q)}\n{waves}",
    }
    for program, text in inputs.items():
        for file in folder.glob("x.*"):  # version 6 cannot read back the ibrav = −12 that it writes
            file.write_text(file.read_text().replace("    2-1", "    2 -1"))
        subprocess.run([program], input=text, text=True, cwd=folder, capture_output=True, check=True)
    printed = re.findall(r"=\s*(\S+) \[cm-1", (folder / "matdyn.modes").read_text())
    return ENERGY["cm-1"] * np.array(printed, float).reshape(len(q), -1)


@pytest.mark.engines
@pytest.mark.parametrize(
    ("ibrav", "shape", "xml"),
    [*((ibrav, (3, 2, 2), "") for ibrav in LATTICES), (0, (2, 3, 1), ""), (0, (2, 3, 2), ".xml")],
)
def test_the_phonons_are_those_of_matdyn(ibrav, shape, xml, tmp_path):
    phonons = polar_crystal(crystal_of(ibrav) if ibrav else None, split=2.0)
    lattice = {"ibrav": ibrav, "celldm": CELLDM} if ibrav else {}
    listing = (write_xml_dyn_files if xml else write_dyn_files)(phonons, tmp_path, shape, **lattice)
    q = np.vstack([Q, np.zeros(3)])
    expected = matdyn_energies(tmp_path, phonons.structure, q, xml)
    for path in tmp_path / f"x.fc{xml}", listing:
        squares = np.sign(energies := read_phonons(path).energies(q, Q[-1])) * energies**2
        assert squares == pytest.approx(np.sign(expected) * expected**2, abs=2e-8)
