"""A task's answers do not change unless its revision does, or stored results would pass for today's.

After raising a revision in catalogue.py, run this file as a script to pin that task's answers again.
"""

import json
from pathlib import Path

import pytest

import yuragi
from yuragi.catalogue import TASKS
from yuragi.record import flattened

PINNED = Path(__file__).with_name("answers.json")
SAMPLES = {task: json.loads((PINNED.parent / "stored" / task / "result.json").read_text("utf-8")) for task in TASKS}
JOBS = {task: sample["job"] for task, sample in SAMPLES.items() if not sample["inputs"]}
JOBS["magnetic-order"] |= {"methods": ["mean-field", "tyablikov"]}  # random numbers differ between processors

# Keys with these words hold noise, or the lesser gaps, whose fourth decimal depends on the processor.
NO_ANSWERS = ("convergence", "checks", "error", "residual", "imaginary", "solutions")


def answers(task):
    summary = flattened(yuragi.run(JOBS[task]).summary)
    numbers = {key: value for key, value in summary.items() if isinstance(value, float)}
    return {key: float(f"{value:.7g}") for key, value in numbers.items() if not any(word in key for word in NO_ANSWERS)}


@pytest.mark.parametrize("task", JOBS)
def test_the_answers_of_a_revision_stay(task):
    pinned = json.loads(PINNED.read_text("utf-8"))[task]
    assert pinned["revision"] == TASKS[task].revision, "run this file as a script"
    today = answers(task)
    # Iterations stop at 1e-5, and Padé's method turns other rounding into 1e-4.
    assert {key: today[key] for key in pinned["answers"]} == pytest.approx(pinned["answers"], rel=1e-3, abs=1e-6)


if __name__ == "__main__":
    table = json.loads(PINNED.read_text("utf-8"))
    for name in JOBS:
        if table.get(name, {}).get("revision") != TASKS[name].revision:
            table[name] = {"revision": TASKS[name].revision, "answers": answers(name)}
    PINNED.write_text(json.dumps(table, indent=1, ensure_ascii=False) + "\n", "utf-8")
