"""A search that is killed goes on with the solution that was under way, and ends as if nothing had happened."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
from materials import square

import yuragi
from yuragi.errors import collect_notes, collect_warnings
from yuragi.models import Mesh, kanamori
from yuragi.progress import listen
from yuragi.steps import HERE, checkpoint, open_scheduler
from yuragi.superconductivity import FlexSettings, TcSearch, find_tc, flex, solve_flex, solve_superconductivity

CLOSE = FlexSettings.tolerance


class Killed(BaseException):
    """No handler in the package catches it."""


@pytest.fixture
def solved(monkeypatch):
    """The mesh and the temperature of each solution that was begun. Every checkpoint is due at once."""
    monkeypatch.setattr(checkpoint, "SHORTEST_INTERVAL", 0)
    monkeypatch.setattr(checkpoint, "LONGEST_INTERVAL", 0)
    begun = []
    solve = flex.solve

    def counted(method, lattice, temperature, *more):
        begun.append((lattice.mesh.size, temperature))
        return solve(method, lattice, temperature, *more)

    monkeypatch.setattr(flex, "solve", counted)
    return begun


def kill(run, is_time):
    """Run until a solver reports its progress while `is_time()`."""

    def listener(stage, fraction, detail):
        if stage in ("FLEX", "Gap equation") and is_time():
            raise Killed

    with listen(listener), pytest.raises(Killed):
        run()


def is_same_path(first, second):
    return len(first) == len(second) and np.allclose(first, second, rtol=CLOSE, atol=0)


def heard(call, scheduler):
    with collect_warnings() as warnings, collect_notes() as notes:
        return call(scheduler), warnings, notes


def whole_and_resumed(call, solved, folder, kills):
    """The values of the call, undisturbed and killed in the solutions of these numbers. Nothing else is lost."""
    whole, *said = heard(call, HERE)
    path = list(solved)
    solved.clear()

    def run():
        with open_scheduler(folder) as scheduler:
            return heard(call, scheduler)

    finished = 0
    for number in np.mod(kills, len(path)):
        kill(run, lambda: finished + len(solved) > number)  # noqa: B023
        assert is_same_path(solved, path[finished : number + 1])
        finished = number
        solved.clear()
    resumed, *said_again = run()
    assert is_same_path(solved, path[finished:])
    assert said_again == said
    return whole, resumed


def test_find_tc_goes_on_past_a_temperature_that_had_no_solution(solved, tmp_path):
    model = square()
    first = solve_flex(model, kanamori(model, 4), Mesh((8, 8)), 0.5, FlexSettings(max_iterations=13))

    def call(scheduler):
        return find_tc(first, lowest=0.01, scheduler=scheduler)

    whole, resumed = whole_and_resumed(call, solved, tmp_path, kills=[1, -1])
    assert "did not converge" in whole.reason
    assert resumed.reason == whole.reason
    assert (resumed.bound, resumed.gap.eigenvalue) == pytest.approx((whole.bound, whole.gap.eigenvalue), rel=CLOSE)
    assert len(resumed.state.history) == len(whole.state.history)
    assert np.allclose(resumed.state.self_energy(), whole.state.self_energy(), rtol=CLOSE, atol=0)


def test_an_automatic_mesh_goes_on_inside_its_search_for_tc(solved, tmp_path):
    model = square(0.1)

    def call(scheduler):
        return solve_superconductivity(
            model, kanamori(model, 6), "auto", 0.04, tc=TcSearch(), tolerance=0.3, gap_count=1, scheduler=scheduler
        )

    whole, resumed = whole_and_resumed(call, solved, tmp_path, kills=[2, 7])
    assert whole.order.startswith("singlet B1g")
    assert (resumed.tc, resumed.tc_total_error) == pytest.approx((whole.tc, whole.tc_total_error), abs=CLOSE * whole.tc)
    assert list(map(str, resumed.refinement.trials)) == list(map(str, whole.refinement.trials))


def test_the_false_instabilities_of_coarse_meshes_are_not_met_again(solved, tmp_path):
    model = square(electrons=1.0)

    def call(scheduler):
        return solve_superconductivity(
            model, kanamori(model, 0.95), "auto", 0.04, method="rpa", tolerance=0.5, gap_count=1, scheduler=scheduler
        )

    whole, resumed = whole_and_resumed(call, solved, tmp_path, kills=[2])
    assert [trial.eigenvalue for trial in resumed.refinement.trials[:2]] == [None, None]
    assert resumed.eigenvalue_error == whole.eigenvalue_error


def test_a_finished_search_is_recovered_without_a_solution_and_serves_no_other_model(solved, tmp_path):
    model = square()

    def call(model):
        with open_scheduler(tmp_path) as scheduler:
            return solve_superconductivity(
                model, kanamori(model, 4), Mesh((8, 8)), 0.2, tc=TcSearch(lowest=0.1), scheduler=scheduler
            )

    whole = call(model)
    solved.clear()
    again = call(model)
    assert not solved
    assert (again.state.strategy, again.state.iterate.converged) == ("warm start", True)
    assert again.pairing.leading.eigenvalue == pytest.approx(whole.pairing.leading.eigenvalue, rel=CLOSE)
    call(replace(model, electrons=0.8))
    assert len(solved) == len(whole.transition.samples)


def test_a_point_of_a_sweep_goes_on_and_leaves_no_checkpoint(job, solved, tmp_path, monkeypatch):
    job |= {"find_tc": True, "tc": {"lowest": "0.05 eV"}, "gap": {"count": 1}, "sweep": {"interaction.U": [3.0, 4.0]}}
    whole = yuragi.run(job)
    path = list(solved)
    solved.clear()
    with monkeypatch.context() as patch:
        patch.setattr("yuragi.steps.workers.listen", lambda _: nullcontext())  # a sweep silences its points
        kill(lambda: yuragi.run(job, tmp_path, report=False), lambda: len(solved) == len(path))
    assert list(tmp_path.glob("work/unfinished-*"))
    solved.clear()
    resumed = yuragi.run(job, tmp_path, report=False)
    assert is_same_path(solved, path[-1:])
    eigenvalues = [[point["singlet"]["eigenvalue"] for point in run.summary["points"]] for run in (whole, resumed)]
    assert eigenvalues[1] == pytest.approx(eigenvalues[0], rel=CLOSE)
    assert resumed.warnings == whole.warnings != []
    assert not list(tmp_path.glob("work/unfinished-*"))


def test_a_failure_that_ends_the_search_is_met_again_with_its_last_state(job, solved, tmp_path):
    job |= {"mesh": "auto", "flex": {"max_iterations": 3}}
    failures = []
    for _ in range(2):
        solved.clear()
        with pytest.raises(yuragi.ConvergenceError) as failure:
            yuragi.run(job, tmp_path, report=False)
        failures.append((str(failure.value), failure.value.reached.summary["not_converged"], len(solved)))
    assert failures[0][1]["iterations"] == 3
    assert failures[0][2] > 1
    assert failures[1] == (*failures[0][:2], 1)


def test_a_short_search_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "SHORTEST_INTERVAL", 600)  # however busy the machine is
    model = square()
    with open_scheduler(tmp_path) as scheduler:
        find_tc(solve_flex(model, kanamori(model, 4), Mesh((8, 8)), 0.2), lowest=0.1, scheduler=scheduler)
    assert not (tmp_path / "work").exists()
