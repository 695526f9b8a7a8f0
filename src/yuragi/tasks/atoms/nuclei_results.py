"""What is computed and stored for quantum nuclei: the state, and the vibrations about it."""

import io
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from yuragi.errors import warn
from yuragi.formats.phonopy_files import phonopy_yaml
from yuragi.models.mesh import Mesh
from yuragi.models.phonons import Phonons
from yuragi.models.supercell import Supercell
from yuragi.models.zone import KPath, legs_of
from yuragi.quantum_nuclei import State, System, electron_phonon, relax, solve_nomo
from yuragi.quantum_nuclei.displacements import internal
from yuragi.quantum_nuclei.scf import gap_of
from yuragi.quantum_nuclei.surface import UNSTABLE, Point, checked_force_constants, exact_stretch
from yuragi.quantum_nuclei.views import cube_text, nuclear_bands
from yuragi.record import Outcome, Variable
from yuragi.steps import HERE, Scheduler
from yuragi.units import BOHR, ENERGY, HARTREE

CM = ENERGY["cm-1"]

_CONVENTIONS = {
    "method": "closed-shell Hartree-Fock with one orbital for each quantum nucleus; translation and rotation are not "
    "removed",
    "energy": "per cell. Its rise over point nuclei is no zero-point energy: each nucleus moves in its own frozen core",
    "masses": "of the bare nuclei, in phonons too",
    "nuclear levels": "over the lowest of each nucleus; their spacing is no phonon",
    "phonons": "the curvature of the energy with the mean positions held; a negative frequency stands for ω² < 0",
}


class Settings(NamedTuple):
    constrained: bool
    relax: bool
    tolerance: float
    max_iterations: int
    scheduler: Scheduler = HERE

    def solve(self, system: System, *, check: bool = False) -> State:
        return solve_nomo(
            system,
            constrained=self.constrained,
            tolerance=self.tolerance,
            max_iterations=self.max_iterations,
            check=check,
        )

    def evaluate(self, systems: list[System]) -> list[Point]:
        here = self._replace(scheduler=HERE)
        return self.scheduler.values("Displacements", [partial(_point, system, here) for system in systems])


def _point(system: System, settings: Settings) -> Point:
    state = settings.solve(system)
    return Point(state.energy, state.with_points.energy, state.electrons.fock)


class Vibrations(NamedTuple):
    supercell: tuple[int, ...]
    step: float  # bohr
    substituted: System | None
    substitution: str
    bands: int  # for the electron-phonon elements; 0 for none


def solved(system: System, settings: Settings, vibrations: Vibrations | None) -> Outcome:
    # First, so that a metal is refused before any displacement.
    state = settings.solve(system, check=not settings.relax)
    if settings.relax:
        state = settings.solve(relax(system, settings.evaluate), check=True)
    outcome = _described(state, settings)
    if vibrations:
        _add_phonons(outcome, state, settings, vibrations)
    return outcome


def _path(system: System, counts: tuple[int, ...]) -> tuple[KPath, dict[str, Any]]:
    """Along the directions that are sampled; along all, if none is."""
    axes = np.flatnonzero(np.array(counts) > 1) if max(counts) > 1 else np.arange(3)
    path = KPath.through(legs_of(system.structure, axes), system.structure.reciprocal, 100)
    return path, {"ticks": path.ticks, "labels": path.labels}


def _described(state: State, settings: Settings) -> Outcome:
    system, electrons, points = state.system, state.electrons, state.with_points
    gaps = [gap and gap * HARTREE for gap in (gap_of(own.levels, state.filled) for own in (electrons, points))]
    summary: dict[str, Any] = {
        "energy_Ha": state.energy,
        "point_energy_Ha": points.energy,
        "energy_change_Ha": state.energy - points.energy,
        "gap_eV": gaps[0],
        "point_gap_eV": gaps[1],
        "nuclei": [
            {
                "site": system.structure.labels[own.site],
                "mass": own.basis.mass,
                "mean_position": BOHR * (system.xyz[own.site] + own.offset),
                "offset_bohr": np.linalg.norm(own.offset),
                "rms_radius_bohr": own.rms_radius,
                "levels_Ha": own.levels[1:4] - own.levels[0],
                "constraint_force": np.linalg.norm(own.force),
                "basis_error_Ha": errors.ground,
                "level_error_Ha": errors.first_excited,
            }
            for own, errors in zip(state.orbitals, state.basis_errors, strict=True)
        ],
        "conventions": _CONVENTIONS
        | {"positions": "held on the sites" if settings.constrained else "free, in a basis fixed on the sites"},
        "convergence": {
            "iterations": electrons.iterations,
            "residual": electrons.residual,
            "basis_and_mesh": "the nuclear basis and a crystal's mesh are checked; the electronic basis is not",
        },
        "model": {"functions": electrons.fock.shape[1], "filled_bands": state.filled, "k_points": len(system.k)},
    }
    if missed := state.mesh_errors:
        summary["convergence"] |= {
            "mesh_energy_error_Ha": missed.energy_error,
            "mesh_gap_error_eV": missed.gap_error and missed.gap_error * HARTREE,
            "free_atom_gap_eV": missed.gap and missed.gap * HARTREE,
        }
    if len(system.xyz) == 2 and not system.mesh:
        summary["bond_bohr"] = np.linalg.norm(system.xyz[1] - system.xyz[0])
    arrays = {
        "k": Variable(("k", "axis"), system.k),
        "bands": Variable(("k", "band"), electrons.levels * HARTREE, "eV"),
        "point_bands": Variable(("k", "band"), points.levels * HARTREE, "eV"),
    }
    files = {
        f"nucleus_{own.site}_{system.structure.species[own.site]}.cube": cube_text(system, own)
        for own in state.orbitals
    }
    if state.orbitals:
        lines = [np.linspace(-3, 3, 121) * own.rms_radius for own in state.orbitals]
        cuts = [
            [own.basis.amplitude(own.coefficients, np.outer(x, axis)) ** 2 for axis in np.eye(3)]
            for own, x in zip(state.orbitals, lines, strict=True)
        ]
        arrays["cut"] = Variable(("nucleus", "along"), np.array(lines), "bohr")
        arrays["nuclear_density"] = Variable(("nucleus", "axis", "along"), np.array(cuts), "1/bohr^3")
    if system.mesh and state.orbitals:
        path, summary["k_path"] = _path(system, system.mesh)
        count = min(4, *(len(own.levels) for own in state.orbitals))
        bands = np.array([nuclear_bands(system, own, path.points, count) for own in state.orbitals])
        summary["nuclear_band_width_Ha"] = np.ptp(bands, axis=1).max()
        arrays["k_distance"] = Variable(("k_path",), path.distances, "1/Å")
        arrays["nuclear_bands"] = Variable(("nucleus", "k_path", "level"), bands, "Ha")
    if settings.relax:
        atoms, text = system.structure.to_ase(), io.StringIO()
        if not system.mesh:
            atoms.cell, atoms.pbc = None, False
        atoms.write(text, "extxyz")
        files["relaxed.xyz"], summary["xyz"] = text.getvalue(), system.structure.xyz
    return Outcome(summary, arrays, files)


