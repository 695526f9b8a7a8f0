"""A density wave from start to end: the electrons' response, the soft phonons, the transition and the ordered phase."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.cdw.distortion import Distortion
from yuragi.cdw.mesh_check import MeshConvergence, check_mesh, doubt_mesh
from yuragi.cdw.ordered_checks import CheckedOrder, checked_order
from yuragi.cdw.ordered_spectra import OrderedSpectra, spectra_of
from yuragi.cdw.replay import Replay
from yuragi.cdw.scan import EffectiveForces, OnPath, OnPoints, Peaks, Scan
from yuragi.cdw.study_costs import DRAWN_PATH_POINTS, SOLVED_PATH_POINTS, study_costs
from yuragi.cdw.study_settings import CdwSettings
from yuragi.cdw.transition import Calibration, CheckedTransition, checked_tc, find_calibration
from yuragi.errors import ConvergenceError
from yuragi.models.mesh import Mesh
from yuragi.models.zone import KPath, spanned_axes, zone_path
from yuragi.numerics.limits import require_all
from yuragi.response.crystal import Crystal, ShortRange
from yuragi.response.dynamics import Dynamics
from yuragi.response.susceptibility import Response
from yuragi.steps import HERE, Scheduler

_AROUND_TC = np.linspace(0.4, 2.2, 19)  # T/Tc, at which the soft phonon is taken if no temperatures are given


class Cooling(NamedTuple):
    """The phonons of the undistorted crystal against temperature."""

    q: Array  # reduced, (q, 3)
    temperatures: Array  # (temperature,), eV
    phonons: Array  # (q, temperature, 3n), eV


@dataclass(frozen=True, eq=False)
class CdwStudy:
    """What `study_cdw` found. A part that was not asked for, or that the crystal cannot give, is None."""

    short_range: ShortRange | None = None  # the force constants to which χ is added, and the fit of their springs
    calibration: Calibration | None = None
    mu: float | None = None  # the chemical potential, eV
    listed: OnPoints | None = None  # at the listed q
    d2: Array | None = None  # the second-order term of Slater-Koster bonds there, (q, 3n, 3n), eV/Å²
    zone: OnPoints | None = None  # at every point of the mesh
    forces: EffectiveForces | None = None  # from χ on the zone
    path: OnPath | None = None
    peaks: Peaks | None = None  # among the listed q; or else on the zone, or else on the path
    transition: CheckedTransition | None = None  # sought on the zone; or else among the listed q, or else on the path
    cooling: Cooling | None = None
    convergence: MeshConvergence | None = None
    ordered: CheckedOrder | None = None
    ordered_spectra: OrderedSpectra | None = None


def study_cdw(crystal: Crystal, settings: CdwSettings, *, scheduler: Scheduler = HERE) -> CdwStudy:
    """All that the `cdw` task gives, with the same checks and warnings. It is mean-field theory, with fixed bands.

    crystal: the electrons, the force constants, or both.
    settings: the mesh, the temperature, the wave vectors, and what else to compute.
    scheduler: keeps the tables, the search for Tc and the relaxations, so that they go on after a kill.

    A ConvergenceError has the parts that were finished as its `reached`.
    """
    settings.check(crystal)
    require_all(study_costs(crystal, settings))
    finished = CdwStudy()
    try:
        for grown in _stages(crystal, settings, scheduler):
            finished = grown
    except ConvergenceError as error:
        raise ConvergenceError(str(error), finished) from None
    return finished


def _stages(crystal: Crystal, settings: CdwSettings, scheduler: Scheduler) -> Iterator[CdwStudy]:
    """The study, each time that it has grown."""
    study = CdwStudy(crystal.short_range(settings.mesh) if crystal.phonons else None)
    scan = Scan.of(crystal, study.short_range, settings.mesh, settings.temperature or 0.0, settings.bands)
    path = _path(scan, settings)
    candidates = _candidates(settings, path)
    yield study

    if scan.dynamics and settings.calibrate:
        host = _of_host(crystal, scan.dynamics)
        calibration = find_calibration(host, candidates, settings.calibrate, mesh_check=settings.mesh_check)
        scan = replace(scan, dynamics=replace(scan.dynamics, scale=calibration.scale))
        study = replace(study, calibration=calibration)

    study = _with_tables(study, scan, settings, path, scheduler)
    peaks = scan.peaks(_foremost(study), has_zone=study.zone is not None)
    study = replace(study, peaks=peaks)
    focus = peaks.focus
    yield study

    if scan.dynamics and settings.find_tc:
        start = scan.temperature
        transition = checked_tc(scan.dynamics, candidates, start, mesh_check=settings.mesh_check, scheduler=scheduler)
        study = replace(study, transition=transition)
        focus = transition.mode.q
    study = replace(study, cooling=_cooling(scan.dynamics, settings, study.transition, focus))
    study = replace(study, convergence=_convergence(scan, settings, peaks, focus))
    yield study

    if scan.dynamics and settings.ordered:
        scan.dynamics.response.forget()  # the supercell needs the room
        asked = settings.ordered
        distortion = Distortion(scan.dynamics, asked.supercell, scan.temperature, exact=asked.exact)
        ordered = checked_order(
            distortion, asked.random_starts, asked.seed, settings.listed, settings.mesh_check, peaks.focus, scheduler
        )
        yield replace(study, ordered=ordered, ordered_spectra=spectra_of(ordered.order))


def _path(scan: Scan, settings: CdwSettings) -> KPath | None:
    """Through the given corners; or for the whole zone, the standard one of the directions that the model spans."""
    if not (settings.path or settings.has_zone):
        return None
    model = scan.response.model.hamiltonian if scan.response else scan.short
    assert model is not None  # a crystal has electrons or force constants
    count = SOLVED_PATH_POINTS if scan.response and not settings.has_zone else DRAWN_PATH_POINTS
    return zone_path(scan.crystal.structure, spanned_axes(model.cells), settings.corners, count)


def _candidates(settings: CdwSettings, path: KPath | None) -> Array | Mesh:
    """Where the instability is sought."""
    if settings.has_zone and settings.mesh:
        return settings.mesh
    if path and not len(settings.listed):
        return path.points
    return settings.listed


def _of_host(crystal: Crystal, dynamics: Dynamics) -> Dynamics:
    """The dynamics of the pure crystal, whose calibration an alloy keeps."""
    if crystal.host is None or crystal.host is crystal.model:
        return dynamics
    return replace(dynamics, response=Response(crystal.host, dynamics.response.mesh))


def _with_tables(
    study: CdwStudy, scan: Scan, settings: CdwSettings, path: KPath | None, scheduler: Scheduler
) -> CdwStudy:
    """With μ, and the results on the listed q, the zone and the path."""
    response = scan.response
    evaluate: Callable[[Array | Mesh], OnPoints] = scan.at
    if response:  # only the electrons take long enough to be kept
        study = replace(study, mu=response.mu(scan.temperature))
        identity = scan.short, scan.crystal.masses, scan.temperature, settings.listed, list(settings.chi0_bands)
        evaluate = partial(Replay(scheduler, "tables", OnPoints, scan.dynamics or response, *identity), scan.at)

    if len(settings.listed):
        study = replace(study, listed=evaluate(settings.listed), d2=scan.second_order(settings.listed))
    if path is None:
        return study
    if response is None or not settings.has_zone:
        return replace(study, path=scan.along(path))
    zone = evaluate(response.mesh)
    forces = None if zone.chi is None else scan.effective_forces(response.mesh, zone.chi)
    return replace(study, zone=zone, forces=forces, path=scan.along_from_zone(path, response.mesh, zone))


def _foremost(study: CdwStudy) -> OnPoints:
    """The table in which the peaks are sought."""
    if table := study.listed or study.zone:
        return table
    assert study.path is not None  # settings with no q and no path ask for the zone
    return study.path.values


def _cooling(
    dynamics: Dynamics | None, settings: CdwSettings, transition: CheckedTransition | None, focus: Array
) -> Cooling | None:
    """At the given temperatures and the listed q. By default, around Tc and at the q that matters most."""
    if dynamics is None:
        return None
    points = focus[None]
    if len(settings.temperatures):
        temperatures = np.array(settings.temperatures)
        if len(settings.listed):
            points = settings.listed
    elif transition and transition.temperature:
        temperatures = transition.temperature * _AROUND_TC
    else:
        return None
    energies = [[dynamics.energies(q, T, mesh_check=False)[0] for T in temperatures] for q in points]
    return Cooling(points, temperatures, np.array(energies))


def _convergence(scan: Scan, settings: CdwSettings, peaks: Peaks, focus: Array) -> MeshConvergence | None:
    """At the study's temperature, and at the coldest of its `temperatures`."""
    if scan.response is None or peaks.chi0 is None:
        return None
    coldest = min([scan.temperature, *settings.temperatures])
    if not settings.mesh_check:
        return doubt_mesh(scan.response, scan.temperature, coldest)
    # The peak of χ₀ is where the mesh is likeliest to have made one up.
    points = np.vstack([focus, peaks.chi0.q, settings.listed])
    has_list = len(settings.listed) > 0
    return check_mesh(
        scan.response, scan.dynamics, points, scan.temperature, coldest, scan.bands, with_nesting=has_list
    )
