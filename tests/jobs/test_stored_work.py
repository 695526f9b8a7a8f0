"""Nothing stale is used again, and nothing of a user's is lost."""

import errno
import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from itertools import count
from pathlib import Path

import h5py
import pytest
from chains import alone

import yuragi
from yuragi import catalogue
from yuragi.cli import execute
from yuragi.progress import listen
from yuragi.steps import checkpoint, open_scheduler, workers

STORED = Path(__file__).parents[1] / "stored"
SOLITON = {"task": "discommensuration", "Y": 0.8}
SWEEP = {"task": "discommensuration", "sweep": [{"Y": [0.4, 0.8]}]}
PROPOSE = {"task": "exchange", "shells": 1, "magnetic": ["Ni"], "propose": True, "structure": alone("j")["structure"]}
OUT = Path("out")


@pytest.fixture(autouse=True)
def solved(tmp_path, monkeypatch):
    """The jobs that are solved, and not taken from the store."""
    monkeypatch.chdir(tmp_path)
    jobs, attempt = [], workers.attempt
    monkeypatch.setattr(workers, "attempt", lambda step, *more: jobs.append(step.blank.job) or attempt(step, *more))
    return jobs


def run(job, **options):
    return yuragi.run(job, OUT, **{"report": False} | options)


def contents():
    return {path: path.read_bytes() for path in OUT.rglob("*") if path.is_file() and path.name != ".yuragi.lock"}


@pytest.mark.parametrize("was_killed", [False, True])
def test_the_points_of_format_1_are_solved_again_and_the_user_is_told(solved, was_killed):
    shutil.copytree(STORED / "sweep-with-points", OUT)
    for name in ("result.json", "data.h5", "sweep.csv") if was_killed else ():
        (OUT / name).unlink()
    assert "0 of 2 points are stored; others are from a version" in yuragi.check(SWEEP, OUT)["sweep"]
    result = run(SWEEP)
    assert len(solved) == 2 and "2 stored results are solved again" in result.warnings[0]
    assert {yuragi.load(folder).version for folder in OUT.glob("points/*")} == {yuragi.__version__}
    assert not run(SWEEP, force=True).warnings and len(solved) == 2


def test_a_plain_job_says_that_it_corrects_the_stored_one_and_so_does_the_old_page(monkeypatch, capsys):
    run(SOLITON)
    assert "corrected" not in yuragi.load(OUT).report()
    task = catalogue.TASKS["discommensuration"]
    monkeypatch.setitem(catalogue.TASKS, "discommensuration", task._replace(revision=task.revision + 1))
    assert execute(["report", "out"]) == 0
    assert "corrected" in capsys.readouterr().err and "corrected" in (OUT / "report.html").read_text("utf-8")
    assert "solved again" in run(SOLITON).warnings[0]
    assert not (OUT / "report.html").exists()


def test_two_files_that_swap_their_contents_make_another_job(solved):
    header = '2\nLattice="3 0 0 0 3 0 0 0 6" Properties=species:S:1:pos:R:3:initial_magmoms:R:1 energy={}\n'
    for name, energy, second in ("a", 0.0, 2), ("b", 0.1, -2):
        Path(f"{name}.extxyz").write_text(header.format(energy) + f"Fe 0 0 0 2\nFe 0 0 3 {second}\n")
    job = {"task": "exchange", "shells": 1, "configurations": ["a.extxyz", "b.extxyz"], "sweep": {"shells": [1]}}
    run(job)
    Path("a.extxyz").rename("c")
    Path("b.extxyz").rename("a.extxyz")
    Path("c").rename("b.extxyz")
    with pytest.raises(yuragi.InputError, match="another job"):
        run(job)
    point = run(job, force=True).summary["points"][0]
    assert len(solved) == 2 and yuragi.load(OUT / point["folder"])["total_energy"].tolist() == [0.1, 0.0]


