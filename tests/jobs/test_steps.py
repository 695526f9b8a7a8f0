"""[[step]] and `result`: tasks that take each other's models."""

import json
from dataclasses import replace
from pathlib import Path

import pytest
from chains import CHAIN, J1, J2, alone, chain

import yuragi
from yuragi import catalogue
from yuragi.cli import execute
from yuragi.steps import workers
from yuragi.units import KELVIN

RUN = ["run", "job.toml", "--no-report"]


@pytest.fixture(autouse=True)
def job_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("job.toml").write_text(CHAIN)


@pytest.fixture
def solved(monkeypatch):
    """The names of the steps that are solved, and not taken from the store."""
    names, attempt = [], workers.attempt
    monkeypatch.setattr(workers, "attempt", lambda step, *more: names.append(step.name) or attempt(step, *more))
    return names


def test_a_chain_equals_its_jobs_typed_by_hand_and_each_step_is_a_record_of_its_own(solved):
    result = yuragi.run("job.toml", "job.out")
    assert solved == ["j", "order", "waves"]
    steps = result.summary["steps"]
    assert steps["j"]["J_meV"]["Ni-Ni"] == pytest.approx([J1, J2])
    assert steps["order"]["tc_mean_field_K"] == pytest.approx(-2e-3 * J2 / KELVIN)
    couplings = [{"pair": ["Ni", "Ni"], "shell": shell, "J": f"{J} meV"} for shell, J in ((1, J1), (2, J2))]
    typed = {"spins": {"couplings": couplings, "convention": "bond", "S": 1}, "structure": alone("j")["structure"]}
    assert steps["waves"]["band_top_meV"] == pytest.approx(yuragi.run(alone("waves") | typed).summary["band_top_meV"])

    stored = yuragi.load("job.out")
    assert stored.summary == result.summary and list(stored.steps) == list(steps)
    assert yuragi.load("job.out/steps/waves").summary == steps["waves"] == stored.steps["waves"].summary
    assert (stored.steps["waves"]["dispersion"] == result.steps["waves"]["dispersion"]).all()
    page = Path("job.out/report.html").read_text("utf-8")
    assert page.count("<img") >= 3 and all(f">{name}: " in page for name in steps)
    assert yuragi.run(result.job).summary == result.summary  # the filled-in job is a job


def test_a_folder_a_result_and_a_model_all_stand_for_a_step():
    fit = yuragi.run(alone("j"), "fit.out", report=False)
    expected = yuragi.run(chain()).summary["steps"]["order"]
    for spins in (
        {"result": "fit.out"},
        {"result": Path("fit.out/result.json")},
        {"result": fit},
        fit,
        fit.products.spins,
    ):
        assert yuragi.run(alone("order") | {"spins": spins}).summary == expected
    assert (
        yuragi.run(alone("order"), changes={"spins.result": yuragi.load("fit.out").products.spins}).summary == expected
    )
    assert fit.products.phonons is None and fit.products.structure.labels[0] == "Ni"


def test_a_model_from_python_is_known_by_its_content():
    weak, strong = (
        yuragi.run(alone("j"), changes={"configurations.AF2.energy": energy}).products.spins for energy in (0, -0.1)
    )
    job = alone("order")
    stored = yuragi.run(job | {"spins": weak}, "out", report=False)
    yuragi.run(job | {"spins": weak}, "out", report=False)
    with pytest.raises(yuragi.InputError, match="another job"):
        yuragi.run(job | {"spins": strong}, "out")
    with pytest.raises(yuragi.InputError, match="Give that object again"):
        yuragi.run(stored.job)
    points = yuragi.run(job | {"sweep": {"spins.result": [weak, strong]}}).summary["points"]
    assert points[0]["tc_mean_field_K"] == stored.summary["tc_mean_field_K"] < points[1]["tc_mean_field_K"]


def test_only_what_a_change_reaches_is_solved_again(solved, capsys):
    assert execute(RUN) == execute(RUN) == 0
    assert solved == ["j", "order", "waves"]
    solved.clear()
    changed = [*RUN, "--set", "step.waves.spins.S=2"]
    assert execute(changed) == 2
    assert "steps/waves holds the results of this step with other keys" in capsys.readouterr().err
    assert execute([*changed, "--force"]) == 0
    assert solved == ["waves"]
    assert execute([*changed, "--force", "--set", "step.j.configurations.0.energy=0.14"]) == 0
    assert solved == ["waves", "j", "order", "waves"]


def test_a_step_may_be_added_but_none_dropped_without_force(solved):
    first, second, third = chain()["step"]
    yuragi.run({"step": [first, second]}, "out", report=False)
    yuragi.run({"step": [third, second, first]}, "out", report=False)  # in any order
    assert solved == ["j", "order", "waves"]
    with pytest.raises(yuragi.InputError, match="another job"):
        yuragi.run({"step": [first]}, "out")


