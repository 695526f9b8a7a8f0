"""The energies of spin configurations, from an engine."""

from functools import partial
from pathlib import Path

import numpy as np

from yuragi.errors import InputError
from yuragi.first_principles import Engine
from yuragi.first_principles.engine import Run
from yuragi.jobs.attachments import attach
from yuragi.jobs.engine_tables import EngineTable
from yuragi.jobs.engine_work import computed
from yuragi.jobs.ground_state import densities_of
from yuragi.jobs.schema import Outcome
from yuragi.magnetism.energy_mapping import Configuration
from yuragi.models.structure import Structure
from yuragi.numerics.limits import require_all


def _ground_state(engine: Engine, structure: Structure) -> Run:
    return engine.ground_state(structure)


def _densities(engine: Engine, structure: Structure) -> Outcome:
    return densities_of(engine, engine.ground_state(structure))


class ConfigurationEngineTable(EngineTable):
    densities: bool = True

    def energies(self, folder: Path, configurations: list[Configuration]) -> tuple[list[Configuration], float]:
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
                by_cell[cell] = self.build(folder, own.structure, is_only_one=False)
            cases.append((by_cell[cell].with_spins(own.spins), own.structure))
        require_all([engine.cost(structure) for engine, structure in cases])
        runs = computed([partial(_ground_state, *case) for case in cases])
        lowest = int(np.argmin([run.energy / len(run.structure.labels) for run in runs]))
        states = {
            own.name: {"gap_eV": run.gap, "moments_muB": run.moments, "mesh": engine.summary()["mesh"]}
            for own, run, (engine, _) in zip(configurations, runs, cases, strict=True)
        }
        account = Outcome({"first_principles": cases[lowest][0].summary(), "states": states})
        if self.densities:
            account.include(*computed([partial(_densities, *cases[lowest])]))
            account.summary["densities_of"] = configurations[lowest].name
        attach(account)
        done = [own._replace(energy=run.energy) for own, run in zip(configurations, runs, strict=True)]
        return done, max(run.noise for run in runs)
