"""[model.first_principles]: a Wannier model made by the engine, and how far it lies from the DFT bands."""

from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from yuragi._types import Array
from yuragi.errors import InputError, located, warn
from yuragi.first_principles import Espresso, wannierise
from yuragi.first_principles.wannier import Wannierised, trial_lines
from yuragi.formats.wannier90 import read_wannier90, wannier90_texts
from yuragi.models.structure import Structure
from yuragi.models.symmetry_search import WANNIER_NOISE
from yuragi.models.tight_binding import TightBinding
from yuragi.models.zone import KPath, standard_legs
from yuragi.numerics.limits import require_all
from yuragi.record import Outcome, Variable
from yuragi.steps import Scheduler
from yuragi.tables.engine import Counts, RelaxingEngineTable
from yuragi.tables.schema import Energy
from yuragi.tables.sources import EngineWork, Sources

Window = Annotated[list[Energy], Field(min_length=2, max_length=2)]

_NEAR = 0.6  # eV from the Fermi level
_FAITHFUL = 0.05  # eV, rms
# Spread evenly over the zone and on no mesh, since the three steps are irrational.
_GENERAL_POINTS = np.arange(1, 9)[:, None] * np.sqrt([2, 3, 5]) % 1


class EngineModels(NamedTuple):
    models: list[TightBinding]  # one, or up and down
    fermi_level: float
    account: Outcome


class WannierEngineTable(RelaxingEngineTable):
    wannier_mesh: Counts | None = None
    bands: Annotated[int, Field(ge=1)] | None = None
    outer_window: Window | None = None
    frozen_window: Window | None = None
    overlaps: Literal["auto", "pw2wannier90"] = "auto"
    path_points: Annotated[int, Field(ge=0, le=1000)] = 36

    @model_validator(mode="after")
    def _ascending(self) -> Self:
        if any(own and own[0] >= own[1] for own in (self.outer_window, self.frozen_window)):
            raise InputError("a window is its lowest and its highest energy from the Fermi level, like [-4.5, 2.5].")
        return self

    def work(
        self, sources: Sources, structure: Structure | None, orbitals: list[str] | None
    ) -> EngineWork[EngineModels]:
        if structure is None or not orbitals:
            raise InputError("model.first_principles: this needs [structure] and `model.orbitals`. Add them.")
        with located("model.first_principles"):
            engine = self.espresso(sources, structure, "Wannier models, since it writes no projections")
            trial_lines(engine, structure, orbitals)
            if self.relax:
                self.relax.check(structure)
            # The states on the whole Wannier mesh cost about as much as a ground state on it.
            on_wannier_mesh = replace(engine, mesh=(*(self.wannier_mesh or engine.mesh), 1, 1)[:3])
            require_all([engine.cost(structure, self.relax.runs if self.relax else 1), on_wannier_mesh.cost(structure)])
        call = partial(_make, self.model_dump(mode="json"), engine, structure, orbitals)
        return EngineWork("Wannier model", call, lambda made: made.account)


