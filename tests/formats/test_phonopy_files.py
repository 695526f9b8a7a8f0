import numpy as np
import phonopy
import pytest
from damage import damaged
from hypothesis import given, settings
from hypothesis import strategies as st
from phonopy.file_IO import write_BORN, write_FORCE_CONSTANTS, write_force_constants_to_hdf5, write_FORCE_SETS
from phonopy.interface.calculator import calculator_info
from polar import Q, phonopy_energies, phonopy_model, polar_crystal, rows, skew_structure, springs_of

import yuragi
from yuragi import InputError
from yuragi.errors import YuragiWarning, collect_notes, collect_warnings
from yuragi.formats import read_phonons
from yuragi.formats.phonopy_files import phonopy_yaml
from yuragi.models import Mesh, Structure, Supercell
from yuragi.models.dipoles import Dipoles
from yuragi.models.phonons import Spring, from_springs
from yuragi.units import BOHR

SKEW = np.array([[2, -1, 0], [1, 1, 0], [0, 1, 2]])
HEXAGONAL = np.array([[3.2, 0, 0], [-1.6, 1.6 * 3**0.5, 0], [0, 0, 5.2]])
SALT = Structure(2.8 * (1 - np.eye(3)), [[0, 0, 0], [0.5, 0.5, 0.5]], ["Na", "Cl"])
CUBE = Supercell(1 - 2 * np.eye(3)).repeat(SALT)
PAIR = Supercell([2, 1, 1])


def close(expected):
    return pytest.approx(expected, abs=2e-6)


def quietly(path, **options):
    """The phonons of a sound run, which draws no warning."""
    with collect_warnings() as warnings:
        phonons = read_phonons(path, **options)
    assert warnings == []
    return phonons


def write_constants(model, folder, atoms=None):
    constants = model.force_constants if atoms is None else model.force_constants[atoms]
    write_FORCE_CONSTANTS(constants, folder / "FORCE_CONSTANTS", atoms)
    return folder / "FORCE_CONSTANTS"


def write_cell(model, path):
    model.save(path, {"force_constants": False, "force_sets": False, "born_effective_charge": False})


def displace(model, **options):
    """Give the model the forces of its own constants."""
    constants = model.force_constants
    model.generate_displacements(**options)
    moves = np.array([cell.positions - model.supercell.positions for cell in model.supercells_with_displacements])
    model.forces = -np.tensordot(moves, constants, ([1, 2], [0, 2]))


def test_dipole_forces_are_phonopys_in_a_crystal_with_no_symmetry(tmp_path):
    model = phonopy_model(polar_crystal(), SKEW, "qe")
    model.save(tmp_path / "p.yaml", {"force_constants": True})
    phonons = quietly(tmp_path / "p.yaml")
    assert phonons.energies(Q) == close(phonopy_energies(model))
    assert phonons.energies([0, 0, 0], Q[0])[:, 3:] == close(phonopy_energies(model, [[0, 0, 0]], Q[0])[:, 3:])
    model.nac_params = None
    assert quietly(tmp_path / "p.yaml", dipoles=False).energies(Q) == close(phonopy_energies(model))


def test_a_born_file_is_completed_by_symmetry(tmp_path):
    places = [[0, 0, 0], [0.3, 0, 0.5], [0, 0.3, 0.5], [0.7, 0.7, 0.5]]
    structure = Structure(HEXAGONAL, places, ["Al", "O1", "O2", "O3"])
    model, turn = phonopy_model(springs_of(structure), np.diag([2, 2, 1])), np.diag([0.0, 0, 1])
    turn[:2, :2] = [[-0.5, -(0.75**0.5)], [0.75**0.5, -0.5]]
    oxygen = [power @ np.diag([-1.2, -0.5, -0.8]) @ power.T for power in (np.eye(3), turn, turn @ turn)]
    charges, dielectric = np.array([-sum(oxygen), *oxygen]), np.diag([3.0, 3, 4])
    write_BORN(model.primitive, charges, dielectric, tmp_path / "BORN")
    assert len((tmp_path / "BORN").read_text().splitlines()) == 4
    phonons = quietly(write_constants(model, tmp_path), unit_cell=structure, supercell=Supercell([2, 2, 1]))
    model.nac_params = {"born": charges, "dielectric": dielectric, "factor": 14.39965}
    assert phonons.dipoles.charges == pytest.approx(charges)
    assert phonons.energies(Q) == close(phonopy_energies(model))
    rounded = Structure(HEXAGONAL.round(3), places, structure.labels)
    again = quietly(tmp_path, unit_cell=rounded, supercell=[2, 2, 1])
    assert again.energies(Q) == pytest.approx(phonons.energies(Q), abs=2e-5)
    (tmp_path / "BORN").write_text("default\n" + rows(np.tile(np.eye(3).ravel(), (4, 1))))
    with pytest.raises(InputError, match="3 Born charges, but this crystal needs 2 or 4"):
        read_phonons(tmp_path, unit_cell=structure, supercell=Supercell([2, 2, 1]))