def test_a_corrected_task_is_solved_again_with_all_that_builds_on_it(solved, monkeypatch, capsys):
    execute(RUN)
    for task, again in ("spin-waves", ["waves"]), ("exchange", ["j", "order", "waves"]):
        solved.clear()
        monkeypatch.setitem(catalogue.TASKS, task, catalogue.TASKS[task]._replace(revision=99))
        assert "corrected" in yuragi.check("job.toml", "job.out")["steps"]
        assert yuragi.load("job.out").steps["waves"].converged  # it still opens
        with pytest.warns(yuragi.YuragiWarning, match="corrected since the result in"):
            yuragi.check(alone("order") | {"spins": {"result": "job.out/steps/waves"}})
        capsys.readouterr()
        assert execute(RUN) == 0
        assert solved == again and f"solved again ({again[0]})" in capsys.readouterr().err
        assert "solved again" in yuragi.load("job.out").warnings[0]


def test_check_lists_the_steps_and_which_are_stored(solved, capsys):
    def listed():
        assert execute(["check", "job.toml"]) == 0
        return " ".join(capsys.readouterr().out.split())

    assert "j (exchange): to run order (magnetic-order, from j): to run" in listed()
    assert not solved and not Path("job.out").exists()
    yuragi.run({"step": chain()["step"][:2]}, "job.out", report=False)
    said = listed()
    assert "j (exchange): stored order (magnetic-order, from j): stored waves (spin-waves, from j): to run" in said
    assert "waves: time" in said


def test_a_failed_step_keeps_the_others_and_the_same_command_goes_on(solved, monkeypatch, capsys):
    late = '[[step]]\nname = "late"\ntask = "magnetic-order"\nmethods = ["mean-field"]\nspins.result = "order"\n'
    Path("job.toml").write_text(CHAIN + late)
    counted = workers.attempt

    def failing(scheduler, start):
        raise yuragi.ConvergenceError("it wandered")

    def attempt(step, *more):
        return counted(replace(step, work=failing) if step.name == "order" else step, *more)

    with monkeypatch.context() as patch:
        patch.setattr(workers, "attempt", attempt)
        assert execute(["run", "job.toml"]) == 3
    said = capsys.readouterr()
    assert "step.order: it wandered" in said.err and "waves: " in said.out
    assert yuragi.load("job.out").summary["unsolved"] == {
        "order": "it wandered",
        "late": "it waits for the step `order`.",
    }
    assert "Nothing in this step is an answer" in Path("job.out/report.html").read_text("utf-8")
    solved.clear()
    assert execute([*RUN, "--set", "step.order.spins.S=1"]) == 0
    assert solved == ["order", "late"]
    assert not Path("job.out/report.html").exists()  # it showed the failure


def test_a_step_that_is_refused_late_leaves_those_before_it_to_open(solved, capsys):
    assert execute([*RUN, "--set", "step.waves.spins.S={ Fe = 1 }"]) == 2
    assert "step.waves: spins: S" in capsys.readouterr().err
    assert list(yuragi.load("job.out").steps) == ["j"] and not yuragi.load("job.out").converged
    assert execute(RUN) == 0
    assert solved == ["j", "order", "waves"]


def test_a_sweep_of_the_chain_shares_what_it_does_not_change_and_a_step_may_be_a_sweep(solved):
    job = chain() | {"sweep": {"step.waves.spins.S": [1, 2]}}
    job["step"][1]["sweep"] = {"spins.S": [1, 0.5], "quantum_factor": [True, True]}
    result = yuragi.run(job, "out")
    assert sorted(solved) == ["j", "order", "order", "waves", "waves"]
    one, two = (point["steps"] for point in result.summary["points"])
    assert two["waves"]["band_top_meV"] == pytest.approx(one["waves"]["band_top_meV"] / 2)
    first, second = (point["tc_mean_field_K"] for point in two["order"]["points"])
    assert second / first == pytest.approx(3 / 2)  # (S + 1)/S
    assert result["steps.j.J_meV.Ni-Ni.1"] == pytest.approx([J2, J2])
    point = yuragi.load(Path("out", result.summary["points"][1]["folder"]))
    assert point.summary["steps"] == two and "dispersion" in point.steps["waves"].arrays
    assert "2 of 2 points are stored" in yuragi.check(job, "out")["sweep"]

    yuragi.load("out").save("copy", report=False)
    solved.clear()
    assert yuragi.run(job, "copy", report=False).summary == result.summary and not solved


def test_in_a_sweep_a_late_refusal_fails_one_point():
    with pytest.raises(yuragi.ConvergenceError, match=r"1 of 2 points failed.*step.waves: spins: S") as failure:
        yuragi.run(chain() | {"sweep": {"step.waves.spins.S": [{"Fe": 1}, 1]}})
    assert [point["converged"] for point in failure.value.reached.summary["points"]] == [False, True]


