import tarfile

import numpy as np
import pytest
from crystals import chain, random_crystal, soft_springs
from damage import damaged
from hypothesis import given
from hypothesis import strategies as st
from materials import SHARED, needs_shared

import yuragi
from yuragi import InputError
from yuragi.cdw import Crystal, Response, unscreened
from yuragi.errors import YuragiWarning
from yuragi.formats import read_alpha2f, read_epw, read_epw_run, read_phonons, read_skf, read_structure, write_wannier90
from yuragi.formats.epw import hoppings_as_in_epw
from yuragi.formats.espresso_text import bravais_cell
from yuragi.models import Mesh, Structure, Supercell
from yuragi.units import BOHR, ENERGY, HARTREE

DATA = SHARED / "data/cdw"
UNIT = ENERGY["Ry"] / BOHR**2
Q = np.random.default_rng(0).random((3, 3))


def rows(table):
    return "".join(" ".join(f"{x:.12g}" for x in row) + "\n" for row in np.atleast_2d(table))


def header(phonons, basis=""):
    structure = phonons.structure
    species = "".join(
        f"{i} '{name} ' {mass * 911.444243}\n"
        for i, name, mass in zip((1, 2), structure.labels, phonons.masses, strict=True)
    )
    atoms = rows(np.column_stack([[1, 2], [1, 2], structure.xyz / BOHR / 5]))
    return f"2 2 0 5.0 0 0 0 0 0\n{basis}{rows(structure.cell / BOHR / 5)}{species}{atoms}"


def write_ifc(phonons, path, mesh):
    terms = np.fft.ifftn(phonons.at(mesh.points).reshape(*mesh.shape, 2, 3, 2, 3), axes=(0, 1, 2)).real / UNIT
    text = header(phonons) + "F\n" + rows(mesh.shape)
    for a, b, i, j in np.ndindex(3, 3, 2, 2):
        text += rows(np.add([a, b, i, j], 1)) + rows(np.column_stack([mesh.steps + 1, terms[..., i, a, j, b].ravel()]))
    path.write_text(text)
    return path


def write_dyn(phonons, stem, mesh):
    stem.with_name("dyn0").write_text(rows(mesh.shape) + "1\n")
    text = "Dynamical matrix file\n\n" + header(phonons, "Basis vectors\n")
    for q, matrix in zip(mesh.points, phonons.at(mesh.points).reshape(-1, 2, 3, 2, 3) / UNIT, strict=True):
        cartesian = q @ np.linalg.inv(phonons.structure.cell / BOHR / 5).T
        text += f"Dynamical  Matrix in cartesian axes\nq = ( {rows(cartesian)[:-1]} )\n"
        text += "".join(f"{i + 1} {j + 1}\n" + rows(matrix[i, :, j].copy().view(float)) for i, j in np.ndindex(2, 2))
    stem.with_name("dyn1").write_text(text)
    return stem


