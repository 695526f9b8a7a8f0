"""Independent Markov chains on one lattice, run sixteen at a time, and in pieces of about a second."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.magnetism import kernels
from yuragi.magnetism.lattice import Lattice
from yuragi.numerics.lanes import LANES, aligned_rows
from yuragi.numerics.machine import each_in_parallel, thread_count

Algorithm = Literal["auto", "metropolis"]

# Work is counted in updates of a spin. The kernels sum the energy afresh at the start of a piece, so the length of a
# piece decides the last digits of a result. That of a batch decides nothing.
_WORK_OF_A_PIECE = 1e9  # about a second, after which Ctrl-C is heard
_WORK_OF_A_BATCH = 4e9  # for each thread; after each batch the chains may be stored

_MEASUREMENT = 0.5  # its work, in sweeps
_SWEEPS_TO_DISORDER_ISING = 25  # at infinite temperature; a vector spin needs one, which draws it afresh


def uses_metropolis(kind: str, algorithm: Algorithm) -> bool:
    """For spins of this kind. The alternative is heat bath with over-relaxation."""
    return kind == "ising" or algorithm == "metropolis"


def moves_of_a_step(lattice: Lattice, algorithm: Algorithm) -> Array:
    """The sweeps between two measurements: about enough, at Tc, for a few steps to give a new sample."""
    if uses_metropolis(lattice.model.kind, algorithm):
        return np.full(min(math.ceil(lattice.length**2 / 24), 200), kernels.METROPOLIS)
    reflections = min(max(round(lattice.length / 9), 2), 10)
    return np.array([kernels.HEAT_BATH] + [kernels.OVER_RELAXATION] * reflections)


def step_work(lattice: Lattice, algorithm: Algorithm) -> float:
    """Of one step of one set of lanes, with its measurement."""
    return lattice.work * (len(moves_of_a_step(lattice, algorithm)) + _MEASUREMENT)


class TeamState(NamedTuple):
    """All that running changes in a `Team`; its attributes of these names say what they are."""

    spins: Array
    seeds: Array
    series: Array
    hot_sweeps: int
    sweeps_done: int


class Team:
    """The chains of one set of lanes. Its numbers depend on its seed alone, not on the thread that runs it."""

    def __init__(
        self,
        lattice: Lattice,
        algorithm: Algorithm,
        seed: Sequence[int],
        temperatures: Array | float,
        *,
        from_both_sides: bool = False,
    ) -> None:
        """At one temperature, the lanes are different samples of an alloy; at several, they are one sample.

        temperatures: in eV, one for all lanes or one for each.
        from_both_sides: chains start ordered, but this disorders every other, which reveals a first-order transition.
        """
        rng = np.random.default_rng(seed)
        self.lattice = lattice
        self.moves = moves_of_a_step(lattice, algorithm)
        self.work = step_work(lattice, algorithm)
        self.spins = np.zeros((0, LANES), np.float32)  # as the kernels take them; made when the team first runs
        self._tables = lattice.tables
        self._meter = lattice.meter()
        self._seeds = rng.integers(1, 2**32, (4, LANES), np.uint32)  # the state of each lane's random numbers
        self._ordered_spins = partial(lattice.ordered_spins, rng, one_sample=np.ndim(temperatures) > 0)
        self._sweeps_done = 0  # of a step that is longer than a piece
        self._hot_sweeps = 0  # that are still to disorder every other lane
        if from_both_sides:
            self._hot_sweeps = _SWEEPS_TO_DISORDER_ISING if lattice.width == 1 else 1
        self.restart(temperatures)

    def restart(self, temperatures: Array | float) -> None:
        """Forget the measurements, and go on from the present state."""
        self.temperatures = temperatures
        self._betas = np.full(LANES, self.lattice.scale / temperatures, np.float32)
        self.series = np.zeros((0, 1 + 2 * self.lattice.parameter.count, LANES))  # E in eV; each group's m², m⁴
        self.steps = 0  # measured; the length of `series`, except while a `Logbook` replays them

    @property
    def state(self) -> TeamState:
        """It shares the team's arrays, so it holds only until the team runs on."""
        return TeamState(self.spins, self._seeds, self.series, self._hot_sweeps, self._sweeps_done)

    def restore(self, state: TeamState) -> None:
        """Take up where a team that was made with the same arguments stood."""
        self.spins = aligned_rows(len(state.spins))
        self.spins[:] = state.spins
        self._seeds[:] = state.seeds
        self.series = state.series
        self.steps = len(state.series)
        self._hot_sweeps = state.hot_sweeps
        self._sweeps_done = state.sweeps_done

    def run_piece(self, steps: int) -> None:
        """Run on until `steps` are measured, but for no more than about a second, or one sweep if that is longer."""
        if not len(self.spins):
            self.spins = self._ordered_spins()
        most_sweeps = math.ceil(_WORK_OF_A_PIECE / self.lattice.work)
        if self._hot_sweeps:
            count = min(self._hot_sweeps, most_sweeps)
            self._run(self._betas * (np.arange(LANES) % 2), np.full(count, kernels.METROPOLIS))
            self._hot_sweeps -= count
            if count == most_sweeps:
                return
        moves = self.moves[self._sweeps_done :]
        if len(moves) > most_sweeps:
            self._run(self._betas, moves[:most_sweeps])
            self._sweeps_done += most_sweeps
        else:  # if these are only the last moves of a step, that step is more than a piece, and the only one here
            count = min(steps - self.steps, math.ceil(_WORK_OF_A_PIECE / self.work))
            self._record(self._run(self._betas, moves, count))
            self._sweeps_done = 0

    def _run(self, betas: Array, moves: Array, steps: int | None = None) -> Array:
        """The kernel's measurements of so many steps, (steps, 1 + parts, LANES). By default, the moves alone, once."""
        raw = np.zeros((steps or 1, 1 + len(self.lattice.parameter.owners), LANES))
        run = kernels.run_ising if self.lattice.width == 1 else kernels.run_vectors
        run(self._tables, self.spins, betas.astype(np.float32), self._seeds, moves, self._meter, raw, bool(steps))
        return raw

    def _record(self, raw: Array) -> None:
        lattice = self.lattice
        columns = [lattice.scale * raw[:, 0] + lattice.constant]
        for group in range(lattice.parameter.count):
            parts = raw[:, 1:][:, lattice.parameter.owners == group]  # m² of each, (steps, parts, LANES)
            columns += [parts.sum(axis=1), parts.shape[1] * (parts**2).sum(axis=1)]
        self.series = np.concatenate([self.series, np.stack(columns, axis=1)])
        self.steps = len(self.series)


class Goal(NamedTuple):
    team: Team
    steps: int  # that it is to have measured

    @property
    def work_left(self) -> float:
        return max(self.steps - self.team.steps, 0) * self.team.work


def run_in_batches(goals: Sequence[Goal]) -> Iterator[None]:
    """Bring each team to its goal, on all threads. It pauses every few seconds, with no team running.

    goals: the longest first.
    """
    threads = thread_count()
    while waiting := [goal for goal in goals if goal.work_left]:
        batch = []
        work = 0.0
        for goal in waiting:
            batch.append(partial(goal.team.run_piece, goal.steps))
            work += min(goal.work_left, max(_WORK_OF_A_PIECE, goal.team.lattice.work))
            is_full = work >= threads * _WORK_OF_A_BATCH and len(batch) % threads == 0
            if is_full or goal is waiting[-1]:
                each_in_parallel(batch)
                batch = []
                work = 0.0
                yield
