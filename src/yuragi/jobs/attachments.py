"""What is learnt while a job is prepared and belongs in its result, whatever the task: how a model was made."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from yuragi._context import holding
from yuragi.jobs.schema import Outcome

_attached: ContextVar[Outcome | None] = ContextVar("attached", default=None)


def attach(part: Outcome) -> None:
    if (whole := _attached.get()) is not None:
        whole.include(part)


@contextmanager
def collect_attachments() -> Iterator[Outcome]:
    with holding(_attached, whole := Outcome({})):
        yield whole
