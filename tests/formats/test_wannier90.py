import gzip
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from materials import SHARED, needs_shared, random_model, symmetric_model

from yuragi import InputError, YuragiWarning
from yuragi.formats import read_wannier90, write_wannier90
from yuragi.models import find_symmetry, kanamori
from yuragi.units import BOHR

K = np.array([[0, 0, 0], [0.5, 0, 0], [0.1, 0.2, 0.3]])
CHAIN = "title\n1\n3\n2 1 2\n-1 0 0 1 1 -2.0 0.0\n0 0 0 1 1 0.5 0.0\n1 0 0 1 1 -2.0 0.0\n"


@pytest.fixture
def seed(tmp_path):
    write_wannier90(symmetric_model("d-p layer"), tmp_path / "dp")
    return tmp_path / "dp"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


@given(st.lists(st.integers(0, 1), max_size=3), st.integers(1, 3), st.integers(0, 99))
def test_a_written_model_reads_back(tmp_path_factory, more_sites, dimension, number):
    model, stem = random_model([0, 1, *more_sites], dimension, number), tmp_path_factory.mktemp("w") / "m"
    write_wannier90(model, stem)
    read = read_wannier90(stem)
    assert np.allclose(read.hamiltonian(K), model.hamiltonian(K), atol=1e-11)
    assert (read.sites == model.sites).all()


