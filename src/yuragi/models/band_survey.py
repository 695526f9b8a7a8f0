"""The free electrons of a model in one result: bands, their edges, density of states, μ and Fermi surface."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.models.arguments import as_wave_vectors, check_temperature, require_above_zero, require_kind
from yuragi.models.band_structure import (
    FERMI_GRID,
    MeshBands,
    bands,
    default_mesh,
    edges_cost,
    fermi_lines,
    mesh_cost,
    seconds_per_point,
    seconds_per_sum,
)
from yuragi.models.fermi_level import FermiLevel, fermi_level
from yuragi.models.mesh import Mesh, MeshLike, as_mesh
from yuragi.models.tight_binding import TightBinding
from yuragi.models.zone import PATH_POINTS, Corner, KPath, Plane, as_corners, band_path, padded, periodic_axes
from yuragi.numerics.limits import Cost, require_all
from yuragi.units import KELVIN

DEFAULT_TEMPERATURE = 100 * KELVIN  # eV


class BandsAt(NamedTuple):
    """The bands at some wave vectors. Degenerate ones share their weights equally."""

    k: Array  # (k, 3), reduced
    energies: Array  # (k, band), eV, ascending
    weights: Array  # (k, band, orbital), which sum to 1 over the orbitals

    @classmethod
    def of(cls, model: TightBinding, k: Array) -> "BandsAt":
        return cls(k, *bands(model.hamiltonian(k)))


class FermiLine(NamedTuple):
    """Where one band meets μ in a plane."""

    band: int
    k: Array  # (point, 3), reduced, in their order along the line


@dataclass(frozen=True, eq=False)
class BandSurvey:
    """What `survey_bands` finds. Densities and occupations count both spins, unless it was told of one."""

    mesh: Mesh  # of the density of states and of μ
    edges: Array  # (band, 2), eV: the bottom and the top of each band, over the whole zone
    path: KPath
    on_path: BandsAt
    at_kpoints: BandsAt | None  # None if there were none
    dos_energies: Array  # (energy,), eV
    dos: Array  # (energy, orbital), states per eV and cell
    broadening: float  # eV; σ of the Gaussian on each level
    fermi_level: FermiLevel | None  # None if the model has no `electrons`
    fermi_surface: tuple[FermiLine, ...]  # in the planes of `fermi_planes`

    @property
    def bandwidth(self) -> float:
        """From the bottom of the lowest band to the top of the highest, in eV."""
        return float(np.ptp(self.edges))


def survey_bands(
    model: TightBinding,
    mesh: MeshLike | None = None,
    *,
    temperature: float = DEFAULT_TEMPERATURE,
    broadening: float | None = None,
    corners: Sequence[Corner] | None = None,
    kpoints: Sequence[Sequence[float]] | Array | None = None,
    one_spin: bool = False,
) -> BandSurvey:
    """The bands and the density of states of a model; and μ and the Fermi surface, if it has `electrons`.

    model: it is taken as it is, and not symmetrised.
    mesh: for the density of states and μ; by default as fine as about a second allows.
    temperature: for μ, in eV.
    broadening: σ of the Gaussian on each level, in eV; by default the least that hides the mesh.
    corners: of the path, each a label and a reduced wave vector; by default the standard ones.
    kpoints: further reduced wave vectors, of up to three components each.
    one_spin: the model is one spin of a magnet, whose densities and occupations are given for that spin alone. Its
        `electrons` count two spins like those of any model, and so are twice those of its own.

    It warns if the mesh is too coarse for μ, for the density of states, for the broadening or for the hoppings.
    """
    require_kind("model", model, TightBinding, "a TightBinding, such as `ElectronLattice.orthogonal()`")
    check_temperature(temperature)
    if broadening is not None:
        require_above_zero("broadening", broadening, "eV")
    mesh = default_mesh(model) if mesh is None else as_mesh(mesh)
    k = as_wave_vectors("kpoints", [] if kpoints is None else kpoints)
    corners = as_corners(corners)
    require_dispersion(model, corners)
    require_all(survey_costs(model, mesh, corner_count=len(corners or ()), kpoint_count=len(k)))

    on_mesh = MeshBands.of(model, mesh)
    edges = on_mesh.edges()
    level = None
    if model.electrons is not None:
        level = fermi_level(on_mesh, temperature, broadening=broadening, edges=edges)
        broadening = level.broadening
    broadening = broadening or on_mesh.resolution
    dos_energies, dos = on_mesh.density_of_states(broadening)
    if one_spin:
        dos = dos / 2
        level = level and _of_one_spin(level)

    path = band_path(model, corners)
    return BandSurvey(
        mesh=mesh,
        edges=edges,
        path=path,
        on_path=BandsAt.of(model, path.points),
        at_kpoints=BandsAt.of(model, k) if len(k) else None,
        dos_energies=dos_energies,
        dos=dos,
        broadening=broadening,
        fermi_level=level,
        fermi_surface=_fermi_surface(model, level.mu) if level else (),
    )


def _of_one_spin(level: FermiLevel) -> FermiLevel:
    return replace(level, occupations=level.occupations / 2, dos=level.dos / 2, dos_error=level.dos_error / 2)


def fermi_planes(model: TightBinding) -> list[Plane]:
    """The plane through Γ and, for a crystal, the parallel one at the zone boundary."""
    central = Plane(model)
    if len(periodic_axes(model)) < 3:
        return [central]
    return [central, Plane(model, central.zone_height)]


def _fermi_surface(model: TightBinding, mu: float) -> tuple[FermiLine, ...]:
    return tuple(
        FermiLine(band, plane.reduced(line)) for plane in fermi_planes(model) for band, line in fermi_lines(plane, mu)
    )


def require_dispersion(model: TightBinding, corners: Sequence[Corner] | None) -> None:
    """Refuse a path that has no length, as measured within the model's layer or chain."""
    if not corners:
        return
    extent = np.ptp([padded(k) for _, k in corners], axis=0)  # (3,), reduced
    if not extent[periodic_axes(model)].any():
        raise InputError("path: its corners do not differ along any direction in which electrons hop.")


def survey_costs(model: TightBinding, mesh: Mesh, *, corner_count: int = 0, kpoint_count: int = 0) -> list[Cost]:
    """The stages of `survey_bands`, with a path of so many corners and so many further wave vectors."""
    size = model.size
    seconds_each = seconds_per_point(model) + seconds_per_sum(model)  # at a wave vector that lies on no mesh
    drawn = PATH_POINTS + 2 * corner_count
    costs = [
        mesh_cost(model, mesh),
        edges_cost(model),
        Cost(f"path: drawing {drawn} points", "Use fewer corners.", 90.0 * drawn * size**2, drawn * seconds_each),
    ]
    if kpoint_count:
        # In a job, each energy and weight becomes a number of Python's, and a line of result.json.
        numbers = kpoint_count * (size**2 + size + 3)
        memory = 2500.0 * kpoint_count + 330.0 * numbers
        seconds = kpoint_count * (seconds_each + 1e-4) + 8e-6 * numbers
        costs.append(Cost(f"kpoints: a list of {kpoint_count}", "Give fewer.", memory, seconds))
    if model.electrons is not None:
        seconds = 4 * FERMI_GRID**2 * seconds_each  # two planes, and both again for the report
        costs.append(Cost(f"model: the Fermi surface of {size} bands", "Leave out `electrons`.", 1e8, seconds))
    return costs
