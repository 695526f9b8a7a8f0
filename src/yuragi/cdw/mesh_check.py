"""What a finer k mesh changes in the response and the phonons, at the wave vectors that matter most."""

from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import warn
from yuragi.models.mesh import Mesh
from yuragi.models.mesh_check import MeshCheck, relative_change
from yuragi.progress import announce
from yuragi.response.dynamics import Dynamics
from yuragi.response.resolution import (
    TOLERANCE,
    check_against_finer,
    is_resolved,
    level_step,
    warn_if_doubtful,
    warn_of_changes,
)
from yuragi.response.susceptibility import Response
from yuragi.units import KELVIN

_MOST_POINTS = 4  # wave vectors that are checked
_PHONON_TOLERANCE = 0.02  # of the highest phonon
_NESTING_TOLERANCE = 0.1  # it lives on the lines where two Fermi surfaces cross, and so converges last
_NO_NESTING = 1e-3  # 1/eV²; changes are measured against no less, as in an insulator
_HOPELESS_STEP = 60.0  # Δ/T from which two meshes agree only by chance


class OnBothMeshes(NamedTuple):
    """At one q. Each array has the value on the response's own mesh first, and that on the finer one second."""

    q: Array
    chi0: Array  # (2,), 1/eV
    nesting: Array  # (2,), 1/eV²
    chi: Array | None  # its eigenvalues, (2, 3n), eV/Å²
    phonons: Array | None  # (2, 3n), eV

    @property
    def phonon_error(self) -> float:
        """In eV."""
        return 0.0 if self.phonons is None else float(np.abs(self.phonons[1] - self.phonons[0]).max())


class MeshConvergence(NamedTuple):
    """How well the mesh of k resolves the temperature. Without `mesh_check`, only the first two fields are set."""

    mesh: Mesh
    level_step: float  # the largest step of a band between its points at the Fermi level, over kT
    finer_mesh: Mesh | None = None
    finer_mu: float | None = None  # eV
    tried: tuple[OnBothMeshes, ...] = ()  # the wave vector that matters most comes first
    phonon_error: float | None = None  # eV, the largest change of a phonon that χ softens
    coldest_phonon_error: float | None = None  # the same at the coldest of `temperatures`, if that needed a check


def doubt_mesh(response: Response, temperature: float, coldest: float) -> MeshConvergence:
    """What can be said with no finer mesh. The temperatures are those of `check_mesh`."""
    warn_if_doubtful(response, coldest)
    return MeshConvergence(response.mesh, level_step(response, temperature) / temperature)


def check_mesh(
    response: Response,
    dynamics: Dynamics | None,
    points: Array,
    temperature: float,
    coldest: float,
    bands: Array | slice,
    *,
    with_nesting: bool,
) -> MeshConvergence:
    """χ₀, χ and the phonons on the mesh and on a finer one. It warns of what moves.

    dynamics: with the same response, if χ softens the phonons.
    points: reduced wave vectors, (n, 3), the most important first. The others are tried only while the answer is open.
    temperature, coldest: in eV; that of the results, and the lowest at which the phonons were taken.
    bands: those of χ₀ and the nesting function.
    with_nesting: warn of the nesting function too.
    """
    announce("Mesh check", 0, "on a finer mesh")
    distinct = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
    tried = _try_points(response, dynamics, distinct, temperature, bands, with_nesting)
    phonon_error = max(values.phonon_error for values in tried) if dynamics else None
    coldest_error = None
    if coldest < temperature and not is_resolved(response, coldest):
        coldest_error = _try_points(response, dynamics, points[:1], coldest, bands, with_nesting=False)[0].phonon_error
    step = level_step(response, temperature) / temperature
    finer_mu = response.finer.mu(temperature)
    return MeshConvergence(
        response.mesh, step, response.finer_mesh, finer_mu, tuple(tried), phonon_error, coldest_error
    )


def _try_points(
    response: Response,
    dynamics: Dynamics | None,
    points: Array,
    temperature: float,
    bands: Array | slice,
    with_nesting: bool,
) -> list[OnBothMeshes]:
    """Each in turn, until one is warned of."""
    tried = []
    count = 1 if is_resolved(response, temperature) else _MOST_POINTS
    for q in points[:count]:
        tried.append(_on_both_meshes(response, dynamics, q, temperature, bands))
        check = _compared(response, tried[-1])
        if check.changes:
            warn_of_changes(check, response, temperature)
            return tried

    ratio = level_step(response, temperature) / temperature
    if ratio > _HOPELESS_STEP:
        warn(
            f"The mesh is too coarse for this temperature: at {temperature / KELVIN:.4g} K the bands step by "
            f"{ratio:.0f} kT between its points, so {response.finer_mesh} may agree with it by chance."
        )
    elif with_nesting:
        _check_nesting(response, tried, temperature, bands)
    return tried


def _on_both_meshes(
    response: Response, dynamics: Dynamics | None, q: Array, temperature: float, bands: Array | slice
) -> OnBothMeshes:
    responses = response, response.finer
    chi0, nesting = np.transpose([one.bare(q, temperature, bands, mesh_check=False) for one in responses])
    chi = phonons = None
    if response.model.coupling:
        chi = np.linalg.eigvalsh([one.chi(q, temperature, mesh_check=False) for one in responses])
    if dynamics:
        phonons = np.array([one.energies(q, temperature, mesh_check=False)[0] for one in (dynamics, dynamics.finer)])
    return OnBothMeshes(q, chi0, nesting, chi, phonons)


def _compared(response: Response, values: OnBothMeshes) -> MeshCheck:
    check = check_against_finer(response)
    check.compare("chi0_per_eV", values.chi0[0], values.chi0[1], TOLERANCE)
    if values.chi is not None:
        check.compare("chi_eigenvalues_eV_per_A2", values.chi[0], values.chi[1], TOLERANCE)
    # A soft phonon is a small difference of large numbers, and may be wrong where χ is good to 1 %.
    if values.phonons is not None:
        check.compare("a phonon", values.phonons[0], values.phonons[1], _PHONON_TOLERANCE, in_meV=True)
    return check


def _check_nesting(response: Response, tried: list[OnBothMeshes], temperature: float, bands: Array | slice) -> None:
    # The mean of the nesting function over the zone is the square of the density of states.
    dos = response.occupied(temperature)[1][:, bands].sum(axis=1).mean()
    mean = max(dos**2, _NO_NESTING)
    worst = max(tried, key=lambda values: relative_change(values.nesting[0], values.nesting[1], mean))
    check = check_against_finer(response)
    check.compare("nesting_per_eV2", worst.nesting[0], worst.nesting[1], _NESTING_TOLERANCE, least=mean)
    check.warn_that("The nesting function needs a finer mesh than the other results:")
