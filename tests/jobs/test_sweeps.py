import csv
import errno
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import yuragi
from yuragi.cli import execute
from yuragi.files import csv_text
from yuragi.progress import listen
from yuragi.tasks.superconductivity.superconductivity import SuperconductivityProblem

GRID = '[[sweep]]\n"model.electrons" = [0.8, 0.9]\n[[sweep]]\ntemperature = ["0.3 eV", "0.2 eV", "0.15 eV"]\n'


@pytest.fixture
def grid(job_file):
    job_file.write_text(job_file.read_text() + GRID)
    return job_file


@pytest.fixture
def solved(monkeypatch):
    """The problems solved in this process."""
    calls, solve = [], SuperconductivityProblem.solve

    def counted(problem, scheduler, start):
        calls.append(problem)
        return solve(problem, scheduler, start)

    monkeypatch.setattr(SuperconductivityProblem, "solve", counted)
    return calls


def eigenvalues(result):
    return [point["singlet"]["eigenvalue"] for point in result.summary["points"]]


def test_a_grid_equals_its_points_and_gives_a_table_and_a_phase_diagram(grid, job):
    assert execute(["run", "job.toml"]) == 0
    result = yuragi.load("job.out")
    points = result.summary["points"]
    assert points[4]["parameters"] == {"model.electrons": 0.9, "temperature": "0.2 eV"}
    alone = [yuragi.run(job, changes=point["parameters"]).summary["singlet"]["eigenvalue"] for point in points]
    assert eigenvalues(result) == pytest.approx(alone, abs=5e-5)
    assert [point["convergence"]["strategy"] for point in points].count("warm start") == 5
    rows = list(csv.DictReader(Path("job.out/sweep.csv").read_text("utf-8").splitlines()))
    assert (
        [float(row["singlet.eigenvalue"]) for row in rows] == eigenvalues(result) == list(result["singlet.eigenvalue"])
    )
    assert "threshold 0.99" in Path("job.out/report.html").read_text("utf-8")
    assert yuragi.load(Path("job.out", points[4]["folder"])).job["model"]["electrons"] == 0.9


def test_any_task_can_be_swept(job):
    bands = {"task": "bands", "mesh": [8, 8], "structure": job["structure"], "model": job["model"]}
    result = yuragi.run(bands | {"sweep": [{"model": {"hoppings.0.t": [-1, "-500 meV"]}}]})
    assert [point["bandwidth_eV"] for point in result.summary["points"]] == pytest.approx([8, 4])
    assert "data:image/png" in result.report()


def test_a_full_disk_loses_nothing_and_the_sweep_resumes(grid, solved, monkeypatch):
    write = Path.write_bytes

    def filling_up(path, content):
        if len(solved) > 3:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", filling_up)
        assert execute(["run", "job.toml", "--no-report"]) == 2
    solved.clear()
    assert execute(["run", "job.toml", "--no-report"]) == 0
    assert len(solved) == 3
    next(Path("job.out").glob("points/*/data.h5")).write_bytes(b"damaged")
    assert execute(["run", "job.toml", "--no-report"]) == 0
    assert len(solved) == 4


def test_a_killed_sweep_resumes(grid, solved):
    arguments = ["run", "job.toml", "--no-report", "--set", "mesh=[64, 64]"]
    process = subprocess.Popen([sys.executable, "-m", "yuragi", *arguments])
    while process.poll() is None and len(list(Path().glob("job.out/points/*/result.json"))) < 2:
        time.sleep(0.01)
    process.kill()
    process.wait()
    kept = len(list(Path().glob("job.out/points/*/result.json")))
    assert execute(arguments) == 0
    assert len(solved) == 6 - kept <= 4