@pytest.mark.parametrize("packed", ["", ".gz", ".xz"])
@pytest.mark.parametrize("ending", ["_wsvec.dat", "_tb.dat"])
def test_a_model_is_not_written_beside_an_older_runs_files(tmp_path, ending, packed):
    (tmp_path / f"m{ending}{packed}").touch()
    with pytest.raises(InputError, match=f"m{ending} would be read together"):
        write_wannier90(symmetric_model("d-p layer"), tmp_path / "m")


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-le"),
        lambda text: text.replace("title", "銅酸化物の模型").encode("cp932"),
        lambda text: text.replace("title", "modèle à 5 Å").encode("latin-1"),
        lambda text: text.replace("title", "").replace(" ", "\t").encode(),
        lambda text: text.replace("-2.0", "-0.2D+01").replace("\n0 0", "\n\n0 0").rstrip().encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, saved):
    (tmp_path / "鎖 a_hr.dat").write_bytes(saved(CHAIN))
    assert np.allclose(read_wannier90(tmp_path / "鎖 a").energies(K)[:, 0], 0.5 - 2 * np.cos(2 * np.pi * K[:, 0]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1 0 0 1 1 -2.0 0.0\n0", "1 0 0 1 1 -2.5 0.0\n0", r"hr.dat:5: .*not Hermitian.*line 7"),
        ("0.5", "NaN", r":6: `NaN` is not a finite"),
        ("0.5", "*********", r":6: .*overflowed"),
        ("0.5 0.0\n1 0 0 1 1 -2.0 0.0\n", "0.5 0.0\n", r":6: .*truncated"),
        ("0.5 0.0\n1 0 0 1 1 -2.0 0.0\n", "0.5 0.0\n1 0 0 1", r":7: .*truncated"),
        ("0 0 0 1 1", "0 0 0 1 2", r":6: orbitals are counted from 1 to 1"),
        ("0 0 0 1 1", "1 0 0 1 1", r":7: .*listed twice"),
        ("2 1 2", "2 0 2", r":4: expected the degeneracies"),
    ],
)
def test_faults_are_located(tmp_path, old, new, message):
    (tmp_path / "c_hr.dat").write_text(CHAIN.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_wannier90(tmp_path / "c")


@given(
    st.sampled_from(["_hr.dat", ".win", "_centres.xyz"]), st.floats(0, 1), st.integers(0, 400), st.binary(max_size=3)
)
def test_damage_never_gives_a_traceback(tmp_path_factory, ending, where, length, junk):
    model, stem = random_model([0, 1], 1), tmp_path_factory.mktemp("w") / "m"
    path = next(path for path in write_wannier90(model, stem) if path.name.endswith(ending))
    content = path.read_bytes()
    at = int(where * len(content))
    path.write_bytes(content[:at] + junk + content[at + length :])
    try:
        read = read_wannier90(stem)
    except InputError as error:
        assert "m" + ending in str(error) or ending != "_hr.dat"
    else:
        assert read.size == 2


def test_wsvec_shares_a_term_among_its_images(tmp_path):
    (tmp_path / "c_hr.dat").write_text("t\n1\n2\n1 1\n-1 0 0 1 1 -1.0 0.0\n1 0 0 1 1 -1.0 0.0\n")
    (tmp_path / "c_wsvec.dat").write_text("## t\n-1 0 0 1 1\n2\n0 0 0\n0 2 0\n1 0 0 1 1\n2\n0 0 0\n0 -2 0\n")
    expected = -np.cos(2 * np.pi * 0.1) - np.cos(2 * np.pi * (0.1 - 0.4))
    assert read_wannier90(tmp_path / "c_wsvec.dat").energies(K)[2, 0] == pytest.approx(expected)
    edit(tmp_path / "c_wsvec.dat", "0 -2 0\n", "")
    with pytest.raises(InputError, match="truncated"):
        read_wannier90(tmp_path / "c")


def test_tb_file_brings_its_lattice_and_centres(tmp_path):
    def blocks(row):
        return "".join(
            f"\n{r} 0 0\n" + "".join(f"{a} {b} {row(r, a, b)}\n" for b in (1, 2) for a in (1, 2)) for r in (-1, 0, 1)
        )

    hamiltonian = blocks(lambda r, a, b: f"{-1.0 * (a != b and r in (0, a - b))} 0")
    positions = blocks(lambda r, a, b: f"{1.5 * (r == 0 and a == b == 2)} 0 0 0 0 0")
    (tmp_path / "c_tb.dat").write_text(f"t\n3 0 0\n0 9 0\n0 0 9\n2\n3\n1 1 1\n{hamiltonian}{positions}")
    model = read_wannier90(tmp_path / "c")
    assert np.allclose(model.structure.xyz[model.sites], [[0, 0, 0], [1.5, 0, 0]])
    assert np.allclose(model.energies(K)[:, 1], 2 * np.cos(np.pi * K[:, 0]))


def test_a_function_centred_in_another_cell_joins_its_atom(tmp_path):
    """Otherwise U would act between orbitals of different atoms."""
    model = random_model([0, 0])
    write_wannier90(model.relabelled(np.array([[0, 0, 0], [-1, 0, 0]])), tmp_path / "m")
    lines = (tmp_path / "m_centres.xyz").read_text().split("\n")
    lines[3] = "X " + " ".join(map(str, model.structure.xyz[0] + model.structure.cell[0] + 0.02))
    (tmp_path / "m_centres.xyz").write_text("\n".join(lines))
    assert np.allclose(read_wannier90(tmp_path / "m").hamiltonian(K), model.hamiltonian(K))


def test_projections_place_and_name_the_functions_in_wannier90s_order(tmp_path):
    write_wannier90(symmetric_model("t2g layer"), tmp_path / "m")
    (tmp_path / "m_centres.xyz").unlink()
    (tmp_path / "m.win").write_text(
        "Num_Wann : 3 ! three\nBegin Unit_Cell_Cart\nBohr\n7.d0 0 0\n0 7 0\n0 0 20\nEnd Unit_Cell_Cart\n"
        "begin atoms_frac\nsr .5 .5 .5\nRu 0 0 0\nend atoms_frac\nBeginProjections\nru : dxy; "
        "l=2,mr=2,3\nend projections"
    )
    model = read_wannier90(tmp_path / "m")
    assert model.labels == ("Ru:dxz", "Ru:dyz", "Ru:dxy")
    assert model.structure.cell[0, 0] == pytest.approx(7 * BOHR)


def test_names_must_agree_with_the_centres(seed):
    assert read_wannier90(seed, orbitals=["Cu:dx2-y2", "O:px", "O_y:py"]).labels == ("Cu:dx2-y2", "O1:px", "O_y:py")
    for names, message in (["O1:px", "Cu:s", "O2:py"], "centred on `Cu`"), (["Cu:d"], "5 are named"):
        with pytest.raises(InputError, match=message):
            read_wannier90(seed, orbitals=names)


def test_an_interaction_is_refused_where_sites_are_unknown(seed):
    for ending in ".win", "_centres.xyz":
        seed.with_name("dp" + ending).unlink()
    with pytest.raises(InputError, match="which site each orbital is on"):
        kanamori(read_wannier90(seed), 1)
    assert len(kanamori(read_wannier90(seed, orbitals=["Cu:a", "O1:b", "O2:c"]), 1).shells) == 3


def test_the_lattice_is_inferred_from_bare_hoppings(tmp_path):
    write_wannier90(symmetric_model("trigonal prism"), tmp_path / "m")
    for ending in ".win", "_centres.xyz":
        (tmp_path / f"m{ending}").unlink()
    assert find_symmetry(read_wannier90(tmp_path / "m", orbitals=["Ta:a", "Ta:b", "Ta:c"])).group.name == "D3h"


def test_arbitrary_phases_are_removed(tmp_path):
    model, phases = symmetric_model("trigonal prism"), np.exp([0, 1j, 2.5j])
    write_wannier90(replace(model, hoppings=phases[:, None] * model.hoppings * phases.conj()), tmp_path / "m")
    with pytest.warns(YuragiWarning, match="phases"):
        read = read_wannier90(tmp_path / "m")
    assert np.allclose(np.abs(read.hoppings.real), np.abs(model.hoppings))


def test_spinors_are_refused(seed):
    edit(seed.with_suffix(".win"), "num_wann", "spinors = .TRUE.\nnum_wann")
    with pytest.raises(InputError, match="spin-orbit"):
        read_wannier90(seed)


@needs_shared
@pytest.mark.parametrize(
    ("name", "energies", "group"),
    [
        ("sr2ruo4/sro", [11.97263, 12.11530, 12.28603], "D4h"),
        ("srvo3/srvo3", [12.26767, 12.75659, 12.83477], "Oh"),
        ("nickelate/wannier_hr.dat", [1.07111], None),
        ("nickelate/1Band_t_tp_tpp_hr.dat", [-0.72558], "D4h"),
        ("si_valence/Si2_valence", [-4.95930, 2.76087, 4.07574, 5.19322], "Oh"),
        ("si_sp3/silicon", [-4.93325, 2.88462, 3.78594], "Oh"),
    ],
)
def test_other_peoples_files(name, energies, group):
    path = SHARED / "data" / "wannier" / name
    assert read_wannier90(path, as_written=True).energies(K)[2, : len(energies)] == pytest.approx(energies, abs=2e-5)
    assert group is None or find_symmetry(read_wannier90(path), 5e-3).group.name == group
