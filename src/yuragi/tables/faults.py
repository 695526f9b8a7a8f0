"""Checking keys against a table, and how a fault among them is put into words."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar, get_args, get_origin

from pydantic import ValidationError

from yuragi.errors import InputError, suggest
from yuragi.tables.schema import Table

Schema = TypeVar("Schema", bound=Table)


def _words(value: Any) -> Iterator[str]:
    """Every key and text of a job. An orbital like "O2:px" gives its parts."""
    if isinstance(value, str):
        yield from (part.strip() for part in value.split(":"))
    elif isinstance(value, dict):
        yield from _words([*value, *value.values()])
    elif isinstance(value, list):
        for inner in value:
            yield from _words(inner)


def checked(schema: type[Schema], data: Any) -> Schema:
    """The table of these keys. A [structure] is given all the job's words, which show how it names the sites."""
    try:
        return schema.model_validate(data, context=frozenset(_words(data)))
    except ValidationError as error:
        raise explained(error, schema) from None


def _homes(kind: Any, key: str, path: str = "") -> Iterator[str]:
    """The tables below a type that have this key, by their dotted names."""
    if isinstance(kind, type) and issubclass(kind, Table):
        if key in kind.model_fields:
            yield path
        for name, inner in kind.model_fields.items():
            if name != "compare":  # it repeats the job's own tables
                yield from _homes(inner.annotation, key, f"{path}.{name}".lstrip("."))
    elif get_origin(kind) is not list:
        for inner in get_args(kind):
            yield from _homes(inner, key, path)


def _misplaced(fault: Mapping[str, Any], schema: type[Table]) -> str | None:
    """A key that is added at the end of a file falls into its last table, where it is unknown or taken for a name."""
    parts = [str(part) for part in fault["loc"]]
    unknown = re.search(r"unknown key `([^`]+)`", fault["msg"])
    if unknown:
        parts.append(unknown[1])
    elif fault["type"] == "missing" or len(parts) != 2:
        return None
    table = ".".join(parts[:-1])
    key = parts[-1]
    homes = sorted(set(_homes(schema, key)), key=len)  # the job itself is "", and comes first
    if not homes or table in homes:
        return None
    if homes[0] == "":
        cure = (
            "belongs beside `task`, and TOML puts it into the table before it. Move it above the first table that "
            "follows `task`."
        )
    elif unknown:
        cure = f"belongs in {' or '.join(f'[{home}]' for home in homes[:3])}. Move it there."
    else:
        return None
    return _keyed(table, f"unknown key `{key}`. It {cure}")


def _keyed(key: str, message: str) -> str:
    return f"{key}: {message}" if key else message


def _retyped_number(kind: str, value: Any) -> str | None:
    """What to write in place of a value that means the right number, and has the wrong one of TOML's types."""
    text = value.strip() if isinstance(value, str) else ""
    if kind == "int_type" and isinstance(value, float) and value.is_integer():
        return f"this should be a whole number, with no point. Write {value:.0f}."
    if kind in ("int_type", "float_type") and re.fullmatch(r"[-+]?\d{1,20}(\.\d+)?([eE][-+]?\d+)?", text):
        return f"this should be a number, with no quotes. Write {text}."
    percent = re.fullmatch(r"([-+]?\d{1,9}(\.\d+)?) ?%", text)
    if kind == "float_type" and percent:
        return f"this should be a number, not a percentage. Write {float(percent[1]) / 100:g}."
    return None


def _retyped_container(kind: str, value: Any) -> str | None:
    """The same for a list or a table."""
    if kind == "list_type" and isinstance(value, str) and re.fullmatch(r"[A-Za-z][\w:.-]{0,40}", value.strip()):
        return f'this should be a list, even of one entry, like ["{value.strip()}"].'
    if kind == "list_type" and isinstance(value, dict):
        return "this should be a list of tables. Head each with double brackets, or put the braces in square ones."
    if kind == "model_type" and isinstance(value, list) and value and isinstance(value[0], dict):
        return "this should be one table, not a list of them. Head it with single brackets."
    return None


def _in_words(fault: Mapping[str, Any]) -> str:
    """What is wrong, and the cure."""
    kind = fault["type"]
    value = fault["input"]
    shown = repr(value)[:60]
    if kind == "value_error":  # one of our own validators
        return str(fault["ctx"]["error"])
    if kind == "missing":
        return "this key is required. Add it; `yuragi example` lists jobs that show how."
    if kind == "literal_error":
        choices = fault["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return f"{shown} is not known. {suggest(str(value), choices)}"
    if kind == "bool_type":
        return f"this should be true or false, with no quotes, not {shown}."
    if advice := _retyped_number(kind, value) or _retyped_container(kind, value):
        return advice
    if kind in ("model_type", "dict_type"):
        return f"this should be a table of keys, not {shown}."
    words = fault["msg"].replace("Input", "this").replace("List", "this list").replace(" after validation", "")
    return f"{words}." if kind.startswith("too_") else f"{words}, not {shown}."


def _way_to_a_result(fault: Mapping[str, Any], key: str, schema: type[Table]) -> str:
    """A further sentence for a name that stands in place of a table which takes a `result`; else nothing."""
    name = fault["input"]
    if fault["type"] == "model_type" and isinstance(name, str) and key in _homes(schema, "result"):
        return f' If that is a step or an output folder, write {{ result = "{name[:60]}" }}.'
    return ""


def explained(error: ValidationError, schema: type[Table]) -> InputError:
    """The first fault, as `key: what is wrong and the cure`. A misspelt key comes first, since it causes others."""
    faults = error.errors(include_url=False)
    for fault in faults:
        if advice := _misplaced(fault, schema):
            return InputError(advice)
    fault = min(faults, key=lambda fault: "unknown key" not in fault["msg"])
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"]).lstrip(".")
    return InputError(_keyed(key, _in_words(fault) + _way_to_a_result(fault, key, schema)))
