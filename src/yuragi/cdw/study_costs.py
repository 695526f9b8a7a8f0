"""The stages of `study_cdw`, with their memory and time."""

from dataclasses import replace

import numpy as np

from yuragi.cdw.ordered_checks import order_cost
from yuragi.cdw.soft_modes import is_off_centre
from yuragi.cdw.study_settings import CdwSettings
from yuragi.numerics.limits import Cost
from yuragi.response.costs import Sizes, band_width, pole_count, poles_cost
from yuragi.response.crystal import Crystal, Screening

SOLVED_PATH_POINTS = 60  # of a path at whose points χ is computed one by one
DRAWN_PATH_POINTS = 300  # and of any other
_ROOT_STEPS = 20  # temperatures that the search for Tc tries at one q
_TC_PASSES = 3  # and at which it tries every q
_NEIGHBOURS = 8  # wave vectors that are tried beside the soft one


def study_costs(crystal: Crystal, settings: CdwSettings) -> list[Cost]:
    costs = [_results_cost(crystal, settings)]
    if crystal.model is None or settings.mesh is None or settings.temperature is None:
        return costs
    mesh = settings.mesh
    sizes = Sizes(crystal.model, mesh)
    costs.append(Cost(f"mesh: {mesh}", "Use a coarser one.", sizes.memory, sizes.bands_seconds))
    if crystal.screening:
        costs.append(_screening_cost(crystal, crystal.screening, sizes))
    if settings.has_zone:
        costs += _zone_costs(sizes, settings, min(settings.temperature, settings.calibrate or np.inf))
    else:
        costs.append(_list_cost(sizes, settings))
    if settings.find_tc:
        seconds = 3 * _ROOT_STEPS * sizes.sum_seconds + _NEIGHBOURS * sizes.wave_seconds
        costs.append(Cost(f"find_tc: the search on {mesh}", "Use a coarser mesh.", sizes.memory, seconds))
    if settings.mesh_check:
        costs.append(_check_cost(sizes, settings))
    if order := settings.ordered:
        costs.append(order_cost(crystal.model, mesh, order.supercell, order.random_starts, settings.mesh_check))
    return costs


def _passes(settings: CdwSettings) -> int:
    """At how many temperatures every q is solved."""
    passes = 1
    if settings.find_tc:
        passes += _TC_PASSES
    if settings.calibrate:
        passes += 1
    return passes


def _screening_cost(crystal: Crystal, run: Screening, sizes: Sizes) -> Cost:
    q_mesh = (crystal.phonons and crystal.phonons.mesh) or run.mesh
    poles = pole_count(band_width(sizes.model) / run.temperature)
    what = f"phonons.screening.mesh: χ on {run.mesh}"
    cost = Sizes(sizes.model, run.mesh).zone(q_mesh, poles, what, convolves=run.smearing == "fermi-dirac")
    return replace(cost, cure="Give the mesh of the run that made the force constants.")


def _zone_costs(sizes: Sizes, settings: CdwSettings, coldest: float) -> list[Cost]:
    """Of the poles of the Fermi function, of χ₀ and of χ."""
    mesh = sizes.mesh
    reach = band_width(sizes.model) / coldest
    what = f"mesh: χ on every q of {mesh}"
    costs = [poles_cost(reach), Cost(what, "Use a coarser mesh.", 0, 1e-7 * pole_count(reach) * mesh.size)]
    if sizes.model.coupling:
        zone = sizes.zone(mesh, pole_count(reach), what, passes=_passes(settings))
        forces = 0.8 * sizes.results(mesh.size)  # χ in real space, with the images of each lattice vector
        costs.append(replace(zone, memory=zone.memory + forces))
    return costs


def _list_cost(sizes: Sizes, settings: CdwSettings) -> Cost:
    """Of the listed wave vectors and those of a path."""
    listed = settings.listed
    on_path = max(SOLVED_PATH_POINTS, 2 * len(settings.path)) if settings.path else 0
    off_mesh = on_path + is_off_centre(np.round(listed @ sizes.mesh.supercell.T, 6)).sum()
    passes = _passes(settings)
    if len(listed):
        passes += len(settings.temperatures)
    what = f"q: a list of {len(listed) + on_path} on the mesh {sizes.mesh}"
    return sizes.wave_vectors(len(listed) + on_path, what, off_mesh=off_mesh, passes=passes)


def _check_cost(sizes: Sizes, settings: CdwSettings) -> Cost:
    """The first mesh's bands and couplings are still held."""
    finer = Sizes(sizes.model, sizes.mesh.finer(sizes.model.hamiltonian.cells))
    seconds = finer.bands_seconds + 2 * finer.wave_seconds
    kept_points = len(settings.listed) + 2
    if settings.find_tc:
        seconds += _ROOT_STEPS * finer.sum_seconds
        kept_points += _NEIGHBOURS
    kept = sizes.wave_vectors(kept_points, "").memory - sizes.memory
    what = f"mesh: {sizes.mesh}, with its check on {finer.mesh},"
    return Cost(what, "Use a coarser one.", sizes.held + kept + finer.memory, seconds)


def _results_cost(crystal: Crystal, settings: CdwSettings) -> Cost:
    """The phonons at every q, and the numbers that a job stores for each: as Python's lists, and then as text."""
    modes = 3 * len(crystal.masses)
    count = len(settings.listed)
    if settings.has_zone and crystal.model and settings.mesh:
        count += settings.mesh.size
    numbers = len(settings.listed) * (8 + modes * (3 + len(settings.temperatures)))
    memory = 150.0 * (numbers + count)
    seconds = 5e-6 * numbers
    if phonons := crystal.phonons:
        cells = len(phonons.cells)
        memory += 16.0 * count * (3 * modes**2 + 2 * cells)
        seconds += count * (2e-7 * modes**2 + 2e-9 * modes**3 + 4e-8 * cells)
    if phonons and phonons.dipoles:
        on_path = DRAWN_PATH_POINTS if settings.has_zone or settings.path else 0
        seconds += phonons.dipoles.cost(count + on_path).seconds
    if settings.has_zone:
        return Cost(f"mesh: a table of {count} wave vectors", "Use a coarser one, or list the q.", memory, seconds)
    return Cost(f"q: a table of {count} wave vectors", "List fewer.", memory, seconds)
