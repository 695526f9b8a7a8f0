import ase.io
import numpy as np
import pytest
from ase.calculators.singlepoint import SinglePointCalculator
from magnets import FCC, order_job

import yuragi
from yuragi import InputError
from yuragi.formats import read_spins
from yuragi.models import Coupling, Structure, Supercell, from_couplings
from yuragi.units import KELVIN

ROCK_SALT = Structure(FCC.cell, [[0, 0, 0], [0.5, 0.5, 0.5]], ["Ni", "O"])
TABLE = {
    "cell": FCC.cell.tolist(),
    "sites": [{"element": "Ni", "position": [0, 0, 0]}, {"element": "O", "position": [0.5] * 3}],
}


def row(**keys):
    return {"pair": ["Fe", "Fe"], "J": "1 meV"} | keys


@pytest.mark.parametrize(
    ("spins", "message"),
    [
        ({"convention": None}, "need a `convention`"),
        ({"couplings": [row(shell=1, J=10)]}, r"couplings\[0\].J: 10 needs a unit"),
        (
            {"couplings": [row(R=[1, 0, 0]), row(R=[-1, 0, 0], J="2 meV")]},
            r"couplings\[1\]: .* couplings\[0\], .* 1 meV",
        ),
        ({"couplings": [row(distance=3.5)]}, "3.5 Å matches no bond .* 3.0000, 4.2426"),
        ({"couplings": [row(shell=1, pair=["Fe", "Co"])]}, "no spin `Co`"),
        ({"couplings": [row(shell=1, D=[0, 0, "1 meV"])]}, "direction of the bond"),
        ({"couplings": [row(R=[0, 0, 0])]}, "to itself"),
        ({"couplings": [row(shell=1, J="0 meV")]}, "no two spins"),
        ({"substitute": {"Fe": {"Mg": 1.2}}}, "substitute: .* at most 1"),
        ({"field": [0, 0, 2]}, 'field.*"2 T"'),
        ({"field": [0, 0, "2 T"]}, "moment of Fe"),
        ({"unit_spins": False}, "spin of Fe"),
        ({"kind": "ising", "anisotropy": [{"K": "1 meV", "axis": [1, 0, 0]}]}, "Ising"),
    ],
)
def test_bad_spins_are_refused(spins, message):
    with pytest.raises(InputError, match=message):
        yuragi.run(order_job(**spins))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"quantum_factor": True}, "quantum_factor: .* spin of Fe"),
        ({"monte_carlo.sizes": [5, 10], "spins.couplings.0.J": "-1 meV"}, r"sizes: .* multiples of \[2, 2, 2\]"),
        ({"monte_carlo.sizes": [[4, 4, 4], [8, 8, 6]]}, "same form"),
        ({"monte_carlo.sizes": [8, 2000]}, "limit"),
    ],
)
def test_bad_settings_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        yuragi.run(order_job() | {"methods": ["monte-carlo"]}, changes=changes)


def test_a_whole_job_is_stored_drawn_and_written(tmp_path):
    job = order_job(S=1) | {"methods": None, "quantum_factor": True, "write": ["uppasd", "vampire"]}
    job["monte_carlo"] = {"tolerance": 0.01, "temperatures": ["20 K"], "steps": 300}
    result = yuragi.run(job, tmp_path)
    summary = yuragi.load(tmp_path).summary
    assert summary["tc_tyablikov_K"] < summary["tc_K"] < summary["tc_mean_field_K"] == pytest.approx(40e-3 / KELVIN)
    assert summary["averages"][0]["specific_heat_kB"] == pytest.approx(1, abs=0.1)
    assert "each bond once" in repr(result)
    assert (tmp_path / "report.html").read_text().count("<img") == 5
    for name in "inpsd.dat", "model.ucf":  # the files hold the couplings as given, without the quantum factor
        assert read_spins(tmp_path / name).exchange == pytest.approx([0.01] * 6)
    assert yuragi.run(result.job | {"methods": ["mean-field"]}).summary["tc_mean_field_K"] == summary["tc_mean_field_K"]


def test_a_sweep_over_the_dilution_of_a_model_from_a_file(tmp_path):
    yuragi.run(order_job() | {"write": ["vampire"]}, tmp_path / "first", report=False)
    job = {
        "task": "magnetic-order",
        "methods": ["mean-field", "tyablikov"],
        "spins": {"file": str(tmp_path / "first/model.ucf")},
    }
    result = yuragi.run(job | {"sweep": [{"spins.substitute.Fe.Zn": [0, 0.25]}, {"spins.S": [1, 2]}]})
    points = result.summary["points"]
    assert points[2]["tc_mean_field_K"] == pytest.approx(0.75 * points[0]["tc_mean_field_K"])
    assert points[2]["tc_tyablikov_K"] is None
    assert "random alloys" in points[2]["warnings"][0]
    assert "Phase diagram" in result.report()


def test_from_a_proposal_through_a_table_or_files_to_the_couplings(tmp_path):
    job = {"task": "exchange", "shells": 2, "magnetic": ["Ni"], "structure": TABLE}
    proposed = yuragi.run(job | {"propose": True}, tmp_path).summary
    rows = [Coupling(("Ni", "Ni"), 1e-3, 1), Coupling(("Ni", "Ni"), -8e-3, 2)]
    model = from_couplings(ROCK_SALT, rows, convention="bond").repeated(Supercell(proposed["supercell"]))
    table, files = (tmp_path / "configurations.csv").read_text(), []
    with pytest.raises(InputError, match=r"configurations.csv:2: the energy is missing"):
        yuragi.run(job | {"configurations": str(tmp_path / "configurations.csv")})
    for own in proposed["configurations"]:
        spins = np.array(own["spins"])
        energy = model.energy(np.outer(spins[model.sites], [0, 0, 1])) - 99
        table = table.replace(f"{own['name']},,", f"{own['name']},{energy},")
        atoms = ase.io.read(tmp_path / f"{own['name']}.extxyz")
        atoms.calc = SinglePointCalculator(atoms, energy=energy, magmoms=1.7 * spins + 0.15 * (spins == 0))
        files.append(tmp_path / f"{own['name']} done.extxyz")
        ase.io.write(files[-1], atoms)
    (tmp_path / "configurations.csv").write_text(table)
    from_table = yuragi.run(
        job | {"configurations": str(tmp_path / "configurations.csv"), "order": {"methods": ["mean-field"]}}
    )
    from_files = yuragi.run({"task": "exchange", "shells": 2, "configurations": files})
    for result in from_table, from_files:
        assert result.summary["J_meV"] == {"Ni-Ni": pytest.approx([1, -8])}
    assert from_table.summary["tc_mean_field_K"] == pytest.approx(16e-3 / KELVIN)
    assert "moments of O" in from_files.warnings[0]
    assert "Which order" in from_table.report()


def test_each_cell_may_have_its_own_offset():
    configurations = [
        {"spins": [1, 1], "supercell": [2, 1, 1], "energy": -6.0},
        {"spins": [1, -1], "supercell": [2, 1, 1], "energy": -2.0},
        {"spins": [1, 1, 1], "supercell": [3, 1, 1], "energy": -8.9},
        {"spins": [1, 1, -1], "supercell": [3, 1, 1], "energy": -4.9},
    ]
    job = {"task": "exchange", "shells": 1, "configurations": configurations, "structure": order_job()["structure"]}
    assert yuragi.run(job | {"offset_per_cell": True}).summary["residuals_meV"] == pytest.approx([0] * 4, abs=1e-9)
    assert yuragi.run(job).summary["J_error_meV"]["Fe-Fe"][0] > 1
