"""The page. Each task's module gives its `headline`, its `sections` and what to cite, as `references`.

For sweeps it may give `PLOTTED`, the result keys to draw with their axis labels, and `PHASES`.
"""

import base64
import importlib
import json
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from yuragi.errors import InputError
from yuragi.record import Record, flattened
from yuragi.report import engines, sweep
from yuragi.report.drawing import Section, drawing_style, png

_TITLES = {
    "cdw": "Charge-density wave",
    "cdw-fluctuations": "Fluctuations of a density wave",
    "fit-bands": "Slater-Koster fit",
    "hubbard-u": "Hubbard U",
    "landau": "Landau theory",
    "madelung": "Madelung potentials",
}


def _module(record: Record) -> ModuleType:
    name = record.task.replace("-", "_")
    if not name.isidentifier() or not Path(__file__).with_name(f"{name}.py").is_file():
        raise InputError(f"the task `{record.task}` is not known to this version. Upgrade yuragi.")
    return importlib.import_module(f"yuragi.report.{name}")


def headline(record: Record) -> dict[str, str]:
    """The answer in a few lines."""
    if "sweep" in record.job:
        return sweep.headline(record, _module(record))
    if not record.converged:
        return {"not converged": record.failure or ""}
    return _module(record).headline(record) | engines.headline(record)


def _sections(record: Record, module: ModuleType) -> Iterator[Section]:
    if "sweep" in record.job:
        yield from sweep.sections(record, module)
    elif record.converged or record.summary.keys() - set(engines.DETAILS):
        yield from module.sections(record)
    yield from engines.sections(record)


def shown(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(shown, value))}]"
    if isinstance(value, float):
        return f"{value:.6g}"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def render(record: Record) -> str:
    """One self-contained page. The template escapes every text."""
    import jinja2

    module = _module(record)
    with drawing_style():
        sections = [
            section._replace(figure=base64.b64encode(png(section.figure)).decode()) if section.figure else section
            for section in _sections(record, module)
        ]
    details = {
        name.replace("_", " ").capitalize(): flattened(record.summary[name])
        for name in ("not_converged", "conventions", "convergence", "model", *engines.DETAILS)
        if record.summary.get(name)
    }
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True).from_string(
        Path(__file__).with_name("page.html").read_text("utf-8"), globals={"shown": shown}
    )
    job = {key: value for key, value in flattened(record.job).items() if value is not None}
    return template.render(
        title=_TITLES.get(record.task, record.task.replace("-", " ").capitalize()),
        record=record,
        headline=headline(record),
        sections=sections,
        details=details,
        job=job,
        references=module.references(record) + engines.references(record),
    )
