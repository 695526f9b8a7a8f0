"""The mean-field transition, and what tells whether to trust it: the meshes of k and q, and the other phonons."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from yuragi._types import Array
from yuragi.cdw.soft_modes import (
    COLDEST,
    JUST_ABOVE,
    SoftMode,
    Transition,
    Wave,
    is_off_centre,
    points_of,
    search_tc,
    softest,
)
from yuragi.errors import ConvergenceError, InputError, warn
from yuragi.models.mesh import Mesh
from yuragi.models.phonons import signed_energies
from yuragi.progress import announce
from yuragi.response.dynamics import Dynamics
from yuragi.response.resolution import (
    DOUBTFUL_STEP,
    TOLERANCE,
    check_against_finer,
    hopping_axes,
    level_step,
    warn_if_doubtful,
    warn_of_changes,
)
from yuragi.steps import HERE, Scheduler
from yuragi.units import KELVIN

_IMPLAUSIBLE = 4000 * KELVIN  # no crystal is solid there
_NEGLIGIBLE = 0.05  # of the highest phonon; interpolation alone makes acoustic ones unstable by less
_LISTED_TOLERANCE = 0.05  # of Tc; a listed q is often a commensurate one, chosen near the softest
_LISTED_STEPS = 24  # the neighbours of a listed q lie about this fraction of the zone away
_CLIMBS = 3  # steps towards a softer wave vector, each half the last
_PLAUSIBLE_SCALE = 2  # a calibration should change χ by less than this factor
_LARGEST_SCALE = 1e3  # beyond it, the electrons count as softening nothing
_WARMER = 1.05  # times the temperature of a calibration, where the crystal must be stable


class CheckedTransition(NamedTuple):
    """The mean-field transition, with its check."""

    temperature: float | None  # eV; None if every phonon is stable down to 10 K
    mode: SoftMode  # the phonon that vanishes; or else the softest
    wave: Wave  # its pattern
    on_finer_mesh: float | None  # Tc in eV at the same q; 0 if there is none, and None if it was not sought

    @property
    def error(self) -> float | None:
        """The change of Tc on the finer mesh, in eV."""
        if self.temperature is None or self.on_finer_mesh is None:
            return None
        return abs(self.on_finer_mesh - self.temperature)


class Calibration(NamedTuple):
    """The factor on χ that puts the transition at a given temperature."""

    scale: float
    on_finer_mesh: float | None  # the same there, if it was sought


def find_tc(
    dynamics: Dynamics, q: Array | Mesh, start: float, *, mesh_check: bool = True, scheduler: Scheduler = HERE
) -> Transition:
    """The highest temperature, in eV, at which a phonon with q ≠ 0 softens to zero, and that phonon.

    dynamics: the force constants, and the electrons that soften them.
    q: reduced wave vectors, (n, 3), or a Mesh.
    start: where the search begins, in eV.
    mesh_check: find it again on a finer k mesh, and try the wave vectors beside the soft one.
    scheduler: keeps the search, so that it goes on after a kill.

    The result's `temperature` is None if all are stable down to 10 K. It warns if either mesh moves it, or if another
    phonon is unstable already.
    """
    checked = checked_tc(dynamics, q, start, mesh_check=mesh_check, scheduler=scheduler)
    return Transition(checked.temperature, checked.mode)


def require_a_wave(points: Array) -> None:
    if not is_off_centre(points).any():
        raise InputError("q: a transition is sought at q ≠ 0. List such a wave vector.")


def checked_tc(
    dynamics: Dynamics, q: Array | Mesh, start: float, *, mesh_check: bool, scheduler: Scheduler
) -> CheckedTransition:
    """The transition of `find_tc`, with the temperature that a finer mesh gives."""
    require_a_wave(points_of(q))
    tc, mode = search_tc(dynamics, q, start, scheduler=scheduler)
    stable_at = tc * JUST_ABOVE if tc else min(start, COLDEST)
    warn_if_rigid_unstable(points_of(q), dynamics.energies(q, stable_at, mesh_check=False))
    _check_zone_centre(dynamics, tc or start)
    _check_bounds(dynamics, tc, start)
    wave = Wave.of(dynamics.short.structure, mode.q, mode.pattern)
    if not mesh_check:
        if tc:
            warn_if_doubtful(dynamics.response, tc)
        return CheckedTransition(tc, mode, wave, None)

    announce("Mesh check", 0, "the transition on a finer mesh")
    finer_tc = search_tc(dynamics.finer, mode.q, tc or start, scheduler=scheduler).temperature or 0.0
    check = check_against_finer(dynamics.response)
    if tc:
        check.compare("tc_K", tc, finer_tc, TOLERANCE)
    elif finer_tc:
        check.changes.append(f"tc_K from none to {finer_tc / KELVIN:.4g}")
    warn_of_changes(check, dynamics.response, tc or finer_tc)
    if not check.changes:  # on a mesh that is too coarse, the neighbours would differ by its noise
        _check_neighbours(dynamics, q, mode.q, tc or _coldest_resolved(dynamics, start))
    return CheckedTransition(tc, mode, wave, finer_tc)


def _coldest_resolved(dynamics: Dynamics, start: float) -> float:
    """In eV, the temperature down to which the k mesh can be trusted."""
    return max(level_step(dynamics.response, max(start, COLDEST)) / DOUBTFUL_STEP, COLDEST)


def _check_bounds(dynamics: Dynamics, tc: float | None, start: float) -> None:
    if tc is None:
        message = f"No phonon at these wave vectors turns soft above {COLDEST / KELVIN:g} K."
        resolved = _coldest_resolved(dynamics, start)
        if resolved > COLDEST:
            message += f" The mesh resolves only about {resolved / KELVIN:.0f} K, so a colder transition may be missed."
        warn(message)
    elif tc > _IMPLAUSIBLE:
        warn(
            f"A transition at {tc / KELVIN:.4g} K is above any melting point. If the force constants hold χ "
            "already, as those of a DFT run do, it is counted twice: set bare = false."
        )


def warn_if_rigid_unstable(points: Array, energies: Array) -> None:
    """Warn of an unstable one among phonons, (q, mode) in eV, none of which the electrons have softened to zero."""
    lowest = np.where(is_off_centre(points), energies[:, 0], np.inf)
    if lowest.min() < -_NEGLIGIBLE * np.abs(energies).max():
        warn(
            f"The phonon at q = {points[lowest.argmin()].round(4).tolist()} is unstable, at {1e3 * lowest.min():.3g} "
            "meV, by the force constants themselves and not by the electrons. The soft mode and Tc leave it out."
        )


def _check_zone_centre(dynamics: Dynamics, temperature: float) -> None:
    """The search leaves out Γ, where the acoustic phonons vanish. But an optical one may be unstable there."""
    shifts = np.kron(np.sqrt(dynamics.short.masses), np.eye(3))  # (3, 3n), over the roots of the masses
    optical = null_space(shifts)
    rigid, chi = dynamics.parts(np.zeros(3), temperature, mesh_check=False)
    energies = signed_energies(np.linalg.eigvalsh(optical.T @ (rigid + chi)[0] @ optical))
    if len(energies) and energies[0] < -_NEGLIGIBLE * np.abs(energies).max():
        warn(
            f"At {temperature / KELVIN:.4g} K an optical phonon at q = 0 is unstable, at {1e3 * energies[0]:.3g} meV. "
            "So the crystal distorts within its cell first, which the search for Tc leaves out."
        )


def _check_neighbours(dynamics: Dynamics, q: Array | Mesh, soft_q: Array, tc: float) -> None:
    """Warn if a wave vector that the search did not have, beside the soft one, orders above `tc`."""
    if isinstance(q, Mesh):
        mesh = q
        strides = np.full(3, 0.5)
        warmer = tc * (1 + TOLERANCE)
        cure = "Use a finer mesh of q, or list that one."
    else:
        mesh = dynamics.response.mesh  # whose points are cheaper than others
        strides = np.maximum(np.rint(np.array(mesh.shape) / _LISTED_STEPS), 1)
        warmer = tc * (1 + _LISTED_TOLERANCE)
        cure = 'List that one too, or set q = "all".'
    steps = mesh.axes * (strides / mesh.shape)[:, None]
    unstable = _unstable_beside(dynamics, soft_q, steps[hopping_axes(dynamics.response, mesh)], warmer)
    if unstable is None:
        return
    higher = search_tc(dynamics, unstable, warmer).temperature
    warn(
        f"The wave vectors miss the softest phonon: that at q = {unstable.round(4).tolist()} vanishes at "
        f"{(higher or tc) / KELVIN:.4g} K already. {cure}"
    )


def _unstable_beside(dynamics: Dynamics, centre: Array, steps: Array, temperature: float) -> Array | None:
    """A wave vector with an unstable phonon, if a climb from `centre` along `steps`, (n, 3), meets one."""
    for _ in range(_CLIMBS):
        # Where q is −q, q − s is −(q + s), which has the same phonons.
        is_own_opposite = dynamics.response.model.is_real and not is_off_centre(2 * centre[None])[0]
        offsets = steps if is_own_opposite else np.vstack([steps, -steps])
        mode = softest(dynamics, np.vstack([centre, centre + offsets]), temperature)
        if mode.square <= 0:
            return mode.q
        if np.array_equal(mode.q, centre):
            break
        centre = mode.q  # softer, but not yet unstable
        steps = steps / 2
    return None


def calibrated(dynamics: Dynamics, q: Array | Mesh, temperature: float, *, mesh_check: bool = True) -> Dynamics:
    """The dynamics with χ scaled so that the first phonon vanishes at a given temperature.

    dynamics: the force constants, and the electrons that soften them.
    q: reduced wave vectors, (n, 3), or a Mesh.
    temperature: in eV.
    mesh_check: find the factor again on a finer k mesh, and warn if it moves.
    """
    return replace(dynamics, scale=find_calibration(dynamics, q, temperature, mesh_check=mesh_check).scale)


def find_calibration(dynamics: Dynamics, q: Array | Mesh, temperature: float, *, mesh_check: bool) -> Calibration:
    """The factor of `calibrated`, with its checks."""
    scale, critical_q = _critical_scale(dynamics, q, temperature)
    if softest(replace(dynamics, scale=scale), critical_q, _WARMER * temperature).square < 0:
        raise ConvergenceError(
            f"calibrate: at {temperature / KELVIN:.4g} K the response grows on warming, so the crystal would "
            "order at a higher temperature. The mesh is probably too coarse for this one; use a finer mesh."
        )
    if not 1 / _PLAUSIBLE_SCALE < scale < _PLAUSIBLE_SCALE:
        warn(f"The calibration scales χ by {scale:.3g}, so the coupling and the force constants hardly fit it.")
    if not mesh_check:
        warn_if_doubtful(dynamics.response, temperature)
        return Calibration(scale, None)
    finer_scale, _ = _critical_scale(dynamics.finer, critical_q, temperature)
    check = check_against_finer(dynamics.response)
    check.compare("chi_scale", scale, finer_scale, TOLERANCE)
    warn_of_changes(check, dynamics.response, temperature)
    return Calibration(scale, finer_scale)


def _critical_scale(dynamics: Dynamics, q: Array | Mesh, temperature: float) -> tuple[float, Array]:
    """The least factor of χ that makes a phonon vanish, and that phonon's q."""
    rigid, chi = replace(dynamics, scale=1.0).parts(q, temperature, mesh_check=False)
    points = points_of(q)
    is_wave = is_off_centre(points)
    # C + sχ is singular where −1/s is an eigenvalue of C⁻¹χ.
    ratios = np.linalg.eigvals(np.linalg.pinv(rigid[is_wave], 1e-10, hermitian=True) @ chi[is_wave]).real
    if ratios.min(initial=0) > -1 / _LARGEST_SCALE:
        raise InputError("calibrate: the electrons soften no phonon at these wave vectors. List others.")
    return float(-1 / ratios.min()), points[is_wave][ratios.min(axis=1).argmin()]
