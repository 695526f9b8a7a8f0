import tomllib

import ase.io
import numpy as np
import pytest
from crystals import example
from materials import SHARED, needs_shared

import yuragi
from yuragi import InputError, api


def layer(**changes):
    return example("two-h", **{"mesh": [18, 18], "temperature": "400 K", "ordered": None, "find_tc": False} | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model.bonds.0.overlap": [0.5]}, "overlap matrix is not positive"),
        ({"model.bonds.0.distance": 3.0}, r"bonds\[0\]: .* matches no bond"),
        ({"model.bonds.0.pair": ["Nb", "Se"]}, "Se has no s, p or d"),
        ({"phonons.screening": None, "find_tc": True}, "find_tc: .* count χ twice"),
        ({"phonons.screening": None, "phonons.bare": None}, "say with `bare`"),
        ({"phonons.bare": True}, "Set bare = false"),
        ({"q": [[0, 1]], "find_tc": True}, "q ≠ 0"),
        ({"q": "every"}, '"all"'),
        ({"chi0_bands": [4]}, "3 bands"),
        ({"alloy": {"x": 1, "electrons": 9}}, "alloy: .* impossible filling"),
        ({"ordered": {"supercell": [1, 1, 1]}}, "larger than the cell"),
        ({"phonons.frequencies": [{"q": [0], "energies": ["1 meV"]}]}, "9 energies"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        yuragi.run(layer(), changes=changes)


def test_the_whole_zone_with_the_transition_and_the_ordered_phase(tmp_path):
    job = layer(mesh=[24, 24], temperature="200 K", find_tc=True, calibrate="900 K", ordered={"supercell": [3, 3, 1]})
    summary = yuragi.run(job, tmp_path).summary
    assert summary["tc_K"] == pytest.approx(900, rel=1e-4)
    assert summary["transition"]["longitudinal_share"] > 0.7
    states = {own["start"]: own for own in summary["ordered"]["states"]}
    assert (
        summary["ordered"]["energy_meV"] <= min(states[name]["energy_meV"] for name in ("single-Q", "triple-Q")) + 1e-4
    )
    assert all(own["energy_meV"] < -1 for own in states.values())
    assert states["triple-Q"]["kind"] == "triple-Q"
    atoms, stored = ase.io.read(tmp_path / "ordered.extxyz"), yuragi.load(tmp_path)
    assert atoms.positions == pytest.approx(stored["atom_position"] + stored["atom_displacement"], abs=1e-7)
    assert (tmp_path / "report.html").read_text().count("<img") == 7


def test_a_root_thirteen_cell_gets_a_mesh_that_fits():
    summary = yuragi.run(layer(q=[[4 / 13, -3 / 13]], ordered={"supercell": "root13", "random_starts": 0})).summary
    assert len(summary["ordered"]["displacements_A"]) == 39
    assert summary["convergence"]["ordered_mesh"] == "325 points"


def test_an_alloy_sweep_keeps_the_force_constants_of_its_host():
    job = layer(q=[[1 / 3, 0]], alloy={"x": 0, "electrons": 1}, mesh_check=False)
    points = yuragi.run(job | {"sweep": [{"alloy.x": [0, 0.3]}]}).summary["points"]
    assert points[0]["phonons_meV"] == yuragi.run(job | {"alloy": None}).summary["phonons_meV"]
    assert points[1]["mu_eV"] > points[0]["mu_eV"]


def test_springs_fitted_in_a_job_with_no_electrons():
    job = layer(model=None, temperature=None, mesh=None, q=[[0.5, 0], [0.2, 0.1]])
    springs = job["phonons"]["springs"][:2]
    given = yuragi.run(job | {"phonons": {"springs": springs}}).summary["phonons_meV"]
    rows = [
        {"q": q, "energies": [f"{x} meV" for x in own[:-1]] + ["?"]} for q, own in zip(job["q"], given, strict=True)
    ]
    start = [own | {"longitudinal": 2.0, "transverse": 0.1} for own in springs]
    result = yuragi.run(job | {"phonons": {"springs": start, "frequencies": rows}, "q": "all"})
    assert result.summary["springs"][0]["longitudinal"] == pytest.approx(springs[0]["longitudinal"])
    assert "Fitted springs" in result.report()


def test_the_bands_of_a_model_with_overlap():
    job = {key: example("tise2")[key] for key in ("structure", "model")}
    summary = yuragi.run(job | {"task": "bands", "kpoints": [[0, 0, 0], [0.5, 0, 0.5]], "mesh": [4, 4, 4]}).summary
    assert np.array(summary["energies_eV"])[:, 5:7] == pytest.approx(
        np.array([[0.4938, 0.5155], [-0.8026, -0.0490]]), abs=2e-4
    )


def test_a_fit_recovers_the_integrals_and_their_decay_and_its_file_is_a_model(tmp_path):
    job = {key: example("tise2")[key] for key in ("structure", "model")}
    run = {"task": "cdw", "temperature": "1 eV", "mesh": [1]}
    k = np.random.default_rng(0).random((12, 3))

    def bands(model, scale=1.0):
        bonds = [own | {"shell": shell} for own, shell in zip(model["bonds"], (1, 1, 1, 3, 2), strict=True)]
        changes = {"model": model | {"bonds": bonds}, "structure.cell": scale * np.array(job["structure"]["cell"])}
        return api.prepare(job | run, changes)[0].problem.crystal.model.bands(k)[0]

    np.savetxt(
        tmp_path / "bands.dat", np.hstack([k, bands(job["model"]), bands(job["model"], 1.02)]), header="k, bands"
    )
    start = [own | {"hopping": [1.1 * t for t in own["hopping"]], "decay": 0} for own in job["model"]["bonds"]]
    fit = job | {"task": "fit-bands", "bands": str(tmp_path / "bands.dat"), "scale": 1.02}
    assert yuragi.run(fit, tmp_path, changes={"model.bonds": start}).summary["rms_eV"] < 1e-6
    fitted = tomllib.loads((tmp_path / "model.toml").read_text())["model"]
    assert bands(fitted, 1.02) == pytest.approx(bands(job["model"], 1.02), abs=1e-4)


@needs_shared
def test_a_fit_to_the_pbe_bands_of_tise2():
    job = {key: example("tise2")[key] for key in ("structure", "model")}
    start = [
        own | {"hopping": np.round(own["hopping"], 1), "overlap": [0] * len(own.get("overlap", []))}
        for own in job["model"]["bonds"]
    ]
    job |= {"task": "fit-bands", "bands": str(SHARED / "data/cdw/TiSe2/tise2_pbe_bands.dat"), "scale": 1.02}
    summary = yuragi.run(job, changes={"model.bonds": start}).summary
    assert summary["rms_eV"] < 0.14
    assert (summary["bonds"][0]["hopping"], summary["bonds"][0]["decay"]) == (
        pytest.approx([-1.458, 0.805], abs=0.1),
        pytest.approx(1.44, abs=0.1),
    )


@pytest.mark.parametrize(
    ("job", "word"),
    [
        (example("landau"), "Lock-in"),
        (example("fluctuations", temperatures=[0.05, 0.08]), "lies in the ordered phase"),
        ({"task": "discommensuration", "t": 0.1}, "0.678518"),
        (
            {"task": "phonon-superconductivity", "mu_star": 0.1, "modes": [{"energy": "10 meV", "coupling": 1.0}]},
            "2Δ/kTc",
        ),
        (
            layer(
                task="phonon-superconductivity", mu_star=0.1, q=None, find_tc=None, temperature="0.2 eV", q_mesh=[6, 6]
            ),
            "lambda_on_each",
        ),
    ],
)
def test_each_report(job, word):
    assert word in yuragi.run(job).report()


def test_a_mode_that_no_spring_holds_is_not_the_transition():
    job = layer(mesh=[12, 12], find_tc=True, calibrate="700 K", mesh_check=False)
    assert yuragi.run(job, changes={"structure.cell.0.1": 1}).summary["tc_K"] == pytest.approx(700, rel=1e-4)


def test_a_calibration_that_a_warmer_transition_would_undo_is_refused():
    job = example("tise2", mesh=[12, 12, 4], q=[[0.5, 0, 0.5]], ordered=None, calibrate="202 K")
    with pytest.raises(yuragi.ConvergenceError, match="grows on warming"):
        yuragi.run(job)
