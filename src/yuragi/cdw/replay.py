"""How a search goes on after a kill: it is run again, and the values that it had reached are handed back in turn."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np

from yuragi.models.electron_lattice import GENERAL_Q, Coupling, Tabulated
from yuragi.response.dynamics import Dynamics
from yuragi.response.susceptibility import Response
from yuragi.steps import HERE, Checkpoint, Scheduler

Value = TypeVar("Value")


class Replay(Generic[Value]):
    """The values of a sequence of calls, each of which follows from those before it."""

    def __init__(
        self, scheduler: Scheduler, name: str, kind: type[Value], system: Dynamics | Response, *settings: Any
    ) -> None:
        """name, kind: of the checkpoint and of each value. `system` and `settings` are all that decides the calls."""
        identity = () if scheduler is HERE else (_fingerprint(system), *settings)
        sequence: Any = list[kind]  # type: ignore[valid-type]
        self._checkpoint: Checkpoint[list[Value]] = scheduler.checkpoint(name, sequence, *identity)
        self._values = self._checkpoint.load() or []
        self._position = 0

    def __call__(self, compute: Callable[..., Value], *arguments: Any) -> Value:
        """The value of the next call, which is made only if an earlier run did not reach it."""
        if self._position == len(self._values):
            self._values.append(compute(*arguments))
            self._checkpoint.offer(lambda: self._values)
        self._position += 1
        return self._values[self._position - 1]


def _fingerprint(system: Dynamics | Response) -> list[Any]:
    """Numbers that tell one system from another."""
    if isinstance(system, Dynamics):
        return [*_fingerprint(system.response), system.short, system.adds_d2, system.scale]
    model = system.model
    curvatures = model.bonds.curvatures if model.bonds else None  # their laws are functions, which have no identity
    return [system.mesh, system.smearing, model.hamiltonian, model.overlap, _sample(model.coupling), curvatures]


def _sample(coupling: Coupling | None) -> Any:
    if isinstance(coupling, Tabulated):  # it may be gigabytes, so only the atoms of the home cell count
        return replace(coupling, data=np.asarray(coupling.data[~coupling.shifts.any(axis=1)]))
    return coupling.at(GENERAL_Q) if coupling else None
