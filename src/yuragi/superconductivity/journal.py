"""The solutions that a search has asked for, kept so that it can go on after a kill.

The search for Tc and the refinement of a mesh decide each step from a few numbers of the solutions before it. The
journal keeps those numbers, and the failures that steered the search. A search that is started again is answered from
the journal until it asks for something new. It thus takes the same path, and needs no stored state of its own.

Self-energies are large, so only those of the solutions that the search still holds are stored. One pass through the
equations gives such a solution back.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from yuragi.errors import ConvergenceError, collect_notes, collect_warnings, repeat
from yuragi.numerics.matsubara import MatsubaraBasis
from yuragi.steps import Scheduler
from yuragi.superconductivity import flex
from yuragi.superconductivity.equations import Equations
from yuragi.superconductivity.flex import NormalState
from yuragi.superconductivity.gap import Gap, solve_gap
from yuragi.superconductivity.lattice import Lattice
from yuragi.superconductivity.self_consistency import Loop, State, Step
from yuragi.superconductivity.settings import FlexSettings
from yuragi.superconductivity.vetting import Ordered, vet
from yuragi.superconductivity.warm_start import WarmStart

_SAME_TEMPERATURE = 1e-12  # relative; a job may go on on another processor, whose exp and log round differently


class Finding(NamedTuple):
    """All that a search reads from a solution."""

    temperature: float  # eV
    settings: FlexSettings  # as solved: the basis may have been widened
    eigenvalue: float  # the largest, of any channel and parity
    symmetry: str  # of its gap, like "singlet B1g"
    stoner: float
    mesh_coarseness: float
    warnings: list[str]
    notes: dict[str, str]


class Failure(NamedTuple):
    """All that a search reads from an error."""

    message: str
    is_ordered: bool  # RPA met an instability; otherwise an iteration did not converge
    blames_mesh: bool

    @classmethod
    def of(cls, error: ConvergenceError | Ordered) -> "Failure":
        if isinstance(error, Ordered):
            return cls(str(error), is_ordered=True, blames_mesh=error.mesh_may_be_cause)
        if isinstance(error.reached, Failure):
            return error.reached
        is_coarse = isinstance(error.reached, NormalState) and error.reached.mesh_coarseness > 1
        return cls(str(error), is_ordered=False, blames_mesh=is_coarse)

    def as_error(self) -> ConvergenceError | Ordered:
        return Ordered(self.message, self.blames_mesh) if self.is_ordered else ConvergenceError(self.message, self)


class _Converged(NamedTuple):
    """What gives a FLEX solution back."""

    unknowns: State
    history: tuple[Step, ...]
    strategy: str


class _Request(NamedTuple):
    mesh_shape: tuple[int, ...]
    temperature: float  # eV
    settings: FlexSettings

    def matches(self, other: "_Request") -> bool:
        is_as_warm = math.isclose(self.temperature, other.temperature, rel_tol=_SAME_TEMPERATURE)
        return is_as_warm and self.mesh_shape == other.mesh_shape and self.settings == other.settings


class _Entry(NamedTuple):
    request: _Request
    outcome: Finding | Failure
    converged: _Converged | None = None


class _Pages(NamedTuple):
    """The checkpoint."""

    entries: list[_Entry]


@dataclass(eq=False)
class Solution:
    """A normal state with its leading gap. If an earlier run solved it, either is made only when it is asked for."""

    method: str
    lattice: Lattice
    finding: Finding
    converged: _Converged | None = field(repr=False)
    _state: NormalState | None = field(default=None, repr=False)
    _gap: Gap | None = field(default=None, repr=False)

    @property
    def temperature(self) -> float:
        return self.finding.temperature

    @property
    def mesh_coarseness(self) -> float:
        return self.finding.mesh_coarseness

    @property
    def basis(self) -> MatsubaraBasis:
        return self.equations.basis

    @cached_property
    def equations(self) -> Equations:
        if self._state:
            return self._state.equations
        return flex.equations_at(self.lattice, self.temperature, self.finding.settings)

    @property
    def state(self) -> NormalState:
        if self._state is None:
            self._state = self._recovered()
        return self._state

    @property
    def gap(self) -> Gap:
        if self._gap is None:
            with collect_warnings(), collect_notes():  # the finding has them
                self._gap = solve_gap(self.state, 1, even=False).leading
        return self._gap

    def repeat_warnings(self) -> None:
        """Pass on its warnings and notes. They were held back, since they count only if it is the one reported."""
        repeat(self.finding.warnings, self.finding.notes)

    def _recovered(self) -> NormalState:
        if self.converged is None:  # as in RPA, which has no self-energy to store
            with collect_warnings(), collect_notes():
                return flex.solve(self.method, self.lattice, self.temperature, self.finding.settings)
        # A checkpoint gives a plain float back, by which NumPy would scale a single-precision χ⁰ with other rounding.
        unknowns = replace(self.converged.unknowns, a=np.float64(self.converged.unknowns.a))
        iterate = Loop(self.equations).at_solution(unknowns)
        return NormalState(self.equations, iterate, self.converged.history, self.converged.strategy)


class Journal:
    """Solves by one method, "flex" or "rpa", for one model.

    identity: all that decides the search, as `Scheduler.checkpoint` takes it.
    """

    def __init__(self, method: str, scheduler: Scheduler, *identity: Any) -> None:
        self._method = method
        self._checkpoint = scheduler.checkpoint("solutions", _Pages, method, *identity)
        pages = self._checkpoint.load()
        self._earlier = pages.entries if pages else []  # of a killed run, and not yet asked for
        self._entries: list[_Entry] = []  # of this run, without their self-energies
        self._held: WeakValueDictionary[int, Solution] = WeakValueDictionary()  # by the number of their entry

    def solve(
        self, lattice: Lattice, temperature: float, settings: FlexSettings, start: Solution | WarmStart | None
    ) -> Solution:
        """The solution at `temperature` (eV). It raises what the solver raises, or raised in the earlier run."""

        def solved() -> NormalState:
            return flex.solve(self._method, lattice, temperature, settings, self._seed(start))

        return self._answer(lattice, _Request(lattice.mesh.shape, temperature, settings), solved)

    def adopt(self, state: NormalState) -> Solution:
        """A state that the caller has solved, as the start of a search."""
        request = _Request(state.lattice.mesh.shape, state.temperature, state.settings)
        return self._answer(state.lattice, request, lambda: vet(state))

    def save(self) -> None:
        """Write the checkpoint if one is due. That happens before each new solution; call it after the last too."""
        if self._entries:
            self._checkpoint.offer(self._pages)

    def _pages(self) -> _Pages:
        entries = list(self._entries)
        for number, solution in self._held.items():
            entries[number] = entries[number]._replace(converged=solution.converged)
        return _Pages(entries + self._earlier)

    def _seed(self, start: Solution | WarmStart | None) -> WarmStart | None:
        if self._method == "rpa":
            return None
        return start.state.warm_start() if isinstance(start, Solution) else start

    def _answer(self, lattice: Lattice, request: _Request, solved: Callable[[], NormalState]) -> Solution:
        try:
            solution = self._recall(lattice, request) or self._work_out(solved)
        except (ConvergenceError, Ordered) as error:
            # It is written only if the search goes on. One that ends the search is met again, with its last state.
            self._entries.append(_Entry(request, Failure.of(error)))
            raise
        self._held[len(self._entries)] = solution
        self._entries.append(_Entry(request, solution.finding))
        return solution

    def _recall(self, lattice: Lattice, request: _Request) -> Solution | None:
        """What the earlier run found, or None if it did not get so far."""
        number = next((number for number, entry in enumerate(self._earlier) if entry.request.matches(request)), None)
        if number is None:
            return None
        entry = self._earlier.pop(number)
        if isinstance(entry.outcome, Failure):
            raise entry.outcome.as_error()
        return Solution(self._method, lattice, entry.outcome, entry.converged)

    def _work_out(self, solved: Callable[[], NormalState]) -> Solution:
        self.save()
        with collect_warnings() as warnings, collect_notes() as notes:
            state = solved()
            gap = solve_gap(state, 1, even=False).leading
        finding = Finding(
            temperature=state.temperature,
            settings=state.settings,
            eigenvalue=gap.eigenvalue,
            symmetry=gap.symmetry,
            stoner=state.stoner,
            mesh_coarseness=state.mesh_coarseness,
            warnings=warnings,
            notes=notes,
        )
        converged = _Converged(state.iterate.state, state.history, state.strategy) if self._method == "flex" else None
        return Solution(self._method, state.lattice, finding, converged, state, gap)