def test_what_we_write_for_phonopy_keeps_the_dipole_forces(tmp_path):
    phonons, mesh = polar_crystal(), Mesh((2, 1, 3))
    (tmp_path / "p.yaml").write_text(phonopy_yaml(phonons, Supercell(mesh.shape)))
    theirs, q = phonopy.load(tmp_path / "p.yaml", primitive_matrix="P"), mesh.points[1:]
    assert phonopy_energies(theirs, q - np.rint(q)) == close(phonons.energies(q))
    assert isinstance(read_phonons(tmp_path / "p.yaml").dipoles, Dipoles)


@pytest.mark.parametrize("calculator", sorted(calculator_info))
def test_every_calculators_units_come_from_the_job_or_from_the_file_beside(calculator, tmp_path):
    phonons = springs_of(skew_structure())
    model = phonopy_model(phonons, PAIR.matrix, calculator)
    path, cells = write_constants(model, tmp_path), {"unit_cell": phonons.structure, "supercell": PAIR}
    expected = close(phonopy_energies(model))
    assert quietly(path, calculator=calculator, cell=phonons.structure.cell, **cells).energies(Q) == expected
    write_cell(model, tmp_path / "phonopy_disp.yaml")
    assert quietly(path, **cells).energies(Q) == expected
    assert quietly(tmp_path).energies(Q) == expected


def test_units_that_nothing_states_are_noted_checked_and_taken_from_hints(tmp_path):
    phonons = springs_of(SALT)
    cells = {"unit_cell": SALT, "supercell": PAIR}
    with collect_notes() as notes:
        quietly(write_constants(phonopy_model(phonons, PAIR.matrix), tmp_path), **cells)
    assert "eV and Å were assumed" in notes["phonons"]
    for calculator, fault in ("wien2k", "stiff"), ("qe", "soft"):
        model = phonopy_model(phonons, PAIR.matrix, calculator)
        with pytest.warns(YuragiWarning, match=f"too {fault}.*`calculator`"):
            read_phonons(write_constants(model, tmp_path), **cells)
    (tmp_path / "BORN").write_text("2.0\n" + rows([np.eye(3).ravel(), np.zeros(9), np.zeros(9)]))
    assert quietly(tmp_path, **cells).energies(Q) == close(phonopy_energies(model))


def test_files_that_contradict_the_job(tmp_path):
    model = phonopy_model(springs_of(SALT), PAIR.matrix, "qe")
    path = write_constants(model, tmp_path)
    write_cell(model, tmp_path / "phonopy.yaml")
    with pytest.raises(InputError, match=r"calculator elk has hartree.*phonopy\.yaml has Ry"):
        read_phonons(path, calculator="elk")
    with pytest.raises(InputError, match="another order"):
        read_phonons(path, unit_cell=Structure(SALT.cell, SALT.positions, ["Cl", "Na"]), supercell=PAIR)
    in_bohr = Structure(SALT.cell / BOHR, SALT.positions, SALT.labels)
    assert quietly(path, unit_cell=in_bohr, supercell=PAIR).structure.cell == pytest.approx(SALT.cell)


@pytest.mark.parametrize("kind", ["full", "compact", "forces"])
@pytest.mark.parametrize("structure", [skew_structure(), SALT, Structure(HEXAGONAL, [[0, 0, 0]], ["Mg"])])
def test_a_skew_supercell_may_be_given_either_way_round(structure, kind, tmp_path):
    model = phonopy_model(springs_of(structure), SKEW)
    expected = close(phonopy_energies(model))
    if kind == "forces":
        displace(model)
        write_FORCE_SETS(model.dataset, tmp_path / "FORCE_SETS")
    else:
        write_constants(model, tmp_path, model.primitive.p2s_map if kind == "compact" else None)
    for matrix in SKEW, SKEW.T:
        assert (
            quietly(tmp_path, unit_cell=structure, supercell=Supercell(matrix), cell=structure.cell).energies(Q)
            == expected
        )


@pytest.mark.parametrize("is_compact", [False, True])
def test_atoms_that_go_cell_by_cell_are_refused(is_compact, tmp_path):
    structure = skew_structure()
    model = phonopy_model(springs_of(structure), np.diag([3, 2, 1]))
    order = np.arange(12).reshape(2, 6).T.ravel()
    constants = model.force_constants[order][:, order]
    write_FORCE_CONSTANTS(constants[:2] if is_compact else constants, tmp_path / "FORCE_CONSTANTS")
    with pytest.raises(InputError, match="another order"):
        read_phonons(tmp_path, unit_cell=structure, supercell=Supercell([3, 2, 1]))


