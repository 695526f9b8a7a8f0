"""The `result` keys of a job, and what they stand for outside it: output folders, and a Python caller's objects."""

import re
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from yuragi.catalogue import are_current
from yuragi.errors import InputError, located, note, repeat, suggest, warn
from yuragi.files import note_inputs
from yuragi.models.electron_lattice import ElectronLattice
from yuragi.models.mesh import Mesh
from yuragi.models.products import KINDS, trees_of_lattice
from yuragi.models.structure import Structure
from yuragi.record import CHAIN, Record, plain
from yuragi.steps import arrays, document
from yuragi.steps.identity import digest
from yuragi.tables.schema import Table
from yuragi.tables.sources import ModelSource, Sources, Supply

_FROM_PYTHON = "from Python"
_INHERITED = "This builds on "


class Reference(NamedTuple):
    key: str  # like "spins.result"
    name: str  # of a step, a folder or an object
    kind: str  # of the product that its table takes


def _tables_of(value: Any, key: str = "") -> Iterator[tuple[str, Table]]:
    """A table and all the tables inside it, each with its key and a dot."""
    if isinstance(value, Table):
        yield key, value
        for name, inner in value:
            yield from _tables_of(inner, f"{key}{name}.")
    elif isinstance(value, list) and value and isinstance(value[0], Table):
        for index, inner in enumerate(value):
            yield from _tables_of(inner, f"{key[:-1]}[{index}].")


def references_of(job: Table) -> Iterator[Reference]:
    for key, table in _tables_of(job):
        if isinstance(table, ModelSource) and table.result is not None:
            yield Reference(f"{key}result", table.result, table.product)


def _file_names(job: Table) -> Iterator[tuple[str, Table, str]]:
    """Each name of an input, after its dotted key and the table that has it."""
    for key, table in _tables_of(job):
        for file_key in table.file_keys:
            value = getattr(table, file_key)
            for name in value if isinstance(value, list) else [value]:
                if isinstance(name, str):  # some of these keys take a list or a table in place of a file
                    yield f"{key}{file_key}", table, name


def require_files(job: Table, sources: Sources) -> None:
    """Refuse a name at which nothing lies, for a step that will read its files only after others have run."""
    for key, _, name in _file_names(job):
        with located(key):
            if not _is_present(path := sources.path(name)):
                raise InputError(f"{path}: there is no such file. Check the path.")


def refuse_steps_as_files(job: Table, sources: Sources, steps: Collection[str]) -> None:
    """Refuse a step's name where a file's belongs, unless there is such a file."""
    for key, table, name in _file_names(job):
        if name not in steps:
            continue
        # A seedname goes on like "_hr.dat" or ".win", and the name of ph.x's files with a number.
        if not (sources.path(name).exists() or any(sources.folder.glob(f"{name}[._0-9]*"))):
            cure = (
                f'result = "{name}"'
                if isinstance(table, ModelSource)
                else f'{{ result = "{name}" }} where a model goes'
            )
            raise InputError(f"{key}: `{name}` is a step, and no file. To take its model, write {cure}.")


def _is_present(path: Path) -> bool:
    """A name may be the start of several, as Wannier90's seedname is."""
    with suppress(OSError):
        return path.exists() or any(other.name.startswith(path.name) for other in path.parent.iterdir())
    return False


def inherited(source: str, messages: Iterable[str]) -> list[str]:
    """The warnings of a result, for one that builds on it. Those that it inherited keep their own source."""
    return [text if text.startswith(_INHERITED) else f"{_INHERITED}{source}: {text}" for text in messages]


def require_kind(kind: str, offered: Collection[str], source: str) -> None:
    """Refuse a source that lacks the product. `source` is like "the step `j`"."""
    if kind not in offered:
        others = ", ".join(KINDS[name].words for name in KINDS if name in offered)
        instead = f"It gives {others}." if others else "It gives no model at all."
        raise InputError(f"this takes {KINDS[kind].words}, which {source} does not give. {instead} Name another.")


