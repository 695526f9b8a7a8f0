import errno
import json
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from materials import random_model, symmetric_model

import yuragi
from yuragi import examples
from yuragi.cli import execute
from yuragi.formats import read_wannier90, write_wannier90
from yuragi.progress import listen


def stored(folder="job.out"):
    return json.loads(Path(folder, "result.json").read_text("utf-8"))


def test_the_output_folder(job_file, capsys):
    assert execute(["run", "job.toml", "--set", "interaction.U=3500 meV"]) == 0
    document = stored()
    assert list(document) == [
        "format",
        "version",
        "task",
        "job",
        "inputs",
        "converged",
        "warnings",
        "inferred",
        "seconds",
        "results",
        "stored",
        "checksum",
    ]
    assert document["job"]["interaction"]["U"] == 3.5
    assert document["job"]["flex"]["second_order"] == document["results"]["conventions"]["second_order"] == "exact"
    assert f"λ = {document['results']['singlet']['eigenvalue']:.4f}" in capsys.readouterr().out
    assert yuragi.run(document["job"]).summary == document["results"]  # the filled-in job is a job

    with h5py.File("job.out/data.h5") as plain, xarray.open_dataset("job.out/data.h5", engine="h5netcdf") as named:
        assert named.self_energy.dims == ("k", "a", "b", "frequency")
        assert named.self_energy.units == "eV"
        assert np.array_equal(plain["self_energy"], named.self_energy)
        assert np.array_equal(plain["self_energy"], yuragi.load("job.out")["self_energy"])

    page = Path("job.out/report.html").read_text("utf-8")
    Path("job.out/report.html").unlink()
    assert execute(["report", "job.out"]) == 0
    assert Path("job.out/report.html").read_text("utf-8").count("data:image/png") == page.count("data:image/png") >= 6
    assert "http" not in page.replace("http-equiv", "").split("base64")[0]


def test_python_writes_nothing_unless_asked(job_file, job):
    stages = set()
    with listen(lambda stage, fraction, detail: stages.add(stage)):
        result = yuragi.run(job)
    assert [path.name for path in Path().iterdir()] == ["job.toml"]
    assert stages == {"FLEX", "Gap equation"}
    assert "B1g" in repr(result)


def test_another_jobs_results_are_kept(job_file, capsys):
    quiet = ["run", "job.toml", "--no-report"]
    assert execute(quiet) == execute(quiet) == 0
    assert execute([*quiet, "--set", "interaction.U=3"]) == 2
    assert "--force" in capsys.readouterr().err
    assert stored()["job"]["interaction"]["U"] == 4
    assert execute([*quiet, "--set", "interaction.U=3", "--force"]) == 0
    assert stored()["job"]["interaction"]["U"] == 3


def test_a_full_disk_leaves_the_folder_as_it_was(job_file, monkeypatch, capsys):
    execute(["run", "job.toml", "--no-report"])
    before, write = {path: path.read_bytes() for path in Path("job.out").iterdir()}, Path.write_bytes

    def full(path, content):
        if write(path, content[:5000]) < len(content):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert execute(["run", "job.toml", "--set", "interaction.U=3", "--force"]) == 2
    assert "No space left" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path("job.out").iterdir()} == before


def test_no_convergence_is_status_3_and_no_answer(job_file, capsys):
    assert execute(["run", "job.toml", "--set", "flex.max_iterations=3"]) == 3
    said = capsys.readouterr()
    assert "Try a larger flex.max_iterations" in said.err
    assert "λ" not in said.out
    assert stored()["converged"] is False
    assert "singlet" not in stored()["results"]
    assert stored()["results"]["not_converged"]["iterations"] == 3
    assert "Nothing on this page is an answer" in Path("job.out/report.html").read_text("utf-8")


def test_a_users_text_stays_text(job_file, capsys):
    label = "<b>$\\x$[red]銅"
    job_file.write_text(job_file.read_text().replace('"A', '"' + label.replace("\\", "\\\\")), "utf-8")
    assert execute(["check", "job.toml"]) == 0
    assert label in capsys.readouterr().out
    page = yuragi.run(job_file).report()
    assert "<b>" not in page
    assert "&lt;b&gt;" in page


@pytest.mark.parametrize("model", [random_model([0, 1], 1), random_model([0, 0], 3), symmetric_model("trigonal prism")])
def test_reports_in_one_to_three_dimensions(tmp_path, model):
    write_wannier90(model, tmp_path / "m")
    source, mesh = {"wannier90": tmp_path / "m", "electrons": model.electrons}, [6] * model.dimension
    job = {"task": "superconductivity", "temperature": "0.2 eV", "mesh": mesh, "model": source, "interaction": {"U": 1}}
    result = yuragi.run(job)
    assert result._repr_html_().count("data:image/png") >= 6
    assert {Path(each["path"]).name for each in result.inputs} == {"m_hr.dat", "m.win", "m_centres.xyz"}
    assert "Bands and density of states" in yuragi.run({"task": "bands", "model": source, "mesh": mesh}).report()


def test_the_bands_task_and_writing_back(job, tmp_path):
    bands = {"task": "bands", "kpoints": [[0.5, 0.5], [0, 0, 0]], "write_hr": True, "structure": job["structure"]}
    result = yuragi.run(bands | {"model": job["model"]}, tmp_path, report=False)
    assert np.allclose(result.summary["energies_eV"], [[4], [-4]])
    assert result.summary["bandwidth_eV"] == pytest.approx(8)
    written = read_wannier90(tmp_path / "model")
    assert np.allclose(written.energies(result["fermi_k"]), result.summary["mu_eV"], atol=5e-3)


def test_both_ways_to_give_an_interaction_per_label(job):
    tables = {"U": 3}, {"U": {"A": 3}}, {"A": {"U": 3}}, {"U": 1, "A:s": {"U": "3 eV"}}
    assert len({yuragi.run(job | {"interaction": table}).summary["stoner"] for table in tables}) == 1


@pytest.mark.parametrize("name", examples.catalogue())
def test_every_example_checks_from_another_folder(name, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    assert execute(["example", name]) == execute(["example", name]) == 0
    monkeypatch.chdir("/")
    if "first_principles" in (tmp_path / f"{name}.toml").read_text("utf-8"):
        request.getfixturevalue("stand_in")("print('PWSCF v.6.7')")
    assert execute(["check", str(tmp_path / f"{name}.toml")]) == 0
    monkeypatch.chdir(tmp_path)
    Path(f"{name}.toml").write_text("mine")
    assert execute(["example", name]) == 2
    assert Path(f"{name}.toml").read_text() == "mine"


@pytest.mark.parametrize(("name", "stoner", "eigenvalue"), [("hg1201", 0.971, 0.886), ("la214", 0.986, 0.300)])
def test_the_cuprates_from_their_wannier_files(tmp_path, name, stoner, eigenvalue):
    summary = yuragi.run(examples.copy(name, tmp_path)[0]).summary
    assert (summary["stoner"], summary["singlet"]["eigenvalue"]) == pytest.approx((stoner, eigenvalue), abs=1e-3)
    assert summary["leading"] == "singlet B1g"


def test_help_imports_nothing_heavy():
    trace = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "yuragi", "--help"], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in trace.stderr.splitlines()}
    assert trace.returncode == 0
    assert "cyclopts" in imported
    assert not imported & {"numpy", "scipy", "numba", "pydantic", "matplotlib", "ase", "h5py"}
