"""The [first_principles] table of an `exchange` job, by which an engine computes the energies."""

from functools import partial
from typing import Self

from pydantic import model_validator

from yuragi.errors import InputError
from yuragi.first_principles import Engine
from yuragi.magnetism.configurations import Configuration
from yuragi.record import Outcome
from yuragi.tables.engine import EngineTable
from yuragi.tables.sources import EngineWork, Sources
from yuragi.tasks.densities import stored_densities
from yuragi.workflows.exchange import PatternEnergies, engines_of, pattern_energies


class ConfigurationEngineTable(EngineTable):
    densities: bool = True

    @model_validator(mode="after")
    def _no_spins(self) -> Self:
        if self.spins is not None:
            raise InputError("spins: here each configuration has its own. Remove this key.")
        return self

    def work(self, sources: Sources, patterns: list[Configuration]) -> EngineWork[PatternEnergies]:
        """All patterns are checked before any is run."""
        self.require_elements({name for pattern in patterns for name in pattern.structure.species})
        engines = engines_of(patterns, partial(self.build, sources, is_only_one=False))
        call = partial(pattern_energies, patterns, engines, self.densities)
        return EngineWork("Energies of spin patterns", call, partial(self._account, engines))

    def _account(self, engines: list[Engine], energies: PatternEnergies) -> Outcome:
        states = {
            state.configuration.name: {"gap_eV": state.gap, "moments_muB": state.moments, "mesh": state.mesh}
            for state in energies.states
        }
        account = Outcome({"first_principles": engines[energies.lowest].summary(), "states": states})
        if self.densities:
            account.include(stored_densities(energies.densities))
            account.summary["densities_of"] = energies.states[energies.lowest].configuration.name
        return account
