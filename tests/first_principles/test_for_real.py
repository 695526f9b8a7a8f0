"""Each engine on a tiny case. `make test-engines` runs these."""

import numpy as np
import pytest
from silicon import RECIPES, write_pseudopotential

import yuragi
from yuragi.first_principles import Espresso, runs, wannierise
from yuragi.first_principles.overlaps import UnfoldedStates
from yuragi.models import Mesh, Structure

pytestmark = pytest.mark.engines

SITES = [{"element": "Si", "position": [x] * 3} for x in (0, 0.25)]
SILICON = {"cell": (2.73 - 2.73 * np.eye(3)).tolist(), "sites": SITES}


@pytest.fixture
def silicon(request, tmp_path):
    write_pseudopotential(tmp_path, getattr(request, "param", "hard"))
    return {"pseudopotentials": str(tmp_path), "cache": str(tmp_path / "runs"), "cutoff": "16 Ry", "mesh": [4, 4, 4]}


def test_the_equation_of_state_and_the_stress_agree(silicon):
    job = {"task": "equation-of-state", "structure": SILICON, "relax": "nothing", "volumes": [36, 39, 42, 45, 48]}
    fit = yuragi.run(job | {"first_principles": silicon}, workers=2).summary
    assert (fit["volume_A3"], fit["bulk_modulus_GPa"]) == (pytest.approx(41, rel=0.05), pytest.approx(88, rel=0.15))
    result = yuragi.run({"task": "ground-state", "structure": SILICON, "first_principles": silicon | {"relax": {}}})
    assert result.summary["volume_A3"] == pytest.approx(fit["volume_A3"], rel=0.015)  # Pulay's stress at this cutoff
    below = result["dos_energy"] < 0
    assert np.trapezoid(result["dos"][0, below], result["dos_energy"][below]) == pytest.approx(8, abs=0.4)


def test_a_wannier_model_and_a_sweep_that_needs_no_second_run(silicon, monkeypatch):
    model = {"orbitals": ["Si:s", "Si:p"], "electrons": 8, "first_principles": silicon | {"wannier_mesh": [3, 3, 3]}}
    job = {"task": "bands", "structure": SILICON, "model": model, "kpoints": [[0, 0, 0]], "mesh": [4, 4, 4]}
    result = yuragi.run(job)
    levels = result.summary["energies_eV"][0]
    assert np.diff(levels[:4]) == pytest.approx([11.9, 0, 0], abs=0.3)
    assert result.summary["model"]["point_group"] == "Oh" and "over the DFT bands" in result.report()
    monkeypatch.setattr(runs, "_execute", None)
    points = yuragi.run(job | {"sweep": {"model.electrons": [7, 6]}}).summary["points"]
    assert points[1]["energies_eV"][0] == pytest.approx(levels)
    later = yuragi.run({"task": "bands", "model": result, "kpoints": [[0, 0, 0]], "mesh": [4, 4, 4]}).summary
    assert later["model"]["point_group"] == "Oh"
    assert later["energies_eV"][0] == pytest.approx(levels, abs=5e-3)


@pytest.mark.parametrize("silicon", RECIPES, indirect=True)
@pytest.mark.parametrize("second", [[0.25] * 3, [0.27, 0.24, 0.21]], ids=["glide planes", "inversion alone"])
def test_our_overlaps_are_those_of_pw2wannier90(silicon, second, tmp_path):
    crystal = Structure(SILICON["cell"], np.add([[0, 0, 0], second], 0.1), ("Si1", "Si2"))
    engine = Espresso.of(crystal, tmp_path, cutoff=220, mesh=[2, 2, 2], cache=tmp_path / "runs")
    found = []
    for stock in False, True:
        made = wannierise(engine, crystal, ["Si:s", "Si:p"], mesh=[3, 3, 3], bands=12, outer=(-20, 40), stock=stock)
        lines = made.seedname.with_suffix(".mmn").read_text().split("\n")[1:-1]
        size = int(lines.pop(0).split()[0])
        del lines[:: size**2 + 1]
        M = (np.loadtxt(lines) @ [1, 1j]).reshape(-1, size, size)
        found.append((made.route, np.linalg.svd(M[:, :4, :4])[1]))  # the valence bands, whatever their gauge
    assert (found[0][0], found[1][0]) == ("yuragi", "pw2wannier90.x")
    assert found[0][1] == pytest.approx(found[1][1], abs=3e-4)
    states = UnfoldedStates(engine, made.ground, Mesh((3, 3, 3)), 12)
    same = states.overlaps(0, slice(0, 8), np.array([[k, k, 0, 0, 0] for k in range(27)]))
    assert np.abs(same - np.eye(8)).max() < 5e-4


def test_the_raman_phonon_of_silicon(silicon):
    phonons = {"supercell": [1, 1, 1], "first_principles": silicon | {"mesh": [6, 6, 6]}}
    job = {"task": "cdw", "temperature": "300 K", "mesh": [1], "q": [[0]], "structure": SILICON, "phonons": phonons}
    assert yuragi.run(job).summary["phonons_meV"][0] == pytest.approx([0] * 3 + [63] * 3, abs=2.5)


def test_nickel_in_elk(tmp_path):
    crystal = {"cell": (1.76 - 1.76 * np.eye(3)).tolist(), "sites": [{"element": "Ni", "position": [0, 0, 0]}]}
    engine = {"engine": "elk", "mesh": [4, 4, 4], "spins": [1], "cache": str(tmp_path)}
    result = yuragi.run({"task": "ground-state", "structure": crystal, "first_principles": engine})
    assert (result.summary["moments_muB"]["Ni"], result.summary["gap_eV"]) == (pytest.approx(0.62, abs=0.08), 0)
    below, d = result["dos_energy"] < 0, result["projected_dos"][result["dos_shell"] == "Ni↑ d"][0]
    assert np.trapezoid(d[:, below], result["dos_energy"][below]) == pytest.approx([4.5, 3.9], abs=0.3)
