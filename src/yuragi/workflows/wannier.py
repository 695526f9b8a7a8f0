"""From a crystal to a tight-binding model: relax it, make Wannier functions, and compare with the DFT bands."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import warn
from yuragi.first_principles.espresso import Espresso
from yuragi.first_principles.relaxation import Relaxation, Relaxed
from yuragi.first_principles.wannier import Wannierised, trial_lines, wannierise
from yuragi.first_principles.windows import Window, require_ascending
from yuragi.formats.wannier90 import read_wannier90
from yuragi.models.mesh import Mesh
from yuragi.models.structure import Structure
from yuragi.models.symmetry_search import WANNIER_NOISE
from yuragi.models.tight_binding import TightBinding
from yuragi.models.written_out import as_names, split_name
from yuragi.models.zone import KPath, periodic_axes, zone_path
from yuragi.numerics.limits import require_all
from yuragi.steps import HERE, Scheduler

DFT_PATH_POINTS = 36

_NEAR_FERMI_LEVEL = 0.6  # eV; states this near are always compared, even outside the frozen window
_FAITHFUL = 0.05  # eV; a model whose rms distance from the DFT bands is larger draws a warning
_OFF_MESH = 0.05  # of a step; a point that is nearer to the Wannier mesh counts as on it
_ACCURACY = 1e-5  # Ry, of the DFT bands that are only compared with
# Spread evenly over the zone and on no mesh, since the three steps are irrational.
_GENERAL_POINTS = np.arange(1, 9)[:, None] * np.sqrt([2, 3, 5]) % 1


class WannierFit(NamedTuple):
    """How the model of one spin was made, and how well it follows the DFT bands between the points of its mesh."""

    outer_window: Window  # eV from the Fermi level
    frozen_window: Window | None  # likewise
    band_error: float  # eV; the rms distance from the model's states to the nearest DFT ones
    largest_band_error: float  # eV
    spreads: list[float]  # Å², of each function
    largest_imaginary_hopping: float  # eV


class PathComparison(NamedTuple):
    """Both kinds of bands along the standard path, in eV from the Fermi level."""

    dft_path: KPath
    dft_energies: Array  # (spin, point, band)
    model_path: KPath  # the same, with more points
    model_energies: Array  # (spin, point, band)


@dataclass(frozen=True, eq=False)
class WannierElectrons:
    """What `electrons_from_atoms` makes."""

    models: list[TightBinding]  # one, or up and down; they have no `electrons` yet
    fermi_level: float  # eV; the engine's, on the scale of the models' energies
    fits: list[WannierFit]  # one for each model
    overlaps: str  # who computed them: "yuragi" or "pw2wannier90.x"
    comparison: PathComparison | None  # None if no path was asked for
    relaxed: Relaxed | None  # None if no relaxation was asked for


class _DftBands(NamedTuple):
    k: Array  # (k, 3), reduced
    energies: Array  # (spin, k, band), eV


def electrons_from_atoms(
    engine: Espresso,
    structure: Structure,
    orbitals: Sequence[str],
    *,
    mesh: Sequence[int] | None = None,
    bands: int | None = None,
    outer: Window | None = None,
    frozen: Window | None = None,
    stock: bool = False,
    path_points: int = DFT_PATH_POINTS,
    relaxation: Relaxation | None = None,
    scheduler: Scheduler = HERE,
) -> WannierElectrons:
    """The Wannier model of a crystal, or those of both spins if the engine has `spins`, and their errors.

    engine: Quantum ESPRESSO, set up for this structure.
    structure: the crystal.
    orbitals: to project on, like ["Cu:dx2-y2", "O:p"].
    mesh, bands, outer, frozen, stock: as for `wannierise`.
    path_points: about how many DFT points along the standard path to compare with; 0 for none.
    relaxation: if given, the models are those of the relaxed crystal.
    scheduler: for the points of a relaxation by scan.

    It warns of a model that lies far from the DFT bands or has lost symmetry. The hoppings keep their noise, so find
    their symmetry with a tolerance of a few meV.
    """
    check_electrons_from_atoms(engine, structure, orbitals, mesh=mesh, relaxation=relaxation)
    require_ascending(outer, frozen)  # before the relaxation, which takes long
    relaxed = None
    if relaxation:
        relaxed = relaxation.run(engine, structure, scheduler=scheduler)
        # An engine returns no names of a file, by which the orbitals may go.
        structure = replace(relaxed.last.structure, aliases=structure.aliases)

    spins = [0] if engine.spins is None else [0, 1]
    functions = [
        wannierise(
            engine, structure, orbitals, mesh=mesh, bands=bands, outer=outer, frozen=frozen, spin=spin, stock=stock
        )
        for spin in spins
    ]
    names = _site_by_site(structure, orbitals)
    models = [
        read_wannier90(of_spin.seedname, orbitals=names, structure=structure, check_spinors=False)
        for of_spin in functions
    ]

    ground = functions[0].ground
    solved = [_DftBands(ground.k, ground.bands)]
    comparison = None
    if path_points:
        on_path, comparison = _along_the_path(engine, functions, models, path_points)
        solved.append(on_path)
    reference = _between_mesh_points(engine, functions, solved)
    fits = [_fit(functions[spin], models[spin], reference.k, reference.energies[spin]) for spin in spins]
    warn("The engine's cutoff and meshes were not checked, and a Wannier model depends on its windows. Sweep them.")
    return WannierElectrons(models, ground.fermi_level, fits, functions[0].route, comparison, relaxed)


def check_electrons_from_atoms(
    engine: Espresso,
    structure: Structure,
    orbitals: Sequence[str],
    *,
    mesh: Sequence[int] | None = None,
    relaxation: Relaxation | None = None,
) -> None:
    """Refuse what `electrons_from_atoms` could not do, as far as that is known before any engine runs."""
    trial_lines(engine, structure, orbitals)
    if relaxation:
        relaxation.check(structure)
    # The states on the whole Wannier mesh cost about as much as a ground state on it.
    on_wannier_mesh = replace(engine, mesh=Mesh(tuple(mesh or engine.mesh)).shape)
    require_all([engine.cost(structure, relaxation.runs if relaxation else 1), on_wannier_mesh.cost(structure)])


def _site_by_site(structure: Structure, orbitals: Sequence[str]) -> list[str]:
    """The same names, with one for each site where a label stands for several. Wannier90's reader needs that."""
    names = []
    for name in as_names(orbitals):
        label, harmonics = split_name(name)
        sites = structure.sites_named(label)
        labels = [structure.labels[site] for site in sites] if len(sites) > 1 else [label]
        names += [f"{site_label}:{harmonic}" for site_label in labels for harmonic in harmonics]
    return names


