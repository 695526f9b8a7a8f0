import shutil

import numpy as np
import pytest
from ase.io.cube import read_cube_data

import yuragi
from yuragi.formats.phonopy_files import phonopy_yaml, read_phonopy_yaml
from yuragi.models import Structure
from yuragi.models.phonons import Spring, from_springs
from yuragi.models.supercell import Supercell
from yuragi.quantum_nuclei import nuclei, surface
from yuragi.units import BOHR


def atoms(*sites, **others):
    return {"sites": [{"element": name, "xyz": [0, 0, z]} for name, z in sites], **others}


JOB = {"task": "quantum-nuclei", "electron_basis": "6-31G", "structure": atoms(("F", 0), ("H", 0.93))}
BOX = [[6, 0, 0], [0, 6, 0], [0, 0, 3.4]]
CHAIN = JOB | {
    "electron_basis": {"Li": "sto-3g@1s", "H": "6-31G"},
    "structure": atoms(("Li", 0), ("H", 1.7), cell=BOX),
    "mesh": [1, 1, 2],
}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"charge": 1}, "9 electrons make an open shell"),
        ({"structure": atoms(("Be", 0), cell=(1.6 - 1.6 * np.eye(3)).tolist()), "mesh": [3, 3, 3]}, "it is solid Be"),
        ({"spin": 2}, "an open shell"),
        ({"structure": atoms(("H", 0), cell=BOX), "mesh": [1, 1, 4]}, "or a metal"),
        ({"structure": atoms(("F", 0), ("H", 0))}, "under 0.45 Å apart"),
        ({"structure": atoms(("N", 0), ("N", 1.1))}, "there is no hydrogen"),
        ({"electron_basis": "cc-pVDX"}, "`cc-pVDX` is not known for"),
        ({"electron_basis": "H S\n1.0 1.0"}, "is not a name"),
        ({"electron_basis": "gth-dzv"}, "needs a pseudopotential"),
        ({"electron_basis": {"H": "sto-3g"}}, "none for F"),
        ({"nuclei": {"H": {"isotope": 17}}}, "nuclei.H: isotope: H has no isotope 17"),
        ({"nuclei": {"H": {"basis": "PB9"}}}, "`PB9` is not known"),
        ({"nuclei": {"F": {"basis": "PB4-D"}}}, "is for hydrogen"),
        ({"nuclei": {"H": {"basis": {"shells": "sx", "exponents": [3]}}}}, "give a name, or"),
        ({"nuclei": {"Cl": {}}}, "no site is called `Cl`"),
        ({"nuclei": {"H": {"basis": "3s"}}, "constrained": True}, "needs p functions"),
        ({"mesh": [2]}, "a molecule has none"),
        (CHAIN | {"mesh": None}, "a crystal needs one"),
        (CHAIN | {"phonons": {"supercell": [1, 1, 3]}}, "no multiple of the supercell"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(yuragi.InputError, match=message):
        yuragi.run(JOB | changes)


def test_a_metal_and_a_half_filled_shell_are_refused():
    metal = JOB | {"structure": atoms(("H", 0), ("H", 1.0), cell=[[5, 0, 0], [0, 5, 0], [0, 0, 2]]), "mesh": [1, 1, 4]}
    with pytest.raises(yuragi.InputError, match="a metal"):
        yuragi.run(metal | {"electron_basis": "sto-3g"})
    dimerised = metal["structure"] | atoms(("H", 0), ("H", 0.997), idealise=False)
    with pytest.raises(yuragi.InputError, match="levels meet, so this is a metal"):
        yuragi.run(metal | {"structure": dimerised, "electron_basis": "sto-3g"})
    with pytest.raises(yuragi.InputError, match="an open shell"):
        yuragi.run(JOB | {"structure": atoms(("O", 0), ("O", 1.21)), "nuclei": {"O": {}}})


def test_a_missing_pyscf_is_named(monkeypatch):
    monkeypatch.setattr(nuclei, "find_spec", lambda name: None)
    with pytest.raises(yuragi.InputError, match=r"need PySCF.*\[nuclei\]"):
        yuragi.run(JOB)


def test_no_convergence_gives_no_answer():
    with pytest.raises(yuragi.ConvergenceError, match="did not converge") as caught:
        yuragi.run(JOB | {"max_iterations": 2})
    assert "energy_Ha" not in caught.value.reached.summary


def test_a_molecule_from_a_file_and_its_density_as_a_cube(tmp_path):
    (tmp_path / "hf.xyz").write_bytes(b"2\r\n\r\nF 0 0 0\r\nH 0 0 0.93\r\n")
    result = yuragi.run(JOB | {"structure": {"file": str(tmp_path / "hf.xyz")}}, tmp_path / "out")
    assert result.summary["energy_Ha"] == pytest.approx(yuragi.run(JOB).summary["energy_Ha"], abs=1e-9)
    density, read = read_cube_data(tmp_path / "out/nucleus_1_H.cube")
    assert density.mean() * read.get_volume() / BOHR**3 == pytest.approx(1, abs=1e-4)


@pytest.fixture
def solved(monkeypatch):
    """The displaced systems that this process has solved."""
    systems = []
    solve = surface.solve_nomo
    monkeypatch.setattr(surface, "solve_nomo", lambda system, **keys: systems.append(system) or solve(system, **keys))
    return systems


def test_displacements_are_stored_and_only_the_missing_ones_are_solved_again(tmp_path, solved):
    job = JOB | {"relax": True, "phonons": {"isotopes": {"H": "D"}}}
    first = yuragi.run(job, tmp_path / "out").summary
    assert first["isotope_shifts_cm"][0][0] < -1000
    assert "The stretch" in (tmp_path / "out/report.html").read_text("utf-8")

    solved.clear()
    shutil.rmtree(next((tmp_path / "out/work").glob("displacements-*")))
    # None of these changes a displacement, but the couplings take six more for each atom.
    job["phonons"]["electron_phonon"] = True
    job["max_iterations"] = 150
    job["nuclei"] = {"H": {}, "F": {"quantum": False}}
    job["structure"] = {"sites": [{"label": "F1", "xyz": [0, 0, 0]}, {"label": "H1", "xyz": [1e-15, 0, 0.93]}]}
    again = yuragi.run(job, tmp_path / "out", report=False, force=True).summary
    assert len(solved) == 1 + 12
    assert again["highest_phonon_cm"] == pytest.approx(first["highest_phonon_cm"], abs=1e-3)


def test_a_relaxed_molecule_is_handed_on(tmp_path):
    hydrogen = JOB | {"electron_basis": "sto-3g", "structure": atoms(("H", 0), ("H", 0.71)), "nuclei": {}}
    steps = [hydrogen | {"name": "shape", "relax": True}, JOB | {"name": "next", "structure": {"result": "shape"}}]
    chain = yuragi.run({"step": steps}, tmp_path / "out", report=False)
    relaxed, chained = chain.summary["steps"].values()
    assert chained["bond_bohr"] == pytest.approx(relaxed["bond_bohr"], abs=1e-12)
    assert chained["bond_bohr"] == pytest.approx(1.346, abs=1e-3)  # Hartree-Fock in STO-3G

    by_hand = {"sites": [{"element": "H", "xyz": xyz} for xyz in relaxed["xyz"]]}
    for structure in by_hand, {"result": str(tmp_path / "out/steps/shape")}:
        result = yuragi.run(JOB | {"structure": structure})
        assert result.summary["energy_Ha"] == pytest.approx(chained["energy_Ha"], abs=1e-10)
    assert "taken as a molecule" in result.inferred["structure"]
    assert set(result.product_trees) == {"structure"}


def test_a_chains_phonons_on_workers_are_what_phonopy_reads(tmp_path, solved):
    result = yuragi.run(CHAIN | {"phonons": {"supercell": [1, 1, 2]}}, tmp_path / "out", workers=2)
    summary, read = result.summary, read_phonopy_yaml(tmp_path / "out/phonopy_params.yaml")
    assert read.energies(np.array(summary["q"])) * 8065.544 == pytest.approx(np.array(summary["phonons_cm"]), abs=0.05)
    assert np.sort(np.abs(summary["phonons_cm"][0]))[:3] == pytest.approx([0] * 3, abs=0.01)
    assert summary["nuclear_band_width_Ha"] < 1e-10

    products = yuragi.load(tmp_path / "out").products
    q = np.array([[0, 0, 0.2]])
    assert products.phonons.at(q) == pytest.approx(read.at(q), abs=1e-6)
    handed_on = CHAIN | {"structure": {"result": str(tmp_path / "out")}}
    with pytest.raises(yuragi.InputError, match="a crystal needs one"):
        yuragi.run(handed_on | {"mesh": None})

    # What the workers solved is found here, for the same crystal from another source.
    again = yuragi.run(
        CHAIN | {"structure": products.structure, "phonons": {"supercell": [1, 1, 2]}},
        tmp_path / "out",
        report=False,
        force=True,
    )
    assert not solved and again.summary["phonons_cm"] == summary["phonons_cm"]


def test_force_constants_with_no_symmetry_go_through_phonopy(tmp_path):
    structure = Structure([[3, 0.2, 0], [0.4, 3.3, 0.1], [0, 0.3, 9]], [[0, 0, 0], [0.4, 0.45, 0.1]], ("B", "N"))
    phonons = from_springs(
        structure, [Spring(("B", "N"), 9, 2, 1), Spring(("B", "N"), 4, 1, 2), Spring(("B", "B"), 1, 0, 1)]
    )
    (tmp_path / "p.yaml").write_text(phonopy_yaml(phonons, Supercell(np.array([3, 4, 1]))))
    q = np.array([[0.13, 0.4, 0]])
    assert read_phonopy_yaml(tmp_path / "p.yaml").at(q) == pytest.approx(phonons.at(q), abs=1e-6)