def test_a_table_that_the_user_filled_in_is_kept_also_in_a_copy():
    run(PROPOSE)
    table = OUT / "configurations.csv"
    blank = table.read_bytes()
    filled = blank.replace(b",,", b",-1.5,") + "# 済み\r\n".encode("cp932")
    table.write_bytes(filled)
    for _ in range(2):
        assert "configurations.csv was edited" in run(PROPOSE).warnings[-1]
        assert table.read_bytes() == filled
    yuragi.load(OUT).save("copy", report=False)
    yuragi.run(PROPOSE, "copy", report=False)
    assert Path("copy/configurations.csv").read_bytes() == filled
    assert {path.name for path in Path("copy").iterdir()} == {path.name for path in OUT.iterdir()}
    run(PROPOSE, force=True)
    assert table.read_bytes() == blank


def test_a_users_file_of_the_same_name_is_kept_and_ours_goes_beside_it():
    OUT.mkdir()
    mine = {OUT / name: b"mine" for name in ("configurations.csv", ".thesis.part", ".thesis.2024.part")}
    for path, content in mine.items():
        path.write_bytes(content)
    for _ in range(2):
        result = run(PROPOSE)
        assert "This run's is configurations.new.csv" in result.warnings[-1]
        assert (OUT / "configurations.new.csv").read_text("utf-8") == result.files["configurations.csv"]
    assert mine.items() <= contents().items() and not (OUT / "configurations.new2.csv").exists()
    run(SOLITON, force=True)  # the earlier job's own files go with it
    assert set(contents()) == {*mine, OUT / "result.json", OUT / "data.h5"}


def test_the_files_of_format_1_are_copied_and_never_taken_for_ours():
    shutil.copytree(STORED / "sweep-with-points", "old")
    Path("old/configurations.csv").write_text("filled in")
    yuragi.load("old").save(OUT, report=False)
    assert (OUT / "configurations.csv").read_text() == "filled in" and len(list(OUT.glob("points/*/data.h5"))) == 2
    assert "solved again" in run(SWEEP).warnings[0]  # a copy in today's format is no newer in its answers
    assert (OUT / "configurations.csv").read_text() == "filled in"


@pytest.mark.parametrize("name", ["sweep.csv", "result.json", "data.h5", "report.html"])
def test_a_folder_with_a_users_file_in_the_way_is_refused_before_any_work(name, solved):
    OUT.mkdir()
    (OUT / name).write_text("mine")
    with pytest.raises(yuragi.InputError, match="--force"):
        run(SWEEP)
    assert not solved and list(OUT.iterdir()) == [OUT / name]
    assert run(SWEEP, force=True).converged


def edit(path):
    if path.suffix == ".h5":
        with h5py.File(path, "r+") as file:
            for name in yuragi.load(path.parent).arrays:
                file[name][...] = 7
    elif path.suffix == ".json":
        path.write_text(json.dumps(json.loads(path.read_text("utf-8")) | {"mine": 1}))
    else:
        path.write_text(path.read_text("utf-8") + "mine", "utf-8")


@pytest.mark.parametrize("pattern", ["sweep.csv", "result.json", "data.h5", "report.html", "*/*/*.json", "*/*/*.h5"])
def test_an_edited_file_is_neither_replaced_nor_taken_as_a_result(pattern, solved, monkeypatch):
    monkeypatch.setattr(yuragi.Result, "report", lambda self: "a page")
    run(SWEEP, report=True)
    edit(path := next(OUT.glob(pattern)))
    edited = path.read_bytes()
    with pytest.raises(yuragi.InputError, match=f"{path.name} was edited"):
        run(SWEEP)
    assert path.read_bytes() == edited
    run(SWEEP, report=True, force=True)
    assert path.read_bytes() != edited and len(solved) == 2 + ("*" in pattern)


def test_other_line_ends_are_no_edit_and_no_report_keeps_the_jobs_page(monkeypatch, capsys):
    monkeypatch.setattr(yuragi.Result, "report", lambda self: "a page")
    run(SOLITON, report=True)
    (OUT / "result.json").write_bytes((OUT / "result.json").read_bytes().replace(b"\n", b"\r\n"))
    run(SOLITON)
    edit(OUT / "report.html")
    assert (execute(["report", "out"]), execute(["report", "out", "--force"])) == (2, 0)
    run(SOLITON | {"Y": 0.5}, force=True)
    assert not (OUT / "report.html").exists()


