"""The two ways a calculation fails, and the warnings that travel with one that does not."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from yuragi._context import holding


class InputError(ValueError):
    """The input is refused. The message names the file, line or key, and the cure."""


class ConvergenceError(RuntimeError):
    """No answer was reached. `reached` holds the last state, for diagnosis only."""

    def __init__(self, message: str, reached: Any = None) -> None:
        super().__init__(message)
        self.reached = reached


class YuragiWarning(UserWarning):
    """Something the user should know before trusting a result."""


_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


def warn(message: str) -> None:
    """Add a warning to the running job's result, or raise a Python warning outside a job."""
    collected = _collected.get()
    if collected is None:
        warnings.warn(message, YuragiWarning, stacklevel=3)
    elif message not in collected:
        collected.append(message)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather the messages of `warn`. Unlike `warnings.catch_warnings`, this is safe in threads."""
    collected: list[str] = []
    with holding(_collected, collected):
        yield collected


@contextmanager
def located(where: object) -> Iterator[None]:
    """Put a file or key in front of any refusal raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or else lists them."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    if near := difflib.get_close_matches(word.lower(), by_lower_case, n=1):
        return f"Did you mean `{by_lower_case[near[0]]}`?"
    names = list(by_lower_case.values())
    return f"Choose from: {', '.join(names[:24])}{', …' if len(names) > 24 else ''}."
