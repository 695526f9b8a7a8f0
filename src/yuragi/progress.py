"""Solvers say where they are; whoever is listening decides how to show it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from yuragi._context import holding

Listener = Callable[[str, float, str], None]

_listener: ContextVar[Listener | None] = ContextVar("progress", default=None)


def announce(stage: str, fraction: float, detail: str = "") -> None:
    """Tell the listener, if there is one, that `stage` is about `fraction` done."""
    if listener := _listener.get():
        listener(stage, min(max(fraction, 0.0), 1.0), detail)


@contextmanager
def listen(listener: Listener | None) -> Iterator[None]:
    """Call `listener(stage, fraction, detail)` at every step of the solvers run inside."""
    with holding(_listener, listener):
        yield
