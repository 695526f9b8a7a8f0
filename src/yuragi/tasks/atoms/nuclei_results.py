"""The stored keys, arrays and files of the `quantum-nuclei` task, from a `NucleiStudy`."""

import io
from typing import Any

import numpy as np

from yuragi.formats.phonopy_files import phonopy_yaml
from yuragi.models.supercell import Supercell
from yuragi.models.zone import KPath
from yuragi.quantum_nuclei import NucleiStudy, State, System, Vibrations
from yuragi.quantum_nuclei.coupling import Coupling
from yuragi.quantum_nuclei.stretch import Stretch
from yuragi.quantum_nuclei.study import NuclearBands, QuantumNucleus
from yuragi.quantum_nuclei.vibrations import Modes
from yuragi.quantum_nuclei.views import cube_text, density_cuts
from yuragi.record import Outcome, Variable
from yuragi.units import BOHR, ENERGY, HARTREE

CM = ENERGY["cm-1"]


def outcome_of(study: NucleiStudy, substitution: str) -> Outcome:
    """`substitution` names the other isotopes, if the study has any."""
    outcome = _state(study)
    if study.nuclei:
        outcome.include(_densities(study.state))
    if study.nuclear_bands:
        outcome.include(_nuclear_bands(study.nuclear_bands))
    if study.is_relaxed:
        outcome.include(_geometry(study.state.system))
    if vibrations := study.vibrations:
        outcome.include(_frequencies(vibrations, substitution))
        outcome.include(_force_constants(vibrations))
        if vibrations.coupling:
            outcome.include(_coupling(vibrations.coupling))
    return outcome


def _state(study: NucleiStudy) -> Outcome:
    state = study.state
    k = state.system.k
    summary: dict[str, Any] = {
        "energy_Ha": state.energy,
        "point_energy_Ha": state.with_points.energy,
        "energy_change_Ha": state.energy - state.with_points.energy,
        "gap_eV": study.gap,
        "point_gap_eV": study.point_gap,
        "nuclei": [_nucleus(nucleus) for nucleus in study.nuclei],
        "conventions": study.conventions,
        "convergence": _convergence(study),
        "model": {"functions": state.system.functions, "filled_bands": state.filled, "k_points": len(k)},
    }
    if study.bond is not None:
        summary["bond_bohr"] = study.bond / BOHR
    arrays = {
        "k": Variable(("k", "axis"), k),
        "bands": Variable(("k", "band"), state.electrons.levels * HARTREE, "eV"),
        "point_bands": Variable(("k", "band"), state.with_points.levels * HARTREE, "eV"),
    }
    return Outcome(summary, arrays)


def _nucleus(nucleus: QuantumNucleus) -> dict[str, Any]:
    return {
        "site": nucleus.label,
        "mass": nucleus.mass,
        "mean_position": nucleus.mean_position,
        "offset_bohr": nucleus.offset / BOHR,
        "rms_radius_bohr": nucleus.rms_radius / BOHR,
        "levels_Ha": nucleus.levels / HARTREE,
        "constraint_force": nucleus.constraint_force * BOHR / HARTREE,
        "basis_error_Ha": nucleus.basis_error / HARTREE,
        "level_error_Ha": _scaled(nucleus.level_error, 1 / HARTREE),
    }


def _convergence(study: NucleiStudy) -> dict[str, Any]:
    electrons = study.state.electrons
    keys = {
        "iterations": electrons.iterations,
        "residual": electrons.residual,
        "basis_and_mesh": "the nuclear basis and a crystal's mesh are checked; the electronic basis is not",
    }
    if errors := study.state.mesh_errors:
        keys["mesh_energy_error_Ha"] = errors.energy_error
        keys["mesh_gap_error_eV"] = _scaled(errors.gap_error, HARTREE)
        keys["free_atom_gap_eV"] = _scaled(errors.gap, HARTREE)
    if vibrations := study.vibrations:
        keys["solutions"] = vibrations.solutions
        keys["largest_slope"] = vibrations.largest_slope
        keys["step_error_cm"] = _scaled(vibrations.step_error, 1 / CM)
    return keys


def _scaled(value: float | None, factor: float) -> float | None:
    return None if value is None else value * factor


