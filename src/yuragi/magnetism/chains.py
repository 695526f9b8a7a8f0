"""Independent Markov chains on one lattice, run sixteen at a time."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np

from yuragi._types import Array
from yuragi.magnetism import kernels
from yuragi.magnetism.lattice import Lattice
from yuragi.numerics.lanes import LANES
from yuragi.numerics.machine import each_in_parallel

Algorithm = Literal["auto", "metropolis"]

_WORK_OF_A_ROUND = 1e9  # about a second, after which Ctrl-C is heard


def moves_of_a_step(lattice: Lattice, algorithm: Algorithm) -> Array:
    """The sweeps between two measurements: about enough, at Tc, for a few steps to give a new sample."""
    if lattice.width == 1 or algorithm == "metropolis":
        return np.full(min(math.ceil(lattice.length**2 / 24), 200), kernels.METROPOLIS)
    return np.array([kernels.HEAT_BATH] + [kernels.OVER_RELAXATION] * min(max(round(lattice.length / 9), 2), 10))


def step_work(lattice: Lattice, algorithm: Algorithm) -> float:
    """Of one step of one set of lanes, with its measurement."""
    return lattice.work * (len(moves_of_a_step(lattice, algorithm)) + 0.5)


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

        Chains start ordered; `from_both_sides` disorders every other, which reveals a first-order transition.
        """
        rng, self._from_both_sides = np.random.default_rng(seed), from_both_sides
        self.lattice, self.moves = lattice, moves_of_a_step(lattice, algorithm)
        self.work = step_work(lattice, algorithm)
        self._tables, self._meter = lattice.tables, lattice.meter()
        self._seeds = rng.integers(1, 2**32, (4, LANES), np.uint32)
        self._start = partial(lattice.ordered_spins, rng, one_sample=np.ndim(temperatures) > 0)
        self.spins = np.zeros((0, LANES), np.float32)
        self.restart(temperatures)

    def restart(self, temperatures: Array | float) -> None:
        """Forget the measurements, and go on from the present state."""
        self._betas = np.full(LANES, self.lattice.scale / temperatures, np.float32)
        self.series = np.zeros((0, 1 + 2 * self.lattice.parameter.count, LANES))  # E in eV; each group's m², m⁴

    def extend(self, steps: int) -> None:
        """Run on until `steps` are measured."""
        lattice = self.lattice
        if not len(self.spins):
            self.spins = self._start()
            if self._from_both_sides:
                sweeps = np.full(25 if lattice.width == 1 else 1, kernels.METROPOLIS)
                self._run(self._betas * (np.arange(LANES) % 2), sweeps, 1)
        raw = self._run(self._betas, self.moves, max(steps - len(self.series), 0))
        columns = [lattice.scale * raw[:, 0] + lattice.constant]
        for group in range(lattice.parameter.count):
            parts = raw[:, 1:][:, lattice.parameter.owners == group]
            columns += [parts.sum(axis=1), parts.shape[1] * (parts**2).sum(axis=1)]
        self.series = np.concatenate([self.series, np.stack(columns, axis=1)])

    def _run(self, betas: Array, moves: Array, steps: int) -> Array:
        series = np.zeros((steps, 1 + len(self.lattice.parameter.owners), LANES))
        run = kernels.run_ising if self.lattice.width == 1 else kernels.run_vectors
        run(self._tables, self.spins, betas.astype(np.float32), self._seeds, moves, self._meter, series)
        return series


def extend_all(plan: Sequence[tuple[Team, int]]) -> float:
    """Bring each team to its number of steps, on all threads. Returns the work done."""
    plan = sorted(plan, key=lambda item: (len(item[0].series) - item[1]) * item[0].work)
    work = sum(max(steps - len(team.series), 0) * team.work for team, steps in plan)
    while plan := [(team, steps) for team, steps in plan if len(team.series) < steps]:
        ends = [min(steps, len(team.series) + math.ceil(_WORK_OF_A_ROUND / team.work)) for team, steps in plan]
        each_in_parallel([partial(team.extend, end) for (team, _), end in zip(plan, ends, strict=True)])
    return work
