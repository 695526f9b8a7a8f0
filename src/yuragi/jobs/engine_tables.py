"""The tables that set up a first-principles engine."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from yuragi._types import Array
from yuragi.errors import InputError, located, warn
from yuragi.first_principles import Espresso, wannierise
from yuragi.first_principles.espresso import moments_of, open_shell
from yuragi.formats.text import note_inputs
from yuragi.formats.wannier90 import read_wannier90
from yuragi.jobs.schema import Energy, StatedEnergy, Table, UpToThree, resolved
from yuragi.magnetism.energy_mapping import Configuration
from yuragi.models.structure import Structure
from yuragi.models.tight_binding import TightBinding

Counts = UpToThree[Annotated[int, Field(ge=1, le=100)]]
Window = Annotated[list[Energy], Field(min_length=2, max_length=2)]


class EngineTable(Table):
    engine: Literal["espresso"] = "espresso"
    pseudopotentials: str | None = None
    cutoff: Annotated[StatedEnergy, Field(ge=60)] | None = None
    density_cutoff: Annotated[StatedEnergy, Field(ge=240)] | None = None
    mesh: Counts | None = None
    smearing: Annotated[Energy, Field(gt=0)] | None = None
    launcher: list[str] = Field(default_factory=list)
    cache: str | None = None

    def build(self, folder: Path, structure: Structure) -> Espresso:
        sets, cache = (resolved(folder, name) if name else None for name in (self.pseudopotentials, self.cache))
        options = {key: getattr(self, key) for key in ("cutoff", "density_cutoff", "mesh", "smearing", "launcher")}
        engine = Espresso.of(structure, sets, cache=cache, **options)
        note_inputs({own.path: own.digest for own in engine.species.values()})
        return engine


class MagneticEngineTable(EngineTable):
    U: dict[str, Annotated[Energy, Field(ge=0, le=30)]] = Field(default_factory=dict)
    projector: Literal["ortho-atomic", "atomic"] = "ortho-atomic"

    def with_spins(self, folder: Path, structure: Structure, spins: Array | None) -> Espresso:
        for element in self.U:
            open_shell(element)
        hubbard = {element: U for element, U in self.U.items() if element in structure.species}
        engine = replace(self.build(folder, structure), hubbard=hubbard, projector=self.projector, spins=spins)
        return replace(engine, smearing=0.05) if hubbard and not self.smearing else engine

    def computed(self, folder: Path, configurations: list[Configuration]) -> tuple[list[Configuration], dict[str, Any]]:
        """With their energies; and the settings and moments. All are checked before any is run."""
        if any(own.spins.ndim > 1 for own in configurations):
            raise InputError("the engine takes collinear spins only. Give 1, −1 or 0 for each site.")
        if unknown := set(self.U).difference(*(own.structure.species for own in configurations)):
            raise InputError(f"U: there is no {min(unknown)} in any configuration. Remove it.")
        engines = [self.with_spins(folder, own.structure, own.spins) for own in configurations]
        done, moments = [], {}
        for own, engine in zip(configurations, engines, strict=True):
            found = engine.ground_state(own.structure)
            done.append(own._replace(energy=found.energy))
            moments[own.name] = moments_of(found.folder, len(own.spins))
        return done, engines[0].summary() | {"moments": moments}


class WannierEngineTable(EngineTable):
    wannier_mesh: Counts | None = None
    bands: Annotated[int, Field(ge=1)] | None = None
    outer_window: Window | None = None
    frozen_window: Window | None = None

    @model_validator(mode="after")
    def _ascending(self) -> Self:
        if any(own and own[0] >= own[1] for own in (self.outer_window, self.frozen_window)):
            raise InputError("a window is its lowest and its highest energy from the Fermi level, like [-4.5, 2.5].")
        return self

    def model(self, folder: Path, structure: Structure, orbitals: list[str]) -> TightBinding:
        outer, frozen = ((own[0], own[1]) if own else None for own in (self.outer_window, self.frozen_window))
        with located("model.first_principles"):
            engine = self.build(folder, structure)
            found = wannierise(
                engine, structure, orbitals, mesh=self.wannier_mesh, bands=self.bands, outer=outer, frozen=frozen
            )
        model = read_wannier90(found.seedname, orbitals=orbitals, structure=structure, check_spinors=False)
        windows = (f"{own[0]:g} to {own[1]:g} eV" if own else "none" for own in (found.outer, found.frozen))
        error = found.band_error(model)
        warn(
            "The Wannier model depends on its windows: outer {}, frozen {}. ".format(*windows)
            + (
                f"Near the Fermi level it lies {1e3 * error:.0f} meV (rms) from the DFT bands. "
                if error is not None
                else ""
            )
            + "Its cutoff and meshes were not checked."
        )
        return model