def write_epw(coupling, folder, extra=0.0):
    """Each cell is listed with the degeneracy 2, as the data then are doubled twice."""
    cells, n = coupling.cells, coupling.terms.shape[-1]
    data = np.zeros((len(cells), 6, len(cells), n, n), complex)
    data[len(cells) // 2, coupling.moves] = coupling.terms[0].transpose(1, 0, 3, 2)
    for r in range(len(cells)):
        data[r, coupling.moves, r] += coupling.terms[0, -1 - r].conj()
    data[0, 0, 1, 0, 0] += extra
    (4 * data * BOHR / ENERGY["Ry"]).tofile(folder / "epmatwp")
    (folder / "wigner.fmt").write_text(
        f"{len(cells)} 0 {len(cells)} 1 1\n" + "".join(rows([*R, 1.5]) + "2\n" for R in cells) * 2
    )
    return folder / "epmatwp", folder / "wigner.fmt"


def write_skf(path):
    r = 0.1 * np.arange(1, 60)
    table = np.zeros((59, 20))
    table[:, 9], table[:, 19] = -np.exp(-r), 0.1 * np.exp(-r)
    spline = "Spline\n2 5\n1 1 0\n1 3 0.16 -0.08 0.01 0\n3 5 0.04 -0.04 0.01 0 0 0\n"
    path.write_text("0.1, 60\n0 0 -0.2, 4*0.0 0 0 1\n1.0, 19*0.0\n20*1.0,\n" + rows(table[1:]) + spline)
    return path


@pytest.mark.parametrize("write", [write_ifc, write_dyn])
def test_espressos_files_give_short_springs_back_at_any_q(write, tmp_path):
    phonons = soft_springs(random_crystal(0))
    again = read_phonons(write(phonons, tmp_path / "dyn", Mesh((3, 4, 3))))
    assert again.at(Q) == pytest.approx(phonons.at(Q), abs=1e-8)
    assert again.masses == pytest.approx(phonons.masses)


def test_force_constants_follow_another_description_of_the_crystal_and_refuse_another_cell():
    phonons = soft_springs(random_crystal(0))
    mine = phonons.structure
    other = Structure(mine.cell, np.add(mine.positions[::-1], [[0.2, 1.1, 0], [0.2, 0.1, -2]]), mine.labels[::-1])
    assert phonons.on(other).energies(Q) == pytest.approx(phonons.energies(Q))
    assert list(phonons.on(other).masses) == [50, 30]
    for wrong in (
        Structure(1.05 * mine.cell, mine.positions, mine.labels),
        Structure(mine.cell, mine.positions * 0.8, mine.labels),
    ):
        with pytest.raises(InputError, match="another cell"):
            phonons.on(wrong)


@pytest.mark.parametrize(
    ("ibrav", "symbol"),
    {
        1: "Pm-3m",
        2: "Fm-3m",
        3: "Im-3m",
        -3: "Im-3m",
        4: "P6/mmm",
        5: "R-3m",
        -5: "R-3m",
        6: "P4/mmm",
        7: "I4/mmm",
        8: "Pmmm",
        9: "Cmmm",
        -9: "Cmmm",
        91: "Cmmm",
        10: "Fmmm",
        11: "Immm",
        12: "P2/m",
        -12: "P2/m",
        13: "C2/m",
        -13: "C2/m",
        14: "P-1",
    }.items(),
)
def test_espressos_lattices(ibrav, symbol):
    cell = bravais_cell(ibrav, np.array([1, 1.2, 1.55, 0.21, 0.13, 0.3]))
    assert Structure(4 * cell, [0, 0, 0], ["A"]).space_group.symbol == symbol
    assert abs(ibrav) != 5 or cell @ cell.T == pytest.approx(0.21 + 0.79 * np.eye(3))


@pytest.mark.parametrize(("extra", "kind"), [(0.0, "TwoCentre"), (1e-7, "Tabulated")])
def test_epws_coupling(extra, kind, tmp_path):
    coupling = random_crystal(1, overlap=0).coupling
    paths = write_epw(coupling, tmp_path, extra)
    again = read_epw(*paths, 9, 2)
    assert type(again).__name__ == kind
    assert again.at(Q[0]) == pytest.approx(coupling.at(Q[0]), abs=1e-6)
    with pytest.raises(InputError, match=r"epmatwp has \d+ bytes, but the Wigner-Seitz"):
        read_epw(*paths, 8, 2)


def test_hoppings_go_to_the_images_that_epws_coupling_has(tmp_path):
    """Orbitals at 0 and 0.4 in a ring of two cells: from the first to the second, R = −1 is nearer than R = 1."""
    cells = np.array([[-1, 0, 0], [0, 0, 0], [1, 0, 0]])
    hoppings = np.array([[[0.5, 1], [1, 0.25]], [[0, 3], [3, 0]], [[0.5, 1], [1, 0.25]]], complex)
    wigner = tmp_path / "wigner.fmt"
    wigner.write_text("3 0 0 1 1\n-1 0 0 1.0\n2\n0 0 0 0.0\n1\n1 0 0 1.0\n2\n")
    assert hoppings_as_in_epw(cells, hoppings, wigner)[1] == pytest.approx(hoppings)
    wigner.write_text("3 0 0 2 1\n-1 0 0 1.0\n2 1\n0 2\n0 0 0 0.0\n1 1\n1 1\n1 0 0 1.0\n2 0\n1 2\n")
    new_cells, shared = hoppings_as_in_epw(cells, hoppings, wigner)
    assert new_cells == pytest.approx(cells)
    assert shared == pytest.approx(np.array([[[0.5, 2], [0, 0.25]], [[0, 3], [3, 0]], [[0.5, 0], [2, 0.25]]]))


def test_an_epw_run_gives_the_crystal_that_it_was_written_from(tmp_path):
    model = chain(overlap=0)
    phonons = soft_springs(model, 30)
    write_wannier90(model.hamiltonian, tmp_path / "run")
    files = write_epw(model.coupling, tmp_path)
    read = read_epw_run(tmp_path / "run", *files, phonons, electrons=model.hamiltonian.electrons)
    found, expected = (
        Crystal.of(electrons, phonons, bare=True).dynamics([12]).energies([0.25], 0.5) for electrons in (read, model)
    )
    assert found == pytest.approx(expected, rel=1e-5)


def hydrogen_chain(path):
    return read_skf([path], Structure(np.diag([2, 20, 20]), [0, 0, 0], ["H"]), ["H:s"])


def test_what_follows_a_table_is_used_known_to_be_harmless_or_named(tmp_path):
    path = write_skf(tmp_path / "H-H.skf")
    plain = path.read_text()
    for section in "RangeSep\nLC 0.3\n", "RangeSep\nCAM 0 0.2 0\n":
        path.write_text(plain + section)
        with pytest.raises(InputError, match="range-separated"):
            hydrogen_chain(path)
    path.write_text(plain + "RangeSep\nCAM 0.3 0 0\n<Documentation>\nAuthors\n</Documentation>\nDispersion\n1 2\n")
    with pytest.warns(YuragiWarning) as caught:
        hydrogen_chain(path)
    assert ["`Dispersion`" in str(warning.message) for warning in caught] == [True]


def test_a_table_with_f_columns_and_a_polynomial_repulsion_is_the_same_chain(tmp_path):
    plain, r = hydrogen_chain(write_skf(tmp_path / "H-H.skf")), 0.1 * np.arange(1, 60)
    table = np.zeros((59, 40))
    table[:, 19], table[:, 39], table[:, 0] = -np.exp(-r), 0.1 * np.exp(-r), 7.0
    head = "@ f\n0.1 60\n0 0 0 -0.2 5*0.0 0 0 0 1\n1.0 0.01 7*0.0 5.0 10*0.0\n"  # 0.01 (5 − r)², as the spline is
    (tmp_path / "H-H.skf").write_text(head + rows(table))
    extended = hydrogen_chain(tmp_path / "H-H.skf")
    assert extended.bands(Q)[0] == pytest.approx(plain.bands(Q)[0])
    assert extended.repulsion.at(Q)[:, 0, 0] == pytest.approx(plain.repulsion.at(Q)[:, 0, 0])


def test_a_table_of_exponentials_is_the_chain_that_they_describe(tmp_path):
    structure = Structure(np.diag([2, 20, 20]), [0, 0, 0], ["H"])
    model, r = read_skf([write_skf(tmp_path / "H-H.skf")], structure, ["H:s"]), 2 / BOHR
    t, s = -HARTREE * np.exp(-r), 0.1 * np.exp(-r)
    assert model.bands(np.zeros(3))[0][0, 0] == pytest.approx((-0.2 * HARTREE + 2 * t) / (1 + 2 * s))
    assert model.bonds.curvatures[0, 0, 0, 0] == pytest.approx(t / BOHR**2, rel=1e-5)
    assert model.repulsion.at([0.5, 0, 0])[0, 0, 0].real == pytest.approx(4 * 0.02 * HARTREE / BOHR**2)
    assert model.hamiltonian.electrons == 1


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        (
            "# Eliashberg function a2F (per both spin)\n#  frequencies in Rydberg\n1 0.1\n 5 5 5\n2 0.2\n 5 5 5\n3 "
            "0.3\n 5 5 5\n lambda = 1 Delta = 1\n",
            "Ry",
        ),
        ("# E(THz) 0.005 0.010\n1 0.1 9\n2 0.2 9\n3 0.3 9\n", "THz"),
        (
            " w[meV] a2f and integrated 2*a2f/w\n1 0.1 9\n2 0.2 9\n3 0.3 9\n Integrated el-ph coupling\n # 0.5 0.5\n "
            "Phonon smearing (meV)\n",
            "meV",
        ),
    ],
)
def test_alpha2f_files(text, unit, tmp_path):
    (tmp_path / "a").write_text(text)
    energies, values = read_alpha2f(tmp_path / "a")
    assert [*energies / ENERGY[unit], *values] == pytest.approx([1, 2, 3, 0.1, 0.2, 0.3])


