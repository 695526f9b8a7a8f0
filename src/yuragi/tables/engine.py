"""The [first_principles] table, which sets up an engine, and its [relax]."""

from functools import partial
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from yuragi._types import Array
from yuragi.errors import InputError, located
from yuragi.files import read_bytes
from yuragi.first_principles import Elk, Engine, Espresso, Relaxation, Relaxed
from yuragi.first_principles.engine import open_shell, volume_of
from yuragi.first_principles.espresso import not_for_elk
from yuragi.first_principles.relaxed import PURPOSE as RELAXATIONS
from yuragi.models.products import Products, add_moments
from yuragi.models.site_names import by_breadth
from yuragi.models.structure import Structure
from yuragi.record import Tree
from yuragi.tables.schema import Energy, Form, Length, StatedEnergy, Table, UpToThree
from yuragi.tables.sources import Sources
from yuragi.tables.structure import StrainKey, along_axes
from yuragi.units import GPA, PRESSURE, quantity

Counts = UpToThree[Annotated[int, Field(ge=1, le=100)]]

_FOREIGN_KEYS = {"espresso": ("species", "muffin_tins"), "elk": ("pseudopotentials", "projector")}  # by engine


def _signs(value: Any) -> Any:
    signs = list(value.values()) if isinstance(value, dict) else value
    are_signs = isinstance(signs, list) and all(type(sign) is int and abs(sign) <= 1 for sign in signs)
    if not are_signs or not any(signs):
        raise InputError("give 1, −1 or 0 for each site, or by name like { Ni1 = 1, Ni2 = -1 }; and not all 0.")
    return value


class EngineTable(Table):
    file_keys = ("pseudopotentials", "species")

    engine: Literal["espresso", "elk"] = "espresso"
    pseudopotentials: str | None = None
    species: str | None = None
    muffin_tins: dict[str, Annotated[Length, Field(gt=0.3, lt=2)]] | None = None
    cutoff: Annotated[StatedEnergy, Field(ge=60)] | None = None
    density_cutoff: Annotated[StatedEnergy, Field(ge=240)] | None = None
    mesh: Counts | None = None
    smearing: Annotated[Energy, Field(gt=0)] | None = None
    U: dict[str, Annotated[Energy, Field(ge=0, le=30)]] = Field(default_factory=dict)
    projector: Literal["ortho-atomic", "atomic"] | None = None
    spins: Annotated[Any, PlainValidator(_signs), Form("list or table of 1, −1 and 0")] | None = None
    launcher: list[str] = Field(default_factory=list)
    cache: str | None = None

    @model_validator(mode="after")
    def _keys_of_this_engine(self) -> Self:
        for key in _FOREIGN_KEYS[self.engine]:
            if getattr(self, key) is not None:
                raise InputError(f'`{key}` does not apply to engine = "{self.engine}". Remove it.')
        for element in self.U:
            open_shell(element)
        return self

    def require_espresso(self, purpose: str) -> None:
        """Refuse Elk for a `purpose` that it does not serve, like "relaxations". It is for validators."""
        if self.engine == "elk":
            raise not_for_elk(purpose)

    def require_elements(self, present: set[str]) -> None:
        """Refuse a U or a radius for an element that is not among these."""
        if absent := {*self.U, *(self.muffin_tins or ())} - present:
            raise InputError(f"there is no {min(absent)} in the structure. Remove it.")

    def build(self, sources: Sources, structure: Structure, *, is_only_one: bool = True) -> Espresso | Elk:
        """The engine for this structure, with its spins.

        is_only_one: the table serves no other structure, so a key for an element that this one lacks is refused.
        """
        if is_only_one:
            self.require_elements(set(structure.species))
        folder_name = self.pseudopotentials or self.species
        folder = sources.path(folder_name) if folder_name else None
        settings: dict[str, Any] = {
            "cutoff": self.cutoff,
            "density_cutoff": self.density_cutoff,
            "mesh": self.mesh,
            "smearing": self.smearing,
            "hubbard": _of_present(self.U, structure),
            "cache": sources.path(self.cache) if self.cache else None,
            "launcher": self.launcher,
        }
        engine: Espresso | Elk
        if self.engine == "elk":
            engine = Elk.of(structure, folder, muffin_tins=_of_present(self.muffin_tins or {}, structure), **settings)
        else:
            engine = Espresso.of(structure, folder, projector=self.projector or "ortho-atomic", **settings)
        for species in engine.species.values():
            read_bytes(species.path)  # lists it among the inputs
        engine = engine.with_spins(self._pattern(structure))
        engine.cost(structure).require()
        return engine

    def espresso(self, sources: Sources, structure: Structure, purpose: str) -> Espresso:
        """The same, for a `purpose` that Elk does not serve, like "relaxations"."""
        self.require_espresso(purpose)
        engine = self.build(sources, structure)
        assert isinstance(engine, Espresso)
        return engine

    def _pattern(self, structure: Structure) -> Array | None:
        """The sign of each site's moment, (site,)."""
        if self.spins is None:
            return None
        pattern = np.zeros(len(structure.labels), int)
        with located("spins"):
            if isinstance(self.spins, dict):
                for sites, sign in by_breadth(structure, self.spins):
                    pattern[sites] = sign
            elif len(self.spins) == len(pattern):
                pattern[:] = self.spins
            else:
                raise InputError(f"there are {len(self.spins)} for {len(pattern)} sites. Give one for each.")
        return pattern


