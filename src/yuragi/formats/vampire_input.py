"""VAMPIRE's `input` and material files: their keywords, their units, and what each keyword means for the model."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, note, warn
from yuragi.files import read_text
from yuragi.formats.spin_bonds import bounded, listed
from yuragi.units import BOHR_MAGNETON, ENERGY, JOULE

# VAMPIRE's units in ours: eV, μ_B, Å and tesla. The first of each is what a bare number means.
ENERGIES = {"J": JOULE, "joules": JOULE, "zJ": 1e-21 * JOULE, "erg": 1e-7 * JOULE, "eV": 1.0, "meV": 1e-3}
ENERGIES |= {"Ryd": ENERGY["Ry"], "mRyd": ENERGY["mRy"], "Ht": ENERGY["Ha"]}
MOMENTS = dict.fromkeys(("J/T", "Amm"), JOULE / BOHR_MAGNETON) | {"muB": 1.0, "eV/T": 1 / BOHR_MAGNETON}
MOMENTS |= dict.fromkeys(("erg/G", "erg/Oe", "abAcmcm"), 1e-3 * JOULE / BOHR_MAGNETON)
ANISOTROPIES = {"J/atom": JOULE, "J/mmm": 1e-30 * JOULE, "erg/cc": 1e-31 * JOULE}  # as if an atom filled 1 Å³
LENGTHS = {"A": 1.0, "nm": 10.0, "um": 1e4, "mm": 1e7, "cm": 1e8, "m": 1e10}
FIELDS = {"T": 1.0, "mT": 1e-3, "uT": 1e-6, "Oe": 1e-4, "kOe": 0.1}
_NO_UNIT = {"": 1.0}


def _names(text: str) -> Callable[[str], object]:
    """A test for these names, in which * stands for any letters."""
    return re.compile("|".join(text.lower().replace("*", ".*").split())).fullmatch


_INPUT_USED = _names("""
    material:file material:unit-cell-file create:crystal-structure create:crystal-sublattice-materials
    create:periodic-boundaries* create:select-material-by-height dimensions:unit-cell-size* dimensions:system-size*
    exchange:interaction-range exchange:function exchange:decay-* exchange:ab-initio exchange:rkkykf
    exchange:nn-cutoff-range* exchange:interaction-cutoff-range* exchange:unit-cell-category-exchange-parameters*
    exchange:kitaev-cutoff-range
    sim:applied-field-strength sim:applied-field-unit-vector sim:applied-field-angle-* sim:program
""")
_INPUT_HARMLESS = _names("""
    output:* screen:* config:* grain:* gpu:* cells:* montecarlo:* micromagnetic:* spinwaves* sim:* create:full
    create:*seed create:height-categorization dimensions:particle-* create:particle create:particle-centre-offset
    exchange:dmi-cutoff-range exchange:four-spin-cutoff-* anisotropy:* dipole:* environment:*
    hamr:* local-temperature-pulse:* spin-torque:* spin-transport:*
    create:interfacial-roughness-* create:cone-angle create:bubble-* create:grain-* create:*rounded-grains*
    create:*include-boundary-grains create:voronoi-*variance create:voronoi-row-offset create:voronoi-grain-size
    create:voronoi-grain-spacing create:voronoi-grain-substructure-*
""")
is_shape = _names("""
    create:cube create:cylinder create:ellipsoid create:ellipse create:sphere create:truncated-octahedron
    create:tear-drop create:cone create:bubble create:faceted-particle create:*particle-array create:voronoi-film
    create:grains create:granular-film create:voronoi-grain-substructure