def _frequencies(system: System, phonons: Phonons, q: Any) -> Any:
    """In 1/cm, (q, mode); a molecule's rigid motions are left out."""
    values = phonons.energies(q) / CM
    rigid = 0 if system.mesh else values.shape[1] - round(np.trace(internal(system)))
    return np.delete(values, np.argsort(np.abs(values[0]))[:rigid], axis=1)


def _add_phonons(outcome: Outcome, state: State, settings: Settings, wanted: Vibrations) -> None:
    system, summary, q = state.system, outcome.summary, Mesh(wanted.supercell).points
    found, step_error = checked_force_constants(system, wanted.supercell, wanted.step, settings.evaluate)
    models = {"phonons": found.phonons, "point_phonons": found.with_points}
    if other := wanted.substituted:
        other = other.moved(system.xyz - other.xyz)
        other = relax(other, settings.evaluate) if settings.relax else other
        substituted, _ = checked_force_constants(
            other, wanted.supercell, wanted.step, settings.evaluate, check_step=False
        )
        models["substituted_phonons"] = substituted.phonons
        summary["substitution"], summary["substituted_xyz"] = wanted.substitution, other.structure.xyz
    summary["q"] = q
    summary |= {f"{name}_cm": _frequencies(system, own, q) for name, own in models.items()}
    summary["highest_phonon_cm"] = summary["phonons_cm"].max()
    summary["convergence"] |= {"solutions": found.solutions, "largest_slope": found.largest_slope}
    summary["convergence"]["step_error_cm"] = step_error and step_error * np.abs(summary["phonons_cm"]).max()
    if other:
        summary["isotope_shifts_cm"] = summary["substituted_phonons_cm"] - summary["phonons_cm"]
    if system.mesh and len(q) > 1:
        path, summary["q_path"] = _path(system, wanted.supercell)
        outcome.arrays["q_distance"] = Variable(("q_path",), path.distances, "1/Å")
        outcome.arrays |= {
            name: Variable(("q_path", "mode"), own.energies(path.points) / CM, "1/cm") for name, own in models.items()
        }
        if outcome.arrays["phonons"].values.min() < UNSTABLE / CM <= summary["phonons_cm"].min():
            warn("Between the computed q, some phonons come out unstable. A larger supercell would tell if they are.")
        if min(system.mesh) > 1 and len(set(system.structure.species)) > 1:
            warn(
                "If this crystal is polar, its phonons between the computed q lack the dipole forces, and those at Γ "
                "are all transverse."
            )
    if "bond_bohr" in summary:
        for name, own in ("stretch", system), ("substituted_stretch", other):
            if own:
                bond, *energies = exact_stretch(own, settings.evaluate)
                summary[name] = {"point_bond_bohr": bond} | dict(
                    zip(("harmonic_cm", "exact_cm"), np.array(energies) * HARTREE / CM, strict=True)
                )
    outcome.arrays["force_constant_cells"] = Variable(("cell", "axis"), found.phonons.cells)
    outcome.arrays["force_constants"] = Variable(("cell", "first", "second"), found.phonons.constants, "eV/Å^2")
    if system.mesh:
        outcome.files["phonopy_params.yaml"] = phonopy_yaml(found.phonons, Supercell(np.array(wanted.supercell)))
    if wanted.bands:
        coupling = electron_phonon(state, found.phonons, wanted.supercell, wanted.bands, evaluate=settings.evaluate)
        summary["coupled_bands"] = coupling.bands
        summary["largest_coupling_eV"] = np.nan_to_num(np.abs(coupling.elements)).max()
        outcome.arrays |= {
            "mode_energies": Variable(("q", "mode"), coupling.energies, "eV"),
            "electron_phonon": Variable(("q", "k", "mode", "final", "initial"), coupling.elements, "eV"),
            "deformation_potentials": Variable(("q", "k", "first", "final", "initial"), coupling.potentials, "eV/Å"),
        }
