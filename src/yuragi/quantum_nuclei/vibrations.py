"""All that follows from the vibrations about a state: phonons, isotope shifts, the exact stretch, and the coupling."""

from dataclasses import dataclass, replace

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, warn
from yuragi.models.mesh import Mesh
from yuragi.models.phonons import Phonons
from yuragi.models.zone import KPath
from yuragi.quantum_nuclei.costs import patterns_cost
from yuragi.quantum_nuclei.coupling import Coupling, electron_phonon
from yuragi.quantum_nuclei.curvature import STEP, UNSTABLE, checked_force_constants
from yuragi.quantum_nuclei.displacements import internal
from yuragi.quantum_nuclei.nuclei import Nucleus
from yuragi.quantum_nuclei.scf import State
from yuragi.quantum_nuclei.stretch import Stretch, exact_stretch
from yuragi.quantum_nuclei.surface import Evaluate, relax
from yuragi.quantum_nuclei.system import System
from yuragi.quantum_nuclei.views import sampled_path
from yuragi.units import BOHR

STEP_RANGE = 0.002, 0.05  # Å


@dataclass(frozen=True)
class PhononSettings:
    """Which vibrations `study_nuclei` is to compute.

    supercell: three counts. The mesh must be a multiple of it.
    step: of the central differences, in Å.
    substituted: other isotopes, one for each site, with which all is done again.
    electron_phonon: also give the deformation potentials and the elements g.
    bands: on each side of the gap, for those elements.
    """

    supercell: tuple[int, ...] = (1, 1, 1)
    step: float = STEP * BOHR
    substituted: tuple[Nucleus, ...] | None = None
    electron_phonon: bool = False
    bands: int = 3

    def __post_init__(self) -> None:
        vars(self).update(supercell=Mesh(tuple(self.supercell)).shape)
        shortest, longest = STEP_RANGE
        if not shortest <= self.step <= longest:
            raise InputError(f"step: {self.step:g} Å is outside {shortest} to {longest} Å.")
        if self.bands < 1:
            raise InputError(f"bands: give one or more, not {self.bands}.")

    def check(self, system: System) -> None:
        """Refuse what does not fit the system."""
        patterns_cost(system, self.supercell).require()
        with located("phonons"):
            large = system.repeated(self.supercell)
            if len(large.nuclei) == 1:
                raise InputError("one atom has no vibrations. Remove the table, or give a supercell.")
            if self.substituted is not None and len(self.substituted) != len(system.nuclei):
                raise InputError("substituted: give one nucleus for each site.")


@dataclass(frozen=True, eq=False)
class Modes:
    """The vibrations of one kind of nuclei. A negative energy stands for ω² < 0."""

    phonons: Phonons  # with the structure about which they are, and the masses of the bare nuclei
    energies: Array  # (q, mode), ħω in eV at the q of the supercell; a molecule's rigid motions are left out
    along_path: Array | None  # (point, mode), eV, if there is a path


@dataclass(frozen=True, eq=False)
class Vibrations:
    """The curvature of the energy with the mean positions held, and what follows from it."""

    q: Array  # (q, 3), reduced: those of the supercell
    path: KPath | None  # of a crystal with more than one q
    modes: Modes
    point_modes: Modes  # of point nuclei at the same geometry
    substituted_modes: Modes | None  # of the other isotopes; at their own minimum, if the system was relaxed
    stretch: Stretch | None  # of a diatomic molecule
    substituted_stretch: Stretch | None
    coupling: Coupling | None  # the electron-phonon elements, if they were asked for
    solutions: int  # that `modes` took
    largest_slope: float  # Ha/bohr, along any displacement
    step_error: float | None  # eV, that the step leaves in the highest frequency; None if nothing can move

    @property
    def isotope_shifts(self) -> Array | None:
        """The energies of the other isotopes less those of the system's own, (q, mode), in eV."""
        if self.substituted_modes is None:
            return None
        return self.substituted_modes.energies - self.modes.energies


def vibrations_about(state: State, settings: PhononSettings, evaluate: Evaluate, *, is_relaxed: bool) -> Vibrations:
    """The vibrations about a constrained state. If it `is_relaxed`, the other isotopes are relaxed too."""
    system = state.system
    supercell = settings.supercell
    step = settings.step / BOHR
    q = Mesh(supercell).points
    path = sampled_path(system.structure, supercell) if system.mesh and len(q) > 1 else None

    curvature, relative_step_error = checked_force_constants(system, supercell, step, evaluate)
    modes = _modes(system, curvature.phonons, q, path)
    step_error = None
    if relative_step_error is not None:
        step_error = relative_step_error * float(np.abs(modes.energies).max())

    substituted = substituted_modes = None
    if settings.substituted:
        substituted = replace(system, nuclei=tuple(settings.substituted))
        if is_relaxed:
            substituted = relax(substituted, evaluate)
        substituted_curvature, _ = checked_force_constants(substituted, supercell, step, evaluate, check_step=False)
        substituted_modes = _modes(system, substituted_curvature.phonons, q, path)
    _warn_of_interpolation(system, modes)

    stretch = substituted_stretch = coupling = None
    if system.is_diatomic:
        stretch = exact_stretch(system, evaluate)
        substituted_stretch = exact_stretch(substituted, evaluate) if substituted else None
    if settings.electron_phonon:
        coupling = electron_phonon(state, curvature.phonons, supercell, settings.bands, evaluate=evaluate)
    return Vibrations(
        q=q,
        path=path,
        modes=modes,
        point_modes=_modes(system, curvature.with_points, q, path),
        substituted_modes=substituted_modes,
        stretch=stretch,
        substituted_stretch=substituted_stretch,
        coupling=coupling,
        solutions=curvature.solutions,
        largest_slope=curvature.largest_slope,
        step_error=step_error,
    )


def _modes(system: System, phonons: Phonons, q: Array, path: KPath | None) -> Modes:
    energies = phonons.energies(q)
    if not system.mesh:  # the shifts and turns of a molecule are its modes nearest to zero
        rigid_count = energies.shape[1] - round(np.trace(internal(system)))
        energies = np.delete(energies, np.argsort(np.abs(energies[0]))[:rigid_count], axis=1)
    return Modes(phonons, energies, phonons.energies(path.points) if path else None)


def _warn_of_interpolation(system: System, modes: Modes) -> None:
    if modes.along_path is None or system.mesh is None:
        return
    if modes.along_path.min() < UNSTABLE <= modes.energies.min():
        warn("Between the computed q, some phonons come out unstable. A larger supercell would tell if they are.")
    is_bulk = min(Mesh(system.mesh).shape) > 1
    if is_bulk and len(set(system.structure.species)) > 1:
        warn(
            "If this crystal is polar, its phonons between the computed q lack the dipole forces, and those at Γ "
            "are all transverse."
        )