""")
_INPUT_LEFT_OUT = _names("dipole:solver sim:enable-dipole-fields sim:demagnetisation-factor environment:enabled")
_INPUT_LACKING = {
    "a single spin": _names("create:single-spin"),
    "rough or repeated layers": _names("create:*interfacial-roughness create:multilayers"),
    "a sample made of shapes": _names("create:select-material-by-geometry create:fill-core-shell-particles"),
    "a coupling of the spins to the lattice": _names("spin-lattice:*"),
}

_MATERIAL_USED = _names("""
    num-materials material-name atomic-spin-moment density non-magnetic unit-cell-category minimum-height maximum-height
    exchange-matrix exchange-matrix-*-nn uniaxial-anisotropy-constant second-order-uniaxial-anisotropy-constant
    uniaxial-anisotropy-direction cubic-anisotropy-constant fourth-order-cubic-anisotropy-constant
    sixth-order-cubic-anisotropy-constant alloy-host host-alloy alloy-fraction relative-gamma
    kitaev-constant second-order-triaxial-anisotropy-vector
""")
_MATERIAL_HARMLESS = _names("""
    material-element damping-constant initial-spin-direction continuous constrained constraint-angle-* temperature
    maximum-temperature minimum-temperature use-phonon-temperature temperature-rescaling-* fmr-field-*
    *torque* spin-diffusion-length spin-polarisation-* spin-accumulation diffusion-constant sd-exchange-constant
    *resistivity resistance micromagnetic-* pinning-field-* saf-exchange-coupling domain-wall-*
    voltage-controlled-magnetic-anisotropy-coefficient vcma-coefficient applied-field-unit-vector
    host-alloy-* save-host-alloy-distribution alloy-distribution alloy-variance *-triaxial-basis-vector-*
    lattice-anisotropy-file voronoi-grain-substructure-nucleation-height
