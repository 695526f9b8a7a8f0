"""The points of a sweep mostly share their files and their symmetry; each is worked out once."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from yuragi._context import holding
from yuragi.errors import collect_notes, collect_warnings, repeat
from yuragi.files import note_inputs, record_inputs
from yuragi.jobs.attachments import attach, collect_attachments

Value = TypeVar("Value")

_known: ContextVar[dict[str, Any] | None] = ContextVar("known", default=None)


@contextmanager
def sharing() -> Iterator[None]:
    with holding(_known, {}):
        yield


def remembered(key: str, work: Callable[[], Value]) -> Value:
    """Inside `sharing`, the value first computed for this key; what it said, read and attached counts each time."""
    known = _known.get()
    if known is None:
        return work()
    if key not in known:
        with (
            collect_warnings() as warnings,
            collect_notes() as notes,
            record_inputs() as opened,
            collect_attachments() as attached,
        ):
            known[key] = work(), warnings, notes, opened, attached
    value, warnings, notes, opened, attached = known[key]
    attach(attached)
    note_inputs(opened)
    repeat(warnings, notes)
    return value
