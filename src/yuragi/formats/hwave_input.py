"""H-wave's `input.toml`: which files make the model, and how many electrons it holds.

    [mode]
    mode = "RPA"
    [mode.param]
    CellShape = [16, 16, 1]
    filling = 0.45                      # or Ncond, the electrons in all those cells
    [file.input.interaction]
    path_to_input = "input"
    Geometry = "geom.dat"
    Transfer = "transfer.dat"
    CoulombIntra = "u.dat"              # and any other of TERMS

The keys within a table are read in any case.
"""

import math
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from yuragi.errors import InputError, note, suggest, warn
from yuragi.files import LARGEST_JOB, read_text

TERMS = ("CoulombIntra", "CoulombInter", "Hund", "Ising", "Exchange", "PairHop", "PairLift")

_LARGEST_NUMBER = 1e15  # up to here a float holds every whole number; it also keeps out TOML's inf

# The keys of H-wave 1.0, in lower case, by table. The harmless ones steer its own solver and its output.
_USED = {
    "mode": "mode enable_spin_orbital param",
    "mode.param": "cellshape filling ncond nelec mu t 2sz coeff_extern",
    "file.input": "interaction trans_mod",
}
_HARMLESS = {
    "": "log mode file",
    "mode": "calc_scheme flag_fock",
    "mode.param": """subshape nmat coeff_tail matsubara_frequency ene_cutoff eps iterationmax mix rndseed nsite
        ncond_round_mode strict_hermite hermite_tolerance trustme_interaction_range""",
    "file": "input output",
    "file.input": "path_to_input initial initial_mode initial_uhf geometry_uhf onebodyg_uhf chi0q_init",
}


@dataclass(frozen=True)
class HwaveInput:
    """What an `input.toml` says about the model. It gives `filling` or `electrons`, or neither."""

    mode: str  # "UHFk" or "RPA"
    transfer: Path
    geometry: Path
    interactions: list[tuple[str, Path]]  # each with its name among TERMS
    filling: float | None  # the fraction of all states that is occupied
    electrons: float | None  # per cell

    def electrons_in(self, orbitals: int) -> float | None:
        """The electrons of both spins in a cell with this many orbitals; None if the file does not say."""
        return self.electrons if self.filling is None else 2 * orbitals * self.filling


def is_input(path: Path) -> bool:
    """Whether the path stands for an `input.toml`, and not for one of the files that it names."""
    return path.is_dir() or path.suffix == ".toml"


def read_hwave_input(path: Path) -> HwaveInput:
    """The model that an `input.toml` describes, or the one in this folder. Terms that our model lacks are refused."""
    if path.is_dir():
        path = path / "input.toml"
    tables = _tables(path)
    mode = tables["mode"].get("mode")
    if mode == "UHFr":
        raise InputError(f'{path}: mode = "UHFr" describes a cluster with no lattice. Give the files of UHFk or RPA.')
    if mode not in ("UHFk", "RPA"):
        raise InputError(f'{path}: mode.mode must be "UHFk" or "RPA". Give H-wave\'s own input file.')
    _account_for(path, tables)

    files = _files(path, tables["file.input.interaction"])
    _refuse_what_we_lack(path, tables, has_field=mode == "RPA" and "Extern" in files)
    filling, electrons = _filling(path, tables["mode.param"])
    note("hwave", f"{path.name} names {', '.join(file.name for file in files.values())}. Its T and mesh are not used.")
    interactions = [(term, files[term]) for term in TERMS if term in files]
    return HwaveInput(mode, files["Transfer"], files["Geometry"], interactions, filling, electrons)


def _tables(path: Path) -> dict[str, dict[str, Any]]:
    """The tables that bear on the model, by names like "mode.param". The file's top level is called ""."""
    try:
        document = tomllib.loads(read_text(path, LARGEST_JOB))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not TOML ({error}). Give H-wave's own input file.") from None
    return {name: _table(path, document, name) for name in (*_HARMLESS, "file.input.interaction")}