""")
# Harmless when their value is zero.
_MATERIAL_LACKING = {
    "a Dzyaloshinskii-Moriya term built from third atoms": _names("dmi-constant dzyaloshinskii-moriya-*"),
    "biquadratic exchange": _names("biquadratic-*"),
    "a four-spin coupling": _names("four-spin-constant"),
    "a term whose size and sign differ between versions of VAMPIRE": _names(
        "fourth-order-uniaxial-anisotropy-constant"
    ),
    "another form of anisotropy": _names(
        "*anisotropy-constant fourth-order-triaxial-anisotropy-vector cubic-anisotropy-direction-*"
    ),
    "a field on one material": _names("applied-field-strength"),
    "a sample that does not repeat": _names(
        "intermixing interface-roughness geometry-file fill-*space core-shell-size"
    ),
    "a coupling of the spins to the lattice": _names("mass exchange-j0 coupling-c0 harmonic-potential-v0"),
}
_NEUTRAL_VALUES = {
    "core-shell-size": [1],
    "cubic-anisotropy-direction-1": [1, 0, 0],
    "cubic-anisotropy-direction-2": [0, 1, 0],
}


class Setting(NamedTuple):
    """One line: `key = value !unit`."""

    key: str
    value: str
    unit: str
    where: str
    line: int

    def numbers(self, units: dict[str, float] = _NO_UNIT, counts: tuple[int, ...] = (1,)) -> Array:
        """The values in our unit, of which there must be one of these counts."""
        factors = {name.lower(): factor for name, factor in units.items()} | {"": next(iter(units.values()))}
        if self.unit.lower() not in factors:
            cure = f"Use one of {listed(units)}." if any(units) else "Remove it."
            raise InputError(f"{self.where}: `{self.key}` cannot have the unit `{self.unit}`. {cure}")
        values = np.array([bounded(word, self.where) for word in re.split(r"\s*,\s*|\s+", self.value)])
        if len(values) not in counts:
            wanted = " or ".join(map(str, counts))
            raise InputError(f"{self.where}: `{self.key}` has {len(values)} values. Give it {wanted}.")
        return values * factors[self.unit.lower()]

    def direction(self) -> Array:
        vector = self.numbers(counts=(3,))
        if not vector.any():
            raise InputError(f"{self.where}: `{self.key}` must be a vector that is not zero. Correct it.")
        return vector / np.linalg.norm(vector)

    def lacking(self, meaning: str) -> InputError:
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

    def last(self, *keys: str) -> Setting | None:
        """Whichever of these names for one thing comes last in the file."""
        return max((self.entries[key] for key in keys if key in self), key=lambda setting: setting.line, default=None)

    def number(self, keys: str, default: float, units: dict[str, float] = _NO_UNIT) -> float:
        """In our unit. `keys` holds its names, with spaces between them."""
        setting = self.last(*keys.split())
        return float(setting.numbers(units)[0]) if setting else default

    def word(self, key: str, default: str = "") -> str:
        return self.entries[key].value if key in self else default

    def is_on(self, key: str) -> bool:
        return key in self and self.word(key).lower() != "false"


def _settings_of(path: Path) -> list[Setting]:
    settings = []
    for count, line in enumerate(read_text(path).split("\n"), 1):
        statement, _, unit = line.partition("#")[0].partition("!")
        key, _, value = statement.partition("=")
        if key := "".join(key.split()).lower():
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
        for meaning, matches in _INPUT_LACKING.items():
            if matches(key) and settings.is_on(key):
                raise setting.lacking(meaning)
        if _INPUT_LEFT_OUT(key) and settings.is_on(key):
            warn(f"{setting.where}: the dipolar fields of `{key}` are no part of the model, and were left out.")
        elif is_shape(key):
            warn(f"{setting.where}: the shape `{key}` was left out. The results are those of the extended material.")
        elif not (_INPUT_USED(key) or _INPUT_HARMLESS(key) or any(test(key) for test in _INPUT_LACKING.values())):
            unknown.append(setting)
    _warn_of_unknown(unknown)


def read_materials(path: Path) -> list[Settings]:
    """The settings of each material, checked. A key with a second index keeps it, as in `exchange-matrix[2]`."""
    by_number: dict[int, Settings] = {}
    unknown, stated = [], None
    for setting in _settings_of(path):
        match = re.fullmatch(r"materials?(?:\[(\d{1,3})\])?:(([^\[]+)(?:\[\d{1,3}\])?)", setting.key)
        if match and match[2] == "num-materials":
            stated = setting.numbers()[0]
        elif match and match[1]:
            by_number.setdefault(int(match[1]), Settings()).entries[match[2]] = setting._replace(key=match[3])
        else:
            unknown.append(setting)
    count = max(by_number, default=0) if stated is None else stated
    if 0 in by_number or count not in range(1, 1000):
        raise InputError(f"{path}: materials must count from 1, as in `material[1]:…`, up to `num-materials`.")
    if max(by_number, default=0) > count:
        note("VAMPIRE", f"{path.name} describes more than its `num-materials`. As in VAMPIRE, the rest are left out.")
    materials = [by_number.get(index, Settings()) for index in range(1, int(count) + 1)]
    for material in materials:
        for setting in material.entries.values():
            if not (_MATERIAL_USED(setting.key) or _MATERIAL_HARMLESS(setting.key) or _is_switched_off(setting)):
                unknown.append(setting)
    _warn_of_unknown(unknown)
    return materials


def _is_switched_off(setting: Setting) -> bool:
    """True for a term that our model lacks if its value does nothing, False for any other key; else it is refused."""
    for meaning, matches in _MATERIAL_LACKING.items():
        if matches(setting.key):
            words = setting.value.replace(",", " ").split()
            if not words or not all(re.fullmatch(r"[-+.\deE]+", word) for word in words):
                raise setting.lacking(meaning)
            values = [bounded(word, setting.where) for word in words]
            if values != _NEUTRAL_VALUES.get(setting.key, [0] * len(values)):
                raise setting.lacking(meaning)
            return True
    return False


def _warn_of_unknown(settings: list[Setting]) -> None:
    if settings:
        keys = list(dict.fromkeys(setting.key[:60] for setting in settings))
        warn(
            f"{settings[0].where}: VAMPIRE 7 has no keyword {listed(keys[:8])}. It was left out, which is wrong if it "
            "is misspelt, or changes the model in your version."
        )