def _bands_in_reach(functions: list[Wannierised]) -> int:
    """How many DFT bands reach into or below the outer window of either spin."""
    return max(of_spin.bands for of_spin in functions)


def _dft_bands(engine: Espresso, functions: list[Wannierised], k: Array) -> _DftBands:
    run = engine.bands(functions[0].ground, k, _bands_in_reach(functions) + 1, accuracy=_ACCURACY)
    return _DftBands(k, run.bands)


def _along_the_path(
    engine: Espresso, functions: list[Wannierised], models: list[TightBinding], count: int
) -> tuple[_DftBands, PathComparison]:
    """The DFT bands at the distinct points of the standard path, and both kinds of bands along it."""
    structure = models[0].structure
    axes = periodic_axes(models[0])
    dft_path = zone_path(structure, axes, count=count)
    model_path = zone_path(structure, axes)
    # A corner ends one leg and starts the next, and is solved once.
    distinct, places = np.unique(dft_path.points.round(9), axis=0, return_inverse=True)
    dft = _dft_bands(engine, functions, distinct)

    fermi_level = functions[0].ground.fermi_level
    model_energies = np.array([model.energies(model_path.points) for model in models])
    return dft, PathComparison(
        dft_path, dft.energies[:, places] - fermi_level, model_path, model_energies - fermi_level
    )


def _between_mesh_points(engine: Espresso, functions: list[Wannierised], solved: list[_DftBands]) -> _DftBands:
    """The DFT bands that test a model: those already solved off its mesh, and more if they are few.

    On its own mesh a Wannier model has the DFT bands by construction.
    """
    mesh = np.array(functions[0].mesh)
    parts = []
    for k, energies in solved:
        steps = k * mesh
        is_between = np.abs(steps - np.rint(steps)).max(axis=1) > _OFF_MESH
        parts.append(_DftBands(k[is_between], energies[:, is_between]))
    if sum(len(part.k) for part in parts) < len(_GENERAL_POINTS):
        parts.append(_dft_bands(engine, functions, _GENERAL_POINTS * (mesh > 1)))  # a vacuum has no dispersion to test
    count = min(_bands_in_reach(functions), *(part.energies.shape[2] for part in parts))
    return _DftBands(np.vstack([part.k for part in parts]), np.hstack([part.energies[..., :count] for part in parts]))


def _fit(functions: Wannierised, model: TightBinding, k: Array, dft_energies: Array) -> WannierFit:
    """Hold the model of one spin against its DFT bands, (k, band) in eV, and warn if it is poor.

    The states that count are the model's in the frozen window or near the Fermi level; or all, if there are none.
    """
    energies = model.energies(k)  # (k, band)
    distances = np.abs(energies[..., None] - dft_energies[:, None]).min(axis=2)  # to the nearest DFT state

    low, high = functions.frozen or (0.0, 0.0)
    from_fermi_level = energies - functions.ground.fermi_level
    counts = (from_fermi_level > min(low, -_NEAR_FERMI_LEVEL)) & (from_fermi_level < max(high, _NEAR_FERMI_LEVEL))
    counts &= energies < dft_energies[:, -1:]  # the partner of a higher state may not have been solved for
    if counts.any():
        distances = distances[counts]

    error = float(np.sqrt(np.mean(distances**2)))
    if error > _FAITHFUL:
        warn(f"The Wannier model lies {1e3 * error:.0f} meV (rms) from the DFT bands. Use a finer `wannier_mesh`.")
    imaginary = float(np.abs(model.hoppings.imag).max())
    if imaginary > WANNIER_NOISE:
        warn(
            f"Hoppings are up to {1e3 * imaginary:.0f} meV from real, so the functions lost symmetry. Change the "
            "windows."
        )
    return WannierFit(functions.outer, functions.frozen, error, float(distances.max()), functions.spreads, imaginary)