@pytest.mark.parametrize(
    ("old", "new", "message", "line"),
    [
        ('result = "j" }', 'result = "jj" }', "step.order: spins.result: there is no step `jj`.*mean `j`", "jj"),
        ('result = "j" }', 'result = "order" }', "step.order: it needs `order`. That is a cycle", "[[step]]"),
        ('result = "j"', 'result = "waves"', "step.waves: it needs `waves`. That is a cycle", "[[step]]"),
        ('spins = { result = "j" }', 'spins.result = "j"\nstructure.result = "j"', "step.order: structure", "result"),
        ('name = "waves"', 'name = "Order"', r"step\[2\]: name: two steps are named", "Order"),
        ('name = "waves"', 'name = "../up"', "cannot name a folder", "../up"),
        ('name = "waves"', 'nmae = "waves"', "give this step a `name`, not `nmae`", "[[step]]"),
        ("methods", "metods", "step.order: unknown key `metods`", "metods"),
        ("S = 1 }\n", "S = 1 }\n[structure]\n", r"Head it \[step.structure\]", "[structure]"),
        ("[[step]]", "[[steps]]", r"head each \[\[step\]\]", None),
        ("shells = 2\n", "shells = 2\nsweep.shells = [1, 2]\n", "step.order: .*`j` is a sweep", "result"),
    ],
)
def test_a_bad_chain_is_refused_by_the_steps_name_and_line(old, new, message, line, solved):
    Path("job.toml").write_text(CHAIN.replace(old, new))
    with pytest.raises(yuragi.InputError, match=message) as refusal:
        yuragi.run("job.toml", "job.out")
    assert line is None or line in str(refusal.value).split("\n")[1]
    assert not solved


def test_a_product_of_the_wrong_type_is_refused_from_any_source(solved):
    soliton = {"task": "discommensuration", "Y": 0.8}
    with pytest.raises(yuragi.InputError, match=r"step.order: spins.result: this takes a spin model.*`j`.*no model"):
        yuragi.run({"step": [soliton | {"name": "j"}, *chain()["step"][1:]]})
    assert not solved
    whole = yuragi.run({"step": chain()["step"][:1]}, "whole", report=False)
    yuragi.run(soliton, "soliton", report=False)
    for source, message in (
        ("soliton", "the result in soliton does not give"),
        ("whole", "has several steps"),
        ("nowhere", "there is no result in nowhere"),
        (Path(__file__).parents[1] / "stored/exchange", "format 1.*Run its job again"),
        (whole.steps["j"].products.structure, "It gives a structure"),
    ):
        with pytest.raises(yuragi.InputError, match=message):
            yuragi.run(alone("order") | {"spins": {"result": source}})


def test_what_a_stored_result_warned_of_reaches_the_job_that_takes_it():
    fit = yuragi.run(alone("j"))
    fit.warnings.append("J is doubtful.")
    fit.save("fit.out", report=False)
    result = yuragi.run(alone("order") | {"spins": {"result": "fit.out"}})
    assert "This builds on the result in fit.out: J is doubtful." in result.warnings
    assert [file["path"] for file in result.inputs] == ["fit.out/data.h5"]
    assert json.loads(Path("fit.out/result.json").read_text("utf-8"))["stored"]["revisions"] == catalogue.revisions_of(
        "exchange"
    )


def test_a_step_repeats_what_it_builds_on_and_the_job_says_it_once():
    job = chain()
    job["step"][0]["energy_error"] = "10 meV"
    job["step"][2]["spins"]["result"] = "order"
    result = yuragi.run(job)
    (caution,) = (text for text in result.steps["order"].warnings if "leaves out that of the couplings" in text)
    assert not result.steps["j"].warnings  # the fit itself states its errors
    assert f"This builds on the step `order`: {caution}" in result.steps["waves"].warnings
    assert [text for text in result.warnings if caution in text] == [f"order: {caution}"]
    with pytest.warns(yuragi.YuragiWarning, match="leaves out that of the couplings"):
        assert result.steps["j"].products.spins


def test_a_file_of_a_later_step_is_looked_for_before_anything_runs(solved):
    late = {"name": "late", "task": "bands", "structure": {"result": "j"}, "model": {"wannier90": "run/nio"}}
    job = {"step": [chain()["step"][0], late]}
    with pytest.raises(yuragi.InputError, match=r"step.late: model.wannier90: run/nio: there is no such file"):
        yuragi.run(job)
    Path("run").mkdir()
    Path("run/nio_hr.dat.gz").touch()
    assert "sound" in yuragi.check(job)["late: keys"] and not solved
