"""Which files make up a VAMPIRE run, from any one of them.

The `input` names the others. Without it, a .mat and a .ucf file belong together if they lie in one folder.
"""

from pathlib import Path
from typing import NamedTuple

from yuragi.errors import InputError
from yuragi.formats.spin_bonds import existing
from yuragi.formats.vampire_input import read_input


class RunFiles(NamedTuple):
    """None stands for a file that the run lacks. It has at least an `input` with materials, or a unit cell."""

    input: Path | None
    materials: Path | None  # the .mat file
    unit_cell: Path | None  # the .ucf file


def files_of_run(path: Path, is_input: bool) -> RunFiles:
    """The files of the run that this one belongs to. An `input` beside it counts only if it names it."""
    if is_input:
        files = _named_by(path)
        if files.materials is None:
            raise InputError(f"{path}: `material:file` is missing. Name the .mat file there.")
        return files

    if input_beside := existing(path.parent / "input"):
        files = _named_by(input_beside)
        if path in files and files.materials:
            return files

    if not _has_ending(path, ".mat"):
        return RunFiles(input=None, materials=_beside(path, ".mat"), unit_cell=path)
    unit_cell = _beside(path, ".ucf")
    if unit_cell is None:
        raise InputError(
            f"{path}: the lattice is in VAMPIRE's `input` or in a .ucf file, and no such file beside this one belongs "
            "to it. Put one there."
        )
    return RunFiles(input=None, materials=path, unit_cell=unit_cell)


def _named_by(input_path: Path) -> RunFiles:
    settings = read_input(input_path)

    def file_of(key: str) -> Path | None:
        name = settings.word(key).replace("\\", "/")
        if not name:
            return None
        path = input_path.parent / name
        return existing(path) or path  # one that is missing is refused when it is read

    return RunFiles(input_path, materials=file_of("material:file"), unit_cell=file_of("material:unit-cell-file"))


def _beside(path: Path, ending: str) -> Path | None:
    """The file with this ending and the same stem, or else the only one with this ending."""
    with_ending = [file for file in path.parent.iterdir() if _has_ending(file, ending)]
    namesakes = [file for file in with_ending if _stem(file) == _stem(path)]
    candidates = namesakes or with_ending
    if len(candidates) > 1:
        raise InputError(f"{path}: several {ending} files lie beside it. Give the right one the same name.")
    return candidates[0] if candidates else None


def _has_ending(path: Path, ending: str) -> bool:
    """In any letter case, and compressed or not."""
    return path.name.lower().removesuffix(".gz").removesuffix(".xz").endswith(ending)


def _stem(path: Path) -> str:
    """The name without any of its endings."""
    return path.name.split(".")[0]
