"""The stored keys and arrays of a `cdw` job, from its typed result."""

from dataclasses import replace
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.cdw.scan import EffectiveForces, OnPath, OnPoints, Peaks
from yuragi.cdw.soft_modes import Wave
from yuragi.cdw.study import CdwStudy, Cooling
from yuragi.cdw.study_settings import CdwSettings
from yuragi.cdw.transition import CheckedTransition
from yuragi.models.stored import path_arrays
from yuragi.record import Outcome, Variable
from yuragi.response.crystal import Crystal
from yuragi.tables.crystal import spring_fit_keys
from yuragi.tasks.cdw.ordered import ordered_convergence, ordered_outcome
from yuragi.units import KELVIN

_ALWAYS = ("conventions", "convergence", "model")  # the keys that a job keeps when it fails


def outcome_of(study: CdwStudy, crystal: Crystal, settings: CdwSettings) -> Outcome:
    springs, of_springs = spring_fit_keys(study.short_range.fit if study.short_range else None)
    convergence = of_springs | _convergence(study)
    conventions = _conventions(study, settings)
    outcome = Outcome({"convergence": convergence, "model": crystal.describe(), "conventions": conventions} | springs)
    if study.calibration:
        outcome.include(Outcome({"chi_scale": study.calibration.scale}))
    if study.mu is not None:
        outcome.include(Outcome({"mu_eV": study.mu}))
    outcome.include(_tables(study, crystal))
    if study.transition:
        outcome.include(_transition(study.transition))
    if study.cooling:
        outcome.include(_cooling(study.cooling, was_asked=len(settings.temperatures) > 0))
    if study.convergence and study.convergence.phonon_error is not None:
        outcome.include(Outcome({"phonon_error_meV": 1e3 * study.convergence.phonon_error}))
    if study.ordered and study.ordered_spectra:
        outcome.include(ordered_outcome(study.ordered, study.ordered_spectra))
    return outcome


def unfinished_outcome(reached: CdwStudy, crystal: Crystal, settings: CdwSettings, failure: str) -> Outcome:
    """With the arrays that were finished, but no answer in its summary."""
    outcome = outcome_of(reached, crystal, settings)
    summary = {key: outcome.summary[key] for key in _ALWAYS} | {"not_converged": {"mu_eV": reached.mu}}
    return replace(outcome, summary=summary, failure=failure)


def _conventions(study: CdwStudy, settings: CdwSettings) -> dict[str, str]:
    conventions = {
        "theory": "mean field, with fixed bands; a negative phonon energy stands for ω² < 0",
        "chi0": "per spin and cell, with no matrix elements",
        "chi": "both spins, eV/Å²; mode_chi are the eigenvalues of −χ over the masses, in eV/Å²/amu",
        "phases": "lattice vectors only: an atom of cell R moves by Re[pattern exp(2πi q·R)]",
    }
    if settings.chi0_bands:
        conventions["chi0"] += f", of bands {list(settings.chi0_bands)}"
    if study.calibration and settings.calibrate:
        conventions["calibration"] = (
            f"χ is scaled so that the pure crystal orders at {settings.calibrate / KELVIN:.5g} K"
        )
    if study.ordered:
        expansion = "exact" if study.ordered.order.distortion.is_exact else "linear"
        conventions["ordered"] = f"free energy per primitive cell; hoppings {expansion} in the displacements"
    return conventions


def _convergence(study: CdwStudy) -> dict[str, Any]:
    """Each pair has the value on the job's mesh, and then that on the finer one."""
    keys: dict[str, Any] = {}
    if study.calibration and study.calibration.on_finer_mesh:
        keys["chi_scale_on_each"] = [study.calibration.scale, study.calibration.on_finer_mesh]
    transition = study.transition
    if transition and transition.temperature and transition.on_finer_mesh is not None:
        keys["tc_K_on_each"] = [transition.temperature / KELVIN, transition.on_finer_mesh / KELVIN]
    check = study.convergence
    if check is None:
        return keys
    keys |= {"mesh": str(check.mesh), "level_step_over_kT": check.level_step}
    if check.tried:
        first = check.tried[0]
        keys |= {
            "finer_mesh": str(check.finer_mesh),
            "at_q": first.q,
            "mu_eV_on_each": [study.mu, check.finer_mu],
            "chi0_per_eV_on_each": first.chi0,
            "nesting_per_eV2_on_each": first.nesting,
        }
        if first.chi is not None:
            keys["lowest_chi_eV_per_A2_on_each"] = first.chi[:, 0]
    if check.coldest_phonon_error is not None:
        keys["coldest_phonon_error_meV"] = 1e3 * check.coldest_phonon_error
    if study.ordered:
        keys |= ordered_convergence(study.ordered)
    return keys