class Outside:
    """The results that come from outside a job. Each folder is read once, whatever the number of its users."""

    def __init__(self) -> None:
        self._objects: dict[str, Record] = {}  # by the text that stands for them in the job
        self._folders: dict[Path, tuple[Record, str]] = {}  # with the SHA-256 of data.h5

    def plain_job(self, value: Any, key: str = "") -> Any:
        """A deep copy of keys in JSON's types, in which a text stands for each model or result.

        One that is given in place of a whole table becomes that table's `result`.
        """
        if record := _as_record(value):
            name = f"<{record.task} {_FROM_PYTHON}, {digest(record.product_trees)[:16]}>"
            self._objects[name] = record
            return name if key.rpartition(".")[2] == "result" else {"result": name}
        if isinstance(value, Mesh) and (value.axes == np.eye(3)).all():
            return list(value.shape)
        if isinstance(value, Mapping):
            return {name: self.plain_job(inner, str(name)) for name, inner in value.items()}
        if isinstance(value, list | tuple):
            return [self.plain_job(inner, key) for inner in value]
        return plain(value)

    def supply(self, reference: Reference, path: Path, steps: Collection[str]) -> Supply:
        """Refuses what cannot serve, and passes on what should be known of the rest.

        path: where the folder lies, if the name is that of a folder.
        steps: the names of the job's own steps, for a suggestion.
        """
        if record := self._objects.get(reference.name):
            _require_usable(record, reference, f"the {record.task} {_FROM_PYTHON}")
            return Supply(reference.name, record.product_trees)
        if _FROM_PYTHON in reference.name:
            raise InputError("this stood for an object that a Python caller gave. Give that object again.")
        folder = path.parent if path.name == document.RESULT else path
        if folder not in self._folders:
            self._folders[folder] = _read(folder, reference.name, steps)
        record, data_sha256 = self._folders[folder]
        _require_usable(record, reference, f"the result in {folder}")
        note_inputs({folder / document.DATA: data_sha256})
        return Supply(data_sha256, record.product_trees)


def _as_record(value: Any) -> Record | None:
    """A result as it is, and a model as a result that has only its products."""
    if isinstance(value, Record):
        return value
    if "ase" in sys.modules and isinstance(value, sys.modules["ase"].Atoms):
        value = Structure.from_ase(value)
    for name, kind in KINDS.items():
        if isinstance(value, kind.model):
            trees = trees_of_lattice(value) if isinstance(value, ElectronLattice) else {name: kind.to_tree(value)}
            return Record(kind.model.__name__, {}, [], {}, product_trees=trees)
    return None


def _read(folder: Path, name: str, steps: Collection[str]) -> tuple[Record, str]:
    stored = document.read(folder) if folder.is_dir() else None
    if stored is None:
        raise InputError(_why_no_result(folder, name, steps))
    data_sha256 = document.file_sha256(folder / document.DATA) or ""
    if stored.format > 1:
        if data_sha256 != stored.written.get(document.DATA):
            raise InputError(f"{folder / document.DATA} is not as yuragi wrote it. Run that job again.")
        stored.record.product_trees = arrays.read_products(folder / document.DATA)
    return stored.record, data_sha256


def _why_no_result(folder: Path, name: str, steps: Collection[str]) -> str:
    """With the step or the folder that was probably meant."""
    for holder in folder.parent / CHAIN, folder.parent:
        if holder.name == CHAIN and (stored := [path.parent.name for path in holder.glob(f"*/{document.RESULT}")]):
            return (
                f"there is no result in {folder}. Steps are stored in {holder}. {suggest(folder.name, sorted(stored))}"
            )
    if not steps:
        return f"there is no result in {folder}. Give an output folder of `yuragi run`, or a [[step]]."
    inside = [word for word in re.split(r"[./\\:]", name) if word in steps]  # as in "step.j" and "j.spins"
    cure = f"Name a step of this job alone: `{inside[0]}`." if inside else suggest(name, steps)
    return f"there is no step `{name}`, nor a result in {folder}. {cure}"


def _require_usable(record: Record, reference: Reference, source: str) -> None:
    is_result = bool(record.job)
    if not record.converged:
        raise InputError(f"{source} did not converge, so it has no model to give. Run its job to the end first.")
    if "sweep" in record.job:
        raise InputError(f"{source} is a sweep. Name one of its points, by the `folder` that each has.")
    if record.task == CHAIN:
        names = ", ".join(record.summary["steps"])
        raise InputError(f"{source} has several steps. Name one of them, under `steps`: {names}.")
    if is_result and not record.revisions:
        raise InputError(f"{source} was stored in format 1, which kept no models. Run its job again.")
    require_kind(reference.kind, record.product_trees, source)
    if not is_result:
        return
    note("result", f"{reference.key} is {KINDS[reference.kind].words} from the task {record.task}.")
    if not are_current(record.revisions):
        warn(f"{reference.key}: yuragi's answers have been corrected since {source} was computed. Run its job again.")
    repeat(inherited(source, record.warnings), {})
