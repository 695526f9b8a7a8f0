"""Runs as Wannier90 leaves them. Each is made from a known model, by a Fourier sum over its mesh."""

from dataclasses import replace

import numpy as np
import pytest
from materials import CRYSTALS, random_model, symmetric_model

import yuragi
from yuragi import InputError, YuragiWarning
from yuragi.errors import collect_notes, collect_warnings
from yuragi.formats import read_wannier90, write_wannier90
from yuragi.models import Hopping, Orbital, TightBinding, find_symmetry, from_hoppings

K = np.array([[0.2, 0.1, 0], [0.37, 0.45, 0]])
LAYER, NAMES = CRYSTALS["d-p layer"][:2]
ROWS = [
    Hopping([0, 0], ["O1:px", "O1:px"], -2),
    Hopping([0, 0], ["Cu:dx2-y2", "O1:px"], 1.3),
    Hopping([0, 0], ["O1:px", "O2:py"], -0.6),
]
NEAR = from_hoppings(LAYER, NAMES, ROWS, expand=True)


def write_run(folder, model, side, shift=0.0, extra=""):
    """`_hr.dat`, `.win` and `_centres.xyz` for a mesh of side × side points, shifted by a fraction of a step."""
    write_wannier90(model, folder / "m")
    k = (np.indices((side, side, 1)).reshape(3, -1).T + np.array([shift, shift, 0])) / [side, side, 1]
    span = range(-(side // 2), side // 2 + 1)
    cells = np.array([[x, y, 0] for x in span for y in span])
    degeneracies = 2 ** (2 * np.abs(cells) == side)[:, :2].sum(axis=1)
    terms = np.einsum("rk,kab->rab", np.exp(-2j * np.pi * cells @ k.T), model.hamiltonian(k)) / len(k)
    lines = [" written on  1Jan2020 at 12:00:00", str(model.size), str(len(cells)), *map(str, degeneracies)]
    for (x, y, z), matrix in zip(cells, terms, strict=True):
        lines += [f"{x} {y} {z} {a + 1} {b + 1} {t.real:.9f} {t.imag:.9f}" for (a, b), t in np.ndenumerate(matrix)]
    (folder / "m_hr.dat").write_text("\n".join(lines) + "\n")
    with (folder / "m.win").open("a") as win:
        win.write(f"mp_grid : {side} {side} 1\nbegin kpoints\n{k[0, 0]} {k[0, 1]} 0\nend kpoints\n{extra}\n")
    return cells


@pytest.mark.parametrize(("side", "shift"), [(2, 0), (3, 0), (2, 0.5), (4, 0.5)])
def test_a_missing_wsvec_is_rebuilt(tmp_path, side, shift):
    write_run(tmp_path, NEAR, side, shift)
    with collect_warnings() as warnings:
        model = read_wannier90(tmp_path)
        assert find_symmetry(model).group.name == "D4h"
    assert np.allclose(model.hamiltonian(K), NEAR.hamiltonian(K), atol=1e-7)
    assert not warnings


def test_a_model_made_at_gamma_alone_disperses(tmp_path):
    structure = replace(LAYER, positions=[[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0]])
    names = ["Cu:s", "O1:s", "O2:s"]
    model = from_hoppings(structure, names, [Hopping([0, 0], names[:2], 1.0)], expand=True)
    write_run(tmp_path, model, 1)
    assert np.allclose(read_wannier90(tmp_path).energies(K), model.energies(K))
    assert np.allclose(read_wannier90(tmp_path, zone_centred=True).energies(K), model.energies([0, 0, 0]))


def test_bands_follow_a_wsvec_with_broken_ties_and_solvers_mend_it(tmp_path):
    cells = write_run(tmp_path, NEAR, 2)
    entries = [f"{x} {y} {z} {a + 1} {b + 1}\n1\n0 0 0\n" for x, y, z in cells for a, b in np.ndindex(3, 3)]
    (tmp_path / "m_wsvec.dat").write_text("## ties\n" + "".join(entries))
    listed = read_wannier90(tmp_path, zone_centred=True).energies(K)
    assert np.abs(listed - NEAR.energies(K)).max() > 0.1
    job = {"task": "bands", "mesh": [4, 4], "kpoints": K.tolist(), "model": {"wannier90": str(tmp_path)}}
    summary = yuragi.run(job).summary
    assert np.allclose(summary["energies_eV"], listed)
    assert summary["model"]["point_group"] == "D4h"
    with collect_notes() as notes:
        assert np.allclose(read_wannier90(tmp_path).energies(K), NEAR.energies(K))
    assert "2 × 2 × 1 mesh" in notes["images"]


def test_use_ws_distance_false_holds_for_the_bands_as_written(tmp_path):
    write_run(tmp_path, NEAR, 2, extra="use_ws_distance = .FALSE.")
    listed = read_wannier90(tmp_path, zone_centred=True).energies(K)
    assert np.allclose(read_wannier90(tmp_path, as_written=True).energies(K), listed)


def test_hoppings_made_by_hand_are_not_folded_by_a_nominal_mesh(tmp_path):
    write_wannier90(model := symmetric_model("d-p layer"), tmp_path / "m")
    with (tmp_path / "m.win").open("a") as win:
        win.write("mp_grid = 2 2 1\n")
    assert np.allclose(read_wannier90(tmp_path).hamiltonian(K), model.hamiltonian(K))


def test_a_mesh_of_another_run_is_named_and_replaced(tmp_path):
    write_run(tmp_path, NEAR, 2)
    (tmp_path / "m.win").write_text((tmp_path / "m.win").read_text().replace(": 2 2 1", ": 6 6 1"))
    with pytest.warns(YuragiWarning, match="not those of mp_grid = 6 × 6 × 1"):
        assert np.allclose(read_wannier90(tmp_path).energies(K), NEAR.energies(K))


def test_a_bare_hr_from_a_mesh_gets_its_symmetry_back(tmp_path):
    write_run(tmp_path, NEAR, 2)
    for ending in ".win", "_centres.xyz":
        (tmp_path / f"m{ending}").unlink()
    model = read_wannier90(tmp_path, orbitals=NAMES)
    assert find_symmetry(model).group.name == "D4h"
    assert np.allclose(model.energies(K), NEAR.energies(K))


LOG = """
                              Lattice Vectors (Ang)
                    a_1     3.800000   0.000000   0.000000
                    a_2     0.000000   3.800000   0.000000
                    a_3     0.000000   0.000000   9.000000
 | Cu   1   0.00000   0.00000   0.00000   |    0.00000   0.00000   0.00000    |
 | O    1   0.50000   0.00000   0.00000   |    1.90000   0.00000   0.00000    |
 | O    2   0.00000   0.50000   0.00000   |    0.00000   1.90000   0.00000    |
             Grid size =  2 x  2 x  1      Total points =    4
 |  Number of Wannier Functions               :                 3             |
 Final State
  WF centre and spread    1  (  0.000000, -0.000000,  0.000000 )     0.50000000
  WF centre and spread    2  ( -1.900010,  0.000000,  0.000000 )     0.70000000
  WF centre and spread    3  (  0.000000,  1.899990,  0.000000 )     0.70000000
  Sum of centres and spreads ( -1.900010,  1.899990,  0.000000 )     1.90000000
"""
IN_ANOTHER_CELL = NEAR.relabelled(np.array([[0, 0, 0], [1, 0, 0], [0, 0, 0]]))


def test_the_log_stands_in_for_the_input_and_the_centres(tmp_path):
    write_run(tmp_path, IN_ANOTHER_CELL, 2)
    for ending in ".win", "_centres.xyz":
        (tmp_path / f"m{ending}").unlink()
    (tmp_path / "m.wout").write_text(LOG)
    model = read_wannier90(tmp_path / "m.wout")
    assert model.structure.labels == ("Cu", "O1", "O2")
    assert np.allclose(model.hamiltonian(K), NEAR.hamiltonian(K), atol=1e-7)


def test_centres_moved_to_the_home_cell_are_taken_back(tmp_path):
    write_run(tmp_path, IN_ANOTHER_CELL, 5, extra="translate_home_cell T")
    with pytest.warns(YuragiWarning, match="another cell"):
        assert np.allclose(read_wannier90(tmp_path).hamiltonian(K), NEAR.hamiltonian(K), atol=1e-7)
    (tmp_path / "m.wout").write_text(LOG)
    with collect_warnings() as warnings:
        assert np.allclose(read_wannier90(tmp_path).hamiltonian(K), NEAR.hamiltonian(K), atol=1e-7)
    assert not warnings


@pytest.mark.parametrize(("distance", "idealise"), [(0.003, None), (0.06, 0.2)])
def test_relaxed_atoms_are_idealised_or_the_loss_is_named(tmp_path, distance, idealise):
    moves = np.array([[0, 0, 0], [0.8, 0.5, 0.3], [-0.4, 0.6, -0.7]]) * distance @ np.linalg.inv(LAYER.cell)
    write_run(tmp_path, replace(NEAR, structure=replace(LAYER, positions=LAYER.positions + moves)), 4)
    assert find_symmetry(read_wannier90(tmp_path, idealise=idealise)).group.name == "D4h"
    with pytest.warns(YuragiWarning, match="rotations that its structure .* lacks"):
        read_wannier90(tmp_path, idealise=False)


def test_a_folder_with_two_runs_is_refused_with_their_names(tmp_path):
    for stem in "up", "down":
        write_wannier90(NEAR, tmp_path / stem)
    with pytest.raises(InputError, match="several runs: down, up"):
        read_wannier90(tmp_path)


def test_each_keyword_is_used_harmless_or_named(tmp_path):
    write_run(tmp_path, NEAR, 3, extra="dis_win_max 7\nkubo_freq_min = 0\nspinor = true\nscissors_shift = 1.1")
    with collect_warnings() as warnings:
        read_wannier90(tmp_path)
    assert len(warnings) == 2
    assert "Did you mean `spinors`" in warnings[0]
    assert "scissors_shift" in warnings[1]


DIMERS = ["0 0 0 1 2 1.0 0.0", "0 0 0 2 1 1.0 0.0", "1 0 0 2 1 0.5 0.0", "-1 0 0 1 2 0.5 0.0"]


@pytest.mark.parametrize(
    "lines",
    [
        ["title", "2", "3", "1 1 1", *DIMERS],
        ["title", "2 ! orbitals", "3 # cells", "1 1 1 1 1", "# a remark", *(f"{row} t between them" for row in DIMERS)],
        ["! WannierTools", "4 ! rows", "2 ! functions", *DIMERS],
    ],
    ids=["sparse", "remarks", "counted rows"],
)
def test_tables_that_leave_out_their_zeros(tmp_path, lines):
    (tmp_path / "c_hr.dat").write_text("\n".join(lines))
    model = read_wannier90(tmp_path)
    assert np.allclose(model.energies(K)[:, 1], np.abs(1 + 0.5 * np.exp(2j * np.pi * K[:, 0])))


def test_the_degeneracies_of_a_thinned_file_come_from_its_mesh(tmp_path):
    model = from_hoppings(LAYER, NAMES, [*ROWS, Hopping([2, 0], ["Cu:dx2-y2"] * 2, 0.1)], expand=True)
    write_run(tmp_path, model, 4)
    lines = (tmp_path / "m_hr.dat").read_text().splitlines()
    kept = [line for line in lines if len(line.split()) != 7 or abs(float(line.split()[5])) > 1e-6]
    (tmp_path / "m_hr.dat").write_text("\n".join(kept))
    assert np.allclose(read_wannier90(tmp_path).energies(K), model.energies(K))
    (tmp_path / "m.win").unlink()
    with pytest.raises(InputError, match="degeneracies for 25 lattice vectors"):
        read_wannier90(tmp_path)


def test_a_file_cut_between_hermitian_pairs_is_not_read_in_silence(tmp_path):
    (tmp_path / "c_hr.dat").write_text("t\n1\n4\n1 1 1 1\n1 0 0 1 1 -1.0 0.0\n-1 0 0 1 1 -1.0 0.0\n")
    with pytest.warns(YuragiWarning, match="lists 2 of 4 elements.*cut short"):
        read_wannier90(tmp_path)


def bare(folder, hoppings, cells):
    structure = replace(LAYER, is_placeholder=True)
    orbitals = [Orbital(0, f"w{a}") for a in range(hoppings.shape[1])]
    write_wannier90(TightBinding(structure, orbitals, cells, hoppings), folder / "m")
    return folder / "m"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("coupling", "is_refused"), [(0.5, True), (0.0, False)])
def test_noisy_spinors_never_pass_in_silence(tmp_path, seed, coupling, is_refused):
    orbital = random_model([0] * 3, real=True, seed=seed)
    hoppings = 3 * np.kron(orbital.hoppings, np.eye(2))
    for i, sigma in enumerate([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]):
        hoppings += coupling * np.kron(1j * random_model([0] * 3, seed=seed + i + 1).hoppings.imag, sigma)
    path = bare(tmp_path, hoppings + 0.04 * random_model([0] * 6, seed=9, real=True).hoppings, orbital.cells)
    if is_refused:
        with pytest.raises(InputError, match="Kramers"):
            read_wannier90(path)
    else:
        with pytest.warns(YuragiWarning, match="come in pairs"):
            read_wannier90(path)


def test_the_spinors_of_a_magnet_draw_a_warning(tmp_path):
    model = random_model([0] * 4)
    with pytest.warns(YuragiWarning, match="break time reversal"):
        read_wannier90(bare(tmp_path, model.hoppings, model.cells))


@pytest.mark.parametrize(
    ("stem", "neighbour", "is_half"),
    [
        ("Fe_up", "Fe_dn", True),
        ("wannier90.1", "wannier90.2", True),
        ("cuprate", "other", False),
        ("a.1", "a.2", False),
    ],
)
def test_one_spin_of_two_is_named(tmp_path, stem, neighbour, is_half):
    for name in stem, neighbour:
        write_wannier90(NEAR, tmp_path / name)
    with collect_warnings() as warnings:
        read_wannier90(tmp_path / stem)
    assert ["spin-polarised" in warning for warning in warnings] == [True] * is_half


def test_bands_that_differ_from_the_solvers_are_warned_of_without_use_ws_distance(tmp_path):
    write_run(tmp_path, NEAR, 2, extra="use_ws_distance = false")
    with pytest.warns(YuragiWarning, match="choice of images"):
        read_wannier90(tmp_path, as_written=True)
