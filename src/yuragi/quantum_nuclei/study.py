"""The whole calculation in one call: the state, relaxed if that is asked for, and the vibrations about it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.models.structure import Structure
from yuragi.models.zone import KPath
from yuragi.numerics.limits import Cost, require_all
from yuragi.quantum_nuclei import surface
from yuragi.quantum_nuclei.costs import displacement_count, patterns_cost, relaxation_count, solution_cost
from yuragi.quantum_nuclei.scf import MAX_ITERATIONS, TOLERANCE, State, gap_of, solve_nomo
from yuragi.quantum_nuclei.system import System, molecule
from yuragi.quantum_nuclei.vibrations import PhononSettings, Vibrations, vibrations_about
from yuragi.quantum_nuclei.views import nuclear_bands, sampled_path
from yuragi.steps import HERE, Scheduler
from yuragi.units import BOHR, HARTREE

_LEVELS = 4  # of a nucleus: its s level and the three p levels
_STRETCH_SOLUTIONS = 10  # what the curve of point nuclei costs, in solutions with quantum ones

_CONVENTIONS = {
    "method": "closed-shell Hartree-Fock with one orbital for each quantum nucleus; translation and rotation are not "
    "removed",
    "energy": "per cell. Its rise over point nuclei is no zero-point energy: each nucleus moves in its own frozen core",
    "masses": "of the bare nuclei, in phonons too",
    "nuclear levels": "over the lowest of each nucleus; their spacing is no phonon",
    "phonons": "the curvature of the energy with the mean positions held; a negative frequency stands for ω² < 0",
}


class QuantumNucleus(NamedTuple):
    """What the orbital of one nucleus comes to."""

    label: str  # of its site
    mass: float  # in electron masses
    mean_position: Array  # (3,), Å
    offset: float  # Å, of the mean position from the site
    rms_radius: float  # Å, about the mean position
    levels: Array  # eV: up to three, over the lowest. Their spacing is no phonon
    constraint_force: float  # eV/Å, that holds it on its site
    basis_error: float  # eV, by which its basis puts the lowest level too high
    level_error: float | None  # eV, the same for the next; None with no p functions


class NuclearBands(NamedTuple):
    """Bloch sums of each nucleus's levels. They are flat, unless functions on different sites overlap."""

    path: KPath
    energies: Array  # (nucleus, point, level), eV over the site's lowest level

    @property
    def width(self) -> float:
        """Of the widest, in eV."""
        return float(np.ptp(self.energies, axis=1).max())


@dataclass(frozen=True, eq=False)
class NucleiStudy:
    """What `study_nuclei` gives, in eV and Å. Only the `state` is in atomic units."""

    state: State  # with the system as it was relaxed, the electrons' levels and the nuclear orbitals
    is_constrained: bool
    is_relaxed: bool
    nuclei: tuple[QuantumNucleus, ...]
    nuclear_bands: NuclearBands | None  # of a crystal with quantum nuclei
    vibrations: Vibrations | None

    @property
    def structure(self) -> Structure:
        """Relaxed, if it was. A molecule lies in the box that `molecule` gives it, and is not to be idealised."""
        system = self.state.system
        structure = system.structure
        if system.mesh:
            return structure
        return replace(molecule(structure.species, structure.xyz, structure.labels), is_settled=True)

    @property
    def energy(self) -> float:
        """Per cell. Its rise over `point_energy` is no zero-point energy."""
        return self.state.energy * HARTREE

    @property
    def point_energy(self) -> float:
        return self.state.with_points.energy * HARTREE

    @property
    def gap(self) -> float | None:
        """On the mesh; None if the basis has no empty level."""
        return _in_eV(gap_of(self.state.electrons.levels, self.state.filled))

    @property
    def point_gap(self) -> float | None:
        return _in_eV(gap_of(self.state.with_points.levels, self.state.filled))

    @property
    def bond(self) -> float | None:
        """Between the sites of a diatomic molecule; None for any other system."""
        system = self.state.system
        if not system.is_diatomic:
            return None
        first, second = system.structure.xyz
        return float(np.linalg.norm(second - first))

    @property
    def conventions(self) -> dict[str, str]:
        """What the numbers mean, and what they do not."""
        positions = "held on the sites" if self.is_constrained else "free, in a basis fixed on the sites"
        return _CONVENTIONS | {"positions": positions}