def test_a_failed_point_is_recorded_and_the_rest_go_on(job_file):
    assert execute(["run", "job.toml", "--set", "method=rpa", "--set", 'sweep=[{"interaction.U" = [1, 9, 2]}]']) == 3
    points = yuragi.load("job.out").summary["points"]
    assert [point["converged"] for point in points] == [True, False, True]
    assert "Stoner factor" in points[1]["failure"]
    assert "singlet" not in points[1]


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"interaction.V": [1, 2]}, "unknown key `V`"),
        ({"interaction.U": [1, 2], "interaction.J": [0]}, "equal length"),
        ({"interaction.U": 3}, "needs a list"),
        ({"model.electrons": [1, 2.5]}, "model.electrons = 2.5.*impossible filling"),
        ({"model.changes.level.A:p": [1]}, "no orbital `A:p`"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_work(job, solved, sweep, message):
    with pytest.raises(yuragi.InputError, match=message):
        yuragi.run(job | {"sweep": [sweep]})
    assert not solved


def test_text_in_the_table_is_never_a_formula():
    assert csv_text([{"a": "=1+1", "b": "-0.5 eV", "c": -1.0, "d": "-a1"}]) == "a,b,c,d\n'=1+1,-0.5 eV,-1.0,'-a1\n"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_an_unreachable_scheduler_is_refused(grid, capsys):
    assert execute(["run", "job.toml", "--scheduler", f"tcp://127.0.0.1:{free_port()}"]) == 2
    assert "unreachable" in capsys.readouterr().err
    assert not Path("job.out").exists()


def test_local_workers_listen_on_loopback_only_and_leave_the_environment_alone(grid, monkeypatch):
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    addresses = set()

    def look(*_):
        for process in psutil.Process(), *psutil.Process().children(recursive=True):
            addresses.update(each.laddr.ip for each in process.net_connections() if each.status == "LISTEN")

    with listen(look):
        spread = yuragi.run(grid, workers=2)
    assert addresses == {"127.0.0.1"} and "MALLOC_TRIM_THRESHOLD_" not in os.environ
    assert eigenvalues(spread) == pytest.approx(eigenvalues(yuragi.run(grid)), abs=5e-5)


def test_a_real_cluster_survives_the_death_of_a_worker(grid, tmp_path_factory):
    port, elsewhere = free_port(), tmp_path_factory.mktemp("no shared folder")
    address, loopback = (
        f"tcp://127.0.0.1:{port}",
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    worker = ["distributed.cli.dask_worker", address, "--no-nanny", "--nthreads", "1"]
    processes = [
        subprocess.Popen([sys.executable, "-m", *command, *loopback], cwd=elsewhere, stderr=subprocess.DEVNULL)
        for command in (["distributed.cli.dask_scheduler", "--port", str(port)], worker, worker)
    ]
    seen, changes = [], {"mesh": [48, 48]}

    def kill_one(stage, fraction, detail):
        seen.append(detail)
        if fraction > 0.3 and "on 2 workers" in detail:
            processes[1].kill()

    try:
        with listen(kill_one):
            spread = yuragi.run(grid, changes=changes, scheduler=address)
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert "on 1 workers" in seen[-1]
    assert eigenvalues(spread) == pytest.approx(eigenvalues(yuragi.run(grid, changes=changes)), abs=5e-5)


@pytest.mark.parametrize(("kind", "submit", "cancel"), [("slurm", "sbatch", "scancel"), ("pbs", "qsub", "qdel")])
def test_a_batch_system_gets_a_script_that_works(grid, monkeypatch, kind, submit, cancel):
    """The stand-in for the queue runs the script here, on loopback."""
    cluster = {"kind": kind, "jobs": 1, "queue": "short", "interface": "lo"}
    monkeypatch.setenv("PATH", f"{Path.cwd()}:{os.environ['PATH']}")
    scripts = {
        submit: 'cp "$1" script.sh\nsetsid bash script.sh >/dev/null 2>&1 &\necho $!',
        cancel: 'kill -9 -"$1"\ntrue',
    }
    for name, body in scripts.items():
        Path(name).write_text(f"#!/bin/bash\n{body}\n")
        Path(name).chmod(0o755)
    assert len(eigenvalues(yuragi.run(grid, changes={"cluster": cluster}))) == 6
    assert " short" in Path("script.sh").read_text()
    with pytest.raises(yuragi.InputError, match="cluster: queue"):
        yuragi.run(grid, changes={"cluster": cluster | {"queue": "a; b"}})
