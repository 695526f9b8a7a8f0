"""From atoms to exchange constants: choose spin patterns, have an engine compute their energies, and fit those.

The stages are functions of their own, since a job checks the first two before it runs anything.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, collect_notes, collect_warnings, located, note, warn
from yuragi.first_principles import ElementDensities, Engine, densities_by_element
from yuragi.first_principles.engine import Run, default_mesh
from yuragi.magnetism.configurations import Configuration, checked_magnetic, completed
from yuragi.magnetism.energy_mapping import ExchangeFit, fit_exchange
from yuragi.magnetism.proposals import propose_configurations
from yuragi.models.structure import Structure
from yuragi.numerics.limits import require_all
from yuragi.steps import HERE, Scheduler

_SAME_LENGTH = 0.1  # relative; reciprocal vectors that differ by less need about the same number of points
_CLEARLY_MORE = 1.5  # a smaller ratio of two counts may come from rounding


class PatternState(NamedTuple):
    """The ground state that an engine found for one spin pattern."""

    configuration: Configuration  # with its energy
    moments: Array | None  # (site,), μB
    gap: float  # eV, among the k of the mesh
    mesh: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class PatternEnergies:
    """What an engine gives for some spin patterns."""

    states: list[PatternState]
    noise: float  # of one energy, eV
    lowest: int  # the state with the least energy per atom
    densities: ElementDensities | None  # of that state, if they were asked for and the engine gave them

    def fit(self, shells: int, energy_error: float | None = None) -> ExchangeFit:
        """Only energies of one cell are subtracted, since each cell has a mesh of its own."""
        configurations = [state.configuration for state in self.states]
        return fit_exchange(
            configurations, shells, energy_error=energy_error or self.noise or None, offset_per_cell=True
        )


class ExchangeFromAtoms(NamedTuple):
    """The `fit` of J, and the `energies` that it rests on, with their moments, gaps and densities of states."""

    fit: ExchangeFit
    energies: PatternEnergies


def exchange_from_atoms(
    engine_for: Callable[[Structure], Engine],
    crystal: Structure | Sequence[Configuration],
    shells: int,
    *,
    magnetic: Collection[str] | None = None,
    energy_error: float | None = None,
    densities: bool = True,
    scheduler: Scheduler = HERE,
) -> ExchangeFromAtoms:
    """The J of so many shells, in eV, from an engine's energies. Patterns that fix too few are refused before it runs.

    engine_for: sets the engine up for a supercell, like `partial(Espresso.of, hubbard={"Ni": 5})`.
    crystal: a structure, for which the fewest patterns are proposed; or collinear configurations, with no energies.
    shells: the distances to fit, between each two sublattices of the undoped crystal.
    magnetic: the species, or labels of a file, that carry a spin.
    energy_error: the noise of one energy, in eV; by default, what the engine tells of it.
    densities: also compute the densities of states of the lowest pattern.
    scheduler: each pattern is a piece of work.
    """
    patterns = patterns_to_compute(crystal, shells, magnetic)
    energies = pattern_energies(patterns, engines_of(patterns, engine_for), densities, scheduler=scheduler)
    return ExchangeFromAtoms(energies.fit(shells, energy_error), energies)


def patterns_to_compute(
    crystal: Structure | Sequence[Configuration], shells: int, magnetic: Collection[str] | None
) -> list[Configuration]:
    """The fewest that fix the shells of a structure; or those given, if they fix them."""
    if isinstance(crystal, Structure):
        magnetic = checked_magnetic(crystal, magnetic)
        with located("shells"):
            proposal = propose_configurations(crystal, magnetic, shells)
        rows = proposal.supercell.matrix
        if (rows != np.eye(3)).any():
            note("spin patterns", f"They are in the supercell {rows.tolist()}, along whose vectors `mesh` counts.")
        return proposal.configurations
    patterns = completed(crystal, magnetic)
    if computed := [pattern.name for pattern in patterns if pattern.energy]:
        raise InputError(f"{computed[0]}: its energy would not fit the engine's. Remove it.")
    with located("configurations"), collect_warnings(), collect_notes():  # of energies that are not yet known
        fit_exchange(patterns, shells, offset_per_cell=True)
    return patterns


def engines_of(patterns: Sequence[Configuration], engine_for: Callable[[Structure], Engine]) -> list[Engine]:
    """One for each pattern, with its spins. Their cost is held against the machine's limits."""
    if any(pattern.spins.ndim > 1 for pattern in patterns):
        raise InputError("the engine takes collinear spins only. Give 1, −1 or 0 for each site.")
    by_cell: dict[str, Engine] = {}  # energies subtract only with the same settings
    engines = []
    for pattern in patterns:
        cell = f"{pattern.structure.cell.round(3) + 0} {sorted(pattern.structure.species)}"
        if cell not in by_cell:
            by_cell[cell] = engine_for(pattern.structure)
            _check_mesh(by_cell[cell].mesh, pattern)
        engines.append(by_cell[cell].with_spins(pattern.spins))
    require_all([engine.cost(pattern.structure) for engine, pattern in zip(engines, patterns, strict=True)])
    return engines


def _check_mesh(mesh: tuple[int, ...], pattern: Configuration) -> None:
    """Warn of counts that were meant for other axes. A supercell's vectors may stand in any order."""
    if mesh == default_mesh(pattern.structure):
        return
    counts = np.array(mesh)
    lengths = np.linalg.norm(pattern.structure.reciprocal, axis=1)
    has_fewer = _CLEARLY_MORE * counts[:, None] <= counts  # (axis, other axis)
    needs_as_many = lengths[:, None] > (1 - _SAME_LENGTH) * lengths
    if (has_fewer & needs_as_many).any():
        vectors = ", ".join(f"{length:.3g}" for length in np.linalg.norm(pattern.structure.cell, axis=1))
        warn(
            f"The mesh {' × '.join(map(str, mesh))} does not suit the cell of `{pattern.name}`, whose vectors are "
            f"{vectors} Å long, so J may be wrong. Give `mesh` in the order of those vectors, or leave it out."
        )


def pattern_energies(
    patterns: Sequence[Configuration], engines: Sequence[Engine], densities: bool, *, scheduler: Scheduler = HERE
) -> PatternEnergies:
    """Runs each pattern on its engine."""
    calls = [
        partial(_ground_state, engine, pattern.structure) for engine, pattern in zip(engines, patterns, strict=True)
    ]
    runs = scheduler.values("Spin patterns", calls)
    states = [
        PatternState(pattern._replace(energy=run.energy), run.moments, run.gap, engine.mesh)
        for pattern, engine, run in zip(patterns, engines, runs, strict=True)
    ]
    lowest = int(np.argmin([run.energy / len(run.structure.labels) for run in runs]))
    of_lowest = _densities(engines[lowest], patterns[lowest].structure) if densities else None
    return PatternEnergies(states, max(run.noise for run in runs), lowest, of_lowest)


def _ground_state(engine: Engine, structure: Structure) -> Run:
    return engine.ground_state(structure)


def _densities(engine: Engine, structure: Structure) -> ElementDensities | None:
    # The run's folder may be on another machine, or gone. If it is in the engine's cache, nothing is run again.
    return densities_by_element(engine, engine.ground_state(structure))