def _of_present(by_element: dict[str, float], structure: Structure) -> dict[str, float]:
    return {element: value for element, value in by_element.items() if element in structure.species}


Pressure = Annotated[float, BeforeValidator(partial(quantity, units=PRESSURE)), Form("pressure", "GPa")]


def _pressure(value: Any) -> Any:
    if not isinstance(value, dict):
        return quantity(value, PRESSURE)
    if unknown := set(value) - {"a", "b", "c", "ab"}:
        raise InputError(f"`{min(unknown)}` is no axis. Give a, b, c or ab.")
    pressures = {axis: quantity(pressure, PRESSURE) for axis, pressure in value.items()}
    along_axes(pressures)  # refuses an axis that is named twice
    return pressures


class RelaxTable(Table):
    method: Literal["stress", "scan"] = "stress"
    pressure: Annotated[Any, PlainValidator(_pressure), Form("pressure, or table by axis", "GPa")] = 0.0
    hold: list[Literal["a", "b", "c", "ab", "cell", "volume"]] = Field(default_factory=list)
    strain: StrainKey = Field(default_factory=dict)
    mesh: Counts | None = None
    force_tolerance: Annotated[float, Field(gt=0)] = 0.02
    stress_tolerance: Annotated[Pressure, Field(gt=0)] = 0.1
    span: Annotated[float, Field(gt=0, le=0.2)] = 0.03
    points: Annotated[int, Field(ge=4, le=15)] = 5

    @model_validator(mode="after")
    def _possible_load(self) -> Self:
        self.build().check_load()
        return self

    def build(self) -> Relaxation:
        """The same in eV and Å."""
        pressures = along_axes(self.pressure) if isinstance(self.pressure, dict) else np.full(3, self.pressure)
        return Relaxation(
            method=self.method,
            pressures=tuple((GPA * pressures).tolist()),
            hold=tuple(self.hold),
            strains=tuple(along_axes(self.strain).tolist()),
            mesh=tuple(self.mesh) if self.mesh else None,
            force_tolerance=self.force_tolerance,
            stress_tolerance=self.stress_tolerance * GPA,
            span=self.span,
            points=self.points,
        )


class RelaxingEngineTable(EngineTable):
    relax: RelaxTable | None = None

    @model_validator(mode="after")
    def _engine_that_relaxes(self) -> Self:
        if self.relax:
            self.require_espresso(RELAXATIONS)
        return self


def described(engine: Engine) -> dict[str, str]:
    """Its settings, for `yuragi check`."""
    return {key: _in_words(value) for key, value in engine.summary().items()}


def _in_words(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_in_words(inner)}" for key, inner in value.items())
    if isinstance(value, list):
        return ", ".join(map(_in_words, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def structure_product(structure: Structure, moments: Array | None) -> dict[str, Tree]:
    """What a task with an engine hands on. `moments` are those of the structure's file, and not the engine's."""
    trees = Products(structure=structure).to_trees()
    add_moments(trees["structure"], moments)
    return trees


def relaxed_summary(given: Structure, relaxed: Relaxed) -> dict[str, Any]:
    """The stored keys of a relaxation. The lengths are those of the conventional cell that `given` had."""
    last = relaxed.last
    assert last.stress is not None and last.forces is not None
    crystal = last.structure
    lengths = np.linalg.norm(given.space_group.conventional @ crystal.cell, axis=1)
    return {
        **dict(zip(("a_A", "b_A", "c_A"), lengths, strict=True)),
        "volume_A3": volume_of(crystal),
        "pressure_GPa": dict(zip("abc", np.diag(last.stress) / GPA, strict=True)),
        "largest_force_eV_per_A": np.linalg.norm(last.forces, axis=1).max(),
        "runs": len(relaxed.runs),
        "cell": crystal.cell,
        "positions": dict(zip(crystal.labels, crystal.positions, strict=True)),
    }
