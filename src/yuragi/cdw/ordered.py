"""The ordered phase: relaxations from single-Q, multiple-Q and random starts."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from yuragi._types import Array
from yuragi.cdw.distortion import Distortion
from yuragi.cdw.transition import SoftMode, softest
from yuragi.errors import ConvergenceError
from yuragi.models.mesh import Mesh
from yuragi.models.structure import Structure
from yuragi.models.supercell import match_sites
from yuragi.progress import announce

FORCE_TOLERANCE = 1e-4  # eV/Å
_FARTHEST = 0.8  # Å; no expansion in the displacements holds beyond
_NAMES = {0: "undistorted", 1: "single-Q", 2: "double-Q", 3: "triple-Q"}


class State(NamedTuple):
    start: str
    kind: str
    q: Array  # the wave vectors that are at least half as strong as the strongest, one of each ±q
    energy: float  # eV per primitive cell, from the undistorted crystal
    displacements: Array  # (cells, atoms, 3), Å
    force: float  # the largest that is left, eV/Å
    evaluations: int


class Curve(NamedTuple):
    amplitudes: Array  # of each wave's largest component, Å
    energies: Array


@dataclass(frozen=True, eq=False)
class Ordered:
    distortion: Distortion
    mode: SoftMode
    curves: dict[str, Curve]
    states: list[State]  # the lowest first

    @property
    def structure(self) -> Structure:
        plain = self.distortion.supercell.repeat(self.distortion.model.structure)
        moved = plain.xyz + self.states[0].displacements.reshape(-1, 3)
        return replace(plain, positions=moved @ np.linalg.inv(plain.cell))


class Relaxer:
    """L-BFGS, in coordinates in which the harmonic modes are equally stiff and the centre stays fixed."""

    def __init__(self, distortion: Distortion) -> None:
        self.distortion, dynamics = distortion, distortion.dynamics
        roots = np.sqrt(dynamics.short.masses.repeat(3))
        constants = np.add(*dynamics.parts(distortion.q, distortion.temperature)) * np.outer(roots, roots)
        shifts = np.tile(np.eye(3), (distortion.shape[1], 1)) / distortion.shape[1] ** 0.5
        free = np.tile(np.eye(len(roots)), (len(constants), 1, 1))
        free[0] -= shifts @ shifts.T
        values, modes = np.linalg.eigh(free @ constants @ free)
        self.unstable = (modes * (values < -1e-9)[:, None]) @ modes.conj().swapaxes(1, 2)  # projectors
        # In its double well, an unstable mode is about twice as stiff as it was soft.
        sizes = np.maximum(np.maximum(values, -2 * values), 0.03 * np.abs(values).max()) / len(constants)
        self._shrink, self._stretch = (
            free @ (modes * sizes[:, None] ** power) @ modes.conj().swapaxes(1, 2) @ free for power in (-0.5, 0.5)
        )

    def __call__(self, start: Array, name: str = "") -> State:
        distortion, shape = self.distortion, self.distortion.shape
        seen: list[tuple[float, Array, float]] = []

        def evaluate(y: Array) -> tuple[float, Array]:
            u = distortion.apply(self._shrink, 0.02 * y.reshape(shape))  # the first step has length 1
            if np.abs(u).max() > _FARTHEST:
                raise ConvergenceError(
                    f"the atoms ran over {_FARTHEST} Å from their sites, so the free energy has no minimum nearby. The "
                    "force constants are too soft for this coupling."
                )
            energy, gradient = distortion.free_energy(u)
            force = shape[0] * np.abs(gradient - gradient.mean(axis=(0, 1))).max()
            seen.append((energy, u, force))
            if force < FORCE_TOLERANCE:
                raise StopIteration
            return energy / 0.02**2, distortion.apply(self._shrink, gradient).ravel() / 0.02

        try:
            y = distortion.apply(self._stretch, start).ravel() / 0.02
            minimize(
                evaluate, y, jac=True, method="L-BFGS-B", options={"maxfun": 400, "ftol": 0, "gtol": 0, "maxcor": 30}
            )
        except StopIteration:
            energy, u, force = seen[-1]
            return State(name, *self._kind(u), energy, u, force, len(seen))
        raise ConvergenceError(
            f"the relaxation from the {name} start kept a force of {seen[-1][2]:.2g} eV/Å. Raise the temperature a "
            "little."
        )

    def _kind(self, u: Array) -> tuple[str, Array]:
        if np.abs(u).max() < 1e-3:
            return _NAMES[0], np.zeros((0, 3))
        waves, strengths = Mesh.of_supercell(self.distortion.supercell.matrix), self.distortion.strengths(u)
        strong = (strengths > 0.5 * strengths[1:].max(initial=1e-9)) & (waves.negatives >= np.arange(waves.size))
        q = waves.points[1:][strong[1:]]
        return _NAMES.get(len(q), f"{len(q)}-Q") if len(q) else "uniform", q


def _star(distortion: Distortion, u: Array, q: Array) -> list[Array]:
    """A pattern and its images under a rotation by 120°, or else by 90°, that the supercell allows and that moves q."""
    structure, supercell = distortion.model.structure, distortion.supercell
    group = structure.space_group
    for trace, count in (0, 3), (1, 2):
        for rotation, turn, translation in zip(group.rotations, group.cartesian, group.translations, strict=True):
            kept, moved = supercell.matrix @ rotation.T @ np.linalg.inv(supercell.matrix), q @ rotation
            same = any(np.allclose(own, np.rint(own)) for own in (moved - q, moved + q))
            if (
                np.trace(rotation) != trace
                or np.linalg.det(rotation) < 0
                or same
                or not np.allclose(kept, np.rint(kept))
            ):
                continue
            sites, shifts, _ = match_sites(
                structure.cell, structure.positions @ rotation.T + translation, structure.positions
            )
            cells, images = supercell.locate((supercell.cells @ rotation.T)[:, None] + shifts)[0], [u]
            while len(images) < count:
                images.append(np.empty_like(u))
                images[-1][cells, sites] = images[-2] @ turn.T
            return images
    return [u]


def _curve(distortion: Distortion, pattern: Array) -> Curve:
    """Outwards in steps, until the energy is well above that of the undistorted crystal."""
    amplitudes, energies, step = [0.0], [0.0], 0.008
    while len(amplitudes) < 5 or (energies[-1] < 0 and amplitudes[-1] < 0.4):
        amplitudes.append(amplitudes[-1] + step * max(1, len(amplitudes) / 8))
        energies.append(distortion.energy(amplitudes[-1] * pattern))
    return Curve(np.array(amplitudes), np.array(energies))


def _best_phase(distortion: Distortion, patterns: list[Array]) -> Array:
    """The pattern with the lowest energy at a small amplitude."""
    distinct: list[Array] = []
    for pattern in patterns:
        if not any(distortion.is_shifted_copy(pattern, earlier) for earlier in distinct):
            distinct.append(pattern)
    return distinct[0] if len(distinct) == 1 else min(distinct, key=lambda u: round(distortion.energy(0.03 * u), 10))


def find_order(distortion: Distortion, random_starts: int = 2, seed: int = 0, q: Array | None = None) -> Ordered:
    """The softest mode is the start, alone and with its images, each at its best phase.

    It is taken among `q`, if the supercell holds any of those, and else among all that it holds.
    """
    asked = np.zeros((0, 3)) if q is None else q
    steps = asked @ distortion.supercell.matrix.T
    asked = asked[
        (np.abs(steps - np.rint(steps)).max(axis=1) < 1e-6) & (np.abs(asked - np.rint(asked)).max(axis=1) > 1e-6)
    ]
    mode = softest(distortion.dynamics, asked if len(asked) else distortion.q, distortion.temperature)
    relax = Relaxer(distortion)
    is_real = np.allclose(2 * mode.q, np.rint(2 * mode.q))
    phases = np.array([1, -1]) if is_real else np.exp(2j * np.pi * np.arange(12) / 12)
    stars = [_star(distortion, distortion.wave(mode.q, phase * mode.pattern), mode.q) for phase in phases]
    curves, starts = {}, []
    for count in sorted({1, len(stars[0])}):
        announce("Ordered phase", 0.05 * count, f"{_NAMES[count]} against amplitude")
        pattern = _best_phase(distortion, [np.sum(star[:count], axis=0) for star in stars])
        curves[_NAMES[count]] = curve = _curve(distortion, pattern)
        starts.append((_NAMES[count], max(curve.amplitudes[curve.energies.argmin()], 0.01) * pattern))
    rng = np.random.default_rng(seed)
    size = np.abs(starts[0][1]).max()
    for _ in range(random_starts):  # all unstable waves with any signs and phases, and noise in the rest
        mixed = distortion.apply(relax.unstable, noise := rng.normal(size=distortion.shape))
        starts.append(("random", size * (1.5 * mixed / max(np.abs(mixed).max(), 1e-9) + 0.2 * noise)))
    states = []
    for number, (name, start) in enumerate(starts):
        announce("Ordered phase", 0.2 + 0.8 * number / len(starts), f"relaxing from a {name} start")
        states.append(relax(start, name))
    return Ordered(distortion, mode, curves, sorted(states, key=lambda state: round(state.energy, 7)))
