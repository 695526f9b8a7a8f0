"""Every task knows its cost before it starts. What cannot fit is refused, and hours are announced."""

import subprocess
import sys

import pytest

import yuragi
from yuragi import api
from yuragi.cli import execute
from yuragi.errors import collect_warnings
from yuragi.numerics.limits import HOUR, YEAR, Cost, format_seconds, require_all
from yuragi.tasks.superconductivity.superconductivity import SuperconductivityProblem


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_ulimit_is_heeded(job_file):
    command = 'ulimit -v 3000000; exec "$0" -m yuragi check job.toml --set "mesh=[1024, 1024]"'
    done = subprocess.run(["bash", "-c", command, sys.executable], capture_output=True, text=True)
    assert done.returncode == 2 and "mesh" in done.stderr and "`ulimit` leaves" in done.stderr


def test_stages_add_up_to_hours_and_years_are_refused():
    with collect_warnings() as warnings:
        require_all([Cost("mesh: one", "Cure.", seconds=0.9 * HOUR), Cost("q: two", "Other.", seconds=0.6 * HOUR)])
    assert warnings == ["mesh: one, with the rest of the job, takes hours: about 90 minutes on one core. Cure."]
    with pytest.raises(yuragi.InputError, match="steps: this would take about 3 years"):
        Cost("steps: this", "Cure.", seconds=3 * YEAR).require()
    with pytest.warns(yuragi.YuragiWarning, match="3 years"):
        Cost("atoms", "Cure.", memory=1e15, seconds=3 * YEAR, is_spread=True).require()
    assert [format_seconds(x) for x in (0.01, 100, 9000)] == ["1 s", "100 s", "2.5 hours"]


def test_hours_are_announced_once_before_the_work(job_file, monkeypatch, capsys):
    def stopped(self, scheduler, start):
        assert "takes hours" in capsys.readouterr().err
        raise yuragi.ConvergenceError("It got as far as the work.")

    monkeypatch.setattr(SuperconductivityProblem, "costs", lambda self: [Cost("mesh: it", "Cure.", 1e8, 5 * HOUR)])
    monkeypatch.setattr(SuperconductivityProblem, "solve", stopped)
    assert execute(["run", "job.toml"]) == 3
    assert execute(["check", "job.toml"]) == 0
    printed = capsys.readouterr()
    assert printed.err.count("takes hours") == 1 and "about 5 hours" in printed.out and "about 350 MB" in printed.out


def test_a_sweep_of_short_points_may_take_hours(job, monkeypatch):
    monkeypatch.setattr(SuperconductivityProblem, "costs", lambda self: [Cost("mesh", "Cure.", seconds=0.9 * HOUR)])
    with pytest.warns(yuragi.YuragiWarning, match="A sweep of 3 points takes hours: about 2.7 hours"):
        api.prepare(job | {"sweep": {"interaction.U": [1, 2, 3]}})


def test_what_was_inferred_is_stored_and_shown(job, tmp_path):
    result = yuragi.run(job, tmp_path / "out", report=False)
    assert "P4/mmm" in result.inferred["structure"]
    assert yuragi.load(tmp_path / "out").inferred == result.inferred
    assert result.inferred["structure"] in result.report()
