"""The two ways a calculation fails, and the warnings and notes that travel with one that does not."""

import difflib
import logging
import warnings
from collections.abc import Iterable, Iterator, Mapping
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


def warn(message: str, *, at_once: bool = False) -> None:
    """Add a warning to the running job's result, or raise a Python warning outside a job.

    at_once: do both, since it would come too late with the result.
    """
    collected = _collected.get()
    is_new = collected is None or message not in collected
    if collected is not None and is_new:
        collected.append(message)
    if collected is None or (at_once and is_new):
        warnings.warn(message, YuragiWarning, stacklevel=3)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather the messages of `warn`. Unlike `warnings.catch_warnings`, this is safe in threads."""
    collected: list[str] = []
    with holding(_collected, collected):
        yield collected


_noted: ContextVar[dict[str, str] | None] = ContextVar("notes", default=None)


def note(topic: str, text: str) -> None:
    """Say what was inferred from an input: a unit, a column, an idealised position.

    `yuragi check` prints the text beside its topic, and the result keeps it under `inferred`. Outside a job it goes to
    the logger "yuragi", at level INFO. What may make a number wrong is no note, but a warning.
    """
    noted = _noted.get()
    if noted is None:
        logging.getLogger("yuragi").info("%s: %s", topic, text)
        return
    lines = noted[topic].split("\n") if topic in noted else []
    noted[topic] = "\n".join(dict.fromkeys([*lines, *text.split("\n")]))


@contextmanager
def collect_notes() -> Iterator[dict[str, str]]:
    """Gather the texts of `note`, by topic."""
    noted: dict[str, str] = {}
    with holding(_noted, noted):
        yield noted


def repeat(messages: Iterable[str], notes: Mapping[str, str]) -> None:
    """Pass on the warnings and notes that were gathered elsewhere."""
    for message in messages:
        warn(message)
    for topic, text in notes.items():
        note(topic, text)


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
