"""When two pieces of work are the same."""

import hashlib
import json
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.steps.values import packed

Inputs = list[dict[str, str]]  # the path and SHA-256 of each file read


def digest(*values: Any) -> str:
    """The SHA-256 of numbers, texts, arrays, models and calls, by their content."""

    def described(array: Array) -> list[Any]:
        content = hashlib.sha256(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data).hexdigest()
        return [array.dtype.str, array.shape, content]

    return hashlib.sha256(json.dumps(packed(values, as_identity=True), default=described).encode()).hexdigest()


def job_identity(job: dict[str, Any], inputs: Inputs, parents: Mapping[str, str]) -> str:
    """Equal for the same keys, with the same content in each file, on the same earlier steps.

    parents: the identity of each step whose products the job takes, by its name.
    """
    return json_digest([without_unset(job), _by_name(inputs), dict(parents)])


def fingerprint(job: dict[str, Any], inputs: Inputs) -> str:
    """What format 1 knew a job by. It names the folder of a sweep's point, and ties data.h5 to result.json.

    It does not notice when two files swap their contents, so it never decides whether a result is used again.
    """
    return json_digest([without_unset(job), sorted(file["sha256"] for file in inputs)])


def without_unset(value: Any) -> Any:
    """Keys that are left unset do not count, so adding one to a table changes no identity."""
    if isinstance(value, dict):
        return {key: without_unset(inner) for key, inner in value.items() if inner is not None}
    if isinstance(value, list):
        return [without_unset(inner) for inner in value]
    return value


def json_digest(content: Any) -> str:
    """The SHA-256 of a value in JSON's types. It names stored folders, so it must never change."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _by_name(inputs: Inputs) -> dict[str, str]:
    """The SHA-256 of each file, under as little of its path as tells it from the others.

    A job thus stays the same when it is started from another folder, or moved with its files.
    """
    unnamed = {Path(file["path"]).absolute().parts: file["sha256"] for file in inputs}
    named = {}
    depth = 1
    while unnamed:
        endings = Counter(parts[-depth:] for parts in unnamed)
        for parts in [parts for parts in unnamed if endings[parts[-depth:]] == 1]:
            named["/".join(parts[-depth:])] = unnamed.pop(parts)
        depth += 1
    return named