def test_a_yaml_file_may_list_its_supercell_in_any_order(tmp_path):
    import yaml

    model = phonopy_model(springs_of(skew_structure()), np.diag([3, 2, 1]))
    model.save(tmp_path / "p.yaml", {"force_constants": True})
    content, order = yaml.safe_load((tmp_path / "p.yaml").read_text()), np.random.default_rng(0).permutation(12)
    content["supercell"]["points"] = [content["supercell"]["points"][atom] for atom in order]
    content["force_constants"]["elements"] = model.force_constants[order][:, order].reshape(-1, 3, 3).tolist()
    (tmp_path / "p.yaml").write_text(yaml.safe_dump(content))
    assert quietly(tmp_path / "p.yaml").energies(Q) == close(phonopy_energies(model))


@pytest.mark.parametrize("primitive", ["P", "F"])
def test_compact_constants_serve_the_primitive_and_the_conventional_cell(primitive, tmp_path):
    phonons = springs_of(SALT)
    model = phonopy_model(phonons, np.diag([2, 2, 2]), primitive=primitive, unit=CUBE)
    # As from a script, which numbers the rows from 1.
    write_FORCE_CONSTANTS(model.force_constants[model.primitive.p2s_map], tmp_path / "FORCE_CONSTANTS")
    cells = {"unit_cell": CUBE, "supercell": Supercell([2, 2, 2])}
    assert quietly(tmp_path, **cells, cell=SALT.cell).energies(Q) == close(phonons.energies(Q))
    folded = phonons.energies(Mesh.of_supercell(1 - 2 * np.eye(3)).points)
    assert quietly(tmp_path, **cells, cell=CUBE.cell).energies([0, 0, 0])[0] == close(np.sort(folded.ravel()))


def test_axes_that_phonopy_changes_are_warned_of(tmp_path):
    structure = skew_structure()
    model = phonopy_model(springs_of(structure), PAIR.matrix, primitive="auto")
    with pytest.warns(YuragiWarning, match="standard ones"):
        phonons = read_phonons(write_constants(model, tmp_path), unit_cell=structure, supercell=PAIR)
    assert phonons.energies(Q) == close(phonopy_energies(model))


def test_a_slightly_distorted_cell_keeps_the_positions_that_its_constants_belong_to(tmp_path):
    structure = Structure(HEXAGONAL, [[0, 0, 0], [0.3345, 2 / 3, 0.5]], ["W", "C"])
    model = phonopy_model(from_springs(structure, [Spring(("W", "C"), 3, 0.6, distance=3.19)]), np.diag([2, 2, 1]))
    structure.to_ase().write(tmp_path / "POSCAR")
    path = write_constants(model, tmp_path)
    phonons = read_phonons(path, unit_cell=tmp_path / "POSCAR", supercell=Supercell([2, 2, 1]), cell=HEXAGONAL)
    assert phonons.structure.positions == pytest.approx(structure.positions)
    assert phonons.energies(Q) == close(phonopy_energies(model))


def test_hdf5_states_its_own_unit(tmp_path):
    phonons = springs_of(SALT)
    model, path = phonopy_model(phonons, PAIR.matrix, "abinit"), tmp_path / "force_constants.hdf5"
    home = model.primitive.p2s_map
    write_force_constants_to_hdf5(model.force_constants[home], path, home, "eV/angstrom.au")
    assert quietly(path, unit_cell=phonons.structure, supercell=PAIR).energies(Q) == close(phonopy_energies(model))
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(InputError, match="truncated"):
        read_phonons(path, unit_cell=phonons.structure, supercell=PAIR)


@pytest.mark.parametrize("options", [{}, {"number_of_snapshots": 8, "distance": 0.03, "random_seed": 1}])
def test_a_runs_folder_with_its_forces_and_charges(options, tmp_path):
    model = phonopy_model(polar_crystal(), np.diag([2, 2, 1]), "qe")
    expected = phonopy_energies(model)
    write_BORN(model.primitive, model.nac_params["born"], model.nac_params["dielectric"], tmp_path / "BORN")
    displace(model, **options)
    write_cell(model, tmp_path / "phonopy_disp.yaml")
    with pytest.raises(InputError, match="phonopy -f"):
        read_phonons(tmp_path)
    write_FORCE_SETS(model.dataset, tmp_path / "FORCE_SETS")
    assert quietly(tmp_path / "FORCE_SETS").energies(Q) == close(expected)
    result = yuragi.run({"task": "cdw", "q": Q.tolist(), "phonons": {"force_constants": str(tmp_path)}})
    assert np.array(result.summary["phonons_meV"]) == pytest.approx(1e3 * expected, abs=2e-3)