def test_a_folder_is_locked_while_a_job_writes_to_it_and_free_after_a_kill():
    code = "from yuragi.steps import open_scheduler\nwith open_scheduler('out'): print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        for force in False, True:
            with pytest.raises(yuragi.InputError, match="another job is writing"):
                run(SOLITON, force=force)
        holder.kill()
    result = run(SOLITON)
    with open_scheduler(OUT), pytest.raises(yuragi.InputError, match="locked"):
        result.save(OUT)


def test_a_job_that_waited_for_its_workers_does_not_replace_one_that_ended_meanwhile(monkeypatch):
    connect = yuragi.api.connect

    def overtaken(*arguments):
        monkeypatch.setattr(yuragi.api, "connect", connect)
        run(SOLITON | {"Y": 0.5})
        return connect(*arguments)

    monkeypatch.setattr(yuragi.api, "connect", overtaken)
    with pytest.raises(yuragi.InputError, match="another job"):
        run(SOLITON)
    assert yuragi.load(OUT).job["Y"] == 0.5


def test_what_a_killed_sweep_had_finished_is_drawn(solved):
    def interrupt(stage, fraction, detail):
        if fraction > 0.6:
            raise KeyboardInterrupt

    job = SWEEP | {"sweep": [{"Y": [0.2, 0.4, 0.8]}]}
    with listen(interrupt), pytest.raises(KeyboardInterrupt):
        run(job)
    assert execute(["report", "out"]) == 0
    assert "1 of 3 points are not solved yet" in (OUT / "report.html").read_text("utf-8")
    partial = yuragi.load(OUT)
    whole = run(job)
    assert len(solved) == 3 and partial.summary["points"][:2] == whole.summary["points"][:2]
    assert not partial.converged and not (OUT / "report.html").exists() and not list(OUT.rglob("*unfinished*"))


@pytest.mark.parametrize("key", ["files", "steps"])
def test_a_stored_name_does_not_lead_out_of_the_folder(key):
    run(SOLITON)
    content = json.loads((OUT / "result.json").read_text("utf-8"))
    content["stored"][key]["../mine"] = "0"
    (OUT / "result.json").write_text(json.dumps(content))
    with pytest.raises(yuragi.InputError, match="damaged"):
        yuragi.load(OUT)


@pytest.mark.parametrize("name", ["result.json", "data.h5"])
def test_an_edit_is_told_on_opening_and_stays_an_edit_in_a_copy(name):
    run(SWEEP)
    edit(path := next(OUT.glob(f"points/*/{name}")))
    with pytest.warns(yuragi.YuragiWarning, match=f"{name} was edited"):
        assert f"{name} was edited" in yuragi.load(path.parent).warnings[-1]
    yuragi.load(OUT).save("copy", report=False)
    with pytest.raises(yuragi.InputError, match=f"{name} was edited"):
        yuragi.run(SWEEP, "copy", report=False)


def test_an_outdated_result_warns_on_opening_and_is_not_copied_over_a_corrected_one():
    with pytest.warns(yuragi.YuragiWarning, match="corrected"):
        old = yuragi.load(STORED / "sweep-with-points")
    for _ in range(2):
        old.save(OUT, report=False)
    run(SWEEP)
    with pytest.raises(yuragi.InputError, match="outdated"):
        old.save(OUT, report=False)


@pytest.mark.parametrize("revisions", [{}, {"exchange": -1}])
def test_an_earlier_version_may_have_read_fewer_files_for_the_same_job(revisions):
    header = '2\nLattice="3 0 0 0 3 0 0 0 6" Properties=species:S:1:pos:R:3:initial_magmoms:R:1 energy={}\n'
    for name, energy, second in ("a", 0.0, 2), ("b", 0.1, -2):
        Path(f"{name}.extxyz").write_text(header.format(energy) + f"Fe 0 0 0 2\nFe 0 0 3 {second}\n")
    job = {"task": "exchange", "shells": 1, "configurations": ["a.extxyz", "b.extxyz"]}
    result = yuragi.run(job)
    earlier = replace(result, inputs=result.inputs[:1], identity="another" if revisions else "", revisions=revisions)
    earlier.save(OUT, report=False)
    assert "solved again" in run(job).warnings[0]
    earlier.save(OUT, report=False, force=True)
    Path("a.extxyz").write_text(Path("a.extxyz").read_text().replace("=0.0", "=0.01"))
    assert "A run would be refused" in yuragi.check(job, OUT)["output folder"]
    with pytest.raises(yuragi.InputError, match="another job"):
        run(job)


