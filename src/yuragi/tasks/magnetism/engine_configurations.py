"""The energies of spin configurations, from an engine."""

from functools import partial
from typing import NamedTuple

import numpy as np

from yuragi.errors import InputError
from yuragi.first_principles import Engine
from yuragi.first_principles.engine import Run
from yuragi.magnetism.energy_mapping import Configuration
from yuragi.models.structure import Structure
from yuragi.numerics.limits import require_all
from yuragi.record import Outcome
from yuragi.steps import Scheduler
from yuragi.tables.engine import EngineTable
from yuragi.tables.sources import EngineWork, Sources
from yuragi.tasks.densities import densities_of


def _ground_state(engine: Engine, structure: Structure) -> Run:
    return engine.ground_state(structure)


def _densities(engine: Engine, structure: Structure) -> Outcome:
    return densities_of(engine, engine.ground_state(structure))


class Energies(NamedTuple):
    configurations: list[Configuration]
    noise: float
    account: Outcome


class ConfigurationEngineTable(EngineTable):
    densities: bool = True

    def work(self, sources: Sources, configurations: list[Configuration]) -> EngineWork[Energies]:
        """With their energies; and the noise of one. All are checked before any is run."""
        if self.spins is not None:
            raise InputError("spins: here each configuration has its own. Remove this key.")
        if any(own.spins.ndim > 1 for own in configurations):
            raise InputError("the engine takes collinear spins only. Give 1, −1 or 0 for each site.")
        self.require_elements({name for own in configurations for name in own.structure.species})
        by_cell: dict[str, Engine] = {}  # energies subtract only with the same settings
        cases = []
        for own in configurations:
            if (cell := f"{own.structure.cell.round(3) + 0} {sorted(own.structure.species)}") not in by_cell:
                by_cell[cell] = self.build(sources, own.structure, is_only_one=False)
            cases.append((by_cell[cell].with_spins(own.spins), own.structure))
        require_all([engine.cost(structure) for engine, structure in cases])
        call = partial(_energies, configurations, cases, self.densities)
        return EngineWork("Energies of spin patterns", call, lambda made: made.account)


def _energies(
    configurations: list[Configuration], cases: list[tuple[Engine, Structure]], densities: bool, scheduler: Scheduler
) -> Energies:
    runs = scheduler.values("Spin patterns", [partial(_ground_state, *case) for case in cases])
    lowest = int(np.argmin([run.energy / len(run.structure.labels) for run in runs]))
    states = {
        own.name: {"gap_eV": run.gap, "moments_muB": run.moments, "mesh": engine.summary()["mesh"]}
        for own, run, (engine, _) in zip(configurations, runs, cases, strict=True)
    }
    account = Outcome({"first_principles": cases[lowest][0].summary(), "states": states})
    if densities:
        account.include(_densities(*cases[lowest]))
        account.summary["densities_of"] = configurations[lowest].name
    done = [own._replace(energy=run.energy) for own, run in zip(configurations, runs, strict=True)]
    return Energies(done, max(run.noise for run in runs), account)
