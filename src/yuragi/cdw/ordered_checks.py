"""What tells whether an ordered state is the one to trust: the supercell, other minima, the amplitude and the mesh."""

from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.cdw.distortion import Distortion, fitting_mesh, memory_needed
from yuragi.cdw.ordered import FORCE_TOLERANCE, Ordered, Relaxer, State, relax_starts
from yuragi.cdw.ordered_spectra import UNFOLDED_POINTS, band_gap
from yuragi.cdw.soft_modes import is_off_centre
from yuragi.errors import InputError, warn
from yuragi.models.electron_lattice import ElectronLattice
from yuragi.models.mesh import Mesh
from yuragi.models.mesh_check import MeshCheck
from yuragi.models.supercell import Supercell
from yuragi.numerics.fermi import smeared
from yuragi.numerics.limits import Cost, memory_limit
from yuragi.progress import announce
from yuragi.response.costs import Sizes
from yuragi.response.resolution import warn_if_doubtful
from yuragi.steps import HERE, Scheduler

_ENERGY_NOISE = 1e-2 * FORCE_TOLERANCE  # eV; what the forces that are left can still give
_ENERGY_TOLERANCE = 0.05  # relative; the energy goes as the square of the distance from the instability
_SPECTRUM_TOLERANCE = 0.1  # of the gap and of the density of states, relative
_LARGE_DISPLACEMENT = 0.25  # Å, a tenth of a bond
_MOST_POINTS = 8  # wave vectors outside the supercell that are tried
_SAME_ENERGY = 1e-3  # relative; two relaxations that end this near have reached one state
_UNSTABLE = 0.02  # of the highest phonon; a wave vector outside the supercell counts if it is more unstable
_OUTDONE = 0.85  # of its ω; the energy that a wave gains goes as ω⁴, so this is a loss of about half

# Changes on the finer mesh are measured against no less than these.
_LEAST_ENERGY = 100 * _ENERGY_NOISE  # eV
_LEAST_DOS = 0.1  # 1/eV
_LEAST_GAP = 0.05  # eV


class OnMesh(NamedTuple):
    """Of one pattern of displacements."""

    mesh: Mesh
    energy: float  # eV per primitive cell
    dos: float  # at μ, 1/eV per primitive cell
    gap: float | None  # eV, negative if the bands overlap; None if the electrons fill no whole number of them


class CheckedOrder(NamedTuple):
    """The ordered phase, with the results of its checks."""

    order: Ordered
    reached: int  # so many starts ended in the lowest state
    on_both_meshes: tuple[OnMesh, OnMesh] | None  # the lowest state on its own mesh and on a finer one

    @property
    def energy_error(self) -> float | None:
        """The change of the lowest energy on the finer mesh, in eV per primitive cell."""
        if self.on_both_meshes is None:
            return None
        coarse, fine = self.on_both_meshes
        return abs(fine.energy - coarse.energy)


def finer_mesh(model: ElectronLattice, mesh: Mesh, supercell: Supercell) -> Mesh:
    return fitting_mesh(mesh.finer(model.hamiltonian.cells), supercell, model)


def order_cost(model: ElectronLattice, mesh: Mesh, supercell: Supercell, random_starts: int, mesh_check: bool) -> Cost:
    """Of `find_order`, with the unfolded bands. A check that would not fit is left out, and so costs nothing."""
    mesh = fitting_mesh(mesh, supercell, model)
    sizes = Sizes(model, mesh)
    cells = supercell.size
    evaluations = 50 + 20 * (3 + random_starts) + 2 * UNFOLDED_POINTS * cells / mesh.size  # curves, relaxations, path
    path = memory_needed(model, Mesh((UNFOLDED_POINTS * cells,)), supercell)
    memory = max(memory_needed(model, mesh, supercell), path)
    if mesh_check:
        finer = memory_needed(model, finer_mesh(model, mesh, supercell), supercell)
        if finer < memory_limit():
            memory = max(memory, finer)
    seconds = sizes.relaxation(cells, evaluations) + 2 * cells * sizes.wave_seconds
    what = f"ordered: a supercell of {cells} cells on {mesh}"
    return Cost(what, "Use a smaller one, or a coarser mesh.", memory, seconds)


def find_order(
    distortion: Distortion,
    random_starts: int = 2,
    seed: int = 0,
    q: Array | None = None,
    *,
    mesh_check: bool = True,
    scheduler: Scheduler = HERE,
) -> Ordered:
    """The relaxed states of a supercell, the lowest first, from single-Q, multiple-Q and random starts.

    distortion: the crystal, its supercell and the temperature.
    random_starts, seed: how many random patterns are relaxed, and which.
    q: reduced wave vectors, (n, 3). The first starts are the softest mode among those that the supercell holds; by
        default, among all that it holds.
    mesh_check: take the lowest states to a finer k mesh.
    scheduler: keeps each relaxed state, so that the search goes on after a kill.

    It warns if the lowest state may not be the true minimum, or if the mesh or the supercell decides it.
    """
    return checked_order(distortion, random_starts, seed, q, mesh_check, None, scheduler).order


