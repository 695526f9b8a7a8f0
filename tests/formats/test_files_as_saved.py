"""Every kind of text input, saved in every usual way, gives the result of the clean file."""

import gzip
import lzma
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import ase.io
import numpy as np
import pytest
from crystals import random_crystal, soft_springs
from damage import damaged
from hypothesis import given
from hypothesis import strategies as st
from magnets import random_magnet
from materials import CRYSTALS, SQUARE_JOB, random_model

import yuragi
from yuragi import InputError, formats
from yuragi.files import csv_text, read_bytes
from yuragi.first_principles.pseudopotentials import pseudopotentials
from yuragi.formats.columns import read_headed_columns
from yuragi.formats.phonopy_files import phonopy_yaml
from yuragi.formats.tables import read_table
from yuragi.jobs.job_file import read_job
from yuragi.models import Mesh, SingleIon, Supercell


def magnet(seed):
    """With an anisotropy that both programs can hold."""
    model, uniaxial = random_magnet(seed, 1), SingleIon().plus_uniaxial(1e-3, [0, 1, 1])
    return replace(model, spins=tuple(own._replace(anisotropy=uniaxial) for own in model.spins), field=(0, 0, 0))


def with_tabs(text):
    return re.sub(r"(?<=\d) +(?=[-\d])", "\t", text)