def test_a_yaml_file_cannot_run_code(tmp_path):
    (tmp_path / "p.yaml").write_text(f"phonopy: !!python/object/apply:os.mkdir ['{tmp_path}/made']\n")
    with pytest.raises(InputError, match="phonopy cannot use"):
        read_phonons(tmp_path / "p.yaml")
    assert not (tmp_path / "made").exists()


def test_phonopys_own_frequencies(tmp_path):
    from phonopy import Phonopy
    from phonopy.structure.atoms import PhonopyAtoms

    phonons = soft_springs(random_crystal(0))
    mine = phonons.structure
    theirs = Phonopy(
        PhonopyAtoms(symbols=mine.labels, cell=mine.cell, scaled_positions=mine.positions % 1),
        [[3, 1, 0], [0, 3, 0], [0, 0, 3]],
        np.eye(3),
    )
    rng = np.random.default_rng(0)
    theirs.generate_displacements()
    theirs.forces = rng.normal(size=(len(theirs.supercells_with_displacements), 54, 3))
    theirs.produce_force_constants()
    theirs.symmetrize_force_constants()
    theirs.save(tmp_path / "p.yaml", {"force_constants": True})
    expected = np.array(theirs.run_qpoints(Q).frequencies)
    assert read_phonons(tmp_path / "p.yaml").energies(Q) / ENERGY["THz"] == pytest.approx(expected, rel=1e-5)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder, phonons = tmp_path_factory.mktemp("lattice"), soft_springs(random_crystal(0))
    hydrogen, paths = Structure(np.diag([2, 20, 20]), [0, 0, 0], ["H"]), write_epw(chain(0).coupling, folder)
    write_dyn(phonons, folder / "dyn", Mesh((1,)))
    (folder / "a2f").write_text("# meV\n1 0.1\n2 0.2\n3 0.3\n4 0\n")
    return {
        write_ifc(phonons, folder / "ifc", Mesh((1,))): read_phonons,
        folder / "dyn1": read_phonons,
        folder / "dyn0": read_phonons,
        paths[1]: lambda _: read_epw(*paths, 2, 2),
        write_skf(folder / "H-H.skf"): lambda path: read_skf([path], hydrogen, ["H:s"]),
        folder / "a2f": read_alpha2f,
    }