def checked_order(
    distortion: Distortion,
    random_starts: int,
    seed: int,
    q: Array | None,
    mesh_check: bool,
    soft_q: Array | None,
    scheduler: Scheduler,
) -> CheckedOrder:
    """The states of `find_order`, with the results of its checks. `soft_q` is the softest wave vector, if known."""
    response = distortion.dynamics.response
    order_cost(distortion.model, response.mesh, distortion.supercell, random_starts, mesh_check).require()
    order = relax_starts(distortion, random_starts, seed, q, scheduler)
    _check_amplitude(order.states[0])
    rivals = [np.reshape(points, (-1, 3)) for points in (soft_q, q) if points is not None]
    if rivals:
        _check_supercell(distortion, np.vstack(rivals))
    reached = _check_minimum(order, seed)
    on_both_meshes = _check_mesh(order) if mesh_check else None
    if on_both_meshes is None:
        warn_if_doubtful(response, distortion.temperature)
    return CheckedOrder(order, reached, on_both_meshes)


def _check_amplitude(best: State) -> None:
    if best.energy > -_ENERGY_NOISE:
        warn("In this supercell and at this temperature, the undistorted crystal is the lowest state found.")
    farthest = np.linalg.norm(best.displacements, axis=2).max()
    if farthest > _LARGE_DISPLACEMENT:
        warn(
            f"An atom of the ordered state moves by {farthest:.2g} Å, which is too far for force constants that are "
            "harmonic. Its energy and displacements are only rough."
        )


def _is_lower(state: State, other: State) -> bool:
    return state.energy < other.energy - max(_ENERGY_NOISE, _SAME_ENERGY * abs(other.energy))


def _check_supercell(distortion: Distortion, points: Array) -> None:
    """Warn if one of these wave vectors, which the supercell cannot hold, is far more unstable than any that it can."""
    is_outside = is_off_centre(np.round(points @ distortion.supercell.matrix.T, 5))
    outside = points[is_outside][:_MOST_POINTS]
    if not len(outside):
        return
    lowest = distortion.dynamics.energies(outside, distortion.temperature, mesh_check=False)[:, 0]
    held = distortion.dynamics.energies(distortion.q[1:], distortion.temperature, mesh_check=False)
    if lowest.min() < -_UNSTABLE * held.max() and held.min() > _OUTDONE * lowest.min():
        warn(
            f"The supercell does not hold q = {outside[lowest.argmin()].round(4).tolist()}, whose phonon is at "
            f"{1e3 * lowest.min():.3g} meV, while its own lowest is at {1e3 * held.min():.3g} meV. Another supercell "
            "may have a lower state."
        )


def _check_minimum(order: Ordered, seed: int) -> int:
    """How many starts reached the lowest state. It warns if that is a saddle, or was found by luck."""
    best = order.states[0]
    starts = [state.start for state in order.states if not _is_lower(best, state)]
    if starts == ["random"]:
        warn(
            "Only one random start reached the lowest state, so there are several minima and a lower one may be "
            "missed. Raise `random_starts`."
        )
    elif "random" not in starts:
        # A relaxation keeps the symmetry of its start, and so may end on a saddle.
        announce("Ordered phase", 1.0, "shaking the lowest state")
        size = max(0.1 * np.abs(best.displacements).max(), 2e-3)
        noise = np.random.default_rng(seed).normal(0, size, best.displacements.shape)
        shaken = Relaxer(order.distortion)(best.displacements + noise, "shaken")
        if _is_lower(shaken, best):
            warn(
                f"The lowest state found is no minimum: once shaken, it falls from {1e3 * best.energy:.4g} to "
                f"{1e3 * shaken.energy:.4g} meV. Raise `random_starts`."
            )
    return len(starts)


def _on_mesh(distortion: Distortion, displacements: Array, energy: float) -> OnMesh:
    levels, mu = distortion.levels(displacements)
    dos = 2 * distortion.weights @ smeared(levels - mu, distortion.temperature)[1].sum(axis=1)
    return OnMesh(distortion.dynamics.response.mesh, energy, float(dos), band_gap(distortion, levels))


def _compared(coarse: OnMesh, fine: OnMesh) -> MeshCheck:
    check = MeshCheck(coarse.mesh, fine.mesh)
    check.compare("its energy", coarse.energy, fine.energy, _ENERGY_TOLERANCE, least=_LEAST_ENERGY)
    check.compare("its density of states at μ", coarse.dos, fine.dos, _SPECTRUM_TOLERANCE, least=_LEAST_DOS)
    coarse_gap, fine_gap = (max(values.gap or 0.0, 0.0) for values in (coarse, fine))
    allowed = _SPECTRUM_TOLERANCE * max(coarse_gap, _LEAST_GAP)
    check.compare_within("its gap", coarse_gap, fine_gap, allowed, "eV")
    return check


def _check_mesh(order: Ordered) -> tuple[OnMesh, OnMesh] | None:
    """The lowest state on its own mesh and on a finer one, or None if that does not fit in memory.

    The displacements are kept. They are at a minimum, so relaxing them again would matter only in second order.
    """
    distortion = order.distortion
    best = order.states[0]
    mesh = finer_mesh(distortion.model, distortion.dynamics.response.mesh, distortion.supercell)
    announce("Mesh check", 0, f"the ordered state on {mesh}")
    try:
        dynamics = distortion.dynamics.on_mesh(mesh)
        finer = Distortion(dynamics, distortion.supercell, distortion.temperature, exact=distortion.is_exact)
    except InputError:
        return None
    coarse = _on_mesh(distortion, best.displacements, best.energy)
    fine = _on_mesh(finer, best.displacements, finer.energy(best.displacements))

    check = _compared(coarse, fine)
    rival = next((state for state in order.states if _is_lower(best, state)), None)
    if rival and finer.energy(rival.displacements) < fine.energy - _ENERGY_NOISE:
        check.changes.append(f"which state is lowest, to that of the {rival.start} start")
    check.warn_that("The mesh is too coarse for the ordered state:", "Use a finer one.")
    return coarse, fine