WAYS = {
    "a mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "Shift-JIS": lambda text: text.replace("TITLE", "酸化銅の表").encode("cp932"),
    "Latin-1": lambda text: text.replace("TITLE", "Ångström é").encode("latin-1"),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "tabs and blank lines at the end": lambda text: (with_tabs(text) + "\n \n").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
}
TRANSFER = "TITLE\n2\n3\n1 1 1\n1 0 0 1 2 0.5 0.0\n-1 0 0 2 1 0.5 0.0\n0 0 0 1 1 1.25 0.0\n"


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """Each file, and what reads its numbers."""
    folder = tmp_path_factory.mktemp("my 銅 files")
    texts = {
        "job.toml": "# TITLE\n" + SQUARE_JOB,
        "table.csv": "TITLE\nName,Energy (meV)\nFM,1.5\nAF,-2.25\n",
        "columns.dat": "TITLE\n1.0 2.5\n2.0 3.5\n3.0 1.25\n",
        "transfer.dat": TRANSFER,
        "Si.upf": '<UPF version="2.0.1">TITLE\n<PP_HEADER z_valence="4.0" wfc_cutoff="20.5"/>\n',
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    for name in "POSCAR", "a.cif", "a.extxyz":
        ase.io.write(folder / name, CRYSTALS["glide layer"][0].to_ase())
    readers = {
        "job.toml": lambda path: [read_job(path).get("mesh")],
        "table.csv": lambda path: [row.energy("energy") for row in read_table(path)],
        "columns.dat": lambda path: read_headed_columns(path)[0],
        "transfer.dat": lambda path: formats.read_hwave(path).hoppings,
        "Si.upf": lambda path: pseudopotentials(folder, ["Si"])["Si"].cutoffs,
    } | dict.fromkeys(("POSCAR", "a.cif", "a.extxyz"), lambda path: formats.read_structure(path).xyz)
    found = {folder / name: read for name, read in readers.items()}
    for path in formats.write_wannier90(random_model([0, 1], 1), folder / "模型"):
        found[path] = lambda path: formats.read_wannier90(folder / "模型").hoppings
    for path in formats.write_uppasd(magnet(0), folder):
        found[path] = lambda path: formats.read_spins(folder / "inpsd.dat").exchange
    for path in formats.write_vampire(magnet(0), folder):
        found[path] = lambda path: formats.read_spins(path).exchange
    return found


@pytest.mark.parametrize("way", WAYS)
def test_the_same_numbers(samples, way):
    for path, read in samples.items():
        clean, text = read(path), path.read_text("utf-8")
        path.write_bytes(WAYS[way](text))
        try:
            assert np.array_equal(read(path), clean), path.name
        finally:
            path.write_text(text, "utf-8")


def test_fortrans_numbers(samples):
    for path, read in samples.items():
        if path.name.endswith((".dat", "POSCAR", "jfile")) and path.name != "inpsd.dat":
            clean, text = read(path), path.read_text("utf-8")
            path.write_text(re.sub(r"(\d\.\d+)(?:e([-+]\d+))?", lambda own: f"{own[1]}D{own[2] or '+00'}", text))
            assert np.array_equal(read(path), clean), path.name
            *head, last = re.split(r"(-?\d+\.\d+)", text, maxsplit=2)
            path.write_text("".join(head[:-1]) + "*******" + last)
            with pytest.raises(InputError, match="overflowed"):
                read(path)
            path.write_text(text, "utf-8")


@given(st.data())
def test_damage_is_refused_by_name_or_leaves_finite_numbers(samples, data):
    for path, read in list(samples.items())[1:8]:  # the others have such a test beside their own
        with damaged(path, data):
            try:
                assert np.isfinite(read(path)).all()
            except InputError as error:
                assert path.name in str(error)


@given(st.integers(0, len(TRANSFER)), st.sampled_from([" x ", " nan ", " 1 2 ", ","]))
def test_a_stray_word_among_numbers_is_never_misread(tmp_path_factory, place, junk):
    path = tmp_path_factory.mktemp("stray") / "transfer.dat"
    path.write_text(TRANSFER)
    clean = formats.read_hwave(path).hoppings
    path.write_text(TRANSFER[:place] + junk + TRANSFER[place:])
    with suppress(InputError):
        assert np.array_equal(formats.read_hwave(path).hoppings, clean)


@pytest.mark.parametrize(
    "content", [b"1" * 2_000_001, gzip.compress(b"1" * 10**7), lzma.compress(b"1" * 10**7)], ids=len
)
def test_a_file_over_its_limit_is_refused(tmp_path, content):
    (tmp_path / "large").write_bytes(content)
    with pytest.raises(InputError, match="over the limit of 2 MB"):
        read_bytes(tmp_path / "large", 2 * 10**6)


WORDS = st.text("ab ,;\"'銅é=+@", min_size=1).map(lambda own: f"x{own}x")


@given(st.lists(st.tuples(WORDS, st.floats(-1e6, 1e6)), min_size=1, max_size=5))
def test_a_written_table_reads_back(tmp_path_factory, rows):
    path = tmp_path_factory.mktemp("table") / "a.csv"
    path.write_text(csv_text([{"name": name, "energy_eV": energy} for name, energy in rows]), "utf-8")
    assert [(row.text("name"), row.energy("energy")) for row in read_table(path)] == rows


@given(st.integers(0, 1000), st.sampled_from([formats.write_uppasd, formats.write_vampire]))
def test_a_written_spin_model_reads_back(tmp_path_factory, seed, write):
    model = magnet(seed)
    again = formats.read_spins(write(model, tmp_path_factory.mktemp("spins"))[0])
    spins = np.random.default_rng(seed).normal(size=(model.size, 3))
    assert again.energy(spins) == pytest.approx(model.energy(spins), rel=1e-7)


@given(st.integers(0, 5), st.sampled_from([(1, 1, 1), (2, 1, 1), (1, 2, 3)]))
def test_written_phonons_read_back(tmp_path_factory, seed, counts):
    phonons, path = soft_springs(random_crystal(seed)), tmp_path_factory.mktemp("phonons") / "p.yaml"
    path.write_text(phonopy_yaml(phonons, Supercell(np.array(counts))))
    q = Mesh(counts).points
    assert formats.read_phonons(path).on(phonons.structure).at(q) == pytest.approx(phonons.at(q), abs=1e-9)


def test_a_device_is_no_file():
    with pytest.raises(InputError, match="a device"):
        read_bytes(Path("/dev/null"))


@pytest.mark.parametrize(
    "text",
    [
        "Table 2\n1,5;-2\n3;4,25",
        '"x","y"\n"1.5","-2"\n"3","4.25"',
        "2026 run of NiO\n1,5\t-2\n3\t4,25",
        "１.５ -2\n3,4.25",
    ],
)
def test_columns_as_spreadsheets_save_them(tmp_path, text):
    (tmp_path / "a").write_text(text, "utf-8")
    assert read_headed_columns(tmp_path / "a")[0].tolist() == [[1.5, -2], [3, 4.25]]


@pytest.mark.parametrize("row", range(3))
@pytest.mark.parametrize("damage", ["n/a 2.5", "inf 2.5", "#DIV/0! 2.5", "1.5 x", "**** 2.5"])
def test_a_damaged_row_is_never_dropped(tmp_path, row, damage):
    (tmp_path / "a").write_text("\n".join(["x y", *["1.5 2.5"] * row, damage, *["1.5 2.5"] * (2 - row)]))
    with pytest.raises(InputError, match=f"a:{row + 2}: "):
        read_headed_columns(tmp_path / "a")


def test_the_header_of_an_equation_of_state_counts(tmp_path):
    rows, job = "-9.81;36\n-9.975;39\n-9.993;42\n-9.91;45\n".replace(".", ","), {"task": "equation-of-state"}
    (tmp_path / "a.csv").write_text("Energy (Ry);Volume\n" + rows)
    assert yuragi.run(job | {"file": tmp_path / "a.csv"}).summary["energy_eV"] == pytest.approx(-136.06, abs=0.02)
    (tmp_path / "a.csv").write_text("E;V (litre)\n" + rows)
    with pytest.raises(InputError, match="`litre` is not known"):
        yuragi.run(job | {"file": tmp_path / "a.csv"})


def test_a_spreadsheets_error_is_no_comment(tmp_path):
    (tmp_path / "a.csv").write_text("# a note\n\n# another\nx,y\n#REF!,1\n2,3\n")
    with pytest.raises(InputError, match="csv:5: x: `#REF!`"):
        read_table(tmp_path / "a.csv")[0].number("x")
