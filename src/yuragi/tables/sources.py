"""All that a table may draw on to make its model: files, earlier results, and what an engine has made."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar, Generic, NamedTuple, TypeVar

from pydantic import Field

from yuragi._types import Array
from yuragi.errors import InputError, collect_notes, collect_warnings, repeat
from yuragi.files import note_inputs, record_inputs
from yuragi.models.products import KINDS, taken
from yuragi.record import Outcome, Tree
from yuragi.tables.schema import Form, Table

Value = TypeVar("Value")
Offers = Mapping[str, Collection[str]]  # the kinds of products that will be there, by the text of a `result` key


class ModelSource(Table):
    """A table that makes a model. With `result`, it takes that of a step, of an output folder or of a Python caller."""

    result: Annotated[str, Field(min_length=1), Form("a step's name, or an output folder")] | None = None

    product: ClassVar[str]  # which kind it takes, among the fields of `Products`


class Supply(NamedTuple):
    """What a `result` key stands for."""

    identity: str
    trees: Mapping[str, Tree]  # its products, by kind


@dataclass(frozen=True, eq=False)
class EngineWork(Generic[Value]):
    """What a `first_principles` table stands for: a step of its own, which is done before its job is prepared."""

    name: str  # like "Wannier model"
    call: "partial[Value]"  # as `Scheduler.values` takes it
    account: Callable[[Value], Outcome]  # what the job's result says of it


@dataclass(frozen=True, eq=False)
class Sources:
    folder: Path = Path()  # of the job file
    supplies: Mapping[str, Supply] = field(default_factory=dict)  # by the text of the `result` key
    made: Mapping[str, Any] = field(default_factory=dict)  # the value of each `EngineWork`, by the key of its table
    memo: dict[str, Any] = field(default_factory=dict)  # the points of a sweep share it

    def path(self, name: str) -> Path:
        """A path of the job file, which may have been typed on Windows."""
        if "\0" in name:
            raise InputError(f"{name!r} is not a file name.")
        if re.search(r"[\b\t\n\f\r]", name):
            raise InputError(f"the path {name!r} has a backslash that TOML read as an escape. Write / in its place.")
        return self.folder / Path(name.replace("\\", "/")).expanduser()

    def product(self, result: str, model: type[Value]) -> Value:
        """The model of this class that a `result` key stands for. That there is one was checked with the keys."""
        name = next(name for name, kind in KINDS.items() if kind.model is model)
        return taken(name, self.supplies[result].trees[name])

    def offers(self, result: str, kind: str) -> bool:
        """Whether it has a further product, beside the one that its table must have."""
        return kind in self.supplies[result].trees

    def moments(self, result: str) -> Array | None:
        """Those that a file held for the sites of its structure, if they were handed on with it."""
        return self.supplies[result].trees.get("structure", {}).get("moments")

    def below(self, table: str) -> "Sources":
        """For the tables inside this one, which know their engine's work by their own keys."""
        prefix = f"{table}."
        made = {key.removeprefix(prefix): value for key, value in self.made.items() if key.startswith(prefix)}
        return replace(self, made=made)

    def remembered(self, key: str, work: Callable[[], Value]) -> Value:
        """The value first computed for this key, so that a sweep reads a file or finds a symmetry once.

        key: must hold the keys of every table that `work` uses. What it said and read counts each time.
        """
        key = repr((key, self.folder, {result: supply.identity for result, supply in self.supplies.items()}))
        if key not in self.memo:
            with collect_warnings() as warnings, collect_notes() as notes, record_inputs() as opened:
                self.memo[key] = work(), warnings, notes, opened
        value, warnings, notes, opened = self.memo[key]
        note_inputs(opened)
        repeat(warnings, notes)
        return value
