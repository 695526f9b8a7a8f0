"""The energy against the volume, from a table or from an engine, with its fit and the crystal at its minimum."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from yuragi._types import Array
from yuragi.errors import note
from yuragi.first_principles.engine import Engine, volume_of
from yuragi.first_principles.equation_of_state import EquationOfState, fit_equation_of_state, require_fittable
from yuragi.first_principles.relaxed import with_symmetry_of
from yuragi.models.structure import Structure
from yuragi.numerics.limits import Cost
from yuragi.steps import HERE, Scheduler

_USUAL_FACTORS = np.linspace(0.91, 1.09, 7)  # of the given volume; further out, the modulus depends on the form
_RUNS_PER_RELAXATION = 4  # for the cost


@dataclass(frozen=True, eq=False)
class EnergyCurve:
    """Energies against volumes, and the equation of state that fits them."""

    volumes: Array  # (point,), Å³
    energies: Array  # (point,), eV
    fit: EquationOfState
    errors: Array | None  # of the fit's energy, volume, modulus and slope; None if there are only four points
    per: str = "cell"  # what the volumes and energies are of: "cell", "atom" or "formula unit"
    structures: Sequence[Structure] = ()  # at each volume, if an engine gave the energies
    structure: Structure | None = None  # and then the crystal at the fitted volume

    @classmethod
    def fitted(cls, volumes: Array, energies: Array, form: str = "birch-murnaghan", per: str = "cell") -> Self:
        """The curve through these points, with the warnings of `fit_equation_of_state`."""
        fit, errors = fit_equation_of_state(volumes, energies, form)
        return cls(np.asarray(volumes, float), np.asarray(energies, float), fit, errors, per)

    @property
    def largest_residual(self) -> float:
        """How far the fit misses an energy, in eV."""
        return float(np.abs(self.fit.energies(self.volumes) - self.energies).max())


class _Point(NamedTuple):
    energy: float
    structure: Structure


def solve_equation_of_state(
    engine: Engine,
    structure: Structure,
    volumes: Sequence[float] | Array | None = None,
    *,
    relax: str = "shape",
    form: str = "birch-murnaghan",
    scheduler: Scheduler = HERE,
) -> EnergyCurve:
    """The engine's energies at some volumes, their fit, and the crystal at the fitted volume.

    engine: the same for all volumes. A job makes it for the smallest, which needs the finest mesh and has least room.
    volumes: of the cell, in Å³, on both sides of the minimum; by default seven within ±9 % of the structure's.
    relax: at each volume, "nothing", "atoms", or "shape" for the atoms and the cell.
    form: "birch-murnaghan" or "murnaghan".
    scheduler: spreads and keeps the volumes.

    No run is made at the fitted volume. The shape and the positions there are interpolated between the two nearest.
    """
    volumes = usual_volumes(structure) if volumes is None else np.asarray(volumes, float)
    require_fittable(volumes, form)
    volumes_cost(engine, structure, len(volumes), relax).require()
    calls = [partial(_at_rest, engine, with_volume(structure, volume), relax) for volume in volumes]
    points = scheduler.values("Volumes", calls)
    curve = EnergyCurve.fitted(volumes, np.array([point.energy for point in points]), form)

    structures = [point.structure for point in points]
    at_minimum = with_volume(structure, curve.fit.volume)
    if relax != "nothing":
        at_minimum = with_symmetry_of(at_minimum, _interpolated(volumes, structures, curve.fit.volume), engine.spins)
    return replace(curve, structures=structures, structure=at_minimum)


def usual_volumes(structure: Structure) -> Array:
    """Those that are taken if none are given, in Å³."""
    return volume_of(structure) * _USUAL_FACTORS


def with_volume(structure: Structure, volume: float) -> Structure:
    """Scaled alike along all axes to this volume of the cell, in Å³."""
    return replace(structure, cell=(volume / volume_of(structure)) ** (1 / 3) * structure.cell)


def volumes_cost(engine: Engine, structure: Structure, count: int, relax: str) -> Cost:
    """Of the runs of `solve_equation_of_state` at so many volumes."""
    return engine.cost(structure, count if relax == "nothing" else count * _RUNS_PER_RELAXATION)


def _at_rest(engine: Engine, structure: Structure, relax: str) -> _Point:
    run = engine.ground_state(structure, relax)
    return _Point(run.energy, run.structure)


def _interpolated(volumes: Array, structures: list[Structure], volume: float) -> Structure:
    """The crystal at `volume`, whose shape and positions are linear in the volume between its two neighbours."""
    below = np.where(volumes <= volume, volumes, -np.inf).argmax()
    above = np.where(volumes > volume, volumes, np.inf).argmin()
    note(
        "structure at rest",
        f"Its shape and positions at {volume:.5g} Å³ are interpolated between those at {volumes[below]:.5g} and "
        f"{volumes[above]:.5g} Å³; no run was made there.",
    )
    weight = (volume - volumes[below]) / (volumes[above] - volumes[below])
    smaller = with_volume(structures[below], volume)
    larger = with_volume(structures[above], volume)
    cell = smaller.cell + weight * (larger.cell - smaller.cell)
    positions = smaller.positions + weight * (larger.positions - smaller.positions)
    return with_volume(replace(smaller, cell=cell, positions=positions), volume)