def test_not_even_force_replaces_a_file_that_the_job_has_read():
    Path("FM.extxyz").write_text(mine := '1\nLattice="3 0 0 0 3 0 0 0 3"\nNi 0 0 0\n')
    result = yuragi.run(PROPOSE | {"structure": {"file": "FM.extxyz"}}, ".", report=False, force=True)
    assert "FM.extxyz is an input of this job" in result.warnings[-1]
    assert Path("FM.extxyz").read_text() == mine and Path("FM.new.extxyz").read_text() == result.files["FM.extxyz"]


def test_not_even_force_replaces_the_result_that_the_job_builds_on():
    run(alone("j"))
    before = contents()
    with pytest.raises(yuragi.InputError, match="builds on"):
        run(alone("order") | {"spins": {"result": "out"}}, force=True)
    assert contents() == before


def failing_at(number, error, function):
    calls = count()

    def wrapped(*arguments):
        if next(calls) == number:
            raise error
        return function(*arguments)

    return wrapped


@pytest.mark.parametrize("number", range(3))
def test_a_disk_that_is_found_full_only_on_flushing_leaves_the_folder_as_it_was(number, monkeypatch):
    other = replace(run(SOLITON), identity="another", files={"note.txt": "text"})
    before = contents()
    monkeypatch.setattr(os, "fsync", failing_at(number, OSError(errno.ENOSPC, "No space left"), os.fsync))
    with pytest.raises(yuragi.InputError, match="No space left"):
        replace(other, arrays={}).save(OUT, report=False, force=True)
    assert contents() == before


@pytest.mark.parametrize("number", [1, 2])
def test_an_interrupt_between_two_renames_leaves_a_step_whole(number, solved, monkeypatch):
    job = {"step": [{"name": "j"} | PROPOSE]}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", failing_at(1 + number, KeyboardInterrupt, Path.replace))  # after the outline's
        run(job)
    files = yuragi.load(OUT / "steps/j").files
    assert run(job).steps["j"].files == files and "configurations.csv" in files and len(solved) == 1
    assert {path.name for path in (OUT / "steps/j").iterdir()} == {*files, "result.json", "data.h5"}


def test_a_killed_sweep_of_chains_opens_and_is_copied_with_all_that_it_had_finished(solved):
    def interrupt(stage, fraction, detail):
        if fraction > 0:
            raise KeyboardInterrupt

    job = {"step": [{"name": "wall"} | SOLITON], "sweep": [{"step.wall.Y": [0.4, 0.8]}]}
    with listen(interrupt), pytest.raises(KeyboardInterrupt):
        run(job)
    partial = yuragi.load(OUT)
    assert [point["converged"] for point in partial.summary["points"]] == [True, False]
    partial.save("copy", report=False)
    assert yuragi.run(job, "copy", report=False).converged and len(solved) == 2


def test_a_killed_sweep_of_format_1_says_where_its_points_are():
    shutil.copytree(STORED / "sweep-with-points" / "points", OUT / "points")
    with pytest.raises(yuragi.InputError, match="had stored 2 of its points"):
        yuragi.load(OUT)


def test_a_checkpoint_that_cannot_be_written_does_not_end_the_work(monkeypatch):
    monkeypatch.setattr(checkpoint, "SHORTEST_INTERVAL", 0)
    monkeypatch.setattr(os, "fsync", failing_at(0, OSError(errno.ENOSPC, "No space left"), os.fsync))
    with open_scheduler(OUT) as scheduler, pytest.warns(yuragi.YuragiWarning, match="disk full"):
        scheduler.checkpoint("count", int).offer(lambda: 1)