def _path(path: KPath) -> dict[str, Any]:
    return {"ticks": path.ticks, "labels": path.labels}


def _densities(state: State) -> Outcome:
    distances, densities = zip(*map(density_cuts, state.orbitals), strict=True)
    arrays = {
        "cut": Variable(("nucleus", "along"), np.array(distances), "bohr"),
        "nuclear_density": Variable(("nucleus", "axis", "along"), np.array(densities), "1/bohr^3"),
    }
    species = state.system.structure.species
    files = {
        f"nucleus_{orbital.site}_{species[orbital.site]}.cube": cube_text(state.system, orbital)
        for orbital in state.orbitals
    }
    return Outcome({}, arrays, files)


def _nuclear_bands(bands: NuclearBands) -> Outcome:
    summary = {"k_path": _path(bands.path), "nuclear_band_width_Ha": bands.width / HARTREE}
    arrays = {
        "k_distance": Variable(("k_path",), bands.path.distances, "1/Å"),
        "nuclear_bands": Variable(("nucleus", "k_path", "level"), bands.energies / HARTREE, "Ha"),
    }
    return Outcome(summary, arrays)


def _geometry(system: System) -> Outcome:
    atoms = system.structure.to_ase()
    if not system.mesh:
        atoms.cell = None
        atoms.pbc = False
    text = io.StringIO()
    atoms.write(text, "extxyz")
    return Outcome({"xyz": system.structure.xyz}, files={"relaxed.xyz": text.getvalue()})


def _frequencies(vibrations: Vibrations, substitution: str) -> Outcome:
    summary: dict[str, Any] = {}
    kinds: dict[str, Modes] = {"phonons": vibrations.modes, "point_phonons": vibrations.point_modes}
    if substituted := vibrations.substituted_modes:
        kinds["substituted_phonons"] = substituted
        summary["substitution"] = substitution
        summary["substituted_xyz"] = substituted.phonons.structure.xyz

    summary["q"] = vibrations.q
    summary |= {f"{name}_cm": modes.energies / CM for name, modes in kinds.items()}
    summary["highest_phonon_cm"] = vibrations.modes.energies.max() / CM
    if vibrations.isotope_shifts is not None:
        summary["isotope_shifts_cm"] = vibrations.isotope_shifts / CM
    if vibrations.stretch:
        summary["stretch"] = _stretch(vibrations.stretch)
    if vibrations.substituted_stretch:
        summary["substituted_stretch"] = _stretch(vibrations.substituted_stretch)

    arrays = {}
    if path := vibrations.path:
        summary["q_path"] = _path(path)
        arrays["q_distance"] = Variable(("q_path",), path.distances, "1/Å")
    for name, modes in kinds.items():
        if modes.along_path is not None:
            arrays[name] = Variable(("q_path", "mode"), modes.along_path / CM, "1/cm")
    return Outcome(summary, arrays)


def _stretch(stretch: Stretch) -> dict[str, float]:
    return {
        "point_bond_bohr": stretch.bond / BOHR,
        "harmonic_cm": stretch.harmonic / CM,
        "exact_cm": stretch.exact / CM,
    }


def _force_constants(vibrations: Vibrations) -> Outcome:
    phonons = vibrations.modes.phonons
    arrays = {
        "force_constant_cells": Variable(("cell", "axis"), phonons.cells),
        "force_constants": Variable(("cell", "first", "second"), phonons.constants, "eV/Å^2"),
    }
    files = {}
    if phonons.mesh:  # of a crystal
        files["phonopy_params.yaml"] = phonopy_yaml(phonons, Supercell(np.array(phonons.mesh.shape)))
    return Outcome({}, arrays, files)


def _coupling(coupling: Coupling) -> Outcome:
    summary = {"coupled_bands": coupling.bands, "largest_coupling_eV": coupling.largest}
    arrays = {
        "mode_energies": Variable(("q", "mode"), coupling.energies, "eV"),
        "electron_phonon": Variable(("q", "k", "mode", "final", "initial"), coupling.elements, "eV"),
        "deformation_potentials": Variable(("q", "k", "first", "final", "initial"), coupling.potentials, "eV/Å"),
    }
    return Outcome(summary, arrays)
