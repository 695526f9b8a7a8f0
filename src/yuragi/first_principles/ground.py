"""One crystal in an engine, relaxed if asked: its energy, moments, gap and densities of states."""

from dataclasses import dataclass

from yuragi.first_principles.densities import ElementDensities, densities_by_element
from yuragi.first_principles.engine import Engine, Run
from yuragi.first_principles.relaxation import Relaxation, Relaxed
from yuragi.models.structure import Structure
from yuragi.numerics.limits import Cost
from yuragi.steps import HERE, Scheduler


@dataclass(frozen=True, eq=False)
class GroundState:
    """What `solve_ground_state` gives."""

    structure: Structure  # as given; or at rest, with its names and the symmetry that the spins and the load leave
    run: Run  # the self-consistent one, on the engine's own mesh
    relaxed: Relaxed | None  # the runs of the relaxation, if there was one
    densities: ElementDensities | None  # None if they were not asked for, or failed

    @property
    def energy(self) -> float:
        """Per cell, with the smearing's term, in eV."""
        return self.run.energy

    @property
    def gap(self) -> float:
        """In eV; zero for a metal. It is that on the meshes that were solved, so the true one may be smaller."""
        return self.densities.gap if self.densities else self.run.gap

    @property
    def moments(self) -> dict[str, float] | None:
        """In μB, by the label of the site; None if the engine has no spins."""
        if self.run.moments is None:
            return None
        return dict(zip(self.structure.labels, self.run.moments.tolist(), strict=True))


def solve_ground_state(
    engine: Engine,
    structure: Structure,
    *,
    relaxation: Relaxation | None = None,
    densities: bool = True,
    scheduler: Scheduler = HERE,
) -> GroundState:
    """The crystal's structure, energy, moments, gap and densities of states.

    engine: from `Espresso.of` or `Elk.of`, and `with_spins` for a magnet.
    relaxation: how the crystal is first brought to rest; by default it is taken as it is.
    densities: compute the projected densities of states. If that fails, it warns, and the rest stands.
    scheduler: keeps the runs of the relaxation, and spreads the points of a scan.
    """
    ground_state_cost(engine, structure, relaxation, densities).require()
    if relaxation is None:
        relaxed = None
        run = engine.ground_state(structure)
    else:
        relaxed = relaxation.run(engine, structure, scheduler=scheduler)
        run = engine.ground_state(relaxed.last.structure) if relaxation.mesh else relaxed.last
        structure = relaxation.structure_at_rest(structure, relaxed, engine.spins)
    return GroundState(structure, run, relaxed, densities_by_element(engine, run) if densities else None)


def ground_state_cost(engine: Engine, structure: Structure, relaxation: Relaxation | None, densities: bool) -> Cost:
    """Of `solve_ground_state`. The densities cost about one more run."""
    runs = relaxation.runs if relaxation else 1
    return engine.cost(structure, runs + 1 if densities else runs)
