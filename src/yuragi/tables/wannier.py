"""[model.first_principles]: the keys of a Wannier model that the engine makes, and what a result says of it."""

from functools import partial
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from yuragi.errors import InputError, located
from yuragi.first_principles import Espresso
from yuragi.first_principles.wannier import PURPOSE
from yuragi.first_principles.windows import Window, require_ascending
from yuragi.formats.wannier90 import wannier90_texts
from yuragi.models.structure import Structure
from yuragi.record import Outcome, Variable
from yuragi.steps.identity import digest
from yuragi.tables.engine import Counts, RelaxingEngineTable, relaxed_summary
from yuragi.tables.schema import Energy
from yuragi.tables.sources import EngineWork, Sources
from yuragi.workflows.wannier import (
    DFT_PATH_POINTS,
    PathComparison,
    WannierElectrons,
    WannierFit,
    check_electrons_from_atoms,
    electrons_from_atoms,
)

WindowKey = Annotated[list[Energy], Field(min_length=2, max_length=2)]


def _window(key: list[float] | None) -> Window | None:
    return (key[0], key[1]) if key else None


class WannierEngineTable(RelaxingEngineTable):
    wannier_mesh: Counts | None = None
    bands: Annotated[int, Field(ge=1)] | None = None
    outer_window: WindowKey | None = None
    frozen_window: WindowKey | None = None
    overlaps: Literal["auto", "pw2wannier90"] = "auto"
    path_points: Annotated[int, Field(ge=0, le=1000)] = DFT_PATH_POINTS

    @model_validator(mode="after")
    def _engine_and_windows(self) -> Self:
        self.require_espresso(PURPOSE)
        require_ascending(_window(self.outer_window), _window(self.frozen_window))
        return self

    def work(
        self, sources: Sources, structure: Structure | None, orbitals: list[str] | None
    ) -> EngineWork[WannierElectrons]:
        if structure is None or not orbitals:
            raise InputError("model.first_principles: this needs [structure] and `model.orbitals`. Add them.")
        with located("model.first_principles"):
            engine = self.espresso(sources, structure, PURPOSE)
            relaxation = self.relax.build() if self.relax else None
            check_electrons_from_atoms(engine, structure, orbitals, mesh=self.wannier_mesh, relaxation=relaxation)
        call = partial(
            electrons_from_atoms,
            engine,
            structure,
            orbitals,
            mesh=self.wannier_mesh,
            bands=self.bands,
            outer=_window(self.outer_window),
            frozen=_window(self.frozen_window),
            stock=self.overlaps == "pw2wannier90",
            path_points=self.path_points,
            relaxation=relaxation,
        )

        def account(made: WannierElectrons) -> Outcome:
            # The text of a large model is slow to make, so the points of a sweep share it.
            return sources.remembered(digest(call), partial(_account, engine, structure, made))

        return EngineWork("Wannier model", call, account)


def _account(engine: Espresso, given: Structure, made: WannierElectrons) -> Outcome:
    """given: the structure before any relaxation."""
    summary = engine.summary()
    if made.relaxed:
        summary["relaxed"] = relaxed_summary(given, made.relaxed)
    summary |= {"fermi_level_eV": made.fermi_level, "overlaps": made.overlaps}
    if len(made.models) == 1:
        summary |= _fit_summary(made.fits[0])
        seednames = ["wannier"]
    else:
        summary |= {"up": _fit_summary(made.fits[0]), "down": _fit_summary(made.fits[1])}
        seednames = ["wannier_up", "wannier_down"]
    files = {
        seedname + ending: text
        for seedname, model in zip(seednames, made.models, strict=True)
        for ending, text in wannier90_texts(model).items()
    }
    return Outcome({"first_principles": summary}, _path_arrays(made.comparison) if made.comparison else {}, files)


def _fit_summary(fit: WannierFit) -> dict[str, Any]:
    return {
        "outer_window_eV": fit.outer_window,
        "frozen_window_eV": fit.frozen_window,
        "band_error_eV": fit.band_error,
        "largest_band_error_eV": fit.largest_band_error,
        "spreads_A2": fit.spreads,
        "largest_imaginary_hopping_eV": fit.largest_imaginary_hopping,
    }


def _path_arrays(bands: PathComparison) -> dict[str, Variable]:
    origin = "from the Fermi level"
    return {
        "dft_path": Variable(("dft_path",), bands.dft_path.distances, "1/Å"),
        "dft_energy": Variable(("dft_spin", "dft_path", "dft_band"), bands.dft_energies, "eV", origin),
        "wannier_path": Variable(("wannier_path",), bands.model_path.distances, "1/Å"),
        "wannier_energy": Variable(("dft_spin", "wannier_path", "wannier_band"), bands.model_energies, "eV", origin),
        "dft_corner": Variable(("dft_corner",), np.array(bands.model_path.labels)),
        "dft_corner_distance": Variable(("dft_corner",), bands.model_path.ticks, "1/Å"),
    }