def _table(path: Path, document: dict[str, Any], name: str) -> dict[str, Any]:
    """One table, with its keys in lower case; empty if the file lacks it."""
    table: Any = document
    for part in filter(None, name.split(".")):
        table = table.get(part, {})
        if not isinstance(table, dict):
            raise InputError(f"{path}: `{name}` must be a table. Give H-wave's own input file.")
    return {key.lower(): entry for key, entry in table.items()}


def _account_for(path: Path, tables: dict[str, dict[str, Any]]) -> None:
    """Warn of each key that is neither used nor known to be harmless."""
    for name, harmless in _HARMLESS.items():
        known = {*harmless.split(), *_USED.get(name, "").split()}
        for key in tables[name]:
            if key not in known:
                full_key = f"{name}.{key}".lstrip(".")
                warn(f"{path.name}: `{full_key}` was passed over, and may change H-wave's model.")


def _files(path: Path, table: dict[str, Any]) -> dict[str, Path]:
    """The files by H-wave's name for each. They lie in this table's `path_to_input`, whatever [file.input] says."""
    spelling = {name.lower(): name for name in ("Geometry", "Transfer", "Extern", *TERMS, "path_to_input")}
    for key, file_name in table.items():
        if key not in spelling:
            raise InputError(f"{path}: `{key}` is no term that H-wave 1.0 reads. {suggest(key, spelling.values())}")
        if not isinstance(file_name, str):
            raise InputError(f"{path}: `{spelling[key]}` must be a path, in quotes.")
    for key in ("geometry", "transfer"):
        if key not in table:
            raise InputError(f"{path}: [file.input.interaction] has no `{spelling[key]}`. Add it.")
    folder = path.parent / table.get("path_to_input", "")
    return {spelling[key]: folder / file_name for key, file_name in table.items() if key != "path_to_input"}


def _refuse_what_we_lack(path: Path, tables: dict[str, dict[str, Any]], *, has_field: bool) -> None:
    settings = tables["mode.param"]
    lacking = {
        "enable_spin_orbital makes the orbitals spinors": tables["mode"].get("enable_spin_orbital"),
        "2Sz fixes a magnetisation": settings.get("2sz") not in (None, 0, "free"),
        "Extern with coeff_extern applies a magnetic field": has_field and settings.get("coeff_extern"),
        "trans_mod replaces the hoppings by spin-dependent ones": "trans_mod" in tables["file.input"],
    }
    for what, is_present in lacking.items():
        if is_present:
            raise InputError(f"{path}: {what}, but only paramagnetic models are supported. Remove it.")


def _filling(path: Path, settings: dict[str, Any]) -> tuple[float | None, float | None]:
    """The occupied fraction of the states, or the electrons per cell; neither if H-wave is given μ."""
    filling = settings.get("filling")
    all_electrons = settings.get("ncond", settings.get("nelec"))
    cell_shape = settings.get("cellshape", [])
    if not isinstance(cell_shape, list):
        cell_shape = [cell_shape]
    given = [entry for entry in (filling, all_electrons, *cell_shape) if entry is not None]
    if not all(map(_is_positive_number, given)):
        raise InputError(f"{path}: filling, Ncond and CellShape must be positive numbers. Correct them.")
    if all_electrons is not None and (filling is not None or not cell_shape):
        raise InputError(f"{path}: Ncond needs CellShape, and excludes filling. Correct [mode.param].")
    if "mu" in settings:
        note("hwave", f"{path.name} gives mu, which is not used: the filling is model.electrons.")
    electrons = None if all_electrons is None else all_electrons / math.prod(cell_shape)
    return filling, electrons


def _is_positive_number(entry: object) -> bool:
    return isinstance(entry, int | float) and not isinstance(entry, bool) and 0 < entry < _LARGEST_NUMBER
