"""Typed values as trees of arrays and JSON, and back. Nothing is pickled.

This is the form of the pieces of work inside a job. It follows the classes of today's code, so a value that no longer
fits them is computed again. What users keep has a form of its own, in `models/products.py`.
"""

from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from yuragi.record import Tree


def packed(value: Any, *, as_identity: bool = False) -> Tree:
    """Of numbers, texts, paths and arrays, and of dataclasses, named tuples and containers that hold those.

    A `partial` is packed too, for its identity; it is never unpacked.

    as_identity: leave out the fields with `compare=False`, on which no answer depends, like an engine's cache.
    """
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        if value.dtype.hasobject:
            raise TypeError("an array of Python objects cannot be stored")
        return value
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    if isinstance(value, Path):
        return {"path": str(value)}
    pack = partial(packed, as_identity=as_identity)
    if isinstance(value, partial):
        name = f"{value.func.__module__}.{value.func.__qualname__}"
        owner = getattr(value.func, "__self__", None)
        return {"call": [name, pack(owner), pack(value.args), pack(dict(sorted(value.keywords.items())))]}
    if _has_fields(type(value)):
        members = {name: pack(getattr(value, name)) for name in _field_names(type(value), as_identity)}
        return {"class": [_class_name(type(value)), members]}
    return _packed_container(value, pack)


def _packed_container(value: Any, pack: Callable[[Any], Tree]) -> Tree:
    if isinstance(value, Mapping):
        return {"dict": [[pack(key), pack(inner)] for key, inner in value.items()]}
    if isinstance(value, set | frozenset):
        return {"set": [pack(inner) for inner in sorted(value)]}
    if isinstance(value, tuple):
        return {"tuple": [pack(inner) for inner in value]}
    if isinstance(value, list):
        return [pack(inner) for inner in value]
    raise TypeError(f"a {type(value).__name__} cannot be stored. Use a dataclass, a named tuple or an array.")


def unpacked(tree: Tree, kind: Any) -> Any:
    """The value that was packed. Raises KeyError, TypeError or ValueError if the tree does not fit.

    kind: its type. Only the classes that this type is built from are made, whatever the tree names.
    """
    classes = _classes_within(kind)

    def value_of(node: Tree) -> Any:
        if isinstance(node, list):
            return [value_of(inner) for inner in node]
        if not isinstance(node, dict):
            return node
        ((tag, content),) = node.items()
        if tag == "class":
            name, members = content
            return classes[name](**{field: value_of(inner) for field, inner in members.items()})
        if tag == "path":
            return Path(content)
        if tag == "complex":
            return complex(*content)
        return {"dict": dict, "set": frozenset, "tuple": tuple}[tag](value_of(content))

    return value_of(tree)


def _has_fields(kind: Any) -> bool:
    return isinstance(kind, type) and (is_dataclass(kind) or hasattr(kind, "_fields"))


def _field_names(kind: Any, as_identity: bool) -> list[str]:
    if not is_dataclass(kind):
        return list(kind._fields)
    return [field.name for field in fields(kind) if field.init and (field.compare or not as_identity)]


def _class_name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


@cache
def _classes_within(kind: Any) -> dict[str, type]:
    """The dataclasses and named tuples that a type annotation leads to, by name."""
    classes: dict[str, type] = {}
    waiting = [kind]
    while waiting:
        annotation = waiting.pop()
        waiting += get_args(annotation)
        candidate = get_origin(annotation) or annotation
        if _has_fields(candidate) and _class_name(candidate) not in classes:
            classes[_class_name(candidate)] = candidate
            waiting += get_type_hints(candidate).values()
    return classes