def _make(
    keys: dict[str, Any], engine: Espresso, structure: Structure, orbitals: list[str], scheduler: Scheduler
) -> EngineModels:
    table = WannierEngineTable(**keys)
    summary = engine.summary()
    if table.relax:
        relaxed = table.relax.relaxed(engine, structure, scheduler)
        summary["relaxed"], structure = table.relax.summary(structure, relaxed), relaxed.last.structure
    outer, frozen = ((own[0], own[1]) if own else None for own in (table.outer_window, table.frozen_window))
    options: dict[str, Any] = {"mesh": table.wannier_mesh, "bands": table.bands, "outer": outer, "frozen": frozen}
    names = [""] if engine.spins is None else ["up", "down"]
    found = [
        wannierise(engine, structure, orbitals, spin=spin, stock=table.overlaps != "auto", **options)
        for spin in range(len(names))
    ]
    models = [
        read_wannier90(own.seedname, orbitals=orbitals, structure=structure, check_spinors=False) for own in found
    ]
    ground, account = found[0].ground, Outcome({"first_principles": summary})
    k, bands = ground.k, ground.bands[..., : (count := min(max(own.bands for own in found), ground.bands.shape[2]))]
    if table.path_points:
        legs = standard_legs(models[0])
        sparse, dense = (KPath.through(legs, structure.reciprocal, own) for own in (table.path_points, 300))
        points, places = np.unique(sparse.points.round(9), axis=0, return_inverse=True)
        along = engine.bands(ground, points, max(own.bands for own in found) + 1, accuracy=1e-5).bands
        k, bands = np.vstack([k, points]), np.hstack([bands, along[..., :count]])
        ours = np.array([own.energies(dense.points) for own in models])
        account.arrays = _path_arrays(sparse, along[:, places] - ground.fermi_level, dense, ours - ground.fermi_level)
    # On its own mesh a Wannier model has the DFT bands by construction, so only points between them test it.
    is_between = _off_mesh(k, found[0].mesh)
    k, bands = k[is_between], bands[:, is_between]
    if len(k) < len(_GENERAL_POINTS):
        general = _GENERAL_POINTS * (np.array(found[0].mesh) > 1)  # a layer's vacuum has no dispersion to test
        there = engine.bands(ground, general, max(own.bands for own in found) + 1, accuracy=1e-5).bands
        k, bands = np.vstack([k, general]), np.hstack([bands, there[..., :count]])
    summary |= {"fermi_level_eV": ground.fermi_level, "overlaps": found[0].route}
    for name, own, model, theirs in zip(names, found, models, bands, strict=True):
        quality = _quality(own, model, k, theirs)
        summary |= {name: quality} if name else quality
        account.files |= {f"wannier{name and '_'}{name}{end}": text for end, text in wannier90_texts(model).items()}
    warn("The engine's cutoff and meshes were not checked, and a Wannier model depends on its windows. Sweep them.")
    return EngineModels(models, ground.fermi_level, account)


def _off_mesh(k: Array, mesh: tuple[int, ...]) -> Array:
    steps = k * mesh
    return np.abs(steps - np.rint(steps)).max(axis=1) > 0.05


def _quality(found: Wannierised, model: TightBinding, k: Array, bands: Array) -> dict[str, Any]:
    """The error is from each of the model's states near the Fermi level or in the frozen window to the next DFT one."""
    ours, level = model.energies(k), found.ground.fermi_level
    distances = np.abs(ours[..., None] - bands[:, None]).min(axis=2)
    low, high = found.frozen or (-_NEAR, _NEAR)
    chosen = (ours - level > min(low, -_NEAR)) & (ours - level < max(high, _NEAR)) & (ours < bands[:, -1:])
    distances = distances[chosen] if chosen.any() else distances
    if (error := float(np.sqrt(np.mean(distances**2)))) > _FAITHFUL:
        warn(f"The Wannier model lies {1e3 * error:.0f} meV (rms) from the DFT bands. Use a finer `wannier_mesh`.")
    if (imaginary := np.abs(model.hoppings.imag).max()) > WANNIER_NOISE:
        warn(
            f"Hoppings are up to {1e3 * imaginary:.0f} meV from real, so the functions lost symmetry. Change the "
            "windows."
        )
    return {
        "outer_window_eV": found.outer,
        "frozen_window_eV": found.frozen,
        "band_error_eV": error,
        "largest_band_error_eV": distances.max(),
        "spreads_A2": found.spreads,
        "largest_imaginary_hopping_eV": imaginary,
    }


def _path_arrays(sparse: KPath, theirs: Array, dense: KPath, ours: Array) -> dict[str, Variable]:
    note = "from the Fermi level"
    return {
        "dft_path": Variable(("dft_path",), sparse.distances, "1/Å"),
        "dft_energy": Variable(("dft_spin", "dft_path", "dft_band"), theirs, "eV", note),
        "wannier_path": Variable(("wannier_path",), dense.distances, "1/Å"),
        "wannier_energy": Variable(("dft_spin", "wannier_path", "wannier_band"), ours, "eV", note),
        "dft_corner": Variable(("dft_corner",), np.array(dense.labels)),
        "dft_corner_distance": Variable(("dft_corner",), dense.ticks, "1/Å"),
    }