def _tables(study: CdwStudy, crystal: Crystal) -> Outcome:
    """The results on the listed q, the zone and the path, and their peaks."""
    outcome = Outcome({})
    if study.listed:
        outcome.include(_listed(study.listed, study.d2))
    if study.zone:
        reciprocal = Variable(("vector", "axis"), crystal.structure.reciprocal, "1/Å")
        outcome.include(Outcome({}, {"reciprocal": reciprocal} | _arrays_on("zone", study.zone)))
    if study.forces:
        outcome.include(Outcome({}, _force_arrays(study.forces)))
    if study.path:
        outcome.include(Outcome({}, _path_arrays(study.path)))
    if study.peaks:
        outcome.include(Outcome(_peaks(study.peaks)))
    return outcome


def _arrays_on(name: str, values: OnPoints) -> dict[str, Variable]:
    """All but χ itself, along the dimension of this name."""
    arrays = {}
    if values.chi0 is not None and values.nesting is not None:
        arrays[f"{name}_chi0"] = Variable((name,), values.chi0, "1/eV")
        arrays[f"{name}_nesting"] = Variable((name,), values.nesting, "1/eV²")
    if values.mode_chi is not None:
        arrays[f"{name}_mode_chi"] = Variable((name, "mode"), values.mode_chi, "eV/Å²/amu")
    if values.phonons is not None:
        arrays[f"{name}_phonons"] = Variable((name, "mode"), 1e3 * values.phonons, "meV")
    arrays[f"{name}_q"] = Variable((name, "axis"), values.q, "", "in reciprocal lattice vectors")
    return arrays


def _listed(values: OnPoints, d2: Array | None) -> Outcome:
    arrays = _arrays_on("listed", values)
    array_of_key = {
        "chi0_per_eV": "listed_chi0",
        "nesting_per_eV2": "listed_nesting",
        "mode_chi": "listed_mode_chi",
        "phonons_meV": "listed_phonons",
    }
    summary = {key: arrays[name].values for key, name in array_of_key.items() if name in arrays}
    if values.chi is not None:
        summary["chi_eigenvalues_eV_per_A2"] = np.linalg.eigvalsh(values.chi)
    dimensions = ("listed", "move", "other_move")
    for name, matrices in ("chi", values.chi), ("d2", d2):
        if matrices is not None:
            arrays[f"listed_{name}_real"] = Variable(dimensions, matrices.real, "eV/Å²")
            arrays[f"listed_{name}_imaginary"] = Variable(dimensions, matrices.imag, "eV/Å²")
    return Outcome(summary, arrays)


def _path_arrays(on_path: OnPath) -> dict[str, Variable]:
    arrays = path_arrays(on_path.path)
    del arrays["path_k"]  # `path_q` takes its place
    arrays["path"] = arrays["path"]._replace(values=on_path.distances)
    return arrays | _arrays_on("path", on_path.values)


def _force_arrays(forces: EffectiveForces) -> dict[str, Variable]:
    return {
        "force_pair": Variable(("force",), np.array(forces.pairs, str)),
        "force_vector": Variable(("force", "axis"), forces.vectors, "Å"),
        "force_constant": Variable(("force", "axis", "other_axis"), forces.constants, "eV/Å²", "the part due to χ"),
        "force_spring": Variable(("force",), forces.springs, "eV/Å²", "the same as a spring along the bond"),
    }


def _wave(wave: Wave) -> dict[str, Any]:
    return {
        "q": wave.q,
        "longitudinal_share": round(wave.longitudinal_share, 9),
        "amplitudes": wave.amplitudes,
        "pattern": wave.pattern.round(9) + 0.0,  # which turns −0 into 0
    }


def _peaks(peaks: Peaks) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    if peaks.chi0:
        keys["chi0_peak"] = {"q": peaks.chi0.q, "value_per_eV": peaks.chi0.value}
    if peaks.mode_chi and peaks.mode_chi_wave:
        keys["mode_chi_peak"] = {"value": peaks.mode_chi.value} | _wave(peaks.mode_chi_wave)
    if peaks.lowest_phonon is not None:
        keys["lowest_phonon_meV"] = 1e3 * peaks.lowest_phonon
    if peaks.soft_mode and peaks.soft_wave:
        keys["soft_mode"] = {"energy_meV": 1e3 * peaks.soft_mode.energy} | _wave(peaks.soft_wave)
    return keys


def _transition(transition: CheckedTransition) -> Outcome:
    theory = {"theory": "mean field"}
    if transition.temperature is None:
        return Outcome({"tc_K": None, "transition": theory})
    summary = {"tc_K": transition.temperature / KELVIN, "transition": theory | _wave(transition.wave)}
    if transition.error is not None:
        summary["tc_error_K"] = transition.error / KELVIN
    return Outcome(summary)


def _cooling(cooling: Cooling, *, was_asked: bool) -> Outcome:
    """Temperatures that were not asked for are only for the figure."""
    kelvins = cooling.temperatures / KELVIN
    energies = 1e3 * cooling.phonons
    arrays = {
        "temperature": Variable(("temperature",), kelvins, "K"),
        "cooling_q": Variable(("cooling", "axis"), cooling.q),
        "cooling_phonons": Variable(("cooling", "temperature", "mode"), energies, "meV"),
    }
    if not was_asked:
        return Outcome({}, arrays)
    return Outcome({"cooling": {"q": cooling.q, "temperatures_K": kelvins, "phonons_meV": energies}}, arrays)
