"""The ordered phase: relaxations from single-Q, multiple-Q and random starts."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from yuragi._types import Array
from yuragi.cdw.distortion import Distortion
from yuragi.cdw.replay import Replay
from yuragi.cdw.soft_modes import SoftMode, softest
from yuragi.errors import ConvergenceError
from yuragi.models.mesh import Mesh
from yuragi.models.structure import Structure
from yuragi.models.supercell import match_sites
from yuragi.progress import announce
from yuragi.steps import HERE, Scheduler

FORCE_TOLERANCE = 1e-4  # eV/Å
_FARTHEST = 0.8  # Å; no expansion in the displacements holds beyond
_AT_REST = 1e-3  # Å; a state whose atoms move less is the undistorted one
_STRONG = 0.5  # of the strongest wave; those above it name a state
_NAMES = {0: "undistorted", 1: "single-Q", 2: "double-Q", 3: "triple-Q"}

_FIRST_STEP = 0.02  # the unit of the relaxation's coordinates, since the first step of L-BFGS has length 1
_LEAST_STIFFNESS = 0.03  # of the stiffest mode; a softer one is scaled as if it had this
_LBFGS = {"maxfun": 400, "ftol": 0, "gtol": 0, "maxcor": 30}  # it is stopped by the forces alone

# Amplitudes of a wave, in Å.
_CURVE_STEP = 0.008  # the first steps of a curve; later ones grow
_CURVE_END = 0.4
_TRIAL_AMPLITUDE = 0.03  # at which phases are compared
_LEAST_START = 0.01  # of a relaxation, which would stay at zero
_PHASES = 12  # that are tried, around the circle


class State(NamedTuple):
    """Where one relaxation ended."""

    start: str  # like "single-Q" or "random"
    kind: str  # like "triple-Q" or "undistorted"
    q: Array  # the wave vectors that are at least half as strong as the strongest, one of each ±q
    energy: float  # eV per primitive cell, from the undistorted crystal
    displacements: Array  # (cells, atoms, 3), Å
    force: float  # the largest that is left, eV/Å
    evaluations: int

    def largest_displacements(self, structure: Structure) -> dict[str, float]:
        """In Å, for each species of the undistorted structure."""
        sizes = np.linalg.norm(self.displacements, axis=2)
        species = np.array(structure.species)
        return {name: float(sizes[:, species == name].max()) for name in dict.fromkeys(structure.species)}


class Curve(NamedTuple):
    """The free energy along a fixed pattern."""

    amplitudes: Array  # of each wave's largest component, Å
    energies: Array  # eV per primitive cell


@dataclass(frozen=True, eq=False)
class Ordered:
    """The relaxed states of a supercell."""

    distortion: Distortion
    mode: SoftMode  # from which the first starts were made
    curves: dict[str, Curve]  # by the name of their start
    states: list[State]  # the lowest first

    @property
    def undistorted(self) -> Structure:
        """The supercell."""
        return self.distortion.supercell.repeat(self.distortion.model.structure)

    @property
    def structure(self) -> Structure:
        """The supercell in the lowest state. It is settled, so that no later step idealises a small wave away."""
        plain = self.undistorted
        moved = plain.xyz + self.states[0].displacements.reshape(-1, 3)
        return replace(plain, positions=moved @ np.linalg.inv(plain.cell), is_settled=True)


class _Visit(NamedTuple):
    energy: float
    displacements: Array
    force: float


class Relaxer:
    """L-BFGS, in coordinates in which the harmonic modes are equally stiff and the centre stays fixed."""

    def __init__(self, distortion: Distortion) -> None:
        self.distortion = distortion
        dynamics = distortion.dynamics
        roots = np.sqrt(dynamics.short.masses.repeat(3))
        rigid, chi = dynamics.parts(distortion.q, distortion.temperature, mesh_check=False)
        constants = (rigid + chi) * np.outer(roots, roots)  # (Q, 3n, 3n), eV/Å²

        atoms = distortion.shape[1]
        shifts = np.tile(np.eye(3), (atoms, 1)) / atoms**0.5
        free = np.tile(np.eye(3 * atoms), (len(constants), 1, 1))  # projectors on all but the uniform shifts
        free[0] -= shifts @ shifts.T
        stiffness, modes = np.linalg.eigh(free @ constants @ free)
        adjoints = modes.conj().swapaxes(1, 2)
        self.unstable = (modes * (stiffness < -1e-9)[:, None]) @ adjoints  # projectors

        # In its double well, an unstable mode is about twice as stiff as it was soft.
        in_well = np.maximum(stiffness, -2 * stiffness)
        scales = np.maximum(in_well, _LEAST_STIFFNESS * np.abs(stiffness).max()) / len(constants)
        self._shrink = free @ (modes * scales[:, None] ** -0.5) @ adjoints @ free
        self._stretch = free @ (modes * scales[:, None] ** 0.5) @ adjoints @ free

    def __call__(self, start: Array, name: str = "") -> State:
        """The state that these displacements, (cells, atoms, 3) in Å, relax to."""
        distortion = self.distortion
        visits: list[_Visit] = []

        def evaluate(coordinates: Array) -> tuple[float, Array]:
            u = distortion.apply(self._shrink, _FIRST_STEP * coordinates.reshape(distortion.shape))
            if np.abs(u).max() > _FARTHEST:
                raise ConvergenceError(
                    f"the atoms ran over {_FARTHEST} Å from their sites, so the free energy has no minimum nearby. The "
                    "force constants are too soft for this coupling."
                )
            energy, gradient = distortion.free_energy(u)  # per primitive cell
            force = distortion.supercell.size * np.abs(gradient - gradient.mean(axis=(0, 1))).max()
            visits.append(_Visit(energy, u, force))
            if force < FORCE_TOLERANCE:
                raise StopIteration
            return energy / _FIRST_STEP**2, distortion.apply(self._shrink, gradient).ravel() / _FIRST_STEP

        try:
            first = distortion.apply(self._stretch, start).ravel() / _FIRST_STEP
            minimize(evaluate, first, jac=True, method="L-BFGS-B", options=_LBFGS)
        except StopIteration:
            end = visits[-1]
            kind, q = self._kind(end.displacements)
            return State(name, kind, q, end.energy, end.displacements, end.force, len(visits))
        raise ConvergenceError(
            f"the relaxation from the {name} start kept a force of {visits[-1].force:.2g} eV/Å. Raise the temperature "
            "a little."
        )

    def _kind(self, u: Array) -> tuple[str, Array]:
        """The `kind` and the `q` of a state."""
        if np.abs(u).max() < _AT_REST:
            return _NAMES[0], np.zeros((0, 3))
        waves = Mesh.of_supercell(self.distortion.supercell.matrix)  # Γ is the first
        strengths = self.distortion.strengths(u)
        is_strong = strengths > _STRONG * strengths[1:].max(initial=1e-9)
        is_first_of_pair = waves.negatives >= np.arange(waves.size)
        q = waves.points[1:][(is_strong & is_first_of_pair)[1:]]
        if not len(q):
            return "uniform", q
        return _NAMES.get(len(q), f"{len(q)}-Q"), q


def _is_whole(values: Array) -> bool:
    return bool(np.allclose(values, np.rint(values)))


def _turn_of_star(distortion: Distortion, q: Array) -> tuple[int | None, int]:
    """A rotation by 120°, or else by 90°, that keeps the supercell and moves ±q.

    Returns its index in the space group, or None; and the number of waves that it makes of q.
    """
    matrix = distortion.supercell.matrix
    for trace, count in (0, 3), (1, 2):  # the trace is 1 + 2 cos θ
        for index, rotation in enumerate(distortion.model.structure.space_group.rotations):
            if np.trace(rotation) != trace or np.linalg.det(rotation) < 0:
                continue
            keeps_supercell = _is_whole(matrix @ rotation.T @ np.linalg.inv(matrix))
            keeps_q = _is_whole(q @ rotation - q) or _is_whole(q @ rotation + q)
            if keeps_supercell and not keeps_q:
                return index, count
    return None, 1


def _star(distortion: Distortion, u: Array, q: Array) -> list[Array]:
    """A wave of displacements with this q, and its images under the rotation of `_turn_of_star`."""
    index, count = _turn_of_star(distortion, q)
    if index is None:
        return [u]
    structure = distortion.model.structure
    supercell = distortion.supercell
    group = structure.space_group
    rotation = group.rotations[index]
    turned_sites = structure.positions @ rotation.T + group.translations[index]
    sites, shifts, _ = match_sites(structure.cell, turned_sites, structure.positions)
    cells = supercell.locate((supercell.cells @ rotation.T)[:, None] + shifts)[0]  # where each atom goes
    images = [u]
    while len(images) < count:
        image = np.empty_like(u)
        image[cells, sites] = images[-1] @ group.cartesian[index].T
        images.append(image)
    return images


def _best_phase(distortion: Distortion, patterns: list[Array]) -> Array:
    """The pattern with the lowest energy at a small amplitude; the first, of those that are equal to rounding."""
    distinct: list[Array] = []
    for pattern in patterns:
        if not any(distortion.is_shifted_copy(pattern, earlier) for earlier in distinct):
            distinct.append(pattern)
    if len(distinct) == 1:
        return distinct[0]
    return min(distinct, key=lambda u: round(distortion.energy(_TRIAL_AMPLITUDE * u), 10))


class _Path(NamedTuple):
    """A pattern at its best phase, with the energy along it."""

    pattern: Array  # (cells, atoms, 3)
    curve: Curve


def _follow(distortion: Distortion, patterns: list[Array]) -> _Path:
    """Outwards in steps along the best of these, until the energy is above that of the undistorted crystal."""
    pattern = _best_phase(distortion, patterns)
    amplitudes = [0.0]
    energies = [0.0]
    while len(amplitudes) < 5 or (energies[-1] < 0 and amplitudes[-1] < _CURVE_END):
        amplitudes.append(amplitudes[-1] + _CURVE_STEP * max(1, len(amplitudes) / 8))
        energies.append(distortion.energy(amplitudes[-1] * pattern))
    return _Path(pattern, Curve(np.array(amplitudes), np.array(energies)))


def _starting_mode(distortion: Distortion, q: Array | None) -> SoftMode:
    """The softest among `q`, if the supercell holds any of those, and else among all that it holds."""
    asked = np.zeros((0, 3)) if q is None else q
    steps = asked @ distortion.supercell.matrix.T
    is_held = np.abs(steps - np.rint(steps)).max(axis=1) < 1e-6
    is_wave = np.abs(asked - np.rint(asked)).max(axis=1) > 1e-6
    held = asked[is_held & is_wave]
    return softest(distortion.dynamics, held if len(held) else distortion.q, distortion.temperature)


def relax_starts(
    distortion: Distortion, random_starts: int, seed: int, q: Array | None, scheduler: Scheduler = HERE
) -> Ordered:
    """The states of `find_order`, with none of its checks.

    The softest mode is the start, alone and with its images, each at its best phase.
    """
    mode = _starting_mode(distortion, q)
    relax = Relaxer(distortion)
    identity = distortion.supercell.matrix, distortion.temperature, distortion.is_exact, q
    kept_paths = Replay(scheduler, "curves", _Path, distortion.dynamics, *identity)
    kept_states = Replay(scheduler, "relaxations", State, distortion.dynamics, *identity, seed)

    phases = np.array([1, -1]) if _is_whole(2 * mode.q) else np.exp(2j * np.pi * np.arange(_PHASES) / _PHASES)
    stars = [_star(distortion, distortion.wave(mode.q, phase * mode.pattern), mode.q) for phase in phases]
    curves = {}
    starts = []
    for count in sorted({1, len(stars[0])}):
        name = _NAMES[count]
        announce("Ordered phase", 0.05 * count, f"{name} against amplitude")
        pattern, curve = kept_paths(_follow, distortion, [np.sum(star[:count], axis=0) for star in stars])
        curves[name] = curve
        starts.append((name, max(curve.amplitudes[curve.energies.argmin()], _LEAST_START) * pattern))

    rng = np.random.default_rng(seed)
    size = np.abs(starts[0][1]).max()
    for _ in range(random_starts):  # all unstable waves with any signs and phases, and noise in the rest
        noise = rng.normal(size=distortion.shape)
        unstable = distortion.apply(relax.unstable, noise)
        starts.append(("random", size * (1.5 * unstable / max(np.abs(unstable).max(), 1e-9) + 0.2 * noise)))

    states = []
    for number, (name, start) in enumerate(starts):
        announce("Ordered phase", 0.2 + 0.8 * number / len(starts), f"relaxing from a {name} start")
        states.append(kept_states(relax, start, name))
    return Ordered(distortion, mode, curves, sorted(states, key=lambda state: round(state.energy, 7)))
