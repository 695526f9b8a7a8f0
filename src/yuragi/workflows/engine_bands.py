"""The bands of a crystal from an engine, in the form that a Slater-Koster fit takes."""

from functools import partial

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.first_principles import Espresso
from yuragi.first_principles.engine import mesh_for
from yuragi.first_principles.espresso import require_espresso
from yuragi.first_principles.stars import Stars
from yuragi.formats.band_table import BandTable
from yuragi.models.mesh import Mesh
from yuragi.models.structure import Structure
from yuragi.models.structure_changes import strained
from yuragi.steps import HERE, Scheduler

_SPACING = 0.2  # 1/Å, of the default mesh
_SPARE_BANDS = 3  # that the engine solves above the model's. The first of them tells whether there is a gap


def bands_below(engine: Espresso, structure: Structure, electrons: float | None) -> int:
    """How many of the engine's bands lie below those of a model with so many electrons in each cell."""
    valence = engine.electrons(structure)
    below = (valence - (electrons or 0)) / 2
    if electrons is None or below < 0 or below % 1:
        raise InputError(
            f"the engine has {valence:g} electrons. Give as `model.electrons` those of the neutral crystal in the "
            "model's bands, which leaves an even number below them."
        )
    return int(below)


def bands_to_fit(
    engine: Espresso,
    structure: Structure,
    count: int,
    electrons: float,
    *,
    mesh: Mesh | None = None,
    stretch: float | None = None,
    scheduler: Scheduler = HERE,
) -> BandTable:
    """A model's bands at the irreducible points of a mesh, in eV from the Fermi level.

    engine, structure: the engine, which must be paramagnetic, and the crystal that it solves.
    count: the number of the model's bands.
    electrons: those of the neutral crystal in the model's bands. They tell how many bands lie below.
    mesh: by default, one whose points are 0.2/Å apart.
    stretch: also give the bands of the cell scaled by this factor, to which decays are fitted.
    scheduler: for the runs of the two cells.

    It warns if the next band overlaps the model's highest in energy.
    """
    require_espresso(engine, "bands to fit")
    if engine.spins is not None:
        raise InputError("spins: a Slater-Koster model is paramagnetic. Use an engine without spins.")
    first = bands_below(engine, structure, electrons)
    turns = np.linalg.inv(structure.space_group.rotations)
    with_time_reversal = np.vstack([turns, -turns])
    k = Stars.of(mesh or Mesh(tuple(mesh_for(structure, _SPACING))), with_time_reversal).irreducible

    cells = [structure]
    if stretch:
        cells.append(strained(structure, np.full(3, stretch - 1)))
    bands = scheduler.values("Bands", [partial(_bands_and_next, engine, cell, k, first, count) for cell in cells])
    if bands[0][:, count].min() < bands[0][:, count - 1].max():
        warn("The next DFT band overlaps the model's highest in energy, so that one may be of other orbitals.")
    return BandTable(k, bands[0][:, :count], bands[1][:, :count] if stretch else None)


def _bands_and_next(engine: Espresso, structure: Structure, k: Array, first: int, count: int) -> Array:
    """(n_k, count + 1), in eV from the Fermi level."""
    ground = engine.ground_state(structure)
    run = engine.bands(ground, k, first + count + _SPARE_BANDS)
    return run.bands[0, :, first : first + count + 1] - ground.fermi_level
