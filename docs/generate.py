"""Writes the pages that follow from the code: the keys of a job file, and the public names."""

import importlib
import inspect
import json
import re
import types
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin, get_type_hints

from pydantic.fields import FieldInfo

from yuragi.catalogue import TASKS
from yuragi.jobs.cluster_table import ClusterTable
from yuragi.jobs.job_file import schema_of
from yuragi.tables.schema import Form, Table

PAGES = {
    "superconductivity": ["superconductivity"],
    "phonon-superconductivity": ["phonon-superconductivity"],
    "models": ["bands", "madelung"],
    "exchange": ["anisotropy", "exchange", "force-theorem"],
    "magnetism": ["magnetic-order", "spin-waves"],
    "density-wave-theories": ["cdw-fluctuations", "discommensuration", "landau"],
    "electron-gas": ["electron-gas"],
    "quantum-nuclei": ["quantum-nuclei"],
    "first-principles": ["equation-of-state", "ground-state", "hubbard-u"],
}
PACKAGES = "models", "formats", "superconductivity", "magnetism", "cdw", "electron_gas", "quantum_nuclei"
WORDS = {float: "number", int: "whole number", str: "text", bool: "true or false"}
BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤", "min_length": "at least", "max_length": "at most"}


class Keys:
    """Each table is listed once, under the first place where it occurs."""

    def __init__(self) -> None:
        self.names: dict[type, str] = {}
        self.waiting: list[tuple[type[Table], str]] = []

    def form(self, kind: Any, place: str) -> str:
        origin, parts = get_origin(kind), get_args(kind)
        if origin is Annotated:
            notes = [own for note in parts[1:] for own in (note.metadata if isinstance(note, FieldInfo) else [note])]
            form = next((note for note in notes if isinstance(note, Form)), None)
            text = f"{form.text}{f' ({form.unit})' * bool(form.unit)}" if form else self.form(parts[0], place)
            found = [(word, getattr(note, key)) for note in notes for key, word in BOUNDS.items() if hasattr(note, key)]
            limits = ", ".join(f"{word} {value:g}" for word, value in found)
            limits = re.sub(r"^at least (\d+), at most \1$", r"\1", limits).removeprefix("at least 1").lstrip(", ")
            if get_origin(parts[0]) is list:
                text = text.replace("list", f"list ({limits})", 1) if limits else text
                return text + ", or text" * any("list_or_file" in repr(note) for note in notes)
            return f"{text} {limits}".strip()
        if origin in (typing.Union, types.UnionType):
            return " or ".join(self.form(own, place) for own in parts if own is not type(None))
        if origin is Literal:
            return ", ".join(f"`{own}`" for own in parts)
        if origin in (list, dict):
            return f"{'list' if origin is list else 'table'} of {self.form(parts[-1], place)}"
        if issubclass(kind, Table):
            if kind not in self.names:
                self.names[kind] = place
                self.waiting.append((kind, place))
            anchor = re.sub(r"[^\w-]", "", self.names[kind].replace(" ", "-")).lower()
            return f"[these keys](#{anchor})"
        return WORDS[kind]

    def rows(self, table: type[Table], place: str) -> Iterator[str]:
        yield "| key | takes | default |\n| --- | --- | --- |"
        hints = get_type_hints(table, include_extras=True)
        for name, field in table.model_fields.items():
            if name != "task":
                default = field.get_default(call_default_factory=True)
                shown = "" if default in (None, [], {}) or isinstance(default, Table) else default
                shown = float(f"{shown:.6g}") if isinstance(shown, float) else shown
                shown = "required" if field.is_required() else shown != "" and f"`{json.dumps(shown)}`"
                yield f"| `{name}` | {self.form(hints[name], f'{place}.{name}')} | {shown or ''} |"


def keys_page() -> str:
    keys, lines = Keys(), ["# Job keys\n"]
    lines.append(
        "Generated from the schema by `make manual`. A default is in eV or Å; where none is shown, the key is optional "
        "or\n"
        "its default depends on others. Every job also takes [`[[sweep]]`](studies.md#sweeps) and "
        "[`[cluster]`](#cluster), and any task may be a [`[[step]]`](steps.md)."
    )
    for task in sorted(TASKS, key=lambda task: task not in ("superconductivity", "magnetic-order", "ground-state")):
        page = next((page for page, tasks in PAGES.items() if task in tasks), "density-waves")
        lines += [f"\n## {task}\n\nThe meanings are [here]({page}.md).\n", *keys.rows(schema_of(task), task)]
        while keys.waiting:
            table, place = keys.waiting.pop(0)
            lines += [f"\n### {place}\n", *keys.rows(table, place)]
    return "\n".join([*lines, "\n## cluster\n", *keys.rows(ClusterTable, "cluster")]) + "\n"


def api_page() -> str:
    lines = ["# Public names\n\nGenerated from the code by `make manual`. `help(name)` has the rest."]
    for package in "yuragi", *(f"yuragi.{name}" for name in (*PACKAGES, "first_principles", "workflows", "steps")):
        module = importlib.import_module(package)
        lines.append(f"\n## {package}\n\n{module.__doc__.splitlines()[0]}\n")
        for name in module.__all__:
            if not callable(own := getattr(module, name)):
                continue
            arguments = "" if issubclass(own if inspect.isclass(own) else int, Exception) else _arguments(own)
            about = (vars(own).get("__doc__") if inspect.isclass(own) else own.__doc__) or ""
            about = "" if about.startswith(f"{name}(") else " ".join(about.partition("\n\n")[0].split())
            lines.append(f"- `{name}{arguments}` " + re.sub(r"([*_<\[])(?=[^`]*(`[^`]*`[^`]*)*$)", r"\\\1", about))
    return "\n".join(line.rstrip(" ") for line in lines) + "\n"


def _arguments(function: Any) -> str:
    shown = [
        own.replace(annotation=own.empty, default=own.empty if own.default is own.empty else ...)
        for own in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(shown)).replace("Ellipsis", "…")


GENERATED = {"keys.md": keys_page, "api.md": api_page}

if __name__ == "__main__":
    for name, page in GENERATED.items():
        Path(__file__).with_name(name).write_text(page(), "utf-8")
