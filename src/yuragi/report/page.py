"""The page. Each task's module gives its `headline`, its `sections` and what to cite, as `references`.

For sweeps it may give `PLOTTED`, the result keys to draw with their axis labels, and `PHASES`.
"""

import base64
import importlib
import json
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from yuragi.catalogue import TASKS, are_current, module_name
from yuragi.errors import InputError
from yuragi.record import CHAIN, Record, flattened
from yuragi.report import engines, sweep
from yuragi.report.drawing import Section, drawing_style, literal, png

_DETAILS = ("not_converged", "conventions", "convergence", "model", *engines.DETAILS)


class _Part(NamedTuple):
    """What is shown of one record: the whole page, or one of its steps."""

    title: str
    record: Record
    headline: dict[str, str]
    sections: list[Section]  # with each figure as a PNG in base64
    details: dict[str, dict[str, Any]]
    origins: str  # a sentence on the results that it takes its models from, after a space; or nothing


def _module(task: str) -> ModuleType:
    if task not in TASKS:
        raise InputError(f"the task `{task}` is not known to this version. Upgrade yuragi.")
    return importlib.import_module(module_name("report", task))


def _drawn_in_sweep(record: Record) -> sweep.Drawn:
    if record.task != CHAIN:
        module = _module(record.task)
        return sweep.Drawn(getattr(module, "PLOTTED", {}), getattr(module, "PHASES", None))
    # The last steps are those that the job is run for, so theirs come first.
    plotted = {}
    for step in reversed(record.job["step"]):
        for key, label in getattr(_module(step["task"]), "PLOTTED", {}).items():
            plotted[f"steps.{step['name']}.{key}"] = f"{literal(step['name'])}: {label}"
    return sweep.Drawn(plotted)


def headline(record: Record) -> dict[str, str]:
    """The answer in a few lines."""
    if "sweep" in record.job:
        return sweep.headline(record, _drawn_in_sweep(record))
    if record.task == CHAIN:
        return _headline_of_steps(record)
    if not record.converged:
        return {"not converged": record.failure or ""}
    return _module(record.task).headline(record) | engines.headline(record)


def _headline_of_steps(record: Record) -> dict[str, str]:
    lines: dict[str, str] = {}
    for keys in record.job["step"]:
        name = keys["name"]
        if name in record.steps:
            lines |= {f"{name}: {topic}": text for topic, text in headline(record.steps[name]).items()}
        else:
            lines[f"{name}: not solved"] = record.summary["unsolved"][name]
    return lines


def cautions(record: Record) -> list[str]:
    """What the stored warnings cannot say, since it came to be known later."""
    has_answers = record.converged or any(point["converged"] for point in record.summary.get("points", ()))
    if are_current(record.revisions) or not (record.revisions or has_answers):
        return []
    return [
        f"This was computed by yuragi {record.version}, whose answers have since been corrected in places. Run the job "
        "again before you rely on it."
    ]


def _sections(record: Record) -> Iterator[Section]:
    if "sweep" in record.job:
        yield from sweep.sections(record, _drawn_in_sweep(record))
    elif record.task != CHAIN and (record.converged or record.summary.keys() - set(engines.DETAILS)):
        yield from _module(record.task).sections(record)
    yield from engines.sections(record)


def _title(record: Record) -> str:
    if record.task == CHAIN:
        titles = (TASKS[step["task"]].title for step in record.job["step"])
        return " · ".join(dict.fromkeys(titles))
    return TASKS[record.task].title


def _part(record: Record) -> _Part:
    lines = headline(record)
    with drawing_style():
        sections = [
            section._replace(figure=base64.b64encode(png(section.figure)).decode()) if section.figure else section
            for section in _sections(record)
        ]
    details = {
        name.replace("_", " ").capitalize(): flattened(record.summary[name])
        for name in _DETAILS
        if record.summary.get(name)
    }
    return _Part(_title(record), record, lines, sections, details, _origins(record))


def _origins(record: Record) -> str:
    if record.task == CHAIN:
        return ""
    keys = flattened(record.job).items()
    sources = [f"[{key.removesuffix('.result')}] from {name}" for key, name in keys if key.endswith(".result") and name]
    return f" It takes {' and '.join(sources)}." if sources else ""


def _references(record: Record) -> list[str]:
    if record.task != CHAIN:
        return _module(record.task).references(record) + engines.references(record)
    # A sweep of steps holds no record of theirs, so each task is asked with its keys alone.
    steps = [record.steps.get(keys["name"], Record(keys["task"], keys, [], {})) for keys in record.job["step"]]
    return list(dict.fromkeys(reference for step in steps for reference in _references(step)))


def shown(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(shown, value))}]"
    if isinstance(value, float):
        return f"{value:.6g}"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def render(record: Record) -> str:
    """One self-contained page. The template escapes every text."""
    import jinja2

    references = _references(record)  # first, since it refuses a task that is not known
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True).from_string(
        Path(__file__).with_name("page.html").read_text("utf-8"), globals={"shown": shown}
    )
    return template.render(
        whole=_part(record),
        steps={name: _part(step) for name, step in record.steps.items()},
        record=record,
        cautions=cautions(record),
        job={key: value for key, value in flattened(record.job).items() if value is not None},
        references=references,
    )