@given(st.data())
def test_damage_gives_a_refusal_or_a_model_and_never_a_traceback(samples, data):
    for path, read in samples.items():
        with damaged(path, data):
            try:
                assert read(path) is not None
            except InputError as error:
                assert str(error).endswith((".", "?"))


def tas2(**changes):
    stem = str(DATA / "TaS2/TaS2")
    phonons = {
        "force_constants": stem + "_bare.ifc",
        "bare": True,
        "coupling": {"epmatwp": stem + ".epmatwp", "wigner": stem + ".wigner"},
    }
    job = {
        "task": "cdw",
        "temperature": "0.02 eV",
        "mesh": [72, 72],
        "model": {"wannier90": stem, "electrons": 1},
        "phonons": phonons,
    }
    return job | changes


@needs_shared
def test_tas2():
    summary = yuragi.run(tas2(q=[[1 / 3, 0], [0.5, 0], [1 / 3, 1 / 3]], chi0_bands=[1])).summary
    assert summary["chi0_per_eV"] == pytest.approx([2.089758, 2.122161, 1.678749], abs=1e-5)
    expected = [[-38.31076, -6.81926], [-38.21700, -7.54578], [-42.48513, -6.07241]]
    assert np.array(summary["chi_eigenvalues_eV_per_A2"])[:, :2] == pytest.approx(np.array(expected), abs=1e-4)


@needs_shared
@pytest.mark.parametrize("name", ["TaS2", "MgB2"])
def test_epws_coupling_travels_to_a_later_step_unless_it_is_large(name, tmp_path, monkeypatch):
    keys = {"task": "cdw", "temperature": "0.2 eV", "mesh": [4, 4, 1], "q": [[0.25, 0]], "mesh_check": False}
    first = tas2(**keys)
    if name == "MgB2":  # its coupling reaches beyond two centres, and stays a table
        run = DATA.parent / "decks/epw/mgb2/out"
        coupling = {"epmatwp": run / "mgb2.epmatwp", "wigner": run / "wigner.fmt"}
        first["model"] = {"wannier90": run / "mgb2", "electrons": 8}
        first["phonons"] = {"force_constants": run / "mgb2.fc", "bare": True, "coupling": coupling}
    by_hand = yuragi.run(first, tmp_path, report=False).summary
    taken = yuragi.run(keys | {"model": {"result": tmp_path}, "phonons": {"result": tmp_path}}).summary
    assert taken["phonons_meV"][0] == pytest.approx(by_hand["phonons_meV"][0], abs=1e-9)
    if name == "MgB2":
        monkeypatch.setattr("yuragi.tables.crystal.LARGEST_COUPLING", 1e6)
        large = yuragi.run(first)
        assert large.products.coupling is None and "too large" in large.inferred["coupling"]


