"""The [first_principles] table, which sets up an engine, and its [relax]."""

from functools import partial
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from yuragi._types import Array
from yuragi.errors import InputError, located, note
from yuragi.files import read_bytes
from yuragi.first_principles import Elk, Espresso, Relaxation, Relaxed
from yuragi.first_principles.engine import open_shell
from yuragi.models.site_names import by_breadth
from yuragi.models.structure import Structure
from yuragi.steps import Scheduler
from yuragi.tables.schema import Energy, Form, Length, StatedEnergy, Table, UpToThree
from yuragi.tables.sources import Sources
from yuragi.tables.structure import StrainKey, along_axes
from yuragi.units import GPA, PRESSURE, RYDBERG, quantity

Counts = UpToThree[Annotated[int, Field(ge=1, le=100)]]


def _signs(value: Any) -> Any:
    given = list(value.values()) if isinstance(value, dict) else value
    if not isinstance(given, list) or any(type(own) is not int or abs(own) > 1 for own in given) or not any(given):
        raise InputError("give 1, −1 or 0 for each site, or by name like { Ni1 = 1, Ni2 = -1 }; and not all 0.")
    return value


class EngineTable(Table):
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
        for key in ("pseudopotentials", "projector") if self.engine == "elk" else ("species", "muffin_tins"):
            if getattr(self, key) is not None:
                raise InputError(f'`{key}` does not apply to engine = "{self.engine}". Remove it.')
        for element in self.U:
            open_shell(element)
        return self

    def require_elements(self, present: set[str]) -> None:
        if absent := {*self.U, *(self.muffin_tins or ())} - present:
            raise InputError(f"there is no {min(absent)} in the structure. Remove it.")

    def build(self, sources: Sources, structure: Structure, *, is_only_one: bool = True) -> Espresso | Elk:
        """Unless it `is_only_one`, elements that the structure lacks may belong to another."""
        if is_only_one:
            self.require_elements(set(structure.species))
        names = self.pseudopotentials or self.species, self.cache
        sets, cache = (sources.path(name) if name else None for name in names)
        options = {key: getattr(self, key) for key in ("cutoff", "density_cutoff", "mesh", "smearing", "launcher")}
        options |= {"cache": cache, "hubbard": {name: U for name, U in self.U.items() if name in structure.species}}
        engine: Espresso | Elk
        if self.engine == "elk":
            engine = Elk.of(structure, sets, muffin_tins=self.muffin_tins, **options)
        else:
            engine = Espresso.of(structure, sets, projector=self.projector or "ortho-atomic", **options)
        for own in engine.species.values():
            read_bytes(own.path)  # lists it among the inputs
        engine = engine.with_spins(self._pattern(structure))
        engine.cost(structure).require()
        self._note_defaults(engine)
        return engine

    def _note_defaults(self, engine: Espresso | Elk) -> None:
        chosen = {
            "cutoff": f"{engine.cutoff / RYDBERG:.4g} Ry",
            "mesh": "×".join(map(str, engine.mesh)),
            "smearing": f"{engine.smearing:.3g} eV",
        }
        if defaults := [f"{key} {value}" for key, value in chosen.items() if getattr(self, key) is None]:
            note("engine", f"By default, and not tested for convergence: {', '.join(defaults)}.")

    def espresso(self, sources: Sources, structure: Structure, purpose: str) -> Espresso:
        if self.engine == "elk":
            raise InputError(f'engine: Elk is not used for {purpose}. The other engine is "espresso".')
        engine = self.build(sources, structure)
        assert isinstance(engine, Espresso)
        return engine

    def _pattern(self, structure: Structure) -> Array | None:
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


Pressure = Annotated[float, BeforeValidator(partial(quantity, units=PRESSURE)), Form("pressure", "GPa")]


def _pressure(value: Any) -> Any:
    if not isinstance(value, dict):
        return quantity(value, PRESSURE)
    if unknown := set(value) - {"a", "b", "c", "ab"}:
        raise InputError(f"`{min(unknown)}` is no axis. Give a, b, c or ab.")
    along_axes(pressures := {name: quantity(own, PRESSURE) for name, own in value.items()})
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

    def build(self) -> Relaxation:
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

    @property
    def runs(self) -> int:
        return self.build().runs

    def check(self, structure: Structure) -> None:
        self.build().check(structure)

    def relaxed(self, engine: Espresso, structure: Structure, scheduler: Scheduler) -> Relaxed:
        return self.build().run(engine, structure, scheduler=scheduler)

    def summary(self, given: Structure, relaxed: Relaxed) -> dict[str, Any]:
        return relaxed_summary(given, relaxed)


def relaxed_summary(given: Structure, relaxed: Relaxed) -> dict[str, Any]:
    """The stored keys of a relaxation. The lengths are those of the conventional cell that `given` had."""
    last = relaxed.last
    assert last.stress is not None and last.forces is not None
    crystal = last.structure
    lengths = np.linalg.norm(given.space_group.conventional @ crystal.cell, axis=1)
    return {
        **dict(zip(("a_A", "b_A", "c_A"), lengths, strict=True)),
        "volume_A3": abs(np.linalg.det(crystal.cell)),
        "pressure_GPa": dict(zip("abc", np.diag(last.stress) / GPA, strict=True)),
        "largest_force_eV_per_A": np.linalg.norm(last.forces, axis=1).max(),
        "runs": len(relaxed.runs),
        "cell": crystal.cell,
        "positions": dict(zip(crystal.labels, crystal.positions, strict=True)),
    }


class RelaxingEngineTable(EngineTable):
    relax: RelaxTable | None = None
