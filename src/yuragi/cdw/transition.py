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
    level_step,
    percent,
    unwatched,
    warn_if_doubtful,
    warn_of_changes,
)
from yuragi.units import KELVIN

__all__ = [
    "SoftMode",
    "calibrated",
    "checked_calibration",
    "checked_tc",
    "find_tc",
    "softest",
    "warn_if_rigid_unstable",
]

_IMPLAUSIBLE = 4000 * KELVIN  # no crystal is solid there
_NEGLIGIBLE = 0.05  # of the highest phonon; interpolation alone makes acoustic ones unstable by less
_LISTED_TOLERANCE = 0.05  # of Tc; a listed q is often a commensurate one, chosen near the softest
_CLIMBS = 3  # steps towards a softer wave vector, each half the last


class CheckedTransition(NamedTuple):
    transition: Transition
    on_finer_mesh: float | None  # Tc in eV at the same q; 0 if there is none, and None if it was not sought


def find_tc(dynamics: Dynamics, q: Array | Mesh, start: float, *, mesh_check: bool = True) -> Transition:
    """The highest temperature, in eV, at which a phonon with q ≠ 0 softens to zero, and that phonon.

    dynamics: the force constants, and the electrons that soften them.
    q: reduced wave vectors, (n, 3), or a Mesh.
    start: where the search begins, in eV.
    mesh_check: find it again on a finer k mesh, and try the wave vectors beside the soft one.

    The result's `temperature` is None if all are stable down to 10 K. It warns if either mesh moves it, or if another
    phonon is unstable already.
    """
    return checked_tc(dynamics, q, start, mesh_check).transition


def checked_tc(dynamics: Dynamics, q: Array | Mesh, start: float, mesh_check: bool) -> CheckedTransition:
    """The transition of `find_tc`, with the temperature that a finer mesh gives."""
    if not is_off_centre(points_of(q)).any():
        raise InputError("q: a transition is sought at q ≠ 0. List such a wave vector.")
    with unwatched():
        tc, mode = transition = search_tc(dynamics, q, start)
        energies = dynamics.energies(q, tc * JUST_ABOVE if tc else min(start, COLDEST))
        warn_if_rigid_unstable(points_of(q), energies)
        _check_zone_centre(dynamics, tc or start)
        if tc is None:
            _warn_of_none(dynamics, start)
        elif tc > _IMPLAUSIBLE:
            warn(
                f"A transition at {tc / KELVIN:.4g} K is above any melting point. If the force constants hold χ "
                "already, as those of a DFT run do, it is counted twice: set bare = false."
            )
        if not mesh_check:
            if tc:
                warn_if_doubtful(dynamics.response, tc)
            return CheckedTransition(transition, None)

        announce("Mesh check", 0, "the transition on a finer mesh")
        finer = replace(dynamics, response=dynamics.response.finer)
        again = search_tc(finer, mode.q, tc or start).temperature or 0.0
        if again and not tc:
            warn_of_changes(dynamics.response, again, [f"tc_K from none to {again / KELVIN:.4g}"])
        elif tc and (change := abs(again / tc - 1)) > TOLERANCE:
            warn_of_changes(dynamics.response, tc, [f"tc_K by {percent(change)}"])
        else:  # on a mesh that is too coarse, the neighbours would differ by its noise
            _check_neighbours(dynamics, q, mode.q, tc or _coldest_resolved(dynamics, start))
    return CheckedTransition(transition, again)


def _coldest_resolved(dynamics: Dynamics, start: float) -> float:
    """In eV, the temperature down to which the k mesh can be trusted."""
    return max(level_step(dynamics.response, max(start, COLDEST)) / DOUBTFUL_STEP, COLDEST)