@needs_shared
def test_tas2_freed_of_its_own_screening_is_the_bare_file():
    model = yuragi.api.prepare(tas2())[0].problem.crystal.model
    bare = unscreened(read_phonons(DATA / "TaS2/TaS2.ifc"), model, Mesh((12, 12)), 0.02 * ENERGY["Ry"], "cold")
    assert bare.at(Q) == pytest.approx(read_phonons(DATA / "TaS2/TaS2_bare.ifc").at(Q), abs=1e-4)
    assert Response(model, Mesh((72, 72))).mu(0.02) == pytest.approx(0.011165, abs=1e-6)


@needs_shared
def test_tas2_relaxed():
    ordered = yuragi.run(tas2(mesh=[36, 36], q=[[1 / 3, 0]], ordered={"supercell": [3, 3, 1]})).summary["ordered"]
    assert ordered["energy_meV"] == pytest.approx(-14.259, abs=0.01)
    moves = np.sort(np.linalg.norm(ordered["displacements_A"][::3], axis=1))
    assert moves == pytest.approx(np.repeat([0.0625, 0.0821, 0.0903], 3), abs=5e-4)


@needs_shared
def test_real_force_constants(tmp_path):
    third = np.array([1 / 3, 0, 0])
    lowest = [1e3 * read_phonons(DATA / f"NbSe2/NbSe2_{name}.ifc").energies(third)[0, 0] for name in ("DFPT", "cDFPT")]
    assert lowest == pytest.approx([-14.832, 8.314], abs=5e-3)
    salt = read_phonons(
        DATA / "phonopy/NaCl_FORCE_CONSTANTS.gz",
        unit_cell=read_structure(DATA / "phonopy/NaCl_POSCAR"),
        supercell=Supercell([2, 2, 2]),
    )
    assert salt.energies([0.5, 0.5, 0])[0] / ENERGY["THz"] == pytest.approx(
        [2.4809, 2.4809, 4.1303, 4.8565, 4.8565, 5.1852], abs=5e-3
    )
    assert read_phonons(DATA / "phonopy/phonopy_SrTiO3.yaml.xz", dipoles=False).energies([0.5] * 3)[0, 0] / ENERGY[
        "THz"
    ] == pytest.approx(-2.633, abs=5e-3)
    with tarfile.open(DATA / "NbS2/dyn.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    phonons = read_phonons(tmp_path / "dyn")
    printed = [float(line.split()[-2]) for line in (tmp_path / "dyn2").read_text().splitlines() if "freq (" in line]
    assert phonons.energies([0, 1 / 12, 0])[0] / ENERGY["cm-1"] == pytest.approx(printed, abs=0.02)
    strongest = phonons.cells[np.argsort(-np.abs(phonons.constants[:, :3, 3:6]).max(axis=(1, 2)))[:3]]
    bonds = (strongest + phonons.structure.positions[1] - phonons.structure.positions[0]) @ phonons.structure.cell
    assert np.linalg.norm(bonds, axis=1) == pytest.approx(
        [2.486] * 3, abs=0.01
    )  # the wrong phase would put them further


@needs_shared
def test_graphene_from_dftb_tables():
    structure = {"cell": [[2.47, 0, 0], [-1.235, 1.235 * 3**0.5, 0], [0, 0, 20]]}
    structure["sites"] = [{"element": "C", "position": [x, 1 - x, 0]} for x in (1 / 3, 2 / 3)]
    model = {"skf": [str(DATA / "dftb/C-C.skf")], "orbitals": ["C:s", "C:p"]}
    job = {
        "task": "cdw",
        "temperature": "0.1 eV",
        "mesh": [18, 18],
        "q": [[0, 0]],
        "structure": structure,
        "model": model,
    }
    at_gamma, near = yuragi.run(job | {"q": [[0, 0], [1 / 18, 0]]}).summary["phonons_meV"]
    assert at_gamma[:3] == pytest.approx([0] * 3, abs=0.01)
    assert at_gamma[4] == pytest.approx(at_gamma[5])
    # Only a sheet free of stress has a flat flexural branch: the bands and the repulsion must balance at this length.
    assert abs(near[0]) < 0.1 * near[1]