def test_forces_with_a_rounded_cell_or_in_another_order(tmp_path):
    exact, rounded = (Structure(HEXAGONAL, [[0, 0, 0], [x, 1 - x, 0.5]], ["W", "C"]) for x in (1 / 3, 0.333))
    model, supercell = phonopy_model(springs_of(exact), np.diag([2, 2, 1])), Supercell([2, 2, 1])
    expected = phonopy_energies(model)
    displace(model)
    write_FORCE_SETS(model.dataset, tmp_path / "FORCE_SETS")
    assert read_phonons(tmp_path, unit_cell=rounded, supercell=supercell).energies(Q) == close(expected)
    model.forces = model.forces[:, np.arange(8).reshape(2, 4).T.ravel()]
    write_FORCE_SETS(model.dataset, tmp_path / "FORCE_SETS")
    with pytest.warns(YuragiWarning, match="another order"):
        read_phonons(tmp_path, unit_cell=exact, supercell=supercell)


def test_displacements_that_are_too_few_for_a_rounded_cell_leave_no_zeros(tmp_path):
    # Rounded, wurtzite keeps its two kinds of atom but loses the threefold axis that completes their displacements.
    places = np.array([[1 / 3, 2 / 3, 0], [2 / 3, 1 / 3, 0.5], [1 / 3, 2 / 3, 0.382], [2 / 3, 1 / 3, 0.882]])
    exact = Structure(HEXAGONAL, places, ["Zn1", "Zn2", "O1", "O2"])
    rounded = Structure(HEXAGONAL.round(3), places.round(3), exact.labels)
    model, supercell = phonopy_model(springs_of(exact), np.diag([2, 2, 1])), Supercell([2, 2, 1])
    expected = phonopy_energies(model)
    displace(model, is_plusminus=False)
    write_FORCE_SETS(model.dataset, tmp_path / "FORCE_SETS")
    with collect_warnings():
        phonons = read_phonons(tmp_path, unit_cell=rounded, supercell=supercell, cell=HEXAGONAL)
    assert phonons.energies(Q) == close(expected)

    displace(model := phonopy_model(springs_of(exact), np.diag([2, 2, 1])), is_diagonal=False, is_plusminus=False)
    write_FORCE_SETS(model.dataset | {"first_atoms": model.dataset["first_atoms"][:-1]}, tmp_path / "FORCE_SETS")
    with pytest.raises(InputError, match="too few"):
        read_phonons(tmp_path, unit_cell=exact, supercell=supercell)


def test_cells_counted_with_the_last_axis_fastest_are_seen_with_no_symmetry_to_help(tmp_path):
    structure = skew_structure()
    model = phonopy_model(springs_of(structure), np.diag([2, 1, 2]))
    order = np.arange(8).reshape(2, 2, 2).swapaxes(1, 2).ravel()
    write_FORCE_CONSTANTS(model.force_constants[order][:, order], tmp_path / "FORCE_CONSTANTS")
    with pytest.warns(YuragiWarning, match="last axis fastest"):
        read_phonons(tmp_path, unit_cell=structure, supercell=Supercell([2, 1, 2]), cell=structure.cell)


@pytest.mark.parametrize(
    ("old", "new", "word"),
    [("\nnac:\n", '\nnac:\n  method: "Wang"\n', "Wang"), ("\nnac:\n", "\nquadrupoles: 1\nnac:\n", "quadrupoles")],
)
def test_what_is_not_used_is_warned_of_in_python_too(old, new, word, tmp_path):
    (tmp_path / "p.yaml").write_text(phonopy_yaml(polar_crystal(), PAIR).replace(old, new))
    with pytest.warns(YuragiWarning, match=word):
        read_phonons(tmp_path / "p.yaml")


@pytest.fixture(scope="module")
def run_folder(tmp_path_factory):
    folder, model = tmp_path_factory.mktemp("run"), phonopy_model(polar_crystal(), PAIR.matrix)
    write_constants(model, folder)
    write_BORN(model.primitive, model.nac_params["born"], model.nac_params["dielectric"], folder / "BORN")
    displace(model)
    write_cell(model, folder / "phonopy_disp.yaml")
    write_FORCE_SETS(model.dataset, folder / "FORCE_SETS")
    return folder


@settings(max_examples=10)
@given(st.data())
def test_damage_to_a_run_gives_a_refusal_or_finite_phonons(run_folder, data):
    for path in sorted(run_folder.iterdir()):
        with damaged(path, data):
            try:
                phonons = read_phonons(path if path.name == "FORCE_SETS" else run_folder)
                assert np.isfinite(phonons.energies(Q)).all()
            except InputError as error:
                assert str(error).endswith((".", "?"))
