"""H-wave's `input.toml`: which files make the model, and how many electrons it holds."""

import math
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from yuragi.errors import InputError, note, suggest, warn
from yuragi.files import LARGEST_JOB, read_text

TERMS = ("CoulombIntra", "CoulombInter", "Hund", "Ising", "Exchange", "PairHop", "PairLift")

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
    mode: str  # "UHFk" or "RPA"
    transfer: Path
    geometry: Path
    interactions: list[tuple[str, Path]]  # each with its name among TERMS
    filling: float | None  # the fraction of all states that is occupied
    electrons: float | None  # per cell


def is_input(path: Path) -> bool:
    return path.is_dir() or path.suffix == ".toml"


def read_hwave_input(path: Path) -> HwaveInput:
    """The model that an `input.toml` describes, or the one in this folder. Terms that our model lacks are refused."""
    path = path / "input.toml" if path.is_dir() else path
    try:
        whole = tomllib.loads(read_text(path, LARGEST_JOB))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not TOML ({error}). Give H-wave's own input file.") from None
    tables = {name: _table(path, whole, name) for name in (*_HARMLESS, "file.input.interaction")}
    mode, settings = tables["mode"].get("mode"), tables["mode.param"]
    if mode == "UHFr":
        raise InputError(f'{path}: mode = "UHFr" describes a cluster with no lattice. Give the files of UHFk or RPA.')
    if mode not in ("UHFk", "RPA"):
        raise InputError(f'{path}: mode.mode must be "UHFk" or "RPA". Give H-wave\'s own input file.')
    for name, harmless in _HARMLESS.items():
        for key in tables[name].keys() - {*harmless.split(), *_USED.get(name, "").split()}:
            warn(f"{path.name}: `{f'{name}.{key}'.lstrip('.')}` was passed over, and may change H-wave's model.")

    files = _files(path, tables["file.input.interaction"])
    _refuse_what_we_lack(path, tables, has_field=mode == "RPA" and "Extern" in files)
    filling, electrons = _filling(path, settings)
    note("hwave", f"{path.name} names {', '.join(file.name for file in files.values())}. Its T and mesh are not used.")
    interactions = [(term, files[term]) for term in TERMS if term in files]
    return HwaveInput(mode, files["Transfer"], files["Geometry"], interactions, filling, electrons)


def _table(path: Path, whole: dict[str, Any], name: str) -> dict[str, Any]:
    table: Any = whole
    for part in filter(None, name.split(".")):
        table = table.get(part, {})
        if not isinstance(table, dict):
            raise InputError(f"{path}: `{name}` must be a table. Give H-wave's own input file.")
    return {key.lower(): value for key, value in table.items()}


def _files(path: Path, table: dict[str, Any]) -> dict[str, Path]:
    """By H-wave's name for each. They lie in this table's own `path_to_input`, whatever [file.input] says."""
    names = {name.lower(): name for name in ("Geometry", "Transfer", "Extern", *TERMS, "path_to_input")}
    for key, value in table.items():
        if key not in names:
            raise InputError(f"{path}: `{key}` is no term that H-wave 1.0 reads. {suggest(key, names.values())}")
        if not isinstance(value, str):
            raise InputError(f"{path}: `{names[key]}` must be a path, in quotes.")
    for key in ("geometry", "transfer"):
        if key not in table:
            raise InputError(f"{path}: [file.input.interaction] has no `{names[key]}`. Add it.")
    folder = path.parent / table.get("path_to_input", "")
    return {names[key]: folder / value for key, value in table.items() if key != "path_to_input"}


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
    shape = settings.get("cellshape", [])
    shape = shape if isinstance(shape, list) else [shape]
    count = settings.get("ncond", settings.get("nelec"))
    numbers = [value for value in (settings.get("filling"), count, *shape) if value is not None]
    if not all(type(value) in (int, float) and 0 < value < 1e15 for value in numbers):
        raise InputError(f"{path}: filling, Ncond and CellShape must be positive numbers. Correct them.")
    if count is not None and ("filling" in settings or not shape):
        raise InputError(f"{path}: Ncond needs CellShape, and excludes filling. Correct [mode.param].")
    if "mu" in settings:
        note("hwave", f"{path.name} gives mu, which is not used: the filling is model.electrons.")
    return settings.get("filling"), None if count is None else count / math.prod(shape)
