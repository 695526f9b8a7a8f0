"""How a crystal is brought to rest: under which pressure and strain, with what held, and by which method."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, suggest
from yuragi.first_principles.by_scan import (
    relax_by_scan,
    require_enough_points,
    require_scannable_crystal,
    require_scannable_load,
)
from yuragi.first_principles.by_stress import relax
from yuragi.first_principles.engine import Engine, three_counts
from yuragi.first_principles.espresso import require_espresso
from yuragi.first_principles.relaxed import PURPOSE, Relaxed, with_symmetry_of
from yuragi.models.structure import Structure
from yuragi.models.structure_changes import strained
from yuragi.steps import HERE, Scheduler
from yuragi.units import GPA

__all__ = ["Relaxation", "Relaxed"]

_METHODS = "stress", "scan"
_HELD = {"a": {"a"}, "b": {"b"}, "c": {"c"}, "ab": {"a", "b"}, "cell": {"a", "b", "c"}, "volume": {"volume"}}
_USUAL_STEPS = 8  # of a relaxation by stress, for its cost


class _Stage(NamedTuple):
    strains: Array  # along a, b and c, applied as it starts
    held: set[str]  # among "a", "b", "c" and "volume"


@dataclass(frozen=True, kw_only=True)
class Relaxation:
    """How a crystal is brought to rest. The axes a, b and c are x, y and z.

    method: "stress" follows the forces and the stress; "scan" fits the energies of a grid of a and c.
    pressures: along the three axes, in eV/Å³.
    hold: what stays fixed: "a", "b", "c", "ab", "cell" or "volume".
    strains: along the three axes. They count from the engine's own equilibrium, so the crystal is relaxed, strained,
        and relaxed again with the strained axes held.
    mesh: of k, if it is not the engine's.
    force_tolerance: in eV/Å, for "stress".
    stress_tolerance: in eV/Å³, for "stress".
    span: the largest strain of a scan.
    points: of a scan, along each of its axes.
    """

    method: Literal["stress", "scan"] = "stress"
    pressures: Sequence[float] = (0.0, 0.0, 0.0)
    hold: Sequence[str] = ()
    strains: Sequence[float] = (0.0, 0.0, 0.0)
    mesh: Sequence[int] | None = None
    force_tolerance: float = 0.02
    stress_tolerance: float = 0.1 * GPA
    span: float = 0.03
    points: int = 5

    def __post_init__(self) -> None:
        if self.method not in _METHODS:
            raise InputError(f"method: `{self.method}` is not known. {suggest(self.method, _METHODS)}")
        if isinstance(self.hold, str):  # whose letters would be taken for axes
            object.__setattr__(self, "hold", (self.hold,))
        if unknown := [name for name in self.hold if name not in _HELD]:
            raise InputError(f"hold: `{unknown[0]}` is not known. {suggest(unknown[0], _HELD)}")
        for name, values in ("pressures", self.pressures), ("strains", self.strains):
            if np.shape(values) != (3,):
                raise InputError(f"{name}: give three numbers, along x, y and z.")
        require_enough_points(self.points)

    @property
    def _stages(self) -> list[_Stage]:
        held = {axis for name in self.hold for axis in _HELD[name]}
        stages = [_Stage(np.zeros(3), held)]
        pulled = {axis for axis, strain in zip("abc", self.strains, strict=True) if strain}
        if pulled:
            stages.append(_Stage(np.array(self.strains), held | pulled))
        return stages

    @property
    def runs(self) -> int:
        """About how many self-consistent runs it takes."""
        return len(self._stages) * (self.points**2 if self.method == "scan" else _USUAL_STEPS)

    def check_load(self) -> None:
        """Refuse pressures, strains and held axes that cannot go together, whatever the structure is."""
        for stage in self._stages:
            if any(self.pressures) and ("volume" in stage.held or stage.held >= set("abc")):
                raise InputError("a held volume leaves nothing for the `pressure` to do. Remove one of them.")
            if self.method == "scan":
                require_scannable_load(self.pressures, stage.held)

    def check(self, structure: Structure) -> None:
        """Refuse what cannot be done with this structure. No engine runs."""
        with located("relax"):
            self.check_load()
            if self.method == "scan":
                require_scannable_crystal(structure)

    def run(self, engine: Engine, structure: Structure, *, scheduler: Scheduler = HERE) -> Relaxed:
        """The runs of the last stage, which end with the crystal at rest.

        scheduler: keeps the runs, and spreads the points of a scan.
        """
        self.check(structure)
        engine = require_espresso(engine, PURPOSE)
        if self.mesh:
            engine = replace(engine, mesh=three_counts(self.mesh))
        if self.method == "scan":
            method = partial(relax_by_scan, span=self.span, points=self.points)
        else:
            method = partial(relax, force_tolerance=self.force_tolerance, stress_tolerance=self.stress_tolerance)
        for stage in self._stages:
            start = strained(structure, stage.strains)
            relaxed = method(engine, start, self.pressures, stage.held, scheduler=scheduler)
            structure = relaxed.last.structure
        return relaxed

    def structure_at_rest(self, given: Structure, relaxed: Relaxed, spins: Array | None = None) -> Structure:
        """The crystal that `run` reached, with the names that it was given and the symmetry that it must have kept.

        given: the structure that it started from.
        spins: the engine's, (site,).
        """
        held_axes = [[float(axis in stage.held) for axis in "abc"] for stage in self._stages]
        return with_symmetry_of(given, relaxed.last.structure, spins, [self.pressures, self.strains, *held_axes])
