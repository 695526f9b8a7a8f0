"""The slips that are made in a job of steps, each told with its own cure.

A task's schema would refuse all of them too, but with advice that is meant for a plain job.
"""

from collections.abc import Collection, Mapping
from typing import Any

from yuragi.catalogue import TASKS
from yuragi.errors import InputError
from yuragi.jobs.job_file import key_parts, schema_of
from yuragi.record import CHAIN

_KEYS_FOR_AN_ORDER = ("after", "before", "depends", "depends_on", "needs", "requires")  # as other programs have them


def check_top_level(data: Mapping[str, Any]) -> None:
    """Refuse a key that belongs to no step."""
    for key, value in data.items():
        if key == "step" or (key, value) == ("task", CHAIN):
            continue
        if key in ("name", "task") and {"name", "task"} <= data.keys():
            cure = "Head the first step with [[step]] too"
        elif not isinstance(value, dict):
            cure = "Move it below its [[step]]"
        elif key in _names(data) and value and all(isinstance(inner, dict) for inner in value.values()):
            cure = f"Head it [step.{next(iter(value))}], without the step's name, below its [[step]]"
        else:
            cure = f"Head it [step.{key}]"
        raise InputError(f"{key}: in a job of steps, every key belongs to one of them. {cure}.")


def check_step(name: str, keys: Mapping[str, Any]) -> None:
    """Refuse the keys of one step, without its name, if a heading is wrong or missing."""
    for key, value in keys.items():
        if key != "sweep" and isinstance(value, dict) and "task" in value:
            if "name" in value:
                raise InputError(f"{key}.name: another step seems to start here. Head it with [[step]].")
            raise InputError(f"{key}.task: TOML puts this key into the table before it. Move it up, below [[step]].")
    if "task" not in keys:
        raise InputError(f"task: this key is required, below [[step]]. Choose from: {', '.join(TASKS)}.")
    if "cluster" in keys:
        raise InputError("cluster: this table serves the whole job. Head it [cluster].")
    for key in _KEYS_FOR_AN_ORDER:
        if key in keys:
            raise InputError(f"unknown key `{key}`. A step waits for those whose `result` it takes. Remove it.")
    is_known = isinstance(keys["task"], str) and keys["task"] in TASKS
    if is_known and isinstance(keys.get(name), dict) and name not in ("sweep", *schema_of(keys["task"]).model_fields):
        table = next(iter(keys[name]), "TABLE")
        raise InputError(f"{name}: a heading does not repeat the step's name. Write [step.{table}] below its [[step]].")


def require_step_in_key(key: str, data: Mapping[str, Any]) -> None:
    """Refuse a dotted key, of --set or of a sweep of the whole job, that does not start with `step` and a name."""
    names = _names(data)
    parts = key_parts(key)
    if not names or parts[0] in ("step", "sweep", "cluster"):
        return
    if parts[0] == CHAIN:
        parts = parts[1:]
    if not parts or parts[0] not in names:
        parts = [_likely_step(parts[0] if parts else "", data), *parts]
    raise InputError(f'`{key}` names no step. In a job of steps, write it like "step.{".".join(parts)}".')


def require_key_of_task(key: str) -> None:
    """Refuse a dotted key of a [[step.sweep]] that is written as one of the whole job."""
    parts = key_parts(key)
    if parts[0] == "step" and len(parts) > 2:
        raise InputError(
            f'a [[step.sweep]] takes the keys of its own task. Write "{".".join(parts[2:])}", or head it [[sweep]].'
        )


def _tables(data: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The steps that have a name, of a job that has not been checked yet."""
    tables = data["step"] if isinstance(data.get("step"), list) else []
    return [table for table in tables if isinstance(table, dict) and isinstance(table.get("name"), str)]


def _names(data: Mapping[str, Any]) -> Collection[str]:
    return [table["name"] for table in _tables(data)]


def _likely_step(key: str, data: Mapping[str, Any]) -> str:
    """The name of the last step that has this key, for an example."""
    return next((table["name"] for table in reversed(_tables(data)) if key in table), "NAME")
