"""The store and the scheduler, on pieces of work that know no physics."""

import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pieces import Power, Total, power, total

import yuragi
from yuragi import catalogue
from yuragi.errors import collect_notes, collect_warnings
from yuragi.steps import HERE, checkpoint, open_scheduler
from yuragi.steps.identity import digest, job_identity
from yuragi.steps.values import packed, unpacked


@pytest.fixture
def log(tmp_path):
    (tmp_path / "log").touch()
    return tmp_path / "log"


def done(log):
    """The processes that have done a piece since the last call, one for each piece."""
    marks = log.read_text().split()
    log.write_text("")
    return marks


def powers(log, *bases, **options):
    with open_scheduler(log.parent / "out", **options) as scheduler:
        return scheduler.values("Powers", [partial(power, log, base) for base in bases])


def test_equal_pieces_are_done_once_and_stored_ones_not_at_all(log):
    first = powers(log, 2.0, 3.0, 2.0)
    assert [piece.values.tolist() for piece in first] == [[1, 2, 4], [1, 3, 9], [1, 2, 4]]
    assert len(done(log)) == 2
    again = powers(log, 3.0, 4.0)
    assert isinstance(again[0], Power) and again[0].values.tolist() == [1, 3, 9]
    assert len(done(log)) == 1


def test_a_stored_piece_says_again_what_it_said(log):
    for expected in 1, 0:
        with collect_warnings() as warnings, collect_notes() as notes:
            powers(log, 200.0)
        assert (warnings, notes, len(done(log))) == (["It is large."], {"base": "taken as it is"}, expected)


def test_a_failure_is_recorded_keeps_the_others_and_is_tried_again(log):
    with pytest.raises(yuragi.ConvergenceError, match="is negative"):
        powers(log, -1.0, 2.0, 3.0)
    failures = [yuragi.load(folder).failure for folder in log.parent.glob("out/work/powers-*")]
    assert sorted(failures, key=str) == ["-1.0 is negative", None, None] and len(done(log)) == 3
    log.with_suffix(".mended").touch()
    assert powers(log, -1.0, 2.0, 3.0)[0].values.tolist() == [1, -1, 1]
    assert len(done(log)) == 1


@pytest.mark.parametrize("name", ["data.h5", "result.json"])
def test_a_damaged_piece_is_done_again(log, name):
    powers(log, 2.0)
    path = next(log.parent.glob(f"out/work/*/{name}"))
    path.write_bytes(path.read_bytes()[:-40])
    assert powers(log, 2.0)[0].values.tolist() == [1, 2, 4]
    assert len(done(log)) == 2


def test_a_piece_of_another_revision_is_done_again_and_said(log, monkeypatch):
    powers(log, 2.0)
    monkeypatch.setitem(catalogue.TASKS, "cdw", catalogue.TASKS["cdw"]._replace(revision=99))
    with pytest.warns(yuragi.YuragiWarning, match=r"solved again \(Powers\).*corrected"):
        powers(log, 2.0)
    powers(log, 2.0)
    assert len(done(log)) == 2


def test_pieces_inside_pieces_share_the_store_and_the_workers(log):
    with open_scheduler(log.parent / "out", workers=2) as scheduler:
        # Alone, it stays here and spreads its own pieces.
        (alone,) = scheduler.values("Totals", [partial(total, log, (1.0, 2.0, 3.0))])
        marks = done(log)
        assert len(marks) == 3 and str(os.getpid()) not in marks
        # Several go to the workers, which find the pieces that are stored.
        several = scheduler.values("Totals", [partial(total, log, (1.0, 2.0, last)) for last in (4.0, 5.0, 6.0)])
        assert len(done(log)) == 3
    assert alone.by_name == {(1, "sum"): 6 + 1j} and alone.folder == log.parent
    assert [piece.powers[2].values[2] for piece in several] == [16, 25, 36]
    powers(log, 4.0, 5.0, 6.0)
    assert not done(log)


def test_without_a_scheduler_nothing_is_written(log):
    assert total(log, (2.0,)).powers[0].base == 2
    state = HERE.checkpoint("walk", Power, 1)
    state.offer(lambda: pytest.fail("it was asked for its state"))
    assert state.load() is None and list(log.parent.iterdir()) == [log]


def test_a_checkpoint_is_written_only_when_it_is_due_and_found_by_its_identity(tmp_path, monkeypatch):
    with open_scheduler(tmp_path) as scheduler:
        scheduler.checkpoint("walk", Power, "model").offer(lambda: pytest.fail("it was written at once"))
        monkeypatch.setattr(checkpoint, "SHORTEST_INTERVAL", 0)
        scheduler.checkpoint("walk", Power, "model").offer(lambda: Power(7.0, np.ones(2)))
    with open_scheduler(tmp_path) as scheduler:
        assert scheduler.checkpoint("walk", Power, "model").load().base == 7
        assert scheduler.checkpoint("walk", Power, "another model").load() is None
        assert scheduler.checkpoint("walk", Total, "model").load().base == 7  # Power is one of the parts of a Total
        assert scheduler.checkpoint("walk", int, "model").load() is None


LEAVES = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=4)
VALUES = st.recursive(
    LEAVES,
    lambda inner: st.lists(inner, max_size=3) | st.tuples(inner, inner) | st.dictionaries(LEAVES, inner, max_size=3),
    max_leaves=8,
)


@given(VALUES, VALUES)
def test_values_come_back_and_only_equal_ones_share_an_identity(first, second):
    assert repr(unpacked(packed(first), object)) == repr(first)
    assert (digest(first) == digest(second)) == (repr(first) == repr(second))


def test_an_identity_sees_every_bit_shape_and_argument():
    x = np.arange(6.0)
    calls = [partial(power, x), partial(total, x), partial(power, base=x), partial(power, x.reshape(2, 3))]
    calls += [partial(power, x.astype(int)), partial(power, np.nextafter(x, 9)), partial(power, x[::-1])]
    assert len(set(map(digest, calls))) == len(calls)
    assert digest(x.reshape(2, 3).T) == digest(np.ascontiguousarray(x.reshape(2, 3).T))


def test_a_stored_value_makes_no_class_but_those_of_its_type():
    @dataclass
    class Stranger:
        command: str

    with pytest.raises(KeyError):
        unpacked(packed(Total([Stranger("run")], {})), Total)


def test_a_job_is_the_same_wherever_it_lies_and_another_when_files_swap():
    def identity(*files):
        return job_identity({"task": "x"}, [{"path": str(Path(path)), "sha256": sha} for path, sha in files], {})

    here = identity(("a/POSCAR", "1"), ("b/POSCAR", "2"), ("x.csv", "3"))
    assert here == identity(("/moved/x.csv", "3"), ("/moved/a/POSCAR", "1"), ("/moved/b/POSCAR", "2"))
    assert here != identity(("a/POSCAR", "2"), ("b/POSCAR", "1"), ("x.csv", "3"))
