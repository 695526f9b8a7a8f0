"""The settings of VAMPIRE's `input` and material files, with their units.

    in the input        material:file = iron.mat
                        dimensions:unit-cell-size = 2.87 !A         a unit follows `!`
                        create:periodic-boundaries-x                # a switch needs no value
    in the .mat file    material:num-materials = 1
                        material[1]:exchange-matrix[1] = 7e-21

`vampire_keywords` lists what each key means for the model.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, note, warn
from yuragi.files import read_text
from yuragi.formats.spin_bonds import bounded, listed
from yuragi.formats.vampire_cells import MOST_MATERIALS
from yuragi.formats.vampire_keywords import (
    NEUTRAL_VALUES,
    is_dipolar,
    is_known_input,
    is_shape,
    is_supported_material,
    lacking_input,
    lacking_material,
)
from yuragi.units import BOHR_MAGNETON, ENERGY, JOULE

# VAMPIRE's units in ours: eV, μ_B, Å and tesla. The first of each is what a bare number means.
ENERGIES = {
    "J": JOULE,
    "joules": JOULE,
    "zJ": 1e-21 * JOULE,
    "erg": 1e-7 * JOULE,
    "eV": 1.0,
    "meV": 1e-3,
    "Ryd": ENERGY["Ry"],
    "mRyd": ENERGY["mRy"],
    "Ht": ENERGY["Ha"],
}
_ERG_PER_GAUSS = 1e-3 * JOULE / BOHR_MAGNETON
MOMENTS = {
    "J/T": JOULE / BOHR_MAGNETON,
    "Amm": JOULE / BOHR_MAGNETON,
    "muB": 1.0,
    "eV/T": 1 / BOHR_MAGNETON,
    "erg/G": _ERG_PER_GAUSS,
    "erg/Oe": _ERG_PER_GAUSS,
    "abAcmcm": _ERG_PER_GAUSS,
}
ANISOTROPIES = {"J/atom": JOULE, "J/mmm": 1e-30 * JOULE, "erg/cc": 1e-31 * JOULE}  # as if an atom filled 1 Å³
LENGTHS = {"A": 1.0, "nm": 10.0, "um": 1e4, "mm": 1e7, "cm": 1e8, "m": 1e10}
FIELDS = {"T": 1.0, "mT": 1e-3, "uT": 1e-6, "Oe": 1e-4, "kOe": 0.1}
_NO_UNIT = {"": 1.0}

_MATERIAL_KEY = re.compile(
    r"materials?(?:\[(?P<material>\d{1,3})\])?:"
    r"(?P<indexed_key>(?P<key>[^\[]+)(?:\[\d{1,3}\])?)"  # like exchange-matrix[2]
)
_MOST_LISTED = 8  # unknown keys in one warning


class Setting(NamedTuple):
    """One line: `key = value !unit`."""

    key: str  # in lower case
    value: str  # empty for a bare switch
    unit: str  # empty if there is none
    where: str
    line: int  # its number in the file

    def numbers(self, units: dict[str, float] = _NO_UNIT, counts: tuple[int, ...] = (1,)) -> Array:
        """The values in our unit, (count,).

        units: those that it may have, like ENERGIES.
        counts: how many values it may have.
        """
        factor = self._factor(units)
        values = np.array([bounded(word, self.where) for word in re.split(r"\s*,\s*|\s+", self.value)])
        if len(values) not in counts:
            wanted = " or ".join(map(str, counts))
            raise InputError(f"{self.where}: `{self.key}` has {len(values)} values. Give it {wanted}.")
        return values * factor

    def _factor(self, units: dict[str, float]) -> float:
        """Its unit in ours, in any letter case. A bare number has the first of the units."""
        for name, factor in units.items():
            if not self.unit or self.unit.lower() == name.lower():
                return factor
        cure = "Remove it." if units == _NO_UNIT else f"Use one of {listed(units)}."
        raise InputError(f"{self.where}: `{self.key}` cannot have the unit `{self.unit}`. {cure}")

    def direction(self) -> Array:
        """The three values as a unit vector, (3,)."""
        vector = self.numbers(counts=(3,))
        if not vector.any():
            raise InputError(f"{self.where}: `{self.key}` must be a vector that is not zero. Correct it.")
        return vector / np.linalg.norm(vector)

    def lacking(self, meaning: str) -> InputError:
        """The refusal of a setting that asks for something that our model lacks."""
        return InputError(
            f"{self.where}: `{self.key}` asks for {meaning}, which is not supported. To do without, remove it from a "
            "copy of the file."
        )


class Settings:
    """Settings by their keys, in lower case. The last of a name counts."""

    def __init__(self) -> None:
        self.entries: dict[str, Setting] = {}

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def where(self, key: str) -> str:
        """The line of a key that is there."""
        return self.entries[key].where

    def last(self, *keys: str) -> Setting | None:
        """Whichever of these names for one thing comes last in the file; None if none is there."""
        present = [self.entries[key] for key in keys if key in self]
        return max(present, key=lambda setting: setting.line, default=None)

    def number(self, keys: str, default: float, units: dict[str, float] = _NO_UNIT) -> float:
        """One value in our unit, in which `default` is too. `keys` holds its names, with spaces between them."""
        setting = self.last(*keys.split())
        return float(setting.numbers(units)[0]) if setting else default

    def lengths_by_axis(self, key: str, default: float) -> Array:
        """Three lengths in Å, (3,). `key` sets them all, and `key-x`, `key-y` and `key-z` one each."""
        return np.array([self.number(f"{key} {key}-{axis}", default, LENGTHS) for axis in "xyz"])

    def word(self, key: str, default: str = "") -> str:
        return self.entries[key].value if key in self else default

    def is_on(self, key: str) -> bool:
        """Whether a switch is there, and not `false`."""
        return key in self and self.word(key).lower() != "false"


def _settings_of(path: Path) -> list[Setting]:
    """One for each line that is not blank or a comment."""
    settings = []
    for count, line in enumerate(read_text(path).split("\n"), 1):
        without_comment = line.partition("#")[0]
        statement, _, unit = without_comment.partition("!")
        key, _, value = statement.partition("=")
        key = "".join(key.split()).lower()
        if key:
            settings.append(Setting(key, value.strip().strip('"'), unit.strip(), f"{path}:{count}", count))
    return settings


def read_input(path: Path) -> Settings:
    """The lines `module:key = value` of an `input`, not yet checked. Only those of `exchange` keep their indices."""
    settings = Settings()
    for setting in _settings_of(path):
        key = setting.key if setting.key.startswith("exchange:") else re.sub(r"\[\d*\]", "", setting.key)
        settings.entries[key] = setting._replace(key=key)
    return settings


def account_for_input(settings: Settings) -> None:
    """Refuse what our model lacks, and name what is left out or not known."""
    unknown = []
    for key, setting in settings.entries.items():
        lacking = lacking_input(key)
        if lacking and settings.is_on(key):
            raise setting.lacking(lacking)
        if is_dipolar(key) and settings.is_on(key):
            warn(f"{setting.where}: the dipolar fields of `{key}` are no part of the model, and were left out.")
        elif is_shape(key):
            warn(f"{setting.where}: the shape `{key}` was left out. The results are those of the extended material.")
        elif not is_known_input(key):
            unknown.append(setting)
    _warn_of_unknown(unknown)


def read_materials(path: Path) -> list[Settings]:
    """The settings of each material in a .mat file, checked.

    They are held under keys without `material[i]:`. A second index stays in that key, as in `exchange-matrix[2]`, but
    not in the key of the Setting itself.
    """
    by_number: dict[int, Settings] = {}
    stated_count = None
    unknown = []
    for setting in _settings_of(path):
        match = _MATERIAL_KEY.fullmatch(setting.key)
        if match and match["indexed_key"] == "num-materials":
            stated_count = setting.numbers()[0]
        elif match and match["material"]:
            material = by_number.setdefault(int(match["material"]), Settings())
            material.entries[match["indexed_key"]] = setting._replace(key=match["key"])
        else:
            unknown.append(setting)

    materials = _in_order(by_number, stated_count, path)
    for material in materials:
        unknown += _account_for_material(material)
    _warn_of_unknown(unknown)
    return materials


def _in_order(by_number: dict[int, Settings], stated_count: float | None, path: Path) -> list[Settings]:
    """The materials from 1 up to `num-materials`, or else up to the last. One that is not described is empty."""
    highest = max(by_number, default=0)
    count = highest if stated_count is None else stated_count
    if 0 in by_number or count not in range(1, MOST_MATERIALS):
        raise InputError(f"{path}: materials must count from 1, as in `material[1]:…`, up to `num-materials`.")
    if highest > count:
        note("VAMPIRE", f"{path.name} describes more than its `num-materials`. As in VAMPIRE, the rest are left out.")
    return [by_number.get(number, Settings()) for number in range(1, int(count) + 1)]


def _account_for_material(material: Settings) -> list[Setting]:
    """Its settings that are not known. A term that our model lacks is refused, unless its value does nothing."""
    unknown = []
    for setting in material.entries.values():
        if is_supported_material(setting.key):
            continue
        lacking = lacking_material(setting.key)
        if lacking is None:
            unknown.append(setting)
        elif not _is_neutral(setting):
            raise setting.lacking(lacking)
    return unknown


def _is_neutral(setting: Setting) -> bool:
    """Whether its values are numbers with which its term does nothing."""
    words = setting.value.replace(",", " ").split()
    if not words or not all(re.fullmatch(r"[-+.\deE]+", word) for word in words):
        return False
    values = [bounded(word, setting.where) for word in words]
    return values == NEUTRAL_VALUES.get(setting.key, [0] * len(values))


def _warn_of_unknown(settings: list[Setting]) -> None:
    if not settings:
        return
    keys = list(dict.fromkeys(setting.key[:60] for setting in settings))  # each once, in their order
    warn(
        f"{settings[0].where}: VAMPIRE 7 has no keyword {listed(keys[:_MOST_LISTED])}. It was left out, which is wrong "
        "if it is misspelt, or changes the model in your version."
    )