def study_nuclei(
    system: System,
    *,
    constrained: bool | None = None,
    relax: bool = False,
    phonons: PhononSettings | None = None,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    scheduler: Scheduler = HERE,
) -> NucleiStudy:
    """The state of a system with quantum nuclei and the vibrations about it, with every check and warning of a job.

    system: a molecule or a crystal, with its nuclei and its electronic basis.
    constrained: hold the mean position of each nucleus on its site. `relax` and `phonons` imply it.
    relax: first move the atoms to the nearest minimum of the same cell and symmetry.
    phonons: which vibrations to compute; None for none.
    tolerance: of FDS − SDF, in Hartree.
    max_iterations: of each self-consistent field.
    scheduler: spreads and stores the displacements.
    """
    check_study(system, constrained, relax, phonons)
    require_all(study_costs(system, relax, phonons))
    is_constrained = bool(constrained) or relax or phonons is not None
    solve = partial(solve_nomo, constrained=is_constrained, tolerance=tolerance, max_iterations=max_iterations)
    evaluate = partial(surface.solve_points, tolerance=tolerance, max_iterations=max_iterations, scheduler=scheduler)

    if relax:
        solve(system, check=False)  # so that a metal is refused before any displacement
        system = surface.relax(system, evaluate)
    state = solve(system)
    vibrations = vibrations_about(state, phonons, evaluate, is_relaxed=relax) if phonons else None
    return NucleiStudy(state, is_constrained, relax, _quantum_nuclei(state), _nuclear_bands(state), vibrations)


def check_study(system: System, constrained: bool | None, relax: bool, phonons: PhononSettings | None) -> None:
    """Refuse those arguments of `study_nuclei` that can be told to be wrong without solving."""
    system.require_complete()
    solution_cost(system).require()  # first, since even the checks of a huge system take long
    system.check()
    atoms_move = relax or phonons is not None
    if atoms_move and constrained is False:
        raise InputError("constrained: geometries and phonons are those of the constrained surface. Remove it.")
    if atoms_move or constrained:
        _require_p_functions(system)
    if phonons:
        phonons.check(system)
    if phonons and phonons.substituted:
        _require_p_functions(replace(system, nuclei=tuple(phonons.substituted)))


def _require_p_functions(system: System) -> None:
    for site in system.quantum:
        if not system.nuclei[site].has_shell(1):
            label = system.structure.labels[site]
            raise InputError(f"nuclei: to be held in place, {label} needs p functions. Add some.")


def study_costs(system: System, relax: bool, phonons: PhononSettings | None) -> list[Cost]:
    """The stages of `study_nuclei`."""
    costs = [solution_cost(system)]
    isotopes = 2 if phonons and phonons.substituted else 1
    if relax:
        costs.append(solution_cost(system, count=isotopes * relaxation_count(system), what="relax: a cell"))
    if phonons:
        count = isotopes * displacement_count(system, phonons.supercell)
        if phonons.electron_phonon:
            count += 6 * len(system.nuclei)
        if system.is_diatomic:
            count += isotopes * _STRETCH_SOLUTIONS
        costs.append(patterns_cost(system, phonons.supercell))
        costs.append(solution_cost(system, phonons.supercell, count, "phonons: a cell"))
    return costs


def _in_eV(energy: float | None) -> float | None:
    return None if energy is None else energy * HARTREE


def _quantum_nuclei(state: State) -> tuple[QuantumNucleus, ...]:
    system = state.system
    return tuple(
        QuantumNucleus(
            label=system.structure.labels[orbital.site],
            mass=orbital.basis.mass,
            mean_position=(system.xyz[orbital.site] + orbital.offset) * BOHR,
            offset=float(np.linalg.norm(orbital.offset)) * BOHR,
            rms_radius=orbital.rms_radius * BOHR,
            levels=(orbital.levels[1:_LEVELS] - orbital.levels[0]) * HARTREE,
            constraint_force=float(np.linalg.norm(orbital.force)) * HARTREE / BOHR,
            basis_error=errors.ground * HARTREE,
            level_error=_in_eV(errors.first_excited),
        )
        for orbital, errors in zip(state.orbitals, state.basis_errors, strict=True)
    )


def _nuclear_bands(state: State) -> NuclearBands | None:
    system = state.system
    if not system.mesh or not state.orbitals:
        return None
    path = sampled_path(system.structure, system.mesh)
    count = min(_LEVELS, *(len(orbital.levels) for orbital in state.orbitals))
    energies = np.array([nuclear_bands(system, orbital, path.points, count) for orbital in state.orbitals])
    return NuclearBands(path, energies * HARTREE)