def _warn_of_none(dynamics: Dynamics, start: float) -> None:
    resolved = _coldest_resolved(dynamics, start)
    doubt = f" The mesh resolves only about {resolved / KELVIN:.0f} K, so a colder transition may be missed."
    warn(
        f"No phonon at these wave vectors turns soft above {COLDEST / KELVIN:g} K."
        + (doubt if resolved > COLDEST else "")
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
    matrix = np.add(*dynamics.parts(np.zeros(3), temperature))[0]
    energies = signed_energies(np.linalg.eigvalsh(optical.T @ matrix @ optical))
    if len(energies) and energies[0] < -_NEGLIGIBLE * np.abs(energies).max():
        warn(
            f"At {temperature / KELVIN:.4g} K an optical phonon at q = 0 is unstable, at {1e3 * energies[0]:.3g} meV. "
            "So the crystal distorts within its cell first, which the search for Tc leaves out."
        )


def _check_neighbours(dynamics: Dynamics, q: Array | Mesh, soft_q: Array, tc: float) -> None:
    """Warn if a wave vector that the search did not have, beside the soft one, orders above `tc`."""
    mesh = q if isinstance(q, Mesh) else dynamics.response.mesh
    counts = np.array(mesh.shape)
    if isinstance(q, Mesh):
        strides, tolerance = np.full(3, 0.5), TOLERANCE
        cure = "Use a finer mesh of q, or list that one."
    else:
        strides, tolerance = np.maximum(np.rint(counts / 24), 1), _LISTED_TOLERANCE  # on the k mesh, which is cheaper
        cure = 'List that one too, or set q = "all".'
    hops = (mesh.axes @ dynamics.response.model.hamiltonian.cells.T).any(axis=1)
    steps = (mesh.axes * (strides / counts)[:, None])[hops]
    warmer, centre = tc * (1 + tolerance), soft_q
    for _ in range(_CLIMBS):
        is_own_opposite = dynamics.response.model.is_real and not is_off_centre(2 * centre[None])[0]
        # There q − s is −(q + s), which has the same phonons.
        offsets = steps if is_own_opposite else np.vstack([steps, -steps])
        mode = softest(dynamics, np.vstack([centre, centre + offsets]), warmer)
        if mode.square <= 0 or np.array_equal(mode.q, centre):
            break
        centre, steps = mode.q, steps / 2  # softer, but not yet unstable
    if mode.square > 0:
        return
    higher = search_tc(dynamics, mode.q, warmer).temperature
    warn(
        f"The wave vectors miss the softest phonon: that at q = {mode.q.round(4).tolist()} vanishes at "
        f"{(higher or tc) / KELVIN:.4g} K already. {cure}"
    )


def calibrated(dynamics: Dynamics, q: Array | Mesh, temperature: float, *, mesh_check: bool = True) -> Dynamics:
    """The dynamics with χ scaled so that the first phonon vanishes at this temperature, in eV.

    q: reduced wave vectors, (n, 3), or a Mesh.
    mesh_check: find the factor again on a finer k mesh, and warn if it moves.
    """
    return checked_calibration(dynamics, q, temperature, mesh_check)[0]


def checked_calibration(
    dynamics: Dynamics, q: Array | Mesh, temperature: float, mesh_check: bool
) -> tuple[Dynamics, float | None]:
    """The dynamics of `calibrated`, and the factor on a finer mesh if that was sought."""
    with unwatched():
        scale, critical = _critical_scale(dynamics, q, temperature)
        scaled = replace(dynamics, scale=scale)
        if softest(scaled, critical, 1.05 * temperature).square < 0:
            raise ConvergenceError(
                f"calibrate: at {temperature / KELVIN:.4g} K the response grows on warming, so the crystal would "
                "order at a higher temperature. The mesh is probably too coarse for this one; use a finer mesh."
            )
        if not 0.5 < scale < 2:
            warn(f"The calibration scales χ by {scale:.3g}, so the coupling and the force constants hardly fit it.")
        if not mesh_check:
            warn_if_doubtful(dynamics.response, temperature)
            return scaled, None
        again = _critical_scale(replace(dynamics, response=dynamics.response.finer), critical, temperature)[0]
    if (change := abs(again / scale - 1)) > TOLERANCE:
        warn_of_changes(dynamics.response, temperature, [f"chi_scale by {percent(change)}"])
    return scaled, again


def _critical_scale(dynamics: Dynamics, q: Array | Mesh, temperature: float) -> tuple[float, Array]:
    """The least factor of χ that makes a phonon vanish, and that phonon's q."""
    rigid, chi = replace(dynamics, scale=1.0).parts(q, temperature)
    points = points_of(q)
    away = is_off_centre(points)
    # C + sχ is singular where −1/s is an eigenvalue of C⁻¹χ.
    ratios = np.linalg.eigvals(np.linalg.pinv(rigid[away], 1e-10, hermitian=True) @ chi[away]).real
    if ratios.min(initial=0) > -1e-3:
        raise InputError("calibrate: the electrons soften no phonon at these wave vectors. List others.")
    return float(-1 / ratios.min()), points[away][ratios.min(axis=1).argmin()]
