"""The stages of a `cdw` job, with their memory and time."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from yuragi.cdw.ordered_checks import order_cost
from yuragi.cdw.soft_modes import is_off_centre
from yuragi.numerics.limits import Cost
from yuragi.response.costs import Sizes, band_width, pole_count, poles_cost
from yuragi.tables.supercell import build_supercell

if TYPE_CHECKING:
    from yuragi.tasks.cdw.cdw import CdwProblem

_PATH_POINTS = 60  # of a path whose points are computed one by one
_DRAWN_POINTS = 300  # and of any other
_ROOT_STEPS = 20  # temperatures that the search for Tc tries at one q
_TC_PASSES = 3  # and at which it tries every q


def stages(problem: "CdwProblem") -> list[Cost]:
    job, crystal, listed = problem.job, problem.crystal, problem.listed
    costs = [_results(problem)]
    if crystal.model is None or problem.mesh is None or job.temperature is None:
        return costs
    model, mesh = crystal.model, problem.mesh
    sizes = Sizes(model, mesh)
    costs.append(Cost(f"mesh: {mesh}", "Use a coarser one.", sizes.memory, sizes.bands_seconds))

    if run := crystal.screening:
        run_mesh = run.mesh
        q_mesh = (crystal.phonons and crystal.phonons.mesh) or run_mesh
        poles = pole_count(band_width(model) / run.temperature)
        what = f"phonons.screening.mesh: χ on {run_mesh}"
        cost = Sizes(model, run_mesh).zone(q_mesh, poles, what, convolves=run.smearing == "fermi-dirac")
        costs.append(replace(cost, cure="Give the mesh of the run that made the force constants."))

    passes = 1 + _TC_PASSES * job.find_tc + bool(job.calibrate)
    if job.q == "all":
        reach = band_width(model) / min(job.temperature, job.calibrate or np.inf)
        costs.append(poles_cost(reach))
        what = f"mesh: χ on every q of {mesh}"
        costs.append(Cost(what, "Use a coarser mesh.", 0, 1e-7 * pole_count(reach) * mesh.size))  # χ₀
        if model.coupling:
            zone = sizes.zone(mesh, pole_count(reach), what, passes=passes)
            forces = 0.8 * sizes.results(mesh.size)  # χ in real space, with the images of each lattice vector
            costs.append(replace(zone, memory=zone.memory + forces))
    else:
        on_path = max(_PATH_POINTS, 2 * len(job.path)) if job.path else 0
        off_mesh = on_path + is_off_centre(np.round(listed @ mesh.supercell.T, 6)).sum()
        what = f"q: a list of {len(listed) + on_path} on the mesh {mesh}"
        passes += len(job.temperatures or ()) if len(listed) else 0
        costs.append(sizes.wave_vectors(len(listed) + on_path, what, off_mesh=off_mesh, passes=passes))
    if job.find_tc:
        seconds = 3 * _ROOT_STEPS * sizes.sum_seconds + 8 * sizes.wave_seconds
        costs.append(Cost(f"find_tc: the search on {mesh}", "Use a coarser mesh.", sizes.memory, seconds))

    if job.mesh_check:
        finer = Sizes(model, mesh.finer(model.hamiltonian.cells))
        seconds = finer.bands_seconds + 2 * finer.wave_seconds + _ROOT_STEPS * finer.sum_seconds * job.find_tc
        kept = sizes.wave_vectors(len(listed) + 8 * job.find_tc + 2, "").memory - sizes.memory
        memory = sizes.held + kept + finer.memory
        costs.append(Cost(f"mesh: {mesh}, with its check on {finer.mesh},", "Use a coarser one.", memory, seconds))
    if job.ordered:
        supercell = build_supercell(job.ordered.supercell, crystal.structure)
        costs.append(order_cost(model, mesh, supercell, job.ordered.random_starts, job.mesh_check))
    return costs


def _results(problem: "CdwProblem") -> Cost:
    """The phonons at every q, and the numbers that are stored for each: as Python's lists, and then as text."""
    job, phonons = problem.job, problem.crystal.phonons
    modes = 3 * len(problem.crystal.masses)
    count = len(problem.listed) + (problem.mesh.size if problem.mesh and job.q == "all" else 0)
    numbers = len(problem.listed) * (8 + modes * (3 + len(job.temperatures or ())))
    cells = len(phonons.cells) if phonons else 0
    memory = 150.0 * numbers + 16.0 * count * (3 * modes**2 + 2 * cells) * bool(phonons) + 150.0 * count
    seconds = 5e-6 * numbers + count * (2e-7 * modes**2 + 2e-9 * modes**3 + 4e-8 * cells) * bool(phonons)
    if phonons and phonons.dipoles:
        seconds += phonons.dipoles.cost(count + _DRAWN_POINTS * (job.q == "all" or bool(job.path))).seconds
    key, cure = ("mesh", "Use a coarser one, or list the q.") if job.q == "all" else ("q", "List fewer.")
    return Cost(f"{key}: a table of {count} wave vectors", cure, memory, seconds)
