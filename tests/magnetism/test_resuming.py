"""Monte Carlo that is stopped anywhere goes on to the very numbers of an unbroken run."""

from functools import partial

import numpy as np
import pytest
from magnets import CUBIC, FCC, SQUARE, order_job, shells, warnings_of

import yuragi
from yuragi.magnetism import MonteCarloSettings, chains, find_order, magnetic_order, monte_carlo, thermal_averages
from yuragi.progress import listen
from yuragi.steps import checkpoint, open_scheduler
from yuragi.steps.identity import digest


class Killed(BaseException):
    pass


@pytest.fixture
def pieces(monkeypatch):
    """A list that grows by one for each piece of work. Each is a batch of its own."""
    done = []
    run_piece = chains.Team.run_piece
    monkeypatch.setattr(chains.Team, "run_piece", lambda team, steps: (done.append(steps), run_piece(team, steps)))
    monkeypatch.setattr(chains, "_WORK_OF_A_BATCH", 0)
    monkeypatch.setattr(chains, "thread_count", lambda: 1)
    return done


@pytest.fixture
def stopped(monkeypatch, pieces):
    """Runs a call until the first progress after so many pieces. A checkpoint follows only the last ones."""
    monkeypatch.setattr(checkpoint, "SHORTEST_INTERVAL", 0)
    monkeypatch.setattr(checkpoint, "LONGEST_INTERVAL", 0)
    offer = checkpoint.Checkpoint.offer
    limit = [np.inf]
    monkeypatch.setattr(checkpoint.Checkpoint, "offer", lambda *both: len(pieces) >= limit[0] and offer(*both))

    def listener(*_):
        if len(pieces) >= limit[0]:
            raise Killed

    def run(call, count):
        limit[0] = count
        with listen(listener), pytest.raises(Killed):
            call()
        limit[0] = np.inf

    return run


def numbers(order):
    search = order.monte_carlo
    return digest(order.averages, search and (search.transitions, search.curves, search.work))


ALLOY = shells(CUBIC, 1, substitute={"Fe": {"Mg": 0.1}})


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (shells(CUBIC, 1), MonteCarloSettings(0.006, sizes=(3, 4, 6))),
        (ALLOY, MonteCarloSettings(0.02, sizes=(3, 6))),
        (shells(FCC, -1, kind="ising"), MonteCarloSettings(sizes=(4, 8), max_work=1e8)),
    ],
    ids=["drift", "alloy", "first order"],
)
def test_averages_and_search_end_with_the_same_numbers_and_repeat_no_work(
    model, settings, tmp_path, monkeypatch, pieces, stopped
):
    monkeypatch.setattr(chains, "_WORK_OF_A_PIECE", 1.5e6)
    call = partial(warnings_of, find_order, model, ["monte-carlo"], settings=settings, temperatures=[1e-3], steps=200)
    unbroken, warnings = call()
    assert unbroken.monte_carlo.transitions[0].first_order == (model.kind == "ising")
    total = len(pieces)
    pieces.clear()
    with open_scheduler(tmp_path) as scheduler:
        for count in 1, total // 3, 2 * total // 3, total - 2:
            stopped(partial(call, scheduler=scheduler), count)
        resumed, resumed_warnings = call(scheduler=scheduler)
    assert numbers(resumed) == numbers(unbroken)
    assert resumed_warnings == warnings
    assert len(pieces) == total


@pytest.mark.parametrize("kind", ["heisenberg", "ising"])
def test_a_long_step_is_stopped_between_its_sweeps(kind, tmp_path, monkeypatch, pieces, stopped):
    settings = MonteCarloSettings(algorithm="metropolis")
    call = partial(warnings_of, thermal_averages, shells(SQUARE, 1, kind=kind), (12, 12, 1), [2e-3], steps=10)
    sweep = 16 * 144 * (1 + 4 / 12) / (3 if kind == "ising" else 1)
    monkeypatch.setattr(chains, "_WORK_OF_A_PIECE", 6 * sweep)
    by_steps, _ = call(settings=settings)
    assert len(pieces) == 10
    pieces.clear()
    monkeypatch.setattr(chains, "_WORK_OF_A_PIECE", 1)
    with open_scheduler(tmp_path) as scheduler:
        stopped(partial(call, settings=settings, scheduler=scheduler), 33)
        by_sweeps, _ = call(settings=settings, scheduler=scheduler)
    assert len(pieces) == 60
    assert digest(by_sweeps) == digest(by_steps)


def test_a_log_of_another_course_is_dropped(tmp_path, monkeypatch, stopped):
    call = partial(warnings_of, monte_carlo, shells(CUBIC, 1), MonteCarloSettings(0.02, sizes=(3, 6)))
    with open_scheduler(tmp_path) as scheduler:
        stopped(partial(call, scheduler=scheduler), 6)
        monkeypatch.setattr("yuragi.magnetism.runs.FIRST_STEPS", 100)
        resumed, warnings = call(scheduler=scheduler)
    assert "started anew" in warnings
    assert resumed.temperature == call()[0].temperature


def test_a_job_goes_on_in_its_folder_and_leaves_no_checkpoint(tmp_path, monkeypatch, pieces, stopped):
    job = order_job() | {"methods": ["monte-carlo"], "monte_carlo": {"sizes": [3, 4, 6], "tolerance": 0.02}}
    unbroken = yuragi.run(job)
    total = len(pieces)
    pieces.clear()
    stopped(partial(yuragi.run, job, tmp_path, report=False), total // 2)
    assert list(tmp_path.glob("work/*/monte-carlo-*/data.h5"))
    assert yuragi.run(job, tmp_path, report=False).summary == unbroken.summary
    assert len(pieces) == total
    assert not list(tmp_path.glob("work/*/monte-carlo-*"))


def test_a_short_call_writes_nothing_and_a_long_integral_is_kept(tmp_path, monkeypatch):
    settings = MonteCarloSettings(sizes=(2,))
    call = partial(warnings_of, find_order, shells(CUBIC, 1), settings=settings, temperatures=[1e-3], steps=10)
    with open_scheduler(tmp_path) as scheduler:
        first, _ = call(scheduler=scheduler)
        assert not (tmp_path / "work").exists()
        monkeypatch.setattr(magnetic_order, "_QUICK", 0)
        call(scheduler=scheduler)
        monkeypatch.setattr("yuragi.magnetism.decoupling.isotropic_parts", None)
        assert call(scheduler=scheduler)[0].tyablikov == first.tyablikov
